/* What the groups keep in the store, and the one sync that they share. Numbers are big-endian.
 *
 *     'G' 'g' partition(8) 'a'                            the applied index
 *     'G' 'g' partition(8) 'b'                            index and term of the entry before the log
 *     'G' 'g' partition(8) 'l' index(8) term(8) kind(1)   an entry's content
 *     'G' 'g' partition(8) 'm'                            the GroupMembership as of the applied index
 *     'G' 'g' partition(8) 'v'                            the vote record
 *     'G' 'g' partition(8) 'w'                            index and term of each ancestor's split
 *     'G' 'n' node(8)                                     a barred node
 *     'G' 'p'                                             the longest promise to refuse votes, in ms
 *     'G' 'r'                                             the highest count reserved for re-forming
 *     'G' 'x' table(4)                                    a removed table */
#include "table/raft.h"

#include <errno.h>
#include <inttypes.h>

#include "table/keys.h"

enum { TAG_AT = 10, GROUP_KEY_SIZE = 11, ENTRY_KEY_SIZE = 28, TABLE_KEY_SIZE = 6, BAR_KEY_SIZE = 10 };
enum {
    VOTE_TERM,
    VOTE_NODE,
    VOTE_INCARNATION,
    VOTE_ERASED_INDEX,
    VOTE_ERASED_TERM,
    VOTE_WHOLE,
    VOTE_REMNANT_INDEX,
    VOTE_REMNANT_TERM,
    VOTE_FIELDS
};

#define PROMISE_KEY slice_of_text("Gp")
#define RESERVED_KEY slice_of_text("Gr")

struct group_key {
    uint8_t data[ENTRY_KEY_SIZE];
};

static struct slice group_key(struct group_key *key, uint64_t partition, uint8_t tag)
{
    key->data[0] = 'G';
    key->data[1] = 'g';
    put_be64(key->data + 2, partition);
    key->data[TAG_AT] = tag;
    return slice_of(key->data, GROUP_KEY_SIZE);
}

/* With the term and kind in the key, the value is the content itself and needs no copy. */
static struct slice entry_key(struct group_key *key, uint64_t partition, uint64_t index,
                              const struct entry *entry)
{
    group_key(key, partition, 'l');
    put_be64(key->data + GROUP_KEY_SIZE, index);
    put_be64(key->data + GROUP_KEY_SIZE + 8, entry->term);
    key->data[ENTRY_KEY_SIZE - 1] = (uint8_t)entry->kind;
    return slice_of(key->data, ENTRY_KEY_SIZE);
}

static void put_numbers(struct store_changes *changes, struct slice key, const uint64_t *numbers,
                        size_t count)
{
    uint8_t value[VOTE_FIELDS * 8];
    for (size_t i = 0; i < count; i++)
        put_be64(value + i * 8, numbers[i]);
    store_changes_put(changes, key, slice_of(value, count * 8));
}

static bool get_numbers(struct slice value, uint64_t *numbers, size_t count)
{
    if (value.size != count * 8)
        return false;
    for (size_t i = 0; i < count; i++)
        numbers[i] = get_be64(value.data + i * 8);
    return true;
}

/* ---- Writing ---- */

struct store_changes *raft_pending(struct groups *groups)
{
    groups->has_pending = true;
    raft_want_turn(groups);
    return groups->pending;
}

bool raft_write(struct groups *groups)
{
    struct error error;
    if (groups->has_pending && !groups->broken &&
        store_write(groups->options.store, groups->pending, &error) != 0)
        raft_break(groups, &error);
    groups->has_pending = false;
    return !groups->broken;
}

void raft_save_vote(struct group *group)
{
    const uint64_t fields[VOTE_FIELDS] = {
        [VOTE_TERM] = group->term,
        [VOTE_NODE] = group->voted_for.node,
        [VOTE_INCARNATION] = group->voted_for.incarnation,
        [VOTE_ERASED_INDEX] = group->erased.index,
        [VOTE_ERASED_TERM] = group->erased.term,
        [VOTE_WHOLE] = group->whole,
        [VOTE_REMNANT_INDEX] = group->remnant.index,
        [VOTE_REMNANT_TERM] = group->remnant.term,
    };
    struct group_key key;
    put_numbers(raft_pending(group->groups), group_key(&key, group->partition, 'v'), fields, VOTE_FIELDS);
    raft_want_sync(group);
}

