/* The promises of tables, one at a time. */
#include "sim/scenario.h"

#include <errno.h>

#include "base/protobuf.h"
#include "sim/cluster.h"
#include "table/home.h"
#include "table/reform.h"
#include "table/transaction.h"

#define NEAR object_id(0, 1)
#define FAR object_id(0xffffff, 2)

static const struct table_options caching = {.use_tokens = true, .write_back = true};

struct change {
    uint64_t objects[2]; /* The second may be 0. */
    const char *name;
    size_t size;
    bool create, must_be_unused;
    uint64_t count; /* What the first record holds: each change adds one. */
};

static int get_count(struct transaction *transaction, uint64_t object, struct change *change)
{
    GBytes *value;
    int rc = transaction_get(transaction, object, slice_of_text(change->name ? change->name : "n"), &value);
    change->count = rc == 0 ? get_be64(g_bytes_get_data(value, NULL)) : 0;
    return rc == ENOENT ? 0 : rc;
}

static int read_body(struct transaction *transaction, void *context)
{
    struct change *change = context;
    return get_count(transaction, change->objects[0], change);
}

static int add_body(struct transaction *transaction, void *context)
{
    struct change *change = context;
    for (int i = change->objects[1] ? 1 : 0; i >= 0; i--) {
        if (change->create)
            transaction_create(transaction, change->objects[i]);
        if (change->must_be_unused)
            transaction_require_unused(transaction, change->objects[i]);
        int rc = get_count(transaction, change->objects[i], change);
        if (rc != 0)
            return rc;
        uint8_t *value = g_malloc0(8 + change->size);
        put_be64(value, ++change->count);
        transaction_put(transaction, change->objects[i], slice_of_text(change->name ? change->name : "n"),
                        g_bytes_new_take(value, 8 + change->size));
    }
    transaction_set_note(transaction, g_bytes_new(change->objects, sizeof *change->objects));
    return 0;
}

static int add(struct sim_client *client, struct change change)
{
    struct call call = {0};
    return transaction_run(client->table, &call, TRANSACTION_WRITE, add_body, NULL, &change);
}

static int add_to(struct sim_client *client, uint64_t object)
{
    return add(client, (struct change){.objects = {object}});
}

static uint64_t count_of(struct sim_client *client, uint64_t object)
{
    struct call call = {0};
    struct change change = {.objects = {object}};
    CHECK(transaction_run(client->table, &call, TRANSACTION_READ, read_body, NULL, &change) == 0);
    return change.count;
}

static void sync_all(struct sim_client *client)
{
    struct call call = {0};
    CHECK(table_sync_all(client->table, &call) == 0);
}

static struct table_counters counters_of(struct sim_client *client)
{
    struct table_counters counters;
    table_get_counters(client->table, &counters);
    return counters;
}

static struct sim_cluster *start(uint64_t seed, unsigned tokens_max)
{
    return sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = 3, .tokens_max = tokens_max});
}

static struct sim_client *open_client(struct sim_cluster *cluster, struct table_options options)
{
    struct sim_client *client = sim_client_open(cluster, options);
    world_run_for(cluster->world, 3000);
    return client;
}

static uint64_t partition_of(struct sim_cluster *cluster, uint64_t object)
{
    return partition_id(SIM_TABLE, HALF_RECORDS, cluster->options.shape.bits[HALF_RECORDS],
                        object_prefix(object));
}

static struct partition *state_on(struct sim_node *node, uint64_t partition)
{
    return group_state(groups_find(node->server->groups, partition));
}

static void creating_many_objects_waits_for_no_round_trip(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, caching);
    uint64_t before_ms = world_now_ms(cluster->world);
    for (uint32_t i = 1; i <= 500; i++)
        CHECK(add(client, (struct change){.objects = {object_id(i * 30000, i)}, .create = true}) == 0);
    CHECK(world_now_ms(cluster->world) == before_ms);
    sync_all(client);
    CHECK(counters_of(client).reads == 0 && counters_of(client).changes == 1);
    CHECK(count_of(open_client(cluster, caching), object_id(500 * 30000, 500)) == 1);
    sim_cluster_free(cluster);
}

static void a_buffered_change_is_durable_within_a_second_unasked(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, caching);
    CHECK(add(client, (struct change){.objects = {NEAR, FAR}}) == 0 && counters_of(client).buffered == 1);
    world_run_for(cluster->world, 1000);
    sim_client_isolate(cluster, client);
    CHECK(count_of(open_client(cluster, caching), FAR) == 1);
    sim_cluster_free(cluster);
}

