#include "store/disk.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/files.h"

/* It also covers what the store's users put in keys, values and blocks. */
#define FORMAT_NAME "shoal store 1"
enum { FORMAT_SIZE_MAX = 4096, OPENING_BYTES = 1 << 20 };

bool disk_write_all(int file, struct slice bytes)
{
    for (size_t done = 0; done < bytes.size;) {
        ssize_t written = TEMP_FAILURE_RETRY(write(file, bytes.data + done, bytes.size - done));
        if (written < 0)
            return false;
        done += (size_t)written;
    }
    return true;
}

static int disk_room(struct store *store, struct store_room *room, struct error *error)
{
    struct statvfs status;
    if (fstatvfs(((struct disk_store *)store)->folder, &status) != 0)
        return error_from_errno(error, "measure the free space");
    room->total_bytes = (uint64_t)status.f_blocks * status.f_frsize;
    room->free_bytes = (uint64_t)status.f_bavail * status.f_frsize;
    return 0;
}

static void disk_close(struct store *store)
{
    struct disk_store *disk = (struct disk_store *)store;
    if (disk->entries)
        disk_entries_close(disk->entries);
    if (disk->blocks)
        disk_blocks_close(disk->blocks);
    if (disk->folder >= 0)
        close(disk->folder);
    g_free(disk);
}

static const struct store_driver disk_driver = {
    .close = disk_close,
    .write = disk_write,
    .sync = disk_sync,
    .get = disk_get,
    .scan = disk_scan,
    .snapshot_acquire = disk_snapshot_acquire,
    .snapshot_release = disk_snapshot_release,
    .block_put = disk_block_put,
    .block_delete = disk_block_delete,
    .block_read = disk_block_read,
    .room = disk_room,
};

static int lock_folder(struct disk_store *disk, const char *folder, struct error *error)
{
    disk->folder = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (disk->folder < 0)
        return error_from_errno(error, "open the folder");
    if (flock(disk->folder, LOCK_EX | LOCK_NB) == 0)
        return 0;
    return errno == EWOULDBLOCK ? error_set(error, EBUSY, "it is in use by another process")
                                : error_from_errno(error, "lock the folder");
}

static int check_format(const char *path, struct error *error)
{
    g_autoptr(GBytes) content = NULL;
    int rc = file_read(path, FORMAT_SIZE_MAX, &content, error);
    if (rc != 0)
        return rc;
    struct slice found = slice_of_bytes(content);
    if (slice_equal(found, slice_of_text(FORMAT_NAME "\n")))
        return 0;
    g_autofree char *start = g_strndup((const char *)found.data, 40);
    g_autofree char *name = g_strescape(g_strchomp(start), NULL);
    return error_set(error, EPROTONOSUPPORT,
                     "its format version is \"%s\", and this program knows only \"" FORMAT_NAME "\"", name);
}

/* Opening writes a little, and RocksDB may abort rather than report that it cannot. */
static int check_room_to_open(const struct disk_store *disk, struct error *error)
{
    struct statvfs status;
    if (fstatvfs(disk->folder, &status) != 0)
        return error_from_errno(error, "measure the free space");
    uint64_t usable_bytes = (uint64_t)(geteuid() == 0 ? status.f_bfree : status.f_bavail) * status.f_frsize;
    return usable_bytes >= OPENING_BYTES ? 0 : error_set(error, ENOSPC, "its disk is full");
}

static int open_parts(struct disk_store *disk, const char *folder, bool may_create, struct error *error)
{
    g_autofree char *format = g_build_filename(folder, "FORMAT", NULL);
    g_autofree char *entries = g_build_filename(folder, "entries", NULL);
    g_autofree char *blocks = g_build_filename(folder, "blocks", NULL);
    int rc = check_format(format, error);
    bool create = rc == ENOENT && may_create;
    if (rc != 0 && !create)
        return rc;
    rc = check_room_to_open(disk, error);
    if (rc == 0)
        rc = disk_entries_open(entries, create, &disk->entries, error);
    if (rc == 0)
        rc = disk_blocks_open(blocks, create, &disk->blocks, error);
    if (rc == 0 && create)
        rc = file_write(format, slice_of_text(FORMAT_NAME "\n"), 0600, error);
    /* ENOENT would say that there is no store, when there is one with a part missing. */
    return rc == ENOENT ? (error->code = EIO) : rc;
}

int store_open_disk(const char *folder, bool create, struct store **out, struct error *error)
{
    struct disk_store *disk = g_new0(struct disk_store, 1);
    disk->store.driver = &disk_driver;
    disk->folder = -1;
    int rc = create ? folder_make(folder, 0700, error) : 0;
    if (rc == 0)
        rc = lock_folder(disk, folder, error);
    if (rc == 0)
        rc = open_parts(disk, folder, create, error);
    if (rc != 0) {
        disk_close(&disk->store);
        return error_wrap(error, "open the store in %s", folder);
    }
    *out = &disk->store;
    return 0;
}
