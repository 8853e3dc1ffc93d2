#include "layer/eviction.h"

static void move_to_tail(GQueue *order, GList *link)
{
    g_queue_unlink(order, link);
    g_queue_push_tail_link(order, link);
}

const struct eviction_policy eviction_lru = {.place_new = g_queue_push_tail_link, .note_use = move_to_tail};

void eviction_init(struct eviction *eviction, const struct eviction_policy *policy, uint64_t bytes_max)
{
    *eviction = (struct eviction){.policy = policy, .bytes_max = bytes_max};
}

void eviction_add(struct eviction *eviction, struct evictable *item, size_t bytes)
{
    *item = (struct evictable){.link.data = item, .bytes = bytes};
    eviction->bytes += bytes;
    eviction->policy->place_new(&eviction->order, &item->link);
}

void eviction_remove(struct eviction *eviction, struct evictable *item)
{
    eviction->bytes -= item->bytes;
    g_queue_unlink(&eviction->order, &item->link);
}

void eviction_touch(struct eviction *eviction, struct evictable *item)
{
    eviction->policy->note_use(&eviction->order, &item->link);
}

void eviction_demote(struct eviction *eviction, struct evictable *item)
{
    g_queue_unlink(&eviction->order, &item->link);
    g_queue_push_head_link(&eviction->order, &item->link);
}

bool eviction_has_room(const struct eviction *eviction, size_t bytes)
{
    return eviction->bytes + bytes <= eviction->bytes_max;
}

struct evictable *eviction_select(const struct eviction *eviction, const struct evictable *after)
{
    const GList *link = after ? after->link.next : eviction->order.head;
    return link ? link->data : NULL;
}
