#include "sim/world_private.h"

#include "base/log.h"

enum {
    CLOCK_RATE_TRUE = 10000,
    CLOCK_RATE_SPREAD = 200,
    DAY_MS = 24 * 3600 * 1000,
    TIMER_LATENESS_US_MAX = 40,
    DISK_US_MIN = 100,
};

/* ---- Chance ---- */

/* SplitMix64. */
static uint64_t next_random(struct world *world)
{
    uint64_t bits = world->random_state += 0x9e3779b97f4a7c15U;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9U;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111ebU;
    return bits ^ bits >> 31;
}

uint64_t world_random(struct world *world, uint64_t limit)
{
    CHECK(limit > 0);
    return next_random(world) % limit;
}

bool world_chance(struct world *world, unsigned percent)
{
    return percent > 0 && world_random(world, 100) < percent;
}

void world_record(struct world *world, uint64_t fact)
{
    world->trace = (world->trace ^ world->trace >> 29 ^ fact) * 0x9e3779b97f4a7c15U;
}

/* ---- Events ---- */

static int compare_events(gconstpointer left, gconstpointer right)
{
    const struct event *a = left;
    const struct event *b = right;
    if (a->due_us != b->due_us)
        return a->due_us < b->due_us ? -1 : 1;
    return (a->order > b->order) - (a->order < b->order);
}

void event_cancel(struct world *world, struct event *event)
{
    if (event->state == EVENT_QUEUED)
        g_tree_remove(world->events, event);
    else if (event->state == EVENT_HELD)
        g_queue_remove(&event->endpoint->held, event);
    event->state = EVENT_IDLE;
}

void event_schedule(struct world *world, struct event *event, uint64_t delay_us)
{
    event_cancel(world, event);
    event->state = EVENT_QUEUED;
    event->due_us = world->now_us + delay_us;
    event->order = ++world->events_scheduled;
    g_tree_insert(world->events, event, event);
}

/* Returns false when nothing is due by `end_us`. */
static bool run_next_event(struct world *world, uint64_t end_us)
{
    GTreeNode *first = g_tree_node_first(world->events);
    struct event *event = first ? g_tree_node_value(first) : NULL;
    if (!event || event->due_us > end_us)
        return false;
    event_cancel(world, event);
    world->now_us = event->due_us;
    if (event->endpoint && event->endpoint->paused) {
        event->state = EVENT_HELD;
        g_queue_push_tail(&event->endpoint->held, event);
        return true;
    }
    world->moment++;
    world_record(world, event->due_us);
    world_record(world, event->order);
    event->run(event->context);
    return true;
}

bool world_run_until(struct world *world, bool (*done)(void *context), void *context, uint64_t limit_ms)
{
    REQUIRE(!world->task && world->callbacks == 0, "the world was run from a task or a callback");
    REQUIRE(world->locks_held == 0, "the world was run with a host's lock held");
    uint64_t end_us = world->now_us + limit_ms * 1000;
    while (!done(context)) {
        if (!run_next_event(world, end_us)) {
            world->now_us = MAX(world->now_us, end_us);
            return done(context);
        }
    }
    return true;
}

static bool never(void *context G_GNUC_UNUSED)
{
    return false;
}

void world_run_for(struct world *world, uint64_t duration_ms)
{
    world_run_until(world, never, NULL, duration_ms);
}

/* ---- The world ---- */

static void endpoint_free(void *pointer)
{
    struct endpoint *endpoint = pointer;
    g_hash_table_destroy(endpoint->cuts);
    g_free(endpoint);
}

struct endpoint *world_endpoint(struct world *world, uint64_t id)
{
    struct endpoint *endpoint = g_hash_table_lookup(world->endpoints, &id);
    if (!endpoint) {
        endpoint = g_new0(struct endpoint, 1);
        endpoint->id = id;
        endpoint->cuts = id_table_new(NULL);
        g_hash_table_insert(world->endpoints, &endpoint->id, endpoint);
    }
    return endpoint;
}

struct world *world_new(uint64_t seed)
{
    log_set_level(LOG_LEVEL_OFF);
    struct world *world = g_new0(struct world, 1);
    world->random_state = seed;
    world->events = g_tree_new(compare_events);
    world->endpoints = id_table_new(endpoint_free);
    return world;
}

void world_free(struct world *world)
{
    REQUIRE(world->machines == 0, "%u hosts were never freed", world->machines);
    /* Only messages are left, and arriving at nobody frees them. */
    while (run_next_event(world, UINT64_MAX))
        continue;
    g_tree_unref(world->events);
    g_hash_table_destroy(world->endpoints);
    g_free(world);
}

void world_set_faults(struct world *world, const struct faults *faults)
{
    world->faults = *faults;
}

uint64_t world_now_ms(const struct world *world)
{
    return world->now_us / 1000;
}

uint64_t world_moment(struct world *world)
{
    return ++world->moment;
}

uint64_t world_trace(const struct world *world)
{
    return world->trace;
}

/* ---- Clocks and timers ---- */

static uint64_t machine_now_us(const struct machine *machine)
{
    return machine->clock_origin_us + machine->world->now_us * machine->clock_rate / CLOCK_RATE_TRUE;
}

static uint64_t machine_now_ms(void *context)
{
    return machine_now_us(context) / 1000;
}

static uint64_t machine_random(void *context)
{
    return next_random(((struct machine *)context)->world);
}

