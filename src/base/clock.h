/* base/clock.h: the real clock for leases and timeouts. Protocol code asks its host instead. */
#pragma once
#include <stdint.h>
#include <time.h>

/* Never jumps, and keeps counting while the machine sleeps. */
static inline uint64_t clock_now_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}
