#include "base/files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/secret.h"

int folder_sync(const char *path, struct error *error)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return error_from_errno(error, "cannot open the folder %s", path);
    int rc = fsync(fd) == 0 ? 0 : error_from_errno(error, "cannot sync the folder %s", path);
    close(fd);
    return rc;
}

static bool is_folder(const char *path)
{
    return g_file_test(path, G_FILE_TEST_IS_DIR);
}

int folder_make(const char *path, mode_t mode, struct error *error)
{
    if (is_folder(path))
        return 0;
    g_autofree char *folder = g_strdup(path);
    for (size_t end = strlen(folder); end > 1 && folder[end - 1] == '/'; end--)
        folder[end - 1] = '\0';
    g_autofree char *parent = g_path_get_dirname(folder);
    int rc = strcmp(parent, folder) == 0 ? 0 : folder_make(parent, 0777, error);
    if (rc != 0)
        return rc;
    if (mkdir(folder, mode) != 0) {
        if (errno != EEXIST)
            return error_from_errno(error, "cannot make the folder %s", folder);
        if (!is_folder(folder))
            return error_set(error, ENOTDIR, "%s exists and is not a folder", folder);
    }
    return folder_sync(parent, error);
}

/* Leaves the cause of a failure in errno. */
static bool write_all(int fd, struct slice content)
{
    for (size_t done = 0; done < content.size;) {
        ssize_t written = TEMP_FAILURE_RETRY(write(fd, content.data + done, content.size - done));
        if (written < 0)
            return false;
        done += (size_t)written;
    }
    return true;
}

int file_write(const char *path, struct slice content, mode_t mode, struct error *error)
{
    g_autofree char *temporary = g_strconcat(path, ".tmp-XXXXXX", NULL);
    int fd = mkostemp(temporary, O_CLOEXEC);
    if (fd < 0)
        return error_from_errno(error, "cannot write %s", path);
    int rc = 0;
    if (!write_all(fd, content) || fchmod(fd, mode) != 0 || fsync(fd) != 0 || rename(temporary, path) != 0) {
        rc = error_from_errno(error, "cannot write %s", path);
        unlink(temporary);
    }
    close(fd);
    g_autofree char *folder = g_path_get_dirname(path);
    return rc != 0 ? rc : folder_sync(folder, error);
}

/* Unlike realloc, leaves no copy behind. */
static char *grow_secret(char *data, size_t size, size_t capacity)
{
    char *grown = memcpy(g_malloc(capacity), data, size);
    explicit_bzero(data, size);
    g_free(data);
    return grown;
}

int file_read(const char *path, size_t size_max, GBytes **content, struct error *error)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return error_from_errno(error, "cannot read %s", path);
    size_t size = 0, capacity = 4096;
    char *data = g_malloc(capacity);
    ssize_t got = 0;
    while (size <= size_max && (got = TEMP_FAILURE_RETRY(read(fd, data + size, capacity - size))) > 0) {
        size += (size_t)got;
        if (size == capacity) {
            capacity *= 2;
            data = grow_secret(data, size, capacity);
        }
    }
    int rc = 0;
    if (got < 0)
        rc = error_from_errno(error, "cannot read %s", path);
    else if (size > size_max)
        rc = error_set(error, EFBIG, "%s is too large: the limit is %zu bytes", path, size_max);
    close(fd);
    data[size] = '\0';
    g_autoptr(GBytes) bytes = secret_bytes_take(data, size);
    if (rc == 0)
        *content = g_steal_pointer(&bytes);
    return rc;
}
