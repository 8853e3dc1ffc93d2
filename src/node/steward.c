/* What a node does to the catalog by itself. Every node keeps its own entry right. The catalog's home is the
 * steward: it reads each change, which its publisher passes on, lets the planner answer it, and surveys the
 * nodes to see who is away and which moves can go on. Two nodes that both take themselves for the steward do
 * no harm, because every change is a transaction. */
#include "node/running.h"

#include <errno.h>

#include "base/log.h"
#include "cluster/planner.h"
#include "node/entry.h"
#include "node/moves.h"
#include "node/watch.h"
#include "proto/node.pb-c.h"

enum { ROUND_MS = 250, EAGER_ROUND_MS = 20, EAGER_ROUNDS = 150, GREETING_MS = 1000 };
/* Between surveys. */
enum { BUSY_PAUSE_MS = 50, SLOW_PAUSE_MS = 2000, PAUSE_DIVISOR = 16, PAUSE_PER_NODE_MS = 5 };
#define NO_SURVEY UINT64_MAX

struct steward {
    struct node *node;
    bool in_office;
    uint64_t blind_ms; /* When it last found most nodes silent, or 0. */
    uint64_t planned_generation, next_greeting_ms, changed_ms, surveyed_ms;
    int last_failure;
};

void steward_poke(struct node *node)
{
    node->steward_poked = true;
    condition_wake_all(node->host, &node->steward_wake);
}

static int adjust_plans(struct catalog *catalog, void *context G_GNUC_UNUSED,
                        struct error *error G_GNUC_UNUSED)
{
    planner_adjust(catalog);
    return 0;
}

/* Any message makes the loop dial, and a dial tells the peer this node's address. That can bring back the
 * quorum that writing the address into the catalog needs. */
static void greet_catalog_group(struct node *node)
{
    Wire__CatalogChanged body = WIRE__CATALOG_CHANGED__INIT;
    const struct member_list *plan = &catalog_find_group(node->follower.catalog, CATALOG_PARTITION)->plan;
    for (unsigned slot = 0; slot < plan->count; slot++)
        if (plan->members[slot].node != node->self.member.node)
            host_send(node->host, plan->members[slot].node, WIRE__NODE_KIND__NODE_KIND_CHANGED, &body, NULL);
}

static void greet_via(struct node *node)
{
    struct error error;
    uint64_t id;
    if (loop_connect(node->loop, node->via, GREETING_MS, &id, &error) != 0) {
        log_warning("--via: %s", error.text);
        return;
    }
    host_lock(node->host);
    follower_introduce(&node->follower, id);
    host_unlock(node->host);
}

/* What one round of looking after the nodes and moves has found. */
struct findings {
    struct catalog *catalog;
    GArray *overdue; /* As in node/watch.h. */
    struct survey *survey;
};

static int advance(struct catalog *catalog, void *context, struct error *error G_GNUC_UNUSED)
{
    const struct findings *findings = context;
    /* The survey says nothing about plans that are newer than it. */
    if (catalog->generation != findings->catalog->generation)
        return 0;
    if (watch_mark_nodes(catalog, findings->survey, findings->overdue))
        planner_adjust(catalog);
    else
        moves_advance(catalog, findings->survey);
    return 0;
}

/* With the lock held. Returns how long a pause between surveys the state of the cluster allows. */
static uint64_t consult_gossip(const struct steward *steward, struct findings *findings)
{
    const struct catalog *catalog = findings->catalog;
    uint64_t now_ms = host_now_ms(steward->node->host), sighted_ms = now_ms - steward->blind_ms;
    /* Moves that take long are looked at less often. */
    uint64_t pause_ms = CLAMP((now_ms - steward->changed_ms) / PAUSE_DIVISOR, BUSY_PAUSE_MS, SLOW_PAUSE_MS);
    if (!moves_are_wanted(catalog))
        pause_ms = NO_SURVEY;
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const struct catalog_node *node = catalog->nodes->pdata[i];
        struct peer_status status = gossip_status(steward->node->gossip, node->member.node);
        bool overdue = !node->absent && node->member.incarnation != 0 && status.state == PEER_DOWN &&
                       status.silent_ms >= catalog->settings.repair_after_ms;
        /* Time in which most nodes were silent counts against none. */
        if (overdue && (steward->blind_ms == 0 || sighted_ms >= catalog->settings.repair_after_ms))
            g_array_append_val(findings->overdue, node->member.node);
        if (overdue || (node->absent && status.state == PEER_UP))
            pause_ms = MIN(pause_ms, ROUND_MS);
        if (node->closed)
            pause_ms = MIN(pause_ms, SLOW_PAUSE_MS);
    }
    return pause_ms;
}

