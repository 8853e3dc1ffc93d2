/* Lookups among many nodes. The finders and maps are real; the groups are only lists of members.
 * $SHOAL_NODES sets the size of the cluster whose hops are counted and printed. */
#include "sim/scenario.h"

#include <stdio.h>

#include "cluster/catalog.h"
#include "cluster/chord.h"
#include "cluster/finder.h"

enum { TABLE = 2, WIDTH = 3, PARTITIONS_PER_NODE = 8, FIRST_CLIENT = 1000000, SAMPLES = 2000 };

struct process {
    struct scene *scene;
    struct host *host; /* NULL once it has stopped. */
    struct group_map *map;
    struct finder *finder;
    GArray *groups;
};

struct scene {
    struct world *world;
    struct settings settings;
    unsigned bits, node_count, clients_started;
    struct group_hint *truth; /* By index of partition. */
    struct process *nodes;    /* The first has id 1. */
};

static uint64_t group_at(const struct scene *scene, uint32_t index)
{
    return partition_at(TABLE, HALF_RECORDS, scene->bits, index);
}

static uint32_t index_of(uint64_t group)
{
    return partition_first_prefix(group) >> (PREFIX_BITS - partition_bits(group));
}

static struct group_hint *truth_of(const struct scene *scene, uint64_t group)
{
    return &scene->truth[index_of(group)];
}

static uint64_t random_group(const struct scene *scene)
{
    return group_at(scene, (uint32_t)world_random(scene->world, 1U << scene->bits));
}

static bool has_node(const struct group_hint *hint, uint64_t node)
{
    for (unsigned i = 0; i < hint->count; i++)
        if (hint->nodes[i] == node)
            return true;
    return false;
}

static void list_groups(void *context, GArray *groups)
{
    const struct process *node = context;
    g_array_append_vals(groups, node->groups->data, node->groups->len);
}

static bool describe_group(void *context, uint64_t group, struct group_hint *hint)
{
    const struct process *node = context;
    *hint = *truth_of(node->scene, group);
    return hint->home == host_id(node->host);
}

static bool find_plan(void *scene, uint64_t group, struct group_hint *hint)
{
    *hint = *truth_of(scene, group);
    hint->epoch = hint->term = hint->home = 0;
    return partition_table(group) == TABLE;
}

static void process_start(struct scene *scene, struct process *process, uint64_t id)
{
    *process = (struct process){.scene = scene,
                                .host = world_start_host(scene->world, id),
                                .map = group_map_new(),
                                .groups = g_array_new(FALSE, FALSE, sizeof(uint64_t))};
    group_map_set_table(process->map, TABLE, &(struct table_shape){.bits = {scene->bits}});
    host_lock(process->host);
    process->finder = finder_new(process->host, process->map, &scene->settings);
    if (id < FIRST_CLIENT) {
        static const struct own_groups own = {list_groups, describe_group};
        finder_serve(process->finder, &own, process);
    }
    host_unlock(process->host);
}

static void process_stop(struct process *process)
{
    if (!process->host)
        return;
    world_stop_host(process->scene->world, process->host);
    finder_free(process->finder);
    group_map_free(process->map);
    g_array_unref(process->groups);
    world_free_host(process->scene->world, g_steal_pointer(&process->host));
}

/* It knows no group of the table, and one node. */
static void client_start(struct scene *scene, struct process *client)
{
    process_start(scene, client, FIRST_CLIENT + scene->clients_started++);
    struct group_hint contact = {.count = 1};
    do
        contact.nodes[0] = 1 + world_random(scene->world, scene->node_count);
    while (!scene->nodes[contact.nodes[0] - 1].host);
    group_map_learn(client->map, CATALOG_PARTITION, &contact);
}

