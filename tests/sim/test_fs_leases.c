/* What rests on a mount's lease: its locks, and the changes that it has buffered. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/log.h"
#include "fs/locks.h"
#include "sim/mounted.h"
#include "sim/scenario.h"

/* Two mounts that have one file open. */
struct pair {
    struct sim_cluster *cluster;
    struct mounted a, b;
    struct handle *on_a, *on_b;
};

static struct pair pair_open(uint64_t seed)
{
    struct pair pair = {.cluster = sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = 3})};
    pair.a = mounted_open(pair.cluster, WRITE_MODE_BACK);
    pair.b = mounted_open(pair.cluster, WRITE_MODE_BACK);
    pair.on_a = mounted_create(&pair.a, AT(LAYER_ROOT, "file"));
    pair.on_b = mounted_open_file(&pair.b, mounted_find(&pair.b, AT(LAYER_ROOT, "file")));
    return pair;
}

static void pair_close(struct pair *pair)
{
    ON(&pair->a, release, pair->on_a);
    ON(&pair->b, release, pair->on_b);
    mounted_close(&pair->a);
    mounted_close(&pair->b);
    sim_cluster_free(pair->cluster);
}

static void cut_off(struct mounted *mount, bool cut)
{
    for (unsigned i = 0; i < mount->cluster->options.nodes; i++) {
        uint64_t node = mount->cluster->nodes[i].member.node;
        world_cut(mount->cluster->world, host_id(mount->client->host), node, cut);
        world_cut(mount->cluster->world, node, host_id(mount->client->host), cut);
    }
}

#define RANGE(who, what, from, to)                                                                           \
    (&(struct file_lock){.type = (what), .first = (from), .last = (to), .owner = (who), .pid = 42})
#define FLOCK(who, what) (&(struct file_lock){.kind = LOCK_KIND_FLOCK, .type = (what), .owner = (who)})

static void locks_conflict_across_mounts_and_end_with_their_owner(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    struct attributes before = mounted_stat(&pair.a, pair.on_a->inode);
    CHECK_OK(ON(&pair.a, set_lock, pair.on_a, RANGE(1, F_WRLCK, 0, 99), false));
    CHECK_ERRNO(ON(&pair.a, set_lock, pair.on_a, RANGE(2, F_RDLCK, 99, 99), false), EAGAIN);
    CHECK_ERRNO(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_RDLCK, 50, 50), false), EAGAIN);
    CHECK_OK(ON(&pair.a, set_lock, pair.on_a, RANGE(1, F_RDLCK, 40, 59), false));
    CHECK_OK(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_RDLCK, 50, 50), false));
    struct file_lock asked = *RANGE(1, F_RDLCK, 55, 200);
    CHECK_OK(ON(&pair.b, test_lock, pair.on_b, &asked));
    CHECK(asked.type == F_WRLCK && asked.first == 60 && asked.last == 99 && asked.pid == 0);
    asked = *RANGE(2, F_RDLCK, 0, 0);
    CHECK_OK(ON(&pair.a, test_lock, pair.on_a, &asked));
    CHECK(asked.pid == 42 && asked.type == F_WRLCK);

    /* Closing any descriptor drops range locks, but a flock goes only with its handle. */
    struct handle *second = mounted_open_file(&pair.a, pair.on_a->inode);
    CHECK_OK(ON(&pair.a, set_lock, second, FLOCK(1, F_WRLCK), false));
    CHECK_OK(ON(&pair.a, flush, second, 1));
    CHECK_OK(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_WRLCK, 0, INT64_MAX), false));
    CHECK_ERRNO(ON(&pair.b, set_lock, pair.on_b, FLOCK(5, F_RDLCK), false), EAGAIN);
    ON(&pair.a, release, second);
    CHECK_OK(ON(&pair.b, set_lock, pair.on_b, FLOCK(5, F_RDLCK), false));
    CHECK(mounted_stat(&pair.b, pair.on_b->inode).change == before.change);

    struct table_counters counters = mounted_counters(&pair.a);
    CHECK_OK(ON(&pair.a, flush, pair.on_a, 1));
    CHECK(mounted_counters(&pair.a).reads == counters.reads &&
          mounted_counters(&pair.a).buffered == counters.buffered);
    pair_close(&pair);
}

