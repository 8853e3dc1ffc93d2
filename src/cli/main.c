/* Finds the command that a line names, and runs it. */
#include <locale.h>
#include <stdio.h>

#include "base/log.h"
#include "cli/cli.h"

static const struct command *const commands[] = {
    &command_up,          &command_down,       &command_init,          &command_join,
    &command_serve,       &command_mount,      &command_umount,        &command_status,
    &command_wait,        &command_scrub,      &command_check,         &command_node_list,
    &command_node_set,    &command_node_drain, &command_node_remove,   &command_volume_create,
    &command_volume_list, &command_volume_set, &command_volume_remove, &command_config_list,
    &command_config_get,  &command_config_set, &command_ticket_create, &command_ticket_list,
};

/* Whether the command's name has two words, of which `family` is the first. */
static bool is_of_family(const struct command *command, const char *family)
{
    return g_str_has_prefix(command->name, family) && command->name[strlen(family)] == ' ';
}

/* Of every command, or with a `family` of those that start with that word. */
static void print_help(const char *family)
{
    g_autoptr(GString) lines = g_string_new(NULL);
    const char *example = NULL;
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++) {
        const struct command *command = commands[i];
        if (family && !is_of_family(command, family))
            continue;
        g_string_append_printf(lines, "  %s %s\t%s\n", command->name, command->arguments, command->summary);
        if (!example)
            example = command->example;
    }
    printf("Usage: shoal %s%sCOMMAND [OPTION...]\n\n", family ? family : "", family ? " " : "");
    if (!family)
        printf("shoal turns several machines into one file system that survives the loss of some.\n\n");
    printf("Commands:\n");
    cli_print_columns(lines->str);
    printf("\n`shoal COMMAND --help` tells more, and `shoal --version` gives the version.\n"
           "Commands that talk to a cluster take --ticket FILE or $SHOAL_TICKET.\n\nExample:\n  %s\n",
           example);
}

/* Removes and returns the first word that is not one of the options that may come before a command. */
static const char *take_word(GPtrArray *line)
{
    for (unsigned i = 0; i < line->len; i++) {
        const char *word = line->pdata[i];
        if (strcmp(word, "--ticket") == 0)
            i++;
        else if (word[0] != '-')
            return g_ptr_array_remove_index(line, i);
    }
    return NULL;
}

static bool has_word(GPtrArray *line, const char *word)
{
    return g_ptr_array_find_with_equal_func(line, word, g_str_equal, NULL);
}

static const struct command *find_command(const char *name)
{
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
        if (strcmp(commands[i]->name, name) == 0)
            return commands[i];
    return NULL;
}

static bool is_family(const char *word)
{
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
        if (is_of_family(commands[i], word))
            return true;
    return false;
}

static int run_command(const struct command *command, GPtrArray *line)
{
    struct cli cli = {.command = command, .count = line->len, .arguments = g_new0(char *, line->len + 1)};
    for (unsigned i = 0; i < line->len; i++)
        cli.arguments[i] = g_strdup(line->pdata[i]);
    int status = command->run(&cli);
    g_strfreev(cli.arguments);
    g_free(cli.ticket_path);
    return status;
}

static int dispatch(GPtrArray *line)
{
    const char *first = take_word(line);
    if (first && strcmp(first, "help") == 0) {
        g_ptr_array_insert(line, 0, "--help");
        first = take_word(line);
    }
    if (first ? strcmp(first, "version") == 0 : has_word(line, "--version")) {
        printf("shoal %s\n", SHOAL_VERSION);
        return EXIT_DONE;
    }
    const char *family = first && is_family(first) ? first : NULL;
    const char *last = family ? take_word(line) : first;
    if (!last && (has_word(line, "--help") || has_word(line, "-h"))) {
        print_help(family);
        return EXIT_DONE;
    }

    g_autofree char *prefix = family ? g_strconcat(family, " ", NULL) : g_strdup("");
    g_autofree char *name = g_strconcat(prefix, last, NULL);
    const struct command *command = find_command(name);
    if (command)
        return run_command(command, line);
    if (last)
        cli_fail("there is no command '%s'; `shoal %s--help` lists them", name, prefix);
    else
        cli_fail("a command is missing; `shoal %s--help` lists them", prefix);
    return EXIT_USAGE;
}

int main(int argc, char **argv)
{
    /* Only for GLib's help and messages, which are otherwise full of question marks. */
    setlocale(LC_CTYPE, "C.UTF-8");
    /* A command's only line on standard error is its own. Those that run for long raise the level. */
    log_set_level(LOG_LEVEL_OFF);
    g_autoptr(GPtrArray) line = g_ptr_array_new();
    for (int i = 1; i < argc; i++)
        g_ptr_array_add(line, argv[i]);
    int status = dispatch(line);
    if ((fflush(stdout) != 0 || ferror(stdout)) && status == EXIT_DONE)
        return cli_fail("cannot write to standard output; check where it leads");
    return status;
}
