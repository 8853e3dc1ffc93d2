/* `node list` and `node set`. */
#include "cli/node.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/units.h"
#include "cli/options.h"
#include "node/roster.h"

static int compare_names(const void *a, const void *b)
{
    return strverscmp((*(struct catalog_node *const *)a)->name, (*(struct catalog_node *const *)b)->name);
}

static GPtrArray *nodes_by_name(const struct catalog *catalog)
{
    GPtrArray *nodes = g_ptr_array_new();
    g_ptr_array_extend(nodes, catalog->nodes, NULL, NULL);
    g_ptr_array_sort(nodes, compare_names);
    return nodes;
}

static unsigned count_homes(const Wire__NodeReport *report)
{
    unsigned homes = 0;
    for (size_t i = 0; i < report->n_groups; i++)
        homes += report->groups[i]->home;
    return homes;
}

static json_t *labels_to_json(char *const *labels)
{
    json_t *object = json_object();
    for (; *labels; labels++) {
        const char *equals = strchr(*labels, '=');
        json_object_setn_new(object, *labels, (size_t)(equals - *labels), json_string(equals + 1));
    }
    return object;
}

static const char *state_of(const struct survey *survey, const struct catalog_node *node)
{
    if (survey_report(survey, node->member.node))
        return node->draining ? "draining" : "up";
    bool down = node->absent || node->member.incarnation == 0 || survey_says_down(survey, node->member.node);
    return down ? "down" : "suspect";
}

static json_t *node_to_json(const struct survey *survey, const struct catalog_node *node)
{
    const Wire__NodeReport *report = survey_report(survey, node->member.node);
    g_autofree char *id = g_strdup_printf("%016" PRIx64, node->member.node);
    json_t *object = json_pack("{ss ss ss ss sI sI so ss}", "id", id, "name", node->name, "address",
                               node->address, "state", state_of(survey, node), "capacity_bytes",
                               (json_int_t)(report ? report->capacity_bytes : catalog_node_capacity(node)),
                               "used_bytes", (json_int_t)(report ? report->used_bytes : 0), "labels",
                               labels_to_json(node->labels), "store", node->in_memory ? "memory" : "disk");
    json_object_set_new(object, "homes", report ? json_integer(count_homes(report)) : json_null());
    json_object_set_new(object, "syncs", report ? json_integer(report->syncs) : json_null());
    json_object_set_new(object, "catch_up_bytes_received",
                        report ? json_integer(report->catch_up_bytes_received) : json_null());
    json_object_set_new(object, "block_bytes_fetched",
                        report ? json_integer(report->block_bytes_fetched) : json_null());
    return object;
}

json_t *nodes_to_json(const struct survey *survey)
{
    json_t *nodes = json_array();
    g_autoptr(GPtrArray) sorted = nodes_by_name(survey->catalog);
    for (unsigned i = 0; i < sorted->len; i++)
        json_array_append_new(nodes, node_to_json(survey, sorted->pdata[i]));
    return nodes;
}

void nodes_print(const struct survey *survey)
{
    g_autoptr(GString) lines = g_string_new("NODE\tSTATE\tADDRESS\tSTORE\tUSED\tCAPACITY\tHOMES\tLABELS\n");
    g_autoptr(GPtrArray) sorted = nodes_by_name(survey->catalog);
    for (unsigned i = 0; i < sorted->len; i++) {
        const struct catalog_node *node = sorted->pdata[i];
        const Wire__NodeReport *report = survey_report(survey, node->member.node);
        g_autofree char *labels = g_strjoinv(" ", node->labels);
        g_string_append_printf(lines, "%s\t%s\t%s\t%s\t", node->name, state_of(survey, node), node->address,
                               node->in_memory ? "memory" : "disk");
        if (report)
            g_string_append_printf(lines, "%s\t%s\t%u\t%s\n", size_format(report->used_bytes).text,
                                   size_format(report->capacity_bytes).text, count_homes(report), labels);
        else
            g_string_append_printf(lines, "-\t-\t-\t%s\n", labels);
    }
    cli_print_columns(lines->str);
}

int nodes_from_arguments(const struct cli *cli, struct client *client, GArray *ids)
{
    g_autoptr(catalog_t) catalog = client_catalog(client);
    for (unsigned i = 0; i < cli->count; i++) {
        struct catalog_node *node;
        struct error error;
        if (catalog_require_node(catalog, cli->arguments[i], &node, &error) != 0)
            return cli_fail("%s", error.text);
        if (!roster_includes(ids, node->member.node))
            g_array_append_val(ids, node->member.node);
    }
    return EXIT_DONE;
}

static int run_list(struct cli *cli)
{
    cli_parse(cli, NULL);
    struct client *client;
    int status = cli_connect(cli, NULL, &client);
    if (status != EXIT_DONE)
        return status;
    struct survey *survey = survey_take(client, NULL);
    client_close(client);
    if (cli->json)
        cli_print_json(json_pack("{so}", "nodes", nodes_to_json(survey)));
    else
        nodes_print(survey);
    survey_free(survey);
    return EXIT_DONE;
}

static int set_node(const struct cli *cli, const struct node_changes *changes)
{
    struct client *client;
    int status = cli_connect(cli, NULL, &client);
    if (status != EXIT_DONE)
        return status;
    g_autoptr(GArray) ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct error error;
    status = nodes_from_arguments(cli, client, ids);
    if (status == EXIT_DONE && roster_set(client, g_array_index(ids, uint64_t, 0), changes, &error) != 0)
        status = cli_fail("%s", error.text);
    client_close(client);
    if (status == EXIT_DONE)
        printf("Changed %s. `shoal wait` returns when the data has followed.\n", cli->arguments[0]);
    return status;
}

static int run_set(struct cli *cli)
{
    g_autofree char *capacity = NULL;
    g_autofree char *name = NULL;
    g_auto(GStrv) labels = NULL;
    g_auto(GStrv) unlabel = NULL;
    const GOptionEntry entries[] = {
        {"capacity", 0, 0, G_OPTION_ARG_FILENAME, &capacity, "The most to store, which also sets its share",
         "SIZE"},
        {"label", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &labels, "Add or change a label; repeatable",
         "KEY=VALUE"},
        {"unlabel", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &unlabel, "Remove a label; repeatable", "KEY"},
        {"name", 0, 0, G_OPTION_ARG_FILENAME, &name, "A new name", "NAME"},
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    struct node_changes changes = {.name = name, .labels = labels, .unlabel = unlabel};
    struct error error;
    if (!capacity && !name && !labels && !unlabel)
        return cli_usage(cli, "there is nothing to change; give --capacity, --label, --unlabel or --name");
    if ((name && catalog_check_name("node", name, &error) != 0) || catalog_check_labels(labels, &error) != 0)
        return cli_usage(cli, "%s", error.text);
    int status = option_check_capacity(cli, capacity, &changes.capacity_bytes);
    return status == EXIT_DONE ? set_node(cli, &changes) : status;
}

const struct command command_node_list = {
    .name = "node list",
    .arguments = "",
    .summary = "List the nodes",
    .example = "shoal node list --ticket ticket",
    .flags = COMMAND_TICKET | COMMAND_JSON,
    .run = run_list,
};

const struct command command_node_set = {
    .name = "node set",
    .arguments = "NAME",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Change a node's capacity, labels or name",
    .details =
        "Data moves to match: shares follow capacities, and nodes with the same label value are kept from\n"
        "being the majority of any partition.",
    .example = "shoal node set node2 --capacity 2T --label rack=b --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run_set,
};
