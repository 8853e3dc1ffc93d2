/* Looking up, making, linking and removing names. */
#include <errno.h>

#include "fs/calls.h"
#include "fs/handles.h"
#include "fs/rescuer.h"
#include "fs/scans.h"
#include "fs/xattrs.h"
#include "proto/fs.pb-c.h"

struct naming {
    struct place place;
    struct entry *entry;
    const struct creation *creation; /* To make. */
    uint64_t serial;                 /* To make. */
    uint64_t inode;                  /* To link. */
    bool directory;                  /* To remove. */
};

static int load_parent(struct operation *operation, struct place place, struct inode *parent)
{
    int rc = inode_load_directory(operation, place.parent, parent);
    return rc == 0 ? entry_check_name(place.name) : rc;
}

static int load_parent_of_new_name(struct operation *operation, struct place place, struct inode *parent)
{
    uint64_t existing;
    int rc = load_parent(operation, place, parent);
    if (rc == 0)
        rc = entry_find(operation, place, &existing);
    if (rc != 0)
        return rc;
    if (existing != 0)
        return EEXIST;
    return parent->attributes.links == 0 ? ENOENT : 0;
}

static void reply(struct operation *operation, const struct inode *parent, const struct inode *child,
                  struct entry *entry)
{
    inode_reply(operation, parent, &entry->parent);
    if (child->attributes.inode != 0)
        inode_reply(operation, child, &entry->child);
    else
        entry->child = (struct attributes){0};
}

static int look_up(struct operation *operation, void *context)
{
    const struct naming *naming = context;
    struct inode parent;
    struct inode child;
    int rc = load_parent(operation, naming->place, &parent);
    if (rc == 0)
        rc = entry_load_child(operation, &parent, naming->place.name, &child);
    if (rc == 0)
        reply(operation, &parent, &child, naming->entry);
    return rc;
}

int fs_lookup(struct layer *layer, struct call *call, struct place place, struct entry *entry)
{
    struct naming naming = {.place = place, .entry = entry};
    int rc = operation_run(fs_of(layer), call, TRANSACTION_READ, look_up, &naming);
    if (rc == 0 && entry->child.valid_until_ms != 0)
        scans_notice(fs_of(layer), call, SCAN_LOOKUP, place, entry->child.inode);
    return rc;
}

int names_create(struct operation *operation, struct inode *parent, const char *name, uint64_t serial,
                 const struct creation *creation, struct inode *child)
{
    uint32_t mode = creation->mode & (S_IFMT | ALLPERMS);
    uint64_t number = volume_place_inode(operation->fs, serial, parent->attributes.inode, mode);
    transaction_create(operation->transaction, number);
    inode_init(operation, child, number, mode, parent->attributes.inode);

    struct attributes *attributes = &child->attributes;
    bool inherits_group = parent->attributes.mode & S_ISGID;
    attributes->uid = creation->uid;
    attributes->gid = inherits_group ? parent->attributes.gid : creation->gid;
    if (S_ISDIR(mode) && inherits_group)
        attributes->mode |= S_ISGID;
    if (S_ISCHR(mode) || S_ISBLK(mode))
        attributes->device = creation->device;

    if (S_ISLNK(mode)) {
        Disk__LinkTarget record = DISK__LINK_TARGET__INIT;
        record.target = (char *)creation->target;
        record_store(operation, number, record_name(TAG_TARGET), &record);
        attributes->mode = S_IFLNK | ACCESSPERMS;
        attributes->size = strlen(creation->target);
    } else {
        int rc = xattrs_inherit(operation, parent, child, creation->umask);
        if (rc != 0)
            return rc;
    }
    inode_store(operation, child);
    entry_add(operation, parent, name, child);
    return 0;
}

static int make(struct operation *operation, void *context)
{
    const struct naming *naming = context;
    struct inode parent;
    struct inode child;
    int rc = load_parent_of_new_name(operation, naming->place, &parent);
    if (rc == 0)
        rc = names_create(operation, &parent, naming->place.name, naming->serial, naming->creation, &child);
    if (rc != 0)
        return rc;
    inode_store_modified(operation, &parent);
    rescuer_note_creation(operation, &child, naming->place.name);
    reply(operation, &parent, &child, naming->entry);
    return 0;
}

