#include "fs/scans.h"

#include <stdlib.h>

#include "fs/records.h"

enum {
    SLOTS = 256,
    REMEMBERED = 4,
    WINDOW = 512,
    PER_REQUEST = 128,           /* So that the first come soon, and no reply is cut short. */
    CALLS_PER_WINDOW = 16,       /* At least; this bounds what is fetched in vain. */
    WALK_AHEAD_MAX = 4 * WINDOW, /* For one listing. */
    REMOVING_MS = 1000,
    IDLE_MS = 10000, /* After this long, further calls are a new scan. */
};

/* Reads and removals follow lookups. They start at other calls than those do, because the table ignores a
 * prefetch of what it is already fetching. */
static const struct {
    unsigned calls_to_start, ahead_max, flags;
} KINDS[SCAN_KINDS] = {
    [SCAN_LOOKUP] = {3, 16 * WINDOW, 0},
    [SCAN_READ] = {4, 4 * WINDOW, TABLE_PREFETCH_HEAVY},
    [SCAN_REMOVE] = {2, 16 * WINDOW, TABLE_PREFETCH_EXCLUSIVE},
};

struct scan {
    uint64_t directory, used_ms;
    uint64_t children[REMEMBERED]; /* The latest, so that going back and forth does not count. */
    uint64_t calls, next_at_call, fetched;
    uint64_t cursor;
    bool ended;
};

struct visit {
    uint64_t directory, listed_ms;
};

struct scans {
    struct visit visits[SLOTS];
    uint64_t removing_until_ms;
    struct scan slots[SCAN_KINDS][SLOTS]; /* A directory takes its slot from any other. */
};

struct window {
    uint64_t directory, cursor;
    uint64_t start; /* For the first window: the cursor of the name in hand, or 0. */
    GArray *entries;
};

struct scans *scans_new(void)
{
    return g_new0(struct scans, 1);
}

static size_t slot_of(uint64_t directory)
{
    return (directory ^ object_prefix(directory)) % SLOTS;
}

/* Returns whether the next window is due. */
static bool count_call(struct scan *scan, enum scan_kind kind, uint64_t directory, uint64_t child,
                       uint64_t now_ms)
{
    if (scan->directory != directory || now_ms - scan->used_ms > IDLE_MS)
        *scan = (struct scan){.directory = directory, .next_at_call = KINDS[kind].calls_to_start};
    scan->used_ms = now_ms;
    for (size_t i = 0; i < REMEMBERED; i++)
        if (scan->children[i] == child)
            return false;
    scan->children[scan->calls++ % REMEMBERED] = child;
    if (scan->ended || scan->calls < scan->next_at_call ||
        scan->fetched >= scan->calls + KINDS[kind].ahead_max)
        return false;
    scan->next_at_call = scan->calls + CALLS_PER_WINDOW;
    return true;
}

static int read_window(struct operation *operation, void *context)
{
    struct window *window = context;
    struct inode directory;
    g_clear_pointer(&window->entries, g_array_unref);
    int rc = inode_load_directory(operation, window->directory, &directory);
    if (rc != 0)
        return rc;
    /* Where not all can be fetched, the best guess is that the calls follow the order of a listing. */
    if (window->cursor == 0 && directory.entries > (uint64_t)16 * WINDOW)
        window->cursor = window->start;
    return entry_scan(operation, window->directory, window->cursor, WINDOW, &window->entries);
}

