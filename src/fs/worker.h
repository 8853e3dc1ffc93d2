/* fs/worker.h: a task that does one kind of background work, a step at a time. */
#pragma once
#include "net/host.h"

/* How long a call waits for work that is getting nowhere: longer than a failover, for work that would be
 * made up for if it were left undone, and much longer for the rest. */
enum { STALL_BRIEF_MS = 6000, STALL_LONG_MS = 60000 };

/* Starts and ends with the host's lock held, and gives it up around whatever blocks. It calls worker_wake if
 * there is more to do. */
typedef void worker_step(void *context, struct call *call);

/* All private. */
struct worker {
    struct host *host;
    struct task *task;
    worker_step *step;
    void *context;
    struct call call;
    struct condition woken, stepped;
    uint64_t due_ms, progress;
    bool stopping;
};

/* Without the lock. Stopping interrupts the step in progress and waits for it. */
void worker_start(struct worker *worker, struct host *host, worker_step *step, void *context);
void worker_stop(struct worker *worker);

/* With the lock: a step will start within the delay, or when the present one has ended. */
void worker_wake(struct worker *worker, uint64_t delay_ms);
/* With the lock: a piece of work has been done. */
void worker_note_progress(struct worker *worker);
/* With the lock: waits until `pending` is false of the worker's context. ETIMEDOUT after `stall_ms` without
 * progress. */
int worker_drain(struct worker *worker, struct call *call, bool (*pending)(void *context), uint64_t stall_ms);
