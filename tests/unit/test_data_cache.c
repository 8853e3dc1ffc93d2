#include <errno.h>
#include <fcntl.h>

#include "layer/data_cache.h"
#include "unit/testing.h"
#include "unit/toy_volume.h"

enum {
    REQUEST = 1024,
    CHUNK = 2 * REQUEST,
    BYTES_MAX = 24 * CHUNK,
    FILE_SIZE = 400 * REQUEST + 77,
    /* After this many requests the first two chunks are read ahead, from the request after the next. */
    REQUESTS_TO_START = 5,
    FIRST_AHEAD = 6,
};

static struct toy *toy;
static struct layer *cache, *elsewhere;
static struct handle *reader, *other;
static uint8_t content[FILE_SIZE];

static struct handle *open_file(struct layer *layer, uint64_t inode)
{
    struct handle *handle;
    assert_int_equal(ON(layer, open, inode, O_RDWR, &handle, &(struct attributes){0}), 0);
    return handle;
}

static void rewrite(struct layer *layer, struct handle *handle)
{
    static uint32_t seed;
    g_autoptr(GRand) random = g_rand_new_with_seed(++seed);
    for (size_t i = 0; i < FILE_SIZE; i++)
        content[i] = (uint8_t)g_rand_int(random);
    assert_int_equal(ON(layer, write, handle, 0, slice_of(content, FILE_SIZE), 0, &(struct written){0}), 0);
}

static int set_up(void **state G_GNUC_UNUSED)
{
    toy = toy_new();
    elsewhere = &toy->elsewhere.layer;
    cache = data_cache_new(&toy->here.layer, &(struct cache_options){BYTES_MAX, .now_ms = toy_now_ms}, CHUNK);
    struct entry entry;
    ON(elsewhere, make, (struct place){LAYER_ROOT, "f"}, &(struct creation){.mode = S_IFREG}, 0, NULL,
       &entry);
    other = open_file(elsewhere, entry.child.inode);
    rewrite(elsewhere, other);
    reader = open_file(cache, entry.child.inode);
    return 0;
}

static int tear_down(void **state G_GNUC_UNUSED)
{
    if (reader)
        ON(cache, release, reader);
    ON(elsewhere, release, other);
    cache->ops->close(cache);
    return 0;
}

static struct attributes read_through(struct handle *handle, size_t request)
{
    uint8_t bytes[REQUEST];
    size_t got;
    struct attributes attributes;
    assert_int_equal(ON(cache, read, handle, request * REQUEST, REQUEST, bytes, &got, &attributes), 0);
    assert_int_equal(got, MIN(REQUEST, FILE_SIZE - request * REQUEST));
    assert_memory_equal(bytes, content + request * REQUEST, got);
    return attributes;
}

static void read_requests(size_t from, size_t to)
{
    for (size_t request = from; request < to; request++)
        read_through(reader, request);
}

static struct cache_counters counters(void)
{
    struct cache_counters now;
    cache_get_counters(cache, &now);
    return now;
}

/* Leaves two chunks in flight, and holds them there. */
static void start_reading_ahead(void)
{
    toy_hold_reads(toy, true);
    read_requests(0, REQUESTS_TO_START);
    toy_await_held(toy, 2);
}

/* Leaves both chunks ready. */
static void fill_two_chunks(void)
{
    start_reading_ahead();
    toy_hold_reads(toy, false);
    uint8_t byte;
    for (size_t i = 2; i-- > 0;) {
        uint64_t offset = FIRST_AHEAD * REQUEST + i * CHUNK;
        struct handle *handle = open_file(cache, reader->inode);
        assert_int_equal(ON(cache, read, handle, offset, 1, &byte, &(size_t){0}, &(struct attributes){0}), 0);
        ON(cache, release, handle);
    }
    assert_int_equal(counters().hits, 2);
}

