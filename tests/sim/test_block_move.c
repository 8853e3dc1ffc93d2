/* Blocks follow their group's plan, and never have fewer copies for it. */
#include "sim/scenario.h"

#include <errno.h>

#include "sim/block_scene.h"

enum { NODES = 6, WIDTH = 3, PARTITIONS = 2, LENGTH = 2000, SETTLE_MS = 120000 };

struct plan {
    unsigned count;
    unsigned nodes[NODES];
};

struct move {
    struct block_scene *scene;
    unsigned copies, bits;
    struct plan plans[PARTITIONS]; /* For the first partitions, and for all that they split into. */
    GArray *live, *doomed;         /* Of struct sample. */
    GArray *floors;                /* For each live block: the most copies it has had, up to `copies`. */
    bool is_over;
};

static struct sim_node *node_at(const struct move *move, unsigned index)
{
    return &move->scene->cluster->nodes[index];
}

static uint64_t partition_number(unsigned index)
{
    return partition_at(SIM_TABLE, HALF_BLOCKS, 1, index);
}

static struct move *move_new(uint64_t seed, unsigned copies)
{
    struct move *move = g_new0(struct move, 1);
    move->scene = block_scene_new(seed, (struct sim_cluster_options){.nodes = NODES, .shape.copies = copies});
    move->copies = copies;
    move->bits = 1;
    for (unsigned index = 0; index < PARTITIONS; index++)
        move->plans[index] = (struct plan){WIDTH, {index + 1, index + 2, index + 3}};
    move->live = g_array_new(false, false, sizeof(struct sample));
    move->doomed = g_array_new(false, false, sizeof(struct sample));
    move->floors = g_array_new(false, true, sizeof(unsigned));
    return move;
}

static void move_free(struct move *move)
{
    block_scene_free(move->scene);
    g_array_unref(move->live);
    g_array_unref(move->doomed);
    g_array_unref(move->floors);
    g_free(move);
}

static const struct sample *live_sample(const struct move *move, size_t index)
{
    return &g_array_index(move->live, struct sample, index);
}

static void write_some(struct move *move, unsigned count, size_t length)
{
    for (unsigned i = 0; i < count; i++) {
        struct sample sample = scene_write(move->scene, length);
        g_array_append_val(move->live, sample);
    }
    world_run_for(move->scene->world, 100);
}

static void give_plan(void *context, struct group *group)
{
    struct move *move = context;
    uint64_t partition = group_partition(group);
    if (partition_half(partition) != HALF_BLOCKS)
        return;
    const struct plan *plan = &move->plans[partition_first_prefix(partition) >> (PREFIX_BITS - 1)];
    struct member members[NODES];
    for (unsigned slot = 0; slot < plan->count; slot++)
        members[slot] = node_at(move, plan->nodes[slot])->member;
    group_set_plan(group, members, plan->count);
    group_set_bits(group, move->bits);
    if (!group_has_lease(group) || world_random(move->scene->world, 20) != 0)
        return;
    struct group_hint hint;
    group_get_hint(group, &hint);
    Wire__GroupHint wire = group_hint_to_wire(partition, &hint);
    group_map_learn_wire(move->scene->client->map, &wire);
    for (unsigned i = 0; i < NODES; i++)
        if (node_at(move, i)->server)
            group_map_learn_wire(node_at(move, i)->map, &wire);
}

/* Stands in for the catalog, and now and then for a look-up: everyone hears which members a home has. */
static void announce(struct move *move)
{
    for (unsigned i = 0; i < NODES; i++)
        if (node_at(move, i)->server)
            groups_each(node_at(move, i)->server->groups, give_plan, move);
}

