#include "table/block_name.h"

#include <inttypes.h>

_Static_assert(sizeof(struct block_name) == 4 + BLOCK_ID_SIZE, "a name has no padding");

bool block_name_parse(ProtobufCBinaryData field, struct block_name *name)
{
    if (field.len != sizeof *name)
        return false;
    memcpy(name, field.data, sizeof *name);
    return true;
}

static guint hash_name(gconstpointer name)
{
    return (guint)slice_checksum(block_name_slice(name), 0);
}

static gboolean names_are_equal(gconstpointer a, gconstpointer b)
{
    return slice_equal(block_name_slice(a), block_name_slice(b));
}

GHashTable *block_name_table_new(GDestroyNotify free_value)
{
    return g_hash_table_new_full(hash_name, names_are_equal, NULL, free_value);
}

struct block_name_text block_name_describe(const struct block_name *name)
{
    struct block_name_text result;
    g_snprintf(result.text, sizeof result.text, "block %016" PRIx64 "%016" PRIx64 " of table %" PRIu32,
               get_be64(name->id.bytes), get_be64(name->id.bytes + 8), block_name_table(name));
    return result;
}

uint64_t block_name_partition(const struct block_name *name, const struct group_map *map)
{
    return group_map_locate(map, block_name_table(name), HALF_BLOCKS, block_prefix(&name->id));
}

unsigned block_holder_count(const struct table_shape *shape, const struct group_hint *members)
{
    unsigned copies = MAX(shape->copies, 1);
    return MIN(copies, members->count);
}
