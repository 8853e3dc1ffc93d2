#include "table/block_recent.h"

struct memory {
    GList link;
    uint64_t until_ms;
    struct block_name name;
};

struct block_recent {
    struct host *host;
    uint64_t lifetime_ms;
    unsigned count_max;
    GHashTable *by_name;
    GQueue by_age;
};

struct block_recent *block_recent_new(struct host *host, uint64_t lifetime_ms, unsigned count_max)
{
    struct block_recent *recent = g_new(struct block_recent, 1);
    *recent = (struct block_recent){host, lifetime_ms, count_max, block_name_table_new(g_free), G_QUEUE_INIT};
    return recent;
}

void block_recent_free(struct block_recent *recent)
{
    g_hash_table_destroy(recent->by_name);
    g_free(recent);
}

static void forget(struct block_recent *recent, struct memory *memory)
{
    g_queue_unlink(&recent->by_age, &memory->link);
    g_hash_table_remove(recent->by_name, &memory->name);
}

static void forget_old(struct block_recent *recent)
{
    uint64_t now_ms = host_now_ms(recent->host);
    while (recent->by_age.head) {
        struct memory *oldest = recent->by_age.head->data;
        if (oldest->until_ms > now_ms && recent->by_age.length <= recent->count_max)
            return;
        forget(recent, oldest);
    }
}

void block_recent_add(struct block_recent *recent, const struct block_name *name)
{
    struct memory *memory = g_hash_table_lookup(recent->by_name, name);
    if (memory)
        forget(recent, memory);
    memory = g_new(struct memory, 1);
    *memory = (struct memory){{.data = memory}, host_now_ms(recent->host) + recent->lifetime_ms, *name};
    g_hash_table_insert(recent->by_name, &memory->name, memory);
    g_queue_push_tail_link(&recent->by_age, &memory->link);
    forget_old(recent);
}

bool block_recent_has(struct block_recent *recent, const struct block_name *name)
{
    forget_old(recent);
    return g_hash_table_contains(recent->by_name, name);
}
