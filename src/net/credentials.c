#include "net/credentials.h"

#include <errno.h>
#include <glib.h>
#include <inttypes.h>
#include <openssl/rand.h>
#include <openssl/x509.h>

static const uint64_t client_bit = 1ULL << 63;
static const char *const role_names[] = {"reader", "client", "node", "admin"};

const char *role_name(enum role role)
{
    return role_names[role];
}

int role_parse(const char *text, enum role *role, struct error *error)
{
    for (size_t i = 0; i < G_N_ELEMENTS(role_names); i++)
        if (g_ascii_strcasecmp(text, role_names[i]) == 0) {
            *role = (enum role)i;
            return 0;
        }
    return error_set(error, EINVAL, "\"%.32s\" is not a role; choose admin, node, client or reader", text);
}

uint64_t random_id(void)
{
    uint64_t id = 0;
    while ((id & ~client_bit) == 0)
        if (RAND_bytes((unsigned char *)&id, sizeof id) != 1)
            g_error("the system gives no random numbers");
    return id;
}

uint64_t node_id_new(void)
{
    return random_id() & ~client_bit;
}

uint64_t client_id_new(void)
{
    return random_id() | client_bit;
}

bool id_is_node(uint64_t id)
{
    return id != 0 && !id_is_client(id);
}

bool id_is_client(uint64_t id)
{
    return (id & client_bit) != 0;
}

static bool add_text(X509_NAME *name, int field, const char *text)
{
    return X509_NAME_add_entry_by_NID(name, field, MBSTRING_ASC, (const unsigned char *)text, -1, -1, 0) == 1;
}

static bool add_id(X509_NAME *name, int field, uint64_t id)
{
    g_autofree char *text = g_strdup_printf("%016" PRIx64, id);
    return add_text(name, field, text);
}

X509_NAME *subject_to_name(const struct subject *subject)
{
    X509_NAME *name = X509_NAME_new();
    if (name && add_id(name, NID_organizationName, subject->cluster_id) &&
        add_text(name, NID_organizationalUnitName, role_name(subject->role)) &&
        add_id(name, NID_commonName, subject->ticket_id) && add_id(name, NID_userId, subject->node_id))
        return name;
    X509_NAME_free(name);
    return NULL;
}

static bool get_id(const X509_NAME *name, int field, uint64_t *id)
{
    char text[32];
    return X509_NAME_get_text_by_NID(name, field, text, sizeof text) == 16 &&
           g_ascii_string_to_unsigned(text, 16, 0, UINT64_MAX, id, NULL);
}

bool subject_from_name(const X509_NAME *name, struct subject *subject)
{
    char role[32];
    struct error ignored;
    return get_id(name, NID_organizationName, &subject->cluster_id) &&
           get_id(name, NID_commonName, &subject->ticket_id) && get_id(name, NID_userId, &subject->node_id) &&
           X509_NAME_get_text_by_NID(name, NID_organizationalUnitName, role, sizeof role) > 0 &&
           role_parse(role, &subject->role, &ignored) == 0 &&
           (subject->node_id == 0 || (id_is_node(subject->node_id) && subject->role == ROLE_NODE));
}
