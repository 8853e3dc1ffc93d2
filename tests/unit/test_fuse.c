/* The rules of the kernel's caches that front/fuse_cache.h relies on, each against the running kernel. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "unit/puppet_mount.h"
#include "unit/testing.h"

enum { ROUNDS = 2000, READERS = 3, PAGE = 4096 };

static struct puppet_mount *mount_of(void **state)
{
    if (!*state)
        skip(); /* It needs root and /dev/fuse. */
    return *state;
}

static uint64_t add_file(struct puppet_mount *mount, const char *name, const char *content)
{
    uint64_t inode = puppet_add(mount, LAYER_ROOT, name, S_IFREG | 0644);
    puppet_fill(mount, inode, slice_of_text(content));
    return inode;
}

static int open_file(struct puppet_mount *mount, const char *name, int flags)
{
    int fd = openat(mount->root, name, flags, 0644);
    assert_true(fd >= 0);
    return fd;
}

static void assert_content(int fd, const char *expected)
{
    char content[64] = "";
    assert_int_equal(pread(fd, content, sizeof content - 1, 0), strlen(expected));
    assert_string_equal(content, expected);
}

/* -1 if there is no such file. */
static int permissions_of(struct puppet_mount *mount, const char *name)
{
    struct stat status;
    return fstatat(mount->root, name, &status, 0) == 0 ? (int)(status.st_mode & 07777) : -1;
}

/* ---- Attributes and entries ---- */

static void attributes_are_cached_until_they_are_recalled(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    uint64_t inode = add_file(mount, "file", "");
    int fd = open_file(mount, "file", O_PATH);
    struct stat status;
    for (uint32_t round = 0; round < ROUNDS; round++) {
        puppet_chmod(mount, inode, round % 0777);
        uint64_t before = puppet_requests(mount, "getattr");
        for (int i = 0; i < 3; i++) {
            assert_int_equal(fstat(fd, &status), 0);
            assert_int_equal(status.st_mode & 07777, round % 0777);
        }
        assert_int_equal(puppet_requests(mount, "getattr") - before, 1);
    }
    close(fd);
}

static gpointer stat_file(gpointer mount)
{
    permissions_of(mount, "file");
    return NULL;
}

static void a_reply_that_a_recall_overtook_is_not_cached(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    uint64_t inode = add_file(mount, "file", "");
    puppet_hold(mount, PUPPET_LOOKUP);
    GThread *caller = g_thread_new(NULL, stat_file, mount);
    puppet_wait_until_held(mount);
    puppet_chmod(mount, inode, 0600);
    puppet_let_go(mount);
    g_thread_join(caller);
    assert_int_equal(permissions_of(mount, "file"), 0600);
}

static void present_and_absent_names_are_recalled_with_their_directory(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    uint64_t first = puppet_add(mount, LAYER_ROOT, "first", S_IFDIR | 0755);
    uint64_t second = puppet_add(mount, LAYER_ROOT, "second", S_IFDIR | 0755);
    uint64_t file = puppet_add(mount, first, "file", S_IFREG | 0644);
    assert_int_equal(permissions_of(mount, "first/file"), 0644);
    puppet_unlink(mount, file);
    assert_int_equal(permissions_of(mount, "first/file"), -1);

    assert_int_equal(permissions_of(mount, "second/file"), -1);
    puppet_add(mount, second, "file", S_IFREG | 0644);
    assert_int_equal(permissions_of(mount, "second/file"), 0644);
}

static void a_recall_leaves_a_working_directory_its_path(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    puppet_add(mount, LAYER_ROOT, "folder", S_IFDIR | 0755);
    int folder = open_file(mount, "folder", O_PATH);
    puppet_recall(mount, LAYER_ROOT);
    g_autofree char *link = g_strdup_printf("/proc/self/fd/%d", folder);
    g_autofree char *path = g_file_read_link(link, NULL);
    assert_true(g_str_has_suffix(path, "/folder"));
    close(folder);
}

static void a_renamed_entry_is_recalled_under_its_new_name(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    uint64_t inode = add_file(mount, "file", "");
    puppet_add(mount, LAYER_ROOT, "folder", S_IFDIR | 0755);
    assert_int_equal(renameat(mount->root, "file", mount->root, "folder/moved"), 0);
    puppet_unlink(mount, inode);
    assert_int_equal(permissions_of(mount, "folder/moved"), -1);
}

