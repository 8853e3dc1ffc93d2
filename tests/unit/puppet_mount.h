/* unit/puppet_mount.h: the real FUSE front and the real kernel, over a few files that the test controls.
 *
 * The front runs in a child process, so that a crash cannot hang the test on its own mount. The files are
 * in shared memory. The test plays every other mount: it recalls an inode and then changes it. */
#pragma once
#include <pthread.h>

#include "layer/layer.h"

enum { PUPPET_FILES = 64, PUPPET_FILE_SIZE = 32 << 10, PUPPET_NAME_SIZE = 32 };

enum puppet_call { PUPPET_NOTHING, PUPPET_LOOKUP, PUPPET_GET_ATTRIBUTES, PUPPET_MAKE, PUPPET_READ };

struct puppet_file {
    struct attributes attributes;
    uint64_t parent; /* 0 once it has no name. */
    char name[PUPPET_NAME_SIZE];
    uint8_t data[PUPPET_FILE_SIZE];
    atomic_bool without_token;
};

struct puppet_mount {
    pthread_mutex_t lock;
    struct puppet_file files[PUPPET_FILES]; /* By inode. */
    uint64_t last_inode;
    _Atomic enum puppet_call call_to_hold;
    atomic_bool holding;

    /* The test's own. */
    void *folder;
    int root, socket;
    pid_t server;
};

/* cmocka setup and teardown: *state is the struct puppet_mount. Setup leaves it NULL if this process may not
 * mount, unless $CI is set. */
int puppet_setup(void **state);
int puppet_teardown(void **state);

/* Each returns once the front has answered the recalls that the change needs. */
void puppet_recall(struct puppet_mount *mount, uint64_t inode);
uint64_t puppet_add(struct puppet_mount *mount, uint64_t parent, const char *name, uint32_t mode);
void puppet_unlink(struct puppet_mount *mount, uint64_t inode);
void puppet_chmod(struct puppet_mount *mount, uint64_t inode, uint32_t permissions);
/* Replaces the content, and leaves the times as they were. */
void puppet_fill(struct puppet_mount *mount, uint64_t inode, struct slice content);

/* The next such call waits until puppet_let_go: a make before it acts, the others with their reply ready. */
void puppet_hold(struct puppet_mount *mount, enum puppet_call call);
void puppet_wait_until_held(struct puppet_mount *mount);
void puppet_let_go(struct puppet_mount *mount);

/* How many requests of that kind the kernel has sent. */
uint64_t puppet_requests(struct puppet_mount *mount, const char *kind);
