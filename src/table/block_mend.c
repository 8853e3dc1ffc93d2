/* Replaces this node's damaged copies with sound ones from the other members, one at a time.
 *
 * What is given up or does not fit in the queue comes back with the next read or scrub that meets the damage.
 */
#include "base/log.h"
#include "table/block_server_i.h"

enum { QUEUE_MAX = 1024, ROUNDS_MAX = 20, ROUND_PAUSE_MS = 3000 };

struct damage {
    struct block_name name;
    unsigned next_slot, rounds;
    uint64_t due_ms;
};

struct block_mender {
    struct block_server *server;
    GQueue queue; /* The first may be under way. */
    struct timer timer;
    struct block_entry entry;
    struct block_ask ask;
    struct block_waiter waiter;
};

static void step(void *context);

static void schedule(struct block_mender *mender)
{
    struct host *host = mender->server->host;
    const struct damage *damage = g_queue_peek_head(&mender->queue);
    uint64_t now_ms = host_now_ms(host);
    if (damage && !mender->ask.is_open && !mender->waiter.put)
        timer_start(host, &mender->timer, MAX(damage->due_ms, now_ms) - now_ms, step, mender);
}

static void on_put(void *context, Wire__BlockStatus status)
{
    struct block_mender *mender = context;
    if (status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK) {
        log_info("%s is mended", block_name_describe(&mender->entry.name).text);
        g_free(g_queue_pop_head(&mender->queue));
    }
    schedule(mender);
}

static void on_fetched(void *context, struct message *reply)
{
    struct block_mender *mender = context;
    Wire__BlockStatus status;
    if (block_server_put_fetched(mender->server, reply, &mender->entry, BLOCK_PUT_MEND, &mender->waiter,
                                 &status))
        on_put(mender, status);
}

static bool ask_next_member(struct block_mender *mender, struct damage *damage)
{
    struct block_server *server = mender->server;
    struct block_members members;
    if (!block_server_role(server, block_server_locate(server, &damage->name), &members))
        return false;
    while (damage->next_slot < members.hint.count) {
        unsigned slot = damage->next_slot++;
        uint64_t node = members.hint.nodes[slot];
        if (slot != members.self && block_peer_standing(server->peers, node) != BLOCK_PEER_AVOIDED) {
            block_server_fetch(server, &mender->ask, node, &damage->name);
            return true;
        }
    }
    return false;
}

static void step(void *context)
{
    struct block_mender *mender = context;
    struct damage *damage = g_queue_peek_head(&mender->queue);
    bool is_listed = block_index_get(mender->server->index, &damage->name, &mender->entry) == 0;
    if (is_listed && ask_next_member(mender, damage))
        return;
    g_queue_pop_head(&mender->queue);
    if (is_listed && ++damage->rounds < ROUNDS_MAX) {
        damage->next_slot = 0;
        damage->due_ms = host_now_ms(mender->server->host) + ROUND_PAUSE_MS;
        g_queue_push_tail(&mender->queue, damage);
    } else {
        if (is_listed)
            log_error("%s cannot be mended: no sound copy is in reach",
                      block_name_describe(&damage->name).text);
        g_free(damage);
    }
    schedule(mender);
}

struct block_mender *block_mender_new(struct block_server *server)
{
    struct block_mender *mender = g_new(struct block_mender, 1);
    *mender = (struct block_mender){.server = server,
                                    .ask = {.done = on_fetched, .context = mender},
                                    .waiter = {.done = on_put, .context = mender}};
    return mender;
}

void block_mender_free(struct block_mender *mender)
{
    timer_stop(mender->server->host, &mender->timer);
    block_ask_cancel(&mender->ask);
    block_waiter_cancel(&mender->waiter);
    g_queue_clear_full(&mender->queue, g_free);
    g_free(mender);
}

static GList *find(const struct block_mender *mender, const struct block_name *name)
{
    GList *link = mender->queue.head;
    while (link &&
           !slice_equal(block_name_slice(&((const struct damage *)link->data)->name), block_name_slice(name)))
        link = link->next;
    return link;
}

/* Those that have been tried in vain make way for it. */
void block_mender_add(struct block_mender *mender, const struct block_name *name)
{
    if (find(mender, name))
        return;
    log_warning("this node's copy of %s is damaged", block_name_describe(name).text);
    if (mender->queue.length >= QUEUE_MAX)
        g_free(g_queue_pop_tail(&mender->queue));
    struct damage *damage = g_new(struct damage, 1);
    *damage = (struct damage){.name = *name, .due_ms = host_now_ms(mender->server->host)};
    g_queue_push_nth(&mender->queue, damage, mender->ask.is_open || mender->waiter.put);
    schedule(mender);
}

bool block_mender_has(const struct block_mender *mender, const struct block_name *name)
{
    return find(mender, name) != NULL;
}

bool block_mender_is_trying(const struct block_mender *mender, const struct block_name *name)
{
    const GList *link = find(mender, name);
    return link && ((const struct damage *)link->data)->rounds == 0;
}
