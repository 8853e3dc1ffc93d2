/* table/route.h: gets one request to the home of a partition, wherever that is by now.
 *
 * It follows hints, tries the other members when one is silent, has the group looked up when that does not
 * help, and keeps on until it is answered or stopped. So the request may be carried out more than once. Runs
 * under the host's lock. */
#pragma once
#include "cluster/group_map.h"
#include "net/host.h"
#include "proto/home.pb-c.h"

/* Owns the message, whose body is a HomeReply. It is NULL when the table is gone from the map. The route
 * has stopped, and may be freed or started again. */
typedef void route_done(void *context, struct message *reply);

struct route {
    /* Set these before route_start; what they point to must last until the route stops. */
    struct host *host;
    struct group_map *map;
    unsigned kind;
    Wire__HomeRequest request;
    GBytes *bulk;
    route_done *done;
    void *context;

    uint64_t since_ms; /* The request's age counts from here; from route_init, unless it is changed. */

    uint64_t sent_ms; /* Of the attempt that was answered. */

    /* Private. */
    uint64_t target, target_term, pending, suspect, suspect_until_ms;
    unsigned attempts, silences;
    struct timer timer;
};

void route_init(struct route *route, struct host *host, struct group_map *map, unsigned kind,
                uint64_t partition, route_done *done, void *context);
void route_start(struct route *route);
/* Harmless on a route that is zeroed or not running. */
void route_stop(struct route *route);
bool route_is_running(const struct route *route);
