#include "sim/model_tree.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/xattr.h>

const char *model_name(unsigned name)
{
    static char names[MODEL_NAMES][LAYER_NAME_MAX + 1];
    if (!names[name][0] && name == 4)
        memset(names[name], 'x', LAYER_NAME_MAX);
    else if (!names[name][0])
        g_snprintf(names[name], sizeof names[name], "n%u", name);
    return names[name];
}

const char *model_xattr_name(unsigned xattr)
{
    static const char *const names[MODEL_XATTRS] = {"user.a", "user.b", "trusted.c"};
    return names[xattr];
}

static void add_file(struct model_tree *tree, unsigned number, uint32_t mode)
{
    assert(number < MODEL_FILES_MAX && !tree->files[number].content);
    tree->files[number] =
        (struct model_file){.mode = mode, .links = S_ISDIR(mode) ? 1 : 0, .content = g_byte_array_new()};
    tree->last = MAX(tree->last, number);
}

struct model_tree *model_tree_new(uint32_t root_mode)
{
    struct model_tree *tree = g_new0(struct model_tree, 1);
    add_file(tree, MODEL_ROOT, root_mode);
    tree->files[MODEL_ROOT].links = 2;
    return tree;
}

void model_tree_free(struct model_tree *tree)
{
    for (unsigned i = MODEL_ROOT; i <= tree->last; i++)
        g_clear_pointer(&tree->files[i].content, g_byte_array_unref);
    g_free(tree);
}

/* ---- Names ---- */

static bool is_directory(const struct model_tree *tree, unsigned file)
{
    return S_ISDIR(tree->files[file].mode);
}

static unsigned child_at(const struct model_tree *tree, struct model_place place)
{
    return tree->files[place.directory].children[place.name];
}

static bool has_children(const struct model_tree *tree, unsigned file)
{
    for (unsigned name = 0; name < MODEL_NAMES; name++)
        if (tree->files[file].children[name])
            return true;
    return false;
}

bool model_is_within(const struct model_tree *tree, unsigned directory, unsigned ancestor)
{
    while (directory && directory != ancestor)
        directory = tree->files[directory].parent;
    return directory != 0;
}

struct model_place model_place_of(const struct model_tree *tree, unsigned file)
{
    for (unsigned directory = MODEL_ROOT; directory <= tree->last; directory++)
        for (unsigned name = 0; is_directory(tree, directory) && name < MODEL_NAMES; name++)
            if (tree->files[directory].children[name] == file)
                return (struct model_place){directory, name};
    return (struct model_place){0};
}

static void attach(struct model_tree *tree, struct model_place place, unsigned file)
{
    tree->files[place.directory].children[place.name] = (uint16_t)file;
    tree->files[file].links++;
    if (is_directory(tree, file)) {
        tree->files[file].parent = (uint16_t)place.directory;
        tree->files[place.directory].links++;
    }
}

static void detach(struct model_tree *tree, struct model_place place)
{
    unsigned file = child_at(tree, place);
    tree->files[place.directory].children[place.name] = 0;
    tree->files[file].links--;
    if (is_directory(tree, file))
        tree->files[place.directory].links--;
}

static void unlink_at(struct model_tree *tree, struct model_place place)
{
    unsigned file = child_at(tree, place);
    detach(tree, place);
    if (is_directory(tree, file))
        tree->files[file].links = 0;
}

static int make(struct model_tree *tree, struct model_change *change)
{
    if (child_at(tree, change->to))
        return EEXIST;
    change->file = change->made;
    add_file(tree, change->file, change->mode);
    g_byte_array_append(tree->files[change->file].content, change->data.data, (guint)change->data.size);
    attach(tree, change->to, change->file);
    return 0;
}

static int add_link(struct model_tree *tree, const struct model_change *change)
{
    if (child_at(tree, change->to))
        return EEXIST;
    if (is_directory(tree, change->file))
        return EPERM;
    if (tree->files[change->file].links == 0)
        return ENOENT;
    attach(tree, change->to, change->file);
    return 0;
}

static int check_removal(const struct model_tree *tree, unsigned file, bool directory)
{
    if (is_directory(tree, file) != directory)
        return directory ? ENOTDIR : EISDIR;
    return has_children(tree, file) ? ENOTEMPTY : 0;
}

static int remove_name(struct model_tree *tree, struct model_change *change)
{
    change->file = child_at(tree, change->from);
    int rc = change->file ? check_removal(tree, change->file, S_ISDIR(change->mode)) : ENOENT;
    if (rc == 0)
        unlink_at(tree, change->from);
    return rc;
}

static int check_rename(const struct model_tree *tree, const struct model_change *change)
{
    bool exchanges = change->flags & RENAME_EXCHANGE;
    if (exchanges && change->flags != RENAME_EXCHANGE)
        return EINVAL;
    if (!change->file || (exchanges && !change->replaced))
        return ENOENT;
    if (change->replaced && change->flags & RENAME_NOREPLACE)
        return EEXIST;
    if (model_is_within(tree, change->to.directory, change->file))
        return EINVAL;
    if (change->replaced && model_is_within(tree, change->from.directory, change->replaced))
        return exchanges ? EINVAL : ENOTEMPTY;
    if (!change->replaced || exchanges || change->replaced == change->file)
        return 0;
    return check_removal(tree, change->replaced, is_directory(tree, change->file));
}

