/* The bytes of files: writes, holes, truncation, compaction, and the return of their space. */
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "fs/compactor.h"
#include "fs/tree.h"
#include "sim/mounted.h"
#include "sim/scenario.h"

enum { MODEL_SIZE = 1 << 20, BLOCK_SIZE = 128 << 10, PUNCH = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE };

/* A file and what it should hold. Written bytes are never 0, so zeroes are exactly the holes. */
struct model {
    struct sim_cluster *cluster;
    struct mounted mount;
    struct handle *handle;
    uint64_t size;
    uint8_t bytes[MODEL_SIZE];
};

static struct model *model_new(uint64_t seed, enum write_mode mode)
{
    struct model *model = g_new0(struct model, 1);
    model->cluster = sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = 3});
    model->mount = mounted_open(model->cluster, mode);
    model->handle = mounted_create(&model->mount, AT(LAYER_ROOT, "file"));
    CHECK_OK(ON(&model->mount, sync_all)); /* So that other mounts can open it by number. */
    return model;
}

/* Deleting the file must leave nothing. */
static void model_free(struct model *model)
{
    ON(&model->mount, release, model->handle);
    mounted_delete(&model->mount, AT(LAYER_ROOT, "file"));
    mounted_close(&model->mount);
    CHECK(mounted_await_only_inodes(model->cluster, 1));
    sim_cluster_free(model->cluster);
    g_free(model);
}

static uint64_t below(struct model *model, uint64_t limit)
{
    return world_random(model->cluster->world, limit);
}

static void model_write(struct model *model, uint64_t offset, size_t size)
{
    size = MIN(size, MODEL_SIZE - offset);
    uint64_t salt = below(model, 251);
    for (size_t i = 0; i < size; i++)
        model->bytes[offset + i] = (uint8_t)(1 + (salt + i) % 251);
    mounted_write(&model->mount, model->handle, offset, slice_of(model->bytes + offset, size));
    if (size > 0)
        model->size = MAX(model->size, offset + size);
}

static void model_truncate(struct model *model, uint64_t size)
{
    struct attributes attributes = {.size = size};
    CHECK_OK(ON(&model->mount, set_attributes, model->handle->inode, model->handle, SET_SIZE, &attributes,
                &attributes));
    memset(model->bytes + size, 0, MODEL_SIZE - size);
    model->size = size;
}

static void model_allocate(struct model *model, int mode, uint64_t offset, uint64_t size)
{
    struct attributes attributes;
    size = MIN(size, MODEL_SIZE - offset);
    CHECK_OK(ON(&model->mount, allocate, model->handle, mode, offset, size, &attributes));
    if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        memset(model->bytes + offset, 0, size);
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        model->size = MAX(model->size, offset + size);
}

static void check_seek(struct model *model, struct mounted *mount, struct handle *handle, int whence)
{
    uint64_t offset = below(model, MODEL_SIZE);
    uint64_t expected = offset;
    while (expected < model->size && (model->bytes[expected] != 0) != (whence == SEEK_DATA))
        expected++;
    bool none = offset >= model->size || (whence == SEEK_DATA && expected == model->size);
    uint64_t found = 0;
    CHECK_ERRNO(ON(mount, seek, handle, offset, whence, &found), none ? ENXIO : 0);
    CHECK(none || found == expected);
}

static void model_check(struct model *model, struct mounted *mount)
{
    struct handle *handle = mounted_open_file(mount, model->handle->inode);
    uint64_t data_bytes = 0;
    for (size_t i = 0; i < model->size; i++)
        data_bytes += model->bytes[i] != 0;
    struct attributes attributes = mounted_stat(mount, handle->inode);
    CHECK(attributes.size == model->size);
    CHECK(attributes.allocated_bytes == (data_bytes + 4095) / 4096 * 4096);
    CHECK(mounted_holds(mount, handle, 0, slice_of(model->bytes, model->size)));
    uint64_t offset = below(model, model->size + 1);
    CHECK(mounted_holds(mount, handle, offset,
                        slice_of(model->bytes + offset, below(model, model->size - offset + 1))));
    for (int i = 0; i < 4; i++)
        check_seek(model, mount, handle, i % 2 ? SEEK_DATA : SEEK_HOLE);
    ON(mount, release, handle);
}

