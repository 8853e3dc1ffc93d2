#include "fs/worker.h"

enum { IDLE_WAIT_MS = 3600 * 1000 };

static void run(void *context)
{
    struct worker *worker = context;
    host_lock(worker->host);
    while (!worker->stopping) {
        uint64_t now_ms = host_now_ms(worker->host);
        if (now_ms < worker->due_ms) {
            condition_wait(worker->host, &worker->woken, MIN(worker->due_ms - now_ms, IDLE_WAIT_MS));
            continue;
        }
        worker->due_ms = UINT64_MAX;
        worker->call.waiting_since_ms = 0;
        worker->call.error.code = 0;
        worker->step(worker->context, &worker->call);
        condition_wake_all(worker->host, &worker->stepped);
    }
    host_unlock(worker->host);
}

void worker_start(struct worker *worker, struct host *host, worker_step *step, void *context)
{
    *worker = (struct worker){.host = host, .step = step, .context = context, .due_ms = UINT64_MAX};
    worker->task = host_spawn(host, run, worker);
}

void worker_stop(struct worker *worker)
{
    host_lock(worker->host);
    worker->stopping = true;
    worker->call.interrupted = true;
    condition_wake_all(worker->host, &worker->woken);
    host_unlock(worker->host);
    host_join(worker->host, worker->task);
}

void worker_wake(struct worker *worker, uint64_t delay_ms)
{
    uint64_t due_ms = host_now_ms(worker->host) + delay_ms;
    if (due_ms < worker->due_ms) {
        worker->due_ms = due_ms;
        condition_wake_all(worker->host, &worker->woken);
    }
}

void worker_note_progress(struct worker *worker)
{
    worker->progress++;
}

int worker_drain(struct worker *worker, struct call *call, bool (*pending)(void *context), uint64_t stall_ms)
{
    int rc = 0;
    call->waiting_since_ms = 0;
    while (rc == 0 && pending(worker->context)) {
        uint64_t progress = worker->progress;
        rc = condition_wait_call(worker->host, &worker->stepped, call, stall_ms);
        if (worker->progress != progress && !call->interrupted)
            call->waiting_since_ms = 0;
    }
    call->waiting_since_ms = 0;
    return rc;
}
