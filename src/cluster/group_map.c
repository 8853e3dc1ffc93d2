#include "cluster/group_map.h"

#include "base/bytes.h"

struct known_table {
    uint64_t id;
    struct table_shape shape;
};

struct known_group {
    uint64_t id;
    struct group_hint hint;
};

struct group_map {
    GHashTable *tables, *groups;
};

struct group_map *group_map_new(void)
{
    struct group_map *map = g_new(struct group_map, 1);
    map->tables = id_table_new(g_free);
    map->groups = id_table_new(g_free);
    return map;
}

void group_map_free(struct group_map *map)
{
    g_hash_table_destroy(map->tables);
    g_hash_table_destroy(map->groups);
    g_free(map);
}

void group_map_set_table(struct group_map *map, uint32_t table, const struct table_shape *shape)
{
    struct known_table *known = g_new(struct known_table, 1);
    *known = (struct known_table){table, *shape};
    const struct table_shape *before = group_map_table(map, table);
    for (enum half half = HALF_RECORDS; before && half <= HALF_BLOCKS; half++)
        known->shape.bits[half] = MAX(shape->bits[half], before->bits[half]);
    g_hash_table_replace(map->tables, &known->id, known);
}

void group_map_learn_bits(struct group_map *map, uint64_t partition)
{
    uint64_t table = partition_table(partition);
    struct known_table *known = g_hash_table_lookup(map->tables, &table);
    enum half half = partition_half(partition);
    if (known)
        known->shape.bits[half] = MAX(known->shape.bits[half], partition_bits(partition));
}

static gboolean belongs_to_table(gpointer group, gpointer value G_GNUC_UNUSED, gpointer table)
{
    return partition_table(*(uint64_t *)group) == *(uint64_t *)table;
}

void group_map_remove_table(struct group_map *map, uint32_t table)
{
    uint64_t id = table;
    g_hash_table_foreach_remove(map->groups, belongs_to_table, &id);
    g_hash_table_remove(map->tables, &id);
}

const struct table_shape *group_map_table(const struct group_map *map, uint32_t table)
{
    uint64_t id = table;
    const struct known_table *known = g_hash_table_lookup(map->tables, &id);
    return known ? &known->shape : NULL;
}

uint64_t group_map_locate(const struct group_map *map, uint32_t table, enum half half, uint32_t prefix)
{
    const struct table_shape *shape = group_map_table(map, table);
    return shape ? partition_id(table, half, shape->bits[half], prefix) : 0;
}

const struct group_hint *group_map_get(const struct group_map *map, uint64_t group)
{
    static const struct group_hint unknown;
    for (unsigned bits = partition_bits(group) + 1; bits-- > 0;) {
        uint64_t id = partition_ancestor(group, bits);
        const struct known_group *known = g_hash_table_lookup(map->groups, &id);
        if (known)
            return &known->hint;
    }
    return &unknown;
}

void group_map_learn(struct group_map *map, uint64_t group, const struct group_hint *hint)
{
    struct known_group *known = g_hash_table_lookup(map->groups, &group);
    if (!known) {
        known = g_new0(struct known_group, 1);
        known->id = group;
        /* Until it is told better, a child is looked for where its ancestor was. */
        known->hint = *group_map_get(map, group);
        known->hint.term = known->hint.home = 0;
        g_hash_table_insert(map->groups, &known->id, known);
    }
    if (hint->count > 0 && hint->epoch >= known->hint.epoch) {
        known->hint.epoch = hint->epoch;
        known->hint.count = hint->count;
        memmove(known->hint.nodes, hint->nodes, hint->count * sizeof *hint->nodes);
    }
    if (hint->home != 0 && hint->term >= known->hint.term) {
        known->hint.term = hint->term;
        known->hint.home = hint->home;
    }
}

void group_map_learn_wire(struct group_map *map, const Wire__GroupHint *wire)
{
    if (!wire || wire->n_nodes > GROUP_MEMBERS_MAX || !partition_is_valid(wire->group) ||
        !group_map_table(map, partition_table(wire->group)))
        return;
    struct group_hint hint = {.epoch = wire->epoch, .term = wire->term, .home = wire->home};
    for (; hint.count < wire->n_nodes; hint.count++)
        hint.nodes[hint.count] = wire->nodes[hint.count];
    group_map_learn_bits(map, wire->group);
    group_map_learn(map, wire->group, &hint);
}

Wire__GroupHint group_hint_to_wire(uint64_t group, const struct group_hint *hint)
{
    Wire__GroupHint wire = WIRE__GROUP_HINT__INIT;
    wire.group = group;
    wire.epoch = hint->epoch;
    wire.n_nodes = hint->count;
    wire.nodes = (uint64_t *)hint->nodes;
    wire.term = hint->term;
    wire.home = hint->home;
    return wire;
}
