/* net/address.h: network addresses as text: 10.0.0.7:7400, [fd00::7]:7400 or name.example:7400. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

#include "base/error.h"

enum { ADDRESS_HOST_MAX = 253, ADDRESS_TEXT_SIZE = ADDRESS_HOST_MAX + sizeof "[]:65535" };

struct address {
    char host[ADDRESS_HOST_MAX + 1]; /* Without brackets. */
    uint16_t port;
};

/* Checks the form only, and looks nothing up. */
int address_parse(const char *text, struct address *address, struct error *error);
/* The caller frees the result with g_free. */
char *address_format(const struct address *address);
/* Whether the host is 0.0.0.0 or [::], which one can listen on but not dial from another machine. */
bool address_is_wildcard(const struct address *address);
