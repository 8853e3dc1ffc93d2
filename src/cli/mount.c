/* shoal mount. */
#include "cli/mount.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "base/units.h"
#include "cli/cli.h"
#include "cli/mount_control.h"
#include "cli/mount_daemon.h"
#include "fs/fs.h"
#include "layer/data_cache.h"
#include "layer/metadata_cache.h"

enum { STATS_WAIT_MS = 10000 };

/* --cache is shared out in these proportions, which are also the default in MiB. */
enum {
    SHARE_RECORDS = 64,
    SHARE_METADATA = 32,
    SHARE_DATA = 48,
    SHARES = SHARE_RECORDS + SHARE_METADATA + SHARE_DATA,
};

struct mount {
    /* From the command line. */
    const char *volume;
    char *write, *via, *cache, *log_path;
    char **options;
    gboolean foreground, stats;
    enum write_mode write_mode;
    uint64_t cache_bytes; /* 0 picks the default. */

    struct mount_point point;
    GArray *inherited; /* Descriptors (int) that are not ours. */
    struct client *client;
    struct table *table;
    struct layer *layer; /* The top of the stack. */
    struct layer *metadata_cache, *data_cache;
};

/* ---- The stack ---- */

static uint64_t cache_share(const struct mount *mount, unsigned share)
{
    return share * (mount->cache_bytes ? MAX(mount->cache_bytes / SHARES, 1) : 1 << 20);
}

static int open_stack(struct mount *mount, struct error *error)
{
    struct table_options table = {
        .host = client_host(mount->client),
        .map = client_map(mount->client),
        .settings = client_settings(mount->client),
        .use_tokens = true,
        .write_back = mount->write_mode != WRITE_MODE_SYNC,
        .cache_bytes = cache_share(mount, SHARE_RECORDS),
    };
    if (client_find_volume(mount->client, mount->volume, &table.id, error) != 0)
        return error->code;
    mount->table = table_open(&table);

    struct fs_options fs = {
        .table = mount->table, .write_mode = mount->write_mode, .root_uid = geteuid(), .root_gid = getegid()};
    struct call call = {0};
    int code = fs_open(&fs, &call, &mount->layer);
    if (code != 0)
        return error_set(error, code, "cannot open the volume %s: %s", mount->volume,
                         call.error.code != 0 ? call.error.text : g_strerror(code));

    struct cache_options data = {.bytes_max = cache_share(mount, SHARE_DATA)};
    struct cache_options metadata = {.bytes_max = cache_share(mount, SHARE_METADATA)};
    mount->layer = mount->data_cache = data_cache_new(mount->layer, &data, 0);
    mount->layer = mount->metadata_cache = metadata_cache_new(mount->layer, &metadata);
    return 0;
}

static void close_stack(struct mount *mount)
{
    if (mount->layer)
        mount->layer->ops->close(mount->layer);
    if (mount->table)
        table_close(mount->table);
}

/* ---- Checks that need no cluster ---- */

static int check_mount_point(const char *path, struct mount_point *point, struct error *error)
{
    /* Each round uncovers the mount below. */
    while (mount_state_of(path) == MOUNT_DEAD)
        if (mount_remove(path, false, error) != 0)
            return error->code;
    int code = mount_point_find(path, point, error);
    if (code == ENOENT)
        return error_set(error, code, "the mount point %s does not exist; make it with mkdir", path);
    if (code != 0)
        return code;
    if (point->is_volume)
        return error_set(error, EBUSY, "a volume is already mounted on %s; `shoal umount` removes it", path);
    if (point->mounted)
        return error_set(error, EBUSY, "a file system (%s) is already mounted on %s; choose another folder",
                         point->type, path);
    if (!g_file_test(point->path, G_FILE_TEST_IS_DIR))
        return error_set(error, ENOTDIR, "the mount point %s is not a folder; choose one that is", path);
    return 0;
}

