/* net/disk_workers.h: the threads behind host_offload. They start when there is work for them. */
#pragma once
#include <pthread.h>
#include <uv.h>

#include "net/host.h"

struct disk_workers;

/* `wake` is sent whenever a piece of work has finished. */
struct disk_workers *disk_workers_new(uv_async_t *wake);
/* Only when idle. */
void disk_workers_free(struct disk_workers *workers);

/* On the loop thread, without the lock. Does the glance that was left for it, if any, and returns whether
 * there was one. */
bool disk_workers_glance(struct disk_workers *workers);

/* ---- With the host's lock held. ---- */

/* Only the loop thread may add to HOST_LANE_GLANCE. */
void disk_workers_add(struct disk_workers *workers, enum host_lane lane, host_callback *work,
                      host_callback *done, void *context);
/* Runs the `done` of all work that has finished by now. */
void disk_workers_complete(struct disk_workers *workers);
/* Whether every `done` has run. */
bool disk_workers_are_idle(const struct disk_workers *workers);

/* Starts a thread with all signals blocked, so that they reach the program's own threads. Aborts if the
 * system has no thread to give. `name` has at most 15 characters. */
pthread_t thread_start(const char *name, void *(*run)(void *), void *argument);
