/* Leading: sending entries, counting copies, and the lease.
 *
 * Entries stream out without waiting for answers. Every beat names the last entry sent, so a member that
 * missed one refuses the next beat. The leader then starts a new round: it probes with bare beats until one
 * fits, and streams from there. */
#include "table/catch_up.h"

enum {
    /* Sent to one member and not yet acknowledged. */
    IN_FLIGHT_ENTRIES_MAX = 4096,
    IN_FLIGHT_BYTES_MAX = 8 << 20,
    /* Entries are copied together up to this size; a larger one travels alone, uncopied. */
    GATHERED_BYTES_MAX = 256 << 10,
    NUDGES_PER_TICK = 4,
    DRIFT_DIVISOR = 20,
    ROUNDING_MS = 2,
};

struct progress *raft_progress_of(const struct group *group, struct member member)
{
    for (unsigned i = 0; i < group->leadership->count; i++)
        if (member_equal(group->leadership->others[i].member, member))
            return &group->leadership->others[i];
    return NULL;
}

static void start_round(struct group *group, struct progress *progress, uint64_t next, bool probing)
{
    progress->next = MAX(next, group->log.base.index + 1);
    progress->round_start = progress->next - 1;
    progress->probing = probing;
    progress->round = ++group->groups->serial;
}

void raft_review_others(struct group *group)
{
    struct leadership *leadership = group->leadership;
    for (unsigned i = leadership->count; i-- > 0;) {
        if (!membership_find(&group->latest, leadership->others[i].member)) {
            catch_up_source_close(group, &leadership->others[i]);
            leadership->others[i] = leadership->others[--leadership->count];
        }
    }
    for (unsigned i = 0; i < group->latest.count; i++) {
        struct member member = group->latest.seats[i].member;
        if (member_equal(member, raft_self(group)) || raft_progress_of(group, member))
            continue;
        struct progress *progress = &leadership->others[leadership->count++];
        *progress = (struct progress){.member = member};
        start_round(group, progress, raft_log_last(&group->log).index, false);
    }
}

void raft_lead(struct group *group)
{
    timer_stop(group->groups->host, &group->election.timer);
    group->election.poll = 0;
    group->role = ROLE_LEADER;
    group->leadership = g_new0(struct leadership, 1);
    raft_log_append(group, (struct entry){.term = group->term, .content = g_bytes_new(NULL, 0)});
    group->leadership->first_index = raft_log_last(&group->log).index;
    for (size_t i = 0; i < G_N_ELEMENTS(group->leadership->commit_history); i++)
        group->leadership->commit_history[i] = group->leadership->first_index - 1;
    raft_review_others(group);
    raft_tell_map(group);
}

void raft_stop_leading(struct group *group)
{
    if (!group->leadership)
        return;
    for (unsigned i = 0; i < group->leadership->count; i++)
        catch_up_source_close(group, &group->leadership->others[i]);
    timer_stop(group->groups->host, &group->leadership->nudge);
    g_clear_pointer(&group->leadership, g_free);
    group->role = ROLE_FOLLOWER;
    raft_lose_home(group);
}

/* ---- Majorities ---- */

/* The highest value that a majority of the voters has reached. */
static uint64_t majority_of(const struct group *group, uint64_t own,
                            uint64_t (*value_of)(const struct progress *progress))
{
    uint64_t values[GROUP_VOTERS_MAX] = {0}; /* Highest first. */
    for (unsigned i = 0; i < group->latest.voters; i++) {
        const struct progress *progress = raft_progress_of(group, group->latest.seats[i].member);
        uint64_t value = progress ? value_of(progress) : own;
        unsigned at = i;
        for (; at > 0 && values[at - 1] < value; at--)
            values[at] = values[at - 1];
        values[at] = value;
    }
    return values[membership_quorum(&group->latest) - 1];
}

static uint64_t match_of(const struct progress *progress)
{
    return progress->match;
}

static uint64_t lease_of(const struct progress *progress)
{
    return progress->lease_until_ms;
}

static uint64_t recency_of(const struct progress *progress)
{
    return UINT64_MAX - progress->silent_ms;
}

bool raft_lease_holds(const struct group *group)
{
    return raft_now(group) < majority_of(group, UINT64_MAX, lease_of);
}

void raft_advance_commit(struct group *group)
{
    uint64_t index = majority_of(group, group->log.durable, match_of);
    /* An entry of an earlier term can be replaced even when a majority has it. */
    if (index > group->commit && index >= group->leadership->first_index)
        group->commit = index;
    group->everyone_has = group->commit;
    for (unsigned i = 0; i < group->leadership->count; i++)
        group->everyone_has = MIN(group->everyone_has, group->leadership->others[i].match);
    raft_touch(group);
}

bool raft_answers(const struct group *group, const struct progress *progress)
{
    return progress->heard && progress->silent_ms <= raft_lease_ms(group->groups);
}

