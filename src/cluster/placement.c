#include "cluster/placement_i.h"

#include "cluster/shares.h"

enum {
    PARTS_OF_SEAT = 256, /* Shares are finer than seats, so that their rounding moves nothing. */
    FULL = 1 << 20,      /* The fullness of a node that has just its share. */
    SLACK_DIVISOR = 32,  /* A giver must be fuller than the taker by this part. */
    CHOICES_MAX = 32,    /* Of a giver's seats, how many are compared. */
};
#define NOBODY UINT_MAX

enum role_in_group { HOLDER, SPARE, ROLE_COUNT };

/* One node in one role. */
struct load {
    GArray *groups; /* Where (unsigned) it has this role. */
    uint64_t share;
    uint64_t as_taker, as_giver; /* Its fullness, halfway through taking or giving a seat. */
    bool stuck;                  /* It has found no seat to take. */
};

struct work {
    const struct placement *placement;
    struct domains *domains;
    struct seats *groups;
    struct load *loads[ROLE_COUNT];
    bool *open; /* By node: it may be given seats. */
};

/* A node for a seat. */
struct choice {
    unsigned group, slot, node;
    struct hazard hazard;
    bool costly;   /* It is to be avoided, unless that would crowd the group. */
    uint64_t rank; /* Decides when all else is equal. */
};

bool placement_counts_on(const struct catalog_node *node)
{
    return node->member.incarnation != 0 && !node->draining && !node->absent;
}

uint64_t placement_weight(const struct catalog_node *node)
{
    return CLAMP(catalog_node_capacity(node) >> 20, 1, SHARES_WEIGHT_MAX);
}

/* ---- Keeping count ---- */

static enum role_in_group role_of(const struct work *work, unsigned slot)
{
    return slot < work->placement->holders ? HOLDER : SPARE;
}

static int slot_of(const struct seats *seats, unsigned node)
{
    for (unsigned slot = 0; slot < seats->count; slot++)
        if (seats->nodes[slot] == node)
            return (int)slot;
    return -1;
}

static void measure(struct load *load)
{
    uint64_t halves = 2 * (uint64_t)load->groups->len, unit = (uint64_t)FULL * PARTS_OF_SEAT / 2;
    load->as_taker = (halves + 1) * unit / MAX(load->share, 1);
    load->as_giver = halves == 0 ? 0 : (halves - 1) * unit / MAX(load->share, 1);
}

/* `node` may be NOBODY, and so may the one that it replaces. */
static void seat(struct work *work, unsigned group, unsigned slot, unsigned node)
{
    struct load *loads = work->loads[role_of(work, slot)];
    unsigned leaver = work->groups[group].nodes[slot];
    if (leaver != NOBODY) {
        unsigned place = 0;
        while (g_array_index(loads[leaver].groups, unsigned, place) != group)
            place++;
        g_array_remove_index_fast(loads[leaver].groups, place);
        measure(&loads[leaver]);
    }
    work->groups[group].nodes[slot] = node;
    if (node != NOBODY) {
        g_array_append_val(loads[node].groups, group);
        measure(&loads[node]);
    }
}

/* ---- Comparing choices ---- */

/* Breaks ties without a pattern, so that a node shares groups with many others and all of them repair it. */
static uint32_t scramble(unsigned group, unsigned node)
{
    uint64_t mixed = ((uint64_t)group << 32 | node) * 0x9e3779b97f4a7c15;
    return (mixed ^ mixed >> 29) * 0xbf58476d1ce4e5b9 >> 48;
}

/* Of the group as it would be with `node` in that slot. */
static struct hazard judge(const struct work *work, unsigned group, unsigned slot, unsigned node)
{
    const struct seats *now = &work->groups[group];
    struct seats then = {0};
    for (unsigned i = 0; i < now->count; i++) {
        unsigned member = i == slot ? node : now->nodes[i];
        if (member != NOBODY)
            then.nodes[then.count++] = member;
    }
    return domains_judge(work->domains, &then);
}

static unsigned crowding_of(const struct work *work, unsigned group)
{
    return judge(work, group, NOBODY, NOBODY).crowding;
}

