/* inih sees each line only up to its separator. The value stays here, which lifts inih's limit on the length
 * of a line, lets quotes protect a semicolon, and keeps secrets out of buffers that nobody wipes. */
#include "base/ini.h"

#include <errno.h>
#include <ini.h>

#include "base/files.h"
#include "base/secret.h"

enum { HEADING_LENGTH_MAX = 48 }; /* inih would silently cut a longer one short. */

struct reader {
    const char *name;
    char *rest; /* The lines to come; NULL after the last. */
    unsigned line;
    char *value; /* Of the current line. */
    GArray *entries;
    struct error *error; /* Its code is 0 until something is wrong. */
};

/* ---- Encodings ---- */

/* NULL stands for UTF-8. Without a mark, the zero bytes of a first ASCII character tell. */
static const char *find_encoding(struct slice text)
{
    static const struct {
        const char *name, *mark, *ascii;
        size_t width;
    } encodings[] = {
        {"UTF-32LE", "\xff\xfe\0\0", "x\0\0\0", 4},
        {"UTF-32BE", "\0\0\xfe\xff", "\0\0\0x", 4},
        {"UTF-16LE", "\xff\xfe", "x\0", 2},
        {"UTF-16BE", "\xfe\xff", "\0x", 2},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(encodings); i++) {
        size_t width = encodings[i].width;
        bool is_ascii = text.size >= width;
        for (size_t at = 0; is_ascii && at < width; at++)
            is_ascii = !text.data[at] == !encodings[i].ascii[at];
        if (is_ascii || slice_starts_with(text, slice_of(encodings[i].mark, width)))
            return encodings[i].name;
    }
    return NULL;
}

/* Returns a copy with a NUL after it, or NULL when the bytes are not what they claim. */
static char *decode(struct slice text, size_t *size)
{
    const char *encoding = find_encoding(text);
    if (encoding)
        return g_convert((const char *)text.data, (gssize)text.size, "UTF-8", encoding, NULL, size, NULL);
    char *copy = g_malloc0(text.size + 1);
    if (text.size > 0)
        memcpy(copy, text.data, text.size);
    *size = text.size;
    return copy;
}

/* ---- Lines ---- */

/* Counts the invisible characters that come along with pasted text, and the end-of-file mark of DOS. */
static bool is_blank(const char *at)
{
    gunichar character = g_utf8_get_char_validated(at, -1);
    return g_unichar_isspace(character) || character == 0xfeff || character == 0x200b || character == 0x1a;
}

static char *skip_blanks(char *text)
{
    while (is_blank(text))
        text = g_utf8_next_char(text);
    return text;
}

static char *trim(char *text)
{
    text = skip_blanks(text);
    char *end = text + strlen(text);
    for (char *last; (last = g_utf8_find_prev_char(text, end)) && is_blank(last);)
        end = last;
    *end = '\0';
    return text;
}

static bool starts_comment(const char *at)
{
    return *at == ';' || *at == '#';
}

static char *take_line(struct reader *reader)
{
    char *line = reader->rest;
    char *end = line + strcspn(line, "\r\n");
    reader->rest = *end ? end + (g_str_has_prefix(end, "\r\n") ? 2 : 1) : NULL;
    reader->line++;
    *end = '\0';
    return trim(line);
}

static void *fail(struct reader *reader, const char *cause)
{
    error_set(reader->error, EINVAL, "%s:%u: %s", reader->name, reader->line, cause);
    return NULL;
}

static char *give_line_to_inih(char *to, int size, void *context)
{
    struct reader *reader = context;
    if (!reader->rest || reader->error->code != 0)
        return NULL;
    char *line = take_line(reader);
    if (starts_comment(line))
        *line = '\0';
    size_t length = strcspn(line, *line == '[' ? "]" : "=:");
    if (line[length])
        length++;
    if (length >= (size_t)size || (*line == '[' && length > HEADING_LENGTH_MAX + 2))
        return fail(reader, "expected [section] or key = value, with a shorter name");
    if (!g_utf8_validate(line, (gssize)length, NULL))
        return fail(reader, "this line is not UTF-8; save the file as UTF-8");
    reader->value = line + length;
    if (*line == '[' && *skip_blanks(reader->value) && !starts_comment(skip_blanks(reader->value)))
        return fail(reader, "a [section] needs a line of its own");
    g_strlcpy(to, line, length + 1);
    return to;
}

/* ---- Values ---- */

