#include <stdio.h>

#include "base/units.h"
#include "cli/cli.h"

struct assignment {
    const struct setting *setting;
    uint64_t value;
};

static int find_setting(const struct cli *cli, const struct setting **setting)
{
    *setting = setting_find(cli->arguments[0]);
    if (*setting)
        return EXIT_DONE;
    g_autoptr(GString) keys = g_string_new(NULL);
    for (size_t i = 0; i < SETTING_COUNT; i++)
        g_string_append_printf(keys, "%s%s", i > 0 ? ", " : "", setting_list[i].key);
    return cli_usage(cli, "there is no setting '%s'; choose one of: %s", cli->arguments[0], keys->str);
}

static int fetch_settings(const struct cli *cli, struct settings *settings)
{
    struct client *client;
    int status = cli_connect(cli, NULL, &client);
    if (status != EXIT_DONE)
        return status;
    g_autoptr(catalog_t) catalog = client_catalog(client);
    *settings = catalog->settings;
    client_close(client);
    return EXIT_DONE;
}

static struct unit_text value_text(const struct setting *setting, const struct settings *settings)
{
    return setting_format(setting, setting_get(setting, settings));
}

static int run_list(struct cli *cli)
{
    cli_parse(cli, NULL);
    struct settings settings;
    int status = fetch_settings(cli, &settings);
    if (status != EXIT_DONE)
        return status;
    if (cli->json) {
        json_t *values = json_object();
        for (const struct setting *setting = setting_list; setting < setting_list + SETTING_COUNT; setting++)
            json_object_set_new(values, setting->key, json_string(value_text(setting, &settings).text));
        cli_print_json(values);
        return EXIT_DONE;
    }
    g_autoptr(GString) lines = g_string_new("KEY\tVALUE\tDEFAULT\tMEANING\n");
    for (const struct setting *setting = setting_list; setting < setting_list + SETTING_COUNT; setting++)
        g_string_append_printf(lines, "%s\t%s\t%s\t%s\n", setting->key, value_text(setting, &settings).text,
                               value_text(setting, &SETTINGS_DEFAULT).text, setting->meaning);
    cli_print_columns(lines->str);
    return EXIT_DONE;
}

static int run_get(struct cli *cli)
{
    cli_parse(cli, NULL);
    const struct setting *setting;
    struct settings settings;
    int status = find_setting(cli, &setting);
    if (status != EXIT_DONE || (status = fetch_settings(cli, &settings)) != EXIT_DONE)
        return status;
    if (cli->json)
        cli_print_json(json_pack("{ss}", setting->key, value_text(setting, &settings).text));
    else
        puts(value_text(setting, &settings).text);
    return EXIT_DONE;
}

static int assign(struct catalog *catalog, void *context, struct error *error)
{
    const struct assignment *assignment = context;
    int rc = setting_set(assignment->setting, &catalog->settings, assignment->value, error);
    return rc != 0 ? rc : settings_check(&catalog->settings, error);
}

static int run_set(struct cli *cli)
{
    cli_parse(cli, NULL);
    struct assignment assignment;
    struct error error;
    int status = find_setting(cli, &assignment.setting);
    if (status != EXIT_DONE)
        return status;
    if (setting_parse(assignment.setting, cli->arguments[1], &assignment.value, &error) != 0 ||
        setting_set(assignment.setting, &SETTINGS_DEFAULT, assignment.value, &error) != 0)
        return cli_usage(cli, "%s", error.text);
    struct client *client;
    if ((status = cli_connect(cli, NULL, &client)) != EXIT_DONE)
        return status;
    if (client_change(client, assign, &assignment, &error) != 0)
        status = cli_fail("%s", error.text);
    client_close(client);
    return status;
}

const struct command command_config_list = {
    .name = "config list",
    .arguments = "",
    .summary = "List the cluster's settings",
    .example = "shoal config list --ticket ticket",
    .flags = COMMAND_TICKET | COMMAND_JSON,
    .run = run_list,
};

const struct command command_config_get = {
    .name = "config get",
    .arguments = "KEY",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Print one setting",
    .example = "shoal config get lease --ticket ticket",
    .flags = COMMAND_TICKET | COMMAND_JSON,
    .run = run_get,
};

const struct command command_config_set = {
    .name = "config set",
    .arguments = "KEY VALUE",
    .arguments_min = 2,
    .arguments_max = 2,
    .summary = "Change a setting on every node and mount",
    .details = "It takes effect while they run. `shoal config list` shows the keys.",
    .example = "shoal config set timeout 5m --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run_set,
};
