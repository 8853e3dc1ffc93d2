/* Inodes, names, pages of listings and link targets are separate items, so a huge directory is evicted bit by
 * bit. A name or a page counts only while it bears its directory's present edition. Voiding them all is thus
 * one step, which a recall needs; the void ones stay until they are replaced or evicted. */
#include "layer/metadata_cache.h"

#include <errno.h>

/* The allocator's header, and a share of a hash table that may be mostly empty. */
enum { ITEM_OVERHEAD = 48 };

enum item_kind { ITEM_INODE, ITEM_NAME, ITEM_PAGE, ITEM_TARGET };

struct key {
    enum item_kind kind;
    uint64_t inode;
    union {
        const char *name; /* Of an ITEM_NAME. */
        uint64_t cursor;  /* Of an ITEM_PAGE; 0 for the other kinds. */
    };
};

/* The first field of each of the four below. */
struct item {
    struct evictable evictable;
    struct key key;
};

struct cached_inode {
    struct item item;
    struct attributes attributes;
    uint64_t names_edition, pages_edition;
};

struct cached_name {
    struct item item;
    uint64_t edition, child;
    char name[];
};

struct page_entry {
    const char *name;
    uint64_t cursor, inode;
    uint32_t type;
};

struct cached_page {
    struct item item;
    uint64_t edition, parent;
    bool ended;
    guint count;
    struct page_entry entries[]; /* Their names follow. */
};

struct cached_target {
    struct item item;
    char target[];
};

struct metadata_cache {
    struct cache cache;
    GHashTable *items; /* The set of their keys. */
    uint64_t editions;
};

static struct metadata_cache *metadata_of(void *layer)
{
    return layer;
}

/* ---- Items ---- */

static guint key_hash(const void *pointer)
{
    const struct key *key = pointer;
    struct slice rest =
        key->kind == ITEM_NAME ? slice_of_text(key->name) : slice_of(&key->cursor, sizeof key->cursor);
    return (guint)slice_checksum(rest, key->inode) + key->kind;
}

static gboolean key_equal(const void *first, const void *second)
{
    const struct key *a = first;
    const struct key *b = second;
    return a->kind == b->kind && a->inode == b->inode &&
           (a->kind == ITEM_NAME ? strcmp(a->name, b->name) == 0 : a->cursor == b->cursor);
}

static struct key inode_key(uint64_t inode)
{
    return (struct key){ITEM_INODE, inode, .cursor = 0};
}

static struct key name_key(struct place place)
{
    return (struct key){ITEM_NAME, place.parent, .name = place.name};
}

static struct key page_key(uint64_t directory, uint64_t cursor)
{
    return (struct key){ITEM_PAGE, directory, .cursor = cursor};
}

static struct key target_key(uint64_t inode)
{
    return (struct key){ITEM_TARGET, inode, .cursor = 0};
}

/* Counts as a use. */
static void *find_item(struct cache *cache, struct key key)
{
    char *found = g_hash_table_lookup(metadata_of(cache)->items, &key);
    if (!found)
        return NULL;
    struct item *item = (void *)(found - offsetof(struct item, key));
    eviction_touch(&cache->eviction, &item->evictable);
    return item;
}

static void remove_item(struct cache *cache, struct item *item)
{
    if (!item)
        return;
    g_hash_table_remove(metadata_of(cache)->items, &item->key);
    eviction_remove(&cache->eviction, &item->evictable);
    g_free(item);
}

/* Takes the item, whose key must be new. Any item may be gone afterwards. */
static void add_item(struct cache *cache, struct item *item, size_t size)
{
    g_hash_table_add(metadata_of(cache)->items, &item->key);
    eviction_add(&cache->eviction, &item->evictable, size + ITEM_OVERHEAD);
    while (!eviction_has_room(&cache->eviction, 0))
        remove_item(cache, (struct item *)eviction_select(&cache->eviction, NULL));
}

static struct cached_inode *find_valid(struct cache *cache, uint64_t inode, uint64_t now_ms)
{
    struct cached_inode *cached = find_item(cache, inode_key(inode));
    return cached && now_ms < cached->attributes.valid_until_ms ? cached : NULL;
}

