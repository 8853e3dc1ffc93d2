#include "front/fuse_workers.h"

#include <errno.h>
#include <linux/fuse.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/log.h"
#include "front/fuse_private.h"

enum {
    BUFFER_SIZE = FRONT_IO_MAX + 4096, /* The largest write, and its headers. */
    /* The kernel wakes its readers in turn, so with many each would find its processor caches cold. */
    READERS_MAX = 4,
    /* The watcher looks this often while there are requests. It calls the mount crowded when one is waiting
     * and none has begun since its last look, or when one has been waiting at several looks in a row. */
    WATCH_US = 2500,
    LOOKS_UNTIL_CROWDED = 3,
    CROWDED_US = 20 * G_TIME_SPAN_MILLISECOND,
    LARGE_IO_MIN = 64 << 10,
    WORKERS_MAX = 1024,
    SPARE_LIFE_US = 5 * G_TIME_SPAN_SECOND,
    STACK_SIZE = 1 << 20,
    OPCODES = 64,
};

struct front_workers {
    struct front *front;
    int device;
    atomic_uint_fast64_t served[OPCODES];

    GMutex lock;
    GCond reader_wanted, progress, watcher_wanted;
    GThread *watcher;
    uint64_t begun;
    gint64 crowded_until_us;
    GQueue threads;  /* Of struct worker. */
    GQueue requests; /* Those being served. */
    unsigned reading, spare, starting;
    bool watching, refusing, stopping;
};

struct worker {
    struct front_workers *workers;
    pthread_t thread;
    uint8_t *buffer;
    GList link;
};

struct aside {
    struct front_request request;
    request_finisher *finish;
    void *context;
};

static const char *const kinds[OPCODES] = {
    [FUSE_LOOKUP] = "lookup",
    [FUSE_FORGET] = "forget",
    [FUSE_GETATTR] = "getattr",
    [FUSE_SETATTR] = "setattr",
    [FUSE_READLINK] = "readlink",
    [FUSE_SYMLINK] = "symlink",
    [FUSE_MKNOD] = "mknod",
    [FUSE_MKDIR] = "mkdir",
    [FUSE_UNLINK] = "unlink",
    [FUSE_RMDIR] = "rmdir",
    [FUSE_RENAME] = "rename",
    [FUSE_LINK] = "link",
    [FUSE_OPEN] = "open",
    [FUSE_READ] = "read",
    [FUSE_WRITE] = "write",
    [FUSE_STATFS] = "statfs",
    [FUSE_RELEASE] = "release",
    [FUSE_FSYNC] = "fsync",
    [FUSE_SETXATTR] = "setxattr",
    [FUSE_GETXATTR] = "getxattr",
    [FUSE_LISTXATTR] = "listxattr",
    [FUSE_REMOVEXATTR] = "removexattr",
    [FUSE_FLUSH] = "flush",
    [FUSE_OPENDIR] = "opendir",
    [FUSE_READDIR] = "readdir",
    [FUSE_RELEASEDIR] = "releasedir",
    [FUSE_FSYNCDIR] = "fsyncdir",
    [FUSE_GETLK] = "getlk",
    [FUSE_SETLK] = "setlk",
    [FUSE_SETLKW] = "setlkw",
    [FUSE_CREATE] = "create",
    [FUSE_INTERRUPT] = "interrupt",
    [FUSE_IOCTL] = "ioctl",
    [FUSE_BATCH_FORGET] = "batch_forget",
    [FUSE_FALLOCATE] = "fallocate",
    [FUSE_READDIRPLUS] = "readdirplus",
    [FUSE_RENAME2] = "rename2",
    [FUSE_LSEEK] = "lseek",
    [0] = "other",
};

static _Thread_local struct front_request *current_request;

static unsigned kind_of(uint32_t opcode)
{
    return opcode < OPCODES && kinds[opcode] ? opcode : 0;
}

const char *request_kind(const struct front_request *request)
{
    return kinds[kind_of(request->opcode)];
}

struct front_request *request_of(fuse_req_t fuse)
{
    current_request->fuse = fuse;
    return current_request;
}

