/* Credit lets clients buffer what will fit and no more, and a volume's totals are what it can hold. */
#include "unit/testing.h"

#include <errno.h>

#include "sim/world.h"
#include "table/space.h"

#define MIB (UINT64_C(1) << 20)
enum { TABLE = 2, NODES = 3, CLIENTS = 4, SEEDS = 20 };

struct scene {
    struct world *world;
    struct settings settings;
    struct group_map *map;
    struct host *nodes[NODES], *clients[CLIENTS];
    struct store *disks[NODES];
    struct space *spaces[NODES];
    struct credit *credits[CLIENTS];
};

static void set_copies(struct scene *scene, unsigned copies)
{
    group_map_set_table(scene->map, TABLE, &(struct table_shape){.copies = copies});
}

static void scene_init(struct scene *scene, uint64_t seed, const uint64_t capacities_mib[NODES])
{
    *scene = (struct scene){.world = world_new(seed), .settings = SETTINGS_DEFAULT, .map = group_map_new()};
    world_set_faults(scene->world, &(struct faults){.delay_ms_max = 2, .repeat_percent = 10});
    set_copies(scene, NODES);
    struct group_hint hint = {.count = NODES, .nodes = {1, 2, 3}};
    group_map_learn(scene->map, partition_at(TABLE, HALF_RECORDS, 0, 0), &hint);
    group_map_learn(scene->map, partition_at(TABLE, HALF_BLOCKS, 0, 0), &hint);
    for (unsigned i = 0; i < NODES; i++) {
        scene->nodes[i] = world_start_host(scene->world, i + 1);
        scene->disks[i] = world_new_disk(scene->world);
        scene->spaces[i] =
            space_new(scene->nodes[i], scene->disks[i], &scene->settings, capacities_mib[i] * MIB);
    }
    for (unsigned i = 0; i < CLIENTS; i++)
        scene->clients[i] = world_start_host(scene->world, 100 + i);
}

static void scene_fini(struct scene *scene)
{
    for (unsigned i = 0; i < CLIENTS; i++) {
        world_stop_host(scene->world, scene->clients[i]);
        credit_free(scene->credits[i]);
        world_free_host(scene->world, scene->clients[i]);
    }
    for (unsigned i = 0; i < NODES; i++) {
        world_stop_host(scene->world, scene->nodes[i]);
        space_free(scene->spaces[i]);
        world_free_host(scene->world, scene->nodes[i]);
        store_close(scene->disks[i]);
    }
    group_map_free(scene->map);
    world_free(scene->world);
}

