/* Gossip among simulated nodes. With $SHOAL_GOSSIP_SCALE set, it prints what gossip costs at up to 10,000. */
#include <stdio.h>
#include <stdlib.h>

#include "cluster/gossip.h"
#include "sim/scenario.h"

#define PERIOD_MS UINT64_C(1000)

struct peer {
    struct crowd *crowd;
    struct host *host; /* NULL while it is dead. */
    struct gossip *gossip;
    bool paused;
    uint64_t generation;
    unsigned times_away;
    uint64_t sampled; /* A bit for each of the first 64 nodes. */
};

/* The node at index i has the id i + 1. */
struct crowd {
    struct world *world;
    struct settings settings;
    GArray *roster;
    struct peer *peers;
    unsigned count, informed;
};

/* Taking the generation at once stands for fetching the catalog. */
static void on_behind(void *context, uint64_t from)
{
    struct peer *peer = context;
    peer->generation = peer->crowd->peers[from - 1].generation;
    peer->crowd->informed++;
    gossip_set_generation(peer->gossip, peer->generation);
}

static void on_was_away(void *context)
{
    ((struct peer *)context)->times_away++;
}

static void start_peer(struct crowd *crowd, unsigned index)
{
    struct peer *peer = &crowd->peers[index];
    *peer = (struct peer){.crowd = crowd, .host = world_start_host(crowd->world, index + 1)};
    peer->gossip =
        gossip_new(&(struct gossip_options){peer->host, &crowd->settings, on_behind, on_was_away, peer});
    gossip_set_roster(peer->gossip, crowd->roster);
}

static void kill_peer(struct crowd *crowd, unsigned index)
{
    struct peer *peer = &crowd->peers[index];
    if (!peer->host)
        return;
    world_stop_host(crowd->world, peer->host);
    gossip_free(peer->gossip);
    world_free_host(crowd->world, g_steal_pointer(&peer->host));
}

static void pause_peer(struct crowd *crowd, unsigned index, bool paused)
{
    crowd->peers[index].paused = paused;
    world_pause_host(crowd->world, crowd->peers[index].host, paused);
}

static GArray *roster_new(unsigned count)
{
    GArray *roster = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (uint64_t id = 1; id <= count; id++)
        g_array_append_val(roster, id);
    return roster;
}

static struct crowd *crowd_new(uint64_t seed, unsigned count)
{
    struct crowd *crowd = g_new(struct crowd, 1);
    *crowd = (struct crowd){.world = world_new(seed),
                            .settings = SETTINGS_DEFAULT,
                            .roster = roster_new(count),
                            .peers = g_new0(struct peer, count),
                            .count = count};
    crowd->settings.gossip_period_ms = PERIOD_MS;
    world_set_faults(crowd->world, &(struct faults){.delay_ms_max = 2});
    for (unsigned i = 0; i < count; i++) {
        start_peer(crowd, i);
        if (i % (count / 20 + 1) == 0)
            world_run_for(crowd->world, PERIOD_MS / 50);
    }
    world_run_for(crowd->world, 3 * PERIOD_MS);
    return crowd;
}

static void crowd_free(struct crowd *crowd)
{
    for (unsigned i = 0; i < crowd->count; i++)
        kill_peer(crowd, i);
    world_free(crowd->world);
    g_array_unref(crowd->roster);
    g_free(crowd->peers);
    g_free(crowd);
}

static struct peer_status opinion(const struct crowd *crowd, unsigned of, unsigned about)
{
    return gossip_status(crowd->peers[of].gossip, about + 1);
}

/* How often a running node takes another running one for at least that. */
static unsigned count_slander(const struct crowd *crowd, enum peer_state state)
{
    unsigned count = 0;
    for (unsigned i = 0; i < crowd->count; i++) {
        if (!crowd->peers[i].host || crowd->peers[i].paused)
            continue;
        g_autoptr(GArray) absent = gossip_absent(crowd->peers[i].gossip);
        for (unsigned j = 0; j < absent->len; j++) {
            const struct peer_status *status = &g_array_index(absent, struct peer_status, j);
            const struct peer *other = &crowd->peers[status->node - 1];
            count += status->state >= state && other->host && !other->paused;
        }
    }
    return count;
}

