/* What table/group.h promises, one scenario each. sim/ledger.h says what is checked throughout. */
#include "unit/testing.h"

#include <inttypes.h>

#include "proto/group.pb-c.h"
#include "sim/ledger.h"

/* Defines a test that runs its body for a number of seeds. */
#define SCENARIO(name, seeds)                                                                                \
    static void run_##name(uint64_t seed);                                                                   \
    static void name(void **state G_GNUC_UNUSED)                                                             \
    {                                                                                                        \
        world_each_seed(#name, seeds, run_##name);                                                           \
    }                                                                                                        \
    static void run_##name(uint64_t seed)

#define NODE(name) ledger_node(ledger, name)

static struct groups_counters counters_of(const struct ledger_node *node)
{
    struct groups_counters counters;
    groups_get_counters(node->groups, &counters);
    return counters;
}

static bool voters_are(struct ledger_node *node, const char *names)
{
    const struct group_hint *hint = group_map_get(node->map, ledger_partition(0));
    for (unsigned i = 0; i < hint->count; i++)
        if (hint->nodes[i] != (uint64_t)names[i])
            return false;
    return hint->count == strlen(names);
}

static bool count_key(void *context, struct slice key G_GNUC_UNUSED, struct slice value G_GNUC_UNUSED)
{
    ++*(unsigned *)context;
    return true;
}

/* Of logs and votes. */
static unsigned count_keys(struct ledger_node *node)
{
    unsigned count = 0;
    struct error error;
    CHECK(store_scan(node->disk, NULL, slice_of_text("Gg"), slice_of_text("Gh"), count_key, &count, &error) ==
          0);
    return count;
}

enum { KEYS_BESIDE_LOG = 4 };

static void restart(struct ledger_node *node)
{
    ledger_cut_power(node);
    ledger_start(node);
}

/* Applying syncs nothing, so a power cut may undo any amount of it. */
static void make_durable(struct ledger_node *node)
{
    struct error error;
    CHECK(store_sync(node->disk, &error) == 0);
}

/* ---- Homes and leases ---- */

SCENARIO(one_node_works_and_serves_at_once_after_a_power_cut, 10)
{
    struct ledger *ledger = ledger_new_settled(seed, "A", 1, 0);
    ledger_write(ledger, 0, 0, 100, 1, 10);
    restart(NODE('A'));
    ledger_await_home(ledger, 0, 10);
    CHECK(ledger_count_records(NODE('A'), 0) == 101);
    ledger_free(ledger);
}

SCENARIO(a_new_home_serves_within_two_seconds_of_a_kill, 100)
{
    struct ledger *ledger = ledger_new_settled(seed, seed % 2 ? "ABC" : "ABCDE", 1, 0);
    /* Delays as long as the stagger, so that votes split. */
    world_set_faults(ledger->world, &(struct faults){.delay_ms_max = 40, .disk_ms_max = 40});
    ledger_write(ledger, 0, 0, 3, 1, 10);
    ledger_run_for(ledger, world_random(ledger->world, 200));
    ledger_cut_power(NODE('A'));
    ledger_await_home(ledger, 0, 2000);
    ledger_free(ledger);
}

SCENARIO(founders_that_are_told_late_elect_a_home_at_once, 5)
{
    struct ledger *ledger = ledger_new(seed, 1, 0);
    ledger_set_plan(ledger, "ABC");
    ledger_found(NODE('A'));
    CHECK(ledger_await_home(ledger, 0, 10) == NODE('A'));
    ledger_write(ledger, 0, 0, 10, 1, 10);
    ledger_found(NODE('B'));
    ledger_found(NODE('C'));
    ledger_settle(ledger);
    CHECK(group_term(ledger_group(NODE('C'), 0)) == 1);
    ledger_free(ledger);
}

SCENARIO(a_group_is_founded_without_its_first_member, 5)
{
    struct ledger *ledger = ledger_new(seed, 1, 0);
    ledger_set_plan(ledger, "ABC");
    ledger_cut_power(NODE('A'));
    ledger_found(NODE('C'));
    ledger_await_home(ledger, 0, 1500);
    ledger_start(NODE('A'));
    ledger_found(NODE('A'));
    ledger_settle(ledger);
    ledger_free(ledger);
}

SCENARIO(a_member_that_hears_no_home_does_not_unseat_it, 5)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    world_cut(ledger->world, 'A', 'C', true);
    ledger_run_for(ledger, 10000);
    ledger_heal(ledger);
    ledger_settle(ledger);
    CHECK(group_term(ledger_group(NODE('C'), 0)) == 1);
    ledger_free(ledger);
}

