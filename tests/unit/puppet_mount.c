#include "unit/puppet_mount.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "front/fuse.h"
#include "unit/scratch.h"
#include "unit/testing.h"

enum { TOKEN_MS = 60000, PATIENCE_MS = 20000, POLL_US = 200 };

/* A recall, or with an inode of 0 a question for a counter. The answer is a uint64_t. */
struct order {
    uint64_t inode;
    char kind[16];
};

/* ---- The layer, in the child ---- */

static struct puppet_mount *shared;
static int server_socket;

static struct attributes attributes_of(uint64_t inode)
{
    struct attributes attributes = shared->files[inode].attributes;
    attributes.valid_until_ms = shared->files[inode].without_token ? 0 : clock_now_ms() + TOKEN_MS;
    return attributes;
}

static uint64_t find(struct place place)
{
    for (uint64_t inode = LAYER_ROOT; inode <= shared->last_inode; inode++)
        if (shared->files[inode].parent == place.parent && strcmp(shared->files[inode].name, place.name) == 0)
            return inode;
    return 0;
}

static void name_file(uint64_t inode, struct place place)
{
    shared->files[inode].parent = place.parent;
    g_strlcpy(shared->files[inode].name, place.name, PUPPET_NAME_SIZE);
}

static uint64_t add_file(struct place place, uint32_t mode)
{
    uint64_t inode = ++shared->last_inode;
    g_assert(inode < PUPPET_FILES);
    shared->files[inode].attributes = (struct attributes){.inode = inode, .mode = mode, .links = 1};
    name_file(inode, place);
    return inode;
}

static void pause_if_held(struct call *call, enum puppet_call kind)
{
    if (!atomic_compare_exchange_strong(&shared->call_to_hold, &kind, PUPPET_NOTHING))
        return;
    shared->holding = true;
    while (shared->holding && !call->interrupted)
        g_usleep(POLL_US);
}

static int do_lookup(struct layer *layer G_GNUC_UNUSED, struct call *call, struct place place,
                     struct entry *entry)
{
    pthread_mutex_lock(&shared->lock);
    *entry = (struct entry){attributes_of(place.parent), attributes_of(find(place))};
    pthread_mutex_unlock(&shared->lock);
    pause_if_held(call, PUPPET_LOOKUP);
    return 0;
}

static int do_get_attributes(struct layer *layer G_GNUC_UNUSED, struct call *call, uint64_t inode,
                             struct attributes *attributes)
{
    pthread_mutex_lock(&shared->lock);
    *attributes = attributes_of(inode);
    pthread_mutex_unlock(&shared->lock);
    pause_if_held(call, PUPPET_GET_ATTRIBUTES);
    return 0;
}

static int do_open(struct layer *layer G_GNUC_UNUSED, struct call *call G_GNUC_UNUSED, uint64_t inode,
                   int flags, struct handle **handle, struct attributes *attributes)
{
    *handle = g_memdup2(&(struct handle){inode, flags}, sizeof **handle);
    pthread_mutex_lock(&shared->lock);
    *attributes = attributes_of(inode);
    pthread_mutex_unlock(&shared->lock);
    return 0;
}

static int do_make(struct layer *layer, struct call *call, struct place place,
                   const struct creation *creation, int flags, struct handle **handle, struct entry *entry)
{
    pause_if_held(call, PUPPET_MAKE);
    pthread_mutex_lock(&shared->lock);
    uint64_t inode = find(place) == 0 ? add_file(place, creation->mode) : 0;
    *entry = (struct entry){attributes_of(place.parent), attributes_of(inode)};
    pthread_mutex_unlock(&shared->lock);
    if (inode == 0)
        return EEXIST;
    return handle ? do_open(layer, call, inode, flags, handle, &entry->child) : 0;
}

static int do_rename(struct layer *layer G_GNUC_UNUSED, struct call *call G_GNUC_UNUSED, struct place from,
                     struct place to, unsigned flags G_GNUC_UNUSED, struct renamed *renamed)
{
    pthread_mutex_lock(&shared->lock);
    uint64_t inode = find(from);
    name_file(inode, to);
    *renamed =
        (struct renamed){attributes_of(from.parent), attributes_of(to.parent), attributes_of(inode), {0}};
    pthread_mutex_unlock(&shared->lock);
    return 0;
}

