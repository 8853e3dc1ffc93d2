/* net/credentials.h: what an endpoint shows to prove who it is. cluster/identity.h issues them. */
#pragma once
#include <openssl/types.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/error.h"

/* Roles are recorded, but nothing enforces them yet. */
enum role { ROLE_READER, ROLE_CLIENT, ROLE_NODE, ROLE_ADMIN };
const char *role_name(enum role role);
/* Takes any letter case. */
int role_parse(const char *text, enum role *role, struct error *error);

/* From the system's secure generator, and never 0. */
uint64_t random_id(void);

/* A client picks its own id, so it must not be able to pick a node's: the top bit is set in clients' ids
 * and clear in nodes'. No id is 0. New ids are random. */
uint64_t node_id_new(void);
uint64_t client_id_new(void);
bool id_is_node(uint64_t id);
bool id_is_client(uint64_t id);

/* What a certificate says of its holder. */
struct subject {
    uint64_t cluster_id;
    uint64_t ticket_id; /* Names this one certificate. */
    uint64_t node_id;   /* 0 unless the holder is a node. */
    enum role role;
};
/* The caller frees the name, which is NULL when OpenSSL fails. */
X509_NAME *subject_to_name(const struct subject *subject);
/* Returns false for a name that subject_to_name did not make. It says nothing of the signature. */
bool subject_from_name(const X509_NAME *name, struct subject *subject);

struct credentials {
    struct subject subject;
    X509 *authority; /* The cluster's own certificate authority; nothing else is trusted. */
    X509 *certificate;
    EVP_PKEY *key;
};
