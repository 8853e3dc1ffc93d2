#include "cluster/ticket.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <openssl/err.h>
#include <openssl/x509.h>

#include "base/files.h"
#include "base/ini.h"
#include "base/secret.h"
#include "net/address.h"

#define SECTION "shoal-ticket"

enum {
    KEY_SIZE = 32,
    FIELD_SIZE_MAX = 2048,    /* A certificate takes about 350 bytes. */
    TEXT_SIZE_MAX = 16 << 10, /* Holds the longest fields and addresses. */
    BYTES_PER_LINE = 39,      /* Keeps lines under 72 columns, so that mail does not wrap them. */
};

/* ---- Issuing ---- */

static int finish(struct ticket *ticket, int rc, struct ticket **out)
{
    if (rc == 0)
        *out = ticket;
    else
        ticket_free(ticket);
    return rc;
}

int ticket_new_cluster(struct ticket **out, struct error *error)
{
    struct ticket *ticket = g_new0(struct ticket, 1);
    return finish(ticket, identity_init_cluster(&ticket->identity, error), out);
}

static int issue(const struct ticket *issuer, enum role role, uint64_t node_id, struct ticket **out,
                 struct error *error)
{
    struct ticket *ticket = g_new0(struct ticket, 1);
    for (size_t i = 0; i < issuer->address_count; i++)
        ticket_add_address(ticket, issuer->addresses[i]);
    return finish(ticket, identity_init_issued(&ticket->identity, &issuer->identity, role, node_id, error),
                  out);
}

int ticket_issue(const struct ticket *issuer, enum role role, struct ticket **out, struct error *error)
{
    return issue(issuer, role, 0, out, error);
}

int ticket_issue_node(const struct ticket *issuer, uint64_t node_id, struct ticket **out, struct error *error)
{
    assert(id_is_node(node_id));
    return issue(issuer, ROLE_NODE, node_id, out, error);
}

void ticket_free(struct ticket *ticket)
{
    if (!ticket)
        return;
    identity_fini(&ticket->identity);
    ticket_clear_addresses(ticket);
    g_free(ticket);
}

/* ---- Addresses ---- */

static int add_address(struct ticket *ticket, const char *text, struct error *error)
{
    struct address address;
    int rc = address_parse(text, &address, error);
    if (rc != 0)
        return rc;
    g_autofree char *tidy = address_format(&address);
    for (size_t i = 0; i < ticket->address_count; i++)
        if (strcmp(ticket->addresses[i], tidy) == 0)
            return 0;
    if (ticket->address_count == TICKET_ADDRESSES_MAX)
        return error_set(error, EINVAL, "a ticket holds at most %d addresses", TICKET_ADDRESSES_MAX);
    ticket->addresses[ticket->address_count++] = g_steal_pointer(&tidy);
    return 0;
}

bool ticket_add_address(struct ticket *ticket, const char *address)
{
    struct error ignored;
    return add_address(ticket, address, &ignored) == 0;
}

void ticket_clear_addresses(struct ticket *ticket)
{
    for (; ticket->address_count > 0; ticket->address_count--)
        g_clear_pointer(&ticket->addresses[ticket->address_count - 1], g_free);
}

/* ---- Writing ---- */

static void append_base64(GString *text, const char *key, const uint8_t *data, size_t size)
{
    for (size_t at = 0; at < size; at += BYTES_PER_LINE) {
        char *encoded = g_base64_encode(data + at, MIN(size - at, BYTES_PER_LINE));
        g_string_append_printf(text, "%s = ", key);
        g_string_append(text, encoded); /* Formatting would leave a copy behind. */
        g_string_append_c(text, '\n');
        secret_text_free(encoded);
    }
}

static void append_certificate(GString *text, const char *key, const X509 *certificate)
{
    uint8_t *encoded = NULL;
    int size = i2d_X509(certificate, &encoded);
    assert(size > 0 && size <= FIELD_SIZE_MAX);
    append_base64(text, key, encoded, (size_t)size);
    OPENSSL_free(encoded);
}

