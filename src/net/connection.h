/* net/connection.h: frames in both directions over one socket.
 *
 * The loop thread reads. Any thread may queue and write, so a task's message needs no help from the loop
 * unless the socket is full. Nothing here takes the host's lock, and nothing that encrypts or decrypts is
 * called with it. */
#pragma once
#include <uv.h>

#include "net/transport.h"

/* Beyond this many queued bytes, frames are dropped. */
enum { CONNECTION_QUEUE_MAX = 192 << 20 };
/* What the loop thread writes to one connection in one go, as it has others to serve. */
enum { LOOP_WRITE_MAX = 2 * TRANSPORT_STEP_SIZE };

struct connection;

/* `context` is the one given to connection_new. */
struct connection_events {
    /* On the loop thread. Pop the frames, or close the connection. */
    void (*received)(void *context, struct frame_queue *frames);
    /* On the loop thread. Close the connection. */
    void (*failed)(void *context, struct error *error);
    /* On any thread, and never after the close: have the loop thread call connection_watch. */
    void (*stalled)(void *context);
};

/* ---- On the loop thread. None of these calls an event. ---- */

/* Takes the socket, also when it fails and returns NULL. */
struct connection *connection_new(uv_loop_t *uv, struct transport *transport, int fd, bool dialled,
                                  const struct connection_events *events, void *context);
/* Drops what is queued, and gives up the reference that connection_new returned. */
void connection_close(struct connection *connection);
/* Polls for whatever the connection now waits for. */
void connection_watch(struct connection *connection);
/* NULL until the handshake is over. */
const struct subject *connection_subject(const struct connection *connection);

/* ---- On any thread. ---- */

struct connection *connection_acquire(struct connection *connection);
void connection_release(struct connection *connection);
/* Takes the frame. Returns true when the queue was empty, and the caller must see to a connection_flush. */
bool connection_queue(struct connection *connection, struct frame *frame);
/* Writes about `size_max` bytes at most, and leaves the rest to the loop thread. Returns at once if another
 * thread is writing, or after the close. */
void connection_flush(struct connection *connection, size_t size_max);
