/* unit/endpoint.h: real loops on loopback that echo requests, for the tests of the network. */
#pragma once
#include "cluster/ticket.h"
#include "net/loop.h"

/* The body of an echo is a Wire__Hello, whose id serves as a number. */
enum { KIND_ECHO = 14, KIND_IGNORED = 15, ENDPOINTS_MAX = 4, TEST_PATIENCE_MS = 30000 };

struct endpoint {
    struct ticket *ticket;
    struct loop *loop; /* NULL while stopped. */
    struct host *host;
    uint64_t id;
    char *address; /* Where it listens, or last did. */
};

/* One cluster, with a node that listens and a client that knows it. */
struct network {
    struct ticket *admin;
    struct endpoint endpoints[ENDPOINTS_MAX];
    size_t count;
    struct endpoint *node, *client;
};
/* cmocka setup and teardown: *state is the network. */
int network_setup(void **state);
int network_teardown(void **state);
#define network_test(test) cmocka_unit_test_setup_teardown(test, network_setup, network_teardown)
/* Both start it. A node listens on `address`. */
struct endpoint *network_add_node(struct network *network, const char *address);
struct endpoint *network_add_client(struct network *network, const struct ticket *issuer);

/* It listens unless `address` is NULL. */
void endpoint_start(struct endpoint *endpoint, const char *address);
void endpoint_stop(struct endpoint *endpoint);
void endpoint_learn(struct endpoint *endpoint, uint64_t id, const char *address);

/* A request in flight. Its own timeout is far beyond TEST_PATIENCE_MS. */
struct exchange {
    struct endpoint *from;
    uint64_t request;
    bool ended;
    struct message *reply;
    struct condition condition;
};
/* With the host's lock held. */
void exchange_start(struct exchange *exchange, struct endpoint *from, uint64_t to, unsigned kind,
                    uint64_t number, GBytes *bulk);
enum outcome { ECHOED, FAILED, GARBLED, STILL_OPEN };
/* Without it. Waits up to TEST_PATIENCE_MS, and compares the reply with what was sent. */
enum outcome exchange_finish(struct exchange *exchange, uint64_t number, GBytes *bulk);
/* Both steps, from any thread. */
enum outcome echo(struct endpoint *from, uint64_t to, GBytes *bulk);