static int open_log(const char *path, struct error *error)
{
    int log = open(path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    if (log < 0)
        error_from_errno(error, "cannot log to %s", path);
    return log;
}

/* ---- Serving ---- */

/* Whoever waits for the other end of a pipe to close must not have to wait for the unmount. They can only be
 * closed later, because the ticket may be one of them. */
static GArray *list_inherited(void)
{
    GArray *inherited = g_array_new(FALSE, FALSE, sizeof(int));
    g_autoptr(GDir) descriptors = g_dir_open("/proc/self/fd", 0, NULL);
    for (const char *name; descriptors && (name = g_dir_read_name(descriptors));) {
        int fd = (int)g_ascii_strtoll(name, NULL, 10);
        if (fd > STDERR_FILENO && fcntl(fd, F_GETFD) == 0)
            g_array_append_val(inherited, fd);
    }
    return inherited;
}

static int detach_from_caller(const struct mount *mount, int log, struct error *error)
{
    if (!mount->foreground) {
        for (unsigned i = 0; i < mount->inherited->len; i++)
            close(g_array_index(mount->inherited, int, i));
        if (daemon_ready(NULL, error) != 0)
            return error->code;
    }
    if (log >= 0)
        dup2(log, STDERR_FILENO);
    else if (!mount->foreground)
        log_use_syslog();
    return 0;
}

static int serve(const struct mount *mount, int log, struct mount_daemon **daemon)
{
    g_autofree char *mount_options = mount->options ? g_strjoinv(",", mount->options) : NULL;
    struct mount_daemon_options options = {
        .layer = mount->layer,
        .table = mount->table,
        .metadata_cache = mount->metadata_cache,
        .data_cache = mount->data_cache,
        .volume = mount->volume,
        .mount_point = mount->point.path,
        .mount_options = mount_options,
    };
    struct error error;
    if (mount_daemon_start(&options, daemon, &error) != 0)
        return cli_fail("cannot mount on %s: %s", mount->point.path, error.text);
    int status = EXIT_DONE;
    if (detach_from_caller(mount, log, &error) == 0) {
        log_set_level(LOG_LEVEL_INFO);
        log_info("mounted %s on %s", mount->volume, mount->point.path);
    } else {
        status = cli_fail("%s", error.text);
        mount_daemon_finish(*daemon);
    }
    if (mount_daemon_run(*daemon, &error) != 0) {
        log_error("unmounted %s; changes that were not durable are lost: %s", mount->point.path, error.text);
        return EXIT_FAILED;
    }
    log_info("unmounted %s; everything is durable", mount->point.path);
    return status;
}

static int connect_and_serve(const struct cli *cli, struct mount *mount, int log)
{
    mount_daemon_block_signals();
    int status = cli_connect(cli, mount->via, &mount->client);
    if (status != EXIT_DONE)
        return status;
    struct error error;
    struct mount_daemon *daemon = NULL;
    status = open_stack(mount, &error) == 0 ? serve(mount, log, &daemon) : cli_fail("%s", error.text);
    close_stack(mount);
    client_close(mount->client);
    if (daemon)
        mount_daemon_free(daemon);
    return status;
}

static int run_mount(const struct cli *cli, struct mount *mount)
{
    struct error error;
    if (front_check_device(&error) != 0 || check_mount_point(cli->arguments[1], &mount->point, &error) != 0)
        return cli_fail("%s", error.text);
    mount->inherited = list_inherited();
    if (!mount->foreground && daemon_start(&error) != 0)
        return cli_fail("%s", error.text);
    int log = mount->log_path ? open_log(mount->log_path, &error) : -1;
    if (mount->log_path && log < 0)
        return cli_fail("%s", error.text);
    int status = connect_and_serve(cli, mount, log);
    if (log >= 0)
        close(log);
    return status;
}

/* ---- The command ---- */

static int print_stats(const char *path)
{
    struct mount_point point;
    struct error error;
    if (mount_point_find(path, &point, &error) != 0)
        return cli_fail("%s", error.text);
    if (!point.is_volume)
        return cli_fail("no volume is mounted on %s; `findmnt -t fuse.shoal` lists the mounts", path);
    int socket;
    pid_t daemon;
    if (control_connect(&point, &socket, &daemon, &error) != 0)
        return cli_fail("%s", error.text);
    json_auto_t *stats = NULL;
    control_send(socket, json_pack("{ss}", "order", "stats"));
    int code = control_receive(socket, STATS_WAIT_MS, &stats, &error);
    close(socket);
    if (code != 0)
        return cli_fail("%s: %s", path, error.text);
    json_dumpf(stats, stdout, JSON_INDENT(2));
    putchar('\n');
    return EXIT_DONE;
}

static bool parse_write_mode(const char *text, enum write_mode *mode)
{
    static const char *const names[] = {
        [WRITE_MODE_BACK] = "back", [WRITE_MODE_CLOSE] = "close", [WRITE_MODE_SYNC] = "sync"};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
        if (strcmp(text, names[i]) == 0) {
            *mode = (enum write_mode)i;
            return true;
        }
    return false;
}

static int run_parsed(const struct cli *cli, struct mount *mount)
{
    struct error error;
    if (mount->stats)
        return cli->count == 1 ? print_stats(cli->arguments[0])
                               : cli_usage(cli, "--stats takes only a mount point");
    if (cli->count != 2)
        return cli_usage(cli, "give both VOLUME and MOUNTPOINT");
    if (mount->write && !parse_write_mode(mount->write, &mount->write_mode))
        return cli_usage(cli, "--write takes back, close or sync, not \"%s\"", mount->write);
    if (mount->cache && size_parse(mount->cache, &mount->cache_bytes, &error) != 0)
        return cli_usage(cli, "--cache: %s", error.text);
    mount->volume = cli->arguments[0];
    return run_mount(cli, mount);
}

static int run(struct cli *cli)
{
    struct mount mount = {.write_mode = WRITE_MODE_BACK};
    const GOptionEntry entries[] = {
        {"foreground", 0, 0, G_OPTION_ARG_NONE, &mount.foreground, "Stay in the foreground until unmounted",
         NULL},
        {"write", 0, 0, G_OPTION_ARG_FILENAME, &mount.write, "When changes become durable (default: back)",
         "back|close|sync"},
        {"via", 0, 0, G_OPTION_ARG_FILENAME, &mount.via, "The first node to ask", "HOST:PORT"},
        {"cache", 0, 0, G_OPTION_ARG_FILENAME, &mount.cache,
         "Memory for the mount's own caches (default: 144MiB)", "SIZE"},
        {"log", 0, 0, G_OPTION_ARG_FILENAME, &mount.log_path, "Log to this file instead of the system's log",
         "FILE"},
        {"options", 'o', 0, G_OPTION_ARG_FILENAME_ARRAY, &mount.options,
         "Mount options, such as ro,nosuid,nodev", "OPTS"},
        {"stats", 0, 0, G_OPTION_ARG_NONE, &mount.stats,
         "Given only MOUNTPOINT, print its daemon's pid and counters as JSON", NULL},
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    int status = run_parsed(cli, &mount);
    g_free(mount.write);
    g_free(mount.via);
    g_free(mount.cache);
    g_free(mount.log_path);
    g_strfreev(mount.options);
    if (mount.inherited)
        g_array_unref(mount.inherited);
    return status;
}

const struct command command_mount = {
    .name = "mount",
    .arguments = "VOLUME MOUNTPOINT",
    .arguments_min = 1,
    .arguments_max = 2,
    .summary = "Mount a volume",
    .details =
        "Returns once it is mounted. Mounted by root, it lets all users in, by their permissions, and\n"
        "honours setuid and device files unless given -o nosuid,nodev.\n"
        "With --write back, fsync makes a change durable and anything else follows within a second.\n"
        "With close, closing a file does too; with sync, every call does.",
    .example = "shoal mount main /mnt/main --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run,
};
