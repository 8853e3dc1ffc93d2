/* table/raft.h: what the files behind table/group.h share. Nothing else includes it.
 *
 * Events change a group in memory, add to the node's one list of pending writes, and touch the group. A turn
 * follows once the events at hand are done. It sends, writes, starts the shared sync and applies, in that
 * order. A crash keeps a prefix of the writes, so an applied entry is never missing from the log, and a
 * trimmed one is never unapplied.
 *
 *     follower --silence--> polls --majority--> candidate --majority--> leader --own entry applied--> home
 *
 * Leases. A member that hears a beat refuses votes, its own included, for as long as the beat asks. The store
 * holds the longest such promise, and a restarted node waits that out. The home counts from when it sent the
 * beat. Only a hand-over overrides a promise, and its sender has stopped leading for good in that term.
 *
 * A member that is not whole keeps its log and votes by it, because entries that it acknowledged earlier may
 * have been committed on its word. So if the only reachable copy of the newest entries is on such a member,
 * the group waits for another copy.
 *
 * Generations. The upper bits of a term name its generation, which only re-forming changes. A member that
 * enters a later one drops its log, even what was committed, and is no longer whole. */
#pragma once
#include "proto/group.pb-c.h"
#include "table/group.h"

enum {
    LEASE_MS_MAX = 3600 * 1000,
    /* Proposals are refused while this much is not yet applied. */
    UNAPPLIED_ENTRIES_MAX = 4096,
    UNAPPLIED_BYTES_MAX = 32 << 20,
    /* Applied log that stays in the store for a member that is away. */
    LOG_ENTRIES_KEPT = 4096,
    LOG_BYTES_KEPT = 16 << 20,
    /* The log is held for a member that is advancing, or its catch-up might never end. At these limits
     * proposals wait for it. */
    LOG_ENTRIES_MAX = 256 << 10,
    LOG_BYTES_MAX = 1 << 30,
    /* A member that has not advanced for this long holds neither log nor snapshot. */
    STALLED_MS = 10000,
    APPEND_ENTRIES_MAX = 512,
    /* A generation is a count, which is also the top of its indexes, and below that random bits that tell
     * apart two attempts which had no node in common. */
    COUNT_SHIFT = 48,
};

/* No honest term or index comes near this, and below it nothing overflows. */
#define COUNT_MAX (UINT64_MAX / 2)

struct position {
    uint64_t index, term;
};

struct seat {
    struct member member;
    bool votes;
    unsigned slot; /* Of a voter. There are gaps while a member is being replaced. */
};

struct membership {
    uint64_t index; /* Of its entry; 0 for none. */
    unsigned count, voters;
    struct seat seats[GROUP_MEMBERS_MAX]; /* Voters in slot order, then learners. */
};

enum entry_kind { ENTRY_NOTHING, ENTRY_COMMAND, ENTRY_MEMBERSHIP, ENTRY_SPLIT };

struct entry {
    uint64_t term;
    uint64_t end;    /* A running total of sizes, up to and with this entry. */
    GBytes *content; /* NULL once a command is only in the store. */
    void *proposal;
    enum entry_kind kind;
};

struct raft_log {
    struct position base; /* The entry before the first. */
    uint64_t base_end;
    GArray *entries;   /* Of struct entry, */
    unsigned skipped;  /* of which this many at the front are trimmed. */
    uint64_t released; /* No command up to here is in memory. */
    uint64_t durable;
    uint64_t syncing; /* What `durable` becomes when the running sync ends. */
};

/* What a leader knows of another member. Its times count ticks, which stand still while the node does. */
struct progress {
    struct member member;
    uint64_t match, next, applied;
    uint64_t round;
    uint64_t round_start; /* Entries up to here are not in flight, even if `match` is lower. */
    bool probing;         /* No entries go out until a beat of this round fits. */
    bool heard, needs_catch_up;
    uint64_t silent_ms, stalled_ms;
    uint64_t steady_ms; /* For how long it has been answering and level. */
    uint64_t lease_until_ms;
    struct catch_up_source *source;
};

enum role { ROLE_FOLLOWER, ROLE_CANDIDATE, ROLE_LEADER };

struct leadership {
    uint64_t first_index;       /* Of this term. */
    uint64_t commit_history[3]; /* At the latest ticks, newest first. */
    unsigned count;
    struct progress others[GROUP_MEMBERS_MAX];
    struct member successor; /* The member that a hand-over waits for; node 0 for none. */
    uint64_t hand_over_ms;
    bool splitting; /* It has proposed a split, and serves no more. */
    struct timer nudge;
};