static bool everyone_is_right(const struct crowd *crowd)
{
    for (unsigned about = 0; about < crowd->count; about++)
        for (unsigned of = 0; !crowd->peers[about].host && of < crowd->count; of++)
            if (crowd->peers[of].host && opinion(crowd, of, about).state != PEER_DOWN)
                return false;
    return count_slander(crowd, PEER_SUSPECT) == 0;
}

/* Returns how long it took. */
static uint64_t await_truth(struct crowd *crowd, unsigned periods_max)
{
    uint64_t waited_ms = 0;
    for (; !everyone_is_right(crowd); waited_ms += PERIOD_MS / 4) {
        CHECK(waited_ms < periods_max * PERIOD_MS);
        world_run_for(crowd->world, PERIOD_MS / 4);
    }
    return waited_ms;
}

static void run_without_slander(struct crowd *crowd, unsigned periods, enum peer_state state)
{
    for (unsigned step = 0; step < 4 * periods; step++) {
        world_run_for(crowd->world, PERIOD_MS / 4);
        CHECK(count_slander(crowd, state) == 0);
    }
}

static bool everyone_is_informed(void *context)
{
    const struct crowd *crowd = context;
    return crowd->informed == crowd->count - 1;
}

/* Returns how long it took. */
static uint64_t spread_news(struct crowd *crowd, uint64_t limit_ms)
{
    struct peer *source = &crowd->peers[world_random(crowd->world, crowd->count)];
    uint64_t start_ms = world_now_ms(crowd->world);
    crowd->informed = 0;
    gossip_set_generation(source->gossip, ++source->generation);
    CHECK(world_run_until(crowd->world, everyone_is_informed, crowd, limit_ms));
    return world_now_ms(crowd->world) - start_ms;
}

static void cut_at(struct crowd *crowd, unsigned border)
{
    for (uint64_t left = 1; left <= border; left++)
        for (uint64_t right = border + 1; right <= crowd->count; right++) {
            world_cut(crowd->world, left, right, true);
            world_cut(crowd->world, right, left, true);
        }
}

struct cost {
    double messages, bytes; /* For each node and second. */
};

static struct cost measure_cost(struct crowd *crowd, unsigned seconds)
{
    uint64_t messages = world_messages_sent(crowd->world), bytes = 0;
    for (uint64_t id = 1; id <= crowd->count; id++)
        bytes -= world_bytes_received(crowd->world, id);
    world_run_for(crowd->world, seconds * UINT64_C(1000));
    for (uint64_t id = 1; id <= crowd->count; id++)
        bytes += world_bytes_received(crowd->world, id);
    double scale = (double)crowd->count * seconds;
    return (struct cost){(double)(world_messages_sent(crowd->world) - messages) / scale,
                         (double)bytes / scale};
}

static void a_dead_node_is_suspect_and_then_down_for_everyone(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 2 + seed % 40);
    kill_peer(crowd, 0);
    world_run_for(crowd->world, 5 * PERIOD_MS);
    for (unsigned i = 1; i < crowd->count; i++)
        CHECK(opinion(crowd, i, 0).state == PEER_SUSPECT);
    await_truth(crowd, GOSSIP_SUSPECT_PERIODS);
    crowd_free(crowd);
}

static void a_restarted_node_clears_its_name_and_learns_who_is_down_and_since_when(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 12);
    kill_peer(crowd, 3);
    kill_peer(crowd, 4);
    world_run_for(crowd->world, 200 * PERIOD_MS);
    start_peer(crowd, 3);
    await_truth(crowd, GOSSIP_SUSPECT_PERIODS + 3);
    uint64_t silent_ms = opinion(crowd, 3, 4).silent_ms;
    CHECK(silent_ms > 185 * PERIOD_MS && silent_ms < 215 * PERIOD_MS);
    CHECK(crowd->peers[3].times_away == 1);

    kill_peer(crowd, 3);
    await_truth(crowd, 12);
    CHECK(opinion(crowd, 0, 3).silent_ms < 12 * PERIOD_MS);
    crowd_free(crowd);
}

static void nobody_is_declared_down_when_a_fifth_of_the_messages_is_lost(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 30);
    world_set_faults(
        crowd->world,
        &(struct faults){.drop_percent = 20, .repeat_percent = 5, .delay_ms_max = 200, .late_percent = 2});
    run_without_slander(crowd, 200, PEER_DOWN);
    spread_news(crowd, 10 * PERIOD_MS);
    crowd_free(crowd);
}

