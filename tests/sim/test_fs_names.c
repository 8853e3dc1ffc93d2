/* Names, attributes, listings and orphans. */
#include <errno.h>
#include <fcntl.h>
#include <linux/posix_acl.h>
#include <stdio.h>
#include <sys/xattr.h>

#include "fs/acl.h"
#include "fs/reaper.h"
#include "fs/records.h"
#include "proto/fs.pb-c.h"
#include "sim/mounted.h"
#include "sim/scenario.h"

enum { ROOT = LAYER_ROOT, DIRECTORY = S_IFDIR | 0755, REGULAR = S_IFREG | 0644 };

static struct sim_cluster *cluster_new(uint64_t seed)
{
    return sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = 3});
}

static void finish(struct mounted *mount)
{
    mounted_close(mount);
    sim_cluster_free(mount->cluster);
}

struct name {
    char text[16];
};

static const char *numbered(struct name *name, unsigned number)
{
    g_snprintf(name->text, sizeof name->text, "n%u", number);
    return name->text;
}
#define NUMBERED(number) numbered(&(struct name){""}, (number))

static int move(struct mounted *mount, struct place from, struct place to, unsigned flags)
{
    struct renamed renamed;
    int rc = ON(mount, rename, from, to, flags, &renamed);
    if (rc == 0 && renamed.replaced.inode != 0 && renamed.replaced.links == 0)
        mount->layer->ops->forget(mount->layer, renamed.replaced.inode);
    return rc;
}

/* ---- One mount ---- */

static void names_fail_and_count_links_as_on_a_local_disk(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    struct entry entry;
    struct creation regular = {.mode = REGULAR};
    uint64_t directory = mounted_make(&a, AT(ROOT, "d"), DIRECTORY);
    uint64_t file = mounted_make(&a, AT(directory, "f"), REGULAR);
    g_autofree char *long_name = g_strnfill(LAYER_NAME_MAX + 1, 'x');
    CHECK_ERRNO(ON(&a, make, AT(ROOT, long_name), &regular, 0, NULL, &entry), ENAMETOOLONG);
    CHECK_ERRNO(ON(&a, lookup, AT(ROOT, long_name), &entry), ENAMETOOLONG);
    CHECK_ERRNO(ON(&a, make, AT(ROOT, "d"), &regular, 0, NULL, &entry), EEXIST);
    CHECK_ERRNO(ON(&a, make, AT(file, "x"), &regular, 0, NULL, &entry), ENOTDIR);
    CHECK_ERRNO(ON(&a, remove, AT(ROOT, "d"), true, &entry), ENOTEMPTY);
    CHECK_ERRNO(ON(&a, remove, AT(ROOT, "d"), false, &entry), EISDIR);
    CHECK_ERRNO(ON(&a, remove, AT(directory, "f"), true, &entry), ENOTDIR);
    CHECK_ERRNO(ON(&a, remove, AT(ROOT, "x"), false, &entry), ENOENT);
    CHECK_ERRNO(ON(&a, link, directory, AT(ROOT, "x"), &entry), EPERM);
    CHECK_ERRNO(ON(&a, get_attributes, OBJECT_VOLUME, &entry.child), ESTALE);
    CHECK(mounted_stat(&a, ROOT).links == 3);

    struct attributes before = mounted_stat(&a, file);
    CHECK_OK(ON(&a, link, file, AT(ROOT, long_name + 1), &entry));
    CHECK(entry.child.links == 2 && entry.child.changed.tv_sec > before.changed.tv_sec);
    CHECK(entry.child.modified.tv_sec == before.modified.tv_sec &&
          entry.parent.modified.tv_sec == entry.child.changed.tv_sec);
    mounted_delete(&a, AT(directory, "f"));
    CHECK(mounted_stat(&a, file).links == 1);

    /* Until they are forgotten, orphans exist but take no names. */
    CHECK_OK(ON(&a, remove, AT(ROOT, "d"), true, &entry));
    CHECK(entry.child.links == 0 && entry.parent.links == 2);
    CHECK_ERRNO(ON(&a, make, AT(directory, "x"), &regular, 0, NULL, &entry), ENOENT);
    CHECK_ERRNO(move(&a, AT(ROOT, long_name + 1), AT(directory, "x"), 0), ENOENT);
    CHECK_OK(ON(&a, remove, AT(ROOT, long_name + 1), false, &entry));
    world_run_for(a.cluster->world, 3 * (uint64_t)SWEEP_EVERY_MS);
    CHECK_ERRNO(ON(&a, link, file, AT(ROOT, "x"), &entry), ENOENT);
    a.layer->ops->forget(a.layer, file);
    a.layer->ops->forget(a.layer, directory);
    CHECK_OK(ON(&a, sync_all));
    CHECK_ERRNO(ON(&a, get_attributes, file, &before), ESTALE);
    CHECK(mounted_await_only_inodes(a.cluster, 1));
    finish(&a);
}