/* Runs a moment, and checks that no block has lost a copy that it should have. */
static void step(struct move *move)
{
    announce(move);
    world_run_for(move->scene->world, 100);
    g_array_set_size(move->floors, move->live->len);
    for (guint i = 0; i < move->live->len; i++) {
        unsigned copies = 0;
        for (unsigned node = 0; node < NODES; node++) {
            g_autoptr(GBytes) file = scene_file(move->scene, node_at(move, node), live_sample(move, i));
            copies += file != NULL;
        }
        unsigned *floor = &g_array_index(move->floors, unsigned, i);
        CHECK(copies >= MAX(*floor, 1));
        *floor = MIN(copies, move->copies);
    }
}

static void run_for(struct move *move, uint64_t duration_ms)
{
    uint64_t end_ms = world_now_ms(move->scene->world) + duration_ms;
    while (world_now_ms(move->scene->world) < end_ms)
        step(move);
}

static bool is_as_planned(struct move *move)
{
    for (unsigned index = 0; index < 1U << move->bits; index++) {
        uint64_t partition = partition_at(SIM_TABLE, HALF_BLOCKS, move->bits, index);
        struct sim_node *home = sim_home_of(move->scene->cluster, partition);
        struct group_report report = {0};
        if (home)
            group_get_report(groups_find(home->server->groups, partition), &report);
        if (!report.as_planned)
            return false;
    }
    return true;
}

static bool is_placed(struct move *move, const struct sample *sample)
{
    const struct plan *plan = &move->plans[sample->id.bytes[0] >> 7];
    unsigned holders = MIN(move->copies, plan->count);
    for (unsigned slot = 0; slot < holders; slot++)
        if (!scene_has_copy(move->scene, node_at(move, plan->nodes[slot]), sample))
            return false;
    return scene_count_copies(move->scene, sample) == holders;
}

static bool is_settled(struct move *move)
{
    for (guint i = 0; i < move->live->len; i++)
        if (!is_placed(move, live_sample(move, i)))
            return false;
    return is_as_planned(move);
}

static bool becomes(struct move *move, bool (*is_so)(struct move *move), uint64_t limit_ms)
{
    uint64_t end_ms = world_now_ms(move->scene->world) + limit_ms;
    do
        step(move);
    while (!is_so(move) && world_now_ms(move->scene->world) < end_ms);
    return is_so(move);
}

static void read_all(struct move *move)
{
    for (guint i = 0; i < move->live->len; i++)
        CHECK(scene_read(move->scene, live_sample(move, i)) == 0);
}

/* Node 2 is in both groups, and node 5 in neither. */
static void replace_node(struct move *move, unsigned leaver, unsigned newcomer)
{
    for (unsigned index = 0; index < PARTITIONS; index++)
        for (unsigned slot = 0; slot < WIDTH; slot++)
            if (move->plans[index].nodes[slot] == leaver)
                move->plans[index].nodes[slot] = newcomer;
}

static uint64_t bytes_on(struct move *move, unsigned node)
{
    return scene_count_blocks(move->scene, node_at(move, node)) * LENGTH;
}

static void a_newcomer_fetches_each_block_once_and_the_leaver_ends_empty(uint64_t seed)
{
    struct move *move = move_new(seed, 1 + seed % 3);
    write_some(move, 60, LENGTH);
    uint64_t share = bytes_on(move, 2);
    replace_node(move, 2, 5);
    CHECK(becomes(move, is_settled, 15000));
    CHECK(share > 0 && bytes_on(move, 5) == share && scene_fetched_bytes(move->scene) == share);
    CHECK(space_used_bytes(node_at(move, 2)->server->space) == 0);
    read_all(move);
    move_free(move);
}

static void a_holder_and_a_spare_change_places_but_holders_that_do_move_nothing(uint64_t seed)
{
    struct move *move = move_new(seed, 2);
    write_some(move, 40, LENGTH);
    move->plans[0] = (struct plan){WIDTH, {2, 1, 3}};
    CHECK(becomes(move, is_settled, 15000));
    CHECK(scene_fetched_bytes(move->scene) == 0);
    move->plans[0] = (struct plan){WIDTH, {2, 3, 1}};
    CHECK(becomes(move, is_settled, 15000));
    read_all(move);
    move_free(move);
}