/* ---- Learning ---- */

static const struct attributes *find_attributes(struct cache *cache, uint64_t inode)
{
    struct cached_inode *cached = find_item(cache, inode_key(inode));
    return cached ? &cached->attributes : NULL;
}

static void drop(struct cache *cache, uint64_t inode)
{
    remove_item(cache, find_item(cache, inode_key(inode)));
}

static void drop_all(struct cache *cache)
{
    for (struct evictable *item; (item = eviction_select(&cache->eviction, NULL));)
        remove_item(cache, (struct item *)item);
}

static void update_directory(struct cache *cache, struct cached_inode *cached, const struct attributes *fresh,
                             bool changed)
{
    const struct attributes *held = &cached->attributes;
    /* Once they have lapsed, others may have changed the directory without a recall. */
    bool lapsed = cache->now_ms() >= held->valid_until_ms;
    if (fresh->content_change != held->content_change && (lapsed || !changed))
        cached->names_edition = ++metadata_of(cache)->editions;
    /* A page also tells the parent, which a move changes without touching the entries. */
    if (lapsed || fresh->change != held->change)
        cached->pages_edition = ++metadata_of(cache)->editions;
}

static void keep(struct cache *cache, const struct attributes *attributes, bool changed)
{
    struct cached_inode *cached = find_item(cache, inode_key(attributes->inode));
    if (attributes->links == 0) {
        /* It will cease to exist without a change passing here. */
        remove_item(cache, (struct item *)cached);
    } else if (cached) {
        if (S_ISDIR(attributes->mode))
            update_directory(cache, cached, attributes, changed);
        cached->attributes = *attributes;
    } else {
        uint64_t edition = ++metadata_of(cache)->editions;
        cached = g_new(struct cached_inode, 1);
        *cached = (struct cached_inode){{.key = inode_key(attributes->inode)}, *attributes, edition, edition};
        add_item(cache, &cached->item, sizeof *cached);
    }
}

static void store_name(struct cache *cache, struct place place, uint64_t child, uint64_t edition)
{
    struct cached_name *cached = find_item(cache, name_key(place));
    if (cached) {
        cached->edition = edition;
        cached->child = child;
        return;
    }
    size_t name_size = strlen(place.name) + 1;
    cached = g_malloc(sizeof *cached + name_size);
    *cached = (struct cached_name){{.key = name_key(place)}, edition, child};
    cached->item.key.name = memcpy(cached->name, place.name, name_size);
    add_item(cache, &cached->item, sizeof *cached + name_size);
}

static void keep_name(struct cache *cache, struct place place, uint64_t child)
{
    const struct cached_inode *directory = find_item(cache, inode_key(place.parent));
    if (directory)
        store_name(cache, place, child, directory->names_edition);
}

static void drop_name(struct cache *cache, struct place place)
{
    remove_item(cache, find_item(cache, name_key(place)));
}

static void store_page(struct cache *cache, uint64_t cursor, const struct listing *listing, uint64_t edition)
{
    const struct listed *listed = (const void *)listing->entries->data;
    guint count = listing->entries->len;
    size_t size = sizeof(struct cached_page) + count * sizeof(struct page_entry);
    for (guint i = 0; i < count; i++)
        size += strlen(listed[i].name) + 1;

    struct key key = page_key(listing->directory.inode, cursor);
    struct cached_page *page = g_malloc(size);
    *page = (struct cached_page){{.key = key}, edition, listing->parent, listing->ended, count};
    char *name = (char *)&page->entries[count];
    for (guint i = 0; i < count; i++) {
        const struct attributes *child = &listed[i].attributes;
        page->entries[i] = (struct page_entry){name, listed[i].cursor, child->inode, child->mode & S_IFMT};
        name = g_stpcpy(name, listed[i].name) + 1;
    }
    remove_item(cache, find_item(cache, key));
    add_item(cache, &page->item, size);
}

