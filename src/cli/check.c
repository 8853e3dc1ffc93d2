/* shoal check */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "base/units.h"
#include "cli/cli.h"
#include "fs/check.h"

enum { PROGRESS_EVERY_US = 100000 };

struct report {
    json_t *findings; /* NULL unless they are wanted as JSON. */
    int64_t shown_us;
};

static void show_progress(void *context, const struct check_totals *totals)
{
    struct report *report = context;
    int64_t now_us = g_get_monotonic_time();
    if (now_us - report->shown_us < PROGRESS_EVERY_US)
        return;
    report->shown_us = now_us;
    g_autofree char *line = g_strdup_printf("checked %" PRIu64 " inodes and %s in blocks", totals->inodes,
                                            size_format(totals->bytes).text);
    cli_progress(line);
}

static void show_finding(void *context, const struct finding *finding)
{
    const struct report *report = context;
    g_autofree char *path = log_escape(finding->path);
    g_autofree char *text = log_escape(finding->text);
    if (!report->findings) {
        cli_progress(NULL);
        printf("%s: %s%s\n", path, text, finding->mended ? " (mended)" : "");
        return;
    }
    /* As text, because many readers of JSON would round it. */
    g_autofree char *inode = g_strdup_printf("%" PRIu64, finding->inode);
    json_array_append_new(report->findings,
                          json_pack("{ss ss ss ss sb sb}", "kind", damage_name(finding->damage), "path", path,
                                    "inode", inode, "text", text, "mendable", finding->mendable, "mended",
                                    finding->mended));
}

static void print_json(const char *volume, const struct check_totals *totals, json_t *findings)
{
    cli_print_json(json_pack("{ss sI sI sI sI sI sI sO}", "volume", volume, "inodes",
                             (json_int_t)totals->inodes, "directories", (json_int_t)totals->directories,
                             "block_bytes", (json_int_t)totals->bytes, "busy", (json_int_t)totals->busy,
                             "mended", (json_int_t)totals->mended, "remaining",
                             (json_int_t)(totals->found - totals->mended), "findings", findings));
}

static void print_summary(const char *volume, const struct check_totals *totals)
{
    printf("%s: %" PRIu64 " inodes and %s in blocks checked; ", volume, totals->inodes,
           size_format(totals->bytes).text);
    if (totals->found == 0)
        printf("no damage\n");
    else
        printf("%" PRIu64 " found wrong, %" PRIu64 " mended\n", totals->found, totals->mended);
    if (totals->busy > 0)
        printf("%" PRIu64 " could not be fully checked, because they changed meanwhile\n", totals->busy);
}

static int conclude(const char *volume, const struct check_totals *totals)
{
    if (totals->found == totals->mended)
        return EXIT_DONE;
    (void)fflush(stdout);
    if (totals->mendable > totals->mended)
        return cli_fail("volume %s is damaged; `shoal check %s --repair` mends %" PRIu64 " of the %" PRIu64
                        " findings",
                        volume, volume, totals->mendable, totals->found);
    return cli_fail("volume %s has damage that cannot be mended; copy what can still be read of those files, "
                    "then delete them or restore them from a backup",
                    volume);
}

static int check(const struct cli *cli, struct client *client, bool repair)
{
    const char *volume = cli->arguments[0];
    struct call call = {0};
    struct table_options table = {
        .host = client_host(client), .map = client_map(client), .settings = client_settings(client)};
    if (client_find_volume(client, volume, &table.id, &call.error) != 0)
        return cli_fail("%s", call.error.text);

    struct report report = {.findings = cli->json ? json_array() : NULL};
    struct check_options options = {.table = table_open(&table),
                                    .repair = repair,
                                    .root_uid = getuid(),
                                    .root_gid = getgid(),
                                    .found = show_finding,
                                    .progress = show_progress,
                                    .context = &report};
    struct check_totals totals;
    int rc = check_volume(&options, &call, &totals);
    table_close(options.table);
    cli_progress(NULL);
    if (rc == 0 && cli->json)
        print_json(volume, &totals, report.findings);
    else if (rc == 0)
        print_summary(volume, &totals);
    json_decref(report.findings);
    return rc == 0 ? conclude(volume, &totals)
                   : cli_fail("the check of volume %s did not get to the end: %s", volume, call.error.text);
}

static int run(struct cli *cli)
{
    gboolean repair = false;
    const GOptionEntry entries[] = {
        {"repair", 0, 0, G_OPTION_ARG_NONE, &repair, "Mend what can be mended without losing data", NULL},
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    struct client *client;
    int status = cli_connect(cli, NULL, &client);
    if (status != EXIT_DONE)
        return status;
    status = check(cli, client, repair);
    client_close(client);
    return status;
}

const struct command command_check = {
    .name = "check",
    .arguments = "VOLUME",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Look for damage in a volume",
    .details =
        "It reads every directory and file, and may run while the volume is in use. It fails if damage\n"
        "remains. --repair corrects counts, removes names whose files are gone, and puts what has no\n"
        "name in /lost+found. It never makes up data: a file that has lost some stays as it is.",
    .example = "shoal check main --repair --ticket ticket",
    .flags = COMMAND_TICKET | COMMAND_JSON,
    .run = run,
};
