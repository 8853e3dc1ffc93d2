#include "sim/ledger.h"

#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "table/keys.h"

enum { HEAD_SERIAL = 0, PLAN_EVERY_MS = 50, SETTLE_MS = 60000 };

struct head {
    uint64_t count, chain, sum;
};

/* The record's value follows. */
struct command {
    uint64_t number;
    uint32_t group, record;
};

struct machine {
    struct ledger_node *node;
    struct head heads[LEDGER_GROUPS_MAX];
    unsigned applying; /* The group of the last command. */
    bool is_home;
    GQueue proposals; /* Open ones, oldest first. Each is a copy of its command's number. */
};

uint64_t ledger_partition(unsigned group)
{
    return partition_at(LEDGER_TABLE, HALF_RECORDS, LEDGER_BITS, group);
}

static struct slice key_of_serial(struct key *key, unsigned group, uint64_t serial)
{
    uint64_t partition = ledger_partition(group);
    key_of_record(key, partition, object_id(partition_first_prefix(partition), serial), (struct slice){0});
    return key_slice(key);
}

static uint64_t hash_record(struct slice key, struct slice value)
{
    return slice_checksum(value, slice_checksum(key, 0));
}

static GBytes *read_record(struct ledger_node *node, struct slice key)
{
    GBytes *value = NULL;
    struct error error;
    int rc = store_get(node->disk, key, &value, &error);
    CHECK(rc == 0 || rc == ENOENT);
    return value;
}

static struct head read_head(struct ledger_node *node, unsigned group)
{
    struct key key;
    struct head head = {0};
    g_autoptr(GBytes) value = read_record(node, key_of_serial(&key, group, HEAD_SERIAL));
    if (value)
        memcpy(&head, g_bytes_get_data(value, NULL), sizeof head);
    return head;
}

static bool add_to_sum(void *context, struct slice key, struct slice value)
{
    struct head *total = context;
    total->count++;
    total->sum += hash_record(key, value);
    return true;
}

static struct head sum_records(struct ledger_node *node, unsigned group, uint64_t first_serial)
{
    struct key from;
    struct key to;
    key_range_of_partition(ledger_partition(group), &from, &to);
    struct head total = {0};
    struct error error;
    CHECK(store_scan(node->disk, NULL, key_of_serial(&from, group, first_serial), key_slice(&to), add_to_sum,
                     &total, &error) == 0);
    return total;
}

uint64_t ledger_count_records(struct ledger_node *node, unsigned group)
{
    return sum_records(node, group, HEAD_SERIAL).count;
}

/* ---- The machine ---- */

static void check_history(const struct machine *machine, unsigned group)
{
    const GArray *chain = machine->node->ledger->histories[group].chain;
    const struct head *head = &machine->heads[group];
    CHECK(head->count <= chain->len);
    if (head->count > 0 && g_array_index(chain, uint64_t, head->count - 1) != head->chain)
        world_fail(__FILE__, __LINE__, "members applied different commands as number %" PRIu64, head->count);
}

static void check_records(const struct machine *machine, unsigned group)
{
    const struct head *head = &machine->heads[group];
    if (sum_records(machine->node, group, HEAD_SERIAL + 1).sum != head->sum)
        world_fail(__FILE__, __LINE__, "the records are not those of command %" PRIu64, head->count);
}

static void *open_machine(void *context, struct group *group)
{
    struct machine *machine = g_new0(struct machine, 1);
    machine->node = context;
    CHECK(!group_state(group));
    for (unsigned i = 0; i < machine->node->ledger->group_count; i++) {
        if (!partition_covers(group_partition(group), ledger_partition(i)))
            continue;
        machine->heads[i] = read_head(machine->node, i);
        check_history(machine, i);
        check_records(machine, i);
    }
    return machine;
}

static void close_machine(void *state)
{
    struct machine *machine = state;
    CHECK(!machine->is_home);
    g_free(machine);
}

static void apply(void *state, GBytes *bytes, struct store_changes *changes, void *proposal)
{
    struct machine *machine = state;
    struct slice content = slice_of_bytes(bytes);
    struct command command;
    memcpy(&command, content.data, sizeof command);
    CHECK(proposal == (machine->is_home ? g_queue_peek_head(&machine->proposals) : NULL));
    CHECK(!proposal || *(uint64_t *)proposal == command.number);

    machine->applying = command.group;
    struct head head = read_head(machine->node, command.group);
    struct key storage;
    struct slice key = key_of_serial(&storage, command.group, command.record + 1);
    struct slice value = slice_of(content.data + sizeof command, content.size - sizeof command);
    g_autoptr(GBytes) old = read_record(machine->node, key);
    if (old)
        head.sum -= hash_record(key, slice_of_bytes(old));
    if (value.size > 0) {
        head.sum += hash_record(key, value);
        store_changes_put(changes, key, value);
    } else {
        store_changes_delete(changes, key);
    }
    head.count++;
    head.chain = slice_checksum(content, head.chain);
    store_changes_put(changes, key_of_serial(&storage, command.group, HEAD_SERIAL),
                      slice_of(&head, sizeof head));
}

