/* Reads blocks. The calling task does the work, checking and copying without the lock; events only hand it
 * the replies.
 *
 * A round asks the members one after another, moving on when one lacks the block or is slow. A copy can move
 * from a spare that is asked late to a holder that was asked early, so a block is missing only after two
 * rounds in one epoch have found nothing. The group's home vouches that the epoch is the present one. */
#include <errno.h>

#include "proto/block.pb-c.h"
#include "table/block_client_i.h"
#include "table/block_frame.h"

enum {
    DOWNLOADS_MAX = 16, /* At a time, for one call. */
    SECOND_ASK_AFTER_MS = 80,
    BYTES_PER_MS = 16 << 10, /* A node that sends less is slow. */
    READ_TIMEOUT_MS = 3000,  /* Doubles with each round, this many times: */
    DOUBLINGS_MAX = 4,
    EMPTY_ROUNDS_NEEDED = 2,
};

struct reader {
    struct block_client *client;
    struct call *call;
    struct condition changed;
    bool has_news;
};

struct source {
    struct reader *reader;
    struct block_ask ask;
    uint64_t asked_ms;
    struct message *reply; /* Not yet looked at. */
};

struct download {
    const struct block_read *read; /* NULL for a free slot. */
    struct block_name name;
    unsigned rounds, empty_rounds;
    uint64_t empty_epoch, next_round_ms;

    /* This round. */
    struct block_route route;
    unsigned asked, denials;
    uint64_t confirmed_epoch; /* In which the route has every member; 0 until the home has said so. */
    bool damage_seen;
    bool bytes_seen; /* A sound copy that is too short, so that no other can do better. */
    struct source sources[GROUP_MEMBERS_MAX];
};

static void on_reply(void *context, struct message *reply)
{
    struct source *source = context;
    source->reply = reply;
    source->reader->has_news = true;
    condition_wake_all(source->reader->client->host, &source->reader->changed);
}

static void ask_next(struct reader *reader, struct download *download)
{
    struct block_client *client = reader->client;
    const struct block_read *read = download->read;
    struct source *source = &download->sources[download->asked];
    *source = (struct source){.reader = reader,
                              .ask = {.done = on_reply, .context = source},
                              .asked_ms = host_now_ms(client->host)};
    Wire__BlockRead body = WIRE__BLOCK_READ__INIT;
    body.name = block_name_field(&download->name);
    body.first_piece = (uint32_t)(read->offset / BLOCK_PIECE_LENGTH);
    body.pieces = (uint32_t)((read->offset + read->size - 1) / BLOCK_PIECE_LENGTH) - body.first_piece + 1;
    uint64_t timeout_ms = ((uint64_t)READ_TIMEOUT_MS << MIN(download->rounds, DOUBLINGS_MAX));
    block_ask_send(client->peers, &source->ask,
                   &(struct request){.to = download->route.nodes[download->asked++],
                                     .kind = WIRE__BLOCK_KIND__BLOCK_KIND_READ,
                                     .body = &body,
                                     .reply_type = &wire__block_reply__descriptor,
                                     .timeout_ms = timeout_ms + 4 * client->read_ms});
}

static void forget_round(struct download *download)
{
    for (unsigned i = 0; i < download->asked; i++) {
        block_ask_cancel(&download->sources[i].ask);
        g_clear_pointer(&download->sources[i].reply, message_free);
    }
    download->asked = 0;
    download->denials = 0;
    download->confirmed_epoch = 0;
    download->damage_seen = false;
    download->bytes_seen = false;
}

static int fail(struct reader *reader, const struct download *download, int code, const char *reason)
{
    return error_set(&reader->call->error, code, "read %s: %s", block_name_describe(&download->name).text,
                     reason);
}

static void learn_from_success(struct block_client *client, const struct download *download, unsigned winner)
{
    uint64_t took_ms = host_now_ms(client->host) - download->sources[winner].asked_ms;
    client->read_ms = MAX(took_ms, client->read_ms * 7 / 8);
    block_peer_note_read(client->peers, download->route.nodes[winner], took_ms, download->route.nodes,
                         download->route.count);
    for (unsigned i = 0; i < winner; i++) {
        if (download->sources[i].ask.is_open) {
            block_peer_mark_slow(client->peers, download->route.nodes[i]);
            block_peer_doubt(client->peers, download->route.nodes[i]);
        }
    }
}

static bool extract(struct host *host, const struct block_read *read, GBytes *frames)
{
    host_unlock(host);
    bool sound =
        block_frames_extract(slice_of_bytes(frames), &read->id, read->offset, read->size, read->into);
    host_lock(host);
    return sound;
}

static bool has_every_member(const struct block_route *route, const Wire__GroupHint *hint)
{
    size_t found = 0;
    for (size_t i = 0; i < hint->n_nodes; i++)
        for (unsigned j = 0; j < route->count; j++)
            found += route->nodes[j] == hint->nodes[i];
    return found == hint->n_nodes;
}

