/* base/secret.h: memory that is wiped when it is freed. */
#pragma once
#include "base/bytes.h"

/* Takes `size` bytes from g_malloc, and wipes them with the last reference. */
GBytes *secret_bytes_take(void *data, size_t size);
/* Wipes and frees a text from g_malloc. Accepts NULL. */
void secret_text_free(char *text);
