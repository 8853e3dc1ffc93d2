#include "layer/data_files.h"

#include "net/buffer_pool.h"

/* ---- Files and chunks ---- */

struct chunk *data_find_chunk(const struct file *file, uint64_t index)
{
    return file->chunks ? g_hash_table_lookup(file->chunks, &index) : NULL;
}

void data_free_file(void *pointer)
{
    struct file *file = pointer;
    g_clear_pointer(&file->chunks, g_hash_table_unref);
    g_free(file);
}

static bool is_unused(const struct file *file)
{
    return file->streams == 0 && (!file->chunks || g_hash_table_size(file->chunks) == 0);
}

void data_free_file_if_unused(struct data_cache *data, struct file *file)
{
    if (is_unused(file))
        g_hash_table_remove(data->files, &file->attributes.inode);
}

void data_free_chunk_if_unused(struct data_cache *data, struct chunk *chunk)
{
    if (chunk->file || chunk->users > 0)
        return;
    eviction_remove(&data->cache.eviction, &chunk->evictable);
    if (chunk->data)
        buffer_release(chunk->data, data->chunk_size);
    g_free(chunk);
}

/* For a chunk that is out of its file's table. */
static void disown(struct data_cache *data, struct chunk *chunk)
{
    chunk->file = NULL;
    if (chunk->state == CHUNK_QUEUED)
        g_queue_unlink(&data->queued, &chunk->link);
    data_free_chunk_if_unused(data, chunk);
}

void data_discard_chunk(struct data_cache *data, struct chunk *chunk)
{
    struct file *file = chunk->file;
    g_hash_table_remove(file->chunks, &chunk->index);
    disown(data, chunk);
    data_free_file_if_unused(data, file);
}

/* Its streams start over, so that a file that keeps changing is not read ahead in vain. */
static void reset_file(struct data_cache *data, struct file *file)
{
    file->attributes = (struct attributes){.inode = file->attributes.inode};
    file->resets++;
    if (!file->chunks)
        return;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, file->chunks);
    for (void *chunk; g_hash_table_iter_next(&iterator, NULL, &chunk);) {
        g_hash_table_iter_remove(&iterator);
        disown(data, chunk);
    }
}

struct stream *data_stream_of(struct data_cache *data, struct handle *handle)
{
    struct stream *stream = g_hash_table_lookup(data->streams, handle);
    if (stream)
        return stream;
    struct file *file = g_hash_table_lookup(data->files, &handle->inode);
    if (!file) {
        file = g_new0(struct file, 1);
        file->attributes.inode = handle->inode;
        g_hash_table_insert(data->files, &file->attributes.inode, file);
    }
    file->streams++;
    stream = g_new(struct stream, 1);
    *stream = (struct stream){.handle = handle, .file = file, .resets = file->resets};
    g_hash_table_insert(data->streams, handle, stream);
    return stream;
}

/* ---- Learning ---- */

static const struct attributes *find_attributes(struct cache *cache, uint64_t inode)
{
    const struct file *file = g_hash_table_lookup(data_of(cache)->files, &inode);
    return file ? &file->attributes : NULL;
}

static void keep(struct cache *cache, const struct attributes *attributes, bool changed G_GNUC_UNUSED)
{
    struct data_cache *data = data_of(cache);
    struct file *file = g_hash_table_lookup(data->files, &attributes->inode);
    if (!file)
        return;
    bool known = file->attributes.valid_until_ms != 0;
    if (known && (attributes->content_change != file->attributes.content_change ||
                  attributes->size != file->attributes.size))
        reset_file(data, file);
    file->attributes = *attributes;
    data_free_file_if_unused(data, file);
}

static void drop(struct cache *cache, uint64_t inode)
{
    struct data_cache *data = data_of(cache);
    struct file *file = g_hash_table_lookup(data->files, &inode);
    if (file) {
        reset_file(data, file);
        data_free_file_if_unused(data, file);
    }
}

static gboolean reset_and_test_unused(void *inode G_GNUC_UNUSED, void *file, void *data)
{
    reset_file(data, file);
    return is_unused(file);
}

static void drop_all(struct cache *cache)
{
    g_hash_table_foreach_remove(data_of(cache)->files, reset_and_test_unused, cache);
}

const struct cache_hooks data_cache_hooks = {
    .find = find_attributes,
    .keep = keep,
    .drop = drop,
    .drop_all = drop_all,
};
