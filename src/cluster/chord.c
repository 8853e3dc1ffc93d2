#include "cluster/chord.h"

#include <glib.h>

static uint32_t wrap(unsigned bits, uint32_t index)
{
    return index & ((1U << bits) - 1);
}

uint32_t chord_finger(unsigned bits, uint32_t from, unsigned level)
{
    return wrap(bits, from + (1U << level));
}

unsigned chord_distance(unsigned bits, uint32_t from, uint32_t to)
{
    return (unsigned)__builtin_popcount(wrap(bits, to - from));
}

uint32_t chord_step(unsigned bits, uint32_t from, uint32_t to)
{
    return from == to ? to : chord_finger(bits, from, g_bit_storage(wrap(bits, to - from)) - 1);
}

uint32_t chord_nearest(unsigned bits, uint32_t base, const uint32_t *candidates, size_t count, uint32_t to)
{
    for (size_t i = 0; i < count; i++)
        if (chord_distance(bits, candidates[i], to) < chord_distance(bits, base, to))
            base = candidates[i];
    return base;
}
