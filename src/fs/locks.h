/* fs/locks.h: fcntl, OFD and flock locks across mounts.
 *
 * One record of the inode lists every client's locks. Each mount also remembers what it has told its users
 * that they hold, and keeps that within what the record says: rights leave its memory before the record and
 * enter it after. Every change writes the mount's whole share of the record from that memory, so one that
 * failed, or may have, is put right by any later one. The unlocker makes sure that there is one.
 *
 * A lock is taken from its holder only when it is in the way and the holder's lease has run out. The holder
 * then finds in its memory something that the record lacks. Reads and writes through the handles that took
 * the lock look for that in their own transaction, and fail with EIO from then on.
 *
 * Waiters poll, in no order, and deadlocks are not detected. */
#pragma once
#include "fs/handles.h"

/* On one file; beyond it ENOLCK. Giving up part of a lock may pass it, up to twice as far. */
enum { FILE_LOCKS_MAX = 1024 };

struct unlocker *unlocker_new(struct fs *fs);
void unlocker_free(struct unlocker *unlocker);
/* Waits until the cluster has heard of every unlock. ETIMEDOUT soon if it is out of reach. */
int unlocker_drain(struct unlocker *unlocker, struct call *call);

/* EIO if the handle has lost a lock. Call it before the attempt reads anything else of the inode. */
int locks_fence(struct operation *operation, struct open_handle *handle);
/* Drops the owner's range locks on the file. */
void locks_drop_owner(struct fs *fs, struct open_handle *handle, uint64_t owner);
/* Drops the locks that are held through this handle alone. */
void locks_drop_handle(struct fs *fs, struct open_handle *handle);
/* With the host's lock. */
void locks_wake_waiters(struct fs *fs, struct open_file *file);
