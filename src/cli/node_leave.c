/* `node drain` and `node remove`. */
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/units.h"
#include "cli/node.h"
#include "cli/options.h"
#include "node/lost.h"
#include "node/roster.h"

enum { PAUSE_MIN_MS = 50, PAUSE_MAX_MS = 1000 };

struct leaving {
    struct cli *cli;
    struct client *client;
    GArray *ids;
    uint64_t timeout_ms;
    bool confirmed;
    bool must_answer; /* Only a node that says so is known to hold nothing. */
};

/* Sets *rest to what the first node that is not yet empty has left, or to NULL. */
static int look(const struct leaving *leaving, const struct survey *survey, char **rest)
{
    *rest = NULL;
    for (unsigned i = 0; i < leaving->ids->len && !*rest; i++) {
        uint64_t id = g_array_index(leaving->ids, uint64_t, i);
        const struct catalog_node *node = catalog_find_node(survey->catalog, id);
        if (!node)
            continue;
        if (!node->draining)
            return cli_fail("the drain of %s was cancelled; run this again to go on", node->name);
        const Wire__NodeReport *report = survey_report(survey, id);
        unsigned duties = roster_count_duties(survey, id);
        if (report && (duties > 0 || report->used_bytes > 0))
            *rest = g_strdup_printf("%s still holds %s in %u partition%s", node->name,
                                    size_format(report->used_bytes).text, duties, duties == 1 ? "" : "s");
        else if (!report && (duties > 0 || (leaving->must_answer && node->member.incarnation != 0)))
            *rest = g_strdup_printf("%s does not answer, and is in %u partition%s", node->name, duties,
                                    duties == 1 ? "" : "s");
    }
    return EXIT_DONE;
}

static int drain(const struct leaving *leaving)
{
    uint64_t start_ms = clock_now_ms();
    struct error error;
    if (roster_start_draining(leaving->client, leaving->ids, &error) != 0)
        return cli_fail("%s", error.text);
    for (;;) {
        g_autofree char *rest = NULL;
        struct survey *survey = survey_take(leaving->client, NULL);
        int status = look(leaving, survey, &rest);
        survey_free(survey);
        cli_progress(rest);
        if (status != EXIT_DONE || !rest)
            return status;
        uint64_t waited_ms = clock_now_ms() - start_ms;
        if (waited_ms >= leaving->timeout_ms)
            return cli_fail("timed out after %s: %s; the drain goes on, and this can be run again",
                            duration_format(leaving->timeout_ms).text, rest);
        host_sleep(client_host(leaving->client), CLAMP(waited_ms / 20, PAUSE_MIN_MS, PAUSE_MAX_MS));
    }
}

/* Connects, finds the nodes, and runs `act`. */
static int with_nodes(struct cli *cli, const char *timeout, bool confirmed,
                      int (*act)(struct leaving *leaving))
{
    g_autoptr(GArray) ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    struct leaving leaving = {.cli = cli, .ids = ids, .confirmed = confirmed};
    int status = option_check_timeout(cli, timeout, &leaving.timeout_ms);
    if (status != EXIT_DONE || (status = cli_connect(cli, NULL, &leaving.client)) != EXIT_DONE)
        return status;
    status = nodes_from_arguments(cli, leaving.client, ids);
    if (status == EXIT_DONE)
        status = act(&leaving);
    client_close(leaving.client);
    return status;
}

/* ---- drain ---- */

static int drain_and_tell(struct leaving *leaving)
{
    leaving->must_answer = true;
    int status = drain(leaving);
    const char *name = leaving->cli->arguments[0];
    if (status == EXIT_DONE)
        printf("%s holds nothing now.\nNext: shoal node remove %s, or to use it again, shoal node drain %s "
               "--cancel\n",
               name, name, name);
    return status;
}

static int cancel_drain(struct leaving *leaving)
{
    struct error error;
    if (roster_stop_draining(leaving->client, leaving->ids, &error) != 0)
        return cli_fail("%s", error.text);
    printf("%s takes its share again; `shoal wait` returns when it has it.\n", leaving->cli->arguments[0]);
    return EXIT_DONE;
}

