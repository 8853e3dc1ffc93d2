/* Disks that fail, damage that nobody reads, and what a check may ask of the nodes. */
#include "sim/scenario.h"

#include <errno.h>

#include "proto/scrub.pb-c.h"
#include "sim/block_scene.h"
#include "table/block_audit.h"
#include "table/record_store.h"

enum { LENGTH = 20000 };

static void write_samples(struct block_scene *scene, struct sample *samples, size_t count, size_t length)
{
    for (size_t i = 0; i < count; i++)
        samples[i] = scene_write(scene, length);
    world_run_for(scene->world, 100);
}

static void remove_file(struct block_scene *scene, struct sim_node *node, const struct sample *sample)
{
    struct block_name name = block_name_of(scene->table, &sample->id);
    struct error error;
    CHECK(store_block_delete(node->disk, block_name_slice(&name), &error) == 0);
}

static int compare_ids(const void *a, const void *b)
{
    return memcmp(a, b, BLOCK_ID_SIZE);
}

/* ---- Slow and failing nodes ---- */

static void a_failing_disk_takes_no_blocks_serves_its_old_ones_and_catches_up_later(uint64_t seed)
{
    unsigned copies = 1 + seed % 3;
    int code = seed % 2 ? EIO : ENOSPC;
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){.shape.copies = copies});
    struct sim_node *node = &scene->cluster->nodes[1];
    struct sample samples[40];
    write_samples(scene, samples, 20, LENGTH);
    uint64_t used_bytes = space_used_bytes(node->server->space);

    world_spoil_disk(node->disk, code);
    uint64_t start_ms = world_now_ms(scene->world);
    write_samples(scene, samples + 20, 20, LENGTH);
    CHECK(world_now_ms(scene->world) - start_ms < 500);
    if (code == EIO)
        CHECK(g_strcmp0(space_failure(node->server->space), "the disk is spoilt") == 0);
    else
        CHECK(!space_failure(node->server->space) && space_free_bytes(node->server->space) == 0);
    world_run_for(scene->world, 20000);
    CHECK(space_used_bytes(node->server->space) == used_bytes);
    for (size_t i = 0; i < G_N_ELEMENTS(samples); i++)
        CHECK(scene_read(scene, &samples[i]) == 0 &&
              scene_count_copies(scene, &samples[i]) >= MIN(copies, 2));

    world_spoil_disk(node->disk, 0);
    CHECK(scene_becomes_level(scene, 30000));
    CHECK(!space_failure(node->server->space));
    block_scene_free(scene);
}

struct stutter {
    struct block_scene *scene;
    struct sim_node *node;
    bool is_over;
};

/* The node's answers take up to 60 ms, which is too little for a second node to be asked. */
static void stutter(void *context)
{
    struct stutter *stutter = context;
    struct block_scene *scene = stutter->scene;
    while (!stutter->is_over) {
        world_pause_host(scene->world, stutter->node->host, true);
        host_sleep(scene->client->host, 60);
        world_pause_host(scene->world, stutter->node->host, false);
        host_sleep(scene->client->host, 1);
    }
}

static void reads_go_to_the_copies_that_answer_fastest(uint64_t seed)
{
    enum { READS = 600 };
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){0});
    struct sample samples[30];
    write_samples(scene, samples, G_N_ELEMENTS(samples), 100);
    struct stutter slow = {scene, &scene->cluster->nodes[seed % 3], false};
    struct task *task = host_spawn(scene->client->host, stutter, &slow);
    unsigned slow_reads = 0;
    for (size_t i = 0; i < READS; i++) {
        uint64_t start_ms = world_now_ms(scene->world);
        CHECK(scene_read(scene, &samples[i % G_N_ELEMENTS(samples)]) == 0);
        slow_reads += world_now_ms(scene->world) - start_ms > 5;
        world_run_for(scene->world, 10);
    }
    CHECK(slow_reads > 0 && slow_reads < READS / 20);
    slow.is_over = true;
    host_join(scene->client->host, task);
    block_scene_free(scene);
}

/* ---- Scrubs ---- */

static void keep_reply(void *context, struct message *reply)
{
    CHECK(reply);
    *(struct message **)context = reply;
}

