#include "base/units.h"

#include <errno.h>
#include <glib.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

enum { DIGITS_MAX = 19 }; /* So many always fit in 64 bits. */

struct unit {
    uint64_t factor;
    const char *names[8]; /* The first is the one printed. */
};

struct quantity {
    const char *name, *examples;
    const struct unit *units; /* From the smallest up. */
    size_t unit_count;
    bool can_chain;
};

static const struct unit size_units[] = {
    {1, {"", "B", "byte", "bytes"}},        {1ULL << 10, {"K", "KB", "Ki", "KiB"}},
    {1ULL << 20, {"M", "MB", "Mi", "MiB"}}, {1ULL << 30, {"G", "GB", "Gi", "GiB"}},
    {1ULL << 40, {"T", "TB", "Ti", "TiB"}}, {1ULL << 50, {"P", "PB", "Pi", "PiB"}},
    {1ULL << 60, {"E", "EB", "Ei", "EiB"}},
};
static const struct unit duration_units[] = {
    {1, {"ms", "msec", "millisecond", "milliseconds"}},
    {1000, {"s", "sec", "secs", "second", "seconds"}},
    {60000, {"m", "min", "mins", "minute", "minutes"}},
    {3600000, {"h", "hr", "hrs", "hour", "hours"}},
    {86400000, {"d", "day", "days"}},
    {604800000, {"w", "week", "weeks"}},
};
static const struct quantity sizes = {"size", "64M, 2GiB or 1.5T", size_units, G_N_ELEMENTS(size_units),
                                      false};
static const struct quantity durations = {"duration", "500ms, 10s, 5m or 30d", duration_units,
                                          G_N_ELEMENTS(duration_units), true};

/* whole + fraction / scale */
struct number {
    uint64_t whole, fraction, scale;
};

struct parser {
    const struct quantity *quantity;
    const char *text, *at;
    struct error *error;
};

static int malformed(const struct parser *parser)
{
    return error_set(parser->error, EINVAL, "\"%.64s\" is not a %s; write it like %s", parser->text,
                     parser->quantity->name, parser->quantity->examples);
}

static int too_large(const struct parser *parser)
{
    return error_set(parser->error, ERANGE, "the %s \"%.64s\" is too large", parser->quantity->name,
                     parser->text);
}

static void skip_spaces(struct parser *parser)
{
    while (g_unichar_isspace(g_utf8_get_char(parser->at)))
        parser->at = g_utf8_next_char(parser->at);
}

/* Returns how many digits there were. The value means nothing beyond DIGITS_MAX. */
static size_t read_digits(struct parser *parser, uint64_t *value)
{
    size_t count = 0;
    for (*value = 0; g_ascii_isdigit(*parser->at); parser->at++, count++)
        *value = *value * 10 + (uint64_t)(*parser->at - '0');
    return count;
}

static int read_number(struct parser *parser, struct number *number)
{
    *number = (struct number){.scale = 1};
    size_t whole_digits = read_digits(parser, &number->whole);
    if (whole_digits > DIGITS_MAX)
        return too_large(parser);
    char separator = *parser->at;
    if (separator != '.' && separator != ',')
        return whole_digits > 0 ? 0 : malformed(parser);
    parser->at++;
    size_t decimals = read_digits(parser, &number->fraction);
    if (decimals == 0 || decimals > DIGITS_MAX)
        return malformed(parser);
    /* Both marks group thousands in one country and start a fraction in another. */
    if (decimals == 3 && number->whole > 0 && whole_digits <= 3)
        return error_set(parser->error, EINVAL,
                         "\"%.64s\" is ambiguous: the '%c' may group thousands or start a fraction; leave it "
                         "out, or write more or fewer than three decimals",
                         parser->text, separator);
    while (decimals-- > 0)
        number->scale *= 10;
    return 0;
}

static const struct unit *read_unit(struct parser *parser)
{
    const char *start = parser->at;
    while (g_ascii_isalpha(*parser->at))
        parser->at++;
    size_t length = (size_t)(parser->at - start);
    for (size_t i = 0; i < parser->quantity->unit_count; i++) {
        const struct unit *unit = &parser->quantity->units[i];
        for (const char *const *name = unit->names; *name; name++)
            if (strlen(*name) == length && g_ascii_strncasecmp(*name, start, length) == 0)
                return unit;
    }
    return NULL;
}

/* Adds one number with its unit to the total. In a chain, each unit is smaller than the one before. */
static int add_term(struct parser *parser, const struct unit **last_unit, uint64_t *total)
{
    struct number number;
    int rc = read_number(parser, &number);
    if (rc != 0)
        return rc;
    skip_spaces(parser);
    const struct unit *unit = read_unit(parser);
    skip_spaces(parser);
    if (!unit || (*last_unit && unit >= *last_unit) || (*parser->at && !parser->quantity->can_chain))
        return malformed(parser);
    if (unit->factor == 1 && number.fraction != 0)
        return malformed(parser);
    __uint128_t sum = *total + (__uint128_t)number.whole * unit->factor +
                      (__uint128_t)number.fraction * unit->factor / number.scale;
    if (sum > INT64_MAX)
        return too_large(parser);
    *total = (uint64_t)sum;
    *last_unit = unit;
    return 0;
}

static int parse(const struct quantity *quantity, const char *text, uint64_t *value, struct error *error)
{
    struct parser parser = {quantity, text, text, error};
    if (!g_utf8_validate(text, -1, NULL))
        return malformed(&parser);
    skip_spaces(&parser);
    uint64_t total = 0;
    const struct unit *last_unit = NULL;
    do {
        int rc = add_term(&parser, &last_unit, &total);
        if (rc != 0)
            return rc;
    } while (*parser.at);
    *value = total;
    return 0;
}

int size_parse(const char *text, uint64_t *bytes, struct error *error)
{
    return parse(&sizes, text, bytes, error);
}

int duration_parse(const char *text, uint64_t *duration_ms, struct error *error)
{
    g_autofree char *trimmed = g_strstrip(g_strdup(text));
    return parse(&durations, strcmp(trimmed, "0") == 0 ? "0s" : text, duration_ms, error);
}

static struct unit_text format_exact(uint64_t value, const struct unit *largest)
{
    const struct unit *unit = largest;
    while (value % unit->factor != 0)
        unit--;
    struct unit_text result;
    snprintf(result.text, sizeof result.text, "%" PRIu64 "%s", value / unit->factor, unit->names[0]);
    return result;
}

struct unit_text size_format_exact(uint64_t bytes)
{
    return format_exact(bytes, &size_units[bytes == 0 ? 0 : G_N_ELEMENTS(size_units) - 1]);
}

struct unit_text duration_format(uint64_t duration_ms)
{
    const struct unit *seconds = &duration_units[1], *days = &duration_units[4];
    return format_exact(duration_ms, duration_ms == 0 ? seconds : days);
}

struct unit_text size_format(uint64_t bytes)
{
    struct unit_text result;
    const struct unit *unit = size_units;
    uint64_t tenths;
    while ((tenths = (uint64_t)MIN(((__uint128_t)bytes * 10 + unit->factor / 2) / unit->factor, 10240)) ==
           10240)
        unit++;
    if (unit == size_units)
        snprintf(result.text, sizeof result.text, "%" PRIu64 " B", bytes);
    else if (tenths % 10 == 0)
        snprintf(result.text, sizeof result.text, "%" PRIu64 " %siB", tenths / 10, unit->names[0]);
    else
        snprintf(result.text, sizeof result.text, "%" PRIu64 ".%" PRIu64 " %siB", tenths / 10, tenths % 10,
                 unit->names[0]);
    return result;
}
