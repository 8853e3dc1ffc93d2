#include "fs/scans.h"

#include "fs/records.h"

enum {
    SLOTS = 256,
    REMEMBERED = 4,
    WINDOW = 512,
    CALLS_PER_WINDOW = 16, /* At least; this bounds what is fetched in vain. */
    IDLE_MS = 10000,       /* After this long, further calls are a new scan. */
};

/* Reads and removals follow lookups. They start at other calls than those do, because the table ignores a
 * prefetch of what it is already fetching. */
static const struct {
    unsigned calls_to_start, ahead_max, flags;
    size_t per_request; /* So that the reply is not cut short. */
} KINDS[SCAN_KINDS] = {
    [SCAN_LOOKUP] = {3, 16 * WINDOW, 0, WINDOW},
    [SCAN_READ] = {4, 4 * WINDOW, TABLE_PREFETCH_HEAVY, WINDOW / 4},
    [SCAN_REMOVE] = {2, 16 * WINDOW, TABLE_PREFETCH_EXCLUSIVE, WINDOW},
};

struct scan {
    uint64_t directory, used_ms;
    uint64_t children[REMEMBERED]; /* The latest, so that going back and forth does not count. */
    uint64_t calls, next_at_call, fetched;
    uint64_t cursor;
    bool ended;
};

struct scans {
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
    for (size_t done = 0; done < count; done += KINDS[kind].per_request)
        table_prefetch(fs->options.table, inodes + done, MIN(count - done, KINDS[kind].per_request),
                       KINDS[kind].flags);
}

void scans_notice(struct fs *fs, struct call *call, enum scan_kind kind, struct place place, uint64_t child)
{
    struct scan *scan = &fs->scans->slots[kind][(place.parent ^ object_prefix(place.parent)) % SLOTS];
    host_lock(fs->host);
    bool due = count_call(scan, kind, place.parent, child, host_now_ms(fs->host));
    struct window window = {.directory = place.parent, .cursor = scan->cursor};
    host_unlock(fs->host);
    if (!due)
        return;

    window.start = place.name ? entry_cursor(fs, place.name) : 0;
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
