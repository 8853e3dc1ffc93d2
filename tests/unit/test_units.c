/* Sizes and durations as people write them. */
#include "unit/testing.h"

#include <errno.h>
#include <glib.h>
#include <string.h>

#include "base/units.h"

struct example {
    const char *text;
    uint64_t value;
};
typedef int parser(const char *text, uint64_t *value, struct error *error);

static void assert_reads(parser *parse, struct example example)
{
    uint64_t value = 1;
    struct error error;
    if (parse(example.text, &value, &error) != 0)
        fail_msg("%s", error.text);
    assert_int_equal(value, example.value);
}

static void assert_refuses(parser *parse, const char *text, int code, const char *cause)
{
    uint64_t value;
    struct error error;
    if (parse(text, &value, &error) != code || !strstr(error.text, cause) || !strstr(error.text, text))
        fail_msg("\"%s\" should be refused with \"%s\"", text, cause);
}

static void sizes_are_read_however_they_are_spelled(void **state G_GNUC_UNUSED)
{
    const struct example examples[] = {
        {"0", 0},
        {"4096", 4096},
        {"64M", 64 << 20},
        {" 64 mb ", 64 << 20},
        {"2GiB", 2ULL << 30},
        {"1.5T", 3ULL << 39},
        {"1,5 GiB", 3ULL << 29},
        {"1,5\u00a0GiB", 3ULL << 29},
        {".5k", 512},
        {"0.125K", 128},
        {"12 bytes", 12},
        {"7E", 7ULL << 60},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(examples); i++)
        assert_reads(size_parse, examples[i]);
}

static void durations_are_read_however_they_are_spelled(void **state G_GNUC_UNUSED)
{
    const struct example examples[] = {
        {"0", 0},        {"500ms", 500},      {"10s", 10000},      {"5M", 300000},
        {"1,5 s", 1500}, {"30d", 2592000000}, {"1h 30m", 5400000}, {"2 Minutes", 120000},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(examples); i++)
        assert_reads(duration_parse, examples[i]);
}

static void what_is_unclear_or_too_large_is_refused_with_the_reason(void **state G_GNUC_UNUSED)
{
    const char *no_sizes[] = {"", "M", "-1", "1.5", "1.", "1x", "1G 5M", "1 000", "1e3", "\xff"};
    for (size_t i = 0; i < G_N_ELEMENTS(no_sizes); i++)
        assert_refuses(size_parse, no_sizes[i], EINVAL, "is not a size");
    const char *no_durations[] = {"", "10", "1h30", "1s1h", "0.5ms", "1y"};
    for (size_t i = 0; i < G_N_ELEMENTS(no_durations); i++)
        assert_refuses(duration_parse, no_durations[i], EINVAL, "is not a duration");
    assert_refuses(size_parse, "1,000", EINVAL, "ambiguous");
    assert_refuses(size_parse, "1.024 M", EINVAL, "ambiguous");
    assert_refuses(duration_parse, "1,000ms", EINVAL, "ambiguous");
    assert_refuses(size_parse, "8E", ERANGE, "too large");
    assert_refuses(size_parse, "18446744073709551617", ERANGE, "too large");
    assert_refuses(duration_parse, "999999999999d", ERANGE, "too large");
}

static void values_are_printed_for_people_or_exactly(void **state G_GNUC_UNUSED)
{
    assert_string_equal(size_format(1023).text, "1023 B");
    assert_string_equal(size_format(3ULL << 29).text, "1.5 GiB");
    assert_string_equal(size_format((1 << 20) - 1).text, "1 MiB");
    assert_string_equal(size_format(UINT64_MAX).text, "16 EiB");
    assert_string_equal(size_format_exact(0).text, "0");
    assert_string_equal(size_format_exact(3 << 19).text, "1536K");
    assert_string_equal(duration_format(0).text, "0s");
    assert_string_equal(duration_format(1500).text, "1500ms");
    assert_string_equal(duration_format(1209600000).text, "14d");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_however_they_are_spelled),
        cmocka_unit_test(durations_are_read_however_they_are_spelled),
        cmocka_unit_test(what_is_unclear_or_too_large_is_refused_with_the_reason),
        cmocka_unit_test(values_are_printed_for_people_or_exactly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
