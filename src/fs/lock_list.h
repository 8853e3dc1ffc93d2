/* fs/lock_list.h: lists of file locks, with the POSIX rules for splitting, merging and conflict. Pure.
 *
 * A list is a GArray of struct lock, in no order. An owner is a client, a kind of lock and a number. */
#pragma once
#include "layer/layer.h"

struct lock {
    uint64_t client;
    struct file_lock range;
};

GArray *lock_list_new(void);
bool lock_same_owner(const struct lock *a, const struct lock *b);

/* Gives the range to the owner with that type, whatever it had there. F_UNLCK takes it away. */
void lock_list_apply(GArray *list, const struct lock *lock);
/* Does the part of that which only gives up rights, and so needs nobody's consent. Returns whether any went.
 */
bool lock_list_weaken(GArray *list, const struct lock *lock);
void lock_list_remove_client(GArray *list, uint64_t client);

/* A lock of another owner that stands in the way, or NULL. */
const struct lock *lock_list_find_conflict(const GArray *list, const struct lock *lock);
/* Whether the owner holds the whole range, at least that strongly. */
bool lock_list_covers(const GArray *list, const struct lock *lock);
bool lock_list_has_owner(const GArray *list, const struct lock *lock);
