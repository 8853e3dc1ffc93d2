/* fs/records.h: the records of a volume (proto/fs.proto), and inodes and directory entries in memory.
 *
 * An inode's number is its object in the table. A record's name starts with a tag, and most are only that:
 *
 *     TAG_ENTRY | cursor (8) | the file's name          the cursor is a hash of that name
 *     TAG_SMALL | offset written for (8) | id (16)      the value is the bytes themselves
 *     TAG_NODE | id (16)
 *
 * Whatever changes another record of an inode changes the inode record too, which so guards them all. Locks
 * and the count of sweeps are the exceptions. */
#pragma once
#include "base/protobuf.h"
#include "fs/extent.h"
#include "fs/operation.h"

enum {
    /* Objects after the root that are not inodes. Each has tokens of its own. */
    OBJECT_VOLUME = 2,
    OBJECT_SERIALS = 3,
    OBJECT_MOVES = 4,
    SERIAL_FIRST = 16,

    RECENT_MAX = 32,
    CURSOR_FIRST = 3,
    ALLOCATION_UNIT = 4096,
};

enum record_tag {
    TAG_INODE = 1,
    TAG_TARGET,
    TAG_XATTRS,
    TAG_LOCKS,
    TAG_VOLUME,
    TAG_COUNTER,
    TAG_SWEEPS,
    TAG_ENTRY,
    TAG_SMALL = RECORD_HEAVY,
    TAG_NODE,
};

/* ---- Any record ---- */

/* A message from record_load, for g_autoptr. */
typedef void unpacked;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(unpacked, protobuf_free)

/* The name that is only a tag, up to TAG_ENTRY. */
struct slice record_name(enum record_tag tag);
/* ENOENT when absent, and EIO when it is not a `type`. */
int record_load(struct operation *operation, uint64_t object, struct slice name,
                const ProtobufCMessageDescriptor *type, unpacked **message);
void record_store(struct operation *operation, uint64_t object, struct slice name, const void *message);

/* Returns 0 to go on, or what record_each is to return. */
typedef int record_visit(void *context, const struct record *record);
/* Visits the object's records with that tag, or with 0 all of them, fetching a page at a time. As with
 * transaction_scan, only the inode record guards them. */
int record_each(struct operation *operation, uint64_t object, enum record_tag tag, record_visit *visit,
                void *context);

/* ---- Inodes ---- */

struct inode {
    struct attributes attributes; /* But for allocated_bytes and valid_until_ms. */
    uint64_t parent, entries, data_bytes;
    bool reaping;
    bool listed_as_orphan;       /* It has no links, or has garbage. inode_store keeps this true. */
    struct extent tree, garbage; /* EXTENT_NODE or EXTENT_NONE. */
    size_t recent_count;
    struct extent recent[RECENT_MAX]; /* Last, so that it need not be cleared. */
};

static inline bool inode_number_is_valid(uint64_t number)
{
    return number == LAYER_ROOT || object_serial(number) >= SERIAL_FIRST;
}

/* An inode with one name, made now and owned by root. */
void inode_init(struct operation *operation, struct inode *inode, uint64_t number, uint32_t mode,
                uint64_t parent);
/* ESTALE when it is gone. */
int inode_load(struct operation *operation, uint64_t number, struct inode *inode);
/* The same, but one that is partly reaped is not gone yet. */
int inode_load_remains(struct operation *operation, uint64_t number, struct inode *inode);
/* ENOTDIR for anything else. */
int inode_load_directory(struct operation *operation, uint64_t number, struct inode *inode);
/* Counts a change, and sets no time. */
void inode_store(struct operation *operation, struct inode *inode);
/* Notes a change to the data or the entries. */
void inode_mark_modified(struct operation *operation, struct inode *inode);
/* Both set the time of change, and the second marks it modified. */
void inode_store_changed(struct operation *operation, struct inode *inode);
void inode_store_modified(struct operation *operation, struct inode *inode);

/* How often a sweep has taken blocks of the inode (fs/sweep.h), which need not exist. */
int inode_load_sweeps(struct operation *operation, uint64_t number, uint64_t *sweeps);
void inode_store_sweeps(struct operation *operation, uint64_t number, uint64_t sweeps);

void inode_describe(const struct inode *inode, struct attributes *attributes);
/* Also has valid_until_ms set after the commit. */
void inode_reply(struct operation *operation, const struct inode *inode, struct attributes *reply);

/* ---- Directory entries ---- */

struct entry_name {
    uint8_t data[1 + 8 + LAYER_NAME_MAX];
};

uint64_t entry_cursor(const char *name);
struct slice entry_name(struct entry_name *buffer, uint64_t cursor, const char *name);

/* ENAMETOOLONG, or EINVAL for what no directory can hold. Check a name before using it below. */
int entry_check_name(const char *name);
/* Gives 0 for an absent name. */
int entry_find(struct operation *operation, struct place place, uint64_t *child);
/* Loads what the name refers to. An absent name gives a child whose number is 0. */
int entry_load_child(struct operation *operation, const struct inode *parent, const char *name,
                     struct inode *child);
/* These keep the parent's counts of entries and links; the caller stores it. Adding after removing replaces.
 */
void entry_add(struct operation *operation, struct inode *parent, const char *name,
               const struct inode *child);
void entry_remove(struct operation *operation, struct inode *parent, const char *name,
                  const struct inode *child);
/* False when the record is no entry. The caller frees listed->name otherwise. */
bool entry_decode(const struct record *record, struct listed *listed);
/* An empty array of struct listed that owns their names. */
GArray *entries_new(void);
typedef int entry_visit(void *context, const struct listed *listed);
/* As record_each, for the entries that can be read. */
int entry_each(struct operation *operation, uint64_t directory, entry_visit *visit, void *context);
/* The first `limit` entries whose cursors are above `cursor`, as struct listed with their own cursors. */
int entry_scan(struct operation *operation, uint64_t directory, uint64_t cursor, size_t limit,
               GArray **entries);
