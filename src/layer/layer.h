/* layer/layer.h: the file-layer interface. A front (FUSE) calls the top of a stack of layers; each layer
 * calls the one below, and the bottom one keeps the files.
 *
 * Calls are by inode, blocking and thread-safe. They return 0 or a positive errno, and ESTALE for an inode
 * that no longer exists. Replies carry the attributes of what they touched, so that nothing above has to
 * ask again. Names are bytes other than NUL and '/', NUL-terminated, and never "." or "..".
 *
 * Checking permissions is the front's job. Layers apply the rules that change state: ownership and mode
 * of new files (umask, setgid directories, default ACLs), and keeping the mode and the ACL in step.
 *
 * Caching. Each reply says until when it may be cached (base/clock.h); 0 means not at all. An inode's
 * attributes carry that time for its data, link target and xattrs too, and a directory's for its entries
 * and absent names. Before anyone else changes the inode, a recall travels up the stack. A recall can
 * overtake a reply, so a cache keeps nothing about an inode from a call that began before its recall.
 * Changes made through this stack are not recalled: each layer sees those pass. */
#pragma once
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "base/bytes.h"
#include "base/call.h"

enum { LAYER_ROOT = 1, LAYER_NAME_MAX = 255, LAYER_IO_MAX = 4 << 20 };

struct attributes {
    uint64_t inode; /* Never reused. */
    uint32_t mode, links, uid, gid;
    uint64_t device, size, allocated_bytes;
    struct timespec accessed, modified, changed;
    uint64_t change;         /* Grows with every change to the inode, so that replies can be ordered. */
    uint64_t content_change; /* Differs whenever the data or the entries may. */
    bool has_xattrs;         /* When false, every xattr is absent. */
    uint64_t valid_until_ms;
};

/* A name in a directory. */
struct place {
    uint64_t parent;
    const char *name;
};

/* What an operation on a place leaves behind. An inode of 0 means that there is none. */
struct entry {
    struct attributes parent, child;
};

struct creation {
    uint32_t mode; /* With the type, and before the umask, which a default ACL overrides. */
    uint32_t umask, uid, gid;
    uint64_t device;
    const char *target; /* Of a symbolic link. */
};

struct renamed {
    struct attributes old_parent, new_parent, moved;
    struct attributes replaced; /* What had the new name: unlinked, or exchanged. */
};

enum attribute_field {
    SET_MODE = 1 << 0,
    SET_UID = 1 << 1,
    SET_GID = 1 << 2,
    SET_SIZE = 1 << 3,
    SET_ACCESSED = 1 << 4, /* A tv_nsec of UTIME_NOW means now. */
    SET_MODIFIED = 1 << 5,
};

/* An open file: made by the bottom layer, which has more behind these fields, and passed through. */
struct handle {
    uint64_t inode;
    int flags; /* Of open(2). */
};

enum write_flags {
    WRITE_APPEND = 1, /* At the end of the file, atomically; the offset given is ignored. */
    WRITE_SYNC = 2,   /* Durable on return. */
};

struct written {
    uint64_t offset; /* Where the data went. All of it is written, or none. */
    struct attributes attributes;
};

struct listed {
    char *name;
    uint64_t cursor; /* Resumes after this entry, whatever changes meanwhile. From 3 to 2^63 - 1. */
    struct attributes attributes; /* Only inode and the type in mode, unless all were asked for. */
};

struct listing {
    struct attributes directory;
    uint64_t parent; /* The inode of "..". */
    GArray *entries; /* Of struct listed; unreferencing it frees the names. */
    bool ended;      /* Otherwise there is at least one entry. */
};

struct file_lock {
    enum { LOCK_KIND_RANGE, LOCK_KIND_FLOCK } kind; /* fcntl and OFD locks; flock. They never conflict. */
    int type;                                       /* F_RDLCK, F_WRLCK or F_UNLCK. */
    uint64_t first, last;                           /* Inclusive. */
    uint64_t owner;                                 /* Unique on this mount. */
    uint32_t pid;                                   /* Reported as 0 for another machine's lock. */
};

struct layer;

/* Says that everything above has forgotten the inode. Call it once, from a thread that holds no lock. */
struct recall {
    uint64_t inode;
    void (*done)(struct recall *recall);
};

/* Must not block or call any layer. Returns true if all is forgotten already; `done` is then not called. */
typedef bool layer_recall_handler(void *context, struct recall *recall);