/* Gives the group random members, none of which it had. They know its fingers, and nobody else is told. */
static void seat_group(struct scene *scene, uint64_t group)
{
    struct group_hint before = *truth_of(scene, group);
    struct group_hint hint = {.epoch = before.epoch + 1, .term = before.term + 1};
    for (unsigned i = 0; i < before.count; i++) {
        GArray *groups = scene->nodes[before.nodes[i] - 1].groups;
        for (unsigned j = groups->len; j-- > 0;)
            if (g_array_index(groups, uint64_t, j) == group)
                g_array_remove_index(groups, j);
    }
    while (hint.count < WIDTH) {
        uint64_t node = 1 + world_random(scene->world, scene->node_count);
        if (has_node(&hint, node) || has_node(&before, node))
            continue;
        hint.nodes[hint.count++] = node;
        g_array_append_val(scene->nodes[node - 1].groups, group);
    }
    hint.home = hint.nodes[0];
    *truth_of(scene, group) = hint;
}

static void tell_fingers(struct scene *scene, struct process *node)
{
    for (unsigned i = 0; i < node->groups->len; i++) {
        uint32_t index = index_of(g_array_index(node->groups, uint64_t, i));
        for (unsigned level = 0; level < scene->bits; level++) {
            uint32_t finger = chord_finger(scene->bits, index, level);
            group_map_learn(node->map, group_at(scene, finger), &scene->truth[finger]);
        }
    }
}

/* Nodes have no directory and the smallest of caches, so all that they know is their fingers. */
static struct scene *scene_new(uint64_t seed, unsigned node_count)
{
    struct scene *scene = g_new(struct scene, 1);
    *scene =
        (struct scene){.world = world_new(seed),
                       .settings = SETTINGS_DEFAULT,
                       .bits = MIN(g_bit_storage(node_count * PARTITIONS_PER_NODE - 1), CATALOG_BITS_MAX),
                       .node_count = node_count,
                       .nodes = g_new(struct process, node_count)};
    scene->settings.map_cache_entries = 4;
    scene->truth = g_new0(struct group_hint, 1U << scene->bits);
    for (unsigned i = 0; i < node_count; i++)
        process_start(scene, &scene->nodes[i], i + 1);
    for (uint32_t index = 0; index < 1U << scene->bits; index++)
        seat_group(scene, group_at(scene, index));
    for (unsigned i = 0; i < node_count; i++)
        tell_fingers(scene, &scene->nodes[i]);
    return scene;
}

static void scene_free(struct scene *scene)
{
    for (unsigned i = 0; i < scene->node_count; i++)
        process_stop(&scene->nodes[i]);
    world_free(scene->world);
    g_free(scene->nodes);
    g_free(scene->truth);
    g_free(scene);
}

struct wait {
    const struct finder *finder;
    uint64_t ended;
};

static bool has_ended(void *context)
{
    const struct wait *wait = context;
    struct finder_counters counters = finder_get_counters(wait->finder);
    return counters.found + counters.failed > wait->ended;
}

/* Returns how many nodes were asked, the member that answered included. */
static unsigned look_up(struct process *client, uint64_t group)
{
    struct finder_counters before = finder_get_counters(client->finder);
    host_lock(client->host);
    group_map_doubt(client->map, group);
    host_unlock(client->host);
    struct wait wait = {client->finder, before.found + before.failed};
    CHECK(world_run_until(client->scene->world, has_ended, &wait, 60000));
    const struct group_hint *hint = group_map_peek(client->map, group);
    const struct group_hint *truth = truth_of(client->scene, group);
    CHECK(hint->epoch == truth->epoch && hint->home == truth->home && hint->nodes[1] == truth->nodes[1]);
    return (unsigned)(finder_get_counters(client->finder).hops - before.hops);
}

enum knowledge { COLD, WARM, DIRECT };

/* Each lookup is the first and only one of its client. */
static double mean_hops(struct scene *scene, enum knowledge knowledge, unsigned samples, unsigned *longest)
{
    unsigned sum = 0;
    *longest = 0;
    for (unsigned i = 0; i < samples; i++) {
        struct process client;
        client_start(scene, &client);
        uint64_t group = random_group(scene);
        if (knowledge == WARM)
            group_map_learn(client.map, group, truth_of(scene, group));
        if (knowledge == DIRECT)
            group_map_set_directory(client.map, find_plan, scene);
        unsigned hops = look_up(&client, group);
        sum += hops;
        *longest = MAX(*longest, hops);
        process_stop(&client);
    }
    return (double)sum / samples;
}

