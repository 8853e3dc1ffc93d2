#include "layer/cache.h"

#include <errno.h>
#include <fcntl.h>

#include "base/clock.h"

enum effect { ONLY_LOOKS, CHANGES };

/* A call that has gone down. */
struct passage {
    struct cache *cache;
    enum effect effect;
    uint64_t began;
    uint64_t now_ms; /* When it came back. */
};

/* ---- Judging replies ---- */

static size_t slot_of(uint64_t inode)
{
    return inode * 0x9e3779b97f4a7c15U >> (64 - CACHE_SLOT_BITS);
}

uint64_t cache_begin(struct cache *cache)
{
    return cache->events;
}

void cache_check_recall(struct cache *cache, uint64_t began, struct attributes *attributes)
{
    if (cache->recalled_at[slot_of(attributes->inode)] > began)
        attributes->valid_until_ms = 0;
}

static struct passage go_down(struct layer *layer, enum effect effect)
{
    struct cache *cache = (struct cache *)layer;
    return (struct passage){.cache = cache, .effect = effect, .began = cache_begin(cache)};
}

static void lock_for_reply(struct passage *passage)
{
    g_mutex_lock(&passage->cache->lock);
    passage->now_ms = passage->cache->now_ms();
}

static int unlock_and_return(const struct passage *passage, int rc)
{
    g_mutex_unlock(&passage->cache->lock);
    return rc;
}

static void note_change(struct cache *cache, uint64_t inode)
{
    cache->changed_at[slot_of(inode)] = ++cache->events;
}

static void doubt(struct cache *cache, uint64_t inode)
{
    note_change(cache, inode);
    cache->hooks->drop(cache, inode);
}

static bool is_latest(const struct passage *passage, const struct attributes *reply)
{
    struct cache *cache = passage->cache;
    const struct attributes *held = cache->hooks->find(cache, reply->inode);
    if (held && passage->now_ms < held->valid_until_ms)
        return reply->change >= held->change;
    return MAX(cache->changed_at[slot_of(reply->inode)], cache->all_changed_at) <= passage->began;
}

static void learn(const struct passage *passage, struct attributes *reply)
{
    struct cache *cache = passage->cache;
    if (reply->inode == 0)
        return;
    cache_check_recall(cache, passage->began, reply);
    if (reply->valid_until_ms <= passage->now_ms || !is_latest(passage, reply)) {
        doubt(cache, reply->inode);
        return;
    }
    if (passage->effect == CHANGES)
        note_change(cache, reply->inode);
    cache->hooks->keep(cache, reply, passage->effect == CHANGES);
}

static void learn_name(struct cache *cache, struct place place, uint64_t child)
{
    if (cache->hooks->keep_name)
        cache->hooks->keep_name(cache, place, child);
}

static bool is_refusal(int rc)
{
    return rc == ENOENT || rc == EEXIST || rc == ENOTEMPTY || rc == ENOTDIR || rc == EISDIR || rc == EINVAL ||
           rc == ENAMETOOLONG;
}

/* A failed remove or rename may have taken effect, and does not say on which inodes. */
static void doubt_unnamed(struct cache *cache, int rc)
{
    if (is_refusal(rc))
        return;
    cache->all_changed_at = ++cache->events;
    cache->hooks->drop_all(cache);
}

static int return_attributes(struct passage *passage, int rc, uint64_t inode, struct attributes *reply)
{
    lock_for_reply(passage);
    if (rc == 0)
        learn(passage, reply);
    else
        doubt(passage->cache, inode);
    return unlock_and_return(passage, rc);
}

static int return_entry(struct passage *passage, int rc, struct place place, struct entry *entry)
{
    lock_for_reply(passage);
    if (rc == 0) {
        learn(passage, &entry->child);
        learn(passage, &entry->parent);
        learn_name(passage->cache, place, entry->child.inode);
    } else {
        doubt(passage->cache, place.parent);
    }
    return unlock_and_return(passage, rc);
}

/* ---- Names ---- */

