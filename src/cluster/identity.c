#include "cluster/identity.h"

#include <assert.h>
#include <errno.h>
#include <glib.h>
#include <inttypes.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>

static int openssl_failed(struct error *error)
{
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    ERR_clear_error();
    return error_set(error, EIO, "OpenSSL cannot make a certificate: %s",
                     reason ? reason : "no reason given");
}

static EVP_PKEY *key_new(void)
{
    return EVP_PKEY_Q_keygen(NULL, NULL, "ED25519");
}

static bool add_constraints(X509 *certificate, bool is_authority)
{
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(
        NULL, NULL, NID_basic_constraints, is_authority ? "critical,CA:TRUE,pathlen:0" : "critical,CA:FALSE");
    bool added = extension && X509_add_ext(certificate, extension, -1);
    X509_EXTENSION_free(extension);
    return added;
}

/* Without an authority, it makes one. Returns NULL when `name` or `key` is NULL, or OpenSSL fails. */
static X509 *certificate_new(const X509_NAME *name, EVP_PKEY *key, X509 *authority, EVP_PKEY *authority_key)
{
    X509 *certificate = X509_new();
    if (certificate && name && key && X509_set_version(certificate, X509_VERSION_3) &&
        ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), random_id()) &&
        ASN1_TIME_set_string_X509(X509_getm_notBefore(certificate), "19700101000000Z") &&
        ASN1_TIME_set_string_X509(X509_getm_notAfter(certificate), "99991231235959Z") &&
        X509_set_subject_name(certificate, name) &&
        X509_set_issuer_name(certificate, authority ? X509_get_subject_name(authority) : name) &&
        X509_set_pubkey(certificate, key) && add_constraints(certificate, !authority) &&
        X509_sign(certificate, authority_key, NULL))
        return certificate;
    X509_free(certificate);
    return NULL;
}

static X509 *authority_new(uint64_t cluster_id, EVP_PKEY *key)
{
    g_autofree char *text = g_strdup_printf("shoal %016" PRIx64, cluster_id);
    X509_NAME *name = X509_NAME_new();
    X509 *authority = NULL;
    if (name && X509_NAME_add_entry_by_NID(name, NID_commonName, MBSTRING_ASC, (uint8_t *)text, -1, -1, 0))
        authority = certificate_new(name, key, NULL, key);
    X509_NAME_free(name);
    return authority;
}

static bool may_issue(const struct subject *subject)
{
    return subject->role == ROLE_ADMIN || subject->node_id != 0;
}

int identity_init_cluster(struct identity *identity, struct error *error)
{
    *identity = (struct identity){0};
    struct identity founder = {.credentials.subject.cluster_id = random_id(), .authority_key = key_new()};
    founder.credentials.authority =
        authority_new(founder.credentials.subject.cluster_id, founder.authority_key);
    int rc = founder.credentials.authority ? identity_init_issued(identity, &founder, ROLE_ADMIN, 0, error)
                                           : openssl_failed(error);
    identity_fini(&founder);
    return rc;
}

int identity_init_issued(struct identity *identity, const struct identity *issuer, enum role role,
                         uint64_t node_id, struct error *error)
{
    assert(node_id == 0 || (id_is_node(node_id) && role == ROLE_NODE));
    *identity = (struct identity){0};
    if (!issuer->authority_key)
        return error_set(error, EPERM, "a %s ticket cannot issue tickets or admit nodes; use an admin ticket",
                         role_name(issuer->credentials.subject.role));

    struct credentials *credentials = &identity->credentials;
    credentials->subject =
        (struct subject){issuer->credentials.subject.cluster_id, random_id(), node_id, role};
    credentials->authority = issuer->credentials.authority;
    X509_up_ref(credentials->authority);
    if (may_issue(&credentials->subject)) {
        identity->authority_key = issuer->authority_key;
        EVP_PKEY_up_ref(identity->authority_key);
    }
    credentials->key = key_new();
    X509_NAME *name = subject_to_name(&credentials->subject);
    credentials->certificate =
        certificate_new(name, credentials->key, credentials->authority, issuer->authority_key);
    X509_NAME_free(name);
    if (credentials->certificate)
        return 0;
    identity_fini(identity);
    return openssl_failed(error);
}

static const char *find_fault(struct identity *identity)
{
    struct credentials *credentials = &identity->credentials;
    EVP_PKEY *signer = X509_get0_pubkey(credentials->authority);
    if (!signer || X509_verify(credentials->authority, signer) != 1)
        return "the authority's signature is wrong";
    if (X509_verify(credentials->certificate, signer) != 1)
        return "the certificate was not signed by the authority";
    if (!subject_from_name(X509_get_subject_name(credentials->certificate), &credentials->subject))
        return "the certificate names no holder";
    if (X509_check_private_key(credentials->certificate, credentials->key) != 1)
        return "the key does not belong to the certificate";
    if (!identity->authority_key)
        return may_issue(&credentials->subject) ? "the authority's key is missing" : NULL;
    if (X509_check_private_key(credentials->authority, identity->authority_key) != 1)
        return "the authority's key does not belong to the authority";
    return NULL;
}

int identity_verify(struct identity *identity, struct error *error)
{
    const char *fault = find_fault(identity);
    ERR_clear_error();
    return fault ? error_set(error, EINVAL, "%s", fault) : 0;
}

void identity_fini(struct identity *identity)
{
    X509_free(identity->credentials.authority);
    X509_free(identity->credentials.certificate);
    EVP_PKEY_free(identity->credentials.key);
    EVP_PKEY_free(identity->authority_key);
    *identity = (struct identity){0};
}