static int do_read(struct layer *layer G_GNUC_UNUSED, struct call *call, struct handle *handle,
                   uint64_t offset, size_t size, uint8_t *into, size_t *got, struct attributes *attributes)
{
    pthread_mutex_lock(&shared->lock);
    *attributes = attributes_of(handle->inode);
    offset = MIN(offset, attributes->size);
    *got = MIN(size, attributes->size - offset);
    memcpy(into, shared->files[handle->inode].data + offset, *got);
    pthread_mutex_unlock(&shared->lock);
    pause_if_held(call, PUPPET_READ);
    return 0;
}

static int do_write(struct layer *layer G_GNUC_UNUSED, struct call *call G_GNUC_UNUSED, struct handle *handle,
                    uint64_t offset, struct slice data, unsigned flags, struct written *written)
{
    pthread_mutex_lock(&shared->lock);
    struct puppet_file *file = &shared->files[handle->inode];
    if (flags & WRITE_APPEND)
        offset = file->attributes.size;
    g_assert(offset + data.size <= PUPPET_FILE_SIZE);
    memcpy(file->data + offset, data.data, data.size);
    file->attributes.size = MAX(file->attributes.size, offset + data.size);
    file->attributes.content_change++;
    *written = (struct written){offset, attributes_of(handle->inode)};
    pthread_mutex_unlock(&shared->lock);
    return 0;
}

static int do_flush(struct layer *layer G_GNUC_UNUSED, struct call *call G_GNUC_UNUSED,
                    struct handle *handle G_GNUC_UNUSED, uint64_t owner G_GNUC_UNUSED)
{
    return 0;
}

static void do_release(struct layer *layer G_GNUC_UNUSED, struct call *call G_GNUC_UNUSED,
                       struct handle *handle)
{
    g_free(handle);
}

static void do_forget(struct layer *layer G_GNUC_UNUSED, uint64_t inode G_GNUC_UNUSED)
{
}

static int do_get_xattr(struct layer *layer G_GNUC_UNUSED, struct call *call G_GNUC_UNUSED,
                        uint64_t inode G_GNUC_UNUSED, const char *name G_GNUC_UNUSED,
                        GBytes **value G_GNUC_UNUSED)
{
    return ENODATA;
}

static const struct layer_ops operations = {
    .lookup = do_lookup,
    .get_attributes = do_get_attributes,
    .forget = do_forget,
    .make = do_make,
    .rename = do_rename,
    .open = do_open,
    .read = do_read,
    .write = do_write,
    .flush = do_flush,
    .release = do_release,
    .get_xattr = do_get_xattr,
};

static void answer(uint64_t value)
{
    send(server_socket, &value, sizeof value, MSG_NOSIGNAL);
}

static void on_recalled(struct recall *recall)
{
    g_free(recall);
    answer(0);
}

static void on_unmounted(void *context G_GNUC_UNUSED)
{
}

static int serve(const char *folder)
{
    struct layer layer = {.ops = &operations};
    struct front_options options = {
        .layer = &layer, .mount_point = folder, .name = "puppet", .unmounted = on_unmounted};
    struct front *front;
    struct error error;
    if (front_mount(&options, &front, &error) != 0) {
        print_error("%s\n", error.text);
        return EXIT_FAILURE;
    }
    answer(0);
    for (struct order order; recv(server_socket, &order, sizeof order, 0) == sizeof order;) {
        if (order.inode == 0) {
            json_auto_t *counters = front_counters(front);
            json_t *count = json_object_get(json_object_get(counters, "requests"), order.kind);
            answer((uint64_t)json_integer_value(count));
            continue;
        }
        struct recall *recall = g_memdup2(&(struct recall){order.inode, on_recalled}, sizeof *recall);
        if (layer_recall(&layer, recall))
            on_recalled(recall);
    }
    front_stop(front);
    front_free(front);
    return EXIT_SUCCESS;
}

/* ---- The test's side ---- */

