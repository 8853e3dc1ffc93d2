#include "base/log.h"

#include <glib.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <syslog.h>
#include <time.h>

static const char *const level_names[] = {"debug", "info", "warning", "error", "off"};
static _Atomic enum log_level threshold = LOG_LEVEL_INFO;
static atomic_bool to_syslog;

void log_set_level(enum log_level level)
{
    const char *wanted = g_getenv("SHOAL_LOG");
    for (size_t i = 0; wanted && i < G_N_ELEMENTS(level_names); i++)
        if (g_ascii_strcasecmp(wanted, level_names[i]) == 0)
            level = (enum log_level)i;
    threshold = level;
}

void log_use_syslog(void)
{
    openlog("shoal", LOG_PID, LOG_DAEMON);
    to_syslog = true;
}

char *log_escape(const char *text)
{
    GString *escaped = g_string_new(NULL);
    while (*text) {
        gunichar character = g_utf8_get_char_validated(text, -1);
        if (g_unichar_validate(character) && !g_unichar_iscntrl(character)) {
            g_string_append_unichar(escaped, character);
            text = g_utf8_next_char(text);
        } else {
            g_string_append_printf(escaped, "\\x%02x", (unsigned char)*text++);
        }
    }
    return g_string_free(escaped, FALSE);
}

void log_write(enum log_level level, const char *format, ...)
{
    if (level < threshold)
        return;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *line = log_escape(text);
    if (to_syslog) {
        static const int priorities[] = {LOG_DEBUG, LOG_INFO, LOG_WARNING, LOG_ERR, LOG_ERR};
        syslog(priorities[level], "%s", line);
        return;
    }

    struct timespec now;
    struct tm calendar;
    char stamp[32];
    clock_gettime(CLOCK_REALTIME, &now);
    strftime(stamp, sizeof stamp, "%Y-%m-%dT%H:%M:%S", gmtime_r(&now.tv_sec, &calendar));
    fprintf(stderr, "%s.%03ldZ %s %s\n", stamp, now.tv_nsec / 1000000, level_names[level], line);
}
