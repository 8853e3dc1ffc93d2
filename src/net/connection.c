#include "net/connection.h"

#include <errno.h>
#include <unistd.h>

enum { PIECES_MAX = 512 };

struct connection {
    /* Constant. The socket stays open until the last reference goes, so no writer can meet a reused number.
     */
    int fd;
    const struct transport_driver *driver;
    struct stream *stream;
    const struct connection_events *events;
    void *context;

    /* The loop thread's. */
    uv_poll_t poll;
    int polled_for;
    struct frame_reader reader;
    struct subject subject;

    GMutex mutex;             /* Guards the rest, and is never held while bytes are moved. */
    struct frame_queue queue; /* Only the writer takes from it. */
    bool secured, closed;     /* Set by the loop thread, which may read them without the mutex. */
    bool writing;             /* Some thread is the writer. */
    bool stalled;             /* The loop thread writes next, when the socket has room. */
    int write_error;
};

struct connection *connection_acquire(struct connection *connection)
{
    return g_atomic_rc_box_acquire(connection);
}

static void connection_fini(void *pointer)
{
    struct connection *connection = pointer;
    if (connection->stream)
        connection->driver->close(connection->stream);
    close(connection->fd);
    frame_reader_fini(&connection->reader);
    frame_queue_clear(&connection->queue);
    g_mutex_clear(&connection->mutex);
}

void connection_release(struct connection *connection)
{
    g_atomic_rc_box_release_full(connection, connection_fini);
}

/* ---- Writing ---- */

bool connection_queue(struct connection *connection, struct frame *frame)
{
    g_mutex_lock(&connection->mutex);
    bool was_empty = !connection->queue.head;
    bool has_room = connection->queue.memory < CONNECTION_QUEUE_MAX;
    if (has_room)
        frame_queue_push(&connection->queue, frame);
    g_mutex_unlock(&connection->mutex);
    if (!has_room)
        frame_free(frame);
    return was_empty;
}

/* Called with the mutex, which it gives up meanwhile. Returns EAGAIN if anything is left. */
static int write_queue(struct connection *connection, size_t size_max)
{
    struct slice pieces[PIECES_MAX];
    size_t count = 0, size = 0;
    for (size_t written = 0;; written += size) {
        g_mutex_unlock(&connection->mutex);
        int rc = count > 0 ? connection->driver->write(connection->stream, pieces, count) : 0;
        if (rc == 0)
            rc = connection->driver->flush(connection->stream);
        g_mutex_lock(&connection->mutex);
        frame_queue_consume(&connection->queue, size);
        if (rc != 0 || !connection->queue.head || !connection->secured || connection->closed)
            return rc;
        if (written >= size_max)
            return EAGAIN;
        count = PIECES_MAX;
        size = frame_queue_peek(&connection->queue, TRANSPORT_STEP_SIZE, pieces, &count);
    }
}

/* Returns the error that has ended writing, or 0. */
static int write_if_free(struct connection *connection, size_t size_max, bool socket_has_room)
{
    g_mutex_lock(&connection->mutex);
    if (!connection->writing && !connection->closed && connection->write_error == 0 &&
        (socket_has_room || !connection->stalled)) {
        connection->writing = true;
        int rc = write_queue(connection, size_max);
        connection->writing = false;
        connection->write_error = rc == EAGAIN ? 0 : rc;
        if (rc != 0 && !connection->stalled && !connection->closed)
            connection->events->stalled(connection->context);
        connection->stalled = rc != 0;
    }
    int write_error = connection->write_error;
    g_mutex_unlock(&connection->mutex);
    return write_error;
}

void connection_flush(struct connection *connection, size_t size_max)
{
    write_if_free(connection, size_max, false);
}

/* ---- The loop thread ---- */

static void continue_handshake(struct connection *connection)
{
    bool secured = connection->driver->identify(connection->stream, &connection->subject);
    g_mutex_lock(&connection->mutex);
    connection->secured = secured;
    g_mutex_unlock(&connection->mutex);
    connection_flush(connection, LOOP_WRITE_MAX);
}

static int receive(struct connection *connection, struct error *error)
{
    int rc = connection->driver->receive(connection->stream, &connection->reader, error);
    /* Even after a failure: our alert, or the version in our first frame, tells the peer what is wrong. */
    if (!connection->secured)
        continue_handshake(connection);
    if (connection->reader.complete.head)
        connection->events->received(connection->context, &connection->reader.complete);
    return rc;
}

/* The peer's last words may lie in front of the error. */
static int drain_broken_socket(struct connection *connection, struct error *error)
{
    int rc = 0;
    while (rc == 0 && !connection->closed)
        rc = receive(connection, error);
    return rc == EAGAIN ? error_set(error, ECONNRESET, "the connection broke") : rc;
}

static int serve_socket(struct connection *connection, int ready, struct error *error)
{
    int rc = ready & UV_READABLE ? receive(connection, error) : 0;
    if (rc != 0 && rc != EAGAIN)
        return rc;
    rc = ready & UV_WRITABLE ? write_if_free(connection, LOOP_WRITE_MAX, true) : 0;
    return rc == 0 ? 0 : error_set(error, rc, "the connection broke: %s", g_strerror(rc));
}

static void on_ready(uv_poll_t *poll, int status, int ready)
{
    struct connection *connection = poll->data;
    struct error error;
    int rc = status < 0 ? drain_broken_socket(connection, &error) : serve_socket(connection, ready, &error);
    if (connection->closed)
        return;
    if (rc != 0)
        connection->events->failed(connection->context, &error);
    else
        connection_watch(connection);
}

void connection_watch(struct connection *connection)
{
    g_mutex_lock(&connection->mutex);
    int wanted = UV_READABLE | (connection->stalled ? UV_WRITABLE : 0);
    g_mutex_unlock(&connection->mutex);
    if (wanted != connection->polled_for)
        uv_poll_start(&connection->poll, wanted, on_ready);
    connection->polled_for = wanted;
}

struct connection *connection_new(uv_loop_t *uv, struct transport *transport, int fd, bool dialled,
                                  const struct connection_events *events, void *context)
{
    struct connection *connection = g_atomic_rc_box_new(struct connection);
    *connection = (struct connection){
        .fd = fd,
        .driver = transport->driver,
        .stream = transport->driver->open(transport, fd, dialled),
        .events = events,
        .context = context,
        .stalled = dialled, /* The start of the handshake waits to leave. */
    };
    g_mutex_init(&connection->mutex);
    if (!connection->stream || uv_poll_init(uv, &connection->poll, fd) != 0) {
        connection_release(connection);
        return NULL;
    }
    connection->poll.data = connection;
    connection_watch(connection);
    return connection;
}

static void on_closed(uv_handle_t *handle)
{
    connection_release(handle->data);
}

void connection_close(struct connection *connection)
{
    g_mutex_lock(&connection->mutex);
    connection->closed = true;
    g_mutex_unlock(&connection->mutex);
    uv_close((uv_handle_t *)&connection->poll, on_closed);
}

const struct subject *connection_subject(const struct connection *connection)
{
    return connection->secured ? &connection->subject : NULL;
}