struct ballot {
    unsigned count;
    uint64_t nodes[GROUP_MEMBERS_MAX];
};

struct election {
    struct timer timer;
    uint64_t due_ms;
    bool excused;  /* The timer has been put off once because this node stood still. */
    uint64_t poll; /* Names the running pre-vote; 0 for none. */
    struct ballot polled, voted;
    bool handed_over;
    uint64_t succeeding_until_ms;
    bool owes_requests, owes_vote; /* Once the vote is durable. */
};

/* What a follower knows of the leader of its term. */
struct following {
    struct member leader; /* Node 0 when not known. */
    uint64_t verified;    /* The log is the leader's up to here. */
    uint64_t sent_ms, promised_ms;
    bool owes_status; /* After the next sync. */
};

struct group {
    struct groups *groups;
    uint64_t partition;

    /* The vote record. */
    uint64_t term;
    struct member voted_for;
    struct position erased; /* Where the log ended when a removal erased it. Shorter logs get no vote. */
    bool whole;             /* The records are exactly those of `applied`. */
    struct position
        remnant;        /* When not whole and not zero: they are untouched since that, in a former log. */
    uint64_t vote_sync; /* The sync that makes the record durable. */

    /* By their bits, the index and term at which its ancestors split; zeroes where none did. */
    uint8_t lineage[PREFIX_BITS][16];

    struct raft_log log;
    uint64_t commit, applied, everyone_has;
    struct membership latest;  /* In the log. This one counts for quorums. */
    struct membership settled; /* As of `applied`. */

    enum role role;
    struct leadership *leadership; /* Only while leading. */
    struct following following;
    struct election election;
    uint64_t refuse_votes_until_ms;
    uint64_t homeless_ms;
    struct catch_up *catch_up;

    unsigned plan_count;
    struct member plan[GROUP_MEMBERS_MAX];
    unsigned wanted_bits;

    void *state;
    bool is_open, is_home;
    bool distrusted; /* The machine has said so, and the next turn acts on it. */
    bool touched, awaits_sync, trim_due;
};

/* The longest lease that this node may grant. */
struct promise {
    uint64_t durable_ms, written_ms;
    uint64_t sync;     /* The one that makes `written_ms` durable. */
    uint64_t until_ms; /* When the last promise made runs out. */
};

struct groups {
    struct groups_options options;
    struct host *host;
    GTree *by_partition; /* Also those that are empty, for the sake of their votes. */
    GHashTable *removed_tables, *barred;
    uint64_t reserved; /* No group is re-formed here with a lower count. */
    uint64_t bar_sync; /* The sync that makes that and the bars durable. */
    struct promise promise;
    bool broken;
    uint64_t serial; /* For rounds and snapshots. */
    struct groups_counters counters;

    struct timer tick, turn;
    GArray *touched; /* Partition ids, like the two lists below: a group may be gone by then. */
    GTree *pulses;   /* What the next turn sends, by node. */

    struct store_changes *pending, *applying;
    bool has_pending;
    GArray *awaiting_sync, *in_sync;
    bool sync_wanted;
    uint64_t syncs_started; /* counters.syncs have ended. */
    struct error sync_error;
};

static inline bool member_equal(struct member a, struct member b)
{
    return a.node == b.node && a.incarnation == b.incarnation;
}

/* Raft's order of logs by their last entries. */
static inline bool position_is_before(struct position a, struct position b)
{
    return a.term != b.term ? a.term < b.term : a.index < b.index;
}

static inline uint64_t raft_now(const struct group *group)
{
    return host_now_ms(group->groups->host);
}

static inline struct member raft_self(const struct group *group)
{
    return group->groups->options.self;
}

/* ---- group.c: the set of groups. ---- */

/* Unlike groups_find, these also give empty members. raft_obtain gives NULL for a removed table. */
struct group *raft_find(struct groups *groups, uint64_t partition);
struct group *raft_obtain(struct groups *groups, uint64_t partition);
bool raft_is_empty(const struct group *group);
/* On a follower. Forgets the log and the members. The vote, the lineage and the records stay. */
void raft_drop_log(struct group *group);
/* What its records would be the remnant of; zeroes if they are not sound. */
struct position raft_remnant(const struct group *group);
/* For a group without a log, whose records are those of the position. */
void raft_start_at(struct group *group, struct position position, const struct membership *membership);
void raft_tell_map(struct group *group);
void raft_break(struct groups *groups, const struct error *error);
gint raft_compare_ids(gconstpointer a, gconstpointer b, gpointer unused);

