/* A node that is no holder drops its copies of the blocks that every holder has, a batch at a time.
 *
 * A holder confirms only in the epoch that the spare names, and the spare drops only while it is still in
 * that epoch. So two nodes that change roles can never each drop a block on the word of the other. */
#include "table/block_server_i.h"

enum { CONFIRM_TIMEOUT_MS = 3000 };

struct block_shedding {
    struct block_server *server;
    struct block_members members;
    struct block_pass_result result;
    /* The batch at hand. */
    size_t count;
    struct block_id ids[BLOCK_BATCH_MAX];
    unsigned confirmations[BLOCK_BATCH_MAX];
    unsigned unanswered;
    struct block_ask asks[GROUP_MEMBERS_MAX];
};

static void on_confirmed(void *context, struct message *message);

/* Returns false when no block is left. */
static bool ask_about_next_batch(struct block_shedding *shedding)
{
    const struct block_members *members = &shedding->members;
    g_autoptr(GArray) entries = g_array_new(false, false, sizeof(struct block_entry));
    const struct block_id *after = shedding->count > 0 ? &shedding->ids[shedding->count - 1] : NULL;
    struct block_range range = block_range_of_partition(members->partition);
    if (block_index_list(shedding->server->index, range, after, BLOCK_BATCH_MAX, entries) != 0 ||
        entries->len == 0)
        return false;
    shedding->count = entries->len;
    for (guint i = 0; i < entries->len; i++) {
        shedding->ids[i] = g_array_index(entries, struct block_entry, i).name.id;
        shedding->confirmations[i] = 0;
    }
    Wire__BlockConfirm body = WIRE__BLOCK_CONFIRM__INIT;
    body.partition = members->partition;
    body.epoch = members->hint.epoch;
    body.ids = field_of_slice(slice_of(shedding->ids, shedding->count * BLOCK_ID_SIZE));
    for (unsigned slot = 0; slot < members->holders; slot++) {
        shedding->asks[slot] = (struct block_ask){.done = on_confirmed, .context = shedding};
        block_ask_send(shedding->server->peers, &shedding->asks[slot],
                       &(struct request){.to = members->hint.nodes[slot],
                                         .kind = WIRE__BLOCK_KIND__BLOCK_KIND_CONFIRM,
                                         .body = &body,
                                         .reply_type = &wire__block_flags__descriptor,
                                         .timeout_ms = CONFIRM_TIMEOUT_MS});
    }
    shedding->unanswered = members->holders;
    shedding->result.requests++;
    return true;
}

static bool roles_are_unchanged(const struct block_shedding *shedding)
{
    struct block_members now;
    return block_server_role(shedding->server, shedding->members.partition, &now) &&
           block_members_equal(&now, &shedding->members);
}

static void drop_confirmed(struct block_shedding *shedding)
{
    struct block_id surplus[BLOCK_BATCH_MAX];
    unsigned count = 0;
    for (size_t i = 0; i < shedding->count; i++) {
        /* This node may be a holder of a part that has split off. */
        struct block_name name =
            block_name_of(partition_table(shedding->members.partition), &shedding->ids[i]);
        if (shedding->confirmations[i] == shedding->members.holders &&
            block_server_locate(shedding->server, &name) == shedding->members.partition)
            surplus[count++] = shedding->ids[i];
    }
    if (count > 0)
        block_disk_drop(shedding->server->disk, partition_table(shedding->members.partition), surplus, count);
    shedding->result.blocks_moved += count;
    /* A holder's copy may be mended without a change of its digest, and a move should not wait for one. */
    if (count < shedding->count && shedding->members.self >= shedding->members.staying)
        shedding->result.end = BLOCK_PASS_AGAIN;
}

static void on_confirmed(void *context, struct message *message)
{
    struct block_shedding *shedding = context;
    const Wire__BlockFlags *reply = message ? message->body : NULL;
    bool is_usable = reply && reply->n_flags == shedding->count && roles_are_unchanged(shedding);
    for (size_t i = 0; is_usable && i < shedding->count; i++)
        shedding->confirmations[i] += reply->flags[i] != 0;
    g_clear_pointer(&message, message_free);
    if (is_usable) {
        if (--shedding->unanswered > 0)
            return;
        drop_confirmed(shedding);
        if (ask_about_next_batch(shedding))
            return;
    } else {
        shedding->result.end = BLOCK_PASS_AGAIN_SOON;
    }
    block_leveller_end_pass(shedding->server->leveller, shedding->result);
}

struct block_shedding *block_shedding_start(struct block_server *server, const struct block_members *members)
{
    struct block_shedding *shedding = g_new0(struct block_shedding, 1);
    shedding->server = server;
    shedding->members = *members;
    if (!ask_about_next_batch(shedding))
        g_clear_pointer(&shedding, block_shedding_free);
    return shedding;
}

void block_shedding_free(struct block_shedding *shedding)
{
    for (unsigned slot = 0; slot < shedding->members.holders; slot++)
        block_ask_cancel(&shedding->asks[slot]);
    g_free(shedding);
}

void block_handle_confirm(void *context, struct message *message)
{
    struct block_server *server = context;
    const Wire__BlockConfirm *body = message->body;
    protobuf_c_boolean held[BLOCK_BATCH_MAX];
    Wire__BlockFlags reply = WIRE__BLOCK_FLAGS__INIT;
    reply.flags = held;
    struct block_members members;
    const struct block_id *ids = NULL;
    size_t count = 0;
    if (block_ids_parse(body->ids, &ids, &count) && block_server_members(server, body->partition, &members) &&
        members.hint.epoch == body->epoch && members.self < members.holders) {
        for (; reply.n_flags < count; reply.n_flags++) {
            struct block_name name = block_name_of(partition_table(body->partition), &ids[reply.n_flags]);
            struct block_entry entry;
            held[reply.n_flags] = block_index_get(server->index, &name, &entry) == 0 &&
                                  !block_mender_has(server->mender, &name);
        }
    }
    host_reply(server->host, message, &reply, NULL);
    message_free(message);
}
