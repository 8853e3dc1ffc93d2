/* Nodes die for good and empty ones join, round after round, while files are read and written. A file is a
 * record that names a block. docs/scale.md has the results, and says how time is compressed.
 *
 * $SHOAL_CHURN="PLANNER COPIES PERCENT" runs four rounds on 500 nodes, and only reports. */
#include "sim/scenario.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "base/log.h"
#include "sim/fleet.h"
#include "table/transaction.h"

enum { READERS = 8, CROWD = 50, FILE_BYTES = 1024, WRITE_PAUSE_MS = 20 };
enum { SETTLE_SECONDS = 4, STEADY_SECONDS = 10, JOIN_SECONDS = 15, LATE_SECONDS = 5, ROUND_SECONDS = 30 };

struct file {
    uint64_t object;
    struct block_id block;
};

struct tally {
    uint64_t reads, writes, failed_reads, failed_writes;
};

struct experiment {
    struct world *world;
    struct fleet *fleet;
    struct table *table;
    GArray *files; /* Those whose writing was acknowledged. */
    unsigned files_wanted, audited, unreadable, lost;
    uint64_t serial;
    bool stopping;
    struct tally tally;
};

/* ---- Files ---- */

static void fill(uint8_t content[FILE_BYTES], uint64_t object)
{
    for (size_t i = 0; i < FILE_BYTES; i += sizeof object)
        put_be64(content + i, object + i);
}

struct writing {
    uint64_t object;
    struct block_draft *draft;
};

static int put_record(struct transaction *transaction, void *context)
{
    const struct writing *writing = context;
    transaction_create(transaction, writing->object);
    transaction_use_block(transaction, writing->draft);
    transaction_put(transaction, writing->object, slice_of_text("b"),
                    g_bytes_new(block_draft_id(writing->draft), sizeof(struct block_id)));
    return 0;
}

static void write_file(struct experiment *experiment)
{
    uint32_t prefix = (uint32_t)world_random(experiment->world, 1U << PREFIX_BITS);
    struct file file = {.object = object_id(prefix, ++experiment->serial)};
    uint8_t content[FILE_BYTES];
    fill(content, file.object);
    struct writing writing = {file.object, block_draft_start(table_blocks(experiment->table), file.object,
                                                             slice_of(content, FILE_BYTES))};
    file.block = *block_draft_id(writing.draft);
    struct call call = {0};
    int rc = transaction_run(experiment->table, &call, TRANSACTION_WRITE, put_record, NULL, &writing);
    block_draft_release(writing.draft);
    if (rc == 0)
        g_array_append_val(experiment->files, file);
    experiment->tally.writes += rc == 0;
    experiment->tally.failed_writes += rc != 0;
}

static int check_record(struct transaction *transaction, void *context)
{
    const struct file *file = context;
    GBytes *value;
    int rc = transaction_get(transaction, file->object, slice_of_text("b"), &value);
    CHECK(rc != ENOENT);
    CHECK(rc != 0 || memcmp(g_bytes_get_data(value, NULL), &file->block, sizeof file->block) == 0);
    return rc;
}

/* A read may fail, but wrong bytes end the test. */
static bool read_file(struct experiment *experiment, struct file file)
{
    uint8_t expected[FILE_BYTES];
    uint8_t content[FILE_BYTES];
    struct block_read read = {file.block, 0, FILE_BYTES, content};
    struct call call = {0};
    if (transaction_run(experiment->table, &call, TRANSACTION_READ, check_record, NULL, &file) != 0 ||
        block_client_read(table_blocks(experiment->table), &call, &read, 1) != 0)
        return false;
    fill(expected, file.object);
    CHECK(memcmp(content, expected, FILE_BYTES) == 0);
    return true;
}

/* ---- Tasks ---- */

static void preload(void *context)
{
    struct experiment *experiment = context;
    while (experiment->serial < experiment->files_wanted)
        write_file(experiment);
}

static void keep_reading(void *context)
{
    struct experiment *experiment = context;
    while (!experiment->stopping) {
        uint64_t index = world_random(experiment->world, experiment->files->len);
        bool done = read_file(experiment, g_array_index(experiment->files, struct file, index));
        experiment->tally.reads += done;
        experiment->tally.failed_reads += !done;
    }
}

static void keep_writing(void *context)
{
    struct experiment *experiment = context;
    while (!experiment->stopping) {
        write_file(experiment);
        host_sleep(table_host(experiment->table), WRITE_PAUSE_MS);
    }
}

static void audit(void *context)
{
    struct experiment *experiment = context;
    while (experiment->audited < experiment->files->len) {
        struct file file = g_array_index(experiment->files, struct file, experiment->audited++);
        if (read_file(experiment, file))
            continue;
        experiment->unreadable++;
        experiment->lost += !fleet_has_trace_of(experiment->fleet, file.object, &file.block);
    }
}

static void run_crowd(struct experiment *experiment, host_callback *run)
{
    struct task *tasks[CROWD];
    for (unsigned i = 0; i < CROWD; i++)
        tasks[i] = host_spawn(table_host(experiment->table), run, experiment);
    for (unsigned i = 0; i < CROWD; i++)
        host_join(table_host(experiment->table), tasks[i]);
}

/* ---- The experiment ---- */

struct outcome {
    struct tally steady, churn;
    uint64_t late_reads; /* In the last LATE_SECONDS of each round. */
    unsigned files, unreadable, lost;
    struct fleet_census census;
};

