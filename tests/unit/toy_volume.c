#include "unit/toy_volume.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "unit/testing.h"

struct toy_inode {
    struct attributes attributes;
    uint64_t parent, promised_until_ms;
    GArray *entries; /* Of struct listed, by cursor. */
    GByteArray *data;
};

_Atomic uint64_t toy_time_ms = 1;

uint64_t toy_now_ms(void)
{
    return toy_time_ms;
}

/* ---- Inodes ---- */

static void clear_listed(void *listed)
{
    g_free(((struct listed *)listed)->name);
}

static GArray *entries_new(void)
{
    GArray *entries = g_array_new(FALSE, FALSE, sizeof(struct listed));
    g_array_set_clear_func(entries, clear_listed);
    return entries;
}

static void free_inode(void *pointer)
{
    struct toy_inode *inode = pointer;
    g_array_unref(inode->entries);
    g_byte_array_unref(inode->data);
    g_free(inode);
}

static struct toy_inode *add_inode(struct toy *toy, uint32_t mode, uint64_t parent)
{
    struct toy_inode *inode = g_new(struct toy_inode, 1);
    struct attributes attributes = {.inode = toy->inodes->len + 1, .mode = mode, .links = 1};
    *inode = (struct toy_inode){attributes, parent, 0, entries_new(), g_byte_array_new()};
    g_ptr_array_add(toy->inodes, inode);
    return inode;
}

static struct toy *toy_of(struct layer *layer)
{
    return ((struct toy_view *)layer)->toy;
}

static bool is_here(struct layer *layer)
{
    return layer == &toy_of(layer)->here.layer;
}

static struct toy_inode *inode_of(struct layer *layer, uint64_t number)
{
    return toy_of(layer)->inodes->pdata[number - 1];
}

static struct toy_inode *change(struct layer *layer, uint64_t number, bool content)
{
    struct toy_inode *inode = inode_of(layer, number);
    if (!is_here(layer) && toy_time_ms < inode->promised_until_ms) {
        inode->promised_until_ms = 0;
        layer_recall(&toy_of(layer)->here.layer, &(struct recall){.inode = number});
    }
    inode->attributes.change++;
    if (content)
        inode->attributes.content_change = ++toy_of(layer)->serial;
    return inode;
}

static struct attributes describe(struct layer *layer, uint64_t number)
{
    if (number == 0)
        return (struct attributes){0};
    struct toy_inode *inode = inode_of(layer, number);
    struct attributes attributes = inode->attributes;
    attributes.size = inode->data->len;
    if (is_here(layer) && !toy_of(layer)->no_promise)
        attributes.valid_until_ms = inode->promised_until_ms = toy_time_ms + TOY_LEASE_MS;
    return attributes;
}

static uint64_t child_at(struct layer *layer, struct place place)
{
    GArray *entries = inode_of(layer, place.parent)->entries;
    for (guint i = 0; i < entries->len; i++)
        if (strcmp(g_array_index(entries, struct listed, i).name, place.name) == 0)
            return g_array_index(entries, struct listed, i).attributes.inode;
    return 0;
}

/* A child of 0 removes the name. */
static void set_name(struct layer *layer, struct place place, uint64_t child)
{
    GArray *entries = change(layer, place.parent, true)->entries;
    for (guint i = entries->len; i-- > 0;)
        if (strcmp(g_array_index(entries, struct listed, i).name, place.name) == 0)
            g_array_remove_index(entries, i);
    if (child == 0)
        return;
    struct listed listed = {g_strdup(place.name),
                            3 + ++toy_of(layer)->serial,
                            {.inode = child, .mode = inode_of(layer, child)->attributes.mode & S_IFMT}};
    g_array_append_val(entries, listed);
}

/* ---- Calls ---- */

static void enter(struct layer *layer)
{
    toy_of(layer)->calls += is_here(layer);
    g_mutex_lock(&toy_of(layer)->lock);
}

