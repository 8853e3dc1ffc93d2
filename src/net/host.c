#include "net/host_driver.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>

#include "base/protobuf.h"

enum { KINDS_MAX = 256 };

struct handler {
    const ProtobufCMessageDescriptor *type;
    host_handler *run;
    void *context;
};

struct open_request {
    uint64_t number, to;
    unsigned kind;
    struct host *host;
    struct handler reply;
    struct timer timeout;
};

struct host {
    uint64_t id;
    const struct host_driver *driver;
    void *context;

    GPtrArray *timers; /* A binary heap. Slot 0 is unused, so that position 0 can mean stopped. */
    uint64_t timers_started;

    struct handler handlers[KINDS_MAX];
    GHashTable *requests;
    uint64_t last_request;

    GQueue to_self; /* Of struct envelope. */
    struct timer to_self_timer;
};

static void envelope_free(void *pointer)
{
    struct envelope *envelope = pointer;
    g_bytes_unref(envelope->body);
    g_bytes_unref(envelope->bulk);
    g_free(envelope);
}

struct host *host_new(uint64_t id, const struct host_driver *driver, void *context)
{
    struct host *host = g_new0(struct host, 1);
    host->id = id;
    host->driver = driver;
    host->context = context;
    host->timers = g_ptr_array_new();
    g_ptr_array_add(host->timers, NULL);
    host->requests = id_table_new(g_free);
    /* Random, so that a reply to an earlier life of this id matches nothing; halved, so that it never wraps.
     */
    host->last_request = driver->random(context) >> 1;
    return host;
}

void host_free(struct host *host)
{
    g_queue_clear_full(&host->to_self, envelope_free);
    g_hash_table_destroy(host->requests);
    g_ptr_array_unref(host->timers);
    g_free(host);
}

void *host_driver_context(const struct host *host)
{
    return host->context;
}

uint64_t host_id(const struct host *host)
{
    return host->id;
}

uint64_t host_now_ms(struct host *host)
{
    return host->driver->now_ms(host->context);
}

uint64_t host_random(struct host *host)
{
    return host->driver->random(host->context);
}

/* ---- Timers ---- */

static struct timer *timer_at(const struct host *host, size_t position)
{
    return host->timers->pdata[position];
}

static bool fires_before(const struct timer *a, const struct timer *b)
{
    return a->due_ms != b->due_ms ? a->due_ms < b->due_ms : a->order < b->order;
}

static void place_timer(struct host *host, struct timer *timer, size_t position)
{
    host->timers->pdata[position] = timer;
    timer->position = position;
}

/* Puts the timer into the heap's hole at `position`, or as far above or below it as its time requires. */
static void settle_timer(struct host *host, struct timer *timer, size_t position)
{
    for (; position > 1 && fires_before(timer, timer_at(host, position / 2)); position /= 2)
        place_timer(host, timer_at(host, position / 2), position);
    for (size_t child; (child = 2 * position) < host->timers->len; position = child) {
        if (child + 1 < host->timers->len && fires_before(timer_at(host, child + 1), timer_at(host, child)))
            child++;
        if (!fires_before(timer_at(host, child), timer))
            break;
        place_timer(host, timer_at(host, child), position);
    }
    place_timer(host, timer, position);
}

void timer_start(struct host *host, struct timer *timer, uint64_t delay_ms, host_callback *callback,
                 void *context)
{
    uint64_t earliest_ms = host_next_due_ms(host);
    uint64_t now_ms = host_now_ms(host);
    if (!timer_is_running(timer)) {
        timer->position = host->timers->len;
        g_ptr_array_add(host->timers, timer);
    }
    assert(timer_at(host, timer->position) == timer);
    timer->due_ms = now_ms + MIN(delay_ms, UINT64_MAX - now_ms);
    timer->order = ++host->timers_started;
    timer->callback = callback;
    timer->context = context;
    settle_timer(host, timer, timer->position);
    if (timer->due_ms < earliest_ms)
        host->driver->timers_changed(host->context);
}

