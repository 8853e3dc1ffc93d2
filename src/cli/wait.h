/* cli/wait.h: waiting for a cluster, as `wait` and `up` do. */
#pragma once
#include "cli/cli.h"

enum wait_goal {
    WAIT_HEALTHY, /* Everything has all its copies, which can be so in the midst of writing. */
    WAIT_SETTLED, /* Nothing at all is under way. */
};

/* Shows progress on a terminal. Returns an exit status, having said what is outstanding after `timeout_ms`.
 */
int wait_for_cluster(struct client *client, enum wait_goal goal, uint64_t timeout_ms);
