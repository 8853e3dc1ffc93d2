/* table/block_pace.h: keeps background work on blocks to a rate, and slows it while clients want the disks.
 */
#pragma once
#include "net/host.h"

/* Zero it to start. */
struct block_pace {
    uint64_t paid_until_us;
};

enum {
    BLOCK_PACE_YIELD_DIVISOR = 4,
    /* A node counts as busy for this long after a client's read or write. */
    BLOCK_PACE_BUSY_MS = 500,
    /* Time that was not used is kept this long, so that timers' coarseness does not lower the rate. */
    BLOCK_PACE_BURST_MS = 100,
    /* A smaller block costs as much, for its seek and its sync. */
    BLOCK_PACE_BYTES_MIN = 16 << 10,
};

/* How long to wait before the next piece of work. */
static inline uint64_t block_pace_wait_ms(const struct block_pace *pace, uint64_t now_ms)
{
    return MAX(pace->paid_until_us / 1000, now_ms) - now_ms;
}

static inline void block_pace_spend(struct block_pace *pace, uint64_t now_ms, uint64_t bytes,
                                    uint64_t bytes_per_second, bool gives_way)
{
    uint64_t cost_us = MAX(bytes, BLOCK_PACE_BYTES_MIN) * 1000000 / MAX(bytes_per_second, 1);
    uint64_t earliest_us = (now_ms - MIN(now_ms, BLOCK_PACE_BURST_MS)) * 1000;
    pace->paid_until_us =
        MAX(pace->paid_until_us, earliest_us) + cost_us * (gives_way ? BLOCK_PACE_YIELD_DIVISOR : 1);
}