static int run_drain(struct cli *cli)
{
    gboolean cancel = FALSE;
    g_autofree char *timeout = NULL;
    const GOptionEntry entries[] = {
        {"cancel", 0, 0, G_OPTION_ARG_NONE, &cancel, "Stop draining, and give the node its share again",
         NULL},
        option_timeout(&timeout),
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    return with_nodes(cli, timeout, false, cancel ? cancel_drain : drain_and_tell);
}

/* ---- remove ---- */

static void tell_removed(const struct cli *cli)
{
    g_autofree char *names = g_strjoinv(", ", cli->arguments);
    printf("Removed %s for good. To use a machine again, make a new node on it with `shoal join`.\n", names);
}

static int drain_and_remove(struct leaving *leaving)
{
    struct error error;
    int status = drain(leaving);
    if (status != EXIT_DONE)
        return status;
    if (roster_remove(leaving->client, leaving->ids, &error) != 0)
        return cli_fail("%s", error.text);
    tell_removed(leaving->cli);
    return EXIT_DONE;
}

static void print_loss(FILE *stream, unsigned count, const struct losses *losses, const char *what)
{
    if (count > 0)
        fprintf(stream, "  %u of %u partitions: %s.\n", count, losses->partitions, what);
}

/* Returns whether there are any. */
static bool print_losses(FILE *stream, const struct losses *losses)
{
    bool any =
        losses->records_gone + losses->blocks_gone + losses->records_in_doubt + losses->blocks_in_doubt > 0;
    fputs(any ? "Data may be missing:\n" : "Nothing is missing: other nodes have all the data.\n", stream);
    print_loss(stream, losses->records_gone, losses, "no whole copy of their names and small files is left");
    print_loss(stream, losses->blocks_gone, losses,
               "no copy of their blocks is left, so some files cannot be read");
    print_loss(stream, losses->records_in_doubt, losses,
               "changes that had not reached a surviving node are undone");
    print_loss(stream, losses->blocks_in_doubt, losses,
               "blocks that had not reached a surviving node are gone");
    return any;
}

static bool confirm_loss(const struct losses *losses)
{
    char answer[8];
    print_losses(stderr, losses);
    fputs("These nodes can never come back, even if their disks turn up. Type yes to go on: ", stderr);
    return fgets(answer, sizeof answer, stdin) && strcmp(g_strstrip(answer), "yes") == 0;
}

static int remove_lost(struct leaving *leaving)
{
    struct losses losses;
    struct error error;
    if (lost_foresee(leaving->client, leaving->ids, &losses, &error) != 0)
        return cli_fail("%s", error.text);
    if (!leaving->confirmed && !confirm_loss(&losses))
        return cli_fail("the answer was not yes, so nothing was removed");
    if (lost_remove(leaving->client, leaving->ids, &losses, &error) != 0)
        return cli_fail("%s", error.text);
    tell_removed(leaving->cli);
    bool in_doubt = print_losses(stdout, &losses);
    printf("Next: shoal wait%s\n", in_doubt ? ", and then shoal check on each volume" : "");
    return EXIT_DONE;
}

static int run_remove(struct cli *cli)
{
    gboolean lost = FALSE, yes = FALSE;
    g_autofree char *timeout = NULL;
    const GOptionEntry entries[] = {
        {"lost", 0, 0, G_OPTION_ARG_NONE, &lost, "They are gone for good: give up whatever only they had",
         NULL},
        {"yes", 'y', 0, G_OPTION_ARG_NONE, &yes, "With --lost, do not ask first", NULL},
        option_timeout(&timeout),
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    if (lost && !yes && !isatty(STDIN_FILENO))
        return cli_usage(cli, "--lost can lose data, and there is no terminal to ask on; add --yes");
    return with_nodes(cli, timeout, yes, lost ? remove_lost : drain_and_remove);
}

const struct command command_node_drain = {
    .name = "node drain",
    .arguments = "NAME",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Move everything off a node",
    .details =
        "It returns when the node holds nothing. The drain goes on if this is interrupted, and running it\n"
        "again waits for the rest. It is refused if too few nodes or too little room would be left.",
    .example = "shoal node drain node4 --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run_drain,
};

const struct command command_node_remove = {
    .name = "node remove",
    .arguments = "NAME...",
    .arguments_min = 1,
    .arguments_max = UINT_MAX,
    .summary = "Take nodes out of the cluster for good",
    .details =
        "It drains them first, so nothing is lost. A removed node stops, and can never take part again.\n"
        "--lost is for nodes that cannot be started any more. It works even when most nodes are gone, "
        "restarts\n"
        "each partition from its best surviving copy, and says what may be missing.",
    .example = "shoal node remove node4 --ticket ticket",
    .flags = COMMAND_TICKET,
    .run = run_remove,
};