SCENARIO(a_home_that_hears_no_majority_makes_way, 5)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    world_cut(ledger->world, 'B', 'A', true);
    world_cut(ledger->world, 'C', 'A', true);
    LEDGER_AWAIT(ledger, !ledger_home(ledger, 0), 1000);
    CHECK(ledger_await_home(ledger, 0, 2500) != NODE('A'));
    ledger_free(ledger);
}

SCENARIO(a_machine_that_stands_still_causes_no_election, 20)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    for (unsigned i = 0; i < 3; i++)
        ledger_pause(&ledger->nodes[i], true);
    ledger_run_for(ledger, 5000);
    for (unsigned i = 3; i-- > 0;) {
        ledger_pause(&ledger->nodes[i], false);
        ledger_run_for(ledger, 50);
    }
    ledger_run_for(ledger, 3000);
    CHECK(ledger_home(ledger, 0) == NODE('A') && group_term(ledger_group(NODE('A'), 0)) == 1);
    ledger_free(ledger);
}

SCENARIO(a_slow_disk_does_not_cost_the_lease, 5)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    world_set_faults(ledger->world, &(struct faults){.disk_ms_max = 5000});
    for (uint32_t i = 0; i < 200; i++) {
        CHECK(ledger_home(ledger, 0) == NODE('A') && ledger_propose(NODE('A'), 0, i, 10));
        ledger_run_for(ledger, 50);
    }
    ledger_free(ledger);
}

SCENARIO(a_long_lease_is_honoured_by_members_that_restart_with_a_short_one, 5)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    NODE('A')->settings.home_lease_ms = 8000;
    ledger_run_for(ledger, 1000);
    ledger_isolate(NODE('A'));
    restart(NODE('B'));
    restart(NODE('C'));
    ledger_run_for(ledger, 6000);
    CHECK(ledger_home(ledger, 0) == NODE('A'));
    LEDGER_AWAIT(ledger, ledger_home(ledger, 0) && ledger_home(ledger, 0) != NODE('A'), 3000);

    /* Once the long promises have run out, a restart costs only the short one. */
    ledger_run_for(ledger, 2000);
    restart(NODE('B'));
    restart(NODE('C'));
    ledger_await_home(ledger, 0, 1500);
    ledger_free(ledger);
}

SCENARIO(the_first_planned_member_becomes_home_again_and_stays, 5)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    ledger_cut_power(NODE('A'));
    struct ledger_node *stand_in = ledger_await_home(ledger, 0, 2000);
    for (unsigned i = 0; i < 5; i++) {
        ledger_start(NODE('A'));
        ledger_run_for(ledger, 1000);
        ledger_cut_power(NODE('A'));
        ledger_run_for(ledger, 1500);
        CHECK(ledger_home(ledger, 0) == stand_in);
    }
    ledger_start(NODE('A'));
    LEDGER_AWAIT(ledger, ledger_home(ledger, 0) != stand_in, 5000);
    CHECK(ledger_await_home(ledger, 0, 10) == NODE('A'));
    uint64_t term = group_term(ledger_group(NODE('A'), 0));
    ledger_run_for(ledger, 20000);
    CHECK(group_term(ledger_group(NODE('A'), 0)) == term);
    CHECK(group_map_get(NODE('C')->map, ledger_partition(0))->home == 'A');
    ledger_free(ledger);
}

/* ---- Costs ---- */

SCENARIO(one_sync_serves_a_proposal_in_each_of_many_groups, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", LEDGER_GROUPS_MAX, 0);
    uint64_t before = counters_of(NODE('A')).syncs;
    for (unsigned group = 0; group < LEDGER_GROUPS_MAX; group++)
        CHECK(ledger_propose(NODE('A'), group, 0, 10));
    ledger_settle(ledger);
    CHECK(counters_of(NODE('A')).syncs == before + 1);
    ledger_free(ledger);
}

SCENARIO(a_proposal_costs_one_round_trip_and_one_sync_per_member, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    uint64_t syncs = counters_of(NODE('B')).syncs;
    uint64_t messages = world_messages_sent(ledger->world);
    /* Start just after a heartbeat and its answers. */
    LEDGER_AWAIT(ledger, world_messages_sent(ledger->world) >= messages + 4, 1000);
    messages = world_messages_sent(ledger->world);
    ledger_write(ledger, 0, 0, 1, 1, 10);
    ledger_run_for(ledger, 100);
    CHECK(world_messages_sent(ledger->world) == messages + 4);
    ledger_run_for(ledger, 2000);
    CHECK(counters_of(NODE('B')).syncs == syncs + 1);
    ledger_free(ledger);
}

