#include "net/listener.h"

#include <errno.h>
#include <unistd.h>

#include "base/log.h"

enum { PAUSE_MS = 100, ACCEPTS_PER_TURN = 16 };

struct listener {
    struct links *links;
    int fd;
    uv_poll_t poll; /* Its data is NULL until it is set up. */
    struct timer timer;
    int last_failure; /* So that a lasting one is logged once. */
};

static void start_polling(void *context);

/* Newcomers wait in the kernel's queue meanwhile. Polling on would only spin. */
static void pause_polling(struct listener *listener, int failure)
{
    if (failure != listener->last_failure)
        log_warning("cannot accept connections for now: %s",
                    failure == EBUSY ? "too many handshakes are under way" : g_strerror(failure));
    listener->last_failure = failure;
    if (listener->poll.data)
        uv_poll_stop(&listener->poll);
    timer_start(listener->links->host, &listener->timer, PAUSE_MS, start_polling, listener);
}

static int accept_one(struct listener *listener)
{
    if (listener->links->opening >= LINKS_OPENING_MAX)
        return EBUSY;
    struct address from;
    int fd = tcp_accept(listener->fd, &from);
    if (fd < 0)
        return errno == ECONNABORTED ? 0 : errno;
    link_accept(listener->links, fd, &from);
    return 0;
}

static void on_ready(uv_poll_t *poll, int status, int ready G_GNUC_UNUSED)
{
    struct listener *listener = poll->data;
    host_lock(listener->links->host);
    int rc = -status;
    for (unsigned i = 0; rc == 0 && i < ACCEPTS_PER_TURN; i++)
        rc = accept_one(listener);
    if (rc == EAGAIN)
        listener->last_failure = 0;
    else if (rc != 0)
        pause_polling(listener, rc);
    host_unlock(listener->links->host);
}

static void start_polling(void *context)
{
    struct listener *listener = context;
    int status = listener->poll.data ? 0 : uv_poll_init(listener->links->uv, &listener->poll, listener->fd);
    if (status != 0) {
        pause_polling(listener, -status);
        return;
    }
    listener->poll.data = listener;
    uv_poll_start(&listener->poll, UV_READABLE, on_ready);
}

struct listener *listener_new(struct links *links, int fd)
{
    struct listener *listener = g_new(struct listener, 1);
    *listener = (struct listener){.links = links, .fd = fd};
    timer_start(links->host, &listener->timer, 0, start_polling, listener); /* Moves to the loop thread. */
    return listener;
}

static void on_closed(uv_handle_t *handle)
{
    g_free(handle->data);
}

void listener_close(struct listener *listener)
{
    int fd = listener->fd;
    timer_stop(listener->links->host, &listener->timer);
    if (listener->poll.data)
        uv_close((uv_handle_t *)&listener->poll, on_closed);
    else
        g_free(listener);
    close(fd);
}
