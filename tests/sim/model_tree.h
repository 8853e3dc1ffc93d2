/* sim/model_tree.h: what a file system should do, in memory and with nothing that can fail. Pure.
 *
 * Files are numbered from MODEL_ROOT, and 0 is none. Names and xattrs are numbers too, drawn from few, so
 * that random calls often meet. */
#pragma once
#include "layer/layer.h"

enum { MODEL_ROOT = 1, MODEL_FILES_MAX = 512, MODEL_NAMES = 40, MODEL_XATTRS = 3 };

struct model_file {
    uint64_t inode; /* 0 until a reply has shown it. */
    uint32_t mode, links;
    uint16_t parent, children[MODEL_NAMES]; /* Of a directory. */
    GByteArray *content;                    /* Or a link's target. NULL for a number that is not in use. */
    struct slice xattrs[MODEL_XATTRS];      /* Absent when `data` is NULL. */
};

struct model_tree {
    unsigned last;
    struct model_file files[MODEL_FILES_MAX];
};

struct model_place {
    unsigned directory, name;
};

enum model_change_kind {
    MODEL_MAKE,   /* to, mode, data (a link's target), made */
    MODEL_LINK,   /* file, to */
    MODEL_REMOVE, /* from, mode (S_IFDIR for rmdir) */
    MODEL_RENAME, /* from, to, flags, made (a whiteout) */
    MODEL_WRITE,  /* file, offset, data, flags */
    MODEL_RESIZE, /* file, size */
    MODEL_PUNCH,  /* file, offset, size */
    MODEL_CHMOD,  /* file, mode */
    MODEL_XATTR,  /* file, xattr, data (NULL removes), flags */
};

/* The bytes of `data` must outlive the tree. */
struct model_change {
    enum model_change_kind kind;
    unsigned file, made, xattr, flags;
    struct model_place from, to;
    uint32_t mode;
    uint64_t offset, size;
    struct slice data;
    unsigned replaced;
};

struct model_tree *model_tree_new(uint32_t root_mode);
void model_tree_free(struct model_tree *tree);

/* Returns the errno that Linux would. Fills in `file`, `replaced` and an append's `offset`. */
int model_apply(struct model_tree *tree, struct model_change *change);
/* False for a rename between two names of one file. These two take a change that has been applied. */
bool model_change_has_effect(const struct model_change *change);
bool model_change_touches(const struct model_change *change, unsigned file);

/* One of the file's names; a directory of 0 if it has none. */
struct model_place model_place_of(const struct model_tree *tree, unsigned file);
bool model_is_within(const struct model_tree *tree, unsigned directory, unsigned ancestor);
const char *model_name(unsigned name);
const char *model_xattr_name(unsigned xattr);

/* One line about a file, without its path. */
char *model_describe_file(uint32_t mode, uint32_t links, struct slice content, const struct slice *xattrs);
/* Sorts and joins the lines, and frees the array. */
char *model_join_lines(GPtrArray *lines);
/* For every name, the root's included, a line of its path and the above. */
char *model_describe(const struct model_tree *tree);
