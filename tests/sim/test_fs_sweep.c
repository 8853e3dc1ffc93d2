/* The sweep: what dead writers left goes, and writers that only seemed dead lose nothing. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/log.h"
#include "fs/check.h"
#include "fs/sweep.h"
#include "sim/mounted.h"
#include "sim/scenario.h"

enum { NODES = 3, BLOCK_SIZE = 128 << 10, GRACE_MS = 3000, ROUNDS = 4 };

struct scene {
    struct sim_cluster *cluster;
    struct sweeper *sweepers[NODES];
    struct mounted mount;
    uint8_t bytes[BLOCK_SIZE];
};

static void start_sweepers(struct scene *scene)
{
    for (size_t i = 0; i < NODES; i++) {
        struct sim_node *node = &scene->cluster->nodes[i];
        if (node->host)
            scene->sweepers[i] = sweeper_start(&(struct sweeper_options){
                node->host, node->map, &scene->cluster->settings, node->server->groups});
    }
}

static void stop_sweepers(struct scene *scene)
{
    for (size_t i = 0; i < NODES; i++) {
        if (scene->sweepers[i])
            world_pause_host(scene->cluster->world, scene->cluster->nodes[i].host, false);
        g_clear_pointer(&scene->sweepers[i], sweeper_stop);
    }
}

static struct scene *scene_new(uint64_t seed, enum write_mode mode)
{
    struct scene *scene = g_new0(struct scene, 1);
    scene->cluster = sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = NODES});
    scene->cluster->settings.gc_grace_ms = 1;
    scene->cluster->settings.lease_ms = GRACE_MS;
    scene->cluster->settings.timeout_ms = 3600000;
    for (size_t i = 0; i < BLOCK_SIZE; i++)
        scene->bytes[i] = (uint8_t)(1 + i % 251);
    scene->mount = mounted_open(scene->cluster, mode);
    /* So that the mount has credit and tokens for what follows. */
    struct handle *handle = mounted_create(&scene->mount, AT(LAYER_ROOT, "kept"));
    mounted_write(&scene->mount, handle, 0, slice_of(scene->bytes, BLOCK_SIZE));
    ON(&scene->mount, release, handle);
    CHECK_OK(ON(&scene->mount, sync_all));
    world_run_for(scene->cluster->world, 500);
    start_sweepers(scene);
    return scene;
}

static void fail_on_finding(void *context G_GNUC_UNUSED, const struct finding *finding)
{
    world_fail(__FILE__, __LINE__, "%s: %s", finding->path, finding->text);
}

/* The volume must be sound. */
static void scene_free(struct scene *scene)
{
    stop_sweepers(scene);
    struct sim_client *client = sim_client_open(scene->cluster, (struct table_options){0});
    struct check_totals totals;
    CHECK_OK(check_volume(&(struct check_options){.table = client->table, .found = fail_on_finding},
                          &(struct call){0}, &totals));
    CHECK(totals.blocks > 0);
    sim_cluster_free(scene->cluster);
    g_free(scene);
}

static bool has_three_blocks_or_more(void *cluster)
{
    return mounted_census(cluster).blocks >= 3;
}

static bool await_blocks(struct scene *scene, unsigned count)
{
    for (unsigned second = 0; second < 60 && mounted_census(scene->cluster).blocks != count; second++)
        world_run_for(scene->cluster->world, 1000);
    return mounted_census(scene->cluster).blocks == count;
}

static void pause_mount(struct scene *scene, bool paused)
{
    world_pause_host(scene->cluster->world, scene->mount.client->host, paused);
}

/* Leaves two blocks on the nodes, and the changes that refer to them in the mount. */
static uint64_t write_without_committing(struct scene *scene, bool creation_is_durable)
{
    struct handle *handle = mounted_create(&scene->mount, AT(LAYER_ROOT, "file"));
    uint64_t inode = handle->inode;
    if (creation_is_durable)
        CHECK_OK(ON(&scene->mount, sync_all));
    for (uint64_t i = 0; i < 2; i++)
        mounted_write(&scene->mount, handle, i * BLOCK_SIZE, slice_of(scene->bytes, BLOCK_SIZE));
    ON(&scene->mount, release, handle);
    world_run_for(scene->cluster->world, 50);
    CHECK(has_three_blocks_or_more(scene->cluster));
    return inode;
}

