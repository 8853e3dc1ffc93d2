#include <stdio.h>

#include "cli/options.h"

static int init(const struct new_node *wish)
{
    struct catalog_node made;
    struct error error;
    if (node_create_first(wish, &made, &error) != 0)
        return cli_fail("%s", error.text);
    g_autofree char *folder = cli_quote(wish->path);
    g_autofree char *ticket_path = g_build_filename(wish->path, "ticket", NULL);
    g_autofree char *ticket = cli_quote(ticket_path);
    printf("Made a new cluster. Its first node is %s, at %s.\n"
           "Whoever has %s can do anything to the cluster, so keep it secret.\n"
           "Next: shoal serve %s --daemon\n",
           made.name, made.address, ticket, folder);
    return EXIT_DONE;
}

static int run(struct cli *cli)
{
    struct node_arguments arguments = {0};
    g_autoptr(GArray) entries = option_entries_new();
    node_arguments_add(&arguments, entries);
    cli_parse(cli, (GOptionEntry *)entries->data);

    struct new_node wish;
    int status = node_arguments_check(cli, &arguments, &wish);
    if (status == EXIT_DONE)
        status = init(&wish);
    node_arguments_fini(&arguments);
    return status;
}

const struct command command_init = {
    .name = "init",
    .arguments = "DIR",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Make the first node of a new cluster",
    .details = "DIR must be new or empty. The cluster's admin ticket is written to DIR/ticket.\n"
               "For other machines to join, give --listen an address that they can reach.",
    .example = "shoal init /srv/shoal --listen 10.0.0.1:7400",
    .run = run,
};