/* The caller frees the last reply. */
static struct message *scrub_now(struct block_scene *scene, const struct sim_node *node)
{
    Wire__ScrubRequest body = WIRE__SCRUB_REQUEST__INIT;
    for (unsigned round = 0;; round++) {
        CHECK(round < 1000);
        body.start = round == 0;
        struct message *reply = NULL;
        host_request(scene->client->host,
                     &(struct request){.to = node->member.node,
                                       .kind = WIRE__SCRUB_KIND__SCRUB_KIND_ASK,
                                       .body = &body,
                                       .reply_type = &wire__scrub_reply__descriptor,
                                       .timeout_ms = 1000},
                     keep_reply, &reply);
        world_run_for(scene->world, 100);
        if (((const Wire__ScrubReply *)reply->body)->state == WIRE__SCRUB_REPLY__STATE__FINISHED)
            return reply;
        message_free(reply);
    }
}

static void a_scrub_mends_flipped_cut_and_vanished_copies_and_names_the_owner_of_the_rest(uint64_t seed)
{
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){0});
    struct sim_node *nodes = scene->cluster->nodes;
    struct sample samples[10];
    write_samples(scene, samples, G_N_ELEMENTS(samples), LENGTH);
    scene_flip_byte(scene, nodes, &samples[0], world_random(scene->world, LENGTH));
    scene_replace_file(scene, nodes, &samples[1], slice_of_text("short"));
    remove_file(scene, nodes, &samples[2]);
    for (unsigned i = 0; i < 3; i++)
        scene_flip_byte(scene, &nodes[i], &samples[3], 0);

    struct message *reply = scrub_now(scene, nodes);
    const Wire__ScrubReply *result = reply->body;
    CHECK(result->blocks == 10 && result->mended == 3 && result->damaged == 1 && result->n_damages == 1);
    CHECK(result->damages[0]->table == SIM_TABLE && result->damages[0]->owner == 77);
    message_free(reply);
    for (unsigned i = 0; i < 3; i++)
        CHECK(scene_count_copies(scene, &samples[i]) == 3);
    CHECK(scrubber_damage_count(nodes->server->scrubber) == 1);

    CHECK(scene_delete(scene, nodes, &samples[3], 1));
    message_free(scrub_now(scene, nodes));
    CHECK(scrubber_damage_count(nodes->server->scrubber) == 0);
    block_scene_free(scene);
}

static void a_scrub_has_a_damaged_record_replaced_unless_it_is_the_only_copy(uint64_t seed)
{
    unsigned count = seed % 2 ? 3 : 1;
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){.nodes = count});
    struct sim_node *nodes = scene->cluster->nodes;
    uint64_t object = object_id((uint32_t)world_random(scene->world, 1 << PREFIX_BITS), 5);
    struct record_store records = {
        nodes->disk, group_map_locate(nodes->map, SIM_TABLE, HALF_RECORDS, object_prefix(object)), false};
    struct stored_record record = {slice_of_text("name"), slice_of_text("value"), 1};
    struct store_changes *changes = store_changes_new();
    struct error error;
    for (unsigned i = 0; i < count; i++) {
        record_store_write(&records, changes, object, &record);
        CHECK(store_write(nodes[i].disk, changes, &error) == 0);
    }
    struct key key;
    key_of_record(&key, records.partition, object, record.name);
    store_changes_put(changes, key_slice(&key), slice_of_text("not what its checksum says"));
    CHECK(store_write(nodes->disk, changes, &error) == 0);
    store_changes_free(changes);

    struct message *reply = scrub_now(scene, nodes);
    const Wire__ScrubReply *result = reply->body;
    g_autoptr(GBytes) stored = record_store_get(&records, object, record.name, &record);
    if (count == 1)
        CHECK(result->n_damages == 1 && result->damages[0]->owner == object && result->damages[0]->is_record);
    else
        CHECK(result->mended == 1 && result->damaged == 0 && stored &&
              slice_equal(record.value, slice_of_text("value")));
    message_free(reply);
    block_scene_free(scene);
}

