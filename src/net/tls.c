/* OpenSSL never touches the socket. It would make a system call for each 16 KiB record, and under the
 * stream's mutex; and its own read-ahead moves the whole buffer for each record. So it reads from and writes
 * to memory, and whole steps go to and from the socket. An idle stream holds no buffer. */
#include "net/transport.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "net/buffer_pool.h"

enum { RECORD_SIZE = SSL3_RT_MAX_PLAIN_LENGTH, OUTPUT_CAPACITY = 2 * TRANSPORT_STEP_SIZE };

struct tls_transport {
    struct transport base;
    SSL_CTX *context;
};

struct output {
    uint8_t *data; /* NULL while empty. */
    size_t size, sent;
};

struct tls_stream {
    int fd;
    struct output leaving; /* The writer's alone. */

    GMutex mutex; /* Guards the rest. */
    SSL *ssl;
    struct slice input;   /* Empty outside tls_receive. */
    struct output sealed; /* Encrypted, and next to leave. */
};

/* ---- OpenSSL's view of the socket ---- */

static int memory_read(BIO *bio, char *to, size_t size, size_t *done)
{
    struct tls_stream *stream = BIO_get_data(bio);
    BIO_clear_retry_flags(bio);
    *done = MIN(size, stream->input.size);
    if (*done == 0) {
        BIO_set_retry_read(bio);
        return 0;
    }
    memcpy(to, stream->input.data, *done);
    stream->input = slice_of(stream->input.data + *done, stream->input.size - *done);
    return 1;
}

static int memory_write(BIO *bio, const char *from, size_t size, size_t *done)
{
    struct output *sealed = &((struct tls_stream *)BIO_get_data(bio))->sealed;
    if (sealed->size + size > OUTPUT_CAPACITY)
        return 0;
    if (!sealed->data)
        sealed->data = buffer_acquire(OUTPUT_CAPACITY);
    memcpy(sealed->data + sealed->size, from, size);
    sealed->size += size;
    *done = size;
    return 1;
}

static long memory_control(BIO *bio G_GNUC_UNUSED, int command, long number G_GNUC_UNUSED,
                           void *pointer G_GNUC_UNUSED)
{
    return command == BIO_CTRL_FLUSH;
}

static void *memory_method_new(void *unused G_GNUC_UNUSED)
{
    BIO_METHOD *method = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "shoal stream");
    if (!method)
        g_error("out of memory");
    BIO_meth_set_read_ex(method, memory_read);
    BIO_meth_set_write_ex(method, memory_write);
    BIO_meth_set_ctrl(method, memory_control);
    return method;
}

static void output_clear(struct output *output)
{
    if (output->data)
        buffer_release(output->data, OUTPUT_CAPACITY);
    *output = (struct output){0};
}

/* ---- Streams ---- */

static void tls_close(struct stream *base)
{
    struct tls_stream *stream = (struct tls_stream *)base;
    SSL_free(stream->ssl);
    output_clear(&stream->leaving);
    output_clear(&stream->sealed);
    g_mutex_clear(&stream->mutex);
    g_free(stream);
}

static struct stream *tls_open(struct transport *transport, int fd, bool dialled)
{
    static GOnce method = G_ONCE_INIT;
    SSL *ssl = SSL_new(((struct tls_transport *)transport)->context);
    BIO *bio = ssl ? BIO_new(g_once(&method, memory_method_new, NULL)) : NULL;
    if (!bio) {
        SSL_free(ssl);
        return NULL;
    }
    struct tls_stream *stream = g_new(struct tls_stream, 1);
    *stream = (struct tls_stream){.fd = fd, .ssl = ssl};
    g_mutex_init(&stream->mutex);
    BIO_set_data(bio, stream);
    BIO_set_init(bio, 1);
    SSL_set_bio(ssl, bio, bio);
    if (dialled) {
        SSL_set_connect_state(ssl);
        SSL_do_handshake(ssl);
    } else {
        SSL_set_accept_state(ssl);
    }
    return (struct stream *)stream;
}

static int closed_by_peer(struct error *error)
{
    return error_set(error, ECONNRESET, "it closed the connection");
}

static int explain_failure(const SSL *ssl, struct error *error)
{
    unsigned long failure = ERR_peek_error();
    const char *reason = ERR_reason_error_string(failure);
    ERR_clear_error();
    if (SSL_get_verify_result(ssl) != X509_V_OK)
        return error_set(error, EACCES,
                         "it belongs to another cluster; check that the ticket is the right one");
    switch (ERR_GET_REASON(failure)) {
    case SSL_R_TLSV1_ALERT_UNKNOWN_CA:
    case SSL_R_SSLV3_ALERT_BAD_CERTIFICATE:
        return error_set(error, EACCES, "it refused our certificate; its ticket may be for another cluster");
    case SSL_R_PEER_DID_NOT_RETURN_A_CERTIFICATE:
        return error_set(error, EACCES, "it showed no certificate");
    default:
        return error_set(error, EPROTO, "it does not speak shoal's TLS 1.3 (%s)",
                         reason ? reason : "no reason");
    }
}

/* Uses up the input, unless it fails. The first reads carry out the handshake. */
static int decrypt(SSL *ssl, struct frame_reader *reader, struct error *error)
{
    ERR_clear_error();
    for (;;) {
        size_t room, size;
        uint8_t *space = frame_reader_space(reader, &room);
        if (!SSL_read_ex(ssl, space, room, &size))
            break;
        int rc = frame_reader_advance(reader, size, error);
        if (rc != 0)
            return rc;
    }
    int outcome = SSL_get_error(ssl, 0);
    if (outcome == SSL_ERROR_WANT_READ)
        return 0;
    return outcome == SSL_ERROR_ZERO_RETURN ? closed_by_peer(error) : explain_failure(ssl, error);
}

