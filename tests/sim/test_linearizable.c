/* Several clients read and change records under every fault, and the history must be that of one machine. */
#include "unit/testing.h"

#include <errno.h>

#include "sim/cluster.h"
#include "sim/history.h"
#include "table/transaction.h"

enum { CLIENTS = 3, TASKS_PER_CLIENT = 2, OPERATIONS_PER_TASK = 30, BITS_MAX = 3 };

/* Stands for the caches above a table, the kernel's included. */
struct upper_cache {
    GBytes *value;
    uint64_t valid_until_ms;
    unsigned spoilings, writers;
    bool recalled;
};

struct user {
    struct run *run;
    unsigned index;
    struct sim_client *client;
    struct upper_cache caches[HISTORY_LISTS];
    struct condition recalls;
    struct task *forgetter;
    bool stopping;
};

struct worker {
    struct user *user;
    unsigned index;
    struct task *task;
    struct operation *operation;
    GBytes *value;
    uint64_t valid_until_ms;
    bool buffered;
};

struct run {
    struct sim_cluster *cluster;
    struct world *world;
    struct history history;
    struct user users[CLIENTS];
    struct worker workers[CLIENTS * TASKS_PER_CLIENT];
    unsigned working;
    bool write_back;
    uint64_t pause_ms_max, selfishness;
};

static struct table_counters totals;

static uint64_t object_of(unsigned list)
{
    return object_id(list * (1U << PREFIX_BITS) / HISTORY_LISTS, 1 + list);
}

static int get_list(struct transaction *transaction, unsigned list, GBytes **value)
{
    int rc = transaction_get(transaction, object_of(list), slice_of_text("list"), value);
    if (rc == ENOENT)
        *value = NULL;
    return rc == ENOENT ? 0 : rc;
}

/* ---- The caches above ---- */

static void spoil(struct upper_cache *cache)
{
    g_clear_pointer(&cache->value, g_bytes_unref);
    cache->spoilings++;
}

static bool on_recall(void *context, uint64_t object)
{
    struct user *user = context;
    struct upper_cache *cache = &user->caches[object_serial(object) - 1];
    cache->spoilings++;
    cache->recalled = true;
    condition_wake_all(user->client->host, &user->recalls);
    return false;
}

/* Takes its time, and meanwhile the old value is still served. */
static void forget_recalled(void *context)
{
    struct user *user = context;
    struct host *host = user->client->host;
    for (unsigned list = 0, idle = 0; !user->stopping; list = (list + 1) % HISTORY_LISTS) {
        idle = user->caches[list].recalled ? 0 : idle + 1;
        if (idle == 0) {
            host_sleep(host, world_random(user->run->world, 20));
            user->caches[list].recalled = false;
            spoil(&user->caches[list]);
            table_recalled(user->client->table, object_of(list));
        } else if (idle % HISTORY_LISTS == 0) {
            host_lock(host);
            condition_wait(host, &user->recalls, 500);
            host_unlock(host);
        }
    }
}

/* ---- Operations ---- */

static int read_body(struct transaction *transaction, void *context)
{
    struct worker *worker = context;
    unsigned list = (unsigned)g_bit_nth_lsf(worker->operation->lists, -1);
    GBytes *value;
    int rc = get_list(transaction, list, &value);
    if (rc == 0) {
        worker->value = value ? g_bytes_ref(value) : g_bytes_new(NULL, 0);
        worker->valid_until_ms = transaction_valid_until(transaction, object_of(list));
    }
    return rc;
}

static void read_list(struct worker *worker, unsigned list)
{
    struct sim_client *client = worker->user->client;
    struct upper_cache *cache = &worker->user->caches[list];
    unsigned spoilings = cache->spoilings;
    struct call call = {0};
    worker->operation->lists = 1U << list;
    if (cache->value && host_now_ms(client->host) < cache->valid_until_ms) {
        worker->operation->seen = g_bytes_ref(cache->value);
    } else if (transaction_run(client->table, &call, TRANSACTION_READ, read_body, NULL, worker) == 0) {
        worker->operation->seen = worker->value;
        if (spoilings == cache->spoilings && cache->writers == 0 && worker->valid_until_ms != 0) {
            spoil(cache);
            cache->value = g_bytes_ref(worker->value);
            cache->valid_until_ms = worker->valid_until_ms;
        }
    }
}

