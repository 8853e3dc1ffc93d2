/* Real loops talk to each other on loopback. */
#include "unit/testing.h"

#include <errno.h>

#include "base/clock.h"
#include "net/address.h"
#include "unit/endpoint.h"

enum { BLOCK_SIZE = 4 << 20 };

static GBytes *noise(size_t size, uint64_t seed)
{
    uint64_t *words = g_new(uint64_t, size / 8 + 1);
    for (size_t i = 0; i <= size / 8; i++)
        words[i] = (seed + i) * 0x9e3779b97f4a7c15;
    return g_bytes_new_take(words, size);
}

static bool echoes_in_the_end(struct endpoint *from, uint64_t to)
{
    for (uint64_t end_ms = clock_now_ms() + TEST_PATIENCE_MS; clock_now_ms() < end_ms;
         host_sleep(from->host, 5))
        if (echo(from, to, NULL) == ECHOED)
            return true;
    return false;
}

static void assert_connect_fails(struct endpoint *from, const char *address, int code, const char *cause)
{
    struct error error;
    uint64_t id;
    assert_int_equal(loop_connect(from->loop, address, TEST_PATIENCE_MS, &id, &error), code);
    if (!strstr(error.text, cause) || !strstr(error.text, address))
        fail_msg("\"%s\" should name %s and \"%s\"", error.text, address, cause);
}

static void bulk_of_any_size_arrives_whole(void **state)
{
    struct network *network = *state;
    const size_t sizes[] = {0,     1,     16383,  16384,          16385,
                            65536, 65537, 262144, BLOCK_SIZE + 1, MESSAGE_BULK_MAX};
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
        g_autoptr(GBytes) bulk = noise(sizes[i], i);
        assert_int_equal(echo(network->client, network->node->id, bulk), ECHOED);
    }
}

static void a_node_reaches_a_client_and_knows_its_role_only_while_it_is_connected(void **state)
{
    struct network *network = *state;
    struct endpoint *node = network->node, *client = network->client;
    assert_true(id_is_client(client->id) && id_is_node(node->id));
    assert_int_equal(echo(node, client->id, NULL), FAILED);
    assert_int_equal(echo(client, node->id, NULL), ECHOED);
    g_autoptr(GBytes) block = noise(BLOCK_SIZE, 1);
    assert_int_equal(echo(node, client->id, block), ECHOED);

    struct subject subject;
    host_lock(node->host);
    bool connected = loop_peer_subject(node->loop, client->id, &subject);
    host_unlock(node->host);
    assert_true(connected);
    assert_int_equal(subject.role, ROLE_CLIENT);
    assert_int_equal(subject.ticket_id, client->ticket->identity.credentials.subject.ticket_id);

    endpoint_stop(client);
    assert_int_equal(echo(node, client->id, NULL), FAILED);
}

struct sender {
    struct endpoint *from, *to;
    uint64_t seed;
    unsigned echoed;
};
enum { SENDERS = 8, ROUNDS = 60 };

static void send_many(void *context)
{
    struct sender *sender = context;
    for (uint64_t round = 0; round < ROUNDS; round++) {
        size_t size = round % 15 == 0 ? BLOCK_SIZE : (sender->seed + round) * 7919 % 200000;
        g_autoptr(GBytes) bulk = noise(size, sender->seed + round);
        sender->echoed += echo(sender->from, sender->to->id, bulk) == ECHOED;
    }
}

static void many_threads_send_blocks_both_ways_while_both_nodes_dial(void **state)
{
    struct network *network = *state;
    struct endpoint *nodes[] = {network->node, network_add_node(network, "127.0.0.1:0")};
    endpoint_learn(nodes[0], nodes[1]->id, nodes[1]->address);
    endpoint_learn(nodes[1], nodes[0]->id, nodes[0]->address);
    struct sender senders[SENDERS];
    struct task *tasks[SENDERS];
    for (size_t i = 0; i < SENDERS; i++) {
        senders[i] = (struct sender){nodes[i % 2], nodes[1 - i % 2], i * 1000, 0};
        tasks[i] = host_spawn(senders[i].from->host, send_many, &senders[i]);
    }
    unsigned echoed = 0;
    for (size_t i = 0; i < SENDERS; i++) {
        host_join(senders[i].from->host, tasks[i]);
        echoed += senders[i].echoed;
    }
    assert_int_equal(echoed, SENDERS * ROUNDS);
}

