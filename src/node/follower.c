#include "node/follower.h"

#include "base/log.h"
#include "proto/node.pb-c.h"

enum { ANSWER_MS = 1000, PAUSE_STEP_MS = 20, PAUSE_MAX_MS = 250 };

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
    follower->turn = host_random(follower->host);
}

void follower_fini(struct follower *follower)
{
    host_cancel(follower->host, follower->request);
    timer_stop(follower->host, &follower->pause);
    g_array_unref(follower->contacts);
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
    follower->turn = follower->contacts->len;
    g_array_append_val(follower->contacts, node);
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

static void on_reply(void *context, struct message *message)
{
    struct follower *follower = context;
    follower->request = 0;
    if (message && take_reply(follower, message)) {
        const Wire__FollowReply *reply = message->body;
        /* A node that is not the steward may be cut off from it, so it gets one hold and no more. */
        if (follower->answered == follower->asked && !reply->from_steward) {
            follower->shunned = follower->asked;
            follower->turn++;
        }
        follower->answered = follower->asked;
        follower->failures = 0;
        ask_after(follower, 0);
    } else {
        follower->shunned = follower->asked;
        follower->answered = 0;
        follower->turn++;
        ask_after(follower, MIN((uint64_t)follower->failures * PAUSE_STEP_MS, PAUSE_MAX_MS));
        follower->failures++;
    }
    if (message)
        message_free(message);
}

static uint64_t choose_node(const struct follower *follower)
{
    uint64_t steward = group_map_get(follower->map, CATALOG_PARTITION)->home;
    if (steward != 0 && steward != follower->shunned && steward != host_id(follower->host))
        return steward;
    return g_array_index(follower->contacts, uint64_t, follower->turn % follower->contacts->len);
}

static void ask(void *context)
{
    struct follower *follower = context;
    if (follower->contacts->len == 0)
        return;
    follower->asked = choose_node(follower);
    Wire__Follow body = WIRE__FOLLOW__INIT;
    body.generation = follower->catalog ? follower->catalog->generation : 0;
    /* The first question is answered at once, to learn who the steward is. */
    body.hold = follower->asked == follower->answered;
    struct request request = {.to = follower->asked,
                              .kind = WIRE__NODE_KIND__NODE_KIND_FOLLOW,
                              .body = &body,
                              .reply_type = &wire__follow_reply__descriptor,
                              .timeout_ms = ANSWER_MS + (body.hold ? FOLLOW_HOLD_MS : 0)};
    follower->request = host_request(follower->host, &request, on_reply, follower);
}
