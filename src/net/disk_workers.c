#include "net/disk_workers.h"

#include <assert.h>
#include <signal.h>

enum { LANES = HOST_LANE_WRITE + 1, LANE_THREADS_MAX = 4 };
/* A glance that kept the loop for this long shows a slow disk. They go to threads for this many times as
 * long. */
enum { SLOW_GLANCE_US = 2000, SLOW_GLANCE_PENALTY = 50 };

struct job {
    struct lane *lane;
    host_callback *work; /* NULL tells a thread to end. */
    host_callback *done;
    void *context;
};

struct lane {
    struct disk_workers *workers;
    GAsyncQueue *jobs;
    unsigned outstanding; /* Jobs whose `done` has not run. */
    unsigned thread_count;
    pthread_t threads[LANE_THREADS_MAX];
};

struct disk_workers {
    uv_async_t *wake;
    struct lane lanes[LANES];
    GAsyncQueue *finished;
    struct job *glance; /* For the loop thread to run. */
    gint64 glance_again_us;
};

static const struct {
    const char *name;
    unsigned threads_max;
} lane_kinds[LANES] = {
    [HOST_LANE_LOG] = {"shoal-log", 1},
    [HOST_LANE_READ] = {"shoal-read", LANE_THREADS_MAX},
    [HOST_LANE_WRITE] = {"shoal-write", LANE_THREADS_MAX},
};

pthread_t thread_start(const char *name, void *(*run)(void *), void *argument)
{
    sigset_t all, before;
    sigfillset(&all);
    sigdelset(&all, SIGSEGV); /* A blocked fault would kill the process without a report. */
    sigdelset(&all, SIGBUS);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    int rc = pthread_create(&thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (rc != 0)
        g_error("cannot start a thread: %s", g_strerror(rc));
    pthread_setname_np(thread, name);
    return thread;
}

static void *work_on_lane(void *context)
{
    struct lane *lane = context;
    for (struct job *job; (job = g_async_queue_pop(lane->jobs))->work;) {
        job->work(job->context);
        g_async_queue_push(lane->workers->finished, job);
        uv_async_send(lane->workers->wake);
    }
    return NULL;
}

struct disk_workers *disk_workers_new(uv_async_t *wake)
{
    struct disk_workers *workers = g_new(struct disk_workers, 1);
    *workers = (struct disk_workers){.wake = wake, .finished = g_async_queue_new()};
    for (size_t i = 0; i < LANES; i++)
        workers->lanes[i] = (struct lane){.workers = workers, .jobs = g_async_queue_new()};
    return workers;
}

void disk_workers_free(struct disk_workers *workers)
{
    assert(disk_workers_are_idle(workers));
    struct job end = {0};
    for (struct lane *lane = workers->lanes; lane < workers->lanes + LANES; lane++) {
        for (unsigned i = 0; i < lane->thread_count; i++)
            g_async_queue_push(lane->jobs, &end);
        for (unsigned i = 0; i < lane->thread_count; i++)
            pthread_join(lane->threads[i], NULL);
        g_async_queue_unref(lane->jobs);
    }
    g_async_queue_unref(workers->finished);
    g_free(workers);
}

void disk_workers_add(struct disk_workers *workers, enum host_lane lane, host_callback *work,
                      host_callback *done, void *context)
{
    assert(work);
    bool is_glance = lane == HOST_LANE_GLANCE;
    lane = is_glance ? HOST_LANE_READ : lane;
    struct lane *chosen = &workers->lanes[lane];
    struct job *job = g_new(struct job, 1);
    *job = (struct job){chosen, work, done, context};
    if (++chosen->outstanding == 1 && is_glance && g_get_monotonic_time() >= workers->glance_again_us) {
        workers->glance = job;
        return;
    }
    g_async_queue_push(chosen->jobs, job);
    if (chosen->thread_count < MIN(chosen->outstanding, lane_kinds[lane].threads_max))
        chosen->threads[chosen->thread_count++] = thread_start(lane_kinds[lane].name, work_on_lane, chosen);
}

bool disk_workers_glance(struct disk_workers *workers)
{
    struct job *job = g_steal_pointer(&workers->glance);
    if (!job)
        return false;
    gint64 began_us = g_get_monotonic_time();
    job->work(job->context);
    gint64 took_us = g_get_monotonic_time() - began_us;
    if (took_us > SLOW_GLANCE_US)
        workers->glance_again_us = began_us + SLOW_GLANCE_PENALTY * took_us;
    g_async_queue_push(workers->finished, job);
    return true;
}

void disk_workers_complete(struct disk_workers *workers)
{
    for (int left = g_async_queue_length(workers->finished); left > 0; left--) {
        struct job *job = g_async_queue_pop(workers->finished);
        job->lane->outstanding--;
        job->done(job->context);
        g_free(job);
    }
}

bool disk_workers_are_idle(const struct disk_workers *workers)
{
    for (size_t i = 0; i < LANES; i++)
        if (workers->lanes[i].outstanding > 0)
            return false;
    return true;
}
