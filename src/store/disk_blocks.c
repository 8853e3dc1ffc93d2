/* Blocks as files. A block is written under incoming/ and, once it is durable, renamed to its name in
 * hexadecimal, inside the one of 256 folders that the name's last byte picks. */
#include "store/disk.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/files.h"
#include "net/buffer_pool.h"

#define INCOMING "incoming"
enum { SMALL_READ_BYTES = 128 << 10 };

struct disk_blocks {
    int folder;
    atomic_uint_fast64_t files_begun;
};

struct block_path {
    char folder[sizeof "00"];
    char file[sizeof "00/" + (size_t)2 * STORE_BLOCK_NAME_MAX];
};

static struct disk_blocks *blocks_of(struct store *store)
{
    return ((struct disk_store *)store)->blocks;
}

static char *put_hexadecimal(char *to, uint8_t byte)
{
    static const char digits[] = "0123456789abcdef";
    *to++ = digits[byte >> 4];
    *to++ = digits[byte & 15];
    return to;
}

static struct block_path path_of(struct slice name)
{
    struct block_path path = {0};
    put_hexadecimal(path.folder, name.data[name.size - 1]);
    char *end = g_stpcpy(path.file, path.folder);
    *end++ = '/';
    for (size_t i = 0; i < name.size; i++)
        end = put_hexadecimal(end, name.data[i]);
    return path;
}

/* ---- Opening ---- */

static int make_folders(const char *folder, struct error *error)
{
    for (unsigned byte = 0; byte <= UINT8_MAX; byte++) {
        g_autofree char *path = g_strdup_printf("%s/%02x", folder, byte);
        if (g_mkdir_with_parents(path, 0700) != 0)
            return error_from_errno(error, "create %s", path);
    }
    return folder_sync(folder, error);
}

static int remove_leftovers(const char *folder, struct error *error)
{
    g_autofree char *incoming = g_build_filename(folder, INCOMING, NULL);
    int rc = folder_make(incoming, 0700, error);
    if (rc != 0)
        return rc;
    g_autoptr(GDir) listing = g_dir_open(incoming, 0, NULL);
    if (!listing)
        return error_from_errno(error, "list %s", incoming);
    for (const char *name; (name = g_dir_read_name(listing));) {
        g_autofree char *path = g_build_filename(incoming, name, NULL);
        if (unlink(path) != 0)
            return error_from_errno(error, "remove %s", path);
    }
    return 0;
}

int disk_blocks_open(const char *folder, bool create, struct disk_blocks **out, struct error *error)
{
    int rc = create ? make_folders(folder, error) : 0;
    if (rc != 0)
        return rc;
    int descriptor = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (descriptor < 0)
        return error_from_errno(error, "open %s", folder);
    rc = remove_leftovers(folder, error);
    if (rc != 0) {
        close(descriptor);
        return rc;
    }
    *out = g_new0(struct disk_blocks, 1);
    (*out)->folder = descriptor;
    return 0;
}

void disk_blocks_close(struct disk_blocks *blocks)
{
    close(blocks->folder);
    g_free(blocks);
}

/* ---- Changing ---- */

static int sync_folder_of(struct disk_blocks *blocks, const struct block_path *path, struct error *error)
{
    int folder = openat(blocks->folder, path->folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return error_from_errno(error, "open its folder");
    int rc =
        fsync(folder) == 0 ? 0 : error_set(error, ENOTRECOVERABLE, "sync its folder: %s", g_strerror(errno));
    close(folder);
    return rc;
}

static int write_file(struct disk_blocks *blocks, const char *name, GBytes *content, struct error *error)
{
    int file = openat(blocks->folder, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (file < 0)
        return error_from_errno(error, "create %s", name);
    bool written = disk_write_all(file, slice_of_bytes(content)) && fdatasync(file) == 0;
    int rc = written ? 0 : error_from_errno(error, "write %s", name);
    if (close(file) != 0 && rc == 0)
        rc = error_from_errno(error, "close %s", name);
    return rc;
}

int disk_block_put(struct store *store, struct slice name, GBytes *content, struct error *error)
{
    struct disk_blocks *blocks = blocks_of(store);
    struct block_path path = path_of(name);
    g_autofree char *temporary = g_strdup_printf(INCOMING "/%" PRIuFAST64, ++blocks->files_begun);
    int rc = write_file(blocks, temporary, content, error);
    if (rc == 0 && renameat(blocks->folder, temporary, blocks->folder, path.file) != 0)
        rc = error_from_errno(error, "rename %s", temporary);
    if (rc == 0)
        rc = sync_folder_of(blocks, &path, error);
    if (rc == 0)
        return 0;
    unlinkat(blocks->folder, temporary, 0);
    if (rc == EDQUOT)
        error->code = ENOSPC;
    return error_wrap(error, "store block %s", path.file);
}

int disk_block_delete(struct store *store, struct slice name, struct error *error)
{
    struct disk_blocks *blocks = blocks_of(store);
    struct block_path path = path_of(name);
    if (unlinkat(blocks->folder, path.file, 0) != 0)
        return errno == ENOENT ? 0 : error_from_errno(error, "delete block %s", path.file);
    /* A file that came back after a crash would be in no index, and so never be deleted again. */
    return sync_folder_of(blocks, &path, error) == 0 ? 0 : error_wrap(error, "delete block %s", path.file);
}

/* ---- Reading ---- */

/* Returns NULL with errno set. */
static GBytes *read_range(int file, size_t offset, size_t size)
{
    struct stat status;
    if (size <= SMALL_READ_BYTES && offset <= INT32_MAX) {
        /* The kernel would read ahead from the start of a file, and from near pages that it has. */
        posix_fadvise(file, 0, 0, POSIX_FADV_RANDOM);
    } else if (fstat(file, &status) == 0) {
        size = MIN(size, (size_t)status.st_size - MIN(offset, (size_t)status.st_size));
    } else {
        return NULL;
    }
    uint8_t *buffer;
    g_autoptr(GBytes) whole = buffer_bytes_new(size, &buffer);
    size_t done = 0;
    while (done < size) {
        ssize_t got = TEMP_FAILURE_RETRY(pread(file, buffer + done, size - done, (off_t)(offset + done)));
        if (got < 0)
            return NULL;
        if (got == 0)
            break;
        done += (size_t)got;
    }
    return g_bytes_new_from_bytes(whole, 0, done);
}

int disk_block_read(struct store *store, struct slice name, size_t offset, size_t size, GBytes **out,
                    struct error *error)
{
    struct block_path path = path_of(name);
    int file = openat(blocks_of(store)->folder, path.file, O_RDONLY | O_CLOEXEC | O_NOATIME);
    if (file < 0 && errno == EPERM) /* Only a file's owner may leave its access time alone. */
        file = openat(blocks_of(store)->folder, path.file, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return error_from_errno(error, "open block %s", path.file);
    GBytes *content = read_range(file, offset, size);
    int rc = content ? 0 : error_set(error, EIO, "read block %s: %s", path.file, g_strerror(errno));
    close(file);
    if (content)
        *out = content;
    return rc;
}
