/* Gives replies their timeouts, and remembers what was given. */
#include <assert.h>

#include "base/clock.h"
#include "front/fuse_cache_private.h"

enum { NAME_BYTES_MAX = 16 << 20 };

static_assert(sizeof(gpointer) == sizeof(uint64_t), "inode maps keep their numbers in pointers");

static guint hash_inode(gconstpointer inode)
{
    return (guint)inode_slot(GPOINTER_TO_SIZE(inode), 32);
}

GHashTable *inode_map_new(void)
{
    return g_hash_table_new(hash_inode, NULL);
}

uint64_t inode_map_get(GHashTable *map, uint64_t inode)
{
    return GPOINTER_TO_SIZE(g_hash_table_lookup(map, GSIZE_TO_POINTER(inode)));
}

void inode_map_set(GHashTable *map, uint64_t inode, uint64_t value)
{
    if (value == 0)
        g_hash_table_remove(map, GSIZE_TO_POINTER(inode));
    else
        g_hash_table_insert(map, GSIZE_TO_POINTER(inode), GSIZE_TO_POINTER(value));
}

struct kernel_cache *kernel_cache_new(struct fuse_session *session)
{
    struct kernel_cache *cache = g_new0(struct kernel_cache, 1);
    cache->session = session;
    cache->inodes = inode_map_new();
    cache->revoking = inode_map_new();
    cache->directories = id_table_new(g_free);
    cache->pages = id_table_new(g_free);
    cache->fresh_files = id_table_new(g_free);
    cache->stamps = g_new0(struct stamp, 1 << STAMP_SLOT_BITS);
    inode_map_set(cache->inodes, LAYER_ROOT, INODE_ONE_LOOKUP);
    revoker_start(cache);
    return cache;
}

void kernel_cache_set_can_expire(struct kernel_cache *cache, bool can_expire)
{
    cache->can_expire = can_expire;
}

void kernel_cache_free(struct kernel_cache *cache)
{
    directories_sweep(cache, UINT64_MAX);
    g_hash_table_unref(cache->inodes);
    g_hash_table_unref(cache->revoking);
    g_hash_table_unref(cache->directories);
    g_hash_table_unref(cache->pages);
    g_hash_table_unref(cache->fresh_files);
    g_free(cache->stamps);
    g_free(cache);
}

void kernel_cache_add_counters(struct kernel_cache *cache, json_t *counters)
{
    g_mutex_lock(&cache->lock);
    json_object_set_new(counters, "inodes", json_integer(g_hash_table_size(cache->inodes)));
    json_object_set_new(counters, "recalls", json_integer((json_int_t)cache->recalls));
    json_object_set_new(counters, "recalls_timed_out", json_integer((json_int_t)cache->recalls_timed_out));
    json_object_set_new(counters, "page_drops", json_integer((json_int_t)cache->page_drops));
    g_mutex_unlock(&cache->lock);
}

uint64_t kernel_cache_recalls(struct kernel_cache *cache)
{
    return cache->recalls;
}

/* Inodes share slots, so now and then a reply goes uncached for another's recall. */
static bool was_overtaken(const struct kernel_cache *cache, uint64_t recalls_before, uint64_t inode)
{
    return cache->recalled_at[inode_slot(inode, RECALL_SLOT_BITS)] > recalls_before;
}

static uint64_t allowed_ms(const struct kernel_cache *cache, uint64_t recalls_before,
                           const struct attributes *attributes, uint64_t now_ms)
{
    if (attributes->valid_until_ms <= now_ms + MARGIN_MS ||
        was_overtaken(cache, recalls_before, attributes->inode))
        return 0;
    return attributes->valid_until_ms - now_ms - MARGIN_MS;
}

static double seconds(uint64_t duration_ms)
{
    return (double)duration_ms / 1000;
}

/* ---- Attributes ---- */

