/* cluster/settings.h: the cluster-wide settings, which `shoal config` changes while everything runs.
 *
 * Each process keeps one copy, under the host's lock. Modules keep a pointer to it and read a value each
 * time they need it. */
#pragma once
#include <stdint.h>

struct settings {
    uint64_t home_lease_ms; /* How long a home may answer alone after a majority heard it. */
    uint64_t lease_ms;      /* How long a silent client keeps its tokens and locks. */
    uint64_t timeout_ms;    /* How long a call waits for the cluster. */
};

#define SETTINGS_DEFAULT ((struct settings){.home_lease_ms = 1000, .lease_ms = 10000, .timeout_ms = 60000})
