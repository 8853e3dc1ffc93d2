#include "sim/model_mount.h"

#include <errno.h>
#include <inttypes.h>

#include "layer/metadata_cache.h"

/* A cache's clock takes no context, so each client needs a function of its own. */
static struct host *cached_hosts[3];

static uint64_t first_clock(void)
{
    return host_now_ms(cached_hosts[0]);
}

static uint64_t second_clock(void)
{
    return host_now_ms(cached_hosts[1]);
}

static uint64_t third_clock(void)
{
    return host_now_ms(cached_hosts[2]);
}

static void stack_cache(struct model_mount *mount)
{
    static uint64_t (*const clocks[])(void) = {first_clock, second_clock, third_clock};
    size_t slot = (size_t)(mount->client - mount->cluster->clients);
    CHECK(slot < G_N_ELEMENTS(clocks));
    cached_hosts[slot] = mount->client->host;
    struct cache_options options = {.bytes_max = 1024 << model_random(mount, 12), .now_ms = clocks[slot]};
    mount->layer = metadata_cache_new(mount->layer, &options);
}

static struct timespec simulated_time(struct host *host)
{
    uint64_t now_ms = host_now_ms(host);
    return (struct timespec){(time_t)(now_ms / 1000), (long)(now_ms % 1000 * 1000000)};
}

/* Usually 0, for the default. */
static uint64_t draw_limit(const struct model_mount *mount, uint64_t tiny)
{
    return model_one_in(mount, 4) ? 1 + model_random(mount, tiny) : 0;
}

struct model_mount *model_mount_new(struct sim_cluster *cluster, enum write_mode mode)
{
    struct model_mount *mount = g_new(struct model_mount, 1);
    *mount = (struct model_mount){.cluster = cluster, .mode = mode, .written = id_table_new(g_free)};
    for (unsigned i = 0; i < MODEL_CALLERS; i++)
        mount->callers[i].mount = mount;
    struct table_options table = {.use_tokens = true, .write_back = mode != WRITE_MODE_SYNC};
    table.tokens_max = (unsigned)draw_limit(mount, 12);
    table.cache_bytes = draw_limit(mount, 8 << 10);
    table.dirty_bytes = draw_limit(mount, 100 << 10);
    mount->client = sim_client_open(cluster, table);
    struct fs_options options = {.table = mount->client->table, .write_mode = mode, .now = simulated_time};
    model_expect(mount->callers, fs_open(&options, model_begin_call(mount->callers), &mount->layer), 0,
                 "fs_open");
    if (model_one_in(mount, 2))
        stack_cache(mount);
    return mount;
}

void model_mount_kill(struct model_mount *mount)
{
    mount->dead = true;
    sim_client_isolate(mount->cluster, mount->client);
    for (unsigned i = 0; i < MODEL_CALLERS; i++)
        mount->callers[i].call.interrupted = true;
}

void model_mount_close(struct model_mount *mount)
{
    if (!mount->dead)
        MODEL_MUST(mount->callers, sync_all);
    mount->layer->ops->close(mount->layer);
    mount->layer = NULL;
    sim_client_close(mount->cluster, g_steal_pointer(&mount->client));
}

void model_mount_free(struct model_mount *mount)
{
    g_hash_table_unref(mount->written);
    g_free(mount);
}

struct table_counters model_mount_counters(const struct model_mount *mount)
{
    struct table_counters counters;
    table_get_counters(mount->client->table, &counters);
    return counters;
}

/* ---- Calls ---- */

struct call *model_begin_call(struct model_caller *caller)
{
    caller->call = (struct call){.interrupted = caller->impatient || caller->mount->dead};
    return &caller->call;
}

void model_expect(const struct model_caller *caller, int rc, int expected, const char *what)
{
    if (rc != expected)
        world_fail(__FILE__, __LINE__, "%s on client %" PRIu64 " gave \"%s\", not \"%s\". %s", what,
                   host_id(caller->mount->client->host), g_strerror(rc), g_strerror(expected),
                   caller->call.error.code ? caller->call.error.text : "");
}

bool model_gave_up(const struct model_caller *caller, int rc)
{
    return rc == EINTR && caller->call.interrupted;
}

int model_write(struct model_caller *caller, struct handle *handle, uint64_t offset, struct slice data,
                unsigned flags, struct written *written)
{
    if (!g_hash_table_contains(caller->mount->written, &handle->inode))
        g_hash_table_add(caller->mount->written, g_memdup2(&handle->inode, sizeof handle->inode));
    return MODEL_CALL(caller, write, handle, offset, data, flags, written);
}

void model_forget(struct model_mount *mount, uint64_t inode)
{
    mount->layer->ops->forget(mount->layer, inode);
}

uint64_t model_must_make(struct model_caller *caller, struct place place, uint32_t mode)
{
    struct entry entry;
    MODEL_MUST(caller, make, place, &(struct creation){.mode = mode}, 0, NULL, &entry);
    return entry.child.inode;
}

/* ---- Chance ---- */

uint64_t model_random(const struct model_mount *mount, uint64_t limit)
{
    return world_random(mount->cluster->world, limit);
}

bool model_one_in(const struct model_mount *mount, uint64_t odds)
{
    return model_random(mount, odds) == 0;
}

size_t model_random_size(const struct model_mount *mount)
{
    uint64_t roll = model_random(mount, 20);
    if (roll == 0)
        return 1 + model_random(mount, MODEL_BYTES_MAX);
    if (roll < 3)
        return BLOCK_SMALL_MAX - 2 + model_random(mount, 5);
    return 1 + model_random(mount, roll < 7 ? 20 << 10 : 300);
}

struct slice model_random_bytes(const struct model_mount *mount, size_t size)
{
    static uint8_t bytes[2 * MODEL_BYTES_MAX];
    if (bytes[0] == 0)
        for (uint64_t i = 0; i < sizeof bytes; i++)
            bytes[i] = (uint8_t)(1 + slice_checksum(slice_of(&i, sizeof i), 0) % UINT8_MAX);
    CHECK(size <= MODEL_BYTES_MAX);
    return slice_of(bytes + model_random(mount, MODEL_BYTES_MAX), size);
}
