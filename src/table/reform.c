/* The caller's side of re-forming groups: it surveys the nodes, judges each group and gives the orders. */
#include "table/reform.h"

#include <assert.h>
#include <errno.h>

#include "base/protobuf.h"
#include "table/raft.h"

enum {
    ERRANDS_AT_ONCE = 64,
    ANSWER_MS = 2000,
    PAUSE_MS = 150,
    SILENCES_MAX = 4,
    ATTEMPTS_MAX = 100,
};

/* ---- Errands: requests that are repeated until they are done ---- */

struct errands {
    struct host *host;
    unsigned running;
    struct condition ended;
};

struct errand {
    struct errands *errands;
    struct request request; /* To node 0 for none. */
    unsigned attempts, silences;
    struct timer timer;
    struct message *reply; /* NULL unless it was done. */
};

static void send_errand(void *context);

static void on_errand_answered(void *context, struct message *message)
{
    struct errand *errand = context;
    struct errands *errands = errand->errands;
    errand->silences += !message;
    if (message && ((const Wire__GroupStandings *)message->body)->done)
        errand->reply = message;
    else if (message)
        message_free(message);
    if (!errand->reply && errand->silences < SILENCES_MAX && ++errand->attempts < ATTEMPTS_MAX) {
        timer_start(errands->host, &errand->timer, PAUSE_MS, send_errand, errand);
        return;
    }
    errands->running--;
    condition_wake_all(errands->host, &errands->ended);
}

static void send_errand(void *context)
{
    struct errand *errand = context;
    errand->request.reply_type = &wire__group_standings__descriptor;
    errand->request.timeout_ms = ANSWER_MS;
    host_request(errand->errands->host, &errand->request, on_errand_answered, errand);
}

static void run_errands(struct host *host, struct errand *list, size_t count)
{
    struct errands errands = {.host = host};
    for (size_t next = 0; next < count || errands.running > 0;) {
        if (next == count || errands.running == ERRANDS_AT_ONCE) {
            condition_wait(host, &errands.ended, ANSWER_MS);
        } else if (list[next++].request.to != 0) {
            list[next - 1].errands = &errands;
            errands.running++;
            send_errand(&list[next - 1]);
        }
    }
}

static void errands_free(struct errand *list, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (list[i].reply)
            message_free(list[i].reply);
    g_free(list);
}

/* ---- Judging ---- */

struct findings {
    const struct reform *reform;
    struct errand *surveys; /* As reform->nodes. */
    uint64_t term;          /* Of the new generation. */
};

static bool is_lost(const struct reform *reform, uint64_t node)
{
    for (size_t i = 0; i < reform->lost_count; i++)
        if (reform->lost[i] == node)
            return true;
    return false;
}

/* NULL for a node that did not answer. */
static const Wire__GroupStandings *answer_of(const struct findings *findings, uint64_t node)
{
    for (size_t i = 0; i < findings->reform->node_count; i++)
        if (findings->reform->nodes[i] == node && findings->surveys[i].reply)
            return findings->surveys[i].reply->body;
    return NULL;
}

struct best {
    struct member member;
    const Wire__GroupStanding *standing; /* NULL when nobody has anything. */
    bool has_split;                      /* Further than the caller knows. */
};

/* Logs go on across splits, so an ancestor's compares with its child's. */
static bool is_ahead(const Wire__GroupStanding *a, const Wire__GroupStanding *b)
{
    return position_is_before((struct position){b->last_index, b->last_term},
                              (struct position){a->last_index, a->last_term});
}

static bool is_sound(const Wire__GroupStanding *standing)
{
    return standing->whole || standing->remnant;
}

static bool is_better(const Wire__GroupStanding *a, const Wire__GroupStanding *b)
{
    if (is_sound(a) != is_sound(b))
        return is_sound(a);
    return is_ahead(a, b) || (!is_ahead(b, a) && a->whole && !b->whole);
}

static struct best find_best(const struct findings *findings, uint64_t partition)
{
    struct best best = {0};
    for (size_t i = 0; i < findings->reform->node_count; i++) {
        const struct message *reply = findings->surveys[i].reply;
        const Wire__GroupStandings *answer = reply ? reply->body : NULL;
        for (size_t j = 0; answer && j < answer->n_standings; j++) {
            const Wire__GroupStanding *standing = answer->standings[j];
            if (!partition_is_valid(standing->partition))
                continue;
            if (!partition_covers(standing->partition, partition)) {
                best.has_split |= partition_covers(partition, standing->partition);
            } else if (!best.standing || is_better(standing, best.standing)) {
                best.standing = standing;
                best.member = (struct member){findings->reform->nodes[i], answer->incarnation};
            }
        }
    }
    return best;
}