static int leave(struct layer *layer, int rc)
{
    struct toy *toy = toy_of(layer);
    g_mutex_unlock(&toy->lock);
    if (!is_here(layer) || g_thread_self() != toy->owner)
        return rc;
    if (toy->fail_after != 0)
        rc = toy->fail_after;
    toy->fail_after = 0;
    void (*before_reply)(void *) = toy->before_reply;
    toy->before_reply = NULL;
    if (before_reply)
        before_reply(toy->context);
    return rc;
}

static int leave_with(struct layer *layer, uint64_t inode, struct attributes *attributes)
{
    *attributes = describe(layer, inode);
    return leave(layer, 0);
}

static int leave_with_entry(struct layer *layer, struct place place, uint64_t child, struct entry *entry)
{
    entry->parent = describe(layer, place.parent);
    return leave_with(layer, child, &entry->child);
}

static int toy_lookup(struct layer *layer, struct call *call G_GNUC_UNUSED, struct place place,
                      struct entry *entry)
{
    enter(layer);
    return leave_with_entry(layer, place, child_at(layer, place), entry);
}

static int toy_get_attributes(struct layer *layer, struct call *call G_GNUC_UNUSED, uint64_t inode,
                              struct attributes *attributes)
{
    enter(layer);
    return leave_with(layer, inode, attributes);
}

static int toy_set_attributes(struct layer *layer, struct call *call G_GNUC_UNUSED, uint64_t number,
                              struct handle *handle G_GNUC_UNUSED, unsigned fields,
                              const struct attributes *values, struct attributes *attributes)
{
    enter(layer);
    struct toy_inode *inode = change(layer, number, fields & SET_SIZE);
    if (fields & SET_UID)
        inode->attributes.uid = values->uid;
    if (fields & SET_SIZE)
        g_byte_array_set_size(inode->data, MIN(inode->data->len, values->size));
    return leave_with(layer, number, attributes);
}

static int toy_read_link(struct layer *layer, struct call *call G_GNUC_UNUSED, uint64_t inode, char **target)
{
    enter(layer);
    *target = g_strdup_printf("target-%u", (unsigned)inode);
    return leave(layer, 0);
}

static void toy_forget(struct layer *layer, uint64_t inode G_GNUC_UNUSED)
{
    toy_of(layer)->forgets++;
}

static int toy_make(struct layer *layer, struct call *call G_GNUC_UNUSED, struct place place,
                    const struct creation *creation, int open_flags G_GNUC_UNUSED,
                    struct handle **handle G_GNUC_UNUSED, struct entry *entry)
{
    enter(layer);
    if (child_at(layer, place) != 0)
        return leave(layer, EEXIST);
    uint64_t child = add_inode(toy_of(layer), creation->mode, place.parent)->attributes.inode;
    set_name(layer, place, child);
    return leave_with_entry(layer, place, child, entry);
}

static int toy_link(struct layer *layer, struct call *call G_GNUC_UNUSED, uint64_t inode, struct place place,
                    struct entry *entry)
{
    enter(layer);
    if (child_at(layer, place) != 0)
        return leave(layer, EEXIST);
    change(layer, inode, false)->attributes.links++;
    set_name(layer, place, inode);
    return leave_with_entry(layer, place, inode, entry);
}

static int toy_remove(struct layer *layer, struct call *call G_GNUC_UNUSED, struct place place,
                      bool directory G_GNUC_UNUSED, struct entry *entry)
{
    enter(layer);
    uint64_t child = child_at(layer, place);
    if (child == 0)
        return leave(layer, ENOENT);
    change(layer, child, false)->attributes.links--;
    set_name(layer, place, 0);
    return leave_with_entry(layer, place, child, entry);
}

