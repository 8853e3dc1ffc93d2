/* Reads find a sound copy if there is one, and say why if there is none. Deleted blocks stay deleted. */
#include "unit/testing.h"

#include <errno.h>

#include "sim/block_scene.h"
#include "table/block_frame.h"

static struct block_scene *scene_with_copies(uint64_t seed, unsigned copies)
{
    return block_scene_new(seed, (struct sim_cluster_options){.shape.copies = copies});
}

static struct sample write_fully(struct block_scene *scene, size_t length)
{
    struct sample sample = scene_write(scene, length);
    world_run_for(scene->world, 10);
    return sample;
}

static void a_small_read_is_one_round_trip_with_one_piece(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 3);
    struct sample sample = write_fully(scene, 128 * KIB);
    uint64_t messages = world_messages_sent(scene->world);
    uint64_t bytes = world_bytes_received(scene->world, host_id(scene->client->host));
    for (size_t offset = 0; offset < sample.length; offset += 4 * KIB)
        assert_int_equal(scene_read_range(scene, &sample, offset, 4 * KIB), 0);
    assert_in_range(world_messages_sent(scene->world) - messages, 2 * 32, 2 * 32 + 16); /* And heartbeats. */
    assert_true(world_bytes_received(scene->world, host_id(scene->client->host)) - bytes < 33 * 8 * KIB);
    block_scene_free(scene);
}

static void many_reads_of_one_call_go_on_together(void **state G_GNUC_UNUSED)
{
    enum { COUNT = 48, LENGTH = 20000 };
    struct block_scene *scene = scene_with_copies(1, 3);
    struct sample samples[COUNT];
    struct block_read reads[COUNT];
    g_autofree uint8_t *into = g_malloc((size_t)COUNT * LENGTH);
    for (size_t i = 0; i < COUNT; i++) {
        samples[i] = write_fully(scene, LENGTH);
        reads[i] = (struct block_read){samples[i].id, i, LENGTH - 2 * i, into + i * LENGTH};
    }
    world_set_faults(scene->world, &(struct faults){.disk_ms_max = 20});
    uint64_t start_ms = world_now_ms(scene->world);
    assert_int_equal(block_client_read(scene->blocks, &(struct call){0}, reads, COUNT), 0);
    assert_true(world_now_ms(scene->world) - start_ms <= 80);
    for (size_t i = 0; i < COUNT; i++) {
        g_autofree uint8_t *content = sample_content(&samples[i]);
        assert_memory_equal(reads[i].into, content + i, reads[i].size);
    }
    block_scene_free(scene);
}

static void a_paused_holder_delays_one_read_only(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 3);
    struct sample samples[30];
    for (size_t i = 0; i < G_N_ELEMENTS(samples); i++)
        samples[i] = write_fully(scene, 40 * KIB);
    for (unsigned victim = 0; victim < 3; victim++) {
        world_pause_host(scene->world, scene->cluster->nodes[victim].host, true);
        uint64_t start_ms = world_now_ms(scene->world);
        for (size_t i = 0; i < G_N_ELEMENTS(samples); i++)
            assert_int_equal(scene_read(scene, &samples[i]), 0);
        /* Each holder serves some of the blocks, so each is missed. */
        assert_in_range(world_now_ms(scene->world) - start_ms, 80, 250);
        world_pause_host(scene->world, scene->cluster->nodes[victim].host, false);
        world_run_for(scene->world, 5000);
    }
    block_scene_free(scene);
}

static void damage(struct block_scene *scene, struct sim_node *node, const struct sample *sample)
{
    g_autoptr(GBytes) file = scene_file(scene, node, sample);
    struct slice frames = slice_of_bytes(file);
    struct block_name name = block_name_of(scene->table, &sample->id);
    struct error error;
    uint64_t kind = world_random(scene->world, 4);
    if (kind == 0)
        scene_flip_byte(scene, node, sample, world_random(scene->world, frames.size));
    else if (kind == 1)
        scene_replace_file(scene, node, sample,
                           slice_of(frames.data, world_random(scene->world, frames.size)));
    else if (kind == 2)
        scene_replace_file(scene, node, sample, slice_of(frames.data, BLOCK_FRAME_SIZE));
    else
        CHECK(store_block_delete(node->disk, block_name_slice(&name), &error) == 0);
}

