#include "sim/model_habits.h"

#include <sys/xattr.h>

enum { FILE_SIZE_LIMIT = 600 << 10 };

struct turn {
    struct model_user *user;
    struct model_mount *mount;
    struct model_tree *tree;
    unsigned names;
};

/* ---- Choosing ---- */

/* One that has a name, of that type unless it is 0. Gives 0 when there is none. */
static unsigned pick_file(const struct turn *turn, uint32_t type)
{
    unsigned found[MODEL_FILES_MAX];
    unsigned count = 0;
    for (unsigned i = MODEL_ROOT; i <= turn->tree->last; i++)
        if (turn->tree->files[i].links > 0 && (!type || (turn->tree->files[i].mode & S_IFMT) == type))
            found[count++] = i;
    return count > 0 ? found[model_random(turn->mount, count)] : 0;
}

static struct model_handle *pick_slot(const struct turn *turn)
{
    return &turn->user->handles[model_random(turn->mount, MODEL_HANDLES)];
}

/* Often one that is open, which may have no name. */
static unsigned pick_any_file(const struct turn *turn)
{
    const struct model_handle *slot = pick_slot(turn);
    return slot->handle && model_one_in(turn->mount, 2) ? slot->file : pick_file(turn, 0);
}

static struct model_place pick_place(const struct turn *turn)
{
    unsigned directory = pick_file(turn, S_IFDIR);
    return (struct model_place){directory, (unsigned)model_random(turn->mount, turn->names)};
}

static struct model_place pick_likely_taken_place(const struct turn *turn)
{
    unsigned file = pick_any_file(turn);
    struct model_place place = model_place_of(turn->tree, file);
    return place.directory && !model_one_in(turn->mount, 10) ? place : pick_place(turn);
}

static struct model_handle *free_slot(const struct turn *turn)
{
    struct model_handle *slot = pick_slot(turn);
    if (slot->handle)
        model_user_close(turn->user, slot);
    return slot;
}

/* NULL when there is no file to open. */
static struct model_handle *pick_handle(const struct turn *turn)
{
    struct model_handle *slot = pick_slot(turn);
    unsigned file = slot->handle ? 0 : pick_file(turn, S_IFREG);
    if (file)
        model_user_open(turn->user, file, slot);
    return slot->handle ? slot : NULL;
}

static size_t size_of(const struct turn *turn, unsigned file)
{
    return turn->tree->files[file].content->len;
}

static uint64_t pick_offset(const struct turn *turn, unsigned file)
{
    size_t size = MIN(size_of(turn, file), FILE_SIZE_LIMIT);
    if (model_one_in(turn->mount, 4))
        return size;
    return model_one_in(turn->mount, 4) ? size + model_random_size(turn->mount)
                                        : model_random(turn->mount, size + 1);
}

/* ---- Names ---- */

static void make(const struct turn *turn, uint32_t mode, struct slice target, struct model_handle *slot)
{
    struct model_change change = {MODEL_MAKE, .to = pick_place(turn), .mode = mode, .data = target};
    model_user_change(turn->user, change, slot);
}

static void create(const struct turn *turn)
{
    make(turn, S_IFREG | 0644, (struct slice){0}, model_one_in(turn->mount, 4) ? NULL : free_slot(turn));
}

static void make_directory(const struct turn *turn)
{
    make(turn, S_IFDIR | 0755, (struct slice){0}, NULL);
}

static void make_symlink(const struct turn *turn)
{
    const char *target = model_name((unsigned)model_random(turn->mount, MODEL_NAMES));
    make(turn, S_IFLNK | 0777, slice_of_text(target), NULL);
}

static void add_link(const struct turn *turn)
{
    struct model_change change = {MODEL_LINK, .file = pick_any_file(turn)};
    change.to = pick_place(turn);
    model_user_change(turn->user, change, NULL);
}

static void remove_name(const struct turn *turn)
{
    struct model_change change = {MODEL_REMOVE, .from = pick_likely_taken_place(turn)};
    unsigned file = turn->tree->files[change.from.directory].children[change.from.name];
    bool mistaken = model_one_in(turn->mount, 10);
    change.mode = S_ISDIR(turn->tree->files[file].mode) != mistaken ? S_IFDIR : S_IFREG;
    model_user_change(turn->user, change, NULL);
}

