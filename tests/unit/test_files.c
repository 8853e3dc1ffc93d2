/* Small durable files and folders. */
#include "unit/testing.h"

#include <errno.h>
#include <sys/stat.h>

#include "base/files.h"
#include "unit/scratch.h"

static mode_t mode_of(const char *path)
{
    struct stat status;
    assert_int_equal(stat(path, &status), 0);
    return status.st_mode & 07777;
}

static unsigned count_entries(const char *folder)
{
    g_autoptr(GDir) listing = g_dir_open(folder, 0, NULL);
    unsigned count = 0;
    while (g_dir_read_name(listing))
        count++;
    return count;
}

static void a_file_is_replaced_with_its_mode_and_read_up_to_a_bound(void **state)
{
    g_autofree char *path = g_build_filename(*state, "file", NULL);
    g_autofree char *text = g_strnfill(8192, 'x');
    struct error error;
    assert_int_equal(file_write(path, slice_of_text("old"), 0666, &error), 0);
    assert_int_equal(mode_of(path), 0666);
    assert_int_equal(file_write(path, slice_of_text(text), 0600, &error), 0);
    assert_int_equal(mode_of(path), 0600);
    assert_int_equal(count_entries(*state), 1);

    g_autoptr(GBytes) content = NULL;
    assert_int_equal(file_read(path, 8191, &content, &error), EFBIG);
    assert_int_equal(file_read("/dev/zero", 100, &content, &error), EFBIG);
    assert_int_equal(file_read(*state, 100, &content, &error), EISDIR);
    assert_int_equal(file_read(path, 8192, &content, &error), 0);
    assert_string_equal(g_bytes_get_data(content, NULL), text);
}

static void a_failed_write_names_the_path_and_leaves_nothing(void **state)
{
    g_autofree char *path = g_build_filename(*state, "folder", NULL);
    struct error error;
    assert_int_equal(folder_make(path, 0700, &error), 0);
    assert_int_equal(file_write(path, slice_of_text("x"), 0600, &error), EISDIR);
    assert_non_null(strstr(error.text, path));
    assert_int_equal(count_entries(*state), 1);
}

static void a_folder_is_made_with_its_parents_but_not_over_a_file(void **state)
{
    g_autofree char *path = g_strconcat(*state, "/a/b/c/", NULL);
    g_autofree char *file = g_strconcat(path, "file", NULL);
    struct error error;
    assert_int_equal(folder_make(path, 0700, &error), 0);
    assert_int_equal(folder_make(path, 0755, &error), 0);
    assert_int_equal(mode_of(path), 0700);
    assert_int_equal(file_write(file, slice_of(NULL, 0), 0600, &error), 0);
    assert_int_equal(folder_make(file, 0700, &error), ENOTDIR);
}

#define scratch_test(test) cmocka_unit_test_setup_teardown(test, scratch_setup, scratch_teardown)

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(a_file_is_replaced_with_its_mode_and_read_up_to_a_bound),
        scratch_test(a_failed_write_names_the_path_and_leaves_nothing),
        scratch_test(a_folder_is_made_with_its_parents_but_not_over_a_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