static void a_file_holds_only_so_many_locks(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    for (uint64_t i = 0; i < FILE_LOCKS_MAX; i++)
        CHECK_OK(ON(&pair.a, set_lock, pair.on_a, RANGE(1, F_WRLCK, 2 * i + 2, 2 * i + 2), false));
    CHECK_ERRNO(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_WRLCK, 0, 0), false), ENOLCK);
    CHECK_OK(ON(&pair.a, flush, pair.on_a, 1));
    CHECK_OK(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_WRLCK, 0, 0), false));
    pair_close(&pair);
}

struct waiter {
    struct mounted *mount;
    struct handle *handle;
    uint64_t owner;
    struct call call;
    int rc;
};

static void wait_for_lock(void *context)
{
    struct waiter *waiter = context;
    struct layer *layer = waiter->mount->layer;
    waiter->rc = -1;
    waiter->rc = layer->ops->set_lock(layer, &waiter->call, waiter->handle, RANGE(1, F_WRLCK, 0, 0), true);
}

static void a_waiter_outlasts_the_timeout_and_can_be_interrupted(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    CHECK_OK(ON(&pair.a, set_lock, pair.on_a, RANGE(1, F_WRLCK, 0, 0), false));
    struct waiter waiter = {.mount = &pair.b, .handle = pair.on_b};
    struct task *task = host_spawn(pair.b.client->host, wait_for_lock, &waiter);
    world_run_for(pair.cluster->world, 2 * pair.cluster->settings.timeout_ms);
    CHECK(waiter.rc == -1);
    waiter.call.interrupted = true;
    world_run_for(pair.cluster->world, CALL_POLL_MS);
    CHECK(waiter.rc == EINTR);
    host_join(pair.b.client->host, task);
    pair_close(&pair);
}

enum { INCREMENTS = 15 };

static void count_under_lock(void *context)
{
    struct waiter *waiter = context;
    for (int round = 0; round < INCREMENTS; round++) {
        uint8_t count = 0;
        size_t got;
        CHECK_OK(ON(waiter->mount, set_lock, waiter->handle, RANGE(waiter->owner, F_WRLCK, 0, 0), true));
        CHECK_OK(ON(waiter->mount, read, waiter->handle, 0, 1, &count, &got, &(struct attributes){0}));
        host_sleep(waiter->mount->client->host, 1);
        count++;
        mounted_write(waiter->mount, waiter->handle, 0, slice_of(&count, 1));
        CHECK_OK(ON(waiter->mount, set_lock, waiter->handle, RANGE(waiter->owner, F_UNLCK, 0, 0), false));
    }
}

static void a_counter_under_a_lock_loses_no_increment(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    struct waiter waiters[4];
    struct task *tasks[4];
    for (unsigned i = 0; i < 4; i++) {
        waiters[i] = (struct waiter){
            .mount = i % 2 ? &pair.a : &pair.b, .handle = i % 2 ? pair.on_a : pair.on_b, .owner = i / 2};
        tasks[i] = host_spawn(waiters[i].mount->client->host, count_under_lock, &waiters[i]);
    }
    for (unsigned i = 0; i < 4; i++)
        host_join(waiters[i].mount->client->host, tasks[i]);
    CHECK(mounted_holds(&pair.a, pair.on_a, 0, slice_of(&(uint8_t){4 * INCREMENTS}, 1)));
    pair_close(&pair);
}

