/* Committing one edit: a batch if it lies in one partition, and otherwise marks, an intent and resolves.
 *
 * The caller hears the outcome as soon as it is certain. The change stays open until every mark has been
 * resolved, because the intent's partition remembers the outcome only for so long.
 *
 * After a split the change is divided anew and goes on under the same number. Both children remember what the
 * parent decided about it, and repeat that. If it decided nothing it never will, and the half without the
 * intent's first object becomes one more mark. */
#include "table/client.h"

#include "base/protobuf.h"
#include "table/session.h"

/* The share of a change that falls in one partition. */
struct part {
    struct change *change;
    uint64_t partition, first_object;
    GPtrArray *objects; /* Of Disk__ObjectEdit, until packed. */
    size_t bytes;
    GBytes *batch; /* A packed Command; with its progress once it has been sent. */
    Disk__Outcome outcome;
    struct route route;
};

struct change {
    struct table *table;
    uint64_t number, started_ms;
    GPtrArray *parts;
    struct part *intent;
    enum { MARKING, COMMITTING, RESOLVING } phase;
    unsigned unanswered;
    bool needs_space;
    Disk__Outcome resolution; /* What the marks are told while RESOLVING. */
    change_done *done;        /* NULL once it has been told. */
    void *context;
    GList link;
};

static void on_part_answered(void *context, struct message *message);

/* ---- From an edit to batches ---- */

static bool has_effect(const struct step *step, const struct slot *slot)
{
    bool was_absent = step->created || (slot->got && slot->got_version == 0);
    return slot->written && (slot->value || !was_absent);
}

/* One allocation, which points into the step. */
static Disk__ObjectEdit *describe_step(const struct step *step, size_t *bytes)
{
    size_t count = (size_t)g_tree_nnodes(step->slots);
    Disk__ObjectEdit *edit = g_malloc(sizeof *edit + count * (sizeof(Disk__RecordEdit) + sizeof(void *)));
    Disk__RecordEdit *records = (Disk__RecordEdit *)(edit + 1);
    disk__object_edit__init(edit);
    edit->object = step->id;
    edit->records = (Disk__RecordEdit **)(records + count);
    edit->orphan = step->orphan;
    edit->created = step->created;
    edit->must_be_unused = step->must_be_unused;
    if (step->dropped_blocks)
        edit->dropped_blocks = (ProtobufCBinaryData){step->dropped_blocks->len, step->dropped_blocks->data};
    TREE_FOR_EACH (const struct slot *, slot, step->slots) {
        Disk__RecordEdit *record = &records[edit->n_records];
        disk__record_edit__init(record);
        record->name = field_of_slice(slot->name);
        record->check = slot->got;
        record->expected = slot->got_version;
        record->write = has_effect(step, slot);
        record->version = slot->version;
        record->value = field_of_slice(slice_of_bytes(slot->value));
        if (record->check || record->write)
            edit->records[edit->n_records++] = record;
        *bytes += record->name.len + record->value.len;
    }
    return edit;
}

static void part_free(void *value)
{
    struct part *part = value;
    route_stop(&part->route);
    g_bytes_unref(part->route.bulk);
    g_bytes_unref(part->batch);
    g_free(part);
}

/* Objects must come in order, and so partition by partition. */
static struct part *part_for(struct change *change, uint64_t object)
{
    uint64_t partition = table_partition_of(change->table, object);
    struct part *part = change->parts->len > 0 ? change->parts->pdata[change->parts->len - 1] : NULL;
    if (!part || part->partition != partition) {
        part = g_new(struct part, 1);
        *part = (struct part){change, partition, object, .objects = g_ptr_array_new_with_free_func(g_free)};
        g_ptr_array_add(change->parts, part);
    }
    return part;
}

static void divide(struct change *change, const struct edit *edit)
{
    TREE_FOR_EACH (const struct step *, step, edit->steps) {
        struct part *part = part_for(change, step->id);
        g_ptr_array_add(part->objects, describe_step(step, &part->bytes));
        /* A mark is stored twice, so the largest part is the intent. */
        if (!change->intent || part->bytes > change->intent->bytes)
            change->intent = part;
    }
}

static void pack_batch(struct part *part)
{
    const struct change *change = part->change;
    Disk__Batch batch = DISK__BATCH__INIT;
    batch.number = change->number;
    batch.n_objects = part->objects->len;
    batch.objects = (Disk__ObjectEdit **)part->objects->pdata;
    batch.is_intent = part == change->intent && change->parts->len > 1;
    batch.intent_object = part == change->intent ? 0 : change->intent->first_object;
    Disk__Command command = DISK__COMMAND__INIT;
    command.action_case = DISK__COMMAND__ACTION_BATCH;
    command.batch = &batch;
    part->batch = protobuf_pack(&command);
    g_clear_pointer(&part->objects, g_ptr_array_unref);
}

