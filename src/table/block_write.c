/* Takes a block from its writer, stores it, and passes it on to the other members.
 *
 * As many copies as there are holders are kept stored or under way. A member that is full, silent or far
 * behind is left out and the next spare takes its place; it is tried after all only if the majority needs it.
 * The writer hears as soon as a majority is on disk, and the other copies go on. */
#include "table/block_frame.h"
#include "table/block_server_i.h"

enum {
    WRITE_BYTES_MAX = 256 << 20,
    /* A member that is this far behind is left to anti-entropy. From half of it on, the writer's answer waits
     * a moment for that member, so that one that is only a little slower than the others keeps up. */
    BACKLOG_BYTES_MAX = 64 << 20,
    LINGER_MS = 200,
    COPY_TIMEOUT_MS = 60000,
};

enum copy_state { COPY_UNTRIED, COPY_UNDER_WAY, COPY_STORED, COPY_NO_ROOM, COPY_FAILED };

struct copy {
    struct write *write;
    enum copy_state state;
    bool doubted;               /* By the writer. It is sent, but not counted on. */
    struct block_ask ask;       /* For another node, */
    struct block_waiter waiter; /* or for this one. */
};

struct write {
    struct block_server *server;
    struct block_entry entry;
    GBytes *frames;
    bool on_credit;
    struct message *request; /* NULL once answered. */
    struct block_members members;
    struct timer linger;
    bool has_lingered;
    struct copy copies[]; /* By slot. */
};

struct tally {
    unsigned stored, no_room, under_way;
    unsigned moving;  /* Under way and not stalled. */
    unsigned covered; /* Stored, or moving and not doubted. */
};

static void advance(struct write *write);

static struct tally count_copies(const struct write *write)
{
    struct tally tally = {0};
    for (unsigned slot = 0; slot < write->members.staying; slot++) {
        const struct copy *copy = &write->copies[slot];
        bool is_moving = copy->state == COPY_UNDER_WAY && !copy->ask.is_stalled;
        tally.stored += copy->state == COPY_STORED;
        tally.no_room += copy->state == COPY_NO_ROOM;
        tally.under_way += copy->state == COPY_UNDER_WAY;
        tally.moving += is_moving;
        tally.covered += copy->state == COPY_STORED || (is_moving && !copy->doubted);
    }
    return tally;
}

static unsigned majority(const struct write *write)
{
    return block_write_quorum(&write->members);
}

static uint64_t backlog_bytes(const struct write *write, unsigned slot)
{
    return slot == write->members.self
               ? block_disk_backlog_bytes(write->server->disk) /
                     2 /* Its disk serves the other members too. */
               : block_peer_backlog_bytes(write->server->peers, write->members.hint.nodes[slot]);
}

static bool is_avoided(const struct write *write, unsigned slot)
{
    return slot != write->members.self &&
           block_peer_standing(write->server->peers, write->members.hint.nodes[slot]) == BLOCK_PEER_AVOIDED;
}

/* ---- Placing the copies ---- */

static enum copy_state state_after(Wire__BlockStatus status)
{
    if (status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK)
        return COPY_STORED;
    return status == WIRE__BLOCK_STATUS__BLOCK_STATUS_FULL ? COPY_NO_ROOM : COPY_FAILED;
}

static void on_copy_ended(void *context, Wire__BlockStatus status)
{
    struct copy *copy = context;
    copy->state = state_after(status);
    advance(copy->write);
}

static void on_copy_reply(void *context, struct message *message)
{
    Wire__BlockStatus status = WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED;
    if (message) {
        status = ((const Wire__BlockReply *)message->body)->status;
        message_free(message);
    }
    on_copy_ended(context, status);
}

static void on_copy_stalled(void *context)
{
    advance(((struct copy *)context)->write);
}

static enum block_put_mode put_mode(bool on_credit)
{
    return on_credit ? BLOCK_PUT_ON_CREDIT : BLOCK_PUT_NEW;
}

