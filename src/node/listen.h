/* node/listen.h: where a node listens, and the address that it gives to others. */
#pragma once
#include "net/address.h"

#define LISTEN_DEFAULT "127.0.0.1:0"

/* Checks that the address can be listened on now. Port 0 becomes `kept_port` if that is free, and otherwise
 * a free one below the range that the kernel uses for outgoing connections, so that it is still free after a
 * restart. */
int listen_settle_port(struct address *listen, uint16_t kept_port, struct error *error);

/* Gives the address that others should dial. `advertise` may be empty, and its port may be 0 for the one
 * listened on. Without it, a wildcard becomes this machine's only address; failing that, the host of
 * `previous`, which may be NULL. */
int listen_public_address(const struct address *listen, const char *advertise, const char *previous,
                          char public[ADDRESS_TEXT_SIZE], struct error *error);

/* Whether the host of HOST:PORT is this machine. */
bool listen_is_local(const char *text);
