/* Running a transaction: its reads, what it stages, and its retries. */
#include "table/client.h"

#include <assert.h>
#include <errno.h>

#include "base/protobuf.h"

enum {
    /* After this many conflicts a transaction asks to have its objects to itself for a moment, so that a
     * distant client is not starved by near ones. */
    CONFLICTS_BEFORE_HOLD = 3,
    HOLD_MS_PER_CONFLICT = 5,
    RERUNS_BEFORE_PAUSE = 8,
};

/* ---- Reading ---- */

static enum token_level level_wanted(const struct transaction *transaction)
{
    if (!transaction->table->options.use_tokens)
        return TOKEN_NONE;
    if (transaction->conflicts >= CONFLICTS_BEFORE_HOLD)
        return TOKEN_EXCLUSIVE;
    if (transaction->flags & TRANSACTION_THROUGH)
        return TOKEN_NONE;
    return transaction->flags & TRANSACTION_WRITE ? TOKEN_EXCLUSIVE : TOKEN_SHARED;
}

static Wire__Read read_for(const struct transaction *transaction, struct slice name)
{
    Wire__Read read = WIRE__READ__INIT;
    read.want = (Wire__TokenLevel)level_wanted(transaction);
    read.name = field_of_slice(name);
    if (transaction->conflicts >= CONFLICTS_BEFORE_HOLD)
        read.hold_ms = MIN(transaction->conflicts * HOLD_MS_PER_CONFLICT, TOKEN_HOLD_MS_MAX);
    return read;
}

static struct step *step_of(struct transaction *transaction, uint64_t object)
{
    assert(object_serial(object) != 0);
    return edit_step(transaction->table, transaction->edit, object);
}

/* Notes whether a read was under a token, for transaction_valid_until. */
static void note_read(struct step *step, bool covered)
{
    step->uncached |= !covered || (step->seen && step->era != step->object->era);
    step->seen = true;
    step->era = step->object->era;
}

static bool should_ask_for_more(const struct transaction *transaction, const struct step *step)
{
    return !step->asked && !step->object->recalling && step->object->level < level_wanted(transaction);
}

static bool get_from_cache(struct transaction *transaction, struct step *step, struct slice name)
{
    const struct cached *record;
    if (step->object->writing || !token_allows(step->object, TOKEN_SHARED) ||
        should_ask_for_more(transaction, step) ||
        !cache_lookup(transaction->table, step->object, name, &record))
        return false;
    struct slot *slot = step_slot(step, name);
    slot->got = true;
    slot->got_version = record ? record->version : 0;
    slot->got_value = record && record->value ? g_bytes_ref(record->value) : NULL;
    note_read(step, true);
    token_touch(transaction->table, step->object);
    return true;
}

static void get_from_reply(struct transaction *transaction, struct step *step, struct slice name,
                           const GPtrArray *fetches)
{
    bool covered;
    const Wire__ObjectState *state = fetch_result(fetches, step->object, &covered);
    step->asked |= state != NULL;
    if (!state || get_from_cache(transaction, step, name))
        return;
    struct slot *slot = step_slot(step, name);
    slot->got = true;
    for (size_t i = 0; i < state->n_records && !slot->got_value; i++) {
        if (slice_equal(slice_of_field(state->records[i]->name), name)) {
            slot->got_version = state->records[i]->version;
            slot->got_value = slice_copy(slice_of_field(state->records[i]->value));
        }
    }
    note_read(step, false);
}

static bool is_known(const struct step *step, struct slice name)
{
    return step->created || g_tree_lookup(step->slots, &name);
}

/* Whether the home has the record as this client knows it. Buffered ones are in the cache instead. */
static bool can_fetch(struct transaction *transaction, const struct step *step, struct slice name)
{
    const struct cached *record;
    struct table *table = transaction->table;
    return fetch_is_possible(table, step->object) && step->object->prefetches == 0 &&
           !(cache_lookup(table, step->object, name, &record) && object_is_dirty(table, step->object));
}

