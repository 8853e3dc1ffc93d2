/* layer/read_run.h: tells whether the reads of one handle are sequential.
 *
 * The kernel sends several requests at once, and they reach us in any order. So a read continues a run if it
 * is within a few requests of the furthest so far, and a run is sequential if it has few gaps. */
#pragma once
#include <stddef.h>
#include <stdint.h>

/* Start from zero. */
struct read_run {
    uint64_t start, end;
    uint64_t bytes;
    size_t largest; /* Of its reads. */
};

/* Returns how many bytes have now been read in sequence, up to run->end. That is 0 if the run is too sparse,
 * or if this read did not take it further. */
uint64_t read_run_add(struct read_run *run, uint64_t offset, size_t size);
