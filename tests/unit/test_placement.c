/* Where the planner puts data as nodes come and go: shares, moves, homes and labels. */
#include "unit/testing.h"

#include "cluster/placement.h"
#include "unit/catalogs.h"

static struct catalog_table *main_of(const struct catalog *catalog)
{
    return catalog_find_volume(catalog, "main");
}

static struct catalog *cluster_of(unsigned nodes, unsigned copies)
{
    struct catalog *catalog = catalog_of_nodes(nodes);
    add_volume_on_all(catalog, "main", copies);
    follow_planner(catalog);
    return catalog;
}

/* Takes the text. */
static void set_labels(struct catalog *catalog, unsigned number, char *text)
{
    struct catalog_node *node = catalog_find_node(catalog, number);
    g_strfreev(node->labels);
    node->labels = g_strsplit(text, " ", -1);
    g_free(text);
}

/* In how many groups of the half the node has one of the first `slots` slots. */
static unsigned count_seats(const struct catalog *catalog, enum half half, uint64_t node, unsigned slots)
{
    const struct catalog_group *groups = catalog_half(main_of(catalog), half);
    unsigned seats = 0;
    for (unsigned i = 0; i < 1U << main_of(catalog)->shape.bits[half]; i++) {
        int slot = member_list_find(&groups[i].plan, node);
        seats += slot >= 0 && (unsigned)slot < slots;
    }
    return seats;
}

/* Where one copy of everything is 1. */
static double held_by(const struct catalog *catalog, enum half half, uint64_t node)
{
    unsigned holders = planner_holders(catalog, catalog_half(main_of(catalog), half)->partition);
    return (double)count_seats(catalog, half, node, holders) / (1U << main_of(catalog)->shape.bits[half]);
}

static void assert_shares_follow_capacity(const struct catalog *catalog, double tolerance)
{
    for (enum half half = HALF_RECORDS; half <= HALF_BLOCKS; half++) {
        double capacity = 0,
               copies = planner_holders(catalog, catalog_half(main_of(catalog), half)->partition);
        for (unsigned i = 0; i < catalog->nodes->len; i++)
            capacity += (double)catalog_node_capacity(catalog->nodes->pdata[i]);
        for (unsigned i = 0; i < catalog->nodes->len; i++) {
            const struct catalog_node *node = catalog->nodes->pdata[i];
            double ratio = held_by(catalog, half, node->member.node) / copies /
                           ((double)catalog_node_capacity(node) / capacity);
            if (ratio < 1 - tolerance || ratio > 1 + tolerance)
                fail_msg("%s has %.3f of its share", node->name, ratio);
        }
    }
}

/* The most members of any one group, the catalog's included, that share their label in that place. */
static unsigned most_alike(const struct catalog *catalog, unsigned place)
{
    unsigned most = 0;
    for (unsigned t = 0; t < catalog->tables->len; t++) {
        const struct catalog_table *table = catalog->tables->pdata[t];
        for (const struct catalog_group *group = table->groups; group < table->groups + table->group_count;
             group++) {
            for (unsigned i = 0; i < group->plan.count; i++) {
                unsigned alike = 0;
                for (unsigned j = 0; j < group->plan.count; j++)
                    alike +=
                        strcmp(catalog_find_node(catalog, group->plan.members[i].node)->labels[place],
                               catalog_find_node(catalog, group->plan.members[j].node)->labels[place]) == 0;
                most = MAX(most, alike);
            }
        }
    }
    return most;
}

static void three_nodes_keep_eight_partitions_in_each_half(void **state G_GNUC_UNUSED)
{
    for (unsigned copies = 1; copies <= 3; copies++) {
        g_autoptr(catalog_t) catalog = cluster_of(3, copies);
        assert_int_equal(main_of(catalog)->group_count, 16);
    }
}

static void unequal_nodes_get_their_shares_and_a_join_moves_little_else(void **state G_GNUC_UNUSED)
{
    for (uint32_t seed = 0; seed < 90; seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        g_autoptr(catalog_t) catalog = cluster_of(1, 1 + seed % 3);
        uint64_t total = catalog_find_node(catalog, 1)->capacity_bytes = (uint64_t)40 << 30, largest = total;
        for (unsigned number = 2; number <= 8; number++) {
            uint64_t capacity = (uint64_t)g_rand_int_range(random, 16, 81) << 30;
            add_numbered_node(catalog, number)->capacity_bytes = capacity;
            total += capacity;
            largest = MAX(largest, capacity);
            double moved = follow_planner(catalog), held = held_by(catalog, HALF_BLOCKS, number);
            if (moved > 1.2 * held)
                fail_msg("seed %u: node %u got %.3f, and %.3f moved", seed, number, held, moved);
        }
        if (4 * largest <= total)
            assert_shares_follow_capacity(catalog, 0.07);
    }
}