bool raft_is_level(const struct group *group, const struct progress *progress)
{
    return raft_answers(group, progress) && !progress->needs_catch_up && !progress->source &&
           progress->applied >= group->leadership->commit_history[2];
}

/* ---- Sending ---- */

static Wire__GroupBeat beat_for(struct group *group, struct progress *progress)
{
    if (progress->next <= group->log.base.index)
        start_round(group, progress, 0, true);
    Wire__GroupBeat beat = WIRE__GROUP_BEAT__INIT;
    beat.previous_index = progress->next - 1;
    beat.previous_term = raft_log_term(&group->log, beat.previous_index);
    beat.commit = group->commit;
    beat.everyone_has = group->everyone_has;
    beat.round = progress->round;
    beat.sent_ms = raft_now(group);
    beat.lease_ms = raft_lease_ms(group->groups);
    return beat;
}

static void send_beat(struct group *group, struct progress *progress)
{
    Wire__GroupBeat beat = beat_for(group, progress);
    raft_queue_beat(group, progress->member, &beat);
}

/* NULL when the groups are broken. */
static GBytes *gather(struct group *group, uint64_t first, uint64_t last)
{
    if (first == last)
        return raft_log_content(group, first);
    g_autoptr(GByteArray) bulk = g_byte_array_sized_new((guint)raft_log_bytes(&group->log, first - 1, last));
    for (uint64_t index = first; index <= last; index++) {
        g_autoptr(GBytes) content = raft_log_content(group, index);
        if (!content)
            return NULL;
        struct slice slice = slice_of_bytes(content);
        g_byte_array_append(bulk, slice.data, (guint)slice.size);
    }
    return g_byte_array_free_to_bytes(g_steal_pointer(&bulk));
}

static void send_entries(struct group *group, struct progress *progress)
{
    const struct raft_log *log = &group->log;
    uint64_t first = progress->next;
    uint64_t limit = MIN(raft_log_last(log).index, first + APPEND_ENTRIES_MAX - 1);
    uint64_t last = first;
    while (last < limit && raft_log_bytes(log, first - 1, last + 1) <= GATHERED_BYTES_MAX)
        last++;
    g_autoptr(GBytes) bulk = gather(group, first, last);
    if (!bulk)
        return;

    size_t count = last - first + 1;
    g_autofree Wire__GroupEntry *entries = g_new(Wire__GroupEntry, count);
    g_autofree Wire__GroupEntry **pointers = g_new(Wire__GroupEntry *, count);
    for (size_t i = 0; i < count; i++) {
        const struct entry *entry = raft_log_at(log, first + i);
        wire__group_entry__init(&entries[i]);
        entries[i].term = entry->term;
        entries[i].kind = entry->kind;
        entries[i].size = (uint32_t)raft_log_bytes(log, first + i - 1, first + i);
        pointers[i] = &entries[i];
    }
    Wire__GroupHeader header = raft_header(group, progress->member);
    Wire__GroupBeat beat = beat_for(group, progress);
    beat.header = &header;
    Wire__GroupAppend append = WIRE__GROUP_APPEND__INIT;
    append.beat = &beat;
    append.n_entries = count;
    append.entries = pointers;
    raft_send(group, progress->member.node, WIRE__GROUP_KIND__GROUP_KIND_APPEND, &append,
              g_bytes_get_size(bulk) > 0 ? bulk : NULL);
    progress->next = last + 1;
}

static bool is_streaming(const struct group *group, const struct progress *progress)
{
    return !progress->needs_catch_up && !progress->source &&
           progress->silent_ms <= raft_lease_ms(group->groups);
}

static bool may_send_entries(const struct group *group, const struct progress *progress)
{
    const struct raft_log *log = &group->log;
    uint64_t sent = progress->next - 1;
    uint64_t acknowledged = MAX(progress->match, progress->round_start);
    return is_streaming(group, progress) && !progress->probing && !group->groups->broken &&
           sent >= log->base.index && sent < raft_log_last(log).index &&
           sent < acknowledged + IN_FLIGHT_ENTRIES_MAX &&
           raft_log_bytes(log, acknowledged, sent) < IN_FLIGHT_BYTES_MAX;
}

/* Finds a loss sooner than the next tick would. */
static void nudge(void *context)
{
    struct group *group = context;
    for (unsigned i = 0; i < group->leadership->count; i++) {
        struct progress *progress = &group->leadership->others[i];
        if (is_streaming(group, progress) && progress->match < raft_log_last(&group->log).index) {
            send_beat(group, progress);
            raft_touch(group);
        }
    }
}