static void rename_obeys_its_flags_and_refuses_what_would_break_the_tree(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    struct entry entry;
    uint64_t outer = mounted_make(&a, AT(ROOT, "outer"), DIRECTORY);
    uint64_t inner = mounted_make(&a, AT(outer, "inner"), DIRECTORY);
    uint64_t empty = mounted_make(&a, AT(ROOT, "empty"), DIRECTORY);
    uint64_t file = mounted_make(&a, AT(inner, "file"), REGULAR);
    CHECK_ERRNO(move(&a, AT(ROOT, "none"), AT(ROOT, "x"), 0), ENOENT);
    CHECK_ERRNO(move(&a, AT(ROOT, "outer"), AT(inner, "x"), 0), EINVAL);
    CHECK_ERRNO(move(&a, AT(inner, "file"), AT(ROOT, "outer"), 0), ENOTEMPTY);
    CHECK_ERRNO(move(&a, AT(inner, "file"), AT(ROOT, "outer"), RENAME_EXCHANGE), EINVAL);
    CHECK_ERRNO(move(&a, AT(inner, "file"), AT(ROOT, "empty"), 0), EISDIR);
    CHECK_ERRNO(move(&a, AT(ROOT, "empty"), AT(inner, "file"), 0), ENOTDIR);
    CHECK_ERRNO(move(&a, AT(ROOT, "empty"), AT(ROOT, "outer"), 0), ENOTEMPTY);
    CHECK_ERRNO(move(&a, AT(ROOT, "outer"), AT(ROOT, "empty"), RENAME_NOREPLACE), EEXIST);
    CHECK_ERRNO(move(&a, AT(ROOT, "outer"), AT(ROOT, "none"), RENAME_EXCHANGE), ENOENT);
    CHECK_ERRNO(move(&a, AT(ROOT, "outer"), AT(ROOT, "empty"), RENAME_EXCHANGE | RENAME_NOREPLACE), EINVAL);

    CHECK_OK(ON(&a, link, file, AT(inner, "twin"), &entry));
    CHECK_OK(move(&a, AT(inner, "file"), AT(inner, "twin"), 0));
    CHECK(mounted_find(&a, AT(inner, "file")) == file && mounted_stat(&a, file).links == 2);

    CHECK_OK(move(&a, AT(inner, "file"), AT(ROOT, "empty"), RENAME_EXCHANGE));
    CHECK(mounted_find(&a, AT(inner, "file")) == empty && mounted_find(&a, AT(ROOT, "empty")) == file);
    CHECK(mounted_stat(&a, ROOT).links == 3 && mounted_stat(&a, inner).links == 3);
    struct listing listing;
    CHECK_OK(ON(&a, list, empty, 0, 10, true, &listing));
    CHECK(listing.parent == inner && listing.ended && listing.entries->len == 0);
    g_array_unref(listing.entries);

    mounted_make(&a, AT(ROOT, "new"), DIRECTORY);
    CHECK_OK(move(&a, AT(ROOT, "new"), AT(inner, "file"), 0));
    CHECK(mounted_stat(&a, ROOT).links == 3 && mounted_stat(&a, inner).links == 3);
    CHECK_OK(move(&a, AT(ROOT, "empty"), AT(ROOT, "moved"), RENAME_WHITEOUT));
    CHECK(mounted_stat(&a, mounted_find(&a, AT(ROOT, "empty"))).mode == S_IFCHR);
    CHECK(mounted_await_only_inodes(a.cluster, 6));
    finish(&a);
}

