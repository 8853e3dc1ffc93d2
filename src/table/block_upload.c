/* Sends sealed drafts, each to one member at a time.
 *
 * A second member gets the bytes only when the first has failed, refused or fallen silent. The request to a
 * silent one stays open, in case only the link is slow. */
#include "proto/block.pb-c.h"
#include "table/block_client_i.h"
#include "table/block_frame.h"

enum {
    SENDING_BYTES_MAX = 8 * BLOCK_PIECES_MAX * BLOCK_FRAME_SIZE,
    /* Probes find lost requests and silent nodes long before this. */
    WRITE_TIMEOUT_MS = 60000,
    PAUSE_MS_MIN = 25,
    PAUSE_MS_MAX = 800,
};

struct attempt {
    struct upload *upload;
    struct block_ask ask;
    bool on_credit;
};

struct upload {
    struct block_draft *draft;
    unsigned turn;
    struct attempt attempts[2];
    unsigned latest;
    /* The members tried since the last pause. */
    unsigned tried_count;
    uint64_t tried[GROUP_MEMBERS_MAX];
    uint64_t epoch;
    struct timer pause;
    uint64_t pause_ms;
};

static void try_next(struct upload *upload);

static uint64_t draft_weight(const struct block_draft *draft)
{
    return block_weight(block_frames_size(draft->length));
}

static void on_pause_over(void *context)
{
    struct upload *upload = context;
    upload->tried_count = 0;
    try_next(upload);
}

static void pause_upload(struct upload *upload)
{
    upload->pause_ms = CLAMP(2 * upload->pause_ms, PAUSE_MS_MIN, PAUSE_MS_MAX);
    timer_start(upload->draft->client->host, &upload->pause, upload->pause_ms, on_pause_over, upload);
}

/* The member that took the block found others silent. Sending the next block there would wait again. */
static void doubt_silent_members(struct block_draft *draft, const Wire__BlockReply *reply)
{
    struct block_client *client = draft->client;
    const struct group_hint *members =
        group_map_get(client->map, block_name_partition(&draft->name, client->map));
    for (size_t i = 0; i < reply->n_silent; i++)
        for (unsigned slot = 0; slot < members->count; slot++)
            if (members->nodes[slot] == reply->silent[i])
                block_peer_doubt(client->peers, reply->silent[i]);
}

static void on_reply(void *context, struct message *message)
{
    struct attempt *attempt = context;
    struct upload *upload = attempt->upload;
    struct block_draft *draft = upload->draft;
    if (!message) {
        try_next(upload);
        return;
    }
    const Wire__BlockReply *reply = message->body;
    group_map_learn_wire(draft->client->map, reply->hint);
    bool is_full = reply->status == WIRE__BLOCK_STATUS__BLOCK_STATUS_FULL;
    if (reply->status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK) {
        doubt_silent_members(draft, reply);
        block_draft_finish(draft, DRAFT_DURABLE);
    } else if (is_full && !draft->promised) {
        block_draft_finish(draft, DRAFT_NO_ROOM);
    } else if (is_full) {
        /* That was the answer of the whole group, so only time or credit can change it. */
        upload->pause_ms = attempt->on_credit ? PAUSE_MS_MAX : 0;
        pause_upload(upload);
    } else {
        if (reply->status == WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED)
            block_peer_mark_slow(draft->client->peers, message->from);
        try_next(upload);
    }
    message_free(message);
}

static void on_stalled(void *context)
{
    try_next(((struct attempt *)context)->upload);
}

