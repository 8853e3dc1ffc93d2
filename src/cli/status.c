#include <stdio.h>

#include "base/clock.h"
#include "base/units.h"
#include "cli/node.h"
#include "cli/volume.h"
#include "node/health.h"

enum { PATIENCE_MS = 1500, PAUSE_MS = 200 };

static json_t *progress_to_json(const struct progress_of_plans *progress)
{
    return json_pack("{si si si si sI}", "partitions", (int)progress->partitions, "to_repair",
                     (int)progress->to_repair, "to_move", (int)progress->to_move, "to_split",
                     (int)progress->to_split, "bytes_to_copy", (json_int_t)progress->bytes_to_copy);
}

static void print_progress(const struct progress_of_plans *progress)
{
    if (progress->to_repair + progress->to_move + progress->to_split == 0)
        return;
    printf("Under way: of %u partitions, %u to repair, %u to move and %u to split; %s being copied.\n\n",
           progress->partitions, progress->to_repair, progress->to_move, progress->to_split,
           size_format(progress->bytes_to_copy).text);
}

static void print_json(const struct survey *survey, const struct assessment *assessment)
{
    json_t *warnings = json_array(), *outstanding = json_array();
    for (unsigned i = 0; i < assessment->warnings->len; i++) {
        const struct warning *warning = &g_array_index(assessment->warnings, struct warning, i);
        json_array_append_new(warnings,
                              json_pack("{ss ss}", "problem", warning->problem, "cure", warning->cure));
    }
    for (unsigned i = 0; i < assessment->outstanding->len; i++)
        json_array_append_new(outstanding, json_string(assessment->outstanding->pdata[i]));
    cli_print_json(json_pack("{ss ss so so so so so}", "health", health_name(assessment->health), "summary",
                             assessment->summary, "warnings", warnings, "outstanding", outstanding,
                             "progress", progress_to_json(&assessment->progress), "nodes",
                             nodes_to_json(survey), "volumes", volumes_to_json(survey->catalog)));
}

static void print_text(const struct survey *survey, const struct assessment *assessment)
{
    printf("%s: %s\n\n", health_name(assessment->health), assessment->summary);
    for (unsigned i = 0; i < assessment->warnings->len; i++) {
        const struct warning *warning = &g_array_index(assessment->warnings, struct warning, i);
        printf("Warning: %s.\n  To mend it: %s.\n\n", warning->problem, warning->cure);
    }
    print_progress(&assessment->progress);
    nodes_print(survey);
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
