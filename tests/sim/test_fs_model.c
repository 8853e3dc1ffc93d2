/* Several mounts run the real file system under every fault, and must keep the promises of
 * docs/consistency.md. To see each call of a seed that fails, replay it with SHOAL_LOG=debug. */
#include "unit/testing.h"

#include <inttypes.h>

#include "base/log.h"
#include "sim/model_commons.h"
#include "sim/model_habits.h"

enum {
    MOUNTS = 3,
    TURNS = 60,
    FAULT_ROUNDS = 30,
    SHORT_LEASE_MS = 3000,
    LONG_LEASE_MS = 30000,
    STORM_MS_MAX = LONG_LEASE_MS / 4,
    CALM_MS = 5000, /* Long enough to renew every lease. */
    PATIENCE_MS = 600000,
    SEEDS_THAT_REACH_EVERYTHING = 100,
    OWN_MODE = S_IFDIR | 0755,
};

/* What the seeds of a scenario came across, to show that it tests what it is meant to. */
static struct {
    unsigned seeds, seeds_with_strays, deaths, changes_lost, writes_saved;
    uint64_t buffered, written_through, recalls, leases_lost, refused;
} totals;

struct member_mount {
    struct run *run;
    struct model_mount *mount;
    struct model_user *user;
    struct task *tasks[MODEL_CALLERS];
};

struct run {
    uint64_t seed;
    struct sim_cluster *cluster;
    struct world *world;
    struct model_habits habits;
    struct member_mount members[MOUNTS];
    GHashTable *excused; /* Inodes that may have blocks which nothing refers to. */

    /* When taking turns. */
    bool turn_ended;
    uint64_t fault_due_ms, calm_due_ms;
    /* When working at once. */
    struct model_commons *commons;
    bool stopping;
};

static struct run run_start(uint64_t seed, uint64_t lease_ms)
{
    struct sim_cluster_options options = {
        .nodes = seed % 5 == 0 ? 5 : 3,
        .shape.block_size = seed % 3 == 0 ? 64 << 10 : 0,
        .log_entries_kept = seed % 2 == 0 ? 4 : 0,
        .tokens_max = seed % 7 == 0 ? 6 : 0,
    };
    struct run run = {
        .seed = seed, .cluster = sim_cluster_new(seed, &options), .excused = id_table_new(g_free)};
    run.world = run.cluster->world;
    run.cluster->settings.lease_ms = lease_ms;
    run.cluster->settings.timeout_ms = PATIENCE_MS;
    run.habits = model_habits_draw(run.world);
    totals.seeds++;
    return run;
}

static enum write_mode draw_mode(struct world *world)
{
    static const enum write_mode modes[] = {WRITE_MODE_BACK, WRITE_MODE_BACK, WRITE_MODE_BACK,
                                            WRITE_MODE_CLOSE, WRITE_MODE_SYNC};
    return modes[world_random(world, G_N_ELEMENTS(modes))];
}

/* Nothing refers to the blocks of a write that was lost or refused, so no deletion drops them. */
static void excuse_blocks(struct run *run, const struct model_mount *mount)
{
    GHashTableIter iterator;
    void *inode;
    g_hash_table_iter_init(&iterator, mount->written);
    while (g_hash_table_iter_next(&iterator, &inode, NULL))
        g_hash_table_add(run->excused, g_memdup2(inode, sizeof(uint64_t)));
}

/* Returns its counters. */
static struct table_counters unmount(struct member_mount *member)
{
    struct model_mount *mount = member->mount;
    model_user_leave(member->user);
    if (!mount->dead)
        MODEL_MUST(mount->callers, sync_all);
    struct table_counters counters = model_mount_counters(mount);
    if (mount->dead || counters.refused > 0)
        excuse_blocks(member->run, mount);
    model_mount_close(mount);
    totals.deaths += mount->dead;
    totals.buffered += counters.buffered;
    totals.written_through += counters.written_through;
    totals.recalls += counters.recalls;
    totals.leases_lost += counters.leases_lost;
    totals.refused += counters.refused;
    return counters;
}

