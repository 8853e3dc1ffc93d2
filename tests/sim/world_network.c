#include "sim/world_private.h"

#include <inttypes.h>

enum { DELAY_US_MIN = 100, LATE_US_MAX = 4000000, UNREACHABLE_PERCENT = 50 };

struct packet {
    struct event arrival;
    struct world *world;
    struct endpoint *from, *to;
    struct envelope envelope;
};

static bool is_cut(const struct endpoint *from, const struct endpoint *to)
{
    return g_hash_table_contains(from->cuts, &to->id);
}

static void deliver(const struct packet *packet)
{
    const struct envelope *envelope = &packet->envelope;
    struct machine *machine = packet->to->running;
    struct slice body = slice_of_bytes(envelope->body);
    packet->to->bytes_received += body.size + slice_of_bytes(envelope->bulk).size;
    world_record(packet->world, slice_checksum(body, packet->to->id + envelope->kind));

    machine_enter(machine);
    bool parsed = host_deliver(machine->host, packet->from->id, envelope);
    machine_leave(machine);
    REQUIRE(parsed, "host %" PRIu64 " sent a malformed %s of kind %u", packet->from->id,
            envelope->is_reply ? "reply" : "message", envelope->kind);
}

/* A process that has died refuses the connection, but a machine that has died says nothing. */
static void perhaps_refuse(const struct packet *packet)
{
    struct machine *sender = packet->from->running;
    if (sender && !is_cut(packet->to, packet->from) && world_chance(packet->world, UNREACHABLE_PERCENT))
        host_peer_unreachable(sender->host, packet->to->id);
}

static void arrive(void *context)
{
    struct packet *packet = context;
    if (!is_cut(packet->from, packet->to)) {
        if (packet->to->running)
            deliver(packet);
        else
            perhaps_refuse(packet);
    }
    g_bytes_unref(packet->envelope.body);
    g_bytes_unref(packet->envelope.bulk);
    g_free(packet);
}

static void launch(struct world *world, struct endpoint *from, struct endpoint *to,
                   const struct envelope *envelope)
{
    struct packet *packet = g_new(struct packet, 1);
    *packet = (struct packet){{.endpoint = to, .run = arrive, .context = packet}, world, from, to, *envelope};
    g_bytes_ref(envelope->body);
    if (envelope->bulk)
        g_bytes_ref(envelope->bulk);
    bool late = world_chance(world, world->faults.late_percent);
    uint64_t spread_us = late ? LATE_US_MAX : world->faults.delay_ms_max * UINT64_C(1000);
    event_schedule(world, &packet->arrival, DELAY_US_MIN + world_random(world, spread_us + 1));
}

void machine_transmit(void *context, uint64_t to, const struct envelope *envelope)
{
    struct machine *machine = context;
    struct world *world = machine->world;
    machine_check_lock(machine, "sent a message");
    if (machine->stopped)
        return;
    world->messages_sent++;
    struct endpoint *receiver = world_endpoint(world, to);
    if (is_cut(machine->endpoint, receiver) || world_chance(world, world->faults.drop_percent))
        return;
    launch(world, machine->endpoint, receiver, envelope);
    if (world_chance(world, world->faults.repeat_percent))
        launch(world, machine->endpoint, receiver, envelope);
}

void world_cut(struct world *world, uint64_t from, uint64_t to, bool cut)
{
    GHashTable *cuts = world_endpoint(world, from)->cuts;
    if (cut)
        g_hash_table_add(cuts, &world_endpoint(world, to)->id);
    else
        g_hash_table_remove(cuts, &to);
}

static void mend_endpoint(gpointer id G_GNUC_UNUSED, gpointer endpoint, gpointer unused G_GNUC_UNUSED)
{
    g_hash_table_remove_all(((struct endpoint *)endpoint)->cuts);
}

void world_mend_all(struct world *world)
{
    g_hash_table_foreach(world->endpoints, mend_endpoint, NULL);
}

uint64_t world_messages_sent(const struct world *world)
{
    return world->messages_sent;
}

uint64_t world_bytes_received(const struct world *world, uint64_t id)
{
    const struct endpoint *endpoint = g_hash_table_lookup(world->endpoints, &id);
    return endpoint ? endpoint->bytes_received : 0;
}
