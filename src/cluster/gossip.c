/* The messages, and what a node does each period. Patience is counted in periods that this node has lived
 * through and not in time, so a slow machine is also slow to judge. */
#include "cluster/gossip_i.h"

#include "net/credentials.h"

enum {
    HELPERS = 3,
    SHUFFLE_PERIODS = 30,
    FLOODS_PER_PERIOD = 20, /* Of rumors, which come in crowds and are gathered meanwhile. */
};

static uint64_t period_ms(const struct gossip *gossip)
{
    return gossip->options.settings->gossip_period_ms;
}

/* ---- Sending ---- */

/* `rumors` may be NULL. */
static void send_gossip(struct gossip *gossip, uint64_t to, unsigned kind, uint64_t asker, GArray *rumors)
{
    Wire__Gossip body = WIRE__GOSSIP__INIT;
    body.generation = gossip->generation;
    body.digest = gossip->digest;
    body.asker = asker;

    body.n_rumors = rumors ? rumors->len : 0;
    g_autofree Wire__GossipRumor **rumor_pointers = g_new(Wire__GossipRumor *, body.n_rumors);
    for (size_t i = 0; i < body.n_rumors; i++)
        rumor_pointers[i] = &g_array_index(rumors, Wire__GossipRumor, i);
    body.rumors = rumor_pointers;

    Wire__GossipSample samples[SAMPLES_SENT], *sample_pointers[SAMPLES_SENT];
    body.n_samples = kind == WIRE__GOSSIP_KIND__GOSSIP_KIND_NEWS ? 0 : samples_pick(gossip, samples);
    for (size_t i = 0; i < body.n_samples; i++)
        sample_pointers[i] = &samples[i];
    body.samples = sample_pointers;
    host_send(gossip->host, to, kind, &body, NULL);
}

static void send_check(struct gossip *gossip, uint64_t to, uint64_t asker)
{
    send_gossip(gossip, to, WIRE__GOSSIP_KIND__GOSSIP_KIND_CHECK, asker, NULL);
}

static void send_about(struct gossip *gossip, uint64_t to, unsigned kind, uint64_t node)
{
    Wire__GossipAbout body = WIRE__GOSSIP_ABOUT__INIT;
    body.node = node;
    host_send(gossip->host, to, kind, &body, NULL);
}

/* The view is mended afterwards, so that a peer hears of its own accusation. */
static void flood(void *context)
{
    struct gossip *gossip = context;
    g_autoptr(GArray) fresh = rumors_take_fresh(gossip);
    uint64_t peers[GOSSIP_VIEW_SIZE];
    unsigned count = gossip_view(gossip, peers);
    for (unsigned i = 0; i < count; i++)
        send_gossip(gossip, peers[i], WIRE__GOSSIP_KIND__GOSSIP_KIND_NEWS, 0, fresh);
    view_mend(gossip);
}

static void flood_soon(struct gossip *gossip)
{
    if (!timer_is_running(&gossip->flood_timer))
        timer_start(gossip->host, &gossip->flood_timer, period_ms(gossip) / FLOODS_PER_PERIOD, flood, gossip);
}

/* ---- Checks ---- */

static struct check *find_check(struct gossip *gossip, uint64_t node)
{
    for (size_t i = 0; i < CHECKS_MAX; i++)
        if (gossip->checks[i].node == node)
            return &gossip->checks[i];
    return NULL;
}

static void begin_check(struct gossip *gossip, uint64_t node)
{
    struct check *unused = find_check(gossip, 0);
    if (node == 0 || !unused || find_check(gossip, node))
        return;
    *unused = (struct check){.node = node, .rounds = 1};
    send_check(gossip, node, 0);
}

static void end_check(struct gossip *gossip, uint64_t node)
{
    struct check *check = find_check(gossip, node);
    if (check)
        check->node = 0;
}

static void ask_helpers(struct gossip *gossip, uint64_t node)
{
    uint64_t peers[GOSSIP_VIEW_SIZE];
    unsigned count = gossip_view(gossip, peers), asked = 0;
    for (unsigned i = 0; i < count && asked < HELPERS; i++) {
        uint64_t helper = peers[(gossip->periods + i) % count];
        if (helper != node) {
            send_about(gossip, helper, WIRE__GOSSIP_KIND__GOSSIP_KIND_TRY, node);
            asked++;
        }
    }
}

static void pursue_check(struct gossip *gossip, struct check *check)
{
    if (rumors_accuse(gossip, check->node)) {
        check->node = 0;
    } else if (check->rounds++ < CHECK_ROUNDS) {
        send_check(gossip, check->node, 0);
        ask_helpers(gossip, check->node);
    } else {
        rumors_add_accusation(gossip, check->node);
        flood_soon(gossip);
        check->node = 0;
    }
}

/* ---- Each period ---- */

/* After a stall, the answers may be waiting unread. */
static void excuse_stall(struct gossip *gossip)
{
    uint64_t now_ms = host_now_ms(gossip->host);
    uint64_t late_ms = now_ms - MIN(now_ms, gossip->period_due_ms);
    if (late_ms > period_ms(gossip))
        memset(gossip->checks, 0, sizeof gossip->checks);
    if (late_ms > CHECK_ROUNDS * period_ms(gossip) && gossip->options.was_away)
        gossip->options.was_away(gossip->options.context);
}