static void check_equal(const struct model_tree *tree, const char *found)
{
    g_autofree char *expected = model_describe(tree);
    if (strcmp(found, expected) != 0)
        world_fail(__FILE__, __LINE__, "the volume holds\n%s\nand the model\n%s", found, expected);
}

static void run_finish(struct run *run, struct model_audit *audit)
{
    g_autofree char *stray = model_audit_finish(audit, run->excused);
    if (stray)
        print_message("seed %" PRIu64 ": %s\n", run->seed, stray);
    totals.seeds_with_strays += stray != NULL;
    for (unsigned i = 0; i < MOUNTS; i++) {
        g_free(run->members[i].user);
        model_mount_free(run->members[i].mount);
    }
    g_hash_table_unref(run->excused);
    sim_cluster_free(run->cluster);
}

/* ---- Taking turns on one tree ---- */

static void take_turn(void *context)
{
    struct member_mount *member = context;
    struct run *run = member->run;
    for (uint64_t left = 1 + world_random(run->world, 8); left > 0; left--)
        model_act(member->user, &run->habits);
    run->turn_ended = true;
}

static bool turn_has_ended(void *context)
{
    return ((struct run *)context)->turn_ended;
}

/* Under a long lease, faults come in storms that end before any mount can expire. */
static void disturb_in_storms(struct run *run)
{
    uint64_t now_ms = world_now_ms(run->world);
    if (now_ms >= run->calm_due_ms) {
        sim_cluster_heal(run->cluster);
        run->fault_due_ms = now_ms + CALM_MS;
        run->calm_due_ms = run->fault_due_ms + STORM_MS_MAX;
    } else {
        sim_cluster_disturb(run->cluster);
        uint64_t due_ms = now_ms + world_random(run->world, 1000);
        run->fault_due_ms = MIN(due_ms, run->calm_due_ms);
    }
}

static void play_turn(struct run *run, struct member_mount *member)
{
    struct host *host = member->mount->client->host;
    run->turn_ended = false;
    struct task *task = host_spawn(host, take_turn, member);
    while (!run->turn_ended) {
        uint64_t now_ms = world_now_ms(run->world);
        if (now_ms >= run->fault_due_ms)
            disturb_in_storms(run);
        else
            world_run_until(run->world, turn_has_ended, run, run->fault_due_ms - now_ms);
    }
    host_join(host, task);
}

/* It dies with its tokens and open files, but with nothing buffered, so that the model stays exact. Each
 * new home waits a whole lease for it, so storms closer together than that would stop the volume for good. */
static void kill_between_turns(struct run *run, struct model_mount *mount)
{
    sim_cluster_heal(run->cluster);
    MODEL_MUST(mount->callers, sync_all);
    model_mount_kill(mount);
    run->fault_due_ms = run->calm_due_ms =
        world_now_ms(run->world) + run->cluster->settings.lease_ms + CALM_MS;
}

static void take_turns(uint64_t seed, bool expiring)
{
    struct run run = run_start(seed, expiring ? SHORT_LEASE_MS : LONG_LEASE_MS);
    struct model_tree *tree = model_tree_new(S_IFDIR | 0755);
    tree->files[MODEL_ROOT].inode = LAYER_ROOT;
    for (unsigned i = 0; i < MOUNTS; i++) {
        struct model_mount *mount =
            model_mount_new(run.cluster, expiring ? WRITE_MODE_SYNC : draw_mode(run.world));
        run.members[i] = (struct member_mount){&run, mount, .user = model_user_new(mount->callers, tree)};
        run.members[i].user->may_expire = expiring;
    }
    for (unsigned i = 0; i < MOUNTS; i++)
        run.members[i].user->next = run.members[(i + 1) % MOUNTS].user;

    run.calm_due_ms = world_now_ms(run.world) + STORM_MS_MAX;
    uint64_t fatal_turn = world_random(run.world, 4ULL * TURNS);
    for (unsigned turn = 0; turn < TURNS; turn++) {
        if (turn == fatal_turn)
            kill_between_turns(&run, run.members[0].mount);
        struct member_mount *member = &run.members[world_random(run.world, MOUNTS)];
        if (!member->mount->dead)
            play_turn(&run, member);
    }
    sim_cluster_heal(run.cluster);
    for (unsigned i = 0; i < MOUNTS; i++) {
        struct table_counters counters = unmount(&run.members[i]);
        CHECK(expiring || run.members[i].mount->dead || counters.leases_lost + counters.refused == 0);
    }

    struct model_audit *audit = model_audit_new(run.cluster);
    g_autofree char *found = model_audit_describe(audit, "/");
    check_equal(tree, found);
    model_tree_free(tree);
    run_finish(&run, audit);
}

