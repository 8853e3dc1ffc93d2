#include "node/health.h"

#include "base/log.h"
#include "base/units.h"
#include "cluster/placement.h"
#include "cluster/planner.h"
#include "node/moves.h"
#include "node/roster.h"

/* Counts of groups, unless they say otherwise. */
struct tally {
    const struct survey *survey, *earlier;
    unsigned groups;
    unsigned without_majority, electing;
    unsigned missing_member; /* A planned member is down. */
    unsigned catching_up;    /* One is up, but does not vote yet or lacks records or blocks. */
    unsigned moving;         /* Nothing lacks, but members or blocks are not where the plan wants them. */
    unsigned cramped;        /* A full holder lacks blocks, and no spare has taken them. */
    unsigned splitting, tidying;
    unsigned to_repair; /* A copy lacks, and the planner has found a place for it. */
    unsigned to_move;   /* Nothing lacks, and the members are to change. */
    uint64_t bytes_to_copy;
    unsigned nodes_down, nodes_starting, nodes_with_other_catalog;
    bool plans_pending;
    bool plans_short; /* The steward is about to give some group more members. */
};

const char *health_name(enum health health)
{
    static const char *const names[] = {"ok", "degraded", "unavailable"};
    return names[health];
}

static const char *plural(unsigned count)
{
    return count == 1 ? "" : "s";
}

/* Takes both texts. */
static void warn(struct assessment *assessment, char *problem, char *cure)
{
    g_array_append_vals(assessment->warnings, &(struct warning){problem, cure}, 1);
}

static void clear_warning(void *data)
{
    struct warning *warning = data;
    g_free(warning->problem);
    g_free(warning->cure);
}

/* ---- Groups ---- */

/* Whether `node` lacks blocks that `other` has had for a while. */
static bool lacks_blocks_of(const struct tally *tally, uint64_t partition, uint64_t node, uint64_t other)
{
    const Wire__GroupReport *before = tally->earlier ? survey_group(tally->earlier, other, partition) : NULL;
    uint64_t had = survey_group(tally->survey, other, partition)->blocks;
    return !before || survey_group(tally->survey, node, partition)->blocks < MIN(had, before->blocks);
}

/* A full holder may lack blocks, and spares then keep them instead. */
static void compare_blocks(struct tally *tally, const struct catalog_group *group, bool *behind, bool *moving)
{
    bool spare_has_blocks = false;
    uint64_t holders[GROUP_VOTERS_MAX], most = 0, least_if_full = UINT64_MAX;
    unsigned count = 0;
    for (unsigned slot = 0; slot < group->plan.count; slot++) {
        uint64_t node = group->plan.members[slot].node;
        const Wire__GroupReport *status = survey_group(tally->survey, node, group->partition);
        if (!status)
            continue;
        most = MAX(most, status->blocks);
        if (!status->holder)
            spare_has_blocks |= status->blocks > 0;
        else if (survey_report(tally->survey, node)->full)
            least_if_full = MIN(least_if_full, status->blocks);
        else
            holders[count++] = node;
    }
    *moving |= spare_has_blocks && least_if_full == UINT64_MAX;
    tally->cramped += !spare_has_blocks && least_if_full < most;
    for (unsigned i = 0; i < count; i++) {
        for (unsigned j = 0; j < count; j++) {
            if (survey_group(tally->survey, holders[i], group->partition)->digest ==
                survey_group(tally->survey, holders[j], group->partition)->digest)
                continue;
            *moving = true;
            *behind |= lacks_blocks_of(tally, group->partition, holders[i], holders[j]);
        }
    }
}

/* A move takes no copy away: the member that is being replaced is still there, and level. */
static bool has_member_to_spare(const struct catalog_group *group, const Wire__GroupReport *home)
{
    unsigned level = 0;
    for (size_t i = 0; i < home->n_members; i++)
        level += home->members[i]->votes && home->members[i]->level;
    bool leaver = false;
    for (size_t i = 0; i < home->n_members; i++)
        leaver |= member_list_find(&group->plan, home->members[i]->node) < 0 && home->members[i]->level;
    return leaver && level >= group->plan.count;
}