static void keep_better(struct choice *best, const struct choice *other)
{
    bool better = other->rank < best->rank;
    if (best->node == NOBODY)
        better = true;
    else if (other->hazard.crowding != best->hazard.crowding)
        better = other->hazard.crowding < best->hazard.crowding;
    else if (other->costly != best->costly)
        better = best->costly;
    else if (other->hazard.risk != best->hazard.risk)
        better = other->hazard.risk < best->hazard.risk;
    if (better)
        *best = *other;
}

/* Compares every node that could take the seat with the best choice so far. */
static void find_taker(const struct work *work, unsigned group, unsigned slot, struct choice *best)
{
    const struct load *loads = work->loads[role_of(work, slot)];
    for (unsigned node = 0; node < work->placement->node_count; node++) {
        bool flawless = best->node != NOBODY && best->hazard.crowding == 0 && best->hazard.risk == 0;
        if (!work->open[node] || (flawless && loads[node].as_taker > best->rank >> 16))
            continue;
        struct choice choice = {group, slot, node, .costly = loads[node].as_taker > FULL,
                                .rank = loads[node].as_taker << 16 | scramble(group, node)};
        if ((flawless && choice.rank > best->rank) || slot_of(&work->groups[group], node) >= 0)
            continue;
        choice.hazard = judge(work, group, slot, node);
        keep_better(best, &choice);
    }
}

/* ---- Rule 1: every seat is taken by a node that stays ---- */

static bool must_leave(const struct work *work, unsigned group, unsigned node)
{
    const struct catalog_node *listed = work->placement->nodes[node];
    const struct catalog_group *planned = &work->placement->groups[group];
    bool has_arrived = member_list_find(&planned->plan, listed->member.node) >= 0 &&
                       planned->arriving != listed->member.node;
    return !placement_counts_on(listed) || (listed->closed && !has_arrived);
}

/* Every node that stays in the cluster is in the group already, and they are enough. */
static bool may_narrow(const struct work *work, unsigned group)
{
    unsigned staying = 0;
    for (unsigned node = 0; node < work->placement->node_count; node++) {
        if (!placement_counts_on(work->placement->nodes[node]))
            continue;
        if (slot_of(&work->groups[group], node) < 0)
            return false;
        staying++;
    }
    return staying >= work->placement->copies;
}

static void fill_seat(struct work *work, unsigned group, unsigned slot)
{
    unsigned node = work->groups[group].nodes[slot];
    if (node != NOBODY && !must_leave(work, group, node))
        return;
    struct choice best = {.node = NOBODY};
    find_taker(work, group, slot, &best);
    const struct catalog_node *leaver = node == NOBODY ? NULL : work->placement->nodes[node];
    bool stays = leaver && best.node == NOBODY && !(leaver->draining && may_narrow(work, group)) &&
                 member_list_find(&work->placement->groups[group].plan, leaver->member.node) >= 0;
    if (!stays)
        seat(work, group, slot, best.node);
}

static void fill_group(struct work *work, unsigned group)
{
    struct seats *seats = &work->groups[group];
    for (unsigned slot = 0; slot < seats->count; slot++)
        fill_seat(work, group, slot);
    /* The last member closes a gap. */
    for (unsigned slot = seats->count; slot-- > 0;) {
        if (seats->nodes[slot] != NOBODY)
            continue;
        unsigned last = seats->nodes[seats->count - 1];
        seat(work, group, seats->count - 1, NOBODY);
        seat(work, group, slot, last);
        seats->count--;
    }
}

/* ---- Rule 2: no label value holds a majority ---- */

/* Of the members whose leaving helps, the fullest goes. */
static bool relieve_group(struct work *work, unsigned group)
{
    unsigned crowding = crowding_of(work, group);
    struct choice best = {.node = NOBODY};
    for (unsigned slot = 0; crowding > 0 && slot < work->groups[group].count; slot++) {
        struct choice choice = {.node = NOBODY};
        if (judge(work, group, slot, NOBODY).crowding < crowding)
            find_taker(work, group, slot, &choice);
        choice.rank = UINT64_MAX - work->loads[role_of(work, slot)][work->groups[group].nodes[slot]].as_giver;
        if (choice.node != NOBODY && choice.hazard.crowding < crowding)
            keep_better(&best, &choice);
    }
    if (best.node != NOBODY)
        seat(work, group, best.slot, best.node);
    return best.node != NOBODY;
}

