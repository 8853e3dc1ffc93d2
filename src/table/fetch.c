/* Reading from homes, and caching what comes with a token. */
#include "table/client.h"

#include <errno.h>

#include "base/protobuf.h"

enum { PREFETCHES_MAX = 64 };

/* One request, for objects of one partition. */
struct fetch {
    struct table *table;
    struct route route;
    Wire__Read read;
    GArray *ids;
    GPtrArray *objects;
    GArray *eras; /* Of the objects, when it was sent. */
    bool ended;
    struct message *reply; /* NULL if it failed. */
    GList link;            /* Its data is set while nobody waits for it. */
};

static void fetch_free(void *value)
{
    struct fetch *fetch = value;
    route_stop(&fetch->route);
    if (fetch->link.data)
        g_queue_unlink(&fetch->table->prefetches, &fetch->link);
    for (guint i = 0; i < fetch->objects->len; i++) {
        struct object *object = fetch->objects->pdata[i];
        object->prefetches -= fetch->link.data != NULL;
        object_release(fetch->table, object);
    }
    if (fetch->reply)
        message_free(fetch->reply);
    g_array_unref(fetch->ids);
    g_array_unref(fetch->eras);
    g_ptr_array_unref(fetch->objects);
    g_free(fetch);
}

static void cache_state(struct fetch *fetch, struct object *object, const Wire__ObjectState *state)
{
    struct table *table = fetch->table;
    token_take(table, object, state);
    if ((enum token_level)state->granted < TOKEN_SHARED || fetch->read.limit > 0)
        return;
    for (size_t i = 0; i < state->n_records; i++) {
        const Wire__Record *record = state->records[i];
        cache_learn(table, object, slice_of_field(record->name), record->version,
                    slice_of_field(record->value));
    }
    object->all_light |= state->all_light;
    object->all_heavy |= state->all_heavy;
    cache_learn(table, object, slice_of_field(fetch->read.name), 0, (struct slice){0});
}

static void take_reply(struct fetch *fetch, const struct message *message)
{
    const Wire__HomeReply *reply = message->body;
    struct lease *lease = ((struct object *)fetch->objects->pdata[0])->lease;
    bool current = lease && lease->partition == fetch->route.request.partition &&
                   lease_hear(lease, message->from, reply->term, reply->serial) &&
                   fetch->route.request.tenure == lease->tenure;
    for (guint i = 0; i < fetch->objects->len; i++) {
        struct object *object = fetch->objects->pdata[i];
        Wire__ObjectState *state = reply->objects[i];
        /* A grant that a recall, a release or a write may have overtaken is void. The records are still good
         * for the one read that asked. */
        if (!current || object->era != g_array_index(fetch->eras, uint64_t, i) || object->recalling ||
            object->writing)
            state->granted = WIRE__TOKEN_LEVEL__TOKEN_NONE;
        else if (!state->skipped)
            cache_state(fetch, object, state);
    }
}

static void on_fetched(void *context, struct message *message)
{
    struct fetch *fetch = context;
    struct table *table = fetch->table;
    if (table_hears_of_split(table, message))
        return;
    const Wire__HomeReply *reply = message ? message->body : NULL;
    fetch->ended = true;
    if (reply && reply->status == WIRE__HOME_STATUS__HOME_STATUS_OK && reply->n_objects == fetch->ids->len) {
        fetch->reply = message;
        take_reply(fetch, message);
    } else if (message) {
        message_free(message);
    }
    if (fetch->link.data) {
        fetch_free(fetch);
        cache_trim(table);
        tokens_trim(table);
    }
    table_wake(table);
}

static struct fetch *fetch_new(struct table *table, uint64_t partition, const Wire__Read *read)
{
    struct fetch *fetch = g_new(struct fetch, 1);
    *fetch = (struct fetch){
        .table = table,
        .read = *read,
        .ids = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
        .objects = g_ptr_array_new(),
        .eras = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
    };
    route_init(&fetch->route, table->host, table->options.map, WIRE__HOME_KIND__HOME_KIND_READ, partition,
               on_fetched, fetch);
    return fetch;
}

static struct fetch *fetch_with_room(GPtrArray *fetches, uint64_t partition)
{
    for (guint i = fetches->len; i > 0; i--) {
        struct fetch *fetch = fetches->pdata[i - 1];
        if (fetch->route.request.partition == partition && fetch->ids->len < READ_OBJECTS_MAX)
            return fetch;
    }
    return NULL;
}

