/* cluster/identity.h: the cluster's certificate authority, and the certificates that it signs.
 *
 * All keys are Ed25519. Certificates are valid for all time, so a wrong clock locks nobody out.
 *
 * Admins and nodes hold the authority's key: a lost admin ticket can then be issued again from any node's
 * folder. It follows that whoever can read a node's folder or an admin ticket can become anyone in the
 * cluster. The holders of other tickets cannot. */
#pragma once
#include "net/credentials.h"

struct identity {
    struct credentials credentials;
    EVP_PKEY *authority_key; /* NULL in an identity that cannot issue others. */
};

/* Makes a new cluster's authority and its first admin. */
int identity_init_cluster(struct identity *identity, struct error *error);
/* Makes a new key and certificate. `node_id` is 0, or a node's id with ROLE_NODE. Fails with EPERM when the
 * issuer lacks the authority's key. */
int identity_init_issued(struct identity *identity, const struct identity *issuer, enum role role,
                         uint64_t node_id, struct error *error);
/* For an identity whose certificates and keys were read from outside: checks that they belong together,
 * and fills in the subject. */
int identity_verify(struct identity *identity, struct error *error);
/* Wipes the keys. Harmless for a zeroed identity, and after a failure above. */
void identity_fini(struct identity *identity);