static int tls_receive(struct stream *base, struct frame_reader *reader, struct error *error)
{
    struct tls_stream *stream = (struct tls_stream *)base;
    uint8_t *input = buffer_acquire(TRANSPORT_STEP_SIZE);
    ssize_t size = TEMP_FAILURE_RETRY(recv(stream->fd, input, TRANSPORT_STEP_SIZE, 0));
    int rc;
    if (size > 0) {
        g_mutex_lock(&stream->mutex);
        stream->input = slice_of(input, (size_t)size);
        rc = decrypt(stream->ssl, reader, error);
        stream->input = slice_of(NULL, 0);
        g_mutex_unlock(&stream->mutex);
    } else if (size == 0) {
        rc = closed_by_peer(error);
    } else {
        rc = errno == EAGAIN ? EAGAIN : error_from_errno(error, "the connection broke");
    }
    buffer_release(input, TRANSPORT_STEP_SIZE);
    return rc;
}

static bool tls_identify(struct stream *base, struct subject *subject)
{
    struct tls_stream *stream = (struct tls_stream *)base;
    g_mutex_lock(&stream->mutex);
    const X509 *certificate =
        SSL_is_init_finished(stream->ssl) ? SSL_get0_peer_certificate(stream->ssl) : NULL;
    bool known = certificate && subject_from_name(X509_get_subject_name(certificate), subject);
    g_mutex_unlock(&stream->mutex);
    return known;
}

static bool encrypt_bytes(SSL *ssl, const uint8_t *data, size_t size)
{
    size_t written;
    return size == 0 || SSL_write_ex(ssl, data, size, &written);
}

/* Small pieces share a record; large ones are encrypted from where they lie. */
static bool encrypt_pieces(SSL *ssl, const struct slice *pieces, size_t count)
{
    uint8_t record[RECORD_SIZE];
    size_t gathered = 0;
    for (size_t i = 0; i < count; i++) {
        if (gathered + pieces[i].size > sizeof record) {
            if (!encrypt_bytes(ssl, record, gathered))
                return false;
            gathered = 0;
        }
        if (pieces[i].size < sizeof record) {
            memcpy(record + gathered, pieces[i].data, pieces[i].size);
            gathered += pieces[i].size;
        } else if (!encrypt_bytes(ssl, pieces[i].data, pieces[i].size)) {
            return false;
        }
    }
    return encrypt_bytes(ssl, record, gathered);
}

static int tls_write(struct stream *base, const struct slice *pieces, size_t count)
{
    struct tls_stream *stream = (struct tls_stream *)base;
    g_mutex_lock(&stream->mutex);
    bool encrypted = encrypt_pieces(stream->ssl, pieces, count);
    g_mutex_unlock(&stream->mutex);
    if (!encrypted)
        ERR_clear_error();
    return encrypted ? 0 : EPROTO;
}

static int tls_flush(struct stream *base)
{
    struct tls_stream *stream = (struct tls_stream *)base;
    struct output *leaving = &stream->leaving;
    for (;;) {
        if (leaving->sent == leaving->size) {
            output_clear(leaving);
            g_mutex_lock(&stream->mutex);
            *leaving = stream->sealed;
            stream->sealed = (struct output){0};
            g_mutex_unlock(&stream->mutex);
            if (leaving->size == 0)
                return 0;
        }
        ssize_t sent = TEMP_FAILURE_RETRY(
            send(stream->fd, leaving->data + leaving->sent, leaving->size - leaving->sent, MSG_NOSIGNAL));
        if (sent < 0)
            return errno;
        leaving->sent += (size_t)sent;
    }
}

/* ---- The transport ---- */

static void tls_free(struct transport *transport)
{
    SSL_CTX_free(((struct tls_transport *)transport)->context);
    g_free(transport);
}

static bool configure(SSL_CTX *context, const struct credentials *credentials)
{
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_options(context, SSL_OP_CIPHER_SERVER_PREFERENCE);
    return SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
           SSL_CTX_set_max_proto_version(context, TLS1_3_VERSION) &&
           SSL_CTX_set_ciphersuites(
               context, "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384") &&
           SSL_CTX_set_num_tickets(context, 0) &&
           X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_NO_CHECK_TIME) &&
           X509_STORE_add_cert(SSL_CTX_get_cert_store(context), credentials->authority) &&
           SSL_CTX_use_certificate(context, credentials->certificate) &&
           SSL_CTX_use_PrivateKey(context, credentials->key);
}

int transport_new_tls(const struct credentials *credentials, struct transport **out, struct error *error)
{
    static const struct transport_driver driver = {
        .open = tls_open,
        .close = tls_close,
        .free = tls_free,
        .receive = tls_receive,
        .identify = tls_identify,
        .write = tls_write,
        .flush = tls_flush,
    };
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    if (!context || !configure(context, credentials)) {
        const char *reason = ERR_reason_error_string(ERR_peek_last_error());
        ERR_clear_error();
        SSL_CTX_free(context);
        return error_set(error, EIO, "OpenSSL cannot set up TLS 1.3: %s",
                         reason ? reason : "no reason given");
    }
    struct tls_transport *transport = g_new(struct tls_transport, 1);
    *transport = (struct tls_transport){{&driver}, context};
    *out = &transport->base;
    return 0;
}