int cache_pass_lookup(struct layer *layer, struct call *call, struct place place, struct entry *entry)
{
    struct passage passage = go_down(layer, ONLY_LOOKS);
    int rc = CALL_BELOW(layer, lookup, call, place, entry);
    return return_entry(&passage, rc, place, entry);
}

static int pass_make(struct layer *layer, struct call *call, struct place place,
                     const struct creation *creation, int open_flags, struct handle **handle,
                     struct entry *entry)
{
    struct passage passage = go_down(layer, CHANGES);
    int rc = CALL_BELOW(layer, make, call, place, creation, open_flags, handle, entry);
    return return_entry(&passage, rc, place, entry);
}

static int pass_link(struct layer *layer, struct call *call, uint64_t inode, struct place place,
                     struct entry *entry)
{
    struct passage passage = go_down(layer, CHANGES);
    int rc = CALL_BELOW(layer, link, call, inode, place, entry);
    if (rc != 0)
        return_attributes(&passage, rc, inode, &entry->child);
    return return_entry(&passage, rc, place, entry);
}

static int pass_remove(struct layer *layer, struct call *call, struct place place, bool directory,
                       struct entry *entry)
{
    struct passage passage = go_down(layer, CHANGES);
    int rc = CALL_BELOW(layer, remove, call, place, directory, entry);
    lock_for_reply(&passage);
    if (rc == 0) {
        learn(&passage, &entry->child);
        learn(&passage, &entry->parent);
        learn_name(passage.cache, place, 0);
    } else {
        doubt(passage.cache, place.parent);
        doubt_unnamed(passage.cache, rc);
    }
    return unlock_and_return(&passage, rc);
}

static int pass_rename(struct layer *layer, struct call *call, struct place from, struct place to,
                       unsigned flags, struct renamed *renamed)
{
    struct passage passage = go_down(layer, CHANGES);
    struct cache *cache = passage.cache;
    int rc = CALL_BELOW(layer, rename, call, from, to, flags, renamed);
    lock_for_reply(&passage);
    if (rc == 0) {
        learn(&passage, &renamed->moved);
        learn(&passage, &renamed->replaced);
        learn(&passage, &renamed->old_parent);
        learn(&passage, &renamed->new_parent);
        /* The old name may be absent, exchanged, a whiteout, or another link to the same file. */
        if (cache->hooks->drop_name)
            cache->hooks->drop_name(cache, from);
        learn_name(cache, to, renamed->moved.inode);
    } else {
        doubt(cache, from.parent);
        doubt(cache, to.parent);
        doubt_unnamed(cache, rc);
    }
    return unlock_and_return(&passage, rc);
}

int cache_pass_list(struct layer *layer, struct call *call, uint64_t directory, uint64_t cursor, size_t limit,
                    bool with_attributes, struct listing *listing)
{
    struct passage passage = go_down(layer, ONLY_LOOKS);
    int rc = CALL_BELOW(layer, list, call, directory, cursor, limit, with_attributes, listing);
    if (rc != 0)
        return return_attributes(&passage, rc, directory, &listing->directory);
    lock_for_reply(&passage);
    for (guint i = 0; with_attributes && i < listing->entries->len; i++)
        learn(&passage, &g_array_index(listing->entries, struct listed, i).attributes);
    learn(&passage, &listing->directory);
    if (passage.cache->hooks->keep_page)
        passage.cache->hooks->keep_page(passage.cache, cursor, listing);
    return unlock_and_return(&passage, 0);
}

/* ---- Single inodes ---- */

int cache_pass_get_attributes(struct layer *layer, struct call *call, uint64_t inode,
                              struct attributes *attributes)
{
    struct passage passage = go_down(layer, ONLY_LOOKS);
    int rc = CALL_BELOW(layer, get_attributes, call, inode, attributes);
    return return_attributes(&passage, rc, inode, attributes);
}