static int set_xattr(struct mounted *mount, uint64_t inode, const char *name, struct slice value, int flags)
{
    struct attributes attributes;
    return ON(mount, set_xattr, inode, name, value.data ? &value : NULL, flags, &attributes);
}

static void xattrs_and_link_targets_keep_their_limits_and_go_with_their_inode(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    uint64_t file = mounted_make(&a, AT(ROOT, "f"), REGULAR);
    g_autofree char *large = g_strnfill(65537, 'v');
    CHECK_ERRNO(set_xattr(&a, file, "user.a", slice_of(large, 65537), 0), E2BIG);
    CHECK_ERRNO(set_xattr(&a, file, "other.a", slice_of(large, 1), 0), EOPNOTSUPP);
    CHECK_ERRNO(set_xattr(&a, file, "user.a", slice_of(large, 1), XATTR_REPLACE), ENODATA);
    CHECK_OK(set_xattr(&a, file, "user.a", slice_of(large, 65536), XATTR_CREATE));
    CHECK_ERRNO(set_xattr(&a, file, "user.a", slice_of(large, 1), XATTR_CREATE), EEXIST);
    CHECK_OK(set_xattr(&a, file, "user.b", slice_of(large, 65536), 0));
    CHECK_ERRNO(set_xattr(&a, file, "user.c", slice_of(large, 65536), 0), ENOSPC);
    CHECK_OK(set_xattr(&a, file, "user.c", slice_of(large, 0), 0));
    CHECK_OK(set_xattr(&a, file, "user.b", slice_of(NULL, 0), 0));
    CHECK_ERRNO(set_xattr(&a, file, "user.b", slice_of(NULL, 0), 0), ENODATA);

    struct entry entry;
    struct creation link = {.mode = S_IFLNK, .umask = 077, .target = large + 65537 - 4096};
    CHECK_ERRNO(ON(&a, make, AT(ROOT, "l"), &link, 0, NULL, &entry), ENAMETOOLONG);
    link.target++;
    CHECK_OK(ON(&a, make, AT(ROOT, "l"), &link, 0, NULL, &entry));
    CHECK(entry.child.size == 4095 && entry.child.mode == (S_IFLNK | 0777));

    struct mounted b = mounted_open(a.cluster, WRITE_MODE_BACK);
    g_autoptr(GBytes) names = NULL;
    g_autoptr(GBytes) value = NULL;
    g_autofree char *target = NULL;
    CHECK(mounted_find(&b, AT(ROOT, "f")) == file);
    CHECK_OK(ON(&b, list_xattrs, file, &names));
    CHECK(slice_equal(slice_of_bytes(names), slice_of("user.a\0user.c", 14)));
    CHECK_OK(ON(&b, get_xattr, file, "user.a", &value));
    CHECK(slice_equal(slice_of_bytes(value), slice_of(large, 65536)));
    CHECK_OK(ON(&b, read_link, entry.child.inode, &target));
    CHECK(strcmp(target, link.target) == 0);
    mounted_delete(&b, AT(ROOT, "f"));
    mounted_delete(&b, AT(ROOT, "l"));
    mounted_close(&b);
    CHECK(mounted_await_only_inodes(a.cluster, 1));
    finish(&a);
}

static uint32_t acl_mode(struct mounted *mount, uint64_t inode, const char *name)
{
    g_autoptr(GBytes) acl = NULL;
    CHECK_OK(ON(mount, get_xattr, inode, name, &acl));
    return acl_permissions(slice_of_bytes(acl));
}

