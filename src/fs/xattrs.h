/* fs/xattrs.h: extended attributes, and the rules that tie two of them, the ACLs, to the mode.
 *
 * All of an inode's xattrs are one record. The caller of each function stores the inode. */
#pragma once
#include "fs/records.h"

/* For one inode; beyond them ENOSPC. Names count with their NULs, as listxattr gives them. */
enum { XATTRS_BYTES_MAX = 192 << 10, XATTRS_NAMES_MAX = 32 << 10 };

/* Narrows a new inode's mode by the parent's default ACL, which it inherits, or else by the umask. */
int xattrs_inherit(struct operation *operation, const struct inode *parent, struct inode *child,
                   uint32_t umask);
/* Brings the access ACL in step with a mode that has changed. */
int xattrs_follow_mode(struct operation *operation, struct inode *inode);
