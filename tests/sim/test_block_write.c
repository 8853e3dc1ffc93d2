/* Drafts become durable on a majority, whatever one node does. Times are those of the simulated clock. */
#include "unit/testing.h"

#include <errno.h>

#include "proto/block.pb-c.h"
#include "sim/block_scene.h"
#include "table/block_frame.h"

static struct block_scene *scene_with_copies(uint64_t seed, unsigned copies)
{
    return block_scene_new(seed,
                           (struct sim_cluster_options){.shape.copies = copies, .capacity_bytes = 64 * MIB});
}

static void fill(struct sim_node *node, int sign)
{
    space_account(node->server->space, HALF_BLOCKS, sign * (int64_t)(64 * MIB));
}

static uint64_t bytes_received_by_nodes(struct block_scene *scene)
{
    uint64_t bytes = 0;
    for (unsigned i = 0; i < scene->cluster->options.nodes; i++)
        bytes += world_bytes_received(scene->world, scene->cluster->nodes[i].member.node);
    return bytes;
}

static void a_draft_grows_and_can_be_read_at_every_stage(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = block_scene_new(1, (struct sim_cluster_options){.shape.block_size = 4 * MIB});
    struct sample sample;
    struct block_draft *draft = scene_start(scene, 40 * KIB, &sample);
    assert_in_range(block_client_dirty_bytes(scene->blocks), 40 * KIB, 80 * KIB);
    assert_int_equal(block_draft_take_growth(draft), 40 * KIB);
    g_autofree uint8_t *content = sample_content(&(struct sample){.length = 4 * MIB, .seed = sample.seed});
    assert_null(block_draft_extend(scene->blocks, &sample.id, sample.length - 1, slice_of(content, 1)));
    assert_null(block_draft_extend(scene->blocks, &sample.id, sample.length, slice_of(content, 4 * MIB)));
    for (size_t step = 1; sample.length + step < 4 * MIB; sample.length += step, step *= 3) {
        assert_int_equal(scene_read(scene, &sample), 0);
        struct slice more = slice_of(content + sample.length, step);
        assert_ptr_equal(block_draft_extend(scene->blocks, &sample.id, sample.length, more), draft);
        block_draft_release(draft);
    }
    assert_int_equal(block_draft_take_growth(draft), sample.length - 40 * KIB);
    assert_int_equal(scene_count_copies(scene, &sample), 0);

    assert_int_equal(block_draft_flush(draft), EINPROGRESS);
    assert_null(block_draft_extend(scene->blocks, &sample.id, sample.length, slice_of(content, 1)));
    assert_int_equal(scene_read_range(scene, &sample, 8191, 2), 0);
    assert_int_equal(scene_flush(scene, draft, 1000), 0);
    assert_true(scene_delete(scene, &scene->cluster->nodes[0], &sample, 1));
    assert_int_equal(scene_read(scene, &sample), 0);
    block_draft_release(draft);
    assert_int_equal(block_client_dirty_bytes(scene->blocks), 0);
    block_scene_free(scene);
}

static void a_promised_draft_leaves_when_full_and_one_never_kept_is_deleted(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 3);
    struct sample full;
    struct sample open;
    struct block_draft *drafts[] = {scene_start(scene, block_client_block_size(scene->blocks), &full),
                                    scene_start(scene, 40 * KIB, &open)};
    block_draft_promise(drafts[0]);
    block_draft_promise(drafts[1]);
    world_run_for(scene->world, 100);
    assert_int_equal(scene_count_copies(scene, &full), 3);
    assert_int_equal(scene_count_copies(scene, &open), 0);
    block_draft_release(drafts[0]);
    block_draft_release(drafts[1]);
    world_run_for(scene->world, 100);
    assert_int_equal(scene_count_copies(scene, &full), 0);
    block_scene_free(scene);
}

static void without_a_majority_a_draft_waits_and_stops_when_released(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 3);
    sim_node_crash(scene->cluster, &scene->cluster->nodes[0]);
    sim_node_crash(scene->cluster, &scene->cluster->nodes[1]);
    struct sample released;
    struct sample awaited;
    struct block_draft *draft = scene_start(scene, 100 * KIB, &released);
    assert_int_equal(scene_flush(scene, draft, 10000), EINPROGRESS);
    block_draft_release(draft);
    draft = scene_start(scene, 100 * KIB, &awaited);
    assert_int_equal(scene_flush(scene, draft, 10000), EINPROGRESS);
    sim_node_start(scene->cluster, &scene->cluster->nodes[1]);
    assert_int_equal(scene_flush(scene, draft, 3000), 0);
    assert_int_equal(scene_count_copies(scene, &awaited), 2);
    assert_int_equal(scene_count_copies(scene, &released), 0);
    block_draft_release(draft);
    block_scene_free(scene);
}

