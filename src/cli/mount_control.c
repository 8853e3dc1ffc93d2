#include "cli/mount_control.h"

#include <errno.h>
#include <glib.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    FOLDERS = 2,
    PACKET_MAX = 16 << 10,
    BACKLOG = 16,
    CHECK_PEER_MS = 500,
    CONNECT_TRIES = 20,
    CONNECT_PAUSE_US = 50000
};

static char *folder_of(uid_t owner, unsigned choice)
{
    if (choice > 0)
        return g_strdup_printf("/tmp/shoal-%u", owner);
    return owner == 0 ? g_strdup("/run/shoal") : g_strdup_printf("/run/user/%u/shoal", owner);
}

static bool is_private(const char *folder, uid_t owner)
{
    struct stat status;
    return lstat(folder, &status) == 0 && S_ISDIR(status.st_mode) && status.st_uid == owner &&
           (status.st_mode & 077) == 0;
}

static struct sockaddr_un address_in(const char *folder, dev_t device)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    g_snprintf(address.sun_path, sizeof address.sun_path, "%s/mount-%u-%u", folder, major(device),
               minor(device));
    return address;
}

static struct ucred peer_of(int socket)
{
    struct ucred peer = {.uid = (uid_t)-1};
    socklen_t size = sizeof peer;
    getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size);
    return peer;
}

/* ---- The daemon's side ---- */

static int listen_in(const char *folder, dev_t device, struct control_listener *listener, struct error *error)
{
    if (mkdir(folder, 0700) != 0 && errno != EEXIST)
        return error_from_errno(error, "cannot make the folder %s", folder);
    if (!is_private(folder, geteuid()))
        return error_set(error, EACCES, "%s is not a private folder of this user; remove it", folder);
    /* The device number is ours now, so any socket of that name was left by an earlier mount. */
    struct sockaddr_un address = address_in(folder, device);
    unlink(address.sun_path);
    struct stat status;
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0 || bind(fd, &address, sizeof address) != 0 || listen(fd, BACKLOG) != 0 ||
        stat(address.sun_path, &status) != 0) {
        error_from_errno(error, "cannot listen on %s", address.sun_path);
        if (fd >= 0)
            close(fd);
        return error->code;
    }
    *listener = (struct control_listener){.socket = fd, .inode = status.st_ino};
    g_strlcpy(listener->path, address.sun_path, sizeof listener->path);
    return 0;
}

int control_listen(dev_t device, struct control_listener *listener, struct error *error)
{
    for (unsigned choice = 0; choice < FOLDERS; choice++) {
        g_autofree char *folder = folder_of(geteuid(), choice);
        if (listen_in(folder, device, listener, error) == 0)
            return 0;
    }
    return error->code;
}

int control_accept(const struct control_listener *listener)
{
    int socket = accept4(listener->socket, NULL, NULL, SOCK_CLOEXEC);
    if (socket < 0)
        return -1;
    uid_t caller = peer_of(socket).uid;
    if (caller == 0 || caller == geteuid())
        return socket;
    close(socket);
    return -1;
}

void control_listener_close(struct control_listener *listener)
{
    /* Since we were unmounted, another mount may have taken the number and the name. */
    struct stat status;
    if (stat(listener->path, &status) == 0 && status.st_ino == listener->inode)
        unlink(listener->path);
    close(listener->socket);
}

/* ---- The caller's side ---- */

/* A killed daemon keeps its sockets while one of its threads waits in the kernel for a lock that an
 * unanswered request holds. Only aborting the mount frees the two. */
static bool was_killed(pid_t daemon)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/status", daemon);
    g_autofree char *status = NULL;
    return g_file_get_contents(path, &status, NULL, NULL) && strstr(status, "\nState:\tZ");
}

static int connect_in(const char *folder, const struct mount_point *point, int *out, pid_t *daemon)
{
    if (!is_private(folder, point->owner))
        return ENOENT;
    struct sockaddr_un address = address_in(folder, point->device);
    int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return errno;
    int code = connect(fd, &address, sizeof address) == 0 ? 0 : errno;
    if (code == 0 && peer_of(fd).uid == point->owner) {
        *out = fd;
        *daemon = peer_of(fd).pid;
        return 0;
    }
    close(fd);
    return code != 0 ? code : EPERM;
}

