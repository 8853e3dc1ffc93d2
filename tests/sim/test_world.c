/* The host keeps its promises, and the simulator does the harm that it claims to do. */
#include "unit/testing.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "net/host_driver.h"
#include "proto/hint.pb-c.h"
#include "sim/world.h"

enum { KIND_ECHO = 200, TIMEOUT_MS = 500, SEEDS = 50 };

/* Two hosts, with ids 1 and 2, that echo numbers. */
struct pair {
    struct world *world;
    struct host *hosts[2];
    unsigned heard, overtaken, answered, failed;
    uint64_t last_heard, last_answer;
    struct message *kept; /* The last request, which is not answered when `silent` is set. */
    bool silent;
    struct condition changed;
};

static void on_echo(void *context, struct message *message)
{
    struct pair *pair = context;
    const Wire__GroupHint *body = message->body;
    pair->heard++;
    pair->overtaken += body->term < pair->last_heard;
    pair->last_heard = body->term;
    if (!pair->silent)
        host_reply(pair->hosts[body->home - 1], message, body, message->bulk);
    message_free(pair->kept);
    pair->kept = message;
}

static void on_answer(void *context, struct message *message)
{
    struct pair *pair = context;
    if (message) {
        pair->answered++;
        pair->last_answer = ((Wire__GroupHint *)message->body)->term;
        CHECK(slice_equal(slice_of_bytes(message->bulk), slice_of_text("bulk")));
    } else {
        pair->failed++;
    }
    condition_wake_all(pair->hosts[0], &pair->changed);
    message_free(message);
}

static uint64_t ask(struct pair *pair, uint64_t to, uint64_t number)
{
    Wire__GroupHint body = WIRE__GROUP_HINT__INIT;
    body.term = number;
    body.home = to;
    g_autoptr(GBytes) bulk = slice_copy(slice_of_text("bulk"));
    struct request request = {to, KIND_ECHO, &body, bulk, &wire__group_hint__descriptor, TIMEOUT_MS};
    return host_request(pair->hosts[0], &request, on_answer, pair);
}

static void start_host(struct pair *pair, unsigned index)
{
    pair->hosts[index] = world_start_host(pair->world, index + 1);
    host_handle(pair->hosts[index], KIND_ECHO, &wire__group_hint__descriptor, on_echo, pair);
}

static void end_host(struct pair *pair, unsigned index)
{
    world_stop_host(pair->world, pair->hosts[index]);
    world_free_host(pair->world, pair->hosts[index]);
}

static void pair_init(struct pair *pair, uint64_t seed)
{
    *pair = (struct pair){.world = world_new(seed)};
    start_host(pair, 0);
    start_host(pair, 1);
}

static void pair_fini(struct pair *pair)
{
    end_host(pair, 0);
    end_host(pair, 1);
    message_free(pair->kept);
    world_free(pair->world);
}

