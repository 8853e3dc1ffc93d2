#include "sim/model_scrum.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/log.h"
#include "sim/model_tree.h"

enum { NAMES = 3, DEPTH_MAX = 4, SPAN = 100 << 10 };

struct spot {
    struct place place;
    struct attributes child;
};

static bool succeeded(struct model_caller *caller, int rc, const char *what)
{
    log_debug("%" PRIu64 " ms: client %" PRIu64 ": %s in the scrum: %s",
              world_now_ms(caller->mount->cluster->world), host_id(caller->mount->client->host), what,
              g_strerror(rc));
    bool raced = rc == ENOENT || rc == EEXIST || rc == ESTALE || rc == ENOTEMPTY || rc == ENOTDIR ||
                 rc == EISDIR || rc == EINVAL;
    if (!raced && !model_gave_up(caller, rc))
        model_expect(caller, rc, 0, what);
    return rc == 0;
}

static struct spot wander(struct model_caller *caller, uint64_t directory)
{
    for (unsigned depth = 1;; depth++) {
        struct spot spot = {.place = {directory, model_name((unsigned)model_random(caller->mount, NAMES))}};
        struct entry entry;
        if (succeeded(caller, MODEL_CALL(caller, lookup, spot.place, &entry), "lookup"))
            spot.child = entry.child;
        if (!S_ISDIR(spot.child.mode) || depth == DEPTH_MAX || model_one_in(caller->mount, 3))
            return spot;
        directory = spot.child.inode;
    }
}

static void use_file(struct model_caller *caller, uint64_t inode)
{
    struct model_mount *mount = caller->mount;
    struct handle *handle;
    struct written written;
    int flags = model_one_in(mount, 4) ? O_RDWR | O_TRUNC : O_RDWR;
    if (!succeeded(caller, MODEL_CALL(caller, open, inode, flags, &handle, &written.attributes), "open"))
        return;
    struct slice data = model_random_bytes(mount, model_random_size(mount));
    uint64_t offset = model_random(mount, SPAN);
    succeeded(caller, model_write(caller, handle, offset, data, 0, &written), "write");
    g_autofree uint8_t *bytes = g_malloc(SPAN);
    size_t got;
    succeeded(caller, MODEL_CALL(caller, read, handle, 0, SPAN, bytes, &got, &written.attributes), "read");
    MODEL_CALL(caller, release, handle);
}

static void list(struct model_caller *caller, uint64_t inode)
{
    struct listing listing;
    if (succeeded(caller, MODEL_CALL(caller, list, inode, 0, NAMES, true, &listing), "list"))
        g_array_unref(listing.entries);
}

static void move(struct model_caller *caller, struct place from, struct place to)
{
    struct renamed renamed;
    unsigned flags = model_one_in(caller->mount, 3) ? 1U << model_random(caller->mount, 3) : 0;
    if (succeeded(caller, MODEL_CALL(caller, rename, from, to, flags, &renamed), "rename") &&
        renamed.replaced.inode)
        model_forget(caller->mount, renamed.replaced.inode);
}

void model_scrum_act(struct model_caller *caller, uint64_t top)
{
    struct spot spot = wander(caller, top);
    bool is_directory = S_ISDIR(spot.child.mode);
    uint64_t roll = model_random(caller->mount, 10);
    struct entry entry;
    if (!spot.child.inode) {
        struct creation creation = {.mode = roll < 6 ? S_IFDIR : S_IFREG};
        succeeded(caller, MODEL_CALL(caller, make, spot.place, &creation, 0, NULL, &entry), "make");
    } else if (roll < 5) {
        move(caller, spot.place, wander(caller, top).place);
    } else if (roll < 7 || S_ISCHR(spot.child.mode)) {
        if (succeeded(caller, MODEL_CALL(caller, remove, spot.place, is_directory, &entry), "remove"))
            model_forget(caller->mount, entry.child.inode);
    } else if (is_directory) {
        list(caller, spot.child.inode);
    } else if (roll == 7) {
        struct place place = wander(caller, top).place;
        succeeded(caller, MODEL_CALL(caller, link, spot.child.inode, place, &entry), "link");
    } else {
        use_file(caller, spot.child.inode);
    }
}
