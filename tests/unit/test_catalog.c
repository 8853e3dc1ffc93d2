/* The catalog survives its formats, refuses damage, and keeps users' names and labels within their rules. */
#include "unit/testing.h"

#include <errno.h>

#include "base/protobuf.h"
#include "proto/catalog.pb-c.h"
#include "unit/catalogs.h"

static struct catalog *rich_catalog(void)
{
    struct catalog *catalog = catalog_of_nodes(4);
    struct catalog_node node = *catalog_find_node(catalog, 2);
    node.labels = (char *[]){"rack=2", "room=caf\xc3\xa9 = \"b\"", NULL};
    node.capacity_bytes = (uint64_t)3 << 40;
    node.in_memory = true;
    catalog_put_node(catalog, &node);
    add_volume_on_all(catalog, "main", 2);
    catalog_add_ticket(catalog, &(struct catalog_ticket){77, ROLE_ADMIN, 1700000000});
    catalog->settings.lease_ms = 4000;
    catalog->generation = 9;
    return catalog;
}

static void a_catalog_comes_back_from_its_packed_form(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = rich_catalog();
    g_autoptr(GBytes) packed = catalog_pack(catalog);
    g_autoptr(catalog_t) back = NULL;
    struct error error;
    assert_int_equal(catalog_unpack(slice_of_bytes(packed), &back, &error), 0);

    assert_int_equal(back->generation, 9);
    assert_int_equal(back->settings.lease_ms, 4000);
    const struct catalog_node *node = catalog_find_node_named(back, "node2");
    assert_int_equal(node->capacity_bytes, (uint64_t)3 << 40);
    assert_true(node->in_memory);
    assert_string_equal(node->labels[1], "room=caf\xc3\xa9 = \"b\"");
    assert_int_equal(((struct catalog_ticket *)back->tickets->pdata[0])->issued, 1700000000);
    const struct catalog_table *before = catalog_find_volume(catalog, "main"),
                               *after = catalog_find_volume(back, "main");
    assert_int_equal(after->shape.copies, 2);
    assert_int_equal(after->group_count, before->group_count);
    assert_memory_equal(after->groups, before->groups, before->group_count * sizeof *before->groups);
}

static void an_unknown_version_is_refused_by_name(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = rich_catalog();
    g_autoptr(GTree) records = catalog_to_records(catalog);
    Disk__CatalogHead head = DISK__CATALOG_HEAD__INIT;
    head.version = 7;
    g_tree_insert(records, slice_copy(slice_of_text(CATALOG_HEAD_NAME)), protobuf_pack(&head));
    struct catalog *back;
    struct error error;
    assert_int_equal(catalog_from_records(records, &back, &error), EPROTONOSUPPORT);
    assert_non_null(strstr(error.text, "version 7"));
}

static void a_catalog_that_lacks_a_group_is_refused(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = rich_catalog();
    g_autoptr(GTree) records = catalog_to_records(catalog);
    uint8_t name[9] = {'t'};
    put_be64(name + 1, catalog_find_volume(catalog, "main")->groups[11].partition);
    g_autoptr(GBytes) key = g_bytes_new(name, sizeof name);
    assert_true(g_tree_remove(records, key));
    struct catalog *back;
    struct error error;
    assert_int_equal(catalog_from_records(records, &back, &error), EBADMSG);
}

static void damaged_bytes_give_an_error_or_a_catalog_that_can_be_used(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = rich_catalog();
    g_autoptr(GBytes) packed = catalog_pack(catalog);
    struct slice whole = slice_of_bytes(packed);
    unsigned refused = 0;
    for (size_t i = 0; i < whole.size; i++) {
        g_autofree uint8_t *damaged = g_memdup2(whole.data, whole.size);
        damaged[i] ^= 1U << i % 8;
        g_autoptr(catalog_t) back = NULL;
        struct error error;
        if (catalog_unpack(slice_of(damaged, whole.size), &back, &error) != 0) {
            refused++;
            continue;
        }
        planner_adjust(back);
        g_autoptr(GBytes) again = catalog_pack(back);
        g_autoptr(catalog_t) twice = NULL;
        assert_int_equal(catalog_unpack(slice_of_bytes(again), &twice, &error), 0);
    }
    assert_true(refused > 0);
}

