#include "cluster/finder.h"

#include "cluster/chord.h"

enum {
    ANSWER_MS = 1000,
    REST_MS = 1000, /* After a lookup, before another of the same group. */
    HOPS_MAX = 32,
    RUNNING_MAX = 64, /* Doubts beyond that are dropped; they come again. */
    BETTER_MAX = 2,
    FAR = PREFIX_BITS + 1, /* The distance of a group in another half or table. */
};

struct finder {
    struct host *host;
    struct group_map *map;
    const struct settings *settings;
    const struct own_groups *own; /* NULL for a client. */
    void *context;
    GHashTable *lookups; /* By group; running or resting. */
    unsigned running;
    uint64_t periods; /* Starts anywhere, so that nodes differ in which finger they look up, and when. */
    struct timer period;
    struct finder_counters counters;
};

/* A node to ask, and how far its group is from the target. */
struct lead {
    uint64_t node;
    unsigned distance;
};

struct lookup {
    uint64_t group;
    struct finder *finder;
    GArray *leads;
    uint64_t asked[HOPS_MAX];
    unsigned hops;
    bool has_widened;
    uint64_t request;
    struct timer timer;
};

/* ---- Groups as vertices ---- */

static bool same_half(uint64_t one, uint64_t other)
{
    return partition_table(one) == partition_table(other) && partition_half(one) == partition_half(other);
}

static bool overlap(uint64_t one, uint64_t other)
{
    return partition_covers(one, other) || partition_covers(other, one);
}

/* Groups split one by one, so the graph is always drawn with the target's bits. */
static uint32_t vertex_of(uint64_t group, uint64_t target)
{
    return partition_first_prefix(group) >> (PREFIX_BITS - partition_bits(target));
}

static uint64_t group_at(uint32_t vertex, uint64_t target)
{
    return partition_at(partition_table(target), partition_half(target), partition_bits(target), vertex);
}

static unsigned distance_of(uint64_t group, uint64_t target)
{
    if (!same_half(group, target))
        return FAR;
    if (overlap(group, target))
        return 0;
    return chord_distance(partition_bits(target), vertex_of(group, target), vertex_of(target, target));
}

static uint64_t finger_of(uint64_t group, unsigned level)
{
    return group_at(chord_finger(partition_bits(group), vertex_of(group, group), level), group);
}

static GArray *list_own(const struct finder *finder)
{
    GArray *groups = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    if (finder->own)
        finder->own->list(finder->context, groups);
    return groups;
}

struct search {
    uint64_t target, best;
    unsigned distance, distance_min;
};

static void consider(void *context, uint64_t group, const struct group_hint *hint)
{
    struct search *search = context;
    unsigned distance = distance_of(group, search->target);
    if (hint->count > 0 && distance >= search->distance_min && distance < search->distance) {
        search->best = group;
        search->distance = distance;
    }
}

/* 0 if there is none. */
static uint64_t nearest_cached(const struct finder *finder, uint64_t target, unsigned distance_min)
{
    struct search search = {.target = target, .distance = FAR + 1, .distance_min = distance_min};
    group_map_each(finder->map, consider, &search);
    return search.best;
}

/* The next step from the best of the node's own groups, or 0 if it has none in that half. */
static uint64_t best_finger(const GArray *own, uint64_t target)
{
    g_autofree uint32_t *vertices = g_new(uint32_t, own->len);
    size_t count = 0;
    for (unsigned i = 0; i < own->len; i++)
        if (same_half(g_array_index(own, uint64_t, i), target))
            vertices[count++] = vertex_of(g_array_index(own, uint64_t, i), target);
    if (count == 0)
        return 0;
    unsigned bits = partition_bits(target);
    uint32_t to = vertex_of(target, target);
    return group_at(chord_step(bits, chord_nearest(bits, vertices[0], vertices, count, to), to), target);
}

/* ---- Answering ---- */

static bool answer_as_member(struct finder *finder, const struct message *message, uint64_t group)
{
    struct group_hint hint;
    Wire__Located reply = WIRE__LOCATED__INIT;
    reply.has_lease = finder->own->describe(finder->context, group, &hint);
    if (hint.count == 0)
        return false;
    Wire__GroupHint mine = group_hint_to_wire(group, &hint);
    reply.mine = &mine;
    host_reply(finder->host, message, &reply, NULL);
    return true;
}

