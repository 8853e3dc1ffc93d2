/* Which nodes may fail together, going by their labels. */
#include "cluster/placement_i.h"

/* No user can give this label, as its key is not a valid one. */
#define IN_MEMORY_LABEL "(store)=memory"

struct key {
    unsigned *values; /* By node: the same number for the same value, and 0 for none. */
    bool binding;     /* Some set of nodes has no value in the majority. */
};

struct domains {
    const struct placement *placement;
    unsigned limit; /* The most members that are no majority. */
    GArray *keys;   /* struct key; only those that tell some nodes apart. */
};

static void clear_key(void *data)
{
    g_free(((struct key *)data)->values);
}

/* `numbers` gives each label a number, and each key, with its '=', a place in domains->keys; both from 1. */
static void note_label(struct domains *domains, GHashTable *numbers, unsigned node, const char *label)
{
    g_autofree char *name = g_strndup(label, strcspn(label, "=") + 1);
    if (!g_hash_table_contains(numbers, name)) {
        struct key key = {.values = g_new0(unsigned, domains->placement->node_count)};
        g_array_append_val(domains->keys, key);
        g_hash_table_insert(numbers, g_strdup(name), GUINT_TO_POINTER(domains->keys->len));
    }
    if (!g_hash_table_contains(numbers, label))
        g_hash_table_insert(numbers, g_strdup(label), GUINT_TO_POINTER(node + 1));
    unsigned place = GPOINTER_TO_UINT(g_hash_table_lookup(numbers, name));
    g_array_index(domains->keys, struct key, place - 1).values[node] =
        GPOINTER_TO_UINT(g_hash_table_lookup(numbers, label));
}

/* Returns false if the nodes that count are all alike in this key. */
static bool weigh_key(const struct domains *domains, struct key *key, unsigned width)
{
    const struct placement *placement = domains->placement;
    g_autofree unsigned *sizes = g_new0(unsigned, placement->node_count + 1);
    unsigned seatable = 0, kinds = 0;
    for (unsigned node = 0; node < placement->node_count; node++) {
        if (!placement_counts_on(placement->nodes[node]))
            continue;
        unsigned value = key->values[node];
        kinds += sizes[value]++ == 0;
        seatable += value == 0 || sizes[value] <= domains->limit;
    }
    key->binding = seatable >= width;
    return kinds > 1;
}

struct domains *domains_new(const struct placement *placement)
{
    struct domains *domains = g_new(struct domains, 1);
    *domains =
        (struct domains){.placement = placement, .keys = g_array_new(FALSE, FALSE, sizeof(struct key))};
    g_array_set_clear_func(domains->keys, clear_key);
    g_autoptr(GHashTable) numbers = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    unsigned counted = 0;
    for (unsigned node = 0; node < placement->node_count; node++) {
        counted += placement_counts_on(placement->nodes[node]);
        for (char **label = placement->nodes[node]->labels; *label; label++)
            note_label(domains, numbers, node, *label);
        if (placement->nodes[node]->in_memory)
            note_label(domains, numbers, node, IN_MEMORY_LABEL);
    }
    unsigned width = MIN(placement->width, counted);
    domains->limit = MAX(width / 2, 1);
    for (unsigned i = domains->keys->len; i-- > 0;)
        if (!weigh_key(domains, &g_array_index(domains->keys, struct key, i), width))
            g_array_remove_index(domains->keys, i);
    return domains;
}

void domains_free(struct domains *domains)
{
    g_array_unref(domains->keys);
    g_free(domains);
}

struct hazard domains_judge(const struct domains *domains, const struct seats *seats)
{
    unsigned crowding = 0, pairs = 0;
    for (unsigned k = 0; k < domains->keys->len; k++) {
        const struct key *key = &g_array_index(domains->keys, struct key, k);
        for (unsigned i = 1; i < seats->count; i++) {
            unsigned value = key->values[seats->nodes[i]], alike = 0;
            for (unsigned j = 0; value != 0 && j < i; j++)
                alike += key->values[seats->nodes[j]] == value;
            pairs += alike;
            crowding += key->binding && alike >= domains->limit;
        }
    }
    const struct risk_metric *metric = domains->placement->risk;
    if (!metric)
        return (struct hazard){crowding, pairs};
    const struct catalog_node *nodes[GROUP_VOTERS_MAX];
    for (unsigned i = 0; i < seats->count; i++)
        nodes[i] = domains->placement->nodes[seats->nodes[i]];
    return (struct hazard){crowding, metric->of_set(metric->context, nodes, seats->count)};
}
