/* table/token_level.h: what homes and clients agree on about tokens. */
#pragma once
#include "proto/home.pb-c.h"

/* As on the wire. Each level allows what the lower ones do. */
enum token_level {
    TOKEN_NONE = WIRE__TOKEN_LEVEL__TOKEN_NONE,
    TOKEN_PIN = WIRE__TOKEN_LEVEL__TOKEN_PIN,             /* May keep the object in use. */
    TOKEN_SHARED = WIRE__TOKEN_LEVEL__TOKEN_SHARED,       /* May cache it. */
    TOKEN_EXCLUSIVE = WIRE__TOKEN_LEVEL__TOKEN_EXCLUSIVE, /* May buffer changes to it. */
};

enum {
    /* For this long after another client has looked at an object, it may be about to pin it. */
    TOKEN_LATELY_MS = 2000,
    TOKEN_HOLD_MS_MAX = 250,
    READ_OBJECTS_MAX = 512,
};