static void a_contended_object_gets_no_tokens_until_it_calms_down(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *writer = open_client(cluster, caching);
    struct sim_client *reader = open_client(cluster, caching);
    for (uint64_t round = 1; round <= 200; round++)
        CHECK(add_to(writer, NEAR) == 0 && count_of(reader, NEAR) == round);
    CHECK(counters_of(writer).recalls + counters_of(reader).recalls <= 6);
    world_run_for(cluster->world, 3000);
    uint64_t buffered = counters_of(writer).buffered;
    CHECK(add_to(writer, NEAR) == 0 && counters_of(writer).buffered == buffered + 1);
    sim_cluster_free(cluster);
}

static void writes_resume_within_three_seconds_of_losing_the_home_and_tokens_survive(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, caching);
    struct sim_client *idle = open_client(cluster, caching);
    CHECK(add_to(client, NEAR) == 0 && count_of(idle, NEAR + 1) == 0);
    struct sim_node *home = sim_home_of(cluster, partition_of(cluster, NEAR));
    if (seed % 2 == 0)
        sim_node_crash(cluster, home);
    else
        world_pause_host(cluster->world, home->host, true);
    uint64_t before_ms = world_now_ms(cluster->world);
    sync_all(client);
    CHECK(world_now_ms(cluster->world) - before_ms < 3000);
    uint64_t reads = counters_of(idle).reads;
    CHECK(count_of(idle, NEAR + 1) == 0 && counters_of(idle).reads == reads);
    CHECK(add_to(client, NEAR + 1) == 0 && count_of(idle, NEAR + 1) == 1);
    sim_cluster_heal(cluster);
    sim_cluster_free(cluster);
}

static void an_expired_client_loses_only_what_another_has_changed(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *sleeper = open_client(cluster, caching);
    struct sim_client *other = open_client(cluster, caching);
    CHECK(add_to(sleeper, FAR) == 0 && add_to(sleeper, NEAR) == 0 && add_to(sleeper, FAR) == 0);
    world_pause_host(cluster->world, sleeper->host, true);
    CHECK(add_to(other, NEAR) == 0);
    sync_all(other);
    world_pause_host(cluster->world, sleeper->host, false);

    struct call call = {0};
    CHECK(table_sync(sleeper->table, &call, NEAR) == EIO && table_sync(sleeper->table, &call, FAR) == 0);
    g_autoptr(GPtrArray) notes = table_take_refused(sleeper->table);
    CHECK(notes->len == 1 && *(const uint64_t *)g_bytes_get_data(notes->pdata[0], NULL) == NEAR);
    CHECK(count_of(sleeper, NEAR) == 1 && count_of(other, FAR) == 2);
    sim_cluster_free(cluster);
}

struct errand {
    struct sim_client *client;
    uint64_t object;
};

static void run_errand(void *context)
{
    const struct errand *errand = context;
    CHECK(add_to(errand->client, errand->object) == 0);
}

static void cut_from_home(struct sim_cluster *cluster, struct sim_client *client, uint64_t object)
{
    struct sim_node *home = sim_home_of(cluster, partition_of(cluster, object));
    world_cut(cluster->world, host_id(client->host), home->member.node, true);
}

static void two_clients_that_took_each_others_expired_tokens_do_not_deadlock(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *first = open_client(cluster, caching);
    struct sim_client *second = open_client(cluster, caching);
    uint64_t middle = object_id(0x400000, 3);
    CHECK(add_to(first, NEAR) == 0 && add_to(second, middle) == 0);
    cut_from_home(cluster, first, NEAR);
    cut_from_home(cluster, second, middle);
    struct errand errands[] = {{first, middle}, {second, NEAR}};
    struct task *tasks[] = {host_spawn(first->host, run_errand, &errands[0]),
                            host_spawn(second->host, run_errand, &errands[1])};
    host_join(first->host, tasks[0]);
    host_join(second->host, tasks[1]);
    sim_cluster_heal(cluster);
    sync_all(first);
    sync_all(second);
    CHECK(count_of(first, NEAR) == 1 && count_of(second, middle) == 1);
    sim_cluster_free(cluster);
}

static bool has_a_mark(void *context)
{
    const struct partition *partition = context;
    return partition->replica.marks.length > 0;
}