void timer_stop(struct host *host, struct timer *timer)
{
    if (!timer_is_running(timer))
        return;
    assert(timer_at(host, timer->position) == timer);
    struct timer *last = g_ptr_array_steal_index_fast(host->timers, host->timers->len - 1);
    if (last != timer)
        settle_timer(host, last, timer->position);
    timer->position = 0;
}

bool timer_is_running(const struct timer *timer)
{
    return timer->position != 0;
}

uint64_t host_next_due_ms(const struct host *host)
{
    return host->timers->len > 1 ? timer_at(host, 1)->due_ms : UINT64_MAX;
}

void host_run_timers(struct host *host)
{
    uint64_t now_ms = host_now_ms(host);
    uint64_t last_order = host->timers_started;
    while (host_next_due_ms(host) <= now_ms && timer_at(host, 1)->order <= last_order) {
        struct timer *timer = timer_at(host, 1);
        timer_stop(host, timer);
        timer->callback(timer->context);
    }
}

/* ---- Messages ---- */

void message_free(struct message *message)
{
    if (!message)
        return;
    protobuf_free(message->body);
    g_bytes_unref(message->bulk);
    g_free(message);
}

void host_handle(struct host *host, unsigned kind, const ProtobufCMessageDescriptor *type,
                 host_handler *handler, void *context)
{
    assert(kind < KINDS_MAX);
    host->handlers[kind] = (struct handler){type, handler, context};
}

static void deliver_to_self(void *context)
{
    struct host *host = context;
    for (unsigned left = host->to_self.length; left > 0; left--) {
        struct envelope *envelope = g_queue_pop_head(&host->to_self);
        bool parsed = host_deliver(host, host->id, envelope);
        assert(parsed);
        envelope_free(envelope);
    }
}

/* Fills in the envelope's bytes and sends it. */
static void post(struct host *host, uint64_t to, struct envelope envelope, const void *body, GBytes *bulk)
{
    g_autoptr(GBytes) packed = protobuf_pack(body);
    envelope.body = packed;
    envelope.bulk = slice_of_bytes(bulk).size > 0 ? bulk : NULL;
    assert(g_bytes_get_size(packed) <= MESSAGE_BODY_MAX && slice_of_bytes(bulk).size <= MESSAGE_BULK_MAX);
    if (to != host->id) {
        host->driver->transmit(host->context, to, &envelope);
        return;
    }
    g_bytes_ref(packed);
    if (envelope.bulk)
        g_bytes_ref(envelope.bulk);
    g_queue_push_tail(&host->to_self, g_memdup2(&envelope, sizeof envelope));
    if (!timer_is_running(&host->to_self_timer))
        timer_start(host, &host->to_self_timer, 0, deliver_to_self, host);
}

void host_send(struct host *host, uint64_t to, unsigned kind, const void *body, GBytes *bulk)
{
    post(host, to, (struct envelope){.kind = kind}, body, bulk);
}

void host_reply(struct host *host, const struct message *request, const void *body, GBytes *bulk)
{
    struct envelope envelope = {.kind = request->kind, .call = request->call, .is_reply = true};
    if (request->call != 0)
        post(host, request->from, envelope, body, bulk);
}

static void fail_request(void *context)
{
    struct open_request *open = context;
    struct handler reply = open->reply;
    host_cancel(open->host, open->number);
    reply.run(reply.context, NULL);
}

uint64_t host_request(struct host *host, const struct request *request, host_handler *done, void *context)
{
    struct open_request *open = g_new(struct open_request, 1);
    *open = (struct open_request){
        .number = ++host->last_request,
        .to = request->to,
        .kind = request->kind,
        .host = host,
        .reply = {request->reply_type, done, context},
    };
    g_hash_table_insert(host->requests, &open->number, open);
    timer_start(host, &open->timeout, request->timeout_ms, fail_request, open);
    struct envelope envelope = {.kind = request->kind, .call = open->number};
    post(host, request->to, envelope, request->body, request->bulk);
    return open->number;
}

void host_cancel(struct host *host, uint64_t number)
{
    struct open_request *open = g_hash_table_lookup(host->requests, &number);
    if (!open)
        return;
    timer_stop(host, &open->timeout);
    g_hash_table_remove(host->requests, &number);
}