static void damage_two_copies(uint64_t seed)
{
    struct block_scene *scene = scene_with_copies(seed, 3);
    struct sample sample = write_fully(scene, 50000);
    world_run_for(scene->world, 2000);
    struct sim_node *sound = scene_member(scene, &sample, 0);
    damage(scene, scene_member(scene, &sample, 1), &sample);
    damage(scene, scene_member(scene, &sample, 2), &sample);
    /* With the sound copy out of the reader's reach, the others must be mended for the read to succeed. */
    bool is_hidden = seed % 2;
    world_cut(scene->world, host_id(scene->client->host), sound->member.node, is_hidden);
    CHECK(scene_read(scene, &sample) == 0);
    world_run_for(scene->world, 1000);
    CHECK(!is_hidden || scene_count_copies(scene, &sample) == 3);
    world_mend_all(scene->world);
    block_scene_free(scene);
}

static void a_flipped_cut_or_lost_copy_is_read_from_elsewhere_and_mended(void **state G_GNUC_UNUSED)
{
    world_each_seed("damage_two_copies", 40, damage_two_copies);
}

static void without_a_sound_copy_only_the_damaged_pieces_are_lost(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 2);
    struct sample sample = write_fully(scene, 50000);
    for (unsigned slot = 0; slot < 2; slot++)
        scene_flip_byte(scene, scene_member(scene, &sample, slot), &sample, 100);
    assert_int_equal(scene_read(scene, &sample), EIO);
    world_run_for(scene->world, 100000);
    assert_int_equal(scene_read_range(scene, &sample, 8 * KIB, sample.length - 8 * KIB), 0);
    assert_int_equal(scene_read_range(scene, &sample, sample.length - 1, 2), EIO);
    block_scene_free(scene);
}

static void a_block_is_missing_only_when_every_member_says_so(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 1);
    struct sample unknown = {.id = {{5}}, .length = 100};
    assert_int_equal(scene_read(scene, &unknown), ENOENT);
    sim_node_crash(scene->cluster, scene_member(scene, &unknown, 2));
    uint64_t start_ms = world_now_ms(scene->world);
    assert_int_equal(scene_read(scene, &unknown), ETIMEDOUT);
    assert_in_range(world_now_ms(scene->world) - start_ms, 58000, 62000);
    block_scene_free(scene);
}

static void read_while_the_copy_moves(uint64_t seed)
{
    struct block_scene *scene = scene_with_copies(seed, 1);
    struct sample sample;
    struct block_draft *draft = scene_start(scene, 100, &sample);
    struct sim_node *holder = scene_member(scene, &sample, 0);
    sim_node_crash(scene->cluster, holder);
    CHECK(scene_flush(scene, draft, 5000) == 0);
    block_draft_keep(draft);
    block_draft_release(draft);
    sim_node_start(scene->cluster, holder);
    /* Slow and late messages leave time for the move between one member's answer and the next one's. */
    world_set_faults(scene->world, &(struct faults){.delay_ms_max = 20, .late_percent = 25});
    while (!scene_becomes_level(scene, 0))
        CHECK(scene_read(scene, &sample) == 0);
    CHECK(scene_has_copy(scene, holder, &sample));
    block_scene_free(scene);
}

static void a_copy_that_moves_from_a_spare_to_its_holder_is_never_missed(void **state G_GNUC_UNUSED)
{
    world_each_seed("read_while_the_copy_moves", 200, read_while_the_copy_moves);
}

