#include "sim/model_user.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/log.h"

/* What a change said about the files that it touched. */
struct replies {
    struct attributes file, from, to, replaced;
    uint64_t offset;
};

static const char *const kind_names[] = {"make",     "link",  "remove", "rename",   "write",
                                         "truncate", "punch", "chmod",  "set_xattr"};

static struct model_mount *mount_of(const struct model_user *user)
{
    return user->caller->mount;
}

static uint64_t client_of(const struct model_user *user)
{
    return host_id(mount_of(user)->client->host);
}

static struct model_file *file_of(const struct model_user *user, unsigned file)
{
    return &user->tree->files[file];
}

static struct place place_of(const struct model_user *user, struct model_place place)
{
    return (struct place){file_of(user, place.directory)->inode, model_name(place.name)};
}

static bool on_recall(void *context, struct recall *recall)
{
    struct model_user *user = context;
    user->recalls++;
    for (unsigned file = MODEL_ROOT; file <= user->tree->last; file++)
        if (file_of(user, file)->inode == recall->inode)
            user->cached_until_ms[file] = 0;
    return true;
}

struct model_user *model_user_new(struct model_caller *caller, struct model_tree *tree)
{
    struct model_user *user = g_new0(struct model_user, 1);
    user->caller = caller;
    user->tree = tree;
    user->next = user;
    caller->mount->layer->on_recall = on_recall;
    caller->mount->layer->recall_context = user;
    return user;
}

/* ---- Judging replies ---- */

static bool lost_orphan(const struct model_user *user, int rc, unsigned file)
{
    return user->may_expire && file && file_of(user, file)->links == 0 && (rc == ESTALE || rc == EIO);
}

/* Fails the test on an errno that the model does not allow. Returns whether there is a reply to look at. */
static bool judge(struct model_user *user, int rc, int expected, const char *what, unsigned file)
{
    log_debug("%" PRIu64 " ms: client %" PRIu64 ": %s of file %u (inode %" PRIx64 "): %s",
              world_now_ms(mount_of(user)->cluster->world), client_of(user), what, file,
              file_of(user, file)->inode, g_strerror(rc));
    user->stopped |= model_gave_up(user->caller, rc);
    if (!user->stopped && !lost_orphan(user, rc, file))
        model_expect(user->caller, rc, expected, what);
    return !user->stopped && rc == 0;
}

static void check_attributes(struct model_user *user, unsigned number, const struct attributes *got)
{
    struct model_file *file = file_of(user, number);
    if (number && !file->inode)
        file->inode = got->inode;
    uint64_t size = number && !S_ISDIR(file->mode) ? file->content->len : got->size;
    if (got->inode != file->inode ||
        (number && (got->mode != file->mode || got->links != file->links || got->size != size)))
        world_fail(__FILE__, __LINE__,
                   "client %" PRIu64 " sees file %u as inode %" PRIx64 ", mode %o, %u links, %" PRIu64
                   " bytes, not as inode %" PRIx64 ", mode %o, %u links, %" PRIu64 " bytes",
                   client_of(user), number, got->inode, got->mode, got->links, got->size, file->inode,
                   file->mode, file->links, size);
    if (!number)
        return;
    for (unsigned i = 0; i < MODEL_XATTRS; i++)
        CHECK(got->has_xattrs || !file->xattrs[i].data);
    user->known[number] = true;
    if (user->recalls == user->recalls_before_call)
        user->cached_until_ms[number] = MAX(user->cached_until_ms[number], got->valid_until_ms);
}

static void check_others_were_recalled(const struct model_user *user, const struct model_change *change)
{
    for (const struct model_user *other = user->next; other != user; other = other->next)
        for (unsigned file = MODEL_ROOT; file <= user->tree->last; file++)
            if (model_change_touches(change, file) &&
                other->cached_until_ms[file] > host_now_ms(mount_of(other)->client->host))
                world_fail(__FILE__, __LINE__, "file %u changed while client %" PRIu64 " may cache it", file,
                           client_of(other));
}

/* ---- Looking ---- */

