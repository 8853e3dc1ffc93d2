#include "unit/endpoint.h"

#include "unit/testing.h"

#include "proto/hello.pb-c.h"

static void answer_echo(void *context, struct message *request)
{
    host_reply(context, request, request->body, request->bulk);
    message_free(request);
}

void endpoint_start(struct endpoint *endpoint, const char *address)
{
    struct error error;
    assert_int_equal(loop_start(&endpoint->ticket->identity.credentials, &endpoint->loop, &error), 0);
    endpoint->host = loop_host(endpoint->loop);
    endpoint->id = host_id(endpoint->host);
    host_lock(endpoint->host);
    host_handle(endpoint->host, KIND_ECHO, &wire__hello__descriptor, answer_echo, endpoint->host);
    host_unlock(endpoint->host);
    char *bound = NULL;
    if (address && loop_listen(endpoint->loop, address, &bound, &error) != 0)
        fail_msg("%s", error.text);
    g_free(endpoint->address);
    endpoint->address = bound;
}

void endpoint_stop(struct endpoint *endpoint)
{
    g_clear_pointer(&endpoint->loop, loop_free);
}

void endpoint_learn(struct endpoint *endpoint, uint64_t id, const char *address)
{
    host_lock(endpoint->host);
    loop_set_address(endpoint->loop, id, address);
    host_unlock(endpoint->host);
}

struct endpoint *network_add_node(struct network *network, const char *address)
{
    assert_true(network->count < ENDPOINTS_MAX);
    struct endpoint *node = &network->endpoints[network->count++];
    struct error error;
    assert_int_equal(ticket_issue_node(network->admin, node_id_new(), &node->ticket, &error), 0);
    endpoint_start(node, address);
    return node;
}

struct endpoint *network_add_client(struct network *network, const struct ticket *issuer)
{
    assert_true(network->count < ENDPOINTS_MAX);
    struct endpoint *client = &network->endpoints[network->count++];
    struct error error;
    assert_int_equal(ticket_issue(issuer, ROLE_CLIENT, &client->ticket, &error), 0);
    endpoint_start(client, NULL);
    return client;
}

int network_setup(void **state)
{
    struct network *network = *state = g_new0(struct network, 1);
    struct error error;
    assert_int_equal(ticket_new_cluster(&network->admin, &error), 0);
    network->node = network_add_node(network, "127.0.0.1:0");
    network->client = network_add_client(network, network->admin);
    endpoint_learn(network->client, network->node->id, network->node->address);
    return 0;
}

int network_teardown(void **state)
{
    struct network *network = *state;
    for (size_t i = 0; i < network->count; i++) {
        endpoint_stop(&network->endpoints[i]);
        ticket_free(network->endpoints[i].ticket);
        g_free(network->endpoints[i].address);
    }
    ticket_free(network->admin);
    g_free(network);
    return 0;
}

static void end_exchange(void *context, struct message *reply)
{
    struct exchange *exchange = context;
    exchange->ended = true;
    exchange->reply = reply;
    condition_wake_all(exchange->from->host, &exchange->condition);
}

void exchange_start(struct exchange *exchange, struct endpoint *from, uint64_t to, unsigned kind,
                    uint64_t number, GBytes *bulk)
{
    Wire__Hello body = WIRE__HELLO__INIT;
    body.id = number;
    struct request request = {to, kind, &body, bulk, &wire__hello__descriptor, 10ULL * TEST_PATIENCE_MS};
    *exchange = (struct exchange){.from = from};
    exchange->request = host_request(from->host, &request, end_exchange, exchange);
}

enum outcome exchange_finish(struct exchange *exchange, uint64_t number, GBytes *bulk)
{
    struct host *host = exchange->from->host;
    struct call call = {0};
    host_lock(host);
    while (!exchange->ended && condition_wait_call(host, &exchange->condition, &call, TEST_PATIENCE_MS) == 0)
        continue;
    host_cancel(host, exchange->request);
    host_unlock(host);
    struct message *reply = exchange->reply;
    if (!reply)
        return exchange->ended ? FAILED : STILL_OPEN;
    bool same = ((Wire__Hello *)reply->body)->id == number &&
                slice_equal(slice_of_bytes(reply->bulk), slice_of_bytes(bulk));
    message_free(reply);
    return same ? ECHOED : GARBLED;
}

enum outcome echo(struct endpoint *from, uint64_t to, GBytes *bulk)
{
    struct exchange exchange;
    uint64_t number = random_id();
    host_lock(from->host);
    exchange_start(&exchange, from, to, KIND_ECHO, number, bulk);
    host_unlock(from->host);
    return exchange_finish(&exchange, number, bulk);
}
