#include "fs/operation.h"

#include <errno.h>
#include <inttypes.h>

#include "fs/reaper.h"

struct run {
    struct operation operation;
    unsigned flags;
    operation_body *body;
    void *context;
};

static struct timespec file_time(struct fs *fs)
{
    if (fs->options.now)
        return fs->options.now(fs->host);
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now;
}

static int attempt(struct transaction *transaction, void *context)
{
    struct run *run = context;
    struct operation *operation = &run->operation;
    operation->transaction = transaction;
    operation->attempt++;
    operation->reply_count = 0;
    operation->listed = NULL;
    operation->orphaned = operation->left_garbage = 0;
    if (run->flags & TRANSACTION_WRITE)
        operation->now = file_time(operation->fs);
    return run->body(operation, run->context);
}

static void date_reply(struct transaction *transaction, struct attributes *reply)
{
    reply->valid_until_ms = transaction_valid_until(transaction, reply->inode);
}

static void date_replies(struct transaction *transaction, void *context)
{
    const struct operation *operation = &((struct run *)context)->operation;
    for (size_t i = 0; i < operation->reply_count; i++)
        date_reply(transaction, operation->replies[i]);
    for (size_t i = 0; operation->listed && i < operation->listed->len; i++)
        date_reply(transaction, &g_array_index(operation->listed, struct listed, i).attributes);
}

int operation_run(struct fs *fs, struct call *call, unsigned flags, operation_body *body, void *context)
{
    struct run run = {
        .operation = {.fs = fs, .call = call}, .flags = flags, .body = body, .context = context};
    int rc = transaction_run(fs->options.table, call, flags, attempt, date_replies, &run);
    if (rc == 0 && run.operation.orphaned)
        reaper_adopt(fs->reaper, run.operation.orphaned);
    if (rc == 0 && run.operation.left_garbage)
        reaper_inspect(fs->reaper, run.operation.left_garbage);
    return rc;
}

int operation_contradiction(struct operation *operation, uint64_t inode, uint64_t change, const char *what)
{
    if (operation->doubted_inode == inode && operation->doubted_change == change)
        return operation_damaged(operation, inode, what);
    operation->doubted_inode = inode;
    operation->doubted_change = change;
    return TRANSACTION_AGAIN;
}

int operation_damaged(struct operation *operation, uint64_t inode, const char *what)
{
    return error_set(&operation->call->error, EIO, "inode %" PRIu64 " is damaged: %s", inode, what);
}
