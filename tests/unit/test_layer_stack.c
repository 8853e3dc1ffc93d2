/* Random calls through stacked caches, each answer compared with that of the bare layer beneath them. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "layer/data_cache.h"
#include "layer/metadata_cache.h"
#include "unit/testing.h"
#include "unit/toy_volume.h"

enum { SEEDS = 20, STEPS = 3000, DIRECTORIES = 2, FILES = 2, CHUNK = 64, FILE_SIZE = 40 * CHUNK };

struct trial {
    uint32_t seed;
    GRand *random;
    struct toy *toy;
    struct layer *stack, *bare;
    uint64_t directories[DIRECTORIES];
    struct {
        struct handle *stacked, *bare;
        uint64_t position;
    } files[FILES];
};

#define CHECK(trial, condition)                                                                              \
    do {                                                                                                     \
        if (!(condition))                                                                                    \
            fail_msg("seed %u: %s", (trial)->seed, #condition);                                              \
    } while (0)

static unsigned pick(struct trial *trial, unsigned count)
{
    return (unsigned)g_rand_int_range(trial->random, 0, (gint32)count);
}

static struct place pick_place(struct trial *trial)
{
    static const char *const names[] = {"a", "b", "c", "d"};
    uint64_t parent = trial->directories[pick(trial, DIRECTORIES)];
    return (struct place){parent, names[pick(trial, G_N_ELEMENTS(names))]};
}

static uint64_t pick_inode(struct trial *trial)
{
    struct entry entry;
    ON(trial->bare, lookup, pick_place(trial), &entry);
    if (pick(trial, 4) == 0)
        return entry.parent.inode;
    return entry.child.inode ? entry.child.inode : trial->files[pick(trial, FILES)].bare->inode;
}

static bool are_alike(const struct attributes *a, const struct attributes *b)
{
    return a->inode == b->inode && a->mode == b->mode && a->links == b->links && a->uid == b->uid &&
           a->size == b->size && a->change == b->change && a->content_change == b->content_change &&
           a->has_xattrs == b->has_xattrs;
}

/* ---- Changing ---- */

static void change_content(struct trial *trial, struct layer *layer)
{
    unsigned file = pick(trial, FILES);
    struct handle *handle = layer == trial->bare ? trial->files[file].bare : trial->files[file].stacked;
    uint8_t bytes[FILE_SIZE];
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)pick(trial, 256);
    struct attributes values = {.size = pick(trial, FILE_SIZE)};
    if (pick(trial, 4) == 0)
        ON(layer, set_attributes, handle->inode, handle, SET_SIZE, &values, &values);
    else
        ON(layer, write, handle, pick(trial, CHUNK), slice_of(bytes, sizeof bytes), 0, &(struct written){0});
}

static void change_something(void *context)
{
    struct trial *trial = context;
    struct layer *layer = pick(trial, 2) ? trial->stack : trial->bare;
    struct place place = pick_place(trial);
    uint64_t inode = pick_inode(trial);
    struct attributes values = {.uid = pick(trial, 100)};
    struct entry entry;
    switch (pick(trial, 7)) {
    case 0:
        ON(layer, make, place, &(struct creation){.mode = S_IFREG}, 0, NULL, &entry);
        break;
    case 1:
        ON(layer, link, trial->files[inode % FILES].bare->inode, place, &entry);
        break;
    case 2:
        ON(layer, remove, place, false, &entry);
        break;
    case 3:
        ON(layer, rename, place, pick_place(trial), values.uid % 2 ? RENAME_EXCHANGE : 0,
           &(struct renamed){0});
        break;
    case 4:
        ON(layer, set_attributes, inode, NULL, SET_UID, &values, &values);
        break;
    case 5:
        ON(layer, set_xattr, inode, "user.x", values.uid % 2 ? &(struct slice){0} : NULL, 0, &values);
        break;
    default:
        change_content(trial, layer);
    }
}

/* ---- Comparing. A change that overtakes the stack's reply comes after the bare one. ---- */

static void compare_lookup(struct trial *trial)
{
    struct place place = pick_place(trial);
    struct entry bare;
    struct entry stacked;
    ON(trial->bare, lookup, place, &bare);
    CHECK(trial, ON(trial->stack, lookup, place, &stacked) == 0);
    CHECK(trial, are_alike(&bare.parent, &stacked.parent) && are_alike(&bare.child, &stacked.child));
}

static void compare_attributes(struct trial *trial)
{
    uint64_t inode = pick_inode(trial);
    struct attributes bare;
    struct attributes stacked;
    ON(trial->bare, get_attributes, inode, &bare);
    CHECK(trial, ON(trial->stack, get_attributes, inode, &stacked) == 0 && are_alike(&bare, &stacked));
}

static void compare_xattr(struct trial *trial)
{
    uint64_t inode = pick_inode(trial);
    GBytes *value;
    int bare = ON(trial->bare, get_xattr, inode, "user.x", &value);
    CHECK(trial, ON(trial->stack, get_xattr, inode, "user.x", &value) == bare);
}