static void deleting_frees_the_files_and_their_space_on_every_member(void **state G_GNUC_UNUSED)
{
    enum { COUNT = 600 };
    struct block_scene *scene = block_scene_new(1, (struct sim_cluster_options){.nodes = 5});
    struct sim_node *nodes = scene->cluster->nodes;
    struct sample kept = write_fully(scene, 1000);
    uint64_t used_before = space_used_bytes(nodes[1].server->space);
    g_autofree struct sample *samples = g_new(struct sample, COUNT);
    for (size_t i = 0; i < COUNT; i++)
        samples[i] = scene_write(scene, 1000);
    assert_true(space_used_bytes(nodes[1].server->space) > used_before);
    assert_true(scene_delete(scene, &nodes[4], samples, COUNT));
    for (size_t i = 0; i < COUNT; i++)
        assert_int_equal(scene_count_copies(scene, &samples[i]), 0);
    assert_int_equal(space_used_bytes(nodes[1].server->space), used_before);
    assert_int_equal(scene_read(scene, &samples[0]), ENOENT);
    assert_int_equal(scene_count_copies(scene, &kept), 3);
    block_scene_free(scene);
}

static void a_member_that_missed_a_deletion_does_not_bring_the_block_back(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 3);
    struct sim_node *nodes = scene->cluster->nodes;
    struct sample sample = write_fully(scene, 40 * KIB);
    sim_node_crash(scene->cluster, &nodes[2]);
    assert_false(scene_delete(scene, &nodes[0], &sample, 1));
    assert_int_equal(scene_read(scene, &sample), ENOENT);
    sim_node_start(scene->cluster, &nodes[2]);
    world_run_for(scene->world, 10000);
    assert_int_equal(scene_count_copies(scene, &sample), 0);
    assert_int_equal(scene_fetched_bytes(scene), 0);
    assert_true(scene_delete(scene, &nodes[0], &sample, 1));
    block_scene_free(scene);
}

static void delete_during_forwarding(uint64_t seed)
{
    struct block_scene *scene = scene_with_copies(seed, 3);
    world_set_faults(
        scene->world,
        &(struct faults){.delay_ms_max = 50, .disk_ms_max = 50, .late_percent = 20, .repeat_percent = 30});
    struct sample sample = scene_write(scene, 1000);
    while (!scene_delete(scene, &scene->cluster->nodes[0], &sample, 1))
        continue;
    for (unsigned i = 0; i < 100; i++) {
        CHECK(scene_count_copies(scene, &sample) == 0);
        world_run_for(scene->world, 100);
    }
    block_scene_free(scene);
}

static void a_late_copy_does_not_undo_a_deletion(void **state G_GNUC_UNUSED)
{
    world_each_seed("delete_during_forwarding", 60, delete_during_forwarding);
}

static void a_removed_table_is_erased_even_across_a_restart(void **state G_GNUC_UNUSED)
{
    enum { COUNT = 700 };
    struct block_scene *scene = scene_with_copies(1, 3);
    struct sim_node *node = scene->cluster->nodes;
    g_autofree struct sample *samples = g_new(struct sample, COUNT);
    for (size_t i = 0; i < COUNT; i++)
        samples[i] = write_fully(scene, 100);
    block_server_remove_table(node->server->blocks, SIM_TABLE);
    struct error error;
    assert_int_equal(store_sync(node->disk, &error), 0);
    sim_node_crash(scene->cluster, node);
    sim_node_start(scene->cluster, node);
    world_run_for(scene->world, 10000);
    assert_int_equal(scene_count_blocks(scene, node), 0);
    for (size_t i = 0; i < COUNT; i++)
        assert_false(scene_has_copy(scene, node, &samples[i]));
    block_scene_free(scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_small_read_is_one_round_trip_with_one_piece),
        cmocka_unit_test(many_reads_of_one_call_go_on_together),
        cmocka_unit_test(a_paused_holder_delays_one_read_only),
        cmocka_unit_test(a_flipped_cut_or_lost_copy_is_read_from_elsewhere_and_mended),
        cmocka_unit_test(without_a_sound_copy_only_the_damaged_pieces_are_lost),
        cmocka_unit_test(a_block_is_missing_only_when_every_member_says_so),
        cmocka_unit_test(a_copy_that_moves_from_a_spare_to_its_holder_is_never_missed),
        cmocka_unit_test(deleting_frees_the_files_and_their_space_on_every_member),
        cmocka_unit_test(a_member_that_missed_a_deletion_does_not_bring_the_block_back),
        cmocka_unit_test(a_late_copy_does_not_undo_a_deletion),
        cmocka_unit_test(a_removed_table_is_erased_even_across_a_restart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
