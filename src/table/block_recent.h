/* table/block_recent.h: a set of block names that forgets each after a while, or the oldest when full. */
#pragma once
#include "net/host.h"
#include "table/block_name.h"

struct block_recent;
struct block_recent *block_recent_new(struct host *host, uint64_t lifetime_ms, unsigned count_max);
void block_recent_free(struct block_recent *recent);

/* Adding a name again renews it. */
void block_recent_add(struct block_recent *recent, const struct block_name *name);
bool block_recent_has(struct block_recent *recent, const struct block_name *name);