static void a_node_too_large_for_its_share_is_in_every_group(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(5, 3);
    catalog_find_node(catalog, 5)->capacity_bytes = (uint64_t)100 << 40;
    follow_planner(catalog);
    assert_true(held_by(catalog, HALF_BLOCKS, 5) > 0.95);
    for (unsigned node = 1; node <= 4; node++)
        assert_in_range(100 * held_by(catalog, HALF_BLOCKS, node), 48, 53);
}

static void a_small_node_of_three_becomes_a_spare(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(3, 2);
    catalog_find_node(catalog, 1)->capacity_bytes = (uint64_t)1 << 37;
    follow_planner(catalog);
    assert_int_equal(count_seats(catalog, HALF_BLOCKS, 1, 2), 1);
    assert_int_equal(count_seats(catalog, HALF_BLOCKS, 1, 3), 8);
}

static void homes_stay_even_as_the_cluster_grows(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(1, 3);
    for (unsigned nodes = 2; nodes <= 24; nodes++) {
        add_numbered_node(catalog, nodes);
        follow_planner(catalog);
        g_autoptr(catalog_t) fresh = cluster_of(nodes, 3);
        unsigned each = (1U << main_of(catalog)->shape.bits[HALF_RECORDS]) / nodes;
        for (unsigned node = 1; node <= nodes; node++) {
            assert_in_range(count_seats(catalog, HALF_RECORDS, node, 1), each, each + 1);
            assert_in_range(count_seats(fresh, HALF_RECORDS, node, 1), each, each + 1);
            assert_in_range(count_seats(fresh, HALF_BLOCKS, node, 1), each, each + 1);
        }
    }
}

static void children_start_where_their_parent_is_and_have_no_founders(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(3, 3);
    add_numbered_node(catalog, 4);
    assert_false(planner_adjust(catalog));
    g_autoptr(catalog_t) before = catalog_copy(catalog);
    assert_int_equal(planner_wanted_bits(catalog, main_of(catalog), HALF_BLOCKS), 5);
    catalog_split(main_of(catalog), HALF_BLOCKS, 5);
    for (unsigned i = 0; i < 32; i++) {
        const struct catalog_group *child =
            catalog_find_group(catalog, partition_at(main_of(catalog)->id, HALF_BLOCKS, 5, i));
        assert_true(member_list_equal(&child->plan, &catalog_half(main_of(before), HALF_BLOCKS)[i / 4].plan));
        assert_int_equal(child->founders.count, 0);
    }
}

static void leaving_moves_little_more_than_what_the_leaver_held(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(8, 3);
    for (unsigned node = 1; node <= 5; node++) {
        double held = held_by(catalog, HALF_BLOCKS, node);
        struct catalog_node *leaver = catalog_find_node(catalog, node);
        *(node % 2 ? &leaver->draining : &leaver->absent) = true;
        assert_true(follow_planner(catalog) <= 1.1 * held);
        assert_int_equal(catalog_count_seats(catalog, node), 0);
        assert_int_equal(catalog_planned_copies(main_of(catalog)), 3);
    }
}

static void
an_absent_node_keeps_seats_that_nobody_can_take_and_a_draining_one_does_not(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(3, 2);
    catalog_find_node(catalog, 2)->absent = true;
    follow_planner(catalog);
    assert_int_equal(catalog_count_seats(catalog, 2), 17);
    catalog_find_node(catalog, 2)->draining = true;
    follow_planner(catalog);
    assert_int_equal(catalog_count_seats(catalog, 2), 0);
    assert_int_equal(catalog_planned_copies(main_of(catalog)), 2);
}

static void a_node_that_returns_before_its_seats_have_moved_keeps_them(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(6, 3);
    catalog_find_node(catalog, 2)->absent = true;
    assert_true(planner_adjust(catalog));
    catalog_find_node(catalog, 2)->absent = false;
    assert_true(follow_planner(catalog) == 0);
}

static void a_closed_node_keeps_its_seats_and_gets_no_more(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(6, 3);
    unsigned seats = catalog_count_seats(catalog, 1);
    catalog_find_node(catalog, 1)->closed = true;
    catalog_find_node(catalog, 2)->draining = true;
    follow_planner(catalog);
    assert_int_equal(catalog_count_seats(catalog, 1), seats);
    assert_int_equal(catalog_count_seats(catalog, 2), 0);
}

static void a_drain_waits_rather_than_cost_a_copy(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(4, 3);
    catalog_find_node(catalog, 1)->closed = true;
    catalog_find_node(catalog, 2)->draining = true;
    follow_planner(catalog);
    assert_int_equal(catalog_planned_copies(main_of(catalog)), 3);
    catalog_remove_node(catalog, catalog_find_node(catalog, 1));
    follow_planner(catalog);
    assert_true(catalog_count_seats(catalog, 2) > 0);
}

