#include "net/link.h"

#include <errno.h>
#include <inttypes.h>

#include "base/protobuf.h"

static struct link *link_new(struct links *links, bool dialled)
{
    struct link *link = g_new(struct link, 1);
    *link = (struct link){.dialled = dialled, .links = links, .in_all.data = link};
    g_queue_push_tail_link(&links->all, &link->in_all);
    links->opening++;
    return link;
}

static void hang_up(struct link *link)
{
    g_clear_pointer(&link->dial, dial_cancel);
    g_clear_pointer(&link->connection, connection_close);
}

void link_end(struct link *link, const struct error *error)
{
    struct links *links = link->links;
    hang_up(link);
    timer_stop(links->host, &link->timer);
    g_queue_unlink(&links->all, &link->in_all);
    if (!link->open)
        links->opening--;
    links->events->ended(links->context, link, error);
    g_free(link->address);
    g_free(link);
}

void link_send(struct link *link, struct frame *frame)
{
    struct links *links = link->links;
    link->idle = false;
    if (!connection_queue(link->connection, frame))
        return;
    /* Small messages leave first. */
    links->unflushed = g_slist_insert(links->unflushed, connection_acquire(link->connection),
                                      link->channel == WIRE__CHANNEL__CHANNEL_BULK ? -1 : 0);
}

/* ---- Greeting ---- */

static void queue_hello(struct link *link)
{
    Wire__Hello hello = WIRE__HELLO__INIT;
    hello.id = host_id(link->links->host);
    hello.channel = link->channel;
    if (link->links->own_address)
        hello.address = link->links->own_address;
    g_autoptr(GBytes) body = protobuf_pack(&hello);
    struct envelope envelope = {.kind = WIRE__NET_KIND__NET_KIND_HELLO, .body = body};
    connection_queue(link->connection, frame_new(&envelope)); /* The end of the handshake flushes it. */
}

static int check_hello(const struct link *link, const Wire__Hello *hello, struct error *error)
{
    const struct subject *subject = connection_subject(link->connection);
    if ((unsigned)hello->channel > WIRE__CHANNEL__CHANNEL_PROBE)
        return error_set(error, EPROTO, "its hello names the unknown channel %u", (unsigned)hello->channel);
    if (!subject || (subject->node_id != 0 ? hello->id != subject->node_id : !id_is_client(hello->id)))
        return error_set(error, EACCES, "its certificate does not allow the id %016" PRIx64, hello->id);
    if (link->dialled && !id_is_node(hello->id))
        return error_set(error, EPROTO, "it is not a node");
    if (link->peer != 0 && hello->id != link->peer)
        return error_set(error, EHOSTUNREACH, "another node, %016" PRIx64 ", answers there", hello->id);
    if (hello->id == host_id(link->links->host) && !link->dialled &&
        hello->channel != WIRE__CHANNEL__CHANNEL_PROBE)
        return error_set(error, EACCES, "it has this node's own id; was the node's folder copied?");
    return 0;
}

static int open_link(struct link *link, const Wire__Hello *hello, struct error *error)
{
    struct links *links = link->links;
    struct address listens_at;
    bool announces = !link->dialled && id_is_node(hello->id) && *hello->address;
    if (announces && address_parse(hello->address, &listens_at, error) != 0)
        return error_wrap(error, "its hello is malformed");
    link->peer = hello->id;
    link->subject = *connection_subject(link->connection);
    if (!link->dialled)
        link->channel = hello->channel;
    int rc = links->events->opened(links->context, link, announces ? &listens_at : NULL, error);
    if (rc != 0)
        return rc;
    link->open = true;
    links->opening--;
    timer_stop(links->host, &link->timer);
    return 0;
}

static int take_hello(struct link *link, const struct envelope *envelope, struct error *error)
{
    Wire__Hello *hello = NULL;
    if (envelope->kind == WIRE__NET_KIND__NET_KIND_HELLO)
        hello = protobuf_unpack(&wire__hello__descriptor, slice_of_bytes(envelope->body));
    if (!hello)
        return error_set(error, EPROTO, "it did not start with a hello");
    int rc = check_hello(link, hello, error);
    if (rc == 0)
        rc = open_link(link, hello, error);
    protobuf_free(hello);
    return rc;
}