/* `word` is the inode's value in the map of inodes. */
static uint64_t grant_attributes(struct kernel_cache *cache, uint64_t recalls_before, enum reply_kind kind,
                                 const struct attributes *attributes, uint64_t word, uint64_t now_ms)
{
    uint64_t timeout_ms = allowed_ms(cache, recalls_before, attributes, now_ms);
    bool pages_in_doubt = S_ISREG(attributes->mode) && pages_note_reply(cache, attributes);
    if (kind == REPLY_GETATTR)
        word &= ~(uint64_t)INODE_LOOSE_ACL;
    if (kind == REPLY_CREATE)
        timeout_ms = MIN(timeout_ms, ENTRY_TIMEOUT_MAX_MS);
    if (word == 0 || kind == REPLY_CHANGE || pages_in_doubt || (word & INODE_LOOSE_ACL))
        timeout_ms = 0;

    word = timeout_ms > 0 ? word | INODE_HELD | INODE_TRUSTED : word & ~(uint64_t)INODE_TRUSTED;
    inode_map_set(cache->inodes, attributes->inode, word);
    cache->attributes_until_ms = MAX(cache->attributes_until_ms, now_ms + timeout_ms + MARGIN_MS);
    return timeout_ms;
}

double kernel_cache_grant_attributes(struct kernel_cache *cache, uint64_t recalls_before,
                                     enum reply_kind kind, const struct attributes *attributes)
{
    g_mutex_lock(&cache->lock);
    uint64_t word = inode_map_get(cache->inodes, attributes->inode);
    uint64_t timeout_ms = grant_attributes(cache, recalls_before, kind, attributes, word, clock_now_ms());
    g_mutex_unlock(&cache->lock);
    return seconds(timeout_ms);
}

void kernel_cache_grant_acl(struct kernel_cache *cache, uint64_t recalls_before, uint64_t inode)
{
    g_mutex_lock(&cache->lock);
    uint64_t word = inode_map_get(cache->inodes, inode);
    if (word != 0 && (!(word & INODE_TRUSTED) || was_overtaken(cache, recalls_before, inode)))
        inode_map_set(cache->inodes, inode, word | INODE_LOOSE_ACL);
    g_mutex_unlock(&cache->lock);
}

void kernel_cache_confirm_creation(struct kernel_cache *cache, uint64_t inode)
{
    g_mutex_lock(&cache->lock);
    g_hash_table_remove(cache->fresh_files, &inode);
    g_mutex_unlock(&cache->lock);
}

bool kernel_cache_knows(struct kernel_cache *cache, uint64_t inode)
{
    g_mutex_lock(&cache->lock);
    bool known = inode_map_get(cache->inodes, inode) != 0;
    g_mutex_unlock(&cache->lock);
    return known;
}

bool kernel_cache_forget(struct kernel_cache *cache, uint64_t inode, uint64_t lookups)
{
    if (inode == LAYER_ROOT)
        return false;
    g_mutex_lock(&cache->lock);
    uint64_t word = inode_map_get(cache->inodes, inode);
    bool forgotten = word / INODE_ONE_LOOKUP <= lookups;
    inode_map_set(cache->inodes, inode, forgotten ? 0 : word - lookups * INODE_ONE_LOOKUP);
    g_mutex_unlock(&cache->lock);
    return forgotten && word != 0;
}

static gboolean take_inode(gpointer key, gpointer value, gpointer inodes)
{
    (void)value;
    uint64_t inode = GPOINTER_TO_SIZE(key);
    if (inode != LAYER_ROOT)
        g_array_append_val(inodes, inode);
    return inode != LAYER_ROOT;
}

GArray *kernel_cache_forget_all(struct kernel_cache *cache)
{
    GArray *inodes = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_mutex_lock(&cache->lock);
    g_hash_table_foreach_remove(cache->inodes, take_inode, inodes);
    g_mutex_unlock(&cache->lock);
    return inodes;
}

/* ---- Entries ---- */

struct directory *directory_get(struct kernel_cache *cache, uint64_t inode)
{
    struct directory *directory = g_hash_table_lookup(cache->directories, &inode);
    if (!directory) {
        directory = g_new0(struct directory, 1);
        directory->inode = inode;
        g_hash_table_insert(cache->directories, &directory->inode, directory);
    }
    return directory;
}

static void age_names(struct kernel_cache *cache, struct directory *directory)
{
    if (directory->older_names) {
        cache->name_bytes -= directory->older_names->len;
        g_string_free(directory->older_names, TRUE);
    }
    directory->older_names = g_steal_pointer(&directory->names);
}

void directory_clear(struct kernel_cache *cache, struct directory *directory)
{
    age_names(cache, directory);
    age_names(cache, directory);
    directory->until_ms = 0;
}

