#include "net/tcp.h"

#include <errno.h>
#include <glib.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { SOCKET_FLAGS = SOCK_NONBLOCK | SOCK_CLOEXEC };

union socket_address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof value);
}

static void tune(int fd)
{
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 1);
    set_option(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, TCP_SILENCE_MS);
}

/* Dialling sockets allow reuse too, so that one which happened to get a node's port cannot keep the node
 * from starting again. */
static int socket_new(const struct addrinfo *candidate)
{
    int fd = socket(candidate->ai_family, SOCK_STREAM | SOCKET_FLAGS, 0);
    if (fd >= 0)
        set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    return fd;
}

static void describe(const union socket_address *from, struct address *address)
{
    *address = (struct address){.port = ntohs(from->v4.sin_port)}; /* Both families keep it there. */
    if (from->any.sa_family == AF_INET6 && IN6_IS_ADDR_V4MAPPED(&from->v6.sin6_addr))
        inet_ntop(AF_INET, &from->v6.sin6_addr.s6_addr[12], address->host, sizeof address->host);
    else
        getnameinfo(&from->any, sizeof *from, address->host, sizeof address->host, NULL, 0, NI_NUMERICHOST);
}

/* ---- Listening ---- */

static int listen_at(const struct addrinfo *candidate, int *fd, uint16_t *port)
{
    *fd = socket_new(candidate);
    if (*fd < 0)
        return errno;
    if (candidate->ai_family == AF_INET6)
        set_option(*fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
    union socket_address bound = {0};
    socklen_t size = sizeof bound;
    if (bind(*fd, candidate->ai_addr, candidate->ai_addrlen) != 0 || listen(*fd, SOMAXCONN) != 0 ||
        getsockname(*fd, &bound.any, &size) != 0) {
        int rc = errno;
        close(*fd);
        return rc;
    }
    *port = ntohs(bound.v4.sin_port);
    return 0;
}

int tcp_listen(struct address *address, int *fd, struct error *error)
{
    g_autofree char *port = g_strdup_printf("%u", address->port);
    struct addrinfo *candidates;
    int rc = getaddrinfo(address->host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &candidates);
    if (rc != 0)
        return error_set(error, EHOSTUNREACH, "cannot look up the name: %s", gai_strerror(rc));
    for (const struct addrinfo *candidate = candidates; candidate; candidate = candidate->ai_next) {
        rc = listen_at(candidate, fd, &address->port);
        if (rc != EADDRNOTAVAIL && rc != EAFNOSUPPORT)
            break;
    }
    freeaddrinfo(candidates);
    if (rc == EADDRINUSE)
        return error_set(error, rc, "the port is in use; stop what uses it, or choose another port");
    if (rc == EADDRNOTAVAIL)
        return error_set(error, rc, "this machine has no such address; choose one of its own");
    return rc == 0 ? 0 : error_set(error, rc, "%s", g_strerror(rc));
}

int tcp_accept(int listener, struct address *from)
{
    union socket_address peer = {0};
    socklen_t size = sizeof peer;
    int fd = accept4(listener, &peer.any, &size, SOCKET_FLAGS);
    if (fd >= 0) {
        tune(fd);
        describe(&peer, from);
    }
    return fd;
}

/* ---- Dialling ---- */

/* At any time, a dial waits for exactly one callback from libuv; only that callback frees it. */
struct dial {
    uv_loop_t *uv;
    dial_callback *done; /* NULL once cancelled. */
    void *context;
    enum { DIAL_LOOKING_UP, DIAL_CONNECTING, DIAL_CLOSING } state;
    uv_getaddrinfo_t lookup;
    union uv_any_handle handle;
    struct addrinfo *candidates, *next;
    int fd;             /* -1 when there is none. */
    struct error error; /* Of the latest attempt; its code is 0 after a success. */
};

static void try_next(struct dial *dial);

static void on_attempt_closed(uv_handle_t *handle)
{
    struct dial *dial = handle->data;
    bool connected = dial->done && dial->error.code == 0;
    if (!connected && dial->fd >= 0)
        close(dial->fd);
    if (!connected && dial->done && dial->next) {
        try_next(dial);
        return;
    }
    if (dial->done)
        dial->done(dial->context, connected ? dial->fd : -1, connected ? NULL : &dial->error);
    uv_freeaddrinfo(dial->candidates);
    g_free(dial);
}

static void end_attempt(struct dial *dial)
{
    dial->state = DIAL_CLOSING;
    dial->handle.handle.data = dial;
    uv_close(&dial->handle.handle, on_attempt_closed);
}

/* Closing a handle that was never used moves the outcome to a later turn of the loop. */
static void end_attempt_early(struct dial *dial)
{
    uv_idle_init(dial->uv, &dial->handle.idle);
    end_attempt(dial);
}

static void note_outcome(struct dial *dial, int code)
{
    if (code == ECONNREFUSED)
        error_set(&dial->error, code, "connection refused; is a node running there?");
    else
        error_set(&dial->error, code, "%s", g_strerror(code));
}

static void on_connected(uv_poll_t *poll, int status G_GNUC_UNUSED, int ready G_GNUC_UNUSED)
{
    struct dial *dial = poll->data;
    int code = 0;
    socklen_t size = sizeof code;
    note_outcome(dial, getsockopt(dial->fd, SOL_SOCKET, SO_ERROR, &code, &size) == 0 ? code : errno);
    end_attempt(dial);
}

static int start_connecting(struct dial *dial, const struct addrinfo *candidate)
{
    dial->fd = socket_new(candidate);
    if (dial->fd < 0)
        return errno;
    tune(dial->fd);
    if (connect(dial->fd, candidate->ai_addr, candidate->ai_addrlen) != 0 && errno != EINPROGRESS)
        return errno;
    return -uv_poll_init(dial->uv, &dial->handle.poll, dial->fd);
}

static void try_next(struct dial *dial)
{
    int rc = start_connecting(dial, dial->next);
    dial->next = dial->next->ai_next;
    if (rc != 0) {
        note_outcome(dial, rc);
        end_attempt_early(dial);
        return;
    }
    dial->state = DIAL_CONNECTING;
    dial->handle.poll.data = dial;
    uv_poll_start(&dial->handle.poll, UV_WRITABLE, on_connected);
}

static void use_candidates(struct dial *dial, int status, struct addrinfo *candidates)
{
    dial->candidates = dial->next = candidates;
    if (status != 0)
        error_set(&dial->error, EHOSTUNREACH, "cannot look up the name: %s", uv_strerror(status));
    if (status == 0 && dial->done)
        try_next(dial);
    else
        end_attempt_early(dial);
}

static void on_looked_up(uv_getaddrinfo_t *lookup, int status, struct addrinfo *candidates)
{
    use_candidates(lookup->data, status, candidates);
}

static void look_up(struct dial *dial, const struct address *address)
{
    g_autofree char *port = g_strdup_printf("%u", address->port);
    /* A number needs no lookup, and so none of libuv's threads. */
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICHOST}, *candidates;
    if (getaddrinfo(address->host, port, &hints, &candidates) == 0) {
        use_candidates(dial, 0, candidates);
        return;
    }
    hints.ai_flags = 0;
    dial->state = DIAL_LOOKING_UP;
    dial->lookup.data = dial;
    int status = uv_getaddrinfo(dial->uv, &dial->lookup, on_looked_up, address->host, port, &hints);
    if (status != 0)
        use_candidates(dial, status, NULL);
}

struct dial *dial_start(uv_loop_t *uv, const char *address, dial_callback *done, void *context)
{
    struct dial *dial = g_new(struct dial, 1);
    *dial = (struct dial){.uv = uv, .done = done, .context = context, .fd = -1};
    struct address parsed;
    if (address_parse(address, &parsed, &dial->error) == 0)
        look_up(dial, &parsed);
    else
        end_attempt_early(dial);
    return dial;
}

void dial_cancel(struct dial *dial)
{
    dial->done = NULL;
    if (dial->state == DIAL_LOOKING_UP)
        uv_cancel((uv_req_t *)&dial->lookup);
    else if (dial->state == DIAL_CONNECTING)
        end_attempt(dial);
}