static int write_body(struct transaction *transaction, void *context)
{
    const struct operation *operation = ((struct worker *)context)->operation;
    for (unsigned list = 0; list < HISTORY_LISTS; list++) {
        GBytes *value;
        if (!(operation->lists >> list & 1))
            continue;
        int rc = get_list(transaction, list, &value);
        if (rc != 0)
            return rc;
        GByteArray *longer = value ? g_bytes_unref_to_array(g_bytes_ref(value)) : g_byte_array_new();
        g_byte_array_append(longer, (const uint8_t *)&operation->number, sizeof operation->number);
        transaction_put(transaction, object_of(list), slice_of_text("list"),
                        g_byte_array_free_to_bytes(longer));
    }
    transaction_set_note(transaction, g_bytes_new(&operation->number, sizeof operation->number));
    return 0;
}

static void note_lease(struct transaction *transaction, void *context)
{
    struct worker *worker = context;
    worker->valid_until_ms = UINT64_MAX;
    worker->buffered = false;
    for (unsigned list = 0; list < HISTORY_LISTS; list++) {
        if (!(worker->operation->lists >> list & 1))
            continue;
        worker->buffered |= transaction_is_buffered(transaction, object_of(list), slice_of_text("list"));
        uint64_t until_ms = transaction_valid_until(transaction, object_of(list));
        worker->valid_until_ms = MIN(worker->valid_until_ms, until_ms);
    }
}

static void count_writer(struct worker *worker, int change)
{
    for (unsigned list = 0; list < HISTORY_LISTS; list++) {
        if (worker->operation->lists >> list & 1) {
            spoil(&worker->user->caches[list]);
            worker->user->caches[list].writers += change;
        }
    }
}

static void write_lists(struct worker *worker, unsigned lists)
{
    struct run *run = worker->user->run;
    struct sim_client *client = worker->user->client;
    struct operation *operation = worker->operation;
    bool through = !run->write_back || world_random(run->world, 16) == 0;
    struct call call = {0};
    operation->writes = true;
    operation->lists = lists;
    count_writer(worker, 1);
    int rc = transaction_run(client->table, &call, TRANSACTION_WRITE | (through ? TRANSACTION_THROUGH : 0),
                             write_body, note_lease, worker);
    count_writer(worker, -1);
    if (rc != 0)
        return;
    uint64_t now_ms = host_now_ms(client->host);
    operation->fate = through ? FATE_DURABLE : FATE_BUFFERED;
    operation->durable = through ? world_moment(run->world) : 0;
    operation->in_order = worker->buffered;
    if (worker->valid_until_ms > now_ms)
        operation->lease_until_ms = world_now_ms(run->world) + (worker->valid_until_ms - now_ms) * 9 / 10;
}

static void take_refusals(struct user *user)
{
    g_autoptr(GPtrArray) notes = table_take_refused(user->client->table);
    for (guint i = 0; i < notes->len; i++) {
        const uint16_t *number = g_bytes_get_data(notes->pdata[i], NULL);
        user->run->history.operations[*number].fate = FATE_REFUSED;
        user->run->history.operations[*number].durable = 0;
    }
}

static int sync_user(struct user *user)
{
    struct run *run = user->run;
    uint64_t began = world_moment(run->world);
    struct call call = {0};
    int rc = table_sync_all(user->client->table, &call);
    take_refusals(user);
    for (unsigned i = 0; rc == 0 && i < run->history.count; i++) {
        struct operation *operation = &run->history.operations[i];
        if (operation->client == user->index && operation->fate == FATE_BUFFERED &&
            operation->ended < began) {
            operation->fate = FATE_DURABLE;
            operation->durable = world_moment(run->world);
        }
    }
    return rc;
}

