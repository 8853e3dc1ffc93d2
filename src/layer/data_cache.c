#include "layer/data_cache.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>

#include "layer/data_files.h"
#include "net/buffer_pool.h"

enum {
    CHUNK_SIZE_DEFAULT = 2 << 20,
    CHUNKS_BEFORE_START = 2,
    WINDOW_CHUNKS_MAX = 2 * DATA_CACHE_THREADS,
    /* A chunk that awaits its reader is safe from eviction for this long. Otherwise many readers at once
     * would evict each other's chunks, and fetch everything twice. */
    AWAITED_MS = 2000,
    READ_CHUNKS_MAX = 8, /* A read that touches more goes down. */
};

static bool is_valid(const struct data_cache *data, const struct file *file)
{
    return data->cache.now_ms() < file->attributes.valid_until_ms;
}

/* ---- Reading ahead ---- */

static bool may_evict(const struct chunk *chunk, uint64_t now_ms)
{
    return chunk->state == CHUNK_READY && chunk->users == 0 &&
           (chunk->unread == 0 || now_ms - chunk->used_ms >= AWAITED_MS);
}

/* A chunk that has been read goes even if there is room, because its pages are warm and fresh ones are slow.
 */
static bool make_room(struct data_cache *data, uint64_t now_ms)
{
    const struct eviction *eviction = &data->cache.eviction;
    bool has_room = eviction_has_room(eviction, data->chunk_size);
    for (struct evictable *item = NULL; (item = eviction_select(eviction, item));) {
        struct chunk *chunk = (struct chunk *)item;
        if (has_room && chunk->unread > 0)
            break;
        if (may_evict(chunk, now_ms)) {
            data_discard_chunk(data, chunk);
            return true;
        }
    }
    return has_room;
}

static void queue_chunk(struct data_cache *data, struct stream *stream, uint64_t index, uint64_t now_ms)
{
    struct file *file = stream->file;
    size_t size = MIN(data->chunk_size, file->attributes.size - index * data->chunk_size);
    struct chunk *chunk = g_new(struct chunk, 1);
    *chunk = (struct chunk){
        .index = index,
        .file = file,
        .size = size,
        .unread = size,
        .used_ms = now_ms,
        .stream = stream,
        .link.data = chunk,
    };
    if (!file->chunks)
        file->chunks = id_table_new(NULL);
    g_hash_table_insert(file->chunks, &chunk->index, chunk);
    eviction_add(&data->cache.eviction, &chunk->evictable, data->chunk_size);
    g_queue_push_tail_link(&data->queued, &chunk->link);
    g_cond_signal(&data->chunk_queued);
}

static void read_ahead(struct data_cache *data, struct stream *stream, uint64_t offset, size_t size)
{
    struct file *file = stream->file;
    if (stream->resets != file->resets) {
        stream->resets = file->resets;
        stream->run = (struct read_run){0};
    }
    uint64_t in_sequence = read_run_add(&stream->run, offset, size);
    if (in_sequence <= CHUNKS_BEFORE_START * data->chunk_size || !is_valid(data, file))
        return;
    uint64_t now_ms = data->cache.now_ms();
    uint64_t first = (stream->run.end + data->chunk_size - 1) / data->chunk_size;
    uint64_t end = first + MIN(in_sequence / data->chunk_size, WINDOW_CHUNKS_MAX);
    for (uint64_t index = first; index < end && index * data->chunk_size < file->attributes.size; index++) {
        if (data_find_chunk(file, index))
            continue;
        if (!make_room(data, now_ms))
            return;
        queue_chunk(data, stream, index, now_ms);
    }
}

/* A reply that is not of the file's content_change discards the chunk on its way up. */
static void fetch(struct data_cache *data, struct chunk *chunk)
{
    struct stream *stream = chunk->stream;
    chunk->state = CHUNK_FETCHING;
    chunk->users++;
    stream->fetches++;
    g_queue_push_tail_link(&data->fetching, &chunk->link);
    g_mutex_unlock(&data->cache.lock);

    size_t got;
    struct attributes attributes;
    chunk->data = buffer_acquire(data->chunk_size);
    int rc =
        cache_pass_read(&data->cache.through.layer, &chunk->call, stream->handle,
                        chunk->index * data->chunk_size, data->chunk_size, chunk->data, &got, &attributes);

    g_mutex_lock(&data->cache.lock);
    if (chunk->file && (rc != 0 || got < chunk->size))
        data_discard_chunk(data, chunk);
    g_queue_unlink(&data->fetching, &chunk->link);
    stream->fetches--;
    chunk->users--;
    chunk->state = CHUNK_READY;
    chunk->used_ms = data->cache.now_ms();
    data_free_chunk_if_unused(data, chunk);
    g_cond_broadcast(&data->fetch_ended);
}