static void others_vouch_for_a_node_behind_a_one_way_cut(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 3 + seed % 20);
    world_cut(crowd->world, 1 + seed % 2, 2 - seed % 2, true);
    run_without_slander(crowd, 60, PEER_SUSPECT);
    crowd_free(crowd);
}

static void a_deaf_node_cannot_have_the_others_declared_down(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 10);
    for (uint64_t id = 2; id <= crowd->count; id++)
        world_cut(crowd->world, id, 1, true);
    for (unsigned period = 0; period < 60; period++) {
        world_run_for(crowd->world, PERIOD_MS);
        for (unsigned about = 1; about < crowd->count; about++)
            CHECK(opinion(crowd, 1, about).state != PEER_DOWN);
    }
    CHECK(opinion(crowd, 1, 0).state == PEER_DOWN);
    world_mend_all(crowd->world);
    await_truth(crowd, 6);
    crowd_free(crowd);
}

static void a_stalled_node_accuses_nobody_and_knows_that_it_was_away(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 10);
    pause_peer(crowd, 0, true);
    run_without_slander(crowd, 30, PEER_SUSPECT);
    CHECK(opinion(crowd, 1, 0).state == PEER_DOWN);
    pause_peer(crowd, 0, false);
    await_truth(crowd, 3);
    run_without_slander(crowd, 10, PEER_SUSPECT);
    for (unsigned i = 0; i < crowd->count; i++)
        CHECK((crowd->peers[i].times_away > 0) == (i == 0));
    crowd_free(crowd);
}

/* Each runs for a moment now and then and never sees an answer, as on a machine with far too much to do. */
static void nodes_that_keep_stalling_accuse_nobody(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 2);
    cut_at(crowd, 1);
    for (unsigned turn = 0; turn < 20; turn++) {
        pause_peer(crowd, turn % 2, true);
        pause_peer(crowd, 1 - turn % 2, false);
        world_run_for(crowd->world, PERIOD_MS / 10);
        pause_peer(crowd, 1 - turn % 2, true);
        world_run_for(crowd->world, 3 * PERIOD_MS);
    }
    pause_peer(crowd, 0, false);
    pause_peer(crowd, 1, false);
    CHECK(count_slander(crowd, PEER_SUSPECT) == 0);
    crowd_free(crowd);
}

static void a_long_split_heals_and_neither_side_takes_its_own_for_down(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 24);
    unsigned border = 1 + seed % 12;
    cut_at(crowd, border);
    world_run_for(crowd->world, 120 * PERIOD_MS);
    CHECK(count_slander(crowd, PEER_DOWN) == 2 * border * (crowd->count - border));
    world_mend_all(crowd->world);
    for (unsigned step = 0; step < 100; step++) {
        world_run_for(crowd->world, PERIOD_MS / 10);
        for (unsigned about = border; about < crowd->count; about++)
            CHECK(opinion(crowd, border, about).state != PEER_DOWN);
    }
    CHECK(everyone_is_right(crowd));
    spread_news(crowd, PERIOD_MS / 10);
    crowd_free(crowd);
}

static void the_survivors_of_a_mass_failure_find_each_other(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 100);
    for (unsigned i = 0; i < crowd->count; i++)
        if (i % 5 != 0)
            kill_peer(crowd, i);
    await_truth(crowd, 30);
    for (unsigned i = 0; i < crowd->count; i += 5) {
        uint64_t view[GOSSIP_VIEW_SIZE];
        unsigned count = gossip_view(crowd->peers[i].gossip, view);
        CHECK(count > 1);
        while (count-- > 0)
            CHECK(crowd->peers[view[count] - 1].host);
    }
    crowd_free(crowd);
}

static void a_node_that_leaves_the_roster_is_forgotten(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 8);
    kill_peer(crowd, 7);
    await_truth(crowd, 12);
    g_autoptr(GArray) roster = roster_new(7);
    for (unsigned i = 0; i < 7; i++) {
        gossip_set_roster(crowd->peers[i].gossip, roster);
        world_run_for(crowd->world, 2 * PERIOD_MS);
        CHECK(opinion(crowd, i, 7).state == PEER_UP);
    }
    crowd_free(crowd);
}

