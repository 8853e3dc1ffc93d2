#include "node/survey.h"

#include <stdlib.h>

#include "base/protobuf.h"

struct answer {
    uint64_t node;
    Wire__NodeReport *report;
};

static void free_answer(void *data)
{
    struct answer *answer = data;
    protobuf_free(answer->report);
    g_free(answer);
}

struct survey *survey_new(struct catalog *catalog)
{
    struct survey *survey = g_new(struct survey, 1);
    *survey = (struct survey){catalog_ref(catalog), id_table_new(free_answer)};
    return survey;
}

void survey_free(struct survey *survey)
{
    if (!survey)
        return;
    g_hash_table_destroy(survey->reports);
    catalog_unref(survey->catalog);
    g_free(survey);
}

void survey_add(struct survey *survey, uint64_t node, Wire__NodeReport *report)
{
    struct answer *answer = g_new(struct answer, 1);
    *answer = (struct answer){node, report};
    g_hash_table_replace(survey->reports, &answer->node, answer);
}

const Wire__NodeReport *survey_report(const struct survey *survey, uint64_t node)
{
    const struct answer *answer = g_hash_table_lookup(survey->reports, &node);
    return answer ? answer->report : NULL;
}

static int compare_partition(const void *key, const void *element)
{
    uint64_t wanted = *(const uint64_t *)key, found = (*(Wire__GroupReport *const *)element)->partition;
    return (wanted > found) - (wanted < found);
}

const Wire__GroupReport *survey_group(const struct survey *survey, uint64_t node, uint64_t partition)
{
    const Wire__NodeReport *report = survey_report(survey, node);
    if (!report || report->n_groups == 0)
        return NULL;
    Wire__GroupReport **found =
        bsearch(&partition, report->groups, report->n_groups, sizeof *report->groups, compare_partition);
    return found ? *found : NULL;
}