static gpointer append_to_new_file(gpointer context)
{
    struct puppet_mount *mount = context;
    int fd = openat(mount->root, "new", O_WRONLY | O_CREAT | O_APPEND, 0644);
    bool written = write(fd, "ours", 4) == 4;
    close(fd);
    return written ? context : NULL;
}

static void a_create_that_waits_for_another_mount_lets_it_go_first_and_opens_its_file(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    puppet_hold(mount, PUPPET_MAKE);
    GThread *creator = g_thread_new(NULL, append_to_new_file, mount);
    puppet_wait_until_held(mount);
    add_file(mount, "new", "theirs ");
    puppet_let_go(mount);
    assert_non_null(g_thread_join(creator));
    int fd = open_file(mount, "new", O_RDONLY);
    assert_content(fd, "theirs ours");
    close(fd);
}

static void a_new_file_is_recalled_before_its_handle_is_used(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    int fd = open_file(mount, "file", O_RDWR | O_CREAT);
    puppet_fill(mount, mount->last_inode, slice_of_text("theirs"));
    assert_content(fd, "theirs");
    close(fd);
}

static void writing_a_small_file_asks_for_no_xattrs_and_takes_one_write(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    static const char content[PAGE];
    int fd = open_file(mount, "file", O_WRONLY | O_CREAT);
    assert_int_equal(pwrite(fd, content, sizeof content, 100), sizeof content);
    close(fd);
    assert_int_equal(puppet_requests(mount, "getxattr"), 0);
    assert_int_equal(puppet_requests(mount, "write"), 1);
}

/* ---- Pages ---- */

static void see_changes_through_an_open_descriptor(struct puppet_mount *mount, bool without_token)
{
    static const char *const contents[] = {"one", "two", "longer", "longer still", "less", "same", "", "new"};
    uint64_t inode = add_file(mount, "file", "");
    mount->files[inode].without_token = without_token;
    int fd = open_file(mount, "file", O_RDONLY);
    for (size_t round = 0; round < ROUNDS; round++) {
        const char *content = contents[round % G_N_ELEMENTS(contents)];
        puppet_fill(mount, inode, slice_of_text(content));
        if (round % 3 == 1)
            assert_int_equal(lseek(fd, 0, SEEK_END), strlen(content));
        if (round % 3 == 2)
            assert_int_equal(permissions_of(mount, "file"), 0644);
        assert_content(fd, content);
    }
    close(fd);
}

static void an_open_descriptor_sees_changes_that_keep_the_time(void **state)
{
    see_changes_through_an_open_descriptor(mount_of(state), false);
}

static void an_open_descriptor_sees_them_without_a_token_too(void **state)
{
    see_changes_through_an_open_descriptor(mount_of(state), true);
}

static void pages_outlast_a_close_unless_the_content_changes(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    uint64_t inode = add_file(mount, "file", "one");
    mount->files[inode].without_token = true;
    for (unsigned round = 0; round < 10; round++) {
        if (round == 5)
            puppet_fill(mount, inode, slice_of_text("two"));
        int fd = open_file(mount, "file", O_RDONLY);
        assert_content(fd, round < 5 ? "one" : "two");
        close(fd);
    }
    assert_int_equal(puppet_requests(mount, "read"), 2);
}

static gpointer read_file(gpointer fd)
{
    char byte;
    return pread(*(int *)fd, &byte, 1, 0) == 1 ? fd : NULL;
}

static void a_recall_is_answered_while_a_read_holds_a_page(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    uint64_t inode = add_file(mount, "file", "one");
    int fd = open_file(mount, "file", O_RDONLY);
    puppet_hold(mount, PUPPET_READ);
    GThread *reader = g_thread_new(NULL, read_file, &fd);
    puppet_wait_until_held(mount);
    puppet_fill(mount, inode, slice_of_text("two"));
    puppet_let_go(mount);
    assert_non_null(g_thread_join(reader));
    assert_content(fd, "two");
    close(fd);
}

static void an_append_goes_after_what_another_mount_added(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    uint64_t inode = add_file(mount, "file", "a");
    mount->files[inode].without_token = true;
    int fd = open_file(mount, "file", O_RDWR | O_APPEND);
    assert_content(fd, "a");
    puppet_fill(mount, inode, slice_of_text("ab"));
    assert_int_equal(write(fd, "c", 1), 1);
    assert_content(fd, "abc");
    close(fd);
}