/* Members do not all split at the same moment. */
static bool holds_part_of(const Wire__NodeReport *report, uint64_t partition)
{
    for (size_t i = 0; report && i < report->n_groups; i++)
        if (partition_covers(report->groups[i]->partition, partition) ||
            partition_covers(partition, report->groups[i]->partition))
            return true;
    return false;
}

static void tally_homeless(struct tally *tally, const struct catalog_group *group)
{
    unsigned present = 0;
    for (unsigned slot = 0; slot < group->plan.count; slot++)
        present +=
            holds_part_of(survey_report(tally->survey, group->plan.members[slot].node), group->partition);
    ++*(2 * present > group->plan.count ? &tally->electing : &tally->without_majority);
}

static void tally_group(struct tally *tally, const struct catalog_group *planned)
{
    /* Until it has split, the parent keeps the child's data. */
    struct catalog_group group = *planned;
    group.partition = survey_unsplit(tally->survey, planned->partition);
    const struct member_list *plan = &group.plan;
    const Wire__GroupReport *home = survey_home(tally->survey, group.partition);
    bool underway = group.arriving != 0 || !member_list_equal(plan, &group.goal);
    tally->groups++;
    if (!home) {
        tally_homeless(tally, &group);
        return;
    }

    bool missing = false, behind = false,
         moving = underway || !home->as_planned || home->n_members > plan->count;
    for (unsigned slot = 0; slot < plan->count; slot++) {
        uint64_t node = plan->members[slot].node;
        const Wire__GroupReport *status = survey_group(tally->survey, node, group.partition);
        tally->bytes_to_copy += status ? status->outstanding_bytes : 0;
        if (!survey_report(tally->survey, node))
            missing = true;
        else if (!survey_is_level_voter(home, plan->members[slot]))
            behind = true;
    }
    if (partition_half(group.partition) == HALF_BLOCKS)
        compare_blocks(tally, &group, &behind, &moving);
    behind &= !has_member_to_spare(&group, home);
    tally->missing_member += missing;
    tally->catching_up += behind;
    tally->splitting += group.partition != planned->partition;
    tally->moving += moving && !behind && !missing;
    tally->to_repair += underway && (behind || missing);
    tally->to_move += underway && !behind && !missing;
    tally->tidying += home->tidying;
}

/* ---- Nodes ---- */

static void assess_node(struct assessment *assessment, struct tally *tally, const struct catalog_node *node)
{
    const Wire__NodeReport *report = survey_report(tally->survey, node->member.node);
    if (!report && node->member.incarnation == 0) {
        warn(assessment, g_strdup_printf("%s has joined but has never run", node->name),
             g_strdup("start it with `shoal serve` on its folder"));
    } else if (!report && node->absent && roster_count_duties(tally->survey, node->member.node) == 0) {
        warn(assessment, g_strdup_printf("%s is down, and other nodes have taken its place", node->name),
             g_strdup_printf("start it again, or if it is gone for good, run `shoal node remove %s`",
                             node->name));
    } else if (!report) {
        tally->nodes_down++;
        warn(assessment, g_strdup_printf("%s at %s does not answer", node->name, node->address),
             g_strdup("start it with `shoal serve` on its folder, or check its machine and the network"));
        g_ptr_array_add(assessment->outstanding, g_strdup_printf("%s is down", node->name));
    } else {
        tally->nodes_starting += !report->registered || node->member.incarnation == 0;
        tally->nodes_with_other_catalog += report->generation != tally->survey->catalog->generation;
        tally->plans_pending |= node->absent;
        if (node->draining && report->n_groups > 0)
            g_ptr_array_add(assessment->outstanding, g_strdup_printf("%s is draining", node->name));
        if (report->disk_failure[0]) {
            g_autofree char *cause = log_escape(report->disk_failure);
            warn(assessment, g_strdup_printf("%s takes no blocks, as its disk fails: %s", node->name, cause),
                 g_strdup_printf("run `shoal node drain %s`, and replace the disk", node->name));
        } else if (report->full) {
            warn(assessment,
                 g_strdup_printf("%s is full, with %s of %s used", node->name,
                                 size_format(report->used_bytes).text,
                                 size_format(report->capacity_bytes).text),
                 g_strdup("delete files, add a node, or make room on its disk"));
        }
    }
}