/* A leaver that has said it is drained must stay so. */
static bool takes_copies(struct block_server *server, const struct block_name *name)
{
    struct block_members members;
    return block_server_members(server, block_server_locate(server, name), &members) &&
           members.self < members.staying;
}

static void start_copy(struct write *write, unsigned slot)
{
    struct copy *copy = &write->copies[slot];
    copy->state = COPY_UNDER_WAY;
    if (slot == write->members.self) {
        Wire__BlockStatus status = WIRE__BLOCK_STATUS__BLOCK_STATUS_STALE;
        copy->waiter = (struct block_waiter){.done = on_copy_ended, .context = copy};
        if (!takes_copies(write->server, &write->entry.name) ||
            block_disk_put(write->server->disk, &write->entry, write->frames, put_mode(write->on_credit),
                           &copy->waiter, &status))
            copy->state = state_after(status);
        return;
    }
    Wire__BlockWrite body = WIRE__BLOCK_WRITE__INIT;
    body.name = block_name_field(&write->entry.name);
    body.epoch = write->members.hint.epoch;
    body.owner = write->entry.owner;
    body.on_credit = write->on_credit;
    copy->ask = (struct block_ask){
        .done = on_copy_reply, .stalled = on_copy_stalled, .context = copy, .storing = &write->entry.name};
    block_ask_send(write->server->peers, &copy->ask,
                   &(struct request){.to = write->members.hint.nodes[slot],
                                     .kind = WIRE__BLOCK_KIND__BLOCK_KIND_COPY,
                                     .body = &body,
                                     .bulk = write->frames,
                                     .reply_type = &wire__block_reply__descriptor,
                                     .timeout_ms = COPY_TIMEOUT_MS});
}

/* Returns whether the slot was untried while fewer than `wanted` copies were covered. */
static bool is_wanted(const struct write *write, unsigned slot, unsigned wanted)
{
    return write->copies[slot].state == COPY_UNTRIED && count_copies(write).covered < wanted;
}

static void offer(struct write *write, unsigned slot)
{
    if (is_wanted(write, slot, write->members.holders) && !is_avoided(write, slot) &&
        backlog_bytes(write, slot) < BACKLOG_BYTES_MAX)
        start_copy(write, slot);
}

static void place_copies(struct write *write)
{
    const struct block_members *members = &write->members;
    for (unsigned slot = 0; slot < members->holders; slot++)
        offer(write, slot);
    if (members->self < members->staying)
        offer(write, members->self); /* Of the spares, this one has the bytes already. */
    for (unsigned slot = members->holders; slot < members->staying; slot++)
        offer(write, slot);

    for (unsigned slot = 0; slot < members->staying; slot++)
        if (is_wanted(write, slot, majority(write)) && !is_avoided(write, slot))
            start_copy(write, slot);
    for (unsigned slot = 0; slot < members->staying; slot++)
        if (is_wanted(write, slot, majority(write)))
            start_copy(write, slot);
}

/* ---- Answering the writer ---- */

static void free_write(struct write *write)
{
    struct block_server *server = write->server;
    for (unsigned slot = 0; slot < write->members.staying; slot++) {
        block_ask_cancel(&write->copies[slot].ask);
        block_waiter_cancel(&write->copies[slot].waiter);
    }
    timer_stop(server->host, &write->linger);
    g_hash_table_remove(server->writes, &write->entry.name);
    server->write_bytes -= block_weight(g_bytes_get_size(write->frames));
    g_clear_pointer(&write->request, message_free);
    g_bytes_unref(write->frames);
    g_free(write);
}

static void answer(struct write *write, Wire__BlockStatus status)
{
    if (!write->request)
        return;
    uint64_t silent[GROUP_MEMBERS_MAX];
    Wire__BlockReply reply = WIRE__BLOCK_REPLY__INIT;
    reply.status = status;
    reply.silent = silent;
    Wire__GroupHint hint = group_hint_to_wire(write->members.partition, &write->members.hint);
    reply.hint = &hint;
    for (unsigned slot = 0; slot < write->members.staying; slot++)
        if (is_avoided(write, slot))
            silent[reply.n_silent++] = write->members.hint.nodes[slot];
    host_reply(write->server->host, write->request, &reply, NULL);
    g_clear_pointer(&write->request, message_free);
}

