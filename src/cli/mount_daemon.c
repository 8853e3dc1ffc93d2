/* The main thread waits for signals and callers. Each caller gets a thread, and so does finishing, because
 * any of them may wait for the cluster. */
#include "cli/mount_daemon.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/log.h"
#include "cli/mount_control.h"
#include "layer/cache.h"

enum { CALLERS_MAX = 32 };

struct mount_daemon {
    struct mount_daemon_options options;
    struct front *front;
    struct control_listener listener;
    int signals, finished_event;
    bool signalled;

    GMutex lock;
    GCond changed;
    GQueue callers;
    bool finishing, giving_up, finished;
    struct call last_sync;
};

struct caller {
    struct mount_daemon *daemon;
    int socket;
    /* Under the daemon's lock. */
    struct call sync;
    bool wants_outcome;
};

static sigset_t ending_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGHUP);
    return signals;
}

void mount_daemon_block_signals(void)
{
    sigset_t signals = ending_signals();
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    signal(SIGPIPE, SIG_IGN);
}

/* ---- Finishing ---- */

static void begin_finishing(struct mount_daemon *daemon, bool give_up)
{
    g_mutex_lock(&daemon->lock);
    daemon->finishing = true;
    daemon->giving_up |= give_up;
    daemon->last_sync.interrupted = daemon->giving_up;
    g_cond_broadcast(&daemon->changed);
    g_mutex_unlock(&daemon->lock);
}

static void on_unmounted(void *daemon)
{
    begin_finishing(daemon, false);
}

/* By now another file system may be at our path. */
static void detach(struct mount_daemon *daemon)
{
    struct mount_point point;
    struct error error;
    if (mount_point_find(daemon->options.mount_point, &point, &error) == 0 && point.is_volume &&
        point.device == front_device(daemon->front) &&
        mount_point_unmount(&point, UNMOUNT_DETACH, &error) != 0)
        log_warning("%s", error.text);
}

void mount_daemon_finish(struct mount_daemon *daemon)
{
    detach(daemon);
    begin_finishing(daemon, false);
}

/* Leaves the outcome in call->error. */
static void sync_all(struct mount_daemon *daemon, struct call *call)
{
    struct layer *layer = daemon->options.layer;
    call->waiting_since_ms = 0;
    call->error = (struct error){0};
    int code = layer->ops->sync_all(layer, call);
    if (code == EINTR)
        error_set(&call->error, code, "the cluster does not answer");
    else if (code != 0 && call->error.code == 0)
        error_set(&call->error, code, "%s", g_strerror(code));
    call->error.code = code;
}

/* With the lock held. */
static void tell_outcome(struct mount_daemon *daemon, struct caller *caller)
{
    if (caller->wants_outcome)
        control_send_outcome(caller->socket, &daemon->last_sync.error);
    caller->wants_outcome = false;
}

static gpointer run_finisher(gpointer context)
{
    struct mount_daemon *daemon = context;
    g_mutex_lock(&daemon->lock);
    while (!daemon->finishing)
        g_cond_wait(&daemon->changed, &daemon->lock);
    g_mutex_unlock(&daemon->lock);

    front_stop(daemon->front);
    for (bool finished = false; !finished;) {
        sync_all(daemon, &daemon->last_sync);
        g_mutex_lock(&daemon->lock);
        finished = daemon->finished = daemon->last_sync.error.code != ETIMEDOUT || daemon->giving_up;
        for (GList *link = daemon->callers.head; link; link = link->next)
            tell_outcome(daemon, link->data);
        g_mutex_unlock(&daemon->lock);
        if (!finished)
            log_warning(
                "changes to %s are not durable yet: %s; still trying, until a second signal gives them up",
                daemon->options.volume, daemon->last_sync.error.text);
    }
    eventfd_write(daemon->finished_event, 1);
    return NULL;
}

/* ---- Orders ---- */

static json_t *table_counters_json(struct table *table)
{
    struct table_counters counters;
    table_get_counters(table, &counters);
    const struct {
        const char *name;
        uint64_t value;
    } fields[] = {
        {"reads", counters.reads},
        {"changes", counters.changes},
        {"buffered", counters.buffered},
        {"written_through", counters.written_through},
        {"conflicts", counters.conflicts},
        {"refused", counters.refused},
        {"recalls", counters.recalls},
        {"tokens", counters.tokens},
        {"cache_bytes", counters.cache_bytes},
        {"dirty_bytes", counters.dirty_bytes},
    };
    json_t *object = json_object();
    for (size_t i = 0; i < G_N_ELEMENTS(fields); i++)
        json_object_set_new(object, fields[i].name, json_integer((json_int_t)fields[i].value));
    return object;
}

static json_t *cache_counters_json(struct layer *cache)
{
    struct cache_counters counters;
    cache_get_counters(cache, &counters);
    return json_pack("{sIsIsI}", "hits", (json_int_t)counters.hits, "misses", (json_int_t)counters.misses,
                     "bytes", (json_int_t)counters.bytes);
}

static json_t *stats_json(struct mount_daemon *daemon)
{
    g_autofree char *volume = g_utf8_make_valid(daemon->options.volume, -1);
    return json_pack("{sisssosososo}", "pid", getpid(), "volume", volume, "table",
                     table_counters_json(daemon->options.table), "metadata_cache",
                     cache_counters_json(daemon->options.metadata_cache), "data_cache",
                     cache_counters_json(daemon->options.data_cache), "fuse", front_counters(daemon->front));
}

