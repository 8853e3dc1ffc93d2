/* cli/mount_point.h: the kernel's table of mounts. */
#pragma once
#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#include "base/error.h"

struct mount_point {
    char path[PATH_MAX]; /* Absolute, and without symbolic links. */
    bool mounted;
    /* The rest describes the topmost mount. */
    bool is_volume;
    char type[32];
    dev_t device;
    uid_t owner; /* Of a volume: who mounted it. */
};

/* Fails only if the path cannot be followed. A file system mounted on it is not asked anything. */
int mount_point_find(const char *path, struct mount_point *point, struct error *error);

enum unmount_mode {
    UNMOUNT_IF_IDLE, /* EBUSY otherwise. */
    UNMOUNT_DETACH,  /* Out of the tree at once; what is open stays open. */
    UNMOUNT_ABORT,   /* The same, and the calls that wait for the daemon fail. */
};
/* Goes through fusermount3 unless this is root. */
int mount_point_unmount(const struct mount_point *point, enum unmount_mode mode, struct error *error);