static bool file_holds(struct mounted *mount, uint64_t inode, uint64_t offset, struct slice data)
{
    struct handle *handle = mounted_open_file(mount, inode);
    bool holds = mounted_holds(mount, handle, offset, data);
    ON(mount, release, handle);
    return holds;
}

/* In the file itself or in any that was rescued. */
static bool is_somewhere(struct mounted *mount, const char *name, uint64_t offset, struct slice data)
{
    uint64_t inode = mounted_find(mount, AT(LAYER_ROOT, name));
    bool found = inode != 0 && file_holds(mount, inode, offset, data);
    uint64_t refuge = mounted_find(mount, AT(LAYER_ROOT, "lost+found"));
    if (found || refuge == 0)
        return found;
    struct listing listing;
    CHECK_OK(ON(mount, list, refuge, 0, 1000, false, &listing));
    for (size_t i = 0; !found && i < listing.entries->len; i++)
        found = file_holds(mount, g_array_index(listing.entries, struct listed, i).attributes.inode, offset,
                           data);
    g_array_unref(listing.entries);
    return found;
}

static void the_blocks_and_orphans_of_a_dead_mount_go(uint64_t seed)
{
    struct scene *scene = scene_new(seed, WRITE_MODE_BACK);
    struct handle *orphan = mounted_create(&scene->mount, AT(LAYER_ROOT, "orphan"));
    mounted_write(&scene->mount, orphan, 0, slice_of(scene->bytes, BLOCK_SIZE));
    mounted_delete(&scene->mount, AT(LAYER_ROOT, "orphan"));
    /* Many extents put the first block in a tree. */
    struct handle *kept =
        mounted_open_file(&scene->mount, mounted_find(&scene->mount, AT(LAYER_ROOT, "kept")));
    for (uint64_t i = 0; i < 40; i++)
        mounted_write(&scene->mount, kept, BLOCK_SIZE + 2 * i, slice_of(scene->bytes, 1));
    ON(&scene->mount, release, kept);
    world_run_for(scene->cluster->world, (uint64_t)5 * GRACE_MS);
    CHECK(mounted_census(scene->cluster).blocks == 2 && mounted_census(scene->cluster).orphans == 1);

    write_without_committing(scene, seed % 2);
    sim_client_isolate(scene->cluster, scene->mount.client);
    ON(&scene->mount, release, orphan);
    scene->cluster->settings.timeout_ms = 60000;
    mounted_kill(&scene->mount);
    CHECK(await_blocks(scene, 1) && mounted_census(scene->cluster).orphans == 0);
    scene_free(scene);
}

static void a_mount_paused_until_its_blocks_were_swept_loses_nothing(uint64_t seed)
{
    struct scene *scene = scene_new(seed, WRITE_MODE_BACK);
    uint64_t inode = write_without_committing(scene, seed % 2);
    pause_mount(scene, true);
    CHECK(await_blocks(scene, 1));
    pause_mount(scene, false);
    CHECK_ERRNO(ON(&scene->mount, sync, inode), EIO);
    mounted_close(&scene->mount);

    struct mounted other = mounted_open(scene->cluster, WRITE_MODE_BACK);
    for (uint64_t i = 0; i < 2; i++)
        CHECK(is_somewhere(&other, "file", i * BLOCK_SIZE, slice_of(scene->bytes, BLOCK_SIZE)));
    mounted_close(&other);
    scene_free(scene);
}

static void write_two_blocks(void *context)
{
    struct scene *scene = context;
    g_autofree uint8_t *bytes = g_malloc0((size_t)2 * BLOCK_SIZE);
    memcpy(bytes + BLOCK_SIZE, scene->bytes, BLOCK_SIZE);
    struct handle *handle = mounted_create(&scene->mount, AT(LAYER_ROOT, "file"));
    mounted_write(&scene->mount, handle, 0, slice_of(bytes, (size_t)2 * BLOCK_SIZE));
    ON(&scene->mount, release, handle);
}

