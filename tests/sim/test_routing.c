/* Real table servers and a client whose map is tiny, and empty or wrong. Nobody has a directory. */
#include "sim/scenario.h"

#include "node/routing.h"
#include "sim/block_scene.h"
#include "table/transaction.h"

enum { NODES = 8, BITS = 4, OBJECTS = 1 << BITS, BLOCKS = 24 };

struct scene {
    struct block_scene *blocks;
    struct sim_cluster *cluster;
    struct sim_client *client;
    struct finder *finders[NODES + 1]; /* The client's is last. */
};

static struct scene scene_new(uint64_t seed)
{
    struct block_scene *blocks =
        block_scene_new(seed, (struct sim_cluster_options){.nodes = NODES, .shape.bits = {BITS, BITS}});
    struct scene scene = {.blocks = blocks, .cluster = blocks->cluster, .client = blocks->client};
    scene.cluster->settings.map_cache_entries = 4;
    for (unsigned i = 0; i <= NODES; i++) {
        struct host *host = i < NODES ? scene.cluster->nodes[i].host : scene.client->host;
        struct group_map *map = i < NODES ? scene.cluster->nodes[i].map : scene.client->map;
        host_lock(host);
        scene.finders[i] = finder_new(host, map, &scene.cluster->settings);
        if (i < NODES)
            routing_serve(scene.finders[i], scene.cluster->nodes[i].server->groups);
        host_unlock(host);
    }
    world_run_for(blocks->world, 3000);
    return scene;
}

static void scene_free(struct scene *scene)
{
    CHECK(finder_get_counters(scene->finders[NODES]).found > 0);
    for (unsigned i = 0; i <= NODES; i++) {
        struct host *host = i < NODES ? scene->cluster->nodes[i].host : scene->client->host;
        host_lock(host);
        finder_free(scene->finders[i]);
        host_unlock(host);
    }
    block_scene_free(scene->blocks);
}

/* Every hint names one node, which is no member. */
static void mislead_client(struct scene *scene)
{
    for (enum half half = HALF_RECORDS; half <= HALF_BLOCKS; half++) {
        for (uint32_t index = 0; index < 1U << BITS; index++) {
            uint64_t partition = partition_at(SIM_TABLE, half, BITS, index);
            const struct sim_node *stranger = scene->cluster->nodes;
            while (groups_find(stranger->server->groups, partition))
                stranger++;
            group_map_replace(scene->client->map, partition,
                              &(struct group_hint){.count = 1, .nodes = {stranger->member.node}});
        }
    }
}

struct visit {
    uint32_t index;
    bool writes;
};

static int visit_record(struct transaction *transaction, void *context)
{
    const struct visit *visit = context;
    uint64_t object = object_id(visit->index << (PREFIX_BITS - BITS), 1);
    GBytes *value;
    int rc = transaction_get(transaction, object, slice_of_text("n"), &value);
    if (!visit->writes) {
        CHECK(rc != 0 || *(const uint32_t *)g_bytes_get_data(value, NULL) == visit->index);
        return rc;
    }
    transaction_put(transaction, object, slice_of_text("n"), g_bytes_new(&visit->index, sizeof visit->index));
    return 0;
}

static void visit_records(struct scene *scene, bool writes)
{
    for (uint32_t index = 0; index < OBJECTS; index++) {
        struct call call = {0};
        CHECK(transaction_run(scene->client->table, &call, writes ? TRANSACTION_WRITE : TRANSACTION_READ,
                              visit_record, NULL, &(struct visit){index, writes}) == 0);
    }
}

static void records_are_found_with_a_tiny_map_and_with_a_wrong_one(uint64_t seed)
{
    struct scene scene = scene_new(seed);
    visit_records(&scene, true);
    world_run_for(scene.blocks->world, 3000);
    visit_records(&scene, false);
    scene.cluster->settings.map_cache_entries = 100;
    mislead_client(&scene);
    visit_records(&scene, false);
    scene_free(&scene);
}

static void blocks_are_found_with_a_tiny_map_and_with_a_wrong_one(uint64_t seed)
{
    struct scene scene = scene_new(seed);
    struct sample samples[BLOCKS];
    for (unsigned i = 0; i < BLOCKS; i++)
        samples[i] = scene_write(scene.blocks, KIB);
    world_run_for(scene.blocks->world, 3000);
    for (unsigned i = 0; i < BLOCKS; i++)
        CHECK(scene_read(scene.blocks, &samples[i]) == 0);
    scene.cluster->settings.map_cache_entries = 100;
    mislead_client(&scene);
    for (unsigned i = 0; i < BLOCKS; i++)
        CHECK(scene_read(scene.blocks, &samples[i]) == 0);
    mislead_client(&scene);
    for (unsigned i = 0; i < BLOCKS; i++)
        scene_write(scene.blocks, KIB);
    scene_free(&scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(records_are_found_with_a_tiny_map_and_with_a_wrong_one, 5),
        SCENARIO(blocks_are_found_with_a_tiny_map_and_with_a_wrong_one, 5),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
