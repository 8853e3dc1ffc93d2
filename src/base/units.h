/* base/units.h: sizes and durations as people write them.
 *
 * Letter case and spaces do not matter. A fraction follows a point or a comma (1.5T, 1,5 GiB). A number that
 * reads two ways (1,000), a negative one and one beyond 2^63 - 1 are refused with EINVAL or ERANGE and a text
 * that quotes it. */
#pragma once
#include <stdint.h>

#include "base/error.h"

/* K, M, G, T, P and E count in 1024s, however they are spelled (64M, 64MB, 64MiB). A bare number is bytes. */
int size_parse(const char *text, uint64_t *bytes, struct error *error);
/* The units are ms, s, m, h, d and w, or their words (10 seconds), and may be chained (1h30m). Only 0 needs
 * no unit. */
int duration_parse(const char *text, uint64_t *duration_ms, struct error *error);

/* Returned by value, so `printf("%s", size_format(n).text)` needs no cleanup. */
struct unit_text {
    char text[32];
};
/* Rounded, for reading: "512 B", "1.5 GiB". */
struct unit_text size_format(uint64_t bytes);
/* In the largest unit that loses nothing, so that parsing gives the value back: "64M", "1536K", "100". */
struct unit_text size_format_exact(uint64_t bytes);
/* Exact as well: "500ms", "90s", "30d". */
struct unit_text duration_format(uint64_t duration_ms);