static void a_mapping_and_a_direct_writer_see_each_other(void **state)
{
    struct puppet_mount *mount = mount_of(state);
    add_file(mount, "file", "....");
    int writer = open_file(mount, "file", O_WRONLY);
    int fd = open_file(mount, "file", O_RDWR);
    char *mapping = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    assert_ptr_not_equal(mapping, MAP_FAILED);
    mapping[0] = 'm';
    assert_int_equal(pwrite(writer, "w", 1, 1), 1);
    assert_string_equal(mapping, "mw..");
    munmap(mapping, PAGE);
    assert_content(fd, "mw..");
    close(fd);
    close(writer);
}

/* The file is `round` counters, each of them `round`. */
struct race {
    struct puppet_mount *mount;
    atomic_uint round, reads, stale_reads;
};

static gpointer read_in_race(gpointer context)
{
    struct race *race = context;
    int fd = openat(race->mount->root, "file", O_RDONLY);
    for (unsigned round; (round = race->round) < ROUNDS; race->reads++) {
        uint32_t last = 0;
        ssize_t got = pread(fd, &last, sizeof last, (off_t)((round - 1) * sizeof last));
        race->stale_reads += got != sizeof last || last < round;
    }
    close(fd);
    return NULL;
}

static void race_readers(struct puppet_mount *mount, bool without_token)
{
    uint64_t inode = add_file(mount, "file", "");
    mount->files[inode].without_token = without_token;
    struct race race = {.mount = mount};
    GThread *readers[READERS];
    for (uint32_t round = 1, counters[ROUNDS]; round <= ROUNDS; round++) {
        for (uint32_t i = 0; i < round; i++)
            counters[i] = round;
        puppet_fill(mount, inode, slice_of(counters, round * sizeof *counters));
        race.round = round;
        for (unsigned i = 0; round == 1 && i < READERS; i++)
            readers[i] = g_thread_new(NULL, read_in_race, &race);
        for (unsigned before = race.reads; round < ROUNDS && race.reads == before;)
            g_usleep(1);
    }
    for (unsigned i = 0; i < READERS; i++)
        g_thread_join(readers[i]);
    assert_int_equal(race.stale_reads, 0);
}

static void racing_readers_of_a_growing_file_never_read_the_past(void **state)
{
    race_readers(mount_of(state), false);
}

static void racing_readers_never_read_it_without_a_token_either(void **state)
{
    race_readers(mount_of(state), true);
}

#define MOUNTED(test) cmocka_unit_test_setup_teardown(test, puppet_setup, puppet_teardown)

int main(void)
{
    const struct CMUnitTest tests[] = {
        MOUNTED(attributes_are_cached_until_they_are_recalled),
        MOUNTED(a_reply_that_a_recall_overtook_is_not_cached),
        MOUNTED(present_and_absent_names_are_recalled_with_their_directory),
        MOUNTED(a_recall_leaves_a_working_directory_its_path),
        MOUNTED(a_renamed_entry_is_recalled_under_its_new_name),
        MOUNTED(a_create_that_waits_for_another_mount_lets_it_go_first_and_opens_its_file),
        MOUNTED(a_new_file_is_recalled_before_its_handle_is_used),
        MOUNTED(writing_a_small_file_asks_for_no_xattrs_and_takes_one_write),
        MOUNTED(an_open_descriptor_sees_changes_that_keep_the_time),
        MOUNTED(an_open_descriptor_sees_them_without_a_token_too),
        MOUNTED(pages_outlast_a_close_unless_the_content_changes),
        MOUNTED(a_recall_is_answered_while_a_read_holds_a_page),
        MOUNTED(an_append_goes_after_what_another_mount_added),
        MOUNTED(a_mapping_and_a_direct_writer_see_each_other),
        MOUNTED(racing_readers_of_a_growing_file_never_read_the_past),
        MOUNTED(racing_readers_never_read_it_without_a_token_either),
    };
    setvbuf(stdout, NULL, _IOLBF, 0); /* Or each child would print the buffer again. */
    return cmocka_run_group_tests(tests, NULL, NULL);
}