#define SCENARIO(name)                                                                                       \
    static void name##_with(struct pair *pair);                                                              \
    static void name##_once(uint64_t seed)                                                                   \
    {                                                                                                        \
        struct pair pair;                                                                                    \
        pair_init(&pair, seed);                                                                              \
        name##_with(&pair);                                                                                  \
        pair_fini(&pair);                                                                                    \
    }                                                                                                        \
    static void name(void **state G_GNUC_UNUSED)                                                             \
    {                                                                                                        \
        world_each_seed(#name, SEEDS, name##_once);                                                          \
    }                                                                                                        \
    static void name##_with(struct pair *pair)

/* ---- Timers ---- */

struct alarm {
    struct timer timer;
    struct host *host;
    uint64_t due_ms, *last_due_ms;
    unsigned rings;
};

static void ring(void *context)
{
    struct alarm *alarm = context;
    CHECK(host_now_ms(alarm->host) == alarm->due_ms && alarm->due_ms >= *alarm->last_due_ms);
    *alarm->last_due_ms = alarm->due_ms;
    alarm->rings++;
}

SCENARIO(timers_fire_once_and_on_time_however_they_were_moved_and_stopped)
{
    struct host *host = pair->hosts[0];
    struct alarm alarms[100] = {0};
    uint64_t last_due_ms = 0;
    for (int i = 0; i < 400; i++) {
        struct alarm *alarm = &alarms[world_random(pair->world, G_N_ELEMENTS(alarms))];
        uint64_t delay_ms = 1 + world_random(pair->world, 1000);
        *alarm = (struct alarm){alarm->timer, host, host_now_ms(host) + delay_ms, &last_due_ms, 0};
        timer_start(host, &alarm->timer, delay_ms, ring, alarm);
        if (i % 4 == 0) {
            timer_stop(host, &alarm->timer);
            alarm->due_ms = 0;
        }
    }
    world_run_for(pair->world, 2000);
    for (size_t i = 0; i < G_N_ELEMENTS(alarms); i++)
        CHECK(alarms[i].rings == (alarms[i].due_ms != 0) && !timer_is_running(&alarms[i].timer));
}

static void ring_again(void *context)
{
    struct alarm *alarm = context;
    alarm->rings++;
    timer_start(alarm->host, &alarm->timer, 0, ring_again, alarm);
}

SCENARIO(an_endless_chain_of_timers_does_not_starve_messages)
{
    struct alarm alarm = {.host = pair->hosts[0]};
    ring_again(&alarm);
    ask(pair, 2, 7);
    world_run_for(pair->world, 2);
    CHECK(pair->answered == 1 && alarm.rings > 2);
    timer_stop(alarm.host, &alarm.timer);
}

/* ---- Requests ---- */

SCENARIO(a_request_to_oneself_is_answered_later_and_without_the_network)
{
    ask(pair, 1, 7);
    CHECK(pair->heard == 0);
    world_run_for(pair->world, 1);
    CHECK(pair->answered == 1 && pair->last_answer == 7 && world_messages_sent(pair->world) == 0);
}

SCENARIO(a_request_ends_exactly_once_though_messages_are_lost_repeated_and_reordered)
{
    world_set_faults(pair->world, &(struct faults){20, 50, 20, 10, 0});
    for (unsigned i = 0; i < 200; i++)
        ask(pair, 2, i);
    world_run_for(pair->world, 10000);
    CHECK(pair->answered + pair->failed == 200 && pair->answered > 0 && pair->failed > 0);
    CHECK(pair->heard > 200 && pair->overtaken > 0);
}

SCENARIO(a_cancelled_request_never_ends_nor_does_one_left_open_when_its_host_stops)
{
    uint64_t number = ask(pair, 2, 7);
    host_cancel(pair->hosts[0], number);
    host_cancel(pair->hosts[0], number);
    world_run_for(pair->world, 2 * TIMEOUT_MS);
    ask(pair, 2, 8);
    end_host(pair, 0);
    start_host(pair, 0);
    world_run_for(pair->world, 2 * TIMEOUT_MS);
    CHECK(pair->heard == 2 && pair->answered + pair->failed == 0);
}

SCENARIO(a_reply_counts_only_from_the_host_that_was_asked_and_for_this_life)
{
    pair->silent = true;
    ask(pair, 2, 7);
    world_run_for(pair->world, 1);
    g_autoptr(GBytes) bulk = g_bytes_ref(pair->kept->bulk);
    host_reply(pair->hosts[0], pair->kept, pair->kept->body, bulk);
    world_run_for(pair->world, 1);

    end_host(pair, 0);
    start_host(pair, 0);
    ask(pair, 2, 8);
    host_reply(pair->hosts[1], pair->kept, pair->kept->body, bulk);
    world_run_for(pair->world, 1);
    CHECK(pair->answered == 0);

    host_reply(pair->hosts[1], pair->kept, pair->kept->body, bulk);
    world_run_for(pair->world, 1);
    CHECK(pair->answered == 1 && pair->last_answer == 8);
}

SCENARIO(a_stopped_host_is_sometimes_unreachable_and_sometimes_silent)
{
    end_host(pair, 1);
    unsigned refusals = 0;
    for (unsigned i = 0; i < 40; i++) {
        ask(pair, 2, i);
        world_run_for(pair->world, 2);
        refusals += pair->failed - i;
        world_run_for(pair->world, 2 * TIMEOUT_MS);
    }
    CHECK(pair->failed == 40 && refusals > 0 && refusals < 40);
    start_host(pair, 1);
}

SCENARIO(a_body_that_does_not_parse_is_reported_and_an_unknown_kind_is_ignored)
{
    g_autoptr(GBytes) noise = slice_copy(slice_of_text("\xff\xff\xff"));
    CHECK(!host_deliver(pair->hosts[0], 2, &(struct envelope){.kind = KIND_ECHO, .body = noise}));
    CHECK(host_deliver(pair->hosts[0], 2, &(struct envelope){.kind = UINT_MAX, .body = noise}));
    CHECK(pair->heard == 0);
}

SCENARIO(a_cut_works_one_way)
{
    world_cut(pair->world, 2, 1, true);
    ask(pair, 2, 7);
    world_run_for(pair->world, 2 * TIMEOUT_MS);
    CHECK(pair->heard == 1 && pair->failed == 1 && world_bytes_received(pair->world, 1) == 0);
    world_mend_all(pair->world);
    ask(pair, 2, 8);
    world_run_for(pair->world, 1);
    CHECK(pair->answered == 1 && world_bytes_received(pair->world, 1) > 0);
}

SCENARIO(a_paused_host_hears_its_messages_afterwards_and_its_clock_has_run_on)
{
    uint64_t before_ms = host_now_ms(pair->hosts[1]);
    world_pause_host(pair->world, pair->hosts[1], true);
    ask(pair, 2, 7);
    world_run_for(pair->world, 10000);
    CHECK(pair->heard == 0);
    world_pause_host(pair->world, pair->hosts[1], false);
    world_run_for(pair->world, 0);
    uint64_t passed_ms = host_now_ms(pair->hosts[1]) - before_ms;
    CHECK(pair->heard == 1 && passed_ms >= 9800 && passed_ms <= 10200);
}

/* ---- Tasks ---- */

static void ask_and_wait_repeatedly(void *context)
{
    struct pair *pair = context;
    for (unsigned i = 0; i < 50; i++) {
        host_lock(pair->hosts[0]);
        unsigned ended = pair->answered + pair->failed;
        ask(pair, 2, i);
        condition_wait(pair->hosts[0], &pair->changed, UINT64_MAX);
        CHECK(pair->answered + pair->failed > ended);
        host_unlock(pair->hosts[0]);
        host_sleep(pair->hosts[0], host_random(pair->hosts[0]) % 100);
    }
}

static void run_two_askers(void *context)
{
    struct pair *pair = context;
    struct task *other = host_spawn(pair->hosts[0], ask_and_wait_repeatedly, pair);
    ask_and_wait_repeatedly(pair);
    host_join(pair->hosts[0], other);
}

static uint64_t trace_of(uint64_t seed)
{
    struct pair pair;
    pair_init(&pair, seed);
    world_set_faults(pair.world, &(struct faults){10, 10, 20, 5, 0});
    world_run_task(pair.world, pair.hosts[0], run_two_askers, &pair);
    uint64_t trace = world_trace(pair.world);
    pair_fini(&pair);
    return trace;
}

static void compare_traces(uint64_t seed)
{
    uint64_t trace = trace_of(seed);
    CHECK(trace != trace_of(seed + 1));
    CHECK(trace == trace_of(seed));
}

static void the_same_seed_gives_the_same_trace(void **state G_GNUC_UNUSED)
{
    world_each_seed(__func__, SEEDS, compare_traces);
}

static uint64_t wait_in_vain(struct pair *pair, struct call *call, int expected)
{
    struct host *host = pair->hosts[0];
    uint64_t start_ms = host_now_ms(host);
    int rc = 0;
    host_lock(host);
    while (rc == 0)
        rc = condition_wait_call(host, &pair->changed, call, 9050);
    host_unlock(host);
    CHECK(rc == expected && call->error.code == expected && pair->changed.waiters.length == 0);
    return host_now_ms(host) - start_ms;
}

SCENARIO(a_call_waits_until_its_timeout_or_if_interrupted_until_its_patience_ends)
{
    CHECK(wait_in_vain(pair, &(struct call){0}, ETIMEDOUT) == 9050);
    CHECK(wait_in_vain(pair, &(struct call){.interrupted = true}, EINTR) == CALL_PATIENCE_MS);
}

static void count_carelessly(void *context)
{
    struct pair *pair = context;
    for (int i = 0; i < 200; i++) {
        unsigned seen = pair->heard;
        host_lock(pair->hosts[0]);
        pair->heard = seen + 1;
        host_unlock(pair->hosts[0]);
    }
}

SCENARIO(a_race_between_tasks_is_found)
{
    struct task *tasks[4];
    for (size_t i = 0; i < G_N_ELEMENTS(tasks); i++)
        tasks[i] = host_spawn(pair->hosts[0], count_carelessly, pair);
    for (size_t i = 0; i < G_N_ELEMENTS(tasks); i++)
        host_join(pair->hosts[0], tasks[i]);
    CHECK(pair->heard > 0 && pair->heard < 800);
}

/* ---- Misuse ---- */

static void lock_twice(void *host)
{
    host_lock(host);
    host_lock(host);
}

static void wait_without_the_lock(void *host)
{
    condition_wait(host, &(struct condition){0}, 1);
}

static void block_in_a_timer(void *host)
{
    struct timer timer = {0};
    host_lock(host);
    timer_start(host, &timer, 0, wait_without_the_lock, host);
    host_unlock(host);
    host_sleep(host, 10);
}

static void send_without_the_lock(void *host)
{
    host_send(host, 2, KIND_ECHO, &(Wire__GroupHint)WIRE__GROUP_HINT__INIT, NULL);
}

static host_callback *misuse;

static void commit_misuse(uint64_t seed)
{
    struct pair pair;
    pair_init(&pair, seed);
    world_run_task(pair.world, pair.hosts[0], misuse, pair.hosts[0]);
}

static void expect_complaint(host_callback *task, const char *complaint)
{
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    fflush(stdout);
    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        dup2(ends[1], STDERR_FILENO);
        misuse = task;
        world_each_seed("misuse", 1, commit_misuse);
        _exit(0);
    }
    close(ends[1]);
    char text[16384] = {0};
    for (ssize_t got, length = 0; (got = read(ends[0], text + length, sizeof text - 1 - length)) > 0;)
        length += got;
    close(ends[0]);
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT);
    assert_non_null(strstr(text, complaint));
    assert_non_null(strstr(text, "SHOAL_SEED="));
}