void raft_replicate(struct group *group)
{
    struct leadership *leadership = group->leadership;
    bool waiting = false;
    for (unsigned i = 0; i < leadership->count; i++) {
        struct progress *progress = &leadership->others[i];
        while (may_send_entries(group, progress))
            send_entries(group, progress);
        waiting |= is_streaming(group, progress) && progress->match < raft_log_last(&group->log).index;
    }
    struct groups *groups = group->groups;
    if (!waiting)
        timer_stop(groups->host, &leadership->nudge);
    else if (!timer_is_running(&leadership->nudge))
        timer_start(groups->host, &leadership->nudge, raft_tick_ms(groups) / NUDGES_PER_TICK, nudge, group);
}

void raft_leader_tick(struct group *group, uint64_t elapsed_ms)
{
    struct leadership *leadership = group->leadership;
    uint64_t silent_ms = UINT64_MAX - majority_of(group, UINT64_MAX, recency_of);
    if (silent_ms > raft_lease_ms(group->groups) + elapsed_ms) {
        raft_step_down(group, group->term);
        return;
    }
    for (unsigned i = 0; i < leadership->count; i++) {
        struct progress *progress = &leadership->others[i];
        bool is_behind = progress->source || progress->match < group->commit;
        progress->steady_ms = raft_is_level(group, progress) ? progress->steady_ms + elapsed_ms : 0;
        progress->stalled_ms = is_behind ? progress->stalled_ms + elapsed_ms : 0;
        progress->silent_ms += elapsed_ms;
        if (progress->stalled_ms >= STALLED_MS)
            catch_up_source_close(group, progress);
        if (progress->source)
            catch_up_offer(group, progress);
        send_beat(group, progress);
    }
    leadership->commit_history[2] = leadership->commit_history[1];
    leadership->commit_history[1] = leadership->commit_history[0];
    leadership->commit_history[0] = MAX(group->commit, leadership->first_index - 1);
    leadership->hand_over_ms += elapsed_ms;
    raft_touch(group);
}

/* ---- Answers ---- */

static void extend_lease(struct group *group, struct progress *progress, const Wire__GroupStatus *status)
{
    uint64_t margin_ms = status->promised_ms / DRIFT_DIVISOR + ROUNDING_MS;
    if (status->sent_ms <= raft_now(group) && status->promised_ms > margin_ms &&
        status->promised_ms <= LEASE_MS_MAX)
        progress->lease_until_ms =
            MAX(progress->lease_until_ms, status->sent_ms + status->promised_ms - margin_ms);
}

static void start_catch_up(struct group *group, struct progress *progress, uint64_t applied)
{
    /* The snapshot must not be older than what the member has applied, which was committed. Waiting for this
     * term's first entry to commit it could mean waiting for that very member. */
    group->commit = MAX(group->commit, applied);
    if (!group->whole || group->distrusted || group->applied < MAX(applied, 1))
        return;
    start_round(group, progress, group->applied + 1, true);
    catch_up_source_open(group, progress);
}

static void follow_up(struct group *group, struct progress *progress, const Wire__GroupStatus *status)
{
    progress->needs_catch_up = status->needs_catch_up;
    bool is_beyond_log =
        status->retry_from != 0 && progress->probing && progress->next <= group->log.base.index + 1;
    if (status->needs_catch_up || is_beyond_log) {
        start_catch_up(group, progress, status->applied);
    } else if (status->retry_from == 0) {
        progress->probing = false;
    } else {
        /* Only a learner that erased itself has less than it acknowledged, but believing less is safe. */
        progress->match = MIN(progress->match, status->retry_from - 1);
        start_round(group, progress, MIN(status->retry_from, progress->next), true);
        send_beat(group, progress);
    }
}

static void take_status(struct group *group, struct progress *progress, const Wire__GroupStatus *status)
{
    progress->heard = true;
    progress->silent_ms = 0;
    progress->applied = status->applied;
    extend_lease(group, progress, status);
    if (status->match > progress->match) {
        progress->match = status->match;
        progress->stalled_ms = 0;
    }
    if (progress->source) {
        if (status->match >= progress->source->position.index) {
            catch_up_source_close(group, progress);
            progress->needs_catch_up = false;
            start_round(group, progress, status->match + 1, false);
        }
    } else if (status->round == progress->round) {
        follow_up(group, progress, status);
    }
    if (!progress->source && progress->next <= progress->match)
        start_round(group, progress, progress->match + 1, false);
    raft_advance_commit(group);
}

void raft_on_status(struct groups *groups, uint64_t from, const Wire__GroupStatus *status)
{
    struct member sender;
    struct group *group = raft_addressee(groups, from, status->header, false, &sender);
    struct progress *progress = group && group->leadership ? raft_progress_of(group, sender) : NULL;
    if (!progress)
        return;
    uint64_t last = raft_log_last(&group->log).index;
    if (status->header->term > group->term)
        raft_step_down(group, status->header->term);
    else if (status->header->term == group->term && status->match <= last && status->applied <= last)
        take_status(group, progress, status);
}
