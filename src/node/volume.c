#include "node/volume.h"

#include <errno.h>

#include "cluster/placement.h"
#include "cluster/planner.h"
#include "node/survey.h"

struct wish {
    const char *name;
    struct volume_options options;
    const struct survey *survey;
};

static int add_volume(struct catalog *catalog, void *context, struct error *error)
{
    const struct wish *wish = context;
    if (catalog_find_volume(catalog, wish->name))
        return error_set(error, EEXIST, "a volume named %s exists already; choose another name", wish->name);
    g_autofree struct member *founders = g_new(struct member, catalog->nodes->len);
    unsigned count = 0;
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const struct catalog_node *node = catalog->nodes->pdata[i];
        const Wire__NodeReport *report = survey_report(wish->survey, node->member.node);
        if (report && report->registered && placement_counts_on(node) && !node->closed)
            founders[count++] = node->member;
    }
    if (count == 0)
        return error_set(error, EHOSTDOWN, "no node is up and has room for a volume; see `shoal status`");
    planner_add_volume(catalog, wish->name, wish->options.copies, wish->options.block_size, founders, count);
    return 0;
}

/* A node that has just started registers within moments, and should get its share of the volume. */
static bool has_unregistered_node(const struct survey *survey)
{
    for (unsigned i = 0; i < survey->catalog->nodes->len; i++) {
        const struct catalog_node *node = survey->catalog->nodes->pdata[i];
        const Wire__NodeReport *report = survey_report(survey, node->member.node);
        if (report && !report->registered)
            return true;
    }
    return false;
}

static struct survey *survey_founders(struct client *client)
{
    enum { TRIES = 150, PAUSE_MS = 20 };
    struct survey *survey = survey_take(client, NULL);
    for (unsigned try = 0; try < TRIES && has_unregistered_node(survey); try++) {
        host_sleep(client_host(client), PAUSE_MS);
        struct survey *earlier = survey;
        survey = survey_take(client, earlier);
        survey_free(earlier);
    }
    return survey;
}

int volume_create(struct client *client, const char *name, const struct volume_options *options,
                  struct error *error)
{
    struct survey *survey = survey_founders(client);
    struct wish wish = {name,
                        {options->copies ? options->copies : VOLUME_COPIES_DEFAULT,
                         options->block_size ? options->block_size : VOLUME_BLOCK_SIZE_DEFAULT},
                        survey};
    int rc = client_change(client, add_volume, &wish, error);
    survey_free(survey);
    return rc;
}

static int set_copies(struct catalog *catalog, void *context, struct error *error)
{
    const struct wish *wish = context;
    struct catalog_table *volume;
    int rc = catalog_require_volume(catalog, wish->name, &volume, error);
    if (rc == 0)
        volume->shape.copies = wish->options.copies;
    return rc;
}

int volume_set_copies(struct client *client, const char *name, unsigned copies, struct error *error)
{
    return client_change(client, set_copies, &(struct wish){.name = name, .options.copies = copies}, error);
}

static int remove_volume(struct catalog *catalog, void *context, struct error *error G_GNUC_UNUSED)
{
    struct catalog_table *volume = catalog_find_table(catalog, *(uint32_t *)context);
    if (volume)
        g_ptr_array_remove(catalog->tables, volume);
    return 0;
}

int volume_remove(struct client *client, uint32_t id, struct error *error)
{
    return client_change(client, remove_volume, &id, error);
}