/* Drops the lost, and keeps the silent as learners, so that the new generation does not wait for them. */
static void keep_survivors(const struct findings *findings, struct reform_group *group,
                           struct membership *members)
{
    unsigned kept = 0;
    group->voters = members->voters;
    for (unsigned i = 0; i < members->count; i++) {
        struct seat seat = members->seats[i];
        const Wire__GroupStandings *answer = answer_of(findings, seat.member.node);
        if (is_lost(findings->reform, seat.member.node) ||
            (answer && answer->incarnation != seat.member.incarnation)) {
            group->lost_voters += seat.votes;
            continue;
        }
        group->silent_voters += seat.votes && !answer;
        seat.votes &= answer != NULL;
        members->seats[kept++] = seat;
    }
    members->count = kept;
}

static void seat_founder(struct membership *members, struct member founder)
{
    unsigned taken = 0;
    unsigned at = MIN(members->count, GROUP_MEMBERS_MAX - 1);
    for (unsigned i = 0; i < members->count; i++) {
        taken |= (unsigned)members->seats[i].votes << members->seats[i].slot;
        at = member_equal(members->seats[i].member, founder) ? i : at;
    }
    if (!membership_has_voter(members, founder))
        members->seats[at] = (struct seat){founder, true, (unsigned)g_bit_nth_lsf(~taken, -1)};
    members->count = MAX(members->count, at + 1);
    membership_arrange(members);
}

/* The first planned node that answers, or else any. */
static struct member choose_founder(const struct findings *findings, const struct reform_group *group)
{
    const struct reform *reform = findings->reform;
    for (size_t i = 0; i < group->planned_count + reform->node_count; i++) {
        uint64_t node =
            i < group->planned_count ? group->planned[i] : reform->nodes[i - group->planned_count];
        const Wire__GroupStandings *answer = answer_of(findings, node);
        if (answer)
            return (struct member){node, answer->incarnation};
    }
    return (struct member){0};
}

/* One that has erased the group, or has a longer log that it cannot use, would refuse its vote. */
static unsigned count_supporters(const struct findings *findings, const struct membership *members,
                                 const struct best *best, uint64_t partition)
{
    unsigned count = 0;
    for (unsigned i = 0; i < members->count; i++) {
        const Wire__GroupStandings *answer =
            members->seats[i].votes ? answer_of(findings, members->seats[i].member.node) : NULL;
        for (size_t j = 0; answer && j < answer->n_standings; j++) {
            const Wire__GroupStanding *standing = answer->standings[j];
            count += partition_is_valid(standing->partition) &&
                     partition_covers(standing->partition, partition) && !is_ahead(standing, best->standing);
        }
    }
    return count;
}

static enum reform_outcome outcome_of(const struct findings *findings, const struct reform_group *group,
                                      const struct best *best, unsigned supporters)
{
    bool is_planned = false;
    bool planned_are_silent = false;
    for (unsigned i = 0; i < group->planned_count; i++) {
        is_planned |= group->planned[i] == best->member.node;
        planned_are_silent |=
            !is_lost(findings->reform, group->planned[i]) && !answer_of(findings, group->planned[i]);
    }
    bool whole = best->standing && best->standing->whole;
    if (best->has_split)
        return REFORM_PUT_OFF;
    if (supporters + group->silent_voters > group->voters / 2 && (whole || group->silent_voters > 0))
        return REFORM_INTACT;
    /* One that is not planned may have left long ago, and the group be alive among the silent. */
    if (whole)
        return is_planned || !planned_are_silent ? REFORM_RESUMED : REFORM_PUT_OFF;
    if (planned_are_silent || group->silent_voters > 0)
        return REFORM_PUT_OFF;
    if (!best->standing)
        return REFORM_EMPTIED;
    return best->standing->remnant ? REFORM_RESUMED : REFORM_SALVAGED;
}

