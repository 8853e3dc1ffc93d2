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
    *survey = (struct survey){catalog_ref(catalog), id_table_new(free_answer), id_table_new(NULL)};
    return survey;
}

void survey_free(struct survey *survey)
{
    if (!survey)
        return;
    g_hash_table_destroy(survey->homes);
    g_hash_table_destroy(survey->reports);
    catalog_unref(survey->catalog);
    g_free(survey);
}

void survey_add(struct survey *survey, uint64_t node, Wire__NodeReport *report)
{
    struct answer *answer = g_new(struct answer, 1);
    *answer = (struct answer){node, report};
    g_hash_table_replace(survey->reports, &answer->node, answer);
    for (size_t i = 0; i < report->n_groups; i++)
        if (report->groups[i]->home)
            g_hash_table_replace(survey->homes, &report->groups[i]->partition, report->groups[i]);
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

const Wire__GroupReport *survey_home(const struct survey *survey, uint64_t partition)
{
    return g_hash_table_lookup(survey->homes, &partition);
}

uint64_t survey_unsplit(const struct survey *survey, uint64_t partition)
{
    for (unsigned bits = partition_bits(partition) + 1; bits-- > 0;) {
        uint64_t ancestor = partition_ancestor(partition, bits);
        if (survey_home(survey, ancestor))
            return ancestor;
    }
    return partition;
}

bool survey_is_level_voter(const Wire__GroupReport *home, struct member member)
{
    for (size_t i = 0; i < home->n_members; i++) {
        const Wire__MemberReport *status = home->members[i];
        if (status->node == member.node && status->incarnation == member.incarnation)
            return status->votes && status->level;
    }
    return false;
}

unsigned survey_count_answering(const struct survey *survey, const struct member_list *list, unsigned slots)
{
    unsigned count = 0;
    for (unsigned slot = 0; slot < MIN(slots, list->count); slot++)
        count += survey_report(survey, list->members[slot].node) != NULL;
    return count;
}

bool survey_says_down(const struct survey *survey, uint64_t node)
{
    GHashTableIter answers;
    const struct answer *answer;
    g_hash_table_iter_init(&answers, survey->reports);
    while (g_hash_table_iter_next(&answers, NULL, (void **)&answer))
        for (size_t i = 0; i < answer->report->n_down; i++)
            if (answer->report->down[i] == node)
                return true;
    return false;
}
