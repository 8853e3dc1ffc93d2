/* What the kernel leaves to us of permissions: who the caller is, and clearing setuid and setgid. */
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "front/fuse_private.h"

static const char capabilities_xattr[] = "security.capability";

/* A capability held in another user namespace gives no power over our files. */
static bool shares_user_namespace(pid_t pid)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/ns/user", pid);
    struct stat theirs, ours;
    return stat(path, &theirs) == 0 && stat("/proc/self/ns/user", &ours) == 0 && theirs.st_ino == ours.st_ino;
}

bool caller_is_capable(struct front_request *request, int capability)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request->fuse);
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3, .pid = caller->pid};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
    /* A caller outside our pid namespace has no pid. */
    if (caller->pid == 0 || syscall(SYS_capget, &header, sets) != 0)
        return caller->uid == 0;
    return (sets[CAP_TO_INDEX(capability)].effective & CAP_TO_MASK(capability)) &&
           (caller->uid == 0 || shares_user_namespace(caller->pid));
}

enum membership { MEMBER, NOT_MEMBER, MEMBERSHIP_UNKNOWN };

static enum membership caller_membership(struct front_request *request, uint32_t gid)
{
    if (fuse_req_ctx(request->fuse)->gid == gid)
        return MEMBER;
    int room = fuse_req_getgroups(request->fuse, 0, NULL);
    if (room <= 0)
        return room == 0 ? NOT_MEMBER : MEMBERSHIP_UNKNOWN;
    g_autofree gid_t *groups = g_new(gid_t, room);
    int count = fuse_req_getgroups(request->fuse, room, groups);
    for (int i = 0; i < MIN(count, room); i++)
        if (groups[i] == gid)
            return MEMBER;
    return count == room ? NOT_MEMBER : MEMBERSHIP_UNKNOWN;
}

bool caller_may_keep_setgid(struct front_request *request, uint32_t gid)
{
    return caller_membership(request, gid) == MEMBER || caller_is_capable(request, CAP_FSETID);
}

bool caller_may_plainly_open(struct front_request *request, const struct attributes *file, int flags)
{
    if (has_privileges(file))
        return false;
    if (caller_is_capable(request, CAP_DAC_OVERRIDE))
        return true;
    unsigned wanted = (flags & O_ACCMODE) != O_WRONLY ? R_OK : 0;
    if ((flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC))
        wanted |= W_OK;
    if (fuse_req_ctx(request->fuse)->uid == file->uid)
        return (file->mode >> 6 & wanted) == wanted;
    enum membership membership = caller_membership(request, file->gid);
    unsigned allowed = membership == MEMBER ? file->mode >> 3 : file->mode;
    return membership != MEMBERSHIP_UNKNOWN && (allowed & wanted) == wanted && !(flags & O_NOATIME);
}

uint32_t mode_without_privileges(struct front_request *request, const struct attributes *file)
{
    uint32_t mode = file->mode & ~(uint32_t)S_ISUID;
    if ((mode & S_ISGID) && ((mode & S_IXGRP) || !caller_may_keep_setgid(request, file->gid)))
        mode &= ~(uint32_t)S_ISGID;
    return mode;
}

bool has_privileges(const struct attributes *file)
{
    return (file->mode & (S_ISUID | S_ISGID)) || file->has_xattrs;
}

static int clear_capabilities(struct front_request *request, struct attributes *file)
{
    g_autoptr(GBytes) value = NULL;
    int code = LAYER_CALL(request, get_xattr, file->inode, capabilities_xattr, &value);
    if (code == 0)
        code = LAYER_CALL(request, set_xattr, file->inode, capabilities_xattr, NULL, 0, file);
    return code == ENODATA ? 0 : code;
}

int clear_privileges(struct front_request *request, unsigned which, struct attributes *file)
{
    const struct attributes before = *file;
    int code = 0;
    if ((which & PRIVILEGES_CAPABILITIES) && before.has_xattrs)
        code = clear_capabilities(request, file);
    if (code != 0 || !(which & PRIVILEGES_MODE))
        return code;
    struct attributes values = {.mode = mode_without_privileges(request, &before)};
    if (values.mode == before.mode)
        return 0;
    code = LAYER_CALL(request, set_attributes, before.inode, NULL, SET_MODE, &values, file);
    /* The kernel does not expect a write to change the mode, and would still run the file as setuid. */
    fuse_lowlevel_notify_inval_inode(request->front->session, before.inode, -1, 0);
    return code;
}
