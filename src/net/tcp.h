/* net/tcp.h: getting TCP sockets, by listening or by dialling.
 *
 * Connected sockets never block and send without delay. They break once the other machine has acknowledged
 * nothing for TCP_SILENCE_MS, busy or idle: otherwise TCP would retry ever more rarely through a split, and
 * be slow to notice its end. */
#pragma once
#include <uv.h>

#include "net/address.h"

enum { TCP_SILENCE_MS = 4000 };

/* May block, to look up a name. Fills in the port if it was 0. */
int tcp_listen(struct address *address, int *fd, struct error *error);
/* Returns the socket, or -1 with errno. */
int tcp_accept(int listener, struct address *from);

/* ---- On the loop thread. ---- */

/* `error` is NULL when `fd` is a connected socket, which the callee then owns. */
typedef void dial_callback(void *context, int fd, struct error *error);
struct dial;
/* Tries each of the host's addresses in turn. `done` runs once, later, and ends the dial. */
struct dial *dial_start(uv_loop_t *uv, const char *address, dial_callback *done, void *context);
/* `done` will not run. */
void dial_cancel(struct dial *dial);
