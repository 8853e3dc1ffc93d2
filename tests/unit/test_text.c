/* Errors and log lines keep users' text readable and on one line. */
#include "unit/testing.h"

#include <errno.h>
#include <glib.h>

#include "base/error.h"
#include "base/log.h"

static void an_error_lists_its_causes_from_the_outside_in(void **state G_GNUC_UNUSED)
{
    struct error error;
    error_set(&error, EIO, "checksum mismatch");
    assert_int_equal(error_wrap(&error, "read inode %d", 42), EIO);
    assert_string_equal(error.text, "read inode 42: checksum mismatch");
}

static void a_name_cannot_forge_a_log_line(void **state G_GNUC_UNUSED)
{
    g_autofree char *escaped = log_escape("caf\xc3\xa9\n\x1b[0m\xff");
    assert_string_equal(escaped, "caf\xc3\xa9\\x0a\\x1b[0m\\xff");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_error_lists_its_causes_from_the_outside_in),
        cmocka_unit_test(a_name_cannot_forge_a_log_line),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