static void model_check_elsewhere(struct model *model)
{
    struct mounted other = mounted_open(model->cluster, WRITE_MODE_BACK);
    model_check(model, &other);
    mounted_close(&other);
}

static void change_at_random(struct model *model, uint64_t *next)
{
    static const int modes[] = {0, FALLOC_FL_KEEP_SIZE, PUNCH, PUNCH, FALLOC_FL_ZERO_RANGE};
    static const size_t sizes[] = {8, 8, 300, 300, 5000, 5000, 50000, 300000};
    uint64_t roll = below(model, 100);
    uint64_t offset = roll < 35 && *next < MODEL_SIZE ? *next : below(model, MODEL_SIZE);
    size_t size = 1 + below(model, sizes[below(model, G_N_ELEMENTS(sizes))]);
    if (roll < 88)
        model_write(model, offset, size);
    else if (roll < 95)
        model_allocate(model, modes[below(model, G_N_ELEMENTS(modes))], offset, size);
    else if (roll < 96)
        model_truncate(model, offset);
    else if (roll < 99)
        CHECK_OK(ON(&model->mount, sync, model->handle->inode));
    else
        world_run_for(model->cluster->world, COMPACT_QUIET_MS + below(model, 30));
    *next = offset + size;
}

static void random_changes_read_back_as_a_byte_array_says(uint64_t seed)
{
    struct model *model = model_new(seed, seed % 3 == 0 ? WRITE_MODE_SYNC : WRITE_MODE_BACK);
    uint64_t next = 0;
    for (int round = 1; round <= 600; round++) {
        change_at_random(model, &next);
        if (round % 40 == 0)
            model_check(model, &model->mount);
    }
    model_check_elsewhere(model);
    model_free(model);
}

static void scatter_bytes(struct model *model, unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        model_write(model, below(model, MODEL_SIZE), 1 + below(model, 3));
    CHECK_OK(ON(&model->mount, sync_all));
}

static void a_deep_tree_survives_cuts_of_every_size(uint64_t seed)
{
    struct model *model = model_new(seed, WRITE_MODE_BACK);
    scatter_bytes(model, 6000);
    CHECK(mounted_census(model->cluster).tree_nodes > TREE_NODE_MAX + 1); /* So it has three levels. */
    model_check_elsewhere(model);
    uint64_t next = 0;
    for (int round = 0; round < 60; round++) {
        change_at_random(model, &next);
        if (round % 6 == 0)
            model_check(model, &model->mount);
    }
    model_check_elsewhere(model);
    model_free(model);
}

static void a_truncation_is_whole_and_its_space_returns_though_the_mount_dies(uint64_t seed)
{
    struct model *model = model_new(seed, WRITE_MODE_BACK);
    scatter_bytes(model, 5000);
    model_truncate(model, 0);
    uint64_t inode = model->handle->inode;
    CHECK_OK(ON(&model->mount, sync, inode));
    sim_client_isolate(model->cluster, model->mount.client);
    ON(&model->mount, release, model->handle);
    mounted_kill(&model->mount);
    CHECK(mounted_census(model->cluster).small_blocks > 0);

    model->mount = mounted_open(model->cluster, WRITE_MODE_BACK);
    model->handle = mounted_open_file(&model->mount, inode);
    model_check(model, &model->mount);
    CHECK(mounted_await_only_inodes(model->cluster, 2));
    model_free(model);
}

static void sequential_writes_of_any_size_make_full_blocks(uint64_t seed)
{
    static const size_t sizes[] = {512, 4096, 10000, 50000, 200000};
    struct model *model = model_new(seed, WRITE_MODE_BACK);
    world_run_for(model->cluster->world, 500); /* For the credit to buffer against. */
    uint64_t changes = mounted_counters(&model->mount).changes;
    while (model->size < MODEL_SIZE)
        model_write(model, model->size, sizes[seed % G_N_ELEMENTS(sizes)]);
    CHECK_OK(ON(&model->mount, sync_all));
    world_run_for(model->cluster->world, 1000);
    struct census census = mounted_census(model->cluster);
    /* Each write-back ends a block early. */
    uint64_t write_backs = mounted_counters(&model->mount).changes - changes;
    CHECK(write_backs <= 6 && census.blocks + census.small_blocks <= MODEL_SIZE / BLOCK_SIZE + write_backs);
    model_check_elsewhere(model);
    model_free(model);
}