static void append_secret(GString *text, const char *key, const EVP_PKEY *secret)
{
    uint8_t raw[KEY_SIZE];
    size_t size = sizeof raw;
    int exported = EVP_PKEY_get_raw_private_key(secret, raw, &size);
    assert(exported == 1);
    append_base64(text, key, raw, size);
    explicit_bzero(raw, sizeof raw);
}

GBytes *ticket_format(const struct ticket *ticket)
{
    const struct credentials *credentials = &ticket->identity.credentials;
    const struct subject *subject = &credentials->subject;
    GString *text = g_string_sized_new(TEXT_SIZE_MAX); /* Growing would leave a copy behind. */
    g_string_append_printf(text,
                           "# Whoever has this ticket can enter the cluster. Keep it secret.\n"
                           "[" SECTION "]\nversion = %d\ncluster = %016" PRIx64 "\nid = %016" PRIx64
                           "\nrole = %s\n",
                           TICKET_VERSION, subject->cluster_id, subject->ticket_id, role_name(subject->role));
    if (subject->node_id != 0)
        g_string_append_printf(text, "node = %016" PRIx64 "\n", subject->node_id);
    for (size_t i = 0; i < ticket->address_count; i++)
        g_string_append_printf(text, "address = %s\n", ticket->addresses[i]);
    append_certificate(text, "authority", credentials->authority);
    append_certificate(text, "certificate", credentials->certificate);
    if (ticket->identity.authority_key)
        append_secret(text, "authority-key", ticket->identity.authority_key);
    append_secret(text, "key", credentials->key);
    size_t size = text->len;
    return secret_bytes_take(g_string_free(text, FALSE), size);
}

int ticket_write(const struct ticket *ticket, const char *path, struct error *error)
{
    g_autoptr(GBytes) text = ticket_format(ticket);
    return file_write(path, slice_of_bytes(text), 0600, error);
}

/* ---- Reading ---- */

static bool has_key(const struct ini_entry *entry, const char *key)
{
    return strcmp(entry->section, SECTION) == 0 && strcmp(entry->key, key) == 0;
}

static int check_version(const struct ini *ini, struct error *error)
{
    const struct ini_entry *entry;
    int rc = ini_find(ini, SECTION, "version", &entry, error);
    if (rc == ENOENT)
        return error_set(
            error, EINVAL,
            "%s is not a shoal ticket, or its start is missing; `shoal ticket create` prints one", ini->name);
    if (rc != 0)
        return rc;
    guint64 version;
    if (g_ascii_string_to_unsigned(entry->value, 10, TICKET_VERSION, TICKET_VERSION, &version, NULL))
        return 0;
    return error_set(error, EPROTONOSUPPORT,
                     "%s is a ticket of version \"%.16s\", and this shoal reads version %d; upgrade shoal",
                     ini->name, entry->value, TICKET_VERSION);
}

/* The lines with one key hold the pieces of its value. Returns the size; 0 when there is none or too much. */
static size_t read_base64(const struct ini *ini, const char *key, uint8_t to[FIELD_SIZE_MAX])
{
    size_t size = 0;
    int state = 0;
    unsigned carry = 0;
    for (size_t i = 0; i < ini->count; i++) {
        if (!has_key(&ini->entries[i], key))
            continue;
        size_t length = strlen(ini->entries[i].value);
        if (size + length + 3 > FIELD_SIZE_MAX)
            return 0;
        size += g_base64_decode_step(ini->entries[i].value, length, to + size, &state, &carry);
    }
    return size;
}

static X509 *read_certificate(const struct ini *ini, const char *key)
{
    uint8_t encoded[FIELD_SIZE_MAX];
    const uint8_t *start = encoded;
    return d2i_X509(NULL, &start, (long)read_base64(ini, key, encoded));
}

