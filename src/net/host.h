/* net/host.h: the whole world, as protocol code sees it.
 *
 * Protocol code does no I/O. It gets events from its host (a message, a timer, a finished piece of disk
 * work) and hands it actions (send, start a timer, offload). A driver puts the host on libuv and TLS
 * (net/loop.h) or on the seeded simulator, and the code above cannot tell which.
 *
 * Messages may be lost, delayed, repeated and reordered. Each process is an endpoint with a 64-bit id: a
 * node's is its node id, and a client picks a random one. A client can be reached only while it has a
 * connection of its own making.
 *
 * Threads. Everything a host owns is guarded by its one lock. Callbacks run with the lock held, never
 * from inside the function that asked for them, and must not block. Blocking code runs in tasks: any
 * thread in production, and coroutines from host_spawn in the simulator. A task takes the lock around its
 * use of the host and of protocol state, and holds no other lock while it waits. */
#pragma once
#include <protobuf-c/protobuf-c.h>

#include "base/bytes.h"
#include "base/call.h"

enum { MESSAGE_BODY_MAX = 16 << 20, MESSAGE_BULK_MAX = 16 << 20 };

/* A received message. Whoever is given one owns it, and may keep it to answer later. */
struct message {
    uint64_t from;
    unsigned kind; /* Each schema in proto/ has a range of its own; docs/formats.md lists them. */
    uint64_t call; /* What a reply must quote; 0 when none is wanted. */
    void *body;    /* The unpacked protobuf-c message. */
    GBytes *bulk;  /* Bytes that travel beside the body, uncopied; NULL when there are none. */
};
void message_free(struct message *message);

struct host;

uint64_t host_id(const struct host *host);
/* Monotonic and never 0. Hosts' clocks share no origin, and their rates differ by up to 5%. */
uint64_t host_now_ms(struct host *host);
uint64_t host_random(struct host *host);

/* ---- Messages. `body` is any protobuf-c message; it is packed at once. `bulk` may be NULL. ---- */

typedef void host_handler(void *context, struct message *message);
/* One handler per kind; NULL removes it. A body that does not parse as `type` never reaches it. */
void host_handle(struct host *host, unsigned kind, const ProtobufCMessageDescriptor *type,
                 host_handler *handler, void *context);
/* Sending to oneself works. */
void host_send(struct host *host, uint64_t to, unsigned kind, const void *body, GBytes *bulk);
/* Does not free the request. */
void host_reply(struct host *host, const struct message *request, const void *body, GBytes *bulk);

struct request {
    uint64_t to;
    unsigned kind;
    const void *body;
    GBytes *bulk;
    const ProtobufCMessageDescriptor *reply_type;
    uint64_t timeout_ms;
};
/* `done` runs exactly once unless the request is cancelled. Its message is NULL after the timeout, or as
 * soon as the peer is known to be unreachable; the request may have been carried out all the same.
 * Returns a number for host_cancel, never 0. */
uint64_t host_request(struct host *host, const struct request *request, host_handler *done, void *context);
/* Harmless for 0, and for a request that has ended. */
void host_cancel(struct host *host, uint64_t number);

/* ---- Timers. Embed one, zeroed, in what it serves, and stop it before freeing that. ---- */

typedef void host_callback(void *context);
struct timer {
    /* All private. */
    uint64_t due_ms, order;
    size_t position; /* 0 while stopped. */
    host_callback *callback;
    void *context;
};
/* Fires once; starting it again moves it. A delay of 0 fires when the events already at hand have been
 * handled, which is how work from several of them is gathered into one write or message. */
void timer_start(struct host *host, struct timer *timer, uint64_t delay_ms, host_callback *callback,
                 void *context);
void timer_stop(struct host *host, struct timer *timer);
bool timer_is_running(const struct timer *timer);

/* ---- Disk work. ---- */

enum host_lane {
    HOST_LANE_LOG,    /* One thread, for syncing the log: never behind a block. */
    HOST_LANE_READ,   /* Several threads. */
    HOST_LANE_WRITE,  /* Several threads. */
    HOST_LANE_GLANCE, /* One small read, which a fast disk does sooner than a thread can be woken for it. */
};
/* Runs `work` without the lock, usually on another thread, then `done` as an event. Both always run, also
 * when the host is stopped meanwhile; what they use must outlive the stopping of the host's driver. */
void host_offload(struct host *host, enum host_lane lane, host_callback *work, host_callback *done,
                  void *context);

/* ---- Tasks. ---- */

void host_lock(struct host *host);
void host_unlock(struct host *host);

struct task;
/* Call both without the lock. `run` starts without it. Every task is joined. */
struct task *host_spawn(struct host *host, host_callback *run, void *context);
void host_join(struct host *host, struct task *task);

/* Something to wait for. Zero it to start; it needs no release, but must outlive its waiters. */
struct condition {
    GQueue waiters; /* Private. */
};
/* With the lock held: gives it up until a wake or the timeout. Check what you waited for afterwards. */
void condition_wait(struct host *host, struct condition *condition, uint64_t timeout_ms);
void condition_wake_all(struct host *host, struct condition *condition);
/* One step of a wait on behalf of `call`: `while (!done && rc == 0) rc = condition_wait_call(...)`.
 * Returns 0 after a wake or CALL_POLL_MS. Returns EINTR once the call is interrupted and has waited
 * CALL_PATIENCE_MS, and ETIMEDOUT once it has waited `timeout_ms` in all; both fill call->error. */
int condition_wait_call(struct host *host, struct condition *condition, struct call *call,
                        uint64_t timeout_ms);
/* Without the lock. */
void host_sleep(struct host *host, uint64_t duration_ms);