static int fetch_records(struct transaction *transaction, GPtrArray *objects, struct slice name)
{
    Wire__Read read = read_for(transaction, name);
    for (guint i = 0; i < objects->len; i++)
        read.light |= ((struct object *)objects->pdata[i])->level < TOKEN_SHARED;
    g_autoptr(GPtrArray) fetches = NULL;
    int rc = fetch_run(transaction->table, transaction->call, (struct object **)objects->pdata, objects->len,
                       &read, &fetches);
    for (guint i = 0; rc == 0 && i < objects->len; i++) {
        struct step *step = step_of(transaction, ((struct object *)objects->pdata[i])->id);
        if (!is_known(step, name))
            get_from_reply(transaction, step, name, fetches);
    }
    return rc;
}

/* Makes the record of each object known to the transaction. */
static int load_records(struct transaction *transaction, const uint64_t *ids, size_t count, struct slice name)
{
    assert(name.size > 0 && name.size <= RECORD_NAME_MAX);
    for (;;) {
        g_autoptr(GPtrArray) wanted = NULL;
        bool must_wait = false;
        for (size_t i = 0; i < count; i++) {
            struct step *step = step_of(transaction, ids[i]);
            if (is_known(step, name) || get_from_cache(transaction, step, name))
                continue;
            if (!can_fetch(transaction, step, name)) {
                must_wait = true;
                continue;
            }
            if (!wanted)
                wanted = g_ptr_array_new();
            g_ptr_array_add(wanted, step->object);
        }
        if (!wanted && !must_wait)
            return 0;
        int rc = wanted ? fetch_records(transaction, wanted, name)
                        : table_wait(transaction->table, transaction->call);
        if (rc != 0)
            return rc;
    }
}

int transaction_get_ahead(struct transaction *transaction, const uint64_t *objects, size_t count,
                          struct slice name)
{
    host_lock(transaction->table->host);
    int rc = load_records(transaction, objects, count, name);
    host_unlock(transaction->table->host);
    return rc;
}

int transaction_get(struct transaction *transaction, uint64_t object, struct slice name, GBytes **value)
{
    int rc = transaction_get_ahead(transaction, &object, 1, name);
    if (rc != 0)
        return rc;
    const struct step *step = g_tree_lookup(transaction->edit->steps, &object);
    const struct slot *slot = g_tree_lookup(step->slots, &name);
    *value = !slot ? NULL : slot->written ? slot->value : slot->got_value;
    return *value ? 0 : ENOENT;
}

/* ---- Scanning ---- */

struct scan {
    struct step *step;
    struct slice from, to;
    size_t limit;
    GArray *records;
};

static void record_clear(void *value)
{
    struct record *record = value;
    g_bytes_unref(record->name);
    g_bytes_unref(record->value);
}

static bool cache_has_range(const struct object *object, const struct scan *scan)
{
    static const uint8_t first_heavy = RECORD_HEAVY;
    bool has_light = !name_is_heavy(scan->from);
    bool has_heavy = scan->to.size == 0 || slice_compare(scan->to, slice_of(&first_heavy, 1)) > 0;
    return !object->writing && token_allows(object, TOKEN_SHARED) && (object->all_light || !has_light) &&
           (object->all_heavy || !has_heavy);
}

static void scan_cache(struct scan *scan)
{
    GTree *records = scan->step->object->records;
    GTreeNode *node = records ? g_tree_lower_bound(records, &scan->from) : NULL;
    for (; node && scan->records->len < scan->limit; node = g_tree_node_next(node)) {
        const struct cached *cached = g_tree_node_value(node);
        if (scan->to.size > 0 && slice_compare(cached->name, scan->to) >= 0)
            break;
        if (cached->value) {
            struct record record = {slice_copy(cached->name), g_bytes_ref(cached->value)};
            g_array_append_val(scan->records, record);
        }
    }
    note_read(scan->step, true);
}

