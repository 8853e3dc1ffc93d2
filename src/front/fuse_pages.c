/* Keeps track of whether the kernel's pages still match their files. */
#include <assert.h>

#include "front/fuse_cache_private.h"

static struct stamp *stamp_slot(struct kernel_cache *cache, uint64_t inode)
{
    return &cache->stamps[inode_slot(inode, STAMP_SLOT_BITS)];
}

static bool in_doubt(const struct pages *pages)
{
    return pages->doubts != pages->doubts_settled;
}

/* Returns NULL unless the file is open through a handle that uses pages. */
static struct pages *observe(struct kernel_cache *cache, const struct attributes *file)
{
    struct pages *pages = g_hash_table_lookup(cache->pages, &file->inode);
    struct stamp *stamp = stamp_slot(cache, file->inode);
    if (pages && pages->content != file->content_change) {
        pages->content = file->content_change;
        pages->doubts++;
    } else if (!pages && stamp->inode == file->inode && stamp->content != file->content_change) {
        stamp->inode = 0;
    }
    return pages;
}

bool pages_note_reply(struct kernel_cache *cache, const struct attributes *file)
{
    struct pages *pages = observe(cache, file);
    if (!pages)
        return false;
    pages->size = file->size;
    return in_doubt(pages);
}

bool kernel_pages_open(struct kernel_cache *cache, const struct attributes *file)
{
    g_mutex_lock(&cache->lock);
    struct pages *pages = observe(cache, file);
    if (!pages) {
        struct stamp *stamp = stamp_slot(cache, file->inode);
        pages = g_new(struct pages, 1);
        *pages = (struct pages){.inode = file->inode, .content = file->content_change, .size = file->size};
        pages->vouched = stamp->inode == file->inode;
        if (pages->vouched)
            stamp->inode = 0;
        g_hash_table_insert(cache->pages, &pages->inode, pages);
    }
    pages->handles++;
    bool keep = pages->vouched && !in_doubt(pages);
    g_mutex_unlock(&cache->lock);
    return keep;
}

void kernel_pages_close(struct kernel_cache *cache, uint64_t inode)
{
    g_mutex_lock(&cache->lock);
    struct pages *pages = g_hash_table_lookup(cache->pages, &inode);
    assert(pages);
    if (--pages->handles == 0) {
        if (pages->vouched && !in_doubt(pages))
            *stamp_slot(cache, inode) = (struct stamp){inode, pages->content};
        g_hash_table_remove(cache->pages, &inode);
    }
    g_mutex_unlock(&cache->lock);
}

bool kernel_pages_are_open(struct kernel_cache *cache, uint64_t inode)
{
    g_mutex_lock(&cache->lock);
    bool open = g_hash_table_contains(cache->pages, &inode);
    g_mutex_unlock(&cache->lock);
    return open;
}

void kernel_pages_read(struct kernel_cache *cache, const struct attributes *file)
{
    g_mutex_lock(&cache->lock);
    struct pages *pages = observe(cache, file);
    if (pages) {
        /* The open behind this read has ended, and with it any drop that the open asked for. */
        pages->vouched = true;
        /* A short read tells the kernel of a smaller size. */
        pages->size = MIN(pages->size, file->size);
    }
    g_mutex_unlock(&cache->lock);
}

/* Nothing tells our change from another mount's just before it, so this too puts the pages in doubt. Little
 * is lost: the kernel drops them anyway when it sees the new time. */
bool kernel_pages_written(struct kernel_cache *cache, const struct attributes *file, uint64_t end)
{
    g_mutex_lock(&cache->lock);
    struct pages *pages = observe(cache, file);
    if (pages) {
        pages->doubts++;
        pages->size = MAX(pages->size, end);
    }
    g_mutex_unlock(&cache->lock);
    return pages != NULL;
}

void kernel_pages_drop(struct kernel_cache *cache, uint64_t inode)
{
    cache->page_drops++;
    fuse_lowlevel_notify_inval_inode(cache->session, inode, 0, 0);
}

/* Storing no bytes at an offset makes the kernel's size at least that. */
static void push_size(struct kernel_cache *cache, const struct attributes *file)
{
    struct fuse_bufvec nothing = FUSE_BUFVEC_INIT(0);
    fuse_lowlevel_notify_store(cache->session, file->inode, (off_t)file->size, &nothing, 0);
}

void kernel_pages_settle(struct kernel_cache *cache, const struct attributes *file)
{
    g_mutex_lock(&cache->lock);
    struct pages *pages = observe(cache, file);
    assert(pages); /* The caller's handle keeps it. */
    uint64_t doubts = pages->doubts;
    bool drop = in_doubt(pages) && file->size >= pages->size;
    g_mutex_unlock(&cache->lock);
    if (!drop)
        return;

    kernel_pages_drop(cache, file->inode);
    push_size(cache, file);
    g_mutex_lock(&cache->lock);
    pages->doubts_settled = MAX(pages->doubts_settled, doubts);
    g_mutex_unlock(&cache->lock);
}

static void collect_inode(gpointer inode, gpointer pages, gpointer inodes)
{
    (void)pages;
    g_array_append_vals(inodes, inode, 1);
}

void kernel_pages_write_all(struct kernel_cache *cache)
{
    g_autoptr(GArray) inodes = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_mutex_lock(&cache->lock);
    g_hash_table_foreach(cache->pages, collect_inode, inodes);
    g_mutex_unlock(&cache->lock);
    for (unsigned i = 0; i < inodes->len; i++)
        kernel_pages_drop(cache, g_array_index(inodes, uint64_t, i));
}
