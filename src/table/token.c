/* A client's tokens.
 *
 * Giving one up has two things to wait for: the buffered edits that touch the object, and the caches above.
 * Meanwhile the object is still read from the cache here, but changes to it are written through. A recall
 * thus never makes a call wait, which matters because the kernel may hold locks for that call. */
#include "table/client.h"

enum {
    /* The kernel can use a reply a little longer than it was told, if it was slow to take it. */
    PROMISE_SLACK_MS = 1000,
    TRIM_SHARE = 64, /* This fraction of the limit goes at a time, in few messages. */
};

bool token_allows(const struct object *object, enum token_level level)
{
    return object->level >= level && !object->tainted && lease_is_running(object->lease);
}

static void set_level(struct table *table, struct object *object, enum token_level level)
{
    if (object->level != TOKEN_NONE)
        g_queue_unlink(&table->by_token, &object->token_link);
    object->level = level;
    object->token_link.data = object;
    if (level != TOKEN_NONE)
        g_queue_push_tail_link(&table->by_token, &object->token_link);
}

void token_touch(struct table *table, struct object *object)
{
    set_level(table, object, object->level);
}

void token_take(struct table *table, struct object *object, const Wire__ObjectState *grant)
{
    enum token_level level = MIN((unsigned)grant->granted, TOKEN_EXCLUSIVE);
    if (level == TOKEN_EXCLUSIVE) {
        object->pinned_elsewhere = grant->pinned_elsewhere;
        object->alone_from_ms = grant->seen_elsewhere ? host_now_ms(table->host) + TOKEN_LATELY_MS : 0;
    }
    set_level(table, object, MAX(object->level, level));
}

void token_take_for_creation(struct table *table, struct object *object)
{
    cache_clear(table, object);
    token_take(table, object, &(Wire__ObjectState){.granted = WIRE__TOKEN_LEVEL__TOKEN_EXCLUSIVE});
    object->all_light = object->all_heavy = true;
}

void token_lose(struct table *table, struct object *object)
{
    object->users++;
    cache_clear(table, object);
    set_level(table, object, TOKEN_NONE);
    object_release(table, object);
}

/* ---- Releasing ---- */

static void send_releases(struct lease *lease)
{
    if (lease->released->len == 0)
        return;
    Wire__TokenList tokens = WIRE__TOKEN_LIST__INIT;
    tokens.n_objects = lease->released->len;
    tokens.objects = (uint64_t *)(void *)lease->released->data;
    tokens.levels = (ProtobufCBinaryData){lease->released_levels->len, lease->released_levels->data};
    Wire__TokenNotice notice = WIRE__TOKEN_NOTICE__INIT;
    notice.partition = lease->partition;
    notice.tenure = lease->tenure;
    notice.term = lease->term;
    notice.serial = lease->serial;
    notice.tokens = &tokens;
    if (lease->home != 0)
        host_send(lease->table->host, lease->home, WIRE__HOME_KIND__HOME_KIND_RELEASE, &notice, NULL);
    g_array_set_size(lease->released, 0);
    g_byte_array_set_size(lease->released_levels, 0);
}

static void release(struct table *table, struct object *object)
{
    enum token_level level = MIN(object->level, MAX(object->keep, object->pins > 0 ? TOKEN_PIN : TOKEN_NONE));
    if (level < TOKEN_SHARED)
        cache_clear(table, object);
    /* The release covers every grant heard of so far, and so may cover one that is still on its way. */
    object_new_era(table, object);
    set_level(table, object, level);
    object->recalling = false;
    g_array_append_val(object->lease->released, object->id);
    g_byte_array_append(object->lease->released_levels, &object->level, 1);
}

void tokens_finish_recalls(struct table *table)
{
    g_autoptr(GPtrArray) leases = NULL;
    for (unsigned left = table->recalls.length; left > 0; left--) {
        struct object *object = g_queue_pop_head(&table->recalls);
        if (object->tainted && !object_is_dirty(table, object)) {
            cache_clear(table, object);
            object->tainted = false;
        }
        if (object->forgetting || object_is_dirty(table, object)) {
            g_queue_push_tail(&table->recalls, object);
            continue;
        }
        if (!leases)
            leases = g_ptr_array_new();
        if (object->lease->released->len == 0)
            g_ptr_array_add(leases, object->lease);
        release(table, object);
        object_release(table, object);
    }
    if (!leases)
        return;
    for (guint i = 0; i < leases->len; i++)
        send_releases(leases->pdata[i]);
    table_wake(table);
}

/* ---- Recalling ---- */

static void tell_caches_above(struct table *table, struct object *object)
{
    if (object->promised_until_ms == 0 || object->forgetting)
        return;
    bool promised = host_now_ms(table->host) < object->promised_until_ms + PROMISE_SLACK_MS;
    object->promised_until_ms = 0;
    if (promised && table->hooks.recall)
        object->forgetting = !table->hooks.recall(table->hooks.context, object->id);
}

void token_recall(struct table *table, struct object *object, enum token_level keep)
{
    object->keep = object->recalling ? MIN(object->keep, keep) : keep;
    if (!object->recalling) {
        object->recalling = true;
        object->users++;
        g_queue_push_tail(&table->recalls, object);
    }
    object_new_era(table, object);
    write_back_hurry(table, object->buffered);
    if (keep < TOKEN_SHARED)
        tell_caches_above(table, object);
}

void tokens_on_recall(void *context, struct message *message)
{
    struct table *table = context;
    const Wire__TokenNotice *notice = message->body;
    const Wire__TokenList *tokens = notice->tokens;
    struct lease *lease = g_hash_table_lookup(table->leases, &notice->partition);
    if (lease && tokens && tokens->levels.len == tokens->n_objects && notice->tenure == lease->tenure &&
        lease_hear(lease, message->from, notice->term, notice->serial)) {
        for (size_t i = 0; i < tokens->n_objects; i++) {
            struct object *object = object_acquire(table, tokens->objects[i]);
            table->counters.recalls += !object->recalling;
            token_recall(table, object, tokens->levels.data[i] >= TOKEN_SHARED ? TOKEN_SHARED : TOKEN_NONE);
            object_release(table, object);
        }
        tokens_finish_recalls(table);
    }
    message_free(message);
}

void table_recalled(struct table *table, uint64_t id)
{
    host_lock(table->host);
    struct object *object = object_find(table, id);
    if (object) {
        object->forgetting = false;
        tokens_finish_recalls(table);
    }
    host_unlock(table->host);
}

void tokens_trim(struct table *table)
{
    unsigned limit = table->options.tokens_max;
    if (table->by_token.length <= limit + table->recalls.length)
        return;
    for (unsigned left = limit / TRIM_SHARE + 1; left > 0; left--) {
        struct object *object = table->by_token.head->data;
        token_touch(table, object);
        if (object->users == 0 && object->pins == 0)
            token_recall(table, object, TOKEN_NONE);
    }
    tokens_finish_recalls(table);
}