static void send_to(struct upload *upload, const struct block_route *route, uint64_t node)
{
    struct block_draft *draft = upload->draft;
    struct block_peers *peers = draft->client->peers;
    if (upload->attempts[upload->latest].ask.is_open)
        upload->latest ^= 1;
    struct attempt *attempt = &upload->attempts[upload->latest];
    block_ask_cancel(&attempt->ask);
    *attempt = (struct attempt){
        .upload = upload,
        .ask = {.done = on_reply, .stalled = on_stalled, .context = attempt, .storing = &draft->name},
        .on_credit = draft->promised};

    uint64_t silent[GROUP_MEMBERS_MAX];
    Wire__BlockWrite body = WIRE__BLOCK_WRITE__INIT;
    body.name = block_name_field(&draft->name);
    body.epoch = route->epoch;
    body.owner = draft->owner;
    body.on_credit = draft->promised;
    body.silent = silent;
    for (unsigned i = 0; i < route->count; i++)
        if (route->nodes[i] != node && block_peer_standing(peers, route->nodes[i]) == BLOCK_PEER_AVOIDED)
            silent[body.n_silent++] = route->nodes[i];

    g_autoptr(GBytes) frames = g_bytes_new_from_bytes(draft->buffer, 0, block_frames_size(draft->length));
    block_ask_send(peers, &attempt->ask,
                   &(struct request){.to = node,
                                     .kind = WIRE__BLOCK_KIND__BLOCK_KIND_WRITE,
                                     .body = &body,
                                     .bulk = frames,
                                     .reply_type = &wire__block_reply__descriptor,
                                     .timeout_ms = WRITE_TIMEOUT_MS});
    upload->tried[upload->tried_count++] = node;
    draft->was_sent = true;
}

static bool is_worth_trying(const struct upload *upload, uint64_t node, bool any_answers)
{
    for (unsigned i = 0; i < upload->tried_count; i++)
        if (upload->tried[i] == node)
            return false;
    bool any_open = false;
    for (size_t i = 0; i < G_N_ELEMENTS(upload->attempts); i++) {
        const struct block_ask *ask = &upload->attempts[i].ask;
        if (ask->is_open && ask->node == node)
            return false;
        any_open |= ask->is_open;
    }
    return block_peer_standing(upload->draft->client->peers, node) != BLOCK_PEER_AVOIDED ||
           (!any_answers && !any_open);
}

static void try_next(struct upload *upload)
{
    struct block_client *client = upload->draft->client;
    for (size_t i = 0; i < G_N_ELEMENTS(upload->attempts); i++)
        if (upload->attempts[i].ask.is_open && !upload->attempts[i].ask.is_stalled)
            return;
    struct block_route route;
    block_client_route(client, &upload->draft->name, upload->turn, &route);
    if (route.epoch != upload->epoch)
        upload->tried_count = 0;
    upload->epoch = route.epoch;
    bool any_answers =
        route.count > 0 && block_peer_standing(client->peers, route.nodes[0]) != BLOCK_PEER_AVOIDED;
    for (unsigned i = 0; i < route.count && upload->tried_count < GROUP_MEMBERS_MAX; i++) {
        if (is_worth_trying(upload, route.nodes[i], any_answers)) {
            timer_stop(client->host, &upload->pause);
            send_to(upload, &route, route.nodes[i]);
            return;
        }
    }
    group_map_doubt(client->map, route.partition);
    pause_upload(upload);
}

static void start_waiting_drafts(struct block_client *client)
{
    while (client->waiting.head) {
        struct block_draft *draft = client->waiting.head->data;
        if (client->sending_bytes + draft_weight(draft) > SENDING_BYTES_MAX)
            return;
        g_queue_unlink(&client->waiting, &draft->link);
        client->sending_bytes += draft_weight(draft);
        draft->state = DRAFT_SENDING;
        draft->upload = g_new0(struct upload, 1);
        draft->upload->draft = draft;
        draft->upload->turn = client->uploads_started++;
        try_next(draft->upload);
    }
}

void block_upload_start(struct block_draft *draft)
{
    draft->state = DRAFT_WAITING;
    g_queue_push_tail_link(&draft->client->waiting, &draft->link);
    start_waiting_drafts(draft->client);
}

void block_upload_stop(struct block_draft *draft)
{
    struct block_client *client = draft->client;
    if (draft->state == DRAFT_WAITING)
        g_queue_unlink(&client->waiting, &draft->link);
    if (draft->upload) {
        for (size_t i = 0; i < G_N_ELEMENTS(draft->upload->attempts); i++)
            block_ask_cancel(&draft->upload->attempts[i].ask);
        timer_stop(client->host, &draft->upload->pause);
        g_clear_pointer(&draft->upload, g_free);
        client->sending_bytes -= draft_weight(draft);
    }
    start_waiting_drafts(client);
}