static void keep_page(struct cache *cache, uint64_t cursor, const struct listing *listing)
{
    uint64_t inode = listing->directory.inode;
    const struct cached_inode *directory = find_item(cache, inode_key(inode));
    if (!directory)
        return;
    uint64_t names_edition = directory->names_edition;
    store_page(cache, cursor, listing, directory->pages_edition);
    for (guint i = 0; i < listing->entries->len; i++) {
        const struct listed *listed = &g_array_index(listing->entries, struct listed, i);
        store_name(cache, (struct place){inode, listed->name}, listed->attributes.inode, names_edition);
    }
}

/* ---- Answering. Each answer_ function runs under the lock, and returns whether it could. ---- */

static struct cache *lock_cache(struct layer *layer)
{
    struct cache *cache = (struct cache *)layer;
    g_mutex_lock(&cache->lock);
    return cache;
}

static bool count_and_unlock(struct cache *cache, bool hit)
{
    cache->hits += hit;
    cache->misses += !hit;
    g_mutex_unlock(&cache->lock);
    return hit;
}

static bool answer_attributes(struct cache *cache, uint64_t inode, uint64_t now_ms,
                              struct attributes *attributes)
{
    const struct cached_inode *cached = find_valid(cache, inode, now_ms);
    if (cached)
        *attributes = cached->attributes;
    return cached != NULL;
}

static int get_attributes(struct layer *layer, struct call *call, uint64_t inode,
                          struct attributes *attributes)
{
    struct cache *cache = lock_cache(layer);
    if (count_and_unlock(cache, answer_attributes(cache, inode, cache->now_ms(), attributes)))
        return 0;
    return cache_pass_get_attributes(layer, call, inode, attributes);
}

static bool answer_lookup(struct cache *cache, struct place place, struct entry *entry)
{
    const struct cached_name *name = find_item(cache, name_key(place));
    if (!name)
        return false;
    uint64_t now_ms = cache->now_ms();
    const struct cached_inode *directory = find_valid(cache, place.parent, now_ms);
    if (!directory || name->edition != directory->names_edition)
        return false;
    *entry = (struct entry){.parent = directory->attributes};
    return name->child == 0 || answer_attributes(cache, name->child, now_ms, &entry->child);
}

static int lookup(struct layer *layer, struct call *call, struct place place, struct entry *entry)
{
    struct cache *cache = lock_cache(layer);
    if (count_and_unlock(cache, answer_lookup(cache, place, entry)))
        return 0;
    return cache_pass_lookup(layer, call, place, entry);
}

static void listed_clear(void *listed)
{
    g_free(((struct listed *)listed)->name);
}

/* A page is never cut short: only the layer below knows between which entries one may end. */
static bool answer_list(struct cache *cache, struct key key, size_t limit, bool with_attributes,
                        struct listing *listing)
{
    uint64_t now_ms = cache->now_ms();
    const struct cached_inode *directory = find_valid(cache, key.inode, now_ms);
    const struct cached_page *page = directory ? find_item(cache, key) : NULL;
    if (!page || page->edition != directory->pages_edition || page->count > limit)
        return false;
    g_autoptr(GArray) entries = g_array_sized_new(FALSE, FALSE, sizeof(struct listed), page->count);
    g_array_set_clear_func(entries, listed_clear);
    for (guint i = 0; i < page->count; i++) {
        const struct page_entry *entry = &page->entries[i];
        struct listed listed = {.cursor = entry->cursor, .attributes = {entry->inode, .mode = entry->type}};
        if (with_attributes && !answer_attributes(cache, entry->inode, now_ms, &listed.attributes))
            return false;
        listed.name = g_strdup(entry->name);
        g_array_append_val(entries, listed);
    }
    *listing = (struct listing){directory->attributes, page->parent, g_steal_pointer(&entries), page->ended};
    return true;
}

static int list(struct layer *layer, struct call *call, uint64_t directory, uint64_t cursor, size_t limit,
                bool with_attributes, struct listing *listing)
{
    struct cache *cache = lock_cache(layer);
    bool hit = answer_list(cache, page_key(directory, cursor), limit, with_attributes, listing);
    if (count_and_unlock(cache, hit))
        return 0;
    return cache_pass_list(layer, call, directory, cursor, limit, with_attributes, listing);
}

