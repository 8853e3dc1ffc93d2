/* The objects that a client knows, and the records that it keeps under their tokens. */
#include "table/client.h"

#include <assert.h>

/* What a record costs beside its name and value: its struct, tree node and GBytes. */
enum { RECORD_OVERHEAD = 192 };

int compare_names(const void *a, const void *b, void *unused G_GNUC_UNUSED)
{
    return slice_compare(*(const struct slice *)a, *(const struct slice *)b);
}

int compare_ids(const void *a, const void *b, void *unused G_GNUC_UNUSED)
{
    uint64_t first = *(const uint64_t *)a;
    uint64_t second = *(const uint64_t *)b;
    return (first > second) - (first < second);
}

/* ---- Objects ---- */

struct object *object_find(struct table *table, uint64_t id)
{
    return g_hash_table_lookup(table->objects, &id);
}

struct object *object_acquire(struct table *table, uint64_t id)
{
    struct object *object = object_find(table, id);
    if (!object) {
        object = g_new0(struct object, 1);
        object->id = id;
        object_new_era(table, object);
        if (table->options.use_tokens)
            object->lease = lease_of(table, table_partition_of(table, id));
        g_hash_table_insert(table->objects, &object->id, object);
    }
    object->users++;
    return object;
}

void object_release(struct table *table, struct object *object)
{
    assert(object->users > 0);
    if (--object->users > 0 || object->pins > 0 || object->level != TOKEN_NONE || object->recalling)
        return;
    assert(!object->records);
    g_hash_table_remove(table->objects, &object->id);
}

void object_new_era(struct table *table, struct object *object)
{
    object->era = ++table->eras;
}

bool object_is_dirty(const struct table *table, const struct object *object)
{
    return object->buffered > table->write_back.settled;
}

/* ---- Records ---- */

static uint64_t cost_of(const struct cached *record)
{
    return RECORD_OVERHEAD + record->name.size + slice_of_bytes(record->value).size;
}

static void cached_free(void *value)
{
    struct cached *record = value;
    g_bytes_unref(record->value);
    g_free(record);
}

static void touch(struct table *table, struct object *object)
{
    g_queue_unlink(&table->by_cache, &object->cache_link);
    g_queue_push_tail_link(&table->by_cache, &object->cache_link);
}

static struct cached *find(const struct object *object, struct slice name)
{
    return object->records ? g_tree_lookup(object->records, &name) : NULL;
}

static bool knows_all(const struct object *object, struct slice name)
{
    return name_is_heavy(name) ? object->all_heavy : object->all_light;
}

bool cache_lookup(struct table *table, struct object *object, struct slice name, const struct cached **record)
{
    *record = find(object, name);
    if (object->records)
        touch(table, object);
    return *record || knows_all(object, name);
}

/* Takes the reference to `value`. */
static void put(struct table *table, struct object *object, struct slice name, uint64_t version,
                GBytes *value, uint64_t sequence)
{
    if (!object->records) {
        object->records = g_tree_new_full(compare_names, NULL, NULL, cached_free);
        object->cache_link.data = object;
        g_queue_push_tail_link(&table->by_cache, &object->cache_link);
    }
    struct cached *record = find(object, name);
    if (record) {
        table->counters.cache_bytes -= cost_of(record);
        g_bytes_unref(record->value);
    } else {
        record = g_malloc(sizeof *record + name.size);
        record->name = slice_of(memcpy(record + 1, name.data, name.size), name.size);
        g_tree_insert(object->records, record, record);
    }
    record->version = version;
    record->value = value;
    record->sequence = sequence;
    table->counters.cache_bytes += cost_of(record);
}

void cache_learn(struct table *table, struct object *object, struct slice name, uint64_t version,
                 struct slice value)
{
    if (name.size > 0 && !find(object, name) && !knows_all(object, name))
        put(table, object, name, version, version != 0 ? slice_copy(value) : NULL, 0);
}

void cache_write(struct table *table, const struct step *step, uint64_t sequence)
{
    TREE_FOR_EACH (const struct slot *, slot, step->slots) {
        if (slot->written)
            put(table, step->object, slot->name, slot->version, slot->value ? g_bytes_ref(slot->value) : NULL,
                sequence);
    }
}

/* Keeps only the records written by edits after that sequence. */
static void shed(struct table *table, struct object *object, uint64_t sequence)
{
    object->all_light = object->all_heavy = false;
    object_new_era(table, object);
    if (!object->records)
        return;
    GTree *records = g_steal_pointer(&object->records);
    g_queue_unlink(&table->by_cache, &object->cache_link);
    TREE_FOR_EACH (struct cached *, record, records) {
        table->counters.cache_bytes -= cost_of(record);
        if (record->sequence > sequence)
            put(table, object, record->name, record->version, g_steal_pointer(&record->value),
                record->sequence);
    }
    g_tree_destroy(records);
}

void cache_clear(struct table *table, struct object *object)
{
    shed(table, object, UINT64_MAX);
}

void cache_trim(struct table *table)
{
    /* Buffered records cannot go, so they are counted apart. */
    uint64_t limit = table->options.cache_bytes + table->write_back.bytes;
    for (unsigned left = table->by_cache.length; left > 0 && table->counters.cache_bytes > limit; left--)
        shed(table, table->by_cache.head->data, table->write_back.settled);
}
