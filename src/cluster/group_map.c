#include "cluster/group_map.h"

#include "base/bytes.h"
#include "cluster/catalog.h"

struct known_table {
    uint64_t id;
    struct table_shape shape;
};

struct known_group {
    uint64_t id;
    struct group_hint hint;
    bool is_disputed; /* The directory has other nodes. */
    bool is_kept;     /* During a trim. */
    GList link;
};

/* What even a reader of the map changes. */
struct traces {
    GQueue recent; /* Every known_group, the most recently used first. */
    struct group_hint uncached;
};

struct group_map {
    GHashTable *tables, *groups;
    struct traces *traces;
    group_directory *directory;
    void (*doubter)(void *context, uint64_t group);
    void *directory_context, *doubter_context;
};

struct group_map *group_map_new(void)
{
    struct group_map *map = g_new0(struct group_map, 1);
    map->tables = id_table_new(g_free);
    map->groups = id_table_new(g_free);
    map->traces = g_new0(struct traces, 1);
    return map;
}

void group_map_free(struct group_map *map)
{
    g_hash_table_destroy(map->tables);
    g_hash_table_destroy(map->groups);
    g_free(map->traces);
    g_free(map);
}

void group_map_set_directory(struct group_map *map, group_directory *directory, void *context)
{
    map->directory = directory;
    map->directory_context = context;
}

void group_map_set_doubter(struct group_map *map, void (*doubter)(void *context, uint64_t group),
                           void *context)
{
    map->doubter = doubter;
    map->doubter_context = context;
}

/* ---- Tables ---- */

void group_map_set_table(struct group_map *map, uint32_t table, const struct table_shape *shape)
{
    struct known_table *known = g_new(struct known_table, 1);
    *known = (struct known_table){table, *shape};
    const struct table_shape *before = group_map_table(map, table);
    for (enum half half = HALF_RECORDS; before && half <= HALF_BLOCKS; half++)
        known->shape.bits[half] = MAX(shape->bits[half], before->bits[half]);
    g_hash_table_replace(map->tables, &known->id, known);
}

/* Bits never fall, so one wrong hint would otherwise misdirect every request from then on. */
static bool can_exist(uint64_t partition)
{
    return partition_bits(partition) <= (partition_table(partition) == CATALOG_TABLE ? 0 : CATALOG_BITS_MAX);
}

void group_map_learn_bits(struct group_map *map, uint64_t partition)
{
    uint64_t table = partition_table(partition);
    struct known_table *known = g_hash_table_lookup(map->tables, &table);
    enum half half = partition_half(partition);
    if (known && can_exist(partition))
        known->shape.bits[half] = MAX(known->shape.bits[half], partition_bits(partition));
}

static void evict(struct group_map *map, struct known_group *known)
{
    g_queue_unlink(&map->traces->recent, &known->link);
    g_hash_table_remove(map->groups, &known->id);
}

