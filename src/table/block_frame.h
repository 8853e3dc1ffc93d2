/* table/block_frame.h: the bytes of a block, as they travel and as they lie on disk.
 *
 *     piece 0 (8 KiB) | checksum (8) | piece 1 | checksum | ... | last piece (1 byte to 8 KiB) | checksum
 *
 * A checksum is the big-endian XXH3 of its piece, seeded by the block's id and the piece's number, so a
 * piece that lands in the wrong block or place is caught too. The writer makes the checksums and nobody
 * remakes them. Any run of pieces can be read and checked alone.
 *
 * A `length` counts the user's bytes, and a `size` those of the frames. */
#pragma once
#include "table/block.h"

enum {
    BLOCK_PIECE_LENGTH = 8 << 10,
    BLOCK_CHECKSUM_SIZE = 8,
    BLOCK_FRAME_SIZE = BLOCK_PIECE_LENGTH + BLOCK_CHECKSUM_SIZE,
    BLOCK_PIECES_MAX = BLOCK_SIZE_MAX / BLOCK_PIECE_LENGTH,
};

size_t block_frames_size(size_t length);
/* 0 when no block has frames of that size. */
size_t block_frames_length(size_t size);

/* Adds `data` to the `length` bytes already in `frames`, whose bytes it does not touch. */
void block_frames_append(uint8_t *frames, const struct block_id *id, size_t length, struct slice data);
/* Gives a last piece that is not full its checksum. Nothing can be appended afterwards. */
void block_frames_seal(uint8_t *frames, const struct block_id *id, size_t length);
/* Copies bytes out of a whole block, sealed or not, without checking them. */
void block_frames_peek(const uint8_t *frames, size_t offset, size_t length, uint8_t *into);

/* Whether `frames` are one or more sound pieces of the block, from `first_piece` on. */
bool block_frames_verify(struct slice frames, const struct block_id *id, size_t first_piece);
/* Checks and copies `length` bytes at `offset` in the block, from frames that start with the piece that
 * holds `offset`. False when they are damaged or too few; no unchecked byte reaches `into`. */
bool block_frames_extract(struct slice frames, const struct block_id *id, size_t offset, size_t length,
                          uint8_t *into);