bool raft_vote_is_durable(const struct group *group)
{
    return group->vote_sync <= group->groups->counters.syncs;
}

void raft_save_applied(const struct group *group, struct store_changes *changes, uint64_t index)
{
    struct group_key key;
    put_numbers(changes, group_key(&key, group->partition, 'a'), &index, 1);
}

void raft_save_membership(const struct group *group, struct store_changes *changes)
{
    struct group_key key;
    g_autoptr(GBytes) packed = membership_pack(&group->settled);
    store_changes_put(changes, group_key(&key, group->partition, 'm'), slice_of_bytes(packed));
}

void raft_save_base(struct group *group)
{
    struct group_key key;
    const uint64_t fields[] = {group->log.base.index, group->log.base.term};
    put_numbers(raft_pending(group->groups), group_key(&key, group->partition, 'b'), fields, 2);
}

void raft_save_entry(struct group *group, uint64_t index, const struct entry *entry)
{
    struct group_key key;
    store_changes_put(raft_pending(group->groups), entry_key(&key, group->partition, index, entry),
                      slice_of_bytes(entry->content));
}

void raft_delete_entry(struct group *group, uint64_t index, const struct entry *entry)
{
    struct group_key key;
    store_changes_delete(raft_pending(group->groups), entry_key(&key, group->partition, index, entry));
}

GBytes *raft_read_entry(struct group *group, uint64_t index, const struct entry *entry)
{
    struct group_key key;
    struct error error;
    GBytes *content = NULL;
    int rc = store_get(group->groups->options.store, entry_key(&key, group->partition, index, entry),
                       &content, &error);
    if (rc == 0)
        return content;
    if (rc == ENOENT)
        error_set(&error, EIO, "it is missing");
    error_wrap(&error, "read log entry %" PRIu64 " of partition %016" PRIx64, index, group->partition);
    raft_break(group->groups, &error);
    return NULL;
}

void raft_save_lineage(struct group *group)
{
    struct group_key key;
    if (raft_lineage(group).size > 0)
        store_changes_put(raft_pending(group->groups), group_key(&key, group->partition, 'w'),
                          raft_lineage(group));
}

void raft_save_bar(struct groups *groups, uint64_t node)
{
    uint8_t key[BAR_KEY_SIZE] = {'G', 'n'};
    put_be64(key + 2, node);
    store_changes_put(raft_pending(groups), slice_of(key, sizeof key), slice_of_text(""));
    groups->sync_wanted = true;
}

void raft_save_reserved(struct groups *groups)
{
    put_numbers(raft_pending(groups), RESERVED_KEY, &groups->reserved, 1);
    groups->sync_wanted = true;
}

static void delete_tags_below(struct group *group, uint8_t tag)
{
    struct group_key first;
    struct group_key end;
    store_changes_delete_range(raft_pending(group->groups), group_key(&first, group->partition, 'a'),
                               group_key(&end, group->partition, tag));
}

void raft_delete_log(struct group *group)
{
    delete_tags_below(group, 'v');
}

void raft_delete_parent(struct group *group)
{
    delete_tags_below(group, UINT8_MAX);
}

void raft_delete_records(struct group *group)
{
    struct key from;
    struct key to;
    key_range_of_partition(group->partition, &from, &to);
    store_changes_delete_range(raft_pending(group->groups), key_slice(&from), key_slice(&to));
}

void raft_delete_table(struct groups *groups, uint32_t table)
{
    struct store_changes *changes = raft_pending(groups);
    uint64_t records = partition_id(table, HALF_RECORDS, 0, 0);
    struct group_key first;
    struct group_key last;
    store_changes_delete_range(changes, group_key(&first, records, 0),
                               group_key(&last, records | UINT32_MAX, UINT8_MAX));
    for (enum half half = HALF_RECORDS; half <= HALF_BLOCKS; half++) {
        struct key from;
        struct key to;
        key_range_of_partition(partition_id(table, half, 0, 0), &from, &to);
        store_changes_delete_range(changes, key_slice(&from), key_slice(&to));
    }
    uint8_t key[TABLE_KEY_SIZE] = {'G', 'x'};
    put_be32(key + 2, table);
    store_changes_put(changes, slice_of(key, sizeof key), slice_of_text(""));
    groups->sync_wanted = true;
}

