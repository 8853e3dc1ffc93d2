/* cluster/positions.h: the rule by which nodes form groups with no steward. Pure, and deterministic.
 *
 * So far only the simulator plans by it (tests/sim/fleet.h); no volume can choose it.
 *
 * Each node has a position for life, on the line that keys' prefixes lie on. The line is cut into slices, and
 * the nodes in a slice keep the partitions in it. A slice doubles, into its two halves, exactly when it has
 * more than the maximum of nodes and each half has the minimum. So the maximum is soft, and a slice that
 * falls below the minimum is one with its sibling again.
 *
 * It cannot flap, because it has no memory: slices and members follow from the set of nodes alone, and no
 * decision changes that set. Nodes that agree on who counts agree on everything, whatever each saw before.
 * The caller keeps the set calm, by counting a node until it has been down for `repair-after`. The price is
 * that, where the maximum is twice the minimum or more, two halves also reunite as soon as they fit in it.
 *
 * A partition has at most GROUP_VOTERS_MAX members, and a slice may have many more nodes. So a slice has
 * several partitions, each with members of its own drawn from the slice: a node keeps a share of its slice,
 * not all of it. Partitions never merge; when slices reunite, their partitions draw from both. */
#pragma once
#include <stddef.h>

#include "cluster/partition.h"

struct group_size {
    unsigned min, max; /* 1 <= min <= max. */
};

struct placed_node {
    uint32_t position; /* Below 2^PREFIX_BITS. */
    struct member member;
};

/* The nodes that count, in order of position. */
struct line {
    const struct placed_node *nodes;
    size_t count;
    struct group_size size;
};

struct line_slice {
    unsigned depth; /* It is one of 2^depth equal parts of the line, */
    uint32_t index; /* this one. */
    const struct placed_node *nodes;
    size_t count;
};

struct line_slice positions_slice(const struct line *line, uint32_t prefix);
/* For a newcomer: in the emptier half of the emptier half, and so on, which keeps the slices even. */
uint32_t positions_choose(const struct line *line);
/* How many bits give every slice enough partitions of that width to seat all its nodes twice over. */
unsigned positions_wanted_bits(const struct line *line, unsigned width);
/* Up to `width` members for the partition, in slot order; returns how many. A node that comes or goes without
 * changing the slices takes or leaves one seat, and the others keep their order. */
unsigned positions_plan(const struct line *line, uint64_t partition, unsigned width, struct member *members);