/* ---- raft_turn.c: ticks, turns and applying. ---- */

uint64_t raft_lease_ms(const struct groups *groups);
uint64_t raft_tick_ms(const struct groups *groups);
void raft_start_ticking(struct groups *groups);
void raft_want_turn(struct groups *groups);
void raft_touch(struct group *group);
bool raft_may_apply(const struct group *group);
/* Stops short of a split, which is left to the turn. */
void raft_apply(struct group *group);
void raft_open_machine(struct group *group);
void raft_lose_home(struct group *group);
void raft_close_machine(struct group *group);

/* ---- raft_disk.c: the store's 'G' keys, and the shared sync. ---- */

int raft_load(struct groups *groups, struct error *error);
/* Add to this; raft_write puts it in the store. */
struct store_changes *raft_pending(struct groups *groups);
/* False when the groups are broken. */
bool raft_write(struct groups *groups);
void raft_save_vote(struct group *group);
bool raft_vote_is_durable(const struct group *group);
void raft_save_applied(const struct group *group, struct store_changes *changes, uint64_t index);
void raft_save_membership(const struct group *group, struct store_changes *changes);
void raft_save_base(struct group *group);
void raft_save_entry(struct group *group, uint64_t index, const struct entry *entry);
void raft_delete_entry(struct group *group, uint64_t index, const struct entry *entry);
/* NULL, with the groups broken, when it cannot be read. */
GBytes *raft_read_entry(struct group *group, uint64_t index, const struct entry *entry);
void raft_save_lineage(struct group *group);
void raft_save_bar(struct groups *groups, uint64_t node);
void raft_save_reserved(struct groups *groups);
void raft_delete_log(struct group *group);
void raft_delete_records(struct group *group);
/* Everything but the records, which its children have now. */
void raft_delete_parent(struct group *group);
void raft_delete_table(struct groups *groups, uint32_t table);
void raft_want_sync(struct group *group);
void raft_start_sync(struct groups *groups);
/* Notes a promise to refuse votes, and returns how much of it would outlast a restart. */
uint64_t raft_promise(struct groups *groups, uint64_t asked_ms);
void raft_review_promise(struct groups *groups);

/* ---- raft_log.c ---- */

void raft_log_init(struct raft_log *log);
void raft_log_fini(struct raft_log *log);
struct position raft_log_last(const struct raft_log *log);
/* Valid until the log next changes. */
struct entry *raft_log_at(const struct raft_log *log, uint64_t index);
/* From the base on. */
uint64_t raft_log_term(const struct raft_log *log, uint64_t index);
bool raft_log_holds(const struct raft_log *log, struct position position);
/* The size of the entries above `after`, up to and with `last`, that are still in the log. */
uint64_t raft_log_bytes(const struct raft_log *log, uint64_t after, uint64_t last);
/* Only in memory. Takes the entry's content, and sets its `end`. */
void raft_log_push(struct raft_log *log, struct entry entry, size_t size);
/* The same, and in the store. */
void raft_log_append(struct group *group, struct entry entry);
/* The caller owns the result. NULL when the groups are broken. */
GBytes *raft_log_content(struct group *group, uint64_t index);
void raft_log_truncate(struct group *group, uint64_t last);
/* Makes the log start after `base`, keeping later entries only if it holds that one. */
void raft_log_rebase(struct group *group, struct position base);
/* Drops what is no longer needed from memory and from the store. */
void raft_log_tidy(struct group *group);

/* ---- raft_members.c: who is in a group, and leaving one. ---- */

const struct seat *membership_find(const struct membership *membership, struct member member);
bool membership_has_voter(const struct membership *membership, struct member member);
unsigned membership_quorum(const struct membership *membership);
/* Puts the seats in order and counts the voters. */
void membership_arrange(struct membership *membership);
GBytes *membership_pack(const struct membership *membership);
/* Returns false for one that is malformed. */
bool membership_unpack(struct slice bytes, struct membership *membership);
bool raft_is_sole_voter(const struct group *group);
/* Finds `latest` again after the log has changed. */
void raft_review_membership(struct group *group);
/* Tells a member that it was removed, if it was. */
void raft_dismiss(struct group *group, struct member member);
void raft_inquire(struct group *group);
host_handler raft_on_inquiry, raft_on_dismissal;