/* Returns the bytes that the nodes received for each byte of a copy. */
static double write_together(struct block_scene *scene, size_t count, size_t length)
{
    g_autofree struct sample *samples = g_new(struct sample, count);
    g_autofree struct block_draft **drafts = g_new(struct block_draft *, count);
    uint64_t before = bytes_received_by_nodes(scene);
    for (size_t i = 0; i < count; i++) {
        drafts[i] = scene_start(scene, length, &samples[i]);
        block_draft_keep(drafts[i]);
    }
    for (size_t i = 0; i < count; i++)
        block_draft_flush(drafts[i]);
    for (size_t i = 0; i < count; i++) {
        assert_int_equal(scene_flush(scene, drafts[i], 120000), 0);
        assert_true(scene_count_copies(scene, &samples[i]) >= 2);
        block_draft_release(drafts[i]);
    }
    world_run_for(scene->world, 30000);
    for (size_t i = 0; i < count; i++)
        assert_int_equal(scene_count_copies(scene, &samples[i]), 3);
    return (double)(bytes_received_by_nodes(scene) - before) / (double)(3 * count * length);
}

static void every_holder_gets_a_block_once_even_when_the_disks_are_slow(void **state G_GNUC_UNUSED)
{
    const unsigned disk_ms[] = {0, 20, 8000};
    for (size_t i = 0; i < G_N_ELEMENTS(disk_ms); i++) {
        struct block_scene *scene = block_scene_new(i, (struct sim_cluster_options){0});
        world_set_faults(scene->world, &(struct faults){.disk_ms_max = disk_ms[i], .delay_ms_max = 20});
        assert_true(write_together(scene, 300, 128 * KIB) < 1.02);
        assert_int_equal(scene_fetched_bytes(scene), 0);
        block_scene_free(scene);
    }
}

static void only_a_bounded_number_of_uploads_is_in_flight(void **state G_GNUC_UNUSED)
{
    enum { COUNT = 12 };
    struct block_scene *scene = block_scene_new(1, (struct sim_cluster_options){.nodes = 1});
    struct block_draft *drafts[COUNT];
    struct sample sample;
    world_set_faults(scene->world, &(struct faults){.disk_ms_max = 100000});
    for (size_t i = 0; i < COUNT; i++) {
        drafts[i] = scene_start(scene, 4 * MIB, &sample);
        block_draft_flush(drafts[i]);
    }
    world_run_for(scene->world, 10);
    assert_int_equal(bytes_received_by_nodes(scene) / (4 * MIB), 8);
    for (size_t i = 0; i < COUNT; i++)
        block_draft_release(drafts[i]);
    world_set_faults(scene->world, &(struct faults){0});
    block_scene_free(scene);
}

static void write_without_one_node(uint64_t seed)
{
    unsigned copies = 1 + seed % 3;
    struct block_scene *scene = scene_with_copies(seed, copies);
    struct sim_node *victim = &scene->cluster->nodes[world_random(scene->world, 3)];
    bool is_paused = world_random(scene->world, 2);
    if (is_paused)
        world_pause_host(scene->world, victim->host, true);
    else
        sim_node_crash(scene->cluster, victim);

    struct sample samples[40];
    uint64_t start_ms = world_now_ms(scene->world);
    for (size_t i = 0; i < G_N_ELEMENTS(samples); i++) {
        samples[i] = scene_write(scene, 40 * KIB);
        CHECK(scene_count_copies(scene, &samples[i]) == MIN(copies, 2));
    }
    CHECK(world_now_ms(scene->world) - start_ms < 1600);
    for (size_t i = 0; i < G_N_ELEMENTS(samples); i++)
        CHECK(scene_read(scene, &samples[i]) == 0);
    CHECK(world_now_ms(scene->world) - start_ms < 1800);

    if (is_paused)
        world_pause_host(scene->world, victim->host, false);
    else
        sim_node_start(scene->cluster, victim);
    CHECK(scene_becomes_level(scene, 8000));
    world_run_for(scene->world, 100);
    for (size_t i = 0; i < G_N_ELEMENTS(samples); i++)
        for (unsigned slot = 0; slot < 3; slot++)
            CHECK(scene_has_copy(scene, scene_member(scene, &samples[i], slot), &samples[i]) ==
                  (slot < copies));
    block_scene_free(scene);
}

