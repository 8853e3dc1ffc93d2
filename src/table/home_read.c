/* Reading records at their home, with the tokens that come along. */
#include "table/home.h"

#include "base/protobuf.h"

enum {
    LIGHT_RECORDS_MAX = 1024,
    LIGHT_BYTES_MAX = 128 << 10,
    HEAVY_BYTES_MAX = 64 << 10,
    SCAN_BYTES_MAX = 1 << 20,
    REPLY_BYTES_MAX = 4 << 20, /* Objects after this much are skipped. */
    LISTED_MAX = 1024,
};

/* ---- Gathering records ---- */

struct gathering {
    GPtrArray *records; /* Of Wire__Record, for the object at hand. */
    size_t bytes;
    size_t records_max, bytes_max;
    bool overflowed;
};

static bool gather(void *context, const struct stored_record *stored)
{
    struct gathering *gathering = context;
    if (gathering->records->len >= gathering->records_max || gathering->bytes > gathering->bytes_max) {
        gathering->overflowed = true;
        return false;
    }
    Wire__Record *record = g_malloc(sizeof *record + stored->name.size + stored->value.size);
    wire__record__init(record);
    record->version = stored->version;
    record->name = (ProtobufCBinaryData){stored->name.size, (uint8_t *)(record + 1)};
    record->value = (ProtobufCBinaryData){stored->value.size, record->name.data + stored->name.size};
    memcpy(record->name.data, stored->name.data, stored->name.size);
    memcpy(record->value.data, stored->value.data, stored->value.size);
    g_ptr_array_add(gathering->records, record);
    gathering->bytes += stored->name.size + stored->value.size;
    return true;
}

/* Adds the whole range, or nothing if it is too large. */
static bool gather_whole(struct home *home, uint64_t object, struct slice from, struct slice to,
                         size_t bytes_max, struct gathering *all)
{
    guint before = all->records->len;
    struct gathering part = {all->records, 0, before + LIGHT_RECORDS_MAX, bytes_max, false};
    record_store_scan(&home->replica->records, object, from, to, gather, &part);
    if (part.overflowed)
        g_ptr_array_set_size(all->records, (gint)before);
    else
        all->bytes += part.bytes;
    return !part.overflowed;
}

static void gather_object(struct home *home, const Wire__Read *read, uint64_t object,
                          Wire__ObjectState *state, struct gathering *gathering)
{
    static const uint8_t first_heavy = RECORD_HEAVY;
    struct slice boundary = slice_of(&first_heavy, 1);
    struct slice unbounded = {0};
    struct slice name = slice_of_field(read->name);
    bool cacheable = (enum token_level)state->granted >= TOKEN_SHARED;
    if (read->light && cacheable)
        state->all_light = gather_whole(home, object, unbounded, boundary, LIGHT_BYTES_MAX, gathering);
    if (read->heavy && cacheable)
        state->all_heavy = gather_whole(home, object, boundary, unbounded, HEAVY_BYTES_MAX, gathering);
    if (name.size == 0 || (name_is_heavy(name) ? state->all_heavy : state->all_light))
        return;
    struct stored_record record;
    g_autoptr(GBytes) stored = record_store_get(&home->replica->records, object, name, &record);
    if (stored)
        gather(gathering, &record);
}

static void gather_scan(struct home *home, const Wire__Read *read, uint64_t object, Wire__ObjectState *state,
                        struct gathering *gathering)
{
    gathering->records_max = read->limit;
    gathering->bytes_max = SCAN_BYTES_MAX;
    record_store_scan(&home->replica->records, object, slice_of_field(read->name), slice_of_field(read->to),
                      gather, gathering);
    state->more = gathering->overflowed && gathering->records->len < read->limit;
}

/* ---- Waiting for the way ---- */

struct reading {
    struct home *home;
    const struct visit *visit;
    const Wire__Read *read;
    struct tenant *tenant;
};

/* Whether the object can be read now, and with which token. Starts the recalls that it takes. */
static bool is_ready(const struct reading *reading, uint64_t object, enum token_level *level)
{
    struct home *home = reading->home;
    *level = tokens_on_offer(home, reading->tenant, object, reading->read);
    if (replica_mark_on(home->replica, object) || (reading->read->pin && reading->tenant && !*level))
        return false;
    /* A plain reader may take the old value of what is changing, but it would doom a writer. */
    bool must_be_current = *level != TOKEN_NONE || (enum token_level)reading->read->want == TOKEN_EXCLUSIVE;
    if (must_be_current && tokens_is_changing(home, object))
        return false;
    struct need need = {
        .object = object,
        .client = reading->visit->message->from,
        .others_at_most = *level == TOKEN_EXCLUSIVE ? TOKEN_PIN : TOKEN_SHARED,
        .since_ms = reading->visit->arrived_ms,
    };
    return reading->read->optional ? tokens_way_is_clear(home, &need)
                                   : tokens_clear_way(home, &need) == WAY_CLEAR;
}

static bool read_is_valid(const struct home *home, const Wire__Read *read)
{
    if (!read || read->n_objects > READ_OBJECTS_MAX || read->name.len > RECORD_NAME_MAX + 1 ||
        read->to.len > RECORD_NAME_MAX + 1 || (unsigned)read->want > TOKEN_EXCLUSIVE)
        return false;
    for (size_t i = 0; i < read->n_objects; i++)
        if (!partition_holds_object(home->partition, read->objects[i]))
            return false;
    return true;
}