/* Returns the packed members of the new generation, or NULL if there is to be none. */
static GBytes *judge(const struct findings *findings, struct reform_group *group)
{
    struct best best = find_best(findings, group->partition);
    struct membership members;
    if (!best.standing || !membership_unpack(slice_of_field(best.standing->membership), &members))
        members = (struct membership){0};
    group->survivor = group->lost_voters = group->silent_voters = 0;
    keep_survivors(findings, group, &members);
    group->outcome =
        outcome_of(findings, group, &best, count_supporters(findings, &members, &best, group->partition));
    if (group->outcome == REFORM_INTACT || group->outcome == REFORM_PUT_OFF)
        return NULL;
    struct member founder = best.standing ? best.member : choose_founder(findings, group);
    group->survivor = founder.node;
    seat_founder(&members, founder);
    /* Above every epoch that a client may remember. */
    members.index = findings->term >> COUNT_SHIFT << COUNT_SHIFT;
    return membership_pack(&members);
}

/* ---- The whole ---- */

/* Returns the lowest count that no node has seen, or 0 if none answered. */
static uint64_t survey(struct host *host, struct findings *findings, uint64_t reserve)
{
    const struct reform *reform = findings->reform;
    Wire__GroupSurvey request = WIRE__GROUP_SURVEY__INIT;
    request.n_barred = reform->only_look ? 0 : reform->lost_count;
    request.barred = (uint64_t *)reform->lost;
    request.reserve = reserve;
    for (size_t i = 0; i < reform->node_count; i++) {
        /* The second round is for those that answered the first. */
        struct errand *errand = &findings->surveys[i];
        bool is_asked = reserve == 0 ? !is_lost(reform, reform->nodes[i]) : errand->reply != NULL;
        g_clear_pointer(&errand->reply, message_free);
        *errand = (struct errand){.request = {is_asked ? reform->nodes[i] : 0,
                                              WIRE__GROUP_KIND__GROUP_KIND_SURVEY, .body = &request}};
    }
    run_errands(host, findings->surveys, reform->node_count);

    uint64_t count = 0;
    for (size_t i = 0; i < reform->node_count; i++) {
        if (!findings->surveys[i].reply)
            continue;
        const Wire__GroupStandings *answer = findings->surveys[i].reply->body;
        count = MAX(count, answer->reserved + 1);
        for (size_t j = 0; j < answer->n_standings; j++)
            count = MAX(count, (answer->standings[j]->term >> COUNT_SHIFT) + 1);
    }
    return count;
}

static void give_orders(struct host *host, const struct findings *findings)
{
    const struct reform *reform = findings->reform;
    struct errand *errands = g_new0(struct errand, reform->group_count);
    g_autofree Wire__GroupReform *orders = g_new(Wire__GroupReform, reform->group_count);
    g_autoptr(GPtrArray) kept = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    for (size_t i = 0; i < reform->group_count; i++) {
        struct reform_group *group = &reform->groups[i];
        GBytes *members = judge(findings, group);
        g_ptr_array_add(kept, members);
        if (!members || reform->only_look)
            continue;
        wire__group_reform__init(&orders[i]);
        orders[i].partition = group->partition;
        orders[i].term = findings->term;
        orders[i].membership = field_of_slice(slice_of_bytes(members));
        errands[i].request =
            (struct request){group->survivor, WIRE__GROUP_KIND__GROUP_KIND_REFORM, .body = &orders[i]};
    }
    run_errands(host, errands, reform->group_count);
    for (size_t i = 0; i < reform->group_count; i++)
        if (errands[i].request.to != 0 && !errands[i].reply)
            reform->groups[i].outcome = REFORM_PUT_OFF;
    errands_free(errands, reform->group_count);
}

int reform_run(struct host *host, struct reform *reform, struct error *error)
{
    assert(reform->lost_count <= REFORM_LOST_MAX);
    struct findings findings = {reform, .surveys = g_new0(struct errand, reform->node_count)};
    host_lock(host);
    /* The count is reserved before any order, so that a later attempt outranks all that this one may start.
     */
    uint64_t count = survey(host, &findings, 0);
    bool answered = count != 0 && (reform->only_look || survey(host, &findings, count) != 0);
    uint64_t tie_breaker = host_random(host) % (1U << (COUNT_SHIFT - GENERATION_SHIFT));
    findings.term = count << COUNT_SHIFT | tie_breaker << GENERATION_SHIFT;
    if (answered)
        give_orders(host, &findings);
    errands_free(findings.surveys, reform->node_count);
    host_unlock(host);
    return answered ? 0 : error_set(error, EHOSTUNREACH, "none of the remaining nodes answers");
}