static void misuse_of_the_lock_ends_the_program_and_names_the_seed(void **state G_GNUC_UNUSED)
{
    expect_complaint(lock_twice, "locked twice");
    expect_complaint(wait_without_the_lock, "waited for, without the lock");
    expect_complaint(block_in_a_timer, "a callback blocked");
    expect_complaint(send_without_the_lock, "sent a message without the lock");
}

/* ---- Disks ---- */

/* Each write replaces the one entry by another under the next key. */
static void write_step(struct store *disk, uint8_t step)
{
    struct error error;
    struct store_changes *changes = store_changes_new();
    store_changes_delete_range(changes, slice_of("", 0), slice_of_text("\xff"));
    store_changes_put(changes, slice_of(&step, 1), slice_of_text("value"));
    CHECK(store_write(disk, changes, &error) == 0);
    store_changes_free(changes);
}

static bool note_step(void *context, struct slice key, struct slice value G_GNUC_UNUSED)
{
    uint8_t *step = context;
    CHECK(*step == 0);
    *step = key.data[0];
    return true;
}

struct disk_work {
    struct store *disk;
    bool done;
};

static void sync_and_replace_block(void *context)
{
    struct disk_work *work = context;
    struct error error;
    g_autoptr(GBytes) content = slice_copy(slice_of_text("content"));
    CHECK(store_sync(work->disk, &error) == 0);
    CHECK(store_block_delete(work->disk, slice_of_text("old"), &error) == 0);
    CHECK(store_block_put(work->disk, slice_of_text("new"), content, &error) == 0);
}

