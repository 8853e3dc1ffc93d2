/* One suite for the memory store and the disk store, and what only a disk can get wrong. */
#include "unit/testing.h"

#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/resource.h>

#include "store/store.h"
#include "unit/scratch.h"

#define TEXT slice_of_text

static struct {
    void *scratch;
    struct store *store;
    struct error error;
    struct rlimit file_size;
} the;

/* Valid until the next call but one. */
static const char *path(const char *name)
{
    static char paths[2][PATH_MAX];
    static unsigned turn;
    char *result = paths[turn++ % 2];
    g_snprintf(result, PATH_MAX, "%s/%s", (char *)the.scratch, name);
    return result;
}

static int set_up_memory(void **state G_GNUC_UNUSED)
{
    the.store = store_open_memory();
    return getrlimit(RLIMIT_FSIZE, &the.file_size) | scratch_setup(&the.scratch);
}

static int set_up_disk(void **state G_GNUC_UNUSED)
{
    if (getrlimit(RLIMIT_FSIZE, &the.file_size) != 0 || scratch_setup(&the.scratch) != 0)
        return -1;
    return store_open_disk(path("store"), true, &the.store, &the.error);
}

static void close_store(void)
{
    store_close(g_steal_pointer(&the.store));
}

static int tear_down(void **state G_GNUC_UNUSED)
{
    setrlimit(RLIMIT_FSIZE, &the.file_size);
    close_store();
    return scratch_teardown(&the.scratch);
}

static void reopen(const char *name)
{
    close_store();
    if (store_open_disk(path(name), false, &the.store, &the.error) != 0)
        fail_msg("%s", the.error.text);
}

static int try_put(const char *key, const char *value)
{
    struct error error;
    struct store_changes *changes = store_changes_new();
    store_changes_put(changes, TEXT(key), TEXT(value));
    int rc = store_write(the.store, changes, &error);
    store_changes_free(changes);
    return rc;
}

static void put(const char *key, const char *value)
{
    assert_int_equal(try_put(key, value), 0);
}

static void put_and_sync(const char *key, const char *value)
{
    put(key, value);
    assert_int_equal(store_sync(the.store, &the.error), 0);
}

/* Lists entries as "key=value ", and stops after the value "stop". */
static bool list_entry(void *listing, struct slice key, struct slice value)
{
    g_string_append_c(g_string_append_len(listing, (const char *)key.data, (gssize)key.size), '=');
    g_string_append_c(g_string_append_len(listing, (const char *)value.data, (gssize)value.size), ' ');
    return !slice_equal(value, TEXT("stop"));
}

static void expect_range(struct store_snapshot *snapshot, const char *from, const char *to, const char *text)
{
    g_autoptr(GString) listing = g_string_new(NULL);
    assert_int_equal(store_scan(the.store, snapshot, TEXT(from), TEXT(to), list_entry, listing, &the.error),
                     0);
    assert_string_equal(listing->str, text);
}

static void expect_entries(const char *text)
{
    expect_range(NULL, "", "\xff", text);
}

static int put_block(const char *name, const char *text)
{
    g_autoptr(GBytes) content = slice_copy(TEXT(text));
    return store_block_put(the.store, TEXT(name), content, &the.error);
}

static void expect_block(const char *name, size_t offset, size_t size, const char *text)
{
    g_autoptr(GBytes) content = NULL;
    int rc = store_block_read(the.store, TEXT(name), offset, size, &content, &the.error);
    assert_int_equal(rc, text ? 0 : ENOENT);
    assert_true(!text || slice_equal(slice_of_bytes(content), TEXT(text)));
}

/* ---- Both drivers ---- */

static void changes_apply_in_order_and_are_emptied(void **state G_GNUC_UNUSED)
{
    struct store_changes *changes = store_changes_new();
    for (const char *key = "abcdef"; *key; key++)
        store_changes_put(changes, slice_of(key, 1), TEXT("1"));
    store_changes_delete(changes, TEXT("a"));
    store_changes_delete_range(changes, TEXT("c"), TEXT("e"));
    store_changes_delete_range(changes, TEXT("z"), TEXT("a"));
    store_changes_put(changes, TEXT("d"), TEXT("2"));
    assert_int_equal(store_write(the.store, changes, &the.error), 0);
    expect_entries("b=1 d=2 e=1 f=1 ");
    put("b", "3");
    assert_int_equal(store_write(the.store, changes, &the.error), 0);
    expect_entries("b=3 d=2 e=1 f=1 ");
    store_changes_free(changes);
}

