#include "table/block_frame.h"

size_t block_frames_size(size_t length)
{
    return length + (length + BLOCK_PIECE_LENGTH - 1) / BLOCK_PIECE_LENGTH * BLOCK_CHECKSUM_SIZE;
}

size_t block_frames_length(size_t size)
{
    size_t pieces = size / BLOCK_FRAME_SIZE;
    size_t rest = size % BLOCK_FRAME_SIZE;
    if (size > block_frames_size(BLOCK_SIZE_MAX) || (rest > 0 && rest <= BLOCK_CHECKSUM_SIZE))
        return 0;
    return pieces * BLOCK_PIECE_LENGTH + (rest > 0 ? rest - BLOCK_CHECKSUM_SIZE : 0);
}

static uint64_t piece_checksum(struct slice piece, const struct block_id *id, size_t number)
{
    return slice_checksum(piece, slice_checksum(slice_of(id->bytes, BLOCK_ID_SIZE), 0) + number);
}

static void close_piece(uint8_t *frames, const struct block_id *id, size_t number, size_t length)
{
    uint8_t *piece = frames + number * BLOCK_FRAME_SIZE;
    put_be64(piece + length, piece_checksum(slice_of(piece, length), id, number));
}

void block_frames_append(uint8_t *frames, const struct block_id *id, size_t length, struct slice data)
{
    for (size_t done = 0; done < data.size;) {
        size_t number = (length + done) / BLOCK_PIECE_LENGTH;
        size_t within = (length + done) % BLOCK_PIECE_LENGTH;
        size_t step = MIN(data.size - done, BLOCK_PIECE_LENGTH - within);
        memcpy(frames + number * BLOCK_FRAME_SIZE + within, data.data + done, step);
        if (within + step == BLOCK_PIECE_LENGTH)
            close_piece(frames, id, number, BLOCK_PIECE_LENGTH);
        done += step;
    }
}

void block_frames_seal(uint8_t *frames, const struct block_id *id, size_t length)
{
    if (length % BLOCK_PIECE_LENGTH != 0)
        close_piece(frames, id, length / BLOCK_PIECE_LENGTH, length % BLOCK_PIECE_LENGTH);
}

void block_frames_peek(const uint8_t *frames, size_t offset, size_t length, uint8_t *into)
{
    for (size_t done = 0; done < length;) {
        size_t number = (offset + done) / BLOCK_PIECE_LENGTH;
        size_t within = (offset + done) % BLOCK_PIECE_LENGTH;
        size_t step = MIN(length - done, BLOCK_PIECE_LENGTH - within);
        memcpy(into + done, frames + number * BLOCK_FRAME_SIZE + within, step);
        done += step;
    }
}

/* Takes the first frame off `frames` and returns its piece, which is empty unless it is sound. */
static struct slice take_piece(struct slice *frames, const struct block_id *id, size_t number)
{
    size_t size = MIN(frames->size, BLOCK_FRAME_SIZE);
    if (size <= BLOCK_CHECKSUM_SIZE)
        return (struct slice){0};
    struct slice piece = slice_of(frames->data, size - BLOCK_CHECKSUM_SIZE);
    *frames = slice_of(frames->data + size, frames->size - size);
    bool sound = get_be64(piece.data + piece.size) == piece_checksum(piece, id, number);
    return sound ? piece : (struct slice){0};
}

bool block_frames_verify(struct slice frames, const struct block_id *id, size_t first_piece)
{
    size_t number = first_piece;
    do {
        if (take_piece(&frames, id, number++).size == 0)
            return false;
    } while (frames.size > 0);
    return true;
}

bool block_frames_extract(struct slice frames, const struct block_id *id, size_t offset, size_t length,
                          uint8_t *into)
{
    for (size_t done = 0; done < length;) {
        size_t within = (offset + done) % BLOCK_PIECE_LENGTH;
        size_t step = MIN(length - done, BLOCK_PIECE_LENGTH - within);
        struct slice piece = take_piece(&frames, id, (offset + done) / BLOCK_PIECE_LENGTH);
        if (piece.size == 0 || piece.size < within + step)
            return false;
        memcpy(into + done, piece.data + within, step);
        done += step;
    }
    return true;
}
