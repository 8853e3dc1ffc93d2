/* fs/volume.h: one mount's state, shared by the files of this folder, and the volume's own records. */
#pragma once
#include "fs/fs.h"

enum { VOLUME_FORMAT = 2 };

struct fs {
    struct layer layer;
    struct fs_options options;
    struct host *host;
    uint64_t mount_id; /* Random. With ids_made it names small blocks and tree nodes. */
    atomic_uint_fast64_t ids_made;
    /* Until a call has been answered nothing above can be caching, and may still be setting on_recall. */
    atomic_bool has_replied;
    atomic_uint_fast64_t directory_renames, directory_renames_synced;

    /* The host's lock guards these, and all that they lead to. */
    bool closing;
    uint64_t next_serial, serials_left, serials_leased;
    GHashTable *files; /* Of struct open_file, by inode. */
    struct reaper *reaper;
    struct compactor *compactor;
    struct rescuer *rescuer;
    struct unlocker *unlocker;
    struct scans *scans;
};

static inline struct fs *fs_of(struct layer *layer)
{
    return (struct fs *)layer;
}

struct operation;

/* Enough of a struct fs for operations that unlink and truncate nothing, for those who work on a volume
 * without mounting it. There is nothing to release. */
void volume_attach(struct fs *fs, struct table *table);
/* ENOENT when there is no volume record, and EPROTONOSUPPORT for another format. */
int volume_check_format(struct fs *fs, struct call *call);
/* The same, but makes the volume if this is its first use. EUCLEAN if it has lost the record. */
int volume_load(struct fs *fs, struct call *call);
void volume_store_format(struct operation *operation);
/* An empty root, owned as the options say. */
void volume_store_root(struct operation *operation);
/* A serial that nobody has had or will have. */
int volume_take_serial(struct fs *fs, struct call *call, uint64_t *serial);
/* The number for a new inode: directories spread over the partitions, and the rest stay by their parent. */
uint64_t volume_place_inode(const struct fs *fs, uint64_t serial, uint64_t parent, uint32_t mode);
/* A new name for a small block or a tree node. */
struct block_id volume_new_id(struct fs *fs);
bool volume_made_id(const struct fs *fs, const struct block_id *id);

/* The only record of OBJECT_SERIALS or OBJECT_MOVES. */
int volume_load_counter(struct operation *operation, uint64_t object, uint64_t *value);
void volume_store_counter(struct operation *operation, uint64_t object, uint64_t value);