static void applied(void *state, void *proposal)
{
    struct machine *machine = state;
    struct ledger_history *history = &machine->node->ledger->histories[machine->applying];
    struct head *head = &machine->heads[machine->applying];
    uint64_t before = head->count;
    *head = read_head(machine->node, machine->applying);
    CHECK(head->count == before + 1);
    if (head->count > history->chain->len)
        g_array_append_val(history->chain, head->chain);
    check_history(machine, machine->applying);
    if (proposal) {
        history->acknowledged = MAX(history->acknowledged, head->count);
        g_free(g_queue_pop_head(&machine->proposals));
    }
}

static void gain_home(void *state)
{
    struct machine *machine = state;
    CHECK(!machine->is_home);
    machine->is_home = true;
}

static void lose_home(void *state)
{
    struct machine *machine = state;
    CHECK(machine->is_home);
    machine->is_home = false;
    g_queue_clear_full(&machine->proposals, g_free);
}

static void split(void *state, struct store_changes *changes G_GNUC_UNUSED)
{
    CHECK(((struct machine *)state)->proposals.length == 0);
}

static void broken(void *context, const struct error *error)
{
    struct ledger_node *node = context;
    if (!node->may_break || node->broken)
        world_fail(__FILE__, __LINE__, "the groups broke: %s", error->text);
    node->broken = true;
}

/* ---- Nodes ---- */

struct ledger_node *ledger_node(struct ledger *ledger, char name)
{
    CHECK(name >= 'A' && name < 'A' + LEDGER_NODES);
    return &ledger->nodes[name - 'A'];
}

void ledger_start(struct ledger_node *node)
{
    static const struct group_machine machine = {open_machine, close_machine, apply, applied,
                                                 gain_home,    lose_home,     split};
    if (node->host)
        return;
    world_power_on(node->ledger->world, node->disk);
    node->host = world_start_host(node->ledger->world, node->member.node);
    node->map = group_map_new();
    node->broken = node->may_break = false;
    const struct groups_options options = {.host = node->host,
                                           .store = node->disk,
                                           .settings = &node->settings,
                                           .map = node->map,
                                           .self = node->member,
                                           .machine = &machine,
                                           .broken = broken,
                                           .context = node,
                                           .log_entries_kept = node->ledger->log_entries_kept};
    struct error error;
    if (groups_open(&options, &node->groups, &error) != 0)
        world_fail(__FILE__, __LINE__, "%s", error.text);
}

void ledger_cut_power(struct ledger_node *node)
{
    if (!node->host)
        return;
    struct world *world = node->ledger->world;
    node->may_break = true;
    world_power_off(world, node->disk);
    world_stop_host(world, node->host);
    g_clear_pointer(&node->groups, groups_close);
    g_clear_pointer(&node->map, group_map_free);
    world_free_host(world, g_steal_pointer(&node->host));
    node->paused = false;
}

void ledger_wipe(struct ledger_node *node)
{
    ledger_cut_power(node);
    store_close(node->disk);
    node->disk = world_new_disk(node->ledger->world);
    node->member.incarnation++;
    ledger_start(node);
}

void ledger_pause(struct ledger_node *node, bool paused)
{
    if (!node->host || node->paused == paused)
        return;
    node->paused = paused;
    world_pause_host(node->ledger->world, node->host, paused);
}

void ledger_isolate(struct ledger_node *node)
{
    for (unsigned i = 0; i < LEDGER_NODES; i++) {
        uint64_t other = node->ledger->nodes[i].member.node;
        world_cut(node->ledger->world, node->member.node, other, true);
        world_cut(node->ledger->world, other, node->member.node, true);
    }
}

void ledger_heal(struct ledger *ledger)
{
    world_set_faults(ledger->world, &(struct faults){0});
    world_mend_all(ledger->world);
    for (unsigned i = 0; i < LEDGER_NODES; i++) {
        ledger_start(&ledger->nodes[i]);
        ledger_pause(&ledger->nodes[i], false);
        ledger->nodes[i].plan_is_stale = false;
    }
}