static void an_empty_value_is_not_a_missing_one(void **state G_GNUC_UNUSED)
{
    g_autoptr(GBytes) value = NULL;
    the.error.code = 0;
    assert_int_equal(store_get(the.store, TEXT("key"), &value, &the.error), ENOENT);
    assert_int_equal(the.error.code, 0);
    put("key", "");
    assert_int_equal(store_get(the.store, TEXT("key"), &value, &the.error), 0);
    assert_int_equal(g_bytes_get_size(value), 0);
}

static void a_scan_keeps_its_bounds_and_stops_when_told(void **state G_GNUC_UNUSED)
{
    put("\x80", "4");
    put("b", "stop");
    put("ab", "2");
    put("a", "1");
    expect_range(NULL, "a", "b", "a=1 ab=2 ");
    expect_range(NULL, "aa", "\xff", "ab=2 b=stop ");
    expect_range(NULL, "c", "\xff", "\x80=4 ");
    expect_range(NULL, "b", "a", "");
}

static bool list_what_it_points_to(void *listing, struct slice key, struct slice value)
{
    g_autoptr(GBytes) target = NULL;
    assert_int_equal(store_get(the.store, value, &target, &the.error), 0);
    return list_entry(listing, key, slice_of_bytes(target));
}

static void a_visitor_may_read_the_store(void **state G_GNUC_UNUSED)
{
    put("a", "b");
    put("b", "a");
    g_autoptr(GString) listing = g_string_new(NULL);
    assert_int_equal(
        store_scan(the.store, NULL, TEXT("a"), TEXT("z"), list_what_it_points_to, listing, &the.error), 0);
    assert_string_equal(listing->str, "a=a b=b ");
}

static void a_snapshot_does_not_see_later_writes(void **state G_GNUC_UNUSED)
{
    put("a", "1");
    struct store_snapshot *snapshot = store_snapshot_acquire(the.store);
    put("a", "2");
    put("b", "2");
    expect_range(snapshot, "", "z", "a=1 ");
    store_snapshot_release(the.store, snapshot);
    expect_entries("a=2 b=2 ");
}

static void a_block_is_read_in_any_part_replaced_and_deleted(void **state G_GNUC_UNUSED)
{
    g_autofree char *longest = g_strnfill(64, '/');
    g_autofree char *large = g_strnfill(4 << 20, 'x');
    assert_int_equal(put_block(longest, large), 0);
    assert_int_equal(put_block(".", "old"), 0);
    assert_int_equal(put_block(".", "0123456789"), 0);
    expect_block(longest, 0, SIZE_MAX, large);
    expect_block(".", 2, 3, "234");
    expect_block(".", 8, 4096, "89");
    expect_block(".", 11, 1, "");
    expect_block(".", SIZE_MAX, 1, "");
    for (int twice = 0; twice < 2; twice++)
        assert_int_equal(store_block_delete(the.store, TEXT("."), &the.error), 0);
    expect_block(".", 0, 1, NULL);

    struct store_room room;
    assert_int_equal(store_room(the.store, &room, &the.error), 0);
    assert_true(room.free_bytes > 0 && room.free_bytes + (4 << 20) <= room.total_bytes);
}

static gpointer sync_until_told(gpointer stop)
{
    struct error error;
    int rc = 0;
    while (rc == 0 && !*(atomic_bool *)stop)
        rc = store_sync(the.store, &error);
    return GINT_TO_POINTER(rc);
}

static bool count_entry(void *count, struct slice key G_GNUC_UNUSED, struct slice value G_GNUC_UNUSED)
{
    ++*(unsigned *)count;
    return true;
}

