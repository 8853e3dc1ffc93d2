/* Deletes blocks from every member.
 *
 * A member remembers a deletion only in memory. After a restart it could fetch the block again from one that
 * has not been asked yet, so the members are asked until one round finds no trace anywhere. */
#include "table/block_server_i.h"

enum { DELETE_TIMEOUT_MS = 5000, ROUNDS_MAX = 6, ROUND_PAUSE_MS = 20 };

struct target {
    struct deletion *deletion;
    uint64_t node;
    GByteArray *ids;
    struct block_ask ask;
};

struct deletion {
    struct block_server *server;
    GList link;
    uint32_t table;
    struct block_id *ids;
    size_t count;
    void (*done)(void *context, bool everywhere);
    void *context;
    bool everywhere;
    struct timer timer;

    /* The batch at hand, and its current round. */
    size_t position;
    unsigned rounds;
    GPtrArray *targets;
    unsigned unanswered;
    uint64_t epochs; /* Their sum, which grows whenever one does. */
    bool clean, failed;
};

static void start_round(void *context);

static size_t batch_end(const struct deletion *deletion)
{
    return MIN(deletion->count, deletion->position + BLOCK_BATCH_MAX);
}

static uint64_t partition_of(const struct deletion *deletion, size_t index)
{
    return group_map_locate(deletion->server->map, deletion->table, HALF_BLOCKS,
                            block_prefix(&deletion->ids[index]));
}

static const struct group_hint *members_of(const struct deletion *deletion, size_t index)
{
    return group_map_get(deletion->server->map, partition_of(deletion, index));
}

static uint64_t sum_epochs(const struct deletion *deletion)
{
    uint64_t sum = 0;
    for (size_t i = deletion->position; i < batch_end(deletion); i++)
        sum += members_of(deletion, i)->epoch;
    return sum;
}

static void free_target(gpointer context)
{
    struct target *target = context;
    block_ask_cancel(&target->ask);
    g_byte_array_unref(target->ids);
    g_free(target);
}

static void free_deletion(struct deletion *deletion)
{
    g_queue_unlink(&deletion->server->deletions, &deletion->link);
    timer_stop(deletion->server->host, &deletion->timer);
    g_ptr_array_unref(deletion->targets);
    g_free(deletion->ids);
    g_free(deletion);
}

static void end_round(struct deletion *deletion)
{
    bool is_gone = deletion->clean && !deletion->failed && deletion->epochs == sum_epochs(deletion);
    uint64_t pause_ms = (uint64_t)ROUND_PAUSE_MS * deletion->rounds * deletion->rounds;
    if (is_gone || deletion->failed || ++deletion->rounds == ROUNDS_MAX) {
        for (size_t i = deletion->position; i < batch_end(deletion) && !is_gone; i++)
            group_map_doubt(deletion->server->map, partition_of(deletion, i));
        deletion->everywhere &= is_gone;
        deletion->position = batch_end(deletion);
        deletion->rounds = 0;
        pause_ms = 0;
    }
    timer_start(deletion->server->host, &deletion->timer, pause_ms, start_round, deletion);
}

static void on_reply(void *context, struct message *message)
{
    struct deletion *deletion = ((struct target *)context)->deletion;
    if (message) {
        const Wire__BlockDeleted *reply = message->body;
        deletion->clean &= reply->clean != 0;
        for (size_t i = 0; i < reply->n_hints; i++)
            group_map_learn_wire(deletion->server->map, reply->hints[i]);
        message_free(message);
    } else {
        deletion->failed = true;
    }
    if (--deletion->unanswered == 0)
        end_round(deletion);
}

static void on_stalled(void *context)
{
    block_ask_cancel(&((struct target *)context)->ask);
    on_reply(context, NULL);
}

static struct target *get_target(struct deletion *deletion, uint64_t node)
{
    for (guint i = 0; i < deletion->targets->len; i++)
        if (((struct target *)deletion->targets->pdata[i])->node == node)
            return deletion->targets->pdata[i];
    struct target *target = g_new(struct target, 1);
    *target = (struct target){
        deletion, node, g_byte_array_new(), {.done = on_reply, .stalled = on_stalled, .context = target}};
    g_ptr_array_add(deletion->targets, target);
    return target;
}

static void ask_target(struct target *target)
{
    Wire__BlockDelete body = WIRE__BLOCK_DELETE__INIT;
    body.table = target->deletion->table;
    body.ids = field_of_slice(slice_of(target->ids->data, target->ids->len));
    block_ask_send(target->deletion->server->peers, &target->ask,
                   &(struct request){.to = target->node,
                                     .kind = WIRE__BLOCK_KIND__BLOCK_KIND_DELETE,
                                     .body = &body,
                                     .reply_type = &wire__block_deleted__descriptor,
                                     .timeout_ms = DELETE_TIMEOUT_MS});
}

