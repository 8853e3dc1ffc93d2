/* table/keys.h: where records lie in a store.
 *
 * A record's key is an object and a name. The object is a 24-bit prefix, which picks the partition, and a
 * 40-bit serial; in a volume it is an inode number. Tokens and marks cover whole objects. In the store:
 *
 *     'R' | table (4) | half (1) | object (8) | name
 *
 * so a partition is one range of keys, and can split in place. Serial 0 is not for users: under its first
 * prefix a partition keeps its own bookkeeping. */
#pragma once
#include "base/bytes.h"
#include "cluster/partition.h"

enum {
    SERIAL_BITS = 40,
    RECORD_NAME_MAX = 512,
    RECORD_VALUE_MAX = 256 << 10,
    /* Names that start with this byte or a higher one are heavy: they are fetched only when asked for.
     * The others come along with the first read of their object, if there are few enough. */
    RECORD_HEAVY = 0x80,
    KEY_HEADER_SIZE = 14,
};

static inline uint64_t object_id(uint32_t prefix, uint64_t serial)
{
    return (uint64_t)prefix << SERIAL_BITS | serial;
}

static inline uint32_t object_prefix(uint64_t object)
{
    return (uint32_t)(object >> SERIAL_BITS);
}

static inline uint64_t object_serial(uint64_t object)
{
    return object & (((uint64_t)1 << SERIAL_BITS) - 1);
}

/* False for the objects that are not for users. */
static inline bool partition_holds_object(uint64_t partition, uint64_t object)
{
    return object_serial(object) != 0 && partition_holds(partition, object_prefix(object));
}

static inline bool name_is_heavy(struct slice name)
{
    return name.size > 0 && name.data[0] >= RECORD_HEAVY;
}

struct key {
    size_t size;
    uint8_t data[KEY_HEADER_SIZE + RECORD_NAME_MAX + 1];
};

static inline struct slice key_slice(const struct key *key)
{
    return slice_of(key->data, key->size);
}

void key_of_record(struct key *key, uint64_t partition, uint64_t object, struct slice name);
/* The least key above all of the object's. */
void key_after_object(struct key *key, uint64_t partition, uint64_t object);
/* The partition's keys run from `from` up to but without `to`. */
void key_range_of_partition(uint64_t partition, struct key *from, struct key *to);
