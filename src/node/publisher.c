#include "node/publisher.h"

#include "proto/node.pb-c.h"

struct held {
    struct message *message;
    uint64_t due_ms;
};

struct publisher {
    struct host *host;
    struct follower *follower;
    struct groups *groups;
    const struct gossip *gossip;
    GBytes *packed;
    uint64_t packed_generation;
    GQueue held; /* Oldest first. */
    struct timer timer;
};

static GBytes *packed_catalog(struct publisher *publisher)
{
    const struct catalog *catalog = publisher->follower->catalog;
    if (publisher->packed_generation != catalog->generation) {
        g_bytes_unref(publisher->packed);
        publisher->packed = catalog_pack(catalog);
        publisher->packed_generation = catalog->generation;
    }
    return publisher->packed;
}

static bool asker_is_behind(const struct publisher *publisher, const struct message *message)
{
    const Wire__Follow *follow = message->body;
    return follow->generation < publisher->follower->catalog->generation;
}

static bool is_in_touch(const struct publisher *publisher)
{
    const struct group_hint *group = group_map_get(publisher->follower->map, CATALOG_PARTITION);
    unsigned up = 0;
    for (unsigned i = 0; i < group->count; i++)
        up += gossip_status(publisher->gossip, group->nodes[i]).state == PEER_UP;
    return publisher->follower->confirmed && up > group->count / 2;
}

static void answer(struct publisher *publisher, struct message *message)
{
    const struct follower *follower = publisher->follower;
    const struct group *group = groups_find(publisher->groups, CATALOG_PARTITION);
    Wire__GroupHint hint =
        group_hint_to_wire(CATALOG_PARTITION, group_map_get(follower->map, CATALOG_PARTITION));
    Wire__FollowReply reply = WIRE__FOLLOW_REPLY__INIT;
    reply.from_steward = group && group_has_lease(group) && follower->confirmed;
    reply.in_touch = is_in_touch(publisher);
    reply.hint = &hint;
    host_reply(publisher->host, message, &reply,
               asker_is_behind(publisher, message) ? packed_catalog(publisher) : NULL);
    message_free(message);
}

static void answer_oldest(struct publisher *publisher)
{
    g_autofree struct held *held = g_queue_pop_head(&publisher->held);
    answer(publisher, held->message);
}

static void answer_due(void *context)
{
    struct publisher *publisher = context;
    uint64_t now_ms = host_now_ms(publisher->host);
    const struct held *oldest;
    while ((oldest = g_queue_peek_head(&publisher->held)) && oldest->due_ms <= now_ms)
        answer_oldest(publisher);
    if (oldest)
        timer_start(publisher->host, &publisher->timer, oldest->due_ms - now_ms, answer_due, publisher);
}

static void on_follow(void *context, struct message *message)
{
    struct publisher *publisher = context;
    const Wire__Follow *follow = message->body;
    if (!follow->hold || asker_is_behind(publisher, message)) {
        answer(publisher, message);
        return;
    }
    if (publisher->held.length == PUBLISHER_HELD_MAX)
        answer_oldest(publisher);
    struct held held = {message, host_now_ms(publisher->host) + FOLLOW_HOLD_MS};
    g_queue_push_tail(&publisher->held, g_memdup2(&held, sizeof held));
    answer_due(publisher);
}

void publisher_release(struct publisher *publisher)
{
    while (!g_queue_is_empty(&publisher->held))
        answer_oldest(publisher);
}

struct publisher *publisher_new(struct follower *follower, struct groups *groups, const struct gossip *gossip)
{
    struct publisher *publisher = g_new(struct publisher, 1);
    *publisher =
        (struct publisher){.host = follower->host, .follower = follower, .groups = groups, .gossip = gossip};
    host_handle(publisher->host, WIRE__NODE_KIND__NODE_KIND_FOLLOW, &wire__follow__descriptor, on_follow,
                publisher);
    return publisher;
}

void publisher_free(struct publisher *publisher)
{
    host_handle(publisher->host, WIRE__NODE_KIND__NODE_KIND_FOLLOW, NULL, NULL, NULL);
    publisher_release(publisher);
    timer_stop(publisher->host, &publisher->timer);
    g_bytes_unref(publisher->packed);
    g_free(publisher);
}
