/* cluster/catalog.h: the catalog at one generation: nodes, tables, settings and tickets.
 *
 * The catalog is the table CATALOG_TABLE, with one partition of records and no blocks. Its records belong
 * to one object, and their values are the messages of proto/catalog.proto:
 *
 *     'g'                    CatalogHead: the format's version, and the generation
 *     'k' | ticket id (8)    CatalogTicket
 *     'n' | node id (8)      CatalogNode
 *     'r' | node id (8)      CatalogRemoved
 *     's' | key              CatalogSetting
 *     't' | table id (4)     CatalogTable
 *     't' | partition (8)    CatalogGroup; these sort just after their table
 *
 * Every change raises the generation, so of two catalogs of one cluster the higher is the newer. Change only
 * a catalog that nobody else has seen; a shared one may be read from any thread. Nothing here does I/O. */
#pragma once
#include "base/bytes.h"
#include "cluster/group_map.h"
#include "cluster/settings.h"
#include "net/address.h"
#include "net/credentials.h"

enum {
    CATALOG_VERSION = 1,
    CATALOG_NAME_MAX = 63,
    CATALOG_LABELS_MAX = 32,
    CATALOG_LABEL_MAX = 255,
    CATALOG_BITS_MAX = 16, /* Of partitions in a half. */
    CATALOG_BLOCK_SIZE_MIN = 64 << 10,
    CATALOG_BLOCK_SIZE_MAX = 4 << 20,
};

#define CATALOG_HEAD_NAME "g"
#define CATALOG_PARTITION partition_at(CATALOG_TABLE, HALF_RECORDS, 0, 0)

enum table_mode { TABLE_MODE_STRICT };

struct catalog_node {
    struct member member; /* The incarnation is 0 until the node has served; only then is it planned for. */
    char name[CATALOG_NAME_MAX + 1];
    char address[ADDRESS_TEXT_SIZE];
    uint64_t capacity_bytes; /* 0 for whatever its medium has. */
    char **labels;           /* KEY=VALUE, ending with NULL. */
    bool in_memory;
    uint64_t medium_bytes; /* The size of its medium, as it last registered. */
    bool draining;         /* Its seats are to go to other nodes. */
    /* The steward sets and clears these. */
    bool absent; /* It has been down for `repair-after`. */
    bool closed; /* It is full or failing, so it keeps its seats and gets no more. */
};

/* A node that may never take part again. */
struct catalog_removed {
    uint64_t id;
    char name[CATALOG_NAME_MAX + 1];
};

struct member_list {
    unsigned count;
    struct member members[GROUP_VOTERS_MAX]; /* In slot order. */
};

struct catalog_group {
    uint64_t partition;
    struct member_list founders; /* The child of a split has none. */
    struct member_list plan;     /* What the group is told to become. */
    struct member_list goal;     /* Where the planner wants it; the steward takes the plan there in steps. */
    uint64_t arriving;           /* The node that the last step gave work to, until that is done; or 0. */
};

/* Every table but the catalog's own is a volume. */
struct catalog_table {
    uint32_t id;
    char name[CATALOG_NAME_MAX + 1];
    struct table_shape shape;
    enum table_mode mode;
    struct catalog_group *groups; /* In order of partition, so those of records come first. */
    unsigned group_count;
};

/* What is known of a ticket that was issued. None of it is secret. */
struct catalog_ticket {
    uint64_t id;
    enum role role;
    int64_t issued; /* Seconds since 1970. */
};

struct catalog {
    uint64_t generation;
    uint32_t next_table; /* Ids are never reused: a lower one that is not listed has been removed. */
    struct settings settings;
    GPtrArray *nodes;   /* struct catalog_node, in order of id. */
    GPtrArray *tables;  /* struct catalog_table, in order of id, so the catalog's own is first. */
    GPtrArray *tickets; /* struct catalog_ticket. */
    GArray *removed;    /* struct catalog_removed. */
};

