/* cluster/shares.h: divides whole things among nodes by weight, in integers, so that everyone agrees. */
#pragma once
#include <stdint.h>

#define SHARES_WEIGHT_MAX ((uint64_t)1 << 34)
#define SHARES_TOTAL_MAX ((uint64_t)1 << 28)

/* The fewest bits whose 2^bits entries give each of `units` units of weight at least `per_unit`. */
unsigned shares_bits(uint64_t units, unsigned per_unit);

/* Gives each row its part of `total`, rounded down, and what is left to the largest remainders, of equal ones
 * to the earlier row. No row gets more than `cap`: the others share what it cannot take. */
void shares_divide(const uint64_t *weights, unsigned count, uint64_t total, uint64_t cap, uint64_t *shares);
