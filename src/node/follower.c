#include "node/follower.h"

#include "base/log.h"
#include "proto/node.pb-c.h"

enum { ANSWER_MS = 1000, PAUSE_STEP_MS = 20, PAUSE_MAX_MS = 250, MOVES_PER_STRANGER = 4 };

static void ask(void *context);

void follower_init(struct follower *follower, struct loop *loop, host_callback *adopted, void *context)
{
    *follower = (struct follower){.host = loop_host(loop),
                                  .map = group_map_new(),
                                  .settings = SETTINGS_DEFAULT,
                                  .loop = loop,
                                  .adopted = adopted,
                                  .context = context,
                                  .contacts = g_array_new(FALSE, FALSE, sizeof(uint64_t))};
    follower->finder = routing_start(follower->host, follower->map, &follower->settings, &follower->catalog);
}

void follower_fini(struct follower *follower)
{
    host_cancel(follower->host, follower->request);
    timer_stop(follower->host, &follower->pause);
    g_array_unref(follower->contacts);
    finder_free(follower->finder);
    group_map_free(follower->map);
    catalog_unref(follower->catalog);
}

static void ask_after(struct follower *follower, uint64_t delay_ms)
{
    if (follower->request == 0)
        timer_start(follower->host, &follower->pause, delay_ms, ask, follower);
}

/* An address that a connection has shown to work stands until the catalog has news of that node. */
static void fill_address_book(struct follower *follower, const struct catalog *previous)
{
    g_array_set_size(follower->contacts, 0);
    for (unsigned i = 0; i < follower->catalog->nodes->len; i++) {
        const struct catalog_node *node = follower->catalog->nodes->pdata[i];
        uint64_t id = node->member.node;
        const struct catalog_node *before = previous ? catalog_find_node(previous, id) : NULL;
        if (id == host_id(follower->host))
            continue;
        if (!loop_address(follower->loop, id) || (before && strcmp(before->address, node->address) != 0))
            loop_set_address(follower->loop, id, node->address);
        if (node->member.incarnation != 0)
            g_array_append_val(follower->contacts, id);
    }
}

void follower_offer(struct follower *follower, struct catalog *catalog, bool confirmed)
{
    if (confirmed && !follower->confirmed) {
        follower->confirmed = true;
        condition_wake_all(follower->host, &follower->changed);
    }
    if (follower->catalog && catalog->generation <= follower->catalog->generation)
        return;
    g_autoptr(catalog_t) previous = follower->catalog;
    follower->catalog = catalog_ref(catalog);
    follower->settings = catalog->settings;
    catalog_fill_map(catalog, previous, follower->map);
    fill_address_book(follower, previous);
    ask_after(follower, 0);
    condition_wake_all(follower->host, &follower->changed);
    if (follower->adopted)
        follower->adopted(follower->context);
}

void follower_introduce(struct follower *follower, uint64_t node)
{
    if (node == host_id(follower->host))
        return;
    g_array_append_val(follower->contacts, node);
    follower_fetch(follower, node);
}

static void drop_question(struct follower *follower)
{
    host_cancel(follower->host, follower->request);
    follower->request = 0;
}

void follower_fetch(struct follower *follower, uint64_t node)
{
    if (follower->holding)
        drop_question(follower);
    follower->source = node;
    ask_after(follower, 0);
}

void follower_doubt(struct follower *follower)
{
    drop_question(follower); /* Its answer may be from before. */
    follower->confirmed = follower->placed = false;
    follower->shunned = follower->answered = 0;
    condition_wake_all(follower->host, &follower->changed);
    ask_after(follower, 0);
}

/* Returns false for a copy that cannot be read. */
static bool take_reply(struct follower *follower, const struct message *message)
{
    const Wire__FollowReply *reply = message->body;
    g_autoptr(catalog_t) catalog = NULL;
    struct error error = {0};
    if (message->bulk && catalog_unpack(slice_of_bytes(message->bulk), &catalog, &error) != 0 &&
        follower->refusal.code == 0 && follower->catalog)
        log_warning("cannot follow the catalog: %s", error.text);
    follower->refusal = error;
    if (error.code != 0 || (!catalog && !follower->catalog)) {
        condition_wake_all(follower->host, &follower->changed);
        return false;
    }
    follower_offer(follower, catalog ? catalog : follower->catalog, reply->from_steward);
    group_map_learn_wire(follower->map, reply->hint);
    return true;
}

static void move_on(struct follower *follower)
{
    follower->shunned = follower->asked;
    follower->placed = follower->confirmed;
    follower->moves++;
}

static void on_reply(void *context, struct message *message)
{
    struct follower *follower = context;
    follower->request = 0;
    if (message && take_reply(follower, message)) {
        const Wire__FollowReply *reply = message->body;
        /* A node that is not the one wanted gets one hold and no more. */
        bool is_wanted = follower->confirmed ? follower->placed && reply->in_touch : reply->from_steward;
        if (follower->holding && !is_wanted)
            move_on(follower);
        follower->answered = follower->asked;
        follower->failures = 0;
        ask_after(follower, 0);
    } else {
        move_on(follower);
        follower->answered = 0;
        uint64_t pause_ms = MIN((uint64_t)follower->failures * PAUSE_STEP_MS, PAUSE_MAX_MS);
        ask_after(follower, pause_ms);
        follower->failures++;
    }
    if (message)
        message_free(message);
}

/* Any but the shunned one and this node, if there is a choice. */
static uint64_t pick(struct follower *follower, const uint64_t *nodes, size_t count)
{
    size_t start = host_random(follower->host) % count;
    for (size_t i = 0; i < count; i++) {
        uint64_t node = nodes[(start + i) % count];
        if (node != follower->shunned && node != host_id(follower->host))
            return node;
    }
    return nodes[start];
}

static uint64_t choose_node(struct follower *follower)
{
    const struct group_hint *group = group_map_get(follower->map, CATALOG_PARTITION);
    if (!follower->placed && group->home != 0 && group->home != follower->shunned &&
        group->home != host_id(follower->host))
        return group->home;
    if (follower->answered != 0 && follower->answered != follower->shunned)
        return follower->answered;
    /* The catalog's members know the steward, unless they have all been replaced since. */
    if (!follower->confirmed && group->count > 1 && follower->moves % MOVES_PER_STRANGER != 0)
        return pick(follower, group->nodes, group->count);
    return pick(follower, &g_array_index(follower->contacts, uint64_t, 0), follower->contacts->len);
}

static void ask(void *context)
{
    struct follower *follower = context;
    bool left_to_gossip = follower->confirmed && id_is_node(host_id(follower->host));
    if (follower->source == 0 && (left_to_gossip || follower->contacts->len == 0))
        return;
    follower->asked = follower->source != 0 ? follower->source : choose_node(follower);
    /* The first question is answered at once, to learn who the steward is. */
    follower->holding = follower->source == 0 && follower->asked == follower->answered;
    follower->source = 0;
    Wire__Follow body = WIRE__FOLLOW__INIT;
    body.generation = follower->catalog ? follower->catalog->generation : 0;
    body.hold = follower->holding;
    struct request request = {.to = follower->asked,
                              .kind = WIRE__NODE_KIND__NODE_KIND_FOLLOW,
                              .body = &body,
                              .reply_type = &wire__follow_reply__descriptor,
                              .timeout_ms = ANSWER_MS + (body.hold ? FOLLOW_HOLD_MS : 0)};
    follower->request = host_request(follower->host, &request, on_reply, follower);
}