static int check_creation(const struct creation *creation, bool opens)
{
    if (opens && !S_ISREG(creation->mode))
        return EINVAL;
    switch (creation->mode & S_IFMT) {
    case S_IFLNK:
        if (!creation->target || !creation->target[0])
            return ENOENT;
        return strlen(creation->target) > LINK_TARGET_MAX ? ENAMETOOLONG : 0;
    case S_IFREG:
    case S_IFDIR:
    case S_IFCHR:
    case S_IFBLK:
    case S_IFIFO:
    case S_IFSOCK:
        return 0;
    default:
        return EINVAL;
    }
}

int fs_make(struct layer *layer, struct call *call, struct place place, const struct creation *creation,
            int open_flags, struct handle **handle, struct entry *entry)
{
    struct fs *fs = fs_of(layer);
    struct naming naming = {.place = place, .entry = entry, .creation = creation};
    int rc = check_creation(creation, handle != NULL);
    if (rc == 0)
        rc = volume_take_serial(fs, call, &naming.serial);
    if (rc == 0)
        rc = operation_run(fs, call, TRANSACTION_WRITE | TRANSACTION_GROWS, make, &naming);
    if (rc == 0 && handle)
        rc = handle_open_created(fs, call, &entry->child, open_flags, handle);
    return rc;
}

static int add_link(struct operation *operation, void *context)
{
    const struct naming *naming = context;
    struct inode parent;
    struct inode child;
    int rc = inode_load(operation, naming->inode, &child);
    if (rc == 0)
        rc = load_parent_of_new_name(operation, naming->place, &parent);
    if (rc != 0)
        return rc;
    if (S_ISDIR(child.attributes.mode))
        return EPERM;
    if (child.attributes.links == 0)
        return ENOENT;
    if (child.attributes.links >= LINKS_MAX)
        return EMLINK;
    child.attributes.links++;
    inode_store_changed(operation, &child);
    entry_add(operation, &parent, naming->place.name, &child);
    inode_store_modified(operation, &parent);
    reply(operation, &parent, &child, naming->entry);
    return 0;
}

int fs_link(struct layer *layer, struct call *call, uint64_t inode, struct place place, struct entry *entry)
{
    struct naming naming = {.place = place, .entry = entry, .inode = inode};
    return operation_run(fs_of(layer), call, TRANSACTION_WRITE | TRANSACTION_GROWS, add_link, &naming);
}

void names_drop_link(struct operation *operation, struct inode *inode)
{
    struct attributes *attributes = &inode->attributes;
    if (S_ISDIR(attributes->mode)) {
        attributes->links = 0;
        attributes->size = 0;
    } else if (attributes->links > 0) {
        attributes->links--;
    }
    if (attributes->links == 0)
        operation->orphaned = attributes->inode;
    inode_store_changed(operation, inode);
}

static int remove_name(struct operation *operation, void *context)
{
    const struct naming *naming = context;
    struct inode parent;
    struct inode child;
    int rc = load_parent(operation, naming->place, &parent);
    if (rc == 0)
        rc = entry_load_child(operation, &parent, naming->place.name, &child);
    if (rc != 0)
        return rc;
    if (child.attributes.inode == 0)
        return ENOENT;
    if (S_ISDIR(child.attributes.mode) != naming->directory)
        return naming->directory ? ENOTDIR : EISDIR;
    if (child.entries > 0)
        return ENOTEMPTY;
    entry_remove(operation, &parent, naming->place.name, &child);
    inode_store_modified(operation, &parent);
    names_drop_link(operation, &child);
    reply(operation, &parent, &child, naming->entry);
    return 0;
}

int fs_remove(struct layer *layer, struct call *call, struct place place, bool directory, struct entry *entry)
{
    struct naming naming = {.place = place, .entry = entry, .directory = directory};
    int rc = operation_run(fs_of(layer), call, TRANSACTION_WRITE, remove_name, &naming);
    if (rc == 0 && entry->parent.valid_until_ms != 0)
        scans_notice(fs_of(layer), call, SCAN_REMOVE, place, entry->child.inode);
    return rc;
}
