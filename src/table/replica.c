#include "table/replica.h"

#include "base/protobuf.h"
#include "table/block.h"

static const struct slice nothing;

/* ---- Checking and writing a batch ---- */

static struct stored_record written_record(const Disk__RecordEdit *edit)
{
    return (struct stored_record){slice_of_field(edit->name), slice_of_field(edit->value), edit->version};
}

static bool conditions_hold(struct replica *replica, const Disk__ObjectEdit *object, int64_t *growth)
{
    for (size_t i = 0; i < object->n_records; i++) {
        const Disk__RecordEdit *edit = object->records[i];
        struct stored_record before = {0};
        g_autoptr(GBytes) stored =
            object->created && !edit->check
                ? NULL
                : record_store_get(&replica->records, object->object, slice_of_field(edit->name), &before);
        if (edit->check && edit->expected != before.version)
            return false;
        struct stored_record after = written_record(edit);
        if (edit->write)
            *growth += record_store_cost(&after) - record_store_cost(&before);
    }
    return true;
}

static Disk__Outcome check_batch(struct replica *replica, const Disk__Batch *batch, int64_t *growth)
{
    for (size_t i = 0; i < batch->n_objects; i++) {
        if (replica_mark_on(replica, batch->objects[i]->object))
            return DISK__OUTCOME__OUTCOME_BLOCKED;
        if (!conditions_hold(replica, batch->objects[i], growth))
            return DISK__OUTCOME__OUTCOME_CONFLICT;
    }
    return DISK__OUTCOME__OUTCOME_DONE;
}

static void write_object(struct replica *replica, const Disk__ObjectEdit *edit, struct store_changes *changes)
{
    for (size_t i = 0; i < edit->n_records; i++) {
        struct stored_record record = written_record(edit->records[i]);
        if (edit->records[i]->write)
            record_store_write(&replica->records, changes, edit->object, &record);
    }
    struct ledger_name name;
    for (size_t at = 0; at < edit->dropped_blocks.len; at += BLOCK_ID_SIZE) {
        struct slice id = slice_of(edit->dropped_blocks.data + at, BLOCK_ID_SIZE);
        ledger_put(&replica->records, changes, ledger_name(&name, LEDGER_GARBAGE, edit->object, id), nothing);
        replica->new_garbage = true;
    }
    struct slice orphan = ledger_name(&name, LEDGER_ORPHAN, edit->object, nothing);
    if (edit->orphan == DISK__ORPHAN_EDIT__ORPHAN_SET)
        ledger_put(&replica->records, changes, orphan, nothing);
    else if (edit->orphan == DISK__ORPHAN_EDIT__ORPHAN_CLEAR)
        ledger_delete(&replica->records, changes, orphan);
}

void replica_save_usage(const struct record_store *records, int64_t usage, struct store_changes *changes)
{
    struct ledger_name name;
    uint8_t value[8];
    put_be64(value, (uint64_t)usage);
    ledger_put(records, changes, ledger_name(&name, LEDGER_USAGE, 0, nothing), slice_of(value, sizeof value));
}

static void write_batch(struct replica *replica, const Disk__Batch *batch, int64_t growth,
                        struct store_changes *changes)
{
    for (size_t i = 0; i < batch->n_objects; i++)
        write_object(replica, batch->objects[i], changes);
    if (growth == 0)
        return;
    replica->usage += growth;
    replica_save_usage(&replica->records, replica->usage, changes);
}

/* ---- Marks ---- */

struct slice mark_name(struct ledger_name *name, const Disk__Command *command)
{
    uint8_t number[8];
    put_be64(number, command->batch->number);
    return ledger_name(name, LEDGER_MARK, command->client, slice_of(number, sizeof number));
}

static void add_mark(struct replica *replica, Disk__Command *command, int64_t growth)
{
    struct mark *mark = g_new(struct mark, 1);
    *mark = (struct mark){.command = command, .growth = growth, .link.data = mark};
    g_queue_push_tail_link(&replica->marks, &mark->link);
    for (size_t i = 0; i < command->batch->n_objects; i++)
        g_hash_table_insert(replica->marked, &command->batch->objects[i]->object, mark);
}