/* Returns the records that the state points to. */
static GPtrArray *read_object(const struct reading *reading, uint64_t object, enum token_level level,
                              Wire__ObjectState *state, size_t *bytes)
{
    const Wire__Read *read = reading->read;
    tokens_grant(reading->home, reading->visit->message->from, reading->tenant, object, level, read->hold_ms,
                 state);
    struct gathering gathering = {g_ptr_array_new_with_free_func(g_free), 0, SIZE_MAX, SIZE_MAX, false};
    if (read->limit > 0)
        gather_scan(reading->home, read, object, state, &gathering);
    else
        gather_object(reading->home, read, object, state, &gathering);
    state->n_records = gathering.records->len;
    state->records = (Wire__Record **)gathering.records->pdata;
    *bytes += gathering.bytes;
    return gathering.records;
}

static enum visit_state answer_read(const struct reading *reading, const bool *ready,
                                    const enum token_level *levels)
{
    size_t count = reading->read->n_objects;
    g_autofree Wire__ObjectState *states = g_new(Wire__ObjectState, count);
    g_autofree Wire__ObjectState **pointers = g_new(Wire__ObjectState *, count);
    g_autoptr(GPtrArray) kept = g_ptr_array_new_with_free_func((GDestroyNotify)g_ptr_array_unref);
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++) {
        pointers[i] = &states[i];
        wire__object_state__init(&states[i]);
        states[i].skipped = !ready[i] || bytes > REPLY_BYTES_MAX;
        if (!states[i].skipped)
            g_ptr_array_add(kept,
                            read_object(reading, reading->read->objects[i], levels[i], &states[i], &bytes));
    }
    Wire__HomeReply reply = WIRE__HOME_REPLY__INIT;
    reply.n_objects = count;
    reply.objects = pointers;
    return home_answer(reading->home, reading->visit, &reply);
}

enum visit_state home_read(struct home *home, struct visit *visit)
{
    const Wire__Read *read = visit->request->read;
    if (!read_is_valid(home, read))
        return home_answer_status(home, visit, WIRE__HOME_STATUS__HOME_STATUS_INVALID);
    if (home->unreclaimed > 0)
        return VISIT_WAITS;
    struct reading reading = {home, visit, read,
                              tenants_find(home, visit->message->from, visit->request->tenure)};
    bool ready[READ_OBJECTS_MAX];
    enum token_level levels[READ_OBJECTS_MAX];
    size_t ready_count = 0;
    for (size_t i = 0; i < read->n_objects; i++) {
        ready[i] = is_ready(&reading, read->objects[i], &levels[i]);
        ready_count += ready[i];
    }
    /* Many objects may never all be ready at once; the client asks again for those skipped. */
    bool patient = host_now_ms(home->host) - visit->arrived_ms < HOME_TICK_MS;
    if (!read->optional && ready_count < read->n_objects && (ready_count == 0 || patient))
        return VISIT_WAITS;
    return answer_read(&reading, ready, levels);
}

/* ---- Lists of objects ---- */

static bool add_orphan(void *context, const struct stored_record *record)
{
    GArray *orphans = context;
    uint64_t object = get_be64(record->name.data + 1);
    g_array_append_val(orphans, object);
    return orphans->len < LISTED_MAX;
}

static void list_orphans(struct record_store *records, uint64_t after, GArray *orphans)
{
    static const uint8_t just_after = 0;
    struct ledger_name name;
    struct slice from = ledger_name(&name, LEDGER_ORPHAN, after, slice_of(&just_after, 1));
    ledger_scan(records, LEDGER_ORPHAN, from, add_orphan, orphans);
}

static int compare_objects(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

static void list_objects(struct replica *replica, uint64_t after, GArray *objects)
{
    for (uint64_t at = after; objects->len < LISTED_MAX && record_store_next_object(&replica->records, &at);)
        if (object_serial(at) != 0)
            g_array_append_val(objects, at);

    /* A change that has committed elsewhere may be creating these. */
    guint stored = objects->len;
    GHashTableIter marked;
    g_hash_table_iter_init(&marked, replica->marked);
    for (void *object; g_hash_table_iter_next(&marked, &object, NULL);)
        if (*(uint64_t *)object > after &&
            (stored == 0 || !bsearch(object, objects->data, stored, sizeof after, compare_objects)))
            g_array_append_vals(objects, object, 1);
    g_array_sort(objects, compare_objects);
    g_array_set_size(objects, MIN(objects->len, LISTED_MAX));
}

enum visit_state home_list(struct home *home, struct visit *visit)
{
    g_autoptr(GArray) listed = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    if (visit->message->kind == WIRE__HOME_KIND__HOME_KIND_LIST_ORPHANS)
        list_orphans(&home->replica->records, visit->request->subject, listed);
    else
        list_objects(home->replica, visit->request->subject, listed);
    Wire__HomeReply reply = WIRE__HOME_REPLY__INIT;
    reply.n_orphans = listed->len;
    reply.orphans = (uint64_t *)(void *)listed->data;
    return home_answer(home, visit, &reply);
}