/* ---- Rule 3: shares ---- */

/* A seat that the giver has only in the goal costs nothing to take. A spare may become a holder. */
static struct choice find_seat(const struct work *work, enum role_in_group role, unsigned giver,
                               unsigned taker)
{
    const GArray *groups = work->loads[role][giver].groups;
    uint64_t giver_id = work->placement->nodes[giver]->member.node;
    struct choice best = {.node = NOBODY};
    for (unsigned i = groups->len, found = 0; i-- > 0 && found < CHOICES_MAX;) {
        unsigned group = g_array_index(groups, unsigned, i);
        unsigned slot = (unsigned)slot_of(&work->groups[group], giver);
        int own_slot = slot_of(&work->groups[group], taker);
        if (own_slot >= 0 && (role == SPARE || role_of(work, (unsigned)own_slot) == HOLDER))
            continue;
        struct choice choice = {group, slot, taker,
                                .hazard = judge(work, group, slot, own_slot < 0 ? taker : giver)};
        if (choice.hazard.crowding > crowding_of(work, group))
            continue;
        choice.costly = member_list_find(&work->placement->groups[group].plan, giver_id) >= 0;
        choice.rank = scramble(group, taker);
        keep_better(&best, &choice);
        found++;
    }
    return best;
}

/* From the fullest node that has one to give. */
static bool take_seat(struct work *work, enum role_in_group role, unsigned taker)
{
    const struct load *loads = work->loads[role];
    uint64_t to_beat = loads[taker].as_taker + loads[taker].as_taker / SLACK_DIVISOR + 1;
    struct choice best = {.node = NOBODY};
    for (unsigned giver = 0; giver < work->placement->node_count; giver++) {
        if (loads[giver].as_giver <= to_beat)
            continue;
        struct choice choice = find_seat(work, role, giver, taker);
        if (choice.node != NOBODY) {
            best = choice;
            to_beat = loads[giver].as_giver;
        }
    }
    if (best.node == NOBODY)
        return false;
    int own_slot = slot_of(&work->groups[best.group], taker);
    if (own_slot >= 0)
        seat(work, best.group, (unsigned)own_slot, work->groups[best.group].nodes[best.slot]);
    seat(work, best.group, best.slot, taker);
    return true;
}

static unsigned emptiest(const struct work *work, const struct load *loads)
{
    unsigned best = NOBODY;
    for (unsigned node = 0; node < work->placement->node_count; node++)
        if (work->open[node] && !loads[node].stuck &&
            (best == NOBODY || loads[node].as_taker < loads[best].as_taker))
            best = node;
    return best;
}

/* Every move lowers the sum of seats^2 / share, so this ends. */
static bool balance(struct work *work, enum role_in_group role)
{
    struct load *loads = work->loads[role];
    for (unsigned node = 0; node < work->placement->node_count; node++)
        loads[node].stuck = false;
    bool changed = false;
    for (unsigned taker; (taker = emptiest(work, loads)) != NOBODY;) {
        loads[taker].stuck = !take_seat(work, role, taker);
        changed |= !loads[taker].stuck;
    }
    return changed;
}

/* ---- From the catalog and back ---- */

static struct load *loads_new(const struct placement *placement, unsigned slots)
{
    g_autofree uint64_t *weights = g_new0(uint64_t, placement->node_count);
    g_autofree uint64_t *shares = g_new(uint64_t, placement->node_count);
    for (unsigned node = 0; node < placement->node_count; node++)
        if (placement_counts_on(placement->nodes[node]))
            weights[node] = placement_weight(placement->nodes[node]);
    uint64_t in_every_group = (uint64_t)placement->group_count * PARTS_OF_SEAT;
    shares_divide(weights, placement->node_count, slots * in_every_group, in_every_group, shares);
    struct load *loads = g_new(struct load, placement->node_count);
    for (unsigned node = 0; node < placement->node_count; node++) {
        loads[node] = (struct load){g_array_new(FALSE, FALSE, sizeof(unsigned)), .share = shares[node]};
        measure(&loads[node]);
    }
    return loads;
}

