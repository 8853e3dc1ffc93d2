/* front/fuse_cache.h: what the kernel may have cached, and how it is taken back.
 *
 * Every reply passes through here before it is written, to get its timeouts. They end before the token
 * does, and are zero if a recall of the inode came after the request began. The kernel applies a reply
 * some time after we write it, on the caller's thread, so each cache has a rule against being overtaken.
 *
 * Attributes. Invalidating them never waits for a request, and a recall always waits for it. The kernel
 * discards the attributes of a GETATTR, LOOKUP or READDIRPLUS that was sent before an invalidation; if it
 * has not made the inode yet, we try again until it has. It applies those of every other reply regardless,
 * so they get no timeout. CREATE is the exception, since that would cost a round trip per file: until the
 * new handle is used, a recall first waits for the parent's lock, which CREATE holds to its end.
 *
 * Entries. Expiring one takes the parent's lock, which a request that waits for another mount may hold. So
 * they last a second at most, are expired on helper threads, and the recall is answered when that ends or
 * the last has timed out. Only a revalidation runs without that lock, and it is given APPLY_MS to land.
 * Entries are expired rather than removed, which would break getcwd below them and detach mounts on them.
 * Linux 6.1 can only remove, so there the entries of directories are left to time out.
 *
 * Pages never time out, and dropping them waits for reads in flight. But each read(2) first checks the
 * attributes. Once a content_change is seen that the pages may not match, they are in doubt: attributes get
 * no timeout, and the GETATTR of the next read drops the pages before it is answered. That makes the kernel
 * discard the very same reply, so a larger size is pushed separately; on a smaller size the kernel is left
 * to drop them itself. A recall drops an open file's pages too, on a helper, for the sake of mappings.
 *
 * What the kernel leaves open: it discards a reply when it has applied a concurrent one for the inode, so
 * of two overlapping calls on one mount, one may act on the mode, or the larger size, that the other saw.
 * And a rename carries its entry's timeout along, so one into a directory without a token is expired only
 * as the rename ends.
 *
 * Memory: 20 to 40 bytes of hash table for each inode that the kernel knows, a little for each open file, and
 * fixed amounts for the names of the last second and for the pages of closed files. All is thread-safe. */
#pragma once
#include <fuse_lowlevel.h>
#include <jansson.h>

#include "layer/layer.h"

struct kernel_cache;

struct kernel_cache *kernel_cache_new(struct fuse_session *session);
/* Whether the kernel can expire an entry without removing it. Set it before the first reply. */
void kernel_cache_set_can_expire(struct kernel_cache *cache, bool can_expire);
/* Ends the threads; later recalls are answered at once. Requests must still be answered meanwhile. */
void kernel_cache_stop(struct kernel_cache *cache);
void kernel_cache_free(struct kernel_cache *cache);
void kernel_cache_add_counters(struct kernel_cache *cache, json_t *counters);

/* A layer_recall_handler. */
bool kernel_cache_recall(void *context, struct recall *recall);
/* Read this before calling the layer, and pass it below as `recalls_before`. */
uint64_t kernel_cache_recalls(struct kernel_cache *cache);

/* ---- Replies. Timeouts are in seconds. ---- */

enum reply_kind {
    REPLY_GETATTR,
    REPLY_LOOKUP,
    REPLY_LISTING,
    REPLY_CREATE, /* Of a new file. Follow it with kernel_cache_confirm_creation. */
    REPLY_CHANGE, /* To anything else that changes or makes an inode. */
};

double kernel_cache_grant_attributes(struct kernel_cache *cache, uint64_t recalls_before,
                                     enum reply_kind kind, const struct attributes *attributes);
/* Fills the timeouts, and counts a lookup of the child unless it is absent. */
void kernel_cache_grant_entry(struct kernel_cache *cache, uint64_t recalls_before, enum reply_kind kind,
                              const char *name, const struct entry *entry, struct fuse_entry_param *reply);
void kernel_cache_confirm_creation(struct kernel_cache *cache, uint64_t inode);
/* Call it before replying to a rename, for each entry that moves. */
void kernel_cache_move_entry(struct kernel_cache *cache, uint64_t recalls_before, uint64_t old_parent,
                             const struct attributes *new_parent, const char *name, bool is_directory);
/* Call it before replying with an ACL, or with its absence. */
void kernel_cache_grant_acl(struct kernel_cache *cache, uint64_t recalls_before, uint64_t inode);
bool kernel_cache_knows(struct kernel_cache *cache, uint64_t inode);
/* Returns true if the kernel no longer knows the inode. */
bool kernel_cache_forget(struct kernel_cache *cache, uint64_t inode, uint64_t lookups);
/* Forgets every inode but the root, and returns them (uint64_t). The caller frees the array. */
GArray *kernel_cache_forget_all(struct kernel_cache *cache);

/* ---- Pages, for the handles that use them. ---- */

/* Returns true if the kernel may keep the pages that it has. */
bool kernel_pages_open(struct kernel_cache *cache, const struct attributes *file);
void kernel_pages_close(struct kernel_cache *cache, uint64_t inode);
bool kernel_pages_are_open(struct kernel_cache *cache, uint64_t inode);
void kernel_pages_read(struct kernel_cache *cache, const struct attributes *file);
/* `end` is where the kernel thinks that the change ended. Returns kernel_pages_are_open. */
bool kernel_pages_written(struct kernel_cache *cache, const struct attributes *file, uint64_t end);
/* Drops the pages if they are in doubt. It may wait for other requests, and fails only if `read_byte` does.
 */
typedef int byte_reader(void *context, uint64_t offset, uint8_t *byte, size_t *got);
int kernel_pages_settle(struct kernel_cache *cache, const struct attributes *file, byte_reader *read_byte,
                        void *context);
/* Has the kernel write what mappings have changed, and waits for it. */
void kernel_pages_write_all(struct kernel_cache *cache);