/* Makes sure that the mount has heard of the file, and returns whether a call on it may begin. */
static bool reach(struct model_user *user, unsigned file)
{
    if (file > MODEL_ROOT && !user->known[file] && !user->stopped)
        model_user_look_up(user, model_place_of(user->tree, file));
    user->recalls_before_call = user->recalls;
    return !user->stopped;
}

void model_user_look_up(struct model_user *user, struct model_place place)
{
    struct entry entry;
    unsigned child = file_of(user, place.directory)->children[place.name];
    if (!reach(user, place.directory) ||
        !judge(user, MODEL_CALL(user->caller, lookup, place_of(user, place), &entry), 0, "lookup", child))
        return;
    check_attributes(user, place.directory, &entry.parent);
    check_attributes(user, child, &entry.child);
}

static void check_listed(struct model_user *user, uint16_t *unlisted, const struct listed *listed,
                         bool with_attributes)
{
    unsigned name = 0;
    while (name < MODEL_NAMES && strcmp(model_name(name), listed->name) != 0)
        name++;
    CHECK(name < MODEL_NAMES && unlisted[name]);
    const struct model_file *child = file_of(user, unlisted[name]);
    CHECK(!child->inode || listed->attributes.inode == child->inode);
    CHECK((listed->attributes.mode & S_IFMT) == (child->mode & S_IFMT));
    if (with_attributes)
        check_attributes(user, unlisted[name], &listed->attributes);
    unlisted[name] = 0;
}

void model_user_list(struct model_user *user, unsigned directory, size_t page_size, bool with_attributes)
{
    struct model_file unlisted = *file_of(user, directory);
    struct listing listing = {0};
    for (uint64_t cursor = 0; !listing.ended;) {
        if (!reach(user, directory))
            return;
        int rc = MODEL_CALL(user->caller, list, file_of(user, directory)->inode, cursor, page_size,
                            with_attributes, &listing);
        if (!judge(user, rc, 0, "list", directory))
            return;
        g_autoptr(GArray) entries = listing.entries;
        check_attributes(user, directory, &listing.directory);
        CHECK(!unlisted.parent || listing.parent == file_of(user, unlisted.parent)->inode);
        for (size_t i = 0; i < entries->len; i++) {
            const struct listed *listed = &g_array_index(entries, struct listed, i);
            check_listed(user, unlisted.children, listed, with_attributes);
            cursor = listed->cursor;
        }
    }
    for (unsigned name = 0; name < MODEL_NAMES; name++)
        CHECK(!unlisted.children[name]);
}

void model_user_stat(struct model_user *user, unsigned number)
{
    const struct model_file *file = file_of(user, number);
    struct attributes attributes;
    if (!reach(user, number) ||
        !judge(user, MODEL_CALL(user->caller, get_attributes, file->inode, &attributes), 0, "stat", number))
        return;
    check_attributes(user, number, &attributes);
    g_autofree char *target = NULL;
    if (S_ISLNK(file->mode) &&
        judge(user, MODEL_CALL(user->caller, read_link, file->inode, &target), 0, "read_link", number))
        CHECK(slice_equal(slice_of_text(target), slice_of(file->content->data, file->content->len)));
}

void model_user_get_xattrs(struct model_user *user, unsigned number)
{
    const struct model_file *file = file_of(user, number);
    size_t name_bytes = 0;
    for (unsigned i = 0; i < MODEL_XATTRS && reach(user, number); i++) {
        g_autoptr(GBytes) value = NULL;
        int rc = MODEL_CALL(user->caller, get_xattr, file->inode, model_xattr_name(i), &value);
        if (judge(user, rc, file->xattrs[i].data ? 0 : ENODATA, "get_xattr", number))
            CHECK(slice_equal(slice_of_bytes(value), file->xattrs[i]));
        name_bytes += file->xattrs[i].data ? strlen(model_xattr_name(i)) + 1 : 0;
    }
    g_autoptr(GBytes) names = NULL;
    if (reach(user, number) &&
        judge(user, MODEL_CALL(user->caller, list_xattrs, file->inode, &names), 0, "list_xattrs", number))
        CHECK(g_bytes_get_size(names) == name_bytes);
}

