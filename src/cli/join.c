#include <stdio.h>

#include "cli/options.h"

static int join(const struct cli *cli, const struct new_node *wish, const char *via)
{
    if (!cli->ticket_path)
        return cli_usage(cli, "no ticket says which cluster to join; add --ticket FILE or set SHOAL_TICKET");
    struct client_options options = {
        .ticket_path = cli->ticket_path, .via = via, .seek = true, .listen = wish->listen};
    struct client *client;
    struct error error;
    if (client_open(&options, &client, &error) != 0)
        return cli_fail("%s", error.text);
    struct catalog_node made;
    int rc = node_create_joined(wish, client, &made, &error);
    client_close(client);
    if (rc != 0)
        return cli_fail("%s", error.text);
    g_autofree char *folder = cli_quote(wish->path);
    printf("Joined the cluster as %s, at %s.\nNext: shoal serve %s --daemon\n", made.name, made.address,
           folder);
    return EXIT_DONE;
}

static int run(struct cli *cli)
{
    struct node_arguments arguments = {0};
    g_autofree char *via = NULL;
    g_autoptr(GArray) entries = option_entries_new();
    GOptionEntry own = {"via", 0, 0, G_OPTION_ARG_FILENAME, &via, "The first node to ask", "HOST:PORT"};
    node_arguments_add(&arguments, entries);
    g_array_append_val(entries, own);
    cli_parse(cli, (GOptionEntry *)entries->data);

    struct new_node wish;
    int status = node_arguments_check(cli, &arguments, &wish);
    if (status == EXIT_DONE)
        status = option_check_listen(cli, "--via", via);
    if (status == EXIT_DONE)
        status = join(cli, &wish, via);
    node_arguments_fini(&arguments);
    return status;
}

const struct command command_join = {
    .name = "join",
    .arguments = "DIR",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Make a node for a running cluster",
    .details =
        "DIR must be new or empty. The cluster counts on the node only once `shoal serve` has run it.\n"
        "When no address in the ticket answers, it looks for the cluster on the local network.",
    .example = "shoal join /srv/shoal --ticket ticket --listen 10.0.0.2:7400",
    .flags = COMMAND_TICKET,
    .run = run,
};