static bool same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

static void a_quiet_file_of_small_blocks_is_compacted_unseen(uint64_t seed)
{
    struct model *model = model_new(seed, WRITE_MODE_BACK);
    for (unsigned page = MODEL_SIZE / 4096; page-- > 0;)
        if (page != 48)
            model_write(model, (uint64_t)page * 4096, 4096);
    CHECK_OK(ON(&model->mount, sync_all));
    CHECK(mounted_census(model->cluster).small_blocks == MODEL_SIZE / 4096 - 1);
    struct attributes before = mounted_stat(&model->mount, model->handle->inode);

    world_run_for(model->cluster->world, 3 * (uint64_t)COMPACT_QUIET_MS);
    struct census census = mounted_census(model->cluster);
    CHECK(census.small_blocks < 16 && census.blocks == MODEL_SIZE / BLOCK_SIZE);
    struct attributes after = mounted_stat(&model->mount, model->handle->inode);
    CHECK(same_time(before.modified, after.modified) && same_time(before.changed, after.changed));
    CHECK(before.content_change == after.content_change);
    model_check_elsewhere(model);
    model_free(model);
}

static void mostly_dead_blocks_are_rewritten(uint64_t seed)
{
    struct model *model = model_new(seed, WRITE_MODE_BACK);
    model_write(model, 0, MODEL_SIZE);
    for (uint64_t offset = 0; offset < MODEL_SIZE; offset += BLOCK_SIZE)
        model_allocate(model, PUNCH, offset + 40000, BLOCK_SIZE - 40000);
    world_run_for(model->cluster->world, 4 * (uint64_t)COMPACT_QUIET_MS);
    struct census census = mounted_census(model->cluster);
    CHECK(census.blocks == MODEL_SIZE / BLOCK_SIZE && census.block_bytes < MODEL_SIZE / 2);
    model_check_elsewhere(model);
    model_free(model);
}

static void many_small_blocks_are_read_in_few_round_trips(uint64_t seed)
{
    struct model *model = model_new(seed, WRITE_MODE_SYNC);
    for (uint64_t offset = 0; offset < 30 * (uint64_t)4096; offset += 4096)
        model_write(model, offset, 4096);
    struct mounted other = mounted_open(model->cluster, WRITE_MODE_BACK);
    struct handle *handle = mounted_open_file(&other, model->handle->inode);
    uint64_t reads = mounted_counters(&other).reads;
    CHECK(mounted_holds(&other, handle, 0, slice_of(model->bytes, model->size)));
    CHECK(mounted_counters(&other).reads - reads <= 3);
    ON(&other, release, handle);
    mounted_close(&other);
    model_free(model);
}

static void a_file_ends_at_two_to_the_63rd_and_allocation_at_the_room_left(uint64_t seed)
{
    struct model *model = model_new(seed, WRITE_MODE_BACK);
    struct mounted *mount = &model->mount;
    struct written written;
    struct attributes attributes = {.size = FILE_SIZE_MAX + 1};
    CHECK_ERRNO(ON(mount, set_attributes, model->handle->inode, NULL, SET_SIZE, &attributes, &attributes),
                EFBIG);
    CHECK_ERRNO(ON(mount, write, model->handle, FILE_SIZE_MAX - 1, slice_of_text("ab"), 0, &written), EFBIG);
    mounted_write(mount, model->handle, FILE_SIZE_MAX - 2, slice_of_text("ab"));
    CHECK(mounted_holds(mount, model->handle, FILE_SIZE_MAX - 3, slice_of("\0ab", 3)));
    CHECK_ERRNO(ON(mount, write, model->handle, 0, slice_of_text("c"), WRITE_APPEND, &written), EFBIG);
    CHECK_ERRNO(ON(mount, allocate, model->handle, 0, 1, FILE_SIZE_MAX, &attributes), EFBIG);
    CHECK_ERRNO(ON(mount, allocate, model->handle, 0, 0, FILE_SIZE_MAX, &attributes), ENOSPC);
    CHECK_ERRNO(ON(mount, allocate, model->handle, FALLOC_FL_PUNCH_HOLE, 0, 1, &attributes), EOPNOTSUPP);
    CHECK_ERRNO(ON(mount, allocate, model->handle, FALLOC_FL_COLLAPSE_RANGE, 0, 4096, &attributes),
                EOPNOTSUPP);
    model_free(model);
}

