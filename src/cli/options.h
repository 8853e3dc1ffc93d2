/* cli/options.h: the options that several commands share.
 *
 * Each set adds its entries to an array of GOptionEntry for cli_parse, and is checked afterwards. The checks
 * return an exit status, having printed any error. */
#pragma once
#include "cli/cli.h"
#include "node/create.h"
#include "node/volume.h"

/* An empty array that stays terminated. */
GArray *option_entries_new(void);

/* Start from zero. */
struct node_arguments {
    char *listen, *advertise, *capacity, *name, *store, *job;
    char **labels;
};
void node_arguments_add(struct node_arguments *arguments, GArray *entries);
/* `node` borrows from the arguments, and its path is the line's first argument. */
int node_arguments_check(const struct cli *cli, struct node_arguments *arguments, struct new_node *node);
void node_arguments_fini(struct node_arguments *arguments);

enum { VOLUME_UNSUPPORTED_COUNT = 7 };
/* Start from zero. */
struct volume_arguments {
    char *copies, *block_size, *mode, *placement;
    char *unsupported[VOLUME_UNSUPPORTED_COUNT];
    gboolean dedup;
};
void volume_arguments_add(struct volume_arguments *arguments, GArray *entries);
/* What was not given stays 0. */
int volume_arguments_check(const struct cli *cli, const struct volume_arguments *arguments,
                           struct volume_options *options);
void volume_arguments_fini(struct volume_arguments *arguments);

/* Each accepts NULL for an option that was not given, and then changes nothing. */
int option_check_listen(const struct cli *cli, const char *option, const char *text);
/* HOST alone becomes HOST:0, which stands for the port listened on. */
int option_check_advertise(const struct cli *cli, char **text);
int option_check_capacity(const struct cli *cli, const char *text, uint64_t *bytes);

/* --timeout, for commands that wait. Without it the time is UINT64_MAX. */
GOptionEntry option_timeout(char **text);
int option_check_timeout(const struct cli *cli, const char *text, uint64_t *timeout_ms);
