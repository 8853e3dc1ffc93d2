/* table/record_store.h: the records of one partition, as they lie in a node's store.
 *
 * A stored value is version (8) | checksum (8) | value, and the checksum covers the key too. Every read
 * verifies it. A failed read sets `damaged` and otherwise looks like an absent record, so callers check that
 * flag once, before they act on what they read. */
#pragma once
#include "store/store.h"
#include "table/keys.h"

struct record_store {
    struct store *store;
    uint64_t partition;
    bool damaged;
};

struct stored_record {
    struct slice name, value;
    uint64_t version; /* 0 when absent. */
};

/* Returns the bytes that record->value points into, for the caller to release; NULL when absent. */
GBytes *record_store_get(struct record_store *records, uint64_t object, struct slice name,
                         struct stored_record *record);
/* Returns false to stop. */
typedef bool record_visitor(void *context, const struct stored_record *record);
/* Names from `from` up to but without `to`; an empty `to` is the object's end. */
void record_store_scan(struct record_store *records, uint64_t object, struct slice from, struct slice to,
                       record_visitor *visit, void *context);
/* Moves *object on to the partition's next that has a record. False when there is none. */
bool record_store_next_object(struct record_store *records, uint64_t *object);
/* A version of 0 deletes. */
void record_store_write(const struct record_store *records, struct store_changes *changes, uint64_t object,
                        const struct stored_record *record);
/* What the record counts for in a node's used bytes. */
int64_t record_store_cost(const struct stored_record *record);
/* The cost of all its records, the ledger's included. It reads every one. */
int64_t record_store_measure(struct record_store *records);

/* The partition's bookkeeping is records of an object that no user can name. Each kind has a tag, followed
 * by the numbers given. */
enum ledger_tag {
    LEDGER_GARBAGE = 'g', /* Owner, block id: a block to delete. */
    LEDGER_MARK = 'm',    /* Client, number: the command that made the mark. */
    LEDGER_ORPHAN = 'o',  /* Object. */
    LEDGER_SESSION = 's', /* Client: a disk.Session. */
    LEDGER_USAGE = 'u',   /* The cost of all the users' records. */
};
enum { LEDGER_NAME_MAX = 32 };

struct ledger_name {
    uint8_t data[LEDGER_NAME_MAX];
    size_t size;
};
/* The name that starts with the tag and one number; `rest` follows. */
struct slice ledger_name(struct ledger_name *name, enum ledger_tag tag, uint64_t number, struct slice rest);
GBytes *ledger_get(struct record_store *records, struct slice name, struct slice *value);
void ledger_put(const struct record_store *records, struct store_changes *changes, struct slice name,
                struct slice value);
void ledger_delete(const struct record_store *records, struct store_changes *changes, struct slice name);
/* Visits the records with the tag, from `from` on; from the first if that is empty. Their names hold at
 * least the tag and one number. */
void ledger_scan(struct record_store *records, enum ledger_tag tag, struct slice from, record_visitor *visit,
                 void *context);
