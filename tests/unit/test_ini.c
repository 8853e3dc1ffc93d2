/* INI text as people and their editors leave it. */
#include "unit/testing.h"

#include "base/ini.h"

static void assert_path_is(struct slice text, const char *expected)
{
    struct ini *ini = NULL;
    const struct ini_entry *entry = NULL;
    struct error error;
    if (ini_read_text("a.ini", text, &ini, &error) != 0 ||
        ini_find(ini, "cache", "path", &entry, &error) != 0)
        fail_msg("%s", error.text);
    else
        assert_string_equal(entry->value, expected);
    ini_free(ini);
}

static void case_spaces_quotes_comments_and_line_endings_do_not_matter(void **state G_GNUC_UNUSED)
{
    const char *texts[] = {
        "[cache]\npath=/Café#1",
        "\ufeff[Cache]\r\nPATH = /Café#1\r\n\x1a",
        "[ cache ] ; why\rsize = 1\r\tpath :\u00a0/Café#1\u00a0 # why\r",
        "# caf\xe9\n[cache]\n\npath = \"/Café#1\" ; \"why\"\n",
        "[cache]\npath = “/Café#1”\npath = '/Café#1'\n",
    };
    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++)
        assert_path_is(slice_of_text(texts[i]), "/Café#1");
    assert_path_is(slice_of_text("[cache]\npath = \" a ; b=c \""), " a ; b=c ");
    assert_path_is(slice_of_text("[cache]\npath = ; none"), "");
}

static void wide_encodings_are_read_with_or_without_a_mark(void **state G_GNUC_UNUSED)
{
    const char *encodings[] = {"UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    const char *texts[] = {"\ufeff[cache]\r\npath = /Café\r\n", "[cache]\npath = /Café"};
    for (size_t i = 0; i < 2 * G_N_ELEMENTS(encodings); i++) {
        size_t size;
        g_autofree char *wide = g_convert(texts[i % 2], -1, encodings[i / 2], "UTF-8", NULL, &size, NULL);
        assert_path_is(slice_of(wide, size), "/Café");
    }
}

static void a_long_line_is_read_whole(void **state G_GNUC_UNUSED)
{
    g_autofree char *value = g_strnfill(100000, 'x');
    g_autofree char *text = g_strdup_printf("; %s\n[cache]\npath = %s\n", value, value);
    assert_path_is(slice_of_text(text), value);
}

static void errors_give_the_file_and_the_line(void **state G_GNUC_UNUSED)
{
    const char *examples[][2] = {
        {"[cache]\r\n\r\nsecret\r\n", "a.ini:3: expected"},
        {"[cache\npath = \"", "a.ini:1: expected"},
        {"[cache]\n= secret", "a.ini:2: expected"},
        {"[cache] path = secret", "a.ini:1: a [section] needs"},
        {"[cache]\npath = \"secret", "a.ini:2: the value starts with a quote"},
        {"[cache]\npath = secret\xe9", "a.ini:2: this value is not UTF-8"},
        {"[cache]\npath = a\nPath = secret", "a.ini:3: path: line 2 gives another value"},
        {"[other]\npath = secret", "a.ini: \"path\" is missing from [cache]"},
        {"\xff\xfe[", "a.ini is not a text file"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(examples); i++) {
        struct ini *ini = NULL;
        const struct ini_entry *entry;
        struct error error = {0};
        if (ini_read_text("a.ini", slice_of_text(examples[i][0]), &ini, &error) == 0)
            ini_find(ini, "cache", "path", &entry, &error);
        ini_free(ini);
        if (!g_str_has_prefix(error.text, examples[i][1]) || strstr(error.text, "secret"))
            fail_msg("expected \"%s\", but got \"%s\"", examples[i][1], error.text);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(case_spaces_quotes_comments_and_line_endings_do_not_matter),
        cmocka_unit_test(wide_encodings_are_read_with_or_without_a_mark),
        cmocka_unit_test(a_long_line_is_read_whole),
        cmocka_unit_test(errors_give_the_file_and_the_line),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
