/* What a node does to the catalog by itself. Every node keeps its own entry right. The catalog's home is the
 * steward: it reads each change, which its publisher passes on, and lets the planner answer it. Two nodes
 * that both take themselves for the steward do no harm, because every change is a transaction. */
#include "node/running.h"

#include <errno.h>

#include "base/log.h"
#include "cluster/planner.h"
#include "proto/node.pb-c.h"

enum { ROUND_MS = 250, EAGER_ROUND_MS = 20, EAGER_ROUNDS = 150, GREETING_MS = 1000 };

struct steward {
    struct node *node;
    bool in_office;
    uint64_t planned_generation, next_greeting_ms;
    int last_failure;
};

void steward_poke(struct node *node)
{
    node->steward_poked = true;
    condition_wake_all(node->host, &node->steward_wake);
}

static int register_self(struct catalog *catalog, void *context, struct error *error G_GNUC_UNUSED)
{
    const struct catalog_node *self = context;
    struct catalog_node *listed = catalog_find_node(catalog, self->member.node);
    if (!listed) {
        g_autofree char *name = catalog_unique_name(catalog, self->member.node, self->name);
        listed = catalog_put_node(catalog, self);
        g_strlcpy(listed->name, name, sizeof listed->name);
    }
    listed->member = self->member;
    g_strlcpy(listed->address, self->address, sizeof listed->address);
    return 0;
}

static int adjust_plans(struct catalog *catalog, void *context G_GNUC_UNUSED,
                        struct error *error G_GNUC_UNUSED)
{
    planner_adjust(catalog);
    return 0;
}

/* Any message makes the loop dial, and a dial tells the peer this node's address. That can bring back the
 * quorum that writing the address into the catalog needs. */
static void greet_everyone(struct node *node)
{
    Wire__CatalogChanged body = WIRE__CATALOG_CHANGED__INIT;
    const GPtrArray *nodes = node->follower.catalog->nodes;
    for (unsigned i = 0; i < nodes->len; i++) {
        const struct catalog_node *other = nodes->pdata[i];
        if (other->member.node != node->self.member.node)
            host_send(node->host, other->member.node, WIRE__NODE_KIND__NODE_KIND_CHANGED, &body, NULL);
    }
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
    host_unlock(node->host);

    if (generation != steward->planned_generation)
        rc = editor_change(node->editor, adjust_plans, NULL, error);
    if (rc == 0)
        steward->planned_generation = generation;
    return rc;
}

/* With the lock held, which it gives up meanwhile. */
static void do_round(struct steward *steward)
{
    struct node *node = steward->node;
    const struct group *group = groups_find(node->server->groups, CATALOG_PARTITION);
    bool is_home = group && group_has_lease(group);
    bool registered = node_is_registered(node, node->follower.catalog);
    steward->in_office &= is_home;
    if (!registered && host_now_ms(node->host) >= steward->next_greeting_ms) {
        steward->next_greeting_ms = host_now_ms(node->host) + ROUND_MS;
        greet_everyone(node);
    }

    struct error error;
    host_unlock(node->host);
    int rc = is_home ? plan(steward, &error) : 0;
    if (rc == 0 && !registered)
        rc = editor_change(node->editor, register_self, &node->self, &error);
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
        if (!node->steward_poked)
            condition_wait(node->host, &node->steward_wake, eager ? EAGER_ROUND_MS : ROUND_MS);
    }
    host_unlock(node->host);
}