static void a_waiting_write_sends_swept_blocks_again(uint64_t seed)
{
    struct scene *scene = scene_new(seed, WRITE_MODE_SYNC);
    struct host *host = scene->mount.client->host;
    struct task *task = host_spawn(host, write_two_blocks, scene);
    CHECK(world_run_until(scene->cluster->world, has_three_blocks_or_more, scene->cluster, 1000));
    pause_mount(scene, true);
    CHECK(await_blocks(scene, 1));
    pause_mount(scene, false);
    host_join(host, task);
    uint64_t inode = mounted_find(&scene->mount, AT(LAYER_ROOT, "file"));
    CHECK(file_holds(&scene->mount, inode, BLOCK_SIZE, slice_of(scene->bytes, BLOCK_SIZE)));
    CHECK(mounted_find(&scene->mount, AT(LAYER_ROOT, "lost+found")) == 0);
    mounted_close(&scene->mount);
    scene_free(scene);
}

/* Each write has bytes and an offset of its own. */
static struct slice bytes_of_write(const struct scene *scene, unsigned number)
{
    return slice_of(scene->bytes + (number % 2 ? number : 0), BLOCK_SIZE - (number % 2 ? 1000 : 0));
}

struct writing {
    struct scene *scene;
    char name[16];
    unsigned first, written;
};

static void write_a_file(void *context)
{
    struct writing *writing = context;
    struct mounted *mount = &writing->scene->mount;
    struct handle *handle;
    struct entry entry;
    if (ON(mount, make, AT(LAYER_ROOT, writing->name), &(struct creation){.mode = S_IFREG}, O_RDWR, &handle,
           &entry) != 0)
        return;
    for (unsigned number = writing->first; writing->written < 4; number++, writing->written++)
        if (ON(mount, write, handle, (uint64_t)number * BLOCK_SIZE, bytes_of_write(writing->scene, number), 0,
               &(struct written){0}) != 0)
            break;
    ON(mount, release, handle);
}

static void no_acknowledged_byte_is_lost_to_sweeps_under_every_fault(uint64_t seed)
{
    struct scene *scene = scene_new(seed, WRITE_MODE_BACK);
    struct world *world = scene->cluster->world;
    struct writing writings[ROUNDS];
    for (unsigned round = 0; round < ROUNDS; round++) {
        writings[round] = (struct writing){.scene = scene, .first = 4 * round};
        g_snprintf(writings[round].name, sizeof writings[round].name, "file%u", round);
        struct task *task = host_spawn(scene->mount.client->host, write_a_file, &writings[round]);
        world_run_for(world, world_random(world, 2) ? world_random(world, 4) : world_random(world, 300));
        pause_mount(scene, world_random(world, 4) != 0);
        for (unsigned faults = 0; faults < 2; faults++) {
            world_run_for(world, world_random(world, (uint64_t)4 * GRACE_MS));
            stop_sweepers(scene);
            sim_cluster_disturb(scene->cluster);
            start_sweepers(scene);
        }
        world_run_for(world, world_random(world, (uint64_t)3 * GRACE_MS));
        sim_cluster_heal(scene->cluster);
        host_join(scene->mount.client->host, task);
        world_run_for(world, world_random(world, GRACE_MS));
    }
    mounted_close(&scene->mount);
    struct mounted other = mounted_open(scene->cluster, WRITE_MODE_BACK);
    for (const struct writing *writing = writings; writing < writings + ROUNDS; writing++)
        for (unsigned number = writing->first; number < writing->first + writing->written; number++)
            CHECK(is_somewhere(&other, writing->name, (uint64_t)number * BLOCK_SIZE,
                               bytes_of_write(scene, number)));
    mounted_close(&other);
    scene_free(scene);
}

int main(void)
{
    log_set_level(LOG_LEVEL_OFF);
    const struct CMUnitTest tests[] = {
        SCENARIO(the_blocks_and_orphans_of_a_dead_mount_go, 2),
        SCENARIO(a_mount_paused_until_its_blocks_were_swept_loses_nothing, 4),
        SCENARIO(a_waiting_write_sends_swept_blocks_again, 2),
        SCENARIO(no_acknowledged_byte_is_lost_to_sweeps_under_every_fault, 12),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