/* ---- The cluster's shape ---- */

/* The fewest copies that any volume has now, as opposed to wants; 0 without a volume. */
static unsigned fewest_copies(const struct catalog *catalog)
{
    unsigned fewest = 0;
    for (unsigned i = 1; i < catalog->tables->len; i++) {
        const struct catalog_table *volume = catalog->tables->pdata[i];
        unsigned copies = catalog_planned_copies(volume);
        fewest = fewest == 0 ? copies : MIN(fewest, copies);
    }
    return fewest;
}

/* Such a group cannot come back by itself once those members have all restarted. */
static bool has_group_resting_on_memory(const struct catalog *catalog)
{
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++) {
            const struct member_list *plan = &table->groups[j].plan;
            unsigned in_memory = 0;
            for (unsigned slot = 0; slot < plan->count; slot++) {
                const struct catalog_node *node = catalog_find_node(catalog, plan->members[slot].node);
                in_memory += node && node->in_memory;
            }
            if (2 * in_memory >= plan->count)
                return true;
        }
    }
    return false;
}

static void assess_shape(struct assessment *assessment, const struct catalog *catalog)
{
    static const char add_node[] = "add a node with `shoal join` and `shoal serve`";
    unsigned served = 0;
    for (unsigned i = 0; i < catalog->nodes->len; i++)
        served += placement_counts_on(catalog->nodes->pdata[i]);
    if (catalog_find_group(catalog, CATALOG_PARTITION)->plan.count == 2)
        warn(assessment,
             g_strdup("with only two nodes, losing either one stops strict volumes until it returns"),
             g_strdup(add_node));
    for (unsigned i = 1; i < catalog->tables->len; i++) {
        const struct catalog_table *volume = catalog->tables->pdata[i];
        unsigned copies = catalog_planned_copies(volume);
        if (copies < volume->shape.copies && served < MAX(volume->shape.copies, PLANNER_WIDTH_MIN))
            warn(assessment,
                 g_strdup_printf("volume %s has only %u of its %u copies, for want of nodes", volume->name,
                                 copies, volume->shape.copies),
                 g_strdup(add_node));
    }
    if (has_group_resting_on_memory(catalog))
        warn(
            assessment,
            g_strdup("half or more of some groups' members keep their data in memory; if they stop together, "
                     "those groups are lost for good"),
            g_strdup("keep only data that you can make again here, or build the cluster from nodes on disk"));
}

/* ---- The verdict ---- */

static void note_outstanding(struct assessment *assessment, unsigned count, const char *noun,
                             const char *state)
{
    if (count > 0)
        g_ptr_array_add(assessment->outstanding,
                        g_strdup_printf("%u %s%s %s", count, noun, plural(count), state));
}

static void list_outstanding(struct assessment *assessment, const struct tally *tally)
{
    note_outstanding(assessment, tally->without_majority, "partition", "without a majority");
    note_outstanding(assessment, tally->electing, "partition", "choosing a home");
    note_outstanding(assessment, tally->missing_member, "partition", "short of a member");
    note_outstanding(assessment, tally->catching_up, "partition", "catching up");
    note_outstanding(assessment, tally->moving, "partition", "moving members or blocks");
    note_outstanding(assessment, tally->splitting, "partition", "splitting");
    note_outstanding(assessment, tally->tidying, "partition", "tidying up");
    note_outstanding(assessment, tally->nodes_starting, "node", "not yet registered");
    note_outstanding(assessment, tally->nodes_with_other_catalog, "node",
                     "following a change of the catalog");
    if (tally->bytes_to_copy > 0 && tally->catching_up + tally->moving > 0)
        g_ptr_array_add(assessment->outstanding,
                        g_strdup_printf("%s being copied", size_format(tally->bytes_to_copy).text));
    if (tally->plans_pending)
        g_ptr_array_add(assessment->outstanding, g_strdup("the steward has yet to plan for a change"));
}