static void start_round(void *context)
{
    struct deletion *deletion = context;
    if (deletion->position == deletion->count) {
        deletion->done(deletion->context, deletion->everywhere);
        free_deletion(deletion);
        return;
    }
    g_ptr_array_set_size(deletion->targets, 0);
    deletion->epochs = sum_epochs(deletion);
    deletion->clean = true;
    deletion->failed = false;
    for (size_t i = deletion->position; i < batch_end(deletion); i++) {
        const struct group_hint *members = members_of(deletion, i);
        deletion->failed |= members->count == 0;
        for (unsigned slot = 0; slot < members->count; slot++)
            g_byte_array_append(get_target(deletion, members->nodes[slot])->ids, deletion->ids[i].bytes,
                                BLOCK_ID_SIZE);
    }
    deletion->unanswered = deletion->targets->len;
    for (guint i = 0; i < deletion->targets->len; i++)
        ask_target(deletion->targets->pdata[i]);
    if (deletion->unanswered == 0)
        end_round(deletion);
}

void block_server_delete(struct block_server *server, uint32_t table, const struct block_id *ids,
                         size_t count, void (*done)(void *context, bool everywhere), void *context)
{
    struct deletion *deletion = g_new(struct deletion, 1);
    *deletion = (struct deletion){.server = server,
                                  .link = {.data = deletion},
                                  .table = table,
                                  .ids = g_memdup2(ids, count * sizeof *ids),
                                  .count = count,
                                  .done = done,
                                  .context = context,
                                  .everywhere = true,
                                  .targets = g_ptr_array_new_with_free_func(free_target)};
    g_queue_push_tail_link(&server->deletions, &deletion->link);
    timer_start(server->host, &deletion->timer, 0, start_round, deletion);
}

void block_deletions_abandon(struct block_server *server)
{
    while (server->deletions.head)
        free_deletion(server->deletions.head->data);
}

/* ---- On each member ---- */

struct received_deletion {
    struct block_server *server;
    struct message *request;
    const struct block_id *ids;
    size_t count;
    bool clean;
};

static bool has_hint(const Wire__BlockDeleted *reply, uint64_t partition)
{
    for (size_t i = 0; i < reply->n_hints; i++)
        if (reply->hints[i]->group == partition)
            return true;
    return false;
}

static void answer(void *context)
{
    struct received_deletion *deletion = context;
    struct block_server *server = deletion->server;
    uint32_t table = ((const Wire__BlockDelete *)deletion->request->body)->table;
    Wire__GroupHint hints[BLOCK_BATCH_MAX];
    Wire__GroupHint *pointers[BLOCK_BATCH_MAX];
    g_autofree struct block_members *roles = g_new(struct block_members, deletion->count);
    Wire__BlockDeleted reply = WIRE__BLOCK_DELETED__INIT;
    reply.clean = deletion->clean;
    reply.hints = pointers;
    for (size_t i = 0; i < deletion->count; i++) {
        struct block_name name = block_name_of(table, &deletion->ids[i]);
        uint64_t partition = block_server_locate(server, &name);
        if (partition == 0 || has_hint(&reply, partition))
            continue;
        bool is_known = block_server_role(server, partition, &roles[i]);
        /* Otherwise the block has moved on to nodes that the asker may not know of. */
        reply.clean &= is_known && roles[i].self != BLOCK_NO_SLOT;
        if (!is_known)
            continue;
        hints[reply.n_hints] = group_hint_to_wire(partition, &roles[i].hint);
        pointers[reply.n_hints] = &hints[reply.n_hints];
        reply.n_hints++;
    }
    if (deletion->request->call != 0)
        host_reply(server->host, deletion->request, &reply, NULL);
    message_free(deletion->request);
    g_free(deletion);
}

void block_handle_delete(void *context, struct message *message)
{
    struct block_server *server = context;
    const Wire__BlockDelete *body = message->body;
    struct received_deletion *deletion = g_new(struct received_deletion, 1);
    *deletion = (struct received_deletion){.server = server, .request = message};
    if (!block_ids_parse(body->ids, &deletion->ids, &deletion->count)) {
        deletion->count = 0;
        answer(deletion);
    } else if (block_disk_delete(server->disk, body->table, deletion->ids, deletion->count, answer,
                                 deletion)) {
        deletion->clean = true;
        answer(deletion);
    }
}