/* Requests and replies, for each node and minute. */
static double idle_messages(struct scene *scene)
{
    uint64_t before = world_messages_sent(scene->world);
    uint64_t duration_ms = FINDER_FINGER_PERIODS * scene->settings.gossip_period_ms;
    world_run_for(scene->world, duration_ms);
    return (double)(world_messages_sent(scene->world) - before) / scene->node_count * 60000 /
           (double)duration_ms;
}

static void a_lookup_takes_one_hop_when_warm_and_about_four_when_cold(uint64_t seed)
{
    const char *wanted = g_getenv("SHOAL_NODES");
    struct scene *scene =
        scene_new(seed, wanted ? (unsigned)MAX(g_ascii_strtoull(wanted, NULL, 10), 8) : 1024);
    unsigned longest;
    double warm = mean_hops(scene, WARM, SAMPLES / 10, &longest);
    double direct = mean_hops(scene, DIRECT, SAMPLES / 10, &longest);
    double cold = mean_hops(scene, COLD, SAMPLES, &longest);
    double idle = idle_messages(scene);
    printf(
        "%u nodes, %u partitions: hops warm %.2f, direct %.2f, cold %.2f (longest %u); %.1f idle messages a "
        "node and minute\n",
        scene->node_count, 1U << scene->bits, warm, direct, cold, longest, idle);
    CHECK(warm == 1 && direct == 1);
    CHECK(longest <= scene->bits + 1);
    CHECK(cold <= 4 || scene->node_count > 1024);
    CHECK(idle < 20);
    scene_free(scene);
}

static void a_lookup_goes_round_dead_nodes_and_stale_hints(uint64_t seed)
{
    struct scene *scene = scene_new(seed, 24);
    uint64_t group = random_group(scene);
    struct group_hint stale = *truth_of(scene, group);
    seat_group(scene, group);
    /* Time enough for each node to go through all its fingers. */
    unsigned groups_max = 0;
    for (unsigned i = 0; i < scene->node_count; i++)
        groups_max = MAX(groups_max, scene->nodes[i].groups->len);
    scene->settings.gossip_period_ms = 200;
    world_run_for(scene->world, (uint64_t)groups_max * scene->bits * FINDER_FINGER_PERIODS * 220);
    for (unsigned i = 0; i < stale.count; i++)
        process_stop(&scene->nodes[stale.nodes[i] - 1]);

    struct process client;
    client_start(scene, &client);
    group_map_learn(client.map, group, &stale);
    CHECK(look_up(&client, group) > WIDTH);
    process_stop(&client);
    scene_free(scene);
}

static void the_home_of_a_group_founded_anew_is_believed_despite_its_lower_epoch(uint64_t seed)
{
    struct scene *scene = scene_new(seed, 16);
    uint64_t group = random_group(scene);
    struct group_hint former = *truth_of(scene, group);
    former.epoch = former.term = 1000;
    seat_group(scene, group);
    struct process client;
    client_start(scene, &client);
    group_map_set_directory(client.map, find_plan, scene);
    group_map_learn(client.map, group, &former);
    CHECK(look_up(&client, group) <= 2);
    process_stop(&client);
    scene_free(scene);
}

static void count_entry(void *count, uint64_t group G_GNUC_UNUSED,
                        const struct group_hint *hint G_GNUC_UNUSED)
{
    ++*(unsigned *)count;
}

static void a_client_keeps_no_more_than_the_setting_allows(uint64_t seed)
{
    struct scene *scene = scene_new(seed, 16);
    struct process client;
    client_start(scene, &client);
    for (uint32_t index = 0; index < 1U << scene->bits; index++)
        look_up(&client, group_at(scene, index));
    world_run_for(scene->world, 2 * scene->settings.gossip_period_ms);
    unsigned count = 0;
    group_map_each(client.map, count_entry, &count);
    CHECK(count == scene->settings.map_cache_entries + 1);
    process_stop(&client);
    scene_free(scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(a_lookup_takes_one_hop_when_warm_and_about_four_when_cold, 1),
        SCENARIO(a_lookup_goes_round_dead_nodes_and_stale_hints, 1),
        SCENARIO(the_home_of_a_group_founded_anew_is_believed_despite_its_lower_epoch, 10),
        SCENARIO(a_client_keeps_no_more_than_the_setting_allows, 3),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
