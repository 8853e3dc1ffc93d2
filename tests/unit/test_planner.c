/* How wide groups are, and who founds them. test_placement.c has the shares and labels. */
#include "unit/testing.h"

#include "unit/catalogs.h"

static const struct member_list *catalog_plan(const struct catalog *catalog)
{
    return &catalog_find_group(catalog, CATALOG_PARTITION)->plan;
}

static void groups_have_three_members_however_few_the_copies(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(5);
    assert_int_equal(add_volume_on_all(catalog, "main", 1)->groups[15].plan.count, 3);
}

static void the_catalog_is_as_wide_as_the_widest_volume(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(12);
    assert_int_equal(catalog_plan(catalog)->count, 3);
    add_volume_on_all(catalog, "wide", 9);
    add_volume_on_all(catalog, "narrow", 2);
    follow_planner(catalog);
    assert_int_equal(catalog_plan(catalog)->count, 9);
}

static void short_groups_grow_as_nodes_serve_and_members_keep_their_slots(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(1);
    const struct catalog_table *volume = add_volume_on_all(catalog, "main", 3);
    add_numbered_node(catalog, 2)->member.incarnation = 0;
    assert_false(planner_adjust(catalog));

    for (unsigned number = 2; number <= 3; number++) {
        add_numbered_node(catalog, number);
        assert_true(planner_adjust(catalog));
    }
    for (unsigned i = 0; i < volume->group_count; i++) {
        assert_int_equal(volume->groups[i].founders.count, 1);
        assert_int_equal(volume->groups[i].plan.count, 3);
        for (unsigned slot = 0; slot < 3; slot++)
            assert_int_equal(volume->groups[i].plan.members[slot].node, slot + 1);
    }
}

static void a_node_that_was_down_at_the_founding_is_planned_but_no_founder(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(3);
    const struct catalog_table *volume =
        planner_add_volume(catalog, "main", 3, 1 << 20, (struct member[]){{1, 101}, {3, 103}}, 2);
    assert_true(planner_adjust(catalog));
    for (unsigned i = 0; i < volume->group_count; i++) {
        assert_int_equal(member_list_find(&volume->groups[i].founders, 2), -1);
        assert_int_equal(member_list_find(&volume->groups[i].plan, 2), 2);
    }
}

static void a_new_incarnation_takes_its_old_slot_and_founds_nothing(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(3);
    const struct catalog_table *volume = add_volume_on_all(catalog, "main", 3);
    struct member reborn = {2, 999};
    catalog_find_node(catalog, 2)->member = reborn;
    assert_true(planner_adjust(catalog));
    for (unsigned i = 0; i < volume->group_count; i++) {
        const struct catalog_group *group = &volume->groups[i];
        assert_true(member_list_has(&group->plan, reborn));
        assert_false(member_list_has(&group->founders, reborn));
        assert_int_equal(member_list_find(&group->plan, 2), member_list_find(&group->founders, 2));
    }
}

static void a_node_in_memory_never_becomes_the_only_partner_of_a_disk(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(1);
    add_numbered_node(catalog, 2)->in_memory = true;
    const struct catalog_table *volume = add_volume_on_all(catalog, "main", 3);
    assert_false(planner_adjust(catalog));
    for (unsigned i = 0; i < volume->group_count; i++) {
        assert_int_equal(volume->groups[i].plan.count, 1);
        assert_int_equal(volume->groups[i].plan.members[0].node, 1);
    }
    add_numbered_node(catalog, 3);
    assert_true(planner_adjust(catalog));
    assert_int_equal(catalog_planned_copies(volume), 3);
}

static void a_table_id_is_never_used_twice(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(1);
    struct catalog_table *first = add_volume_on_all(catalog, "main", 3);
    uint32_t id = first->id;
    g_ptr_array_remove(catalog->tables, first);
    assert_int_equal(add_volume_on_all(catalog, "main", 2)->id, id + 1);

    planner_found_cluster(catalog, (struct member){1, 999});
    assert_int_equal(catalog_find_volume(catalog, "main")->id, id + 2);
    assert_int_equal(catalog_find_volume(catalog, "main")->shape.copies, 2);
    assert_false(planner_adjust(catalog));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(groups_have_three_members_however_few_the_copies),
        cmocka_unit_test(the_catalog_is_as_wide_as_the_widest_volume),
        cmocka_unit_test(short_groups_grow_as_nodes_serve_and_members_keep_their_slots),
        cmocka_unit_test(a_node_that_was_down_at_the_founding_is_planned_but_no_founder),
        cmocka_unit_test(a_new_incarnation_takes_its_old_slot_and_founds_nothing),
        cmocka_unit_test(a_node_in_memory_never_becomes_the_only_partner_of_a_disk),
        cmocka_unit_test(a_table_id_is_never_used_twice),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
