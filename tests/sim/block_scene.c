#include "sim/block_scene.h"

#include <errno.h>

#include "base/log.h"
#include "table/block_frame.h"

enum { OWNER = 77, PATIENCE_MS = 60000 };

static void on_progress(void *context)
{
    struct block_scene *scene = context;
    condition_wake_all(scene->client->host, &scene->progress);
}

void block_scene_use_table(struct block_scene *scene, uint32_t table)
{
    g_clear_pointer(&scene->blocks, block_client_free);
    scene->table = table;
    scene->blocks = block_client_new(scene->client->host, scene->client->map, &scene->cluster->settings,
                                     table, on_progress, scene);
}

struct block_scene *block_scene_new(uint64_t seed, struct sim_cluster_options options)
{
    log_set_level(LOG_LEVEL_OFF);
    options.nodes = options.nodes > 0 ? options.nodes : 3;
    struct block_scene *scene = g_new0(struct block_scene, 1);
    scene->cluster = sim_cluster_new(seed, &options);
    scene->world = scene->cluster->world;
    world_set_faults(scene->world, &(struct faults){0});
    scene->client = sim_client_open(scene->cluster, (struct table_options){0});
    block_scene_use_table(scene, SIM_TABLE);
    world_run_for(scene->world, 2000);
    return scene;
}

void block_scene_free(struct block_scene *scene)
{
    CHECK(block_client_dirty_bytes(scene->blocks) == 0);
    block_client_free(scene->blocks);
    sim_cluster_free(scene->cluster);
    g_free(scene);
}

uint8_t *sample_content(const struct sample *sample)
{
    uint8_t *content = g_malloc(sample->length + sizeof(uint64_t));
    for (size_t i = 0; i < sample->length; i += sizeof(uint64_t))
        put_be64(content + i, (sample->seed + i) * 0x9e3779b97f4a7c15U);
    return content;
}

struct block_draft *scene_start(struct block_scene *scene, size_t length, struct sample *sample)
{
    *sample = (struct sample){.length = length, .seed = world_random(scene->world, UINT64_MAX)};
    g_autofree uint8_t *content = sample_content(sample);
    struct block_draft *draft = block_draft_start(scene->blocks, OWNER, slice_of(content, length));
    sample->id = *block_draft_id(draft);
    return draft;
}

int scene_flush(struct block_scene *scene, struct block_draft *draft, uint64_t limit_ms)
{
    struct host *host = scene->client->host;
    host_lock(host);
    uint64_t end_ms = host_now_ms(host) + limit_ms;
    int rc = block_draft_flush(draft);
    while (rc == EINPROGRESS && host_now_ms(host) < end_ms) {
        condition_wait(host, &scene->progress, end_ms - host_now_ms(host));
        rc = block_draft_flush(draft);
    }
    host_unlock(host);
    return rc;
}

int scene_try_write(struct block_scene *scene, size_t length, struct sample *sample)
{
    struct block_draft *draft = scene_start(scene, length, sample);
    int rc = scene_flush(scene, draft, PATIENCE_MS);
    host_lock(scene->client->host);
    if (rc == 0)
        block_draft_keep(draft);
    block_draft_unref(draft);
    host_unlock(scene->client->host);
    return rc;
}

struct sample scene_write(struct block_scene *scene, size_t length)
{
    struct sample sample;
    CHECK(scene_try_write(scene, length, &sample) == 0);
    return sample;
}

int scene_read_range(struct block_scene *scene, const struct sample *sample, size_t offset, size_t size)
{
    g_autofree uint8_t *content = sample_content(sample);
    g_autofree uint8_t *into = g_malloc0(size);
    struct call call = {0};
    int rc = block_client_read(scene->blocks, &call, &(struct block_read){sample->id, offset, size, into}, 1);
    CHECK(rc == call.error.code);
    CHECK(rc != 0 || memcmp(into, content + offset, size) == 0);
    return rc;
}

int scene_read(struct block_scene *scene, const struct sample *sample)
{
    return scene_read_range(scene, sample, 0, sample->length);
}

struct deletion {
    bool is_over, everywhere;
};

static void on_deleted(void *context, bool everywhere)
{
    *(struct deletion *)context = (struct deletion){true, everywhere};
}

static bool deletion_is_over(void *context)
{
    return ((struct deletion *)context)->is_over;
}

