#include "fs/acl.h"

#include <errno.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

enum {
    HEADER_SIZE = sizeof(struct posix_acl_xattr_header),
    ENTRY_SIZE = sizeof(struct posix_acl_xattr_entry)
};

static size_t count_of(struct slice acl)
{
    return acl.size < HEADER_SIZE ? 0 : (acl.size - HEADER_SIZE) / ENTRY_SIZE;
}

/* In the machine's byte order. */
static struct posix_acl_xattr_entry entry_at(struct slice acl, size_t index)
{
    struct posix_acl_xattr_entry entry;
    memcpy(&entry, acl.data + HEADER_SIZE + index * ENTRY_SIZE, ENTRY_SIZE);
    return (struct posix_acl_xattr_entry){le16toh(entry.e_tag), le16toh(entry.e_perm), le32toh(entry.e_id)};
}

/* Tags are single bits, and their order by value is the order that entries must have. */
static int check_entries(struct slice acl)
{
    const unsigned named = ACL_USER | ACL_GROUP;
    const unsigned required = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
    unsigned seen = 0;
    unsigned previous = 0;
    for (size_t i = 0; i < count_of(acl); i++) {
        struct posix_acl_xattr_entry entry = entry_at(acl, i);
        unsigned tag = entry.e_tag;
        if (tag == 0 || tag > ACL_OTHER || (tag & (tag - 1)) != 0 || entry.e_perm > 7 || tag < previous)
            return EINVAL;
        if (tag & named ? entry.e_id == (uint32_t)ACL_UNDEFINED_ID : tag == previous)
            return EINVAL;
        seen |= tag;
        previous = tag;
    }
    return (seen & required) == required && (!(seen & named) || (seen & ACL_MASK)) ? 0 : EINVAL;
}

int acl_check(struct slice acl)
{
    if (acl.size == 0)
        return 0;
    if (acl.size < HEADER_SIZE)
        return EINVAL;
    uint32_t version;
    memcpy(&version, acl.data, sizeof version);
    if (le32toh(version) != POSIX_ACL_XATTR_VERSION)
        return EOPNOTSUPP;
    if ((acl.size - HEADER_SIZE) % ENTRY_SIZE != 0)
        return EINVAL;
    return acl_is_empty(acl) ? 0 : check_entries(acl);
}

bool acl_is_empty(struct slice acl)
{
    return count_of(acl) == 0;
}

bool acl_is_minimal(struct slice acl)
{
    return count_of(acl) == 3;
}

/* The entry behind a digit of the mode, counted from the right. Others come last, and just before them the
 * mask or, without one, the group. */
static size_t index_of_digit(struct slice acl, unsigned digit)
{
    return digit == 2 ? 0 : count_of(acl) - 1 - digit;
}

uint32_t acl_permissions(struct slice acl)
{
    uint32_t permissions = 0;
    for (unsigned digit = 0; digit < 3; digit++)
        permissions |= (uint32_t)entry_at(acl, index_of_digit(acl, digit)).e_perm << (3 * digit);
    return permissions;
}

GBytes *acl_with_permissions(struct slice acl, uint32_t permissions)
{
    uint8_t *copy = g_memdup2(acl.data, acl.size);
    for (unsigned digit = 0; digit < 3; digit++) {
        uint8_t *entry = copy + HEADER_SIZE + index_of_digit(acl, digit) * ENTRY_SIZE;
        entry[offsetof(struct posix_acl_xattr_entry, e_perm)] = permissions >> (3 * digit) & 7;
    }
    return g_bytes_new_take(copy, acl.size);
}
