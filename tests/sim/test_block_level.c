/* Anti-entropy brings every holder level, moving only what is missing. */
#include "unit/testing.h"

#include <errno.h>

#include "sim/block_scene.h"

static void a_returning_node_fetches_only_what_it_missed(void **state G_GNUC_UNUSED)
{
    enum { OLD = 6000, MISSED = 10, LENGTH = 1000 };
    struct block_scene *scene = block_scene_new(1, (struct sim_cluster_options){0});
    struct sim_node *node = &scene->cluster->nodes[1];
    for (unsigned i = 0; i < OLD; i++)
        scene_write(scene, 100);
    world_run_for(scene->world, 10);
    sim_node_crash(scene->cluster, node);
    for (unsigned i = 0; i < MISSED; i++)
        scene_write(scene, LENGTH);
    world_run_for(scene->world, 20000);

    uint64_t received = world_bytes_received(scene->world, node->member.node);
    sim_node_start(scene->cluster, node);
    assert_true(scene_becomes_level(scene, 1500));
    assert_int_equal(scene_count_blocks(scene, node), OLD + MISSED);
    assert_int_equal(scene_fetched_bytes(scene), MISSED * LENGTH);
    /* Far less than a list of every id. */
    assert_true(world_bytes_received(scene->world, node->member.node) - received < OLD * BLOCK_ID_SIZE / 2);
    block_scene_free(scene);
}

static void write_for_a_minute(void *context)
{
    struct block_scene *scene = context;
    while (world_now_ms(scene->world) < 60000)
        scene_write(scene, 1000);
}

static void blocks_on_their_way_are_not_fetched(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = block_scene_new(1, (struct sim_cluster_options){0});
    world_set_faults(scene->world, &(struct faults){.delay_ms_max = 250});
    struct task *tasks[16];
    for (size_t i = 0; i < G_N_ELEMENTS(tasks); i++)
        tasks[i] = host_spawn(scene->client->host, write_for_a_minute, scene);
    for (size_t i = 0; i < G_N_ELEMENTS(tasks); i++)
        host_join(scene->client->host, tasks[i]);
    assert_true(scene_becomes_level(scene, 1000));
    assert_int_equal(scene_fetched_bytes(scene), 0);
    block_scene_free(scene);
}

enum { GROWING_TABLE = SIM_TABLE + 1 };

static void plan(struct block_scene *scene, uint64_t partition)
{
    struct sim_node *nodes = scene->cluster->nodes;
    struct member members[] = {nodes[0].member, nodes[1].member, nodes[2].member};
    for (unsigned i = 0; i < 3; i++) {
        struct group *group = groups_find(nodes[i].server->groups, partition);
        if (group)
            group_set_plan(group, members, 3);
    }
}

static void grow_from_one_member(uint64_t seed)
{
    unsigned copies = 1 + seed % 3;
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){0});
    struct sim_node *nodes = scene->cluster->nodes;
    struct table_shape shape = {.copies = copies, .block_size = 128 * KIB};
    uint64_t partition = partition_at(GROWING_TABLE, HALF_BLOCKS, 0, 0);
    for (unsigned i = 0; i < 3; i++)
        group_map_set_table(nodes[i].map, GROWING_TABLE, &shape);
    group_map_set_table(scene->client->map, GROWING_TABLE, &shape);
    group_map_learn(scene->client->map, partition,
                    &(struct group_hint){.count = 1, .nodes = {nodes->member.node}});
    groups_found(nodes->server->groups, partition, &nodes->member, 1);
    block_scene_use_table(scene, GROWING_TABLE);

    struct sample samples[60];
    size_t count = 0;
    while (count < 30)
        samples[count++] = scene_write(scene, 1000);
    struct group_hint first_hint = *group_map_get(scene->client->map, partition);
    bool keeps_writing = world_random(scene->world, 2);
    for (unsigned i = 0; i < 30; i++) {
        plan(scene, partition);
        if (keeps_writing)
            samples[count++] = scene_write(scene, 1000);
        world_run_for(scene->world, 100);
    }
    CHECK(group_map_get(nodes->map, partition)->count == 3);
    CHECK(scene_becomes_level(scene, 4000));
    world_run_for(scene->world, 10);
    for (size_t i = 0; i < count; i++) {
        CHECK(scene_read(scene, &samples[i]) == 0);
        CHECK(scene_count_copies(scene, &samples[i]) == copies);
    }

    /* A client that knows only the founder is corrected, and finds what the founder had no room for. */
    world_resize_disk(nodes->disk, 0);
    struct sample elsewhere = scene_write(scene, 1000);
    CHECK(!scene_has_copy(scene, nodes, &elsewhere));
    group_map_remove_table(scene->client->map, GROWING_TABLE);
    group_map_set_table(scene->client->map, GROWING_TABLE, &shape);
    group_map_learn(scene->client->map, partition, &first_hint);
    CHECK(scene_read(scene, &elsewhere) == 0);
    block_scene_free(scene);
}