/* Adds what one reply holds, and sets *more if there is need of another. */
static int scan_home(struct transaction *transaction, struct scan *scan, bool *more)
{
    struct object *object = scan->step->object;
    Wire__Read read = read_for(transaction, scan->from);
    read.to = field_of_slice(scan->to);
    read.limit = (uint32_t)MIN(scan->limit - scan->records->len, UINT32_MAX);
    g_autoptr(GPtrArray) fetches = NULL;
    int rc = fetch_run(transaction->table, transaction->call, &object, 1, &read, &fetches);
    bool covered;
    const Wire__ObjectState *state = rc == 0 ? fetch_result(fetches, object, &covered) : NULL;
    if (!state)
        return rc;
    for (size_t i = 0; i < state->n_records; i++) {
        struct record record = {slice_copy(slice_of_field(state->records[i]->name)),
                                slice_copy(slice_of_field(state->records[i]->value))};
        g_array_append_val(scan->records, record);
    }
    note_read(scan->step, covered);
    *more = state->more;
    return 0;
}

static int run_scan(struct transaction *transaction, struct scan *scan)
{
    struct table *table = transaction->table;
    struct object *object = scan->step->object;
    uint64_t buffered = object->buffered;
    uint8_t next[RECORD_NAME_MAX + 1];
    int rc = 0;
    for (bool more = !scan->step->created; rc == 0 && more && scan->records->len < scan->limit;) {
        if (scan->records->len > 0) {
            struct slice last =
                slice_of_bytes(g_array_index(scan->records, struct record, scan->records->len - 1).name);
            last.size = MIN(last.size, RECORD_NAME_MAX);
            memcpy(next, last.data, last.size);
            next[last.size] = 0;
            scan->from = slice_of(next, last.size + 1);
        }
        if (cache_has_range(object, scan)) {
            scan_cache(scan);
            break;
        }
        if (table->write_back.settled < buffered)
            rc = write_back_wait(table, transaction->call, buffered);
        else if (!fetch_is_possible(table, object))
            rc = table_wait(table, transaction->call);
        else
            rc = scan_home(transaction, scan, &more);
    }
    scan->from = (struct slice){0};
    return rc;
}

int transaction_scan(struct transaction *transaction, uint64_t object, struct slice from, struct slice to,
                     size_t limit, GArray **records)
{
    assert(from.size <= RECORD_NAME_MAX + 1 && to.size <= RECORD_NAME_MAX + 1);
    g_autoptr(GArray) found = g_array_new(FALSE, FALSE, sizeof(struct record));
    g_array_set_clear_func(found, record_clear);
    host_lock(transaction->table->host);
    struct scan scan = {step_of(transaction, object), from, to, limit, found};
    int rc = run_scan(transaction, &scan);
    host_unlock(transaction->table->host);
    if (rc == 0)
        *records = g_steal_pointer(&found);
    return rc;
}

/* ---- What may be done with it ---- */

uint64_t transaction_valid_until(struct transaction *transaction, uint64_t object)
{
    const struct step *step = g_tree_lookup(transaction->edit->steps, &object);
    if (!step || !step->seen || step->uncached)
        return 0;
    struct object *known = step->object;
    uint64_t until_ms = 0;
    host_lock(transaction->table->host);
    if (step->era == known->era && !known->recalling && token_allows(known, TOKEN_SHARED))
        known->promised_until_ms = until_ms = known->lease->valid_until_ms;
    host_unlock(transaction->table->host);
    return until_ms;
}

bool transaction_is_buffered(struct transaction *transaction, uint64_t id, struct slice name)
{
    struct table *table = transaction->table;
    const struct cached *record;
    host_lock(table->host);
    cache_lookup(table, step_of(transaction, id)->object, name, &record);
    bool buffered = record && record->sequence > table->write_back.settled + table->write_back.sending;
    host_unlock(table->host);
    return buffered;
}

/* ---- Staging ---- */

static struct step *stage(struct transaction *transaction, uint64_t object, size_t bytes)
{
    transaction->edit->writes = true;
    transaction->edit->bytes += bytes + TRANSACTION_WRITE_COST;
    struct step *step = g_tree_lookup(transaction->edit->steps, &object);
    if (!step) {
        host_lock(transaction->table->host);
        step = step_of(transaction, object);
        host_unlock(transaction->table->host);
    }
    return step;
}