static void run_rounds(struct experiment *experiment, unsigned rounds, unsigned deaths,
                       struct outcome *outcome)
{
    struct host *host = table_host(experiment->table);
    struct task *tasks[READERS + 1];
    for (unsigned i = 0; i <= READERS; i++)
        tasks[i] = host_spawn(host, i < READERS ? keep_reading : keep_writing, experiment);
    experiment->tally = (struct tally){0};
    fleet_run(experiment->fleet, STEADY_SECONDS);
    outcome->steady = experiment->tally;
    experiment->tally = (struct tally){0};
    for (unsigned round = 0; round < rounds; round++) {
        for (unsigned i = 0; i < deaths; i++)
            fleet_kill(experiment->fleet);
        fleet_run(experiment->fleet, JOIN_SECONDS);
        for (unsigned i = 0; i < deaths; i++)
            fleet_join(experiment->fleet);
        fleet_run(experiment->fleet, ROUND_SECONDS - JOIN_SECONDS - LATE_SECONDS);
        uint64_t reads_before = experiment->tally.reads;
        fleet_run(experiment->fleet, LATE_SECONDS);
        outcome->late_reads += experiment->tally.reads - reads_before;
    }
    outcome->census = fleet_take_census(experiment->fleet);
    experiment->stopping = true;
    for (unsigned i = 0; i <= READERS; i++)
        host_join(host, tasks[i]);
    outcome->churn = experiment->tally;
}

static struct outcome run_experiment(uint64_t seed, struct fleet_options options, unsigned rounds,
                                     unsigned deaths)
{
    log_set_level(LOG_LEVEL_OFF);
    options.nodes_ever = options.nodes + rounds * deaths;
    options.settings = SETTINGS_DEFAULT;
    options.settings.repair_after_ms = 5000;
    options.settings.timeout_ms = 10000;
    struct experiment experiment = {.world = world_new(seed),
                                    .files = g_array_new(FALSE, FALSE, sizeof(struct file)),
                                    .files_wanted = 8 * options.nodes};
    world_set_faults(experiment.world, &(struct faults){.delay_ms_max = 20, .disk_ms_max = 2});
    experiment.fleet = fleet_new(experiment.world, &options);
    experiment.table = fleet_client(experiment.fleet);
    fleet_run(experiment.fleet, SETTLE_SECONDS);
    run_crowd(&experiment, preload);
    CHECK(experiment.files->len == experiment.files_wanted);

    struct outcome outcome = {0};
    run_rounds(&experiment, rounds, deaths, &outcome);
    run_crowd(&experiment, audit);
    outcome.files = experiment.files->len;
    outcome.unreadable = experiment.unreadable;
    outcome.lost = experiment.lost;
    fleet_free(experiment.fleet);
    g_array_unref(experiment.files);
    world_free(experiment.world);
    return outcome;
}

static void a_small_fleet_loses_nothing_and_fails_no_call_under_churn(uint64_t seed)
{
    struct fleet_options options = {.nodes = 14, .copies = 5, .group_min = 6, .group_max = 8};
    struct outcome outcome = run_experiment(seed, options, 2, 2);
    CHECK(outcome.churn.reads > 0 && outcome.churn.writes > 0);
    CHECK(outcome.churn.failed_reads == 0 && outcome.churn.failed_writes == 0 && outcome.unreadable == 0);
    CHECK(outcome.census.homeless == 0 && outcome.census.unsettled == 0);
}

static void five_hundred_nodes_go_through_four_rounds(uint64_t seed)
{
    enum { NODES = 500, ROUNDS = 4 };
    g_auto(GStrv) words = g_strsplit(g_getenv("SHOAL_CHURN"), " ", 0);
    guint64 copies;
    guint64 percent;
    CHECK(g_strv_length(words) == 3 &&
          g_ascii_string_to_unsigned(words[1], 10, 3, GROUP_VOTERS_MAX, &copies, NULL) &&
          g_ascii_string_to_unsigned(words[2], 10, 0, 50, &percent, NULL));
    struct fleet_options options = {.nodes = NODES, .copies = (unsigned)copies, .bits = 8};
    if (strcmp(words[0], "weighted") != 0) {
        CHECK(strcmp(words[0], "groups") == 0);
        options.group_min = 25;
        options.group_max = 35;
    }
    struct outcome outcome = run_experiment(seed, options, ROUNDS, (unsigned)(NODES * percent / 100));
    double scale = 100.0 * STEADY_SECONDS / (ROUNDS * ROUND_SECONDS);
    printf("%s, seed %" PRIu64 ": of %u files %u are unreadable and %u of those lost; %" PRIu64 " of %" PRIu64
           " reads and %" PRIu64 " of %" PRIu64
           " writes failed; against steady, reads %.1f%% (late in a round %.1f%%) and writes %.1f%%; "
           "of %u groups %u have no home and %u are not as planned\n",
           g_getenv("SHOAL_CHURN"), seed, outcome.files, outcome.unreadable, outcome.lost,
           outcome.churn.failed_reads, outcome.churn.reads + outcome.churn.failed_reads,
           outcome.churn.failed_writes, outcome.churn.writes + outcome.churn.failed_writes,
           scale * (double)outcome.churn.reads / (double)outcome.steady.reads,
           scale * ROUND_SECONDS / LATE_SECONDS * (double)outcome.late_reads / (double)outcome.steady.reads,
           scale * (double)outcome.churn.writes / (double)outcome.steady.writes, outcome.census.groups,
           outcome.census.homeless, outcome.census.unsettled);
}

int main(void)
{
    const struct CMUnitTest small[] = {
        SCENARIO(a_small_fleet_loses_nothing_and_fails_no_call_under_churn, 1)};
    const struct CMUnitTest large[] = {SCENARIO(five_hundred_nodes_go_through_four_rounds, 1)};
    if (g_getenv("SHOAL_CHURN"))
        return cmocka_run_group_tests(large, NULL, NULL);
    return cmocka_run_group_tests(small, NULL, NULL);
}
