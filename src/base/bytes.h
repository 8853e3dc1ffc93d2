/* base/bytes.h: borrowed byte strings, big-endian integers and checksums.
 *
 * Owned, shared bytes are GLib's GBytes. Integers in keys are big-endian so that keys sort by number. */
#pragma once
#include <endian.h>
#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* Bytes that belong to someone else. `data` may be NULL when `size` is 0. */
struct slice {
    const uint8_t *data;
    size_t size;
};

static inline struct slice slice_of(const void *data, size_t size)
{
    return (struct slice){data, size};
}

static inline struct slice slice_of_text(const char *text)
{
    return slice_of(text, strlen(text));
}

/* NULL gives the empty slice. */
struct slice slice_of_bytes(GBytes *bytes);
GBytes *slice_copy(struct slice slice);
/* Orders like memcmp, a prefix first. */
int slice_compare(struct slice a, struct slice b);
bool slice_equal(struct slice a, struct slice b);
bool slice_starts_with(struct slice slice, struct slice prefix);
/* XXH3, the same on every machine. It detects accidents, not forgery. */
uint64_t slice_checksum(struct slice slice, uint64_t seed);

static inline void put_be32(uint8_t *to, uint32_t value)
{
    value = htobe32(value);
    memcpy(to, &value, sizeof value);
}

static inline void put_be64(uint8_t *to, uint64_t value)
{
    value = htobe64(value);
    memcpy(to, &value, sizeof value);
}

static inline uint32_t get_be32(const uint8_t *from)
{
    uint32_t value;
    memcpy(&value, from, sizeof value);
    return be32toh(value);
}

static inline uint64_t get_be64(const uint8_t *from)
{
    uint64_t value;
    memcpy(&value, from, sizeof value);
    return be64toh(value);
}

/* A GHashTable whose keys point to a uint64_t, usually a field of the value. `free_value` may be NULL.
 * Its order of iteration depends only on what was done to it, which the simulator needs. */
GHashTable *id_table_new(GDestroyNotify free_value);
