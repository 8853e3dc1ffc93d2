/* Each step of `up` does only what is missing, so it can be run again after any failure or crash. */
#include <errno.h>
#include <stdio.h>
#include <sys/wait.h>

#include "base/files.h"
#include "cli/local.h"
#include "cli/mount.h"
#include "cli/options.h"
#include "cli/wait.h"
#include "node/folder.h"
#include "node/listen.h"
#include "node/tickets.h"

enum { NODES_DEFAULT = 3, READY_MS = 120000 };
#define VOLUME_NAME "main"

struct launch {
    const char *path;
    unsigned nodes; /* 0 when not given. */
    uint64_t capacity_bytes;
    struct volume_options volume;

    char *ticket_path;
    unsigned existing;   /* Nodes whose folders are finished. */
    char *first_address; /* Where node1 listens now. */
    bool volume_is_new;
    struct client *client;
};

/* Runs this program again, as a process that prints its own errors. Returns its exit status. */
static int run_self(const char *const *arguments)
{
    g_autofree char *program = g_file_read_link("/proc/self/exe", NULL);
    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    g_strv_builder_add(builder, program ? program : "shoal");
    g_strv_builder_addv(builder, (const char **)arguments);
    g_auto(GStrv) line = g_strv_builder_end(builder);
    g_autoptr(GError) failure = NULL;
    int status;
    cli_progress(NULL);
    if (!g_spawn_sync(NULL, line, NULL, G_SPAWN_SEARCH_PATH | G_SPAWN_STDOUT_TO_DEV_NULL, NULL, NULL, NULL,
                      NULL, &status, &failure))
        return cli_fail("cannot run `shoal %s`: %s", arguments[0], failure->message);
    if (WIFSIGNALED(status))
        return cli_fail("`shoal %s` was ended by a signal (%s); try again", arguments[0],
                        strsignal(WTERMSIG(status)));
    return WEXITSTATUS(status) == 0 ? EXIT_DONE : EXIT_FAILED;
}

/* A gap in the numbers is a disk that is missing, and must not be filled with an empty node. */
static int count_existing(struct launch *launch)
{
    struct error gap = {0};
    for (unsigned number = 1; number <= LOCAL_NODES_MAX; number++) {
        g_autofree char *path = local_node_path(launch->path, number);
        struct folder *folder;
        struct error error;
        int rc = folder_open(path, &folder, &error);
        if (rc != 0 && rc != ENOENT)
            return cli_fail("%s", error.text);
        if (rc != 0) {
            gap = gap.code != 0 ? gap : error;
            continue;
        }
        folder_free(folder);
        if (gap.code != 0)
            return cli_fail("%s", gap.text);
        launch->existing = number;
    }
    if (launch->existing == 0 && g_file_test(launch->ticket_path, G_FILE_TEST_EXISTS))
        return cli_fail("%s has a ticket but no node1; put the nodes' folders back, or choose another folder",
                        launch->path);
    return EXIT_DONE;
}

static int make_node(struct launch *launch, unsigned number)
{
    g_autofree char *path = local_node_path(launch->path, number);
    g_autofree char *name = g_path_get_basename(path);
    struct new_node wish = {.path = path, .name = name, .capacity_bytes = launch->capacity_bytes};
    struct catalog_node made;
    struct error error;
    int rc = number == 1 ? node_create_first(&wish, &made, &error)
                         : node_create_joined(&wish, launch->client, &made, &error);
    if (rc != 0)
        return cli_fail("%s", error.text);
    launch->existing = number;
    return EXIT_DONE;
}

/* HOST:PORT as the node's folder has it, or with `any_port` HOST:0. NULL after printing an error. */
static char *kept_address(const char *path, bool any_port)
{
    struct folder *folder = NULL;
    struct address address;
    struct error error;
    bool known =
        folder_open(path, &folder, &error) == 0 && address_parse(folder->listen, &address, &error) == 0;
    folder_free(folder);
    if (!known) {
        cli_fail("%s", error.text);
        return NULL;
    }
    address.port = any_port ? 0 : address.port;
    return address_format(&address);
}

