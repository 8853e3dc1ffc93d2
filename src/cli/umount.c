/* shoal umount. */
#include <errno.h>
#include <poll.h>
#include <sys/pidfd.h>
#include <unistd.h>

#include "cli/cli.h"
#include "cli/mount.h"
#include "cli/mount_control.h"

/* A daemon that is told to give up does so after CALL_PATIENCE_MS, for its requests and then for itself. */
enum { FORCE_WAIT_MS = 3 * CALL_PATIENCE_MS };

struct unmount {
    struct mount_point point;
    bool force;
    int socket, process, timeout_ms;
    pid_t pid;
};

enum mount_state mount_state_of(const char *path)
{
    struct mount_point point;
    struct error error;
    if (mount_point_find(path, &point, &error) != 0 || !point.mounted)
        return MOUNT_NONE;
    if (!point.is_volume)
        return MOUNT_FOREIGN;
    int socket;
    pid_t daemon;
    int code = control_connect(&point, &socket, &daemon, &error);
    if (code == 0)
        close(socket);
    return code == ENOTCONN ? MOUNT_DEAD : MOUNT_LIVE;
}

/* The socket goes first, while the mount still keeps its number from being given to another. */
static int clear_dead_mount(const struct mount_point *point, struct error *error)
{
    control_clear(point);
    return mount_point_unmount(point, UNMOUNT_ABORT, error);
}

static int give_order(const struct unmount *unmount, const char *order, struct error *error)
{
    control_send(unmount->socket, json_pack("{sssb}", "order", order, "force", unmount->force));
    return control_receive(unmount->socket, unmount->timeout_ms, NULL, error);
}

/* A daemon in another pid namespace cannot be waited for, but it has nothing left to do. */
static void wait_for_exit(const struct unmount *unmount)
{
    struct pollfd exited = {.fd = unmount->process, .events = POLLIN};
    if (unmount->process >= 0)
        TEMP_FAILURE_RETRY(poll(&exited, 1, unmount->timeout_ms));
}

/* Puts the cause between what happened to the mount and the next step. */
static int explain(const struct unmount *unmount, const char *outcome, const char *advice,
                   struct error *error)
{
    g_autofree char *cause = g_strdup(error->text);
    return error_set(error, error->code, "%s %s (%s); %s", unmount->point.path, outcome, cause, advice);
}

static int finish(const struct unmount *unmount, struct error *error)
{
    int code = give_order(unmount, "finish", error);
    if (code == ETIMEDOUT && !unmount->force) {
        g_autofree char *advice =
            g_strdup_printf("process %d keeps trying, so leave it running", unmount->pid);
        return explain(unmount, "is unmounted, but its last changes are not durable yet", advice, error);
    }
    wait_for_exit(unmount);
    if (code != 0)
        return explain(unmount, "is unmounted, but changes that were not durable are lost",
                       "check the files that were written last", error);
    return 0;
}

static int unmount_live(const struct unmount *unmount, struct error *error)
{
    int code = give_order(unmount, "sync", error);
    if (code == ENOTCONN)
        return code;
    if (code != 0 && !unmount->force)
        return explain(unmount, "stays mounted, because its changes cannot be made durable",
                       "try again when `shoal status` is well, or give them up with --force", error);
    if (code == ETIME) {
        struct error cause = *error;
        if (mount_point_unmount(&unmount->point, UNMOUNT_ABORT, error) != 0)
            return error->code;
        *error = cause;
        return explain(unmount, "is unmounted, but its changes may not be durable",
                       "if the daemon is only stopped, let it continue and it will finish", error);
    }
    code = mount_point_unmount(&unmount->point, unmount->force ? UNMOUNT_DETACH : UNMOUNT_IF_IDLE, error);
    if (code == EBUSY)
        return error_set(error, code, "%s is busy; close what `fuser -vm` finds there, or use --force",
                         unmount->point.path);
    /* This covers what was written since the sync. */
    return code != 0 ? code : finish(unmount, error);
}

int mount_remove(const char *path, bool force, struct error *error)
{
    struct unmount unmount = {.force = force, .timeout_ms = force ? FORCE_WAIT_MS : -1};
    if (mount_point_find(path, &unmount.point, error) != 0)
        return error->code;
    if (!unmount.point.is_volume)
        return error_set(error, EINVAL,
                         "no volume is mounted on %s; `findmnt -t fuse.shoal` lists the mounts",
                         unmount.point.path);
    int code = control_connect(&unmount.point, &unmount.socket, &unmount.pid, error);
    if (code == ENOTCONN)
        return clear_dead_mount(&unmount.point, error);
    if (code != 0)
        return code;

    unmount.process = pidfd_open(unmount.pid, 0);
    code = unmount_live(&unmount, error);
    close(unmount.socket);
    if (unmount.process >= 0)
        close(unmount.process);
    /* The daemon was on its way out as we called. */
    if (code == ENOTCONN && mount_state_of(path) == MOUNT_DEAD)
        return clear_dead_mount(&unmount.point, error);
    return code;
}

static int run(struct cli *cli)
{
    gboolean force = FALSE;
    const GOptionEntry entries[] = {
        {"force", 0, 0, G_OPTION_ARG_NONE, &force,
         "Unmount even if it is in use, giving up changes that cannot be made durable", NULL},
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    struct error error;
    return mount_remove(cli->arguments[0], force, &error) == 0 ? EXIT_DONE : cli_fail("%s", error.text);
}

const struct command command_umount = {
    .name = "umount",
    .arguments = "MOUNTPOINT",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Make everything durable, and unmount",
    .details = "Returns once every change is durable and the daemon has exited. If the cluster does not\n"
               "answer within its `timeout`, this fails and the mount keeps its changes. It also clears the\n"
               "mount that a killed daemon leaves behind.",
    .example = "shoal umount /mnt/main",
    .run = run,
};
