/* The end of a transaction: it is buffered if the tokens allow that, and written through otherwise. */
#include "table/client.h"

#include <errno.h>

/* What the cache says about the records that an edit read. */
enum standing { STANDING_CONFIRMED, STANDING_UNKNOWN, STANDING_STALE };

static enum standing standing_of_step(struct table *table, const struct step *step)
{
    if (step->created)
        return STANDING_CONFIRMED;
    if (!token_allows(step->object, TOKEN_SHARED))
        return STANDING_UNKNOWN;
    enum standing standing = STANDING_CONFIRMED;
    TREE_FOR_EACH (const struct slot *, slot, step->slots) {
        const struct cached *record;
        if (!slot->got)
            continue;
        if (!cache_lookup(table, step->object, slot->name, &record))
            standing = STANDING_UNKNOWN;
        else if ((record ? record->version : 0) != slot->got_version)
            return STANDING_STALE;
    }
    return standing;
}

static enum standing standing_of(struct table *table, const struct edit *edit)
{
    enum standing worst = STANDING_CONFIRMED;
    TREE_FOR_EACH (const struct step *, step, edit->steps) {
        enum standing standing = step->object->writing ? STANDING_STALE : standing_of_step(table, step);
        worst = MAX(worst, standing);
    }
    return worst;
}

static bool is_pinned_here(const struct edit *edit)
{
    TREE_FOR_EACH (const struct step *, step, edit->steps) {
        if (step->must_be_unused && step->object->pins > 0)
            return true;
    }
    return false;
}

static bool may_take_token_for_creation(const struct object *object)
{
    return object->lease && !object->recalling && token_allows(object, TOKEN_NONE);
}

/* `checked` says that each has just passed the test above, which the clock could now fail. */
static void take_tokens_of_creations(struct table *table, const struct edit *edit, bool checked)
{
    TREE_FOR_EACH (struct step *, step, edit->steps) {
        if (!step->created || !(checked || may_take_token_for_creation(step->object)))
            continue;
        token_take_for_creation(table, step->object);
        step->seen = true;
        step->uncached = false;
        step->era = step->object->era;
    }
}

/* ---- Buffering ---- */

static bool tokens_allow_buffering(const struct edit *edit)
{
    TREE_FOR_EACH (const struct step *, step, edit->steps) {
        const struct object *object = step->object;
        if (object->recalling || !token_allows(object, step->created ? TOKEN_NONE : TOKEN_EXCLUSIVE) ||
            (step->must_be_unused && object->pinned_elsewhere))
            return false;
    }
    return true;
}

static bool take_credit(struct transaction *transaction)
{
    struct edit *edit = transaction->edit;
    uint64_t bytes = transaction->flags & TRANSACTION_GROWS ? edit->bytes : 0;
    for (guint i = 0; edit->drafts && i < edit->drafts->len; i++)
        bytes += block_draft_take_growth(edit->drafts->pdata[i]);
    if (bytes > 0 && !credit_take(transaction->table->credit, bytes))
        return false;
    edit->credit = bytes;
    return true;
}

/* ---- Writing through ---- */

/* It outlives a caller that gives up, for the objects stay closed to reads until the outcome is known. */
struct through {
    struct table *table;
    struct edit *edit;
    Disk__Outcome outcome;
    bool decided, abandoned;
};

/* Sets `writing`, which keeps this client's other transactions off the objects. A reply that crosses the
 * change could be older or newer than it, so none is cached. */
static void set_writing(struct table *table, const struct edit *edit, bool writing)
{
    TREE_FOR_EACH (struct step *, step, edit->steps) {
        bool unbroken = step->era == step->object->era;
        step->object->writing = writing;
        object_new_era(table, step->object);
        if (unbroken)
            step->era = step->object->era;
    }
    table_wake(table);
}

static void on_decided(void *context, Disk__Outcome outcome)
{
    struct through *through = context;
    struct table *table = through->table;
    bool certain = outcome != DISK__OUTCOME__OUTCOME_PENDING && outcome != DISK__OUTCOME__OUTCOME_FORGOTTEN;
    if (outcome == DISK__OUTCOME__OUTCOME_DONE || !certain)
        edit_keep_blocks(through->edit);
    TREE_FOR_EACH (const struct step *, step, through->edit->steps) {
        /* No token is taken while writing, so one that is held now has been held all along. */
        if (!certain)
            cache_clear(table, step->object);
        else if (outcome == DISK__OUTCOME__OUTCOME_DONE && step->object->level >= TOKEN_SHARED)
            cache_write(table, step, 0);
        /* The caches above were told of an error, and may have kept what this has now changed. */
        if (through->abandoned && step->object->lease && !table->closing)
            token_recall(table, step->object, TOKEN_NONE);
    }
    set_writing(table, through->edit, false);
    edit_unref(table, through->edit);
    through->outcome = outcome;
    through->decided = true;
    if (through->abandoned) {
        tokens_finish_recalls(table);
        g_free(through);
    }
}