/* Port 0 replaces a port that has been taken. Every node greets the first, in case all ports have changed. */
static int start_node(struct launch *launch, unsigned number)
{
    g_autofree char *path = local_node_path(launch->path, number);
    g_autofree char *listen = kept_address(path, true);
    g_autofree char *absolute = g_canonicalize_filename(path, NULL);
    if (!listen)
        return EXIT_FAILED;
    const char *line[] = {
        "serve", absolute, "--daemon", "--listen", listen, number > 1 ? "--via" : NULL, launch->first_address,
        NULL};
    if (folder_holder(path) == 0 && run_self(line) != EXIT_DONE)
        return EXIT_FAILED;
    if (number == 1)
        launch->first_address = kept_address(path, false);
    return launch->first_address ? EXIT_DONE : EXIT_FAILED;
}

/* Until the cluster has a ticket of its own, the one that the first node was made with stands in. */
static int connect_client(struct launch *launch)
{
    g_autofree char *first = g_build_filename(launch->path, "node1", "ticket", NULL);
    bool has_own = g_file_test(launch->ticket_path, G_FILE_TEST_EXISTS);
    struct client_options options = {.ticket_path = has_own ? launch->ticket_path : first,
                                     .via = launch->first_address};
    struct error error;
    return client_open(&options, &launch->client, &error) == 0 ? EXIT_DONE : cli_fail("%s", error.text);
}

static int add_nodes(struct launch *launch)
{
    g_autoptr(catalog_t) catalog = client_catalog(launch->client);
    g_autofree char *next = g_strdup_printf("node%u", launch->existing + 1);
    const struct catalog_node *missing = catalog_find_node_named(catalog, next);
    if (missing && missing->member.incarnation != 0 && listen_is_local(missing->address))
        return cli_fail("the cluster has a node named %s, but %s/%s is not its folder; put that back", next,
                        launch->path, next);

    bool is_new = catalog->tables->len == 1 && !g_file_test(launch->ticket_path, G_FILE_TEST_EXISTS);
    unsigned wanted = launch->nodes ? launch->nodes : is_new ? NODES_DEFAULT : launch->existing;
    if (launch->nodes != 0 && launch->nodes < launch->existing)
        cli_warn("this cluster has %u nodes, and keeps them all", launch->existing);
    const struct catalog_node *first = catalog_find_node_named(catalog, "node1");
    if (launch->capacity_bytes != 0 && first && first->capacity_bytes != launch->capacity_bytes &&
        wanted <= launch->existing)
        cli_warn("--capacity is for new nodes, and the existing ones keep theirs");
    for (unsigned number = launch->existing + 1; number <= wanted; number++)
        if (make_node(launch, number) != EXIT_DONE || start_node(launch, number) != EXIT_DONE)
            return EXIT_FAILED;
    return EXIT_DONE;
}

static int make_volume(struct launch *launch)
{
    g_autoptr(catalog_t) catalog = client_catalog(launch->client);
    const struct catalog_table *volume = catalog_find_volume(catalog, VOLUME_NAME);
    const struct volume_options *wish = &launch->volume;
    struct error error;
    if (!volume) {
        /* EEXIST: the nodes had not yet saved the catalog that lists it when they stopped. */
        int rc = volume_create(launch->client, VOLUME_NAME, wish, &error);
        launch->volume_is_new = rc == 0;
        return rc == 0 || rc == EEXIST ? EXIT_DONE : cli_fail("%s", error.text);
    }
    if ((wish->copies && wish->copies != volume->shape.copies) ||
        (wish->block_size && wish->block_size != volume->shape.block_size))
        cli_warn("the volume " VOLUME_NAME " exists, and keeps its options; see `shoal volume set --help`");
    return EXIT_DONE;
}

static int write_ticket(const struct launch *launch)
{
    g_autoptr(catalog_t) catalog = client_catalog(launch->client);
    /* The copy borrows the keys, and has addresses of its own. */
    struct ticket ticket = {.identity = client_ticket(launch->client)->identity};
    tickets_set_addresses(&ticket, catalog);
    struct error error;
    int rc = ticket_write(&ticket, launch->ticket_path, &error);
    ticket_clear_addresses(&ticket);
    return rc == 0 ? EXIT_DONE : cli_fail("%s", error.text);
}

/* Nodes that joined from other folders are not ours to start, so they may be down. */
static int wait_for_own_nodes(const struct launch *launch)
{
    g_autoptr(catalog_t) catalog = client_catalog(launch->client);
    unsigned served = catalog_count_served(catalog);
    return wait_until_steady(launch->client, served - MIN(served, launch->existing), READY_MS);
}