/* ---- raft_plan.c: steps towards the plan. ---- */

bool raft_is_as_planned(const struct group *group);
void raft_steer(struct group *group);

/* ---- raft_split.c ---- */

/* Does nothing if the split of the ancestor with those bits is known. */
void raft_note_split(struct group *group, unsigned bits, struct position position);
/* Its form on the wire and in the store. Setting it fails for one of the wrong size. */
struct slice raft_lineage(const struct group *group);
bool raft_set_lineage(struct group *group, struct slice lineage);
/* In order of id, empty ones included. The first comes after the partition itself. */
struct group *raft_next_descendant(struct groups *groups, uint64_t partition, uint64_t after);
bool raft_has_relatives(struct groups *groups, uint64_t partition);
/* For a message about a group that holds nothing here. Returns true if it is on the other side of a split,
 * and then helps whichever of the two nodes is behind. */
bool raft_redirect(struct groups *groups, uint64_t partition, struct member sender);
/* On a leader. Proposes a split if one is wanted, and returns whether one is under way. */
bool raft_propose_split(struct group *group);
bool raft_split_is_next(const struct group *group);
/* Returns true if a split was next, and has freed the group. */
bool raft_apply_split(struct group *group);
/* Frees the group, and leaves children that are not whole. */
void raft_force_split(struct group *parent, struct position split);
host_handler raft_on_split;

/* ---- raft_reform.c ---- */

host_handler raft_on_survey, raft_on_reform;

/* ---- raft_wire.c ---- */

void raft_listen(struct groups *groups, bool listen);
Wire__GroupHeader raft_header(const struct group *group, struct member to);
/* False for a header that is malformed, and for a barred node. */
bool raft_heeds(const struct groups *groups, uint64_t from, const Wire__GroupHeader *header);
/* The group that a message is for, and its sender; NULL if it is not heeded, is for another incarnation, or
 * is redirected. */
struct group *raft_addressee(struct groups *groups, uint64_t from, const Wire__GroupHeader *header,
                             bool create, struct member *sender);
void raft_send(struct group *group, uint64_t to, Wire__GroupKind kind, const void *body, GBytes *bulk);
/* For those that hold in any term. */
void raft_send_notice(struct groups *groups, uint64_t partition, struct member to, Wire__GroupKind kind,
                      struct position position);
/* Both fill in the header, and leave with the next turn in one message per node. */
void raft_queue_beat(struct group *group, struct member to, const Wire__GroupBeat *beat);
void raft_queue_status(struct group *group, struct member to, const Wire__GroupStatus *status);
GTree *raft_pulses_new(void);
void raft_send_pulses(struct groups *groups);

/* ---- raft_election.c ---- */

/* Becomes a follower, in `term` if that is later than the present one. */
void raft_step_down(struct group *group, uint64_t term);
/* Campaigns after this much silence, or once promises allow, staggered by slot. */
void raft_await_home(struct group *group, uint64_t silence_ms);
void raft_campaign_soon(struct group *group);
/* Campaigns without a poll, in a group that has just come of one that this member led. */
void raft_succeed_parent(struct group *group);
void raft_election_synced(struct group *group);
host_handler raft_on_vote_request, raft_on_vote, raft_on_take_over;

/* ---- raft_leader.c ---- */

void raft_lead(struct group *group);
void raft_stop_leading(struct group *group);
/* Makes the list of others agree with the latest membership. */
void raft_review_others(struct group *group);
/* NULL for this member, and for one that is not in the group. */
struct progress *raft_progress_of(const struct group *group, struct member member);
bool raft_answers(const struct group *group, const struct progress *progress);
bool raft_is_level(const struct group *group, const struct progress *progress);
bool raft_lease_holds(const struct group *group);
void raft_advance_commit(struct group *group);
void raft_replicate(struct group *group);
void raft_leader_tick(struct group *group, uint64_t elapsed_ms);
void raft_on_status(struct groups *groups, uint64_t from, const Wire__GroupStatus *status);

/* ---- raft_follower.c ---- */

/* Accepts the sender as leader, unless its term is over. */
bool raft_follow(struct group *group, struct member leader, uint64_t term);
void raft_follower_synced(struct group *group);
void raft_on_beat(struct groups *groups, uint64_t from, const Wire__GroupBeat *beat);
host_handler raft_on_append;