/* Waiting for a node that is long gone would slow every round. */
static bool may_answer(const void *context, uint64_t id)
{
    const struct node *node = context;
    return !planner_has_given_up(node->follower.catalog, id) ||
           gossip_status(node->gossip, id).state != PEER_DOWN;
}

/* A cluster at rest is not surveyed. */
static int look_after_moves(struct steward *steward, struct error *error)
{
    struct node *node = steward->node;
    host_lock(node->host);
    g_autoptr(catalog_t) catalog = catalog_ref(node->follower.catalog);
    g_autoptr(GArray) overdue = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct findings findings = {.catalog = catalog, .overdue = overdue};
    uint64_t pause_ms = consult_gossip(steward, &findings), now_ms = host_now_ms(node->host);
    host_unlock(node->host);
    if (pause_ms == NO_SURVEY ||
        now_ms < steward->surveyed_ms + pause_ms + (uint64_t)catalog->nodes->len * PAUSE_PER_NODE_MS)
        return 0;
    steward->surveyed_ms = now_ms;
    findings.survey = survey_take_from(node->host, catalog, may_answer, node);
    int rc = 0;
    if (watch_is_blind(findings.survey))
        steward->blind_ms = now_ms;
    else
        rc = editor_change(node->editor, advance, &findings, error);
    survey_free(findings.survey);
    return rc;
}

static int plan(struct steward *steward, struct error *error)
{
    struct node *node = steward->node;
    int rc = editor_refresh(node->editor, error);
    if (rc != 0)
        return rc;
    host_lock(node->host);
    uint64_t generation = node->follower.catalog->generation;
    if (!steward->in_office)
        publisher_release(node->publisher);
    steward->in_office = true;
    if (generation != steward->planned_generation)
        steward->changed_ms = host_now_ms(node->host);
    host_unlock(node->host);

    if (generation != steward->planned_generation)
        rc = editor_change(node->editor, adjust_plans, NULL, error);
    if (rc != 0)
        return rc;
    steward->planned_generation = generation;
    return look_after_moves(steward, error);
}

/* With the lock held, which it gives up meanwhile. */
static void do_round(struct steward *steward)
{
    struct node *node = steward->node;
    const struct group *group = groups_find(node->server->groups, CATALOG_PARTITION);
    bool is_home = group && group_has_lease(group);
    bool registered = entry_is_right(node, node->follower.catalog);
    steward->in_office &= is_home;
    if (!registered && host_now_ms(node->host) >= steward->next_greeting_ms) {
        steward->next_greeting_ms = host_now_ms(node->host) + ROUND_MS;
        greet_catalog_group(node);
    }

    struct error error;
    host_unlock(node->host);
    int rc = is_home ? plan(steward, &error) : 0;
    if (rc == 0 && !registered)
        rc = editor_change(node->editor, entry_register, node, &error);
    host_lock(node->host);
    if (rc != 0 && rc != steward->last_failure && !node->stopping)
        log_warning("%s: %s", registered ? "cannot plan yet" : "cannot register this node yet", error.text);
    steward->last_failure = rc;
}

void steward_run(void *context)
{
    struct steward steward = {.node = context};
    struct node *node = context;
    if (node->via)
        greet_via(node);
    host_lock(node->host);
    for (uint64_t round = 0; !node->stopping; round++) {
        node->steward_poked = false;
        do_round(&steward);
        /* Commands that follow a start are waiting for the first steward. */
        bool eager = !node->follower.confirmed && round < EAGER_ROUNDS;
        bool busy = steward.in_office && moves_are_wanted(node->follower.catalog);
        if (!node->steward_poked)
            condition_wait(node->host, &node->steward_wake,
                           eager  ? EAGER_ROUND_MS
                           : busy ? BUSY_PAUSE_MS
                                  : ROUND_MS);
    }
    host_unlock(node->host);
}
