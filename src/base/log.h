/* base/log.h: one line per event on standard error, with the time and a level.
 *
 * Control characters and bytes that are not UTF-8 are escaped, so a file name cannot forge a line.
 * Safe from any thread. Never log a secret. */
#pragma once

enum log_level { LOG_LEVEL_DEBUG, LOG_LEVEL_INFO, LOG_LEVEL_WARNING, LOG_LEVEL_ERROR, LOG_LEVEL_OFF };

/* Lines below `level` are dropped. $SHOAL_LOG (debug, info, warning, error or off) overrides it. */
void log_set_level(enum log_level level);
/* Sends the lines to the system's log instead, for a daemon that has no file of its own. */
void log_use_syslog(void);
void log_write(enum log_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* Returns `text` made safe to print within one line. The caller frees it with g_free. */
char *log_escape(const char *text);

#define log_debug(...) log_write(LOG_LEVEL_DEBUG, __VA_ARGS__)
#define log_info(...) log_write(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_warning(...) log_write(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_error(...) log_write(LOG_LEVEL_ERROR, __VA_ARGS__)
