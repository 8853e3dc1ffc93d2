#include "fs/xattrs.h"

#include <errno.h>
#include <linux/limits.h>
#include <sys/xattr.h>

#include "fs/acl.h"
#include "fs/calls.h"
#include "proto/fs.pb-c.h"

struct xattr {
    char *name;
    GBytes *value;
};

static void clear_xattr(void *element)
{
    struct xattr *xattr = element;
    g_free(xattr->name);
    g_bytes_unref(xattr->value);
}

static GArray *list_new(void)
{
    GArray *list = g_array_new(false, false, sizeof(struct xattr));
    g_array_set_clear_func(list, clear_xattr);
    return list;
}

static struct xattr *list_find(GArray *list, const char *name)
{
    for (size_t i = 0; i < list->len; i++)
        if (strcmp(g_array_index(list, struct xattr, i).name, name) == 0)
            return &g_array_index(list, struct xattr, i);
    return NULL;
}

static void list_append(GArray *list, const char *name, GBytes *value)
{
    struct xattr xattr = {g_strdup(name), value};
    g_array_append_val(list, xattr);
}

/* Takes the reference to `value`. NULL removes the name. */
static void list_set(GArray *list, const char *name, GBytes *value)
{
    struct xattr *old = list_find(list, name);
    if (old && value) {
        g_bytes_unref(old->value);
        old->value = value;
    } else if (old) {
        g_array_remove_index(list, (unsigned)(old - (struct xattr *)list->data));
    } else if (value) {
        list_append(list, name, value);
    }
}

static bool is_acl(const char *name)
{
    return strcmp(name, ACL_ACCESS_NAME) == 0 || strcmp(name, ACL_DEFAULT_NAME) == 0;
}

static int list_load(struct operation *operation, const struct inode *inode, GArray *list)
{
    const struct attributes *attributes = &inode->attributes;
    if (!attributes->has_xattrs)
        return 0;
    g_autoptr(unpacked) message = NULL;
    int rc = record_load(operation, attributes->inode, record_name(TAG_XATTRS), &disk__xattrs__descriptor,
                         &message);
    if (rc == ENOENT)
        return operation_contradiction(operation, attributes->inode, attributes->change,
                                       "its xattrs are missing");
    if (rc != 0)
        return rc;
    const Disk__Xattrs *record = message;
    for (size_t i = 0; i < record->n_xattrs; i++) {
        struct slice value = slice_of_field(record->xattrs[i]->value);
        if (is_acl(record->xattrs[i]->name) && (acl_check(value) != 0 || acl_is_empty(value)))
            return operation_damaged(operation, attributes->inode, "its ACL is malformed");
        list_append(list, record->xattrs[i]->name, slice_copy(value));
    }
    return 0;
}

static int list_store(struct operation *operation, struct inode *inode, GArray *list)
{
    bool had_xattrs = inode->attributes.has_xattrs;
    inode->attributes.has_xattrs = list->len > 0;
    if (list->len == 0) {
        if (had_xattrs)
            transaction_delete(operation->transaction, inode->attributes.inode, record_name(TAG_XATTRS));
        return 0;
    }
    g_autofree Disk__Xattr *items = g_new(Disk__Xattr, list->len);
    g_autofree Disk__Xattr **pointers = g_new(Disk__Xattr *, list->len);
    size_t name_bytes = 0;
    for (size_t i = 0; i < list->len; i++) {
        const struct xattr *xattr = &g_array_index(list, struct xattr, i);
        pointers[i] = &items[i];
        disk__xattr__init(&items[i]);
        items[i].name = xattr->name;
        items[i].value = field_of_slice(slice_of_bytes(xattr->value));
        name_bytes += strlen(xattr->name) + 1;
    }
    Disk__Xattrs record = DISK__XATTRS__INIT;
    record.n_xattrs = list->len;
    record.xattrs = pointers;
    if (name_bytes > XATTRS_NAMES_MAX || disk__xattrs__get_packed_size(&record) > XATTRS_BYTES_MAX)
        return ENOSPC;
    record_store(operation, inode->attributes.inode, record_name(TAG_XATTRS), &record);
    return 0;
}

/* ---- ACLs and the mode ---- */

int xattrs_inherit(struct operation *operation, const struct inode *parent, struct inode *child,
                   uint32_t umask)
{
    uint32_t *mode = &child->attributes.mode;
    g_autoptr(GArray) offered = list_new();
    int rc = list_load(operation, parent, offered);
    const struct xattr *inherited = list_find(offered, ACL_DEFAULT_NAME);
    if (rc != 0 || !inherited) {
        *mode &= ~(umask & ACCESSPERMS);
        return rc;
    }
    struct slice acl = slice_of_bytes(inherited->value);
    *mode &= acl_permissions(acl) | ~(uint32_t)ACCESSPERMS;
    g_autoptr(GArray) list = list_new();
    if (!acl_is_minimal(acl))
        list_append(list, ACL_ACCESS_NAME, acl_with_permissions(acl, *mode));
    if (S_ISDIR(*mode))
        list_append(list, ACL_DEFAULT_NAME, g_bytes_ref(inherited->value));
    return list_store(operation, child, list);
}

