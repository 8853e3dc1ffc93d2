#include "unit/testing.h"

#include <glib.h>

#include "cluster/positions.h"

enum { END = 1 << PREFIX_BITS, NODES_MAX = 600, TABLE = 2 };

struct crowd {
    struct placed_node nodes[NODES_MAX];
    struct line line;
    uint64_t last_id;
};

static void add_at(struct crowd *crowd, uint32_t position)
{
    size_t place = crowd->line.count++;
    for (; place > 0 && crowd->nodes[place - 1].position > position; place--)
        crowd->nodes[place] = crowd->nodes[place - 1];
    crowd->nodes[place] = (struct placed_node){position, {++crowd->last_id, 1}};
}

static void remove_at(struct crowd *crowd, size_t place)
{
    memmove(&crowd->nodes[place], &crowd->nodes[place + 1],
            (--crowd->line.count - place) * sizeof *crowd->nodes);
}

static struct crowd *crowd_new(unsigned count, unsigned min, unsigned max)
{
    struct crowd *crowd = g_new0(struct crowd, 1);
    crowd->line = (struct line){.nodes = crowd->nodes, .size = {min, max}};
    while (crowd->line.count < count)
        add_at(crowd, positions_choose(&crowd->line));
    return crowd;
}

struct census {
    unsigned slices;
    size_t smallest, largest;
};

static struct census take_census(const struct crowd *crowd)
{
    struct census census = {.smallest = SIZE_MAX};
    for (uint32_t prefix = 0; prefix < END; census.slices++) {
        struct line_slice slice = positions_slice(&crowd->line, prefix);
        census.smallest = MIN(census.smallest, slice.count);
        census.largest = MAX(census.largest, slice.count);
        prefix += END >> slice.depth;
    }
    return census;
}

/* Fractions are in (0, 1], and slices closed on the right. */
static uint32_t at(double fraction)
{
    return (uint32_t)(fraction * END) - 1;
}

static void a_fourth_node_makes_two_groups_where_three_is_the_maximum(void **state G_GNUC_UNUSED)
{
    g_autofree struct crowd *crowd = crowd_new(0, 2, 3);
    add_at(crowd, at(0.45));
    add_at(crowd, at(0.95));
    add_at(crowd, at(0.5));
    assert_int_equal(take_census(crowd).slices, 1);
    add_at(crowd, at(0.7));
    assert_int_equal(take_census(crowd).slices, 2);
    assert_int_equal(positions_slice(&crowd->line, at(0.45)).index, 0);
    assert_int_equal(positions_slice(&crowd->line, at(0.5)).index, 0);
    assert_int_equal(positions_slice(&crowd->line, at(0.95)).index, 1);
    remove_at(crowd, 0);
    assert_int_equal(take_census(crowd).slices, 1);
}

static void fifty_nodes_and_five_hundred_both_make_sixteen_groups(void **state G_GNUC_UNUSED)
{
    g_autofree struct crowd *few = crowd_new(50, 3, 5);
    struct census census = take_census(few);
    assert_true(census.slices == 16 && census.smallest == 3 && census.largest == 4);
    g_autofree struct crowd *many = crowd_new(500, 25, 35);
    census = take_census(many);
    assert_true(census.slices == 16 && census.smallest == 31 && census.largest == 32);
    assert_int_equal(positions_wanted_bits(&many->line, 9), 7);
}

static void the_maximum_is_soft_until_both_halves_reach_the_minimum(void **state G_GNUC_UNUSED)
{
    for (unsigned count = 1; count <= 50; count++) {
        g_autofree struct crowd *crowd = crowd_new(count, 25, 35);
        assert_int_equal(take_census(crowd).slices, count < 50 ? 1 : 2);
    }
}

/* So a node's coming never undoes a doubling, nor its going a halving. */
static void slices_only_double_as_nodes_come_and_only_halve_as_they_go(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autofree struct crowd *crowd = crowd_new(3, 3, 5);
    for (unsigned step = 0; step < 3000; step++) {
        unsigned before = take_census(crowd).slices;
        bool comes = g_rand_int_range(random, 3, 150) >= (int)crowd->line.count;
        if (comes)
            add_at(crowd, (uint32_t)g_rand_int_range(random, 0, END));
        else
            remove_at(crowd, (size_t)g_rand_int_range(random, 0, (int)crowd->line.count));
        struct census after = take_census(crowd);
        assert_true(comes ? after.slices >= before : after.slices <= before);
        assert_true(after.smallest >= 3);
    }
}

static void churn_of_five_percent_leaves_the_sixteen_groups_as_they_are(void **state G_GNUC_UNUSED)
{
    static const unsigned cases[][2] = {{5, 31}, {15, 94}, {25, 156}}; /* Nodes, and hundredths per group. */
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree struct crowd *crowd = crowd_new(500, 25, 35);
        for (unsigned gone = 0; gone < cases[i][0]; gone++)
            remove_at(crowd, (size_t)g_rand_int_range(random, 0, (int)crowd->line.count));
        unsigned slices = take_census(crowd).slices;
        assert_int_equal((cases[i][0] * 100 + slices / 2) / slices, cases[i][1]);
        while (crowd->line.count < 500)
            add_at(crowd, positions_choose(&crowd->line));
        assert_int_equal(take_census(crowd).smallest, 31);
    }
}

static void a_node_that_goes_costs_a_partition_only_its_own_seat(void **state G_GNUC_UNUSED)
{
    g_autofree struct crowd *before = crowd_new(500, 25, 35);
    g_autofree struct crowd *after = crowd_new(500, 25, 35);
    uint64_t gone = after->nodes[7].member.node;
    remove_at(after, 7);
    unsigned vacated = 0;
    for (uint32_t index = 0; index < 128; index++) {
        uint64_t partition = partition_at(TABLE, HALF_BLOCKS, 7, index);
        struct member old[GROUP_VOTERS_MAX];
        struct member new[GROUP_VOTERS_MAX];
        assert_int_equal(positions_plan(&before->line, partition, 9, old), 9);
        assert_int_equal(positions_plan(&after->line, partition, 9, new), 9);
        for (unsigned i = 0, j = 0; i < 9; i++) {
            if (old[i].node == gone)
                vacated++;
            else
                assert_int_equal(old[i].node, new[j++].node);
        }
    }
    assert_in_range(vacated, 1, 8);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_fourth_node_makes_two_groups_where_three_is_the_maximum),
        cmocka_unit_test(fifty_nodes_and_five_hundred_both_make_sixteen_groups),
        cmocka_unit_test(the_maximum_is_soft_until_both_halves_reach_the_minimum),
        cmocka_unit_test(slices_only_double_as_nodes_come_and_only_halve_as_they_go),
        cmocka_unit_test(churn_of_five_percent_leaves_the_sixteen_groups_as_they_are),
        cmocka_unit_test(a_node_that_goes_costs_a_partition_only_its_own_seat),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
