/* layer/eviction.h: counts a cache's bytes against its limit, and chooses what goes to make room.
 *
 * It frees nothing and takes no lock: the cache asks for a victim, and removes it as it would any item. */
#pragma once
#include "base/bytes.h"

/* The first field of every item. */
struct evictable {
    GList link;
    size_t bytes;
};

/* Keeps the items in the order in which they should go, from the head. */
struct eviction_policy {
    void (*place_new)(GQueue *order, GList *link);
    void (*note_use)(GQueue *order, GList *link);
};

/* The least recently used goes first. */
extern const struct eviction_policy eviction_lru;

struct eviction {
    const struct eviction_policy *policy;
    uint64_t bytes, bytes_max;
    GQueue order;
};

void eviction_init(struct eviction *eviction, const struct eviction_policy *policy, uint64_t bytes_max);
void eviction_add(struct eviction *eviction, struct evictable *item, size_t bytes);
void eviction_remove(struct eviction *eviction, struct evictable *item);
void eviction_touch(struct eviction *eviction, struct evictable *item);
/* The item is unlikely to be wanted again, so it goes first under any policy. */
void eviction_demote(struct eviction *eviction, struct evictable *item);
bool eviction_has_room(const struct eviction *eviction, size_t bytes);
/* The item that should go first or, given one, next after it. NULL if there is none. */
struct evictable *eviction_select(const struct eviction *eviction, const struct evictable *after);