static void note_done(void *context)
{
    ((struct disk_work *)context)->done = true;
}

static uint8_t step_after_power_loss(struct pair *pair)
{
    struct error error;
    struct disk_work work = {.disk = world_new_disk(pair->world)};
    g_autoptr(GBytes) content = slice_copy(slice_of_text("content"));
    CHECK(store_block_put(work.disk, slice_of_text("old"), content, &error) == 0);
    write_step(work.disk, 1);
    write_step(work.disk, 2);
    CHECK(store_sync(work.disk, &error) == 0);
    write_step(work.disk, 3);
    write_step(work.disk, 4);
    host_offload(pair->hosts[0], HOST_LANE_LOG, sync_and_replace_block, note_done, &work);
    world_power_off(pair->world, work.disk);
    write_step(work.disk, 5);
    end_host(pair, 0);
    CHECK(work.done);
    world_power_on(pair->world, work.disk);
    start_host(pair, 0);

    g_autoptr(GBytes) found = NULL;
    CHECK(store_block_read(work.disk, slice_of_text("new"), 0, 100, &found, &error) == ENOENT);
    CHECK(store_block_read(work.disk, slice_of_text("old"), 0, 100, &found, &error) == 0);
    uint8_t step = 0;
    CHECK(store_scan(work.disk, NULL, slice_of("", 0), slice_of_text("\xff"), note_step, &step, &error) == 0);
    store_close(work.disk);
    return step;
}

