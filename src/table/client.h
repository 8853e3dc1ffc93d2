/* table/client.h: the inside of struct table. Everything here runs under the host's lock.
 *
 *     cache.c        objects, and the records cached under their tokens
 *     token.c        taking and giving up tokens
 *     lease.c        staying on record at each home
 *     fetch.c        reading from homes
 *     edit.c         what transactions stage
 *     change.c       committing an edit, across partitions if need be
 *     write_back.c   the queue of buffered edits
 *     transaction.c  reading and staging;  commit.c  buffering, or writing through
 *     table.c        the other calls of table.h */
#pragma once
#include "table/route.h"
#include "table/table.h"
#include "table/token_level.h"
#include "table/transaction.h"

/* This client's standing at the home of one partition. */
struct lease {
    uint64_t partition;
    struct table *table;
    uint64_t tenure;
    uint64_t term, home, serial; /* The newest home heard of, and the last of its grants. */
    uint64_t inherited_term;     /* The parent's, for its generation alone. */
    uint64_t valid_until_ms;
    uint64_t buffered; /* The sequence of the last buffered edit that touches the partition. */
    bool enrolled, must_reclaim, must_pin_again;
    struct route route;
    Wire__Renew renew;
    Wire__TokenList claims;
    struct timer timer;
    GArray *released; /* Objects (uint64_t) whose release is about to be sent. */
    GByteArray *released_levels;
};

struct object {
    uint64_t id;
    struct lease *lease; /* NULL in a table without tokens. */
    GTree *records;      /* Of struct cached; NULL when there are none. */
    /* Changes whenever a reply that is on its way may no longer be cached, or what was read may be stale. */
    uint64_t era;
    uint64_t buffered;          /* The sequence of the last buffered edit that touches it. */
    uint64_t promised_until_ms; /* How long caches above may be using it. */
    uint64_t alone_from_ms;
    unsigned users, pins, prefetches;
    uint8_t level, keep;       /* enum token_level: held, and allowed after the recall. */
    bool all_light, all_heavy; /* What is not cached is absent. */
    bool pinned_elsewhere;
    bool recalling, forgetting; /* The second while the recall hook has not been answered. */
    bool tainted;               /* A refused edit has been in its cache. */
    bool writing;               /* A change to it is being written through. */
    GList token_link, cache_link;
};

/* A record, or with version 0 the knowledge that there is none. */
struct cached {
    struct slice name;
    uint64_t version;
    GBytes *value;
    uint64_t sequence; /* Of the buffered edit that wrote it. */
};

/* One record in an edit. */
struct slot {
    struct slice name;
    bool got, written;
    uint64_t got_version, version;
    GBytes *got_value, *value; /* A written NULL deletes. */
};

/* One object in an edit. */
struct step {
    uint64_t id;
    struct object *object;
    GTree *slots;
    GByteArray *dropped_blocks; /* May be NULL. */
    Disk__OrphanEdit orphan;
    bool created, must_be_unused;
    /* Of the transaction's reads. */
    bool asked, seen, uncached;
    uint64_t era;
};

/* What one transaction, or several merged, read and changed. */
struct edit {
    GTree *steps;
    GPtrArray *drafts; /* May be NULL. */
    GBytes *note;
    size_t bytes;
    unsigned references;
    bool writes;
    /* While buffered. */
    uint64_t sequence, made_ms, credit;
    GList link;
};

struct write_back {
    GQueue edits; /* Oldest first. The first `sending` of them are being sent. */
    unsigned sending, sending_max;
    bool under_way; /* They have left, rather than waiting for their blocks. */
    uint64_t bytes;
    uint64_t buffered, settled, wanted; /* Sequences: the last made, the last durable or refused, awaited. */
    uint64_t unbacked;                  /* Edits up to this one may have lost their tokens. */
    uint64_t backed_until_ms;           /* No lease that the edits rest on runs out before this. */
    struct timer timer;
    GPtrArray *refused_notes;
    GHashTable *refused_objects; /* Ids that table_sync has yet to report. */
};

