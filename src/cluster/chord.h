/* cluster/chord.h: the graph that routed lookups follow.
 *
 * Its vertices are the 2^bits partitions of one half of a table, by index. Finger `level` of a vertex is the
 * one 2^level further round the ring, so a gap costs one step for each bit that is set in it. A node holds
 * several vertices, and goes on from whichever of them is the fewest steps from the target. */
#pragma once
#include <stddef.h>
#include <stdint.h>

uint32_t chord_finger(unsigned bits, uint32_t from, unsigned level);
/* In steps. */
unsigned chord_distance(unsigned bits, uint32_t from, uint32_t to);
/* The finger of `from` that leads towards `to`, the longest first; `to` itself if they are the same. */
uint32_t chord_step(unsigned bits, uint32_t from, uint32_t to);
/* Of `base` and the candidates, the fewest steps from `to`. The earliest wins a tie. */
uint32_t chord_nearest(unsigned bits, uint32_t base, const uint32_t *candidates, size_t count, uint32_t to);