void model_user_read(struct model_user *user, struct model_handle *handle, uint64_t offset, size_t size)
{
    if (!reach(user, handle->file))
        return;
    g_autofree uint8_t *bytes = g_malloc(size + 1);
    memset(bytes, 0xee, size);
    struct attributes attributes;
    size_t got;
    int rc = MODEL_CALL(user->caller, read, handle->handle, offset, size, bytes, &got, &attributes);
    if (!judge(user, rc, 0, "read", handle->file))
        return;
    check_attributes(user, handle->file, &attributes);
    const GByteArray *content = file_of(user, handle->file)->content;
    CHECK(got == (offset < content->len ? MIN(size, content->len - offset) : 0));
    CHECK(got == 0 || memcmp(bytes, content->data + offset, got) == 0);
}

/* ---- Handles ---- */

void model_user_open(struct model_user *user, unsigned file, struct model_handle *handle)
{
    if (!reach(user, file))
        return;
    struct attributes attributes;
    *handle = (struct model_handle){.file = file};
    int rc = MODEL_CALL(user->caller, open, file_of(user, file)->inode, O_RDWR, &handle->handle, &attributes);
    if (judge(user, rc, 0, "open", file))
        check_attributes(user, file, &attributes);
}

static void note_durable(struct model_user *user, unsigned file)
{
    if (user->journal)
        model_journal_sync(user->journal, user->tree, file);
    if (user->fatal_sync > 0 && --user->fatal_sync == 0)
        model_mount_kill(mount_of(user));
}

void model_user_sync(struct model_user *user, unsigned file)
{
    if (reach(user, file) &&
        judge(user, MODEL_CALL(user->caller, sync, file_of(user, file)->inode), 0, "fsync", file))
        note_durable(user, file);
}

void model_user_forget(struct model_user *user, unsigned file)
{
    for (unsigned i = 0; i < MODEL_HANDLES; i++)
        if (user->handles[i].handle && user->handles[i].file == file)
            return;
    if (user->known[file] && file != MODEL_ROOT)
        model_forget(mount_of(user), file_of(user, file)->inode);
    user->known[file] = false;
    user->cached_until_ms[file] = 0;
}

void model_user_close(struct model_user *user, struct model_handle *handle)
{
    if (!user->stopped &&
        judge(user, MODEL_CALL(user->caller, flush, handle->handle, 1), 0, "close", handle->file) &&
        handle->changed && mount_of(user)->mode == WRITE_MODE_CLOSE)
        note_durable(user, handle->file);
    MODEL_CALL(user->caller, release, g_steal_pointer(&handle->handle));
    if (file_of(user, handle->file)->links == 0)
        model_user_forget(user, handle->file);
}

void model_user_leave(struct model_user *user)
{
    for (unsigned i = 0; i < MODEL_HANDLES; i++)
        if (user->handles[i].handle)
            model_user_close(user, &user->handles[i]);
    for (unsigned file = MODEL_ROOT; file <= user->tree->last; file++)
        model_user_forget(user, file);
}

/* ---- Changing ---- */

static int change_names(struct model_user *user, const struct model_change *change, struct handle **handle,
                        struct replies *replies)
{
    struct model_caller *caller = user->caller;
    struct place from = place_of(user, change->from);
    struct place to = place_of(user, change->to);
    struct entry entry = {0};
    int rc;
    if (change->kind == MODEL_RENAME) {
        struct renamed renamed = {0};
        rc = MODEL_CALL(caller, rename, from, to, change->flags, &renamed);
        *replies =
            (struct replies){renamed.moved, renamed.old_parent, renamed.new_parent, renamed.replaced, 0};
        return rc;
    }
    if (change->kind == MODEL_MAKE) {
        struct creation creation = {.mode = change->mode, .target = (const char *)change->data.data};
        rc = MODEL_CALL(caller, make, to, &creation, O_RDWR, handle, &entry);
    } else if (change->kind == MODEL_LINK) {
        rc = MODEL_CALL(caller, link, file_of(user, change->file)->inode, to, &entry);
    } else {
        rc = MODEL_CALL(caller, remove, from, S_ISDIR(change->mode), &entry);
    }
    *replies = (struct replies){.file = entry.child, .from = entry.parent, .to = entry.parent};
    return rc;
}