static void newcomers_become_level_when_a_group_grows(void **state G_GNUC_UNUSED)
{
    world_each_seed("grow_from_one_member", 36, grow_from_one_member);
}

static void unequal_nodes_fill_up_with_two_copies_of_everything(void **state G_GNUC_UNUSED)
{
    enum { LENGTH = 40 << 10, CAPACITY = 8 << 20, TAKEN = 7 << 20 };
    struct block_scene *scene =
        block_scene_new(1, (struct sim_cluster_options){.shape.copies = 2, .capacity_bytes = CAPACITY});
    struct sim_node *small = &scene->cluster->nodes[1];
    space_account(small->server->space, HALF_BLOCKS, TAKEN);
    struct sample samples[3 * CAPACITY / LENGTH];
    size_t count = 0;
    int rc = 0;
    while ((rc = scene_try_write(scene, LENGTH, &samples[count])) == 0)
        count++;
    assert_int_equal(rc, ENOSPC);
    assert_true(count * LENGTH > CAPACITY * 9 / 10);

    world_run_for(scene->world, 60000);
    assert_int_equal(scene_fetched_bytes(scene), 0);
    for (unsigned i = 0; i < 3; i++)
        assert_true(space_used_bytes(scene->cluster->nodes[i].server->space) <= CAPACITY);
    for (size_t i = 0; i < count; i++) {
        assert_int_equal(scene_count_copies(scene, &samples[i]), 2);
        assert_int_equal(scene_read(scene, &samples[i]), 0);
    }

    space_account(small->server->space, HALF_BLOCKS, -TAKEN);
    assert_true(scene_delete(scene, small, samples + count / 2, count - count / 2));
    assert_true(scene_becomes_level(scene, 15000));
    world_run_for(scene->world, 10);
    for (size_t i = 0; i < count / 2; i++)
        assert_int_equal(scene_count_copies(scene, &samples[i]), 2);
    block_scene_free(scene);
}

static uint64_t idle_messages(unsigned bits)
{
    struct block_scene *scene = block_scene_new(1, (struct sim_cluster_options){.shape.bits = {1, bits}});
    for (unsigned i = 0; i < 100; i++)
        scene_write(scene, 100);
    world_run_for(scene->world, 10000);
    uint64_t before = world_messages_sent(scene->world);
    world_run_for(scene->world, 60000);
    uint64_t messages = world_messages_sent(scene->world) - before;
    block_scene_free(scene);
    return messages;
}

static void idle_nodes_send_no_more_messages_for_more_partitions(void **state G_GNUC_UNUSED)
{
    assert_true(idle_messages(6) < idle_messages(3) * 11 / 10);
}

struct churn {
    struct block_scene *scene;
    GArray *live, *doomed; /* Of struct sample. */
    bool is_over;
};