static int compare_id(const void *id, const void *element)
{
    uint64_t wanted = *(const uint64_t *)id, found = (*(struct catalog_node *const *)element)->member.node;
    return (wanted > found) - (wanted < found);
}

static void read_goal(struct work *work, unsigned group)
{
    const struct placement *placement = work->placement;
    const struct member_list *goal = &placement->groups[group].goal;
    work->groups[group].count = placement->width;
    for (unsigned slot = 0; slot < placement->width; slot++) {
        work->groups[group].nodes[slot] = NOBODY;
        struct catalog_node *const *node =
            slot >= goal->count ? NULL
                                : bsearch(&goal->members[slot].node, placement->nodes, placement->node_count,
                                          sizeof *placement->nodes, compare_id);
        if (node && (*node)->member.incarnation != 0)
            seat(work, group, slot, (unsigned)(node - placement->nodes));
    }
}

/* A group of two needs both members for ever, so one restart of a node in memory would strand the data on
 * the other's disk. Such a group is safer as the disk alone. */
static void break_fragile_pair(const struct placement *placement, struct seats *seats, unsigned group)
{
    const struct member_list *plan = &placement->groups[group].plan;
    if (seats->count != 2 || plan->count > 1)
        return;
    for (unsigned disk = 0; disk < 2; disk++) {
        const struct catalog_node *one = placement->nodes[seats->nodes[disk]];
        if (!one->in_memory && placement->nodes[seats->nodes[1 - disk]]->in_memory &&
            (plan->count == 0 || plan->members[0].node == one->member.node)) {
            *seats = (struct seats){1, {seats->nodes[disk]}};
            return;
        }
    }
}

/* With no node left to go to, a group stays where it is. */
static bool write_goal(const struct work *work, unsigned group)
{
    struct seats *seats = &work->groups[group];
    break_fragile_pair(work->placement, seats, group);
    struct catalog_group *planned = &work->placement->groups[group];
    struct member_list goal = {.count = seats->count};
    for (unsigned slot = 0; slot < seats->count; slot++)
        goal.members[slot] = work->placement->nodes[seats->nodes[slot]]->member;
    if (goal.count == 0)
        goal = planned->plan;
    bool changed = !member_list_equal(&goal, &planned->goal);
    planned->goal = goal;
    return changed;
}

static void follow_rules(struct work *work)
{
    const struct placement *placement = work->placement;
    for (unsigned group = 0; group < placement->group_count; group++)
        read_goal(work, group);
    for (unsigned group = 0; group < placement->group_count; group++)
        fill_group(work, group);
    for (bool changed = true; changed;) {
        for (unsigned group = 0; group < placement->group_count; group++)
            while (relieve_group(work, group))
                continue;
        changed = placement->balance && (balance(work, HOLDER) || balance(work, SPARE));
    }
    if (placement->spread_homes)
        homes_spread(work->groups, placement->group_count, placement->holders, placement->node_count);
}

bool placement_improve(const struct placement *placement)
{
    if (placement->node_count == 0)
        return false;
    g_autofree struct seats *groups = g_new(struct seats, placement->group_count);
    g_autofree bool *open = g_new(bool, placement->node_count);
    for (unsigned node = 0; node < placement->node_count; node++)
        open[node] = placement_counts_on(placement->nodes[node]) && !placement->nodes[node]->closed;
    struct work work = {placement,
                        domains_new(placement),
                        groups,
                        {loads_new(placement, placement->holders),
                         loads_new(placement, placement->width - placement->holders)},
                        open};
    follow_rules(&work);

    bool changed = false;
    for (unsigned group = 0; group < placement->group_count; group++)
        changed |= write_goal(&work, group);
    for (unsigned role = 0; role < ROLE_COUNT; role++) {
        for (unsigned node = 0; node < placement->node_count; node++)
            g_array_unref(work.loads[role][node].groups);
        g_free(work.loads[role]);
    }
    domains_free(work.domains);
    return changed;
}