static void on_linger_over(void *context)
{
    struct write *write = context;
    write->has_lingered = true;
    advance(write);
}

static bool should_linger(const struct write *write)
{
    for (unsigned slot = 0; slot < write->members.holders && write->request && !write->has_lingered; slot++) {
        const struct copy *copy = &write->copies[slot];
        if (copy->state == COPY_UNDER_WAY && !copy->doubted && !is_avoided(write, slot) &&
            backlog_bytes(write, slot) > BACKLOG_BYTES_MAX / 2)
            return true;
    }
    return false;
}

static void finish_stored(struct write *write)
{
    for (unsigned slot = 0; slot < write->members.holders; slot++) {
        if (write->copies[slot].state != COPY_STORED && write->copies[slot].state != COPY_NO_ROOM) {
            block_leveller_nudge(write->server->leveller, &write->members);
            break;
        }
    }
    free_write(write);
}

static void advance(struct write *write)
{
    place_copies(write);
    struct tally tally = count_copies(write);
    if (tally.stored >= majority(write)) {
        if (!should_linger(write))
            answer(write, WIRE__BLOCK_STATUS__BLOCK_STATUS_OK);
        else if (!timer_is_running(&write->linger))
            timer_start(write->server->host, &write->linger, LINGER_MS, on_linger_over, write);
        if (tally.moving == 0 && !write->request)
            finish_stored(write);
    } else if (write->members.staying - tally.no_room < majority(write)) {
        answer(write, WIRE__BLOCK_STATUS__BLOCK_STATUS_FULL);
        free_write(write);
    } else if (tally.moving == 0) {
        /* Another member may have better luck. Stalled copies stay open for when the writer comes back. */
        answer(write, WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED);
        if (tally.under_way == 0)
            free_write(write);
    }
}

/* ---- Requests ---- */

/* Returns OK, having filled `entry` and `members`, or the reason to refuse. */
static Wire__BlockStatus check_write(struct block_server *server, const struct message *message,
                                     struct block_entry *entry, struct block_members *members)
{
    const Wire__BlockWrite *body = message->body;
    *entry = (struct block_entry){.length = (uint32_t)block_frames_length(slice_of_bytes(message->bulk).size),
                                  .owner = body->owner};
    if (!block_name_parse(body->name, &entry->name) || entry->length == 0 ||
        body->n_silent > GROUP_MEMBERS_MAX)
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_INVALID;
    if (!block_server_members(server, block_server_locate(server, &entry->name), members) ||
        members->holders == 0)
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_STALE;
    block_server_note_client(server);
    return WIRE__BLOCK_STATUS__BLOCK_STATUS_OK;
}

static struct write *write_new(struct block_server *server, const struct block_entry *entry, GBytes *frames,
                               const struct block_members *members)
{
    struct write *write = g_malloc0(sizeof *write + members->staying * sizeof *write->copies);
    write->server = server;
    write->entry = *entry;
    write->frames = g_bytes_ref(frames);
    write->members = *members;
    for (unsigned slot = 0; slot < members->staying; slot++)
        write->copies[slot].write = write;
    g_hash_table_insert(server->writes, &write->entry.name, write);
    server->write_bytes += block_weight(g_bytes_get_size(frames));
    return write;
}

/* A repeated request joins the write under way. It takes over from the one before, which the writer has
 * given up, and what failed gets another chance if nothing else is moving. */
static void adopt_request(struct write *write, struct message *message)
{
    const Wire__BlockWrite *body = message->body;
    bool was_given_up = !write->request && count_copies(write).stored < majority(write);
    g_clear_pointer(&message->bulk, g_bytes_unref);
    g_clear_pointer(&write->request, message_free);
    write->request = message;
    write->on_credit |= body->on_credit;
    for (unsigned slot = 0; slot < write->members.staying; slot++) {
        struct copy *copy = &write->copies[slot];
        if (was_given_up && (copy->state == COPY_FAILED || copy->state == COPY_NO_ROOM))
            copy->state = COPY_UNTRIED;
        for (size_t i = 0; i < body->n_silent; i++)
            copy->doubted |= body->silent[i] == write->members.hint.nodes[slot];
    }
}