struct table {
    struct table_options options;
    struct host *host;
    uint64_t client; /* Who this is, to sessions. */
    struct table_hooks hooks;
    struct block_client *blocks;
    struct credit *credit;    /* NULL in a table without tokens. */
    struct condition changed; /* Woken whenever something that a call may wait for has happened. */
    struct table_counters counters;
    bool closing;
    /* Of the partitions that all leases and changes go by. The map's can be ahead, until table_follow_splits.
     */
    unsigned bits;
    struct timer split_timer;

    GHashTable *leases, *objects; /* By partition, and by id. */
    GQueue by_token, by_cache;    /* Objects, least recently used first. */
    GQueue recalls;               /* Objects that are being recalled. */
    GQueue prefetches;
    uint64_t eras, last_version;

    struct write_back write_back;
    GQueue changes, changes_waiting;
    uint64_t last_change;
};

struct transaction {
    struct table *table;
    struct call *call;
    unsigned flags;
    unsigned conflicts; /* That earlier attempts met at a home. */
    struct edit *edit;
    GPtrArray *replaced; /* Values that were put over in this attempt. May be NULL. */
};

/* ---- table.c ---- */

/* One step of a wait for table->changed. ESTALE once the table has been removed. */
int table_wait(struct table *table, struct call *call);
void table_wake(struct table *table);
/* 0 once the table has been removed. */
uint64_t table_partition_of(const struct table *table, uint64_t object);
int table_report_removed(struct call *call);
/* If partitions have split, replaces every lease and every part of a change, and returns true. */
bool table_follow_splits(struct table *table);
/* Takes an answer that says that its partition has split, does the above and returns true. Leaves others. */
bool table_hears_of_split(struct table *table, struct message *answer);

/* ---- cache.c ---- */

/* For trees of structs that begin with a struct slice, and with a uint64_t. */
int compare_names(const void *a, const void *b, void *unused);
int compare_ids(const void *a, const void *b, void *unused);

struct object *object_find(struct table *table, uint64_t id);
struct object *object_acquire(struct table *table, uint64_t id);
/* The object lasts while it is acquired, pinned, under a token or being recalled. */
void object_release(struct table *table, struct object *object);
void object_new_era(struct table *table, struct object *object);
bool object_is_dirty(const struct table *table, const struct object *object);

/* Returns whether the cache knows the record; *record is then NULL or of version 0 if it is absent. */
bool cache_lookup(struct table *table, struct object *object, struct slice name,
                  const struct cached **record);
/* Keeps what a home said, unless the cache has the name already, which can only be newer. */
void cache_learn(struct table *table, struct object *object, struct slice name, uint64_t version,
                 struct slice value);
void cache_write(struct table *table, const struct step *step, uint64_t sequence);
void cache_clear(struct table *table, struct object *object);
/* Drops records that are not buffered until the cache is within its limit. */
void cache_trim(struct table *table);

/* ---- token.c ---- */

/* Whether the token is at least of that level, and its lease is running. */
bool token_allows(const struct object *object, enum token_level level);
void token_take(struct table *table, struct object *object, const Wire__ObjectState *grant);
/* The caller has seen that the lease is running, and that no recall is. */
void token_take_for_creation(struct table *table, struct object *object);
void token_touch(struct table *table, struct object *object);
/* Starts giving up all but `keep`; it is released once nothing is buffered or cached above. */
void token_recall(struct table *table, struct object *object, enum token_level keep);
void token_lose(struct table *table, struct object *object);
/* Releases the tokens whose recall has nothing left to wait for. */
void tokens_finish_recalls(struct table *table);
void tokens_on_recall(void *context, struct message *message);
/* Recalls the least recently used tokens beyond the limit. */
void tokens_trim(struct table *table);

/* ---- lease.c ---- */

/* Starts enrolling at the first use of a partition. */
struct lease *lease_of(struct table *table, uint64_t partition);
void lease_free(void *value);
/* Replaces each lease by those of its children. A client on a partition's record is on theirs too. */
void leases_split(struct table *table);
bool lease_is_running(const struct lease *lease);
/* Notes the term and serial of a message from a home. Returns whether that home is the newest known. */
bool lease_hear(struct lease *lease, uint64_t home, uint64_t term, uint64_t serial);
void lease_on_new_home(void *context, struct message *message);
/* Leaves the record; the route runs until that is confirmed. */
void lease_leave(struct lease *lease);

