#include "fs/records.h"

#include <assert.h>
#include <errno.h>

#include "proto/fs.pb-c.h"

enum { ENTRY_HEADER_SIZE = 9, RECORDS_AT_ONCE = 512 };

struct slice record_name(enum record_tag tag)
{
    static const uint8_t tags[] = {0,          TAG_INODE,   TAG_TARGET, TAG_XATTRS, TAG_LOCKS,
                                   TAG_VOLUME, TAG_COUNTER, TAG_SWEEPS, TAG_ENTRY};
    assert(tag < sizeof tags && tags[tag] == tag);
    return slice_of(&tags[tag], 1);
}

int record_load(struct operation *operation, uint64_t object, struct slice name,
                const ProtobufCMessageDescriptor *type, unpacked **message)
{
    GBytes *value;
    int rc = transaction_get(operation->transaction, object, name, &value);
    if (rc != 0)
        return rc;
    *message = protobuf_unpack(type, slice_of_bytes(value));
    return *message ? 0 : operation_damaged(operation, object, "a record cannot be read");
}

void record_store(struct operation *operation, uint64_t object, struct slice name, const void *message)
{
    transaction_put(operation->transaction, object, name, protobuf_pack(message));
}

int record_each(struct operation *operation, uint64_t object, enum record_tag tag, record_visit *visit,
                void *context)
{
    uint8_t next[RECORD_NAME_MAX + 1] = {(uint8_t)tag};
    uint8_t end = (uint8_t)(tag + 1);
    for (size_t next_size = 1;;) {
        g_autoptr(GArray) page = NULL;
        int rc = transaction_scan(operation->transaction, object, slice_of(next, next_size),
                                  slice_of(&end, tag == 0 ? 0 : 1), RECORDS_AT_ONCE, &page);
        for (size_t i = 0; rc == 0 && i < page->len; i++)
            rc = visit(context, &g_array_index(page, struct record, i));
        if (rc != 0 || page->len < RECORDS_AT_ONCE)
            return rc;
        struct slice last = slice_of_bytes(g_array_index(page, struct record, page->len - 1).name);
        next_size = MIN(last.size, RECORD_NAME_MAX) + 1;
        memcpy(next, last.data, next_size - 1);
        next[next_size - 1] = 0;
        /* The timeout is for a page, however many there are. */
        operation->call->waiting_since_ms = 0;
    }
}

/* ---- Inodes ---- */

void inode_init(struct operation *operation, struct inode *inode, uint64_t number, uint32_t mode,
                uint64_t parent)
{
    memset(inode, 0, offsetof(struct inode, recent));
    inode->parent = parent;
    inode->attributes = (struct attributes){
        .inode = number,
        .mode = mode,
        .links = S_ISDIR(mode) ? 2 : 1,
        .size = S_ISDIR(mode) ? ALLOCATION_UNIT : 0,
        .accessed = operation->now,
        .modified = operation->now,
        .changed = operation->now,
    };
}

static bool belongs_with_orphans(const struct inode *inode)
{
    return inode->attributes.links == 0 || inode->garbage.kind != EXTENT_NONE;
}

static bool decode_root(ProtobufCBinaryData field, struct extent *root)
{
    size_t count;
    *root = (struct extent){0};
    return extents_decode(slice_of_field(field), root, 1, &count) &&
           (count == 0 || root->kind == EXTENT_NODE);
}

