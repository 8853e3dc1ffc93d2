/* net/workers.h: the threads behind host_offload. They start when there is work for them. */
#pragma once
#include <pthread.h>
#include <uv.h>

#include "net/host.h"

struct workers;

/* `wake` is sent whenever a piece of work has finished. */
struct workers *workers_new(uv_async_t *wake);
/* Only when idle. */
void workers_free(struct workers *workers);

/* ---- With the host's lock held. ---- */

void workers_add(struct workers *workers, enum host_lane lane, host_callback *work, host_callback *done,
                 void *context);
/* Runs the `done` of all work that has finished by now. */
void workers_complete(struct workers *workers);
/* Whether every `done` has run. */
bool workers_are_idle(const struct workers *workers);

/* Starts a thread with all signals blocked, so that they reach the program's own threads. Aborts if the
 * system has no thread to give. `name` has at most 15 characters. */
pthread_t thread_start(const char *name, void *(*run)(void *), void *argument);