static void a_silent_holder_loses_its_lock_and_its_late_write_fails(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    struct handle *bystander = mounted_open_file(&pair.a, pair.on_a->inode);
    CHECK_OK(ON(&pair.a, set_lock, pair.on_a, RANGE(1, seed % 2 ? F_WRLCK : F_RDLCK, 0, 9), false));
    CHECK_OK(ON(&pair.a, sync_all));
    uint64_t start_ms = world_now_ms(pair.cluster->world);
    cut_off(&pair.a, true);
    CHECK_OK(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_WRLCK, 0, 0), true));
    CHECK(world_now_ms(pair.cluster->world) - start_ms < pair.cluster->settings.lease_ms * 3 / 2);
    mounted_write(&pair.b, pair.on_b, 0, slice_of_text("new"));
    cut_off(&pair.a, false);

    struct written written;
    CHECK_ERRNO(ON(&pair.a, write, pair.on_a, 0, slice_of_text("old"), 0, &written), EIO);
    CHECK_OK(ON(&pair.a, set_lock, pair.on_a, RANGE(1, F_UNLCK, 0, 9), false));
    CHECK_ERRNO(ON(&pair.a, write, pair.on_a, 0, slice_of_text("old"), 0, &written), EIO);
    CHECK(mounted_holds(&pair.a, bystander, 0, slice_of_text("new")));
    ON(&pair.a, release, bystander);
    pair_close(&pair);
}

static void a_lock_that_nobody_wanted_survives_a_lapse_of_the_lease(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    CHECK_OK(ON(&pair.a, set_lock, pair.on_a, RANGE(1, F_WRLCK, 0, 9), false));
    cut_off(&pair.a, true);
    world_run_for(pair.cluster->world, 2 * pair.cluster->settings.lease_ms);
    cut_off(&pair.a, false);
    mounted_write(&pair.a, pair.on_a, 0, slice_of_text("still mine"));
    CHECK_ERRNO(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_WRLCK, 0, 0), false), EAGAIN);
    pair_close(&pair);
}

static void an_unlock_while_cut_off_reaches_the_cluster_later(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    CHECK_OK(ON(&pair.a, set_lock, pair.on_a, RANGE(1, F_WRLCK, 0, 9), false));
    CHECK_ERRNO(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_WRLCK, 0, 0), false), EAGAIN);
    cut_off(&pair.a, true);
    CHECK_OK(ON(&pair.a, flush, pair.on_a, 1));
    world_run_for(pair.cluster->world, 2 * pair.cluster->settings.timeout_ms);
    cut_off(&pair.a, false);
    mounted_stat(&pair.a, pair.on_a->inode);
    CHECK_OK(ON(&pair.a, sync_all));
    CHECK_OK(ON(&pair.b, set_lock, pair.on_b, RANGE(1, F_WRLCK, 0, 0), false));
    pair_close(&pair);
}

static void check_rescued(struct mounted *mount, const char *stem, uint64_t inode, uint64_t offset,
                          struct slice data)
{
    uint64_t directory = mounted_find(mount, AT(LAYER_ROOT, "lost+found"));
    CHECK(directory != 0 && mounted_stat(mount, directory).mode == (S_IFDIR | 0700));
    g_autofree char *name = g_strdup_printf("%s.%" PRIu64, stem, inode);
    struct handle *handle = mounted_open_file(mount, mounted_find(mount, AT(directory, name)));
    struct attributes attributes = mounted_stat(mount, handle->inode);
    CHECK(attributes.mode == (S_IFREG | 0640) && attributes.uid == 7 && attributes.gid == 8);
    CHECK(attributes.size == offset + data.size && mounted_holds(mount, handle, offset, data));
    ON(mount, release, handle);
}

