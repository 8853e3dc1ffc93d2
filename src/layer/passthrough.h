/* layer/passthrough.h: a layer that hands every call down and every recall up.
 *
 * A layer that has one below starts with this struct, calls passthrough_init, and replaces the members of
 * `ops` that it cares about. One that replaces `close` must close the layer below before it frees anything
 * that a recall would touch. */
#pragma once
#include "layer/layer.h"

struct passthrough {
    struct layer layer;
    struct layer_ops ops;
    struct layer *below;
};

/* Takes over `below`. Unless `close` is replaced, closing frees the struct with g_free. */
void passthrough_init(struct passthrough *through, struct layer *below);

static inline struct layer *layer_below(struct layer *layer)
{
    return ((struct passthrough *)layer)->below;
}

/* Makes a call on the layer below `layer`. */
#define CALL_BELOW(layer, operation, ...) layer_below(layer)->ops->operation(layer_below(layer), __VA_ARGS__)
