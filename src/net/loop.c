/* What the holder of the host's lock asks of other threads and of sockets is only noted, and is carried out
 * as the lock is given up. So nobody wakes just to wait for the lock, nothing is encrypted under it, and all
 * that was sent to one peer meanwhile leaves in one write. The loop thread saves its writes for the end of
 * its turn. */
#include "net/loop.h"

#include <assert.h>
#include <errno.h>
#include <semaphore.h>
#include <signal.h>

#include "base/clock.h"
#include "net/buffer_pool.h"
#include "net/disk_workers.h"
#include "net/listener.h"
#include "net/peers.h"

enum {
    /* libuv's clock stands still while the machine sleeps, and the host's does not. */
    SLEEP_MS_MAX = 1000,
    PARK_MS_MAX = 3600 * 1000,
    /* What a task writes to one connection in one go, lest others keep it writing for ever. */
    TASK_WRITE_MAX = 8 << 20,
};

struct parked {
    sem_t semaphore;
    struct parked *next;
};

struct loop {
    uv_loop_t uv;
    uv_async_t wake; /* Open until loop_free, so that sending it is always safe. */
    uv_timer_t alarm;
    pthread_t thread;
    struct host *host;
    struct transport *transport;
    struct disk_workers *workers;

    pthread_mutex_t mutex; /* The host's lock. It guards the rest. */
    struct peers peers;
    struct listener *listener;
    struct timer trim_timer;
    uint64_t alarm_ms; /* The loop thread will look at the timers by then. */
    bool needs_waking;
    struct parked *to_unpark;
    bool stopping;
};

struct task {
    pthread_t thread;
    host_callback *run;
    void *argument;
};

static _Thread_local const struct loop *loop_of_this_thread;

/* ---- The lock ---- */

static void lock(void *context)
{
    pthread_mutex_lock(&((struct loop *)context)->mutex);
}

/* With `write_max` 0, the writing is left to the next one. */
static void unlock_and_write(struct loop *loop, size_t write_max)
{
    GSList *unflushed = write_max > 0 ? g_steal_pointer(&loop->peers.links.unflushed) : NULL;
    struct parked *parked = g_steal_pointer(&loop->to_unpark);
    bool needs_waking = loop->needs_waking;
    loop->needs_waking = false;
    pthread_mutex_unlock(&loop->mutex);

    while (parked) {
        struct parked *next = parked->next; /* It is gone once posted. */
        sem_post(&parked->semaphore);
        parked = next;
    }
    if (needs_waking)
        uv_async_send(&loop->wake);
    for (; unflushed; unflushed = g_slist_delete_link(unflushed, unflushed)) {
        connection_flush(unflushed->data, write_max);
        connection_release(unflushed->data);
    }
}

static void unlock(void *context)
{
    unlock_and_write(context, loop_of_this_thread == context ? 0 : TASK_WRITE_MAX);
}

static void park(void *context, struct waiter *waiter, uint64_t timeout_ms)
{
    assert(loop_of_this_thread != context);
    struct timespec deadline;
    clock_gettime(CLOCK_MONOTONIC, &deadline);
    long nanoseconds = deadline.tv_nsec + (long)MIN(timeout_ms, PARK_MS_MAX) * 1000000;
    deadline.tv_sec += nanoseconds / 1000000000;
    deadline.tv_nsec = nanoseconds % 1000000000;

    struct parked parked;
    sem_init(&parked.semaphore, 0, 0);
    waiter->parked = &parked;
    unlock(context);
    bool posted = sem_clockwait(&parked.semaphore, CLOCK_MONOTONIC, &deadline) == 0;
    lock(context);
    /* Woken just as it gave up: the post is on its way, and needs the semaphore but not the lock. */
    while (waiter->woken && !posted)
        posted = sem_wait(&parked.semaphore) == 0;
    waiter->parked = NULL;
    sem_destroy(&parked.semaphore);
}

static void unpark(void *context, struct waiter *waiter)
{
    struct loop *loop = context;
    struct parked *parked = waiter->parked;
    parked->next = loop->to_unpark;
    loop->to_unpark = parked;
}

/* ---- The rest of the host's driver ---- */

static uint64_t now_ms(void *context G_GNUC_UNUSED)
{
    return clock_now_ms();
}

static uint64_t random_number(void *context G_GNUC_UNUSED)
{
    return random_id();
}

