/* table/catch_up.h: Raft's snapshot install, by range hashes. Private, like table/raft.h.
 *
 * The home holds a store snapshot and offers it. The member then walks the partition one window at a time.
 * It asks for the hashes of the window's spans, asks again more finely where its own differ, and at last asks
 * for the records, which replace whatever it has in their range:
 *
 *     grain 256   |    same    |  differs   |    same    |
 *     grain 16                 | = | x | = |
 *     grain 1                      |=|x|=|
 *     grain 0                        records
 *
 * Spans tile their range, so a record that the home lacks falls in one and is deleted. No step reads or sends
 * more than a window, and neither side remembers more than one step. A member that starts over, after a crash
 * or with another home, compares again but does not fetch again. */
#pragma once
#include "table/raft.h"

enum {
    WINDOW_RECORDS = 2048,
    WINDOW_BYTES = 1 << 20,
    GRAIN_COARSEST = 256,
    GRAIN_DIVISOR = 16,
    SPAN_BYTES_PER_GRAIN = 1024, /* Large records end a span early. */
    RECORD_PREFIX_SIZE = 8,
};

struct digest {
    uint64_t records, size, hash;
};

static inline void digest_add(struct digest *digest, struct slice key, struct slice value)
{
    digest->records++;
    digest->size += key.size + value.size;
    digest->hash = slice_checksum(value, slice_checksum(key, digest->hash));
}

/* ---- The home's side. ---- */

struct catch_up_source {
    uint64_t number;
    struct store_snapshot *snapshot;
    struct position position;
    GBytes *membership;
};

/* Takes a snapshot of what is applied, and offers it. */
void catch_up_source_open(struct group *group, struct progress *progress);
/* Harmless when there is none. */
void catch_up_source_close(struct group *group, struct progress *progress);
void catch_up_offer(struct group *group, const struct progress *progress);
host_handler catch_up_on_question;

/* ---- The member's side. ---- */

/* Forgets the running catch-up, if any. The member stays as it is, whole or not. */
void catch_up_abandon(struct group *group);
host_handler catch_up_on_offer, catch_up_on_answer;
