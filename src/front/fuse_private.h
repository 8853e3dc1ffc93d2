/* front/fuse_private.h: what the files of the FUSE front share. */
#pragma once
#include <fuse_lowlevel.h>

#include "front/fuse.h"
#include "front/fuse_cache.h"
#include "front/fuse_workers.h"

struct front {
    struct front_options options;
    struct layer *layer;
    struct fuse_session *session;
    struct front_workers *workers;
    struct kernel_cache *cache;
    dev_t device;
    uint32_t kernel_flags; /* What the kernel offered in its INIT request. */
    bool maps_direct;      /* The kernel can map a direct handle, as from Linux 6.6. */

    GMutex lock;          /* Guards the rest. */
    GQueue files;         /* Of struct front_file. */
    GQueue locking_files; /* Those that have ever asked for a lock. */
    uint64_t locking_files_released;
    GCond locking_file_released;
    uint64_t last_failure_hash, last_failure_ms;
};

struct front_file {
    uint64_t inode;
    struct handle *handle;
    bool readable;
    bool direct;              /* Its reads and writes bypass the kernel's pages. */
    bool uses_pages;          /* If only through a mapping. */
    atomic_bool just_created; /* No request has used it since the CREATE that made it. */
    atomic_bool privileged;   /* When last seen, the file had something that a write may have to clear. */
    /* Under the front's lock. */
    GList link, locking_link;
    uint64_t closing_until_ms;
};

/* Calls the layer on behalf of a request. */
#define LAYER_CALL(request, operation, ...)                                                                  \
    ((request)->front->layer->ops->operation((request)->front->layer, &(request)->call, __VA_ARGS__))

/* fuse.c */
void request_log_failure(struct front_request *request);
/* Replies with an errno, or with 0 for success, and logs the cause if the layer gave one. */
void reply_status(struct front_request *request, int code);

/* fuse_attributes.c */
void attribute_operations_fill(struct fuse_lowlevel_ops *operations);
struct stat stat_of(const struct attributes *attributes);

/* fuse_names.c */
void name_operations_fill(struct fuse_lowlevel_ops *operations);
void front_forget(struct front *front, uint64_t inode, uint64_t lookups);

/* fuse_files.c */
void file_operations_fill(struct fuse_lowlevel_ops *operations);
/* Takes the handle, and fills `info` for the reply to OPEN or CREATE. */
struct front_file *front_file_new(struct front *front, struct handle *handle,
                                  const struct attributes *attributes, struct fuse_file_info *info);
struct front_file *front_file_of(struct front *front, const struct fuse_file_info *info);
/* Makes the kernel's pages fit to be read under these attributes. */
int front_file_settle(struct front_request *request, struct front_file *file,
                      const struct attributes *attributes);
void front_file_release(struct front *front, struct call *call, struct front_file *file);

/* fuse_locks.c */
void lock_operations_fill(struct fuse_lowlevel_ops *operations);
/* Says that the file's locks may go at any time within `patience_ms`. */
void locks_expect_release(struct front *front, struct front_file *file, uint64_t patience_ms);
void locks_released(struct front *front, struct front_file *file);

/* fuse_privileges.c */
bool caller_is_capable(struct front_request *request, int capability);
/* Whether the caller may make a file of that group setgid. */
bool caller_may_keep_setgid(struct front_request *request, uint32_t gid);
/* Whether the mode alone shows that the caller may open the file so. False when in doubt. */
bool caller_may_plainly_open(struct front_request *request, const struct attributes *file, int flags);
/* The mode after a write, truncation or change of owner that clears setuid and setgid. */
uint32_t mode_without_privileges(struct front_request *request, const struct attributes *file);
bool has_privileges(const struct attributes *file);
enum privileges { PRIVILEGES_MODE = 1, PRIVILEGES_CAPABILITIES = 2 };
/* Clears them from the file, as a write must, and updates *file. */
int clear_privileges(struct front_request *request, unsigned which, struct attributes *file);
