/* fs/check.h: examines the structure of a volume, and mends what can be mended without losing data.
 *
 * The volume may be in use. Each finding is confirmed by a transaction that commits only if all that it read
 * is still so, and the same transaction mends it. What changes too fast for that is counted as busy.
 *
 * It reads every record and every block that a file uses. Its memory grows with the number of directories,
 * the largest directory, the extents of the largest file, and the files that lie far from their directory;
 * not with the other files. */
#pragma once
#include "table/table.h"

enum damage {
    DAMAGE_VOLUME,      /* The root or one of the volume's own records is missing or behind. */
    DAMAGE_UNREADABLE,  /* A record cannot be understood. */
    DAMAGE_COUNT,       /* Of links, entries or bytes. */
    DAMAGE_DANGLING,    /* An entry names no inode. */
    DAMAGE_TYPE,        /* An entry gives another type than its inode. */
    DAMAGE_PARENT,      /* A directory has the wrong parent, or a second name. */
    DAMAGE_UNREACHABLE, /* No path leads to an inode. */
    DAMAGE_STRAY,       /* Nothing refers to a record. */
    DAMAGE_CONTENT,     /* Some of a file's data, its link target or its xattrs are gone. */
};
/* One word. */
const char *damage_name(enum damage damage);

struct finding {
    enum damage damage;
    uint64_t inode;
    const char *path; /* As paths_find gives it (fs/paths.h). Raw bytes. */
    const char *text;
    bool mendable, mended;
};

struct check_totals {
    uint64_t inodes, directories, blocks, bytes; /* Examined. */
    uint64_t found, mendable, mended;
    uint64_t busy;
};

struct check_options {
    struct table *table; /* Opened without tokens. */
    bool repair;
    uint32_t root_uid, root_gid; /* For a root that has to be made again. */
    void (*found)(void *context, const struct finding *finding);
    /* Called often. May be NULL. */
    void (*progress)(void *context, const struct check_totals *totals);
    void *context;
};

/* A blocking call. Returns 0 if it got to the end, whatever it found. */
int check_volume(const struct check_options *options, struct call *call, struct check_totals *totals);
