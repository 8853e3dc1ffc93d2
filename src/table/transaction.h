/* table/transaction.h: reads and changes records of a table, all or nothing.
 *
 * Transactions are optimistic. The body reads records and stages changes; the changes take effect only if
 * every record that it got, present or absent, is still the same. Otherwise the body runs again, so it
 * must have no other effects. Each single read sees every transaction that has returned, anywhere. Several
 * reads need not be of one instant unless the transaction goes on to change something: a body that finds
 * a contradiction returns TRANSACTION_AGAIN.
 *
 * Names are at most RECORD_NAME_MAX bytes and values RECORD_VALUE_MAX; one transaction stages at most
 * TRANSACTION_BYTES_MAX, counting TRANSACTION_WRITE_COST more for each record and block (E2BIG). */
#pragma once
#include "table/table.h"

enum { TRANSACTION_AGAIN = -1, TRANSACTION_BYTES_MAX = 4 << 20, TRANSACTION_WRITE_COST = 64 };

enum transaction_flags {
    TRANSACTION_READ = 0,
    /* Asks for exclusive tokens on what it reads, so that its changes can be buffered. */
    TRANSACTION_WRITE = 1,
    /* Never buffered: durable when it returns. */
    TRANSACTION_THROUGH = 2,
    /* Stores more for the user, so it needs space: ENOSPC when the table is full. */
    TRANSACTION_GROWS = 4,
};

struct transaction;

/* Returns 0 to commit, TRANSACTION_AGAIN to start over, or an errno to give up with nothing changed. */
typedef int transaction_body(struct transaction *transaction, void *context);
/* Runs just after the commit, to call transaction_valid_until. */
typedef void transaction_epilogue(struct transaction *transaction, void *context);

/* Returns the body's errno or one of the table's. After EINTR or ETIMEDOUT the changes may or may not take
 * effect. `epilogue` may be NULL. A body may run other transactions, which commit on their own. */
int transaction_run(struct table *table, struct call *call, unsigned flags, transaction_body *body,
                    transaction_epilogue *epilogue, void *context);

/* ---- Reading ---- */

/* Sees the transaction's own changes. ENOENT when absent. *value lasts until the transaction starts over or
 * ends; take a reference to keep it. */
int transaction_get(struct transaction *transaction, uint64_t object, struct slice name, GBytes **value);

struct record {
    GBytes *name, *value;
};
/* Gives the first `limit` records of the object with names from `from` up to but without `to` (empty: no
 * end), fewer only where the range ends. It neither sees the transaction's own changes nor guards against
 * others': get a record that changes with the range for that. The caller frees the array of struct record. */
int transaction_scan(struct transaction *transaction, uint64_t object, struct slice from, struct slice to,
                     size_t limit, GArray **records);

/* Prepares for getting records of several objects: all that are not cached are fetched together, in one
 * round trip per partition, whether or not tokens come with them. */
int transaction_get_ahead(struct transaction *transaction, const uint64_t *objects, size_t count,
                          struct slice name);

/* Until when, by the host's clock, what this transaction read or wrote of the object may be cached above,
 * unless the recall hook names it first. 0 when it may not be. */
uint64_t transaction_valid_until(struct transaction *transaction, uint64_t object);
/* Whether a record that was got has not left this client yet, so that replacing it costs nothing. */
bool transaction_is_buffered(struct transaction *transaction, uint64_t object, struct slice name);

/* ---- Changing. Get some record of an object that exists before changing any, as its guard. ---- */

/* Declares an object that has never existed. Its exclusive token comes with it. This transaction takes all
 * its records for absent; what later ones get of it is checked as usual. */
void transaction_create(struct transaction *transaction, uint64_t object);
/* Takes the reference to `value`. */
void transaction_put(struct transaction *transaction, uint64_t object, struct slice name, GBytes *value);
void transaction_delete(struct transaction *transaction, uint64_t object, struct slice name);

/* The changes refer to this block, so it is made durable before them. */
void transaction_use_block(struct transaction *transaction, struct block_draft *draft);
/* The changes drop the last reference to a block of `owner`: it is deleted soon after they are durable. */
void transaction_drop_block(struct transaction *transaction, uint64_t owner, const struct block_id *id);

/* Adds the object to table_list_orphans, or takes it off. */
void transaction_set_orphan(struct transaction *transaction, uint64_t object, bool orphan);
/* The transaction fails with EBUSY if any client, this one included, has the object pinned. */
void transaction_require_unused(struct transaction *transaction, uint64_t object);
/* What table_take_refused gives back should the transaction be buffered and then refused. Takes the
 * reference. */
void transaction_set_note(struct transaction *transaction, GBytes *note);
