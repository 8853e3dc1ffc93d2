/* A peer written out by hand sends a loop what no real one would. */
#include "unit/testing.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <openssl/ssl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/protobuf.h"
#include "net/frame.h"
#include "net/tcp.h"
#include "proto/hello.pb-c.h"
#include "unit/endpoint.h"

/* ---- A blocking peer ---- */

static int be_patient(int fd)
{
    struct timeval patience = {.tv_sec = TEST_PATIENCE_MS / 1000};
    fcntl(fd, F_SETFL, 0);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    return fd;
}

static int connect_to(const struct endpoint *node)
{
    struct address address;
    struct error error;
    assert_int_equal(address_parse(node->address, &address, &error), 0);
    struct sockaddr_in to = {AF_INET, htons(address.port), {htonl(INADDR_LOOPBACK)}, {0}};
    int fd = be_patient(socket(AF_INET, SOCK_STREAM, 0));
    assert_int_equal(connect(fd, (struct sockaddr *)&to, sizeof to), 0);
    return fd;
}

/* `ticket` may be NULL. */
static SSL *tls_new(int fd, const struct ticket *ticket, int version)
{
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    SSL_CTX_set_max_proto_version(context, version);
    if (ticket) {
        SSL_CTX_use_certificate(context, ticket->identity.credentials.certificate);
        SSL_CTX_use_PrivateKey(context, ticket->identity.credentials.key);
    }
    SSL *ssl = SSL_new(context);
    SSL_CTX_free(context);
    SSL_set_fd(ssl, fd);
    return ssl;
}

static void tls_free(SSL *ssl)
{
    close(SSL_get_fd(ssl));
    SSL_free(ssl);
}

static SSL *shake_hands(const struct endpoint *node, const struct ticket *ticket)
{
    SSL *ssl = tls_new(connect_to(node), ticket, TLS1_3_VERSION);
    assert_int_equal(SSL_connect(ssl), 1);
    return ssl;
}

/* Sets the header's byte at `offset` to `value`, unless that is 0. */
static void send_frame(SSL *ssl, unsigned kind, GBytes *body, size_t offset, uint8_t value)
{
    struct frame *frame = frame_new(&(struct envelope){.kind = kind, .call = 1, .body = body});
    if (value != 0)
        frame->header[offset] = value;
    SSL_write(ssl, frame->header, FRAME_HEADER_SIZE);
    SSL_write(ssl, g_bytes_get_data(body, NULL), (int)g_bytes_get_size(body));
    frame_free(frame);
}

static GBytes *pack_hello(uint64_t id, Wire__Channel channel)
{
    Wire__Hello hello = WIRE__HELLO__INIT;
    hello.id = id;
    hello.channel = channel;
    return protobuf_pack(&hello);
}

/* Says hello, and asks for an echo. */
static void greet(SSL *ssl, uint64_t id, Wire__Channel channel)
{
    g_autoptr(GBytes) hello = pack_hello(id, channel);
    send_frame(ssl, WIRE__NET_KIND__NET_KIND_HELLO, hello, 0, 0);
    send_frame(ssl, KIND_ECHO, hello, 0, 0);
}

/* Reads until an echo has come, and says so; or else until the connection is closed. */
static bool hears_echo(SSL *ssl)
{
    struct frame_reader reader = {0};
    struct error error;
    bool echoed = false;
    while (!echoed) {
        size_t size;
        uint8_t *space = frame_reader_space(&reader, &size);
        if (!SSL_read_ex(ssl, space, size, &size) || frame_reader_advance(&reader, size, &error) != 0)
            break;
        echoed = reader.complete.head && reader.complete.tail->envelope.kind == KIND_ECHO;
    }
    frame_reader_fini(&reader);
    assert_false(!echoed && BIO_should_retry(SSL_get_rbio(ssl))); /* Silence is not a close. */
    return echoed;
}

static void assert_socket_is_closed(int fd)
{
    char ignored[256];
    ssize_t size;
    while ((size = read(fd, ignored, sizeof ignored)) > 0)
        continue;
    assert_true(size == 0 || errno == ECONNRESET);
    close(fd);
}

static void assert_shut_out(const struct network *network, SSL *ssl)
{
    assert_false(hears_echo(ssl));
    tls_free(ssl);
    assert_int_equal(echo(network->client, network->node->id, NULL), ECHOED);
}