void directories_sweep(struct kernel_cache *cache, uint64_t now_ms)
{
    GHashTableIter cursor;
    gpointer value;
    g_hash_table_iter_init(&cursor, cache->directories);
    while (g_hash_table_iter_next(&cursor, NULL, &value)) {
        struct directory *directory = value;
        age_names(cache, directory);
        if (MAX(directory->until_ms, directory->uncached_until_ms) <= now_ms) {
            directory_clear(cache, directory);
            g_hash_table_iter_remove(&cursor);
        }
    }
}

static void remember_name(struct kernel_cache *cache, struct directory *directory, const char *name,
                          bool is_directory, uint64_t until_ms)
{
    directory->additions++;
    directory->until_ms = MAX(directory->until_ms, until_ms);
    if (is_directory && !cache->can_expire) {
        directory->expire_after_ms = MAX(directory->expire_after_ms, until_ms);
        return;
    }
    /* A name is usually looked up just before it is made. */
    if (!directory->names)
        directory->names = g_string_new(NULL);
    else if (strcmp(directory->names->str + directory->last_name, name) == 0)
        return;
    size_t size = strlen(name) + 1;
    directory->last_name = directory->names->len;
    g_string_append_len(directory->names, name, (gssize)size);
    cache->name_bytes += size;
}

static uint64_t grant_name(struct kernel_cache *cache, uint64_t recalls_before, const char *name,
                           const struct entry *entry, bool may_revalidate, uint64_t now_ms)
{
    uint64_t timeout_ms = allowed_ms(cache, recalls_before, &entry->parent, now_ms);
    if (timeout_ms == 0 || cache->name_bytes >= NAME_BYTES_MAX)
        return 0;
    struct directory *directory = directory_get(cache, entry->parent.inode);
    if (now_ms < directory->uncached_until_ms)
        return 0;
    timeout_ms = MIN(timeout_ms, ENTRY_TIMEOUT_MAX_MS);
    bool is_directory = entry->child.inode != 0 && S_ISDIR(entry->child.mode);
    remember_name(cache, directory, name, is_directory, now_ms + timeout_ms + MARGIN_MS);
    if (may_revalidate && cache->can_expire)
        directory->expire_after_ms = now_ms + APPLY_MS;
    return timeout_ms;
}

static void remember_creation(struct kernel_cache *cache, const struct entry *entry, uint64_t until_ms)
{
    struct fresh_file *fresh = g_new(struct fresh_file, 1);
    *fresh = (struct fresh_file){entry->child.inode, entry->parent.inode, until_ms};
    g_hash_table_replace(cache->fresh_files, &fresh->inode, fresh);
}

void kernel_cache_grant_entry(struct kernel_cache *cache, uint64_t recalls_before, enum reply_kind kind,
                              const char *name, const struct entry *entry, struct fuse_entry_param *reply)
{
    g_mutex_lock(&cache->lock);
    uint64_t now_ms = clock_now_ms();
    uint64_t word = 0;
    if (entry->child.inode != 0) {
        word = inode_map_get(cache->inodes, entry->child.inode);
        uint64_t timeout_ms =
            grant_attributes(cache, recalls_before, kind, &entry->child, word + INODE_ONE_LOOKUP, now_ms);
        if (kind == REPLY_CREATE && timeout_ms > 0)
            remember_creation(cache, entry, now_ms + timeout_ms + MARGIN_MS);
        reply->attr_timeout = seconds(timeout_ms);
    }
    bool may_revalidate = kind == REPLY_LOOKUP && word != 0;
    reply->entry_timeout = seconds(grant_name(cache, recalls_before, name, entry, may_revalidate, now_ms));
    g_mutex_unlock(&cache->lock);
}

void kernel_cache_move_entry(struct kernel_cache *cache, uint64_t recalls_before, uint64_t old_parent,
                             const struct attributes *new_parent, const char *name, bool is_directory)
{
    g_mutex_lock(&cache->lock);
    const struct directory *from = g_hash_table_lookup(cache->directories, &old_parent);
    if (from && from->until_ms > clock_now_ms()) {
        struct directory *to = directory_get(cache, new_parent->inode);
        remember_name(cache, to, name, is_directory, from->until_ms);
        to->expire_after_ms = MAX(to->expire_after_ms, from->expire_after_ms);
        if (new_parent->valid_until_ms < from->until_ms || was_overtaken(cache, recalls_before, to->inode))
            revoke_entries(cache, to);
    }
    g_mutex_unlock(&cache->lock);
}
