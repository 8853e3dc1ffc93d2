/* fs/acl.h: POSIX access control lists, in the form that the kernel passes as xattrs. Pure.
 *
 * That form is little-endian: a version of 2 (4 bytes), then entries of tag (2), permissions (2) and id (4).
 */
#pragma once
#include "base/bytes.h"

#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"

/* EINVAL when it is malformed, and EOPNOTSUPP for another version. The rest need a list that passed. */
int acl_check(struct slice acl);
/* Setting a list with no entries removes it. The functions below need entries. */
bool acl_is_empty(struct slice acl);
/* Whether a mode can say all that it says. */
bool acl_is_minimal(struct slice acl);
/* The nine permission bits that stand for it: the owner's, the mask (or else the group's), and others'. */
uint32_t acl_permissions(struct slice acl);
/* A copy for which those nine bits stand. */
GBytes *acl_with_permissions(struct slice acl, uint32_t permissions);