/* ---- fetch.c ---- */

struct fetch;
/* Reads the objects as `read` says, caches what may be, and waits for it. The caller has acquired them. */
int fetch_run(struct table *table, struct call *call, struct object **objects, size_t count,
              const Wire__Read *read, GPtrArray **fetches);
/* What the home said about the object, or NULL if it was skipped or the partition has split. Sets whether
 * that came under a token which has been held ever since. */
const Wire__ObjectState *fetch_result(const GPtrArray *fetches, const struct object *object, bool *covered);
/* The same without waiting. */
void fetch_ahead(struct table *table, struct object **objects, size_t count, const Wire__Read *read);
/* Also for a split: nobody may be left to answer for the old partitions. */
void fetch_abandon_all(struct table *table);
/* False while the home's answer about the object could not be trusted; wait, and ask again. */
bool fetch_is_possible(struct table *table, const struct object *object);
/* Asks the object's home one of the questions that have only a subject. The caller frees *reply. */
int fetch_ask(struct table *table, struct call *call, unsigned kind, uint64_t object, uint64_t subject,
              struct message **reply);

/* ---- edit.c ---- */

struct edit *edit_new(void);
struct edit *edit_ref(struct edit *edit);
void edit_unref(struct table *table, struct edit *edit);
/* Adds the step or the slot if it is missing. */
struct step *edit_step(struct table *table, struct edit *edit, uint64_t object);
struct slot *step_slot(struct step *step, struct slice name);
void step_drop_blocks(struct step *step, struct slice ids);
/* Makes `merged` have the effect of itself followed by `next`. It takes no drafts or notes. */
void edit_merge(struct table *table, struct edit *merged, const struct edit *next);
/* 0 when all its blocks are durable; otherwise as block_draft_flush. */
int edit_flush_blocks(const struct edit *edit);
void edit_keep_blocks(const struct edit *edit);

/* Walks a GTree in order, with `item` naming each value. */
#define TREE_FOR_EACH(type, item, tree)                                                                      \
    for (GTreeNode *item##_node = g_tree_node_first(tree); item##_node;                                      \
         item##_node = g_tree_node_next(item##_node))                                                        \
        for (type item = g_tree_node_value(item##_node); item; (item) = NULL)

/* ---- change.c ---- */

/* FORGOTTEN also stands for a table that is gone. PENDING comes only when the table closes first. */
typedef void change_done(void *context, Disk__Outcome outcome);
/* Commits the edit atomically, or not at all, however long that takes. It is packed at once. */
void change_start(struct table *table, const struct edit *edit, bool needs_space, change_done *done,
                  void *context);
/* Divides the changes anew, after a split, and goes on with them. */
void changes_split(struct table *table);
void change_abandon_all(struct table *table);
/* Describes the changes that are still open in the partition. `numbers` holds SESSION_OPEN_MAX. */
Disk__Progress change_progress(const struct table *table, uint64_t partition, uint64_t *numbers);

/* ---- write_back.c ---- */

void write_back_init(struct write_back *write_back);
void write_back_fini(struct table *table);
/* False while a queued edit may have lost its tokens. It would have to recall them from others, so nothing
 * that others could recall from us may queue behind it: two clients would wait for each other for ever. */
bool write_back_is_open(struct table *table);
/* Takes a reference to the edit, whose objects are all under exclusive tokens. */
void write_back_add(struct table *table, struct edit *edit);
/* Sends the edits up to that sequence without further delay. */
void write_back_hurry(struct table *table, uint64_t sequence);
int write_back_wait(struct table *table, struct call *call, uint64_t sequence);
/* Waits while too much is buffered, or for too long. */
int write_back_throttle(struct table *table, struct call *call);
/* A host_callback, of the table. */
void write_back_continue(void *context);
uint64_t write_back_dirty_bytes(const struct table *table);

/* ---- commit.c ---- */

/* Returns 0, TRANSACTION_AGAIN or an errno. */
int commit_transaction(struct transaction *transaction);
