/* What the steward does about a survey: whom it gives up, which groups it moves, and who may leave. */
#include "unit/testing.h"

#include <errno.h>

#include "node/moves.h"
#include "node/roster.h"
#include "node/watch.h"
#include "unit/catalogs.h"
#include "unit/surveys.h"

static struct catalog *cluster_of(unsigned nodes, unsigned copies)
{
    struct catalog *catalog = catalog_of_nodes(nodes);
    add_volume_on_all(catalog, "main", copies);
    follow_planner(catalog);
    return catalog;
}

/* Every group is as the plans of `followed` have it, and nodes 1 to `down` are silent. */
static survey_t *survey_of(struct catalog *followed, unsigned down)
{
    struct survey *survey = survey_new(followed);
    for (unsigned i = 0; i < followed->nodes->len; i++) {
        uint64_t node = ((struct catalog_node *)followed->nodes->pdata[i])->member.node;
        if (node > down)
            survey_add(survey, node, sound_report(followed, node, down));
    }
    return survey;
}

static GArray *ids_up_to(uint64_t last)
{
    GArray *ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (uint64_t id = 1; id <= last; id++)
        g_array_append_val(ids, id);
    return ids;
}

static unsigned count_arriving(const struct catalog *catalog, uint64_t node)
{
    unsigned count = 0;
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++)
            count += table->groups[j].arriving == node;
    }
    return count;
}

/* One round of the steward, after the groups have followed the last. */
static void advance(struct catalog *catalog, unsigned down)
{
    g_autoptr(catalog_t) followed = catalog_copy(catalog);
    g_autoptr(survey_t) survey = survey_of(followed, down);
    moves_advance(catalog, survey);
    planner_adjust(catalog);
}

static void a_newcomer_fetches_a_few_groups_at_a_time_until_it_has_its_share(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(3, 3);
    add_numbered_node(catalog, 4);
    for (unsigned round = 0; moves_are_wanted(catalog); round++) {
        assert_true(round < 100);
        advance(catalog, 0);
        assert_true(count_arriving(catalog, 4) <= MOVES_PER_NODE - MOVES_FOR_REPAIR);
    }
    assert_in_range(catalog_count_seats(catalog, 4), 46, 48);
}

static void nothing_more_moves_until_the_groups_have_followed(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(4, 3);
    catalog_find_node(catalog, 4)->draining = true;
    planner_adjust(catalog);
    g_autoptr(catalog_t) before = catalog_copy(catalog);
    g_autoptr(survey_t) survey = survey_of(before, 0);
    moves_advance(catalog, survey);
    assert_true(count_arriving(catalog, 1) > 0);
    g_autoptr(GBytes) once = catalog_pack(catalog);
    moves_advance(catalog, survey);
    g_autoptr(GBytes) twice = catalog_pack(catalog);
    assert_true(g_bytes_equal(once, twice));
}

static void children_stay_put_until_their_parent_has_split(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(3, 3);
    add_numbered_node(catalog, 4);
    g_autoptr(catalog_t) before = catalog_copy(catalog);
    g_autoptr(survey_t) unsplit = survey_of(before, 0);
    for (unsigned round = 0; round < 4; round++) {
        moves_advance(catalog, unsplit);
        planner_adjust(catalog);
    }
    assert_false(moves_has_split_ahead(catalog));
    assert_true(moves_are_wanted(catalog));
    assert_int_equal(count_arriving(catalog, 4), 0);
}

static void the_groups_with_the_fewest_live_copies_are_repaired_first(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(8, 5);
    catalog_split(catalog_find_volume(catalog, "main"), HALF_BLOCKS, 8);
    follow_planner(catalog);
    catalog_find_node(catalog, 1)->absent = catalog_find_node(catalog, 2)->absent = true;
    planner_adjust(catalog);
    g_autoptr(catalog_t) before = catalog_copy(catalog);
    g_autoptr(survey_t) survey = survey_of(before, 2);
    moves_advance(catalog, survey);
    bool kept_waiting[9] = {0}, given_a_safer_group[9] = {0};
    const struct catalog_table *volume = catalog_find_volume(catalog, "main");
    for (const struct catalog_group *group = volume->groups; group < volume->groups + volume->group_count;
         group++) {
        const struct catalog_group *was = catalog_find_group(before, group->partition);
        if (survey_count_answering(survey, &was->plan, 5) == 4)
            given_a_safer_group[group->arriving] = true;
        else if (survey_count_answering(survey, &was->plan, 5) == 3 && group->arriving == 0)
            kept_waiting[planner_step(before, was).arriving] = true;
    }
    unsigned busy = 0;
    for (unsigned node = 3; node <= 8; node++) {
        assert_false(kept_waiting[node] && given_a_safer_group[node]);
        assert_int_equal(count_arriving(catalog, node), MOVES_PER_NODE);
        busy += kept_waiting[node];
    }
    assert_true(busy > 0);
    for (unsigned round = 0; moves_are_wanted(catalog); round++) {
        assert_true(round < 100);
        advance(catalog, 2);
    }
    assert_int_equal(catalog_count_seats(catalog, 1) + catalog_count_seats(catalog, 2), 0);
}