struct appender {
    struct mounted mount;
    uint64_t inode;
    uint8_t tag;
};

enum { APPENDS = 24, APPEND_SMALL = 100, APPEND_LARGE = 40000 };

static size_t append_size(unsigned number)
{
    return number % 3 == 0 ? APPEND_LARGE : APPEND_SMALL;
}

static void append(void *context)
{
    struct appender *appender = context;
    struct handle *handle = mounted_open_file(&appender->mount, appender->inode);
    g_autofree uint8_t *bytes = g_malloc(APPEND_LARGE);
    for (unsigned number = 0; number < APPENDS; number++) {
        struct written written;
        struct slice data =
            slice_of(memset(bytes, appender->tag + (int)number, APPEND_LARGE), append_size(number));
        CHECK_OK(ON(&appender->mount, write, handle, 0, data, WRITE_APPEND, &written));
        CHECK(mounted_holds(&appender->mount, handle, written.offset, data));
        host_sleep(appender->mount.client->host, world_random(appender->mount.cluster->world, 4));
    }
    ON(&appender->mount, release, handle);
}

static void appends_from_several_mounts_and_threads_stay_whole_and_in_order(uint64_t seed)
{
    struct model *model = model_new(seed, WRITE_MODE_BACK);
    struct mounted other = mounted_open(model->cluster, WRITE_MODE_BACK);
    struct appender appenders[3];
    struct task *tasks[3];
    for (unsigned i = 0; i < 3; i++) {
        appenders[i] =
            (struct appender){i == 0 ? other : model->mount, model->handle->inode, (uint8_t)(i * 64)};
        tasks[i] = host_spawn(appenders[i].mount.client->host, append, &appenders[i]);
    }
    for (unsigned i = 0; i < 3; i++)
        host_join(appenders[i].mount.client->host, tasks[i]);
    mounted_close(&other);

    struct attributes attributes;
    size_t size;
    CHECK_OK(ON(&model->mount, read, model->handle, 0, MODEL_SIZE, model->bytes, &size, &attributes));
    unsigned counts[3] = {0};
    for (size_t at = 0; at < size;) {
        uint8_t first = model->bytes[at];
        CHECK(first / 64 < 3 && first % 64 == counts[first / 64]++);
        for (size_t end = at + append_size(first % 64); at < end; at++)
            CHECK(at < size && model->bytes[at] == first);
    }
    CHECK(counts[0] == APPENDS && counts[1] == APPENDS && counts[2] == APPENDS);
    model_free(model);
}

/* For each number of extents before it, since one of them makes the growing write fill the list. */
static void a_block_that_grew_outlives_the_overwriting_of_its_start(uint64_t seed)
{
    struct model *model = model_new(seed, WRITE_MODE_BACK);
    size_t half = seed % 2 ? 100 : BLOCK_SMALL_MAX + 1;
    for (uint64_t before = RECENT_MAX - 4; before <= RECENT_MAX; before++) {
        model_truncate(model, 0);
        for (uint64_t i = 0; i < before; i++)
            model_write(model, 2 * i, 1);
        model_write(model, 1000, half);
        model_write(model, 1000 + half, half);
        model_write(model, 1000, half);
        for (uint64_t i = 0; i <= RECENT_MAX; i++)
            model_write(model, 500 + 2 * i, 1);
        model_check_elsewhere(model);
    }
    model_free(model);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(random_changes_read_back_as_a_byte_array_says, 9),
        SCENARIO(a_deep_tree_survives_cuts_of_every_size, 2),
        SCENARIO(a_truncation_is_whole_and_its_space_returns_though_the_mount_dies, 1),
        SCENARIO(sequential_writes_of_any_size_make_full_blocks, 5),
        SCENARIO(a_block_that_grew_outlives_the_overwriting_of_its_start, 2),
        SCENARIO(a_quiet_file_of_small_blocks_is_compacted_unseen, 2),
        SCENARIO(mostly_dead_blocks_are_rewritten, 2),
        SCENARIO(many_small_blocks_are_read_in_few_round_trips, 2),
        SCENARIO(a_file_ends_at_two_to_the_63rd_and_allocation_at_the_room_left, 1),
        SCENARIO(appends_from_several_mounts_and_threads_stay_whole_and_in_order, 10),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