void block_handle_write(void *context, struct message *message)
{
    struct block_server *server = context;
    struct block_entry entry;
    struct block_members members;
    Wire__BlockStatus status = check_write(server, message, &entry, &members);
    /* A member that has not heard of the writer's epoch can keep a copy, but cannot count the others. A
     * writer that is behind does no harm, as the copies go by this member's epoch. */
    if (status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK &&
        ((const Wire__BlockWrite *)message->body)->epoch > members.hint.epoch)
        status = WIRE__BLOCK_STATUS__BLOCK_STATUS_STALE;
    if (status != WIRE__BLOCK_STATUS__BLOCK_STATUS_OK) {
        block_server_answer(server, message, &entry.name, status, NULL);
        return;
    }
    struct write *write = g_hash_table_lookup(server->writes, &entry.name);
    if (write && write->members.hint.epoch != members.hint.epoch)
        g_clear_pointer(&write, free_write);
    if (!write && server->write_bytes >= WRITE_BYTES_MAX) {
        block_server_answer(server, message, &entry.name, WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED, NULL);
        return;
    }
    if (!write)
        write = write_new(server, &entry, message->bulk, &members);
    adopt_request(write, message);
    advance(write);
}

struct received_copy {
    struct block_server *server;
    struct message *request;
    struct block_name name;
    struct block_waiter waiter;
};

static void answer_copy(void *context, Wire__BlockStatus status)
{
    struct received_copy *copy = context;
    block_server_answer(copy->server, copy->request, &copy->name, status, NULL);
    g_free(copy);
}

void block_handle_copy(void *context, struct message *message)
{
    struct block_server *server = context;
    struct block_entry entry;
    struct block_members members;
    Wire__BlockStatus status = check_write(server, message, &entry, &members);
    g_autoptr(GBytes) frames = g_steal_pointer(&message->bulk);
    const Wire__BlockWrite *body = message->body;
    if (status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK &&
        (body->epoch < members.hint.epoch || members.self >= members.staying))
        status = WIRE__BLOCK_STATUS__BLOCK_STATUS_STALE;
    enum block_put_mode mode = put_mode(body->on_credit);
    struct received_copy *copy = g_new(struct received_copy, 1);
    *copy = (struct received_copy){server, message, entry.name, {.done = answer_copy, .context = copy}};
    if (status != WIRE__BLOCK_STATUS__BLOCK_STATUS_OK ||
        block_disk_put(server->disk, &entry, frames, mode, &copy->waiter, &status))
        answer_copy(copy, status);
}

void block_handle_probe(void *context, struct message *message)
{
    struct block_server *server = context;
    const Wire__BlockProbe *body = message->body;
    protobuf_c_boolean working[BLOCK_BATCH_MAX];
    Wire__BlockFlags reply = WIRE__BLOCK_FLAGS__INIT;
    reply.flags = working;
    struct block_name name;
    while (reply.n_flags < MIN(body->n_names, BLOCK_BATCH_MAX) &&
           block_name_parse(body->names[reply.n_flags], &name)) {
        const struct write *write = g_hash_table_lookup(server->writes, &name);
        /* Two members may both have been given a block by its writer. Each must not take the other's wait for
         * it as a sign that its own lost copy arrived. */
        bool is_awaited = write && write->request && write->request->from == message->from;
        working[reply.n_flags++] = is_awaited || block_disk_is_busy_with(server->disk, &name);
    }
    host_reply(server->host, message, &reply, NULL);
    message_free(message);
}

bool block_is_being_forwarded(struct block_server *server, const struct block_name *name)
{
    const struct write *write = g_hash_table_lookup(server->writes, name);
    return write && count_copies(write).moving > 0;
}

void block_writes_abandon(struct block_server *server)
{
    g_list_free_full(g_hash_table_get_values(server->writes), (GDestroyNotify)free_write);
}