static void compare_listing(struct trial *trial)
{
    uint64_t directory = trial->directories[pick(trial, DIRECTORIES)];
    bool with_attributes = pick(trial, 2);
    struct listing bare = {0};
    for (uint64_t cursor = 0; !bare.ended;) {
        struct listing stacked;
        ON(trial->bare, list, directory, cursor, 2, with_attributes, &bare);
        CHECK(trial, ON(trial->stack, list, directory, cursor, 2, with_attributes, &stacked) == 0);
        CHECK(trial, bare.ended == stacked.ended && bare.entries->len == stacked.entries->len);
        CHECK(trial, are_alike(&bare.directory, &stacked.directory));
        for (guint i = 0; i < bare.entries->len; i++) {
            const struct listed *a = &g_array_index(bare.entries, struct listed, i);
            const struct listed *b = &g_array_index(stacked.entries, struct listed, i);
            CHECK(trial, strcmp(a->name, b->name) == 0 && a->cursor == b->cursor);
            CHECK(trial, are_alike(&a->attributes, &b->attributes));
            cursor = a->cursor;
        }
        g_array_unref(bare.entries);
        g_array_unref(stacked.entries);
    }
}

static void compare_reads(struct trial *trial)
{
    unsigned file = pick(trial, FILES);
    uint64_t *position = &trial->files[file].position;
    for (unsigned left = 6; left > 0; left--) {
        size_t size = 1 + pick(trial, 2 * CHUNK);
        uint8_t bytes[2][2 * CHUNK];
        size_t got[2];
        struct attributes attributes[2];
        ON(trial->bare, read, trial->files[file].bare, *position, size, bytes[0], &got[0], &attributes[0]);
        bool may_be_overtaken = trial->toy->before_reply != NULL;
        CHECK(trial, ON(trial->stack, read, trial->files[file].stacked, *position, size, bytes[1], &got[1],
                        &attributes[1]) == 0);
        /* A revalidation that is overtaken is followed by a read that sees the change. */
        if (may_be_overtaken && !are_alike(&attributes[0], &attributes[1]))
            ON(trial->bare, read, trial->files[file].bare, *position, size, bytes[0], &got[0],
               &attributes[0]);
        CHECK(trial, got[0] == got[1] && memcmp(bytes[0], bytes[1], got[0]) == 0);
        CHECK(trial, are_alike(&attributes[0], &attributes[1]));
        *position = got[0] < size ? pick(trial, CHUNK) : *position + size;
        g_thread_yield();
    }
}

/* ---- Trials ---- */

static void step(struct trial *trial)
{
    static void (*const comparisons[])(struct trial *) = {compare_lookup, compare_attributes, compare_xattr,
                                                          compare_listing, compare_reads};
    struct toy *toy = trial->toy;
    toy_time_ms += pick(trial, 100) == 0 ? TOY_LEASE_MS : pick(trial, TOY_LEASE_MS / 100);
    toy->no_promise = pick(trial, 40) == 0;
    toy->before_reply = pick(trial, 10) == 0 ? change_something : NULL;
    if (pick(trial, 6) == 0) {
        toy->fail_after = pick(trial, 10) == 0 ? EINTR : 0;
        change_something(trial);
        toy->fail_after = 0;
    } else {
        comparisons[pick(trial, G_N_ELEMENTS(comparisons))](trial);
    }
}

static void populate(struct trial *trial)
{
    struct entry entry;
    trial->directories[0] = LAYER_ROOT;
    ON(trial->bare, make, (struct place){LAYER_ROOT, "directory"}, &(struct creation){.mode = S_IFDIR}, 0,
       NULL, &entry);
    trial->directories[1] = entry.child.inode;
    for (size_t i = 0; i < FILES; i++) {
        struct place place = {trial->directories[i], "file"};
        ON(trial->bare, make, place, &(struct creation){.mode = S_IFREG}, 0, NULL, &entry);
        ON(trial->bare, open, entry.child.inode, O_RDWR, &trial->files[i].bare, &entry.child);
        ON(trial->stack, open, entry.child.inode, O_RDWR, &trial->files[i].stacked, &entry.child);
    }
}

static void add_hits(struct layer *cache, uint64_t *hits)
{
    struct cache_counters counters;
    cache_get_counters(cache, &counters);
    *hits += counters.hits;
}

static void run_trial(uint32_t seed, uint64_t *metadata_hits, uint64_t *data_hits)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    struct toy *toy = toy_new();
    struct trial trial = {.seed = seed, .random = random, .toy = toy, .bare = &toy->elsewhere.layer};
    toy->context = &trial;

    /* Both orders, with room for anything from nothing to everything. */
    struct cache_options options = {.bytes_max = (uint64_t)64 << pick(&trial, 10), .now_ms = toy_now_ms};
    struct layer *data = seed % 2 ? data_cache_new(&toy->here.layer, &options, CHUNK) : NULL;
    struct layer *metadata = metadata_cache_new(data ? data : &toy->here.layer, &options);
    struct passthrough *top = g_new(struct passthrough, 1);
    passthrough_init(top, data ? metadata : (data = data_cache_new(metadata, &options, CHUNK)));
    trial.stack = &top->layer;

    populate(&trial);
    for (unsigned i = 0; i < STEPS; i++)
        step(&trial);
    add_hits(metadata, metadata_hits);
    add_hits(data, data_hits);
    for (size_t i = 0; i < FILES; i++) {
        ON(trial.stack, release, trial.files[i].stacked);
        ON(trial.bare, release, trial.files[i].bare);
    }
    trial.stack->ops->close(trial.stack);
}

static void stacked_caches_answer_like_the_bare_layer(void **state G_GNUC_UNUSED)
{
    uint64_t metadata_hits = 0;
    uint64_t data_hits = 0;
    for (uint32_t seed = 1; seed <= SEEDS; seed++)
        run_trial(seed, &metadata_hits, &data_hits);
    assert_true(metadata_hits > 0 && data_hits > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(stacked_caches_answer_like_the_bare_layer)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
