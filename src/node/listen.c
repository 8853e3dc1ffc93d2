#include "node/listen.h"

#include <errno.h>
#include <glib.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netdb.h>
#include <unistd.h>

enum { PORT_FIRST = 10000, PORT_END = 32768, PORT_TRIES = 100 };

static int try_binding(const struct address *address, uint16_t port, struct error *error)
{
    char service[8];
    g_snprintf(service, sizeof service, "%u", port);
    struct addrinfo *found;
    int rc = getaddrinfo(address->host, service, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (rc != 0)
        return error_set(error, EHOSTUNREACH, "cannot listen on %s: %s; check --listen", address->host,
                         gai_strerror(rc));
    int on = 1, probe = socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (probe < 0 || setsockopt(probe, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        bind(probe, found->ai_addr, found->ai_addrlen) != 0) {
        rc = errno;
        struct address tried = *address;
        tried.port = port;
        g_autofree char *text = address_format(&tried);
        error_set(error, rc, "cannot listen on %s: %s; choose another address with --listen", text,
                  g_strerror(rc));
    }
    if (probe >= 0)
        close(probe);
    freeaddrinfo(found);
    return rc;
}

int listen_settle_port(struct address *listen, uint16_t kept_port, struct error *error)
{
    if (listen->port != 0)
        return try_binding(listen, listen->port, error);
    int rc = EADDRINUSE;
    for (unsigned try = 0; rc == EADDRINUSE && try < PORT_TRIES; try++) {
        listen->port =
            try == 0 && kept_port != 0 ? kept_port : (uint16_t)g_random_int_range(PORT_FIRST, PORT_END);
        rc = try_binding(listen, listen->port, error);
    }
    return rc;
}

bool listen_is_local(const char *text)
{
    struct address address;
    struct error error;
    return address_parse(text, &address, &error) == 0 && try_binding(&address, 0, &error) == 0;
}

/* This machine's addresses that another machine could dial. */
static GPtrArray *outward_hosts(int family)
{
    GPtrArray *hosts = g_ptr_array_new_with_free_func(g_free);
    struct ifaddrs *all;
    if (getifaddrs(&all) != 0)
        return hosts;
    socklen_t size = family == AF_INET ? sizeof(struct sockaddr_in) : sizeof(struct sockaddr_in6);
    for (const struct ifaddrs *one = all; one; one = one->ifa_next) {
        char host[NI_MAXHOST];
        /* A '%' marks an address that means something only on one link. */
        if (one->ifa_addr && one->ifa_addr->sa_family == family &&
            (one->ifa_flags & (IFF_RUNNING | IFF_LOOPBACK)) == IFF_RUNNING &&
            getnameinfo(one->ifa_addr, size, host, sizeof host, NULL, 0, NI_NUMERICHOST) == 0 &&
            !strchr(host, '%'))
            g_ptr_array_add(hosts, g_strdup(host));
    }
    freeifaddrs(all);
    return hosts;
}

static int replace_wildcard(struct address *address, const char *previous, struct error *error)
{
    g_autoptr(GPtrArray) hosts = outward_hosts(strchr(address->host, ':') ? AF_INET6 : AF_INET);
    struct address before;
    if (hosts->len == 1) {
        g_strlcpy(address->host, hosts->pdata[0], sizeof address->host);
        return 0;
    }
    if (previous && address_parse(previous, &before, error) == 0) {
        g_strlcpy(address->host, before.host, sizeof address->host);
        return 0;
    }
    if (hosts->len == 0)
        return error_set(error, EADDRNOTAVAIL,
                         "found no address at which others could reach this node; give one with --advertise");
    return error_set(error, EADDRNOTAVAIL,
                     "this machine has several addresses, such as %s and %s; say with --advertise which one "
                     "others should dial",
                     (char *)hosts->pdata[0], (char *)hosts->pdata[1]);
}

int listen_public_address(const struct address *listen, const char *advertise, const char *previous,
                          char public[ADDRESS_TEXT_SIZE], struct error *error)
{
    struct address address = *listen;
    int rc = 0;
    if (advertise[0])
        rc = address_parse(advertise, &address, error);
    else if (address_is_wildcard(listen))
        rc = replace_wildcard(&address, previous, error);
    if (rc != 0)
        return rc;
    if (address.port == 0)
        address.port = listen->port;
    g_autofree char *text = address_format(&address);
    g_strlcpy(public, text, ADDRESS_TEXT_SIZE);
    return 0;
}