static void a_sequential_reader_fetches_nothing_twice_within_bounded_memory(void **state G_GNUC_UNUSED)
{
    fill_two_chunks();
    for (size_t request = REQUESTS_TO_START; request <= FILE_SIZE / REQUEST; request++) {
        read_through(reader, request);
        assert_in_range(counters().bytes, 0, BYTES_MAX);
    }
    assert_in_range(toy_bytes_read(toy, true) + toy_bytes_read(toy, false), FILE_SIZE, FILE_SIZE + CHUNK);
}

static void the_window_grows_until_every_thread_is_fetching(void **state G_GNUC_UNUSED)
{
    fill_two_chunks();
    toy_hold_reads(toy, true);
    static uint8_t bytes[FILE_SIZE];
    assert_int_equal(ON(cache, read, reader, REQUESTS_TO_START * REQUEST, 10 * CHUNK, bytes, &(size_t){0},
                        &(struct attributes){0}),
                     0);
    toy_await_held(toy, DATA_CACHE_THREADS);
}

static void slightly_reordered_requests_count_as_sequential(void **state G_GNUC_UNUSED)
{
    static const size_t order[] = {2, 0, 3, 1, 5};
    toy_hold_reads(toy, true);
    for (size_t i = 0; i < G_N_ELEMENTS(order); i++)
        read_through(reader, order[i]);
    toy_await_held(toy, 2);
}

static void random_and_strided_reads_go_down_as_they_came(void **state G_GNUC_UNUSED)
{
    for (size_t i = 0; i < 100; i++)
        read_through(reader, i * 149 % 400);
    for (size_t i = 0; i < 100; i++)
        read_through(reader, i * 4);
    uint8_t bytes[10];
    assert_int_equal(ON(cache, read, reader, 5, sizeof bytes, bytes, &(size_t){0}, &(struct attributes){0}),
                     0);
    assert_int_equal(counters().bytes, 0);
    assert_int_equal(toy_bytes_read(toy, true), 0);
    assert_int_equal(toy_bytes_read(toy, false), 200 * REQUEST + sizeof bytes);
    assert_ptr_equal(g_array_index(toy->reads, struct toy_read, 200).into, bytes);
}

static void a_reader_waits_for_a_chunk_in_flight_and_can_be_interrupted(void **state G_GNUC_UNUSED)
{
    start_reading_ahead();
    struct call call = {.interrupted = true};
    uint8_t bytes[REQUEST];
    assert_int_equal(cache->ops->read(cache, &call, reader, FIRST_AHEAD * REQUEST, REQUEST, bytes,
                                      &(size_t){0}, &(struct attributes){0}),
                     EINTR);
    toy_hold_reads(toy, false);
    read_through(reader, FIRST_AHEAD);
    assert_int_equal(toy_bytes_read(toy, false), REQUESTS_TO_START * REQUEST);
}

static void chunks_that_a_recall_overtook_are_not_served(void **state G_GNUC_UNUSED)
{
    start_reading_ahead();
    rewrite(elsewhere, other);
    toy_hold_reads(toy, false);
    read_requests(REQUESTS_TO_START, 20);
}

static void chunks_that_a_write_overtook_are_not_served(void **state G_GNUC_UNUSED)
{
    start_reading_ahead();
    rewrite(cache, reader);
    toy_hold_reads(toy, false);
    read_requests(REQUESTS_TO_START, 20);
}

static void lapsed_chunks_are_kept_if_the_content_is_the_same(void **state G_GNUC_UNUSED)
{
    fill_two_chunks();
    toy_time_ms += TOY_LEASE_MS;
    struct attributes values = {.uid = 7};
    ON(elsewhere, set_attributes, reader->inode, NULL, SET_UID, &values, &values);
    struct attributes attributes = read_through(reader, FIRST_AHEAD);
    assert_int_equal(counters().hits, 3);
    assert_int_equal(attributes.uid, 7);
    assert_true(attributes.valid_until_ms > toy_time_ms);
}

static void lapsed_chunks_go_if_the_content_changed_without_a_recall(void **state G_GNUC_UNUSED)
{
    fill_two_chunks();
    toy_time_ms += TOY_LEASE_MS;
    rewrite(elsewhere, other);
    read_through(reader, FIRST_AHEAD);
    assert_int_equal(counters().bytes, 0);
}