int puppet_setup(void **state)
{
    struct error error;
    *state = NULL;
    if (geteuid() != 0 || front_check_device(&error) != 0)
        return g_getenv("CI") ? -1 : 0;
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    assert_ptr_not_equal(shared, MAP_FAILED);
    pthread_mutexattr_t between_processes;
    pthread_mutexattr_init(&between_processes);
    pthread_mutexattr_setpshared(&between_processes, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&shared->lock, &between_processes);
    add_file((struct place){0, ""}, S_IFDIR | 0755);

    void *folder;
    int sockets[2];
    assert_int_equal(scratch_setup(&folder), 0);
    assert_int_equal(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, sockets), 0);
    pid_t server = fork();
    assert_int_not_equal(server, -1);
    close(sockets[server == 0 ? 0 : 1]);
    if (server == 0) {
        /* cmocka's handlers would carry on with the tests in this process. */
        signal(SIGSEGV, SIG_DFL);
        server_socket = sockets[1];
        exit(serve(folder));
    }
    uint64_t ready;
    struct timeval patience = {.tv_sec = PATIENCE_MS / 1000};
    setsockopt(sockets[0], SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    assert_int_equal(recv(sockets[0], &ready, sizeof ready, 0), sizeof ready);
    shared->folder = folder;
    shared->server = server;
    shared->socket = sockets[0];
    shared->root = open(folder, O_PATH);
    *state = shared;
    return 0;
}

int puppet_teardown(void **state)
{
    struct puppet_mount *mount = *state;
    if (!mount)
        return 0;
    int status = 0;
    close(mount->root);
    umount2(mount->folder, MNT_DETACH | MNT_FORCE);
    close(mount->socket);
    waitpid(mount->server, &status, 0);
    scratch_teardown(&mount->folder);
    munmap(mount, sizeof *mount);
    return status;
}

static uint64_t give_order(struct puppet_mount *mount, const struct order *order)
{
    uint64_t value;
    assert_int_equal(send(mount->socket, order, sizeof *order, MSG_NOSIGNAL), sizeof *order);
    assert_int_equal(recv(mount->socket, &value, sizeof value, 0), sizeof value);
    return value;
}

uint64_t puppet_requests(struct puppet_mount *mount, const char *kind)
{
    struct order order = {0};
    g_strlcpy(order.kind, kind, sizeof order.kind);
    return give_order(mount, &order);
}

/* Withholds the token, as a home does from the recall until the change. Returns whether there was one. */
static bool begin_change(struct puppet_mount *mount, uint64_t inode)
{
    bool had_token = !atomic_exchange(&mount->files[inode].without_token, true);
    if (had_token)
        give_order(mount, &(struct order){.inode = inode});
    pthread_mutex_lock(&mount->lock);
    return had_token;
}

static void end_change(struct puppet_mount *mount, uint64_t inode, bool had_token)
{
    mount->files[inode].without_token = !had_token;
    pthread_mutex_unlock(&mount->lock);
}

void puppet_recall(struct puppet_mount *mount, uint64_t inode)
{
    end_change(mount, inode, begin_change(mount, inode));
}

uint64_t puppet_add(struct puppet_mount *mount, uint64_t parent, const char *name, uint32_t mode)
{
    bool had_token = begin_change(mount, parent);
    uint64_t inode = add_file((struct place){parent, name}, mode);
    end_change(mount, parent, had_token);
    return inode;
}

void puppet_unlink(struct puppet_mount *mount, uint64_t inode)
{
    uint64_t parent = mount->files[inode].parent;
    bool had_token = begin_change(mount, parent);
    mount->files[inode].parent = 0;
    end_change(mount, parent, had_token);
}

void puppet_chmod(struct puppet_mount *mount, uint64_t inode, uint32_t permissions)
{
    bool had_token = begin_change(mount, inode);
    struct attributes *attributes = &mount->files[inode].attributes;
    attributes->mode = (attributes->mode & S_IFMT) | permissions;
    end_change(mount, inode, had_token);
}

void puppet_fill(struct puppet_mount *mount, uint64_t inode, struct slice content)
{
    bool had_token = begin_change(mount, inode);
    struct puppet_file *file = &mount->files[inode];
    memcpy(file->data, content.data, content.size);
    file->attributes.size = content.size;
    file->attributes.content_change++;
    end_change(mount, inode, had_token);
}

void puppet_hold(struct puppet_mount *mount, enum puppet_call call)
{
    mount->call_to_hold = call;
}

void puppet_wait_until_held(struct puppet_mount *mount)
{
    uint64_t deadline_ms = clock_now_ms() + PATIENCE_MS;
    while (!mount->holding && clock_now_ms() < deadline_ms)
        g_usleep(POLL_US);
    assert_true(mount->holding);
}

void puppet_let_go(struct puppet_mount *mount)
{
    mount->holding = false;
}