static void answer(struct finder *finder, const struct message *message, uint64_t target)
{
    g_autoptr(GArray) own = list_own(finder);
    for (unsigned i = 0; i < own->len; i++) {
        uint64_t group = g_array_index(own, uint64_t, i);
        if (overlap(group, target) && answer_as_member(finder, message, group))
            return;
    }
    uint64_t groups[BETTER_MAX] = {best_finger(own, target), nearest_cached(finder, target, 0)};
    struct group_hint hints[BETTER_MAX];
    Wire__GroupHint wires[BETTER_MAX];
    Wire__GroupHint *better[BETTER_MAX];
    Wire__Located reply = WIRE__LOCATED__INIT;
    reply.better = better;
    for (unsigned i = 0; i < BETTER_MAX; i++) {
        if (groups[i] == 0 || (i > 0 && groups[i] == groups[0]))
            continue;
        hints[i] = *group_map_peek(finder->map, groups[i]);
        wires[i] = group_hint_to_wire(groups[i], &hints[i]);
        better[reply.n_better++] = &wires[i];
    }
    host_reply(finder->host, message, &reply, NULL);
}

static void on_locate(void *context, struct message *message)
{
    const Wire__Locate *locate = message->body;
    if (partition_is_valid(locate->group))
        answer(context, message, locate->group);
    message_free(message);
}

/* ---- Asking ---- */

static void ask_next(struct lookup *lookup);

static void add_lead(struct lookup *lookup, uint64_t node, unsigned distance)
{
    struct lead lead = {node, distance};
    if (node != 0)
        g_array_append_val(lookup->leads, lead);
}

/* Of leads that are equally near the last is taken, so the home comes before the other members. */
static void add_leads(struct lookup *lookup, uint64_t group, const struct group_hint *hint)
{
    unsigned distance = distance_of(group, lookup->group);
    uint64_t turn = host_random(lookup->finder->host) % GROUP_MEMBERS_MAX;
    for (unsigned i = 0; i < hint->count; i++)
        add_lead(lookup, hint->nodes[(turn + i) % hint->count], distance);
    add_lead(lookup, hint->home, distance);
}

/* Adds the nearest other group in the cache, and the groups that have the target for a finger. */
static void widen(struct lookup *lookup)
{
    struct group_map *map = lookup->finder->map;
    uint64_t target = lookup->group;
    for (unsigned level = 0; level < partition_bits(target); level++) {
        uint32_t vertex = (vertex_of(target, target) - (1U << level)) % (1U << partition_bits(target));
        add_leads(lookup, group_at(vertex, target), group_map_peek(map, group_at(vertex, target)));
    }
    uint64_t nearest = nearest_cached(lookup->finder, target, 1);
    if (nearest != 0)
        add_leads(lookup, nearest, group_map_peek(map, nearest));
    lookup->has_widened = true;
}

static bool was_asked(const struct lookup *lookup, uint64_t node)
{
    for (unsigned i = 0; i < lookup->hops; i++)
        if (lookup->asked[i] == node)
            return true;
    return false;
}

/* Its node is 0 if there is none. */
static struct lead best_lead(const struct lookup *lookup)
{
    struct lead best = {.distance = FAR};
    for (unsigned i = 0; i < lookup->leads->len; i++) {
        struct lead lead = g_array_index(lookup->leads, struct lead, i);
        if (lead.distance <= best.distance && !was_asked(lookup, lead.node))
            best = lead;
    }
    return best;
}

static void free_lookup(void *context)
{
    struct lookup *lookup = context;
    host_cancel(lookup->finder->host, lookup->request);
    timer_stop(lookup->finder->host, &lookup->timer);
    g_array_unref(lookup->leads);
    g_free(lookup);
}

static void end_rest(void *context)
{
    struct lookup *lookup = context;
    g_hash_table_remove(lookup->finder->lookups, &lookup->group);
}

static void end_lookup(struct lookup *lookup, bool found)
{
    struct finder *finder = lookup->finder;
    finder->running--;
    finder->counters.found += found;
    finder->counters.failed += !found;
    timer_start(finder->host, &lookup->timer, REST_MS, end_rest, lookup);
}

/* Returns whether that settles it. A member that knows no home, or less than the map does, may have been
 * left behind. But a group that was founded anew counts its epochs from the start, so its home is believed.
 */
static bool hear_member(struct lookup *lookup, const Wire__Located *reply)
{
    struct group_map *map = lookup->finder->map;
    uint64_t group = reply->mine->group;
    struct group_hint hint;
    if (!group_hint_from_wire(reply->mine, &hint) || !overlap(group, lookup->group))
        return false;
    if (reply->has_lease)
        group_map_replace(map, group, &hint);
    else
        group_map_learn_wire(map, reply->mine);
    add_leads(lookup, group, &hint);
    const struct group_hint *known = group_map_peek(map, group);
    return reply->has_lease || (hint.home != 0 && hint.epoch >= known->epoch && hint.term >= known->term);
}

