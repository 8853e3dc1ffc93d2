#include "table/block_frame.h"
#include "table/block_share.h"

enum { FETCH_TIMEOUT_MS = 10000, COPIES_ENOUGH = 3 };

static const struct {
    Wire__BlockKind kind;
    const ProtobufCMessageDescriptor *type;
    host_handler *handler;
} handlers[] = {
    {WIRE__BLOCK_KIND__BLOCK_KIND_WRITE, &wire__block_write__descriptor, block_handle_write},
    {WIRE__BLOCK_KIND__BLOCK_KIND_COPY, &wire__block_write__descriptor, block_handle_copy},
    {WIRE__BLOCK_KIND__BLOCK_KIND_READ, &wire__block_read__descriptor, block_handle_read},
    {WIRE__BLOCK_KIND__BLOCK_KIND_PROBE, &wire__block_probe__descriptor, block_handle_probe},
    {WIRE__BLOCK_KIND__BLOCK_KIND_DELETE, &wire__block_delete__descriptor, block_handle_delete},
    {WIRE__BLOCK_KIND__BLOCK_KIND_DIGESTS, &wire__block_digests__descriptor, block_handle_digests},
    {WIRE__BLOCK_KIND__BLOCK_KIND_SURVEY, &wire__block_survey__descriptor, block_handle_survey},
    {WIRE__BLOCK_KIND__BLOCK_KIND_CONFIRM, &wire__block_confirm__descriptor, block_handle_confirm},
    {WIRE__BLOCK_KIND__BLOCK_KIND_AUDIT, &wire__block_audit__descriptor, block_handle_audit},
};

/* A first summary reads all of a partition's entries, which is better done before anyone waits for us. */
static void prepare_summary(void *context, struct group *group)
{
    if (partition_half(group_partition(group)) == HALF_BLOCKS)
        block_index_summary(context, group_partition(group));
}

int block_server_open(const struct block_server_options *options, struct block_server **out,
                      struct error *error)
{
    struct block_disk *disk = NULL;
    int rc = block_disk_open(options->host, options->store, options->space, &disk, error);
    if (rc != 0)
        return rc;
    struct block_server *server = g_new(struct block_server, 1);
    *server = (struct block_server){.host = options->host,
                                    .store = options->store,
                                    .groups = options->groups,
                                    .map = options->map,
                                    .space = options->space,
                                    .settings = options->settings,
                                    .incarnation = options->incarnation,
                                    .disk = disk,
                                    .index = block_disk_index(disk),
                                    .peers = block_peers_new(options->host),
                                    .writes = block_name_table_new(NULL)};
    server->mender = block_mender_new(server);
    server->leveller = block_leveller_new(server);
    groups_each(server->groups, prepare_summary, server->index);
    for (size_t i = 0; i < G_N_ELEMENTS(handlers); i++)
        host_handle(server->host, handlers[i].kind, handlers[i].type, handlers[i].handler, server);
    *out = server;
    return 0;
}

void block_server_close(struct block_server *server)
{
    for (size_t i = 0; i < G_N_ELEMENTS(handlers); i++)
        host_handle(server->host, handlers[i].kind, handlers[i].type, NULL, NULL);
    block_writes_abandon(server);
    block_deletions_abandon(server);
    block_leveller_free(server->leveller);
    block_mender_free(server->mender);
    block_peers_free(server->peers);
    block_disk_close(server->disk);
    g_hash_table_destroy(server->writes);
    g_free(server);
}

void block_server_remove_table(struct block_server *server, uint32_t table)
{
    block_disk_remove_table(server->disk, table);
}

bool block_server_may_remove(struct block_server *server, uint64_t partition, uint64_t node)
{
    const struct share *share = block_shares_get(server->shares, partition);
    return groups_is_barred(server->groups, node) || (share && share_may_remove(share, node));
}

void block_server_report(struct block_server *server, uint64_t partition, struct block_report *report)
{
    const struct block_summary *summary = block_index_summary(server->index, partition);
    *report =
        (struct block_report){.blocks = summary->blocks, .bytes = summary->bytes, .digest = summary->digest};
    const struct share *share = block_shares_get(server->shares, partition);
    if (share && share->members.self != BLOCK_NO_SLOT) {
        report->holder = share_is_held(share);
        report->leaving = share->members.self >= share->members.staying;
        report->outstanding_bytes = share_outstanding_bytes(share);
    }
}

uint64_t block_server_fetched_bytes(const struct block_server *server)
{
    return server->fetched_bytes;
}

bool block_server_members(struct block_server *server, uint64_t partition, struct block_members *members)
{
    const struct table_shape *shape = group_map_table(server->map, partition_table(partition));
    const struct group *group = groups_find(server->groups, partition);
    if (!shape || !group || partition_half(partition) != HALF_BLOCKS)
        return false;
    members->partition = partition;
    group_get_hint(group, &members->hint);
    members->staying = group_staying_count(group);
    members->holders = MIN(block_holder_count(shape, &members->hint), members->staying);
    for (members->self = 0; members->self < members->hint.count; members->self++)
        if (members->hint.nodes[members->self] == host_id(server->host))
            return true;
    return false;
}

