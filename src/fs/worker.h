/* fs/worker.h: a task that does one kind of background work, a step at a time. */
#pragma once
#include "net/host.h"

/* How long worker_drain waits for work that is not getting anywhere. */
enum { WORKER_STALL_MS = 60000 };

/* Starts and ends with the host's lock held, and gives it up around whatever blocks. It calls worker_wake if
 * there is more to do, and returns whether it got anything done. */
typedef bool worker_step(void *context, struct call *call);

/* All private. */
struct worker {
    struct host *host;
    struct task *task;
    worker_step *step;
    void *context;
    struct call call;
    struct condition woken, stepped;
    uint64_t due_ms, steps_done;
    bool busy, stopping;
};

/* Without the lock. Stopping interrupts the step in progress and waits for it. */
void worker_start(struct worker *worker, struct host *host, worker_step *step, void *context);
void worker_stop(struct worker *worker);

/* With the lock: a step will start within the delay, or when the present one has ended. */
void worker_wake(struct worker *worker, uint64_t delay_ms);
/* With the lock: waits until no step is running and `pending` is false of the worker's context. */
int worker_drain(struct worker *worker, struct call *call, bool (*pending)(void *context));
