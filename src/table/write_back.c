/* The queue of buffered edits.
 *
 * Edits leave in the order they were made. A run of them is merged into one atomic change, and the next run
 * waits for its outcome. The cluster thus always holds a prefix of what this client did, and no edit can
 * arrive before one that it depends on. */
#include "table/client.h"

enum {
    DELAY_MS = 250,          /* How long an edit waits for company. */
    AGE_MS_MAX = 750,        /* Writers wait while an older one has not arrived. */
    RUN_BYTES_MIN = 1 << 20, /* This much is worth sending at once. */
    RUN_BYTES_MAX = 4 << 20,
    RUN_EDITS_MAX = 8192,
    EDIT_OVERHEAD = 640, /* The memory of an edit beyond what it stages. */
    RETRY_MS = 20,
    REFUSED_OBJECTS_MAX = 1 << 20,
};

void write_back_init(struct write_back *write_back)
{
    *write_back = (struct write_back){
        .sending_max = RUN_EDITS_MAX,
        .refused_notes = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
        .refused_objects = id_table_new(g_free),
    };
}

static void settle_oldest(struct table *table)
{
    struct write_back *write_back = &table->write_back;
    struct edit *edit = g_queue_pop_head_link(&write_back->edits)->data;
    write_back->settled = edit->sequence;
    write_back->bytes -= edit->bytes + EDIT_OVERHEAD;
    credit_settle(table->credit, edit->credit);
    edit_unref(table, edit);
}

void write_back_fini(struct table *table)
{
    timer_stop(table->host, &table->write_back.timer);
    while (table->write_back.edits.head)
        settle_oldest(table);
    g_ptr_array_unref(table->write_back.refused_notes);
    g_hash_table_destroy(table->write_back.refused_objects);
}

uint64_t write_back_dirty_bytes(const struct table *table)
{
    return table->write_back.bytes + block_client_dirty_bytes(table->blocks);
}

/* ---- Outcomes ---- */

static void refuse(struct table *table, struct edit *edit)
{
    struct write_back *write_back = &table->write_back;
    table->counters.refused++;
    TREE_FOR_EACH (const struct step *, step, edit->steps) {
        if (g_hash_table_size(write_back->refused_objects) < REFUSED_OBJECTS_MAX) {
            uint64_t *id = g_memdup2(&step->id, sizeof step->id);
            g_hash_table_replace(write_back->refused_objects, id, id);
        }
        /* Later edits that built on this one will be refused in turn, by the versions that they read. */
        step->object->tainted = true;
        token_recall(table, step->object, TOKEN_NONE);
    }
    if (edit->note)
        g_ptr_array_add(write_back->refused_notes, g_bytes_ref(edit->note));
    if (table->hooks.refused)
        table->hooks.refused(table->hooks.context);
}

static void settle_run(struct table *table, Disk__Outcome outcome)
{
    struct write_back *write_back = &table->write_back;
    if (outcome == DISK__OUTCOME__OUTCOME_DONE) {
        write_back->sending_max = MIN(2 * write_back->sending_max, RUN_EDITS_MAX);
        for (unsigned left = write_back->sending; left > 0; left--)
            settle_oldest(table);
    } else if (write_back->sending > 1) {
        /* Close in on the edit that is at fault, so that the others get through. */
        write_back->sending_max = write_back->sending / 2;
        write_back->wanted = write_back->buffered;
    } else {
        refuse(table, write_back->edits.head->data);
        settle_oldest(table);
    }
    tokens_finish_recalls(table);
    table_wake(table);
}

static void on_run_decided(void *context, Disk__Outcome outcome)
{
    struct table *table = context;
    struct write_back *write_back = &table->write_back;
    if (outcome == DISK__OUTCOME__OUTCOME_PENDING)
        return;
    /* A run that is too old to be remembered is sent anew, and its conditions decide. */
    bool put_off = outcome != DISK__OUTCOME__OUTCOME_DONE && outcome != DISK__OUTCOME__OUTCOME_CONFLICT &&
                   outcome != DISK__OUTCOME__OUTCOME_IN_USE &&
                   group_map_table(table->options.map, table->options.id);
    if (!put_off)
        settle_run(table, outcome);
    write_back->sending = 0;
    write_back->under_way = false;
    timer_start(table->host, &write_back->timer, put_off ? RETRY_MS : 0, write_back_continue, table);
}

/* ---- Sending ---- */

/* How long until the oldest edit should leave. */
static uint64_t time_to_send(struct table *table)
{
    const struct write_back *write_back = &table->write_back;
    const struct edit *oldest = write_back->edits.head->data;
    uint64_t age_ms = host_now_ms(table->host) - oldest->made_ms;
    if (write_back->wanted >= oldest->sequence || write_back->bytes >= RUN_BYTES_MIN || age_ms >= DELAY_MS)
        return 0;
    return DELAY_MS - age_ms;
}

