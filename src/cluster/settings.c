#include "cluster/settings.h"

#include <errno.h>
#include <glib.h>
#include <string.h>

#define SECOND ((uint64_t)1000)
#define MINUTE (60 * SECOND)
#define HOUR (60 * MINUTE)
#define YEAR (HOUR * 24 * 365)
#define FIELD(name) offsetof(struct settings, name)

const struct setting setting_list[SETTING_COUNT] = {
    {"home-lease", "how long a home answers alone; a failover takes about twice this", SETTING_DURATION,
     FIELD(home_lease_ms), 200, MINUTE},
    {"lease", "how long a silent client keeps its tokens and locks", SETTING_DURATION, FIELD(lease_ms),
     SECOND, HOUR},
    {"timeout", "how long a call waits for the cluster before it fails", SETTING_DURATION, FIELD(timeout_ms),
     SECOND, 24 * HOUR},
    {"repair-after", "how long a node is down before its copies are made again elsewhere", SETTING_DURATION,
     FIELD(repair_after_ms), SECOND, YEAR},
    {"repair-rate", "bytes per second that a node spends on repair and moves", SETTING_SIZE,
     FIELD(repair_bytes_per_second), 64 << 10, (uint64_t)1 << 40},
    {"gc-grace", "how old a block must be before it can be collected as abandoned", SETTING_DURATION,
     FIELD(gc_grace_ms), SECOND, YEAR},
    {"scrub-every", "how often a node verifies all its blocks", SETTING_DURATION, FIELD(scrub_every_ms),
     SECOND, 10 * YEAR},
    {"map-cache", "how many groups a node or mount remembers the members of", SETTING_NUMBER,
     FIELD(map_cache_entries), 4, 1 << 24},
    {"gossip-period", "how often a node checks on another and passes on news", SETTING_DURATION,
     FIELD(gossip_period_ms), 50, MINUTE},
    {"anti-entropy-period", "how often the holders of blocks compare what they have", SETTING_DURATION,
     FIELD(anti_entropy_period_ms), 100, 24 * HOUR},
};

const struct setting *setting_find(const char *key)
{
    for (size_t i = 0; i < SETTING_COUNT; i++)
        if (strcmp(setting_list[i].key, key) == 0)
            return &setting_list[i];
    return NULL;
}

uint64_t setting_get(const struct setting *setting, const struct settings *settings)
{
    return G_STRUCT_MEMBER(uint64_t, settings, setting->offset);
}

struct unit_text setting_format(const struct setting *setting, uint64_t value)
{
    if (setting->unit == SETTING_DURATION)
        return duration_format(value);
    if (setting->unit == SETTING_SIZE)
        return size_format_exact(value);
    struct unit_text number;
    g_snprintf(number.text, sizeof number.text, "%" G_GUINT64_FORMAT, value);
    return number;
}

int setting_parse(const struct setting *setting, const char *text, uint64_t *value, struct error *error)
{
    if (setting->unit == SETTING_DURATION)
        return duration_parse(text, value, error);
    if (setting->unit == SETTING_SIZE)
        return size_parse(text, value, error);
    if (!g_ascii_string_to_unsigned(text, 10, 0, INT64_MAX, value, NULL))
        return error_set(error, EINVAL, "'%.100s' is not a whole number", text);
    return 0;
}

int setting_set(const struct setting *setting, struct settings *settings, uint64_t value, struct error *error)
{
    if (value < setting->min || value > setting->max)
        return error_set(error, ERANGE, "%s must be from %s to %s, not %s", setting->key,
                         setting_format(setting, setting->min).text,
                         setting_format(setting, setting->max).text, setting_format(setting, value).text);
    G_STRUCT_MEMBER(uint64_t, settings, setting->offset) = value;
    return 0;
}

int settings_check(const struct settings *settings, struct error *error)
{
    /* A new home honours old tokens for one lease, which is of no use if the old home's outlasts it. */
    if (settings->lease_ms < settings->home_lease_ms)
        return error_set(
            error, ERANGE, "lease (%s) may not be shorter than home-lease (%s); change the other first",
            duration_format(settings->lease_ms).text, duration_format(settings->home_lease_ms).text);
    return 0;
}
