#include "fs/lock_list.h"

#include <fcntl.h>

static const struct lock *lock_at(const GArray *list, size_t index)
{
    return &g_array_index(list, struct lock, index);
}

static bool overlap(const struct file_lock *a, const struct file_lock *b)
{
    return a->first <= b->last && b->first <= a->last;
}

static bool adjoin(const struct file_lock *a, const struct file_lock *b)
{
    return (a->first > 0 && a->first - 1 == b->last) || (b->first > 0 && b->first - 1 == a->last);
}

GArray *lock_list_new(void)
{
    return g_array_new(false, false, sizeof(struct lock));
}

bool lock_same_owner(const struct lock *a, const struct lock *b)
{
    return a->client == b->client && a->range.kind == b->range.kind && a->range.owner == b->range.owner;
}

/* Appends what is left of `old` outside the range. */
static void append_remains(GArray *list, const struct lock *old, const struct file_lock *range)
{
    struct lock before = *old;
    struct lock after = *old;
    if (old->range.first < range->first) {
        before.range.last = range->first - 1;
        g_array_append_val(list, before);
    }
    if (old->range.last > range->last) {
        after.range.first = range->last + 1;
        g_array_append_val(list, after);
    }
}

void lock_list_apply(GArray *list, const struct lock *lock)
{
    struct lock merged = *lock;
    for (unsigned i = list->len; i-- > 0;) {
        struct lock old = *lock_at(list, i);
        bool merges = old.range.type == lock->range.type;
        if (!lock_same_owner(&old, lock) ||
            !(overlap(&old.range, &lock->range) || (merges && adjoin(&old.range, &lock->range))))
            continue;
        g_array_remove_index(list, i);
        if (merges) {
            merged.range.first = MIN(merged.range.first, old.range.first);
            merged.range.last = MAX(merged.range.last, old.range.last);
        } else {
            append_remains(list, &old, &lock->range);
        }
    }
    if (lock->range.type != F_UNLCK)
        g_array_append_val(list, merged);
}

static const struct lock *find_stronger(const GArray *list, const struct lock *lock)
{
    for (size_t i = 0; i < list->len; i++) {
        const struct lock *old = lock_at(list, i);
        if (lock_same_owner(old, lock) && overlap(&old->range, &lock->range) &&
            old->range.type != lock->range.type && lock->range.type != F_WRLCK)
            return old;
    }
    return NULL;
}

bool lock_list_weaken(GArray *list, const struct lock *lock)
{
    bool weakened = false;
    for (const struct lock *old; (old = find_stronger(list, lock)); weakened = true) {
        struct lock part = *lock;
        part.range.first = MAX(old->range.first, lock->range.first);
        part.range.last = MIN(old->range.last, lock->range.last);
        lock_list_apply(list, &part);
    }
    return weakened;
}

void lock_list_remove_client(GArray *list, uint64_t client)
{
    unsigned kept = 0;
    for (size_t i = 0; i < list->len; i++)
        if (lock_at(list, i)->client != client)
            g_array_index(list, struct lock, kept++) = *lock_at(list, i);
    g_array_set_size(list, kept);
}

const struct lock *lock_list_find_conflict(const GArray *list, const struct lock *lock)
{
    for (size_t i = 0; lock->range.type != F_UNLCK && i < list->len; i++) {
        const struct lock *other = lock_at(list, i);
        if (other->range.kind == lock->range.kind && !lock_same_owner(other, lock) &&
            overlap(&other->range, &lock->range) &&
            (other->range.type == F_WRLCK || lock->range.type == F_WRLCK))
            return other;
    }
    return NULL;
}

static const struct lock *find_holding(const GArray *list, const struct lock *lock, uint64_t offset)
{
    for (size_t i = 0; i < list->len; i++) {
        const struct lock *held = lock_at(list, i);
        if (held->range.first <= offset && offset <= held->range.last && lock_same_owner(held, lock) &&
            (held->range.type == F_WRLCK || lock->range.type == F_RDLCK))
            return held;
    }
    return NULL;
}

bool lock_list_covers(const GArray *list, const struct lock *lock)
{
    const struct lock *held = find_holding(list, lock, lock->range.first);
    while (held && held->range.last < lock->range.last)
        held = find_holding(list, lock, held->range.last + 1);
    return held != NULL;
}

bool lock_list_has_owner(const GArray *list, const struct lock *lock)
{
    for (size_t i = 0; i < list->len; i++)
        if (lock_same_owner(lock_at(list, i), lock))
            return true;
    return false;
}