static void writes_go_on_while_another_thread_syncs(void **state G_GNUC_UNUSED)
{
    enum { WRITES = 5000 }; /* Enough to fill several logs. */
    atomic_bool stop = false;
    GThread *syncer = g_thread_new("syncer", sync_until_told, &stop);
    g_autofree char *value = g_strnfill(4096, 'v');
    int rc = 0;
    for (unsigned i = 0; i < WRITES && rc == 0; i++) {
        g_autofree char *key = g_strdup_printf("%u", i);
        rc = try_put(key, value);
    }
    stop = true;
    assert_null(g_thread_join(syncer));
    assert_int_equal(rc, 0);
    unsigned count = 0;
    assert_int_equal(store_scan(the.store, NULL, TEXT(""), TEXT("z"), count_entry, &count, &the.error), 0);
    assert_int_equal(count, WRITES);
}

/* ---- The disk ---- */

/* Runs a shell command in the scratch folder and returns its output. */
static char *shell(const char *command)
{
    char *output = NULL;
    int status = -1;
    const char *arguments[] = {"/bin/sh", "-ec", command, NULL};
    assert_true(
        g_spawn_sync(the.scratch, (char **)arguments, NULL, 0, NULL, NULL, &output, NULL, &status, NULL));
    assert_int_equal(status, 0);
    return output;
}

static void run(const char *command)
{
    g_free(shell(command));
}

static void what_was_synced_survives_a_crash_and_half_written_blocks_do_not(void **state G_GNUC_UNUSED)
{
    put_and_sync("a", "1");
    assert_int_equal(put_block("name", "content"), 0);
    run("cp -r store crashed; echo half > crashed/blocks/incoming/1");
    reopen("crashed");
    expect_entries("a=1 ");
    expect_block("name", 0, 100, "content");
    run("test ! -e crashed/blocks/incoming/1");
}

static void a_torn_log_loses_only_its_last_write(void **state G_GNUC_UNUSED)
{
    put_and_sync("a", "1");
    put_and_sync("b", "2");
    run("cp -r store crashed; truncate -s -3 crashed/entries/*.log");
    reopen("crashed");
    put_and_sync("c", "3");
    reopen("crashed");
    expect_entries("a=1 c=3 ");
}

/* Leaves stores as a crash just after the start of a new log would: "whole" has a and b in one log and c in
 * the next, and the others have lost b. */
static void crash_with_two_logs(void)
{
    put_and_sync("a", "1");
    run("cp -r store cut; cp -r store zeroed; truncate -s +100 zeroed/entries/*.log");
    put_and_sync("b", "2");
    run("cp -r store whole");
    reopen("store");
    put_and_sync("c", "3");
    run("for to in whole cut zeroed; do cp -n store/entries/*.log $to/entries; done;"
        "test $(ls whole/entries/*.log | wc -l) = 2");
}

static void a_later_log_is_replayed_only_if_the_one_before_it_is_whole(void **state G_GNUC_UNUSED)
{
    crash_with_two_logs();
    reopen("whole");
    expect_entries("a=1 b=2 c=3 ");
    reopen("zeroed");
    expect_entries("a=1 ");
    reopen("cut");
    expect_entries("a=1 ");
    put_and_sync("d", "4");
    reopen("cut");
    expect_entries("a=1 d=4 ");
}

static void a_stale_log_that_was_never_deleted_hides_nothing(void **state G_GNUC_UNUSED)
{
    put_and_sync("a", "1");
    run("mkdir logs; cp store/entries/*.log logs");
    reopen("store");
    put_and_sync("b", "2");
    reopen("store");
    put_and_sync("c", "3");
    run("cp -r store crashed; cp logs/* crashed/entries");
    reopen("crashed");
    expect_entries("a=1 b=2 c=3 ");
}

static void an_unknown_version_is_refused_by_name_and_untouched(void **state G_GNUC_UNUSED)
{
    static const char describe[] = "find store -printf '%p %s %T@\\n'";
    close_store();
    run("echo 'shoal store 99' > store/FORMAT; touch store/blocks/incoming/1");
    g_autofree char *before = shell(describe);
    assert_int_equal(store_open_disk(path("store"), true, &the.store, &the.error), EPROTONOSUPPORT);
    assert_non_null(strstr(the.error.text, "\"shoal store 99\""));
    g_autofree char *after = shell(describe);
    assert_string_equal(before, after);
}

static void a_second_opener_is_refused(void **state G_GNUC_UNUSED)
{
    struct store *second = NULL;
    assert_int_equal(store_open_disk(path("store"), true, &second, &the.error), EBUSY);
    put_and_sync("a", "1");
}