static void begin_checks(struct gossip *gossip)
{
    uint64_t peers[GOSSIP_VIEW_SIZE];
    unsigned count = gossip_view(gossip, peers);
    if (count > 0)
        begin_check(gossip, peers[0]);
    if (count > 1)
        begin_check(gossip, peers[1 + gossip->periods % (count - 1)]);
    /* This ends splits. Each absent node is tried about once a period, however many nodes there are. */
    uint64_t anyone = roster_draw(gossip);
    if (rumors_accuse(gossip, anyone))
        send_check(gossip, anyone, 0);
}

static void on_period(void *context);

static void await_period(struct gossip *gossip, uint64_t delay_ms)
{
    gossip->period_due_ms = host_now_ms(gossip->host) + delay_ms;
    timer_start(gossip->host, &gossip->period_timer, delay_ms, on_period, gossip);
}

static void on_period(void *context)
{
    struct gossip *gossip = context;
    gossip->periods++;
    excuse_stall(gossip);
    rumors_age(gossip);
    view_mend(gossip);
    if (host_random(gossip->host) % SHUFFLE_PERIODS == 0)
        view_shuffle(gossip);
    for (size_t i = 0; i < CHECKS_MAX; i++)
        if (gossip->checks[i].node != 0)
            pursue_check(gossip, &gossip->checks[i]);
    begin_checks(gossip);
    await_period(gossip, period_ms(gossip));
}

/* ---- Receiving ---- */

static void take_gossip(struct gossip *gossip, const struct message *message)
{
    const Wire__Gossip *body = message->body;
    if (rumors_take(gossip, body))
        flood_soon(gossip);
    samples_take(gossip, body);
    if (body->generation > gossip->generation && gossip->options.behind)
        gossip->options.behind(gossip->options.context, message->from);

    bool differs = body->digest != gossip->digest && message->kind != WIRE__GOSSIP_KIND__GOSSIP_KIND_NEWS;
    g_autoptr(GArray) rumors = differs ? rumors_all(gossip) : NULL;
    if (message->kind == WIRE__GOSSIP_KIND__GOSSIP_KIND_CHECK)
        send_gossip(gossip, message->from, WIRE__GOSSIP_KIND__GOSSIP_KIND_ANSWER, body->asker, rumors);
    else if (differs)
        send_gossip(gossip, message->from, WIRE__GOSSIP_KIND__GOSSIP_KIND_NEWS, 0, rumors);

    if (message->kind != WIRE__GOSSIP_KIND__GOSSIP_KIND_ANSWER)
        return;
    end_check(gossip, message->from);
    if (body->asker != 0)
        send_about(gossip, body->asker, WIRE__GOSSIP_KIND__GOSSIP_KIND_VOUCH, message->from);
}

static void on_gossip(void *context, struct message *message)
{
    if (id_is_node(message->from))
        take_gossip(context, message);
    message_free(message);
}

static void on_about(void *context, struct message *message)
{
    struct gossip *gossip = context;
    const Wire__GossipAbout *body = message->body;
    if (id_is_node(message->from) && roster_has(gossip, body->node)) {
        if (message->kind == WIRE__GOSSIP_KIND__GOSSIP_KIND_TRY)
            send_check(gossip, body->node, message->from);
        else
            end_check(gossip, body->node);
    }
    message_free(message);
}

/* ---- The module ---- */

static void set_handlers(struct gossip *gossip, host_handler *of_gossip, host_handler *of_about)
{
    struct host *host = gossip->host;
    host_handle(host, WIRE__GOSSIP_KIND__GOSSIP_KIND_CHECK, &wire__gossip__descriptor, of_gossip, gossip);
    host_handle(host, WIRE__GOSSIP_KIND__GOSSIP_KIND_ANSWER, &wire__gossip__descriptor, of_gossip, gossip);
    host_handle(host, WIRE__GOSSIP_KIND__GOSSIP_KIND_NEWS, &wire__gossip__descriptor, of_gossip, gossip);
    host_handle(host, WIRE__GOSSIP_KIND__GOSSIP_KIND_TRY, &wire__gossip_about__descriptor, of_about, gossip);
    host_handle(host, WIRE__GOSSIP_KIND__GOSSIP_KIND_VOUCH, &wire__gossip_about__descriptor, of_about,
                gossip);
}

struct gossip *gossip_new(const struct gossip_options *options)
{
    struct gossip *gossip = g_new(struct gossip, 1);
    *gossip = (struct gossip){.options = *options,
                              .host = options->host,
                              .roster = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
                              .rumors = rumors_new()};
    set_handlers(gossip, on_gossip, on_about);
    await_period(gossip, 0);
    return gossip;
}

void gossip_free(struct gossip *gossip)
{
    set_handlers(gossip, NULL, NULL);
    timer_stop(gossip->host, &gossip->period_timer);
    timer_stop(gossip->host, &gossip->flood_timer);
    g_tree_destroy(gossip->rumors);
    g_array_unref(gossip->roster);
    g_free(gossip);
}

void gossip_set_roster(struct gossip *gossip, GArray *ids)
{
    g_autoptr(GArray) previous = gossip->roster;
    gossip->roster = g_array_ref(ids);
    rumors_drop_strangers(gossip);
    view_mend(gossip);
}

void gossip_set_generation(struct gossip *gossip, uint64_t generation)
{
    if (generation > gossip->generation)
        timer_start(gossip->host, &gossip->flood_timer, 0, flood, gossip);
    gossip->generation = generation;
}