static void a_burst_of_128_mib_is_not_dropped(void **state)
{
    struct network *network = *state;
    g_autoptr(GBytes) block = noise(BLOCK_SIZE, 1);
    struct exchange exchanges[32];
    host_lock(network->client->host);
    for (size_t i = 0; i < G_N_ELEMENTS(exchanges); i++)
        exchange_start(&exchanges[i], network->client, network->node->id, KIND_ECHO, i, block);
    host_unlock(network->client->host);
    size_t echoed = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(exchanges); i++)
        echoed += exchange_finish(&exchanges[i], i, block) == ECHOED;
    assert_int_equal(echoed, G_N_ELEMENTS(exchanges));
}

static void open_requests_fail_when_a_node_stops_and_it_is_reached_again_after_a_restart(void **state)
{
    struct network *network = *state;
    struct endpoint *node = network->node, *client = network->client;
    struct exchange unanswered;
    host_lock(client->host);
    exchange_start(&unanswered, client, node->id, KIND_IGNORED, 0, NULL);
    host_unlock(client->host);
    enum outcome before = echo(client, node->id, NULL);
    endpoint_stop(node);
    assert_int_equal(exchange_finish(&unanswered, 0, NULL), FAILED);
    assert_int_equal(before, ECHOED);
    assert_int_equal(echo(client, node->id, NULL), FAILED);

    endpoint_start(node, node->address);
    assert_true(echoes_in_the_end(client, node->id));
}

static void note_address(void *context, uint64_t node_id G_GNUC_UNUSED, const char *address)
{
    g_strlcpy(context, address, ADDRESS_TEXT_SIZE);
}

static void a_node_that_moved_tells_those_that_it_dials(void **state)
{
    static char told[ADDRESS_TEXT_SIZE];
    struct network *network = *state;
    struct endpoint *node = network->node, *mover = network_add_node(network, "127.0.0.1:0");
    host_lock(node->host);
    loop_set_address(node->loop, mover->id, mover->address);
    loop_watch_addresses(node->loop, note_address, told);
    host_unlock(node->host);
    endpoint_stop(mover);
    assert_int_equal(echo(node, mover->id, NULL), FAILED);

    endpoint_start(mover, "127.0.0.2:0");
    endpoint_learn(mover, node->id, node->address);
    assert_int_equal(echo(mover, node->id, NULL), ECHOED);
    assert_int_equal(echo(node, mover->id, NULL), ECHOED);
    loop_stop(node->loop);
    assert_string_equal(told, mover->address);
    host_lock(node->host);
    g_autofree char *entered = g_strdup(loop_address(node->loop, mover->id));
    host_unlock(node->host);
    assert_string_equal(entered, mover->address);
}

static void a_node_at_the_address_of_another_gets_none_of_its_messages(void **state)
{
    struct network *network = *state;
    struct endpoint *other = network_add_node(network, "127.0.0.1:0");
    endpoint_learn(network->client, other->id, network->node->address);
    assert_int_equal(echo(network->client, other->id, NULL), FAILED);
    endpoint_learn(network->client, other->id, other->address);
    assert_true(echoes_in_the_end(network->client, other->id));
}

static void first_contact_by_name_finds_the_node(void **state)
{
    struct network *network = *state;
    struct endpoint *node = network_add_node(network, "localhost:0");
    struct error error;
    uint64_t id = 0;
    assert_int_equal(loop_connect(network->client->loop, node->address, TEST_PATIENCE_MS, &id, &error), 0);
    assert_int_equal(id, node->id);
    assert_int_equal(echo(network->client, id, NULL), ECHOED);
}

static void first_contact_says_why_it_failed(void **state)
{
    struct network *network = *state;
    struct ticket *foreign;
    struct error error;
    assert_int_equal(ticket_new_cluster(&foreign, &error), 0);
    struct endpoint *stranger = network_add_client(network, foreign);
    ticket_free(foreign);
    assert_connect_fails(stranger, network->node->address, EACCES, "another cluster");
    assert_connect_fails(network->client, "no-port", EINVAL, "HOST:PORT");
    endpoint_stop(network->node);
    assert_connect_fails(network->client, network->node->address, ECONNREFUSED, "refused");
    loop_stop(network->client->loop);
    assert_connect_fails(network->client, network->node->address, ECANCELED, "shutting down");
}

static void a_port_in_use_is_named(void **state)
{
    struct network *network = *state;
    struct endpoint *second = network_add_node(network, NULL);
    struct error error;
    char *bound;
    assert_int_equal(loop_listen(second->loop, network->node->address, &bound, &error), EADDRINUSE);
    assert_non_null(strstr(error.text, network->node->address));
    assert_non_null(strstr(error.text, "in use"));
}

