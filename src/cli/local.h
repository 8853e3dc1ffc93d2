/* cli/local.h: the folder of a cluster on one machine, which `up` and `down` share.
 *
 *     node1 ... nodeN   the nodes' folders
 *     ticket            an admin ticket; it appears once all the first nodes have joined
 *     mnt, mount.log    the volume `main` */
#pragma once
#include "base/error.h"

enum { LOCAL_NODES_MAX = 200 };

/* `number` counts from 1. The caller frees the result. */
char *local_node_path(const char *path, unsigned number);
/* Waits for any other `up` or `down` in that folder to end. The lock lasts until this process does. */
int local_lock(const char *path, struct error *error);