/* A link's target never changes, so its attributes are needed only to show that it still exists. */
static bool answer_target(struct cache *cache, uint64_t inode, char **target)
{
    const struct cached_target *cached = find_item(cache, target_key(inode));
    if (!cached || !find_valid(cache, inode, cache->now_ms()))
        return false;
    *target = g_strdup(cached->target);
    return true;
}

static void store_target(struct cache *cache, uint64_t inode, const char *target)
{
    if (find_item(cache, target_key(inode)))
        return;
    size_t target_size = strlen(target) + 1;
    struct cached_target *cached = g_malloc(sizeof *cached + target_size);
    cached->item.key = target_key(inode);
    memcpy(cached->target, target, target_size);
    add_item(cache, &cached->item, sizeof *cached + target_size);
}

static int read_link(struct layer *layer, struct call *call, uint64_t inode, char **target)
{
    struct cache *cache = lock_cache(layer);
    if (count_and_unlock(cache, answer_target(cache, inode, target)))
        return 0;
    int rc = CALL_BELOW(layer, read_link, call, inode, target);
    if (rc == 0) {
        store_target(lock_cache(layer), inode, *target);
        g_mutex_unlock(&cache->lock);
    }
    return rc;
}

static bool has_no_xattrs(struct layer *layer, uint64_t inode)
{
    struct cache *cache = lock_cache(layer);
    const struct cached_inode *cached = find_valid(cache, inode, cache->now_ms());
    return count_and_unlock(cache, cached && !cached->attributes.has_xattrs);
}

/* For any other name, the layer below may have a better error than ENODATA. */
static bool is_ordinary_xattr(const char *name)
{
    static const char *const prefixes[] = {"security.", "user.", "trusted."};
    for (size_t i = 0; i < G_N_ELEMENTS(prefixes); i++)
        if (g_str_has_prefix(name, prefixes[i]))
            return strlen(name) > strlen(prefixes[i]) && strlen(name) <= LAYER_NAME_MAX;
    return strcmp(name, "system.posix_acl_access") == 0 || strcmp(name, "system.posix_acl_default") == 0;
}

static int get_xattr(struct layer *layer, struct call *call, uint64_t inode, const char *name, GBytes **value)
{
    if (is_ordinary_xattr(name) && has_no_xattrs(layer, inode))
        return ENODATA;
    return CALL_BELOW(layer, get_xattr, call, inode, name, value);
}

static int list_xattrs(struct layer *layer, struct call *call, uint64_t inode, GBytes **names)
{
    if (!has_no_xattrs(layer, inode))
        return CALL_BELOW(layer, list_xattrs, call, inode, names);
    *names = g_bytes_new_static("", 0);
    return 0;
}

/* ---- The layer ---- */

static void close_layer(struct layer *layer)
{
    struct metadata_cache *metadata = metadata_of(layer);
    cache_fini(&metadata->cache);
    g_hash_table_unref(metadata->items);
    g_free(metadata);
}

static const struct cache_hooks HOOKS = {
    .find = find_attributes,
    .keep = keep,
    .drop = drop,
    .drop_all = drop_all,
    .keep_name = keep_name,
    .drop_name = drop_name,
    .keep_page = keep_page,
};

struct layer *metadata_cache_new(struct layer *below, const struct cache_options *options)
{
    struct metadata_cache *metadata = g_new0(struct metadata_cache, 1);
    metadata->items = g_hash_table_new(key_hash, key_equal);
    cache_init(&metadata->cache, below, options, &HOOKS);
    struct layer_ops *ops = &metadata->cache.through.ops;
    ops->lookup = lookup;
    ops->get_attributes = get_attributes;
    ops->list = list;
    ops->read_link = read_link;
    ops->get_xattr = get_xattr;
    ops->list_xattrs = list_xattrs;
    ops->close = close_layer;
    return &metadata->cache.through.layer;
}
