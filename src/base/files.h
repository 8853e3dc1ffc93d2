/* base/files.h: small files that must survive a crash. Errors name the path. */
#pragma once
#include <sys/types.h>

#include "base/bytes.h"
#include "base/error.h"

/* Replaces `path` with `content`, with exactly `mode`, and syncs the file and its folder. A crash leaves the
 * old content or the new, and perhaps a file "<path>.tmp-XXXXXX" that nobody reads. */
int file_write(const char *path, struct slice content, mode_t mode, struct error *error);

/* Reads a whole file or pipe; fails with EFBIG beyond `size_max` bytes. A NUL follows the content, outside
 * its size. The memory is wiped when the last reference goes, so the file may hold a secret. */
int file_read(const char *path, size_t size_max, GBytes **content, struct error *error);

/* Makes the folder and any missing parents, durably. `mode` is for the last, less the umask. An existing
 * folder is fine, and keeps its mode. */
int folder_make(const char *path, mode_t mode, struct error *error);
/* Makes the creations, renames and removals in a folder durable. */
int folder_sync(const char *path, struct error *error);
