#include "fs/extent.h"

#include <assert.h>

struct extent extent_clip(const struct extent *extent, struct span span)
{
    assert(extent_overlaps(extent, span));
    struct extent part = *extent;
    part.offset = MAX(extent->offset, span.from);
    part.size = MIN(extent_end(extent), span.to) - part.offset;
    if (part.kind != EXTENT_NODE)
        part.skip += (uint32_t)(part.offset - extent->offset);
    return part;
}

GArray *extents_new(void)
{
    return g_array_new(false, false, sizeof(struct extent));
}

size_t extents_replace(struct extent *list, size_t count, struct span span, const struct extent *added,
                       GArray *removed)
{
    size_t first = 0;
    while (first < count && extent_end(&list[first]) <= span.from)
        first++;
    size_t end = first;
    for (; end < count && list[end].offset < span.to; end++)
        if (list[end].offset >= span.from && extent_end(&list[end]) <= span.to)
            g_array_append_val(removed, list[end]);

    struct extent middle[3];
    size_t middle_count = 0;
    if (first < end && list[first].offset < span.from)
        middle[middle_count++] = extent_clip(&list[first], (struct span){0, span.from});
    if (added)
        middle[middle_count++] = *added;
    if (first < end && extent_end(&list[end - 1]) > span.to)
        middle[middle_count++] = extent_clip(&list[end - 1], (struct span){span.to, FILE_SIZE_MAX});

    memmove(list + first + middle_count, list + end, (count - end) * sizeof *list);
    memcpy(list + first, middle, middle_count * sizeof *list);
    return first + middle_count + count - end;
}

bool extents_refer_to(const struct extent *list, size_t count, const struct block_id *id)
{
    for (size_t i = 0; i < count; i++)
        if (block_id_equal(&list[i].id, id))
            return true;
    return false;
}

uint64_t extents_data_bytes(const struct extent *list, size_t count)
{
    uint64_t bytes = 0;
    for (size_t i = 0; i < count; i++)
        bytes += list[i].kind == EXTENT_NODE ? list[i].total : list[i].size;
    return bytes;
}

struct slice extents_encode(const struct extent *list, size_t count, uint8_t *into)
{
    for (size_t i = 0; i < count; i++) {
        uint8_t *at = into + i * EXTENT_STORED_SIZE;
        at[0] = (uint8_t)list[i].kind;
        put_be64(at + 1, list[i].offset);
        put_be64(at + 9, list[i].size);
        put_be32(at + 17, list[i].skip);
        put_be64(at + 21, list[i].total);
        memcpy(at + 29, list[i].id.bytes, BLOCK_ID_SIZE);
    }
    return slice_of(into, count * EXTENT_STORED_SIZE);
}

static bool is_possible(const struct extent *extent)
{
    if (extent->size == 0 || extent->offset > FILE_SIZE_MAX || extent->size > FILE_SIZE_MAX - extent->offset)
        return false;
    if (extent->kind == EXTENT_NODE)
        return true;
    return (extent->kind == EXTENT_SMALL || extent->kind == EXTENT_BLOCK) && extent->skip <= extent->offset &&
           extent->skip + extent->size <= extent->total &&
           extent->total <= (extent->kind == EXTENT_SMALL ? BLOCK_SMALL_MAX : BLOCK_SIZE_MAX);
}

bool extents_decode(struct slice bytes, struct extent *list, size_t limit, size_t *count)
{
    *count = bytes.size / EXTENT_STORED_SIZE;
    if (bytes.size % EXTENT_STORED_SIZE != 0 || *count > limit)
        return false;
    for (size_t i = 0; i < *count; i++) {
        const uint8_t *at = bytes.data + i * EXTENT_STORED_SIZE;
        list[i].kind = at[0];
        list[i].offset = get_be64(at + 1);
        list[i].size = get_be64(at + 9);
        list[i].skip = get_be32(at + 17);
        list[i].total = get_be64(at + 21);
        memcpy(list[i].id.bytes, at + 29, BLOCK_ID_SIZE);
        if (!is_possible(&list[i]))
            return false;
    }
    return true;
}