static void new_files_take_group_and_acl_from_their_directory(uint64_t seed)
{
#define ENTRY(tag, permissions) (tag), 0, (permissions), 0, 9, 0, 0, 0
    static const uint8_t acl[] = {2,
                                  0,
                                  0,
                                  0,
                                  ENTRY(ACL_USER_OBJ, 7),
                                  ENTRY(ACL_USER, 7),
                                  ENTRY(ACL_GROUP_OBJ, 5),
                                  ENTRY(ACL_MASK, 7),
                                  ENTRY(ACL_OTHER, 1)};
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    uint64_t parent = mounted_make(&a, AT(ROOT, "d"), S_IFDIR | 02775);
    struct attributes attributes = {.gid = 50, .mode = 0600};
    CHECK_OK(ON(&a, set_attributes, parent, NULL, SET_GID, &attributes, &(struct attributes){0}));
    struct entry entry;
    struct creation file = {.mode = S_IFREG | 0666, .umask = 027, .uid = 1, .gid = 2};
    struct creation directory = {.mode = S_IFDIR | 0777, .umask = 027, .uid = 1, .gid = 2};
    CHECK_OK(ON(&a, make, AT(parent, "plain"), &file, 0, NULL, &entry));
    CHECK(entry.child.mode == (S_IFREG | 0640) && entry.child.gid == 50 && !entry.child.has_xattrs);
    CHECK_ERRNO(set_xattr(&a, entry.child.inode, ACL_DEFAULT_NAME, slice_of(acl, sizeof acl), 0), EACCES);
    CHECK_OK(set_xattr(&a, entry.child.inode, ACL_ACCESS_NAME, slice_of(acl, sizeof acl), 0));
    CHECK(mounted_stat(&a, entry.child.inode).mode == (S_IFREG | 0771));

    CHECK_OK(set_xattr(&a, parent, ACL_DEFAULT_NAME, slice_of(acl, sizeof acl), 0));
    CHECK_OK(ON(&a, make, AT(parent, "sub"), &directory, 0, NULL, &entry));
    CHECK(entry.child.mode == (S_IFDIR | 02771) && acl_mode(&a, entry.child.inode, ACL_DEFAULT_NAME) == 0771);
    CHECK_OK(ON(&a, make, AT(parent, "file"), &file, 0, NULL, &entry));
    CHECK(entry.child.mode == (S_IFREG | 0660) && acl_mode(&a, entry.child.inode, ACL_ACCESS_NAME) == 0660);
    CHECK_OK(ON(&a, set_attributes, entry.child.inode, NULL, SET_MODE, &attributes, &attributes));
    CHECK(acl_mode(&a, entry.child.inode, ACL_ACCESS_NAME) == 0600);
    finish(&a);
}

static int forge_colliding_entries(struct transaction *transaction, void *context G_GNUC_UNUSED)
{
    GBytes *root;
    CHECK_OK(transaction_get(transaction, ROOT, record_name(TAG_INODE), &root));
    Disk__DirectoryEntry entry = DISK__DIRECTORY_ENTRY__INIT;
    entry.inode = ROOT;
    for (unsigned i = 0; i < 12; i++) {
        struct entry_name name;
        transaction_put(transaction, ROOT, entry_name(&name, 100 + i / 3, NUMBERED(i)),
                        protobuf_pack(&entry));
    }
    return 0;
}

static void names_with_one_hash_are_listed_once_whatever_the_page_size(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    CHECK_OK(transaction_run(a.client->table, &(struct call){0}, TRANSACTION_WRITE, forge_colliding_entries,
                             NULL, NULL));
    for (size_t limit = 1; limit <= 13; limit++) {
        unsigned seen = 0;
        uint64_t cursor = 0;
        for (struct listing listing = {0}; !listing.ended; g_array_unref(listing.entries)) {
            CHECK_OK(ON(&a, list, ROOT, cursor, limit, false, &listing));
            for (size_t i = 0; i < listing.entries->len; i++) {
                const struct listed *listed = &g_array_index(listing.entries, struct listed, i);
                unsigned bit = 1U << g_ascii_strtoull(listed->name + 1, NULL, 10);
                CHECK(!(seen & bit));
                seen |= bit;
                cursor = listed->cursor;
            }
        }
        CHECK(seen == (1U << 12) - 1);
    }
    finish(&a);
}

static int raise_format(struct transaction *transaction, void *context G_GNUC_UNUSED)
{
    GBytes *old;
    CHECK_OK(transaction_get(transaction, OBJECT_VOLUME, record_name(TAG_VOLUME), &old));
    Disk__Volume volume = DISK__VOLUME__INIT;
    volume.format = 77;
    transaction_put(transaction, OBJECT_VOLUME, record_name(TAG_VOLUME), protobuf_pack(&volume));
    return 0;
}

static void an_unknown_format_is_refused_by_name(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    CHECK_OK(
        transaction_run(a.client->table, &(struct call){0}, TRANSACTION_WRITE, raise_format, NULL, NULL));
    CHECK_OK(ON(&a, sync_all));
    struct sim_client *client = sim_client_open(a.cluster, (struct table_options){0});
    struct call call = {0};
    struct layer *layer;
    CHECK_ERRNO(fs_open(&(struct fs_options){.table = client->table}, &call, &layer), EPROTONOSUPPORT);
    CHECK(strstr(call.error.text, "version 77"));
    finish(&a);
}