SCENARIO(idle_groups_share_one_heartbeat_per_peer_and_sync_nothing, 1)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", LEDGER_GROUPS_MAX, 0);
    uint64_t messages = world_messages_sent(ledger->world);
    uint64_t syncs = counters_of(NODE('A')).syncs + counters_of(NODE('B')).syncs;
    ledger_run_for(ledger, 10000);
    /* Two peers, a beat and an answer, five times a second on a clock that may be fast. */
    CHECK(world_messages_sent(ledger->world) - messages <= 2 * 2 * 52);
    CHECK(counters_of(NODE('A')).syncs + counters_of(NODE('B')).syncs == syncs);
    ledger_free(ledger);
}

SCENARIO(a_lost_entry_is_sent_again_before_the_next_heartbeat, 5)
{
    struct ledger *ledger = ledger_new_settled(seed, "AB", 1, 0);
    world_cut(ledger->world, 'A', 'B', true);
    CHECK(ledger_propose(NODE('A'), 0, 0, 10));
    ledger_run_for(ledger, 1);
    world_mend_all(ledger->world);
    LEDGER_AWAIT(ledger, ledger->histories[0].acknowledged == 1, 60);
    ledger_free(ledger);
}

SCENARIO(the_log_is_trimmed_and_stays_short_while_a_member_is_away, 2)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 50);
    ledger_write(ledger, 0, 0, 30, 1, 10);
    LEDGER_AWAIT(ledger, count_keys(NODE('A')) + count_keys(NODE('B')) == 2 * KEYS_BESIDE_LOG, 1000);
    ledger_cut_power(NODE('C'));
    ledger_write(ledger, 0, 0, 1000, 1, 10);
    LEDGER_AWAIT(ledger, count_keys(NODE('A')) + count_keys(NODE('B')) == 2 * (KEYS_BESIDE_LOG + 50), 2000);
    ledger_write(ledger, 0, 0, 20, 0, 1 << 20);
    LEDGER_AWAIT(ledger, count_keys(NODE('A')) <= KEYS_BESIDE_LOG + 16, 2000);
    ledger_free(ledger);
}

SCENARIO(proposals_are_refused_while_too_much_is_uncommitted, 1)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    unsigned taken = 0;
    while (ledger_propose(NODE('A'), 0, 0, GROUP_COMMAND_MAX - 16))
        CHECK(++taken < 10);
    ledger_settle(ledger);
    CHECK(taken > 0 && ledger->histories[0].acknowledged == taken);
    CHECK(ledger_propose(NODE('A'), 0, 0, 1));
    ledger_free(ledger);
}

/* ---- Catching up ---- */

enum { MANY = 10000, VALUE_SIZE = 500 };

SCENARIO(a_returning_member_fetches_only_what_it_missed, 1)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 2);
    ledger_write(ledger, 0, 0, MANY, 1, VALUE_SIZE);
    ledger_settle(ledger);
    make_durable(NODE('C'));
    ledger_cut_power(NODE('C'));
    ledger_write(ledger, 0, 7, 50, 199, VALUE_SIZE);
    ledger_write(ledger, 0, 11, 20, 499, 0);
    ledger_write(ledger, 0, MANY, 50, 1, VALUE_SIZE);
    ledger_run_for(ledger, 2000);
    uint64_t before = world_bytes_received(ledger->world, 'C');
    ledger_start(NODE('C'));
    ledger_settle(ledger);
    uint64_t received = world_bytes_received(ledger->world, 'C') - before;
    uint64_t counted = counters_of(NODE('C')).catch_up_bytes_received;
    print_message("missed %d of %d bytes, received %" PRIu64 "\n", 100 * VALUE_SIZE, MANY * VALUE_SIZE,
                  received);
    CHECK(counted >= 100 * VALUE_SIZE && counted <= received);
    CHECK(received < 100 * VALUE_SIZE + MANY * VALUE_SIZE / 50);
    ledger_free(ledger);
}

