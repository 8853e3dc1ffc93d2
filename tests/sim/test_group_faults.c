/* Groups under every fault at once. sim/ledger.h says what is checked meanwhile. */
#include "unit/testing.h"

#include "sim/ledger.h"

enum { ROUNDS = 5, STEPS_PER_ROUND = 120, STEP_MS_MAX = 100, RECORDS = 600, SEEDS = 100 };

static bool one_in(struct ledger *ledger, uint64_t count)
{
    return world_random(ledger->world, count) == 0;
}

/* Faults hurt most where the homes are. */
static struct ledger_node *pick_node(struct ledger *ledger)
{
    struct ledger_node *home =
        ledger_home(ledger, (unsigned)world_random(ledger->world, ledger->group_count));
    if (home && one_in(ledger, 3))
        return home;
    if (one_in(ledger, 4))
        return &ledger->nodes[world_random(ledger->world, LEDGER_NODES)];
    return ledger_node(ledger, ledger->plan[world_random(ledger->world, strlen(ledger->plan))]);
}

static void pick_plan(struct ledger *ledger, size_t count)
{
    char plan[] = "ABCDEF";
    for (size_t i = 0; i < count; i++) {
        size_t other = i + world_random(ledger->world, LEDGER_NODES - i);
        char name = plan[other];
        plan[other] = plan[i];
        plan[i] = name;
    }
    plan[count] = '\0';
    ledger_set_plan(ledger, plan);
}

static void pick_weather(struct ledger *ledger)
{
    struct world *world = ledger->world;
    const struct faults faults = {
        .drop_percent = (unsigned)world_random(world, 20),
        .repeat_percent = (unsigned)world_random(world, 15),
        .delay_ms_max = (unsigned)world_random(world, one_in(ledger, 4) ? 150 : 10),
        .late_percent = (unsigned)world_random(world, 4),
        .disk_ms_max = (unsigned)world_random(world, one_in(ledger, 3) ? 500 : 20),
    };
    world_set_faults(world, &faults);
}

static void blackout(struct ledger *ledger)
{
    for (unsigned i = 0; i < LEDGER_NODES; i++)
        ledger_cut_power(&ledger->nodes[i]);
    for (unsigned i = 0; i < LEDGER_NODES; i++)
        ledger_start(&ledger->nodes[i]);
}

/* The worst moment: a command has just been acknowledged, and the others must do without its home. */
static void strike_at_acknowledgement(struct ledger *ledger)
{
    struct ledger_node *home = ledger_home(ledger, 0);
    uint64_t before = ledger->histories[0].acknowledged;
    if (!home || !ledger_propose(home, 0, 0, 1))
        return;
    for (unsigned waited_ms = 0; waited_ms < 500 && ledger->histories[0].acknowledged == before; waited_ms++)
        ledger_run_for(ledger, 1);
    ledger_isolate(home);
    for (struct ledger_node *node = ledger->nodes; node < ledger->nodes + LEDGER_NODES; node++) {
        if (node != home) {
            ledger_cut_power(node);
            ledger_start(node);
        }
    }
    ledger_run_for(ledger, 2000);
}

static void disturb(struct ledger *ledger, bool may_replan)
{
    static const uint64_t leases_ms[] = {200, 200, 500, 1000, 2000};
    struct ledger_node *node = pick_node(ledger);
    switch (world_random(ledger->world, 16)) {
    case 0:
        ledger_cut_power(node);
        break;
    case 1:
    case 2:
        ledger_cut_power(node);
        ledger_start(node);
        break;
    case 3:
        ledger_pause(node, true);
        break;
    case 4:
        ledger_isolate(node);
        break;
    case 5:
    case 6:
        world_cut(ledger->world, node->member.node, pick_node(ledger)->member.node, true);
        break;
    case 7:
        node->settings.home_lease_ms = leases_ms[world_random(ledger->world, G_N_ELEMENTS(leases_ms))];
        break;
    case 8:
        node->plan_is_stale = may_replan;
        if (may_replan)
            pick_plan(ledger, 1 + world_random(ledger->world, 5));
        break;
    case 9:
        if (one_in(ledger, 2))
            blackout(ledger);
        break;
    case 10:
        world_mend_all(ledger->world);
        break;
    case 11:
        if (ledger->bits < LEDGER_BITS && one_in(ledger, 3))
            ledger->bits += 1 + (unsigned)world_random(ledger->world, LEDGER_BITS - ledger->bits);
        break;
    case 12:
        strike_at_acknowledgement(ledger);
        break;
    default:
        ledger_heal(ledger);
        pick_weather(ledger);
    }
}