void group_map_remove_table(struct group_map *map, uint32_t table)
{
    for (GList *link = map->traces->recent.head; link;) {
        struct known_group *known = link->data;
        link = link->next;
        if (partition_table(known->id) == table)
            evict(map, known);
    }
    uint64_t id = table;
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

/* ---- Looking ---- */

static bool ask_directory(const struct group_map *map, uint64_t group, struct group_hint *planned)
{
    *planned = (struct group_hint){0};
    return map->directory && map->directory(map->directory_context, group, planned) && planned->count > 0;
}

/* The entry that serves for the group. If there is none, `uncached` does. */
static struct known_group *find_entry(const struct group_map *map, uint64_t group,
                                      struct group_hint *uncached)
{
    for (unsigned bits = partition_bits(group) + 1; bits-- > 0;) {
        uint64_t id = partition_ancestor(group, bits);
        struct known_group *known = g_hash_table_lookup(map->groups, &id);
        if (known || ask_directory(map, id, uncached))
            return known;
    }
    return NULL;
}

const struct group_hint *group_map_peek(const struct group_map *map, uint64_t group)
{
    const struct known_group *known = find_entry(map, group, &map->traces->uncached);
    return known ? &known->hint : &map->traces->uncached;
}

const struct group_hint *group_map_get(const struct group_map *map, uint64_t group)
{
    struct known_group *known = find_entry(map, group, &map->traces->uncached);
    const struct group_hint *hint = known ? &known->hint : &map->traces->uncached;
    if (known) {
        g_queue_unlink(&map->traces->recent, &known->link);
        g_queue_push_head_link(&map->traces->recent, &known->link);
    }
    if (hint->count == 0 || (known && known->is_disputed))
        group_map_doubt(map, group);
    return hint;
}

void group_map_doubt(const struct group_map *map, uint64_t group)
{
    if (map->doubter && group_map_table(map, partition_table(group)))
        map->doubter(map->doubter_context, group);
}

static bool have_same_nodes(const struct group_hint *one, const struct group_hint *other)
{
    unsigned shared = 0;
    for (unsigned i = 0; i < one->count; i++)
        for (unsigned j = 0; j < other->count; j++)
            shared += one->nodes[i] == other->nodes[j];
    return one->count == other->count && shared == one->count;
}

bool group_map_differs_from_plan(const struct group_map *map, uint64_t group, struct group_hint *planned)
{
    const struct known_group *known = g_hash_table_lookup(map->groups, &group);
    return known && ask_directory(map, group, planned) && !have_same_nodes(&known->hint, planned);
}

void group_map_each(const struct group_map *map,
                    void (*visit)(void *context, uint64_t group, const struct group_hint *hint),
                    void *context)
{
    for (const GList *link = map->traces->recent.head; link; link = link->next) {
        const struct known_group *known = link->data;
        visit(context, known->id, &known->hint);
    }
}

/* ---- Learning and forgetting ---- */

static struct known_group *find_or_add_entry(struct group_map *map, uint64_t group)
{
    struct known_group *known = g_hash_table_lookup(map->groups, &group);
    if (known)
        return known;
    known = g_new(struct known_group, 1);
    /* Until it is told better, a group is looked for where it is planned, or where its ancestor was. */
    *known = (struct known_group){.id = group, .hint = *group_map_peek(map, group), .link = {.data = known}};
    known->hint.term = known->hint.home = 0;
    g_hash_table_insert(map->groups, &known->id, known);
    g_queue_push_head_link(&map->traces->recent, &known->link);
    return known;
}

void group_map_learn(struct group_map *map, uint64_t group, const struct group_hint *hint)
{
    struct group_hint planned;
    bool is_only_a_plan = hint->epoch == 0 && hint->home == 0;
    if (is_only_a_plan && !g_hash_table_contains(map->groups, &group) && ask_directory(map, group, &planned))
        return;
    struct known_group *known = find_or_add_entry(map, group);
    if (hint->count > 0 && hint->epoch >= known->hint.epoch) {
        known->hint.epoch = hint->epoch;
        known->hint.count = hint->count;
        memmove(known->hint.nodes, hint->nodes, hint->count * sizeof *hint->nodes);
    }
    if (hint->home != 0 && hint->term >= known->hint.term) {
        known->hint.term = hint->term;
        known->hint.home = hint->home;
    }
    known->is_disputed = group_map_differs_from_plan(map, group, &planned);
}

void group_map_replace(struct group_map *map, uint64_t group, const struct group_hint *hint)
{
    if (!group_map_table(map, partition_table(group)))
        return;
    group_map_learn_bits(map, group);
    find_or_add_entry(map, group)->hint = (struct group_hint){0};
    group_map_learn(map, group, hint);
}

void group_map_learn_wire(struct group_map *map, const Wire__GroupHint *wire)
{
    struct group_hint hint;
    if (!group_hint_from_wire(wire, &hint) || !group_map_table(map, partition_table(wire->group)))
        return;
    group_map_learn_bits(map, wire->group);
    group_map_learn(map, wire->group, &hint);
}

void group_map_trim(struct group_map *map, size_t limit, const uint64_t *kept, size_t kept_count)
{
    if (map->traces->recent.length <= limit)
        return;
    for (size_t i = 0; i < kept_count; i++) {
        struct group_hint uncached;
        struct known_group *known = find_entry(map, kept[i], &uncached);
        if (known)
            known->is_kept = true;
    }
    size_t counted = 0;
    for (GList *link = map->traces->recent.head; link;) {
        struct known_group *known = link->data;
        link = link->next;
        if (known->is_kept || partition_table(known->id) == CATALOG_TABLE)
            known->is_kept = false;
        else if (++counted > limit)
            evict(map, known);
    }
}

/* ---- On the wire ---- */

bool group_hint_from_wire(const Wire__GroupHint *wire, struct group_hint *hint)
{
    if (!wire || wire->n_nodes > GROUP_MEMBERS_MAX || !partition_is_valid(wire->group) ||
        !can_exist(wire->group))
        return false;
    *hint = (struct group_hint){.epoch = wire->epoch, .term = wire->term, .home = wire->home};
    for (; hint->count < wire->n_nodes; hint->count++)
        hint->nodes[hint->count] = wire->nodes[hint->count];
    return true;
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
