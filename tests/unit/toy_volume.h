/* unit/toy_volume.h: a small file system in memory, to put beneath the layers under test.
 *
 * Like the real one it recalls only what it has promised, does so under its own lock, and says nothing when a
 * promise runs out. */
#pragma once
#include "layer/layer.h"

enum { TOY_LEASE_MS = 10000 };

struct toy_view {
    struct layer layer;
    struct toy *toy;
};

struct toy_read {
    uint64_t offset;
    size_t size;
    const uint8_t *into;
    bool ahead; /* It came from another thread than the one that made the toy. */
};

struct toy {
    struct toy_view here;      /* Stack on this. Closing it frees the toy. */
    struct toy_view elsewhere; /* Another machine, which caches nothing. Nothing below applies to it. */

    /* Runs once, when the test's next call has taken effect and before it returns. */
    void (*before_reply)(void *context);
    void *context;
    int fail_after;         /* The test's next call takes effect, and then returns this. */
    atomic_bool no_promise; /* Replies may not be cached. */
    atomic_uint calls, forgets;

    GMutex lock; /* For the rest. */
    GCond moved;
    GThread *owner;
    GPtrArray *inodes;
    GArray *reads; /* Of struct toy_read. */
    bool holding;
    unsigned held;
    uint64_t serial;
};

extern _Atomic uint64_t toy_time_ms;
uint64_t toy_now_ms(void);

struct toy *toy_new(void);
/* While this is on, reads from other threads have their data but do not return, unless interrupted. */
void toy_hold_reads(struct toy *toy, bool holding);
/* Fails the test if that many are not held soon. */
void toy_await_held(struct toy *toy, unsigned count);
/* Over the reads that were made ahead, or over the others. */
uint64_t toy_bytes_read(struct toy *toy, bool ahead);

#define ON(layer, operation, ...) (layer)->ops->operation((layer), &(struct call){0}, __VA_ARGS__)