static void *run_fetcher(void *context)
{
    struct data_cache *data = context;
    g_mutex_lock(&data->cache.lock);
    while (!data->closing) {
        if (data->queued.head)
            fetch(data, g_queue_pop_head_link(&data->queued)->data);
        else
            g_cond_wait(&data->chunk_queued, &data->cache.lock);
    }
    g_mutex_unlock(&data->cache.lock);
    return NULL;
}

/* ---- Reading ---- */

/* One read, and the chunks that hold it. */
struct reading {
    uint64_t offset, end;
    struct chunk *chunks[READ_CHUNKS_MAX];
    size_t count;
};

enum presence { DATA_PRESENT, DATA_COMING, DATA_ABSENT };

static enum presence find_chunks(struct data_cache *data, const struct file *file, size_t size,
                                 struct reading *reading)
{
    if (reading->offset >= file->attributes.size || size == 0)
        return DATA_ABSENT;
    reading->end = reading->offset + MIN(size, file->attributes.size - reading->offset);
    reading->count = 0;
    enum presence presence = DATA_PRESENT;
    for (uint64_t index = reading->offset / data->chunk_size; index * data->chunk_size < reading->end;
         index++) {
        struct chunk *chunk = data_find_chunk(file, index);
        if (!chunk || reading->count == READ_CHUNKS_MAX)
            return DATA_ABSENT;
        /* The threads may all be waiting for a dead node on behalf of other files. */
        if (chunk->state == CHUNK_QUEUED && data->fetching.length == DATA_CACHE_THREADS) {
            data_discard_chunk(data, chunk);
            return DATA_ABSENT;
        }
        if (chunk->state != CHUNK_READY)
            presence = DATA_COMING;
        reading->chunks[reading->count++] = chunk;
    }
    return presence;
}

static int wait_for_fetch(struct data_cache *data, struct call *call)
{
    if (call->interrupted)
        return EINTR;
    /* Should the fetch time out, this call must not start a whole timeout of its own. */
    if (call->waiting_since_ms == 0)
        call->waiting_since_ms = data->cache.now_ms();
    g_cond_wait_until(&data->fetch_ended, &data->cache.lock,
                      g_get_monotonic_time() + CALL_POLL_MS * G_TIME_SPAN_MILLISECOND);
    return 0;
}

/* Sets *present if the read can be answered from reading->chunks. May let go of the lock meanwhile. */
static int await_chunks(struct data_cache *data, struct call *call, const struct file *file, size_t size,
                        struct reading *reading, bool *present)
{
    bool revalidated = false;
    int rc = 0;
    while (rc == 0) {
        enum presence presence = find_chunks(data, file, size, reading);
        *present = presence == DATA_PRESENT && is_valid(data, file);
        if (presence == DATA_COMING) {
            rc = wait_for_fetch(data, call);
        } else if (presence == DATA_PRESENT && !*present && !revalidated) {
            uint64_t inode = file->attributes.inode;
            struct attributes attributes;
            g_mutex_unlock(&data->cache.lock);
            rc = cache_pass_get_attributes(&data->cache.through.layer, call, inode, &attributes);
            g_mutex_lock(&data->cache.lock);
            revalidated = true;
        } else {
            break;
        }
    }
    return rc;
}

static void note_read(struct data_cache *data, struct chunk *chunk, size_t size)
{
    chunk->used_ms = data->cache.now_ms();
    chunk->unread -= MIN(chunk->unread, size);
    if (chunk->unread == 0)
        eviction_demote(&data->cache.eviction, &chunk->evictable);
    else
        eviction_touch(&data->cache.eviction, &chunk->evictable);
}

/* A read that goes down may lie partly in chunks, which must not go on waiting for it. */
static void note_bypass(struct data_cache *data, const struct file *file, uint64_t offset, size_t size)
{
    for (uint64_t end = offset + size; offset < end;) {
        size_t part = MIN(data->chunk_size - offset % data->chunk_size, end - offset);
        struct chunk *chunk = data_find_chunk(file, offset / data->chunk_size);
        if (chunk)
            note_read(data, chunk, part);
        offset += part;
    }
}

/* Lets go of the lock while it copies. */
static void copy_out(struct data_cache *data, const struct reading *reading, uint8_t *into)
{
    size_t sizes[READ_CHUNKS_MAX];
    size_t count = reading->count;
    for (size_t i = 0; i < count; i++)
        reading->chunks[i]->users++;
    g_mutex_unlock(&data->cache.lock);
    uint64_t at = reading->offset;
    for (size_t i = 0; i < count; i++) {
        size_t skip = at % data->chunk_size;
        sizes[i] = MIN(data->chunk_size - skip, reading->end - at);
        memcpy(into + (at - reading->offset), reading->chunks[i]->data + skip, sizes[i]);
        at += sizes[i];
    }
    g_mutex_lock(&data->cache.lock);
    for (size_t i = 0; i < count; i++) {
        struct chunk *chunk = reading->chunks[i];
        chunk->users--;
        note_read(data, chunk, sizes[i]);
        data_free_chunk_if_unused(data, chunk);
    }
}