static void a_full_volume_still_renames_and_deletes(uint64_t seed)
{
    struct sim_cluster *cluster =
        sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = 3, .capacity_bytes = 8 << 20});
    struct mounted a = mounted_open(cluster, WRITE_MODE_BACK);
    struct handle *handle = mounted_create(&a, AT(ROOT, "big"));
    static const uint8_t bytes[100000];
    struct written written;
    int rc = 0;
    for (size_t size = sizeof bytes; size > 1000; size /= 10)
        for (rc = 0; rc == 0;)
            rc = ON(&a, write, handle, 0, slice_of(bytes, size), WRITE_APPEND | WRITE_SYNC, &written);
    CHECK_ERRNO(rc, ENOSPC);
    ON(&a, release, handle);
    CHECK_OK(move(&a, AT(ROOT, "big"), AT(ROOT, "bigger"), 0));
    mounted_delete(&a, AT(ROOT, "bigger"));
    CHECK(mounted_await_only_inodes(cluster, 1));
    handle = mounted_create(&a, AT(ROOT, "new"));
    mounted_write(&a, handle, 0, slice_of(bytes, sizeof bytes));
    ON(&a, release, handle);
    finish(&a);
}

/* ---- Round trips ---- */

enum { FILES = 500, TRIPS_MAX = 20 };

static uint64_t trips(struct mounted *mount)
{
    struct table_counters counters = mounted_counters(mount);
    return counters.reads + counters.changes;
}

static void visit(struct mounted *mount, uint64_t directory, const char *name, unsigned action)
{
    uint64_t inode = mounted_find(mount, AT(directory, name));
    CHECK(inode != 0);
    if (action == 1) {
        struct handle *handle = mounted_open_file(mount, inode);
        CHECK(mounted_holds(mount, handle, 0, slice_of_text(name)));
        CHECK_OK(ON(mount, flush, handle, 1));
        ON(mount, release, handle);
    } else if (action == 2) {
        mounted_delete(mount, AT(directory, name));
    }
}

static void stat_read_or_unlink_of_a_whole_directory_takes_few_round_trips(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    uint64_t directory = mounted_make(&a, AT(ROOT, "d"), DIRECTORY);
    world_run_for(a.cluster->world, 500); /* For the credit to buffer against. */
    uint64_t before = trips(&a);
    for (unsigned i = 0; i < FILES; i++) {
        struct handle *handle = mounted_create(&a, AT(directory, NUMBERED(i)));
        mounted_write(&a, handle, 0, slice_of_text(NUMBERED(i)));
        ON(&a, release, handle);
    }
    CHECK_OK(ON(&a, sync_all));
    CHECK(trips(&a) - before <= TRIPS_MAX);

    for (unsigned action = 0; action < 3; action++) {
        mounted_close(&a);
        a = mounted_open(a.cluster, WRITE_MODE_BACK);
        before = trips(&a);
        for (unsigned i = 0; i < FILES; i++)
            visit(&a, directory, NUMBERED(i * 7 % FILES), action);
        CHECK_OK(ON(&a, sync_all));
        CHECK(trips(&a) - before <= TRIPS_MAX);
    }
    CHECK(mounted_await_only_inodes(a.cluster, 2));
    finish(&a);
}

// NOLINTNEXTLINE(misc-no-recursion): the trees are shallow.
static unsigned walk(struct mounted *mount, uint64_t directory, bool deleting)
{
    struct listing listing;
    CHECK_OK(ON(mount, list, directory, 0, 1000, true, &listing));
    g_autoptr(GArray) entries = listing.entries;
    unsigned count = entries->len;
    for (size_t i = 0; i < entries->len; i++) {
        const struct listed *listed = &g_array_index(entries, struct listed, i);
        if (S_ISDIR(listed->attributes.mode))
            count += walk(mount, listed->attributes.inode, deleting);
        if (deleting)
            mounted_delete(mount, AT(directory, listed->name));
    }
    return count;
}