static void a_plan_never_overrides_a_learned_membership(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = rich_catalog();
    const struct catalog_table *volume = catalog_find_volume(catalog, "main");
    struct group_map *map = group_map_new();
    catalog_fill_map(catalog, NULL, map);
    group_map_learn(map, volume->groups[0].partition,
                    &(struct group_hint){.epoch = 5, .count = 1, .nodes = {4}});
    catalog_fill_map(catalog, catalog, map);
    assert_int_equal(group_map_get(map, volume->groups[0].partition)->count, 1);
    assert_int_equal(group_map_get(map, volume->groups[1].partition)->count, 3);

    g_autoptr(catalog_t) later = catalog_copy(catalog);
    g_ptr_array_remove(later->tables, catalog_find_volume(later, "main"));
    catalog_fill_map(later, catalog, map);
    assert_null(group_map_table(map, volume->id));
    group_map_free(map);
}

static void the_catalog_is_not_a_volume(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = rich_catalog();
    struct catalog_table *volume;
    struct error error;
    assert_int_equal(catalog_require_volume(catalog, "catalog", &volume, &error), ENOENT);
    assert_true(g_str_has_suffix(error.text, ": main"));
}

static void names_and_labels_outside_the_rules_are_refused(void **state G_GNUC_UNUSED)
{
    struct error error;
    g_autofree char *too_long = g_strnfill(CATALOG_NAME_MAX + 1, 'a');
    const char *names[] = {"", "-a", ".", "a b", "a/b", "a,b", "a\n", "caf\xc3\xa9", too_long};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
        assert_int_equal(catalog_check_name("volume", names[i], &error), EINVAL);
    assert_int_equal(catalog_check_name("volume", too_long + 1, &error), 0);

    char *labels[] = {"", "rack", "=1", "rack=", "a b=1", "a=\n", "a=\xff", "a=\x1b[0m"};
    for (size_t i = 0; i < G_N_ELEMENTS(labels); i++)
        assert_int_equal(catalog_check_labels((char *[]){labels[i], NULL}, &error), EINVAL);
    assert_int_equal(catalog_check_labels((char *[]){"a=1", "a=2", NULL}, &error), EINVAL);
    assert_int_equal(catalog_check_labels((char *[]){"ab=1", "a=2", NULL}, &error), 0);
}

static void any_host_name_becomes_a_valid_and_unique_node_name(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(2);
    const char *cases[][2] = {
        {"node1", "node1-2"}, {"node2", "node2"}, {"(my box)", "my-box-"}, {"", "node"}};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *name = catalog_unique_name(catalog, 2, cases[i][0]);
        assert_string_equal(name, cases[i][1]);
    }
}

static void settings_stay_within_their_ranges(void **state G_GNUC_UNUSED)
{
    struct settings settings = SETTINGS_DEFAULT;
    struct error error;
    for (const struct setting *setting = setting_list; setting < setting_list + SETTING_COUNT; setting++) {
        uint64_t usual = setting_get(setting, &settings);
        assert_int_equal(setting_set(setting, &settings, setting->min - 1, &error), ERANGE);
        assert_int_equal(setting_set(setting, &settings, setting->max + 1, &error), ERANGE);
        assert_int_equal(setting_get(setting, &settings), usual);
        assert_in_range(usual, setting->min, setting->max);
    }
    assert_int_equal(settings_check(&settings, &error), 0);
    assert_int_equal(setting_set(setting_find("home-lease"), &settings, 20000, &error), 0);
    assert_int_equal(settings_check(&settings, &error), ERANGE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_catalog_comes_back_from_its_packed_form),
        cmocka_unit_test(an_unknown_version_is_refused_by_name),
        cmocka_unit_test(a_catalog_that_lacks_a_group_is_refused),
        cmocka_unit_test(damaged_bytes_give_an_error_or_a_catalog_that_can_be_used),
        cmocka_unit_test(a_plan_never_overrides_a_learned_membership),
        cmocka_unit_test(the_catalog_is_not_a_volume),
        cmocka_unit_test(names_and_labels_outside_the_rules_are_refused),
        cmocka_unit_test(any_host_name_becomes_a_valid_and_unique_node_name),
        cmocka_unit_test(settings_stay_within_their_ranges),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
