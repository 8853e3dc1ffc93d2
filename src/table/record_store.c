#include "table/record_store.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>

#include "base/log.h"

enum { ENVELOPE_SIZE = 16, LEDGER_VERSION = 1 };

static uint64_t checksum_of(struct slice key, uint64_t version, struct slice value)
{
    return slice_checksum(value, slice_checksum(key, version));
}

static void report_damage(struct record_store *records, const char *cause)
{
    if (!records->damaged)
        log_error("the records of partition %016" PRIx64 " are damaged on this node: %s", records->partition,
                  cause);
    records->damaged = true;
}

static bool open_envelope(struct record_store *records, struct slice key, struct slice stored,
                          struct stored_record *record)
{
    if (stored.size >= ENVELOPE_SIZE && key.size >= KEY_HEADER_SIZE) {
        uint64_t version = get_be64(stored.data);
        struct slice value = slice_of(stored.data + ENVELOPE_SIZE, stored.size - ENVELOPE_SIZE);
        if (get_be64(stored.data + 8) == checksum_of(key, version, value)) {
            record->version = version;
            record->value = value;
            return true;
        }
    }
    report_damage(records, "checksum mismatch");
    return false;
}

GBytes *record_store_get(struct record_store *records, uint64_t object, struct slice name,
                         struct stored_record *record)
{
    *record = (struct stored_record){.name = name};
    struct key key;
    key_of_record(&key, records->partition, object, name);
    struct error error;
    g_autoptr(GBytes) stored = NULL;
    int rc = store_get(records->store, key_slice(&key), &stored, &error);
    if (rc != 0 && rc != ENOENT)
        report_damage(records, error.text);
    if (rc != 0 || !open_envelope(records, key_slice(&key), slice_of_bytes(stored), record))
        return NULL;
    return g_steal_pointer(&stored);
}

struct scan {
    struct record_store *records;
    record_visitor *visit;
    void *context;
};

static bool visit_entry(void *context, struct slice key, struct slice value)
{
    struct scan *scan = context;
    struct stored_record record;
    if (!open_envelope(scan->records, key, value, &record))
        return false;
    record.name = slice_of(key.data + KEY_HEADER_SIZE, key.size - KEY_HEADER_SIZE);
    return scan->visit(scan->context, &record);
}

void record_store_scan(struct record_store *records, uint64_t object, struct slice from, struct slice to,
                       record_visitor *visit, void *context)
{
    struct key first;
    struct key end;
    key_of_record(&first, records->partition, object, from);
    if (to.size > 0)
        key_of_record(&end, records->partition, object, to);
    else
        key_after_object(&end, records->partition, object);
    if (slice_compare(key_slice(&first), key_slice(&end)) >= 0)
        return;
    struct scan scan = {records, visit, context};
    struct error error;
    if (store_scan(records->store, NULL, key_slice(&first), key_slice(&end), visit_entry, &scan, &error) != 0)
        report_damage(records, error.text);
}

static bool take_object(void *object, struct slice key, struct slice value G_GNUC_UNUSED)
{
    if (key.size < KEY_HEADER_SIZE)
        return true;
    *(uint64_t *)object = get_be64(key.data + KEY_HEADER_SIZE - sizeof(uint64_t));
    return false;
}

bool record_store_next_object(struct record_store *records, uint64_t *object)
{
    struct key from;
    struct key to;
    uint64_t after = *object;
    key_range_of_partition(records->partition, &from, &to);
    if (object_prefix(after) >= partition_first_prefix(records->partition))
        key_after_object(&from, records->partition, after);
    if (slice_compare(key_slice(&from), key_slice(&to)) >= 0)
        return false;
    struct error error;
    if (store_scan(records->store, NULL, key_slice(&from), key_slice(&to), take_object, object, &error) != 0)
        report_damage(records, error.text);
    return *object != after;
}

void record_store_write(const struct record_store *records, struct store_changes *changes, uint64_t object,
                        const struct stored_record *record)
{
    struct key key;
    key_of_record(&key, records->partition, object, record->name);
    if (record->version == 0) {
        store_changes_delete(changes, key_slice(&key));
        return;
    }
    g_autofree uint8_t *stored = g_malloc(ENVELOPE_SIZE + record->value.size);
    put_be64(stored, record->version);
    put_be64(stored + 8, checksum_of(key_slice(&key), record->version, record->value));
    if (record->value.size > 0)
        memcpy(stored + ENVELOPE_SIZE, record->value.data, record->value.size);
    store_changes_put(changes, key_slice(&key), slice_of(stored, ENVELOPE_SIZE + record->value.size));
}

int64_t record_store_cost(const struct stored_record *record)
{
    if (record->version == 0)
        return 0;
    return (int64_t)(KEY_HEADER_SIZE + record->name.size + ENVELOPE_SIZE + record->value.size);
}

static bool add_cost(void *context, struct slice key, struct slice value)
{
    *(int64_t *)context += (int64_t)(key.size + value.size);
    return true;
}

int64_t record_store_measure(struct record_store *records)
{
    struct key from;
    struct key to;
    key_range_of_partition(records->partition, &from, &to);
    int64_t cost = 0;
    struct error error;
    if (store_scan(records->store, NULL, key_slice(&from), key_slice(&to), add_cost, &cost, &error) != 0)
        report_damage(records, error.text);
    return cost;
}

static uint64_t ledger_object(const struct record_store *records)
{
    return object_id(partition_first_prefix(records->partition), 0);
}

struct slice ledger_name(struct ledger_name *name, enum ledger_tag tag, uint64_t number, struct slice rest)
{
    name->size = 1 + sizeof number + rest.size;
    assert(name->size <= LEDGER_NAME_MAX);
    name->data[0] = (uint8_t)tag;
    put_be64(name->data + 1, number);
    if (rest.size > 0)
        memcpy(name->data + 1 + sizeof number, rest.data, rest.size);
    return slice_of(name->data, name->size);
}

GBytes *ledger_get(struct record_store *records, struct slice name, struct slice *value)
{
    struct stored_record record;
    GBytes *stored = record_store_get(records, ledger_object(records), name, &record);
    *value = record.value;
    return stored;
}

void ledger_put(const struct record_store *records, struct store_changes *changes, struct slice name,
                struct slice value)
{
    record_store_write(records, changes, ledger_object(records),
                       &(struct stored_record){name, value, LEDGER_VERSION});
}

void ledger_delete(const struct record_store *records, struct store_changes *changes, struct slice name)
{
    record_store_write(records, changes, ledger_object(records), &(struct stored_record){.name = name});
}

void ledger_scan(struct record_store *records, enum ledger_tag tag, struct slice from, record_visitor *visit,
                 void *context)
{
    uint8_t first = (uint8_t)tag;
    uint8_t next = (uint8_t)(tag + 1);
    record_store_scan(records, ledger_object(records), from.size > 0 ? from : slice_of(&first, 1),
                      slice_of(&next, 1), visit, context);
}