static bool decode_inode(const Disk__Inode *record, uint64_t number, struct inode *inode)
{
    inode->attributes = (struct attributes){
        .inode = number,
        .mode = record->mode,
        .links = record->links,
        .uid = record->uid,
        .gid = record->gid,
        .device = record->device,
        .size = record->size,
        .accessed = {record->accessed_seconds, record->accessed_nanoseconds},
        .modified = {record->modified_seconds, record->modified_nanoseconds},
        .changed = {record->changed_seconds, record->changed_nanoseconds},
        .change = record->change,
        .content_change = record->content_change,
        .has_xattrs = record->has_xattrs,
    };
    inode->parent = record->parent;
    inode->entries = record->entries;
    inode->data_bytes = record->data_bytes;
    inode->reaping = record->reaping;
    if (record->size > FILE_SIZE_MAX || !decode_root(record->tree, &inode->tree) ||
        !decode_root(record->garbage, &inode->garbage) ||
        !extents_decode(slice_of_field(record->recent), inode->recent, RECENT_MAX, &inode->recent_count))
        return false;
    inode->listed_as_orphan = belongs_with_orphans(inode);

    uint64_t end = 0;
    for (size_t i = 0; i < inode->recent_count; i++) {
        if (inode->recent[i].kind == EXTENT_NODE || inode->recent[i].offset < end)
            return false;
        end = extent_end(&inode->recent[i]);
    }
    return true;
}

int inode_load_remains(struct operation *operation, uint64_t number, struct inode *inode)
{
    if (!inode_number_is_valid(number))
        return ESTALE;
    g_autoptr(unpacked) record = NULL;
    int rc = record_load(operation, number, record_name(TAG_INODE), &disk__inode__descriptor, &record);
    if (rc != 0)
        return rc == ENOENT ? ESTALE : rc;
    return decode_inode(record, number, inode) ? 0
                                               : operation_damaged(operation, number, "impossible extents");
}

int inode_load(struct operation *operation, uint64_t number, struct inode *inode)
{
    int rc = inode_load_remains(operation, number, inode);
    return rc == 0 && inode->reaping ? ESTALE : rc;
}

int inode_load_directory(struct operation *operation, uint64_t number, struct inode *inode)
{
    int rc = inode_load(operation, number, inode);
    return rc == 0 && !S_ISDIR(inode->attributes.mode) ? ENOTDIR : rc;
}

static ProtobufCBinaryData encode_root(const struct extent *root, uint8_t *into)
{
    return field_of_slice(extents_encode(root, root->kind == EXTENT_NONE ? 0 : 1, into));
}

void inode_store(struct operation *operation, struct inode *inode)
{
    struct attributes *attributes = &inode->attributes;
    uint8_t recent[RECENT_MAX * EXTENT_STORED_SIZE];
    uint8_t tree[EXTENT_STORED_SIZE];
    uint8_t garbage[EXTENT_STORED_SIZE];
    Disk__Inode record = DISK__INODE__INIT;
    record.mode = attributes->mode;
    record.links = attributes->links;
    record.uid = attributes->uid;
    record.gid = attributes->gid;
    record.device = attributes->device;
    record.size = attributes->size;
    record.accessed_seconds = attributes->accessed.tv_sec;
    record.accessed_nanoseconds = (uint32_t)attributes->accessed.tv_nsec;
    record.modified_seconds = attributes->modified.tv_sec;
    record.modified_nanoseconds = (uint32_t)attributes->modified.tv_nsec;
    record.changed_seconds = attributes->changed.tv_sec;
    record.changed_nanoseconds = (uint32_t)attributes->changed.tv_nsec;
    record.change = ++attributes->change;
    record.content_change = attributes->content_change;
    record.has_xattrs = attributes->has_xattrs;
    record.parent = inode->parent;
    record.entries = inode->entries;
    record.data_bytes = inode->data_bytes;
    record.reaping = inode->reaping;
    record.recent = field_of_slice(extents_encode(inode->recent, inode->recent_count, recent));
    record.tree = encode_root(&inode->tree, tree);
    record.garbage = encode_root(&inode->garbage, garbage);
    record_store(operation, attributes->inode, record_name(TAG_INODE), &record);

    if (inode->listed_as_orphan != belongs_with_orphans(inode)) {
        inode->listed_as_orphan = !inode->listed_as_orphan;
        transaction_set_orphan(operation->transaction, attributes->inode, inode->listed_as_orphan);
    }
}

