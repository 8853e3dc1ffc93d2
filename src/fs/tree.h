/* fs/tree.h: the immutable tree of a file's older extents. Only fs/content.c changes it.
 *
 * A node is a sorted list of extents: of data in a leaf, and of further nodes otherwise. A changed node gets
 * a new id and the old one is deleted with the same transaction, so a reader sees one version of the file
 * or finds a node missing. Nodes split when full and go when empty.
 *
 * A subtree that a change covers whole is not even read. It joins the inode's garbage, a stack of nodes that
 * is itself kept in nodes, and is deleted a few leaves at a time. An inode with garbage is on the table's
 * list of orphans, so the work is found again after a crash. */
#pragma once
#include "fs/content.h"

enum { TREE_NODE_MAX = 64, TREE_DEPTH_MAX = 16 };

struct node_name {
    uint8_t data[1 + BLOCK_ID_SIZE];
};
struct slice tree_node_name(struct node_name *buffer, const struct block_id *id);
/* Reads a node's record into room for TREE_NODE_MAX extents. False when it is not one. */
bool tree_decode(struct slice value, struct extent *extents, size_t *count);

/* As content_map, without the recent extents. */
int tree_map(struct content *content, struct extent_query query, GArray *found);
/* Clears the span, and puts `added` there unless it is NULL. */
int tree_replace(struct content *content, struct span span, const struct extent *added);
/* Deletes up to `leaves` of garbage, adding their extents to content->removed, and stages the new nodes. */
int tree_finish(struct content *content, size_t leaves);