static void rename_file(const struct turn *turn)
{
    struct model_change change = {MODEL_RENAME, .from = pick_likely_taken_place(turn)};
    change.to = model_one_in(turn->mount, 3) ? pick_likely_taken_place(turn) : pick_place(turn);
    if (model_one_in(turn->mount, 3))
        change.to.directory = change.from.directory;
    if (model_one_in(turn->mount, 3))
        change.flags = 1U << model_random(turn->mount, 3);
    if (model_one_in(turn->mount, 12))
        change.flags |= 1U << model_random(turn->mount, 3);
    model_user_change(turn->user, change, NULL);
}

/* ---- Content and attributes ---- */

static void write_at(const struct turn *turn, struct model_handle *handle, uint64_t offset, size_t size,
                     unsigned flags)
{
    struct model_change change = {MODEL_WRITE, handle->file, .offset = offset, .flags = flags,
                                  .data = model_random_bytes(turn->mount, size)};
    model_user_change(turn->user, change, handle);
}

static void write_once(const struct turn *turn)
{
    struct model_handle *handle = pick_handle(turn);
    if (!handle)
        return;
    uint64_t offset = pick_offset(turn, handle->file);
    size_t size = model_random_size(turn->mount);
    write_at(turn, handle, offset, size, model_one_in(turn->mount, 10) ? WRITE_SYNC : 0);
}

static void append(const struct turn *turn)
{
    struct model_handle *handle = pick_handle(turn);
    uint64_t count = handle ? 1 + model_random(turn->mount, 5) : 0;
    for (; count > 0 && size_of(turn, handle->file) < FILE_SIZE_LIMIT; count--)
        write_at(turn, handle, 0, model_random_size(turn->mount), WRITE_APPEND);
}

/* Enough pieces to need a tree of extents. */
static void scatter(const struct turn *turn)
{
    struct model_handle *handle = pick_handle(turn);
    uint64_t count = handle ? model_random(turn->mount, model_one_in(turn->mount, 10) ? 300 : 40) : 0;
    for (; count > 0; count--) {
        uint64_t offset = model_random(turn->mount, 100 << 10);
        write_at(turn, handle, offset, 1 + model_random(turn->mount, 200), 0);
    }
}

static void resize(const struct turn *turn)
{
    struct model_change change = {MODEL_RESIZE, .file = pick_any_file(turn)};
    const struct model_file *file = &turn->tree->files[change.file];
    bool by_opening = S_ISREG(file->mode) && file->links > 0 && model_one_in(turn->mount, 4);
    change.size = by_opening ? 0 : pick_offset(turn, change.file);
    model_user_change(turn->user, change, by_opening ? free_slot(turn) : NULL);
}

static void punch(const struct turn *turn)
{
    struct model_handle *handle = pick_handle(turn);
    if (!handle)
        return;
    struct model_change change = {MODEL_PUNCH, handle->file, .offset = pick_offset(turn, handle->file)};
    change.size = model_random_size(turn->mount);
    model_user_change(turn->user, change, handle);
}

static void change_mode(const struct turn *turn)
{
    struct model_change change = {MODEL_CHMOD, .file = pick_any_file(turn)};
    change.mode = (uint32_t)model_random(turn->mount, ACCESSPERMS + 1);
    if (!S_ISLNK(turn->tree->files[change.file].mode))
        model_user_change(turn->user, change, NULL);
}

static void set_xattr(const struct turn *turn)
{
    struct model_change change = {MODEL_XATTR, .file = pick_any_file(turn)};
    change.xattr = (unsigned)model_random(turn->mount, MODEL_XATTRS);
    if (!model_one_in(turn->mount, 4)) {
        change.data = model_random_bytes(turn->mount, 1 + model_random_size(turn->mount) % 4000);
        change.flags = model_one_in(turn->mount, 2) ? 0 : XATTR_CREATE << model_random(turn->mount, 2);
    }
    model_user_change(turn->user, change, NULL);
}

