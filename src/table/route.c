#include "table/route.h"

enum {
    ANSWER_MS = 1500, /* Longer than a home keeps a request waiting. */
    EAGER_ATTEMPTS = 3,
    WATCH_MS = 200,
    PAUSE_MS = 25,
    PAUSE_MS_MAX = 200,
    /* Members go on naming a dead home until they have elected another. */
    SUSPECT_MS = 400,
};

static void send_attempt(void *context);

void route_init(struct route *route, struct host *host, struct group_map *map, unsigned kind,
                uint64_t partition, route_done *done, void *context)
{
    *route = (struct route){.host = host, .map = map, .kind = kind, .done = done, .context = context};
    route->since_ms = host_now_ms(host);
    wire__home_request__init(&route->request);
    route->request.partition = partition;
}

static uint64_t choose_target(struct route *route, const struct group_hint *hint)
{
    uint64_t avoided = host_now_ms(route->host) < route->suspect_until_ms ? route->suspect : 0;
    if (hint->home != 0 && hint->home != avoided)
        return hint->home;
    for (unsigned i = 0; i < hint->count; i++) {
        uint64_t node = hint->nodes[(route->attempts + i) % hint->count];
        if (node != avoided)
            return node;
    }
    return hint->count > 0 ? hint->nodes[0] : hint->home;
}

/* The first few attempts follow hints at once; later ones are waiting for an election, a network or a
 * lookup. */
static void try_again(struct route *route)
{
    route->attempts++;
    if (route->attempts >= EAGER_ATTEMPTS)
        group_map_doubt(route->map, route->request.partition);
    uint64_t pause_ms = route->attempts < EAGER_ATTEMPTS ? 0 : MIN(PAUSE_MS + route->attempts, PAUSE_MS_MAX);
    timer_start(route->host, &route->timer, pause_ms, send_attempt, route);
}

static void suspect_target(struct route *route)
{
    const struct group_hint *hint = group_map_get(route->map, route->request.partition);
    if (hint->home != route->target && hint->home != 0)
        return;
    route->suspect = route->target;
    route->suspect_until_ms = host_now_ms(route->host) + SUSPECT_MS;
}

static void on_answer(void *context, struct message *message)
{
    struct route *route = context;
    route->pending = 0;
    timer_stop(route->host, &route->timer);
    const Wire__HomeReply *reply = message ? message->body : NULL;
    if (reply)
        group_map_learn_wire(route->map, reply->hint);
    else
        route->silences++;
    if (reply && reply->status != WIRE__HOME_STATUS__HOME_STATUS_NOT_HOME &&
        reply->status != WIRE__HOME_STATUS__HOME_STATUS_RETRY) {
        route->done(route->context, message);
        return;
    }
    if (!reply || reply->status == WIRE__HOME_STATUS__HOME_STATUS_NOT_HOME)
        suspect_target(route);
    if (message)
        message_free(message);
    try_again(route);
}

/* Another request may learn of a new home while this one waits for a frozen node. */
static void watch_for_new_home(void *context)
{
    struct route *route = context;
    const struct group_hint *hint = group_map_get(route->map, route->request.partition);
    if (hint->term > route->target_term && hint->home != route->target) {
        route_stop(route);
        send_attempt(route);
        return;
    }
    timer_start(route->host, &route->timer, WATCH_MS, watch_for_new_home, route);
}

static void report_table_gone(void *context)
{
    struct route *route = context;
    route->done(route->context, NULL);
}

static void send_attempt(void *context)
{
    struct route *route = context;
    if (!group_map_table(route->map, partition_table(route->request.partition))) {
        timer_start(route->host, &route->timer, 0, report_table_gone, route);
        return;
    }
    const struct group_hint *hint = group_map_get(route->map, route->request.partition);
    route->target = choose_target(route, hint);
    route->target_term = hint->term;
    if (route->target == 0) {
        try_again(route);
        return;
    }
    route->sent_ms = host_now_ms(route->host);
    route->request.age_ms = route->sent_ms - route->since_ms;
    /* A large batch on a slow link gets longer with each silence. */
    uint64_t transfer_ms = slice_of_bytes(route->bulk).size / 2048 * (1 + MIN(route->silences, 16));
    struct request request = {
        .to = route->target,
        .kind = route->kind,
        .body = &route->request,
        .bulk = route->bulk,
        .reply_type = &wire__home_reply__descriptor,
        .timeout_ms = ANSWER_MS + transfer_ms + (uint64_t)MIN(route->silences, 8) * WATCH_MS,
    };
    route->pending = host_request(route->host, &request, on_answer, route);
    timer_start(route->host, &route->timer, WATCH_MS, watch_for_new_home, route);
}

void route_start(struct route *route)
{
    route->attempts = route->silences = 0;
    send_attempt(route);
}

void route_stop(struct route *route)
{
    if (!route->host)
        return;
    host_cancel(route->host, route->pending);
    route->pending = 0;
    timer_stop(route->host, &route->timer);
}

bool route_is_running(const struct route *route)
{
    return timer_is_running(&route->timer);
}