static void
a_silent_node_is_waited_for_once_and_a_spare_keeps_its_copies_meanwhile(void **state G_GNUC_UNUSED)
{
    world_each_seed("write_without_one_node", 60, write_without_one_node);
}

static void a_holder_that_takes_nothing_is_sent_a_bounded_amount(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = block_scene_new(1, (struct sim_cluster_options){0});
    struct sim_node *third = &scene->cluster->nodes[2];
    world_pause_host(scene->world, third->host, true);
    uint64_t start_ms = world_now_ms(scene->world);
    for (unsigned i = 0; i < 3000; i++)
        scene_write(scene, KIB);
    assert_true(world_now_ms(scene->world) - start_ms < 5000);
    world_pause_host(scene->world, third->host, false);
    world_run_for(scene->world, 1);
    assert_in_range(scene_count_blocks(scene, third), 1, 2 * 512 + 1);
    assert_true(scene_becomes_level(scene, 8000));
    assert_int_equal(scene_count_blocks(scene, third), 3000);
    block_scene_free(scene);
}

static void no_room_is_reported_promptly_and_only_when_a_majority_cannot_be_placed(void **state G_GNUC_UNUSED)
{
    for (unsigned copies = 1; copies <= 3; copies++) {
        for (unsigned full = 1; full <= 3; full++) {
            struct block_scene *scene = scene_with_copies(copies + full, copies);
            for (unsigned i = 0; i < full; i++)
                fill(&scene->cluster->nodes[i], 1);
            bool fits = 3 - full >= copies / 2 + 1;
            uint64_t start_ms = world_now_ms(scene->world);
            for (unsigned i = 0; i < 10; i++) {
                struct sample sample;
                assert_int_equal(scene_try_write(scene, 40 * KIB, &sample), fits ? 0 : ENOSPC);
                world_run_for(scene->world, 5);
                assert_int_equal(scene_count_copies(scene, &sample), fits ? MIN(copies, 3 - full) : 0);
            }
            assert_true(world_now_ms(scene->world) - start_ms < 100);
            block_scene_free(scene);
        }
    }
}

static void a_promised_draft_gets_through_a_full_cluster(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 3);
    for (unsigned i = 0; i < 3; i++) {
        fill(&scene->cluster->nodes[i], 1);
        world_resize_disk(scene->cluster->nodes[i].disk, KIB);
    }
    struct sample sample;
    struct block_draft *draft = scene_start(scene, 40 * KIB, &sample);
    assert_int_equal(scene_flush(scene, draft, 1000), ENOSPC);
    block_draft_promise(draft);
    assert_int_equal(scene_flush(scene, draft, 5000), EINPROGRESS);
    for (unsigned i = 0; i < 3; i++)
        world_resize_disk(scene->cluster->nodes[i].disk, 1024 * MIB);
    assert_int_equal(scene_flush(scene, draft, 2000), 0);
    block_draft_release(draft);
    block_scene_free(scene);
}

static void cut_power_while_writing(uint64_t seed)
{
    enum { COUNT = 12, LENGTH = 10000 };
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){.nodes = 1});
    struct sim_node *node = scene->cluster->nodes;
    uint64_t used_before = space_used_bytes(node->server->space);
    world_set_faults(scene->world, &(struct faults){.disk_ms_max = 10, .delay_ms_max = 5});
    struct sample samples[COUNT];
    struct block_draft *drafts[COUNT];
    for (size_t i = 0; i < COUNT; i++) {
        drafts[i] = scene_start(scene, LENGTH, &samples[i]);
        block_draft_flush(drafts[i]);
    }
    world_run_for(scene->world, world_random(scene->world, 20));
    for (size_t i = 0; i < COUNT / 2; i++)
        block_draft_release(drafts[i]); /* So that erasures are cut short too. */
    world_run_for(scene->world, world_random(scene->world, 15));
    sim_node_crash(scene->cluster, node);
    world_run_for(scene->world, 20);
    bool acknowledged[COUNT] = {0};
    for (size_t i = COUNT / 2; i < COUNT; i++) {
        acknowledged[i] = block_draft_flush(drafts[i]) == 0;
        block_draft_keep(drafts[i]);
        block_draft_release(drafts[i]);
    }
    world_run_for(scene->world, 20);
    sim_node_start(scene->cluster, node);

    uint64_t files = 0;
    for (size_t i = 0; i < COUNT; i++) {
        files += scene_has_copy(scene, node, &samples[i]);
        CHECK(!acknowledged[i] || scene_has_copy(scene, node, &samples[i]));
    }
    CHECK(scene_count_blocks(scene, node) == files);
    CHECK(space_used_bytes(node->server->space) == used_before + files * block_frames_size(LENGTH));
    block_scene_free(scene);
}

