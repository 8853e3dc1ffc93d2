#include "cluster/positions.h"

#include <assert.h>

#include "base/bytes.h"

static uint32_t start_of(struct line_slice slice)
{
    return slice.index << (PREFIX_BITS - slice.depth);
}

static void cut(struct line_slice slice, struct line_slice halves[2])
{
    for (uint32_t side = 0; side < 2; side++)
        halves[side] = (struct line_slice){slice.depth + 1, 2 * slice.index + side, slice.nodes, 0};
    while (halves[0].count < slice.count && slice.nodes[halves[0].count].position < start_of(halves[1]))
        halves[0].count++;
    halves[1].nodes += halves[0].count;
    halves[1].count = slice.count - halves[0].count;
}

static bool doubles(struct line_slice slice, struct group_size size, struct line_slice halves[2])
{
    if (slice.count <= size.max || slice.depth == PREFIX_BITS)
        return false;
    cut(slice, halves);
    return halves[0].count >= size.min && halves[1].count >= size.min;
}

struct line_slice positions_slice(const struct line *line, uint32_t prefix)
{
    struct line_slice slice = {.nodes = line->nodes, .count = line->count};
    struct line_slice halves[2];
    while (doubles(slice, line->size, halves))
        slice = halves[prefix >= start_of(halves[1])];
    return slice;
}

uint32_t positions_choose(const struct line *line)
{
    struct line_slice slice = {.nodes = line->nodes, .count = line->count};
    while (slice.count > 0 && slice.depth < PREFIX_BITS) {
        struct line_slice halves[2];
        cut(slice, halves);
        slice = halves[halves[1].count < halves[0].count];
    }
    return start_of(slice);
}

unsigned positions_wanted_bits(const struct line *line, unsigned width)
{
    unsigned wanted = 0;
    for (uint32_t prefix = 0; prefix < 1U << PREFIX_BITS;) {
        struct line_slice slice = positions_slice(line, prefix);
        unsigned bits = slice.depth;
        while ((size_t)width << (bits - slice.depth) < 2 * slice.count && bits < PREFIX_BITS)
            bits++;
        wanted = MAX(wanted, bits);
        prefix += 1U << (PREFIX_BITS - slice.depth);
    }
    return wanted;
}

/* By the first prefix and not the id, so that at a split the lower child keeps its members. */
static uint64_t claim(const struct placed_node *node, uint64_t partition)
{
    uint8_t id[sizeof(uint64_t)];
    put_be64(id, node->member.node);
    return slice_checksum(slice_of(id, sizeof id), partition - partition_bits(partition));
}

unsigned positions_plan(const struct line *line, uint64_t partition, unsigned width, struct member *members)
{
    assert(width <= GROUP_VOTERS_MAX);
    struct line_slice slice = positions_slice(line, partition_first_prefix(partition));
    uint64_t claims[GROUP_VOTERS_MAX + 1];
    struct member ranked[GROUP_VOTERS_MAX + 1];
    unsigned count = 0;
    for (size_t i = 0; i < slice.count; i++) {
        uint64_t strength = claim(&slice.nodes[i], partition);
        unsigned place = count;
        for (; place > 0 && claims[place - 1] < strength; place--) {
            claims[place] = claims[place - 1];
            ranked[place] = ranked[place - 1];
        }
        claims[place] = strength;
        ranked[place] = slice.nodes[i].member;
        count = MIN(count + 1, width);
    }
    memcpy(members, ranked, count * sizeof *members);
    return count;
}