/* No stretch between two restarts is long enough for a whole pass. */
static void the_background_scrub_is_slow_and_resumes_after_restarts(uint64_t seed)
{
    enum { COUNT = 400, SIZE = 100 << 10, EVERY_MS = 70000 };
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){0});
    struct sim_node *node = scene->cluster->nodes;
    scene->cluster->settings.scrub_every_ms = EVERY_MS;
    struct sample samples[COUNT];
    write_samples(scene, samples, COUNT, SIZE);
    qsort(samples, COUNT, sizeof *samples, compare_ids);
    remove_file(scene, node, &samples[0]);
    remove_file(scene, node, &samples[COUNT - 1]);
    world_run_for(scene->world, EVERY_MS - 10000);
    CHECK(!scene_has_copy(scene, node, &samples[0]));
    world_run_for(scene->world, 25000);
    CHECK(scene_has_copy(scene, node, &samples[0]) && !scene_has_copy(scene, node, &samples[COUNT - 1]));
    for (unsigned i = 0; i < 3; i++) {
        struct error error;
        CHECK(store_sync(node->disk, &error) == 0);
        sim_node_crash(scene->cluster, node);
        sim_node_start(scene->cluster, node);
        world_run_for(scene->world, 15000);
    }
    CHECK(scene_has_copy(scene, node, &samples[COUNT - 1]));
    block_scene_free(scene);
}

static void under_any_faults_the_background_scrub_mends_every_copy(uint64_t seed)
{
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){0});
    scene->cluster->settings.scrub_every_ms = 5000;
    struct sample samples[20];
    write_samples(scene, samples, G_N_ELEMENTS(samples), LENGTH);
    for (size_t i = 0; i < G_N_ELEMENTS(samples); i++) {
        struct sim_node *node = &scene->cluster->nodes[world_random(scene->world, 3)];
        if (node->server)
            scene_flip_byte(scene, node, &samples[i], world_random(scene->world, LENGTH));
        sim_cluster_disturb(scene->cluster);
        world_run_for(scene->world, world_random(scene->world, 2000));
    }
    sim_cluster_heal(scene->cluster);
    world_run_for(scene->world, 40000);
    for (size_t i = 0; i < G_N_ELEMENTS(samples); i++)
        CHECK(scene_count_copies(scene, &samples[i]) == 3);
    for (unsigned i = 0; i < 3; i++)
        CHECK(scrubber_damage_count(scene->cluster->nodes[i].server->scrubber) == 0);
    block_scene_free(scene);
}

/* ---- Audits ---- */

static GArray *list_blocks(struct block_scene *scene)
{
    GArray *found = g_array_new(false, false, sizeof(struct block_found));
    for (struct block_cursor cursor = {0}; !cursor.is_at_end;)
        CHECK(block_audit_list(scene->blocks, &(struct call){0}, &cursor, found) == 0);
    return found;
}

static void a_listing_has_each_block_once_with_an_age_that_outlasts_a_restart(uint64_t seed)
{
    enum { COUNT = 700, AGE_MS = 130000 };
    struct block_scene *scene = block_scene_new(seed, (struct sim_cluster_options){.shape.copies = 2});
    struct sim_node *nodes = scene->cluster->nodes;
    struct sample samples[COUNT];
    write_samples(scene, samples, COUNT / 2, 10);
    world_resize_disk(nodes[2].disk, 0);
    write_samples(scene, samples + COUNT / 2, COUNT / 2, 10);
    qsort(samples, COUNT, sizeof *samples, compare_ids);
    world_run_for(scene->world, AGE_MS);
    for (unsigned i = 0; i < 3; i++) {
        struct error error;
        CHECK(store_sync(nodes[i].disk, &error) == 0);
        sim_node_crash(scene->cluster, &nodes[i]);
        if (i != seed % 3)
            sim_node_start(scene->cluster, &nodes[i]);
    }

    g_autoptr(GArray) found = list_blocks(scene);
    CHECK(found->len == COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        const struct block_found *block = &g_array_index(found, struct block_found, i);
        CHECK(block_id_equal(&block->id, &samples[i].id) && block->length == 10 && block->owner == 77);
        CHECK(block->known_ms > AGE_MS / 2 && block->known_ms < world_now_ms(scene->world));
    }
    block_scene_free(scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(a_failing_disk_takes_no_blocks_serves_its_old_ones_and_catches_up_later, 6),
        SCENARIO(reads_go_to_the_copies_that_answer_fastest, 3),
        SCENARIO(a_scrub_mends_flipped_cut_and_vanished_copies_and_names_the_owner_of_the_rest, 3),
        SCENARIO(a_scrub_has_a_damaged_record_replaced_unless_it_is_the_only_copy, 6),
        SCENARIO(the_background_scrub_is_slow_and_resumes_after_restarts, 1),
        SCENARIO(under_any_faults_the_background_scrub_mends_every_copy, 20),
        SCENARIO(a_listing_has_each_block_once_with_an_age_that_outlasts_a_restart, 3),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
