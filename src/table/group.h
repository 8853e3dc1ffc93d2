/* table/group.h: the groups of one node. Each orders the changes of one partition with Raft.
 *
 * A group's leader is the partition's home. What a command means is the business of a machine, whose
 * whole state is the store's keys in the partition's range (table/keys.h). All groups of a node share one
 * disk sync per round and one heartbeat per peer. The log is short: a member that is further behind is
 * made equal to the home by comparing range hashes.
 *
 * Everything here runs under the host's lock. */
#pragma once
#include "cluster/group_map.h"
#include "cluster/settings.h"
#include "net/host.h"
#include "store/store.h"

enum { GROUP_COMMAND_MAX = 12 << 20, GENERATION_SHIFT = 32 };

/* It changes when a group is re-formed, and may then lack commands that were committed. */
static inline uint64_t generation_of(uint64_t term)
{
    return term >> GENERATION_SHIFT;
}

struct groups;
struct group;

/* The callbacks may call group_propose and group_distrust, and any function that only looks. */
struct group_machine {
    /* The state in the store is whole: after a start, a founding or a catch-up. Returns the `state` that
     * the other callbacks get. */
    void *(*open)(void *context, struct group *group);
    /* The state is about to be replaced or removed, or the node stops. Comes after lose_home. */
    void (*close)(void *state);
    /* Runs on every member, in log order, and must be deterministic. It reads the store and adds to
     * `changes`, which are written with the applied index before anything else is applied. `proposal` is
     * what was given to group_propose, if that was here and this member has been home ever since. */
    void (*apply)(void *state, GBytes *command, struct store_changes *changes, void *proposal);
    /* Follows each apply, once its changes are in the store. */
    void (*applied)(void *state, void *proposal);
    /* This member is the home, and has applied everything that earlier homes committed. */
    void (*gain_home)(void *state);
    /* It no longer is. Its open proposals may yet be applied, but will not be handed back. */
    void (*lose_home)(void *state);
    /* Adds to `changes` what turns the state into those of the partition's two children. Deterministic, like
     * apply. This state is then closed, and theirs are opened. */
    void (*split)(void *state, struct store_changes *changes);
};

struct groups_options {
    struct host *host;
    struct store *store;
    const struct settings *settings;
    struct group_map *map; /* Kept up to date with what the local groups know. */
    struct member self;
    const struct group_machine *machine;
    /* The store failed, and the groups have fallen silent for good. Called once. */
    void (*broken)(void *context, const struct error *error);
    /* Asked by the home, at each of its turns, while it wants to remove a voter; false holds the voter in the
     * group. Not asked about one that has lost its state. It may only look. May be NULL. */
    bool (*may_remove)(void *context, struct group *group, struct member leaver);
    void *context;
    /* How much applied log is kept for members that lag. 0 picks the default. */
    unsigned log_entries_kept;
};

/* Resumes every group in the store. A group that this node is added to appears by itself. */
int groups_open(const struct groups_options *options, struct groups **out, struct error *error);
/* Call after the host has stopped. */
void groups_close(struct groups *groups);

/* Starts a new group. Every founder is told the same members, this node among them; the first campaigns
 * at once. Does nothing if this node has, or ever had, the group or a relative by splits. */
void groups_found(struct groups *groups, uint64_t partition, const struct member *members, unsigned count);
/* Erases the groups and records of a removed table, and ignores messages about it from then on. */
void groups_remove_table(struct groups *groups, uint32_t table);
/* Ignores, for good, whatever the node says to the groups. See table/reform.h. */
void groups_bar(struct groups *groups, uint64_t node);
bool groups_is_barred(const struct groups *groups, uint64_t node);
/* NULL when this node has no such group. Valid until the lock is next given up. */
struct group *groups_find(struct groups *groups, uint64_t partition);
/* The same, or else the group here that has yet to split into the partition, or else the first that has come
 * of it. NULL means that this node holds nothing of the partition's range; ask with 0 bits for a whole half.
 */
struct group *groups_find_overlap(struct groups *groups, uint64_t partition);
/* In order of id. */
void groups_each(struct groups *groups, void (*visit)(void *context, struct group *group), void *context);

uint64_t group_partition(const struct group *group);
uint64_t group_term(const struct group *group);
/* What the machine's open returned; NULL while there is no whole state. */
void *group_state(const struct group *group);
/* The committed voters in slot order with their epoch, and the home as far as it is known here. */
void group_get_hint(const struct group *group, struct group_hint *hint);
/* In a group of blocks the slots follow the plan's order, and a voter that has been replaced is committed as
 * leaving before it is removed. Those come last in the hint; this counts the others. */
unsigned group_staying_count(const struct group *group);

/* True between gain_home and lose_home, while no other member can have become home. What the store then
 * holds includes every command whose application any member has acknowledged as home. */
bool group_has_lease(const struct group *group);
/* True for a moment on the member whose parent group it led: it is about to be elected. */
bool group_is_succeeding(const struct group *group);
/* Only between gain_home and lose_home. Returns false, having done nothing, during a hand-over or split, or
 * while too much is uncommitted; the sender should try again. Takes its own reference to the command. */
bool group_propose(struct group *group, GBytes *command, void *proposal);
/* The machine found its state damaged. Nothing more is applied, the command being applied included; the
 * member gives up being home and has its state made equal to the next home's. lose_home and close follow
 * as events of their own. A sole voter has nobody to ask, and reports through `broken`. */
void group_distrust(struct group *group);

/* Where the planner wants the group, in slot order. Whichever member is home works towards it, one safe
 * step at a time: add a learner, promote it, remove a member, hand over to the first. The plan is kept
 * only in memory, and a group starts with none, so tell every member again from time to time. */
void group_set_plan(struct group *group, const struct member *members, unsigned count);

/* Has the home split the group in place, and its children in turn, until their ids have this many bits. The
 * children have its members, slots, epoch and plan. Kept only in memory, like the plan; it never falls. */
void group_set_bits(struct group *group, unsigned bits);

struct group_report {
    bool is_home;    /* The rest is filled only on the home. */
    bool as_planned; /* The committed voters are the planned members. */
    unsigned count;
    struct {
        struct member member;
        bool votes;
        bool answers; /* Heard from within an election timeout. */
        bool level;   /* Has applied everything that was committed a heartbeat or two ago. */
    } members[GROUP_MEMBERS_MAX];
};
void group_get_report(const struct group *group, struct group_report *report);

struct groups_counters {
    uint64_t syncs, entries_appended;
    uint64_t catch_up_bytes_received; /* By log and by range hashes, since the node started. */
};
void groups_get_counters(const struct groups *groups, struct groups_counters *counters);
