/* front/fuse_workers.h: the threads that serve the kernel's requests.
 *
 * The thread that reads a request also answers it. One thread serves a lone caller, since waking another
 * costs more than most requests do. A watcher adds a reader within five milliseconds when all are stuck, so
 * requests that wait for the cluster never keep out an interrupt, or the read that would end a wait for a
 * page. While requests keep overlapping, a reader that gets busy is replaced at once. */
#pragma once
#include <fuse_lowlevel.h>
#include <jansson.h>

#include "base/bytes.h"
#include "base/call.h"

enum { FRONT_IO_MAX = 1 << 20 };

struct front;
struct front_workers;

struct front_request {
    struct front *front;
    fuse_req_t fuse;
    struct call call;
    uint64_t unique, inode;
    uint32_t opcode;
    uint64_t recalls_before; /* kernel_cache_recalls when it began. */
    /* FRONT_IO_MAX bytes for a reply. They overwrite the request's own names and data. */
    uint8_t *buffer;
    const void *arguments; /* As the kernel sent them, for the flags that libfuse leaves out. */
    GList link;
};

/* Answers the kernel's INIT, and then starts serving. */
int front_workers_start(struct front *front, struct error *error);
/* Interrupts the requests being served and waits for them. Later ones fail without reaching the layer. */
void front_workers_refuse(struct front_workers *workers);
void front_workers_stop(struct front_workers *workers);
void front_workers_free(struct front_workers *workers);
json_t *front_workers_counters(struct front_workers *workers);

/* The request that this thread is serving. */
struct front_request *request_of(fuse_req_t fuse);
const char *request_kind(const struct front_request *request);

/* Moves a request that may wait for ever to a small thread of its own. `finish` gets a request without
 * buffer or arguments, and must reply. Returns false if no thread could be had. */
typedef void request_finisher(struct front_request *request, void *context);
bool request_continue_aside(struct front_request *request, request_finisher *finish, void *context);
