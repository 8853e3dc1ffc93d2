/* table/block_index.h: which blocks a node has, as entries of its store.
 *
 *     'B' 'i' | table (4) | id (16)  ->  length (4) | owner (8) | stored (8)   the block's file is there
 *     'B' 'p' | table (4) | id (16)  ->  the same                              its file is being put
 *     'B' 'e' | table (4) | id (16)  ->  nothing                               its file is being erased
 *     'B' 't' | table (4)            ->  nothing                               the table has been removed
 *     'B' 's' | partition (8)        ->  nothing                               seasoned (block_share.h)
 *     'B' 'c'                        ->  milliseconds (8)                      block_disk_clock_ms
 *
 * A file is put or erased only after its 'p' or 'e' entry is durable. So every file has an entry whatever
 * the moment of a crash, and opening need only look at the files of those few entries.
 *
 * Unless noted, everything here runs under the host's lock. Failures of the store are logged here. */
#pragma once
#include "store/store.h"
#include "table/block_name.h"

enum { BLOCK_PART_BITS = 6, BLOCK_PARTS = 1 << BLOCK_PART_BITS, BLOCK_RANGE_BITS_MAX = 64 - BLOCK_PART_BITS };

struct block_entry {
    struct block_name name;
    uint32_t length;
    uint64_t owner;
    uint64_t stored_ms; /* By block_disk_clock_ms; block_disk_put sets it. */
};

/* The blocks of a table whose ids start with the first `bits` bits of `first`. */
struct block_range {
    uint32_t table;
    unsigned bits;
    uint64_t first;
};
struct block_range block_range_of_partition(uint64_t partition);
struct block_range block_range_part(struct block_range range, unsigned part);
bool block_range_holds(struct block_range range, const struct block_id *id);
/* The greatest name in it. */
struct block_name block_range_last(struct block_range range);

/* A digest is the XOR of the hashes of the blocks' ids. */
struct block_summary {
    uint64_t blocks, bytes, digest;
    uint64_t part_digests[BLOCK_PARTS];
};

struct block_index;
/* Finishes what a crash interrupted. `*file_bytes` becomes the size of all the blocks' files. */
int block_index_open(struct store *store, struct block_index **out, uint64_t *file_bytes,
                     struct error *error);
void block_index_close(struct block_index *index);

/* ENOENT when the block is not listed. */
int block_index_get(struct block_index *index, const struct block_name *name, struct block_entry *entry);
/* Appends to `entries`, in order, up to `limit` of the range's that lie above `after`, which may be NULL. */
int block_index_list(struct block_index *index, struct block_range range, const struct block_id *after,
                     size_t limit, GArray *entries);
/* The first block above that name, of whatever table. ENOENT when there is none. */
int block_index_next(struct block_index *index, const struct block_name *after, struct block_entry *entry);
/* Reads every entry of the range. */
int block_index_summarise(struct block_index *index, struct block_range range, struct block_summary *summary);
/* The same for a partition, but kept up to date in memory from the first call on. */
const struct block_summary *block_index_summary(struct block_index *index, uint64_t partition);

/* A partition that has split off inherits the mark. */
bool block_index_is_seasoned(struct block_index *index, uint64_t partition);
void block_index_set_seasoned(struct block_index *index, uint64_t partition, bool is_seasoned);
/* Drops its summary and its mark. */
void block_index_forget_partition(struct block_index *index, uint64_t partition);

/* Slow, and without the lock. Puts the file of a block that is not listed. */
int block_index_put_file(struct block_index *index, const struct block_entry *entry, GBytes *frames,
                         struct error *error);
/* Lists it afterwards. */
int block_index_add(struct block_index *index, const struct block_entry *entry);
/* Takes listed blocks off the list. */
int block_index_remove(struct block_index *index, const struct block_entry *entries, size_t count);
/* Slow, and without the lock. Erases their files afterwards. */
int block_index_erase_files(struct block_index *index, const struct block_entry *entries, size_t count);

/* 0 if it was never saved. */
uint64_t block_index_load_clock(struct block_index *index);
void block_index_save_clock(struct block_index *index, uint64_t clock_ms);

/* Only notes the fact, for good. */
void block_index_remove_table(struct block_index *index, uint32_t table);
/* Of uint32_t. */
const GArray *block_index_removed_tables(const struct block_index *index);