bool scene_delete(struct block_scene *scene, struct sim_node *node, const struct sample *samples,
                  size_t count)
{
    g_autofree struct block_id *ids = g_new(struct block_id, count);
    for (size_t i = 0; i < count; i++)
        ids[i] = samples[i].id;
    struct deletion deletion = {0};
    block_server_delete(node->server->blocks, scene->table, ids, count, on_deleted, &deletion);
    CHECK(!deletion.is_over);
    CHECK(world_run_until(scene->world, deletion_is_over, &deletion, PATIENCE_MS));
    return deletion.everywhere;
}

struct sim_node *scene_member(struct block_scene *scene, const struct sample *sample, unsigned slot)
{
    const struct group_map *map = scene->client->map;
    const struct group_hint *members =
        group_map_get(map, group_map_locate(map, scene->table, HALF_BLOCKS, block_prefix(&sample->id)));
    CHECK(slot < members->count);
    struct sim_node *node = scene->cluster->nodes;
    while (node->member.node != members->nodes[slot])
        node++;
    return node;
}

GBytes *scene_file(struct block_scene *scene, struct sim_node *node, const struct sample *sample)
{
    struct block_name name = block_name_of(scene->table, &sample->id);
    GBytes *content = NULL;
    struct error error;
    int rc = store_block_read(node->disk, block_name_slice(&name), 0, SIZE_MAX, &content, &error);
    CHECK(rc == 0 || rc == ENOENT);
    return content;
}

void scene_replace_file(struct block_scene *scene, struct sim_node *node, const struct sample *sample,
                        struct slice content)
{
    struct block_name name = block_name_of(scene->table, &sample->id);
    g_autoptr(GBytes) copy = slice_copy(content);
    struct error error;
    CHECK(store_block_put(node->disk, block_name_slice(&name), copy, &error) == 0);
}

void scene_flip_byte(struct block_scene *scene, struct sim_node *node, const struct sample *sample, size_t at)
{
    g_autoptr(GBytes) file = scene_file(scene, node, sample);
    struct slice old = slice_of_bytes(file);
    CHECK(at < old.size);
    g_autofree uint8_t *changed = g_memdup2(old.data, old.size);
    changed[at] ^= 0x10;
    scene_replace_file(scene, node, sample, slice_of(changed, old.size));
}

bool scene_has_copy(struct block_scene *scene, struct sim_node *node, const struct sample *sample)
{
    g_autoptr(GBytes) file = scene_file(scene, node, sample);
    struct slice frames = slice_of_bytes(file);
    return frames.size == block_frames_size(sample->length) && block_frames_verify(frames, &sample->id, 0);
}

unsigned scene_count_copies(struct block_scene *scene, const struct sample *sample)
{
    unsigned copies = 0;
    for (unsigned i = 0; i < scene->cluster->options.nodes; i++)
        copies += scene_has_copy(scene, &scene->cluster->nodes[i], sample);
    return copies;
}

static unsigned bits_of(const struct block_scene *scene)
{
    return group_map_table(scene->client->map, scene->table)->bits[HALF_BLOCKS];
}

static struct block_report report_of(const struct block_scene *scene, struct sim_node *node, uint32_t index)
{
    struct block_report report;
    block_server_report(node->server->blocks, partition_at(scene->table, HALF_BLOCKS, bits_of(scene), index),
                        &report);
    return report;
}

uint64_t scene_count_blocks(struct block_scene *scene, struct sim_node *node)
{
    uint64_t blocks = 0;
    for (uint32_t index = 0; index < 1U << bits_of(scene); index++)
        blocks += report_of(scene, node, index).blocks;
    return blocks;
}

uint64_t scene_fetched_bytes(struct block_scene *scene)
{
    uint64_t bytes = 0;
    for (unsigned i = 0; i < scene->cluster->options.nodes; i++)
        if (scene->cluster->nodes[i].server)
            bytes += block_server_fetched_bytes(scene->cluster->nodes[i].server->blocks);
    return bytes;
}

static bool is_level(void *context)
{
    struct block_scene *scene = context;
    for (uint32_t index = 0; index < 1U << bits_of(scene); index++) {
        struct block_report holder = {0};
        for (unsigned i = 0; i < scene->cluster->options.nodes; i++) {
            struct block_report report = report_of(scene, &scene->cluster->nodes[i], index);
            if (report.holder ? holder.holder && report.digest != holder.digest : report.blocks > 0)
                return false;
            if (report.holder)
                holder = report;
        }
    }
    return true;
}

bool scene_becomes_level(struct block_scene *scene, uint64_t limit_ms)
{
    return world_run_until(scene->world, is_level, scene, limit_ms);
}
