#include "cluster/settings.h"

#include <errno.h>
#include <glib.h>
#include <string.h>

#include "base/units.h"

enum { SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE };

const struct setting setting_list[SETTING_COUNT] = {
    {"home-lease", "how long a home answers alone; a failover takes about twice this",
     offsetof(struct settings, home_lease_ms), 200, MINUTE},
    {"lease", "how long a silent client keeps its tokens and locks", offsetof(struct settings, lease_ms),
     SECOND, HOUR},
    {"timeout", "how long a call waits for the cluster before it fails",
     offsetof(struct settings, timeout_ms), SECOND, 24 * HOUR},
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

int setting_set(const struct setting *setting, struct settings *settings, uint64_t value, struct error *error)
{
    if (value < setting->min || value > setting->max)
        return error_set(error, ERANGE, "%s must be from %s to %s, not %s", setting->key,
                         duration_format(setting->min).text, duration_format(setting->max).text,
                         duration_format(value).text);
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
