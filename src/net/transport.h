/* net/transport.h: drivers that make an authenticated stream of bytes out of a connected socket.
 *
 * Nothing here blocks. A stream is read by the loop thread and written by one thread at a time; the two may
 * run at once. */
#pragma once
#include "net/credentials.h"
#include "net/frame.h"

/* The most that one step moves: enough to make system calls rare, and little enough to stay in the cache. */
enum { TRANSPORT_STEP_SIZE = 256 << 10 };

struct stream; /* Each driver casts its own type to this. */

/* A driver's state starts with this. */
struct transport {
    const struct transport_driver *driver;
};

struct transport_driver {
    /* The socket stays the caller's. Flush next, as the handshake may have begun. NULL without memory. */
    struct stream *(*open)(struct transport *transport, int fd, bool dialled);
    /* A stream may outlive its transport. */
    void (*close)(struct stream *stream);
    void (*free)(struct transport *transport);

    /* Reads the socket once, for the handshake or into `reader`. Returns EAGAIN if it held nothing. Any other
     * failure ends the stream and fills `error`. During the handshake, flush after each call. */
    int (*receive)(struct stream *stream, struct frame_reader *reader, struct error *error);
    /* Who is at the other end; false until the handshake is over. */
    bool (*identify)(struct stream *stream, struct subject *subject);

    /* Takes up to TRANSPORT_STEP_SIZE bytes, all of them. Call it after the handshake, and only once after
     * each flush that returned 0. */
    int (*write)(struct stream *stream, const struct slice *pieces, size_t count);
    /* Returns 0 once the socket has all that was written, EAGAIN if it is full, or its errno. */
    int (*flush)(struct stream *stream);
};

/* TLS 1.3, in which each end accepts only a certificate from the authority in its own credentials. */
int transport_new_tls(const struct credentials *credentials, struct transport **out, struct error *error);