static char *unquote(struct reader *reader, char *inside, const char *closing)
{
    for (char *end = inside; (end = strstr(end, closing)); end++) {
        const char *after = skip_blanks(end + strlen(closing));
        if (!*after || starts_comment(after)) {
            *end = '\0';
            return inside;
        }
    }
    return fail(reader, "the value starts with a quote but does not end with one");
}

static char *clean_value(struct reader *reader)
{
    static const char *const quotes[][2] = {{"\"", "\""}, {"'", "'"}, {"“", "”"}, {"‘", "’"}, {"„", "“"}};
    char *value = skip_blanks(reader->value);
    for (size_t i = 0; i < G_N_ELEMENTS(quotes); i++)
        if (g_str_has_prefix(value, quotes[i][0]))
            return unquote(reader, value + strlen(quotes[i][0]), quotes[i][1]);
    for (char *at = reader->value; *at; at++)
        if (is_blank(at) && starts_comment(g_utf8_next_char(at))) {
            *at = '\0';
            break;
        }
    return trim(reader->value);
}

static char *fold_name(const char *name)
{
    g_autofree char *copy = g_strdup(name);
    return g_ascii_strdown(trim(copy), -1);
}

static int add_entry(void *context, const char *section, const char *key, const char *empty G_GNUC_UNUSED)
{
    struct reader *reader = context;
    const char *value = clean_value(reader);
    if (value && !g_utf8_validate(value, -1, NULL))
        value = fail(reader, "this value is not UTF-8; save the file as UTF-8");
    if (!value || !*key)
        return 0;
    struct ini_entry entry = {fold_name(section), fold_name(key), g_strdup(value), reader->line};
    g_array_append_val(reader->entries, entry);
    return 1;
}

/* ---- Files ---- */

int ini_read_text(const char *name, struct slice text, struct ini **out, struct error *error)
{
    size_t size = 0;
    char *decoded = decode(text, &size);
    g_autoptr(GBytes) wiped_on_return = decoded ? secret_bytes_take(decoded, size) : NULL;
    if (!wiped_on_return || strlen(decoded) != size)
        return error_set(error, EINVAL, "%s is not a text file, or is damaged", name);

    struct error problem = {0};
    struct reader reader = {.name = name, .rest = decoded, .error = &problem};
    reader.entries = g_array_new(FALSE, FALSE, sizeof(struct ini_entry));
    int bad_line = ini_parse_stream(give_line_to_inih, &reader, add_entry, &reader);
    if (bad_line != 0 && (problem.code == 0 || (unsigned)bad_line < reader.line))
        error_set(&problem, EINVAL, "%s:%d: expected [section] or key = value", name, bad_line);

    struct ini *ini = g_new(struct ini, 1);
    ini->name = g_strdup(name);
    ini->count = reader.entries->len;
    ini->entries = (void *)g_array_free(reader.entries, FALSE);
    if (problem.code != 0) {
        ini_free(ini);
        *error = problem;
        return problem.code;
    }
    *out = ini;
    return 0;
}

int ini_read(const char *path, struct ini **out, struct error *error)
{
    g_autoptr(GBytes) text = NULL;
    int rc = file_read(path, INI_SIZE_MAX, &text, error);
    return rc != 0 ? rc : ini_read_text(path, slice_of_bytes(text), out, error);
}

void ini_free(struct ini *ini)
{
    if (!ini)
        return;
    for (size_t i = 0; i < ini->count; i++) {
        g_free(ini->entries[i].section);
        g_free(ini->entries[i].key);
        secret_text_free(ini->entries[i].value);
    }
    g_free(ini->entries);
    g_free(ini->name);
    g_free(ini);
}

int ini_find(const struct ini *ini, const char *section, const char *key, const struct ini_entry **entry,
             struct error *error)
{
    const struct ini_entry *found = NULL;
    for (size_t i = 0; i < ini->count; i++) {
        const struct ini_entry *candidate = &ini->entries[i];
        if (strcmp(candidate->section, section) != 0 || strcmp(candidate->key, key) != 0)
            continue;
        if (found && strcmp(found->value, candidate->value) != 0) {
            error_set(error, EINVAL, "line %u gives another value; keep one of the two", found->line);
            return ini_blame(ini, candidate, error);
        }
        found = candidate;
    }
    if (!found && *section)
        return error_set(error, ENOENT, "%s: \"%s\" is missing from [%s]", ini->name, key, section);
    if (!found)
        return error_set(error, ENOENT, "%s: \"%s\" is missing", ini->name, key);
    *entry = found;
    return 0;
}

int ini_blame(const struct ini *ini, const struct ini_entry *entry, struct error *error)
{
    return error_wrap(error, "%s:%u: %s", ini->name, entry->line, entry->key);
}