/* ---- The shared sync ---- */

void raft_want_sync(struct group *group)
{
    if (!group->awaits_sync)
        g_array_append_val(group->groups->awaiting_sync, group->partition);
    group->awaits_sync = true;
    group->groups->sync_wanted = true;
    raft_touch(group);
}

static void run_sync(void *context)
{
    struct groups *groups = context;
    groups->sync_error.code = store_sync(groups->options.store, &groups->sync_error);
}

static void end_sync(void *context)
{
    struct groups *groups = context;
    if (groups->sync_error.code != 0)
        raft_break(groups, &groups->sync_error);
    if (groups->broken)
        return;
    groups->counters.syncs++;
    if (groups->promise.sync <= groups->counters.syncs)
        groups->promise.durable_ms = groups->promise.written_ms;
    for (unsigned i = 0; i < groups->in_sync->len; i++) {
        struct group *group = raft_find(groups, g_array_index(groups->in_sync, uint64_t, i));
        if (!group)
            continue;
        group->log.durable = group->log.syncing;
        raft_election_synced(group);
        if (group->role == ROLE_LEADER)
            raft_advance_commit(group);
        else
            raft_follower_synced(group);
    }
    g_array_set_size(groups->in_sync, 0);
    raft_want_turn(groups);
}

void raft_start_sync(struct groups *groups)
{
    if (!raft_write(groups) || !groups->sync_wanted || groups->syncs_started > groups->counters.syncs)
        return;
    GArray *empty = groups->in_sync;
    groups->in_sync = groups->awaiting_sync;
    groups->awaiting_sync = empty;
    for (unsigned i = 0; i < groups->in_sync->len; i++) {
        struct group *group = raft_find(groups, g_array_index(groups->in_sync, uint64_t, i));
        if (!group)
            continue;
        group->awaits_sync = false;
        group->log.syncing = raft_log_last(&group->log).index;
    }
    groups->sync_wanted = false;
    groups->syncs_started++;
    host_offload(groups->host, HOST_LANE_LOG, run_sync, end_sync, groups);
}

/* ---- Promises ---- */

static void save_promise(struct groups *groups, uint64_t length_ms)
{
    struct promise *promise = &groups->promise;
    put_numbers(raft_pending(groups), PROMISE_KEY, &length_ms, 1);
    promise->written_ms = length_ms;
    promise->durable_ms = MIN(promise->durable_ms, length_ms);
    promise->sync = groups->syncs_started + 1;
    groups->sync_wanted = true;
}

uint64_t raft_promise(struct groups *groups, uint64_t asked_ms)
{
    struct promise *promise = &groups->promise;
    if (asked_ms > promise->written_ms)
        save_promise(groups, asked_ms);
    promise->until_ms = MAX(promise->until_ms, host_now_ms(groups->host) + asked_ms);
    return MIN(asked_ms, promise->durable_ms);
}

void raft_review_promise(struct groups *groups)
{
    const struct promise *promise = &groups->promise;
    uint64_t lease_ms = raft_lease_ms(groups);
    if (lease_ms != promise->written_ms && promise->until_ms <= host_now_ms(groups->host) + lease_ms)
        save_promise(groups, lease_ms);
}

/* ---- Loading ---- */

static bool load_entry(struct group *group, struct slice key, struct slice value)
{
    uint64_t index = get_be64(key.data + GROUP_KEY_SIZE);
    struct entry entry = {.term = get_be64(key.data + GROUP_KEY_SIZE + 8),
                          .kind = key.data[ENTRY_KEY_SIZE - 1]};
    struct membership membership;
    if (index != raft_log_last(&group->log).index + 1 || entry.kind > ENTRY_SPLIT ||
        (entry.kind == ENTRY_MEMBERSHIP && !membership_unpack(value, &membership)))
        return false;
    if (entry.kind != ENTRY_COMMAND)
        entry.content = slice_copy(value);
    raft_log_push(&group->log, entry, value.size);
    return true;
}