static void take_turns_within_the_lease(uint64_t seed)
{
    take_turns(seed, false);
}

static void take_turns_and_expire(uint64_t seed)
{
    take_turns(seed, true);
}

/* ---- Working at once ---- */

static void work_alone(void *context)
{
    struct member_mount *member = context;
    for (unsigned left = 200; left > 0 && !member->run->stopping && !member->mount->dead; left--) {
        model_act(member->user, &member->run->habits);
        if (model_one_in(member->mount, 600))
            model_mount_kill(member->mount);
    }
}

/* Until the network is next mended. */
static void cut_off(struct run *run, const struct model_mount *mount)
{
    for (unsigned i = 0; i < run->cluster->options.nodes; i++)
        world_cut(run->world, host_id(mount->client->host), run->cluster->nodes[i].member.node, true);
}

static void work_in_commons(void *context)
{
    struct member_mount *member = context;
    struct run *run = member->run;
    uint64_t pause_ms_max = 10 + world_random(run->world, 3000);
    for (unsigned left = 80; left > 0 && !run->stopping && !member->mount->dead; left--) {
        uint64_t buffered = model_mount_counters(member->mount).buffered;
        model_commons_act(run->commons, &member->mount->callers[1]);
        if (model_mount_counters(member->mount).buffered > buffered && !run->stopping &&
            model_one_in(member->mount, 10))
            cut_off(run, member->mount);
        if (model_one_in(member->mount, 3))
            host_sleep(member->mount->client->host, world_random(run->world, pause_ms_max));
    }
}

static void prepare_member(struct run *run, unsigned index)
{
    struct model_mount *mount = model_mount_new(run->cluster, draw_mode(run->world));
    struct model_tree *tree = model_tree_new(OWN_MODE);
    struct place place = {LAYER_ROOT, model_name(index)};
    struct model_user *user = model_user_new(mount->callers, tree);
    user->journal = model_journal_new(OWN_MODE);
    user->may_expire = true;
    if (index == 0 && model_one_in(mount, 2))
        user->fatal_sync = 1 + (unsigned)model_random(mount, 12);
    tree->files[MODEL_ROOT].inode = model_must_make(mount->callers, place, OWN_MODE);
    if (index == 0)
        run->commons = model_commons_new(mount->callers);
    MODEL_MUST(mount->callers, sync_all);
    run->members[index] = (struct member_mount){run, mount, .user = user};
}

static bool has_buffered_changes(void *context)
{
    return model_mount_counters(context).dirty_bytes > 0;
}

/* Besides the usual faults, this picks on a mount while it has something to lose. */
static void disturb_mounts(struct run *run)
{
    struct model_mount *victim = run->members[world_random(run->world, MOUNTS)].mount;
    uint64_t roll = world_random(run->world, 40);
    if (roll > 3 || victim->dead) {
        sim_cluster_disturb(run->cluster);
        return;
    }
    for (unsigned left = 100; left > 0 && !has_buffered_changes(victim); left--)
        world_run_for(run->world, 20);
    world_run_for(run->world, world_random(run->world, 100));
    if (roll == 0) {
        model_mount_kill(victim);
        return;
    }
    world_pause_host(run->world, victim->client->host, true);
    world_run_for(run->world, world_random(run->world, 3ULL * SHORT_LEASE_MS));
    world_pause_host(run->world, victim->client->host, false);
}

