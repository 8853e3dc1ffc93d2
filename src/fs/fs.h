/* fs/fs.h: POSIX files over a table. This is the bottom layer of a mounted volume. */
#pragma once
#include "layer/layer.h"
#include "table/table.h"

enum write_mode {
    WRITE_MODE_BACK,  /* fsync makes a change durable; anything else follows within a second. */
    WRITE_MODE_CLOSE, /* Closing a file does too. */
    WRITE_MODE_SYNC,  /* Every call does. Open the table without write_back. */
};

struct fs_options {
    struct table *table; /* Must outlive the layer, which sets its hooks. */
    enum write_mode write_mode;
    uint32_t root_uid, root_gid; /* Who owns the root, should this be the volume's first use. */
    /* The time for stamps on files; NULL for the wall clock. It orders nothing. */
    struct timespec (*now)(struct host *host);
};

/* Makes the root directory if there is none. A volume of an unknown format version is refused by name. */
int fs_open(const struct fs_options *options, struct call *call, struct layer **out);
