/* cluster/settings.h: the cluster-wide settings, which `shoal config` changes while everything runs.
 *
 * Each process keeps one copy, under the host's lock. Modules keep a pointer to it and read a value each
 * time they need it. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#include "base/error.h"

struct settings {
    uint64_t home_lease_ms; /* How long a home may answer alone after a majority heard it. */
    uint64_t lease_ms;      /* How long a silent client keeps its tokens and locks. */
    uint64_t timeout_ms;    /* How long a call waits for the cluster. */
};

#define SETTINGS_DEFAULT ((struct settings){.home_lease_ms = 1000, .lease_ms = 10000, .timeout_ms = 60000})

/* How people see one field of struct settings. So far each is a duration. */
struct setting {
    const char *key, *meaning;
    size_t offset;
    uint64_t min, max;
};

enum { SETTING_COUNT = 3 };
extern const struct setting setting_list[SETTING_COUNT];

/* NULL for an unknown key. */
const struct setting *setting_find(const char *key);
uint64_t setting_get(const struct setting *setting, const struct settings *settings);
/* ERANGE, with nothing changed, outside the setting's own range. */
int setting_set(const struct setting *setting, struct settings *settings, uint64_t value,
                struct error *error);
/* ERANGE when the values do not fit each other. */
int settings_check(const struct settings *settings, struct error *error);
