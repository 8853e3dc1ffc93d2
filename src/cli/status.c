#include <inttypes.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/units.h"
#include "cli/volume.h"
#include "node/health.h"

enum { PATIENCE_MS = 1500, PAUSE_MS = 200 };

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

static json_t *node_to_json(const struct catalog_node *node, const Wire__NodeReport *report)
{
    g_autofree char *id = g_strdup_printf("%016" PRIx64, node->member.node);
    json_t *object = json_pack("{ss ss ss ss sI sI so ss}", "id", id, "name", node->name, "address",
                               node->address, "state", report ? "up" : "down", "capacity_bytes",
                               (json_int_t)(report ? report->capacity_bytes : node->capacity_bytes),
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

static void print_json(const struct survey *survey, const struct assessment *assessment)
{
    json_t *nodes = json_array(), *warnings = json_array(), *outstanding = json_array();
    g_autoptr(GPtrArray) sorted = nodes_by_name(survey->catalog);
    for (unsigned i = 0; i < sorted->len; i++) {
        const struct catalog_node *node = sorted->pdata[i];
        json_array_append_new(nodes, node_to_json(node, survey_report(survey, node->member.node)));
    }
    for (unsigned i = 0; i < assessment->warnings->len; i++) {
        const struct warning *warning = &g_array_index(assessment->warnings, struct warning, i);
        json_array_append_new(warnings,
                              json_pack("{ss ss}", "problem", warning->problem, "cure", warning->cure));
    }
    for (unsigned i = 0; i < assessment->outstanding->len; i++)
        json_array_append_new(outstanding, json_string(assessment->outstanding->pdata[i]));
    cli_print_json(json_pack("{ss ss so so so so}", "health", health_name(assessment->health), "summary",
                             assessment->summary, "warnings", warnings, "outstanding", outstanding, "nodes",
                             nodes, "volumes", volumes_to_json(survey->catalog)));
}

static void print_nodes(const struct survey *survey)
{
    g_autoptr(GString) lines = g_string_new("NODE\tSTATE\tADDRESS\tSTORE\tUSED\tCAPACITY\tHOMES\tLABELS\n");
    g_autoptr(GPtrArray) sorted = nodes_by_name(survey->catalog);
    for (unsigned i = 0; i < sorted->len; i++) {
        const struct catalog_node *node = sorted->pdata[i];
        const Wire__NodeReport *report = survey_report(survey, node->member.node);
        g_autofree char *labels = g_strjoinv(" ", node->labels);
        g_string_append_printf(lines, "%s\t%s\t%s\t%s\t", node->name, report ? "up" : "down", node->address,
                               node->in_memory ? "memory" : "disk");
        if (report)
            g_string_append_printf(lines, "%s\t%s\t%u\t%s\n", size_format(report->used_bytes).text,
                                   size_format(report->capacity_bytes).text, count_homes(report), labels);
        else
            g_string_append_printf(lines, "-\t-\t-\t%s\n", labels);
    }
    cli_print_columns(lines->str);
}

static void print_text(const struct survey *survey, const struct assessment *assessment)
{
    printf("%s: %s\n\n", health_name(assessment->health), assessment->summary);
    for (unsigned i = 0; i < assessment->warnings->len; i++) {
        const struct warning *warning = &g_array_index(assessment->warnings, struct warning, i);
        printf("Warning: %s.\n  To mend it: %s.\n\n", warning->problem, warning->cure);
    }
    print_nodes(survey);
    if (survey->catalog->tables->len > 1) {
        putchar('\n');
        volumes_print(survey->catalog);
    }
}

static int run(struct cli *cli)
{
    cli_parse(cli, NULL);
    uint64_t start_ms = clock_now_ms();
    struct client *client;
    int status = cli_connect(cli, NULL, &client);
    if (status != EXIT_DONE)
        return status;

    /* An election, or a block on its way, is no reason to alarm anyone, so look again before saying so. */
    struct survey *survey = survey_take(client, NULL);
    struct assessment assessment;
    assessment_init(&assessment, survey, NULL);
    while (assessment.passing && clock_now_ms() - start_ms < PATIENCE_MS) {
        host_sleep(client_host(client), PAUSE_MS);
        struct survey *earlier = survey;
        survey = survey_take(client, earlier);
        assessment_fini(&assessment);
        assessment_init(&assessment, survey, earlier);
        survey_free(earlier);
    }
    client_close(client);

    (cli->json ? print_json : print_text)(survey, &assessment);
    assessment_fini(&assessment);
    survey_free(survey);
    return EXIT_DONE;
}

const struct command command_status = {
    .name = "status",
    .arguments = "",
    .summary = "Say whether the data is safe, and if not, what to do",
    .details = "It asks every node directly, and needs only one to answer. The exit status is 0 whatever the "
               "health.",
    .example = "shoal status --ticket ticket",
    .flags = COMMAND_TICKET | COMMAND_JSON,
    .run = run,
};
