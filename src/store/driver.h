/* store/driver.h: what a kind of store implements. store.h states the promises.
 *
 * store.c checks arguments and remembers that a store is broken, so drivers need not. */
#pragma once
#include <stdatomic.h>

#include "store/store.h"

enum { STORE_BLOCK_NAME_MAX = 64 };

struct store_driver {
    void (*close)(struct store *store);

    int (*write)(struct store *store, const struct store_changes *changes, struct error *error);
    int (*sync)(struct store *store, struct error *error);
    int (*get)(struct store *store, struct slice key, GBytes **value, struct error *error);
    /* `from` is below `to`. */
    int (*scan)(struct store *store, struct store_snapshot *snapshot, struct slice from, struct slice to,
                store_visitor *visit, void *context, struct error *error);
    struct store_snapshot *(*snapshot_acquire)(struct store *store);
    void (*snapshot_release)(struct store *store, struct store_snapshot *snapshot);

    /* ENOTRECOVERABLE from either breaks the store; other failures must leave it sound. */
    int (*block_put)(struct store *store, struct slice name, GBytes *content, struct error *error);
    int (*block_delete)(struct store *store, struct slice name, struct error *error);
    int (*block_read)(struct store *store, struct slice name, size_t offset, size_t size, GBytes **out,
                      struct error *error);

    int (*room)(struct store *store, struct store_room *room, struct error *error);
};

/* The first member of a driver's own struct. Zero all but `driver`. */
struct store {
    const struct store_driver *driver;
    _Atomic(struct error *) failure; /* What broke it; NULL while it is sound. */
};

struct store_change {
    enum { STORE_PUT, STORE_DELETE, STORE_DELETE_RANGE } action;
    struct slice key;
    struct slice value; /* For a range, which is never empty, the key that ends it. */
};
/* Steps through the changes in order. Start with *position at 0. */
bool store_changes_next(const struct store_changes *changes, size_t *position, struct store_change *change);