/* At whoever believes that it is home, with a lease or without. */
static void propose_everywhere(struct ledger *ledger)
{
    struct world *world = ledger->world;
    for (unsigned i = 0; i < LEDGER_NODES; i++) {
        unsigned group = (unsigned)world_random(world, ledger->group_count);
        for (uint64_t left = world_random(world, 6); left > 0; left--) {
            size_t size = one_in(ledger, 4) ? 0 : world_random(world, one_in(ledger, 200) ? 300000 : 200);
            ledger_propose(&ledger->nodes[i], group, (uint32_t)world_random(world, RECORDS), size);
        }
    }
}

static void damage(struct ledger *ledger, struct ledger_node *node)
{
    /* A late offer may have it catching up already. */
    LEDGER_AWAIT(ledger, ledger_is_open(node, 0), 10000);
    ledger_isolate(node);
    group_distrust(ledger_group(node, 0));
    ledger_run_for(ledger, 1);
    CHECK(!ledger_is_open(node, 0));
    for (unsigned i = 0; i < 5; i++)
        ledger_damage(node, 0, (uint32_t)world_random(ledger->world, RECORDS), i);
    world_mend_all(ledger->world);
}

/* A late message can still depose a home, and its proposal with it, so this tries again. */
static void check_progress(struct ledger *ledger, unsigned group)
{
    const struct ledger_history *history = &ledger->histories[group];
    uint64_t before = history->chain->len;
    for (unsigned tries = 0; history->acknowledged <= before; tries++) {
        CHECK(tries < 100);
        ledger_propose(ledger_await_home(ledger, group, 10000), group, 0, 1);
        ledger_run_for(ledger, 20);
    }
}

static void run_rounds(struct ledger *ledger)
{
    static const size_t sizes[ROUNDS] = {3, 5, 3, 3, 3};
    for (unsigned round = 0; round < ROUNDS; round++) {
        /* A group survives the loss of one member's state, but not of a majority's: so only when it has
         * settled, and not while it shrinks. */
        bool loses_state = round >= 2 && strlen(ledger->plan) >= 3 && !one_in(ledger, 3);
        if (!loses_state)
            pick_plan(ledger, sizes[round]);
        else if (one_in(ledger, 2))
            ledger_wipe(pick_node(ledger));
        else
            damage(ledger, ledger_node(ledger, ledger->plan[world_random(ledger->world, 3)]));
        pick_weather(ledger);
        for (unsigned step = 0; step < STEPS_PER_ROUND; step++) {
            propose_everywhere(ledger);
            ledger_run_for(ledger, world_random(ledger->world, one_in(ledger, 2) ? 10 : 2 * STEP_MS_MAX));
            if (one_in(ledger, 6))
                disturb(ledger, !loses_state);
        }
        ledger_heal(ledger);
        ledger_settle(ledger);
        for (unsigned group = 0; group < ledger->group_count; group++)
            check_progress(ledger, group);
        ledger_settle(ledger);
    }
}

static uint64_t run_seed(uint64_t seed)
{
    const char *plan = seed % 2 ? "A" : "ABC";
    unsigned kept = seed % 3 ? 3 : 0;
    struct ledger *ledger =
        seed % 5 < 3 ? ledger_new_unsplit(seed, plan, kept) : ledger_new_settled(seed, plan, 2, kept);
    run_rounds(ledger);
    uint64_t trace = world_trace(ledger->world);
    ledger_free(ledger);
    return trace;
}

static void survive(uint64_t seed)
{
    run_seed(seed);
}

static void replay(uint64_t seed)
{
    uint64_t trace = run_seed(seed);
    CHECK(run_seed(seed) == trace);
}

static void groups_keep_their_promises_under_every_fault(void **state G_GNUC_UNUSED)
{
    world_each_seed(__func__, SEEDS, survive);
}

static void a_seed_replays_exactly(void **state G_GNUC_UNUSED)
{
    replay(1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(groups_keep_their_promises_under_every_fault),
        cmocka_unit_test(a_seed_replays_exactly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