static void a_change_whose_client_dies_midway_is_made_whole_or_not_at_all(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, caching);
    uint64_t marked = partition_of(cluster, FAR);
    CHECK(add(client, (struct change){.objects = {NEAR, FAR}}) == 0);
    CHECK(world_run_until(cluster->world, has_a_mark, state_on(sim_home_of(cluster, marked), marked), 2000));
    world_run_for(cluster->world, seed % 6);
    sim_client_isolate(cluster, client);
    struct sim_client *reader = open_client(cluster, caching);
    CHECK(count_of(reader, FAR) == count_of(reader, NEAR));
    CHECK(!has_a_mark(state_on(sim_home_of(cluster, marked), marked)));
    sim_cluster_free(cluster);
}

static void a_change_whose_client_outsleeps_its_session_is_made_once_and_whole(uint64_t seed)
{
    struct sim_cluster *cluster =
        sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = 3, .session_kept_ms = 30000});
    struct sim_client *client = open_client(cluster, caching);
    uint64_t marked = partition_of(cluster, FAR);
    CHECK(add(client, (struct change){.objects = {NEAR, FAR}}) == 0);
    CHECK(world_run_until(cluster->world, has_a_mark, state_on(sim_home_of(cluster, marked), marked), 2000));
    world_pause_host(cluster->world, client->host, true);
    world_run_for(cluster->world, 100000);
    world_pause_host(cluster->world, client->host, false);
    sync_all(client);
    struct sim_client *reader = open_client(cluster, caching);
    CHECK(count_of(reader, NEAR) == 1 && count_of(reader, FAR) == 1);
    sim_cluster_free(cluster);
}

static void a_pin_holds_through_recalls_failovers_and_a_lost_lease(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *user = open_client(cluster, caching);
    struct sim_client *reaper = open_client(cluster, caching);
    struct change reap = {.objects = {NEAR}, .must_be_unused = true};
    struct call call = {0};
    CHECK(table_pin(user->table, &call, NEAR) == 0 && add(user, reap) == EBUSY);
    CHECK(add_to(reaper, NEAR) == 0 && add(reaper, reap) == EBUSY &&
          !table_is_alone_with(reaper->table, NEAR));
    sim_node_crash(cluster, sim_home_of(cluster, partition_of(cluster, NEAR)));
    CHECK(add(reaper, reap) == EBUSY);
    world_pause_host(cluster->world, user->host, true);
    world_run_for(cluster->world, 15000);
    world_pause_host(cluster->world, user->host, false);
    world_run_for(cluster->world, 5000);
    CHECK(counters_of(user).leases_lost > 0 && add(reaper, reap) == EBUSY);
    table_unpin(user->table, NEAR);
    CHECK(add(reaper, reap) == 0);
    sim_cluster_free(cluster);
}

static void tokens_cache_and_dirty_memory_stay_within_their_limits(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, seed % 2 == 0 ? 40 : 0);
    struct table_options options = caching;
    options.tokens_max = 256;
    options.cache_bytes = options.dirty_bytes = 64 << 10;
    struct sim_client *client = open_client(cluster, options);
    for (uint32_t i = 1; i <= 1500; i++) {
        CHECK(add(client, (struct change){.objects = {object_id(i * 10000, i)}, .size = 1000}) == 0);
        struct table_counters counters = counters_of(client);
        CHECK(counters.dirty_bytes < 68 << 10 && counters.cache_bytes < 136 << 10 && counters.tokens <= 320);
    }
    sync_all(client);
    world_run_for(cluster->world, 1000);
    for (unsigned i = 0; i < 3; i++)
        CHECK(cluster->nodes[i].server->homes->tokens <= (seed % 2 == 0 ? 40 : 256));
    CHECK(count_of(client, object_id(10000, 1)) == 1);
    sim_cluster_free(cluster);
}

