/* Opening and closing a table, and its calls other than transactions. */
#include "table/client.h"

#include <assert.h>
#include <errno.h>

#include "cluster/catalog.h"

enum {
    CACHE_BYTES_DEFAULT = 64 << 20,
    DIRTY_BYTES_DEFAULT = 64 << 20,
    TOKENS_DEFAULT = 128 << 10,
    /* With more partitions than 2^this, a client enrols at each when it first needs to. */
    ENROL_AT_ONCE_BITS = 6,
    CLOSE_WAIT_MS = 1000,
    SPLIT_WATCH_MS = 500,
};

int table_report_removed(struct call *call)
{
    return error_set(&call->error, ESTALE, "the volume or table has been removed");
}

int table_wait(struct table *table, struct call *call)
{
    if (!group_map_table(table->options.map, table->options.id))
        return table_report_removed(call);
    return condition_wait_call(table->host, &table->changed, call, table->options.settings->timeout_ms);
}

void table_wake(struct table *table)
{
    condition_wake_all(table->host, &table->changed);
}

uint64_t table_partition_of(const struct table *table, uint64_t object)
{
    if (!group_map_table(table->options.map, table->options.id))
        return 0;
    return partition_id(table->options.id, HALF_RECORDS, table->bits, object_prefix(object));
}

bool table_follow_splits(struct table *table)
{
    const struct table_shape *shape = group_map_table(table->options.map, table->options.id);
    if (!shape || shape->bits[HALF_RECORDS] <= table->bits || shape->bits[HALF_RECORDS] > CATALOG_BITS_MAX)
        return false;
    table->bits = shape->bits[HALF_RECORDS];
    fetch_abandon_all(table);
    leases_split(table);
    changes_split(table);
    table_wake(table);
    return true;
}

bool table_hears_of_split(struct table *table, struct message *answer)
{
    if (!answer || ((const Wire__HomeReply *)answer->body)->status != WIRE__HOME_STATUS__HOME_STATUS_SPLIT ||
        !table_follow_splits(table))
        return false;
    message_free(answer);
    return true;
}

/* The catalog may be the only one to tell, if the children have left the nodes that had the parent. */
static void watch_for_splits(void *context)
{
    struct table *table = context;
    table_follow_splits(table);
    timer_start(table->host, &table->split_timer, SPLIT_WATCH_MS, watch_for_splits, table);
}

struct host *table_host(struct table *table)
{
    return table->host;
}

struct block_client *table_blocks(struct table *table)
{
    return table->blocks;
}

/* ---- Opening and closing ---- */

static void on_block_progress(void *context)
{
    write_back_continue(context);
    table_wake(context);
}

static void set_handlers(struct table *table, bool listening)
{
    host_handle(table->host, WIRE__HOME_KIND__HOME_KIND_RECALL, &wire__token_notice__descriptor,
                listening ? tokens_on_recall : NULL, table);
    host_handle(table->host, WIRE__HOME_KIND__HOME_KIND_NEW_HOME, &wire__token_notice__descriptor,
                listening ? lease_on_new_home : NULL, table);
}

static void start_using_tokens(struct table *table)
{
    const struct table_options *options = &table->options;
    set_handlers(table, true);
    table->credit = credit_new(table->host, options->map, options->id,
                               options->write_back ? 4 * options->dirty_bytes : 0);
    const struct table_shape *shape = group_map_table(options->map, options->id);
    unsigned bits = shape ? shape->bits[HALF_RECORDS] : PREFIX_BITS;
    for (uint32_t i = 0; bits <= ENROL_AT_ONCE_BITS && i < 1U << bits; i++)
        lease_of(table, partition_at(options->id, HALF_RECORDS, bits, i));
}

struct table *table_open(const struct table_options *options)
{
    struct table *table = g_new(struct table, 1);
    *table = (struct table){
        .options = *options,
        .host = options->host,
        .leases = id_table_new(lease_free),
        .objects = id_table_new(g_free),
    };
    table->options.write_back &= options->use_tokens;
    table->options.cache_bytes = options->cache_bytes ? options->cache_bytes : CACHE_BYTES_DEFAULT;
    table->options.dirty_bytes = options->dirty_bytes ? options->dirty_bytes : DIRTY_BYTES_DEFAULT;
    table->options.tokens_max = options->tokens_max ? options->tokens_max : TOKENS_DEFAULT;
    write_back_init(&table->write_back);

    host_lock(table->host);
    /* A node keeps its host id for good, so each opening is a client of its own. Tokens need the host's id,
     * for that is where recalls go. */
    table->client = options->use_tokens ? host_id(table->host) : host_random(table->host);
    table->last_version = host_random(table->host);
    watch_for_splits(table);
    table->blocks =
        block_client_new(table->host, options->map, options->settings, options->id, on_block_progress, table);
    if (options->use_tokens)
        start_using_tokens(table);
    host_unlock(table->host);
    return table;
}

