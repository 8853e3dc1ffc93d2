#include "net/buffer_pool.h"

#include <assert.h>
#include <sys/mman.h>

#include "base/clock.h"

enum {
    POOLED_SIZE_MIN = 128 << 10,
    CLASSES = 8, /* The powers of two from POOLED_SIZE_MIN to BUFFER_SIZE_MAX. */
    IDLE_BYTES_MAX = 96 << 20,
    IDLE_MS_MAX = 2000,
};

/* Written over the start of a buffer while it lies in the pool. */
struct idle_buffer {
    GList link;
    uint64_t since_ms;
};

struct loan {
    void *buffer;
    size_t size;
};

static struct {
    GMutex mutex;
    GQueue idle[CLASSES]; /* The most recently used first. */
    size_t idle_bytes;
} pool;

static size_t class_size(unsigned class_index)
{
    return (size_t)POOLED_SIZE_MIN << class_index;
}

static unsigned class_of(size_t size)
{
    assert(size <= BUFFER_SIZE_MAX);
    unsigned class_index = 0;
    while (class_size(class_index) < size)
        class_index++;
    return class_index;
}

void *buffer_acquire(size_t size)
{
    unsigned class_index = class_of(size);
    size = class_size(class_index);
    g_mutex_lock(&pool.mutex);
    void *buffer = g_queue_pop_head_link(&pool.idle[class_index]);
    if (buffer)
        pool.idle_bytes -= size;
    g_mutex_unlock(&pool.mutex);
    /* Mapped, because malloc may keep what is freed, and an idle process should be small. */
    if (!buffer)
        buffer = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (buffer == MAP_FAILED)
        g_error("out of memory");
    return buffer;
}

void buffer_release(void *buffer, size_t size)
{
    unsigned class_index = class_of(size);
    size = class_size(class_index);
    struct idle_buffer *idle = buffer;
    *idle = (struct idle_buffer){.link.data = idle, .since_ms = clock_now_ms()};
    g_mutex_lock(&pool.mutex);
    bool has_room = pool.idle_bytes + size <= IDLE_BYTES_MAX;
    if (has_room) {
        g_queue_push_head_link(&pool.idle[class_index], &idle->link);
        pool.idle_bytes += size;
    }
    g_mutex_unlock(&pool.mutex);
    if (!has_room)
        munmap(buffer, size);
}

static void end_loan(void *pointer)
{
    struct loan *loan = pointer;
    buffer_release(loan->buffer, loan->size);
    g_free(loan);
}

GBytes *buffer_bytes_new(size_t size, uint8_t **data)
{
    if (size < POOLED_SIZE_MIN) {
        *data = g_malloc(size + 1); /* Never NULL. */
        return g_bytes_new_take(*data, size);
    }
    struct loan *loan = g_new(struct loan, 1);
    *loan = (struct loan){buffer_acquire(size), size};
    *data = loan->buffer;
    return g_bytes_new_with_free_func(*data, size, end_loan, loan);
}

static void *take_stale(unsigned class_index, uint64_t now_ms)
{
    g_mutex_lock(&pool.mutex);
    struct idle_buffer *oldest = g_queue_peek_tail(&pool.idle[class_index]);
    bool is_stale = oldest && oldest->since_ms + IDLE_MS_MAX <= now_ms;
    if (is_stale) {
        g_queue_pop_tail_link(&pool.idle[class_index]);
        pool.idle_bytes -= class_size(class_index);
    }
    g_mutex_unlock(&pool.mutex);
    return is_stale ? oldest : NULL;
}

void buffer_pool_trim(void)
{
    uint64_t now_ms = clock_now_ms();
    for (unsigned class_index = 0; class_index < CLASSES; class_index++)
        for (void *buffer; (buffer = take_stale(class_index, now_ms));)
            munmap(buffer, class_size(class_index));
}
