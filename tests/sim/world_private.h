/* sim/world_private.h: what the files of the simulator share. Tests use sim/world.h.
 *
 * world.c has the events, hosts, clocks and offloaded work; world_network.c the messages; world_task.c
 * the lock and the tasks. */
#pragma once
#include "net/host_driver.h"
#include "sim/world.h"

/* An id on the network. It outlives the hosts that use it. */
struct endpoint {
    uint64_t id;
    struct machine *running; /* NULL while there is none. */
    bool paused;
    GQueue held;      /* The events that fell due during the pause. */
    GHashTable *cuts; /* The ids that it cannot reach. */
    uint64_t bytes_received;
};

/* Something that will happen. Fill in the first three fields and zero the rest. */
struct event {
    struct endpoint *endpoint; /* Whose pause holds it back; may be NULL. */
    host_callback *run;
    void *context;
    enum { EVENT_IDLE, EVENT_QUEUED, EVENT_HELD } state;
    uint64_t due_us, order;
};

/* One life of a host: the context of its driver. */
struct machine {
    struct world *world;
    struct endpoint *endpoint;
    struct host *host;
    uint64_t clock_origin_us, clock_rate;
    struct event timers;
    GQueue jobs;
    uint64_t log_lane_busy_until_us;
    unsigned tasks; /* Not yet joined. */
    bool locked, stopped;
};

struct world {
    uint64_t random_state, now_us, moment, trace;
    struct faults faults;
    GTree *events;
    uint64_t events_scheduled, messages_sent;
    GHashTable *endpoints;
    unsigned machines;
    struct task *task;  /* The one that is running, or NULL. */
    unsigned callbacks; /* How many are running. They must not block. */
    unsigned locks_held;
};

#define REQUIRE(condition, ...) ((condition) ? (void)0 : world_fail(__FILE__, __LINE__, __VA_ARGS__))

/* Moves an event that is already waiting. */
void event_schedule(struct world *world, struct event *event, uint64_t delay_us);
void event_cancel(struct world *world, struct event *event);
struct endpoint *world_endpoint(struct world *world, uint64_t id);
bool world_chance(struct world *world, unsigned percent);
void world_record(struct world *world, uint64_t fact);

/* How much true time passes until the machine's clock shows that time, or a day if that is less. */
uint64_t machine_delay_until(const struct machine *machine, uint64_t due_ms);
/* Put these round a callback: they take and give up the lock. */
void machine_enter(struct machine *machine);
void machine_leave(struct machine *machine);
/* Fails if one of the machine's tasks is running without the lock. A test's main line needs none. */
void machine_check_lock(const struct machine *machine, const char *action);

/* Parts of struct host_driver. */
void machine_transmit(void *context, uint64_t to, const struct envelope *envelope);
void machine_park(void *context, struct waiter *waiter, uint64_t timeout_ms);
void machine_unpark(void *context, struct waiter *waiter);
void machine_lock(void *context);
void machine_unlock(void *context);
struct task *machine_spawn(void *context, host_callback *run, void *argument);
void machine_join(void *context, struct task *task);