void table_set_hooks(struct table *table, const struct table_hooks *hooks)
{
    host_lock(table->host);
    table->hooks = hooks ? *hooks : (struct table_hooks){0};
    host_unlock(table->host);
}

static bool has_no_open_changes(struct table *table)
{
    return table->changes.length == 0;
}

static gboolean is_leaving(void *key G_GNUC_UNUSED, void *lease, void *unused G_GNUC_UNUSED)
{
    return route_is_running(&((struct lease *)lease)->route);
}

static bool has_left_everywhere(struct table *table)
{
    return !g_hash_table_find(table->leases, is_leaving, NULL);
}

static void wait_a_moment(struct table *table, bool (*done)(struct table *table))
{
    uint64_t until_ms = host_now_ms(table->host) + CLOSE_WAIT_MS;
    for (uint64_t now_ms; !done(table) && (now_ms = host_now_ms(table->host)) < until_ms;)
        condition_wait(table->host, &table->changed, until_ms - now_ms);
}

static void leave(void *key G_GNUC_UNUSED, void *lease, void *unused G_GNUC_UNUSED)
{
    lease_leave(lease);
}

static void forget_object(void *key G_GNUC_UNUSED, void *object, void *table)
{
    cache_clear(table, object);
}

void table_close(struct table *table)
{
    struct host *host = table->host;
    host_lock(host);
    table->hooks = (struct table_hooks){0};
    wait_a_moment(table, has_no_open_changes);
    table->closing = true;
    g_hash_table_foreach(table->leases, leave, NULL);
    wait_a_moment(table, has_left_everywhere);

    timer_stop(host, &table->split_timer);
    fetch_abandon_all(table);
    change_abandon_all(table);
    write_back_fini(table);
    g_queue_clear(&table->recalls);
    g_hash_table_foreach(table->objects, forget_object, table);
    g_hash_table_destroy(table->objects);
    g_hash_table_destroy(table->leases);
    block_client_free(table->blocks);
    if (table->options.use_tokens) {
        credit_free(table->credit);
        set_handlers(table, false);
    }
    host_unlock(host);
    g_free(table);
}

/* ---- Durability and room ---- */

/* Asks the home for nothing but a token, or with no `pin` merely has it recall other clients' buffers. Sets
 * whether it answered. */
static int visit_home(struct table *table, struct call *call, struct object *object, bool pin, bool *answered)
{
    *answered = false;
    if (!fetch_is_possible(table, object))
        return table_wait(table, call);
    Wire__Read read = WIRE__READ__INIT;
    read.pin = pin;
    read.want = pin ? WIRE__TOKEN_LEVEL__TOKEN_SHARED : WIRE__TOKEN_LEVEL__TOKEN_NONE;
    read.light = pin;
    g_autoptr(GPtrArray) fetches = NULL;
    int rc = fetch_run(table, call, &object, 1, &read, &fetches);
    bool covered;
    *answered = rc == 0 && fetch_result(fetches, object, &covered);
    return rc;
}

int table_sync(struct table *table, struct call *call, uint64_t id)
{
    host_lock(table->host);
    struct object *object = object_acquire(table, id);
    int rc = write_back_wait(table, call, object->buffered);
    while (rc == 0 && !fetch_is_possible(table, object))
        rc = table_wait(table, call);
    for (bool answered = false; rc == 0 && !answered && object->lease && object->level < TOKEN_SHARED;)
        rc = visit_home(table, call, object, false, &answered);
    if (rc == 0 && g_hash_table_remove(table->write_back.refused_objects, &id))
        rc = error_set(&call->error, EIO,
                       "changes were refused: this client was out of touch for longer than its lease, and "
                       "another changed the same thing");
    object_release(table, object);
    host_unlock(table->host);
    return rc;
}

int table_sync_all(struct table *table, struct call *call)
{
    host_lock(table->host);
    int rc = write_back_wait(table, call, table->write_back.buffered);
    host_unlock(table->host);
    return rc;
}

GPtrArray *table_take_refused(struct table *table)
{
    GPtrArray *notes = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    host_lock(table->host);
    GPtrArray *taken = table->write_back.refused_notes;
    table->write_back.refused_notes = notes;
    host_unlock(table->host);
    return taken;
}

int table_measure_room(struct table *table, struct call *call, struct volume_room *room)
{
    assert(table->options.use_tokens);
    host_lock(table->host);
    int rc = credit_measure_room(table->credit, call, table->options.settings->timeout_ms, room);
    host_unlock(table->host);
    return rc;
}

/* ---- Pins ---- */

