#include "table/block_pool.h"

#include "table/block_frame.h"

enum { POOLED_LENGTH_MIN = 128 << 10, IDLE_BYTES_MAX = 48 << 20 };

/* Counts a reference for its owner and one for each buffer on loan. */
struct block_pool {
    GMutex mutex;
    GQueue idle; /* The most recently used first. */
    size_t idle_bytes;
};

struct buffer {
    GList link;
    struct block_pool *pool;
    size_t size;
    uint8_t frames[];
};

struct block_pool *block_pool_new(void)
{
    struct block_pool *pool = g_atomic_rc_box_new0(struct block_pool);
    g_mutex_init(&pool->mutex);
    return pool;
}

static void trim(struct block_pool *pool, size_t bytes_kept)
{
    while (pool->idle_bytes > bytes_kept) {
        struct buffer *oldest = g_queue_pop_tail_link(&pool->idle)->data;
        pool->idle_bytes -= oldest->size;
        g_free(oldest);
    }
}

static void clear_pool(gpointer context)
{
    struct block_pool *pool = context;
    trim(pool, 0);
    g_mutex_clear(&pool->mutex);
}

void block_pool_free(struct block_pool *pool)
{
    g_atomic_rc_box_release_full(pool, clear_pool);
}

static void give_back(gpointer context)
{
    struct buffer *buffer = context;
    struct block_pool *pool = buffer->pool;
    g_mutex_lock(&pool->mutex);
    g_queue_push_head_link(&pool->idle, &buffer->link);
    pool->idle_bytes += buffer->size;
    trim(pool, IDLE_BYTES_MAX);
    g_mutex_unlock(&pool->mutex);
    g_atomic_rc_box_release_full(pool, clear_pool);
}

static struct buffer *take_idle(struct block_pool *pool, size_t size)
{
    g_mutex_lock(&pool->mutex);
    GList *link = pool->idle.head;
    while (link && ((struct buffer *)link->data)->size != size)
        link = link->next;
    if (link) {
        g_queue_unlink(&pool->idle, link);
        pool->idle_bytes -= size;
    }
    g_mutex_unlock(&pool->mutex);
    return link ? link->data : NULL;
}

GBytes *block_pool_acquire(struct block_pool *pool, size_t length, uint8_t **frames)
{
    size_t rounded = BLOCK_PIECE_LENGTH;
    while (rounded < length)
        rounded *= 2;
    size_t size = block_frames_size(rounded);
    if (rounded < POOLED_LENGTH_MIN) {
        *frames = g_malloc(size);
        return g_bytes_new_take(*frames, size);
    }
    struct buffer *buffer = take_idle(pool, size);
    if (!buffer)
        buffer = g_malloc(sizeof *buffer + size);
    buffer->link = (GList){.data = buffer};
    buffer->pool = g_atomic_rc_box_acquire(pool);
    buffer->size = size;
    *frames = buffer->frames;
    return g_bytes_new_with_free_func(buffer->frames, size, give_back, buffer);
}
