/* Accusations and refutations. An accusation is kept while its node is in the roster. A refutation is kept
 * only until the accusation has died out: should that turn up again, it is refuted again. */
#include "cluster/gossip_i.h"

enum { REFUTATION_PERIODS = 60 };
/* Far beyond any true version or age, and far from overflowing. */
#define NUMBER_MAX ((uint64_t)1 << 60)

static int compare_nodes(gconstpointer a, gconstpointer b, gpointer unused G_GNUC_UNUSED)
{
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

GTree *rumors_new(void)
{
    return g_tree_new_full(compare_nodes, NULL, NULL, g_free);
}

static bool is_accusation(uint64_t version)
{
    return version % 2 == 1;
}

static uint64_t age_of(const struct gossip *gossip, const struct rumor *rumor)
{
    return (uint64_t)((int64_t)host_now_ms(gossip->host) - rumor->born_ms);
}

/* Enters the rumor in the digest, or takes it out again. */
static void toggle_digest(struct gossip *gossip, const struct rumor *rumor)
{
    uint8_t node[sizeof rumor->node];
    put_be64(node, rumor->node);
    if (is_accusation(rumor->version))
        gossip->digest ^= slice_checksum(slice_of(node, sizeof node), rumor->version);
}

static void forget(struct gossip *gossip, struct rumor *rumor)
{
    toggle_digest(gossip, rumor);
    g_tree_remove(gossip->rumors, &rumor->node);
}

static void record(struct gossip *gossip, uint64_t node, uint64_t version, uint64_t age_ms)
{
    struct rumor *rumor = g_tree_lookup(gossip->rumors, &node);
    if (rumor)
        forget(gossip, rumor);
    rumor = g_new(struct rumor, 1);
    *rumor = (struct rumor){.node = node,
                            .version = version,
                            .born_ms = (int64_t)host_now_ms(gossip->host) - (int64_t)age_ms,
                            .fresh = true};
    g_tree_insert(gossip->rumors, &rumor->node, rumor);
    toggle_digest(gossip, rumor);
}

static uint64_t version_of(const struct gossip *gossip, uint64_t node)
{
    const struct rumor *rumor = g_tree_lookup(gossip->rumors, &node);
    return rumor ? rumor->version : 0;
}

bool rumors_accuse(const struct gossip *gossip, uint64_t node)
{
    return is_accusation(version_of(gossip, node));
}

void rumors_add_accusation(struct gossip *gossip, uint64_t node)
{
    if (roster_has(gossip, node) && !rumors_accuse(gossip, node))
        record(gossip, node, version_of(gossip, node) + 1, 0);
}

/* A node that others could not reach may have taken them for down in turn, so they all get time to refute. */
static void refute(struct gossip *gossip, uint64_t version)
{
    for (GTreeNode *each = g_tree_node_first(gossip->rumors); each; each = g_tree_node_next(each))
        ((struct rumor *)g_tree_node_value(each))->periods = 0;
    record(gossip, host_id(gossip->host), version + 1, 0);
    if (gossip->options.was_away)
        gossip->options.was_away(gossip->options.context);
}

static bool is_news(const struct gossip *gossip, const Wire__GossipRumor *heard)
{
    uint64_t known = version_of(gossip, heard->node);
    if (heard->version <= known || heard->version > NUMBER_MAX || heard->age_ms > NUMBER_MAX)
        return false;
    /* Otherwise nodes would teach each other an old refutation for ever. */
    bool is_spent = !is_accusation(heard->version) && !is_accusation(known) &&
                    heard->age_ms >= REFUTATION_PERIODS / 2 * gossip->options.settings->gossip_period_ms;
    return !is_spent && (heard->node == host_id(gossip->host) || roster_has(gossip, heard->node));
}

bool rumors_take(struct gossip *gossip, const Wire__Gossip *body)
{
    bool any = false;
    for (size_t i = 0; i < body->n_rumors; i++) {
        const Wire__GossipRumor *heard = body->rumors[i];
        if (!is_news(gossip, heard))
            continue;
        any = true;
        if (heard->node == host_id(gossip->host) && is_accusation(heard->version))
            refute(gossip, heard->version);
        else
            record(gossip, heard->node, heard->version, heard->age_ms);
    }
    return any;
}

static void append_wire(const struct gossip *gossip, GArray *list, const struct rumor *rumor)
{
    Wire__GossipRumor wire = WIRE__GOSSIP_RUMOR__INIT;
    wire.node = rumor->node;
    wire.version = rumor->version;
    wire.age_ms = age_of(gossip, rumor);
    g_array_append_val(list, wire);
}

GArray *rumors_all(const struct gossip *gossip)
{
    GArray *list = g_array_new(FALSE, FALSE, sizeof(Wire__GossipRumor));
    for (GTreeNode *each = g_tree_node_first(gossip->rumors); each; each = g_tree_node_next(each))
        append_wire(gossip, list, g_tree_node_value(each));
    return list;
}

GArray *rumors_take_fresh(struct gossip *gossip)
{
    GArray *list = g_array_new(FALSE, FALSE, sizeof(Wire__GossipRumor));
    for (GTreeNode *each = g_tree_node_first(gossip->rumors); each; each = g_tree_node_next(each)) {
        struct rumor *rumor = g_tree_node_value(each);
        if (rumor->fresh)
            append_wire(gossip, list, rumor);
        rumor->fresh = false;
    }
    return list;
}

void rumors_age(struct gossip *gossip)
{
    for (GTreeNode *each = g_tree_node_first(gossip->rumors); each;) {
        struct rumor *rumor = g_tree_node_value(each);
        each = g_tree_upper_bound(gossip->rumors, &rumor->node);
        if (rumor->periods < REFUTATION_PERIODS)
            rumor->periods++;
        else if (!is_accusation(rumor->version))
            forget(gossip, rumor);
    }
}

void rumors_drop_strangers(struct gossip *gossip)
{
    for (GTreeNode *each = g_tree_node_first(gossip->rumors); each;) {
        struct rumor *rumor = g_tree_node_value(each);
        each = g_tree_upper_bound(gossip->rumors, &rumor->node);
        if (!roster_has(gossip, rumor->node))
            forget(gossip, rumor);
    }
}

struct peer_status gossip_status(const struct gossip *gossip, uint64_t node)
{
    const struct rumor *rumor = g_tree_lookup(gossip->rumors, &node);
    if (!rumor || !is_accusation(rumor->version))
        return (struct peer_status){node, PEER_UP, 0};
    return (struct peer_status){node, rumor->periods < GOSSIP_SUSPECT_PERIODS ? PEER_SUSPECT : PEER_DOWN,
                                age_of(gossip, rumor)};
}

GArray *gossip_absent(const struct gossip *gossip)
{
    GArray *absent = g_array_new(FALSE, FALSE, sizeof(struct peer_status));
    for (GTreeNode *each = g_tree_node_first(gossip->rumors); each; each = g_tree_node_next(each)) {
        struct peer_status status = gossip_status(gossip, *(const uint64_t *)g_tree_node_key(each));
        if (status.state != PEER_UP)
            g_array_append_val(absent, status);
    }
    return absent;
}