static int start_cluster(struct launch *launch)
{
    struct error error;
    if (folder_make(launch->path, 0777, &error) != 0 || local_lock(launch->path, &error) != 0)
        return cli_fail("%s", error.text);
    if (count_existing(launch) != EXIT_DONE || (launch->existing == 0 && make_node(launch, 1) != EXIT_DONE))
        return EXIT_FAILED;
    for (unsigned number = 1; number <= launch->existing; number++)
        if (start_node(launch, number) != EXIT_DONE)
            return EXIT_FAILED;
    if (connect_client(launch) != EXIT_DONE || add_nodes(launch) != EXIT_DONE ||
        make_volume(launch) != EXIT_DONE)
        return EXIT_FAILED;
    /* The ticket is written even for a cluster that does not get well, so that `status` can say why. */
    int status = wait_for_own_nodes(launch);
    return write_ticket(launch) == EXIT_DONE ? status : EXIT_FAILED;
}

static int mount_main(const struct launch *launch)
{
    g_autofree char *path = g_canonicalize_filename(launch->path, NULL);
    g_autofree char *point = g_build_filename(path, "mnt", NULL);
    g_autofree char *ticket = g_build_filename(path, "ticket", NULL);
    g_autofree char *log = g_build_filename(path, "mount.log", NULL);
    enum mount_state state = mount_state_of(point);
    struct error error;
    if (state == MOUNT_LIVE && !launch->volume_is_new)
        return EXIT_DONE;
    /* What is mounted there is a volume that has been removed. */
    if (state == MOUNT_LIVE && mount_remove(point, false, &error) != 0)
        return cli_fail("%s", error.text);
    if (state == MOUNT_NONE && folder_make(point, 0777, &error) != 0)
        return cli_fail("%s", error.text);
    return run_self((const char *[]){"mount", VOLUME_NAME, point, "--ticket", ticket, "--log", log, NULL});
}

static int up(struct launch *launch)
{
    launch->ticket_path = g_build_filename(launch->path, "ticket", NULL);
    int status = start_cluster(launch);
    g_clear_pointer(&launch->client, client_close);
    if (status == EXIT_DONE)
        status = mount_main(launch);
    if (status == EXIT_DONE) {
        g_autofree char *point_path = g_build_filename(launch->path, "mnt", NULL);
        g_autofree char *point = cli_quote(point_path);
        g_autofree char *ticket = cli_quote(launch->ticket_path);
        g_autofree char *path = cli_quote(launch->path);
        printf("%u %s running, and the volume " VOLUME_NAME " is mounted at %s.\n"
               "  shoal status --ticket %s\n"
               "  shoal down %s\n",
               launch->existing, launch->existing == 1 ? "node is" : "nodes are", point, ticket, path);
    }
    g_free(launch->ticket_path);
    g_free(launch->first_address);
    return status;
}

static int run(struct cli *cli)
{
    g_autofree char *nodes = NULL;
    g_autofree char *capacity = NULL;
    struct volume_arguments volume = {0};
    const GOptionEntry own[] = {
        {"nodes", 0, 0, G_OPTION_ARG_FILENAME, &nodes, "How many nodes (default: 3, or as many as there are)",
         "N"},
        {"capacity", 0, 0, G_OPTION_ARG_FILENAME, &capacity, "The most that each new node stores", "SIZE"},
    };
    g_autoptr(GArray) entries = option_entries_new();
    g_array_append_vals(entries, own, G_N_ELEMENTS(own));
    volume_arguments_add(&volume, entries);
    cli_parse(cli, (GOptionEntry *)entries->data);

    struct launch launch = {.path = cli->arguments[0]};
    int status = volume_arguments_check(cli, &volume, &launch.volume);
    volume_arguments_fini(&volume);
    if (status != EXIT_DONE || option_check_capacity(cli, capacity, &launch.capacity_bytes) != EXIT_DONE)
        return EXIT_USAGE;
    uint64_t count = 0;
    if (nodes && !g_ascii_string_to_unsigned(nodes, 10, 1, LOCAL_NODES_MAX, &count, NULL))
        return cli_usage(cli, "--nodes is a number from 1 to %d, not '%s'", LOCAL_NODES_MAX, nodes);
    launch.nodes = (unsigned)count;
    return up(&launch);
}

const struct command command_up = {
    .name = "up",
    .arguments = "DIR",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Create or restart a cluster on this machine, and mount it",
    .details = "The nodes are DIR/node1 and so on, the admin ticket is DIR/ticket, and the volume main is "
               "mounted at\n"
               "DIR/mnt. Whatever runs already is left running.",
    .example = "shoal up ~/cluster",
    .run = run,
};
