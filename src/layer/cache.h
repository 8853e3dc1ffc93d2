/* layer/cache.h: what caching layers have in common, which is deciding what of a reply may be kept.
 *
 * This is a pass-through layer that shows the attributes in every reply to its hooks, as either good to keep
 * or a reason to drop the inode. A cache answers what it can itself, and sends the rest through the calls
 * below. What it holds then includes every change that has returned, until valid_until_ms or a recall.
 *
 * Replies may come back in any order. While the attributes that are held are valid, `change` orders a reply
 * against them. Otherwise it cannot, because a refused change takes the number back, and a reply is kept
 * only if nothing happened to its inode since the call began. For that, recalls and changes leave the time
 * in fixed tables, by a hash of the inode. Two inodes that share a slot cost at worst a miss. */
#pragma once
#include "layer/eviction.h"
#include "layer/passthrough.h"

struct cache_options {
    uint64_t bytes_max;
    const struct eviction_policy *policy; /* NULL for eviction_lru. */
    uint64_t (*now_ms)(void);             /* NULL for clock_now_ms. */
};

struct cache_counters {
    uint64_t hits, misses, bytes;
};

/* For any layer that is built on this one. */
void cache_get_counters(struct layer *layer, struct cache_counters *counters);

/* ---- For the caches themselves ---- */

struct cache;

/* All run under the cache's lock. */
struct cache_hooks {
    /* The attributes that are held, even if they have lapsed, or NULL. */
    const struct attributes *(*find)(struct cache *, uint64_t inode);
    /* `changed` says that they come from a change, whose effect on names follows at once. */
    void (*keep)(struct cache *, const struct attributes *, bool changed);
    void (*drop)(struct cache *, uint64_t inode);
    void (*drop_all)(struct cache *);

    /* These may be NULL. Each follows the `keep` or `drop` of its directory. A child of 0 is absent. */
    void (*keep_name)(struct cache *, struct place, uint64_t child);
    void (*drop_name)(struct cache *, struct place);
    void (*keep_page)(struct cache *, uint64_t cursor, const struct listing *);
};

enum { CACHE_SLOT_BITS = 14 };

/* The first field of a caching layer. */
struct cache {
    struct passthrough through;
    const struct cache_hooks *hooks;
    uint64_t (*now_ms)(void);

    /* Recalls take this under locks of the layers below, so never hold it while calling down. */
    GMutex lock;
    struct eviction eviction;
    uint64_t hits, misses;

    /* Private. Time is counted in events here. */
    _Atomic uint64_t events;
    uint64_t all_changed_at;
    uint64_t recalled_at[1 << CACHE_SLOT_BITS], changed_at[1 << CACHE_SLOT_BITS];
};

/* The struct must be zeroed, and ready for the hooks. Takes over `below`. */
void cache_init(struct cache *cache, struct layer *below, const struct cache_options *options,
                const struct cache_hooks *hooks);
/* Closes the layer below, and drops everything. */
void cache_fini(struct cache *cache);

/* The moment, for cache_check_recall. */
uint64_t cache_begin(struct cache *cache);
/* With the lock: makes the attributes uncacheable if their inode was recalled since `began`. */
void cache_check_recall(struct cache *cache, uint64_t began, struct attributes *attributes);

/* These call down and learn from the reply. Make them without the lock. */
int cache_pass_lookup(struct layer *layer, struct call *call, struct place place, struct entry *entry);
int cache_pass_get_attributes(struct layer *layer, struct call *call, uint64_t inode,
                              struct attributes *attributes);
int cache_pass_list(struct layer *layer, struct call *call, uint64_t directory, uint64_t cursor, size_t limit,
                    bool with_attributes, struct listing *listing);
int cache_pass_read(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
                    size_t size, uint8_t *into, size_t *got, struct attributes *attributes);