static bool load_vote(struct group *group, struct slice value)
{
    uint64_t fields[VOTE_FIELDS];
    if (!get_numbers(value, fields, VOTE_FIELDS))
        return false;
    group->term = fields[VOTE_TERM];
    group->voted_for = (struct member){fields[VOTE_NODE], fields[VOTE_INCARNATION]};
    group->erased = (struct position){fields[VOTE_ERASED_INDEX], fields[VOTE_ERASED_TERM]};
    group->whole = fields[VOTE_WHOLE] != 0;
    group->remnant = (struct position){fields[VOTE_REMNANT_INDEX], fields[VOTE_REMNANT_TERM]};
    return true;
}

static bool load_group_key(struct groups *groups, struct slice key, struct slice value)
{
    uint64_t partition = get_be64(key.data + 2);
    uint8_t tag = key.data[TAG_AT];
    if (!partition_is_valid(partition) || key.size != (tag == 'l' ? ENTRY_KEY_SIZE : GROUP_KEY_SIZE))
        return false;
    struct group *group = raft_obtain(groups, partition);
    uint64_t base[2];
    switch (tag) {
    case 'a':
        return get_numbers(value, &group->applied, 1);
    case 'b':
        if (!get_numbers(value, base, 2))
            return false;
        group->log.base = (struct position){base[0], base[1]};
        return true;
    case 'l':
        return load_entry(group, key, value);
    case 'm':
        return membership_unpack(value, &group->settled);
    case 'v':
        return load_vote(group, value);
    case 'w':
        return raft_set_lineage(group, value);
    default:
        return false;
    }
}

struct loading {
    struct groups *groups;
    bool malformed;
};

static bool load_key(void *context, struct slice key, struct slice value)
{
    struct loading *loading = context;
    struct groups *groups = loading->groups;
    if (slice_equal(key, PROMISE_KEY)) {
        loading->malformed = !get_numbers(value, &groups->promise.written_ms, 1);
    } else if (slice_equal(key, RESERVED_KEY)) {
        loading->malformed = !get_numbers(value, &groups->reserved, 1);
        groups->bar_sync = 1;
    } else if (key.size == TABLE_KEY_SIZE && key.data[1] == 'x') {
        uint64_t *table = g_new(uint64_t, 1);
        *table = get_be32(key.data + 2);
        g_hash_table_insert(groups->removed_tables, table, table);
    } else if (key.size == BAR_KEY_SIZE && key.data[1] == 'n') {
        uint64_t node = get_be64(key.data + 2);
        g_hash_table_add(groups->barred, g_memdup2(&node, sizeof node));
        groups->bar_sync = 1;
    } else {
        loading->malformed =
            key.size < GROUP_KEY_SIZE || key.data[1] != 'g' || !load_group_key(groups, key, value);
    }
    return !loading->malformed;
}

int raft_load(struct groups *groups, struct error *error)
{
    struct loading loading = {groups, false};
    int rc = store_scan(groups->options.store, NULL, slice_of_text("G"), slice_of_text("H"), load_key,
                        &loading, error);
    if (rc != 0)
        return rc;
    if (loading.malformed)
        return error_set(error, EIO, "a log or a vote in the store is malformed");

    groups->promise.until_ms = host_now_ms(groups->host) + groups->promise.written_ms;
    for (GTreeNode *node = g_tree_node_first(groups->by_partition); node; node = g_tree_node_next(node)) {
        struct group *group = g_tree_node_value(node);
        uint64_t last = raft_log_last(&group->log).index;
        if (group->applied < group->log.base.index || group->applied > last)
            return error_set(error, EIO, "the log of partition %016" PRIx64 " lacks its applied entry",
                             group->partition);
        group->commit = MAX(group->applied, MIN(last, 1));
        group->refuse_votes_until_ms = groups->promise.until_ms;
        raft_review_membership(group);
        /* A process that was killed leaves writes that can be read, yet would not outlast a power cut. */
        group->vote_sync = 1;
        raft_want_sync(group);
    }
    save_promise(groups, MAX(groups->promise.written_ms, raft_lease_ms(groups)));
    return 0;
}
