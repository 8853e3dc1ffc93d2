#include "node/moves.h"

#include "cluster/planner.h"

struct candidate {
    struct catalog_group *group;
    struct step step;
    bool repairs;
    unsigned live_copies;
};

/* What one node is fetching. */
struct intake {
    uint64_t node;
    unsigned moves;
};

struct advance {
    struct catalog *catalog;
    const struct survey *survey;
    GArray *candidates;
    GHashTable *intakes;
};

static bool wants_split(const struct catalog *catalog, const struct catalog_table *table, enum half half)
{
    return planner_wanted_bits(catalog, table, half) > table->shape.bits[half];
}

bool moves_has_split_ahead(const struct catalog *catalog)
{
    for (unsigned i = 0; i < catalog->tables->len; i++)
        if (wants_split(catalog, catalog->tables->pdata[i], HALF_RECORDS) ||
            wants_split(catalog, catalog->tables->pdata[i], HALF_BLOCKS))
            return true;
    return false;
}

bool moves_are_wanted(const struct catalog *catalog)
{
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++)
            if (table->groups[j].arriving != 0 ||
                !member_list_equal(&table->groups[j].plan, &table->groups[j].goal))
                return true;
    }
    return moves_has_split_ahead(catalog);
}

/* ---- What the survey says of a group ---- */

/* The planned members vote, and there are no others. While the plan names a node that is given up, the group
 * can do no more than seat the rest. */
static bool follows_plan(const struct advance *advance, const struct catalog_group *group)
{
    const Wire__GroupReport *home = survey_home(advance->survey, group->partition);
    if (!home)
        return false;
    bool whole = true;
    for (unsigned slot = 0; slot < group->plan.count; slot++) {
        struct member member = group->plan.members[slot];
        if (planner_has_given_up(advance->catalog, member.node))
            whole = false;
        else if (survey_report(advance->survey, member.node) && !survey_is_level_voter(home, member))
            return false;
    }
    if (!whole)
        return true;
    for (size_t i = 0; i < home->n_members; i++)
        if (member_list_find(&group->plan, home->members[i]->node) < 0)
            return false;
    return home->as_planned && home->n_members == group->plan.count;
}

/* A new holder takes a moment to learn what it lacks. Blocks on their way always make a small difference. */
static bool lags_far(const struct advance *advance, const struct catalog_group *group,
                     const Wire__GroupReport *status)
{
    for (unsigned slot = 0; slot < group->plan.count; slot++) {
        const Wire__GroupReport *other =
            survey_group(advance->survey, group->plan.members[slot].node, group->partition);
        if (other && other->blocks > 2 * status->blocks)
            return true;
    }
    return false;
}

static bool has_arrived(const struct advance *advance, const struct catalog_group *group)
{
    const Wire__GroupReport *status = survey_group(advance->survey, group->arriving, group->partition);
    if (!status || !follows_plan(advance, group))
        return false;
    if (partition_half(group->partition) == HALF_RECORDS ||
        survey_report(advance->survey, group->arriving)->full)
        return true;
    int slot = member_list_find(&group->plan, group->arriving);
    bool holds = slot >= 0 && (unsigned)slot < planner_holders(advance->catalog, group->partition);
    return !holds || (status->holder && status->outstanding_bytes == 0 && !lags_far(advance, group, status));
}

/* ---- Steps ---- */

static struct intake *intake_of(struct advance *advance, uint64_t node)
{
    struct intake *intake = g_hash_table_lookup(advance->intakes, &node);
    if (!intake) {
        intake = g_new(struct intake, 1);
        *intake = (struct intake){.node = node};
        g_hash_table_insert(advance->intakes, &intake->node, intake);
    }
    return intake;
}

