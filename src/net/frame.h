/* net/frame.h: messages as a stream of bytes: a header, the packed body, then the bulk.
 *
 *    0  "SHOL"        4  version      5  flags (1: a reply)      6  kind (2 bytes)
 *    8  call (8)     16  size of the body (4)                   20  size of the bulk (4)
 *
 * Integers are big-endian. The version covers this layout and every message schema. Every version starts a
 * connection with at least FRAME_HEADER_SIZE bytes, of which the first five mean the same, so that each end
 * can name what the other speaks. Nothing here locks or does I/O. */
#pragma once
#include "net/host_driver.h"

enum { FRAME_VERSION = 1, FRAME_HEADER_SIZE = 24 };

struct frame {
    struct frame *next;
    uint8_t header[FRAME_HEADER_SIZE];
    struct envelope envelope; /* Holds references to its bytes. */
};
struct frame *frame_new(const struct envelope *envelope);
void frame_free(struct frame *frame);

/* Zero it to start. */
struct frame_queue {
    struct frame *head, *tail;
    size_t memory;   /* What the frames keep allocated, in bytes. */
    size_t consumed; /* Of the head's bytes. */
};
void frame_queue_push(struct frame_queue *queue, struct frame *frame);
/* NULL when it is empty. */
struct frame *frame_queue_pop(struct frame_queue *queue);
void frame_queue_clear(struct frame_queue *queue);
/* Points at the next bytes, at most `size_max`, and returns their size. *count comes in as the room in
 * `pieces`, and leaves as the number used. The bytes stay valid until they are consumed. */
size_t frame_queue_peek(const struct frame_queue *queue, size_t size_max, struct slice *pieces,
                        size_t *count);
void frame_queue_consume(struct frame_queue *queue, size_t size);

/* Turns a stream back into frames, letting its bytes be put straight where they belong. Zero it to start. */
struct frame_reader {
    struct frame_queue complete; /* For the caller to pop. */
    uint8_t header[FRAME_HEADER_SIZE];
    struct frame *frame; /* NULL until its header is whole. */
    uint8_t *body, *bulk;
    size_t filled; /* Counted from the start of the header. */
};
/* Where the next bytes go, and how many fit: at least one. */
uint8_t *frame_reader_space(struct frame_reader *reader, size_t *size);
/* Says how many were put there. Fails with EPROTO, EPROTONOSUPPORT or EMSGSIZE, which end the stream. */
int frame_reader_advance(struct frame_reader *reader, size_t size, struct error *error);
void frame_reader_fini(struct frame_reader *reader);