void inode_store_changed(struct operation *operation, struct inode *inode)
{
    inode->attributes.changed = operation->now;
    inode_store(operation, inode);
}

void inode_mark_modified(struct operation *operation, struct inode *inode)
{
    inode->attributes.modified = operation->now;
    /* Not a count: after a refused change, another client's would reach the same number with other data. */
    inode->attributes.content_change = operation->fs->mount_id + operation->fs->ids_made++;
}

void inode_store_modified(struct operation *operation, struct inode *inode)
{
    inode_mark_modified(operation, inode);
    inode_store_changed(operation, inode);
}

int inode_load_sweeps(struct operation *operation, uint64_t number, uint64_t *sweeps)
{
    g_autoptr(unpacked) record = NULL;
    int rc =
        record_load(operation, number, record_name(TAG_SWEEPS), &disk__volume_counter__descriptor, &record);
    *sweeps = rc == 0 ? ((Disk__VolumeCounter *)record)->value : 0;
    return rc == ENOENT ? 0 : rc;
}

void inode_store_sweeps(struct operation *operation, uint64_t number, uint64_t sweeps)
{
    Disk__VolumeCounter record = DISK__VOLUME_COUNTER__INIT;
    record.value = sweeps;
    record_store(operation, number, record_name(TAG_SWEEPS), &record);
}

void inode_describe(const struct inode *inode, struct attributes *attributes)
{
    *attributes = inode->attributes;
    uint64_t bytes = S_ISDIR(attributes->mode) ? attributes->size : inode->data_bytes;
    attributes->allocated_bytes = (bytes + ALLOCATION_UNIT - 1) / ALLOCATION_UNIT * ALLOCATION_UNIT;
}

void inode_reply(struct operation *operation, const struct inode *inode, struct attributes *reply)
{
    assert(operation->reply_count < OPERATION_REPLIES_MAX);
    inode_describe(inode, reply);
    operation->replies[operation->reply_count++] = reply;
    if (!operation->fs->has_replied)
        operation->fs->has_replied = true;
}

/* ---- Directory entries ---- */

uint64_t entry_cursor(const char *name)
{
    /* The cursor just below an entry's is valid too, which listings use for names whose hashes collide. The
     * hash has no seed, so that no lost record can make the surviving names impossible to find. */
    return (slice_checksum(slice_of_text(name), 0) >> 2) + CURSOR_FIRST + 1;
}

struct slice entry_name(struct entry_name *buffer, uint64_t cursor, const char *name)
{
    size_t size = strlen(name);
    assert(size <= LAYER_NAME_MAX);
    buffer->data[0] = TAG_ENTRY;
    put_be64(buffer->data + 1, cursor);
    memcpy(buffer->data + ENTRY_HEADER_SIZE, name, size); // NOLINT(bugprone-not-null-terminated-result)
    return slice_of(buffer->data, ENTRY_HEADER_SIZE + size);
}

static struct slice name_in(struct entry_name *buffer, const char *name)
{
    return entry_name(buffer, entry_cursor(name), name);
}

int entry_check_name(const char *name)
{
    if (strlen(name) > LAYER_NAME_MAX)
        return ENAMETOOLONG;
    return !name[0] || strchr(name, '/') || strcmp(name, ".") == 0 || strcmp(name, "..") == 0 ? EINVAL : 0;
}

int entry_find(struct operation *operation, struct place place, uint64_t *child)
{
    struct entry_name buffer;
    g_autoptr(unpacked) record = NULL;
    int rc = record_load(operation, place.parent, name_in(&buffer, place.name),
                         &disk__directory_entry__descriptor, &record);
    *child = rc == 0 ? ((Disk__DirectoryEntry *)record)->inode : 0;
    return rc == ENOENT ? 0 : rc;
}