static void transmit(void *context, uint64_t to, const struct envelope *envelope)
{
    peers_transmit(&((struct loop *)context)->peers, to, envelope);
}

static void timers_changed(void *context)
{
    struct loop *loop = context;
    if (loop_of_this_thread != loop && host_next_due_ms(loop->host) < loop->alarm_ms)
        loop->needs_waking = true;
}

static void offload(void *context, enum host_lane lane, host_callback *work, host_callback *done,
                    void *argument)
{
    if (lane == HOST_LANE_GLANCE && loop_of_this_thread != context)
        lane = HOST_LANE_READ;
    disk_workers_add(((struct loop *)context)->workers, lane, work, done, argument);
}

static void *run_task(void *context)
{
    struct task *task = context;
    task->run(task->argument);
    return NULL;
}

static struct task *spawn(void *context G_GNUC_UNUSED, host_callback *run, void *argument)
{
    struct task *task = g_new(struct task, 1);
    *task = (struct task){.run = run, .argument = argument};
    task->thread = thread_start("shoal-task", run_task, task);
    return task;
}

static void join(void *context G_GNUC_UNUSED, struct task *task)
{
    pthread_join(task->thread, NULL);
    g_free(task);
}

static const struct host_driver driver = {
    .now_ms = now_ms,
    .random = random_number,
    .transmit = transmit,
    .timers_changed = timers_changed,
    .offload = offload,
    .park = park,
    .unpark = unpark,
    .lock = lock,
    .unlock = unlock,
    .spawn = spawn,
    .join = join,
};

/* ---- The loop thread ---- */

static void on_alarm(uv_timer_t *alarm)
{
    uv_stop(alarm->loop); /* libuv may run timers before it polls, and would then wait on. */
}

static void poll_until(struct loop *loop, uint64_t until_ms)
{
    uint64_t start_ms = clock_now_ms();
    if (until_ms <= start_ms) {
        uv_run(&loop->uv, UV_RUN_NOWAIT);
        return;
    }
    uv_update_time(&loop->uv);
    uv_timer_start(&loop->alarm, on_alarm, until_ms - start_ms, 0);
    uv_run(&loop->uv, UV_RUN_ONCE);
}

/* An alarm that is still ahead is never put off. Each request starts a timer, and most of them can then go
 * without waking the loop. */
static uint64_t set_alarm(struct loop *loop)
{
    uint64_t start_ms = clock_now_ms();
    if (loop->alarm_ms <= start_ms)
        loop->alarm_ms = start_ms + SLEEP_MS_MAX;
    if (!loop->stopping)
        loop->alarm_ms = MIN(loop->alarm_ms, host_next_due_ms(loop->host));
    return loop->alarm_ms;
}

static void trim_buffers(void *context)
{
    struct loop *loop = context;
    buffer_pool_trim();
    timer_start(loop->host, &loop->trim_timer, SLEEP_MS_MAX, trim_buffers, loop);
}

/* Returns false when the loop should end. */
static bool take_turn(struct loop *loop)
{
    disk_workers_glance(loop->workers);
    lock(loop);
    disk_workers_complete(loop->workers);
    if (!loop->stopping)
        host_run_timers(loop->host);
    links_watch(&loop->peers.links);
    bool is_last = loop->stopping && disk_workers_are_idle(loop->workers);
    uint64_t alarm_ms = set_alarm(loop);
    unlock_and_write(loop, is_last ? TASK_WRITE_MAX : LOOP_WRITE_MAX);
    if (!is_last)
        poll_until(loop, disk_workers_glance(loop->workers) ? 0 : alarm_ms);
    return !is_last;
}

static void *run_loop(void *context)
{
    struct loop *loop = context;
    loop_of_this_thread = loop;
    while (take_turn(loop))
        continue;

    lock(loop);
    g_clear_pointer(&loop->listener, listener_close);
    peers_close(&loop->peers);
    unlock_and_write(loop, LOOP_WRITE_MAX);
    uv_close((uv_handle_t *)&loop->alarm, NULL);
    uv_unref((uv_handle_t *)&loop->wake);
    uv_run(&loop->uv, UV_RUN_DEFAULT);
    return NULL;
}

/* ---- Starting and stopping ---- */

