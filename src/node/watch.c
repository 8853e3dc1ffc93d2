#include "node/watch.h"

#include "node/roster.h"

/* A node that was full gets seats again once this part of it is free, so that it does not flap. */
enum { REOPENING_DIVISOR = 16 };

bool watch_is_blind(const struct survey *survey)
{
    unsigned expected = 0, silent = 0;
    for (unsigned i = 0; i < survey->catalog->nodes->len; i++) {
        const struct catalog_node *node = survey->catalog->nodes->pdata[i];
        if (node->member.incarnation == 0 || node->absent)
            continue;
        expected++;
        silent += !survey_report(survey, node->member.node);
    }
    return 2 * silent > expected;
}

static bool is_closed(const struct catalog_node *node, const Wire__NodeReport *report)
{
    return report->full || (node->closed && report->free_bytes < report->used_bytes / REOPENING_DIVISOR);
}

bool watch_mark_nodes(struct catalog *catalog, const struct survey *survey, const GArray *overdue)
{
    bool changed = false;
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        struct catalog_node *node = catalog->nodes->pdata[i];
        const Wire__NodeReport *report = survey_report(survey, node->member.node);
        bool absent = !report && (node->absent || roster_includes(overdue, node->member.node));
        bool closed = report ? is_closed(node, report) : node->closed;
        changed |= node->absent != absent || node->closed != closed;
        node->absent = absent;
        node->closed = closed;
    }
    return changed;
}