static int pass_set_attributes(struct layer *layer, struct call *call, uint64_t inode, struct handle *handle,
                               unsigned fields, const struct attributes *values,
                               struct attributes *attributes)
{
    struct passage passage = go_down(layer, CHANGES);
    int rc = CALL_BELOW(layer, set_attributes, call, inode, handle, fields, values, attributes);
    return return_attributes(&passage, rc, inode, attributes);
}

static int pass_set_xattr(struct layer *layer, struct call *call, uint64_t inode, const char *name,
                          const struct slice *value, int flags, struct attributes *attributes)
{
    struct passage passage = go_down(layer, CHANGES);
    int rc = CALL_BELOW(layer, set_xattr, call, inode, name, value, flags, attributes);
    return return_attributes(&passage, rc, inode, attributes);
}

static int pass_open(struct layer *layer, struct call *call, uint64_t inode, int flags,
                     struct handle **handle, struct attributes *attributes)
{
    struct passage passage = go_down(layer, flags & O_TRUNC ? CHANGES : ONLY_LOOKS);
    int rc = CALL_BELOW(layer, open, call, inode, flags, handle, attributes);
    return return_attributes(&passage, rc, inode, attributes);
}

int cache_pass_read(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
                    size_t size, uint8_t *into, size_t *got, struct attributes *attributes)
{
    struct passage passage = go_down(layer, ONLY_LOOKS);
    int rc = CALL_BELOW(layer, read, call, handle, offset, size, into, got, attributes);
    return return_attributes(&passage, rc, handle->inode, attributes);
}

static int pass_write(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
                      struct slice data, unsigned flags, struct written *written)
{
    struct passage passage = go_down(layer, CHANGES);
    int rc = CALL_BELOW(layer, write, call, handle, offset, data, flags, written);
    return return_attributes(&passage, rc, handle->inode, &written->attributes);
}

static int pass_allocate(struct layer *layer, struct call *call, struct handle *handle, int mode,
                         uint64_t offset, uint64_t size, struct attributes *attributes)
{
    struct passage passage = go_down(layer, CHANGES);
    int rc = CALL_BELOW(layer, allocate, call, handle, mode, offset, size, attributes);
    return return_attributes(&passage, rc, handle->inode, attributes);
}

/* ---- The layer ---- */

static bool on_recall(void *context, struct recall *recall)
{
    struct cache *cache = context;
    g_mutex_lock(&cache->lock);
    cache->recalled_at[slot_of(recall->inode)] = ++cache->events;
    cache->hooks->drop(cache, recall->inode);
    g_mutex_unlock(&cache->lock);
    return layer_recall(&cache->through.layer, recall);
}

void cache_init(struct cache *cache, struct layer *below, const struct cache_options *options,
                const struct cache_hooks *hooks)
{
    cache->hooks = hooks;
    cache->now_ms = options->now_ms ? options->now_ms : clock_now_ms;
    g_mutex_init(&cache->lock);
    eviction_init(&cache->eviction, options->policy ? options->policy : &eviction_lru, options->bytes_max);
    passthrough_init(&cache->through, below);
    below->on_recall = on_recall;

    struct layer_ops *ops = &cache->through.ops;
    ops->lookup = cache_pass_lookup;
    ops->make = pass_make;
    ops->link = pass_link;
    ops->remove = pass_remove;
    ops->rename = pass_rename;
    ops->list = cache_pass_list;
    ops->get_attributes = cache_pass_get_attributes;
    ops->set_attributes = pass_set_attributes;
    ops->set_xattr = pass_set_xattr;
    ops->open = pass_open;
    ops->read = cache_pass_read;
    ops->write = pass_write;
    ops->allocate = pass_allocate;
}

void cache_fini(struct cache *cache)
{
    cache->through.below->ops->close(cache->through.below);
    cache->hooks->drop_all(cache);
    g_mutex_clear(&cache->lock);
}

void cache_get_counters(struct layer *layer, struct cache_counters *counters)
{
    struct cache *cache = (struct cache *)layer;
    g_mutex_lock(&cache->lock);
    *counters = (struct cache_counters){cache->hits, cache->misses, cache->eviction.bytes};
    g_mutex_unlock(&cache->lock);
}
