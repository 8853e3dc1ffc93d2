#include "cli/volume.h"

#include <stdio.h>
#include <unistd.h>

#include "base/units.h"
#include "cli/options.h"
#include "cluster/planner.h"

json_t *volumes_to_json(const struct catalog *catalog)
{
    json_t *list = json_array();
    for (unsigned i = 1; i < catalog->tables->len; i++) {
        const struct catalog_table *volume = catalog->tables->pdata[i];
        json_array_append_new(list,
                              json_pack("{ss ss si si si si}", "name", volume->name, "mode",
                                        table_mode_name(volume->mode), "copies", (int)volume->shape.copies,
                                        "block_size_bytes", (int)volume->shape.block_size,
                                        "record_partitions", 1 << volume->shape.bits[HALF_RECORDS],
                                        "block_partitions", 1 << volume->shape.bits[HALF_BLOCKS]));
    }
    return list;
}

void volumes_print(const struct catalog *catalog)
{
    g_autoptr(GString) lines = g_string_new("VOLUME\tMODE\tCOPIES\tBLOCK SIZE\n");
    for (unsigned i = 1; i < catalog->tables->len; i++) {
        const struct catalog_table *volume = catalog->tables->pdata[i];
        g_string_append_printf(lines, "%s\t%s\t%u\t%s\n", volume->name, table_mode_name(volume->mode),
                               volume->shape.copies, size_format(volume->shape.block_size).text);
    }
    cli_print_columns(lines->str);
}

static int parse_volume_line(struct cli *cli, struct volume_options *options)
{
    struct volume_arguments arguments = {0};
    g_autoptr(GArray) entries = option_entries_new();
    volume_arguments_add(&arguments, entries);
    cli_parse(cli, (GOptionEntry *)entries->data);
    int status = volume_arguments_check(cli, &arguments, options);
    volume_arguments_fini(&arguments);
    return status;
}

static void print_copies(struct client *client, const char *name)
{
    g_autoptr(catalog_t) known = client_catalog(client);
    g_autoptr(catalog_t) catalog = catalog_copy(known);
    planner_adjust(catalog); /* As the steward is about to. */
    const struct catalog_table *volume = catalog_find_volume(catalog, name);
    if (!volume)
        return;
    unsigned copies = catalog_planned_copies(volume);
    if (copies < volume->shape.copies)
        printf("Volume %s has %u of its %u copies; the rest follow as nodes join.\n", name, copies,
               volume->shape.copies);
    else
        printf("Volume %s keeps %u %s.\n", name, copies, copies == 1 ? "copy" : "copies");
}

static int run_create(struct cli *cli)
{
    struct volume_options options;
    struct client *client;
    struct error error;
    int status = parse_volume_line(cli, &options);
    if (status != EXIT_DONE)
        return status;
    const char *name = cli->arguments[0];
    if (catalog_check_name("volume", name, &error) != 0)
        return cli_usage(cli, "%s", error.text);
    if ((status = cli_connect(cli, NULL, &client)) != EXIT_DONE)
        return status;
    if (volume_create(client, name, &options, &error) != 0) {
        status = cli_fail("%s", error.text);
    } else {
        print_copies(client, name);
        printf("Next: shoal mount %s MOUNTPOINT\n", name);
    }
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
    if (cli->json)
        cli_print_json(json_pack("{so}", "volumes", volumes_to_json(catalog)));
    else
        volumes_print(catalog);
    return EXIT_DONE;
}

static int run_set(struct cli *cli)
{
    struct volume_options options;
    struct client *client;
    struct error error;
    int status = parse_volume_line(cli, &options);
    if (status != EXIT_DONE)
        return status;
    if (options.block_size != 0)
        return cli_usage(cli, "a volume keeps the block size that it was made with");
    if (options.copies == 0)
        return cli_usage(cli, "there is nothing to change; give --copies N");
    if ((status = cli_connect(cli, NULL, &client)) != EXIT_DONE)
        return status;
    if (volume_set_copies(client, cli->arguments[0], options.copies, &error) != 0) {
        status = cli_fail("%s", error.text);
    } else {
        print_copies(client, cli->arguments[0]);
        printf("`shoal wait` returns when the data has followed.\n");
    }
    client_close(client);
    return status;
}

static bool confirm_removal(const char *name)
{
    char answer[CATALOG_NAME_MAX + 3];
    fprintf(stderr, "This erases every file in the volume %s, for good. Type its name to go on: ", name);
    return fgets(answer, sizeof answer, stdin) && strcmp(g_strstrip(answer), name) == 0;
}

static int remove_volume(struct client *client, const char *name, bool confirmed)
{
    struct error error;
    uint32_t id;
    if (client_find_volume(client, name, &id, &error) != 0)
        return cli_fail("%s", error.text);
    if (!confirmed && !confirm_removal(name))
        return cli_fail("that is not the volume's name, so nothing was removed");
    if (volume_remove(client, id, &error) != 0)
        return cli_fail("%s", error.text);
    printf("Removed the volume %s.\n", name);
    return EXIT_DONE;
}

static int run_remove(struct cli *cli)
{
    gboolean yes = FALSE;
    const GOptionEntry entries[] = {{"yes", 'y', 0, G_OPTION_ARG_NONE, &yes, "Do not ask first", NULL},
                                    G_OPTION_ENTRY_NULL};
    cli_parse(cli, entries);
    if (!yes && !isatty(STDIN_FILENO))
        return cli_usage(
            cli, "removing a volume erases all its files, and there is no terminal to ask on; add --yes");
    struct client *client;
    int status = cli_connect(cli, NULL, &client);
    if (status != EXIT_DONE)
        return status;
    status = remove_volume(client, cli->arguments[0], yes);
    client_close(client);
    return status;
}

const struct command command_volume_create = {
    .name = "volume create",
    .arguments = "NAME",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Make a volume",
    .details = "It is spread over the nodes by their capacity, and follows as nodes come and go.",
    .example = "shoal volume create photos --copies 3 --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run_create,
};

const struct command command_volume_list = {
    .name = "volume list",
    .arguments = "",
    .summary = "List the volumes",
    .example = "shoal volume list --ticket ticket",
    .flags = COMMAND_TICKET | COMMAND_JSON,
    .run = run_list,
};

const struct command command_volume_set = {
    .name = "volume set",
    .arguments = "NAME",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Change how many copies a volume keeps",
    .details = "Of a volume's options, only --copies can be changed.",
    .example = "shoal volume set photos --copies 5 --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run_set,
};

const struct command command_volume_remove = {
    .name = "volume remove",
    .arguments = "NAME",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Erase a volume and all its files",
    .details = "It asks first. Without a terminal it needs --yes.",
    .example = "shoal volume remove scratch --yes --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run_remove,
};
