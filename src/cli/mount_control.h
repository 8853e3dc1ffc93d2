/* cli/mount_control.h: the socket on which a mount's daemon takes orders.
 *
 * It is named after the mount's device number, in a folder that only the mount's owner can enter:
 * /run/shoal, /run/user/UID/shoal, or else /tmp/shoal-UID. Each side also checks the other's uid. Unlike an
 * ioctl it needs no answer from the file system, and unlike an abstract socket it crosses network namespaces.
 *
 * Each packet is one JSON object with "version". An order has "order". An answer has "errno" and "error" if
 * it failed.
 *   stats    Answers with the daemon's pid and counters.
 *   sync     Answers once everything so far is durable.
 *   finish   Has no answer of its own. The daemon stops serving, makes the rest durable, and exits.
 * With "force": true, sync and finish give up after CALL_PATIENCE_MS. Whoever has had a sync answered is
 * also told the outcome of finishing, whatever began it. */
#pragma once
#include <jansson.h>

#include "cli/mount_point.h"

enum { CONTROL_VERSION = 1 };

struct control_listener {
    int socket;
    char path[108];
    ino_t inode;
};
int control_listen(dev_t device, struct control_listener *listener, struct error *error);
/* Returns a socket, or -1 if the caller is neither root nor this user. */
int control_accept(const struct control_listener *listener);
void control_listener_close(struct control_listener *listener);

/* ENOTCONN if the daemon is dead. */
int control_connect(const struct mount_point *point, int *socket, pid_t *daemon, struct error *error);
/* Removes the socket that a dead daemon left. */
void control_clear(const struct mount_point *point);

/* Takes the message. A peer that has gone is noticed by control_receive. */
void control_send(int socket, json_t *message);
/* `failure` may have a code of 0. */
void control_send_outcome(int socket, const struct error *failure);
/* An answer that failed gives its error. ENOTCONN if the peer has gone; ETIME after `timeout_ms`, unless that
 * is -1. The caller owns *message; `message` may be NULL. */
int control_receive(int socket, int timeout_ms, json_t **message, struct error *error);
