#include "base/bytes.h"

#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h> /* Picks the widest vector instructions at run time. */
#endif

struct slice slice_of_bytes(GBytes *bytes)
{
    struct slice slice = {0};
    if (bytes)
        slice.data = g_bytes_get_data(bytes, &slice.size);
    return slice;
}

GBytes *slice_copy(struct slice slice)
{
    return g_bytes_new(slice.data, slice.size);
}

int slice_compare(struct slice a, struct slice b)
{
    size_t shared = MIN(a.size, b.size);
    int order = shared > 0 ? memcmp(a.data, b.data, shared) : 0;
    return order != 0 ? order : (a.size > b.size) - (a.size < b.size);
}

bool slice_equal(struct slice a, struct slice b)
{
    return a.size == b.size && slice_compare(a, b) == 0;
}

bool slice_starts_with(struct slice slice, struct slice prefix)
{
    return slice.size >= prefix.size && slice_equal(slice_of(slice.data, prefix.size), prefix);
}

uint64_t slice_checksum(struct slice slice, uint64_t seed)
{
    return XXH3_64bits_withSeed(slice.data, slice.size, seed);
}

static guint hash_id(gconstpointer key)
{
    return (guint)((*(const uint64_t *)key * 0x9e3779b97f4a7c15U) >> 32);
}

GHashTable *id_table_new(GDestroyNotify free_value)
{
    return g_hash_table_new_full(hash_id, g_int64_equal, NULL, free_value);
}