SCENARIO(a_returning_member_drops_a_long_run_of_deleted_records, 1)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 2);
    ledger_write(ledger, 0, 0, MANY, 1, 10);
    ledger_settle(ledger);
    make_durable(NODE('C'));
    ledger_cut_power(NODE('C'));
    ledger_write(ledger, 0, 10, MANY - 20, 1, 0);
    ledger_run_for(ledger, 2000);
    ledger_start(NODE('C'));
    ledger_settle(ledger);
    CHECK(ledger_count_records(NODE('C'), 0) == 21);
    CHECK(counters_of(NODE('C')).catch_up_bytes_received < 5000);
    ledger_free(ledger);
}

/* Leaves C in the middle of a slow catch-up. */
static struct ledger *start_long_catch_up(uint64_t seed)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 2);
    ledger_cut_power(NODE('C'));
    ledger_write(ledger, 0, 0, MANY, 1, 20);
    ledger_run_for(ledger, 2000);
    world_set_faults(ledger->world, &(struct faults){.delay_ms_max = 60});
    ledger_start(NODE('C'));
    LEDGER_AWAIT(ledger, counters_of(NODE('C')).catch_up_bytes_received > 100000, 5000);
    CHECK(!ledger_is_open(NODE('C'), 0));
    return ledger;
}

SCENARIO(a_catch_up_survives_a_crash_and_a_change_of_home, 3)
{
    struct ledger *ledger = start_long_catch_up(seed);
    make_durable(NODE('C'));
    ledger_cut_power(NODE('A'));
    restart(NODE('C'));
    CHECK(ledger_group(NODE('C'), 0) && !ledger_is_open(NODE('C'), 0));
    /* B needs C's vote, and then its acknowledgement, which comes only once C is whole. */
    CHECK(ledger_await_home(ledger, 0, 10000) == NODE('B'));
    CHECK(ledger_count_records(NODE('C'), 0) == MANY + 1);
    ledger_heal(ledger);
    ledger_settle(ledger);
    ledger_free(ledger);
}

SCENARIO(a_catch_up_ends_while_writes_go_on, 2)
{
    struct ledger *ledger = start_long_catch_up(seed);
    struct group_report report = {0};
    for (unsigned step = 0; !report.members[2].level; step++) {
        CHECK(step < 1000);
        for (unsigned i = 0; i < 30; i++)
            CHECK(ledger_propose(NODE('A'), 0, (uint32_t)world_random(ledger->world, MANY), 20));
        ledger_run_for(ledger, 10);
        group_get_report(ledger_group(NODE('A'), 0), &report);
    }
    ledger_settle(ledger);
    ledger_free(ledger);
}

SCENARIO(a_member_that_distrusts_its_records_has_them_mended, 8)
{
    struct ledger *ledger = ledger_new_settled(seed, seed % 2 ? "AB" : "ABC", 1, 0);
    ledger_write(ledger, 0, 0, 1000, 1, 100);
    ledger_settle(ledger);
    struct ledger_node *node = NODE(seed / 2 % 2 ? 'A' : 'B');
    CHECK(ledger_propose(NODE('A'), 0, 1, 10));
    ledger_damage(node, 0, 5, 100);
    ledger_damage(node, 0, 500, 0);
    ledger_damage(node, 0, 5000, 1);
    group_distrust(ledger_group(node, 0));
    CHECK(!group_has_lease(ledger_group(node, 0)));
    ledger_settle(ledger);
    CHECK(counters_of(node).catch_up_bytes_received < 10000);
    ledger_free(ledger);
}

SCENARIO(a_sole_member_that_distrusts_itself_reports_it, 1)
{
    struct ledger *ledger = ledger_new_settled(seed, "A", 1, 0);
    NODE('A')->may_break = true;
    group_distrust(ledger_group(NODE('A'), 0));
    LEDGER_AWAIT(ledger, NODE('A')->broken, 10);
    CHECK(!ledger_home(ledger, 0));
    ledger_free(ledger);
}

/* ---- Members ---- */

SCENARIO(a_newcomer_takes_the_next_slot_or_that_of_the_member_it_replaces, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "A", 1, 0);
    ledger_write(ledger, 0, 0, 100, 1, 10);
    static const char *const plans[] = {"ABC", "ADC", "ADCEF", "ADC", "BDC", "BEF"};
    for (size_t i = 0; i < G_N_ELEMENTS(plans); i++) {
        ledger_set_plan(ledger, plans[i]);
        ledger_settle(ledger);
        LEDGER_AWAIT(ledger, voters_are(NODE(plans[i][2]), plans[i]), 500);
    }
    ledger_set_plan(ledger, "FBE");
    LEDGER_AWAIT(ledger, ledger_home(ledger, 0) == NODE('F'), 10000);
    CHECK(voters_are(NODE('F'), "BEF"));
    ledger_free(ledger);
}

