/* cli/wait.h: waiting for a cluster, as `up` does. */
#pragma once
#include "cli/cli.h"

/* Waits until the cluster works, every node that is up has its copies, and at most `down_max` are not. Unlike
 * `shoal wait` it can return in the midst of writing. Shows progress on a terminal. Returns an exit status,
 * having said what is outstanding after `timeout_ms`. */
int wait_until_steady(struct client *client, unsigned down_max, uint64_t timeout_ms);
