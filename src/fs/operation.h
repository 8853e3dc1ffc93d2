/* fs/operation.h: one file system call as one transaction.
 *
 * A body may run several times (table/transaction.h), so it sets all its outputs afresh each time. */
#pragma once
#include "fs/volume.h"
#include "table/transaction.h"

enum { OPERATION_REPLIES_MAX = 4 };

struct operation {
    struct fs *fs;
    struct call *call;
    struct transaction *transaction;
    unsigned attempt;    /* From 1. */
    struct timespec now; /* Only with TRANSACTION_WRITE. */

    /* What this attempt leaves to be done once it has committed. */
    struct attributes *replies[OPERATION_REPLIES_MAX]; /* They get their valid_until_ms... */
    size_t reply_count;
    GArray *listed;        /* ...and so do these, of struct listed. */
    uint64_t orphaned;     /* This inode lost its last name. */
    uint64_t left_garbage; /* This one has tree nodes to delete. */

    uint64_t doubted_inode, doubted_change; /* Of the last contradiction. */
};

typedef int operation_body(struct operation *operation, void *context);
/* Takes the flags of transaction_run. */
int operation_run(struct fs *fs, struct call *call, unsigned flags, operation_body *body, void *context);

/* Something that an inode refers to was not there. Usually the inode has changed since it was read, so this
 * returns TRANSACTION_AGAIN; but it is EIO if the inode still has the same `change` the next time. */
int operation_contradiction(struct operation *operation, uint64_t inode, uint64_t change, const char *what);
/* Returns EIO, with the explanation in the call. */
int operation_damaged(struct operation *operation, uint64_t inode, const char *what);