SCENARIO(power_loss_keeps_what_was_synced_and_any_prefix_of_the_rest)
{
    unsigned outcomes = 0;
    for (int i = 0; i < 60; i++)
        outcomes |= 1U << step_after_power_loss(pair);
    CHECK(outcomes == (1U << 2 | 1U << 3 | 1U << 4));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(timers_fire_once_and_on_time_however_they_were_moved_and_stopped),
        cmocka_unit_test(an_endless_chain_of_timers_does_not_starve_messages),
        cmocka_unit_test(a_request_to_oneself_is_answered_later_and_without_the_network),
        cmocka_unit_test(a_request_ends_exactly_once_though_messages_are_lost_repeated_and_reordered),
        cmocka_unit_test(a_cancelled_request_never_ends_nor_does_one_left_open_when_its_host_stops),
        cmocka_unit_test(a_reply_counts_only_from_the_host_that_was_asked_and_for_this_life),
        cmocka_unit_test(a_stopped_host_is_sometimes_unreachable_and_sometimes_silent),
        cmocka_unit_test(a_body_that_does_not_parse_is_reported_and_an_unknown_kind_is_ignored),
        cmocka_unit_test(a_cut_works_one_way),
        cmocka_unit_test(a_paused_host_hears_its_messages_afterwards_and_its_clock_has_run_on),
        cmocka_unit_test(the_same_seed_gives_the_same_trace),
        cmocka_unit_test(a_call_waits_until_its_timeout_or_if_interrupted_until_its_patience_ends),
        cmocka_unit_test(a_race_between_tasks_is_found),
        cmocka_unit_test(misuse_of_the_lock_ends_the_program_and_names_the_seed),
        cmocka_unit_test(power_loss_keeps_what_was_synced_and_any_prefix_of_the_rest),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