static void a_dead_leaver_is_replaced_and_erases_its_blocks_when_it_returns(uint64_t seed)
{
    struct move *move = move_new(seed, 2 + seed % 2);
    write_some(move, 40, LENGTH);
    sim_node_crash(move->scene->cluster, node_at(move, 2));
    replace_node(move, 2, 5);
    CHECK(becomes(move, is_as_planned, 20000));
    for (guint i = 0; i < move->live->len; i++)
        CHECK(scene_count_copies(move->scene, live_sample(move, i)) == move->copies + 1);
    read_all(move);
    sim_node_start(move->scene->cluster, node_at(move, 2));
    CHECK(becomes(move, is_settled, 30000));
    CHECK(space_used_bytes(node_at(move, 2)->server->space) == 0);
    move_free(move);
}

static void a_dead_leaver_with_the_only_copies_is_waited_for_while_writing_goes_on(uint64_t seed)
{
    struct move *move = move_new(seed, 1);
    write_some(move, 20, LENGTH);
    sim_node_crash(move->scene->cluster, node_at(move, 2));
    replace_node(move, 2, 5);
    CHECK(!becomes(move, is_as_planned, 30000));
    write_some(move, 20, LENGTH);
    sim_node_start(move->scene->cluster, node_at(move, 2));
    CHECK(becomes(move, is_settled, 30000));
    read_all(move);
    move_free(move);
}

static void a_founder_that_dies_before_its_blocks_are_copied_is_waited_for(uint64_t seed)
{
    struct move *move = move_new(seed, 3);
    move->plans[0] = move->plans[1] = (struct plan){1, {2}};
    CHECK(becomes(move, is_settled, 30000));
    write_some(move, 40, LENGTH);
    move->scene->cluster->settings.repair_bytes_per_second = 16 << 10;
    move->plans[0] = move->plans[1] = (struct plan){WIDTH, {2, 0, 1}};
    CHECK(becomes(move, is_as_planned, 5000));
    sim_node_crash(move->scene->cluster, node_at(move, 2));
    move->scene->cluster->settings.repair_bytes_per_second = 16 << 20;
    replace_node(move, 2, 5);
    CHECK(!becomes(move, is_as_planned, 30000));
    sim_node_start(move->scene->cluster, node_at(move, 2));
    CHECK(becomes(move, is_settled, 30000));
    move_free(move);
}

/* Nodes 1 and 2 alone have the blocks of the first partition. */
static void after_a_member_has_lost_its_disk_the_last_holder_is_waited_for(uint64_t seed)
{
    struct move *move = move_new(seed, 2);
    struct sim_cluster *cluster = move->scene->cluster;
    struct sim_node *wiped = node_at(move, 1);
    write_some(move, 40, LENGTH);
    cluster->settings.repair_bytes_per_second = 16 << 10;
    sim_node_crash(cluster, wiped);
    store_close(wiped->disk);
    wiped->disk = world_new_disk(cluster->world);
    wiped->member.incarnation++;
    cluster->options.nodes = 1; /* It is a founder no more. */
    sim_node_start(cluster, wiped);
    cluster->options.nodes = NODES;
    run_for(move, 6000);
    CHECK(is_as_planned(move));
    sim_node_crash(cluster, node_at(move, 2));
    cluster->settings.repair_bytes_per_second = 16 << 20;
    replace_node(move, 2, 5);
    CHECK(!becomes(move, is_as_planned, 30000));
    sim_node_start(cluster, node_at(move, 2));
    CHECK(becomes(move, is_settled, 30000));
    move_free(move);
}

static void a_leaver_that_is_declared_lost_is_not_waited_for(uint64_t seed)
{
    struct move *move = move_new(seed, 1);
    write_some(move, 20, LENGTH);
    sim_node_crash(move->scene->cluster, node_at(move, 2));
    replace_node(move, 2, 5);
    for (unsigned i = 0; i < NODES; i++)
        if (i != 2)
            groups_bar(node_at(move, i)->server->groups, node_at(move, 2)->member.node);
    CHECK(becomes(move, is_as_planned, 15000));
    move_free(move);
}