struct ledger *ledger_new(uint64_t seed, unsigned group_count, unsigned log_entries_kept)
{
    log_set_level(LOG_LEVEL_ERROR);
    struct ledger *ledger = g_new0(struct ledger, 1);
    ledger->world = world_new(seed);
    ledger->group_count = group_count;
    ledger->bits = LEDGER_BITS;
    ledger->log_entries_kept = log_entries_kept;
    for (unsigned i = 0; i < group_count; i++)
        ledger->histories[i].chain = g_array_new(false, false, sizeof(uint64_t));
    for (unsigned i = 0; i < LEDGER_NODES; i++) {
        ledger->nodes[i] = (struct ledger_node){.ledger = ledger,
                                                .member = {'A' + i, 1},
                                                .settings = SETTINGS_DEFAULT,
                                                .disk = world_new_disk(ledger->world)};
        ledger_start(&ledger->nodes[i]);
    }
    return ledger;
}

static struct ledger *found_and_settle(struct ledger *ledger, const char *plan)
{
    ledger_set_plan(ledger, plan);
    for (const char *name = plan; *name; name++)
        ledger_found(ledger_node(ledger, *name));
    ledger_settle(ledger);
    return ledger;
}

struct ledger *ledger_new_settled(uint64_t seed, const char *plan, unsigned group_count,
                                  unsigned log_entries_kept)
{
    return found_and_settle(ledger_new(seed, group_count, log_entries_kept), plan);
}

struct ledger *ledger_new_unsplit(uint64_t seed, const char *plan, unsigned log_entries_kept)
{
    struct ledger *ledger = ledger_new(seed, 4, log_entries_kept);
    ledger->bits = LEDGER_BITS - 2;
    return found_and_settle(ledger, plan);
}

void ledger_free(struct ledger *ledger)
{
    for (unsigned i = 0; i < LEDGER_NODES; i++) {
        ledger_cut_power(&ledger->nodes[i]);
        store_close(ledger->nodes[i].disk);
    }
    for (unsigned i = 0; i < ledger->group_count; i++)
        g_array_unref(ledger->histories[i].chain);
    world_free(ledger->world);
    g_free(ledger);
}

/* ---- Groups ---- */

static unsigned planned_members(struct ledger *ledger, struct member *members)
{
    unsigned count = 0;
    for (; ledger->plan[count]; count++)
        members[count] = ledger_node(ledger, ledger->plan[count])->member;
    return count;
}

static void tell_plan(void *context, struct group *group)
{
    struct member members[LEDGER_NODES];
    group_set_plan(group, members, planned_members(context, members));
    group_set_bits(group, ((const struct ledger *)context)->bits);
}

static void spread_plan(struct ledger *ledger)
{
    for (struct ledger_node *node = ledger->nodes; node < ledger->nodes + LEDGER_NODES; node++)
        if (node->groups && !node->plan_is_stale)
            groups_each(node->groups, tell_plan, ledger);
}

void ledger_set_plan(struct ledger *ledger, const char *plan)
{
    g_strlcpy(ledger->plan, plan, sizeof ledger->plan);
    spread_plan(ledger);
}

void ledger_found(struct ledger_node *node)
{
    struct member members[LEDGER_NODES];
    unsigned count = planned_members(node->ledger, members);
    for (unsigned i = 0; i < node->ledger->group_count; i++)
        groups_found(node->groups, partition_ancestor(ledger_partition(i), node->ledger->bits), members,
                     count);
}

struct group *ledger_group(struct ledger_node *node, unsigned group)
{
    return node->groups ? groups_find_overlap(node->groups, ledger_partition(group)) : NULL;
}

static struct machine *machine_of(struct ledger_node *node, unsigned group)
{
    struct group *found = ledger_group(node, group);
    return found ? group_state(found) : NULL;
}

bool ledger_is_open(struct ledger_node *node, unsigned group)
{
    return machine_of(node, group) != NULL;
}

struct ledger_node *ledger_home(struct ledger *ledger, unsigned group)
{
    struct ledger_node *home = NULL;
    for (struct ledger_node *node = ledger->nodes; node < ledger->nodes + LEDGER_NODES; node++) {
        const struct group *found = ledger_group(node, group);
        if (!found || !group_has_lease(found))
            continue;
        const struct machine *machine = group_state(found);
        CHECK(machine && machine->is_home);
        if (home)
            world_fail(__FILE__, __LINE__, "two members hold a lease at once");
        if (machine->heads[group].count < ledger->histories[group].acknowledged)
            world_fail(__FILE__, __LINE__, "a leased read would miss an acknowledged command");
        home = node;
    }
    return home;
}

struct ledger_node *ledger_await_home(struct ledger *ledger, unsigned group, uint64_t limit_ms)
{
    LEDGER_AWAIT(ledger, ledger_home(ledger, group), limit_ms);
    return ledger_home(ledger, group);
}