static int init_libuv(struct loop *loop, struct error *error)
{
    int status = uv_loop_init(&loop->uv);
    if (status == 0 && (status = uv_async_init(&loop->uv, &loop->wake, NULL)) != 0)
        uv_loop_close(&loop->uv);
    if (status != 0)
        return error_set(error, -status, "cannot start the event loop: %s", uv_strerror(status));
    uv_timer_init(&loop->uv, &loop->alarm);
    return 0;
}

int loop_start(const struct credentials *credentials, struct loop **out, struct error *error)
{
    struct loop *loop = g_new0(struct loop, 1);
    if (transport_new_tls(credentials, &loop->transport, error) != 0 || init_libuv(loop, error) != 0) {
        if (loop->transport)
            loop->transport->driver->free(loop->transport);
        g_free(loop);
        return error->code;
    }
    signal(SIGPIPE, SIG_IGN);
    pthread_mutex_init(&loop->mutex, NULL);
    uint64_t node_id = credentials->subject.node_id;
    loop->host = host_new(node_id != 0 ? node_id : client_id_new(), &driver, loop);
    loop->workers = disk_workers_new(&loop->wake);
    loop->peers.links = (struct links){
        .uv = &loop->uv, .wake = &loop->wake, .host = loop->host, .transport = loop->transport};
    peers_init(&loop->peers);
    trim_buffers(loop);
    loop->thread = thread_start("shoal-loop", run_loop, loop);
    *out = loop;
    return 0;
}

/* For work that was offloaded after the loop thread had ended. */
static void finish_late_work(struct loop *loop)
{
    lock(loop);
    while (!disk_workers_are_idle(loop->workers)) {
        condition_wait(loop->host, &(struct condition){0}, 1);
        disk_workers_complete(loop->workers);
    }
    unlock(loop);
}

void loop_stop(struct loop *loop)
{
    lock(loop);
    bool was_running = !loop->stopping;
    loop->stopping = loop->peers.links.deaf = loop->needs_waking = true;
    unlock(loop);
    if (was_running)
        pthread_join(loop->thread, NULL);
    finish_late_work(loop);
}

void loop_free(struct loop *loop)
{
    if (!loop)
        return;
    loop_stop(loop);
    disk_workers_free(loop->workers);
    uv_close((uv_handle_t *)&loop->wake, NULL);
    uv_run(&loop->uv, UV_RUN_DEFAULT);
    int status = uv_loop_close(&loop->uv);
    assert(status == 0);
    peers_fini(&loop->peers);
    host_free(loop->host);
    loop->transport->driver->free(loop->transport);
    pthread_mutex_destroy(&loop->mutex);
    g_free(loop);
}

struct host *loop_host(struct loop *loop)
{
    return loop->host;
}

/* ---- Addresses ---- */

int loop_listen(struct loop *loop, const char *address, char **bound, struct error *error)
{
    struct address parsed;
    int fd;
    int rc = address_parse(address, &parsed, error);
    if (rc != 0)
        return rc;
    if (tcp_listen(&parsed, &fd, error) != 0)
        return error_wrap(error, "cannot listen on %s", address);
    *bound = address_format(&parsed);
    lock(loop);
    assert(!loop->listener && !loop->stopping);
    loop->listener = listener_new(&loop->peers.links, fd);
    loop->peers.links.own_address = g_strdup(*bound);
    unlock(loop);
    return 0;
}

int loop_connect(struct loop *loop, const char *address, uint64_t timeout_ms, uint64_t *node_id,
                 struct error *error)
{
    lock(loop);
    int rc = peers_connect(&loop->peers, address, timeout_ms, node_id, error);
    unlock(loop);
    return rc == 0 ? 0 : error_wrap(error, "cannot connect to %s", address);
}

void loop_set_address(struct loop *loop, uint64_t node_id, const char *address)
{
    peers_set_address(&loop->peers, node_id, address);
}

void loop_close_idle(struct loop *loop)
{
    assert(loop_of_this_thread == loop);
    peers_close_idle(&loop->peers);
}

const char *loop_address(struct loop *loop, uint64_t node_id)
{
    return peers_address(&loop->peers, node_id);
}

bool loop_peer_subject(struct loop *loop, uint64_t id, struct subject *subject)
{
    return peers_subject(&loop->peers, id, subject);
}

void loop_watch_addresses(struct loop *loop, loop_address_callback *callback, void *context)
{
    loop->peers.on_address = callback;
    loop->peers.on_address_context = context;
}
