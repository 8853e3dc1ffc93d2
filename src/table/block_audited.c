/* A node's side of table/block_audit.h. */
#include "table/block_frame.h"
#include "table/block_server_i.h"

enum { AUDITS_MAX = 64 };

struct audit {
    struct block_server *server;
    struct message *request;
    uint32_t table;
    const struct block_id *ids;
    size_t count;
    struct block_entry entries[BLOCK_BATCH_MAX]; /* The length is 0 for a block that is not here. */
    protobuf_c_boolean sound[BLOCK_BATCH_MAX];
};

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

static void finish(void *context)
{
    struct audit *audit = context;
    Wire__BlockAudited reply = WIRE__BLOCK_AUDITED__INIT;
    reply.n_sound = audit->count;
    reply.sound = audit->sound;
    answer(audit->server, audit->request, &reply, WIRE__BLOCK_STATUS__BLOCK_STATUS_OK);
    audit->server->audits--;
    g_free(audit);
}

static void look_at_files(void *context)
{
    struct audit *audit = context;
    for (size_t i = 0; i < audit->count; i++) {
        const struct block_entry *entry = &audit->entries[i];
        audit->sound[i] = entry->length > 0 && block_file_is_sound(audit->server->store, entry,
                                                                   (entry->length - 1) / BLOCK_PIECE_LENGTH);
    }
}

static void on_files_seen(void *context)
{
    struct audit *audit = context;
    struct block_server *server = audit->server;
    for (size_t i = 0; i < audit->count; i++) {
        struct block_entry *entry = &audit->entries[i];
        struct block_entry listed;
        if (entry->length > 0 && !audit->sound[i] &&
            block_index_get(server->index, &entry->name, &listed) == 0)
            block_mender_add(server->mender, &entry->name);
        audit->sound[i] &= !block_mender_has(server->mender, &entry->name);
    }
    finish(audit);
}

static void count_copies(struct audit *audit)
{
    for (size_t i = 0; i < audit->count; i++) {
        struct block_name name = block_name_of(audit->table, &audit->ids[i]);
        if (block_index_get(audit->server->index, &name, &audit->entries[i]) != 0)
            audit->entries[i].length = 0;
    }
    host_offload(audit->server->host, HOST_LANE_READ, look_at_files, on_files_seen, audit);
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
    const struct block_id *ids = NULL;
    size_t count = 0;
    bool lists = body->action == WIRE__BLOCK_AUDIT__ACTION__LIST;
    bool deletes = body->action == WIRE__BLOCK_AUDIT__ACTION__DELETE;
    if (!partition_is_valid(body->partition) || !block_ids_parse(body->ids, &ids, &count) ||
        (lists && count != 1)) {
        refuse(server, message, WIRE__BLOCK_STATUS__BLOCK_STATUS_INVALID);
    } else if (!is_member(server, body->partition)) {
        refuse(server, message, WIRE__BLOCK_STATUS__BLOCK_STATUS_STALE);
    } else if (lists) {
        list(server, message, block_range_of_partition(body->partition), ids);
    } else if (server->audits >= AUDITS_MAX) {
        refuse(server, message, WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED);
    } else {
        server->audits++;
        struct audit *audit = g_new(struct audit, 1);
        *audit = (struct audit){.server = server,
                                .request = message,
                                .table = partition_table(body->partition),
                                .ids = ids,
                                .count = count};
        if (!deletes)
            count_copies(audit);
        else if (block_disk_delete(server->disk, audit->table, ids, count, finish, audit))
            finish(audit);
    }
}
