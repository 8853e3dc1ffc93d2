/* base/ini.h: reads INI text that people have edited, pasted or mailed.
 *
 * It takes UTF-8, UTF-16 and UTF-32, any line ending, lines of any length, indentation, `key = value` or
 * `key: value`, and quotes around a value. A comment starts with ; or # at the start of a line or after a
 * space, outside quotes. Sections and keys are folded to lower case; values keep theirs. A value ends with
 * its line. Errors read "<file>:<line>: <cause>" and never quote a value, which may be a secret. */
#pragma once
#include "base/bytes.h"
#include "base/error.h"

enum { INI_SIZE_MAX = 1 << 20 };

struct ini_entry {
    char *section; /* "" before the first heading. */
    char *key;
    char *value; /* Valid UTF-8; may be empty. */
    unsigned line;
};

struct ini {
    char *name;                /* The file, for messages. */
    struct ini_entry *entries; /* In the order of the file, repeated keys included. */
    size_t count;
};

int ini_read(const char *path, struct ini **out, struct error *error);
/* `name` stands for the file in messages. */
int ini_read_text(const char *name, struct slice text, struct ini **out, struct error *error);
/* Wipes the values. Accepts NULL. */
void ini_free(struct ini *ini);

/* Finds the one entry for a key; give both names in lower case. Fails with ENOENT when there is none, and
 * with EINVAL when the key is repeated with another value. */
int ini_find(const struct ini *ini, const char *section, const char *key, const struct ini_entry **entry,
             struct error *error);
/* Puts "<file>:<line>: <key>: " before an error about the entry's value, and returns its code. */
int ini_blame(const struct ini *ini, const struct ini_entry *entry, struct error *error);
