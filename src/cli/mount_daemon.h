/* cli/mount_daemon.h: the life of a mount, from mounting until everything is durable.
 *
 * It finishes on an order from `shoal umount`, on a plain umount(8), and on SIGTERM, SIGINT or SIGHUP. If the
 * cluster is unreachable then, it keeps trying, since it holds the only copy; a second signal gives up. */
#pragma once
#include "cli/mount_point.h"
#include "front/fuse.h"
#include "table/table.h"

struct mount_daemon_options {
    struct layer *layer;
    struct table *table; /* These three are for their counters. */
    struct layer *metadata_cache, *data_cache;
    const char *volume, *mount_point, *mount_options;
};

struct mount_daemon;

/* Call it before any thread starts, so that the signals reach mount_daemon_run. */
void mount_daemon_block_signals(void);
/* Sets *out even if it fails. */
int mount_daemon_start(const struct mount_daemon_options *options, struct mount_daemon **out,
                       struct error *error);
/* Makes mount_daemon_run unmount and finish. */
void mount_daemon_finish(struct mount_daemon *daemon);
/* Returns when the layer is no longer used: 0 if everything is durable. */
int mount_daemon_run(struct mount_daemon *daemon, struct error *error);
/* Close the layer first. */
void mount_daemon_free(struct mount_daemon *daemon);