/* Drafts keep their memory until their run has committed. A run takes only a share of what may be buffered,
 * so that writers and uploads go on meanwhile. */
static unsigned choose_run(const struct table *table)
{
    const struct write_back *write_back = &table->write_back;
    unsigned count = 0;
    size_t bytes = 0;
    uint64_t growth = 0;
    for (GList *link = write_back->edits.head; link && count < write_back->sending_max; link = link->next) {
        bytes += ((const struct edit *)link->data)->bytes;
        growth += ((const struct edit *)link->data)->credit;
        if (count > 0 && (bytes > RUN_BYTES_MAX || growth > table->options.dirty_bytes / 4))
            break;
        count++;
    }
    return count;
}

static bool blocks_are_durable(const struct write_back *write_back)
{
    bool durable = true;
    GList *link = write_back->edits.head;
    for (unsigned i = 0; i < write_back->sending; i++, link = link->next)
        durable &= edit_flush_blocks(link->data) == 0;
    return durable;
}

static void send_run(struct table *table)
{
    struct write_back *write_back = &table->write_back;
    struct edit *merged = edit_new();
    GList *link = write_back->edits.head;
    for (unsigned i = 0; i < write_back->sending; i++, link = link->next) {
        edit_keep_blocks(link->data);
        edit_merge(table, merged, link->data);
    }
    write_back->under_way = true;
    change_start(table, merged, false, on_run_decided, table);
    edit_unref(table, merged);
}

void write_back_continue(void *context)
{
    struct table *table = context;
    struct write_back *write_back = &table->write_back;
    if (!write_back->edits.head || write_back->under_way)
        return;
    if (write_back->sending == 0) {
        uint64_t delay_ms = time_to_send(table);
        if (delay_ms > 0) {
            if (!timer_is_running(&write_back->timer))
                timer_start(table->host, &write_back->timer, delay_ms, write_back_continue, table);
            return;
        }
        write_back->sending = choose_run(table);
    }
    if (blocks_are_durable(write_back))
        send_run(table);
}

static void note_lease(void *key G_GNUC_UNUSED, void *value, void *context)
{
    const struct lease *lease = value;
    struct write_back *write_back = context;
    if (lease->buffered > write_back->settled)
        write_back->backed_until_ms = MIN(write_back->backed_until_ms, lease->valid_until_ms);
}

bool write_back_is_open(struct table *table)
{
    struct write_back *write_back = &table->write_back;
    uint64_t now_ms = host_now_ms(table->host);
    if (now_ms >= write_back->backed_until_ms) {
        write_back->backed_until_ms = UINT64_MAX;
        g_hash_table_foreach(table->leases, note_lease, write_back);
    }
    return now_ms < write_back->backed_until_ms && write_back->unbacked <= write_back->settled;
}

void write_back_add(struct table *table, struct edit *edit)
{
    struct write_back *write_back = &table->write_back;
    edit->sequence = ++write_back->buffered;
    edit->made_ms = host_now_ms(table->host);
    TREE_FOR_EACH (const struct step *, step, edit->steps) {
        step->object->buffered = step->object->lease->buffered = edit->sequence;
        note_lease(NULL, step->object->lease, write_back);
        cache_write(table, step, edit->sequence);
    }
    for (guint i = 0; edit->drafts && i < edit->drafts->len; i++)
        block_draft_promise(edit->drafts->pdata[i]);
    write_back->bytes += edit->bytes + EDIT_OVERHEAD;
    g_queue_push_tail_link(&write_back->edits, &edit_ref(edit)->link);
    table->counters.buffered++;
    if (write_back->sending == 0)
        write_back_continue(table);
}

void write_back_hurry(struct table *table, uint64_t sequence)
{
    if (sequence <= table->write_back.wanted)
        return;
    table->write_back.wanted = sequence;
    write_back_continue(table);
}

int write_back_wait(struct table *table, struct call *call, uint64_t sequence)
{
    write_back_hurry(table, sequence);
    int rc = 0;
    while (rc == 0 && table->write_back.settled < sequence)
        rc = table_wait(table, call);
    return rc;
}

/* Room comes back a block or a run at a time, so writers settle at the speed of the cluster. */
int write_back_throttle(struct table *table, struct call *call)
{
    int rc = 0;
    while (rc == 0 && table->write_back.edits.head) {
        const struct edit *oldest = table->write_back.edits.head->data;
        if (write_back_dirty_bytes(table) < table->options.dirty_bytes &&
            host_now_ms(table->host) - oldest->made_ms < AGE_MS_MAX)
            break;
        write_back_hurry(table, oldest->sequence);
        rc = table_wait(table, call);
    }
    return rc;
}
