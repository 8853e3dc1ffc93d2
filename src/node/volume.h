/* node/volume.h: making, changing and removing volumes. Each needs the catalog's quorum. */
#pragma once
#include "node/client.h"

enum { VOLUME_COPIES_DEFAULT = 3, VOLUME_BLOCK_SIZE_DEFAULT = 4 << 20 };

/* Already checked; 0 picks the default. */
struct volume_options {
    unsigned copies;
    uint32_t block_size;
};

/* The nodes that answer found its groups, and the steward adds others where those are too few. EEXIST when
 * the name is taken. */
int volume_create(struct client *client, const char *name, const struct volume_options *options,
                  struct error *error);
int volume_set_copies(struct client *client, const char *name, unsigned copies, struct error *error);
/* By id, so that it cannot hit a newer volume of the same name. */
int volume_remove(struct client *client, uint32_t id, struct error *error);