static int report_outcome(struct transaction *transaction, Disk__Outcome outcome)
{
    struct table *table = transaction->table;
    switch (outcome) {
    case DISK__OUTCOME__OUTCOME_DONE:
        table->counters.written_through++;
        return 0;
    case DISK__OUTCOME__OUTCOME_IN_USE:
        return EBUSY;
    case DISK__OUTCOME__OUTCOME_NO_SPACE:
        return ENOSPC;
    case DISK__OUTCOME__OUTCOME_CONFLICT:
    case DISK__OUTCOME__OUTCOME_BLOCKED:
    case DISK__OUTCOME__OUTCOME_ABORTED:
        table->counters.conflicts++;
        transaction->conflicts++;
        return TRANSACTION_AGAIN;
    default:
        if (!group_map_table(table->options.map, table->options.id))
            return table_report_removed(transaction->call);
        return error_set(&transaction->call->error, EIO,
                         "the cluster no longer knows whether a change was made");
    }
}

static int wait_for_buffered_edits(struct transaction *transaction)
{
    uint64_t sequence = 0;
    TREE_FOR_EACH (const struct step *, step, transaction->edit->steps) {
        sequence = MAX(sequence, step->object->buffered);
    }
    return write_back_wait(transaction->table, transaction->call, sequence);
}

static int send_and_wait(struct transaction *transaction)
{
    struct table *table = transaction->table;
    struct through *through = g_new(struct through, 1);
    *through = (struct through){.table = table, .edit = edit_ref(transaction->edit)};
    change_start(table, transaction->edit, transaction->flags & TRANSACTION_GROWS, on_decided, through);
    int rc = 0;
    while (rc == 0 && !through->decided)
        rc = table_wait(table, transaction->call);
    if (!through->decided) {
        through->abandoned = true;
        return rc;
    }
    rc = report_outcome(transaction, through->outcome);
    g_free(through);
    return rc;
}

static int write_through(struct transaction *transaction)
{
    struct table *table = transaction->table;
    struct edit *edit = transaction->edit;
    int rc;
    while ((rc = edit_flush_blocks(edit)) == EINPROGRESS) {
        rc = table_wait(table, transaction->call);
        if (rc != 0)
            return rc;
    }
    if (rc != 0)
        return rc;
    if (standing_of(table, edit) == STANDING_STALE)
        return TRANSACTION_AGAIN;
    if (is_pinned_here(edit))
        return EBUSY;
    take_tokens_of_creations(table, edit, false);
    set_writing(table, edit, true);
    rc = wait_for_buffered_edits(transaction);
    if (rc != 0) {
        set_writing(table, edit, false);
        return rc;
    }
    return send_and_wait(transaction);
}

/* ---- Choosing ---- */

static void stamp_versions(struct table *table, const struct edit *edit)
{
    if (++table->last_version == 0)
        table->last_version = 1;
    TREE_FOR_EACH (const struct step *, step, edit->steps) {
        TREE_FOR_EACH (struct slot *, slot, step->slots) {
            slot->version = slot->value ? table->last_version : 0;
        }
    }
}

int commit_transaction(struct transaction *transaction)
{
    struct table *table = transaction->table;
    struct edit *edit = transaction->edit;
    if (edit->bytes > TRANSACTION_BYTES_MAX)
        return error_set(&transaction->call->error, E2BIG, "a change of %zu bytes is over the limit of %d",
                         edit->bytes, TRANSACTION_BYTES_MAX);
    enum standing standing = standing_of(table, edit);
    if (standing == STANDING_STALE)
        return TRANSACTION_AGAIN;
    if (is_pinned_here(edit))
        return EBUSY;
    stamp_versions(table, edit);
    if (!table->options.write_back || (transaction->flags & TRANSACTION_THROUGH) ||
        standing != STANDING_CONFIRMED || !tokens_allow_buffering(edit) || !write_back_is_open(table) ||
        !take_credit(transaction))
        return write_through(transaction);
    take_tokens_of_creations(table, edit, true);
    write_back_add(table, edit);
    return 0;
}
