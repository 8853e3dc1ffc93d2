/* The client and the life of its drafts. block_upload.c sends them, and block_download.c reads. */
#include <assert.h>
#include <errno.h>

#include "proto/block.pb-c.h"
#include "table/block_client_i.h"
#include "table/block_frame.h"
#include "table/block_pool.h"

/* A write this large, to the object that filled the last draft, is taken to go on for a whole block. */
enum { STREAMING_LENGTH_MIN = 64 << 10 };

static size_t current_block_size(struct block_client *client)
{
    const struct table_shape *shape = group_map_table(client->map, client->table);
    if (shape && shape->block_size > 0)
        client->block_size = MIN(shape->block_size, BLOCK_SIZE_MAX);
    return client->block_size;
}

struct block_client *block_client_new(struct host *host, struct group_map *map,
                                      const struct settings *settings, uint32_t table,
                                      host_callback *progress, void *context)
{
    struct block_client *client = g_new(struct block_client, 1);
    *client = (struct block_client){.host = host,
                                    .map = map,
                                    .settings = settings,
                                    .table = table,
                                    .peers = block_peers_new(host),
                                    .pool = block_pool_new(),
                                    .block_size = BLOCK_SIZE_MAX,
                                    .drafts = block_name_table_new(NULL),
                                    .progress = progress,
                                    .context = context,
                                    .uploads_started = (unsigned)host_random(host)};
    current_block_size(client);
    return client;
}

void block_client_free(struct block_client *client)
{
    assert(g_hash_table_size(client->drafts) == 0);
    timer_stop(client->host, &client->progress_timer);
    g_hash_table_destroy(client->drafts);
    block_peers_free(client->peers);
    block_pool_free(client->pool);
    g_free(client);
}

uint64_t block_client_dirty_bytes(const struct block_client *client)
{
    return client->dirty_bytes;
}

size_t block_client_block_size(struct block_client *client)
{
    host_lock(client->host);
    size_t size = current_block_size(client);
    host_unlock(client->host);
    return size;
}

void block_client_route(struct block_client *client, const struct block_name *name, unsigned turn,
                        struct block_route *route)
{
    *route = (struct block_route){.partition = block_name_partition(name, client->map)};
    if (route->partition == 0)
        return;
    const struct group_hint *members = group_map_get(client->map, route->partition);
    unsigned holders = block_holder_count(group_map_table(client->map, client->table), members);
    route->epoch = members->epoch;

    unsigned ranks[GROUP_MEMBERS_MAX];
    for (; route->count < members->count; route->count++) {
        unsigned place = route->count;
        bool is_spare = place >= holders;
        uint64_t node = members->nodes[is_spare ? place : (place + turn % holders) % holders];
        enum block_standing standing = block_peer_standing(client->peers, node);
        unsigned rank = (standing == BLOCK_PEER_AVOIDED) * 4U + is_spare * 2U + (standing == BLOCK_PEER_SLOW);
        for (; place > 0 && ranks[place - 1] > rank; place--) {
            ranks[place] = ranks[place - 1];
            route->nodes[place] = route->nodes[place - 1];
        }
        ranks[place] = rank;
        route->nodes[place] = node;
    }
}

/* Takes the reference to `buffer`, which may be NULL. */
static void set_buffer(struct block_draft *draft, GBytes *buffer, uint8_t *frames)
{
    draft->client->dirty_bytes += slice_of_bytes(buffer).size;
    draft->client->dirty_bytes -= slice_of_bytes(draft->buffer).size;
    g_bytes_unref(draft->buffer);
    draft->buffer = buffer;
    draft->frames = frames;
}

static void send_if_due(struct block_draft *draft)
{
    bool is_due = draft->flush_wanted || (draft->promised && draft->length == draft->length_max);
    if (draft->state != DRAFT_OPEN || draft->growing || !is_due)
        return;
    block_frames_seal(draft->frames, &draft->name.id, draft->length);
    block_upload_start(draft);
}

void block_draft_finish(struct block_draft *draft, enum draft_state state)
{
    struct block_client *client = draft->client;
    block_upload_stop(draft);
    draft->state = state;
    if (client->progress && !timer_is_running(&client->progress_timer))
        timer_start(client->host, &client->progress_timer, 0, client->progress, client->context);
}

struct block_draft *block_draft_ref(struct block_draft *draft)
{
    draft->references++;
    return draft;
}