static void check_own_tree(const struct member_mount *member, const struct model_audit *audit, unsigned index)
{
    g_autofree char *path = g_strdup_printf("/%s/", model_name(index));
    g_autofree char *found = model_audit_describe(audit, path);
    unsigned lost = 0;
    if (!member->mount->dead || !model_journal_explains(member->user->journal, found, &lost))
        check_equal(member->user->tree, found);
    totals.changes_lost += lost;
    model_journal_free(member->user->journal);
    model_tree_free(member->user->tree);
}

static void work_at_once(uint64_t seed)
{
    struct run run = run_start(seed, SHORT_LEASE_MS);
    for (unsigned i = 0; i < MOUNTS; i++)
        prepare_member(&run, i);
    for (struct member_mount *member = run.members; member < run.members + MOUNTS; member++) {
        member->tasks[0] = host_spawn(member->mount->client->host, work_alone, member);
        member->tasks[1] = host_spawn(member->mount->client->host, work_in_commons, member);
    }
    for (unsigned round = 0; round < FAULT_ROUNDS; round++) {
        world_run_for(run.world, world_random(run.world, 1500));
        disturb_mounts(&run);
    }
    run.stopping = true;
    sim_cluster_heal(run.cluster);
    for (struct member_mount *member = run.members; member < run.members + MOUNTS; member++) {
        for (unsigned i = 0; i < MODEL_CALLERS; i++)
            host_join(member->mount->client->host, member->tasks[i]);
        unmount(member);
    }

    struct model_audit *audit = model_audit_new(run.cluster);
    for (unsigned i = 0; i < MOUNTS; i++)
        check_own_tree(&run.members[i], audit, i);
    totals.writes_saved += model_commons_check(run.commons, audit);
    model_commons_free(run.commons);
    run_finish(&run, audit);
}

/* ---- The tests ---- */

/* Returns whether there were enough seeds to expect everything to have happened. */
static bool run_seeds(const char *name, unsigned count, void (*scenario)(uint64_t seed))
{
    memset(&totals, 0, sizeof totals);
    world_each_seed(name, count, scenario);
    print_message("%u seeds: %" PRIu64 " buffered, %" PRIu64 " written through, %" PRIu64 " recalls, %" PRIu64
                  " leases lost, %" PRIu64 " refused, %u writes saved, %u deaths that lost %u changes\n",
                  totals.seeds, totals.buffered, totals.written_through, totals.recalls, totals.leases_lost,
                  totals.refused, totals.writes_saved, totals.deaths, totals.changes_lost);
    /* Faults can leave a block behind: a late copy reaches a node that has restarted and so forgotten
     * deleting it, or the deletion of an unused draft is lost. That is rare, while a leak shows in most
     * seeds. */
    assert_true(totals.seeds_with_strays <= 1 + totals.seeds / 100);
    return totals.seeds >= SEEDS_THAT_REACH_EVERYTHING;
}

static void mounts_that_take_turns_act_as_one_machine(void **state G_GNUC_UNUSED)
{
    if (run_seeds("turns", 100, take_turns_within_the_lease))
        assert_true(totals.buffered > 0 && totals.recalls > 0 && totals.deaths > 0);
}

static void mounts_that_write_through_act_as_one_machine_even_when_they_expire(void **state G_GNUC_UNUSED)
{
    if (run_seeds("expiry", 100, take_turns_and_expire))
        assert_true(totals.leases_lost > 0);
}

static void mounts_that_race_expire_and_die_lose_only_what_they_may(void **state G_GNUC_UNUSED)
{
    if (run_seeds("races", 100, work_at_once))
        assert_true(totals.writes_saved > 0 && totals.changes_lost > 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(mounts_that_take_turns_act_as_one_machine),
        cmocka_unit_test(mounts_that_write_through_act_as_one_machine_even_when_they_expire),
        cmocka_unit_test(mounts_that_race_expire_and_die_lose_only_what_they_may),
    };
    log_set_level(LOG_LEVEL_OFF);
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