static void the_view_is_shuffled_slowly(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 40);
    uint64_t seen = 0, view[GOSSIP_VIEW_SIZE];
    for (unsigned step = 0; step < 40; step++) {
        world_run_for(crowd->world, 10 * PERIOD_MS);
        CHECK(gossip_view(crowd->peers[0].gossip, view) == GOSSIP_VIEW_SIZE);
        for (unsigned i = 0; i < GOSSIP_VIEW_SIZE; i++)
            seen |= UINT64_C(1) << view[i];
    }
    CHECK(__builtin_popcountll(seen) > GOSSIP_VIEW_SIZE && __builtin_popcountll(seen) < 30);
    crowd_free(crowd);
}

static void on_sample(void *context, const struct gossip_sample *sample)
{
    uint64_t expected = sample->node * 7;
    CHECK(slice_equal(sample->payload, slice_of(&expected, sizeof expected)));
    ((struct peer *)context)->sampled |= UINT64_C(1) << (sample->node - 1);
}

static void samples_bring_the_payload_of_every_live_node(uint64_t seed)
{
    struct crowd *crowd = crowd_new(seed, 64);
    for (uint64_t id = 1; id <= crowd->count; id++)
        gossip_set_payload(crowd->peers[id - 1].gossip, slice_of(&(uint64_t){id * 7}, sizeof id));
    world_run_for(crowd->world, 5 * PERIOD_MS);
    kill_peer(crowd, 1);
    await_truth(crowd, 12);
    gossip_watch_samples(crowd->peers[0].gossip, on_sample, &crowd->peers[0]);
    world_run_for(crowd->world, 120 * PERIOD_MS);
    CHECK(crowd->peers[0].sampled == ~UINT64_C(3));
    crowd_free(crowd);
}

static void idle_traffic_does_not_grow_with_the_cluster(uint64_t seed)
{
    struct crowd *small = crowd_new(seed, 20);
    struct cost base = measure_cost(small, 10);
    crowd_free(small);
    struct crowd *large = crowd_new(seed, 400);
    kill_peer(large, 0);
    await_truth(large, 12);
    struct cost cost = measure_cost(large, 10);
    CHECK(base.messages > 0 && cost.messages < 1.1 * base.messages && cost.bytes < 12 * cost.messages);
    crowd_free(large);
}

static void print_scale(void)
{
    printf("| nodes | idle messages | idle bytes | news reaches all | a death is known to all |\n");
    for (unsigned count = 100; count <= 10000; count *= 10) {
        struct crowd *crowd = crowd_new(1, count);
        uint64_t news_ms = 0;
        for (unsigned round = 0; round < 5; round++) {
            uint64_t took_ms = spread_news(crowd, PERIOD_MS);
            news_ms = MAX(news_ms, took_ms);
        }
        kill_peer(crowd, 0);
        uint64_t death_ms = await_truth(crowd, 15);
        struct cost cost = measure_cost(crowd, 20);
        printf("| %u | %.2f | %.0f | %u ms | %.2f s |\n", count, cost.messages, cost.bytes, (unsigned)news_ms,
               (double)death_ms / 1000);
        crowd_free(crowd);
    }
}

int main(void)
{
    if (getenv("SHOAL_GOSSIP_SCALE")) {
        print_scale();
        return 0;
    }
    const struct CMUnitTest tests[] = {
        SCENARIO(a_dead_node_is_suspect_and_then_down_for_everyone, 40),
        SCENARIO(a_restarted_node_clears_its_name_and_learns_who_is_down_and_since_when, 10),
        SCENARIO(nobody_is_declared_down_when_a_fifth_of_the_messages_is_lost, 5),
        SCENARIO(others_vouch_for_a_node_behind_a_one_way_cut, 20),
        SCENARIO(a_deaf_node_cannot_have_the_others_declared_down, 10),
        SCENARIO(a_stalled_node_accuses_nobody_and_knows_that_it_was_away, 10),
        SCENARIO(nodes_that_keep_stalling_accuse_nobody, 5),
        SCENARIO(a_long_split_heals_and_neither_side_takes_its_own_for_down, 12),
        SCENARIO(the_survivors_of_a_mass_failure_find_each_other, 5),
        SCENARIO(a_node_that_leaves_the_roster_is_forgotten, 5),
        SCENARIO(the_view_is_shuffled_slowly, 2),
        SCENARIO(samples_bring_the_payload_of_every_live_node, 2),
        SCENARIO(idle_traffic_does_not_grow_with_the_cluster, 1),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