static int read_file(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
                     size_t size, uint8_t *into, size_t *got, struct attributes *attributes)
{
    struct data_cache *data = data_of(layer);
    struct cache *cache = &data->cache;
    struct reading reading = {.offset = offset};
    bool present = false;
    int rc = 0;
    g_mutex_lock(&cache->lock);
    struct stream *stream = data_stream_of(data, handle);
    if (!stream->locks && offset <= INT64_MAX) {
        read_ahead(data, stream, offset, size);
        rc = await_chunks(data, call, stream->file, size, &reading, &present);
    }
    if (present) {
        uint64_t began = cache_begin(cache);
        *attributes = stream->file->attributes;
        *got = reading.end - offset;
        copy_out(data, &reading, into);
        cache_check_recall(cache, began, attributes);
    } else if (rc == 0) {
        note_bypass(data, stream->file, offset, size);
    }
    cache->hits += present;
    cache->misses += !present;
    g_mutex_unlock(&cache->lock);
    if (present || rc != 0)
        return rc;
    return cache_pass_read(layer, call, handle, offset, size, into, got, attributes);
}

/* ---- Handles ---- */

static int set_lock(struct layer *layer, struct call *call, struct handle *handle,
                    const struct file_lock *lock, bool wait)
{
    struct data_cache *data = data_of(layer);
    if (lock->type != F_UNLCK) {
        g_mutex_lock(&data->cache.lock);
        data_stream_of(data, handle)->locks = true;
        g_mutex_unlock(&data->cache.lock);
    }
    return CALL_BELOW(layer, set_lock, call, handle, lock, wait);
}

static void end_stream(struct data_cache *data, struct stream *stream)
{
    for (GList *link = data->queued.head, *next; link; link = next) {
        next = link->next;
        if (((struct chunk *)link->data)->stream == stream)
            data_discard_chunk(data, link->data);
    }
    for (GList *link = data->fetching.head; link; link = link->next) {
        struct chunk *chunk = link->data;
        if (chunk->stream == stream)
            chunk->call.interrupted = true;
    }
    while (stream->fetches > 0)
        g_cond_wait(&data->fetch_ended, &data->cache.lock);
    stream->file->streams--;
    data_free_file_if_unused(data, stream->file);
    g_hash_table_remove(data->streams, stream->handle);
}

static void release(struct layer *layer, struct call *call, struct handle *handle)
{
    struct data_cache *data = data_of(layer);
    g_mutex_lock(&data->cache.lock);
    struct stream *stream = g_hash_table_lookup(data->streams, handle);
    if (stream)
        end_stream(data, stream);
    g_mutex_unlock(&data->cache.lock);
    CALL_BELOW(layer, release, call, handle);
}

/* ---- The layer ---- */

static void close_layer(struct layer *layer)
{
    struct data_cache *data = data_of(layer);
    g_mutex_lock(&data->cache.lock);
    data->closing = true;
    for (GList *link = data->fetching.head; link; link = link->next)
        ((struct chunk *)link->data)->call.interrupted = true;
    g_cond_broadcast(&data->chunk_queued);
    g_mutex_unlock(&data->cache.lock);
    for (size_t i = 0; i < DATA_CACHE_THREADS; i++)
        g_thread_join(data->threads[i]);

    cache_fini(&data->cache);
    g_hash_table_unref(data->streams);
    g_hash_table_unref(data->files);
    g_cond_clear(&data->chunk_queued);
    g_cond_clear(&data->fetch_ended);
    g_free(data);
}

struct layer *data_cache_new(struct layer *below, const struct cache_options *options, size_t chunk_size)
{
    assert(chunk_size <= LAYER_IO_MAX);
    struct data_cache *data = g_new0(struct data_cache, 1);
    data->chunk_size = chunk_size ? chunk_size : CHUNK_SIZE_DEFAULT;
    data->files = id_table_new(data_free_file);
    data->streams = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    g_cond_init(&data->chunk_queued);
    g_cond_init(&data->fetch_ended);
    cache_init(&data->cache, below, options, &data_cache_hooks);
    struct layer_ops *ops = &data->cache.through.ops;
    ops->read = read_file;
    ops->set_lock = set_lock;
    ops->release = release;
    ops->close = close_layer;
    for (size_t i = 0; i < DATA_CACHE_THREADS; i++)
        data->threads[i] = g_thread_new("read-ahead", run_fetcher, data);
    return &data->cache.through.layer;
}
