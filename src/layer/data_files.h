/* layer/data_files.h: what the data cache holds, and how replies and recalls take it away. Private to it.
 * Everything here runs under the cache's lock. */
#pragma once
#include "layer/data_cache.h"
#include "layer/read_run.h"

/* It exists while it has a stream or a chunk. */
struct file {
    struct attributes attributes; /* All zero but the inode while they are unknown. */
    unsigned streams;
    uint64_t resets;    /* How often its chunks have been discarded. */
    GHashTable *chunks; /* By index; NULL before the first. */
};

/* A handle that has read or locked. */
struct stream {
    struct handle *handle;
    struct file *file;
    struct read_run run;
    uint64_t resets; /* The file's, when the run began. */
    unsigned fetches;
    bool locks;
};

/* It is freed when it has neither a file nor a user. */
struct chunk {
    struct evictable evictable;
    uint64_t index;
    struct file *file; /* NULL once it is discarded. */
    enum { CHUNK_QUEUED, CHUNK_FETCHING, CHUNK_READY } state;
    unsigned users; /* They use `data` without the lock. */
    uint8_t *data;
    size_t size, unread;
    uint64_t used_ms;

    /* Until it is ready. */
    struct stream *stream;
    struct call call;
    GList link; /* In `queued` or `fetching`. */
};

struct data_cache {
    struct cache cache;
    size_t chunk_size;
    GHashTable *files;   /* By inode. */
    GHashTable *streams; /* By handle. */
    GQueue queued, fetching;
    GCond chunk_queued, fetch_ended;
    GThread *threads[DATA_CACHE_THREADS];
    bool closing;
};

static inline struct data_cache *data_of(void *layer)
{
    return layer;
}

extern const struct cache_hooks data_cache_hooks;

/* Makes the stream, and its file, if there is none. */
struct stream *data_stream_of(struct data_cache *data, struct handle *handle);
/* For the table of files. */
void data_free_file(void *pointer);
void data_free_file_if_unused(struct data_cache *data, struct file *file);

struct chunk *data_find_chunk(const struct file *file, uint64_t index);
/* Takes the chunk from its file. Either of them may be freed. */
void data_discard_chunk(struct data_cache *data, struct chunk *chunk);
void data_free_chunk_if_unused(struct data_cache *data, struct chunk *chunk);
