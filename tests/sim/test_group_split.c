/* Groups that split, and groups that are re-formed. sim/ledger.h says what is checked throughout. */
#include "sim/scenario.h"

#include "sim/ledger.h"
#include "table/reform.h"

#define NODE(name) ledger_node(ledger, name)

enum { GROUPS = 4, RECORDS = 500, RECORD_SIZE = 200, ADMINISTRATOR = 1000 };

static struct ledger *start_filled(uint64_t seed, const char *plan)
{
    struct ledger *ledger = ledger_new_unsplit(seed, plan, 2);
    for (unsigned group = 0; group < GROUPS; group++)
        ledger_write(ledger, group, 0, RECORDS, 1, RECORD_SIZE);
    ledger_settle(ledger);
    return ledger;
}

static unsigned bits_on(struct ledger_node *node, unsigned group)
{
    const struct group *found = node ? ledger_group(node, group) : NULL;
    return found ? partition_bits(group_partition(found)) : 0;
}

static void await_split(struct ledger *ledger, uint64_t limit_ms)
{
    ledger->bits = LEDGER_BITS;
    for (unsigned group = 0; group < GROUPS; group++)
        LEDGER_AWAIT(ledger, bits_on(ledger_home(ledger, group), group) == LEDGER_BITS, limit_ms);
}

static void write_everywhere(struct ledger *ledger)
{
    for (unsigned group = 0; group < GROUPS; group++)
        ledger_write(ledger, group, 0, 5, 1, 10);
}

static uint64_t bytes_fetched(const struct ledger_node *node)
{
    struct groups_counters counters;
    groups_get_counters(node->groups, &counters);
    return counters.catch_up_bytes_received;
}

/* Waits first, so that the logs are durable. */
static void switch_off(struct ledger *ledger, const char *names)
{
    ledger_run_for(ledger, 1000);
    for (; *names; names++)
        ledger_cut_power(NODE(*names));
}

/* ---- Splits ---- */

static void a_split_moves_no_data_and_waits_for_no_lease(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, seed % 2 ? "ABC" : "A");
    uint64_t fetched = bytes_fetched(NODE('B'));
    struct group_hint parent;
    group_get_hint(ledger_group(NODE('A'), 0), &parent);
    await_split(ledger, NODE('A')->settings.home_lease_ms / 20);
    for (unsigned group = 0; group < GROUPS; group++) {
        struct group_hint child;
        group_get_hint(ledger_group(NODE('A'), group), &child);
        CHECK(child.epoch == parent.epoch && child.count == parent.count && child.home == 'A');
        CHECK(memcmp(child.nodes, parent.nodes, sizeof child.nodes) == 0);
    }
    ledger_settle(ledger);
    CHECK(bytes_fetched(NODE('B')) == fetched);
    ledger_free(ledger);
}

static void a_member_that_missed_two_splits_fetches_only_what_changed(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABC");
    ledger_write(ledger, 0, 0, 1, 1, 10); /* Its sync makes what was applied before it durable. */
    switch_off(ledger, "C");
    await_split(ledger, 1000);
    write_everywhere(ledger);
    ledger_start(NODE('C'));
    ledger_settle(ledger);
    CHECK(bytes_fetched(NODE('C')) < GROUPS * RECORDS * RECORD_SIZE / 10);
    ledger_free(ledger);
}

static void a_member_that_is_catching_up_across_a_split_ends_up_right(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABC");
    world_set_faults(ledger->world, &(struct faults){.delay_ms_max = 20});
    ledger_set_plan(ledger, "ABCD");
    LEDGER_AWAIT(ledger, bytes_fetched(NODE('D')) > 0, 5000);
    CHECK(!ledger_is_open(NODE('D'), 0));
    await_split(ledger, 5000);
    write_everywhere(ledger);
    ledger_settle(ledger);
    ledger_free(ledger);
}

static void a_power_cut_at_any_moment_of_a_split_loses_nothing(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABC");
    world_set_faults(ledger->world, &(struct faults){.delay_ms_max = 3, .disk_ms_max = 6});
    ledger->bits = LEDGER_BITS;
    ledger_run_for(ledger, seed * 2);
    for (const char *name = "ABC"; *name; name++)
        ledger_cut_power(NODE(*name));
    ledger_start(NODE('B'));
    ledger_start(NODE('C'));
    await_split(ledger, 20000);
    write_everywhere(ledger);
    ledger_heal(ledger);
    ledger_settle(ledger);
    ledger_free(ledger);
}

static void a_parent_that_was_removed_in_its_absence_is_erased(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABC");
    switch_off(ledger, "C");
    await_split(ledger, 1000);
    ledger_set_plan(ledger, "DEF");
    ledger_settle(ledger);
    ledger_start(NODE('C'));
    CHECK(bits_on(NODE('C'), 0) == LEDGER_BITS - 2);
    ledger_settle(ledger);
    ledger_free(ledger);
}

