/* front/fuse_cache_private.h: the state behind front/fuse_cache.h. */
#pragma once
#include "front/fuse_cache.h"

enum {
    APPLY_MS = 100,            /* What we allow the kernel between our reply and its taking effect. */
    MARGIN_MS = APPLY_MS + 20, /* It also rounds a timeout up by two ticks, of at most 10 ms. */
    ENTRY_TIMEOUT_MAX_MS = 1000,
    RECALL_SLOT_BITS = 12,
    STAMP_SLOT_BITS = 18,
};

/* The low bits of a value in `inodes`; the rest counts lookups. */
enum inode_flags {
    INODE_HELD = 1,      /* Its attributes have had a timeout since the last recall. */
    INODE_TRUSTED = 2,   /* The latest reply had one. */
    INODE_LOOSE_ACL = 4, /* The kernel has an ACL that no recall covers, and drops it only for a GETATTR. */
    INODE_ONE_LOOKUP = 8,
};

/* A directory whose entries have had timeouts lately, or that was recalled lately. */
struct directory {
    uint64_t inode;
    GString *names, *older_names; /* Each followed by a NUL; NULL when there are none. */
    size_t last_name;             /* An offset in `names`. */
    uint64_t additions;
    uint64_t until_ms;          /* When all have timed out. */
    uint64_t expire_after_ms;   /* Expiring them any earlier would not be enough. */
    uint64_t uncached_until_ms; /* After a recall, entries get no timeout for a while. */
};

/* A file that is open through a handle that uses pages. */
struct pages {
    uint64_t inode;
    unsigned handles;
    uint64_t content;      /* The content_change last seen. */
    uint64_t size_told;    /* In the last reply, which the kernel may have discarded. */
    uint64_t size_certain; /* The kernel's size is at least this. */
    GMutex settling; /* Held around a drop and its push, so that an older byte never lands in a newer page. */
    uint64_t doubts, doubts_settled;
    bool vouched; /* Nothing is left of the pages from before the first open, or they matched. */
};

/* Any pages that the kernel has of this closed file match this content_change. */
struct stamp {
    uint64_t inode, content;
};

/* A CREATE that the kernel may not have applied yet. */
struct fresh_file {
    uint64_t inode, parent, until_ms;
};

struct kernel_cache {
    struct fuse_session *session;
    bool can_expire;
    atomic_uint_fast64_t recalls, page_drops;

    GMutex lock;                                 /* Guards the rest. Never held while the kernel is called. */
    uint64_t recalled_at[1 << RECALL_SLOT_BITS]; /* The value of `recalls`, by hash of the inode. */
    GHashTable *inodes;
    GHashTable *directories, *pages, *fresh_files;
    struct stamp *stamps; /* By hash of the inode; the latest wins. */
    size_t name_bytes;
    uint64_t attributes_until_ms; /* When all attributes have timed out. */

    GQueue revocations;
    GHashTable *revoking; /* How many of those each inode has. */
    GCond revocation_due;
    GThread *revoker;
    GThreadPool *helpers;
    uint64_t recalls_timed_out;
    bool stopping;
};

static inline size_t inode_slot(uint64_t inode, unsigned bits)
{
    return (size_t)((inode * UINT64_C(0x9e3779b97f4a7c15)) >> (64 - bits));
}

/* All but kernel_pages_drop and revoker_start need the lock held. */

/* A table from inodes to numbers, with no allocation for each. Absent is the same as 0. */
GHashTable *inode_map_new(void);
uint64_t inode_map_get(GHashTable *map, uint64_t inode);
void inode_map_set(GHashTable *map, uint64_t inode, uint64_t value);

struct directory *directory_get(struct kernel_cache *cache, uint64_t inode);
void directory_clear(struct kernel_cache *cache, struct directory *directory);
/* Frees the names that have timed out. Call it at intervals of at least the longest that an entry lasts. */
void directories_sweep(struct kernel_cache *cache, uint64_t now_ms);

/* Takes note of attributes that the kernel is about to get. Returns true if its pages are in doubt. */
bool pages_note_reply(struct kernel_cache *cache, const struct attributes *file);
void kernel_pages_drop(struct kernel_cache *cache, uint64_t inode);

void revoker_start(struct kernel_cache *cache);
/* Expires the directory's entries as soon as its lock is free. */
void revoke_entries(struct kernel_cache *cache, struct directory *directory);
