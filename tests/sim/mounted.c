#include "sim/mounted.h"

#include <fcntl.h>

#include "fs/records.h"
#include "table/record_store.h"

void mounted_expect(int rc, int expected, const char *text, const char *file, int line)
{
    if (rc != expected)
        world_fail(file, line, "%s gave \"%s\", not \"%s\"", text, g_strerror(rc), g_strerror(expected));
}

/* Never the same twice, so that a test can tell whether a time was set. */
static struct timespec ticking_time(struct host *host G_GNUC_UNUSED)
{
    static time_t seconds = 1700000000;
    return (struct timespec){++seconds, 1};
}

struct mounted mounted_open(struct sim_cluster *cluster, enum write_mode mode)
{
    struct mounted mount = {.cluster = cluster};
    mount.client = sim_client_open(
        cluster, (struct table_options){.use_tokens = true, .write_back = mode != WRITE_MODE_SYNC});
    struct fs_options options = {.table = mount.client->table, .write_mode = mode, .now = ticking_time};
    CHECK_OK(fs_open(&options, &(struct call){0}, &mount.layer));
    return mount;
}

void mounted_close(struct mounted *mount)
{
    CHECK_OK(ON(mount, sync_all));
    mount->layer->ops->close(mount->layer);
    sim_client_close(mount->cluster, mount->client);
}

void mounted_kill(struct mounted *mount)
{
    sim_client_isolate(mount->cluster, mount->client);
    mount->layer->ops->close(mount->layer);
    sim_client_close(mount->cluster, mount->client);
}

struct table_counters mounted_counters(struct mounted *mount)
{
    struct table_counters counters;
    table_get_counters(mount->client->table, &counters);
    return counters;
}

uint64_t mounted_make(struct mounted *mount, struct place place, uint32_t mode)
{
    struct entry entry;
    CHECK_OK(ON(mount, make, place, &(struct creation){.mode = mode}, 0, NULL, &entry));
    return entry.child.inode;
}

struct handle *mounted_create(struct mounted *mount, struct place place)
{
    struct entry entry;
    struct handle *handle;
    struct creation creation = {.mode = S_IFREG | 0640, .uid = 7, .gid = 8};
    CHECK_OK(ON(mount, make, place, &creation, O_RDWR, &handle, &entry));
    return handle;
}

struct handle *mounted_open_file(struct mounted *mount, uint64_t inode)
{
    struct attributes attributes;
    struct handle *handle;
    CHECK_OK(ON(mount, open, inode, O_RDWR, &handle, &attributes));
    return handle;
}

uint64_t mounted_find(struct mounted *mount, struct place place)
{
    struct entry entry;
    CHECK_OK(ON(mount, lookup, place, &entry));
    return entry.child.inode;
}

struct attributes mounted_stat(struct mounted *mount, uint64_t inode)
{
    struct attributes attributes;
    CHECK_OK(ON(mount, get_attributes, inode, &attributes));
    return attributes;
}

void mounted_delete(struct mounted *mount, struct place place)
{
    struct entry entry;
    CHECK_OK(ON(mount, lookup, place, &entry));
    CHECK_OK(ON(mount, remove, place, S_ISDIR(entry.child.mode), &entry));
    mount->layer->ops->forget(mount->layer, entry.child.inode);
}

void mounted_write(struct mounted *mount, struct handle *handle, uint64_t offset, struct slice data)
{
    struct written written;
    CHECK_OK(ON(mount, write, handle, offset, data, 0, &written));
    CHECK(written.offset == offset);
}

bool mounted_holds(struct mounted *mount, struct handle *handle, uint64_t offset, struct slice data)
{
    g_autofree uint8_t *bytes = g_malloc(data.size + 1);
    memset(bytes, 0xee, data.size);
    struct attributes attributes;
    size_t got;
    CHECK_OK(ON(mount, read, handle, offset, data.size, bytes, &got, &attributes));
    return slice_equal(slice_of(bytes, got), data);
}

static bool count_record(void *context, struct slice key, struct slice value G_GNUC_UNUSED)
{
    struct census *census = context;
    uint64_t object = get_be64(key.data + KEY_HEADER_SIZE - 8);
    uint8_t tag = key.size > KEY_HEADER_SIZE ? key.data[KEY_HEADER_SIZE] : 0;
    if (object_serial(object) == 0)
        census->orphans += tag == LEDGER_ORPHAN;
    else if (tag == TAG_INODE)
        census->inodes++;
    else if (tag == TAG_SMALL)
        census->small_blocks++;
    else if (tag == TAG_NODE)
        census->tree_nodes++;
    else if (inode_number_is_valid(object) && tag != TAG_ENTRY)
        census->other_records++;
    return true;
}

struct census mounted_census(struct sim_cluster *cluster)
{
    struct census census = {0};
    struct sim_node *node = &cluster->nodes[0];
    struct error error;
    CHECK_OK(
        store_scan(node->disk, NULL, slice_of_text("R"), slice_of_text("S"), count_record, &census, &error));
    unsigned bits = cluster->options.shape.bits[HALF_BLOCKS];
    for (uint32_t index = 0; index < 1U << bits; index++) {
        struct block_report report;
        block_server_report(node->server->blocks, partition_at(SIM_TABLE, HALF_BLOCKS, bits, index), &report);
        census.blocks += report.blocks;
        census.block_bytes += report.bytes;
    }
    return census;
}

bool mounted_await_only_inodes(struct sim_cluster *cluster, unsigned inodes)
{
    struct census census;
    for (unsigned second = 0; second < 120; second++) {
        census = mounted_census(cluster);
        if (census.inodes == inodes &&
            census.small_blocks + census.tree_nodes + census.other_records + census.orphans + census.blocks ==
                0)
            return true;
        world_run_for(cluster->world, 1000);
    }
    g_printerr("left: %u inodes, %u small blocks, %u tree nodes, %u other records, %u orphans, %u blocks\n",
               census.inodes, census.small_blocks, census.tree_nodes, census.other_records, census.orphans,
               census.blocks);
    return false;
}