/* The arguments after the name are the nodes' capacities in MiB. */
#define SCENARIO(name, ...)                                                                                  \
    static void name##_with(struct scene *scene);                                                            \
    static void name##_once(uint64_t seed)                                                                   \
    {                                                                                                        \
        struct scene scene;                                                                                  \
        scene_init(&scene, seed, (uint64_t[NODES]){__VA_ARGS__});                                            \
        name##_with(&scene);                                                                                 \
        scene_fini(&scene);                                                                                  \
    }                                                                                                        \
    static void name(void **state G_GNUC_UNUSED)                                                             \
    {                                                                                                        \
        world_each_seed(#name, SEEDS, name##_once);                                                          \
    }                                                                                                        \
    static void name##_with(struct scene *scene)

static struct credit *open_credit(struct scene *scene, unsigned client, uint64_t wanted_mib)
{
    scene->credits[client] = credit_new(scene->clients[client], scene->map, TABLE, wanted_mib * MIB);
    world_run_for(scene->world, 10);
    return scene->credits[client];
}

static void store_everywhere(struct scene *scene, uint64_t bytes)
{
    for (unsigned i = 0; i < NODES; i++)
        space_account(scene->spaces[i], HALF_BLOCKS, (int64_t)bytes);
}

static uint64_t take_all_mib(struct credit *credit)
{
    uint64_t taken = 0;
    while (credit_take(credit, MIB))
        taken++;
    return taken;
}

/* Writes 1 MiB each millisecond, which reaches the nodes 20 ms later. Returns how often credit was refused.
 */
static unsigned stream(struct scene *scene, struct credit *credit, unsigned duration_ms)
{
    enum { FLIGHT_MS = 20 };
    bool in_flight[FLIGHT_MS] = {0};
    unsigned refusals = 0;
    for (unsigned ms = 0; ms < duration_ms + FLIGHT_MS; ms++) {
        bool *slot = &in_flight[ms % FLIGHT_MS];
        if (*slot) {
            store_everywhere(scene, MIB);
            credit_settle(credit, MIB);
        }
        *slot = ms < duration_ms && credit_take(credit, MIB);
        refusals += ms < duration_ms && !*slot;
        world_run_for(scene->world, 1);
    }
    return refusals;
}

static int measure(struct scene *scene, struct volume_room *room)
{
    host_lock(scene->clients[0]);
    int rc = credit_measure_room(scene->credits[0], &(struct call){0}, 5000, room);
    host_unlock(scene->clients[0]);
    return rc;
}

SCENARIO(credit_keeps_up_with_a_gigabyte_a_second, 0, 0, 0)
{
    CHECK(stream(scene, open_credit(scene, 0, 64), 3000) == 0);
}

SCENARIO(a_silent_node_holds_up_neither_buffering_nor_measuring_for_long, 0, 0, 0)
{
    struct credit *credit = open_credit(scene, 0, 64);
    world_pause_host(scene->world, scene->nodes[1], true);
    CHECK(stream(scene, credit, 3000) < 500);
    uint64_t start_ms = world_now_ms(scene->world);
    struct volume_room room;
    CHECK(measure(scene, &room) == 0 && world_now_ms(scene->world) - start_ms < 20);
    world_pause_host(scene->world, scene->nodes[2], true);
    CHECK(measure(scene, &room) == 0 && world_now_ms(scene->world) - start_ms < 600);
    world_pause_host(scene->world, scene->nodes[0], true);
    CHECK(measure(scene, &room) == ETIMEDOUT);
}

SCENARIO(clients_together_never_buffer_more_than_the_smallest_node_can_hold, 4096, 256, 4096)
{
    world_set_faults(scene->world, &(struct faults){.delay_ms_max = 100, .repeat_percent = 30});
    uint64_t buffered[CLIENTS] = {0};
    uint64_t taken = 0;
    for (unsigned i = 0; i < CLIENTS; i++)
        open_credit(scene, i, 1024);
    for (unsigned step = 0; step < 2000; step++) {
        unsigned client = world_random(scene->world, CLIENTS);
        uint64_t bytes = world_random(scene->world, 8 * MIB);
        if (world_random(scene->world, 8) == 0) {
            store_everywhere(scene, buffered[client]);
            credit_settle(scene->credits[client], buffered[client]);
            buffered[client] = 0;
        } else if (credit_take(scene->credits[client], bytes)) {
            buffered[client] += bytes;
            taken += bytes;
        }
        world_run_for(scene->world, world_random(scene->world, 20));
    }
    CHECK(taken > 200 * MIB && taken <= 256 * MIB);
}

/* A capacity of 1024 MiB has 1008 for blocks, so one client alone is lent 252 and the next 189. */
SCENARIO(credit_that_is_given_back_is_lent_to_others_at_once, 1024, 1024, 1024)
{
    open_credit(scene, 0, 1024);
    struct credit *second = open_credit(scene, 1, 1024);
    CHECK(take_all_mib(second) == 189);
    credit_free(g_steal_pointer(&scene->credits[0]));
    world_run_for(scene->world, 1100);
    CHECK(take_all_mib(second) == 252 - 189);
}

SCENARIO(a_client_that_is_cut_off_stops_using_its_credit_before_others_get_it, 1024, 1024, 1024)
{
    struct credit *lost = open_credit(scene, 0, 1024);
    for (unsigned node = 1; node <= NODES; node++)
        world_cut(scene->world, host_id(scene->clients[0]), node, true);
    struct credit *second = open_credit(scene, 1, 1024);
    CHECK(take_all_mib(second) == 189);
    world_run_for(scene->world, scene->settings.lease_ms / 2);
    while (credit_take(lost, 1)) {
        CHECK(!credit_take(second, MIB));
        world_run_for(scene->world, 50);
    }
    CHECK(world_now_ms(scene->world) > scene->settings.lease_ms * 3 / 4);
    world_run_for(scene->world, 4000);
    CHECK(take_all_mib(second) == 252 - 189);
}

SCENARIO(a_short_lease_is_renewed_in_time, 0, 0, 0)
{
    scene->settings.lease_ms = 500;
    struct credit *credit = open_credit(scene, 0, 64);
    for (int i = 0; i < 100; i++) {
        CHECK(credit_take(credit, 1));
        world_run_for(scene->world, 30);
    }
}

SCENARIO(a_full_node_refuses_blocks_then_records_and_honours_its_credit, 64, 64, 64)
{
    struct space *space = scene->spaces[0];
    struct credit *credit = open_credit(scene, 0, 64);
    CHECK(space_admits(space, HALF_BLOCKS, 63 * MIB, false));
    store_everywhere(scene, 63 * MIB);
    CHECK(!space_admits(space, HALF_BLOCKS, 1, false) && space_admits(space, HALF_RECORDS, MIB, false));
    store_everywhere(scene, MIB);
    CHECK(!space_admits(space, HALF_RECORDS, 1, false) && space_admits(space, HALF_RECORDS, 0, false));
    CHECK(space_admits(space, HALF_BLOCKS, 15 * MIB, true));
    world_run_for(scene->world, 1100);
    CHECK(!credit_take(credit, 1));
    space_account(space, HALF_BLOCKS, -(int64_t)(10 * MIB));
    CHECK(space_admits(space, HALF_BLOCKS, 9 * MIB, false) && space_used_bytes(space) == 54 * MIB);
}

SCENARIO(a_small_medium_keeps_its_reserve_and_room_for_what_was_lent, 4096, 4096, 4096)
{
    struct space *space = scene->spaces[0];
    world_resize_disk(scene->disks[0], 576 * MIB);
    world_run_for(scene->world, 200);
    CHECK(space_admits(space, HALF_BLOCKS, 512 * MIB, false) &&
          !space_admits(space, HALF_BLOCKS, 513 * MIB, false));
    CHECK(take_all_mib(open_credit(scene, 0, 1024)) == 128);
    CHECK(space_admits(space, HALF_BLOCKS, 432 * MIB, false) &&
          !space_admits(space, HALF_BLOCKS, 433 * MIB, false));
    CHECK(space_admits(space, HALF_BLOCKS, 560 * MIB, true) &&
          !space_admits(space, HALF_BLOCKS, 561 * MIB, true));
}

static bool has_room(struct scene *scene, unsigned copies, uint64_t total_mib, uint64_t free_mib)
{
    struct volume_room room;
    set_copies(scene, copies);
    CHECK(measure(scene, &room) == 0);
    return room.total_bytes == total_mib * MIB && room.free_bytes == free_mib * MIB;
}

/* For blocks these nodes have 63, 126 and 1008 MiB. */
SCENARIO(a_volume_holds_only_what_fits_with_each_copy_on_another_node, 64, 1024, 128)
{
    open_credit(scene, 0, 0);
    CHECK(has_room(scene, 1, 1197, 1197));
    CHECK(has_room(scene, 2, 189, 189));
    CHECK(has_room(scene, 3, 63, 63));
    CHECK(has_room(scene, 5, 63, 63));
    store_everywhere(scene, 10 * MIB);
    CHECK(has_room(scene, 3, 63, 53));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(credit_keeps_up_with_a_gigabyte_a_second),
        cmocka_unit_test(a_silent_node_holds_up_neither_buffering_nor_measuring_for_long),
        cmocka_unit_test(clients_together_never_buffer_more_than_the_smallest_node_can_hold),
        cmocka_unit_test(credit_that_is_given_back_is_lent_to_others_at_once),
        cmocka_unit_test(a_client_that_is_cut_off_stops_using_its_credit_before_others_get_it),
        cmocka_unit_test(a_short_lease_is_renewed_in_time),
        cmocka_unit_test(a_full_node_refuses_blocks_then_records_and_honours_its_credit),
        cmocka_unit_test(a_small_medium_keeps_its_reserve_and_room_for_what_was_lent),
        cmocka_unit_test(a_volume_holds_only_what_fits_with_each_copy_on_another_node),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
