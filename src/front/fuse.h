/* front/fuse.h: serves a stack of layers to the kernel.
 *
 * Call front_mount, and when it is time to go, front_stop; then sync and close the layer, and call
 * front_free. Needs Linux 6.1 or later. front/fuse_cache.h explains how the kernel's caches are kept
 * coherent.
 *
 * Where a mount differs from a local file system:
 * - A mapping, and sendfile or splice through a descriptor that is already open, may lag behind other
 *   mounts until the next read or open here.
 * - The kernel cuts an append at about 1 MiB. It cuts one through a read-write descriptor at page boundaries,
 *   before Linux 6.6 or if O_APPEND was set after the open. Each piece is atomic, but another mount's append
 *   may fall between two of them.
 * - The kernel tells us of a last close only after close(2) has returned, so other mounts may see an flock
 *   or OFD lock for a moment longer.
 * - There is no O_TMPFILE.
 * - If the daemon is killed while an invalidation waits for a request, both hang in the kernel until the
 *   mount is aborted, which `shoal umount` and `shoal mount` do. */
#pragma once
#include <jansson.h>

#include "layer/layer.h"

struct front;

struct front_options {
    struct layer *layer; /* Its recalls come here until it is closed. */
    const char *mount_point;
    const char *name;    /* The source that mount(8) shows. */
    const char *options; /* More mount options, separated by commas; or NULL. */
    /* Runs once, on any thread, if the kernel ends the connection. Must not block. */
    void (*unmounted)(void *context);
    void *context;
};

/* Says why this process could not use FUSE at all, before any work is spent on a mount. */
int front_check_device(struct error *error);
/* Returns once the mount is being served. */
int front_mount(const struct front_options *options, struct front **out, struct error *error);
/* The st_dev of the mount's files. */
dev_t front_device(const struct front *front);
/* Passes down what mappings have changed, fails all further requests, and releases every handle and inode.
 * The layer is not called after this. Removing the mount from the tree is left to the caller. */
void front_stop(struct front *front);
void front_free(struct front *front);

/* {"requests": {"lookup": 12, ...}, "inodes": ..., ...}. The caller owns it. */
json_t *front_counters(struct front *front);
