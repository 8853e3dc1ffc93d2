/* net/listener.h: turns the connections that arrive at a port into links. Call it with the host's lock. */
#pragma once
#include "net/link.h"

struct listener;

/* On any thread. Takes a socket from tcp_listen. */
struct listener *listener_new(struct links *links, int fd);
/* On the loop thread. */
void listener_close(struct listener *listener);