bool ledger_propose(struct ledger_node *node, unsigned group, uint32_t record, size_t size)
{
    struct machine *machine = machine_of(node, group);
    if (!machine || !machine->is_home || node->paused)
        return false;
    struct command command = {++node->ledger->commands_made, group, record};
    uint8_t *content = g_malloc(sizeof command + size);
    memcpy(content, &command, sizeof command);
    memset(content + sizeof command, (uint8_t)command.number, size);
    g_autoptr(GBytes) bytes = g_bytes_new_take(content, sizeof command + size);
    g_autofree uint64_t *proposal = g_memdup2(&command.number, sizeof command.number);
    if (!group_propose(ledger_group(node, group), bytes, proposal))
        return false;
    g_queue_push_tail(&machine->proposals, g_steal_pointer(&proposal));
    return true;
}

void ledger_write(struct ledger *ledger, unsigned group, uint32_t first, uint32_t count, uint32_t stride,
                  size_t size)
{
    struct ledger_node *home = ledger_await_home(ledger, group, SETTLE_MS);
    const struct ledger_history *history = &ledger->histories[group];
    uint64_t goal = history->chain->len + count;
    for (uint32_t i = 0; i < count; i++)
        LEDGER_AWAIT(ledger, ledger_propose(home, group, first + i * stride, size), SETTLE_MS);
    LEDGER_AWAIT(ledger, history->acknowledged >= goal, SETTLE_MS);
}

void ledger_damage(struct ledger_node *node, unsigned group, uint32_t record, size_t size)
{
    struct key key;
    struct error error;
    g_autofree uint8_t *value = g_malloc0(size);
    struct store_changes *changes = store_changes_new();
    if (size > 0)
        store_changes_put(changes, key_of_serial(&key, group, record + 1), slice_of(value, size));
    else
        store_changes_delete(changes, key_of_serial(&key, group, record + 1));
    CHECK(store_write(node->disk, changes, &error) == 0);
    store_changes_free(changes);
}

/* ---- Running ---- */

static bool check_leases(void *context)
{
    struct ledger *ledger = context;
    for (unsigned i = 0; i < ledger->group_count; i++)
        ledger_home(ledger, i);
    return false;
}

void ledger_run_for(struct ledger *ledger, uint64_t duration_ms)
{
    while (duration_ms > 0) {
        uint64_t step_ms = MIN(duration_ms, PLAN_EVERY_MS);
        spread_plan(ledger);
        world_run_until(ledger->world, check_leases, ledger, step_ms);
        duration_ms -= step_ms;
    }
}

/* NULL when the group has settled. */
static const char *what_is_unsettled(struct ledger *ledger, unsigned group)
{
    struct ledger_node *home = ledger_home(ledger, group);
    if (!home)
        return "there is no home";
    if (partition_bits(group_partition(ledger_group(home, group))) != ledger->bits)
        return "it has not split";
    struct group_report report;
    group_get_report(ledger_group(home, group), &report);
    if (!report.as_planned || report.count != strlen(ledger->plan))
        return "the members are not as planned";
    if (machine_of(home, group)->proposals.length > 0)
        return "proposals are open";
    for (unsigned i = 0; i < report.count; i++)
        if (!report.members[i].level)
            return "a member is not level";
    for (struct ledger_node *node = ledger->nodes; node < ledger->nodes + LEDGER_NODES; node++) {
        const struct machine *machine = machine_of(node, group);
        if (!strchr(ledger->plan, (int)node->member.node)) {
            if (ledger_group(node, group))
                return "a node that was removed still has the group";
        } else if (!machine || machine->heads[group].count != ledger->histories[group].chain->len) {
            return "a member lacks commands that were applied";
        }
    }
    return NULL;
}

void ledger_settle(struct ledger *ledger)
{
    uint64_t deadline_ms = world_now_ms(ledger->world) + SETTLE_MS;
    for (unsigned group = 0; group < ledger->group_count; group++) {
        for (const char *what; (what = what_is_unsettled(ledger, group));) {
            if (world_now_ms(ledger->world) >= deadline_ms)
                world_fail(__FILE__, __LINE__, "group %u does not settle on %s: %s", group, ledger->plan,
                           what);
            ledger_run_for(ledger, PLAN_EVERY_MS);
        }
        uint64_t sum = sum_records(ledger_home(ledger, group), group, HEAD_SERIAL).sum;
        check_records(machine_of(ledger_home(ledger, group), group), group);
        for (struct ledger_node *node = ledger->nodes; node < ledger->nodes + LEDGER_NODES; node++)
            if (node->host)
                CHECK(sum_records(node, group, HEAD_SERIAL).sum == (ledger_group(node, group) ? sum : 0));
    }
}