/* Clients favour lists of their own, so that tokens are both kept and fought over. */
static unsigned pick_list(struct worker *worker)
{
    struct world *world = worker->user->run->world;
    if (world_random(world, worker->user->run->selfishness) == 0)
        return (unsigned)world_random(world, HISTORY_LISTS);
    return worker->user->index + CLIENTS * (unsigned)world_random(world, HISTORY_LISTS / CLIENTS);
}

static void work(void *context)
{
    struct worker *worker = context;
    struct run *run = worker->user->run;
    for (unsigned i = 0; i < OPERATIONS_PER_TASK && !worker->user->client->isolated; i++) {
        host_sleep(worker->user->client->host, world_random(run->world, run->pause_ms_max));
        uint64_t roll = world_random(run->world, 100);
        if (roll < 6) {
            sync_user(worker->user);
            continue;
        }
        struct operation *operation = worker->operation = history_begin(&run->history, run->world);
        operation->client = worker->user->index;
        operation->task = worker->index;
        unsigned first = pick_list(worker);
        if (roll < 50)
            read_list(worker, first);
        else
            write_lists(worker, 1U << first | (roll < 75 ? 0 : 1U << pick_list(worker)));
        if (operation->seen || operation->fate != FATE_UNKNOWN)
            operation->ended = world_moment(run->world);
        operation->ended_ms = world_now_ms(run->world);
    }
    run->working--;
}

/* ---- One run ---- */

static void start_user(struct run *run, unsigned index, bool use_tokens)
{
    struct user *user = &run->users[index];
    struct table_options options = {.use_tokens = use_tokens, .write_back = run->write_back};
    options.tokens_max = world_random(run->world, 4) == 0 ? 3 : 0;
    options.cache_bytes = world_random(run->world, 4) == 0 ? 600 : 0;
    *user = (struct user){.run = run, .index = index, .client = sim_client_open(run->cluster, options)};
    table_set_hooks(user->client->table, &(struct table_hooks){.recall = on_recall, .context = user});
    user->forgetter = host_spawn(user->client->host, forget_recalled, user);
    for (unsigned i = index * TASKS_PER_CLIENT; i < (index + 1) * TASKS_PER_CLIENT; i++) {
        run->workers[i] = (struct worker){.user = user, .index = i};
        run->workers[i].task = host_spawn(user->client->host, work, &run->workers[i]);
        run->working++;
    }
}

static void stop_user(struct run *run, struct user *user)
{
    for (unsigned i = user->index * TASKS_PER_CLIENT; i < (user->index + 1) * TASKS_PER_CLIENT; i++)
        host_join(user->client->host, run->workers[i].task);
    if (user->client->isolated)
        take_refusals(user);
    else
        CHECK(sync_user(user) == 0);
    struct table_counters counters;
    table_get_counters(user->client->table, &counters);
    if (counters.refused > 0 && !user->client->isolated) {
        world_run_for(run->world, 10000); /* The news of the lost lease may be behind that of the refusal. */
        table_get_counters(user->client->table, &counters);
        CHECK(counters.leases_lost > 0);
    }
    totals.buffered += counters.buffered;
    totals.written_through += counters.written_through;
    totals.conflicts += counters.conflicts;
    totals.refused += counters.refused;
    totals.recalls += counters.recalls;
}

static void close_user(struct run *run, struct user *user)
{
    user->stopping = true;
    host_join(user->client->host, user->forgetter);
    sim_client_close(run->cluster, user->client);
    for (unsigned list = 0; list < HISTORY_LISTS; list++)
        spoil(&user->caches[list]);
}

static int read_all(struct transaction *transaction, void *context)
{
    GBytes **final = context;
    for (unsigned list = 0; list < HISTORY_LISTS; list++) {
        CHECK(get_list(transaction, list, &final[list]) == 0);
        final[list] = final[list] ? g_bytes_ref(final[list]) : NULL;
    }
    return 0;
}

