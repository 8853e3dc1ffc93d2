/* Dividing a partition's ledger between its children. The users' records stay where they are, and so does the
 * ledger of the lower child, which starts with the same prefix as its parent. */
#include "table/replica.h"

#include "base/protobuf.h"

struct division {
    struct record_store lower, upper;
    struct store_changes *changes;
};

/* Each child then answers a repeated change as the parent did, and waits for the same clients to reclaim. */
static bool copy_session(void *context, const struct stored_record *record)
{
    struct division *division = context;
    ledger_put(&division->upper, division->changes, record->name, record->value);
    return true;
}

static bool follow_object(void *context, const struct stored_record *record)
{
    struct division *division = context;
    if (partition_holds(division->upper.partition, object_prefix(get_be64(record->name.data + 1)))) {
        ledger_delete(&division->lower, division->changes, record->name);
        ledger_put(&division->upper, division->changes, record->name, record->value);
    }
    return true;
}

static void keep_share_of_mark(const struct record_store *child, const Disk__Command *mark,
                               struct store_changes *changes)
{
    g_autoptr(GPtrArray) objects = g_ptr_array_new();
    for (size_t i = 0; i < mark->batch->n_objects; i++)
        if (partition_holds_object(child->partition, mark->batch->objects[i]->object))
            g_ptr_array_add(objects, mark->batch->objects[i]);
    Disk__Batch batch = *mark->batch;
    batch.n_objects = objects->len;
    batch.objects = (Disk__ObjectEdit **)objects->pdata;
    Disk__Command share = *mark;
    share.batch = &batch;
    g_autoptr(GBytes) packed = protobuf_pack(&share);
    struct ledger_name name;
    if (objects->len > 0)
        ledger_put(child, changes, mark_name(&name, mark), slice_of_bytes(packed));
    else
        ledger_delete(child, changes, mark_name(&name, mark));
}

void replica_split(struct replica *replica, struct store_changes *changes)
{
    struct record_store *records = &replica->records;
    struct division division = {
        .lower = {records->store, partition_child(records->partition, 0)},
        .upper = {records->store, partition_child(records->partition, 1)},
        .changes = changes,
    };
    ledger_scan(records, LEDGER_SESSION, (struct slice){0}, copy_session, &division);
    ledger_scan(records, LEDGER_GARBAGE, (struct slice){0}, follow_object, &division);
    ledger_scan(records, LEDGER_ORPHAN, (struct slice){0}, follow_object, &division);
    for (GList *link = replica->marks.head; link; link = link->next) {
        const struct mark *mark = link->data;
        keep_share_of_mark(&division.lower, mark->command, changes);
        keep_share_of_mark(&division.upper, mark->command, changes);
    }
    int64_t upper_usage = record_store_measure(&division.upper);
    records->damaged |= division.upper.damaged;
    if (upper_usage == 0)
        return;
    replica_save_usage(&division.lower, replica->usage - upper_usage, changes);
    replica_save_usage(&division.upper, upper_usage, changes);
}
