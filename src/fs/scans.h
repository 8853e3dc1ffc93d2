/* fs/scans.h: notices a program working through a directory, and fetches the rest of it ahead of time.
 *
 * After a few calls of one kind on different children, a window of the directory's children is prefetched,
 * and further windows as the calls go on, so that it stays a bounded way ahead. A program that lists a
 * directory just after its parent is walking a tree, and the level below is fetched for it. */
#pragma once
#include "fs/volume.h"

enum scan_kind { SCAN_LOOKUP, SCAN_READ, SCAN_REMOVE, SCAN_KINDS };

/* Free it with g_free. */
struct scans *scans_new(void);
/* Call it after a call on `child` has succeeded. The name may be NULL. It may wait to read the directory. */
void scans_notice(struct fs *fs, struct call *call, enum scan_kind kind, struct place place, uint64_t child);
/* The same after a listing with attributes. */
void scans_notice_listing(struct fs *fs, struct call *call, const struct listing *listing);
