/* base/call.h: what one blocking call carries from the top of the stack to the bottom. */
#pragma once
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/error.h"

/* A call that may already have taken effect ignores an interruption for this long, so that a stray signal
 * during a failover does not turn into an error. */
enum { CALL_PATIENCE_MS = 4000, CALL_POLL_MS = 100 };

/* Start from zero. */
struct call {
    /* Any thread may set this. A waiting call looks every CALL_POLL_MS and gives up with EINTR. */
    atomic_bool interrupted;
    /* When the call first had to wait, by the host's clock. The timeout counts from here. */
    uint64_t waiting_since_ms;
    /* Filled where the errno alone would not tell the cause; its code is 0 otherwise. */
    struct error error;
};
