#include "cli/cli.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/log.h"

static void print_line(const char *prefix, const char *text)
{
    g_autofree char *escaped = log_escape(text);
    cli_progress(NULL);
    fprintf(stderr, "shoal: %s%s\n", prefix, escaped);
}

int cli_fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    print_line("", text);
    return EXIT_FAILED;
}

int cli_usage(const struct cli *cli, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    cli_fail("%s; see `shoal %s --help`", text, cli->command->name);
    return EXIT_USAGE;
}

void cli_warn(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    print_line("warning: ", text);
}

static GOptionContext *describe_command(struct cli *cli, const GOptionEntry *entries)
{
    const struct command *command = cli->command;
    g_autofree char *program = g_strconcat("shoal ", command->name, NULL);
    g_autofree char *summary =
        g_strconcat(command->summary, ".", command->details ? "\n\n" : NULL, command->details, NULL);
    g_autofree char *example = g_strconcat("Example:\n  ", command->example, NULL);
    g_set_prgname(program);
    GOptionContext *context = g_option_context_new(command->arguments);
    g_option_context_set_summary(context, summary);
    g_option_context_set_description(context, example);
    if (entries)
        g_option_context_add_main_entries(context, entries, NULL);

    /* Every command accepts --ticket, so that a script can put it on all its lines. */
    const GOptionEntry ticket[] = {{"ticket", 0, command->flags & COMMAND_TICKET ? 0 : G_OPTION_FLAG_HIDDEN,
                                    G_OPTION_ARG_FILENAME, &cli->ticket_path,
                                    "The cluster's ticket (default: $SHOAL_TICKET)", "FILE"},
                                   G_OPTION_ENTRY_NULL};
    const GOptionEntry json[] = {{"json", 0, 0, G_OPTION_ARG_NONE, &cli->json, "Report as JSON", NULL},
                                 G_OPTION_ENTRY_NULL};
    g_option_context_add_main_entries(context, ticket, NULL);
    if (command->flags & COMMAND_JSON)
        g_option_context_add_main_entries(context, json, NULL);
    return context;
}

static int parse_line(struct cli *cli, const GOptionEntry *entries)
{
    const struct command *command = cli->command;
    g_auto(GStrv) arguments = NULL;
    g_autoptr(GOptionContext) context = describe_command(cli, entries);
    const GOptionEntry rest[] = {
        {G_OPTION_REMAINING, 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &arguments, NULL, NULL}, G_OPTION_ENTRY_NULL};
    g_option_context_add_main_entries(context, rest, NULL);

    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    g_strv_builder_add(builder, "shoal");
    g_strv_builder_addv(builder, (const char **)cli->arguments);
    g_auto(GStrv) line = g_strv_builder_end(builder);
    g_autoptr(GError) failure = NULL;
    if (!g_option_context_parse_strv(context, &line, &failure))
        return cli_usage(cli, "%c%s", g_ascii_tolower(failure->message[0]), failure->message + 1);

    g_strfreev(cli->arguments);
    cli->arguments = arguments ? g_steal_pointer(&arguments) : g_new0(char *, 1);
    cli->count = g_strv_length(cli->arguments);
    if (cli->count < command->arguments_min)
        return cli_usage(cli, "`shoal %s` needs %s", command->name, command->arguments);
    if (cli->count > command->arguments_max)
        return cli_usage(cli, "unexpected argument '%s'", cli->arguments[command->arguments_max]);
    for (unsigned i = 0; i < cli->count; i++)
        if (!cli->arguments[i][0])
            return cli_usage(cli, "an argument is empty");
    return EXIT_DONE;
}

void cli_parse(struct cli *cli, const GOptionEntry *entries)
{
    int status = parse_line(cli, entries);
    if (status != EXIT_DONE)
        exit(status);
    const char *from_environment = g_getenv("SHOAL_TICKET");
    if (!cli->ticket_path && from_environment && from_environment[0])
        cli->ticket_path = g_strdup(from_environment);
}

int cli_connect(const struct cli *cli, const char *via, struct client **out)
{
    if (!cli->ticket_path)
        return cli_usage(cli, "no ticket says which cluster is meant; add --ticket FILE or set SHOAL_TICKET");
    struct error error;
    if (client_open(&(struct client_options){.ticket_path = cli->ticket_path, .via = via}, out, &error) != 0)
        return cli_fail("%s", error.text);
    return EXIT_DONE;
}

void cli_print_json(json_t *value)
{
    json_dumpf(value, stdout, JSON_INDENT(2));
    putchar('\n');
    json_decref(value);
}

static char **split_cells(const char *line)
{
    char **cells = g_strsplit(line, "\t", -1);
    for (size_t i = 0; cells[i]; i++) {
        g_autofree char *raw = cells[i];
        cells[i] = log_escape(raw);
    }
    return cells;
}

void cli_print_columns(const char *lines)
{
    enum { COLUMNS_MAX = 16, GAP = 2 };
    long widths[COLUMNS_MAX] = {0};
    g_auto(GStrv) rows = g_strsplit(lines, "\n", -1);
    for (size_t row = 0; rows[row]; row++) {
        g_auto(GStrv) cells = split_cells(rows[row]);
        for (size_t i = 0; i < COLUMNS_MAX && cells[i]; i++)
            widths[i] = MAX(widths[i], g_utf8_strlen(cells[i], -1));
    }
    for (size_t row = 0; rows[row] && rows[row][0]; row++) {
        g_auto(GStrv) cells = split_cells(rows[row]);
        g_autoptr(GString) line = g_string_new(NULL);
        for (size_t i = 0; i < COLUMNS_MAX && cells[i]; i++)
            g_string_append_printf(line, "%s%*s", cells[i],
                                   (int)(widths[i] - g_utf8_strlen(cells[i], -1) + GAP), "");
        puts(g_strchomp(line->str));
    }
}

char *cli_quote(const char *path)
{
    bool plain = strspn(path, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "/._-+:,@") == strlen(path);
    g_autofree char *quoted = plain ? g_strdup(path) : g_shell_quote(path);
    return log_escape(quoted);
}

void cli_progress(const char *text)
{
    static bool showing;
    if (!isatty(STDERR_FILENO) || (!text && !showing))
        return;
    struct winsize size = {0};
    ioctl(STDERR_FILENO, TIOCGWINSZ, &size);
    g_autofree char *escaped = log_escape(text ? text : "");
    fprintf(stderr, "\r%.*s\x1b[K", size.ws_col > 1 ? size.ws_col - 1 : 79, escaped);
    showing = text != NULL;
}