static void walking_or_removing_a_tree_takes_few_round_trips_per_directory(uint64_t seed)
{
    enum { DIRECTORIES = 20, EACH = 50 };
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    for (unsigned i = 0; i < DIRECTORIES; i++) {
        uint64_t directory = mounted_make(&a, AT(ROOT, NUMBERED(i)), DIRECTORY);
        for (unsigned j = 0; j < EACH; j++)
            mounted_make(&a, AT(directory, NUMBERED(j)), REGULAR);
    }
    for (int deleting = 0; deleting < 2; deleting++) {
        mounted_close(&a);
        a = mounted_open(a.cluster, WRITE_MODE_BACK);
        uint64_t before = trips(&a);
        CHECK(walk(&a, ROOT, deleting) == DIRECTORIES * (EACH + 1));
        CHECK_OK(ON(&a, sync_all));
        CHECK(trips(&a) - before <= (uint64_t)DIRECTORIES * (deleting ? 7 : 3));
    }
    CHECK(mounted_await_only_inodes(a.cluster, 1));
    finish(&a);
}

/* ---- Several mounts ---- */

static void a_file_unlinked_elsewhere_lasts_until_its_last_close(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    struct mounted b = mounted_open(a.cluster, WRITE_MODE_BACK);
    struct handle *handle = mounted_create(&b, AT(ROOT, "f"));
    mounted_write(&b, handle, 0, slice_of_text("kept"));
    mounted_delete(&a, AT(ROOT, "f"));
    CHECK_OK(ON(&a, sync_all));
    world_run_for(a.cluster->world, 3 * (uint64_t)SWEEP_EVERY_MS);
    mounted_write(&b, handle, 4, slice_of_text(" on"));
    CHECK(mounted_holds(&b, handle, 0, slice_of_text("kept on")));
    uint64_t inode = handle->inode;
    ON(&b, release, handle);
    mounted_close(&b);
    CHECK_ERRNO(ON(&a, get_attributes, inode, &(struct attributes){0}), ESTALE);
    CHECK(mounted_await_only_inodes(a.cluster, 1));
    finish(&a);
}

static void the_orphans_of_a_dead_mount_are_swept(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    struct mounted b = mounted_open(a.cluster, WRITE_MODE_BACK);
    static const uint8_t bytes[300000];
    struct handle *handle = mounted_create(&b, AT(ROOT, "f"));
    mounted_write(&b, handle, 0, slice_of(bytes, sizeof bytes));
    mounted_delete(&b, AT(ROOT, "f"));
    CHECK_OK(ON(&b, sync_all));
    sim_client_isolate(b.cluster, b.client);
    ON(&b, release, handle);
    mounted_kill(&b);
    CHECK(mounted_census(a.cluster).orphans == 1);
    CHECK(mounted_await_only_inodes(a.cluster, 1));
    finish(&a);
}

struct racer {
    struct mounted mount;
    const uint64_t *directories;
    const bool *stop;
    unsigned successes;
};

static void open_target_again_and_again(void *context)
{
    struct racer *racer = context;
    while (!*racer->stop) {
        uint64_t inode = mounted_find(&racer->mount, AT(ROOT, "target"));
        host_sleep(racer->mount.client->host, world_random(racer->mount.cluster->world, 40));
        struct handle *handle = mounted_open_file(&racer->mount, inode);
        CHECK(mounted_holds(&racer->mount, handle, 0, slice_of_text("whole")));
        ON(&racer->mount, release, handle);
        racer->successes++;
    }
}

static void a_file_replaced_by_rename_can_always_be_opened(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    bool stop = false;
    struct racer reader = {.mount = mounted_open(a.cluster, WRITE_MODE_BACK), .stop = &stop};
    struct task *task = NULL;
    for (int round = 0; round < 150; round++) {
        struct handle *handle = mounted_create(&a, AT(ROOT, "new"));
        mounted_write(&a, handle, 0, slice_of_text("whole"));
        ON(&a, release, handle);
        CHECK_OK(move(&a, AT(ROOT, "new"), AT(ROOT, "target"), 0));
        task = task ? task : host_spawn(reader.mount.client->host, open_target_again_and_again, &reader);
        host_sleep(a.client->host, world_random(a.cluster->world, 40));
    }
    stop = true;
    host_join(reader.mount.client->host, task);
    CHECK(reader.successes > 20);
    mounted_close(&reader.mount);
    mounted_delete(&a, AT(ROOT, "target"));
    CHECK(mounted_await_only_inodes(a.cluster, 1));
    finish(&a);
}