static char *summarise_ok(const struct catalog *catalog)
{
    unsigned copies = fewest_copies(catalog);
    if (copies == 0)
        return g_strdup(
            "The cluster works, and holds no data yet. Make a volume with `shoal volume create`.");
    if (copies == 1)
        return g_strdup(
            "Your data is whole, but not safe from the loss of a node: some of it has only one copy.");
    if (has_group_resting_on_memory(catalog))
        return g_strdup(
            "Your data is whole, but not safe from a power cut: too much of it is only in memory.");
    return g_strdup_printf("Your data is safe: all of it is on at least %u nodes.", copies);
}

static void judge(struct assessment *assessment, const struct tally *tally)
{
    unsigned homeless = tally->without_majority + tally->electing;
    bool changing =
        tally->catching_up > 0 || tally->nodes_starting > 0 || tally->plans_short || tally->to_repair > 0;
    assessment->steady = homeless == 0 && !changing;
    assessment->nodes_down = tally->nodes_down;
    assessment->progress = (struct progress_of_plans){tally->groups, tally->to_repair, tally->to_move,
                                                      tally->splitting, tally->bytes_to_copy};
    if (homeless > 0) {
        assessment->health = HEALTH_UNAVAILABLE;
        assessment->passing = tally->without_majority == 0;
        assessment->summary =
            g_strdup_printf("Your data is unavailable: %u of %u partitions cannot be read or written.",
                            homeless, tally->groups);
        if (tally->without_majority > 0)
            warn(assessment, g_strdup("most members of some groups are down or have lost their data"),
                 g_strdup("bring back the nodes that are down; work resumes by itself"));
        else
            warn(assessment, g_strdup("some groups have no home, although most of their members are up"),
                 g_strdup("wait a few seconds; if it lasts, check that the nodes can reach each other"));
    } else if (tally->nodes_down > 0 || changing) {
        assessment->health = HEALTH_DEGRADED;
        assessment->passing = tally->nodes_down == 0;
        assessment->summary =
            tally->nodes_down > 0
                ? g_strdup_printf(
                      "Your data is less safe than it should be: %u of %u nodes cannot be reached.",
                      tally->nodes_down, catalog_count_served(tally->survey->catalog))
                : g_strdup("Your data is less safe than it should be: some copies are still being made.");
        if (changing)
            warn(assessment, g_strdup("some copies are behind, or are still being made"),
                 g_strdup("leave the nodes running; `shoal wait` returns when they are done"));
    } else if (tally->cramped > 0) {
        assessment->health = HEALTH_DEGRADED;
        assessment->summary =
            g_strdup("Your data is less safe than it should be: full nodes have no room for their copies.");
    } else {
        assessment->summary = summarise_ok(tally->survey->catalog);
    }
}

/* Finds what the steward has yet to do about the catalog as it is. */
static void compare_with_planner(struct tally *tally)
{
    const struct catalog *catalog = tally->survey->catalog;
    g_autoptr(catalog_t) replanned = catalog_copy(catalog);
    tally->plans_pending = planner_adjust(replanned) || moves_has_split_ahead(catalog);
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *now = catalog->tables->pdata[i], *next = replanned->tables->pdata[i];
        for (unsigned j = 0; j < now->group_count; j++)
            tally->plans_short |= next->groups[j].goal.count > now->groups[j].plan.count;
    }
}

void assessment_init(struct assessment *assessment, const struct survey *survey, const struct survey *earlier)
{
    *assessment = (struct assessment){.warnings = g_array_new(FALSE, FALSE, sizeof(struct warning)),
                                      .outstanding = g_ptr_array_new_with_free_func(g_free)};
    g_array_set_clear_func(assessment->warnings, clear_warning);
    const struct catalog *catalog = survey->catalog;
    struct tally tally = {.survey = survey, .earlier = earlier};
    compare_with_planner(&tally);

    for (unsigned i = 0; i < catalog->nodes->len; i++)
        assess_node(assessment, &tally, catalog->nodes->pdata[i]);
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++)
            tally_group(&tally, &table->groups[j]);
    }
    list_outstanding(assessment, &tally);
    judge(assessment, &tally);
    assess_shape(assessment, catalog);
}

void assessment_fini(struct assessment *assessment)
{
    g_free(assessment->summary);
    g_array_unref(assessment->warnings);
    g_ptr_array_unref(assessment->outstanding);
}
