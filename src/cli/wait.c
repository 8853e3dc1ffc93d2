#include "cli/wait.h"

#include "base/clock.h"
#include "base/units.h"
#include "cli/options.h"
#include "node/health.h"

enum {
    PAUSE_MIN_MS = 20,
    PAUSE_MAX_MS = 250,
    /* A member counts as level a heartbeat or two early, so a settled cluster is looked at twice. */
    SETTLE_MS = 300,
};

struct goal {
    bool settled;      /* Nothing at all may be outstanding. */
    unsigned down_max; /* Otherwise steady is enough, with up to this many nodes down. */
};

static char *join_outstanding(const struct assessment *assessment)
{
    GString *text = g_string_new(NULL);
    for (unsigned i = 0; i < assessment->outstanding->len; i++)
        g_string_append_printf(text, "%s%s", i > 0 ? ", " : "", (char *)assessment->outstanding->pdata[i]);
    return g_string_free(text, FALSE);
}

/* Replaces *survey with a new one. Returns what is outstanding, or NULL when the goal is met. */
static char *look(struct client *client, struct goal goal, struct survey **survey)
{
    struct survey *earlier = *survey;
    *survey = survey_take(client, NULL);
    struct assessment assessment;
    assessment_init(&assessment, *survey, earlier);
    bool met = goal.settled ? assessment.outstanding->len == 0
                            : assessment.steady && assessment.nodes_down <= goal.down_max;
    char *outstanding = met ? NULL : join_outstanding(&assessment);
    assessment_fini(&assessment);
    survey_free(earlier);
    return outstanding;
}

static int wait_for(struct client *client, struct goal goal, uint64_t timeout_ms)
{
    uint64_t start_ms = clock_now_ms();
    struct survey *survey = NULL;
    g_autofree char *outstanding = NULL;
    for (;;) {
        outstanding = look(client, goal, &survey);
        if (!outstanding && goal.settled) {
            host_sleep(client_host(client), SETTLE_MS);
            outstanding = look(client, goal, &survey);
        }
        uint64_t waited_ms = clock_now_ms() - start_ms;
        if (!outstanding || waited_ms >= timeout_ms)
            break;
        g_autofree char *progress = g_strconcat("Waiting: ", outstanding, NULL);
        cli_progress(progress);
        g_clear_pointer(&outstanding, g_free);
        host_sleep(client_host(client), CLAMP(waited_ms / 20, PAUSE_MIN_MS, PAUSE_MAX_MS));
    }
    survey_free(survey);
    cli_progress(NULL);
    if (outstanding)
        return cli_fail("timed out after %s: %s; `shoal status` says what to do",
                        duration_format(timeout_ms).text, outstanding);
    return EXIT_DONE;
}

int wait_until_steady(struct client *client, unsigned down_max, uint64_t timeout_ms)
{
    return wait_for(client, (struct goal){.down_max = down_max}, timeout_ms);
}

static int run(struct cli *cli)
{
    g_autofree char *timeout = NULL;
    cli_parse(cli, (GOptionEntry[]){option_timeout(&timeout), G_OPTION_ENTRY_NULL});
    uint64_t timeout_ms;
    struct client *client;
    int status = option_check_timeout(cli, timeout, &timeout_ms);
    if (status != EXIT_DONE || (status = cli_connect(cli, NULL, &client)) != EXIT_DONE)
        return status;
    status = wait_for(client, (struct goal){.settled = true}, timeout_ms);
    client_close(client);
    return status;
}

const struct command command_wait = {
    .name = "wait",
    .arguments = "",
    .summary = "Wait until everything has all its copies",
    .details =
        "It returns once every partition has a home and the planned members, all of them level, and nothing\n"
        "is left to copy, move or delete. A node that is down keeps it waiting until other nodes have taken\n"
        "its place, and so can writing that goes on meanwhile.",
    .example = "shoal wait --timeout 5m --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run,
};