static SSL *let_in(const struct network *network, uint64_t id, Wire__Channel channel)
{
    SSL *ssl = shake_hands(network->node, network->admin);
    greet(ssl, id, channel);
    assert_true(hears_echo(ssl));
    return ssl;
}

/* ---- Tests ---- */

static void a_good_peer_gets_tls_1_3_with_aes_128(void **state)
{
    SSL *ssl = let_in(*state, client_id_new(), WIRE__CHANNEL__CHANNEL_SMALL);
    assert_string_equal(SSL_get_version(ssl), "TLSv1.3");
    assert_string_equal(SSL_get_cipher_name(ssl), "TLS_AES_128_GCM_SHA256");
    tls_free(ssl);
}

static void a_peer_with_no_certificate_or_a_foreign_one_is_shut_out(void **state)
{
    struct network *network = *state;
    struct ticket *tickets[2] = {NULL};
    struct error error;
    assert_int_equal(ticket_new_cluster(&tickets[1], &error), 0);
    for (size_t i = 0; i < G_N_ELEMENTS(tickets); i++) {
        SSL *ssl = shake_hands(network->node, tickets[i]);
        ticket_free(tickets[i]);
        greet(ssl, client_id_new(), WIRE__CHANNEL__CHANNEL_SMALL);
        assert_shut_out(network, ssl);
    }
}

static void tls_1_2_and_plain_garbage_are_refused(void **state)
{
    struct network *network = *state;
    SSL *ssl = tls_new(connect_to(network->node), network->admin, TLS1_2_VERSION);
    assert_true(SSL_connect(ssl) <= 0);
    tls_free(ssl);
    int fd = connect_to(network->node);
    const char garbage[] = "GET / HTTP/1.0\r\n\r\n";
    assert_int_equal(write(fd, garbage, sizeof garbage), sizeof garbage);
    assert_socket_is_closed(fd);
    assert_int_equal(echo(network->client, network->node->id, NULL), ECHOED);
}

static void nobody_can_take_the_id_of_another(void **state)
{
    struct network *network = *state;
    struct endpoint *other = network_add_node(network, NULL);
    assert_int_equal(echo(network->client, network->node->id, NULL), ECHOED);
    const struct {
        const struct ticket *ticket;
        uint64_t id;
    } claims[] = {
        {network->client->ticket, other->id},  {network->client->ticket, 0},
        {other->ticket, node_id_new()},        {other->ticket, client_id_new()},
        {network->admin, network->client->id}, {network->node->ticket, network->node->id},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(claims); i++) {
        SSL *ssl = shake_hands(network->node, claims[i].ticket);
        greet(ssl, claims[i].id, WIRE__CHANNEL__CHANNEL_SMALL);
        assert_shut_out(network, ssl);
    }
}

static void a_bad_frame_closes_only_its_connection(void **state)
{
    const struct {
        size_t offset;
        uint8_t value;
    } faults[] = {{0, 'X'}, {4, FRAME_VERSION + 1}, {5, 0x80}, {16, 0xff}, {20, 0x02}};
    g_autoptr(GBytes) body = pack_hello(1, 0);
    for (size_t i = 0; i < G_N_ELEMENTS(faults); i++) {
        SSL *ssl = let_in(*state, client_id_new(), WIRE__CHANNEL__CHANNEL_SMALL);
        send_frame(ssl, KIND_ECHO, body, faults[i].offset, faults[i].value);
        assert_shut_out(*state, ssl);
    }
    g_autoptr(GBytes) unparsable = slice_copy(slice_of_text("\xff\xff\xff"));
    SSL *ssl = let_in(*state, client_id_new(), WIRE__CHANNEL__CHANNEL_SMALL);
    send_frame(ssl, KIND_ECHO, unparsable, 0, 0);
    assert_shut_out(*state, ssl);
}

static void a_missing_or_bad_hello_closes_the_connection(void **state)
{
    struct network *network = *state;
    g_autoptr(GBytes) body = pack_hello(client_id_new(), 0);
    SSL *ssl = shake_hands(network->node, network->admin);
    send_frame(ssl, KIND_ECHO, body, 0, 0);
    assert_shut_out(network, ssl);
    ssl = shake_hands(network->node, network->admin);
    greet(ssl, client_id_new(), (Wire__Channel)7);
    assert_shut_out(network, ssl);
}

