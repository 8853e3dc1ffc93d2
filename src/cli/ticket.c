#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>

#include "cli/cli.h"
#include "node/tickets.h"

static int record_ticket(struct catalog *catalog, void *context, struct error *error G_GNUC_UNUSED)
{
    tickets_record(catalog, context);
    return 0;
}

/* `shoal ticket create > FILE` should not leave the secret readable by all. */
static void print_secret(const struct ticket *ticket)
{
    struct stat output;
    if (fstat(fileno(stdout), &output) == 0 && S_ISREG(output.st_mode))
        fchmod(fileno(stdout), 0600);
    g_autoptr(GBytes) text = ticket_format(ticket);
    fwrite(g_bytes_get_data(text, NULL), 1, g_bytes_get_size(text), stdout);
}

static int issue(struct client *client, enum role role)
{
    struct ticket *ticket = NULL;
    struct error error;
    int rc = ticket_issue(client_ticket(client), role, &ticket, &error);
    if (rc == 0)
        rc = client_change(client, record_ticket, ticket, &error);
    if (rc == 0) {
        g_autoptr(catalog_t) catalog = client_catalog(client);
        tickets_set_addresses(ticket, catalog);
        print_secret(ticket);
    }
    ticket_free(ticket);
    return rc == 0 ? EXIT_DONE : cli_fail("%s", error.text);
}

static int run_create(struct cli *cli)
{
    g_autofree char *role_text = NULL;
    g_autofree char *volume = NULL;
    const GOptionEntry entries[] = {
        {"role", 0, 0, G_OPTION_ARG_FILENAME, &role_text, "What its holder may do: everything", "admin"},
        {"volume", 0, G_OPTION_FLAG_HIDDEN, G_OPTION_ARG_FILENAME, &volume, NULL, NULL},
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    enum role role;
    struct error error;
    if (!role_text)
        return cli_usage(cli, "say what the ticket is for with --role admin");
    if (role_parse(role_text, &role, &error) != 0)
        return cli_usage(cli, "--role: %s", error.text);
    /* Nodes do not enforce limits, so a ticket must not seem to have any. */
    if (role != ROLE_ADMIN || volume)
        return cli_usage(cli, "tickets with limits are not supported by this version; only --role admin is");

    struct client *client;
    int status = cli_connect(cli, NULL, &client);
    if (status != EXIT_DONE)
        return status;
    status = issue(client, role);
    client_close(client);
    return status;
}

static int run_list(struct cli *cli)
{
    cli_parse(cli, NULL);
    struct client *client;
    int status = cli_connect(cli, NULL, &client);
    if (status != EXIT_DONE)
        return status;
    g_autoptr(catalog_t) catalog = client_catalog(client);
    client_close(client);

    json_t *list = json_array();
    g_autoptr(GString) lines = g_string_new("ID\tROLE\tISSUED\n");
    for (unsigned i = 0; i < catalog->tickets->len; i++) {
        const struct catalog_ticket *ticket = catalog->tickets->pdata[i];
        g_autofree char *id = g_strdup_printf("%016" PRIx64, ticket->id);
        g_autoptr(GDateTime) moment = g_date_time_new_from_unix_utc(ticket->issued);
        g_autofree char *issued = moment ? g_date_time_format_iso8601(moment) : g_strdup("unknown");
        json_array_append_new(
            list, json_pack("{ss ss ss}", "id", id, "role", role_name(ticket->role), "issued", issued));
        g_string_append_printf(lines, "%s\t%s\t%s\n", id, role_name(ticket->role), issued);
    }
    if (cli->json)
        cli_print_json(json_pack("{sO}", "tickets", list));
    else
        cli_print_columns(lines->str);
    json_decref(list);
    return EXIT_DONE;
}

const struct command command_ticket_create = {
    .name = "ticket create",
    .arguments = "",
    .summary = "Print a new ticket",
    .details =
        "A ticket is a secret. It holds the addresses of up to eight nodes, and any one of them is enough.",
    .example = "shoal ticket create --role admin --ticket ticket > second-ticket",
    .flags = COMMAND_TICKET,
    .run = run_create,
};

const struct command command_ticket_list = {
    .name = "ticket list",
    .arguments = "",
    .summary = "List the tickets that were issued",
    .example = "shoal ticket list --ticket ticket",
    .flags = COMMAND_TICKET | COMMAND_JSON,
    .run = run_list,
};
