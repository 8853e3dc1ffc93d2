/* Requests about one inode, whether or not it is open: attributes, link targets and xattrs. */
#include <errno.h>
#include <linux/capability.h>

#include "front/fuse_private.h"

/* Programs size their buffers by this, and each of their reads and writes may be a round trip. */
enum { PREFERRED_IO_SIZE = 128 << 10, DIRECTORY_IO_SIZE = 4096 };

static const char access_acl[] = "system.posix_acl_access";
static const char default_acl[] = "system.posix_acl_default";

struct stat stat_of(const struct attributes *attributes)
{
    return (struct stat){
        .st_ino = attributes->inode,
        .st_mode = attributes->mode,
        .st_nlink = attributes->links,
        .st_uid = attributes->uid,
        .st_gid = attributes->gid,
        .st_rdev = attributes->device,
        .st_size = (off_t)attributes->size,
        .st_blksize = S_ISREG(attributes->mode) ? PREFERRED_IO_SIZE : DIRECTORY_IO_SIZE,
        .st_blocks = (blkcnt_t)((attributes->allocated_bytes + 511) / 512),
        .st_atim = attributes->accessed,
        .st_mtim = attributes->modified,
        .st_ctim = attributes->changed,
    };
}

static void reply_attributes(struct front_request *request, enum reply_kind kind,
                             const struct attributes *attributes)
{
    struct stat status = stat_of(attributes);
    double timeout =
        kernel_cache_grant_attributes(request->front->cache, request->recalls_before, kind, attributes);
    fuse_reply_attr(request->fuse, &status, timeout);
}

static void on_getattr(fuse_req_t fuse, fuse_ino_t inode, struct fuse_file_info *info)
{
    struct front_request *request = request_of(fuse);
    struct attributes attributes;
    int code = LAYER_CALL(request, get_attributes, inode, &attributes);
    /* A read or a seek names its handle; stat and the permission checks do not. */
    if (code == 0 && info && S_ISREG(attributes.mode))
        code = front_file_settle(request, front_file_of(request->front, info), &attributes);
    if (code == 0)
        reply_attributes(request, REPLY_GETATTR, &attributes);
    else
        reply_status(request, code);
}

static unsigned fields_to_set(int wanted, const struct stat *status, struct attributes *values)
{
    const struct timespec now = {.tv_nsec = UTIME_NOW};
    bool stamp_given = (wanted & FUSE_SET_ATTR_MTIME) && !(wanted & FUSE_SET_ATTR_MTIME_NOW);
    *values = (struct attributes){
        .mode = status->st_mode,
        .uid = status->st_uid,
        .gid = status->st_gid,
        .size = (uint64_t)status->st_size,
        .accessed = wanted & FUSE_SET_ATTR_ATIME_NOW ? now : status->st_atim,
        .modified = stamp_given ? status->st_mtim : now,
    };
    return (wanted & FUSE_SET_ATTR_MODE ? SET_MODE : 0) | (wanted & FUSE_SET_ATTR_UID ? SET_UID : 0) |
           (wanted & FUSE_SET_ATTR_GID ? SET_GID : 0) |
           (wanted & FUSE_SET_ATTR_SIZE ? SET_SIZE | SET_MODIFIED : 0) |
           (wanted & FUSE_SET_ATTR_ATIME ? SET_ACCESSED : 0) |
           (wanted & FUSE_SET_ATTR_MTIME ? SET_MODIFIED : 0);
}

static bool caller_may_change_mode(struct front_request *request, const struct attributes *file)
{
    return fuse_req_ctx(request->fuse)->uid == file->uid || caller_is_capable(request, CAP_FOWNER);
}

/* A request that sets nothing is chown(-1, -1), which clears them if the owner calls it; or else it comes
 * before a write that will clear them itself. */
static int add_privilege_clearing(struct front_request *request, unsigned *fields, struct attributes *values)
{
    struct attributes file;
    int code = LAYER_CALL(request, get_attributes, request->inode, &file);
    if (code != 0 || S_ISDIR(file.mode))
        return code;
    values->mode = mode_without_privileges(request, &file);
    if (values->mode != file.mode && (*fields != 0 || caller_may_change_mode(request, &file)))
        *fields |= SET_MODE;
    return 0;
}

static void on_setattr(fuse_req_t fuse, fuse_ino_t inode, struct stat *status, int wanted,
                       struct fuse_file_info *info)
{
    struct front_request *request = request_of(fuse);
    struct front_file *file = info ? front_file_of(request->front, info) : NULL;
    struct attributes values, attributes;
    unsigned fields = fields_to_set(wanted, status, &values);
    int code = 0;
    if (fields == 0 || ((wanted & FUSE_SET_ATTR_KILL_SUID) && !(fields & SET_MODE)))
        code = add_privilege_clearing(request, &fields, &values);
    if (code == 0)
        code = LAYER_CALL(request, set_attributes, inode, file ? file->handle : NULL, fields, &values,
                          &attributes);
    if (code == 0)
        reply_attributes(request, REPLY_CHANGE, &attributes);
    else
        reply_status(request, code);
}