struct contact {
    struct endpoint *from;
    char *address;
    uint64_t timeout_ms;
    struct error error;
};

static void make_contact(void *context)
{
    struct contact *contact = context;
    uint64_t id;
    loop_connect(contact->from->loop, contact->address, contact->timeout_ms, &id, &contact->error);
}

static void first_contact_names_an_unknown_version_and_a_silent_port(void **state)
{
    struct network *network = *state;
    struct address address = {"127.0.0.1", 0};
    int listener;
    assert_int_equal(tcp_listen(&address, &listener, &(struct error){0}), 0);
    g_autofree char *text = address_format(&address);
    struct contact contact = {network->client, text, TEST_PATIENCE_MS, {0}};
    struct task *task = host_spawn(network->client->host, make_contact, &contact);
    SSL *ssl = tls_new(be_patient(accept(be_patient(listener), NULL, NULL)), network->node->ticket, 0);
    SSL_accept(ssl);
    g_autoptr(GBytes) hello = pack_hello(network->node->id, 0);
    send_frame(ssl, WIRE__NET_KIND__NET_KIND_HELLO, hello, 4, 99);
    host_join(network->client->host, task);
    tls_free(ssl);
    assert_int_equal(contact.error.code, EPROTONOSUPPORT);
    assert_non_null(strstr(contact.error.text, "version 99"));

    contact.timeout_ms = 50;
    make_contact(&contact);
    close(listener);
    assert_int_equal(contact.error.code, ETIMEDOUT);
}

static void count_release(void *counter)
{
    ++*(atomic_uint *)counter;
}

static void blocks_for_a_peer_that_reads_none_are_bounded_and_delay_no_small_message(void **state)
{
    enum { BLOCK_SIZE = 4 << 20, BLOCKS = 100 };
    static uint8_t block[BLOCK_SIZE];
    static atomic_uint released;
    struct network *network = *state;
    uint64_t id = client_id_new();
    SSL *bulk_channel = let_in(network, id, WIRE__CHANNEL__CHANNEL_BULK);
    SSL *small_channel = let_in(network, id, WIRE__CHANNEL__CHANNEL_SMALL);
    Wire__Hello body = WIRE__HELLO__INIT;
    host_lock(network->node->host);
    for (unsigned i = 0; i < BLOCKS; i++) {
        g_autoptr(GBytes) bulk = g_bytes_new_with_free_func(block, BLOCK_SIZE, count_release, &released);
        host_send(network->node->host, id, KIND_IGNORED, &body, bulk);
    }
    unsigned queued = BLOCKS - released;
    host_send(network->node->host, id, KIND_ECHO, &body, NULL);
    host_unlock(network->node->host);
    assert_in_range(queued, 32, 48);
    assert_true(hears_echo(small_channel));
    tls_free(small_channel);
    tls_free(bulk_channel);
}

/* One test, so that the two waits overlap. */
static void a_black_hole_and_a_handshake_that_never_starts_are_given_up(void **state)
{
    struct network *network = *state;
    int mute = connect_to(network->node);
    uint64_t id = client_id_new();
    SSL *ssl = let_in(network, id, WIRE__CHANNEL__CHANNEL_SMALL);
    struct sock_fprog drop_all = {1, &(struct sock_filter)BPF_STMT(BPF_RET | BPF_K, 0)};
    assert_int_equal(setsockopt(SSL_get_fd(ssl), SOL_SOCKET, SO_ATTACH_FILTER, &drop_all, sizeof drop_all),
                     0);
    assert_int_equal(echo(network->node, id, NULL), FAILED);
    tls_free(ssl);
    assert_socket_is_closed(mute);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        network_test(a_good_peer_gets_tls_1_3_with_aes_128),
        network_test(a_peer_with_no_certificate_or_a_foreign_one_is_shut_out),
        network_test(tls_1_2_and_plain_garbage_are_refused),
        network_test(nobody_can_take_the_id_of_another),
        network_test(a_bad_frame_closes_only_its_connection),
        network_test(a_missing_or_bad_hello_closes_the_connection),
        network_test(first_contact_names_an_unknown_version_and_a_silent_port),
        network_test(blocks_for_a_peer_that_reads_none_are_bounded_and_delay_no_small_message),
        network_test(a_black_hole_and_a_handshake_that_never_starts_are_given_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