static int rename_file(struct model_tree *tree, struct model_change *change)
{
    change->file = child_at(tree, change->from);
    change->replaced = child_at(tree, change->to);
    int rc = check_rename(tree, change);
    if (rc != 0 || !model_change_has_effect(change))
        return rc;
    detach(tree, change->from);
    if (change->flags & RENAME_EXCHANGE) {
        detach(tree, change->to);
        attach(tree, change->from, change->replaced);
    } else if (change->replaced) {
        unlink_at(tree, change->to);
    }
    attach(tree, change->to, change->file);
    if (change->flags & RENAME_WHITEOUT) {
        add_file(tree, change->made, S_IFCHR);
        attach(tree, change->from, change->made);
    }
    return 0;
}

/* ---- One file ---- */

static void resize(GByteArray *content, uint64_t size)
{
    size_t old_size = content->len;
    g_byte_array_set_size(content, (guint)size);
    if (size > old_size)
        memset(content->data + old_size, 0, size - old_size);
}

static int set_xattr(struct model_file *file, const struct model_change *change)
{
    bool exists = file->xattrs[change->xattr].data != NULL;
    if (exists && change->flags & XATTR_CREATE)
        return EEXIST;
    if (!exists && (!change->data.data || change->flags & XATTR_REPLACE))
        return ENODATA;
    file->xattrs[change->xattr] = change->data;
    return 0;
}

static int change_file(struct model_file *file, struct model_change *change)
{
    GByteArray *content = file->content;
    switch (change->kind) {
    case MODEL_WRITE:
        if (change->flags & WRITE_APPEND)
            change->offset = content->len;
        resize(content, MAX(content->len, change->offset + change->data.size));
        memcpy(content->data + change->offset, change->data.data, change->data.size);
        return 0;
    case MODEL_RESIZE:
        if (!S_ISREG(file->mode))
            return S_ISDIR(file->mode) ? EISDIR : EINVAL;
        resize(content, change->size);
        return 0;
    case MODEL_PUNCH:
        if (change->offset < content->len)
            memset(content->data + change->offset, 0, MIN(change->size, content->len - change->offset));
        return 0;
    case MODEL_CHMOD:
        file->mode = (file->mode & S_IFMT) | change->mode;
        return 0;
    default:
        return set_xattr(file, change);
    }
}

int model_apply(struct model_tree *tree, struct model_change *change)
{
    unsigned needed[] = {change->file, change->from.directory, change->to.directory};
    for (size_t i = change->kind == MODEL_MAKE ? 1 : 0; i < G_N_ELEMENTS(needed); i++)
        if (needed[i] && !tree->files[needed[i]].content)
            return ESTALE;
    switch (change->kind) {
    case MODEL_MAKE:
        return make(tree, change);
    case MODEL_LINK:
        return add_link(tree, change);
    case MODEL_REMOVE:
        return remove_name(tree, change);
    case MODEL_RENAME:
        return rename_file(tree, change);
    default:
        return change_file(&tree->files[change->file], change);
    }
}

bool model_change_has_effect(const struct model_change *change)
{
    return change->file != change->replaced;
}

bool model_change_touches(const struct model_change *change, unsigned file)
{
    return file == change->file || file == change->replaced || file == change->from.directory ||
           file == change->to.directory || file == change->made;
}

/* ---- Descriptions ---- */

char *model_describe_file(uint32_t mode, uint32_t links, struct slice content, const struct slice *xattrs)
{
    GString *line = g_string_new(NULL);
    g_string_printf(line, "mode %o, %u links, %zu bytes %016" PRIx64, mode, links, content.size,
                    slice_checksum(content, 0));
    for (unsigned i = 0; i < MODEL_XATTRS; i++)
        if (xattrs[i].data)
            g_string_append_printf(line, ", %s %016" PRIx64, model_xattr_name(i),
                                   slice_checksum(xattrs[i], 0));
    return g_string_free(line, false);
}

static int compare_lines(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

char *model_join_lines(GPtrArray *lines)
{
    g_ptr_array_sort(lines, compare_lines);
    g_ptr_array_add(lines, NULL);
    g_auto(GStrv) sorted = (char **)g_ptr_array_free(lines, false);
    return g_strjoinv("\n", sorted);
}

static void describe(const struct model_tree *tree, unsigned number, const char *path, GPtrArray *lines)
{
    const struct model_file *file = &tree->files[number];
    struct slice content = slice_of(file->content->data, file->content->len);
    g_autofree char *line = model_describe_file(file->mode, file->links, content, file->xattrs);
    g_ptr_array_add(lines, g_strdup_printf("%s %s", path, line));
    for (unsigned name = 0; name < MODEL_NAMES; name++) {
        if (file->children[name]) {
            g_autofree char *below = g_strdup_printf("%s%s/", path, model_name(name));
            describe(tree, file->children[name], below, lines);
        }
    }
}

char *model_describe(const struct model_tree *tree)
{
    GPtrArray *lines = g_ptr_array_new();
    describe(tree, MODEL_ROOT, "/", lines);
    return model_join_lines(lines);
}
