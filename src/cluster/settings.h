/* cluster/settings.h: the cluster-wide settings, which `shoal config` changes while everything runs.
 *
 * Each process keeps one copy, under the host's lock. Modules keep a pointer to it and read a value each
 * time they need it. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#include "base/units.h"

struct settings {
    uint64_t home_lease_ms;           /* How long a home may answer alone after a majority heard it. */
    uint64_t lease_ms;                /* How long a silent client keeps its tokens and locks. */
    uint64_t timeout_ms;              /* How long a call waits for the cluster. */
    uint64_t repair_after_ms;         /* How long a node is down before others take its place. */
    uint64_t repair_bytes_per_second; /* What one node spends on repair and moves. */
    uint64_t gc_grace_ms;             /* How old a block must be before a sweep may take it for abandoned. */
    uint64_t scrub_every_ms;          /* How often a node reads and verifies all its blocks. */
    uint64_t map_cache_entries;       /* How many groups a process remembers the members of. */
    uint64_t gossip_period_ms;
    uint64_t anti_entropy_period_ms; /* How often the holders of blocks compare what they have. */
};

#define SETTINGS_DEFAULT                                                                                     \
    ((struct settings){.home_lease_ms = 1000,                                                                \
                       .lease_ms = 10000,                                                                    \
                       .timeout_ms = 60000,                                                                  \
                       .repair_after_ms = 600000,                                                            \
                       .repair_bytes_per_second = 64 << 20,                                                  \
                       .gc_grace_ms = 3600000,                                                               \
                       .scrub_every_ms = 30 * 86400000ULL,                                                   \
                       .map_cache_entries = 65536,                                                           \
                       .gossip_period_ms = 1000,                                                             \
                       .anti_entropy_period_ms = 5000})

/* How people see one field of struct settings. */
struct setting {
    const char *key, *meaning;
    enum { SETTING_DURATION, SETTING_SIZE, SETTING_NUMBER } unit;
    size_t offset;
    uint64_t min, max;
};

enum { SETTING_COUNT = 10 };
extern const struct setting setting_list[SETTING_COUNT];

/* NULL for an unknown key. */
const struct setting *setting_find(const char *key);
uint64_t setting_get(const struct setting *setting, const struct settings *settings);
struct unit_text setting_format(const struct setting *setting, uint64_t value);
/* Reads a value in the setting's unit, whatever its range. */
int setting_parse(const struct setting *setting, const char *text, uint64_t *value, struct error *error);
/* ERANGE, with nothing changed, outside the setting's own range. */
int setting_set(const struct setting *setting, struct settings *settings, uint64_t value,
                struct error *error);
/* ERANGE when the values do not fit each other. */
int settings_check(const struct settings *settings, struct error *error);