static void a_missing_store_is_not_created_unasked_nor_a_lost_part_replaced(void **state G_GNUC_UNUSED)
{
    close_store();
    assert_int_equal(store_open_disk(path("absent"), false, &the.store, &the.error), ENOENT);
    run("test ! -e absent; cp -r store other; rm -r store/entries/* other/blocks");
    assert_int_equal(store_open_disk(path("store"), true, &the.store, &the.error), EIO);
    assert_int_equal(store_open_disk(path("other"), true, &the.store, &the.error), EIO);
}

static void damaged_entries_are_an_error_and_not_an_absence(void **state G_GNUC_UNUSED)
{
    put_and_sync("key", "value");
    reopen("store");
    close_store();
    run("printf X | dd of=$(ls store/entries/*.sst) bs=1 seek=4 conv=notrunc status=none");
    reopen("store");
    g_autoptr(GBytes) value = NULL;
    unsigned count = 0;
    assert_int_equal(store_get(the.store, TEXT("key"), &value, &the.error), EIO);
    assert_int_equal(store_scan(the.store, NULL, TEXT(""), TEXT("z"), count_entry, &count, &the.error), EIO);
}

/* Makes every write beyond a file's third byte fail. */
static void limit_files(bool limited)
{
    signal(SIGXFSZ, SIG_IGN);
    struct rlimit limit = {limited ? 3 : the.file_size.rlim_cur, the.file_size.rlim_max};
    assert_int_equal(setrlimit(RLIMIT_FSIZE, &limit), 0);
}

static void a_block_that_does_not_fit_leaves_the_old_one_and_breaks_nothing(void **state G_GNUC_UNUSED)
{
    assert_int_equal(put_block("name", "old"), 0);
    limit_files(true);
    int rc = put_block("name", "too long");
    limit_files(false);
    assert_int_equal(rc, EFBIG);
    expect_block("name", 0, 100, "old");
    run("test -z \"$(ls store/blocks/incoming)\"");
    put_and_sync("a", "1");
}

static void a_store_stays_broken_after_one_failed_sync(void **state G_GNUC_UNUSED)
{
    put_and_sync("a", "1");
    put("b", "2");
    limit_files(true);
    int rc = store_sync(the.store, &the.error);
    limit_files(false);
    assert_int_equal(rc, EIO);
    assert_int_equal(store_sync(the.store, &the.error), EIO);
    assert_int_equal(try_put("c", "3"), EIO);
    assert_int_equal(put_block("name", "content"), EIO);
    assert_non_null(strstr(the.error.text, "File too large"));
    reopen("store");
    expect_range(NULL, "a", "b", "a=1 ");
}

#define ON_DISK(test) ((struct CMUnitTest){#test " (disk)", test, set_up_disk, tear_down, NULL})
#define ON_BOTH(test)                                                                                        \
    ((struct CMUnitTest){#test " (memory)", test, set_up_memory, tear_down, NULL}), ON_DISK(test)

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH(changes_apply_in_order_and_are_emptied),
        ON_BOTH(an_empty_value_is_not_a_missing_one),
        ON_BOTH(a_scan_keeps_its_bounds_and_stops_when_told),
        ON_BOTH(a_visitor_may_read_the_store),
        ON_BOTH(a_snapshot_does_not_see_later_writes),
        ON_BOTH(a_block_is_read_in_any_part_replaced_and_deleted),
        ON_BOTH(writes_go_on_while_another_thread_syncs),
        ON_DISK(what_was_synced_survives_a_crash_and_half_written_blocks_do_not),
        ON_DISK(a_torn_log_loses_only_its_last_write),
        ON_DISK(a_later_log_is_replayed_only_if_the_one_before_it_is_whole),
        ON_DISK(a_stale_log_that_was_never_deleted_hides_nothing),
        ON_DISK(an_unknown_version_is_refused_by_name_and_untouched),
        ON_DISK(a_second_opener_is_refused),
        ON_DISK(a_missing_store_is_not_created_unasked_nor_a_lost_part_replaced),
        ON_DISK(damaged_entries_are_an_error_and_not_an_absence),
        ON_DISK(a_block_that_does_not_fit_leaves_the_old_one_and_breaks_nothing),
        ON_DISK(a_store_stays_broken_after_one_failed_sync),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
