/* A node's side of table/block_audit.h. */
#include "table/block_server_i.h"

static void answer(struct block_server *server, struct message *request, Wire__BlockAudited *reply,
                   Wire__BlockStatus status)
{
    uint64_t asked = ((const Wire__BlockAudit *)request->body)->partition;
    struct block_name first = {0};
    put_be32(first.table, partition_table(asked));
    put_be32(first.id.bytes, partition_first_prefix(asked) << 8);
    struct block_members members;
    Wire__GroupHint hint;
    if (block_server_role(server, block_server_locate(server, &first), &members)) {
        hint = group_hint_to_wire(members.partition, &members.hint);
        reply->hint = &hint;
    }
    reply->status = status;
    host_reply(server->host, request, reply, NULL);
    reply->hint = NULL;
    message_free(request);
}

static void refuse(struct block_server *server, struct message *request, Wire__BlockStatus status)
{
    answer(server, request, &(Wire__BlockAudited)WIRE__BLOCK_AUDITED__INIT, status);
}

static void list(struct block_server *server, struct message *request, struct block_range range,
                 const struct block_id *after)
{
    g_autoptr(GArray) entries = g_array_new(false, false, sizeof(struct block_entry));
    if (block_index_list(server->index, range, block_range_holds(range, after) ? after : NULL,
                         BLOCK_BATCH_MAX, entries) != 0) {
        refuse(server, request, WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED);
        return;
    }
    struct block_listing listing;
    block_server_fill_listing(server, entries, &listing);
    Wire__BlockAudited reply = WIRE__BLOCK_AUDITED__INIT;
    reply.n_blocks = entries->len;
    reply.blocks = listing.pointers;
    reply.has_more = entries->len == BLOCK_BATCH_MAX;
    answer(server, request, &reply, WIRE__BLOCK_STATUS__BLOCK_STATUS_OK);
}

static bool is_member(struct block_server *server, uint64_t partition)
{
    const struct group *group = groups_find_overlap(server->groups, partition);
    struct block_members members;
    return group && partition_bits(group_partition(group)) <= partition_bits(partition) &&
           block_server_members(server, group_partition(group), &members);
}

void block_handle_audit(void *context, struct message *message)
{
    struct block_server *server = context;
    const Wire__BlockAudit *body = message->body;
    if (!partition_is_valid(body->partition) || body->after.len != BLOCK_ID_SIZE)
        refuse(server, message, WIRE__BLOCK_STATUS__BLOCK_STATUS_INVALID);
    else if (!is_member(server, body->partition))
        refuse(server, message, WIRE__BLOCK_STATUS__BLOCK_STATUS_STALE);
    else
        list(server, message, block_range_of_partition(body->partition),
             (const struct block_id *)body->after.data);
}