static void obey_sync(struct caller *caller, bool force)
{
    struct mount_daemon *daemon = caller->daemon;
    g_mutex_lock(&daemon->lock);
    caller->sync.interrupted = force || daemon->finished;
    g_mutex_unlock(&daemon->lock);
    sync_all(daemon, &caller->sync);
    g_mutex_lock(&daemon->lock);
    control_send_outcome(caller->socket, &caller->sync.error);
    caller->wants_outcome = true;
    if (daemon->finished)
        tell_outcome(daemon, caller);
    g_mutex_unlock(&daemon->lock);
}

static int obey(struct caller *caller, const json_t *message, struct error *error)
{
    const char *order = json_string_value(json_object_get(message, "order"));
    bool force = json_is_true(json_object_get(message, "force"));
    if (g_strcmp0(order, "stats") == 0)
        control_send(caller->socket, stats_json(caller->daemon));
    else if (g_strcmp0(order, "sync") == 0)
        obey_sync(caller, force);
    else if (g_strcmp0(order, "finish") == 0)
        begin_finishing(caller->daemon, force);
    else
        return error_set(error, EPROTO, "the daemon does not know that order");
    return 0;
}

static gpointer serve_caller(gpointer context)
{
    struct caller *caller = context;
    struct mount_daemon *daemon = caller->daemon;
    struct error error = {0};
    while (error.code == 0) {
        json_auto_t *message = NULL;
        if (control_receive(caller->socket, -1, &message, &error) == 0)
            obey(caller, message, &error);
    }
    if (error.code != ENOTCONN)
        control_send_outcome(caller->socket, &error);

    g_mutex_lock(&daemon->lock);
    g_queue_remove(&daemon->callers, caller);
    close(caller->socket);
    g_free(caller);
    g_cond_broadcast(&daemon->changed);
    g_mutex_unlock(&daemon->lock);
    return NULL;
}

static void accept_caller(struct mount_daemon *daemon)
{
    int socket = control_accept(&daemon->listener);
    if (socket < 0)
        return;
    g_mutex_lock(&daemon->lock);
    if (daemon->callers.length < CALLERS_MAX) {
        struct caller *caller = g_new(struct caller, 1);
        *caller = (struct caller){.daemon = daemon, .socket = socket};
        g_queue_push_tail(&daemon->callers, caller);
        g_thread_unref(g_thread_new("caller", serve_caller, caller));
    } else {
        control_send_outcome(socket, &(struct error){EAGAIN, "the daemon has too many callers; try again"});
        close(socket);
    }
    g_mutex_unlock(&daemon->lock);
}

static void dismiss_callers(struct mount_daemon *daemon)
{
    g_mutex_lock(&daemon->lock);
    for (GList *link = daemon->callers.head; link; link = link->next) {
        struct caller *caller = link->data;
        caller->sync.interrupted = true;
        shutdown(caller->socket, SHUT_RD);
    }
    while (daemon->callers.length > 0)
        g_cond_wait(&daemon->changed, &daemon->lock);
    g_mutex_unlock(&daemon->lock);
}

/* ---- The main thread ---- */

static void on_signal(struct mount_daemon *daemon)
{
    struct signalfd_siginfo received;
    if (read(daemon->signals, &received, sizeof received) != sizeof received)
        return;
    log_info("unmounting %s: %s", daemon->options.mount_point, g_strsignal((int)received.ssi_signo));
    /* The first never gives up, even after an unmount: at shutdown one follows the other. */
    if (daemon->signalled)
        begin_finishing(daemon, true);
    else
        mount_daemon_finish(daemon);
    daemon->signalled = true;
}

int mount_daemon_run(struct mount_daemon *daemon, struct error *error)
{
    GThread *finisher = g_thread_new("finisher", run_finisher, daemon);
    enum { FINISHED, SIGNALS, CALLERS, SOURCES };
    struct pollfd sources[SOURCES] = {
        [FINISHED] = {.fd = daemon->finished_event, .events = POLLIN},
        [SIGNALS] = {.fd = daemon->signals, .events = POLLIN},
        [CALLERS] = {.fd = daemon->listener.socket, .events = POLLIN},
    };
    while (!sources[FINISHED].revents) {
        if (poll(sources, SOURCES, -1) <= 0)
            continue;
        if (sources[SIGNALS].revents)
            on_signal(daemon);
        if (sources[CALLERS].revents)
            accept_caller(daemon);
    }
    g_thread_join(finisher);
    control_listener_close(&daemon->listener);
    dismiss_callers(daemon);
    *error = daemon->last_sync.error;
    return error->code;
}

int mount_daemon_start(const struct mount_daemon_options *options, struct mount_daemon **out,
                       struct error *error)
{
    struct mount_daemon *daemon = g_new0(struct mount_daemon, 1);
    sigset_t signals = ending_signals();
    daemon->options = *options;
    daemon->signals = signalfd(-1, &signals, SFD_CLOEXEC);
    daemon->finished_event = eventfd(0, EFD_CLOEXEC);
    *out = daemon;
    if (daemon->signals < 0 || daemon->finished_event < 0)
        return error_from_errno(error, "cannot wait for signals");

    g_autofree char *name = g_strconcat("shoal:", options->volume, NULL);
    struct front_options front = {
        .layer = options->layer,
        .mount_point = options->mount_point,
        .name = name,
        .options = options->mount_options,
        .unmounted = on_unmounted,
        .context = daemon,
    };
    if (front_mount(&front, &daemon->front, error) != 0)
        return error->code;
    if (control_listen(front_device(daemon->front), &daemon->listener, error) == 0)
        return 0;
    detach(daemon);
    front_stop(daemon->front);
    return error->code;
}

void mount_daemon_free(struct mount_daemon *daemon)
{
    if (daemon->front)
        front_free(daemon->front);
    close(daemon->signals);
    close(daemon->finished_event);
    g_free(daemon);
}