int entry_load_child(struct operation *operation, const struct inode *parent, const char *name,
                     struct inode *child)
{
    uint64_t number;
    int rc = entry_find(operation, (struct place){parent->attributes.inode, name}, &number);
    if (rc != 0 || number == 0) {
        child->attributes = (struct attributes){0};
        return rc;
    }
    rc = inode_load(operation, number, child);
    if (rc == ESTALE)
        return operation_contradiction(operation, parent->attributes.inode, parent->attributes.change,
                                       "an entry names an inode that does not exist");
    return rc;
}

void entry_add(struct operation *operation, struct inode *parent, const char *name, const struct inode *child)
{
    struct entry_name buffer;
    Disk__DirectoryEntry record = DISK__DIRECTORY_ENTRY__INIT;
    record.inode = child->attributes.inode;
    record.type = child->attributes.mode & S_IFMT;
    record_store(operation, parent->attributes.inode, name_in(&buffer, name), &record);
    parent->entries++;
    if (S_ISDIR(child->attributes.mode))
        parent->attributes.links++;
}

void entry_remove(struct operation *operation, struct inode *parent, const char *name,
                  const struct inode *child)
{
    struct entry_name buffer;
    transaction_delete(operation->transaction, parent->attributes.inode, name_in(&buffer, name));
    parent->entries--;
    if (S_ISDIR(child->attributes.mode))
        parent->attributes.links--;
}

static void clear_listed(void *listed)
{
    g_free(((struct listed *)listed)->name);
}

GArray *entries_new(void)
{
    GArray *entries = g_array_new(false, false, sizeof(struct listed));
    g_array_set_clear_func(entries, clear_listed);
    return entries;
}

bool entry_decode(const struct record *record, struct listed *listed)
{
    struct slice name = slice_of_bytes(record->name);
    g_autoptr(unpacked) message =
        protobuf_unpack(&disk__directory_entry__descriptor, slice_of_bytes(record->value));
    if (!message || name.size <= ENTRY_HEADER_SIZE || name.size > ENTRY_HEADER_SIZE + LAYER_NAME_MAX)
        return false;
    const Disk__DirectoryEntry *entry = message;
    *listed = (struct listed){
        .name = g_strndup((const char *)name.data + ENTRY_HEADER_SIZE, name.size - ENTRY_HEADER_SIZE),
        .cursor = get_be64(name.data + 1),
        .attributes = {.inode = entry->inode, .mode = entry->type},
    };
    return true;
}

struct entry_visitor {
    entry_visit *visit;
    void *context;
};

static int visit_entry(void *context, const struct record *record)
{
    const struct entry_visitor *visitor = context;
    struct listed listed;
    if (!entry_decode(record, &listed))
        return 0;
    int rc = visitor->visit(visitor->context, &listed);
    g_free(listed.name);
    return rc;
}

int entry_each(struct operation *operation, uint64_t directory, entry_visit *visit, void *context)
{
    return record_each(operation, directory, TAG_ENTRY, visit_entry, &(struct entry_visitor){visit, context});
}

int entry_scan(struct operation *operation, uint64_t directory, uint64_t cursor, size_t limit,
               GArray **entries)
{
    static const uint8_t end = TAG_ENTRY + 1;
    struct entry_name buffer;
    struct slice from = entry_name(&buffer, MIN(cursor, (uint64_t)INT64_MAX) + 1, "");
    g_autoptr(GArray) records = NULL;
    int rc = transaction_scan(operation->transaction, directory, from, slice_of(&end, 1), limit, &records);
    if (rc != 0)
        return rc;

    g_autoptr(GArray) found = entries_new();
    for (size_t i = 0; i < records->len; i++) {
        struct listed listed;
        if (!entry_decode(&g_array_index(records, struct record, i), &listed))
            return operation_damaged(operation, directory, "an entry cannot be read");
        g_array_append_val(found, listed);
    }
    *entries = g_steal_pointer(&found);
    return 0;
}