static void remove_mark(struct replica *replica, struct mark *mark)
{
    for (size_t i = 0; i < mark->command->batch->n_objects; i++)
        g_hash_table_remove(replica->marked, &mark->command->batch->objects[i]->object);
    g_queue_unlink(&replica->marks, &mark->link);
    protobuf_free(mark->command);
    g_free(mark);
}

static struct mark *find_mark(const struct replica *replica, uint64_t client, uint64_t number)
{
    for (GList *link = replica->marks.head; link; link = link->next) {
        struct mark *mark = link->data;
        if (mark->command->client == client && mark->command->batch->number == number)
            return mark;
    }
    return NULL;
}

struct mark *replica_mark_on(const struct replica *replica, uint64_t object)
{
    return replica->marks.length > 0 ? g_hash_table_lookup(replica->marked, &object) : NULL;
}

/* ---- Commands ---- */

/* A mark takes the command over. */
static Disk__Outcome apply_batch(struct replica *replica, struct session *session, Disk__Command **command,
                                 GBytes *packed, struct store_changes *changes)
{
    const Disk__Batch *batch = (*command)->batch;
    Disk__Outcome outcome = session_outcome(session, batch->number);
    if (outcome != DISK__OUTCOME__OUTCOME_PENDING)
        return outcome;
    int64_t growth = 0;
    outcome = check_batch(replica, batch, &growth);
    if (!session_decide(session, batch->number, outcome, batch->is_intent))
        return DISK__OUTCOME__OUTCOME_PENDING;
    if (outcome != DISK__OUTCOME__OUTCOME_DONE)
        return outcome;
    if (batch->intent_object == 0) {
        write_batch(replica, batch, growth, changes);
    } else {
        struct ledger_name name;
        ledger_put(&replica->records, changes, mark_name(&name, *command), slice_of_bytes(packed));
        add_mark(replica, g_steal_pointer(command), growth);
    }
    return outcome;
}

static Disk__Outcome apply_resolve(struct replica *replica, struct session *session,
                                   const Disk__Resolve *resolve, struct store_changes *changes)
{
    bool commit = resolve->outcome == DISK__OUTCOME__OUTCOME_DONE;
    struct mark *mark = find_mark(replica, session->client, resolve->number);
    if (mark) {
        if (commit)
            write_batch(replica, mark->command->batch, mark->growth, changes);
        struct ledger_name name;
        ledger_delete(&replica->records, changes, mark_name(&name, mark->command));
        remove_mark(replica, mark);
    }
    if (commit)
        return DISK__OUTCOME__OUTCOME_DONE;
    if (session_outcome(session, resolve->number) == DISK__OUTCOME__OUTCOME_PENDING)
        session_decide(session, resolve->number, resolve->outcome, false);
    return session_outcome(session, resolve->number);
}

/* A tenure that has ended never resumes: its client may believe in tokens that others have since got. */
static void apply_enrol(struct session *session, const Disk__Tenure *tenure)
{
    if (tenure->number > session->tenure)
        session->lease_ms = tenure->lease_ms;
    else if (tenure->number == session->tenure && session->lease_ms != 0)
        session->lease_ms = MAX(session->lease_ms, tenure->lease_ms);
    session->tenure = MAX(session->tenure, tenure->number);
}

static void apply_leave(struct session *session, const Disk__Tenure *tenure)
{
    if (tenure->number < session->tenure)
        return;
    session->tenure = tenure->number;
    session->lease_ms = 0;
}

static Disk__Outcome apply_for_client(struct replica *replica, Disk__Command **owned, GBytes *packed,
                                      struct store_changes *changes)
{
    const Disk__Command *command = *owned;
    struct session session;
    session_load(&session, &replica->records, command->client);
    session_advance(&session, command->progress);
    Disk__Outcome outcome = DISK__OUTCOME__OUTCOME_DONE;
    if (command->action_case == DISK__COMMAND__ACTION_BATCH)
        outcome = apply_batch(replica, &session, owned, packed, changes);
    else if (command->action_case == DISK__COMMAND__ACTION_RESOLVE)
        outcome = apply_resolve(replica, &session, command->resolve, changes);
    else if (command->action_case == DISK__COMMAND__ACTION_ENROL)
        apply_enrol(&session, command->enrol);
    else if (command->action_case == DISK__COMMAND__ACTION_LEAVE)
        apply_leave(&session, command->leave);

