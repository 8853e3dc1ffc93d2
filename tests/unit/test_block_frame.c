/* Framed bytes read back as they were written, and no damage to them goes unnoticed. */
#include "unit/testing.h"

#include "table/block_frame.h"
#include "table/block_pool.h"

enum { PIECE = BLOCK_PIECE_LENGTH, LENGTH = 3 * PIECE + 100 };
static const struct block_id id = {{1, 2, 3}};

static uint8_t *pattern(size_t length)
{
    uint8_t *data = g_malloc(length);
    for (size_t i = 0; i < length; i++)
        data[i] = (uint8_t)(i * 7 + i / 251);
    return data;
}

static uint8_t *frame_in_steps(const uint8_t *data, size_t length, size_t step)
{
    uint8_t *frames = g_malloc(block_frames_size(length));
    for (size_t done = 0; done < length; done += step)
        block_frames_append(frames, &id, done, slice_of(data + done, MIN(step, length - done)));
    block_frames_seal(frames, &id, length);
    return frames;
}

static void a_size_tells_the_length_and_impossible_sizes_are_refused(void **state G_GNUC_UNUSED)
{
    const size_t lengths[] = {1, PIECE - 1, PIECE, PIECE + 1, LENGTH, BLOCK_SIZE_MAX};
    for (size_t i = 0; i < G_N_ELEMENTS(lengths); i++)
        assert_int_equal(block_frames_length(block_frames_size(lengths[i])), lengths[i]);
    const size_t sizes[] = {0, 8, BLOCK_FRAME_SIZE + 1, BLOCK_FRAME_SIZE + 8,
                            block_frames_size(BLOCK_SIZE_MAX + 1)};
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++)
        assert_int_equal(block_frames_length(sizes[i]), 0);
}

static void the_layout_is_the_documented_one(void **state G_GNUC_UNUSED)
{
    g_autofree uint8_t *data = pattern(PIECE + 3);
    g_autofree uint8_t *frames = frame_in_steps(data, PIECE + 3, PIECE + 3);
    uint64_t seed = slice_checksum(slice_of(id.bytes, BLOCK_ID_SIZE), 0);
    assert_int_equal(block_frames_size(PIECE + 3), 8192 + 8 + 3 + 8);
    assert_memory_equal(frames, data, 8192);
    assert_int_equal(get_be64(frames + 8192), slice_checksum(slice_of(data, 8192), seed));
    assert_memory_equal(frames + 8200, data + 8192, 3);
    assert_int_equal(get_be64(frames + 8203), slice_checksum(slice_of(data + 8192, 3), seed + 1));
}

static void the_frames_do_not_depend_on_how_the_bytes_were_appended(void **state G_GNUC_UNUSED)
{
    g_autofree uint8_t *data = pattern(LENGTH);
    g_autofree uint8_t *whole = frame_in_steps(data, LENGTH, LENGTH);
    const size_t steps[] = {1, 1000, PIECE - 1, PIECE, PIECE + 1};
    for (size_t i = 0; i < G_N_ELEMENTS(steps); i++) {
        g_autofree uint8_t *frames = frame_in_steps(data, LENGTH, steps[i]);
        assert_memory_equal(frames, whole, block_frames_size(LENGTH));
    }
}

static void any_range_reads_back_from_its_own_pieces(void **state G_GNUC_UNUSED)
{
    g_autofree uint8_t *data = pattern(LENGTH);
    g_autofree uint8_t *frames = frame_in_steps(data, LENGTH, LENGTH);
    const size_t edges[] = {0, 1, PIECE - 1, PIECE, PIECE + 1, LENGTH - 100, LENGTH - 1, LENGTH};
    for (size_t from = 0; from < G_N_ELEMENTS(edges); from++) {
        for (size_t to = from + 1; to < G_N_ELEMENTS(edges); to++) {
            size_t offset = edges[from];
            size_t length = edges[to] - offset;
            size_t start = offset / PIECE * BLOCK_FRAME_SIZE;
            size_t end = MIN(((edges[to] - 1) / PIECE + 1) * BLOCK_FRAME_SIZE, block_frames_size(LENGTH));
            struct slice pieces = slice_of(frames + start, end - start);
            g_autofree uint8_t *extracted = g_malloc0(length);
            g_autofree uint8_t *peeked = g_malloc0(length);
            assert_true(block_frames_verify(pieces, &id, offset / PIECE));
            assert_true(block_frames_extract(pieces, &id, offset, length, extracted));
            block_frames_peek(frames, offset, length, peeked);
            assert_memory_equal(extracted, data + offset, length);
            assert_memory_equal(peeked, data + offset, length);
        }
    }
}

static void every_flipped_byte_is_noticed(void **state G_GNUC_UNUSED)
{
    enum { SHORT = PIECE + 100 };
    g_autofree uint8_t *data = pattern(SHORT);
    g_autofree uint8_t *frames = frame_in_steps(data, SHORT, SHORT);
    g_autofree uint8_t *into = g_malloc(SHORT);
    struct slice all = slice_of(frames, block_frames_size(SHORT));
    for (size_t i = 0; i < all.size; i++) {
        frames[i] ^= 1;
        assert_false(block_frames_verify(all, &id, 0));
        assert_false(block_frames_extract(all, &id, 0, SHORT, into));
        frames[i] ^= 1;
    }
}

static void pieces_of_another_block_or_place_and_too_few_pieces_are_refused(void **state G_GNUC_UNUSED)
{
    g_autofree uint8_t *zeroes = g_malloc0(LENGTH + 1);
    g_autofree uint8_t *frames = frame_in_steps(zeroes, LENGTH, LENGTH);
    struct slice all = slice_of(frames, block_frames_size(LENGTH));
    assert_false(block_frames_verify(all, &(struct block_id){{1, 2, 3, [15] = 1}}, 0));
    assert_false(block_frames_verify(slice_of(frames, BLOCK_FRAME_SIZE), &id, 1));
    assert_false(block_frames_verify(slice_of(frames, all.size - 1), &id, 0));
    assert_false(block_frames_verify((struct slice){0}, &id, 0));
    assert_false(block_frames_extract(slice_of(frames, BLOCK_FRAME_SIZE), &id, 0, PIECE + 1, zeroes));
    assert_false(block_frames_extract(all, &id, 0, LENGTH + 1, zeroes));
}

static void a_large_buffer_is_reused_and_may_outlive_its_pool(void **state G_GNUC_UNUSED)
{
    struct block_pool *pool = block_pool_new();
    uint8_t *first = NULL;
    uint8_t *second = NULL;
    GBytes *buffer = block_pool_acquire(pool, BLOCK_SIZE_MAX, &first);
    first[1000] = 42;
    g_bytes_unref(buffer);
    buffer = block_pool_acquire(pool, BLOCK_SIZE_MAX - 1, &second);
    block_pool_free(pool);
    assert_int_equal(second[1000], 42);
    assert_int_equal(g_bytes_get_size(buffer), block_frames_size(BLOCK_SIZE_MAX));
    g_bytes_unref(buffer);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_size_tells_the_length_and_impossible_sizes_are_refused),
        cmocka_unit_test(the_layout_is_the_documented_one),
        cmocka_unit_test(the_frames_do_not_depend_on_how_the_bytes_were_appended),
        cmocka_unit_test(any_range_reads_back_from_its_own_pieces),
        cmocka_unit_test(every_flipped_byte_is_noticed),
        cmocka_unit_test(pieces_of_another_block_or_place_and_too_few_pieces_are_refused),
        cmocka_unit_test(a_large_buffer_is_reused_and_may_outlive_its_pool),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