static void a_damaged_record_is_read_from_another_member_and_mended(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, (struct table_options){0});
    CHECK(add_to(client, NEAR) == 0);
    world_run_for(cluster->world, 1000);
    struct store *disk = sim_home_of(cluster, partition_of(cluster, NEAR))->disk;
    struct key key;
    key_of_record(&key, partition_of(cluster, NEAR), NEAR, slice_of_text("n"));
    struct error error;
    g_autoptr(GBytes) sound = NULL;
    CHECK(store_get(disk, key_slice(&key), &sound, &error) == 0);
    size_t size = g_bytes_get_size(sound);
    g_autofree uint8_t *flipped = g_memdup2(g_bytes_get_data(sound, NULL), size);
    flipped[seed % size] ^= 4;
    struct store_changes *changes = store_changes_new();
    store_changes_put(changes, key_slice(&key), slice_of(flipped, size));
    CHECK(store_write(disk, changes, &error) == 0);
    store_changes_free(changes);

    CHECK(count_of(client, NEAR) == 1);
    world_run_for(cluster->world, 5000);
    g_autoptr(GBytes) mended = NULL;
    CHECK(store_get(disk, key_slice(&key), &mended, &error) == 0 && g_bytes_equal(mended, sound));
    sim_cluster_free(cluster);
}

static void a_call_without_a_majority_waits_and_then_fails(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, (struct table_options){0});
    sim_node_crash(cluster, &cluster->nodes[seed % 3]);
    sim_node_crash(cluster, &cluster->nodes[(seed + 1) % 3]);
    uint64_t before_ms = world_now_ms(cluster->world);
    CHECK(add_to(client, NEAR) == ETIMEDOUT && world_now_ms(cluster->world) - before_ms > 55000);
    sim_cluster_heal(cluster);
    CHECK(add_to(client, FAR) == 0);
    sim_cluster_free(cluster);
}

static void keep_status(void *context, struct message *reply)
{
    *(Wire__HomeStatus *)context = ((Wire__HomeReply *)reply->body)->status;
    message_free(reply);
}

static void a_batch_for_another_partition_or_for_the_ledger_is_refused(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, (struct table_options){0});
    Disk__ObjectEdit edit = DISK__OBJECT_EDIT__INIT;
    edit.object = seed % 2 == 0 ? FAR : object_id(0, 0);
    Disk__ObjectEdit *edits = &edit;
    Disk__Batch batch = DISK__BATCH__INIT;
    batch.number = batch.n_objects = 1;
    batch.objects = &edits;
    Disk__Command command = DISK__COMMAND__INIT;
    command.action_case = DISK__COMMAND__ACTION_BATCH;
    command.batch = &batch;
    Wire__HomeStatus status = WIRE__HOME_STATUS__HOME_STATUS_OK;
    struct route route;
    route_init(&route, client->host, client->map, WIRE__HOME_KIND__HOME_KIND_COMMAND,
               partition_of(cluster, NEAR), keep_status, &status);
    g_autoptr(GBytes) packed = protobuf_pack(&command);
    route.bulk = packed;
    route_start(&route);
    world_run_for(cluster->world, 1000);
    CHECK(status == WIRE__HOME_STATUS__HOME_STATUS_INVALID);
    sim_cluster_free(cluster);
}

/* ---- Splits ---- */

/* In the partitions of NEAR and FAR until the first split. */
#define NEXT_TO_NEAR object_id(0x200000, 3)
#define NEXT_TO_FAR object_id(0xc00000, 4)

static bool has_split(void *context)
{
    struct sim_cluster *cluster = context;
    unsigned bits = cluster->bits[HALF_RECORDS];
    for (uint32_t i = 0; i < 1U << bits; i++)
        if (!sim_home_of(cluster, partition_at(SIM_TABLE, HALF_RECORDS, bits, i)))
            return false;
    return true;
}

static void split(struct sim_cluster *cluster)
{
    sim_cluster_split(cluster, HALF_RECORDS);
    CHECK(world_run_until(cluster->world, has_split, cluster, 10000));
}

static struct replica *replica_of(struct sim_cluster *cluster, uint64_t object)
{
    uint64_t partition =
        partition_id(SIM_TABLE, HALF_RECORDS, cluster->bits[HALF_RECORDS], object_prefix(object));
    return &state_on(sim_home_of(cluster, partition), partition)->replica;
}

static void writers_hardly_pause_for_a_split(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, (struct table_options){.use_tokens = seed % 2});
    sim_cluster_split(cluster, HALF_RECORDS);
    uint64_t count = 0;
    for (uint64_t end_ms = world_now_ms(cluster->world) + 600; world_now_ms(cluster->world) < end_ms;
         count++) {
        uint64_t began_ms = world_now_ms(cluster->world);
        CHECK(add(client, (struct change){.objects = {NEAR, NEXT_TO_NEAR}}) == 0);
        CHECK(world_now_ms(cluster->world) - began_ms < cluster->settings.home_lease_ms / 4);
    }
    CHECK(has_split(cluster) && count_of(client, NEAR) == count && count_of(client, NEXT_TO_NEAR) == count);
    sim_cluster_free(cluster);
}