static int compare_inodes(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

static void prefetch_window(struct fs *fs, enum scan_kind kind, struct window *window)
{
    g_autofree uint64_t *inodes = g_new(uint64_t, WINDOW);
    size_t count = 0;
    for (size_t i = 0; i < window->entries->len; i++) {
        const struct listed *listed = &g_array_index(window->entries, struct listed, i);
        if (kind != SCAN_READ || S_ISREG(listed->attributes.mode))
            inodes[count++] = listed->attributes.inode;
        window->cursor = listed->cursor;
    }
    /* In the order that they were made, which is that of the nodes' disks and often that of the calls. */
    qsort(inodes, count, sizeof *inodes, compare_inodes);
    for (size_t done = 0; done < count; done += PER_REQUEST)
        table_prefetch(fs->options.table, inodes + done, MIN(count - done, PER_REQUEST), KINDS[kind].flags);
}

void scans_notice(struct fs *fs, struct call *call, enum scan_kind kind, struct place place, uint64_t child)
{
    struct scan *scan = &fs->scans->slots[kind][slot_of(place.parent)];
    host_lock(fs->host);
    bool due = count_call(scan, kind, place.parent, child, host_now_ms(fs->host));
    if (kind == SCAN_REMOVE && scan->calls >= KINDS[kind].calls_to_start)
        fs->scans->removing_until_ms = scan->used_ms + REMOVING_MS;
    struct window window = {.directory = place.parent, .cursor = scan->cursor};
    host_unlock(fs->host);
    if (!due)
        return;

    window.start = place.name ? entry_cursor(place.name) : 0;
    size_t count = 0;
    if (operation_run(fs, call, TRANSACTION_READ, read_window, &window) == 0) {
        count = window.entries->len;
        prefetch_window(fs, kind, &window);
    }
    /* The call that this follows has succeeded, whatever happened here. */
    call->error.code = 0;
    g_clear_pointer(&window.entries, g_array_unref);

    host_lock(fs->host);
    if (scan->directory == place.parent) {
        scan->cursor = window.cursor;
        scan->fetched += count;
        scan->ended = count < WINDOW;
    }
    host_unlock(fs->host);
}

/* ---- Walks ---- */

struct walk {
    const struct listing *listing;
    bool removing;
    GArray *inodes;
};

static void add_inodes(GArray *inodes, const GArray *entries)
{
    for (size_t i = 0; i < entries->len; i++)
        g_array_append_val(inodes, g_array_index(entries, struct listed, i).attributes.inode);
}

/* The entries of a small directory came along with its inode, so this seldom waits. */
static int look_below(struct operation *operation, void *context)
{
    struct walk *walk = context;
    const GArray *entries = walk->listing->entries;
    g_array_set_size(walk->inodes, 0);
    if (walk->removing) {
        g_array_append_val(walk->inodes, walk->listing->directory.inode);
        add_inodes(walk->inodes, entries);
    }
    for (size_t i = 0; i < entries->len && walk->inodes->len < WALK_AHEAD_MAX; i++) {
        const struct attributes *child = &g_array_index(entries, struct listed, i).attributes;
        struct inode directory;
        g_autoptr(GArray) below = NULL;
        if (S_ISDIR(child->mode) && child->valid_until_ms != 0 &&
            inode_load_directory(operation, child->inode, &directory) == 0 && directory.entries <= WINDOW &&
            entry_scan(operation, child->inode, 0, WINDOW, &below) == 0)
            add_inodes(walk->inodes, below);
    }
    return 0;
}

void scans_notice_listing(struct fs *fs, struct call *call, const struct listing *listing)
{
    struct scans *scans = fs->scans;
    uint64_t directory = listing->directory.inode;
    host_lock(fs->host);
    uint64_t now_ms = host_now_ms(fs->host);
    const struct visit *parent = &scans->visits[slot_of(listing->parent)];
    bool walking = parent->directory == listing->parent && listing->parent != directory &&
                   now_ms - parent->listed_ms <= IDLE_MS;
    scans->visits[slot_of(directory)] = (struct visit){directory, now_ms};
    struct walk walk = {.listing = listing, .removing = now_ms < scans->removing_until_ms};
    host_unlock(fs->host);
    if (!walking)
        return;

    g_autoptr(GArray) inodes = walk.inodes = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    if (operation_run(fs, call, TRANSACTION_READ, look_below, &walk) == 0)
        table_prefetch(fs->options.table, (const uint64_t *)(void *)inodes->data, inodes->len,
                       walk.removing ? TABLE_PREFETCH_EXCLUSIVE : 0);
    call->error.code = 0;
}