void transaction_create(struct transaction *transaction, uint64_t object)
{
    stage(transaction, object, 0)->created = true;
}

void transaction_put(struct transaction *transaction, uint64_t object, struct slice name, GBytes *value)
{
    size_t size = slice_of_bytes(value).size;
    assert(name.size > 0 && name.size <= RECORD_NAME_MAX && size <= RECORD_VALUE_MAX);
    struct slot *slot = step_slot(stage(transaction, object, name.size + size), name);
    /* The body may still be using a value that it put and then got. */
    if (slot->value) {
        if (!transaction->replaced)
            transaction->replaced = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
        g_ptr_array_add(transaction->replaced, slot->value);
    }
    slot->written = true;
    slot->value = value;
}

void transaction_delete(struct transaction *transaction, uint64_t object, struct slice name)
{
    transaction_put(transaction, object, name, NULL);
}

void transaction_use_block(struct transaction *transaction, struct block_draft *draft)
{
    struct edit *edit = transaction->edit;
    if (!edit->drafts)
        edit->drafts = g_ptr_array_new();
    host_lock(transaction->table->host);
    g_ptr_array_add(edit->drafts, block_draft_ref(draft));
    host_unlock(transaction->table->host);
}

void transaction_drop_block(struct transaction *transaction, uint64_t owner, const struct block_id *id)
{
    step_drop_blocks(stage(transaction, owner, 0), slice_of(id->bytes, BLOCK_ID_SIZE));
}

void transaction_set_orphan(struct transaction *transaction, uint64_t object, bool orphan)
{
    stage(transaction, object, 0)->orphan =
        orphan ? DISK__ORPHAN_EDIT__ORPHAN_SET : DISK__ORPHAN_EDIT__ORPHAN_CLEAR;
}

void transaction_require_unused(struct transaction *transaction, uint64_t object)
{
    stage(transaction, object, 0)->must_be_unused = true;
}

void transaction_set_note(struct transaction *transaction, GBytes *note)
{
    g_bytes_unref(transaction->edit->note);
    transaction->edit->note = note;
}

/* ---- Running ---- */

static int attempt(struct transaction *transaction, transaction_body *body, transaction_epilogue *epilogue,
                   void *context)
{
    struct table *table = transaction->table;
    transaction->edit = edit_new();
    int rc = body(transaction, context);
    if (rc == 0 && transaction->edit->writes) {
        host_lock(table->host);
        rc = commit_transaction(transaction);
        host_unlock(table->host);
    }
    if (rc == 0 && epilogue)
        epilogue(transaction, context);
    g_clear_pointer(&transaction->replaced, g_ptr_array_unref);
    host_lock(table->host);
    edit_unref(table, transaction->edit);
    cache_trim(table);
    tokens_trim(table);
    host_unlock(table->host);
    return rc;
}

/* Waits for room to buffer in, and keeps reruns from going on for ever. */
static int prepare_attempt(struct transaction *transaction, unsigned reruns)
{
    struct table *table = transaction->table;
    if (!(transaction->flags & TRANSACTION_WRITE) && reruns < RERUNS_BEFORE_PAUSE)
        return 0;
    host_lock(table->host);
    int rc = transaction->flags & TRANSACTION_WRITE ? write_back_throttle(table, transaction->call) : 0;
    if (rc == 0 && reruns >= RERUNS_BEFORE_PAUSE)
        rc = table_wait(table, transaction->call);
    host_unlock(table->host);
    return rc;
}

int transaction_run(struct table *table, struct call *call, unsigned flags, transaction_body *body,
                    transaction_epilogue *epilogue, void *context)
{
    struct transaction transaction = {.table = table, .call = call, .flags = flags};
    int rc = TRANSACTION_AGAIN;
    for (unsigned reruns = 0; rc == TRANSACTION_AGAIN; reruns++) {
        rc = prepare_attempt(&transaction, reruns);
        if (rc == 0)
            rc = attempt(&transaction, body, epilogue, context);
    }
    return rc;
}
