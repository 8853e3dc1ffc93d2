/* Listing a directory, in the order of the names' hashes.
 *
 * Names whose hashes collide share a cursor, so a page never ends between them, even if it must then be
 * longer than was asked. All but the last of them resume before the first, in case the caller stops there. */
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "fs/calls.h"
#include "fs/scans.h"

struct page {
    uint64_t directory, cursor;
    size_t limit;
    bool with_attributes;
    struct listing *listing;
};

static struct listed *listed_at(GArray *entries, size_t index)
{
    return &g_array_index(entries, struct listed, index);
}

static bool collides_with_previous(GArray *entries, size_t index)
{
    return listed_at(entries, index)->cursor == listed_at(entries, index - 1)->cursor;
}

static int scan_page(struct operation *operation, const struct page *page, struct listing *listing)
{
    for (size_t limit = page->limit;; limit++) {
        g_clear_pointer(&listing->entries, g_array_unref);
        int rc = entry_scan(operation, page->directory, page->cursor, limit + 1, &listing->entries);
        if (rc != 0)
            return rc;
        listing->ended = listing->entries->len <= limit;
        if (listing->ended)
            return 0;
        size_t count = limit;
        while (count > 0 && collides_with_previous(listing->entries, count))
            count--;
        if (count > 0) {
            g_array_set_size(listing->entries, (unsigned)count);
            return 0;
        }
    }
}

/* An entry that really names no inode is left out, so that it does not hide all the others. */
static int judge_dangling(struct operation *operation, struct page *page, uint64_t number)
{
    int rc = operation_contradiction(operation, page->directory, page->listing->directory.change,
                                     "an entry names an inode that does not exist");
    if (rc != EIO)
        return rc;
    log_error("list: %s: %" PRIu64, operation->call->error.text, number);
    operation->call->error.code = 0;
    return 0;
}

static int add_attributes(struct operation *operation, struct page *page, GArray *entries)
{
    g_autofree uint64_t *numbers = g_new(uint64_t, entries->len);
    for (size_t i = 0; i < entries->len; i++)
        numbers[i] = listed_at(entries, i)->attributes.inode;
    int rc = transaction_get_ahead(operation->transaction, numbers, entries->len, record_name(TAG_INODE));
    for (unsigned i = entries->len; rc == 0 && i-- > 0;) {
        struct inode inode;
        rc = inode_load(operation, numbers[i], &inode);
        if (rc == 0) {
            inode_describe(&inode, &listed_at(entries, i)->attributes);
        } else if (rc == ESTALE) {
            rc = judge_dangling(operation, page, numbers[i]);
            g_array_remove_index(entries, i);
        }
    }
    operation->listed = entries;
    return rc;
}

static int list(struct operation *operation, void *context)
{
    struct page *page = context;
    struct listing *listing = page->listing;
    struct inode directory;
    int rc = inode_load_directory(operation, page->directory, &directory);
    if (rc == 0)
        rc = scan_page(operation, page, listing);
    if (rc != 0)
        return rc;
    listing->parent = directory.parent;
    inode_reply(operation, &directory, &listing->directory);

    GArray *entries = listing->entries;
    if (entries->len == 0)
        return 0;
    uint64_t last_cursor = listed_at(entries, entries->len - 1)->cursor;
    for (size_t i = 1; i < entries->len; i++)
        if (collides_with_previous(entries, i))
            listed_at(entries, i - 1)->cursor--;
    rc = page->with_attributes ? add_attributes(operation, page, entries) : 0;
    if (rc == 0 && entries->len == 0 && !listing->ended) {
        page->cursor = last_cursor;
        return TRANSACTION_AGAIN;
    }
    return rc;
}

int fs_list(struct layer *layer, struct call *call, uint64_t directory, uint64_t cursor, size_t limit,
            bool with_attributes, struct listing *listing)
{
    struct page page = {.directory = directory,
                        .cursor = cursor,
                        .limit = CLAMP(limit, 1, LISTING_MAX),
                        .with_attributes = with_attributes,
                        .listing = listing};
    listing->entries = NULL;
    int rc = operation_run(fs_of(layer), call, TRANSACTION_READ, list, &page);
    if (rc != 0)
        g_clear_pointer(&listing->entries, g_array_unref);
    else if (with_attributes && listing->directory.valid_until_ms != 0)
        scans_notice_listing(fs_of(layer), call, listing);
    return rc;
}