int table_pin(struct table *table, struct call *call, uint64_t id)
{
    host_lock(table->host);
    struct object *object = object_acquire(table, id);
    object->pins++; /* Already, so that a recall that comes meanwhile leaves the pin. */
    int rc = 0;
    bool answered;
    while (rc == 0 && object->lease && !token_allows(object, TOKEN_PIN))
        rc = object->recalling || object->prefetches > 0 ? table_wait(table, call)
                                                         : visit_home(table, call, object, true, &answered);
    object->pins -= rc != 0;
    object_release(table, object);
    host_unlock(table->host);
    return rc;
}

void table_unpin(struct table *table, uint64_t id)
{
    host_lock(table->host);
    struct object *object = object_acquire(table, id);
    assert(object->pins > 0);
    object->pins--;
    object_release(table, object);
    host_unlock(table->host);
}

bool table_is_alone_with(struct table *table, uint64_t id)
{
    host_lock(table->host);
    const struct object *object = object_find(table, id);
    bool alone = object && token_allows(object, TOKEN_EXCLUSIVE) && !object->recalling &&
                 !object->pinned_elsewhere && host_now_ms(table->host) >= object->alone_from_ms;
    host_unlock(table->host);
    return alone;
}

int table_client_is_alive(struct table *table, struct call *call, uint64_t object, uint64_t client,
                          bool *alive)
{
    struct message *message;
    host_lock(table->host);
    int rc = fetch_ask(table, call, WIRE__HOME_KIND__HOME_KIND_IS_ALIVE, object, client, &message);
    host_unlock(table->host);
    if (rc == 0) {
        *alive = ((const Wire__HomeReply *)message->body)->alive;
        message_free(message);
    }
    return rc;
}

/* ---- Many objects ---- */

static bool is_worth_prefetching(struct table *table, const struct object *object, const Wire__Read *read)
{
    bool cached = object->level >= (enum token_level)read->want && object->all_light &&
                  (object->all_heavy || !read->heavy);
    return !cached && object->prefetches == 0 && !object->recalling && fetch_is_possible(table, object);
}

void table_prefetch(struct table *table, const uint64_t *ids, size_t count, unsigned flags)
{
    if (!table->options.use_tokens)
        return;
    Wire__Read read = WIRE__READ__INIT;
    read.want = flags & TABLE_PREFETCH_EXCLUSIVE ? WIRE__TOKEN_LEVEL__TOKEN_EXCLUSIVE
                                                 : WIRE__TOKEN_LEVEL__TOKEN_SHARED;
    read.optional = read.light = true;
    read.heavy = (flags & TABLE_PREFETCH_HEAVY) != 0;
    g_autofree struct object **objects = g_new(struct object *, count);
    size_t wanted = 0;
    host_lock(table->host);
    for (size_t i = 0; i < count; i++) {
        struct object *object = object_acquire(table, ids[i]);
        if (is_worth_prefetching(table, object, &read))
            objects[wanted++] = object;
        else
            object_release(table, object);
    }
    fetch_ahead(table, objects, wanted, &read);
    for (size_t i = 0; i < wanted; i++)
        object_release(table, objects[i]);
    host_unlock(table->host);
}

static int list(struct table *table, struct call *call, unsigned kind, uint64_t after, size_t limit,
                GArray *objects)
{
    size_t end = objects->len + limit;
    int rc = 0;
    host_lock(table->host);
    for (uint32_t prefix = object_prefix(after);
         rc == 0 && prefix < 1U << PREFIX_BITS && objects->len < end;) {
        struct message *message;
        rc = fetch_ask(table, call, kind, object_id(prefix, 0), after, &message);
        if (rc != 0)
            break;
        const Wire__HomeReply *reply = message->body;
        g_array_append_vals(objects, reply->orphans, (guint)MIN(reply->n_orphans, end - objects->len));
        if (reply->n_orphans > 0)
            after = reply->orphans[reply->n_orphans - 1];
        else
            prefix = partition_end_prefix(partition_id(table->options.id, HALF_RECORDS, table->bits, prefix));
        message_free(message);
    }
    host_unlock(table->host);
    return rc;
}

int table_list_orphans(struct table *table, struct call *call, uint64_t after, size_t limit, GArray *objects)
{
    return list(table, call, WIRE__HOME_KIND__HOME_KIND_LIST_ORPHANS, after, limit, objects);
}

int table_list_objects(struct table *table, struct call *call, uint64_t after, size_t limit, GArray *objects)
{
    return list(table, call, WIRE__HOME_KIND__HOME_KIND_LIST_OBJECTS, after, limit, objects);
}

void table_get_counters(struct table *table, struct table_counters *counters)
{
    host_lock(table->host);
    *counters = table->counters;
    counters->tokens = table->by_token.length;
    counters->dirty_bytes = write_back_dirty_bytes(table);
    host_unlock(table->host);
}