static void delete_from_nodes(const struct block_draft *draft)
{
    struct block_client *client = draft->client;
    Wire__BlockDelete body = WIRE__BLOCK_DELETE__INIT;
    body.table = client->table;
    body.ids = field_of_slice(slice_of(draft->name.id.bytes, BLOCK_ID_SIZE));
    struct block_route route;
    block_client_route(client, &draft->name, 0, &route);
    for (unsigned i = 0; i < route.count; i++)
        host_send(client->host, route.nodes[i], WIRE__BLOCK_KIND__BLOCK_KIND_DELETE, &body, NULL);
}

void block_draft_unref(struct block_draft *draft)
{
    if (--draft->references > 0)
        return;
    block_upload_stop(draft);
    if (draft->was_sent && !draft->kept)
        delete_from_nodes(draft);
    set_buffer(draft, NULL, NULL);
    g_hash_table_remove(draft->client->drafts, &draft->name);
    g_free(draft);
}

void block_draft_release(struct block_draft *draft)
{
    struct host *host = draft->client->host;
    host_lock(host);
    block_draft_unref(draft);
    host_unlock(host);
}

void block_draft_promise(struct block_draft *draft)
{
    draft->promised = true;
    if (draft->state == DRAFT_NO_ROOM)
        block_upload_start(draft);
    send_if_due(draft);
}

void block_draft_keep(struct block_draft *draft)
{
    draft->kept = true;
}

size_t block_draft_take_growth(struct block_draft *draft)
{
    size_t growth = draft->length - draft->length_reported;
    draft->length_reported = draft->length;
    return growth;
}

int block_draft_flush(struct block_draft *draft)
{
    draft->flush_wanted = true;
    send_if_due(draft);
    if (draft->state == DRAFT_DURABLE)
        return 0;
    return draft->state == DRAFT_NO_ROOM ? ENOSPC : EINPROGRESS;
}

const struct block_id *block_draft_id(const struct block_draft *draft)
{
    return &draft->name.id;
}

/* How much room a draft gets when it needs room for `length`. Growing means copying, so it grows fast. */
static size_t room_for(const struct block_draft *draft, size_t length)
{
    if (length >= STREAMING_LENGTH_MIN && draft->owner == draft->client->streaming_owner)
        return draft->length_max;
    size_t generous = draft->length > 0 ? 2 * length : length;
    return MIN(generous, draft->length_max);
}

/* Gives up the lock while it copies. */
static void append(struct block_draft *draft, struct slice data)
{
    struct block_client *client = draft->client;
    size_t length = draft->length + data.size;
    size_t room = room_for(draft, length);
    draft->growing = true;
    host_unlock(client->host);

    GBytes *larger = NULL;
    uint8_t *frames = draft->frames;
    if (block_frames_size(length) > slice_of_bytes(draft->buffer).size) {
        larger = block_pool_acquire(client->pool, room, &frames);
        if (draft->frames)
            memcpy(frames, draft->frames, block_frames_size(draft->length));
    }
    block_frames_append(frames, &draft->name.id, draft->length, data);

    host_lock(client->host);
    if (larger)
        set_buffer(draft, larger, frames);
    draft->growing = false;
    draft->length = length;
    if (length == draft->length_max)
        client->streaming_owner = draft->owner;
    send_if_due(draft);
}

struct block_draft *block_draft_start(struct block_client *client, uint64_t owner, struct slice data)
{
    assert(data.size > 0 && data.size <= BLOCK_SIZE_MAX);
    struct block_draft *draft = g_new(struct block_draft, 1);
    host_lock(client->host);
    struct block_id id;
    put_be64(id.bytes, host_random(client->host));
    put_be64(id.bytes + 8, host_random(client->host));
    size_t block_size = current_block_size(client);
    *draft = (struct block_draft){.client = client,
                                  .name = block_name_of(client->table, &id),
                                  .owner = owner,
                                  .references = 1,
                                  .length_max = MAX(block_size, data.size),
                                  .link = {.data = draft}};
    append(draft, data);
    g_hash_table_insert(client->drafts, &draft->name, draft);
    host_unlock(client->host);
    return draft;
}

struct block_draft *block_draft_extend(struct block_client *client, const struct block_id *id, size_t size,
                                       struct slice data)
{
    struct block_name name = block_name_of(client->table, id);
    host_lock(client->host);
    struct block_draft *draft = g_hash_table_lookup(client->drafts, &name);
    bool fits = draft && draft->state == DRAFT_OPEN && !draft->growing && draft->length == size &&
                data.size <= draft->length_max - size;
    if (fits)
        append(block_draft_ref(draft), data);
    host_unlock(client->host);
    return fits ? draft : NULL;
}