static void pack_batches(struct change *change)
{
    for (guint i = 0; i < change->parts->len; i++)
        pack_batch(change->parts->pdata[i]);
}

static void divide_anew(struct change *change)
{
    g_autoptr(GPtrArray) parents = change->parts;
    g_autoptr(GPtrArray) commands = g_ptr_array_new_with_free_func(protobuf_free);
    const struct part *intent = change->intent;
    change->parts = g_ptr_array_new_with_free_func(part_free);
    for (guint i = 0; i < parents->len; i++) {
        const struct part *parent = parents->pdata[i];
        Disk__Command *command = protobuf_unpack(&disk__command__descriptor, slice_of_bytes(parent->batch));
        g_ptr_array_add(commands, command);
        for (size_t j = 0; j < command->batch->n_objects; j++) {
            const Disk__ObjectEdit *edit = command->batch->objects[j];
            struct part *part = part_for(change, edit->object);
            g_ptr_array_add(part->objects, g_memdup2(edit, sizeof *edit));
            part->outcome = parent == intent ? DISK__OUTCOME__OUTCOME_PENDING : parent->outcome;
            if (parent == intent && j == 0)
                change->intent = part;
        }
    }
    pack_batches(change);
    change->unanswered = 0;
}

/* ---- Sending ---- */

static bool touches(const struct change *change, uint64_t partition)
{
    for (guint i = 0; i < change->parts->len; i++)
        if (((const struct part *)change->parts->pdata[i])->partition == partition)
            return true;
    return false;
}

Disk__Progress change_progress(const struct table *table, uint64_t partition, uint64_t *numbers)
{
    Disk__Progress progress = DISK__PROGRESS__INIT;
    /* Changes start in order of number. */
    const struct change *waiting = table->changes_waiting.head ? table->changes_waiting.head->data : NULL;
    progress.latest = waiting ? waiting->number - 1 : table->last_change;
    progress.open = numbers;
    for (GList *link = table->changes.head; link; link = link->next) {
        const struct change *change = link->data;
        if (touches(change, partition))
            numbers[progress.n_open++] = change->number;
    }
    return progress;
}

/* Sends the part's batch, or else a resolve. */
static void send_part(struct part *part, Disk__Resolve *resolve)
{
    struct change *change = part->change;
    struct table *table = change->table;
    uint64_t open[SESSION_OPEN_MAX];
    Disk__Progress progress = change_progress(table, part->partition, open);
    Disk__Command command = DISK__COMMAND__INIT;
    command.client = table->client;
    command.progress = &progress;
    command.action_case = resolve ? DISK__COMMAND__ACTION_RESOLVE : DISK__COMMAND__ACTION__NOT_SET;
    command.resolve = resolve;

    /* Two packed messages, end to end, parse as one with the fields of both. */
    g_autoptr(GBytes) head = protobuf_pack(&command);
    GByteArray *packed = resolve ? g_byte_array_new() : g_bytes_unref_to_array(g_steal_pointer(&part->batch));
    g_byte_array_append(packed, g_bytes_get_data(head, NULL), (guint)g_bytes_get_size(head));

    g_bytes_unref(part->route.bulk);
    route_init(&part->route, table->host, table->options.map, WIRE__HOME_KIND__HOME_KIND_COMMAND,
               part->partition, on_part_answered, part);
    const struct lease *lease = g_hash_table_lookup(table->leases, &part->partition);
    part->route.request.tenure = lease ? lease->tenure : 0;
    part->route.since_ms = change->started_ms;
    part->route.request.needs_space = change->needs_space;
    part->route.bulk = g_byte_array_free_to_bytes(packed);
    if (!resolve)
        part->batch = g_bytes_ref(part->route.bulk);
    change->unanswered++;
    route_start(&part->route);
}

static void send_intent(struct change *change)
{
    change->phase = COMMITTING;
    send_part(change->intent, NULL);
}

static void send_marks(struct change *change)
{
    change->phase = MARKING;
    for (guint i = 0; i < change->parts->len; i++) {
        struct part *part = change->parts->pdata[i];
        if (part != change->intent && part->outcome == DISK__OUTCOME__OUTCOME_PENDING)
            send_part(part, NULL);
    }
    if (change->unanswered == 0)
        send_intent(change);
}

