#include <errno.h>
#include <signal.h>

#include "base/clock.h"
#include "cli/cli.h"
#include "cli/local.h"
#include "cli/mount.h"
#include "node/folder.h"

enum { STOP_MS = 60000, POLL_MS = 5 };

static bool holds_cluster(const char *path)
{
    for (unsigned number = 1; number <= LOCAL_NODES_MAX; number++) {
        g_autofree char *node = local_node_path(path, number);
        g_autofree char *identity = g_build_filename(node, "identity", NULL);
        if (g_file_test(identity, G_FILE_TEST_EXISTS))
            return true;
    }
    return false;
}

/* The pid comes from the lock: the one in the pid file may be another process's by now. */
static int ask_to_stop(const char *node, struct error *error)
{
    pid_t pid = folder_holder(node);
    if (pid < 0)
        return error_set(
            error, EPERM,
            "cannot tell which process runs %s; run `shoal down` as its user, where it was started", node);
    /* A node that was paused must run in order to stop. */
    if (pid > 0 && (kill(pid, SIGTERM) != 0 || kill(pid, SIGCONT) != 0) && errno != ESRCH)
        return error_from_errno(error, "cannot stop process %d, which runs %s", (int)pid, node);
    return 0;
}

static int stop_nodes(const char *path, struct error *error)
{
    for (unsigned number = 1; number <= LOCAL_NODES_MAX; number++) {
        g_autofree char *node = local_node_path(path, number);
        if (ask_to_stop(node, error) != 0)
            return error->code;
    }
    uint64_t end_ms = clock_now_ms() + STOP_MS;
    for (unsigned number = 1; number <= LOCAL_NODES_MAX; number++) {
        g_autofree char *node = local_node_path(path, number);
        for (pid_t pid; (pid = folder_holder(node)) != 0; g_usleep(POLL_MS * G_TIME_SPAN_MILLISECOND))
            if (clock_now_ms() >= end_ms)
                return error_set(
                    error, ETIMEDOUT,
                    "process %d, which runs %s, does not stop; see its log, or end it with kill -9", (int)pid,
                    node);
    }
    return 0;
}

static int run(struct cli *cli)
{
    gboolean force = FALSE;
    const GOptionEntry entries[] = {
        {"force", 0, 0, G_OPTION_ARG_NONE, &force,
         "Go on even if the mount is in use or its changes cannot be made durable", NULL},
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    const char *path = cli->arguments[0];
    struct error error, unmounting = {0};
    if (!holds_cluster(path))
        return cli_fail("%s holds no cluster; give the folder that `shoal up` was given", path);
    if (local_lock(path, &error) != 0)
        return cli_fail("%s", error.text);

    /* The nodes outlive a mount that stays, because it may still have changes for them. */
    g_autofree char *point = g_build_filename(path, "mnt", NULL);
    enum mount_state state = mount_state_of(point);
    bool unmounted =
        (state != MOUNT_LIVE && state != MOUNT_DEAD) || mount_remove(point, force, &unmounting) == 0;
    if (!unmounted && !force)
        return cli_fail("%s", unmounting.text);
    if (stop_nodes(path, &error) != 0)
        return cli_fail("%s", error.text);
    return unmounted ? EXIT_DONE : cli_fail("%s", unmounting.text);
}

const struct command command_down = {
    .name = "down",
    .arguments = "DIR",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Unmount and stop a cluster made by up",
    .details = "The data stays, and `shoal up DIR` brings it back. Unmount any other mounts of it first.",
    .example = "shoal down ~/cluster",
    .run = run,
};