enum { MOVABLE = 6 };

static void move_directories_about(void *context)
{
    struct racer *racer = context;
    struct world *world = racer->mount.cluster->world;
    for (int round = 0; round < 40; round++) {
        unsigned which = (unsigned)world_random(world, MOVABLE);
        uint64_t to = racer->directories[world_random(world, MOVABLE + 1)];
        struct listing listing;
        CHECK_OK(ON(&racer->mount, list, racer->directories[which], 0, 1, false, &listing));
        g_array_unref(listing.entries);
        int rc = move(&racer->mount, AT(listing.parent, NUMBERED(which)), AT(to, NUMBERED(which)), 0);
        CHECK(rc == 0 || rc == EINVAL || rc == ENOENT);
        racer->successes += rc == 0;
    }
}

static void directories_moved_at_once_form_no_cycle(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_BACK);
    uint64_t directories[MOVABLE + 1] = {[MOVABLE] = ROOT};
    for (unsigned i = 0; i < MOVABLE; i++)
        directories[i] = mounted_make(&a, AT(ROOT, NUMBERED(i)), DIRECTORY);
    CHECK_OK(ON(&a, sync_all));
    struct racer racers[3];
    struct task *tasks[3];
    for (unsigned i = 0; i < 3; i++)
        racers[i] =
            (struct racer){.mount = mounted_open(a.cluster, WRITE_MODE_BACK), .directories = directories};
    for (unsigned i = 0; i < 3; i++)
        tasks[i] = host_spawn(racers[i].mount.client->host, move_directories_about, &racers[i]);
    for (unsigned i = 0; i < 3; i++) {
        host_join(racers[i].mount.client->host, tasks[i]);
        CHECK(racers[i].successes > 0);
        mounted_close(&racers[i].mount);
    }
    CHECK(walk(&a, ROOT, true) == MOVABLE);
    CHECK(mounted_stat(&a, ROOT).links == 2);
    finish(&a);
}

static void close_mode_keeps_a_closed_file_through_the_death_of_its_mount(uint64_t seed)
{
    struct mounted a = mounted_open(cluster_new(seed), WRITE_MODE_CLOSE);
    struct handle *handle = mounted_create(&a, AT(mounted_make(&a, AT(ROOT, "d"), DIRECTORY), "f"));
    mounted_write(&a, handle, 0, slice_of_text("closed"));
    CHECK_OK(ON(&a, flush, handle, 1));
    ON(&a, release, handle);
    mounted_kill(&a);
    a = mounted_open(a.cluster, WRITE_MODE_BACK);
    handle = mounted_open_file(&a, mounted_find(&a, AT(mounted_find(&a, AT(ROOT, "d")), "f")));
    CHECK(mounted_holds(&a, handle, 0, slice_of_text("closed")));
    ON(&a, release, handle);
    finish(&a);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(names_fail_and_count_links_as_on_a_local_disk, 2),
        SCENARIO(rename_obeys_its_flags_and_refuses_what_would_break_the_tree, 3),
        SCENARIO(xattrs_and_link_targets_keep_their_limits_and_go_with_their_inode, 2),
        SCENARIO(new_files_take_group_and_acl_from_their_directory, 1),
        SCENARIO(names_with_one_hash_are_listed_once_whatever_the_page_size, 1),
        SCENARIO(an_unknown_format_is_refused_by_name, 1),
        SCENARIO(a_full_volume_still_renames_and_deletes, 2),
        SCENARIO(stat_read_or_unlink_of_a_whole_directory_takes_few_round_trips, 2),
        SCENARIO(walking_or_removing_a_tree_takes_few_round_trips_per_directory, 2),
        SCENARIO(a_file_unlinked_elsewhere_lasts_until_its_last_close, 5),
        SCENARIO(the_orphans_of_a_dead_mount_are_swept, 5),
        SCENARIO(a_file_replaced_by_rename_can_always_be_opened, 10),
        SCENARIO(directories_moved_at_once_form_no_cycle, 15),
        SCENARIO(close_mode_keeps_a_closed_file_through_the_death_of_its_mount, 5),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