/* After a last power cut, so that only what is on the disks counts. */
static void check_outcome(struct run *run)
{
    world_run_for(run->world, 1000); /* Longer than it takes a straggler to be applied. */
    for (unsigned i = 0; i < run->cluster->options.nodes; i++)
        sim_node_crash(run->cluster, &run->cluster->nodes[i]);
    sim_cluster_heal(run->cluster);
    struct sim_client *reader = sim_client_open(run->cluster, (struct table_options){0});
    GBytes *final[HISTORY_LISTS];
    struct call call = {0};
    CHECK(transaction_run(reader->table, &call, TRANSACTION_READ, read_all, NULL, final) == 0);
    history_check(&run->history, final);
    for (unsigned list = 0; list < HISTORY_LISTS; list++)
        g_bytes_unref(final[list]);
}

/* A client may hear of a split from the catalog before any node has. */
static void reshape(struct run *run)
{
    struct sim_cluster *cluster = run->cluster;
    if (world_random(run->world, 4) == 0)
        sim_cluster_move(cluster);
    if (world_random(run->world, 4) != 0 || cluster->bits[HALF_RECORDS] == BITS_MAX)
        return;
    sim_cluster_split(cluster, HALF_RECORDS);
    if (world_random(run->world, 2) == 0)
        group_map_learn_bits(run->users[world_random(run->world, CLIENTS)].client->map,
                             partition_at(SIM_TABLE, HALF_RECORDS, cluster->bits[HALF_RECORDS], 0));
}

static void run_seed(uint64_t seed, bool use_tokens)
{
    g_autofree struct run *run = g_new0(struct run, 1);
    bool reshapes = seed % 3 == 0;
    struct sim_cluster_options options = {
        .nodes = seed % 5 == 0 ? 5 : 3,
        .shape.bits = {[HALF_RECORDS] = reshapes ? seed / 3 % 2 : 2, [HALF_BLOCKS] = reshapes},
        .log_entries_kept = seed % 2 == 0 ? 4 : 0,
        .tokens_max = seed % 7 == 0 ? 2 : 0,
    };
    run->cluster = sim_cluster_new(seed, &options);
    run->world = run->cluster->world;
    run->cluster->settings.lease_ms = 3000;
    run->cluster->settings.timeout_ms = 6000;
    run->write_back = use_tokens && seed % 8 != 0;
    run->pause_ms_max = 10 + world_random(run->world, 700);
    run->selfishness = 1 + world_random(run->world, 8);
    for (unsigned i = 0; i < CLIENTS; i++)
        start_user(run, i, use_tokens);
    for (unsigned round = 0; round < 24 && run->working > 0; round++) {
        world_run_for(run->world, world_random(run->world, 1500));
        sim_cluster_disturb(run->cluster);
        if (reshapes)
            reshape(run);
        if (world_random(run->world, 40) == 0)
            sim_client_isolate(run->cluster, run->users[0].client);
    }
    sim_cluster_heal(run->cluster);
    run->cluster->settings.timeout_ms = run->users[0].client->isolated ? 20000 : 60000;
    for (unsigned i = 0; i < CLIENTS; i++)
        stop_user(run, &run->users[i]);
    for (unsigned i = 0; i < CLIENTS; i++)
        close_user(run, &run->users[i]);
    check_outcome(run);
    history_clear(&run->history);
    sim_cluster_free(run->cluster);
}

static void run_without_tokens(uint64_t seed)
{
    run_seed(seed, false);
}

static void run_with_tokens(uint64_t seed)
{
    run_seed(seed, true);
}

static void batches_are_linearizable_and_none_acknowledged_is_lost(void **state G_GNUC_UNUSED)
{
    world_each_seed("batches", 500, run_without_tokens);
    assert_true(totals.written_through > 0);
}

static void tokens_and_write_back_keep_every_read_current(void **state G_GNUC_UNUSED)
{
    world_each_seed("tokens", 1000, run_with_tokens);
    assert_true(totals.recalls > 0);
    print_message("%" G_GUINT64_FORMAT " buffered, %" G_GUINT64_FORMAT " written through, %" G_GUINT64_FORMAT
                  " conflicts, %" G_GUINT64_FORMAT " refused, %" G_GUINT64_FORMAT " recalls\n",
                  totals.buffered, totals.written_through, totals.conflicts, totals.refused, totals.recalls);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(batches_are_linearizable_and_none_acknowledged_is_lost),
        cmocka_unit_test(tokens_and_write_back_keep_every_read_current),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
