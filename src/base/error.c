#include "base/error.h"

#include <errno.h>
#include <glib.h>
#include <stdarg.h>

int error_set(struct error *error, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_vsnprintf(error->text, sizeof error->text, format, arguments);
    va_end(arguments);
    error->code = code;
    return code;
}

int error_wrap(struct error *error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *context = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *cause = g_strdup(error->text);
    return error_set(error, error->code, "%s: %s", context, cause);
}

int error_from_errno(struct error *error, const char *format, ...)
{
    int code = errno != 0 ? errno : EIO;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *context = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return error_set(error, code, "%s: %s", context, g_strerror(code));
}
