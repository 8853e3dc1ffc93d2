#include "net/frame.h"

#include <assert.h>
#include <errno.h>

#include "net/buffer_pool.h"

enum { AT_VERSION = 4, AT_FLAGS = 5, AT_KIND = 6, AT_CALL = 8, AT_BODY_SIZE = 16, AT_BULK_SIZE = 20 };
enum { FLAG_REPLY = 1 };

static const uint8_t magic[4] = {'S', 'H', 'O', 'L'};

static size_t body_size(const uint8_t *header)
{
    return get_be32(header + AT_BODY_SIZE);
}

static size_t bulk_size(const uint8_t *header)
{
    return get_be32(header + AT_BULK_SIZE);
}

static size_t frame_size(const struct frame *frame)
{
    return FRAME_HEADER_SIZE + body_size(frame->header) + bulk_size(frame->header);
}

struct frame *frame_new(const struct envelope *envelope)
{
    assert(envelope->kind <= UINT16_MAX);
    struct frame *frame = g_new(struct frame, 1);
    *frame = (struct frame){.envelope = *envelope};
    g_bytes_ref(envelope->body);
    if (envelope->bulk)
        g_bytes_ref(envelope->bulk);
    uint8_t *header = frame->header;
    memcpy(header, magic, sizeof magic);
    header[AT_VERSION] = FRAME_VERSION;
    header[AT_FLAGS] = envelope->is_reply ? FLAG_REPLY : 0;
    header[AT_KIND] = (uint8_t)(envelope->kind >> 8);
    header[AT_KIND + 1] = (uint8_t)envelope->kind;
    put_be64(header + AT_CALL, envelope->call);
    put_be32(header + AT_BODY_SIZE, (uint32_t)g_bytes_get_size(envelope->body));
    put_be32(header + AT_BULK_SIZE, (uint32_t)slice_of_bytes(envelope->bulk).size);
    return frame;
}

void frame_free(struct frame *frame)
{
    g_bytes_unref(frame->envelope.body);
    g_bytes_unref(frame->envelope.bulk);
    g_free(frame);
}

/* ---- Queues ---- */

void frame_queue_push(struct frame_queue *queue, struct frame *frame)
{
    frame->next = NULL;
    *(queue->head ? &queue->tail->next : &queue->head) = frame;
    queue->tail = frame;
    queue->memory += sizeof *frame + frame_size(frame);
}

struct frame *frame_queue_pop(struct frame_queue *queue)
{
    struct frame *frame = queue->head;
    if (frame) {
        queue->head = frame->next;
        queue->memory -= sizeof *frame + frame_size(frame);
    }
    return frame;
}

void frame_queue_clear(struct frame_queue *queue)
{
    while (queue->head)
        frame_free(frame_queue_pop(queue));
    queue->consumed = 0;
}

size_t frame_queue_peek(const struct frame_queue *queue, size_t size_max, struct slice *pieces, size_t *count)
{
    size_t skip = queue->consumed, size = 0, room = *count;
    *count = 0;
    for (const struct frame *frame = queue->head; frame; frame = frame->next) {
        struct slice parts[] = {slice_of(frame->header, FRAME_HEADER_SIZE),
                                slice_of_bytes(frame->envelope.body), slice_of_bytes(frame->envelope.bulk)};
        for (size_t i = 0; i < G_N_ELEMENTS(parts); i++) {
            if (size == size_max || *count == room)
                return size;
            if (skip >= parts[i].size) {
                skip -= parts[i].size;
                continue;
            }
            size_t taken = MIN(parts[i].size - skip, size_max - size);
            pieces[(*count)++] = slice_of(parts[i].data + skip, taken);
            size += taken;
            skip = 0;
        }
    }
    return size;
}

void frame_queue_consume(struct frame_queue *queue, size_t size)
{
    queue->consumed += size;
    while (queue->head && queue->consumed >= frame_size(queue->head)) {
        queue->consumed -= frame_size(queue->head);
        frame_free(frame_queue_pop(queue));
    }
}

/* ---- Reading ---- */

static int check_header(const uint8_t *header, struct error *error)
{
    if (memcmp(header, magic, sizeof magic) != 0)
        return error_set(error, EPROTO, "it sent something that is not a shoal message");
    if (header[AT_VERSION] != FRAME_VERSION)
        return error_set(
            error, EPROTONOSUPPORT,
            "it speaks protocol version %u, and this shoal speaks version %d; upgrade the older one",
            header[AT_VERSION], FRAME_VERSION);
    if (header[AT_FLAGS] & ~FLAG_REPLY)
        return error_set(error, EPROTO, "it sent a message with the unknown flags %#x", header[AT_FLAGS]);
    if (body_size(header) > MESSAGE_BODY_MAX || bulk_size(header) > MESSAGE_BULK_MAX)
        return error_set(error, EMSGSIZE,
                         "it sent an oversized message: a body of %zu bytes and a bulk of %zu",
                         body_size(header), bulk_size(header));
    return 0;
}

static void start_frame(struct frame_reader *reader)
{
    const uint8_t *header = reader->header;
    reader->frame = g_new(struct frame, 1);
    memcpy(reader->frame->header, header, FRAME_HEADER_SIZE);
    reader->frame->envelope = (struct envelope){
        .kind = (unsigned)header[AT_KIND] << 8 | header[AT_KIND + 1],
        .call = get_be64(header + AT_CALL),
        .is_reply = header[AT_FLAGS] & FLAG_REPLY,
        .body = buffer_bytes_new(body_size(header), &reader->body),
        .bulk = bulk_size(header) > 0 ? buffer_bytes_new(bulk_size(header), &reader->bulk) : NULL,
    };
}

uint8_t *frame_reader_space(struct frame_reader *reader, size_t *size)
{
    if (!reader->frame) {
        *size = FRAME_HEADER_SIZE - reader->filled;
        return reader->header + reader->filled;
    }
    size_t at = reader->filled - FRAME_HEADER_SIZE;
    if (at < body_size(reader->header)) {
        *size = body_size(reader->header) - at;
        return reader->body + at;
    }
    at -= body_size(reader->header);
    *size = bulk_size(reader->header) - at;
    return reader->bulk + at;
}

int frame_reader_advance(struct frame_reader *reader, size_t size, struct error *error)
{
    reader->filled += size;
    if (!reader->frame && reader->filled == FRAME_HEADER_SIZE) {
        int rc = check_header(reader->header, error);
        if (rc != 0)
            return rc;
        start_frame(reader);
    }
    if (reader->frame && reader->filled == frame_size(reader->frame)) {
        frame_queue_push(&reader->complete, reader->frame);
        reader->frame = NULL;
        reader->filled = 0;
    }
    return 0;
}

void frame_reader_fini(struct frame_reader *reader)
{
    frame_queue_clear(&reader->complete);
    g_clear_pointer(&reader->frame, frame_free);
}