static void nothing_is_read_ahead_in_a_file_that_may_not_be_cached(void **state G_GNUC_UNUSED)
{
    toy->no_promise = true;
    read_requests(0, 50);
    assert_int_equal(counters().bytes, 0);
    assert_int_equal(toy_bytes_read(toy, false), 50 * REQUEST);
}

static void the_reads_of_a_handle_with_a_lock_all_go_down(void **state G_GNUC_UNUSED)
{
    fill_two_chunks();
    assert_int_equal(ON(cache, set_lock, reader, &(struct file_lock){.type = F_RDLCK}, false), 0);
    read_requests(REQUESTS_TO_START, 50);
    assert_int_equal(toy_bytes_read(toy, false), 50 * REQUEST);
    assert_int_equal(toy_bytes_read(toy, true), 2 * CHUNK);
}

static void release_ends_the_read_ahead_of_its_handle(void **state G_GNUC_UNUSED)
{
    start_reading_ahead();
    ON(cache, release, g_steal_pointer(&reader));
    assert_int_equal(toy->held, 0);
    assert_int_equal(counters().bytes, 0);
}

static void many_readers_do_not_evict_each_others_chunks(void **state G_GNUC_UNUSED)
{
    enum { READERS = 8, SHARE = 50 };
    struct handle *handles[READERS];
    for (size_t i = 0; i < READERS; i++)
        handles[i] = open_file(cache, reader->inode);
    for (size_t request = 0; request < SHARE; request++) {
        for (size_t i = 0; i < READERS; i++)
            read_through(handles[i], i * SHARE + request);
        assert_in_range(counters().bytes, 0, BYTES_MAX);
    }
    for (size_t i = 0; i < READERS; i++)
        ON(cache, release, handles[i]);
    /* Only what was read ahead past the end of a share is wasted, and that was still held at the end. */
    assert_in_range(toy_bytes_read(toy, true) + toy_bytes_read(toy, false), 0,
                    READERS * SHARE * REQUEST + BYTES_MAX);
}

static void a_chunk_that_was_partly_bypassed_does_not_stay_awaited(void **state G_GNUC_UNUSED)
{
    fill_two_chunks();
    /* The first read starts before the first chunk, so it goes down. The second takes the rest. */
    uint8_t bytes[CHUNK];
    struct handle *handle = open_file(cache, reader->inode);
    for (size_t request = FIRST_AHEAD - 1; request < FIRST_AHEAD + 2; request += 2)
        assert_int_equal(
            ON(cache, read, handle, request * REQUEST, CHUNK, bytes, &(size_t){0}, &(struct attributes){0}),
            0);
    ON(cache, release, handle);

    /* Of the next two chunks to be fetched, one takes its place. */
    handle = open_file(cache, reader->inode);
    toy_hold_reads(toy, true);
    for (size_t request = 100; request < 100 + REQUESTS_TO_START; request++)
        read_through(handle, request);
    uint64_t held_bytes = counters().bytes;
    ON(cache, release, handle);
    assert_int_equal(held_bytes, 3 * CHUNK);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_sequential_reader_fetches_nothing_twice_within_bounded_memory),
        TEST(the_window_grows_until_every_thread_is_fetching),
        TEST(slightly_reordered_requests_count_as_sequential),
        TEST(random_and_strided_reads_go_down_as_they_came),
        TEST(a_reader_waits_for_a_chunk_in_flight_and_can_be_interrupted),
        TEST(chunks_that_a_recall_overtook_are_not_served),
        TEST(chunks_that_a_write_overtook_are_not_served),
        TEST(lapsed_chunks_are_kept_if_the_content_is_the_same),
        TEST(lapsed_chunks_go_if_the_content_changed_without_a_recall),
        TEST(nothing_is_read_ahead_in_a_file_that_may_not_be_cached),
        TEST(the_reads_of_a_handle_with_a_lock_all_go_down),
        TEST(release_ends_the_read_ahead_of_its_handle),
        TEST(a_chunk_that_was_partly_bypassed_does_not_stay_awaited),
        TEST(many_readers_do_not_evict_each_others_chunks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