static void addresses_have_one_form(void **state G_GNUC_UNUSED)
{
    struct address address;
    struct error error;
    const char *good[] = {"10.0.0.7:7400", "[fd00::7]:1", "[fe80::1%eth0]:65535", "name.example:0"};
    for (size_t i = 0; i < G_N_ELEMENTS(good); i++) {
        assert_int_equal(address_parse(good[i], &address, &error), 0);
        g_autofree char *text = address_format(&address);
        assert_string_equal(text, good[i]);
    }
    const char *bad[] = {"", ":", ":1", "a:", "a", "a:65536", "a:-1", "::1:7400", "[:1", "[]:1", "a b:1"};
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
        assert_int_equal(address_parse(bad[i], &address, &error), EINVAL);
}

struct chain {
    struct host *host;
    unsigned worked, done;
};

static void work(void *context)
{
    ((struct chain *)context)->worked++;
}

static void offload_next(void *context)
{
    struct chain *chain = context;
    if (++chain->done < 300)
        host_offload(chain->host, (enum host_lane)(chain->done % (HOST_LANE_GLANCE + 1)), work, offload_next,
                     chain);
}

static void stopping_finishes_offloaded_work_and_what_it_leads_to(void **state)
{
    struct endpoint *node = ((struct network *)*state)->node;
    struct chain chain = {.host = node->host};
    host_lock(node->host);
    host_offload(node->host, HOST_LANE_LOG, work, offload_next, &chain);
    host_unlock(node->host);
    loop_stop(node->loop);
    assert_int_equal(chain.worked, 300);
    assert_int_equal(chain.done, 300);
}

struct sweep {
    struct endpoint *endpoint;
    struct timer timer;
    struct condition done;
};

static void run_sweep(void *context)
{
    struct sweep *sweep = context;
    loop_close_idle(sweep->endpoint->loop);
    condition_wake_all(sweep->endpoint->host, &sweep->done);
}

static bool is_connected_after_a_sweep(struct endpoint *endpoint, uint64_t peer)
{
    struct sweep sweep = {.endpoint = endpoint};
    struct subject subject;
    host_lock(endpoint->host);
    timer_start(endpoint->host, &sweep.timer, 0, run_sweep, &sweep);
    while (timer_is_running(&sweep.timer))
        condition_wait(endpoint->host, &sweep.done, TEST_PATIENCE_MS);
    bool connected = loop_peer_subject(endpoint->loop, peer, &subject);
    host_unlock(endpoint->host);
    return connected;
}

static void idle_connections_are_closed_with_nodes_and_never_with_clients(void **state)
{
    struct network *network = *state;
    struct endpoint *node = network->node, *other = network_add_node(network, "127.0.0.1:0");
    endpoint_learn(node, other->id, other->address);
    g_autoptr(GBytes) block = noise(LOOP_SMALL_BULK_MAX + 1, 1);
    assert_int_equal(echo(network->client, node->id, NULL), ECHOED);
    assert_int_equal(echo(node, other->id, block), ECHOED);
    for (unsigned round = 0; round < 3; round++) {
        assert_int_equal(echo(node, other->id, NULL), ECHOED);
        assert_true(is_connected_after_a_sweep(node, other->id));
    }
    assert_false(is_connected_after_a_sweep(node, other->id));
    assert_true(is_connected_after_a_sweep(node, network->client->id));
    assert_true(echoes_in_the_end(node, other->id));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        network_test(bulk_of_any_size_arrives_whole),
        network_test(a_node_reaches_a_client_and_knows_its_role_only_while_it_is_connected),
        network_test(many_threads_send_blocks_both_ways_while_both_nodes_dial),
        network_test(a_burst_of_128_mib_is_not_dropped),
        network_test(open_requests_fail_when_a_node_stops_and_it_is_reached_again_after_a_restart),
        network_test(a_node_that_moved_tells_those_that_it_dials),
        network_test(a_node_at_the_address_of_another_gets_none_of_its_messages),
        network_test(first_contact_by_name_finds_the_node),
        network_test(first_contact_says_why_it_failed),
        network_test(idle_connections_are_closed_with_nodes_and_never_with_clients),
        network_test(a_port_in_use_is_named),
        cmocka_unit_test(addresses_have_one_form),
        network_test(stopping_finishes_offloaded_work_and_what_it_leads_to),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