/* ---- The rate ---- */

static void keep_reading(void *context)
{
    struct move *move = context;
    for (size_t i = 0; !move->is_over; i++) {
        CHECK(scene_read(move->scene, live_sample(move, i % move->live->len)) == 0);
        host_sleep(move->scene->client->host, 20);
    }
}

static uint64_t outstanding_bytes(struct move *move, unsigned node)
{
    uint64_t bytes = 0;
    for (unsigned index = 0; index < PARTITIONS; index++) {
        struct block_report report;
        block_server_report(node_at(move, node)->server->blocks, partition_number(index), &report);
        bytes += report.outstanding_bytes;
    }
    return bytes;
}

static void repair_keeps_to_its_rate_and_gives_way_to_clients(uint64_t seed)
{
    enum { BLOCKS = 150, SIZE = 16 << 10, RATE = 10 * SIZE };
    struct move *move = move_new(seed, 3);
    write_some(move, BLOCKS, SIZE);
    move->scene->cluster->settings.repair_bytes_per_second = RATE;
    replace_node(move, 2, 5);
    run_for(move, 3000);
    uint64_t start = scene_fetched_bytes(move->scene);
    run_for(move, 4000);
    uint64_t alone = scene_fetched_bytes(move->scene) - start;
    CHECK(alone >= 3 * RATE && alone <= 5 * RATE);
    CHECK(outstanding_bytes(move, 5) + start + alone - BLOCKS * SIZE <= SIZE);

    struct task *reader = host_spawn(move->scene->client->host, keep_reading, move);
    run_for(move, 4000);
    uint64_t in_company = scene_fetched_bytes(move->scene) - start - alone;
    CHECK(in_company > 0 && in_company < alone / 2);
    move->is_over = true;
    host_join(move->scene->client->host, reader);
    CHECK(becomes(move, is_settled, 30000));
    CHECK(outstanding_bytes(move, 5) == 0);
    move_free(move);
}

/* Node 3 is in both groups, and has missed everything. Only one of them has lost another member too. */
static void the_partition_with_the_fewest_copies_is_repaired_first(uint64_t seed)
{
    struct move *move = move_new(seed, 3);
    struct sim_cluster *cluster = move->scene->cluster;
    unsigned endangered = seed % 2;
    sim_node_crash(cluster, node_at(move, 3));
    write_some(move, 40, LENGTH);
    sim_node_crash(cluster, node_at(move, endangered == 0 ? 1 : 4));
    run_for(move, 3000);
    cluster->settings.repair_bytes_per_second = 160 << 10;
    sim_node_start(cluster, node_at(move, 3));
    struct block_report first = {0};
    struct block_report second = {0};
    while (first.blocks == 0 || first.outstanding_bytes > 0) {
        step(move);
        block_server_report(node_at(move, 3)->server->blocks, partition_number(endangered), &first);
        block_server_report(node_at(move, 3)->server->blocks, partition_number(!endangered), &second);
    }
    CHECK(second.blocks <= 2 && second.outstanding_bytes > 0);
    move_free(move);
}

/* ---- Under all faults ---- */

static void write_and_read(void *context)
{
    struct move *move = context;
    struct block_scene *scene = move->scene;
    while (!move->is_over) {
        struct sample sample;
        int rc = scene_try_write(scene, 1 + world_random(scene->world, LENGTH), &sample);
        CHECK(rc == 0 || rc == EINPROGRESS);
        if (rc == 0)
            g_array_append_val(world_random(scene->world, 3) == 0 ? move->doomed : move->live, sample);
        for (unsigned i = 0; i < 3 && move->live->len > 0; i++) {
            sample = *live_sample(move, world_random(scene->world, move->live->len));
            rc = scene_read(scene, &sample);
            CHECK(rc == 0 || rc == ETIMEDOUT);
        }
        host_sleep(scene->client->host, world_random(scene->world, 1000));
    }
}

