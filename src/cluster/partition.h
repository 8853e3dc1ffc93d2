/* cluster/partition.h: the names of partitions, and of the groups that keep them.
 *
 * Every record and block has a 24-bit prefix. A partition is the keys of one half of one table whose
 * prefixes share their first `bits` bits. Its id, which is also its group's, packs those four facts. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum { PREFIX_BITS = 24, CATALOG_TABLE = 1, GROUP_VOTERS_MAX = 9, GROUP_MEMBERS_MAX = 16 };
enum half { HALF_RECORDS, HALF_BLOCKS };

/* The partition that holds `prefix` when the half has 2^bits of them. */
static inline uint64_t partition_id(uint32_t table, enum half half, unsigned bits, uint32_t prefix)
{
    uint32_t first = prefix >> (PREFIX_BITS - bits) << (PREFIX_BITS - bits);
    return (uint64_t)table << 32 | (uint64_t)half << 31 | (uint64_t)first << 7 | bits;
}

/* The partition numbered `index`, from 0 to 2^bits - 1. */
static inline uint64_t partition_at(uint32_t table, enum half half, unsigned bits, uint32_t index)
{
    return partition_id(table, half, bits, index << (PREFIX_BITS - bits));
}

static inline uint32_t partition_table(uint64_t partition)
{
    return (uint32_t)(partition >> 32);
}

static inline enum half partition_half(uint64_t partition)
{
    return (enum half)(partition >> 31 & 1);
}

static inline unsigned partition_bits(uint64_t partition)
{
    return partition & 0x7f;
}

static inline uint32_t partition_first_prefix(uint64_t partition)
{
    return partition >> 7 & 0xffffff;
}

/* One past the last prefix; 2^24 for the last partition. */
static inline uint32_t partition_end_prefix(uint64_t partition)
{
    return partition_first_prefix(partition) + (1U << (PREFIX_BITS - partition_bits(partition)));
}

static inline bool partition_holds(uint64_t partition, uint32_t prefix)
{
    return prefix >= partition_first_prefix(partition) && prefix < partition_end_prefix(partition);
}

/* The partition with that many bits, no more than its own, that it has come of. */
static inline uint64_t partition_ancestor(uint64_t partition, unsigned bits)
{
    return partition_id(partition_table(partition), partition_half(partition), bits,
                        partition_first_prefix(partition));
}

/* What a split makes of it; `side` is 0 for the lower prefixes and 1 for the upper. */
static inline uint64_t partition_child(uint64_t partition, unsigned side)
{
    unsigned bits = partition_bits(partition) + 1;
    return partition_id(partition_table(partition), partition_half(partition), bits,
                        partition_first_prefix(partition) | side << (PREFIX_BITS - bits));
}

/* Whether `other` is the partition, or has come of it by splits. */
static inline bool partition_covers(uint64_t partition, uint64_t other)
{
    return partition_bits(other) >= partition_bits(partition) &&
           partition_ancestor(other, partition_bits(partition)) == partition;
}

/* Check an id that came from a peer before using it. */
static inline bool partition_is_valid(uint64_t partition)
{
    return partition_bits(partition) <= PREFIX_BITS &&
           partition == partition_id(partition_table(partition), partition_half(partition),
                                     partition_bits(partition), partition_first_prefix(partition));
}

/* A node that has lost its state comes back with a new incarnation, and so as another member. */
struct member {
    uint64_t node, incarnation;
};