    if (command->action_case != DISK__COMMAND__ACTION_FORGET)
        session_save(&session, &replica->records, changes);
    else if (command->forget == session.checksum)
        session_erase(&session, &replica->records, changes);
    return outcome;
}

Disk__Outcome replica_apply(struct replica *replica, GBytes *packed, struct store_changes *changes)
{
    Disk__Outcome outcome = DISK__OUTCOME__OUTCOME_DONE;
    Disk__Command *command = protobuf_unpack(&disk__command__descriptor, slice_of_bytes(packed));
    if (!command) {
        replica->records.damaged = true; /* The home parsed these bytes before it proposed them. */
    } else if (command->action_case == DISK__COMMAND__ACTION_COLLECTED) {
        for (size_t i = 0; i < command->collected->n_names; i++)
            ledger_delete(&replica->records, changes, slice_of_field(command->collected->names[i]));
    } else {
        outcome = apply_for_client(replica, &command, packed, changes);
    }
    protobuf_free(command);
    return outcome;
}

/* ---- Opening ---- */

static bool load_mark(void *context, const struct stored_record *record)
{
    struct replica *replica = context;
    Disk__Command *command = protobuf_unpack(&disk__command__descriptor, record->value);
    int64_t growth = 0;
    /* Its objects have been blocked since it was made, so its conditions still hold. */
    if (!command || command->action_case != DISK__COMMAND__ACTION_BATCH ||
        check_batch(replica, command->batch, &growth) != DISK__OUTCOME__OUTCOME_DONE) {
        protobuf_free(command);
        replica->records.damaged = true;
        return false;
    }
    add_mark(replica, command, growth);
    return true;
}

void replica_init(struct replica *replica, struct store *store, uint64_t partition)
{
    *replica = (struct replica){.records = {store, partition, false}, .marked = id_table_new(NULL)};
    struct ledger_name name;
    struct slice usage;
    g_autoptr(GBytes) stored =
        ledger_get(&replica->records, ledger_name(&name, LEDGER_USAGE, 0, nothing), &usage);
    if (usage.size == sizeof(uint64_t))
        replica->usage = (int64_t)get_be64(usage.data);
    ledger_scan(&replica->records, LEDGER_MARK, nothing, load_mark, replica);
}

void replica_fini(struct replica *replica)
{
    while (replica->marks.head)
        remove_mark(replica, replica->marks.head->data);
    g_hash_table_destroy(replica->marked);
}

/* ---- What clients may send ---- */

bool object_edit_writes(const Disk__ObjectEdit *edit)
{
    for (size_t i = 0; i < edit->n_records; i++)
        if (edit->records[i]->write)
            return true;
    return edit->created || edit->dropped_blocks.len > 0 ||
           edit->orphan != DISK__ORPHAN_EDIT__ORPHAN_UNCHANGED;
}

static bool object_edit_is_valid(const Disk__ObjectEdit *edit, uint64_t partition)
{
    struct slice previous = nothing;
    for (size_t i = 0; i < edit->n_records; i++) {
        struct slice name = slice_of_field(edit->records[i]->name);
        if (name.size > RECORD_NAME_MAX || slice_compare(previous, name) >= 0 ||
            edit->records[i]->value.len > RECORD_VALUE_MAX)
            return false;
        previous = name;
    }
    return partition_holds_object(partition, edit->object) && edit->dropped_blocks.len % BLOCK_ID_SIZE == 0;
}

static bool batch_is_valid(const Disk__Batch *batch, uint64_t partition)
{
    for (size_t i = 0; i < batch->n_objects; i++)
        if (!object_edit_is_valid(batch->objects[i], partition) ||
            (i > 0 && batch->objects[i]->object <= batch->objects[i - 1]->object))
            return false;
    return batch->n_objects > 0 && !partition_holds_object(partition, batch->intent_object);
}

bool command_is_valid(const Disk__Command *command, uint64_t partition)
{
    if (command->progress && command->progress->n_open > SESSION_OPEN_MAX)
        return false;
    switch (command->action_case) {
    case DISK__COMMAND__ACTION_BATCH:
        return batch_is_valid(command->batch, partition);
    case DISK__COMMAND__ACTION_RESOLVE:
        return command->resolve->outcome != DISK__OUTCOME__OUTCOME_PENDING;
    default:
        return command->action_case == DISK__COMMAND__ACTION_LEAVE;
    }
}
