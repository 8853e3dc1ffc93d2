#include "net/address.h"

#include <arpa/inet.h>
#include <errno.h>
#include <glib.h>
#include <string.h>

static bool is_host_name(const char *host)
{
    for (; *host; host++)
        if (!g_ascii_isalnum(*host) && !strchr(".-_", *host))
            return false;
    return true;
}

/* It may name an interface, as in fe80::1%eth0. */
static bool is_ipv6(const char *host)
{
    const char *zone = strchrnul(host, '%');
    g_autofree char *number = g_strndup(host, (size_t)(zone - host));
    struct in6_addr parsed;
    return inet_pton(AF_INET6, number, &parsed) == 1 && (!*zone || is_host_name(zone + 1));
}

static int malformed(const char *text, struct error *error)
{
    return error_set(error, EINVAL,
                     "\"%.100s\" is not an address; write HOST:PORT, like 10.0.0.7:7400 or [fd00::7]:7400",
                     text);
}

int address_parse(const char *text, struct address *address, struct error *error)
{
    g_autofree char *copy = g_strstrip(g_strdup(text));
    char *host = copy, *colon = strrchr(copy, ':');
    guint64 port;
    if (!colon || !g_ascii_string_to_unsigned(colon + 1, 10, 0, UINT16_MAX, &port, NULL))
        return malformed(text, error);
    *colon = '\0';
    bool in_brackets = *host == '[' && colon[-1] == ']';
    if (in_brackets) {
        host++;
        colon[-1] = '\0';
    }
    if (!*host || strlen(host) > ADDRESS_HOST_MAX || !(in_brackets ? is_ipv6(host) : is_host_name(host)))
        return malformed(text, error);
    g_strlcpy(address->host, host, sizeof address->host);
    address->port = (uint16_t)port;
    return 0;
}

char *address_format(const struct address *address)
{
    return g_strdup_printf(strchr(address->host, ':') ? "[%s]:%u" : "%s:%u", address->host, address->port);
}

bool address_is_wildcard(const struct address *address)
{
    struct in6_addr parsed;
    if (inet_pton(AF_INET6, address->host, &parsed) == 1)
        return IN6_IS_ADDR_UNSPECIFIED(&parsed);
    return strcmp(address->host, "0.0.0.0") == 0;
}
