#include "unit/testing.h"

#include <glib.h>

#include "cluster/group_map.h"

enum { TABLE = 2, BITS = 4, PLANNED = 50 };

static uint64_t group_at(uint32_t index)
{
    return partition_at(TABLE, HALF_RECORDS, BITS, index);
}

static int make_map(void **state)
{
    *state = group_map_new();
    group_map_set_table(*state, TABLE, &(struct table_shape){.bits = {BITS, BITS}});
    return 0;
}

static int free_map(void **state)
{
    group_map_free(*state);
    return 0;
}

static void learn(struct group_map *map, uint64_t group, uint64_t epoch, uint64_t node)
{
    group_map_learn(map, group, &(struct group_hint){.epoch = epoch, .count = 1, .nodes = {node}});
}

static bool plan_everything(void *context G_GNUC_UNUSED, uint64_t group, struct group_hint *hint)
{
    *hint = (struct group_hint){.count = 1, .nodes = {PLANNED}};
    return partition_bits(group) == BITS;
}

static void count_entry(void *count, uint64_t group G_GNUC_UNUSED,
                        const struct group_hint *hint G_GNUC_UNUSED)
{
    ++*(unsigned *)count;
}

static unsigned count_entries(const struct group_map *map)
{
    unsigned count = 0;
    group_map_each(map, count_entry, &count);
    return count;
}

static void note_doubt(void *doubted, uint64_t group)
{
    *(uint64_t *)doubted = group;
}

static void the_least_recently_used_hints_go_first(void **state)
{
    for (uint32_t i = 0; i < 16; i++)
        learn(*state, group_at(i), 1, 1);
    group_map_get(*state, group_at(3));
    group_map_peek(*state, group_at(4));
    group_map_trim(*state, 3, NULL, 0);
    for (uint32_t i = 0; i < 16; i++)
        assert_int_equal(group_map_peek(*state, group_at(i))->count, i == 3 || i >= 14);
}

static void the_catalog_and_what_serves_for_kept_groups_stay(void **state)
{
    uint64_t catalog = partition_at(CATALOG_TABLE, HALF_RECORDS, 0, 0);
    learn(*state, catalog, 1, 1);
    for (uint32_t i = 0; i < 16; i++)
        learn(*state, group_at(i), 1, 1);
    uint64_t kept[] = {group_at(0), partition_child(group_at(1), 1)};
    group_map_trim(*state, 2, kept, 2);
    assert_int_equal(count_entries(*state), 5);
    assert_int_equal(group_map_peek(*state, kept[0])->count, 1);
    assert_int_equal(group_map_peek(*state, kept[1])->count, 1);
    group_map_trim(*state, 2, NULL, 0);
    assert_int_equal(count_entries(*state), 3);
    assert_int_equal(group_map_peek(*state, catalog)->count, 1);
}

static void plans_take_no_room_and_stand_in_for_evicted_hints(void **state)
{
    group_map_set_directory(*state, plan_everything, NULL);
    learn(*state, group_at(0), 0, PLANNED);
    assert_int_equal(count_entries(*state), 0);
    learn(*state, group_at(0), 1, 7);
    assert_int_equal(group_map_get(*state, group_at(0))->nodes[0], 7);
    group_map_trim(*state, 0, NULL, 0);
    assert_int_equal(group_map_get(*state, group_at(0))->nodes[0], PLANNED);
    assert_int_equal(group_map_get(*state, partition_child(group_at(0), 1))->nodes[0], PLANNED);
}

static void only_a_miss_or_a_hint_against_the_plan_is_doubted(void **state)
{
    uint64_t doubted = 0;
    group_map_set_doubter(*state, note_doubt, &doubted);
    group_map_get(*state, partition_at(TABLE + 1, HALF_RECORDS, 0, 0));
    assert_int_equal(doubted, 0);
    group_map_get(*state, group_at(1));
    assert_int_equal(doubted, group_at(1));

    group_map_set_directory(*state, plan_everything, NULL);
    learn(*state, group_at(2), 1, 7);
    learn(*state, group_at(3), 1, 7);
    learn(*state, group_at(3), 2, PLANNED);
    for (uint32_t i = 2; i <= 4; i++)
        group_map_get(*state, group_at(i));
    assert_int_equal(doubted, group_at(2));
}

static void bits_that_no_table_can_have_are_ignored(void **state)
{
    group_map_set_table(*state, CATALOG_TABLE, &(struct table_shape){0});
    group_map_learn_bits(*state, partition_at(CATALOG_TABLE, HALF_RECORDS, 1, 0));
    assert_int_equal(group_map_table(*state, CATALOG_TABLE)->bits[HALF_RECORDS], 0);
    group_map_learn_bits(*state, partition_at(TABLE, HALF_RECORDS, BITS + 1, 0));
    group_map_learn_bits(*state, partition_at(TABLE, HALF_RECORDS, PREFIX_BITS, 0));
    assert_int_equal(group_map_table(*state, TABLE)->bits[HALF_RECORDS], BITS + 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(the_least_recently_used_hints_go_first, make_map, free_map),
        cmocka_unit_test_setup_teardown(the_catalog_and_what_serves_for_kept_groups_stay, make_map, free_map),
        cmocka_unit_test_setup_teardown(plans_take_no_room_and_stand_in_for_evicted_hints, make_map,
                                        free_map),
        cmocka_unit_test_setup_teardown(only_a_miss_or_a_hint_against_the_plan_is_doubted, make_map,
                                        free_map),
        cmocka_unit_test_setup_teardown(bits_that_no_table_can_have_are_ignored, make_map, free_map),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