void host_peer_unreachable(struct host *host, uint64_t peer)
{
    GHashTableIter iterator;
    gpointer value;
    g_hash_table_iter_init(&iterator, host->requests);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        struct open_request *open = value;
        if (open->to == peer)
            timer_start(host, &open->timeout, 0, fail_request, open);
    }
}

/* Its `run` is NULL when nobody wants the message. */
static struct handler find_handler(const struct host *host, uint64_t from, const struct envelope *envelope)
{
    static const struct handler nobody;
    if (!envelope->is_reply)
        return envelope->kind < KINDS_MAX ? host->handlers[envelope->kind] : nobody;
    const struct open_request *open = g_hash_table_lookup(host->requests, &envelope->call);
    return open && open->to == from && open->kind == envelope->kind ? open->reply : nobody;
}

bool host_deliver(struct host *host, uint64_t from, const struct envelope *envelope)
{
    struct handler handler = find_handler(host, from, envelope);
    if (!handler.run)
        return true;
    void *body = protobuf_unpack(handler.type, slice_of_bytes(envelope->body));
    if (!body)
        return false;
    if (envelope->is_reply)
        host_cancel(host, envelope->call);

    struct message *message = g_new(struct message, 1);
    *message = (struct message){
        .from = from,
        .kind = envelope->kind,
        .call = envelope->is_reply ? 0 : envelope->call,
        .body = body,
        .bulk = slice_of_bytes(envelope->bulk).size > 0 ? g_bytes_ref(envelope->bulk) : NULL,
    };
    handler.run(handler.context, message);
    return true;
}

/* ---- Disk work and tasks ---- */

void host_offload(struct host *host, enum host_lane lane, host_callback *work, host_callback *done,
                  void *context)
{
    host->driver->offload(host->context, lane, work, done, context);
}

void host_lock(struct host *host)
{
    host->driver->lock(host->context);
}

void host_unlock(struct host *host)
{
    host->driver->unlock(host->context);
}

struct task *host_spawn(struct host *host, host_callback *run, void *context)
{
    return host->driver->spawn(host->context, run, context);
}

void host_join(struct host *host, struct task *task)
{
    host->driver->join(host->context, task);
}

void condition_wait(struct host *host, struct condition *condition, uint64_t timeout_ms)
{
    struct waiter waiter = {.link.data = &waiter};
    g_queue_push_tail_link(&condition->waiters, &waiter.link);
    host->driver->park(host->context, &waiter, timeout_ms);
    if (!waiter.woken)
        g_queue_unlink(&condition->waiters, &waiter.link);
}

void condition_wake_all(struct host *host, struct condition *condition)
{
    for (GList *link; (link = g_queue_pop_head_link(&condition->waiters));) {
        struct waiter *waiter = link->data;
        waiter->woken = true;
        host->driver->unpark(host->context, waiter);
    }
}

int condition_wait_call(struct host *host, struct condition *condition, struct call *call,
                        uint64_t timeout_ms)
{
    uint64_t now_ms = host_now_ms(host);
    if (call->waiting_since_ms == 0)
        call->waiting_since_ms = now_ms;
    uint64_t waited_ms = now_ms - call->waiting_since_ms;
    if (call->interrupted && waited_ms >= CALL_PATIENCE_MS)
        return error_set(&call->error, EINTR, "interrupted while waiting for the cluster");
    if (waited_ms >= timeout_ms)
        return error_set(&call->error, ETIMEDOUT, "no answer from the cluster in %" PRIu64 " ms", waited_ms);
    condition_wait(host, condition, MIN(CALL_POLL_MS, timeout_ms - waited_ms));
    return 0;
}

void host_sleep(struct host *host, uint64_t duration_ms)
{
    struct condition never = {0};
    host_lock(host);
    uint64_t start_ms = host_now_ms(host);
    for (uint64_t slept_ms = 0; slept_ms < duration_ms; slept_ms = host_now_ms(host) - start_ms)
        condition_wait(host, &never, duration_ms - slept_ms);
    host_unlock(host);
}