/* Swaps a member with any node, which may be another member. */
static void change_a_plan(struct move *move)
{
    struct world *world = move->scene->world;
    struct plan *plan = &move->plans[world_random(world, PARTITIONS)];
    unsigned slot = (unsigned)world_random(world, WIDTH);
    unsigned node = (unsigned)world_random(world, NODES);
    for (unsigned other = 0; other < WIDTH; other++)
        if (plan->nodes[other] == node)
            plan->nodes[other] = plan->nodes[slot];
    plan->nodes[slot] = node;
}

static void ignore_result(void *context G_GNUC_UNUSED, bool everywhere G_GNUC_UNUSED)
{
}

static void delete_one(struct move *move)
{
    struct sim_node *node = node_at(move, (unsigned)world_random(move->scene->world, NODES));
    if (node->server && move->doomed->len > 0) {
        const struct sample *last = &g_array_index(move->doomed, struct sample, move->doomed->len - 1);
        block_server_delete(node->server->blocks, SIM_TABLE, &last->id, 1, ignore_result, NULL);
    }
}

static bool only_planned_nodes_have_blocks(struct move *move)
{
    return scene_becomes_level(move->scene, 1) && is_settled(move);
}

static void under_any_faults_moves_and_splits_lose_no_copy_and_reads_never_miss(uint64_t seed)
{
    struct move *move = move_new(seed, 1 + seed % 3);
    struct block_scene *scene = move->scene;
    struct task *tasks[2];
    for (size_t i = 0; i < G_N_ELEMENTS(tasks); i++)
        tasks[i] = host_spawn(scene->client->host, write_and_read, move);
    for (unsigned i = 0; i < 30; i++) {
        if (seed % 4 != 0)
            sim_cluster_disturb(scene->cluster);
        if (world_random(scene->world, 3) == 0)
            change_a_plan(move);
        if (seed % 2 == 0 && move->bits < 3 && world_random(scene->world, 10) == 0)
            move->bits++;
        delete_one(move);
        run_for(move, world_random(scene->world, 2500));
    }
    sim_cluster_heal(scene->cluster);
    move->is_over = true;
    run_for(move, 10000);
    for (size_t i = 0; i < G_N_ELEMENTS(tasks); i++)
        host_join(scene->client->host, tasks[i]);

    CHECK(becomes(move, only_planned_nodes_have_blocks, SETTLE_MS));
    read_all(move);
    const struct sample *doomed = (const struct sample *)move->doomed->data;
    for (unsigned tries = 0; !scene_delete(scene, node_at(move, 0), doomed, move->doomed->len); tries++) {
        CHECK(tries < 10);
        run_for(move, 1000);
    }
    for (guint i = 0; i < move->doomed->len; i++)
        CHECK(scene_count_copies(scene, &doomed[i]) == 0);
    move_free(move);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(a_newcomer_fetches_each_block_once_and_the_leaver_ends_empty, 3),
        SCENARIO(a_holder_and_a_spare_change_places_but_holders_that_do_move_nothing, 1),
        SCENARIO(a_dead_leaver_is_replaced_and_erases_its_blocks_when_it_returns, 2),
        SCENARIO(a_dead_leaver_with_the_only_copies_is_waited_for_while_writing_goes_on, 1),
        SCENARIO(a_founder_that_dies_before_its_blocks_are_copied_is_waited_for, 1),
        SCENARIO(a_leaver_that_is_declared_lost_is_not_waited_for, 1),
        SCENARIO(after_a_member_has_lost_its_disk_the_last_holder_is_waited_for, 2),
        SCENARIO(repair_keeps_to_its_rate_and_gives_way_to_clients, 1),
        SCENARIO(the_partition_with_the_fewest_copies_is_repaired_first, 4),
        SCENARIO(under_any_faults_moves_and_splits_lose_no_copy_and_reads_never_miss, 24),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