static int toy_rename(struct layer *layer, struct call *call G_GNUC_UNUSED, struct place from,
                      struct place to, unsigned flags, struct renamed *renamed)
{
    enter(layer);
    uint64_t moved = child_at(layer, from);
    uint64_t replaced = child_at(layer, to);
    bool exchanges = flags & RENAME_EXCHANGE;
    if (moved == 0 || (exchanges && replaced == 0))
        return leave(layer, ENOENT);
    if (moved != replaced) {
        change(layer, moved, false)->parent = to.parent;
        if (exchanges)
            change(layer, replaced, false)->parent = from.parent;
        else if (replaced != 0)
            change(layer, replaced, false)->attributes.links--;
        set_name(layer, from, exchanges ? replaced : 0);
        set_name(layer, to, moved);
    }
    *renamed = (struct renamed){describe(layer, from.parent), describe(layer, to.parent),
                                describe(layer, moved), describe(layer, replaced)};
    return leave(layer, 0);
}

static int toy_list(struct layer *layer, struct call *call G_GNUC_UNUSED, uint64_t number, uint64_t cursor,
                    size_t limit, bool with_attributes, struct listing *listing)
{
    enter(layer);
    const struct toy_inode *directory = inode_of(layer, number);
    *listing = (struct listing){.parent = directory->parent, .entries = entries_new(), .ended = true};
    for (guint i = 0; i < directory->entries->len && listing->ended; i++) {
        struct listed listed = g_array_index(directory->entries, struct listed, i);
        listing->ended = listing->entries->len < limit;
        if (listed.cursor <= cursor || !listing->ended)
            continue;
        listed.name = g_strdup(listed.name);
        if (with_attributes)
            listed.attributes = describe(layer, listed.attributes.inode);
        g_array_append_val(listing->entries, listed);
    }
    return leave_with(layer, number, &listing->directory);
}

static int toy_open(struct layer *layer, struct call *call G_GNUC_UNUSED, uint64_t inode, int flags,
                    struct handle **handle, struct attributes *attributes)
{
    enter(layer);
    if (flags & O_TRUNC)
        g_byte_array_set_size(change(layer, inode, true)->data, 0);
    *handle = g_memdup2(&(struct handle){inode, flags}, sizeof **handle);
    return leave_with(layer, inode, attributes);
}

static int hold_read(struct toy *toy, const struct call *call)
{
    toy->held++;
    g_cond_broadcast(&toy->moved);
    while (toy->holding && !call->interrupted)
        g_cond_wait_until(&toy->moved, &toy->lock, g_get_monotonic_time() + G_TIME_SPAN_MILLISECOND);
    toy->held--;
    return toy->holding ? EINTR : 0;
}

static int toy_read(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
                    size_t size, uint8_t *into, size_t *got, struct attributes *attributes)
{
    struct toy *toy = toy_of(layer);
    enter(layer);
    const GByteArray *data = inode_of(layer, handle->inode)->data;
    *got = offset < data->len ? MIN(size, data->len - offset) : 0;
    if (*got > 0)
        memcpy(into, data->data + offset, *got);
    *attributes = describe(layer, handle->inode);
    struct toy_read read = {offset, size, into, g_thread_self() != toy->owner};
    if (is_here(layer))
        g_array_append_val(toy->reads, read);
    return leave(layer, read.ahead && toy->holding ? hold_read(toy, call) : 0);
}

static int toy_write(struct layer *layer, struct call *call G_GNUC_UNUSED, struct handle *handle,
                     uint64_t offset, struct slice bytes, unsigned flags G_GNUC_UNUSED,
                     struct written *written)
{
    enter(layer);
    GByteArray *data = change(layer, handle->inode, true)->data;
    written->offset = MIN(offset, data->len);
    g_byte_array_set_size(data, MAX(data->len, written->offset + bytes.size));
    memcpy(data->data + written->offset, bytes.data, bytes.size);
    return leave_with(layer, handle->inode, &written->attributes);
}

