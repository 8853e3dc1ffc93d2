#include "fs/volume.h"

#include <errno.h>

#include "fs/records.h"
#include "proto/fs.pb-c.h"

/* A mount that makes few files wastes few serials, and one that makes many seldom waits for more. */
enum { LEASE_FIRST = 1 << 10, LEASE_MAX = 1 << 20 };

int volume_load_counter(struct operation *operation, uint64_t object, uint64_t *value)
{
    g_autoptr(unpacked) message = NULL;
    int rc =
        record_load(operation, object, record_name(TAG_COUNTER), &disk__volume_counter__descriptor, &message);
    if (rc == ENOENT)
        return operation_damaged(operation, object, "a counter is missing");
    if (rc == 0)
        *value = ((Disk__VolumeCounter *)message)->value;
    return rc;
}

void volume_store_counter(struct operation *operation, uint64_t object, uint64_t value)
{
    Disk__VolumeCounter counter = DISK__VOLUME_COUNTER__INIT;
    counter.value = value;
    record_store(operation, object, record_name(TAG_COUNTER), &counter);
}

static int read_volume(struct operation *operation, void *context G_GNUC_UNUSED)
{
    g_autoptr(unpacked) message = NULL;
    int rc =
        record_load(operation, OBJECT_VOLUME, record_name(TAG_VOLUME), &disk__volume__descriptor, &message);
    if (rc != 0)
        return rc;
    const Disk__Volume *volume = message;
    if (volume->format != VOLUME_FORMAT)
        return error_set(&operation->call->error, EPROTONOSUPPORT,
                         "the volume has format version %u, and this program knows only version %d",
                         volume->format, VOLUME_FORMAT);
    return 0;
}

/* The first reads of the other objects are their guards. */
static int expect_absent(struct operation *operation, uint64_t object, enum record_tag tag)
{
    GBytes *value;
    int rc = transaction_get(operation->transaction, object, record_name(tag), &value);
    if (rc == 0)
        return operation_contradiction(operation, OBJECT_VOLUME, 0, "the volume record is missing");
    return rc == ENOENT ? 0 : rc;
}

void volume_store_format(struct operation *operation)
{
    Disk__Volume volume = DISK__VOLUME__INIT;
    volume.format = VOLUME_FORMAT;
    record_store(operation, OBJECT_VOLUME, record_name(TAG_VOLUME), &volume);
}

void volume_store_root(struct operation *operation)
{
    struct inode root;
    inode_init(operation, &root, LAYER_ROOT, S_IFDIR | 0755, LAYER_ROOT);
    root.attributes.uid = operation->fs->options.root_uid;
    root.attributes.gid = operation->fs->options.root_gid;
    inode_store(operation, &root);
}

static int format_volume(struct operation *operation, void *context)
{
    const GArray *objects = context;
    int rc = read_volume(operation, NULL);
    if (rc != ENOENT)
        return rc;
    /* Starting afresh would hand out the numbers of the inodes that are left, and so overwrite them. */
    if (objects->len > 0)
        return error_set(&operation->call->error, EUCLEAN,
                         "the volume has lost its root directory but still holds files; run `shoal check "
                         "VOLUME --repair` to put them in /lost+found");
    rc = expect_absent(operation, LAYER_ROOT, TAG_INODE);
    if (rc == 0)
        rc = expect_absent(operation, OBJECT_SERIALS, TAG_COUNTER);
    if (rc == 0)
        rc = expect_absent(operation, OBJECT_MOVES, TAG_COUNTER);
    if (rc != 0)
        return rc;
    volume_store_format(operation);
    volume_store_counter(operation, OBJECT_SERIALS, SERIAL_FIRST);
    volume_store_counter(operation, OBJECT_MOVES, 0);
    volume_store_root(operation);
    return 0;
}

void volume_attach(struct fs *fs, struct table *table)
{
    *fs = (struct fs){.options = {.table = table, .write_mode = WRITE_MODE_SYNC}, .host = table_host(table)};
    host_lock(fs->host);
    fs->mount_id = host_random(fs->host);
    host_unlock(fs->host);
}

int volume_check_format(struct fs *fs, struct call *call)
{
    return operation_run(fs, call, TRANSACTION_READ, read_volume, NULL);
}

int volume_load(struct fs *fs, struct call *call)
{
    int rc = volume_check_format(fs, call);
    if (rc != ENOENT)
        return rc;
    g_autoptr(GArray) objects = g_array_new(false, false, sizeof(uint64_t));
    rc = table_list_objects(fs->options.table, call, 0, 1, objects);
    if (rc == 0)
        rc = operation_run(fs, call, TRANSACTION_WRITE | TRANSACTION_THROUGH, format_volume, objects);
    return rc;
}

struct lease {
    uint64_t first, count;
};

static int lease_serials(struct operation *operation, void *context)
{
    struct lease *lease = context;
    int rc = volume_load_counter(operation, OBJECT_SERIALS, &lease->first);
    if (rc != 0)
        return rc;
    if (lease->first > ((uint64_t)1 << SERIAL_BITS) - lease->count)
        return error_set(&operation->call->error, ENOSPC, "the volume has used up its inode numbers");
    volume_store_counter(operation, OBJECT_SERIALS, lease->first + lease->count);
    return 0;
}

int volume_take_serial(struct fs *fs, struct call *call, uint64_t *serial)
{
    int rc = 0;
    host_lock(fs->host);
    if (fs->serials_left == 0) {
        struct lease lease = {.count = CLAMP(2 * fs->serials_leased, LEASE_FIRST, LEASE_MAX)};
        host_unlock(fs->host);
        rc = operation_run(fs, call, TRANSACTION_WRITE | TRANSACTION_THROUGH, lease_serials, &lease);
        host_lock(fs->host);
        /* If another call leased a range meanwhile, the rest of that one is never used. */
        if (rc == 0) {
            fs->next_serial = lease.first;
            fs->serials_left = fs->serials_leased = lease.count;
        }
    }
    if (rc == 0) {
        *serial = fs->next_serial++;
        fs->serials_left--;
    }
    host_unlock(fs->host);
    return rc;
}

uint64_t volume_place_inode(const struct fs *fs, uint64_t serial, uint64_t parent, uint32_t mode)
{
    if (!S_ISDIR(mode))
        return object_id(object_prefix(parent), serial);
    uint64_t random = slice_checksum(slice_of(&serial, sizeof serial), fs->mount_id);
    return object_id(object_prefix(random), serial);
}

struct block_id volume_new_id(struct fs *fs)
{
    struct block_id id;
    put_be64(id.bytes, fs->mount_id);
    put_be64(id.bytes + 8, fs->ids_made++);
    return id;
}

bool volume_made_id(const struct fs *fs, const struct block_id *id)
{
    return get_be64(id->bytes) == fs->mount_id;
}
