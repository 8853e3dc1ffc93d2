/* cli/volume.h: the list of volumes, which `status` shows too. */
#pragma once
#include "cli/cli.h"

json_t *volumes_to_json(const struct catalog *catalog);
void volumes_print(const struct catalog *catalog);