static void toy_release(struct layer *layer G_GNUC_UNUSED, struct call *call G_GNUC_UNUSED,
                        struct handle *handle)
{
    g_free(handle);
}

static int toy_get_xattr(struct layer *layer, struct call *call G_GNUC_UNUSED, uint64_t inode,
                         const char *name, GBytes **value)
{
    enter(layer);
    if (!g_str_has_prefix(name, "user."))
        return leave(layer, EOPNOTSUPP);
    *value = NULL;
    return leave(layer, inode_of(layer, inode)->attributes.has_xattrs ? 0 : ENODATA);
}

static int toy_set_xattr(struct layer *layer, struct call *call G_GNUC_UNUSED, uint64_t inode,
                         const char *name G_GNUC_UNUSED, const struct slice *value, int flags G_GNUC_UNUSED,
                         struct attributes *attributes)
{
    enter(layer);
    change(layer, inode, false)->attributes.has_xattrs = value != NULL;
    return leave_with(layer, inode, attributes);
}

static int toy_set_lock(struct layer *layer G_GNUC_UNUSED, struct call *call G_GNUC_UNUSED,
                        struct handle *handle G_GNUC_UNUSED, const struct file_lock *lock G_GNUC_UNUSED,
                        bool wait G_GNUC_UNUSED)
{
    return 0;
}

static void toy_close(struct layer *layer)
{
    struct toy *toy = toy_of(layer);
    g_ptr_array_unref(toy->inodes);
    g_array_unref(toy->reads);
    g_mutex_clear(&toy->lock);
    g_cond_clear(&toy->moved);
    g_free(toy);
}

static const struct layer_ops OPS = {
    .lookup = toy_lookup,
    .get_attributes = toy_get_attributes,
    .set_attributes = toy_set_attributes,
    .read_link = toy_read_link,
    .forget = toy_forget,
    .make = toy_make,
    .link = toy_link,
    .remove = toy_remove,
    .rename = toy_rename,
    .list = toy_list,
    .open = toy_open,
    .read = toy_read,
    .write = toy_write,
    .release = toy_release,
    .get_xattr = toy_get_xattr,
    .set_xattr = toy_set_xattr,
    .set_lock = toy_set_lock,
    .close = toy_close,
};

/* ---- For the test ---- */

struct toy *toy_new(void)
{
    struct toy *toy = g_new0(struct toy, 1);
    toy->here = toy->elsewhere = (struct toy_view){{.ops = &OPS}, toy};
    g_mutex_init(&toy->lock);
    g_cond_init(&toy->moved);
    toy->owner = g_thread_self();
    toy->inodes = g_ptr_array_new_with_free_func(free_inode);
    toy->reads = g_array_new(FALSE, FALSE, sizeof(struct toy_read));
    add_inode(toy, S_IFDIR, LAYER_ROOT);
    return toy;
}

void toy_hold_reads(struct toy *toy, bool holding)
{
    g_mutex_lock(&toy->lock);
    toy->holding = holding;
    g_cond_broadcast(&toy->moved);
    g_mutex_unlock(&toy->lock);
}

void toy_await_held(struct toy *toy, unsigned count)
{
    gint64 deadline = g_get_monotonic_time() + 30 * G_TIME_SPAN_SECOND;
    g_mutex_lock(&toy->lock);
    while (toy->held < count && g_cond_wait_until(&toy->moved, &toy->lock, deadline))
        continue;
    unsigned held = toy->held;
    g_mutex_unlock(&toy->lock);
    assert_int_equal(held, count);
}

uint64_t toy_bytes_read(struct toy *toy, bool ahead)
{
    uint64_t bytes = 0;
    g_mutex_lock(&toy->lock);
    for (guint i = 0; i < toy->reads->len; i++) {
        const struct toy_read *read = &g_array_index(toy->reads, struct toy_read, i);
        bytes += read->ahead == ahead ? read->size : 0;
    }
    g_mutex_unlock(&toy->lock);
    return bytes;
}
