/* table/block_name.h: what names a block on a node and in messages, and which members keep it. */
#pragma once
#include "base/protobuf.h"
#include "cluster/group_map.h"
#include "table/block.h"

/* Its bytes are the block's name in the store. */
struct block_name {
    uint8_t table[4];
    struct block_id id;
};

static inline struct block_name block_name_of(uint32_t table, const struct block_id *id)
{
    struct block_name name = {.id = *id};
    put_be32(name.table, table);
    return name;
}

static inline uint32_t block_name_table(const struct block_name *name)
{
    return get_be32(name->table);
}

static inline struct slice block_name_slice(const struct block_name *name)
{
    return slice_of(name, sizeof *name);
}

static inline ProtobufCBinaryData block_name_field(const struct block_name *name)
{
    return field_of_slice(block_name_slice(name));
}

/* False when the field is not a name. */
bool block_name_parse(ProtobufCBinaryData field, struct block_name *name);
/* A GHashTable whose keys point to a name. `free_value` may be NULL. */
GHashTable *block_name_table_new(GDestroyNotify free_value);

struct block_name_text {
    char text[64];
};
/* For people: "block 9f3c... of table 2". */
struct block_name_text block_name_describe(const struct block_name *name);

/* 0 when the table is not known. */
uint64_t block_name_partition(const struct block_name *name, const struct group_map *map);
/* How many of a group's first slots are holders. The other members are spares. */
unsigned block_holder_count(const struct table_shape *shape, const struct group_hint *members);