static void refused_writes_and_creations_are_saved_in_lost_and_found(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    enum { SIZE = 300000 };
    g_autofree uint8_t *bytes = g_malloc(SIZE);
    for (size_t i = 0; i < SIZE; i++)
        bytes[i] = (uint8_t)(i % 253);
    /* These take the tokens that the buffering below needs. */
    world_run_for(pair.cluster->world, 4000);
    mounted_write(&pair.a, pair.on_a, 0, slice_of_text("old"));
    mounted_make(&pair.a, AT(LAYER_ROOT, "early"), S_IFREG);
    CHECK_OK(ON(&pair.a, sync_all));

    cut_off(&pair.a, true);
    for (size_t done = 0, size = 1000; done < SIZE; done += size, size *= 3)
        mounted_write(&pair.a, pair.on_a, 10 + done, slice_of(bytes + done, MIN(size, SIZE - done)));
    struct handle *made = mounted_create(&pair.a, AT(LAYER_ROOT, "made"));
    uint64_t made_inode = made->inode;
    mounted_write(&pair.a, made, 0, slice_of_text("mine"));
    ON(&pair.a, release, made);
    mounted_write(&pair.b, pair.on_b, 0, slice_of_text("new"));
    uint64_t theirs = mounted_make(&pair.b, AT(LAYER_ROOT, "made"), S_IFREG);
    CHECK_OK(ON(&pair.b, sync_all));
    cut_off(&pair.a, false);

    CHECK_ERRNO(ON(&pair.a, sync, pair.on_a->inode), EIO);
    CHECK_OK(ON(&pair.a, sync_all));
    check_rescued(&pair.b, "file", pair.on_a->inode, 10, slice_of(bytes, SIZE));
    check_rescued(&pair.b, "made", made_inode, 0, slice_of_text("mine"));
    CHECK(mounted_find(&pair.a, AT(LAYER_ROOT, "made")) == theirs);
    CHECK(mounted_holds(&pair.a, pair.on_a, 0, slice_of_text("new")));
    pair_close(&pair);
}

static void with_nothing_buffered_a_mount_that_is_cut_off_can_end(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    CHECK_OK(ON(&pair.a, set_lock, pair.on_a, FLOCK(1, F_WRLCK), false));
    CHECK_OK(ON(&pair.a, sync_all));
    cut_off(&pair.a, true);
    world_run_for(pair.cluster->world, 2 * pair.cluster->settings.lease_ms);
    uint64_t start_ms = world_now_ms(pair.cluster->world);
    ON(&pair.a, release, pair.on_a);
    mounted_close(&pair.a);
    CHECK(world_now_ms(pair.cluster->world) - start_ms < pair.cluster->settings.timeout_ms / 3);
    ON(&pair.b, release, pair.on_b);
    mounted_close(&pair.b);
    sim_cluster_free(pair.cluster);
}

static void fsync_of_a_file_covers_the_rename_of_a_directory_above_it(uint64_t seed)
{
    struct pair pair = pair_open(seed);
    uint64_t directory = mounted_make(&pair.a, AT(LAYER_ROOT, "draft"), S_IFDIR | 0755);
    uint64_t file = mounted_make(&pair.a, AT(directory, "page"), S_IFREG | 0644);
    CHECK_OK(ON(&pair.a, sync_all));
    uint64_t buffered = mounted_counters(&pair.a).buffered;
    struct renamed renamed;
    CHECK_OK(ON(&pair.a, rename, AT(LAYER_ROOT, "draft"), AT(LAYER_ROOT, "final"), 0, &renamed));
    CHECK(mounted_counters(&pair.a).buffered > buffered);
    CHECK_OK(ON(&pair.a, sync, file));
    ON(&pair.a, release, pair.on_a);
    mounted_kill(&pair.a);
    CHECK(mounted_find(&pair.b, AT(LAYER_ROOT, "final")) == directory);
    ON(&pair.b, release, pair.on_b);
    mounted_close(&pair.b);
    sim_cluster_free(pair.cluster);
}

int main(void)
{
    log_set_level(LOG_LEVEL_OFF);
    const struct CMUnitTest tests[] = {
        SCENARIO(locks_conflict_across_mounts_and_end_with_their_owner, 5),
        SCENARIO(a_file_holds_only_so_many_locks, 1),
        SCENARIO(a_waiter_outlasts_the_timeout_and_can_be_interrupted, 3),
        SCENARIO(a_counter_under_a_lock_loses_no_increment, 20),
        SCENARIO(a_silent_holder_loses_its_lock_and_its_late_write_fails, 10),
        SCENARIO(a_lock_that_nobody_wanted_survives_a_lapse_of_the_lease, 5),
        SCENARIO(an_unlock_while_cut_off_reaches_the_cluster_later, 5),
        SCENARIO(refused_writes_and_creations_are_saved_in_lost_and_found, 10),
        SCENARIO(fsync_of_a_file_covers_the_rename_of_a_directory_above_it, 3),
        SCENARIO(with_nothing_buffered_a_mount_that_is_cut_off_can_end, 3),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