static bool hear(struct lookup *lookup, const Wire__Located *reply)
{
    if (reply->mine)
        return hear_member(lookup, reply);
    for (size_t i = MIN(reply->n_better, BETTER_MAX); i-- > 0;) {
        struct group_hint hint;
        if (!group_hint_from_wire(reply->better[i], &hint))
            continue;
        /* A plan from another's catalog may be older than this process's own. */
        if (hint.epoch > 0)
            group_map_learn_wire(lookup->finder->map, reply->better[i]);
        add_leads(lookup, reply->better[i]->group, &hint);
    }
    return false;
}

static void on_located(void *context, struct message *message)
{
    struct lookup *lookup = context;
    lookup->request = 0;
    if (message && hear(lookup, message->body))
        end_lookup(lookup, true);
    else
        ask_next(lookup);
    if (message)
        message_free(message);
}

static void ask_next(struct lookup *lookup)
{
    struct finder *finder = lookup->finder;
    if (!lookup->has_widened && best_lead(lookup).distance > 0)
        widen(lookup);
    uint64_t node = best_lead(lookup).node;
    if (node == 0 || lookup->hops == HOPS_MAX) {
        end_lookup(lookup, false);
        return;
    }
    lookup->asked[lookup->hops++] = node;
    finder->counters.hops++;
    Wire__Locate body = WIRE__LOCATE__INIT;
    body.group = lookup->group;
    struct request request = {.to = node,
                              .kind = WIRE__HINT_KIND__HINT_KIND_LOCATE,
                              .body = &body,
                              .reply_type = &wire__located__descriptor,
                              .timeout_ms = ANSWER_MS};
    lookup->request = host_request(finder->host, &request, on_located, lookup);
}

static void begin_lookup(void *context)
{
    struct lookup *lookup = context;
    struct group_hint planned;
    add_leads(lookup, lookup->group, group_map_peek(lookup->finder->map, lookup->group));
    if (group_map_differs_from_plan(lookup->finder->map, lookup->group, &planned))
        add_leads(lookup, lookup->group, &planned);
    ask_next(lookup);
}

/* This is called from inside the map, so it leaves the map alone until the timer fires. */
static void on_doubt(void *context, uint64_t group)
{
    struct finder *finder = context;
    if (finder->running == RUNNING_MAX || g_hash_table_contains(finder->lookups, &group))
        return;
    struct lookup *lookup = g_new(struct lookup, 1);
    *lookup = (struct lookup){
        .group = group, .finder = finder, .leads = g_array_new(FALSE, FALSE, sizeof(struct lead))};
    g_hash_table_insert(finder->lookups, &lookup->group, lookup);
    finder->running++;
    timer_start(finder->host, &lookup->timer, 0, begin_lookup, lookup);
}

/* ---- Upkeep ---- */

static void on_period(void *context)
{
    struct finder *finder = context;
    g_autoptr(GArray) kept = list_own(finder);
    unsigned own_count = kept->len;
    for (unsigned i = 0; i < own_count; i++) {
        uint64_t group = g_array_index(kept, uint64_t, i);
        for (unsigned level = 0; level < partition_bits(group); level++) {
            uint64_t finger = finger_of(group, level);
            g_array_append_val(kept, finger);
        }
    }
    if (++finder->periods % FINDER_FINGER_PERIODS == 0 && kept->len > own_count) {
        uint64_t turn = own_count + finder->periods / FINDER_FINGER_PERIODS % (kept->len - own_count);
        on_doubt(finder, g_array_index(kept, uint64_t, turn));
    }
    group_map_trim(finder->map, finder->settings->map_cache_entries, (const uint64_t *)kept->data, kept->len);
    timer_start(finder->host, &finder->period, finder->settings->gossip_period_ms, on_period, finder);
}

struct finder *finder_new(struct host *host, struct group_map *map, const struct settings *settings)
{
    struct finder *finder = g_new(struct finder, 1);
    *finder = (struct finder){.host = host,
                              .map = map,
                              .settings = settings,
                              .lookups = id_table_new(free_lookup),
                              .periods = host_random(host) >> 32};
    group_map_set_doubter(map, on_doubt, finder);
    timer_start(host, &finder->period, settings->gossip_period_ms, on_period, finder);
    return finder;
}

void finder_serve(struct finder *finder, const struct own_groups *own, void *context)
{
    finder->own = own;
    finder->context = context;
    host_handle(finder->host, WIRE__HINT_KIND__HINT_KIND_LOCATE, &wire__locate__descriptor, on_locate,
                finder);
}

void finder_free(struct finder *finder)
{
    host_handle(finder->host, WIRE__HINT_KIND__HINT_KIND_LOCATE, &wire__locate__descriptor, NULL, NULL);
    group_map_set_doubter(finder->map, NULL, NULL);
    timer_stop(finder->host, &finder->period);
    g_hash_table_destroy(finder->lookups);
    g_free(finder);
}

struct finder_counters finder_get_counters(const struct finder *finder)
{
    return finder->counters;
}