int xattrs_follow_mode(struct operation *operation, struct inode *inode)
{
    g_autoptr(GArray) list = list_new();
    int rc = list_load(operation, inode, list);
    const struct xattr *acl = list_find(list, ACL_ACCESS_NAME);
    if (rc != 0 || !acl)
        return rc;
    list_set(list, ACL_ACCESS_NAME, acl_with_permissions(slice_of_bytes(acl->value), inode->attributes.mode));
    return list_store(operation, inode, list);
}

static int set_acl(struct inode *inode, GArray *list, const char *name, struct slice acl)
{
    uint32_t *mode = &inode->attributes.mode;
    int rc = S_ISLNK(*mode) ? EOPNOTSUPP : acl_check(acl);
    if (rc != 0)
        return rc;
    bool keep = !acl_is_empty(acl);
    if (keep && strcmp(name, ACL_ACCESS_NAME) == 0) {
        *mode = (*mode & ~(uint32_t)ACCESSPERMS) | acl_permissions(acl);
        keep = !acl_is_minimal(acl);
    } else if (keep && !S_ISDIR(*mode)) {
        return EACCES;
    }
    list_set(list, name, keep ? slice_copy(acl) : NULL);
    return 0;
}

/* ---- The calls ---- */

static int check_name(const char *name)
{
    static const char *const prefixes[] = {"user.", "trusted.", "security."};
    if (!name[0] || strlen(name) > XATTR_NAME_MAX)
        return ERANGE;
    for (size_t i = 0; i < G_N_ELEMENTS(prefixes); i++)
        if (g_str_has_prefix(name, prefixes[i]))
            return name[strlen(prefixes[i])] ? 0 : EINVAL;
    return is_acl(name) ? 0 : EOPNOTSUPP;
}

struct reading {
    uint64_t inode;
    GArray *list;
};

static int read_xattrs(struct operation *operation, void *context)
{
    struct reading *reading = context;
    struct inode inode;
    g_array_set_size(reading->list, 0);
    int rc = inode_load(operation, reading->inode, &inode);
    return rc == 0 ? list_load(operation, &inode, reading->list) : rc;
}

int fs_get_xattr(struct layer *layer, struct call *call, uint64_t inode, const char *name, GBytes **value)
{
    g_autoptr(GArray) list = list_new();
    int rc = check_name(name);
    if (rc == 0)
        rc = operation_run(fs_of(layer), call, TRANSACTION_READ, read_xattrs, &(struct reading){inode, list});
    if (rc != 0)
        return rc;
    const struct xattr *xattr = list_find(list, name);
    if (!xattr)
        return ENODATA;
    *value = g_bytes_ref(xattr->value);
    return 0;
}

int fs_list_xattrs(struct layer *layer, struct call *call, uint64_t inode, GBytes **names)
{
    g_autoptr(GArray) list = list_new();
    int rc = operation_run(fs_of(layer), call, TRANSACTION_READ, read_xattrs, &(struct reading){inode, list});
    if (rc != 0)
        return rc;
    GString *joined = g_string_new(NULL);
    for (size_t i = 0; i < list->len; i++) {
        const char *name = g_array_index(list, struct xattr, i).name;
        g_string_append_len(joined, name, (gssize)strlen(name) + 1);
    }
    *names = g_string_free_to_bytes(joined);
    return 0;
}

struct assignment {
    uint64_t inode;
    const char *name;
    const struct slice *value;
    int flags;
    struct attributes *attributes;
};

static int set_plain(GArray *list, const struct assignment *assignment)
{
    bool exists = list_find(list, assignment->name) != NULL;
    if (!exists && (!assignment->value || assignment->flags & XATTR_REPLACE))
        return ENODATA;
    if (exists && assignment->flags & XATTR_CREATE)
        return EEXIST;
    list_set(list, assignment->name, assignment->value ? slice_copy(*assignment->value) : NULL);
    return 0;
}

static int set_xattr(struct operation *operation, void *context)
{
    const struct assignment *assignment = context;
    struct inode inode;
    g_autoptr(GArray) list = list_new();
    int rc = inode_load(operation, assignment->inode, &inode);
    if (rc == 0)
        rc = list_load(operation, &inode, list);
    if (rc == 0 && is_acl(assignment->name))
        rc = set_acl(&inode, list, assignment->name,
                     assignment->value ? *assignment->value : slice_of(NULL, 0));
    else if (rc == 0)
        rc = set_plain(list, assignment);
    if (rc == 0)
        rc = list_store(operation, &inode, list);
    if (rc != 0)
        return rc;
    inode_store_changed(operation, &inode);
    inode_reply(operation, &inode, assignment->attributes);
    return 0;
}

int fs_set_xattr(struct layer *layer, struct call *call, uint64_t inode, const char *name,
                 const struct slice *value, int flags, struct attributes *attributes)
{
    int rc = flags & ~(XATTR_CREATE | XATTR_REPLACE) ? EINVAL : check_name(name);
    if (rc != 0)
        return rc;
    if (value && value->size > XATTR_SIZE_MAX)
        return E2BIG;
    struct assignment assignment = {inode, name, value, flags, attributes};
    return operation_run(fs_of(layer), call, TRANSACTION_WRITE | (value ? TRANSACTION_GROWS : 0), set_xattr,
                         &assignment);
}
