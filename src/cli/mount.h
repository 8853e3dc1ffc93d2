/* cli/mount.h: finding and removing mounts, for `shoal up` and `shoal down` as well.
 *
 * To make one, run `shoal mount`: its daemon is a process of its own. Nothing here asks the mounted file
 * system anything while its daemon lives, so all of it works when the cluster is unreachable. */
#pragma once
#include <stdbool.h>

#include "base/error.h"

enum mount_state {
    MOUNT_NONE,    /* Nothing is mounted there, or the path does not exist. */
    MOUNT_LIVE,    /* A volume, with its daemon. */
    MOUNT_DEAD,    /* A volume whose daemon was killed. `shoal mount` and mount_remove clear it. */
    MOUNT_FOREIGN, /* Another kind of file system. */
};
enum mount_state mount_state_of(const char *path);

/* Unmounts a volume, and returns once everything is durable and its daemon has exited. EINVAL if no volume
 * is mounted there. If the mount is in use, or its changes cannot be made durable, it stays; with `force` it
 * goes all the same, and lost changes are still an error. */
int mount_remove(const char *path, bool force, struct error *error);
