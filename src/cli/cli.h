/* cli/cli.h: what all commands share: options, help, errors, and going into the background.
 *
 * Each command is a `struct command` in a file of its own, listed in main.c. Its `run` calls cli_parse
 * first, and returns the exit status. */
#pragma once
#include <glib.h>
#include <jansson.h>
#include <stdbool.h>

#include "base/error.h"
#include "node/client.h"

enum { EXIT_DONE = 0, EXIT_FAILED = 1, EXIT_USAGE = 2 };

enum command_flags {
    COMMAND_TICKET = 1, /* It talks to a cluster, so its help lists --ticket. */
    COMMAND_JSON = 2,   /* It reports, and takes --json. */
};

struct cli;

struct command {
    const char *name;      /* One word or two: "mount", "volume create". */
    const char *arguments; /* For the help: "VOLUME MOUNTPOINT". */
    unsigned arguments_min, arguments_max;
    const char *summary; /* One short line, for the list of commands. */
    const char *details; /* More for its own help, or NULL. */
    const char *example; /* A whole line: "shoal mount main /mnt/main --ticket ticket". */
    unsigned flags;
    int (*run)(struct cli *cli);
};

extern const struct command command_up, command_down, command_init, command_join, command_serve,
    command_mount, command_umount, command_status, command_wait, command_scrub, command_check,
    command_node_list, command_node_set, command_node_drain, command_node_remove, command_volume_create,
    command_volume_list, command_volume_set, command_volume_remove, command_config_list, command_config_get,
    command_config_set, command_ticket_create, command_ticket_list;

/* One run of one command. */
struct cli {
    const struct command *command;
    /* Before cli_parse, the line without the command's name; after it, only the arguments. */
    char **arguments;
    unsigned count;
    char *ticket_path; /* From --ticket or $SHOAL_TICKET; NULL when there is neither. */
    gboolean json;
};

/* Reads the options, from anywhere on the line, and checks the number of arguments. Ends the process for
 * --help and for wrong usage. `entries` ends with G_OPTION_ENTRY_NULL and may be NULL. Take text as
 * G_OPTION_ARG_FILENAME, which passes any bytes in any locale; the caller frees it. */
void cli_parse(struct cli *cli, const GOptionEntry *entries);

/* Each prints one escaped line on standard error, and returns the exit status. Name the cause and then the
 * next step: "no volume is named x; `shoal volume list` shows them". */
int cli_fail(const char *format, ...) G_GNUC_PRINTF(1, 2);
/* Adds a pointer to the command's --help. */
int cli_usage(const struct cli *cli, const char *format, ...) G_GNUC_PRINTF(2, 3);
/* The same kind of line, about something that does not stop the command. */
void cli_warn(const char *format, ...) G_GNUC_PRINTF(1, 2);

/* Opens a client with the line's ticket; `via` may be NULL. Returns an exit status, having printed any
 * error. It starts threads, so go into the background first. */
int cli_connect(const struct cli *cli, const char *via, struct client **out);

/* ---- Reports, on standard output ---- */

/* Prints the value and releases it. */
void cli_print_json(json_t *value);
/* Prints lines whose cells are separated by tabs as aligned columns, with each cell escaped. */
void cli_print_columns(const char *lines);
/* The path as it can be printed and pasted into a shell. The caller frees it. */
char *cli_quote(const char *path);
/* On a terminal, shows one line of progress in place of the last; NULL clears it. */
void cli_progress(const char *text);

/* ---- Going into the background ---- */

/* Forks, so call it before any thread starts. Only the child returns, in a session of its own but with the
 * same working directory and standard streams, so that it can still fail with cli_fail. The parent exits:
 * with 0 once the child has called daemon_ready, or else with the child's status. */
int daemon_start(struct error *error);
/* Releases the parent. Standard error is appended to `log_path` from here on, or dropped if that is NULL;
 * the other streams are closed, and the working directory becomes the root. On failure nothing has changed.
 * Does nothing in a process that did not call daemon_start. */
int daemon_ready(const char *log_path, struct error *error);
