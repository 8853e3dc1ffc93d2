/* net/host_driver.h: the seam between a host and what drives it, libuv or the simulator.
 *
 * The host keeps the timers, handlers and open requests. The driver supplies a clock, a network and
 * threads, and calls the host when something has happened. A driver that has stopped must go on answering
 * until host_free, dropping what it is asked to transmit, because modules are closed in between. */
#pragma once
#include "net/host.h"

/* One message on its way. Its bytes are borrowed for the call: take a reference to keep them. */
struct envelope {
    unsigned kind;
    uint64_t call; /* 0 when no reply is wanted. */
    bool is_reply;
    GBytes *body; /* Packed; never NULL, but it may be empty. */
    GBytes *bulk; /* NULL when there is none. */
};

/* A task inside condition_wait. It lives on that task's stack. */
struct waiter {
    GList link;   /* The host's. */
    bool woken;   /* Set by the host, under the lock, just before unpark. */
    void *parked; /* The driver's: park leaves here whatever unpark needs. */
};

/* `context` is the one given to host_new. */
struct host_driver {
    /* With or without the lock, from any thread. */
    uint64_t (*now_ms)(void *context);
    uint64_t (*random)(void *context);

    /* With the lock held, from an event or a task. None of these may deliver or run timers. */
    void (*transmit)(void *context, uint64_t to, const struct envelope *envelope); /* Never to itself. */
    /* A timer is now due sooner than any before it: look at host_next_due_ms again. Nothing is said when
     * the earliest timer moves later or stops, as waking for nothing is harmless. */
    void (*timers_changed)(void *context);
    void (*offload)(void *context, enum host_lane lane, host_callback *work, host_callback *done,
                    void *argument);
    /* Gives up the lock until unpark or the timeout, and takes it again. It may return early. */
    void (*park)(void *context, struct waiter *waiter, uint64_t timeout_ms);
    /* At most once for each park, which may have timed out already and be waiting for the lock. */
    void (*unpark)(void *context, struct waiter *waiter);

    void (*lock)(void *context);
    void (*unlock)(void *context);
    /* Without the lock. The driver defines struct task, or casts its own type to it. */
    struct task *(*spawn)(void *context, host_callback *run, void *argument);
    void (*join)(void *context, struct task *task);
};

/* Calls driver->random once, and nothing else. */
struct host *host_new(uint64_t id, const struct host_driver *driver, void *context);
/* Open requests are freed without being called. Neither the driver nor others' timers are touched. */
void host_free(struct host *host);
void *host_driver_context(const struct host *host);

/* ---- With the lock held. ---- */

/* Runs the message's handler. Returns false when its body does not parse, and the connection should be
 * closed. A kind that has no handler, and a reply that nobody waits for, are dropped and are no fault. */
bool host_deliver(struct host *host, uint64_t from, const struct envelope *envelope);
/* Fails the open requests to a peer. They fail from a timer, so this is safe even inside transmit. */
void host_peer_unreachable(struct host *host, uint64_t peer);
/* Runs the timers that are due. Those that they start wait for the next call, whatever their delay, so
 * poll for I/O between calls and a chain of timers cannot starve it. */
void host_run_timers(struct host *host);
/* By the host's clock, and perhaps in the past. UINT64_MAX when no timer is running. */
uint64_t host_next_due_ms(const struct host *host);