static void send_resolves(struct change *change)
{
    Disk__Resolve resolve = DISK__RESOLVE__INIT;
    resolve.number = change->number;
    resolve.outcome = change->resolution;
    change->phase = RESOLVING;
    for (guint i = 0; i < change->parts->len; i++) {
        struct part *part = change->parts->pdata[i];
        if (part != change->intent && part->outcome == DISK__OUTCOME__OUTCOME_DONE)
            send_part(part, &resolve);
    }
}

void changes_split(struct table *table)
{
    /* All are divided first, since what is sent lists the others that are open in its partition. */
    for (GList *link = table->changes_waiting.head; link; link = link->next)
        divide_anew(link->data);
    for (GList *link = table->changes.head; link; link = link->next)
        divide_anew(link->data);
    for (GList *link = table->changes.head; link; link = link->next) {
        struct change *change = link->data;
        if (change->phase == RESOLVING)
            send_resolves(change);
        else
            send_marks(change);
    }
}

static void start_waiting_changes(struct table *table)
{
    while (table->changes_waiting.head && table->changes.length < SESSION_OPEN_MAX) {
        struct change *change = g_queue_pop_head_link(&table->changes_waiting)->data;
        g_queue_push_tail_link(&table->changes, &change->link);
        send_marks(change);
    }
}

static void change_free(struct change *change, GQueue *queue)
{
    g_queue_unlink(queue, &change->link);
    g_ptr_array_unref(change->parts);
    g_free(change);
}

static void finish(struct change *change)
{
    struct table *table = change->table;
    change_free(change, &table->changes);
    start_waiting_changes(table);
    table_wake(table);
}

static void decide(struct change *change, Disk__Outcome outcome)
{
    change->resolution = outcome == DISK__OUTCOME__OUTCOME_DONE ? outcome : DISK__OUTCOME__OUTCOME_ABORTED;
    send_resolves(change);
    change_done *done = g_steal_pointer(&change->done);
    void *context = change->context;
    if (change->unanswered == 0)
        finish(change);
    done(context, outcome);
}

static Disk__Outcome outcome_of_marks(const struct change *change)
{
    for (guint i = 0; i < change->parts->len; i++) {
        const struct part *part = change->parts->pdata[i];
        if (part != change->intent && part->outcome != DISK__OUTCOME__OUTCOME_DONE)
            return part->outcome;
    }
    return DISK__OUTCOME__OUTCOME_DONE;
}

static void on_part_answered(void *context, struct message *message)
{
    struct part *part = context;
    struct change *change = part->change;
    if (table_hears_of_split(change->table, message))
        return;
    part->outcome = DISK__OUTCOME__OUTCOME_FORGOTTEN;
    if (message) {
        const Wire__HomeReply *reply = message->body;
        if (reply->status == WIRE__HOME_STATUS__HOME_STATUS_OK)
            part->outcome = reply->outcome;
        struct lease *lease = g_hash_table_lookup(change->table->leases, &part->partition);
        if (lease)
            lease_hear(lease, message->from, reply->term, reply->serial);
        message_free(message);
    }
    if (--change->unanswered > 0)
        return;
    if (change->phase == RESOLVING)
        finish(change);
    else if (change->phase == COMMITTING)
        decide(change, part->outcome);
    else if (outcome_of_marks(change) == DISK__OUTCOME__OUTCOME_DONE)
        send_intent(change);
    else
        decide(change, outcome_of_marks(change));
}

void change_start(struct table *table, const struct edit *edit, bool needs_space, change_done *done,
                  void *context)
{
    struct change *change = g_new(struct change, 1);
    *change = (struct change){
        .table = table,
        .number = ++table->last_change,
        .started_ms = host_now_ms(table->host),
        .parts = g_ptr_array_new_with_free_func(part_free),
        .needs_space = needs_space,
        .done = done,
        .context = context,
        .link.data = change,
    };
    divide(change, edit);
    pack_batches(change);
    table->counters.changes++;
    g_queue_push_tail_link(&table->changes_waiting, &change->link);
    start_waiting_changes(table);
}

static void abandon(GQueue *changes)
{
    while (changes->head) {
        struct change *change = changes->head->data;
        if (change->done)
            change->done(change->context, DISK__OUTCOME__OUTCOME_PENDING);
        change_free(change, changes);
    }
}

void change_abandon_all(struct table *table)
{
    abandon(&table->changes_waiting);
    abandon(&table->changes);
}
