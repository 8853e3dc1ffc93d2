/* Serves reads. A block never changes, so any node that has one may serve it, whatever the epoch. */
#include <errno.h>

#include "table/block_frame.h"
#include "table/block_server_i.h"

enum { READ_BYTES_MAX = 256 << 20, GLANCE_PIECES_MAX = 3 };

struct reading {
    struct block_server *server;
    struct message *request;
    struct block_name name;
    size_t offset, size; /* In the file. */
    /* Set by the disk work. */
    GBytes *frames;
    int rc;
    bool sound;
};

static void read_file(void *context)
{
    struct reading *reading = context;
    struct error error;
    reading->rc = store_block_read(reading->server->store, block_name_slice(&reading->name), reading->offset,
                                   reading->size, &reading->frames, &error);
    struct slice frames = slice_of_bytes(reading->frames);
    reading->sound = reading->rc == 0 &&
                     (frames.size == 0 ||
                      block_frames_verify(frames, &reading->name.id, reading->offset / BLOCK_FRAME_SIZE));
}

bool block_file_is_sound(struct store *store, const struct block_entry *entry)
{
    size_t size = block_frames_size(entry->length);
    g_autoptr(GBytes) frames = NULL;
    struct error error;
    return store_block_read(store, block_name_slice(&entry->name), 0, size + 1, &frames, &error) == 0 &&
           g_bytes_get_size(frames) == size &&
           block_frames_verify(slice_of_bytes(frames), &entry->name.id, 0);
}

static Wire__BlockStatus judge(const struct reading *reading)
{
    struct block_server *server = reading->server;
    size_t size = slice_of_bytes(reading->frames).size;
    if (reading->sound && size == reading->size)
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_OK;
    if (block_disk_was_deleted(server->disk, &reading->name))
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_DELETED;

    /* Only the index can tell the end of a block from a file that was cut short or lost. */
    struct block_entry entry;
    int rc = block_index_get(server->index, &reading->name, &entry);
    if (rc != 0)
        return rc == ENOENT ? WIRE__BLOCK_STATUS__BLOCK_STATUS_MISSING
                            : WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED;
    if (reading->sound && reading->offset + size >= block_frames_size(entry.length))
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_OK;
    bool arrived_since = reading->rc == ENOENT && block_disk_is_fresh(server->disk, &reading->name);
    if (arrived_since || (reading->rc != 0 && reading->rc != ENOENT && reading->rc != EIO))
        return WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED;
    return WIRE__BLOCK_STATUS__BLOCK_STATUS_DAMAGED;
}

static void on_file_read(void *context)
{
    struct reading *reading = context;
    struct block_server *server = reading->server;
    Wire__BlockStatus status = judge(reading);
    if (status == WIRE__BLOCK_STATUS__BLOCK_STATUS_DAMAGED)
        block_mender_add(server->mender, &reading->name);
    bool has_bytes =
        status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK && slice_of_bytes(reading->frames).size > 0;
    block_server_answer(server, reading->request, &reading->name, status, has_bytes ? reading->frames : NULL);
    server->read_bytes -= reading->size;
    g_bytes_unref(reading->frames);
    g_free(reading);
}

void block_handle_read(void *context, struct message *message)
{
    struct block_server *server = context;
    const Wire__BlockRead *body = message->body;
    struct block_name name;
    if (!block_name_parse(body->name, &name) || body->first_piece >= BLOCK_PIECES_MAX || body->pieces == 0 ||
        body->pieces > BLOCK_PIECES_MAX - body->first_piece) {
        block_server_answer(server, message, NULL, WIRE__BLOCK_STATUS__BLOCK_STATUS_INVALID, NULL);
        return;
    }
    if (server->read_bytes >= READ_BYTES_MAX) {
        block_server_answer(server, message, &name, WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED, NULL);
        return;
    }
    if (!body->background)
        block_server_note_client(server);
    struct reading *reading = g_new(struct reading, 1);
    *reading = (struct reading){.server = server,
                                .request = message,
                                .name = name,
                                .offset = (size_t)body->first_piece * BLOCK_FRAME_SIZE,
                                .size = (size_t)body->pieces * BLOCK_FRAME_SIZE};
    server->read_bytes += reading->size;
    host_offload(server->host, body->pieces <= GLANCE_PIECES_MAX ? HOST_LANE_GLANCE : HOST_LANE_READ,
                 read_file, on_file_read, reading);
}