/* The kernel knows best, but keeps even root out of another user's mount. */
static bool is_dead(const struct mount_point *point, bool refused)
{
    struct statfs room;
    if (point->owner != geteuid() && refused)
        return true;
    return statfs(point->path, &room) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

/* ENOTCONN if the daemon is dead; ENOENT if it lives but does not listen. */
static int connect_once(const struct mount_point *point, int *socket, pid_t *daemon)
{
    bool refused = false;
    for (unsigned choice = 0; choice < FOLDERS; choice++) {
        g_autofree char *folder = folder_of(point->owner, choice);
        int code = connect_in(folder, point, socket, daemon);
        if (code == 0 && was_killed(*daemon)) {
            close(*socket);
            return ENOTCONN;
        }
        if (code == 0)
            return 0;
        refused |= code == ECONNREFUSED;
    }
    return is_dead(point, refused) ? ENOTCONN : ENOENT;
}

int control_connect(const struct mount_point *point, int *socket, pid_t *daemon, struct error *error)
{
    if (geteuid() != 0 && geteuid() != point->owner)
        return error_set(error, EPERM, "%s was mounted by uid %u; run this as that user or as root",
                         point->path, point->owner);
    /* A daemon listens only just after its mount has appeared. */
    int code = connect_once(point, socket, daemon);
    for (unsigned tries = 1; code == ENOENT && tries < CONNECT_TRIES; tries++) {
        g_usleep(CONNECT_PAUSE_US);
        code = connect_once(point, socket, daemon);
    }
    if (code == ENOTCONN)
        error_set(error, code, "the daemon of %s is dead; `shoal umount` clears the mount", point->path);
    else if (code != 0)
        error_set(error, code,
                  "cannot find the socket of the daemon of %s; send it SIGTERM, and it will make "
                  "everything durable and unmount",
                  point->path);
    return code;
}

void control_clear(const struct mount_point *point)
{
    for (unsigned choice = 0; choice < FOLDERS; choice++) {
        g_autofree char *folder = folder_of(point->owner, choice);
        struct sockaddr_un address = address_in(folder, point->device);
        if (is_private(folder, point->owner))
            unlink(address.sun_path);
    }
}

/* ---- Messages ---- */

void control_send(int socket, json_t *message)
{
    char packet[PACKET_MAX];
    json_object_set_new(message, "version", json_integer(CONTROL_VERSION));
    size_t size = json_dumpb(message, packet, sizeof packet, JSON_COMPACT);
    json_decref(message);
    send(socket, packet, MIN(size, sizeof packet), MSG_NOSIGNAL | MSG_DONTWAIT);
}

void control_send_outcome(int socket, const struct error *failure)
{
    g_autofree char *text = g_utf8_make_valid(failure->text, -1);
    control_send(socket,
                 failure->code ? json_pack("{siss}", "errno", failure->code, "error", text) : json_object());
}

static int check_message(const json_t *message, struct error *error)
{
    json_int_t version = json_integer_value(json_object_get(message, "version"));
    if (version != CONTROL_VERSION)
        return error_set(error, EPROTO,
                         "control messages of version %lld are unknown; use the shoal that made the mount",
                         version);
    int code = (int)json_integer_value(json_object_get(message, "errno"));
    const char *text = json_string_value(json_object_get(message, "error"));
    return code == 0 ? 0 : error_set(error, code, "%s", text ? text : g_strerror(code));
}

/* Looks now and then whether the peer was killed, which does not always close its socket. */
static int wait_for_packet(int socket, int timeout_ms, struct error *error)
{
    struct pollfd readable = {.fd = socket, .events = POLLIN};
    for (int64_t waited_ms = 0; timeout_ms < 0 || waited_ms < timeout_ms; waited_ms += CHECK_PEER_MS) {
        if (TEMP_FAILURE_RETRY(poll(&readable, 1, CHECK_PEER_MS)) != 0)
            return 0;
        if (was_killed(peer_of(socket).pid))
            return error_set(error, ENOTCONN, "the daemon died");
    }
    return error_set(error, ETIME, "the daemon does not answer");
}

int control_receive(int socket, int timeout_ms, json_t **message, struct error *error)
{
    if (wait_for_packet(socket, timeout_ms, error) != 0)
        return error->code;
    char packet[PACKET_MAX];
    ssize_t size = recv(socket, packet, sizeof packet, 0);
    /* A peer that left our last order unread is reported once, ahead of what it had sent. */
    if (size < 0 && errno == ECONNRESET)
        size = recv(socket, packet, sizeof packet, MSG_DONTWAIT);
    if (size <= 0)
        return error_set(error, ENOTCONN, "the daemon died");
    json_auto_t *received = json_loadb(packet, (size_t)size, 0, NULL);
    int code = check_message(received, error);
    if (code == 0 && message)
        *message = json_incref(received);
    return code;
}
