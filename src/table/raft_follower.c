/* Following: taking the leader's beats and entries, and telling it what is durable. */
#include "table/raft.h"

/* An answer to a beat never waits for the log, only for a new term to be durable. */
static void send_status(struct group *group, struct member to, uint64_t round, uint64_t retry_from)
{
    struct following *following = &group->following;
    if (!raft_vote_is_durable(group)) {
        following->owes_status = true;
        return;
    }
    Wire__GroupStatus status = WIRE__GROUP_STATUS__INIT;
    status.round = round;
    status.retry_from = retry_from;
    status.match = group->whole ? MIN(following->verified, group->log.durable) : 0;
    status.applied = group->applied;
    status.needs_catch_up = !group->whole;
    if (member_equal(to, following->leader)) {
        status.sent_ms = following->sent_ms;
        status.promised_ms = following->promised_ms;
    }
    raft_queue_status(group, to, &status);
}

void raft_follower_synced(struct group *group)
{
    struct following *following = &group->following;
    if (!following->owes_status || following->leader.node == 0)
        return;
    following->owes_status = group->log.durable < following->verified;
    send_status(group, following->leader, 0, 0);
}

bool raft_follow(struct group *group, struct member leader, uint64_t term)
{
    if (term < group->term) {
        send_status(group, leader, 0, 0);
        return false;
    }
    if (term == 0 || (term == group->term && group->role == ROLE_LEADER))
        return false;
    raft_step_down(group, term);
    group->following.leader = leader;
    group->homeless_ms = 0;
    return true;
}

static void promise(struct group *group, const Wire__GroupBeat *beat)
{
    uint64_t promised_ms = raft_promise(group->groups, beat->lease_ms);
    if (beat->sent_ms >= group->following.sent_ms) {
        group->following.sent_ms = beat->sent_ms;
        group->following.promised_ms = promised_ms;
    }
    group->refuse_votes_until_ms = MAX(group->refuse_votes_until_ms, raft_now(group) + beat->lease_ms);
    raft_await_home(group, 0);
}

/* 0 when the beat fits the log; otherwise the index from which the leader should try again. */
static uint64_t misfit(const struct group *group, const Wire__GroupBeat *beat)
{
    const struct raft_log *log = &group->log;
    uint64_t index = beat->previous_index;
    if (index > raft_log_last(log).index)
        return raft_log_last(log).index + 1;
    if (index <= group->commit || raft_log_term(log, index) == beat->previous_term)
        return 0;
    uint64_t term = raft_log_term(log, index);
    while (index - 1 > group->commit && raft_log_term(log, index - 1) == term)
        index--;
    return index;
}

/* Returns the group if the beat fits its log, and has answered otherwise. */
static struct group *accept_beat(struct groups *groups, uint64_t from, const Wire__GroupBeat *beat)
{
    if (!beat || beat->lease_ms > LEASE_MS_MAX)
        return NULL;
    struct member leader;
    struct group *group = raft_addressee(groups, from, beat->header, true, &leader);
    if (!group || !raft_follow(group, leader, beat->header->term))
        return NULL;
    promise(group, beat);
    raft_tell_map(group);
    uint64_t retry_from = misfit(group, beat);
    if (group->whole && retry_from == 0)
        return group;
    send_status(group, leader, beat->round, retry_from);
    return NULL;
}

static void advance(struct group *group, const Wire__GroupBeat *beat, uint64_t verified)
{
    struct following *following = &group->following;
    following->verified = MAX(following->verified, verified);
    following->owes_status |= group->log.durable < following->verified;
    group->commit = MAX(group->commit, MIN(beat->commit, following->verified));
    group->everyone_has = beat->everyone_has;
    raft_touch(group);
}

void raft_on_beat(struct groups *groups, uint64_t from, const Wire__GroupBeat *beat)
{
    struct group *group = accept_beat(groups, from, beat);
    if (!group)
        return;
    advance(group, beat, beat->previous_index);
    send_status(group, group->following.leader, beat->round, 0);
}

static bool is_well_formed(const Wire__GroupAppend *append, struct slice bulk)
{
    if (!append->beat || !append->beat->header || append->n_entries > APPEND_ENTRIES_MAX)
        return false;
    uint64_t term = append->beat->previous_term;
    size_t offset = 0;
    for (size_t i = 0; i < append->n_entries; i++) {
        const Wire__GroupEntry *entry = append->entries[i];
        if (entry->term < term || entry->term > append->beat->header->term || entry->kind > ENTRY_SPLIT ||
            entry->size > MIN(bulk.size - offset, GROUP_COMMAND_MAX))
            return false;
        if (entry->kind == ENTRY_SPLIT && partition_bits(append->beat->header->partition) >= PREFIX_BITS)
            return false;
        struct membership membership;
        if (entry->kind == ENTRY_MEMBERSHIP &&
            (entry->size == 0 || !membership_unpack(slice_of(bulk.data + offset, entry->size), &membership) ||
             membership.index != append->beat->previous_index + 1 + i))
            return false;
        term = entry->term;
        offset += entry->size;
    }
    return offset == bulk.size;
}

static GBytes *content_of(const Wire__GroupEntry *entry, GBytes *bulk, size_t offset)
{
    if (entry->size == 0)
        return g_bytes_new(NULL, 0);
    /* Only commands leave memory once applied, so nothing else may keep the whole message alive. */
    if (entry->kind != ENTRY_COMMAND)
        return g_bytes_new(slice_of_bytes(bulk).data + offset, entry->size);
    return g_bytes_new_from_bytes(bulk, offset, entry->size);
}

static void take_entries(struct group *group, const Wire__GroupAppend *append, GBytes *bulk)
{
    uint64_t index = append->beat->previous_index;
    size_t offset = 0;
    for (size_t i = 0; i < append->n_entries; offset += append->entries[i++]->size) {
        const Wire__GroupEntry *entry = append->entries[i];
        index++;
        if (index <= MAX(group->commit, group->following.verified) ||
            raft_log_holds(&group->log, (struct position){index, entry->term}))
            continue;
        if (index <= raft_log_last(&group->log).index)
            raft_log_truncate(group, index - 1);
        raft_log_append(group, (struct entry){.term = entry->term,
                                              .kind = entry->kind,
                                              .content = content_of(entry, bulk, offset)});
        if (index <= append->beat->commit)
            group->groups->counters.catch_up_bytes_received += entry->size;
    }
    advance(group, append->beat, index);
    if (group->log.durable >= group->following.verified)
        send_status(group, group->following.leader, 0, 0);
}

void raft_on_append(void *context, struct message *message)
{
    const Wire__GroupAppend *append = message->body;
    struct group *group = is_well_formed(append, slice_of_bytes(message->bulk))
                              ? accept_beat(context, message->from, append->beat)
                              : NULL;
    if (group)
        take_entries(group, append, message->bulk);
    message_free(message);
}