static void on_readlink(fuse_req_t fuse, fuse_ino_t inode)
{
    struct front_request *request = request_of(fuse);
    g_autofree char *target = NULL;
    int code = LAYER_CALL(request, read_link, inode, &target);
    if (code == 0)
        fuse_reply_readlink(fuse, target);
    else
        reply_status(request, code);
}

static void on_statfs(fuse_req_t fuse, fuse_ino_t inode)
{
    (void)inode;
    struct front_request *request = request_of(fuse);
    struct statvfs room = {0};
    int code = LAYER_CALL(request, measure, &room);
    if (code == 0)
        fuse_reply_statfs(fuse, &room);
    else
        reply_status(request, code);
}

/* ---- Xattrs ---- */

static bool is_acl(const char *name)
{
    return strcmp(name, access_acl) == 0 || strcmp(name, default_acl) == 0;
}

/* The kernel checks permissions only for the namespaces that it knows. */
static int check_xattr_name(const char *name)
{
    static const char *const namespaces[] = {"user.", "trusted.", "security."};
    for (size_t i = 0; i < G_N_ELEMENTS(namespaces); i++)
        if (g_str_has_prefix(name, namespaces[i]))
            return name[strlen(namespaces[i])] ? 0 : EINVAL;
    return is_acl(name) ? 0 : EOPNOTSUPP;
}

/* A room of 0 asks for the size. */
static void reply_sized(struct front_request *request, struct slice value, size_t room)
{
    if (room == 0)
        fuse_reply_xattr(request->fuse, value.size);
    else if (value.size > room)
        reply_status(request, ERANGE);
    else
        fuse_reply_buf(request->fuse, (const char *)value.data, value.size);
}

static void on_getxattr(fuse_req_t fuse, fuse_ino_t inode, const char *name, size_t room)
{
    struct front_request *request = request_of(fuse);
    g_autoptr(GBytes) value = NULL;
    int code = check_xattr_name(name);
    if (code == 0)
        code = LAYER_CALL(request, get_xattr, inode, name, &value);
    if (is_acl(name))
        kernel_cache_grant_acl(request->front->cache, request->recalls_before, inode);
    if (code == 0)
        reply_sized(request, slice_of_bytes(value), room);
    else
        reply_status(request, code);
}

static void on_listxattr(fuse_req_t fuse, fuse_ino_t inode, size_t room)
{
    struct front_request *request = request_of(fuse);
    g_autoptr(GBytes) names = NULL;
    int code = LAYER_CALL(request, list_xattrs, inode, &names);
    if (code != 0) {
        reply_status(request, code);
        return;
    }
    struct slice all = slice_of_bytes(names);
    g_autoptr(GString) visible = g_string_new(NULL);
    for (size_t at = 0, size; at < all.size; at += size) {
        const char *name = (const char *)all.data + at;
        size = strlen(name) + 1;
        if (!g_str_has_prefix(name, "trusted.") || caller_is_capable(request, CAP_SYS_ADMIN))
            g_string_append_len(visible, name, (gssize)size);
    }
    reply_sized(request, slice_of(visible->str, visible->len), room);
}

/* An ACL sets the mode, so it is bound by chmod's rule for setgid. */
static int clear_setgid_for_acl(struct front_request *request, struct attributes *file)
{
    if (!(file->mode & S_ISGID) || caller_may_keep_setgid(request, file->gid))
        return 0;
    struct attributes values = {.mode = file->mode & ~(uint32_t)S_ISGID};
    return LAYER_CALL(request, set_attributes, request->inode, NULL, SET_MODE, &values, file);
}

static void change_xattr(struct front_request *request, const char *name, const struct slice *value,
                         int flags)
{
    struct attributes file;
    int code = check_xattr_name(name);
    if (code == 0)
        code = LAYER_CALL(request, set_xattr, request->inode, name, value, flags, &file);
    if (code == 0 && value && strcmp(name, access_acl) == 0)
        code = clear_setgid_for_acl(request, &file);
    if (code == ENODATA && !value && is_acl(name))
        code = 0;
    reply_status(request, code);
}

static void on_setxattr(fuse_req_t fuse, fuse_ino_t inode, const char *name, const char *data, size_t size,
                        int flags)
{
    (void)inode;
    struct slice value = slice_of(data, size);
    change_xattr(request_of(fuse), name, &value, flags);
}

static void on_removexattr(fuse_req_t fuse, fuse_ino_t inode, const char *name)
{
    (void)inode;
    change_xattr(request_of(fuse), name, NULL, 0);
}

void attribute_operations_fill(struct fuse_lowlevel_ops *operations)
{
    operations->getattr = on_getattr;
    operations->setattr = on_setattr;
    operations->readlink = on_readlink;
    operations->statfs = on_statfs;
    operations->getxattr = on_getxattr;
    operations->listxattr = on_listxattr;
    operations->setxattr = on_setxattr;
    operations->removexattr = on_removexattr;
}