static int start_thread(pthread_t *thread, void *(*run)(void *), void *context)
{
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_SIZE);
    int code = pthread_create(thread, &attributes, run, context);
    pthread_attr_destroy(&attributes);
    return code;
}

static void *run_worker(void *context);

/* With the lock held. */
static int add_worker(struct front_workers *workers)
{
    void *buffer = mmap(NULL, BUFFER_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (buffer == MAP_FAILED)
        return ENOMEM;
    struct worker *worker = g_new(struct worker, 1);
    *worker = (struct worker){.workers = workers, .buffer = buffer, .link.data = worker};
    int code = start_thread(&worker->thread, run_worker, worker);
    if (code != 0) {
        munmap(buffer, BUFFER_SIZE);
        g_free(worker);
        return code;
    }
    g_queue_push_tail_link(&workers->threads, &worker->link);
    workers->starting++;
    return 0;
}

/* With the lock held. If none can be added, requests wait in the kernel until a worker is free. */
static void ensure_reader(struct front_workers *workers)
{
    if (workers->reading > 0 || workers->starting > 0 || workers->stopping)
        return;
    if (workers->spare > 0)
        g_cond_signal(&workers->reader_wanted);
    else if (workers->threads.length < WORKERS_MAX)
        add_worker(workers);
}

static bool is_crowded(const struct front_workers *workers)
{
    return g_get_monotonic_time() < workers->crowded_until_us;
}

static void note_crowd(struct front_workers *workers)
{
    workers->crowded_until_us = g_get_monotonic_time() + CROWDED_US;
    ensure_reader(workers);
}

static bool kernel_has_a_request(const struct front_workers *workers)
{
    return poll(&(struct pollfd){.fd = workers->device, .events = POLLIN}, 1, 0) > 0;
}

static void *run_watcher(void *context)
{
    struct front_workers *workers = context;
    g_mutex_lock(&workers->lock);
    for (unsigned looks = 0; !workers->stopping;) {
        uint64_t begun = workers->begun;
        if (workers->watching)
            g_cond_wait_until(&workers->watcher_wanted, &workers->lock, g_get_monotonic_time() + WATCH_US);
        else
            g_cond_wait(&workers->watcher_wanted, &workers->lock);
        looks = workers->reading == 0 && kernel_has_a_request(workers) ? looks + 1 : 0;
        if (looks >= LOOKS_UNTIL_CROWDED || (looks > 0 && workers->begun == begun))
            note_crowd(workers);
        else if (workers->reading == 0 && workers->begun == begun)
            ensure_reader(workers);
        workers->watching = workers->reading == 0 || workers->begun != begun;
    }
    g_mutex_unlock(&workers->lock);
    return NULL;
}

/* The kernel sends these side by side, even for one caller. */
static bool is_large_read(const struct front_request *request)
{
    return request->opcode == FUSE_READ &&
           ((const struct fuse_read_in *)request->arguments)->size >= LARGE_IO_MIN;
}

/* With the lock held: this thread has stopped reading to serve a request. */
static void arrange_relief(struct front_workers *workers, const struct front_request *request)
{
    workers->begun++;
    if (is_large_read(request) || (workers->requests.length > 1 && is_crowded(workers)))
        note_crowd(workers);
    else if (is_crowded(workers))
        ensure_reader(workers);
    if (!workers->watching) {
        workers->watching = true;
        g_cond_signal(&workers->watcher_wanted);
    }
}

static bool needs_reader(const struct front_workers *workers)
{
    return workers->reading == 0 || (workers->reading < READERS_MAX && is_crowded(workers));
}

/* With the lock held. Returns false if this thread should end instead of reading. */
static bool wait_for_turn(struct front_workers *workers)
{
    bool wanted = true;
    while (wanted && !needs_reader(workers) && !workers->stopping) {
        workers->spare++;
        wanted = g_cond_wait_until(&workers->reader_wanted, &workers->lock,
                                   g_get_monotonic_time() + SPARE_LIFE_US);
        workers->spare--;
    }
    return needs_reader(workers) && !workers->stopping;
}

static void reply_raw(struct front_workers *workers, uint64_t unique, int code)
{
    struct fuse_out_header reply = {.len = sizeof reply, .error = -code, .unique = unique};
    if (write(workers->device, &reply, sizeof reply) < 0)
        log_debug("the kernel no longer wants a reply: %s", g_strerror(errno));
}

static void interrupt(struct front_workers *workers, const struct front_request *request)
{
    const struct fuse_interrupt_in *target = request->arguments;
    bool found = false;
    g_mutex_lock(&workers->lock);
    for (GList *link = workers->requests.head; link; link = link->next) {
        struct front_request *other = link->data;
        if (other->unique == target->unique) {
            other->call.interrupted = true;
            found = true;
        }
    }
    g_mutex_unlock(&workers->lock);
    /* Its thread may have read it just now. The kernel asks again, unless it has been answered. */
    if (!found)
        reply_raw(workers, request->unique, EAGAIN);
}

static void dispatch(struct front_request *request, size_t size)
{
    struct fuse_buf bytes = {.mem = request->buffer, .size = size};
    current_request = request;
    fuse_session_process_buf(request->front->session, &bytes);
    current_request = NULL;
}

static void request_init(struct front_request *request, struct front *front, uint8_t *buffer)
{
    const struct fuse_in_header *header = (const void *)buffer;
    *request = (struct front_request){
        .front = front,
        .unique = header->unique,
        .inode = header->nodeid,
        .opcode = header->opcode,
        .recalls_before = kernel_cache_recalls(front->cache),
        .arguments = header + 1,
        .link.data = request,
    };
    request->buffer = buffer;
}

/* With the lock held. */
static void end_request(struct front_workers *workers, struct front_request *request)
{
    g_queue_unlink(&workers->requests, &request->link);
    if (workers->refusing)
        g_cond_broadcast(&workers->progress);
}

/* Enters and leaves with the lock held. */
static void serve(struct front_workers *workers, uint8_t *buffer, size_t size)
{
    struct front_request request;
    request_init(&request, workers->front, buffer);
    workers->served[kind_of(request.opcode)]++;
    if (workers->refusing) {
        if (request.opcode != FUSE_FORGET && request.opcode != FUSE_BATCH_FORGET &&
            request.opcode != FUSE_INTERRUPT)
            reply_raw(workers, request.unique, ENOTCONN);
        return;
    }
    arrange_relief(workers, &request);
    g_queue_push_tail_link(&workers->requests, &request.link);
    g_mutex_unlock(&workers->lock);
    if (request.opcode == FUSE_INTERRUPT)
        interrupt(workers, &request);
    else
        dispatch(&request, size);
    g_mutex_lock(&workers->lock);
    end_request(workers, &request);
}

/* With the lock held. */
static void connection_ended(struct front_workers *workers, int code)
{
    if (workers->stopping)
        return;
    if (code != ENODEV && code != ECONNABORTED)
        log_error("reading from /dev/fuse: %s", g_strerror(code));
    workers->stopping = true;
    workers->front->options.unmounted(workers->front->options.context);
}

static void *run_worker(void *context)
{
    struct worker *worker = context;
    struct front_workers *workers = worker->workers;
    g_mutex_lock(&workers->lock);
    workers->starting--;
    while (wait_for_turn(workers)) {
        workers->reading++;
        g_mutex_unlock(&workers->lock);
        ssize_t size = read(workers->device, worker->buffer, BUFFER_SIZE);
        int code = size < 0 ? errno : EPROTO;
        g_mutex_lock(&workers->lock);
        workers->reading--;
        if (size >= (ssize_t)sizeof(struct fuse_in_header))
            serve(workers, worker->buffer, (size_t)size);
        else if (code != EINTR && code != EAGAIN && code != ENOENT)
            connection_ended(workers, code);
    }
    g_queue_unlink(&workers->threads, &worker->link);
    munmap(worker->buffer, BUFFER_SIZE);
    g_free(worker);
    g_cond_broadcast(&workers->progress);
    g_mutex_unlock(&workers->lock);
    return NULL;
}

static void *run_aside(void *context)
{
    struct aside *aside = context;
    struct front_workers *workers = aside->request.front->workers;
    aside->finish(&aside->request, aside->context);
    g_mutex_lock(&workers->lock);
    end_request(workers, &aside->request);
    g_free(aside);
    g_mutex_unlock(&workers->lock);
    return NULL;
}

bool request_continue_aside(struct front_request *request, request_finisher *finish, void *context)
{
    struct front_workers *workers = request->front->workers;
    struct aside *aside = g_new(struct aside, 1);
    *aside = (struct aside){.finish = finish, .context = context};
    aside->request = (struct front_request){
        .front = request->front,
        .fuse = request->fuse,
        .unique = request->unique,
        .inode = request->inode,
        .opcode = request->opcode,
        .link.data = &aside->request,
    };
    pthread_t thread;
    g_mutex_lock(&workers->lock);
    aside->request.call.interrupted = request->call.interrupted;
    bool started = start_thread(&thread, run_aside, aside) == 0;
    if (started)
        g_queue_push_tail_link(&workers->requests, &aside->request.link);
    else
        g_free(aside);
    g_mutex_unlock(&workers->lock);
    return started;
}

static int answer_init(struct front *front, int device, struct error *error)
{
    g_autofree uint8_t *buffer = g_malloc(BUFFER_SIZE);
    ssize_t size = read(device, buffer, BUFFER_SIZE);
    if (size < 0)
        return error_from_errno(error, "reading from /dev/fuse");
    struct front_request request;
    request_init(&request, front, buffer);
    dispatch(&request, (size_t)size);
    if (fuse_session_exited(front->session))
        return error_set(error, EPROTO, "this kernel's FUSE is too old; use Linux 6.1 or later");
    return 0;
}

int front_workers_start(struct front *front, struct error *error)
{
    struct front_workers *workers = g_new0(struct front_workers, 1);
    workers->front = front;
    workers->device = fuse_session_fd(front->session);
    front->workers = workers;
    if (answer_init(front, workers->device, error) != 0)
        return error->code;
    g_mutex_lock(&workers->lock);
    int code = add_worker(workers);
    g_mutex_unlock(&workers->lock);
    if (code != 0)
        return error_set(error, code, "starting a thread: %s", g_strerror(code));
    workers->watcher = g_thread_new("watcher", run_watcher, workers);
    return 0;
}

void front_workers_refuse(struct front_workers *workers)
{
    g_mutex_lock(&workers->lock);
    workers->refusing = true;
    for (GList *link = workers->requests.head; link; link = link->next)
        ((struct front_request *)link->data)->call.interrupted = true;
    while (workers->requests.length > 0)
        g_cond_wait(&workers->progress, &workers->lock);
    g_mutex_unlock(&workers->lock);
}

static void ignore_signal(int number)
{
    (void)number;
}

void front_workers_stop(struct front_workers *workers)
{
    /* While the mount is in use only a signal ends a read, and it may come just before the read begins. */
    sigaction(SIGRTMIN, &(struct sigaction){.sa_handler = ignore_signal}, NULL);
    g_mutex_lock(&workers->lock);
    workers->stopping = true;
    g_cond_broadcast(&workers->reader_wanted);
    g_cond_signal(&workers->watcher_wanted);
    while (workers->threads.length > 0) {
        for (GList *link = workers->threads.head; link; link = link->next)
            pthread_kill(((struct worker *)link->data)->thread, SIGRTMIN);
        g_cond_wait_until(&workers->progress, &workers->lock,
                          g_get_monotonic_time() + 10 * G_TIME_SPAN_MILLISECOND);
    }
    g_mutex_unlock(&workers->lock);
    g_thread_join(workers->watcher);
}

void front_workers_free(struct front_workers *workers)
{
    g_free(workers);
}

json_t *front_workers_counters(struct front_workers *workers)
{
    json_t *counters = json_object();
    for (unsigned i = 0; i < OPCODES; i++)
        if (kinds[i])
            json_object_set_new(counters, kinds[i], json_integer((json_int_t)workers->served[i]));
    return counters;
}