static void tokens_pins_and_buffered_changes_survive_splits(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *user = open_client(cluster, caching);
    struct sim_client *other = open_client(cluster, caching);
    CHECK(table_pin(user->table, &(struct call){0}, NEXT_TO_NEAR) == 0 && add_to(user, FAR) == 0);
    world_pause_host(cluster->world, user->host, true);
    split(cluster);
    split(cluster);
    world_pause_host(cluster->world, user->host, false);
    uint64_t began_ms = world_now_ms(cluster->world);
    CHECK(count_of(other, FAR) == 1);
    CHECK(add(other, (struct change){.objects = {NEXT_TO_NEAR}, .must_be_unused = true}) == EBUSY);
    CHECK(world_now_ms(cluster->world) - began_ms < cluster->settings.lease_ms / 4);
    bool alive;
    CHECK(table_client_is_alive(other->table, &(struct call){0}, NEXT_TO_NEAR, host_id(user->host), &alive) ==
          0);
    CHECK(alive && counters_of(user).leases_lost == 0);
    sim_cluster_free(cluster);
}

static void a_change_in_flight_across_a_split_is_made_once_and_whole(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, caching);
    CHECK(add(client, (struct change){.objects = {NEAR, NEXT_TO_NEAR}}) == 0);
    CHECK(add(client, (struct change){.objects = {FAR, NEXT_TO_FAR}}) == 0);
    uint64_t marked = partition_of(cluster, FAR);
    CHECK(world_run_until(cluster->world, has_a_mark, state_on(sim_home_of(cluster, marked), marked), 2000));
    world_run_for(cluster->world, seed % 6);
    bool dies = seed % 12 < 6;
    if (dies)
        sim_client_isolate(cluster, client);
    world_pause_host(cluster->world, client->host, true);
    split(cluster);
    world_pause_host(cluster->world, client->host, false);
    struct sim_client *reader = open_client(cluster, caching);
    uint64_t count = count_of(reader, NEAR);
    CHECK(dies ? count <= 1 : count == 1 && counters_of(client).refused == 0);
    CHECK(count_of(reader, NEXT_TO_NEAR) == count && count_of(reader, FAR) == count &&
          count_of(reader, NEXT_TO_FAR) == count);
    sim_cluster_free(cluster);
}

static int orphan_both(struct transaction *transaction, void *context)
{
    const struct change *change = context;
    for (unsigned i = 0; i < 2; i++) {
        transaction_set_orphan(transaction, change->objects[i], true);
        transaction_drop_block(transaction, change->objects[i], &(struct block_id){0});
    }
    return add_body(transaction, context);
}

static bool count_record(void *context, const struct stored_record *record G_GNUC_UNUSED)
{
    ++*(unsigned *)context;
    return true;
}

static void a_split_divides_usage_orphans_and_garbage(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, (struct table_options){0});
    /* Garbage stays on the list while a holder is away. */
    sim_node_crash(cluster, &cluster->nodes[2]);
    struct change change = {.objects = {NEAR, NEXT_TO_NEAR}, .size = 1000};
    CHECK(transaction_run(client->table, &(struct call){0}, TRANSACTION_WRITE, orphan_both, NULL, &change) ==
          0);
    uint64_t parent = partition_of(cluster, NEAR);
    int64_t usage = state_on(sim_home_of(cluster, parent), parent)->replica.usage;
    split(cluster);
    for (unsigned i = 0; i < 2; i++) {
        struct replica *child = replica_of(cluster, change.objects[i]);
        unsigned garbage = 0;
        ledger_scan(&child->records, LEDGER_GARBAGE, (struct slice){0}, count_record, &garbage);
        CHECK(child->usage == usage / 2 && garbage == 1);
    }
    g_autoptr(GArray) orphans = g_array_new(false, false, sizeof(uint64_t));
    CHECK(table_list_orphans(client->table, &(struct call){0}, 0, 10, orphans) == 0);
    CHECK(orphans->len == 2 && memcmp(orphans->data, change.objects, sizeof change.objects) == 0);
    sim_cluster_free(cluster);
}