static void a_group_that_has_split_is_never_founded_again(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "A");
    await_split(ledger, 1000);
    ledger_set_plan(ledger, "B");
    ledger_settle(ledger);
    switch_off(ledger, "A");
    ledger_start(NODE('A'));
    groups_found(NODE('A')->groups, partition_ancestor(ledger_partition(0), LEDGER_BITS - 2),
                 &NODE('A')->member, 1);
    CHECK(!ledger_group(NODE('A'), 0));
    ledger_free(ledger);
}

/* ---- Re-forming ---- */

/* Re-forms so many groups. The first must have the outcome, and any others resume. Returns its report. */
static struct reform_group reform_first(struct ledger *ledger, size_t count, const char *lost_names,
                                        bool only_look, enum reform_outcome outcome)
{
    uint64_t lost[LEDGER_NODES];
    uint64_t nodes[LEDGER_NODES];
    struct reform_group groups[GROUPS] = {0};
    struct reform reform = {lost, 0, nodes, 0, groups, count, only_look};
    for (uint64_t node = 'A'; node < 'A' + LEDGER_NODES; node++) {
        if (strchr(lost_names, (int)node))
            lost[reform.lost_count++] = node;
        else
            nodes[reform.node_count++] = node;
    }
    for (unsigned i = 0; i < reform.group_count; i++) {
        groups[i].partition = partition_at(LEDGER_TABLE, HALF_RECORDS, ledger->bits, i);
        for (const char *name = ledger->plan; *name; name++)
            groups[i].planned[groups[i].planned_count++] = (uint64_t)*name;
    }
    struct host *host = world_start_host(ledger->world, ADMINISTRATOR);
    struct error error;
    CHECK(reform_run(host, &reform, &error) == 0);
    world_stop_host(ledger->world, host);
    world_free_host(ledger->world, host);
    CHECK(groups[0].outcome == outcome);
    for (unsigned i = 1; i < reform.group_count; i++)
        CHECK(groups[i].outcome == REFORM_RESUMED);
    return groups[0];
}

static struct reform_group reform(struct ledger *ledger, const char *lost_names, bool only_look,
                                  enum reform_outcome outcome)
{
    return reform_first(ledger, GROUPS >> (LEDGER_BITS - ledger->bits), lost_names, only_look, outcome);
}

static void give_up_commands_after(struct ledger *ledger, unsigned kept)
{
    for (unsigned group = 0; group < GROUPS; group++) {
        g_array_set_size(ledger->histories[group].chain, kept);
        ledger->histories[group].acknowledged = kept;
    }
}

static void a_group_resumes_from_its_best_survivor_with_all_that_it_has(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABCDE");
    switch_off(ledger, "D");
    write_everywhere(ledger);
    switch_off(ledger, "ABC");
    ledger_start(NODE('D'));
    CHECK(reform(ledger, "ABC", true, REFORM_RESUMED).survivor == 'E');
    ledger_run_for(ledger, 5000);
    CHECK(!ledger_home(ledger, 0) && !groups_is_barred(NODE('E')->groups, 'A'));

    struct reform_group report = reform(ledger, "ABC", false, REFORM_RESUMED);
    CHECK(report.survivor == 'E' && report.voters == 5 && report.lost_voters == 3 &&
          report.silent_voters == 0);
    ledger_cut_power(NODE('E'));
    ledger_start(NODE('E'));
    ledger_set_plan(ledger, "DEF");
    ledger_settle(ledger);
    write_everywhere(ledger);
    reform(ledger, "ABC", false, REFORM_INTACT);
    await_split(ledger, 1000);
    ledger_settle(ledger);
    ledger_free(ledger);
}

static void a_survivor_that_was_out_of_reach_gives_way_though_it_had_more(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABCDE");
    switch_off(ledger, "D");
    write_everywhere(ledger);
    if (seed % 2 == 0)
        await_split(ledger, 1000);
    switch_off(ledger, "ABCE");
    /* It will open its records before it hears that they no longer count. */
    ledger_isolate(NODE('E'));
    world_cut(ledger->world, ADMINISTRATOR, 'E', true);
    ledger_start(NODE('E'));
    give_up_commands_after(ledger, RECORDS);
    ledger_start(NODE('D'));
    struct reform_group report = reform(ledger, "ABC", false, REFORM_RESUMED);
    CHECK(report.survivor == 'D' && report.silent_voters == 1);
    ledger_set_plan(ledger, "DEF");
    ledger_run_for(ledger, 5000);
    write_everywhere(ledger);
    world_mend_all(ledger->world);
    ledger_settle(ledger);
    ledger_free(ledger);
}