/* ---- Calls that change nothing ---- */

static void read_some(const struct turn *turn)
{
    struct model_handle *handle = pick_handle(turn);
    if (!handle)
        return;
    uint64_t offset = pick_offset(turn, handle->file);
    if (model_one_in(turn->mount, 2))
        model_user_read(turn->user, handle, 0, MIN(size_of(turn, handle->file) + 1, LAYER_IO_MAX));
    else
        model_user_read(turn->user, handle, offset, model_random_size(turn->mount));
}

static void look_up(const struct turn *turn)
{
    model_user_look_up(turn->user,
                       model_one_in(turn->mount, 2) ? pick_place(turn) : pick_likely_taken_place(turn));
}

static void list(const struct turn *turn)
{
    unsigned directory = pick_file(turn, S_IFDIR);
    size_t page_size = 1 + model_random(turn->mount, turn->names);
    model_user_list(turn->user, directory, page_size, model_one_in(turn->mount, 2));
}

static void stat_file(const struct turn *turn)
{
    unsigned file = pick_any_file(turn);
    if (model_one_in(turn->mount, 3))
        model_user_get_xattrs(turn->user, file);
    else
        model_user_stat(turn->user, file);
}

static void sync_file(const struct turn *turn)
{
    model_user_sync(turn->user, pick_any_file(turn));
}

/* Renames a directory above a file, and syncs only the file. */
static void publish(const struct turn *turn)
{
    unsigned file = pick_file(turn, 0);
    unsigned directory = model_place_of(turn->tree, file).directory;
    if (directory <= MODEL_ROOT)
        return;
    struct model_change change = {MODEL_RENAME, .from = model_place_of(turn->tree, directory)};
    change.to = (struct model_place){change.from.directory, (unsigned)model_random(turn->mount, turn->names)};
    model_user_change(turn->user, change, NULL);
    model_user_sync(turn->user, file);
}

static void close_file(const struct turn *turn)
{
    free_slot(turn);
}

static void forget(const struct turn *turn)
{
    model_user_forget(turn->user, MODEL_ROOT + (unsigned)model_random(turn->mount, turn->tree->last));
}

/* ---- The mix ---- */

static const struct {
    void (*run)(const struct turn *turn);
    unsigned weight;
} actions[MODEL_ACTIONS] = {
    {create, 8},      {make_directory, 4}, {make_symlink, 1}, {add_link, 2},   {remove_name, 6},
    {rename_file, 8}, {write_once, 8},     {append, 3},       {scatter, 1},    {resize, 3},
    {punch, 1},       {change_mode, 2},    {set_xattr, 3},    {read_some, 8},  {look_up, 5},
    {list, 4},        {stat_file, 6},      {sync_file, 3},    {close_file, 2}, {forget, 3},
    {publish, 2},
};

struct model_habits model_habits_draw(struct world *world)
{
    static const unsigned factors[] = {0, 1, 1, 1, 1, 4};
    struct model_habits habits = {0};
    habits.names = world_random(world, 5) == 0 ? MODEL_NAMES : 2 + (unsigned)world_random(world, 5);
    habits.pause_ms_max = 2 + world_random(world, 1000);
    for (size_t i = 0; i < MODEL_ACTIONS; i++) {
        unsigned factor = factors[world_random(world, G_N_ELEMENTS(factors))];
        habits.weights[i] = actions[i].weight * (actions[i].run == create ? MAX(factor, 1) : factor);
        habits.total_weight += habits.weights[i];
    }
    return habits;
}

void model_act(struct model_user *user, const struct model_habits *habits)
{
    struct turn turn = {user, user->caller->mount, user->tree, habits->names};
    size_t action = 0;
    for (uint64_t roll = model_random(turn.mount, habits->total_weight); roll >= habits->weights[action];)
        roll -= habits->weights[action++];
    actions[action].run(&turn);
    if (model_one_in(turn.mount, 5))
        host_sleep(turn.mount->client->host, model_random(turn.mount, habits->pause_ms_max));
}