static EVP_PKEY *read_secret(const struct ini *ini, const char *key)
{
    uint8_t raw[FIELD_SIZE_MAX];
    size_t size = read_base64(ini, key, raw);
    EVP_PKEY *secret =
        size == KEY_SIZE ? EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, raw, size) : NULL;
    explicit_bzero(raw, sizeof raw);
    return secret;
}

static int read_identity(const struct ini *ini, struct identity *identity, struct error *error)
{
    struct credentials *credentials = &identity->credentials;
    credentials->authority = read_certificate(ini, "authority");
    credentials->certificate = read_certificate(ini, "certificate");
    credentials->key = read_secret(ini, "key");
    identity->authority_key = read_secret(ini, "authority-key");
    ERR_clear_error();
    const char *lacking = NULL;
    if (!credentials->authority)
        lacking = "authority";
    else if (!credentials->certificate)
        lacking = "certificate";
    else if (!credentials->key)
        lacking = "key";
    int rc = lacking ? error_set(error, EINVAL, "its %s is missing or incomplete", lacking)
                     : identity_verify(identity, error);
    return rc == 0 ? 0 : error_wrap(error, "the ticket %s is damaged or cut short; copy it again", ini->name);
}

static bool id_is(const char *text, uint64_t id)
{
    guint64 parsed;
    return g_ascii_string_to_unsigned(text, 16, id, id, &parsed, NULL);
}

/* These lines repeat the certificate for people to read, and must not mislead them. */
static bool contradicts(const struct ini_entry *entry, const struct subject *subject)
{
    return (has_key(entry, "cluster") && !id_is(entry->value, subject->cluster_id)) ||
           (has_key(entry, "id") && !id_is(entry->value, subject->ticket_id)) ||
           (has_key(entry, "node") && !id_is(entry->value, subject->node_id)) ||
           (has_key(entry, "role") && g_ascii_strcasecmp(entry->value, role_name(subject->role)) != 0);
}

static int read_entry(const struct ini *ini, const struct ini_entry *entry, struct ticket *ticket,
                      struct error *error)
{
    static const char *const keys[] = {"version",   "cluster",     "id",  "role",          "node", "address",
                                       "authority", "certificate", "key", "authority-key", NULL};
    /* An unknown key is not quoted: on a broken line it may be part of a secret. */
    if (strcmp(entry->section, SECTION) == 0 && !g_strv_contains(keys, entry->key))
        return error_set(error, EINVAL,
                         "%s:%u: a ticket has no such key; mend the line, or copy the ticket again",
                         ini->name, entry->line);
    int rc = 0;
    if (has_key(entry, "address"))
        rc = add_address(ticket, entry->value, error);
    else if (contradicts(entry, &ticket->identity.credentials.subject))
        rc = error_set(error, EINVAL, "the certificate says otherwise; only addresses may be edited");
    return rc == 0 ? 0 : ini_blame(ini, entry, error);
}

int ticket_parse(const char *name, struct slice text, struct ticket **out, struct error *error)
{
    struct ini *ini = NULL;
    if (ini_read_text(name, text, &ini, error) != 0)
        return error_wrap(error, "not a shoal ticket, or a damaged one");
    struct ticket *ticket = g_new0(struct ticket, 1);
    int rc = check_version(ini, error);
    if (rc == 0)
        rc = read_identity(ini, &ticket->identity, error);
    for (size_t i = 0; rc == 0 && i < ini->count; i++)
        rc = read_entry(ini, &ini->entries[i], ticket, error);
    ini_free(ini);
    return finish(ticket, rc, out);
}

int ticket_read(const char *path, struct ticket **out, struct error *error)
{
    g_autoptr(GBytes) text = NULL;
    if (file_read(path, INI_SIZE_MAX, &text, error) != 0)
        return error_wrap(error, "ticket");
    return ticket_parse(path, slice_of_bytes(text), out, error);
}