uint64_t machine_delay_until(const struct machine *machine, uint64_t due_ms)
{
    uint64_t now_us = machine_now_us(machine);
    uint64_t due_us = MIN(due_ms, now_us / 1000 + DAY_MS) * 1000;
    return due_us > now_us ? (due_us - now_us) * CLOCK_RATE_TRUE / machine->clock_rate + 1 : 0;
}

/* Timers are always a little late, so that time passes even during a chain of them without delays. */
static void schedule_timers(void *context)
{
    struct machine *machine = context;
    machine_check_lock(machine, "started a timer");
    uint64_t due_ms = host_next_due_ms(machine->host);
    if (machine->stopped || due_ms == UINT64_MAX)
        return;
    uint64_t lateness_us = 1 + world_random(machine->world, TIMER_LATENESS_US_MAX);
    event_schedule(machine->world, &machine->timers, machine_delay_until(machine, due_ms) + lateness_us);
}

static void run_timers(void *context)
{
    struct machine *machine = context;
    machine_enter(machine);
    host_run_timers(machine->host);
    machine_leave(machine);
    schedule_timers(machine);
}

/* ---- Offloaded work ---- */

struct job {
    struct machine *machine;
    GList link;
    struct event working, ending;
    host_callback *work, *done; /* `work` is NULL once it has run. */
    void *argument;
};

static void run_job_work(void *context)
{
    struct job *job = context;
    struct world *world = job->machine->world;
    event_cancel(world, &job->working);
    world->callbacks++;
    job->work(job->argument);
    world->callbacks--;
    job->work = NULL;
}

static void end_job(void *context)
{
    struct job *job = context;
    struct machine *machine = job->machine;
    if (job->work)
        run_job_work(job);
    event_cancel(machine->world, &job->ending);
    g_queue_unlink(&machine->jobs, &job->link);
    machine_enter(machine);
    job->done(job->argument);
    machine_leave(machine);
    g_free(job);
}

static void machine_offload(void *context, enum host_lane lane, host_callback *work, host_callback *done,
                            void *argument)
{
    struct machine *machine = context;
    struct world *world = machine->world;
    machine_check_lock(machine, "offloaded work");
    struct job *job = g_new(struct job, 1);
    *job = (struct job){
        .machine = machine,
        .link.data = job,
        .working = {.endpoint = machine->endpoint, .run = run_job_work, .context = job},
        .ending = {.endpoint = machine->endpoint, .run = end_job, .context = job},
        .work = work,
        .done = done,
        .argument = argument,
    };
    g_queue_push_tail_link(&machine->jobs, &job->link);

    uint64_t wait_us = 0;
    uint64_t duration_us = DISK_US_MIN + world_random(world, world->faults.disk_ms_max * UINT64_C(1000) + 1);
    if (lane == HOST_LANE_LOG) {
        wait_us = MAX(machine->log_lane_busy_until_us, world->now_us) - world->now_us;
        machine->log_lane_busy_until_us = world->now_us + wait_us + duration_us;
    }
    event_schedule(world, &job->working, wait_us + world_random(world, duration_us));
    event_schedule(world, &job->ending, wait_us + duration_us);
}

/* ---- Hosts ---- */

static const struct host_driver driver = {
    .now_ms = machine_now_ms,
    .random = machine_random,
    .transmit = machine_transmit,
    .timers_changed = schedule_timers,
    .offload = machine_offload,
    .park = machine_park,
    .unpark = machine_unpark,
    .lock = machine_lock,
    .unlock = machine_unlock,
    .spawn = machine_spawn,
    .join = machine_join,
};

struct host *world_start_host(struct world *world, uint64_t id)
{
    struct endpoint *endpoint = world_endpoint(world, id);
    REQUIRE(!endpoint->running, "two hosts have one id");
    struct machine *machine = g_new0(struct machine, 1);
    machine->world = world;
    machine->endpoint = endpoint;
    /* Some start as if just booted, which finds code that subtracts a duration from the time. */
    machine->clock_origin_us = 1000 + (world_chance(world, 25) ? 0 : world_random(world, UINT64_C(1) << 42));
    machine->clock_rate =
        CLOCK_RATE_TRUE - CLOCK_RATE_SPREAD + world_random(world, 2 * CLOCK_RATE_SPREAD + 1);
    machine->timers = (struct event){.endpoint = endpoint, .run = run_timers, .context = machine};
    machine->host = host_new(id, &driver, machine);
    endpoint->running = machine;
    world->machines++;
    return machine->host;
}

void world_pause_host(struct world *world, struct host *host, bool paused)
{
    struct machine *machine = host_driver_context(host);
    if (machine->stopped)
        return;
    machine->endpoint->paused = paused;
    while (!paused && machine->endpoint->held.length > 0)
        event_schedule(world, g_queue_peek_head(&machine->endpoint->held), 0);
}

void world_stop_host(struct world *world, struct host *host)
{
    struct machine *machine = host_driver_context(host);
    REQUIRE(!machine->stopped, "a host was stopped twice");
    world_pause_host(world, host, false);
    machine->stopped = true;
    machine->endpoint->running = NULL;
    event_cancel(world, &machine->timers);
    while (machine->jobs.length > 0)
        end_job(g_queue_peek_head(&machine->jobs));
}

void world_free_host(struct world *world, struct host *host)
{
    struct machine *machine = host_driver_context(host);
    REQUIRE(machine->stopped && !machine->locked, "a host was freed while running or locked");
    REQUIRE(machine->tasks == 0, "%u tasks were never joined", machine->tasks);
    REQUIRE(machine->jobs.length == 0, "work was offloaded after its host had stopped");
    host_free(host);
    g_free(machine);
    world->machines--;
}