static void a_node_that_is_down_gets_nothing_and_its_groups_lose_no_other_member(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(5, 3);
    catalog_find_node(catalog, 5)->draining = true;
    planner_adjust(catalog);
    for (unsigned round = 0; round < 20; round++) {
        advance(catalog, 1);
        const struct catalog_table *volume = catalog_find_volume(catalog, "main");
        for (unsigned i = 0; i < volume->group_count; i++)
            assert_true(volume->groups[i].arriving == 0 || member_list_find(&volume->groups[i].plan, 1) < 0);
    }
    assert_true(catalog_count_seats(catalog, 5) > 0);
}

static void one_survivor_ends_up_alone_in_every_plan(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(3, 3);
    for (unsigned node = 1; node <= 2; node++)
        catalog_remove_node(catalog, catalog_find_node(catalog, node));
    planner_adjust(catalog);
    for (unsigned round = 0; moves_are_wanted(catalog); round++) {
        assert_true(round < 100);
        advance(catalog, 2);
    }
    assert_int_equal(catalog_count_seats(catalog, 1) + catalog_count_seats(catalog, 2), 0);
}

static void the_only_holder_of_blocks_is_waited_for_however_long_it_is_down(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(4, 1);
    catalog_find_node(catalog, 1)->absent = true;
    for (unsigned round = 0; round < 30; round++)
        advance(catalog, 1);
    assert_int_equal(catalog_count_seats(catalog, 1), 16);
}

static void a_node_is_absent_only_while_it_is_overdue_and_silent(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(5, 3);
    g_autoptr(GArray) none = ids_up_to(0);
    g_autoptr(GArray) two = ids_up_to(2);
    g_autoptr(survey_t) one_down = survey_of(catalog, 1);
    g_autoptr(survey_t) all_up = survey_of(catalog, 0);
    assert_false(watch_mark_nodes(catalog, one_down, none));
    assert_true(watch_mark_nodes(catalog, one_down, two));
    assert_true(catalog_find_node(catalog, 1)->absent);
    assert_false(catalog_find_node(catalog, 2)->absent);
    assert_true(watch_mark_nodes(catalog, all_up, none));
    assert_false(catalog_find_node(catalog, 1)->absent);
}

static void the_steward_is_blind_when_most_nodes_are_silent(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(6, 3);
    for (unsigned down = 0; down < 6; down++) {
        g_autoptr(survey_t) survey = survey_of(catalog, down);
        assert_int_equal(watch_is_blind(survey), down > 3);
    }
}

static void leaving_is_refused_with_the_numbers(void **state G_GNUC_UNUSED)
{
    g_autoptr(catalog_t) catalog = cluster_of(4, 3);
    g_autoptr(survey_t) survey = survey_of(catalog, 0);
    g_autoptr(GArray) one = ids_up_to(1);
    g_autoptr(GArray) two = ids_up_to(2);
    struct error error;
    assert_int_equal(roster_check_leaving(catalog, survey, two, &error), ENOSPC);
    assert_non_null(strstr(error.text, "keeps 3 copies, and only 2 working nodes"));

    for (unsigned node = 1; node <= 4; node++) {
        Wire__NodeReport *report = (Wire__NodeReport *)survey_report(survey, node);
        report->used_bytes = 30 << 20;
        report->free_bytes = 100 << 20;
    }
    assert_int_equal(roster_check_leaving(catalog, survey, one, &error), 0);
    /* The large nodes cannot make up for a small one, as each of the three needs a copy of everything. */
    ((Wire__NodeReport *)survey_report(survey, 4))->free_bytes = 5 << 20;
    assert_int_equal(roster_check_leaving(catalog, survey, one, &error), ENOSPC);
    assert_non_null(strstr(error.text, "stores 120"));
    assert_non_null(strstr(error.text, "only 115"));

    g_autoptr(survey_t) two_down = survey_of(catalog, 2);
    assert_int_equal(roster_check_leaving(catalog, two_down, one, &error), EHOSTDOWN);
    assert_non_null(strstr(error.text, "--lost"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_newcomer_fetches_a_few_groups_at_a_time_until_it_has_its_share),
        cmocka_unit_test(nothing_more_moves_until_the_groups_have_followed),
        cmocka_unit_test(children_stay_put_until_their_parent_has_split),
        cmocka_unit_test(the_groups_with_the_fewest_live_copies_are_repaired_first),
        cmocka_unit_test(a_node_that_is_down_gets_nothing_and_its_groups_lose_no_other_member),
        cmocka_unit_test(one_survivor_ends_up_alone_in_every_plan),
        cmocka_unit_test(the_only_holder_of_blocks_is_waited_for_however_long_it_is_down),
        cmocka_unit_test(a_node_is_absent_only_while_it_is_overdue_and_silent),
        cmocka_unit_test(the_steward_is_blind_when_most_nodes_are_silent),
        cmocka_unit_test(leaving_is_refused_with_the_numbers),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