SCENARIO(a_planned_member_that_is_down_blocks_no_other_and_does_not_vote, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "A", 1, 0);
    ledger_cut_power(NODE('B'));
    ledger_set_plan(ledger, "ABCD");
    LEDGER_AWAIT(ledger, voters_are(NODE('A'), "ACD"), 2000);
    ledger_run_for(ledger, 5000);
    struct group_report report;
    group_get_report(ledger_group(NODE('A'), 0), &report);
    CHECK(!report.as_planned && report.count == 4 && report.members[3].member.node == 'B');
    CHECK(!report.members[3].votes && !report.members[3].answers && report.members[2].level);
    ledger_free(ledger);
}

SCENARIO(a_wiped_node_does_not_count_as_its_old_self_but_replaces_it, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    ledger_cut_power(NODE('C'));
    ledger_write(ledger, 0, 0, 10, 1, 10);
    /* Only A has those now. With B's vote, C would lose them. */
    ledger_wipe(NODE('B'));
    ledger_cut_power(NODE('A'));
    ledger_start(NODE('C'));
    ledger_run_for(ledger, 10000);
    CHECK(!ledger_home(ledger, 0) && count_keys(NODE('B')) == 0);
    ledger_start(NODE('A'));
    ledger_settle(ledger);
    LEDGER_AWAIT(ledger, voters_are(NODE('B'), "ABC"), 500);
    ledger_free(ledger);
}

SCENARIO(a_member_removed_in_its_absence_erases_all_but_its_vote, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    ledger_write(ledger, 0, 0, 10, 1, 10);
    ledger_cut_power(NODE('C'));
    ledger_set_plan(ledger, "ABD");
    ledger_settle(ledger);
    ledger_start(NODE('C'));
    ledger_settle(ledger);
    CHECK(count_keys(NODE('C')) == 1);
    ledger_set_plan(ledger, "ABC");
    ledger_found(NODE('C'));
    CHECK(!ledger_group(NODE('C'), 0));
    ledger_settle(ledger);
    ledger_free(ledger);
}

SCENARIO(a_removed_member_is_not_kept_by_a_change_that_it_never_committed, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    ledger_isolate(NODE('A'));
    for (uint32_t i = 0; i < 100; i++)
        CHECK(ledger_propose(NODE('A'), 0, i, 10));
    ledger_set_plan(ledger, "BCD");
    LEDGER_AWAIT(ledger, voters_are(NODE('B'), "DBC"), 10000);
    ledger_heal(ledger);
    ledger_settle(ledger);
    ledger_free(ledger);
}

SCENARIO(erased_members_do_not_elect_one_that_missed_its_removal, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    ledger_cut_power(NODE('C'));
    ledger_set_plan(ledger, "DEF");
    ledger_settle(ledger);
    ledger_write(ledger, 0, 0, 10, 1, 10);
    NODE('C')->plan_is_stale = true;
    ledger_start(NODE('C'));
    ledger_run_for(ledger, 10000);
    CHECK(!ledger_group(NODE('C'), 0) || group_term(ledger_group(NODE('C'), 0)) <= 2);
    CHECK(ledger_home(ledger, 0) == NODE('D'));
    ledger_free(ledger);
}

SCENARIO(a_removed_table_is_erased_and_never_returns, 3)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 2, 0);
    ledger_write(ledger, 1, 0, 10, 1, 10);
    groups_remove_table(NODE('A')->groups, LEDGER_TABLE);
    ledger_run_for(ledger, 3000);
    restart(NODE('A'));
    ledger_found(NODE('A'));
    ledger_write(ledger, 1, 0, 10, 1, 10);
    ledger_run_for(ledger, 3000);
    CHECK(count_keys(NODE('A')) == 0 && ledger_count_records(NODE('A'), 1) == 0);
    ledger_free(ledger);
}

/* ---- Bad input ---- */

