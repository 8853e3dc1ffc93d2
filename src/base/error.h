/* base/error.h: an error that carries its cause.
 *
 * Functions that can fail return 0 or a positive errno. Where the number alone would not tell a person
 * what happened, they also fill a struct error: the origin calls error_set, each caller may add what it
 * was doing with error_wrap, and the top reports the text once. */
#pragma once

struct error {
    int code;
    char text[512];
};

/* Both return the code, so that `return error_set(...)` works. */
int error_set(struct error *error, int code, const char *format, ...) __attribute__((format(printf, 3, 4)));
/* Puts "<format>: " before the text. */
int error_wrap(struct error *error, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* Sets the code from errno, and the text to "<format>: <errno's description>". */
int error_from_errno(struct error *error, const char *format, ...) __attribute__((format(printf, 2, 3)));
