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
        pages->size_certain = MIN(pages->size_certain, file->size);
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
    pages->size_told = file->size;
    return in_doubt(pages);
}

bool kernel_pages_open(struct kernel_cache *cache, const struct attributes *file)
{
    g_mutex_lock(&cache->lock);
    struct pages *pages = observe(cache, file);
    if (!pages) {
        struct stamp *stamp = stamp_slot(cache, file->inode);
        pages = g_new(struct pages, 1);
        *pages = (struct pages){.inode = file->inode, .content = file->content_change};
        pages->size_told = pages->size_certain = file->size;
        g_mutex_init(&pages->settling);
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
        g_mutex_clear(&pages->settling);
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
        pages->size_told = MIN(pages->size_told, file->size);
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
        pages->size_told = MAX(pages->size_told, end);
        pages->size_certain = MAX(pages->size_certain, MIN(end, file->size));
    }
    g_mutex_unlock(&cache->lock);
    return pages != NULL;
}

void kernel_pages_drop(struct kernel_cache *cache, uint64_t inode)
{
    cache->page_drops++;
    fuse_lowlevel_notify_inval_inode(cache->session, inode, 0, 0);
}

/* Storing a file's last byte is the one way to raise its size that the kernel cannot discard. */
static int push_size(struct kernel_cache *cache, const struct attributes *file, byte_reader *read_byte,
                     void *context)
{
    uint8_t byte;
    struct fuse_bufvec bytes = FUSE_BUFVEC_INIT(1);
    bytes.buf[0].mem = &byte;
    int code = read_byte(context, file->size - 1, &byte, &bytes.buf[0].size);
    if (code == 0 && bytes.buf[0].size == 1)
        fuse_lowlevel_notify_store(cache->session, file->inode, (off_t)file->size - 1, &bytes, 0);
    return code;
}

static int settle(struct kernel_cache *cache, struct pages *pages, const struct attributes *file,
                  byte_reader *read_byte, void *context)
{
    g_mutex_lock(&cache->lock);
    observe(cache, file);
    uint64_t doubts = pages->doubts;
    bool drop = in_doubt(pages) && file->size >= pages->size_told;
    bool grown = file->size > pages->size_certain;
    g_mutex_unlock(&cache->lock);
    if (!drop)
        return 0;

    kernel_pages_drop(cache, file->inode);
    int code = grown ? push_size(cache, file, read_byte, context) : 0;
    if (code != 0)
        return code;
    g_mutex_lock(&cache->lock);
    pages->doubts_settled = doubts;
    pages->size_certain = file->size;
    g_mutex_unlock(&cache->lock);
    return 0;
}

int kernel_pages_settle(struct kernel_cache *cache, const struct attributes *file, byte_reader *read_byte,
                        void *context)
{
    g_mutex_lock(&cache->lock);
    struct pages *pages = observe(cache, file);
    assert(pages); /* The caller's handle keeps it. */
    bool doubted = in_doubt(pages);
    g_mutex_unlock(&cache->lock);
    if (!doubted)
        return 0;
    g_mutex_lock(&pages->settling);
    int code = settle(cache, pages, file, read_byte, context);
    g_mutex_unlock(&pages->settling);
    return code;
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