static int make_call(struct model_user *user, const struct model_change *change, struct handle **handle,
                     struct replies *replies)
{
    struct model_caller *caller = user->caller;
    uint64_t inode = file_of(user, change->file)->inode;
    struct attributes values = {.mode = change->mode, .size = change->size};
    switch (change->kind) {
    case MODEL_WRITE: {
        struct written written = {0};
        int rc = model_write(caller, *handle, change->offset, change->data, change->flags, &written);
        *replies = (struct replies){.file = written.attributes, .offset = written.offset};
        return rc;
    }
    case MODEL_RESIZE:
        if (handle)
            return MODEL_CALL(caller, open, inode, O_RDWR | O_TRUNC, handle, &replies->file);
        return MODEL_CALL(caller, set_attributes, inode, NULL, SET_SIZE, &values, &replies->file);
    case MODEL_PUNCH:
        return MODEL_CALL(caller, allocate, *handle, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                          change->offset, change->size, &replies->file);
    case MODEL_CHMOD:
        return MODEL_CALL(caller, set_attributes, inode, NULL, SET_MODE, &values, &replies->file);
    case MODEL_XATTR:
        return MODEL_CALL(caller, set_xattr, inode, model_xattr_name(change->xattr),
                          change->data.data ? &change->data : NULL, (int)change->flags, &replies->file);
    default:
        return change_names(user, change, handle, replies);
    }
}

/* The counters are the whole mount's, so other tasks can blur the answer. */
static enum model_way way_since(const struct model_user *user, const struct table_counters *before)
{
    struct table_counters after = model_mount_counters(mount_of(user));
    if (after.buffered == before->buffered)
        return MODEL_THROUGH;
    return after.written_through == before->written_through ? MODEL_BUFFERED : MODEL_EITHER_WAY;
}

static void check_replies(struct model_user *user, const struct model_change *change,
                          const struct replies *replies)
{
    check_attributes(user, change->file, &replies->file);
    check_attributes(user, change->replaced, &replies->replaced);
    if (change->from.directory)
        check_attributes(user, change->from.directory, &replies->from);
    if (change->to.directory)
        check_attributes(user, change->to.directory, &replies->to);
    CHECK(change->kind != MODEL_WRITE || replies->offset == change->offset);
    if (model_change_has_effect(change))
        check_others_were_recalled(user, change);
}

void model_user_change(struct model_user *user, struct model_change change, struct model_handle *handle)
{
    bool makes = change.kind == MODEL_MAKE || change.kind == MODEL_RENAME;
    if ((makes && user->tree->last + 1 == MODEL_FILES_MAX) || !reach(user, change.file) ||
        !reach(user, change.from.directory) || !reach(user, change.to.directory))
        return;
    unsigned last = user->tree->last;
    struct table_counters before = model_mount_counters(mount_of(user));
    struct replies replies = {0};
    int rc = make_call(user, &change, handle ? &handle->handle : NULL, &replies);

    change.made = makes ? last + 1 : 0;
    unsigned subject = change.file;
    int expected = model_apply(user->tree, &change);
    change.made = user->tree->last > last ? change.made : 0;
    bool succeeded = judge(user, rc, expected, kind_names[change.kind], subject);
    if (succeeded)
        check_replies(user, &change, &replies);
    if (user->journal && expected == 0 && model_change_has_effect(&change))
        model_journal_add(user->journal, &change, succeeded ? way_since(user, &before) : MODEL_EITHER_WAY);
    if (!succeeded)
        return;
    if (handle)
        *handle = (struct model_handle){handle->handle, change.file, true};
    if (change.kind == MODEL_WRITE && change.flags & WRITE_SYNC)
        note_durable(user, change.file);
    unsigned unlinked = change.kind == MODEL_REMOVE ? change.file : change.replaced;
    if (unlinked && file_of(user, unlinked)->links == 0 && !model_one_in(mount_of(user), 8))
        model_user_forget(user, unlinked);
}
