/* layer/metadata_cache.h: answers for attributes, names, absent names, listings, link targets and absent
 * xattrs from memory.
 *
 * A call is answered here whole, or goes down as it came. So the layer below still sees the lookups of a
 * program that works through files that are not cached, and can fetch ahead of it. Opens, forgets and
 * changes always go down. */
#pragma once
#include "layer/cache.h"

/* Takes over `below`. */
struct layer *metadata_cache_new(struct layer *below, const struct cache_options *options);
