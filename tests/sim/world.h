/* sim/world.h: a seeded world of hosts, with a fake clock, network and disks.
 *
 * The real protocol code runs on these hosts, and blocking code runs in coroutines. Everything that happens
 * follows from the seed, so a failure replays exactly: set $SHOAL_SEED to the seed that it printed.
 *
 * A task may be overtaken at any host_lock, so it must hold no mutex of its own there. A test's main line
 * may use a host without the lock, and may block like a task: the world runs meanwhile. Misuse of the lock
 * and a message that does not parse end the program. */
#pragma once
#include "net/host.h"
#include "store/store.h"

struct world;

struct faults {
    unsigned drop_percent, repeat_percent;
    unsigned delay_ms_max; /* Each message takes its own time, so they overtake each other. */
    unsigned late_percent; /* These take up to several seconds. */
    unsigned disk_ms_max;  /* For each piece of offloaded work. */
};

/* It starts without faults: messages arrive in order, and they and disk work take 0.1 ms. */
struct world *world_new(uint64_t seed);
/* Free every host first. */
void world_free(struct world *world);
void world_set_faults(struct world *world, const struct faults *faults);
/* True time, which no host sees. */
uint64_t world_now_ms(const struct world *world);
/* Grows with every event and every call of this, so that it orders what happens within a millisecond. */
uint64_t world_moment(struct world *world);
/* From 0 to `limit` - 1. */
uint64_t world_random(struct world *world, uint64_t limit);
/* A hash of every event so far. Two runs of one seed agree on it. */
uint64_t world_trace(const struct world *world);
uint64_t world_messages_sent(const struct world *world);
uint64_t world_bytes_received(const struct world *world, uint64_t id);

/* Its clock has an origin of its own and runs up to 2% fast or slow. The id of a stopped host may be reused.
 */
struct host *world_start_host(struct world *world, uint64_t id);
/* From now on the host hears nothing, says nothing and has no timers; its offloaded work is run to its end.
 * Then free what lived on it, and call world_free_host. Its tasks must have been joined. */
void world_stop_host(struct world *world, struct host *host);
void world_free_host(struct world *world, struct host *host);
/* Like SIGSTOP: events and tasks wait, and the clock runs on. */
void world_pause_host(struct world *world, struct host *host, bool paused);
/* Cuts or mends one direction. */
void world_cut(struct world *world, uint64_t from, uint64_t to, bool cut);
void world_mend_all(struct world *world);

/* Not from a task. */
void world_run_for(struct world *world, uint64_t duration_ms);
/* Returns whether `done` became true within the limit. Not from a task. */
bool world_run_until(struct world *world, bool (*done)(void *context), void *context, uint64_t limit_ms);
/* Runs `run` as a task of the host, and the world until that ends. Outside a task, host_join does the same.
 */
void world_run_task(struct world *world, struct host *host, host_callback *run, void *context);

/* A store in memory that can lose power. It outlives hosts; store_close frees it. */
struct store *world_new_disk(struct world *world);
/* A disk starts with 1 TiB. Blocks that do not fit are refused; entries never are. */
void world_resize_disk(struct store *disk, uint64_t size_bytes);
/* While this is not 0, putting a block fails with that code. */
void world_spoil_disk(struct store *disk, int code);
/* Drops a random suffix of the writes since the last sync, and everything that the disk is asked to do
 * until world_power_on. Call it before world_stop_host, so that work in flight is lost too. The loss shows
 * only when the power is back, so that the dying host never sees its writes vanish. */
void world_power_off(struct world *world, struct store *disk);
/* What the disk holds now is durable, as when a real store is opened. The power may be on already. */
void world_power_on(struct world *world, struct store *disk);

/* Runs the scenario for `count` seeds; $SHOAL_SEEDS changes the count, $SHOAL_SEEDS_MAX caps it and
 * $SHOAL_SEED picks one. Whatever ends the program meanwhile (CHECK, an assertion, a sanitizer) prints the
 * seed and how to replay it. */
void world_each_seed(const char *name, unsigned count, void (*scenario)(uint64_t seed));

/* Unlike cmocka's assertions, this works inside tasks. */
#define CHECK(condition) ((condition) ? (void)0 : world_fail(__FILE__, __LINE__, "%s", #condition))
_Noreturn void world_fail(const char *file, int line, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