/* Like the functions below, returns 0 when the read is done and EINPROGRESS while it goes on. */
static int use_reply(struct reader *reader, struct download *download, unsigned index,
                     const struct message *message)
{
    struct block_client *client = reader->client;
    const Wire__BlockReply *reply = message->body;
    bool has_bytes = reply->status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK;
    if (has_bytes && extract(client->host, download->read, message->bulk)) {
        learn_from_success(client, download, index);
        return 0;
    }
    if (reply->status == WIRE__BLOCK_STATUS__BLOCK_STATUS_DELETED)
        return fail(reader, download, ENOENT, "it has been deleted");
    bool is_damaged = has_bytes || reply->status == WIRE__BLOCK_STATUS__BLOCK_STATUS_DAMAGED;
    download->damage_seen |= is_damaged;
    download->bytes_seen |= has_bytes;
    download->denials += is_damaged || reply->status == WIRE__BLOCK_STATUS__BLOCK_STATUS_MISSING;
    if (reply->from_home && reply->hint && has_every_member(&download->route, reply->hint))
        download->confirmed_epoch = reply->hint->epoch;
    group_map_learn_wire(client->map, reply->hint);
    return EINPROGRESS;
}

static int end_round(struct reader *reader, struct download *download)
{
    struct block_client *client = reader->client;
    bool has_moved = group_map_get(client->map, download->route.partition)->epoch != download->route.epoch;
    bool is_empty = !has_moved && (download->confirmed_epoch != 0 || download->bytes_seen) &&
                    download->denials == download->route.count;
    if (download->confirmed_epoch != download->empty_epoch)
        download->empty_rounds = 0;
    download->empty_epoch = download->confirmed_epoch;
    download->empty_rounds = is_empty ? download->empty_rounds + 1 : 0;
    if (download->empty_rounds == EMPTY_ROUNDS_NEEDED)
        return download->damage_seen ? fail(reader, download, EIO, "no node has a sound copy of those bytes")
                                     : fail(reader, download, ENOENT, "no node has it");
    forget_round(download);
    if (is_empty || has_moved) {
        reader->has_news = true;
    } else {
        download->next_round_ms = host_now_ms(client->host) + CALL_POLL_MS;
        download->rounds++;
        group_map_doubt(client->map, download->route.partition);
    }
    return EINPROGRESS;
}

static int begin_round(struct reader *reader, struct download *download)
{
    struct block_client *client = reader->client;
    if (host_now_ms(client->host) < download->next_round_ms)
        return EINPROGRESS;
    /* The id picks the holder, so that one node's page cache serves all reads of a block. */
    block_client_route(client, &download->name, get_be32(download->name.id.bytes + 8), &download->route);
    if (download->route.partition == 0)
        return fail(reader, download, ESTALE, "the table has been removed");
    if (download->route.count > 0)
        ask_next(reader, download);
    return EINPROGRESS;
}

static bool is_worth_waiting_for(struct block_client *client, const struct download *download,
                                 const struct source *source)
{
    uint64_t allowed_ms = SECOND_ASK_AFTER_MS + 2 * client->read_ms + download->read->size / BYTES_PER_MS;
    return source->ask.is_open && !source->ask.is_stalled &&
           host_now_ms(client->host) - source->asked_ms < allowed_ms;
}

static int advance(struct reader *reader, struct download *download)
{
    if (download->asked == 0)
        return begin_round(reader, download);
    for (unsigned i = 0; i < download->asked; i++) {
        struct message *reply = g_steal_pointer(&download->sources[i].reply);
        if (!reply)
            continue;
        int rc = use_reply(reader, download, i, reply);
        message_free(reply);
        if (rc != EINPROGRESS)
            return rc;
    }
    if (download->asked < download->route.count) {
        if (!is_worth_waiting_for(reader->client, download, &download->sources[download->asked - 1]))
            ask_next(reader, download);
        return EINPROGRESS;
    }
    for (unsigned i = 0; i < download->asked; i++)
        if (download->sources[i].ask.is_open || download->sources[i].reply)
            return EINPROGRESS;
    return end_round(reader, download);
}

static int begin(struct reader *reader, struct download *download, const struct block_read *read)
{
    struct block_client *client = reader->client;
    *download = (struct download){.read = read, .name = block_name_of(client->table, &read->id)};
    if (read->size == 0)
        return 0;
    struct block_draft *draft = g_hash_table_lookup(client->drafts, &download->name);
    size_t length = draft ? draft->length : BLOCK_SIZE_MAX;
    if (read->offset > length || read->size > length - read->offset)
        return fail(reader, download, EIO, "it ends before the bytes that were asked for");
    if (!draft)
        return begin_round(reader, download);

    g_autoptr(GBytes) buffer = g_bytes_ref(draft->buffer);
    host_unlock(client->host);
    block_frames_peek(g_bytes_get_data(buffer, NULL), read->offset, read->size, read->into);
    host_lock(client->host);
    return 0;
}

int block_client_read(struct block_client *client, struct call *call, const struct block_read *reads,
                      size_t count)
{
    struct reader reader = {.client = client, .call = call};
    size_t slots = MIN(count, DOWNLOADS_MAX);
    g_autofree struct download *downloads = g_new0(struct download, slots);
    size_t begun = 0;
    size_t finished = 0;
    int rc = 0;

    host_lock(client->host);
    while (rc == 0 && finished < count) {
        reader.has_news = false;
        for (size_t i = 0; i < slots && rc == 0; i++) {
            struct download *download = &downloads[i];
            if (!download->read && begun == count)
                continue;
            int result =
                download->read ? advance(&reader, download) : begin(&reader, download, &reads[begun++]);
            if (result == EINPROGRESS)
                continue;
            rc = result;
            forget_round(download);
            download->read = NULL;
            finished++;
            reader.has_news = true;
        }
        if (!reader.has_news)
            rc = condition_wait_call(client->host, &reader.changed, call, client->settings->timeout_ms);
    }
    for (size_t i = 0; i < slots; i++)
        forget_round(&downloads[i]);
    host_unlock(client->host);
    return rc;
}