/* ---- The connection's events ---- */

static bool probe_is_over(const struct link *link)
{
    return link->open && link->channel == WIRE__CHANNEL__CHANNEL_PROBE;
}

static void on_received(void *context, struct frame_queue *frames)
{
    struct link *link = context;
    struct host *host = link->links->host;
    struct error error;
    int rc = 0;
    host_lock(host);
    link->idle = false;
    while (rc == 0 && frames->head && !probe_is_over(link)) {
        struct frame *frame = frame_queue_pop(frames);
        if (!link->open)
            rc = take_hello(link, &frame->envelope, &error);
        else if (!link->links->deaf && !host_deliver(host, link->peer, &frame->envelope))
            rc = error_set(&error, EPROTO, "it sent a malformed message of kind %u", frame->envelope.kind);
        frame_free(frame);
    }
    if (rc != 0 || probe_is_over(link))
        link_end(link, rc != 0 ? &error : NULL);
    host_unlock(host);
}

static void on_failed(void *context, struct error *error)
{
    struct link *link = context;
    struct host *host = link->links->host;
    host_lock(host);
    link_end(link, error);
    host_unlock(host);
}

static void on_stalled(void *context)
{
    struct links *links = ((struct link *)context)->links;
    links->any_stalled = true;
    uv_async_send(links->wake);
}

void links_watch(struct links *links)
{
    if (!atomic_exchange(&links->any_stalled, false))
        return;
    for (GList *each = links->all.head; each; each = each->next) {
        struct link *link = each->data;
        if (link->connection)
            connection_watch(link->connection);
    }
}

/* ---- Opening ---- */

static void use_socket(struct link *link, int fd)
{
    static const struct connection_events events = {on_received, on_failed, on_stalled};
    struct links *links = link->links;
    link->connection = connection_new(links->uv, links->transport, fd, link->dialled, &events, link);
    if (link->connection)
        queue_hello(link);
    else
        link_end(link, &(struct error){ENOMEM, "this machine has no room for another connection"});
}

static void on_timeout(void *context)
{
    struct link *link = context;
    struct error error;
    error_set(&error, ETIMEDOUT, "timed out after %" PRIu64 " ms %s", link->timeout_ms,
              link->connection ? "in the handshake" : "with no answer");
    link_end(link, &error);
}

static void on_dialled(void *context, int fd, struct error *error)
{
    struct link *link = context;
    struct host *host = link->links->host;
    host_lock(host);
    link->dial = NULL;
    if (!error && link->channel != WIRE__CHANNEL__CHANNEL_PROBE) {
        link->timeout_ms = LINK_HANDSHAKE_MS;
        timer_start(host, &link->timer, link->timeout_ms, on_timeout, link);
    }
    if (error)
        link_end(link, error);
    else
        use_socket(link, fd);
    host_unlock(host);
}

static void start_dialling(void *context)
{
    struct link *link = context;
    hang_up(link);
    link->dial = dial_start(link->links->uv, link->address, on_dialled, link);
    timer_start(link->links->host, &link->timer, link->timeout_ms, on_timeout, link);
}

void link_redirect(struct link *link, const char *address)
{
    g_free(link->address);
    link->address = g_strdup(address);
    timer_start(link->links->host, &link->timer, 0, start_dialling, link); /* Moves to the loop thread. */
}

struct link *link_dial(struct links *links, const char *address, uint64_t peer, Wire__Channel channel,
                       uint64_t timeout_ms)
{
    struct link *link = link_new(links, true);
    link->peer = peer;
    link->channel = channel;
    link->timeout_ms = timeout_ms;
    link_redirect(link, address);
    return link;
}

void link_accept(struct links *links, int fd, const struct address *from)
{
    struct link *link = link_new(links, false);
    link->address = address_format(from);
    link->timeout_ms = LINK_HANDSHAKE_MS;
    timer_start(links->host, &link->timer, link->timeout_ms, on_timeout, link);
    use_socket(link, fd);
}