static void a_client_that_hears_of_a_split_first_does_not_wait_for_the_nodes_to(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *ahead = open_client(cluster, caching);
    struct sim_client *behind = open_client(cluster, (struct table_options){0});
    CHECK(add_to(ahead, NEAR) == 0);
    group_map_learn_bits(ahead->map, partition_at(SIM_TABLE, HALF_RECORDS, 4, 0));
    world_run_for(cluster->world, 1000);
    CHECK(sim_home_of(cluster, partition_at(SIM_TABLE, HALF_RECORDS, 4, 0)));
    CHECK(add_to(ahead, NEAR) == 0 && count_of(behind, NEAR) == 2);
    sim_cluster_free(cluster);
}

static void a_request_for_an_impossibly_small_partition_splits_nothing(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, caching);
    Wire__HomeStatus status = WIRE__HOME_STATUS__HOME_STATUS_OK;
    struct route route;
    route_init(&route, client->host, client->map, WIRE__HOME_KIND__HOME_KIND_IS_ALIVE,
               partition_at(SIM_TABLE, HALF_RECORDS, PREFIX_BITS, 0), keep_status, &status);
    route_start(&route);
    world_run_for(cluster->world, 1000);
    CHECK(status == WIRE__HOME_STATUS__HOME_STATUS_INVALID &&
          sim_home_of(cluster, partition_of(cluster, NEAR)));
    CHECK(add_to(client, NEAR) == 0);
    sim_cluster_free(cluster);
}

static void a_client_stops_trusting_its_cache_when_a_group_is_re_formed(uint64_t seed)
{
    struct sim_cluster *cluster = start(seed, 0);
    struct sim_client *client = open_client(cluster, (struct table_options){.use_tokens = true});
    CHECK(add_to(client, NEAR) == 0);
    world_run_for(cluster->world, 1000);
    sim_node_crash(cluster, &cluster->nodes[2]);
    CHECK(add_to(client, NEAR) == 0 && count_of(client, NEAR) == 2);
    sim_node_crash(cluster, &cluster->nodes[0]);
    sim_node_crash(cluster, &cluster->nodes[1]);
    sim_node_start(cluster, &cluster->nodes[2]);

    const uint64_t nodes[] = {1, 2, 3};
    struct reform_group group = {.partition = partition_of(cluster, NEAR)};
    struct reform reform = {nodes, 2, nodes + 2, 1, &group, 1, false};
    struct error error;
    CHECK(reform_run(client->host, &reform, &error) == 0 && group.outcome == REFORM_RESUMED);
    world_run_for(cluster->world, 3000);
    CHECK(count_of(client, NEAR) == 1 && add_to(client, NEAR) == 0 && count_of(client, NEAR) == 2);
    sim_cluster_free(cluster);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(creating_many_objects_waits_for_no_round_trip, 3),
        SCENARIO(a_buffered_change_is_durable_within_a_second_unasked, 3),
        SCENARIO(a_contended_object_gets_no_tokens_until_it_calms_down, 3),
        SCENARIO(writes_resume_within_three_seconds_of_losing_the_home_and_tokens_survive, 40),
        SCENARIO(an_expired_client_loses_only_what_another_has_changed, 5),
        SCENARIO(a_change_whose_client_dies_midway_is_made_whole_or_not_at_all, 24),
        SCENARIO(two_clients_that_took_each_others_expired_tokens_do_not_deadlock, 3),
        SCENARIO(a_change_whose_client_outsleeps_its_session_is_made_once_and_whole, 3),
        SCENARIO(a_pin_holds_through_recalls_failovers_and_a_lost_lease, 5),
        SCENARIO(tokens_cache_and_dirty_memory_stay_within_their_limits, 4),
        SCENARIO(a_damaged_record_is_read_from_another_member_and_mended, 24),
        SCENARIO(a_call_without_a_majority_waits_and_then_fails, 3),
        SCENARIO(a_batch_for_another_partition_or_for_the_ledger_is_refused, 2),
        SCENARIO(writers_hardly_pause_for_a_split, 6),
        SCENARIO(tokens_pins_and_buffered_changes_survive_splits, 5),
        SCENARIO(a_change_in_flight_across_a_split_is_made_once_and_whole, 24),
        SCENARIO(a_split_divides_usage_orphans_and_garbage, 2),
        SCENARIO(a_client_that_hears_of_a_split_first_does_not_wait_for_the_nodes_to, 3),
        SCENARIO(a_request_for_an_impossibly_small_partition_splits_nothing, 1),
        SCENARIO(a_client_stops_trusting_its_cache_when_a_group_is_re_formed, 3),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
