/* sim/ledger.h: groups in a simulated world, with a small machine that checks whatever they do to it.
 *
 * A command puts or deletes one record. Each partition also has a head record, which counts the commands,
 * chains their hashes and sums the hashes of the records. From that, and while the world runs through this
 * header's functions, these are checked all the time:
 *
 * - all members apply the same sequence, so nothing that was acknowledged is lost;
 * - a machine is only opened on exactly the records of some point in that sequence;
 * - at most one member holds a lease, and it has every acknowledged command;
 * - the machine's callbacks come in the promised order.
 *
 * A `group` here numbers a partition of LEDGER_BITS. One that is founded with fewer bits stands for all those
 * that it covers, each with its own head, so the same checks hold between parents and children. */
#pragma once
#include "sim/world.h"
#include "table/group.h"

enum { LEDGER_TABLE = 2, LEDGER_NODES = 6, LEDGER_BITS = 4, LEDGER_GROUPS_MAX = 1 << LEDGER_BITS };

/* Nodes are named by letters from 'A', and a list of them by a string. */
struct ledger_node {
    struct ledger *ledger;
    struct member member;
    struct settings settings;
    struct store *disk;
    bool paused, may_break, broken;
    bool plan_is_stale; /* It is not told of changes to the plan. */
    /* NULL while the node is down. */
    struct host *host;
    struct group_map *map;
    struct groups *groups;
};

struct ledger_history {
    GArray *chain; /* The head's hash after each command. */
    uint64_t acknowledged;
};

struct ledger {
    struct world *world;
    unsigned group_count, log_entries_kept;
    unsigned bits; /* What groups are founded with, and split to. It starts at LEDGER_BITS. */
    char plan[LEDGER_NODES + 1];
    struct ledger_node nodes[LEDGER_NODES];
    struct ledger_history histories[LEDGER_GROUPS_MAX];
    uint64_t commands_made;
};

/* Starts every node, and founds nothing. */
struct ledger *ledger_new(uint64_t seed, unsigned group_count, unsigned log_entries_kept);
/* The same, with groups founded on these nodes and settled. */
struct ledger *ledger_new_settled(uint64_t seed, const char *plan, unsigned group_count,
                                  unsigned log_entries_kept);
/* The same with one group, which takes two splits to become groups 0 to 3. */
struct ledger *ledger_new_unsplit(uint64_t seed, const char *plan, unsigned log_entries_kept);
void ledger_free(struct ledger *ledger);

struct ledger_node *ledger_node(struct ledger *ledger, char name);
void ledger_start(struct ledger_node *node);
void ledger_cut_power(struct ledger_node *node);
/* Starts it again with an empty disk, as a new incarnation. */
void ledger_wipe(struct ledger_node *node);
void ledger_pause(struct ledger_node *node, bool paused);
void ledger_isolate(struct ledger_node *node);
/* Ends every fault. */
void ledger_heal(struct ledger *ledger);

void ledger_set_plan(struct ledger *ledger, const char *plan);
/* Tells the node of every group, with the planned members as founders. */
void ledger_found(struct ledger_node *node);

uint64_t ledger_partition(unsigned group);
/* The group or its ancestor; NULL when the node is down or has neither. */
struct group *ledger_group(struct ledger_node *node, unsigned group);
bool ledger_is_open(struct ledger_node *node, unsigned group);
/* The holder of the lease, or NULL. */
struct ledger_node *ledger_home(struct ledger *ledger, unsigned group);
struct ledger_node *ledger_await_home(struct ledger *ledger, unsigned group, uint64_t limit_ms);

/* A size of 0 deletes the record. False unless the node is home and took the command. */
bool ledger_propose(struct ledger_node *node, unsigned group, uint32_t record, size_t size);
/* Writes `count` records, `stride` apart, and waits until all are acknowledged. */
void ledger_write(struct ledger *ledger, unsigned group, uint32_t first, uint32_t count, uint32_t stride,
                  size_t size);
/* Changes a record behind the group's back. */
void ledger_damage(struct ledger_node *node, unsigned group, uint32_t record, size_t size);
uint64_t ledger_count_records(struct ledger_node *node, unsigned group);

void ledger_run_for(struct ledger *ledger, uint64_t duration_ms);
/* Runs in steps of a millisecond, and fails unless the condition comes true within the limit. */
#define LEDGER_AWAIT(ledger, condition, limit_ms)                                                            \
    for (uint64_t deadline_ms = world_now_ms((ledger)->world) + (limit_ms); !(condition);                    \
         ledger_run_for(ledger, 1))                                                                          \
        if (world_now_ms((ledger)->world) >= deadline_ms)                                                    \
    world_fail(__FILE__, __LINE__, "not within %s ms: %s", #limit_ms, #condition)

/* Waits until every group has just the planned bits and members, all with the same records and every command
 * ever applied, and no other node has any. */
void ledger_settle(struct ledger *ledger);
