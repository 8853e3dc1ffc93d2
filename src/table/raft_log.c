/* A group's log. Memory holds a few words for each entry, and a command only while it is about to be used. */
#include "table/catch_up.h"

#include <assert.h>

enum {
    /* Applied commands that wait in memory for a member that has not been sent them. */
    CACHED_BYTES_MAX = 8 << 20,
    /* Between ticks, less than this is not worth a write. */
    TRIM_ENTRIES_MIN = 64,
    TRIM_BYTES_MIN = 1 << 20,
    TRIM_ENTRIES_MAX = 4096,
};

void raft_log_init(struct raft_log *log)
{
    *log = (struct raft_log){.entries = g_array_new(false, false, sizeof(struct entry))};
}

void raft_log_fini(struct raft_log *log)
{
    for (unsigned i = log->skipped; i < log->entries->len; i++)
        g_bytes_unref(g_array_index(log->entries, struct entry, i).content);
    g_array_unref(log->entries);
}

static uint64_t last_index(const struct raft_log *log)
{
    return log->base.index + log->entries->len - log->skipped;
}

struct entry *raft_log_at(const struct raft_log *log, uint64_t index)
{
    assert(index > log->base.index && index <= last_index(log));
    return &g_array_index(log->entries, struct entry, log->skipped + (index - log->base.index - 1));
}

uint64_t raft_log_term(const struct raft_log *log, uint64_t index)
{
    return index == log->base.index ? log->base.term : raft_log_at(log, index)->term;
}

struct position raft_log_last(const struct raft_log *log)
{
    return (struct position){last_index(log), raft_log_term(log, last_index(log))};
}

bool raft_log_holds(const struct raft_log *log, struct position position)
{
    return position.index >= log->base.index && position.index <= last_index(log) &&
           raft_log_term(log, position.index) == position.term;
}

static uint64_t end_of(const struct raft_log *log, uint64_t index)
{
    return index <= log->base.index ? log->base_end : raft_log_at(log, index)->end;
}

uint64_t raft_log_bytes(const struct raft_log *log, uint64_t after, uint64_t last)
{
    return after < last ? end_of(log, last) - end_of(log, after) : 0;
}

void raft_log_push(struct raft_log *log, struct entry entry, size_t size)
{
    entry.end = end_of(log, last_index(log)) + size;
    g_array_append_val(log->entries, entry);
}

void raft_log_append(struct group *group, struct entry entry)
{
    raft_log_push(&group->log, entry, g_bytes_get_size(entry.content));
    raft_save_entry(group, last_index(&group->log), &entry);
    raft_want_sync(group);
    group->groups->counters.entries_appended++;
    if (entry.kind == ENTRY_MEMBERSHIP)
        raft_review_membership(group);
}

GBytes *raft_log_content(struct group *group, uint64_t index)
{
    const struct entry *entry = raft_log_at(&group->log, index);
    return entry->content ? g_bytes_ref(entry->content) : raft_read_entry(group, index, entry);
}

static void delete_entries(struct group *group, uint64_t after, uint64_t last)
{
    for (uint64_t index = after + 1; index <= last; index++) {
        struct entry *entry = raft_log_at(&group->log, index);
        raft_delete_entry(group, index, entry);
        g_clear_pointer(&entry->content, g_bytes_unref);
    }
}

static void drop_after(struct group *group, uint64_t last)
{
    struct raft_log *log = &group->log;
    delete_entries(group, last, last_index(log));
    g_array_set_size(log->entries, log->skipped + (unsigned)(last - log->base.index));
    log->durable = MIN(log->durable, last);
    log->syncing = MIN(log->syncing, last);
}

void raft_log_truncate(struct group *group, uint64_t last)
{
    assert(last >= group->commit);
    drop_after(group, last);
    raft_review_membership(group);
}

static void drop_up_to(struct group *group, uint64_t index)
{
    struct raft_log *log = &group->log;
    struct position base = {index, raft_log_term(log, index)};
    delete_entries(group, log->base.index, index);
    log->base_end = end_of(log, index);
    log->skipped += (unsigned)(index - log->base.index);
    log->base = base;
    unsigned left = log->entries->len - log->skipped;
    if (log->skipped <= left)
        return;
    /* A new array, because an old one never gives memory back. */
    GArray *entries = g_array_sized_new(false, false, sizeof(struct entry), left);
    g_array_append_vals(entries, &g_array_index(log->entries, struct entry, log->skipped), left);
    g_array_unref(log->entries);
    log->entries = entries;
    log->skipped = 0;
}

void raft_log_rebase(struct group *group, struct position base)
{
    if (raft_log_holds(&group->log, base)) {
        drop_up_to(group, base.index);
    } else {
        drop_after(group, group->log.base.index);
        group->log.base = base;
    }
    raft_save_base(group);
}

static void release_commands(struct group *group)
{
    struct raft_log *log = &group->log;
    uint64_t sent = group->applied;
    for (unsigned i = 0; group->leadership && i < group->leadership->count; i++) {
        const struct progress *progress = &group->leadership->others[i];
        if (raft_answers(group, progress) && !progress->source)
            sent = MIN(sent, progress->next - 1);
    }
    log->released = MAX(log->released, log->base.index);
    while (log->released < group->applied &&
           (log->released < sent || raft_log_bytes(log, log->released, group->applied) > CACHED_BYTES_MAX)) {
        struct entry *entry = raft_log_at(log, ++log->released);
        if (entry->kind == ENTRY_COMMAND)
            g_clear_pointer(&entry->content, g_bytes_unref);
    }
}

/* The highest index that may go without leaving behind a member that is advancing. */
static uint64_t trim_limit(const struct group *group)
{
    uint64_t limit = group->applied;
    for (unsigned i = 0; group->leadership && i < group->leadership->count; i++) {
        const struct progress *progress = &group->leadership->others[i];
        if (progress->source)
            limit = MIN(limit, progress->source->position.index);
        else if (raft_answers(group, progress) && progress->stalled_ms < STALLED_MS)
            limit = MIN(limit, progress->match);
    }
    return limit;
}

static bool is_needless(const struct group *group, uint64_t index)
{
    return index <= group->everyone_has ||
           group->applied - index >= group->groups->options.log_entries_kept ||
           raft_log_bytes(&group->log, index - 1, group->applied) > LOG_BYTES_KEPT;
}

void raft_log_tidy(struct group *group)
{
    release_commands(group);
    uint64_t base = group->log.base.index;
    uint64_t limit = MIN(trim_limit(group), base + TRIM_ENTRIES_MAX);
    uint64_t index = base;
    while (index < limit && is_needless(group, index + 1))
        index++;
    if (index == base || (!group->trim_due && index - base < TRIM_ENTRIES_MIN &&
                          raft_log_bytes(&group->log, base, index) < TRIM_BYTES_MIN))
        return;
    group->trim_due = false;
    drop_up_to(group, index);
    raft_save_base(group);
    if (index - base == TRIM_ENTRIES_MAX)
        raft_touch(group);
}
