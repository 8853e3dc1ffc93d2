#include "base/secret.h"

struct secret {
    void *data;
    size_t size;
};

static void secret_free(void *pointer)
{
    struct secret *secret = pointer;
    explicit_bzero(secret->data, secret->size);
    g_free(secret->data);
    g_free(secret);
}

GBytes *secret_bytes_take(void *data, size_t size)
{
    struct secret *secret = g_new(struct secret, 1);
    *secret = (struct secret){data, size};
    return g_bytes_new_with_free_func(data, size, secret_free, secret);
}

void secret_text_free(char *text)
{
    if (text)
        explicit_bzero(text, strlen(text));
    g_free(text);
}