/* Empty, at generation 0, with the default settings. */
struct catalog *catalog_new(void);
/* A private copy, to be changed. */
struct catalog *catalog_copy(const struct catalog *catalog);
struct catalog *catalog_ref(struct catalog *catalog);
/* Accepts NULL. */
void catalog_unref(struct catalog *catalog);
typedef struct catalog catalog_t;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(catalog_t, catalog_unref)

/* These return NULL when there is none. */
struct catalog_node *catalog_find_node(const struct catalog *catalog, uint64_t id);
struct catalog_node *catalog_find_node_named(const struct catalog *catalog, const char *name);
const struct catalog_removed *catalog_find_removed(const struct catalog *catalog, uint64_t id);
struct catalog_table *catalog_find_table(const struct catalog *catalog, uint32_t id);
struct catalog_table *catalog_find_volume(const struct catalog *catalog, const char *name);
const struct catalog_group *catalog_find_group(const struct catalog *catalog, uint64_t partition);
/* These fail with ENOENT and say which names there are. */
int catalog_require_node(const struct catalog *catalog, const char *name, struct catalog_node **out,
                         struct error *error);
int catalog_require_volume(const struct catalog *catalog, const char *name, struct catalog_table **out,
                           struct error *error);
/* How many copies the goals give every block of the volume, which may be fewer than it wants. */
unsigned catalog_planned_copies(const struct catalog_table *volume);
unsigned catalog_count_served(const struct catalog *catalog);
/* How many groups have the node in their plan or goal. */
unsigned catalog_count_seats(const struct catalog *catalog, uint64_t node);
/* What it was given, or else what its medium has. */
uint64_t catalog_node_capacity(const struct catalog_node *node);
/* The first of the half's groups, of which there are 2^bits. The catalog's own table has only records. */
struct catalog_group *catalog_half(const struct catalog_table *table, enum half half);

/* Copies the node, in place of any with the same id. */
struct catalog_node *catalog_put_node(struct catalog *catalog, const struct catalog_node *node);
/* The id must be above all present. The groups have no members yet. */
struct catalog_table *catalog_add_table(struct catalog *catalog, uint32_t id, const char *name,
                                        const struct table_shape *shape);
/* Raises the bits of one half. Each child starts with its parent's plan. */
void catalog_split(struct catalog_table *table, enum half half, unsigned bits);
/* Takes the node off the list and bars it. Plans may go on naming it until they are mended. */
void catalog_remove_node(struct catalog *catalog, struct catalog_node *node);
void catalog_add_ticket(struct catalog *catalog, const struct catalog_ticket *ticket);
/* Makes a valid node name out of any text, that no node other than `id` has. The caller frees it. */
char *catalog_unique_name(const struct catalog *catalog, uint64_t id, const char *wish);

/* Tells the map what has changed since `previous`, which may be NULL. */
void catalog_fill_map(const struct catalog *catalog, const struct catalog *previous, struct group_map *map);

/* The slot of that node, whatever its incarnation, or -1. */
int member_list_find(const struct member_list *list, uint64_t node);
bool member_list_has(const struct member_list *list, struct member member);
/* The same members in the same slots. */
bool member_list_equal(const struct member_list *a, const struct member_list *b);
const char *table_mode_name(enum table_mode mode);

/* Each fails with EINVAL and the rule. `what` is "node" or "volume". */
int catalog_check_name(const char *what, const char *name, struct error *error);
/* `labels` ends with NULL, or is NULL. */
int catalog_check_labels(char *const *labels, struct error *error);
int catalog_check_copies(uint64_t copies, struct error *error);
int catalog_check_block_size(uint64_t bytes, struct error *error);

/* ---- Formats. Damage is EBADMSG, and an unknown version EPROTONOSUPPORT. ---- */

/* Records are a GTree from name to value, both GBytes. */
GTree *catalog_records_new(void);
GTree *catalog_to_records(const struct catalog *catalog);
int catalog_from_records(GTree *records, struct catalog **out, struct error *error);
/* From the value of the head record alone. */
int catalog_read_generation(struct slice head, uint64_t *generation, struct error *error);

/* All the records as one CatalogCopy. */
GBytes *catalog_pack(const struct catalog *catalog);
int catalog_unpack(struct slice packed, struct catalog **out, struct error *error);