static void a_group_without_survivors_starts_empty_unless_one_may_yet_answer(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABC");
    switch_off(ledger, "ABC");
    reform(ledger, "AB", false, REFORM_PUT_OFF);
    give_up_commands_after(ledger, 0);
    CHECK(reform(ledger, "ABC", false, REFORM_EMPTIED).survivor == 'D');
    ledger_set_plan(ledger, "DEF");
    ledger_settle(ledger);
    CHECK(ledger_count_records(NODE('F'), 0) == 0);
    write_everywhere(ledger);
    ledger_free(ledger);
}

static void a_later_attempt_outranks_one_whose_survivor_fell_silent(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABCDE");
    switch_off(ledger, "ABC");
    ledger_isolate(NODE('D'));
    CHECK(reform(ledger, "ABC", false, REFORM_RESUMED).survivor == 'D');
    ledger_cut_power(NODE('D'));
    CHECK(reform(ledger, "ABC", false, REFORM_RESUMED).survivor == 'E');
    ledger_set_plan(ledger, "EDF");
    write_everywhere(ledger);
    world_mend_all(ledger->world);
    ledger_start(NODE('D'));
    ledger_settle(ledger);
    ledger_free(ledger);
}

static void a_majority_that_can_elect_nobody_is_re_formed(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABC");
    switch_off(ledger, "C");
    write_everywhere(ledger);
    switch_off(ledger, "A");
    group_distrust(ledger_group(NODE('B'), 0));
    give_up_commands_after(ledger, RECORDS);
    ledger_start(NODE('C'));
    ledger_run_for(ledger, 5000);
    CHECK(!ledger_home(ledger, 0) && reform(ledger, "A", false, REFORM_RESUMED).survivor == 'C');
    ledger_set_plan(ledger, "BCD");
    ledger_settle(ledger);
    ledger_free(ledger);
}

static void an_interrupted_attempt_keeps_the_best_copy_of_the_other_children(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABCDE");
    switch_off(ledger, "D");
    write_everywhere(ledger);
    switch_off(ledger, "ABC");
    ledger_start(NODE('D'));
    ledger->bits = LEDGER_BITS;
    CHECK(reform_first(ledger, 1, "ABC", false, REFORM_RESUMED).survivor == 'E');
    ledger_set_plan(ledger, "DE");
    ledger_run_for(ledger, 5000);
    ledger_cut_power(NODE('E'));
    ledger_start(NODE('E'));
    reform_first(ledger, GROUPS, "ABC", false, REFORM_INTACT);
    ledger_settle(ledger);
    ledger_free(ledger);
}

static void a_group_with_a_majority_is_left_alone(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABC");
    uint64_t term = group_term(ledger_group(NODE('A'), 0));
    switch_off(ledger, "C");
    CHECK(reform(ledger, "C", false, REFORM_INTACT).lost_voters == 1);
    CHECK(ledger_home(ledger, 0) == NODE('A') && group_term(ledger_group(NODE('A'), 0)) == term);
    ledger_free(ledger);
}

static void a_barred_node_is_not_heeded_even_after_a_restart(uint64_t seed)
{
    struct ledger *ledger = start_filled(seed, "ABC");
    switch_off(ledger, "AC");
    reform(ledger, "A", false, REFORM_INTACT);
    ledger_cut_power(NODE('B'));
    ledger_start(NODE('B'));
    ledger_start(NODE('A'));
    ledger_run_for(ledger, 10000);
    CHECK(!ledger_home(ledger, 0));
    ledger_start(NODE('C'));
    ledger_await_home(ledger, 0, 10000);
    ledger_free(ledger);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(a_split_moves_no_data_and_waits_for_no_lease, 2),
        SCENARIO(a_member_that_missed_two_splits_fetches_only_what_changed, 2),
        SCENARIO(a_member_that_is_catching_up_across_a_split_ends_up_right, 3),
        SCENARIO(a_power_cut_at_any_moment_of_a_split_loses_nothing, 20),
        SCENARIO(a_parent_that_was_removed_in_its_absence_is_erased, 2),
        SCENARIO(a_group_that_has_split_is_never_founded_again, 1),
        SCENARIO(a_group_resumes_from_its_best_survivor_with_all_that_it_has, 3),
        SCENARIO(a_survivor_that_was_out_of_reach_gives_way_though_it_had_more, 4),
        SCENARIO(a_group_without_survivors_starts_empty_unless_one_may_yet_answer, 2),
        SCENARIO(a_later_attempt_outranks_one_whose_survivor_fell_silent, 6),
        SCENARIO(a_majority_that_can_elect_nobody_is_re_formed, 2),
        SCENARIO(an_interrupted_attempt_keeps_the_best_copy_of_the_other_children, 2),
        SCENARIO(a_group_with_a_majority_is_left_alone, 1),
        SCENARIO(a_barred_node_is_not_heeded_even_after_a_restart, 2),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
