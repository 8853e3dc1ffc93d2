/* sim/model_audit.h: looks at a whole volume that nobody else is using, through a fresh mount and on the
 * nodes' disks. */
#pragma once
#include "sim/model_mount.h"

struct model_found {
    struct place place;
    struct attributes attributes;
    GBytes *content;
    char *description; /* By model_describe_file. */
};

struct model_audit {
    struct model_mount *mount;
    GTree *found;      /* By path, such as "/" or "/a/b/": every one ends with a slash. */
    GHashTable *links; /* How many names each inode was found under. */
};

/* Cuts the power everywhere, and then reads everything. Fails the test unless it is a sound tree. */
struct model_audit *model_audit_new(struct sim_cluster *cluster);
/* What model_describe would say of the directory. */
char *model_audit_describe(const struct model_audit *audit, const char *path);
/* Checks that the nodes come to hold no records but of what was found, and none once that is deleted. Returns
 * a description of a block that stays although its owner is not in `excused`, or NULL. Frees the audit. */
char *model_audit_finish(struct model_audit *audit, GHashTable *excused);
