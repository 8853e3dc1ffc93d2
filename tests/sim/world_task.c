/* Tasks and the host's lock. Only one thing runs at a time and nothing waits with a lock held, so the lock
 * is only a flag, kept to catch the misuse that would hang or corrupt a real host. */
#include "sim/world_private.h"

#include "sim/fiber.h"

enum {
    YIELD_PERCENT = 25,
    LONG_YIELD_PERCENT = 5,
    YIELD_US_MAX = 20,
    LONG_YIELD_US_MAX = 1000,
    WAIT_MS_MAX = 2 * 3600 * 1000,
};

/* A task, or the test's main line, that waits for an event. */
struct sleeper {
    struct event alarm;
    struct world *world;
    struct task *task;
    bool awake;
};

struct task {
    struct machine *machine;
    struct fiber *fiber; /* NULL once it has ended. */
    struct event start;
    host_callback *run;
    void *argument;
    struct sleeper *joiner;
};

/* How long a thread that is ready to run waits for a processor. */
static uint64_t scheduling_delay_us(struct world *world)
{
    return world_random(world, world_chance(world, LONG_YIELD_PERCENT) ? LONG_YIELD_US_MAX : YIELD_US_MAX);
}

static void resume_task(void *context)
{
    struct task *task = context;
    struct world *world = task->machine->world;
    world->task = task;
    bool ended = fiber_resume(task->fiber);
    world->task = NULL;
    if (!ended)
        return;
    task->fiber = NULL;
    if (task->joiner)
        event_schedule(world, &task->joiner->alarm, 0);
}

static void wake(void *context)
{
    struct sleeper *sleeper = context;
    sleeper->awake = true;
    if (sleeper->task)
        resume_task(sleeper->task);
}

static bool is_awake(void *context)
{
    return ((struct sleeper *)context)->awake;
}

static void sleeper_init(struct sleeper *sleeper, struct world *world)
{
    REQUIRE(world->callbacks == 0, "a callback blocked");
    REQUIRE(world->locks_held == 0, "a task blocked with a host's lock held");
    struct endpoint *endpoint = world->task ? world->task->machine->endpoint : NULL;
    *sleeper = (struct sleeper){
        .alarm = {.endpoint = endpoint, .run = wake, .context = sleeper},
        .world = world,
        .task = world->task,
    };
}

static void sleep_until_alarm(struct sleeper *sleeper)
{
    if (sleeper->task)
        fiber_yield(sleeper->task->fiber);
    else
        REQUIRE(world_run_until(sleeper->world, is_awake, sleeper, WAIT_MS_MAX),
                "a task did not end within two simulated hours");
}

/* ---- The lock ---- */

static void take_lock(struct machine *machine)
{
    REQUIRE(!machine->locked, "a host was locked twice, or from one of its callbacks");
    machine->locked = true;
    machine->world->locks_held++;
}

void machine_lock(void *context)
{
    struct machine *machine = context;
    struct world *world = machine->world;
    bool may_yield = world->task && world->callbacks == 0 && world->locks_held == 0;
    if (may_yield && world_chance(world, YIELD_PERCENT)) {
        struct sleeper sleeper;
        sleeper_init(&sleeper, world);
        event_schedule(world, &sleeper.alarm, scheduling_delay_us(world));
        sleep_until_alarm(&sleeper);
    }
    take_lock(machine);
}

void machine_unlock(void *context)
{
    struct machine *machine = context;
    REQUIRE(machine->locked, "a host was unlocked, or a condition waited for, without the lock");
    machine->locked = false;
    machine->world->locks_held--;
}

void machine_enter(struct machine *machine)
{
    take_lock(machine);
    machine->world->callbacks++;
}

void machine_leave(struct machine *machine)
{
    machine->world->callbacks--;
    machine_unlock(machine);
}

void machine_check_lock(const struct machine *machine, const char *action)
{
    const struct task *task = machine->world->task;
    REQUIRE(machine->locked || !task || task->machine != machine, "a task %s without the lock", action);
}

/* ---- Conditions ---- */

void machine_park(void *context, struct waiter *waiter, uint64_t timeout_ms)
{
    struct machine *machine = context;
    uint64_t due_ms = host_now_ms(machine->host) + MIN(timeout_ms, UINT32_MAX);
    machine_unlock(machine);
    struct sleeper sleeper;
    sleeper_init(&sleeper, machine->world);
    waiter->parked = &sleeper;
    event_schedule(machine->world, &sleeper.alarm, machine_delay_until(machine, due_ms) + 1);
    sleep_until_alarm(&sleeper);
    waiter->parked = NULL;
    take_lock(machine);
}

void machine_unpark(void *context, struct waiter *waiter)
{
    struct machine *machine = context;
    struct sleeper *sleeper = waiter->parked;
    machine_check_lock(machine, "woke a condition");
    event_schedule(machine->world, &sleeper->alarm, scheduling_delay_us(machine->world));
}

/* ---- Tasks ---- */

static void run_task(void *context)
{
    struct task *task = context;
    task->run(task->argument);
    REQUIRE(task->machine->world->locks_held == 0, "a task ended with a host's lock held");
}

struct task *machine_spawn(void *context, host_callback *run, void *argument)
{
    struct machine *machine = context;
    REQUIRE(!machine->locked, "a task was spawned with the lock held");
    struct task *task = g_new(struct task, 1);
    *task = (struct task){
        .machine = machine,
        .fiber = fiber_new(run_task, task),
        .start = {.endpoint = machine->endpoint, .run = resume_task, .context = task},
        .run = run,
        .argument = argument,
    };
    machine->tasks++;
    event_schedule(machine->world, &task->start, scheduling_delay_us(machine->world));
    return task;
}

void machine_join(void *context, struct task *task)
{
    struct machine *machine = context;
    REQUIRE(task->machine == machine && !task->joiner, "a task was joined twice, or on another host");
    struct sleeper sleeper;
    sleeper_init(&sleeper, machine->world);
    task->joiner = &sleeper;
    if (task->fiber)
        sleep_until_alarm(&sleeper);
    machine->tasks--;
    g_free(task);
}

void world_run_task(struct world *world G_GNUC_UNUSED, struct host *host, host_callback *run, void *context)
{
    host_join(host, host_spawn(host, run, context));
}