bool block_server_role(struct block_server *server, uint64_t partition, struct block_members *members)
{
    if (block_server_members(server, partition, members))
        return true;
    uint32_t table = partition_table(partition);
    if (partition == 0 || groups_find_overlap(server->groups, partition) ||
        group_map_locate(server->map, table, HALF_BLOCKS, partition_first_prefix(partition)) != partition)
        return false;
    const struct group_hint *hint = group_map_get(server->map, partition);
    *members =
        (struct block_members){.partition = partition,
                               .hint = *hint,
                               .holders = block_holder_count(group_map_table(server->map, table), hint),
                               .staying = hint->count,
                               .self = BLOCK_NO_SLOT};
    return members->holders > 0;
}

bool block_members_equal(const struct block_members *a, const struct block_members *b)
{
    return a->partition == b->partition && a->hint.epoch == b->hint.epoch && a->holders == b->holders &&
           a->self == b->self && a->hint.count == b->hint.count &&
           memcmp(a->hint.nodes, b->hint.nodes, a->hint.count * sizeof *a->hint.nodes) == 0;
}

unsigned block_write_quorum(const struct block_members *members)
{
    return MIN(members->holders / 2 + 1, COPIES_ENOUGH);
}

uint64_t block_server_locate(struct block_server *server, const struct block_name *name)
{
    for (unsigned bits = PREFIX_BITS + 1; bits-- > 0;) {
        uint64_t partition = partition_id(block_name_table(name), HALF_BLOCKS, bits, block_prefix(&name->id));
        if (groups_find(server->groups, partition))
            return partition;
    }
    return block_name_partition(name, server->map);
}

void block_server_note_client(struct block_server *server)
{
    server->busy_until_ms = host_now_ms(server->host) + BLOCK_PACE_BUSY_MS;
}

bool block_server_is_busy(const struct block_server *server)
{
    return host_now_ms(server->host) < server->busy_until_ms;
}

void block_server_answer(struct block_server *server, struct message *request, const struct block_name *name,
                         Wire__BlockStatus status, GBytes *frames)
{
    Wire__BlockReply reply = WIRE__BLOCK_REPLY__INIT;
    reply.status = status;
    reply.busy = block_server_is_busy(server);
    struct block_members members;
    Wire__GroupHint hint;
    if (name && status != WIRE__BLOCK_STATUS__BLOCK_STATUS_OK &&
        block_server_role(server, block_server_locate(server, name), &members)) {
        hint = group_hint_to_wire(members.partition, &members.hint);
        reply.hint = &hint;
        reply.from_home =
            members.self != BLOCK_NO_SLOT && group_has_lease(groups_find(server->groups, members.partition));
    }
    host_reply(server->host, request, &reply, frames);
    message_free(request);
}

bool block_ids_parse(ProtobufCBinaryData field, const struct block_id **ids, size_t *count)
{
    *ids = (const struct block_id *)field.data;
    *count = field.len / BLOCK_ID_SIZE;
    return field.len % BLOCK_ID_SIZE == 0 && *count <= BLOCK_BATCH_MAX;
}

void block_server_fill_listing(struct block_server *server, const GArray *entries,
                               struct block_listing *listing)
{
    uint64_t clock_ms = block_disk_clock_ms(server->disk);
    for (guint i = 0; i < entries->len; i++) {
        const struct block_entry *entry = &g_array_index(entries, struct block_entry, i);
        Wire__BlockListed *listed = listing->pointers[i] = &listing->blocks[i];
        wire__block_listed__init(listed);
        listed->id = field_of_slice(slice_of(entry->name.id.bytes, BLOCK_ID_SIZE));
        listed->length = entry->length;
        listed->owner = entry->owner;
        listed->known_ms = clock_ms - MIN(entry->stored_ms, clock_ms);
        listed->fresh =
            block_disk_is_fresh(server->disk, &entry->name) || block_is_being_forwarded(server, &entry->name);
    }
}

void block_server_fetch(struct block_server *server, struct block_ask *ask, uint64_t node,
                        const struct block_name *name)
{
    Wire__BlockRead body = WIRE__BLOCK_READ__INIT;
    body.name = block_name_field(name);
    body.pieces = BLOCK_PIECES_MAX;
    body.background = true;
    block_ask_send(server->peers, ask,
                   &(struct request){.to = node,
                                     .kind = WIRE__BLOCK_KIND__BLOCK_KIND_READ,
                                     .body = &body,
                                     .reply_type = &wire__block_reply__descriptor,
                                     .timeout_ms = FETCH_TIMEOUT_MS});
}

bool block_server_put_fetched(struct block_server *server, struct message *reply,
                              const struct block_entry *entry, enum block_put_mode mode,
                              struct block_waiter *waiter, Wire__BlockStatus *status)
{
    *status = WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED;
    if (!reply)
        return true;
    bool is_over = true;
    Wire__BlockStatus answer = ((const Wire__BlockReply *)reply->body)->status;
    if (answer != WIRE__BLOCK_STATUS__BLOCK_STATUS_OK) {
        *status = answer;
    } else if (slice_of_bytes(reply->bulk).size != block_frames_size(entry->length)) {
        *status = WIRE__BLOCK_STATUS__BLOCK_STATUS_DAMAGED;
    } else {
        server->fetched_bytes += entry->length;
        is_over = block_disk_put(server->disk, entry, reply->bulk, mode, waiter, status);
    }
    message_free(reply);
    return is_over;
}