static void no_label_value_holds_a_majority_where_that_can_be_avoided(void **state G_GNUC_UNUSED)
{
    for (unsigned copies = 2; copies <= 5; copies++) {
        g_autoptr(catalog_t) catalog = cluster_of(12, copies);
        for (unsigned node = 1; node <= 12; node++)
            set_labels(catalog, node,
                       g_strdup_printf("rack=%u power=%u site=here", (node - 1) / 4, node % 4));
        follow_planner(catalog);
        assert_int_equal(most_alike(catalog, 0), MAX(copies, 3) / 2);
        assert_int_equal(most_alike(catalog, 1), MAX(copies, 3) / 2);
        assert_shares_follow_capacity(catalog, 0.1);
    }
}

static void labels_come_before_capacity_and_a_newcomer_shares_with_its_rack(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(5, 3);
    add_numbered_node(catalog, 6);
    for (unsigned node = 1; node <= 6; node++)
        set_labels(catalog, node, g_strdup_printf("rack=%u", MIN(node, 3)));
    follow_planner(catalog);
    assert_int_equal(most_alike(catalog, 0), 1);
    for (unsigned node = 3; node <= 6; node++)
        assert_in_range(100 * held_by(catalog, HALF_BLOCKS, node), 23, 27);
}

static void two_racks_do_not_overload_the_smaller(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(8, 3);
    for (unsigned node = 1; node <= 8; node++)
        set_labels(catalog, node, g_strdup_printf("rack=%d", node == 1));
    assert_false(planner_adjust(catalog));
}

static double fear_first_two_together(void *context G_GNUC_UNUSED, const struct catalog_node *const *nodes,
                                      unsigned count)
{
    unsigned found = 0;
    for (unsigned i = 0; i < count; i++)
        found += nodes[i]->member.node <= 2;
    return found == 2;
}

static unsigned count_first_two_together(const struct risk_metric *risk)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(9);
    struct catalog_group groups[96] = {0};
    placement_improve(&(struct placement){(struct catalog_node **)catalog->nodes->pdata, 9, groups, 96,
                                          .width = 3, .holders = 3, .balance = true, .risk = risk});
    unsigned together = 0;
    for (unsigned i = 0; i < 96; i++)
        together += member_list_find(&groups[i].goal, 1) >= 0 && member_list_find(&groups[i].goal, 2) >= 0;
    return together;
}

static void a_risk_metric_chooses_among_the_sets_that_are_left(void **state G_GNUC_UNUSED)
{
    assert_true(count_first_two_together(NULL) >= 4);
    assert_true(count_first_two_together(&(struct risk_metric){.of_set = fear_first_two_together}) <= 1);
}

static void a_thousand_nodes_in_racks_take_one_more(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = catalog_of_nodes(1000);
    for (unsigned node = 1; node <= 1000; node++)
        set_labels(catalog, node, g_strdup_printf("rack=%u", node / 40));
    add_volume_on_all(catalog, "main", 3);
    follow_planner(catalog);
    add_numbered_node(catalog, 1001);
    set_labels(catalog, 1001, g_strdup("rack=0"));
    double moved = follow_planner(catalog);
    assert_true(moved <= 1.2 * held_by(catalog, HALF_BLOCKS, 1001));
    assert_int_equal(most_alike(catalog, 0), 1);
    assert_shares_follow_capacity(catalog, 0.1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(three_nodes_keep_eight_partitions_in_each_half),
        cmocka_unit_test(unequal_nodes_get_their_shares_and_a_join_moves_little_else),
        cmocka_unit_test(a_node_too_large_for_its_share_is_in_every_group),
        cmocka_unit_test(a_small_node_of_three_becomes_a_spare),
        cmocka_unit_test(homes_stay_even_as_the_cluster_grows),
        cmocka_unit_test(children_start_where_their_parent_is_and_have_no_founders),
        cmocka_unit_test(leaving_moves_little_more_than_what_the_leaver_held),
        cmocka_unit_test(an_absent_node_keeps_seats_that_nobody_can_take_and_a_draining_one_does_not),
        cmocka_unit_test(a_node_that_returns_before_its_seats_have_moved_keeps_them),
        cmocka_unit_test(a_closed_node_keeps_its_seats_and_gets_no_more),
        cmocka_unit_test(a_drain_waits_rather_than_cost_a_copy),
        cmocka_unit_test(no_label_value_holds_a_majority_where_that_can_be_avoided),
        cmocka_unit_test(labels_come_before_capacity_and_a_newcomer_shares_with_its_rack),
        cmocka_unit_test(two_racks_do_not_overload_the_smaller),
        cmocka_unit_test(a_risk_metric_chooses_among_the_sets_that_are_left),
        cmocka_unit_test(a_thousand_nodes_in_racks_take_one_more),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
