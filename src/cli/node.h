/* cli/node.h: the list of nodes, which `status` shows too. */
#pragma once
#include "cli/cli.h"
#include "node/survey.h"

json_t *nodes_to_json(const struct survey *survey);
void nodes_print(const struct survey *survey);
/* Gives the ids (uint64_t) of the nodes that the line's arguments name. Returns an exit status, having
 * printed any error. */
int nodes_from_arguments(const struct cli *cli, struct client *client, GArray *ids);
