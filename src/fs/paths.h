/* fs/paths.h: finds where inodes are in a volume, for messages to people.
 *
 * It follows parents and searches each for the name. Directories are remembered, up to a limit, so that many
 * files of one cost a single search; a path may therefore be out of date. Call these from one task. */
#pragma once
#include "table/table.h"

/* The table must outlive it. */
struct paths *paths_new(struct table *table);
void paths_free(struct paths *paths);

/* Gives "/a/b", in raw bytes that have yet to be escaped. Where the way up ends early it starts with
 * "<inode N>" instead: at an inode that is gone or has no name, or at a hard link whose first name is gone.
 * The caller frees it. */
char *paths_find(struct paths *paths, struct call *call, uint64_t inode);
/* The inode has just been given this name. */
void paths_learn(struct paths *paths, uint64_t inode, uint64_t parent, const char *name);