static GPtrArray *start_fetches(struct table *table, struct object **objects, size_t count,
                                const Wire__Read *read)
{
    GPtrArray *fetches = g_ptr_array_new();
    for (size_t i = 0; i < count; i++) {
        struct object *object = objects[i];
        uint64_t partition = table_partition_of(table, object->id);
        struct fetch *fetch = fetch_with_room(fetches, partition);
        if (!fetch) {
            fetch = fetch_new(table, partition, read);
            fetch->route.request.tenure = object->lease ? object->lease->tenure : 0;
            g_ptr_array_add(fetches, fetch);
        }
        object->users++;
        g_array_append_val(fetch->ids, object->id);
        g_array_append_val(fetch->eras, object->era);
        g_ptr_array_add(fetch->objects, object);
    }
    for (guint i = 0; i < fetches->len; i++) {
        struct fetch *fetch = fetches->pdata[i];
        fetch->read.n_objects = fetch->ids->len;
        fetch->read.objects = (uint64_t *)(void *)fetch->ids->data;
        fetch->route.request.read = &fetch->read;
        route_start(&fetch->route);
    }
    table->counters.reads += fetches->len;
    return fetches;
}

static int report_no_answer(struct table *table, struct call *call)
{
    if (!group_map_table(table->options.map, table->options.id))
        return table_report_removed(call);
    return error_set(&call->error, EIO,
                     "a node refused a request as malformed; run the same release of "
                     "shoal everywhere");
}

static bool has_split(const struct table *table, const struct route *route)
{
    return route->request.partition != 0 && partition_bits(route->request.partition) < table->bits;
}

int fetch_run(struct table *table, struct call *call, struct object **objects, size_t count,
              const Wire__Read *read, GPtrArray **fetches)
{
    g_autoptr(GPtrArray) started = start_fetches(table, objects, count, read);
    g_ptr_array_set_free_func(started, fetch_free);
    for (guint i = 0; i < started->len; i++) {
        const struct fetch *fetch = started->pdata[i];
        while (!fetch->ended && !has_split(table, &fetch->route)) {
            int rc = table_wait(table, call);
            if (rc != 0)
                return rc;
        }
        if (!fetch->reply && !has_split(table, &fetch->route))
            return report_no_answer(table, call);
    }
    *fetches = g_steal_pointer(&started);
    return 0;
}

const Wire__ObjectState *fetch_result(const GPtrArray *fetches, const struct object *object, bool *covered)
{
    for (guint i = 0; i < fetches->len; i++) {
        const struct fetch *fetch = fetches->pdata[i];
        guint at;
        if (!fetch->reply || !g_ptr_array_find(fetch->objects, object, &at))
            continue;
        const Wire__ObjectState *state = ((const Wire__HomeReply *)fetch->reply->body)->objects[at];
        *covered = (enum token_level)state->granted >= TOKEN_SHARED &&
                   object->era == g_array_index(fetch->eras, uint64_t, at);
        return state->skipped ? NULL : state;
    }
    return NULL;
}

void fetch_ahead(struct table *table, struct object **objects, size_t count, const Wire__Read *read)
{
    if (table->prefetches.length >= PREFETCHES_MAX)
        return;
    g_autoptr(GPtrArray) started = start_fetches(table, objects, count, read);
    for (guint i = 0; i < started->len; i++) {
        struct fetch *fetch = started->pdata[i];
        fetch->link.data = fetch;
        g_queue_push_tail_link(&table->prefetches, &fetch->link);
    }
    for (size_t i = 0; i < count; i++)
        objects[i]->prefetches++;
}

void fetch_abandon_all(struct table *table)
{
    while (table->prefetches.head)
        fetch_free(table->prefetches.head->data);
}

bool fetch_is_possible(struct table *table, const struct object *object)
{
    if (object->writing || object->tainted || (object->lease && !lease_is_running(object->lease)))
        return false;
    /* After a lost lease, buffered changes are in neither the cache nor the home. */
    if (object_is_dirty(table, object) && object->level < TOKEN_SHARED) {
        write_back_hurry(table, object->buffered);
        return false;
    }
    return true;
}

struct question {
    struct table *table;
    bool answered;
    struct message *reply;
};

static void on_answered(void *context, struct message *reply)
{
    struct question *question = context;
    if (table_hears_of_split(question->table, reply))
        return;
    question->answered = true;
    question->reply = reply;
    table_wake(question->table);
}

int fetch_ask(struct table *table, struct call *call, unsigned kind, uint64_t object, uint64_t subject,
              struct message **reply)
{
    for (;;) {
        struct question question = {.table = table};
        struct route route;
        route_init(&route, table->host, table->options.map, kind, table_partition_of(table, object),
                   on_answered, &question);
        route.request.subject = subject;
        route_start(&route);
        table->counters.reads++;
        int rc = 0;
        while (rc == 0 && !question.answered && !has_split(table, &route))
            rc = table_wait(table, call);
        route_stop(&route);
        if (rc == 0 && has_split(table, &route)) {
            g_clear_pointer(&question.reply, message_free);
            continue;
        }
        if (!question.answered)
            return rc;
        *reply = question.reply;
        return question.reply ? 0 : table_report_removed(call);
    }
}