static void after_a_power_cut_the_index_the_files_and_the_space_agree(void **state G_GNUC_UNUSED)
{
    world_each_seed("cut_power_while_writing", 200, cut_power_while_writing);
}

static void keep_reply(void *context, struct message *reply)
{
    CHECK(reply != NULL);
    *(struct message **)context = reply;
}

static Wire__BlockStatus send_write(struct block_scene *scene, const Wire__BlockWrite *body, GBytes *frames,
                                    uint64_t *epoch)
{
    struct message *message = NULL;
    struct request request = {scene->cluster->nodes[0].member.node,
                              WIRE__BLOCK_KIND__BLOCK_KIND_WRITE,
                              body,
                              frames,
                              &wire__block_reply__descriptor,
                              1000};
    host_request(scene->client->host, &request, keep_reply, &message);
    world_run_for(scene->world, 1100);
    const Wire__BlockReply *reply = message->body;
    Wire__BlockStatus status = reply->status;
    if (reply->hint)
        *epoch = reply->hint->epoch;
    message_free(message);
    return status;
}

static void bad_writes_store_nothing_and_a_repeated_one_stores_once(void **state G_GNUC_UNUSED)
{
    struct block_scene *scene = scene_with_copies(1, 3);
    struct sample sample = {.id = {{9}}, .length = 5};
    uint8_t bytes[13];
    block_frames_append(bytes, &sample.id, 0, slice_of_text("hello"));
    block_frames_seal(bytes, &sample.id, 5);
    g_autoptr(GBytes) frames = g_bytes_new(bytes, sizeof bytes);
    bytes[0] ^= 1;
    g_autoptr(GBytes) damaged = g_bytes_new(bytes, sizeof bytes);
    struct block_name name = block_name_of(SIM_TABLE, &sample.id);
    Wire__BlockWrite body = WIRE__BLOCK_WRITE__INIT;

    assert_int_equal(send_write(scene, &body, frames, &body.epoch), WIRE__BLOCK_STATUS__BLOCK_STATUS_INVALID);
    body.name = block_name_field(&name);
    assert_int_equal(send_write(scene, &body, NULL, &body.epoch), WIRE__BLOCK_STATUS__BLOCK_STATUS_INVALID);
    body.epoch = 1000;
    assert_int_equal(send_write(scene, &body, frames, &body.epoch), WIRE__BLOCK_STATUS__BLOCK_STATUS_STALE);
    assert_int_equal(send_write(scene, &body, damaged, &body.epoch), WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED);
    assert_int_equal(scene_count_blocks(scene, &scene->cluster->nodes[0]), 0);
    for (unsigned i = 0; i < 2; i++)
        assert_int_equal(send_write(scene, &body, frames, &body.epoch), WIRE__BLOCK_STATUS__BLOCK_STATUS_OK);
    assert_int_equal(scene_count_copies(scene, &sample), 3);
    assert_int_equal(scene_count_blocks(scene, &scene->cluster->nodes[0]), 1);
    block_scene_free(scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_draft_grows_and_can_be_read_at_every_stage),
        cmocka_unit_test(a_promised_draft_leaves_when_full_and_one_never_kept_is_deleted),
        cmocka_unit_test(without_a_majority_a_draft_waits_and_stops_when_released),
        cmocka_unit_test(every_holder_gets_a_block_once_even_when_the_disks_are_slow),
        cmocka_unit_test(only_a_bounded_number_of_uploads_is_in_flight),
        cmocka_unit_test(a_silent_node_is_waited_for_once_and_a_spare_keeps_its_copies_meanwhile),
        cmocka_unit_test(a_holder_that_takes_nothing_is_sent_a_bounded_amount),
        cmocka_unit_test(no_room_is_reported_promptly_and_only_when_a_majority_cannot_be_placed),
        cmocka_unit_test(a_promised_draft_gets_through_a_full_cluster),
        cmocka_unit_test(after_a_power_cut_the_index_the_files_and_the_space_agree),
        cmocka_unit_test(bad_writes_store_nothing_and_a_repeated_one_stores_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