static void write_and_read(void *context)
{
    struct churn *churn = context;
    struct block_scene *scene = churn->scene;
    while (!churn->is_over) {
        struct sample sample;
        int rc = scene_try_write(scene, 1 + world_random(scene->world, 20000), &sample);
        CHECK(rc == 0 || rc == EINPROGRESS);
        if (rc != 0)
            continue;
        CHECK(scene_count_copies(scene, &sample) >
              group_map_table(scene->client->map, SIM_TABLE)->copies / 2);
        g_array_append_val(world_random(scene->world, 3) == 0 ? churn->doomed : churn->live, sample);
        if (churn->live->len > 0) {
            sample = g_array_index(churn->live, struct sample, world_random(scene->world, churn->live->len));
            rc = scene_read(scene, &sample);
            CHECK(rc == 0 || rc == ETIMEDOUT);
        }
        host_sleep(scene->client->host, world_random(scene->world, 400));
    }
}

static void ignore_result(void *context G_GNUC_UNUSED, bool everywhere G_GNUC_UNUSED)
{
}

static void disturb_and_delete(struct churn *churn)
{
    struct block_scene *scene = churn->scene;
    sim_cluster_disturb(scene->cluster);
    struct sim_node *node = &scene->cluster->nodes[world_random(scene->world, scene->cluster->options.nodes)];
    if (node->server && churn->doomed->len > 0) {
        const struct sample *last = &g_array_index(churn->doomed, struct sample, churn->doomed->len - 1);
        block_server_delete(node->server->blocks, SIM_TABLE, &last->id, 1, ignore_result, NULL);
    }
    world_run_for(scene->world, world_random(scene->world, 1500));
}

static void churn_under_faults(uint64_t seed)
{
    struct block_scene *scene = block_scene_new(
        seed, (struct sim_cluster_options){.nodes = 3 + seed % 2, .shape.copies = 1 + seed % 3});
    struct churn churn = {scene, g_array_new(false, false, sizeof(struct sample)),
                          g_array_new(false, false, sizeof(struct sample)), false};
    struct task *tasks[3];
    for (size_t i = 0; i < G_N_ELEMENTS(tasks); i++)
        tasks[i] = host_spawn(scene->client->host, write_and_read, &churn);
    for (unsigned i = 0; i < 40; i++)
        disturb_and_delete(&churn);
    sim_cluster_heal(scene->cluster);
    churn.is_over = true;
    for (size_t i = 0; i < G_N_ELEMENTS(tasks); i++)
        host_join(scene->client->host, tasks[i]);

    CHECK(churn.live->len + churn.doomed->len > 0);
    const struct sample *doomed = (const struct sample *)churn.doomed->data;
    for (unsigned tries = 0; !scene_delete(scene, scene->cluster->nodes, doomed, churn.doomed->len); tries++)
        CHECK(tries < 10);
    world_run_for(scene->world, 5000); /* For the last of the late messages. */
    CHECK(scene_becomes_level(scene, 30000));
    world_run_for(scene->world, 1000);
    for (guint i = 0; i < churn.live->len; i++) {
        const struct sample *sample = &g_array_index(churn.live, struct sample, i);
        CHECK(scene_read(scene, sample) == 0);
        CHECK(scene_count_copies(scene, sample) == 1 + seed % 3);
    }
    for (guint i = 0; i < churn.doomed->len; i++)
        CHECK(scene_count_copies(scene, &doomed[i]) == 0);
    g_array_unref(churn.live);
    g_array_unref(churn.doomed);
    block_scene_free(scene);
}

static void under_any_faults_durable_blocks_stay_and_deleted_ones_go(void **state G_GNUC_UNUSED)
{
    world_each_seed("churn_under_faults", 60, churn_under_faults);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_returning_node_fetches_only_what_it_missed),
        cmocka_unit_test(blocks_on_their_way_are_not_fetched),
        cmocka_unit_test(newcomers_become_level_when_a_group_grows),
        cmocka_unit_test(unequal_nodes_fill_up_with_two_copies_of_everything),
        cmocka_unit_test(idle_nodes_send_no_more_messages_for_more_partitions),
        cmocka_unit_test(under_any_faults_durable_blocks_stay_and_deleted_ones_go),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