static bool may_step(const struct advance *advance, const struct candidate *candidate)
{
    const struct catalog_group *group = candidate->group;
    const struct step *step = &candidate->step;
    if (!survey_home(advance->survey, group->partition))
        return false;
    if (step->arriving != 0 && !survey_report(advance->survey, step->arriving))
        return false;
    /* With nobody to copy from, the data is waited for until its node is removed. */
    if (candidate->live_copies == 0 && catalog_find_node(advance->catalog, step->leaving) &&
        step->leaving != group->arriving)
        return false;
    /* A step that cannot finish is replaced by another. */
    if (group->arriving != 0)
        return step->leaving == group->arriving ||
               (candidate->repairs && planner_has_given_up(advance->catalog, group->arriving));
    if (candidate->repairs)
        return true;
    /* While a member is down, the only one to leave is that member. */
    unsigned down =
        group->plan.count - survey_count_answering(advance->survey, &group->plan, group->plan.count);
    bool leaver_is_down = step->leaving != 0 && !survey_report(advance->survey, step->leaving);
    return follows_plan(advance, group) &&
           (down == 0 || leaver_is_down || step->plan.count > group->plan.count);
}

static void consider_group(struct advance *advance, struct catalog_group *group)
{
    if (group->arriving != 0 && has_arrived(advance, group))
        group->arriving = 0;
    /* A group without a home moves nothing, so it takes none of the arriving node's strength. */
    if (group->arriving != 0 && survey_home(advance->survey, group->partition))
        intake_of(advance, group->arriving)->moves++;
    if (member_list_equal(&group->plan, &group->goal))
        return;
    struct candidate candidate = {.group = group, .step = planner_step(advance->catalog, group)};
    candidate.repairs =
        candidate.step.leaving != 0 && planner_has_given_up(advance->catalog, candidate.step.leaving);
    candidate.live_copies = survey_count_answering(advance->survey, &group->plan,
                                                   planner_holders(advance->catalog, group->partition));
    if (may_step(advance, &candidate))
        g_array_append_val(advance->candidates, candidate);
}

/* Of equals, records come before blocks: nothing can be read without them. */
static int compare_urgency(const void *a, const void *b)
{
    const struct candidate *first = a, *second = b;
    if (first->repairs != second->repairs)
        return first->repairs ? -1 : 1;
    if (first->live_copies != second->live_copies)
        return first->live_copies < second->live_copies ? -1 : 1;
    return (int)partition_half(first->group->partition) - (int)partition_half(second->group->partition);
}

static void take_step(struct advance *advance, const struct candidate *candidate)
{
    struct catalog_group *group = candidate->group;
    const struct step *step = &candidate->step;
    if (step->arriving == 0) {
        group->plan = group->goal = step->plan;
        return;
    }
    struct intake *intake = intake_of(advance, step->arriving);
    /* Repair has room of its own, beyond what other moves can take up. */
    if (intake->moves >= (candidate->repairs ? MOVES_PER_NODE : MOVES_PER_NODE - MOVES_FOR_REPAIR))
        return;
    intake->moves++;
    group->plan = step->plan;
    group->arriving = step->arriving;
}

/* ---- Splits ---- */

static bool is_at_rest(const struct advance *advance, const struct catalog_table *table, enum half half)
{
    const struct catalog_group *groups = catalog_half(table, half);
    for (const struct catalog_group *group = groups; group < groups + (1U << table->shape.bits[half]);
         group++)
        if (group->arriving != 0 || !member_list_equal(&group->plan, &group->goal) ||
            !follows_plan(advance, group))
            return false;
    return true;
}

/* One half at most, so that the change fits in a transaction. */
static bool split_a_half(struct advance *advance)
{
    for (unsigned i = 0; i < advance->catalog->tables->len; i++) {
        struct catalog_table *table = advance->catalog->tables->pdata[i];
        for (enum half half = HALF_RECORDS; half <= HALF_BLOCKS; half++) {
            if (wants_split(advance->catalog, table, half) && is_at_rest(advance, table, half)) {
                catalog_split(table, half, planner_wanted_bits(advance->catalog, table, half));
                return true;
            }
        }
    }
    return false;
}

void moves_advance(struct catalog *catalog, const struct survey *survey)
{
    g_autoptr(GArray) candidates = g_array_new(FALSE, FALSE, sizeof(struct candidate));
    g_autoptr(GHashTable) intakes = id_table_new(g_free);
    struct advance advance = {catalog, survey, candidates, intakes};
    if (split_a_half(&advance))
        return;
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++)
            consider_group(&advance, &table->groups[j]);
    }
    g_array_sort(candidates, compare_urgency);
    for (unsigned i = 0; i < candidates->len; i++)
        take_step(&advance, &g_array_index(candidates, struct candidate, i));
}