SCENARIO(malformed_appends_change_nothing, 1)
{
    struct ledger *ledger = ledger_new_settled(seed, "ABC", 1, 0);
    uint64_t appended = counters_of(NODE('B')).entries_appended;
    Wire__GroupHeader header = WIRE__GROUP_HEADER__INIT;
    header.partition = ledger_partition(0);
    header.term = header.from_incarnation = header.to_incarnation = 1;
    Wire__GroupBeat beat = WIRE__GROUP_BEAT__INIT;
    beat.header = &header;
    beat.previous_index = appended;
    beat.previous_term = 1;
    Wire__GroupAppend append = WIRE__GROUP_APPEND__INIT;
    g_autoptr(GBytes) bulk = g_bytes_new_static("junk", 4);
    host_send(NODE('A')->host, 'B', WIRE__GROUP_KIND__GROUP_KIND_APPEND, &append, bulk);

    /* Term, kind and size. */
    static const uint32_t entries[][3] = {{1, 1, 5}, {1, 1, 3}, {1, 2, 4}, {1, 4, 4}, {2, 1, 4}, {0, 1, 4}};
    Wire__GroupEntry entry = WIRE__GROUP_ENTRY__INIT;
    Wire__GroupEntry *pointer = &entry;
    append.beat = &beat;
    append.n_entries = 1;
    append.entries = &pointer;
    for (size_t i = 0; i < G_N_ELEMENTS(entries); i++) {
        entry.term = entries[i][0];
        entry.kind = entries[i][1];
        entry.size = entries[i][2];
        host_send(NODE('A')->host, 'B', WIRE__GROUP_KIND__GROUP_KIND_APPEND, &append, bulk);
    }
    ledger_run_for(ledger, 10);
    CHECK(counters_of(NODE('B')).entries_appended == appended);

    /* The same message is taken once nothing is wrong with it. */
    entry.term = 1;
    host_send(NODE('A')->host, 'B', WIRE__GROUP_KIND__GROUP_KIND_APPEND, &append, bulk);
    LEDGER_AWAIT(ledger, counters_of(NODE('B')).entries_appended == appended + 1, 10);
    ledger_free(ledger);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_node_works_and_serves_at_once_after_a_power_cut),
        cmocka_unit_test(a_new_home_serves_within_two_seconds_of_a_kill),
        cmocka_unit_test(founders_that_are_told_late_elect_a_home_at_once),
        cmocka_unit_test(a_group_is_founded_without_its_first_member),
        cmocka_unit_test(a_member_that_hears_no_home_does_not_unseat_it),
        cmocka_unit_test(a_home_that_hears_no_majority_makes_way),
        cmocka_unit_test(a_machine_that_stands_still_causes_no_election),
        cmocka_unit_test(a_slow_disk_does_not_cost_the_lease),
        cmocka_unit_test(a_long_lease_is_honoured_by_members_that_restart_with_a_short_one),
        cmocka_unit_test(the_first_planned_member_becomes_home_again_and_stays),
        cmocka_unit_test(one_sync_serves_a_proposal_in_each_of_many_groups),
        cmocka_unit_test(a_proposal_costs_one_round_trip_and_one_sync_per_member),
        cmocka_unit_test(idle_groups_share_one_heartbeat_per_peer_and_sync_nothing),
        cmocka_unit_test(a_lost_entry_is_sent_again_before_the_next_heartbeat),
        cmocka_unit_test(the_log_is_trimmed_and_stays_short_while_a_member_is_away),
        cmocka_unit_test(proposals_are_refused_while_too_much_is_uncommitted),
        cmocka_unit_test(a_returning_member_fetches_only_what_it_missed),
        cmocka_unit_test(a_returning_member_drops_a_long_run_of_deleted_records),
        cmocka_unit_test(a_catch_up_survives_a_crash_and_a_change_of_home),
        cmocka_unit_test(a_catch_up_ends_while_writes_go_on),
        cmocka_unit_test(a_member_that_distrusts_its_records_has_them_mended),
        cmocka_unit_test(a_sole_member_that_distrusts_itself_reports_it),
        cmocka_unit_test(a_newcomer_takes_the_next_slot_or_that_of_the_member_it_replaces),
        cmocka_unit_test(a_planned_member_that_is_down_blocks_no_other_and_does_not_vote),
        cmocka_unit_test(a_wiped_node_does_not_count_as_its_old_self_but_replaces_it),
        cmocka_unit_test(a_member_removed_in_its_absence_erases_all_but_its_vote),
        cmocka_unit_test(a_removed_member_is_not_kept_by_a_change_that_it_never_committed),
        cmocka_unit_test(erased_members_do_not_elect_one_that_missed_its_removal),
        cmocka_unit_test(a_removed_table_is_erased_and_never_returns),
        cmocka_unit_test(malformed_appends_change_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