struct layer_ops {
    /* An absent name is no error: it gives a child of 0, which may be cached too. */
    int (*lookup)(struct layer *, struct call *, struct place, struct entry *);
    int (*get_attributes)(struct layer *, struct call *, uint64_t inode, struct attributes *);
    /* `handle` may be NULL. */
    int (*set_attributes)(struct layer *, struct call *, uint64_t inode, struct handle *handle,
                          unsigned fields, const struct attributes *values, struct attributes *);
    /* The caller frees *target with g_free. */
    int (*read_link)(struct layer *, struct call *, uint64_t inode, char **target);
    /* Nothing above refers to the inode any more. An unlinked one lasts at least until then. */
    void (*forget)(struct layer *, uint64_t inode);

    /* Makes a file of any type; EEXIST if the name is taken. With `handle` it also opens it. */
    int (*make)(struct layer *, struct call *, struct place, const struct creation *, int open_flags,
                struct handle **handle, struct entry *);
    int (*link)(struct layer *, struct call *, uint64_t inode, struct place, struct entry *);
    /* unlink, or rmdir. The entry's child is what lost the name. */
    int (*remove)(struct layer *, struct call *, struct place, bool directory, struct entry *);
    /* With RENAME_NOREPLACE, RENAME_EXCHANGE or RENAME_WHITEOUT. */
    int (*rename)(struct layer *, struct call *, struct place from, struct place to, unsigned flags,
                  struct renamed *);
    /* Up to `limit` entries after `cursor`, which is 0 at the start; without "." and "..". */
    int (*list)(struct layer *, struct call *, uint64_t directory, uint64_t cursor, size_t limit,
                bool with_attributes, struct listing *);

    /* For regular files. Honours O_TRUNC. The file stays usable until it is released, even if unlinked. */
    int (*open)(struct layer *, struct call *, uint64_t inode, int flags, struct handle **,
                struct attributes *);
    /* Short only at the end of the file. Reads and writes are at most LAYER_IO_MAX. */
    int (*read)(struct layer *, struct call *, struct handle *, uint64_t offset, size_t size, uint8_t *into,
                size_t *got, struct attributes *);
    int (*write)(struct layer *, struct call *, struct handle *, uint64_t offset, struct slice data,
                 unsigned flags, struct written *);
    /* The modes of fallocate(2). */
    int (*allocate)(struct layer *, struct call *, struct handle *, int mode, uint64_t offset, uint64_t size,
                    struct attributes *);
    /* SEEK_DATA or SEEK_HOLE. */
    int (*seek)(struct layer *, struct call *, struct handle *, uint64_t offset, int whence, uint64_t *found);
    /* A descriptor is closed: drops that owner's range locks on the file, and syncs in `close` mode. */
    int (*flush)(struct layer *, struct call *, struct handle *, uint64_t lock_owner);
    /* Frees the handle, and drops the locks still held through it. No other call may be using it. */
    void (*release)(struct layer *, struct call *, struct handle *);
    /* fsync of a file or a directory: it is durable, and so is the path to it. */
    int (*sync)(struct layer *, struct call *, uint64_t inode);
    /* Everything so far is durable, and background work that only this mount knows of is done. */
    int (*sync_all)(struct layer *, struct call *);

    /* ENODATA when absent. The caller owns *value, and *names: each name followed by a NUL. */
    int (*get_xattr)(struct layer *, struct call *, uint64_t inode, const char *name, GBytes **value);
    int (*list_xattrs)(struct layer *, struct call *, uint64_t inode, GBytes **names);
    /* A NULL value removes it. The flags are XATTR_CREATE and XATTR_REPLACE. */
    int (*set_xattr)(struct layer *, struct call *, uint64_t inode, const char *name,
                     const struct slice *value, int flags, struct attributes *);

    /* Replaces *lock by one that conflicts with it, or sets its type to F_UNLCK. */
    int (*test_lock)(struct layer *, struct call *, struct handle *, struct file_lock *lock);
    /* EAGAIN on a conflict; or, with `wait`, blocks until granted or interrupted. */
    int (*set_lock)(struct layer *, struct call *, struct handle *, const struct file_lock *, bool wait);

    int (*measure)(struct layer *, struct call *, struct statvfs *);
    /* Frees this layer and those below. Call sync_all first. */
    void (*close)(struct layer *);
};

/* The first field of every layer. */
struct layer {
    const struct layer_ops *ops;
    /* Where recalls go. The layer above sets both before its first call; NULL when nothing caches. */
    layer_recall_handler *on_recall;
    void *recall_context;
};

static inline bool layer_recall(struct layer *layer, struct recall *recall)
{
    return !layer->on_recall || layer->on_recall(layer->recall_context, recall);
}
