/* Looking things up in a catalog, adding to it, and the rules for what users may put there. */
#include "cluster/catalog.h"

#include <assert.h>
#include <errno.h>

#include "base/units.h"

#define NAME_CHARACTERS G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "._-"

static void free_node(void *data)
{
    struct catalog_node *node = data;
    g_strfreev(node->labels);
    g_free(node);
}

static void free_table(void *data)
{
    struct catalog_table *table = data;
    g_free(table->groups);
    g_free(table);
}

static void clear_catalog(void *data)
{
    struct catalog *catalog = data;
    g_ptr_array_unref(catalog->nodes);
    g_ptr_array_unref(catalog->tables);
    g_ptr_array_unref(catalog->tickets);
    g_array_unref(catalog->removed);
}

struct catalog *catalog_new(void)
{
    struct catalog *catalog = g_atomic_rc_box_new0(struct catalog);
    catalog->next_table = CATALOG_TABLE + 1;
    catalog->settings = SETTINGS_DEFAULT;
    catalog->nodes = g_ptr_array_new_with_free_func(free_node);
    catalog->tables = g_ptr_array_new_with_free_func(free_table);
    catalog->tickets = g_ptr_array_new_with_free_func(g_free);
    catalog->removed = g_array_new(FALSE, FALSE, sizeof(struct catalog_removed));
    return catalog;
}

struct catalog *catalog_ref(struct catalog *catalog)
{
    return g_atomic_rc_box_acquire(catalog);
}

void catalog_unref(struct catalog *catalog)
{
    if (catalog)
        g_atomic_rc_box_release_full(catalog, clear_catalog);
}

struct catalog *catalog_copy(const struct catalog *catalog)
{
    struct catalog *copy = catalog_new();
    copy->generation = catalog->generation;
    copy->next_table = catalog->next_table;
    copy->settings = catalog->settings;
    g_array_append_vals(copy->removed, catalog->removed->data, catalog->removed->len);
    for (unsigned i = 0; i < catalog->nodes->len; i++)
        catalog_put_node(copy, catalog->nodes->pdata[i]);
    for (unsigned i = 0; i < catalog->tickets->len; i++)
        catalog_add_ticket(copy, catalog->tickets->pdata[i]);
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        struct catalog_table *table = g_memdup2(catalog->tables->pdata[i], sizeof *table);
        table->groups = g_memdup2(table->groups, table->group_count * sizeof *table->groups);
        g_ptr_array_add(copy->tables, table);
    }
    return copy;
}

/* Where the node is, or would go. */
static unsigned node_position(const struct catalog *catalog, uint64_t id)
{
    unsigned low = 0, high = catalog->nodes->len;
    while (low < high) {
        unsigned middle = (low + high) / 2;
        const struct catalog_node *node = catalog->nodes->pdata[middle];
        if (node->member.node < id)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct catalog_node *catalog_find_node(const struct catalog *catalog, uint64_t id)
{
    unsigned position = node_position(catalog, id);
    struct catalog_node *node = position < catalog->nodes->len ? catalog->nodes->pdata[position] : NULL;
    return node && node->member.node == id ? node : NULL;
}

struct catalog_node *catalog_find_node_named(const struct catalog *catalog, const char *name)
{
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        struct catalog_node *node = catalog->nodes->pdata[i];
        if (strcmp(node->name, name) == 0)
            return node;
    }
    return NULL;
}

const struct catalog_removed *catalog_find_removed(const struct catalog *catalog, uint64_t id)
{
    for (unsigned i = 0; i < catalog->removed->len; i++)
        if (g_array_index(catalog->removed, struct catalog_removed, i).id == id)
            return &g_array_index(catalog->removed, struct catalog_removed, i);
    return NULL;
}

struct catalog_table *catalog_find_table(const struct catalog *catalog, uint32_t id)
{
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        struct catalog_table *table = catalog->tables->pdata[i];
        if (table->id == id)
            return table;
    }
    return NULL;
}

struct catalog_table *catalog_find_volume(const struct catalog *catalog, const char *name)
{
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        struct catalog_table *table = catalog->tables->pdata[i];
        if (table->id != CATALOG_TABLE && strcmp(table->name, name) == 0)
            return table;
    }
    return NULL;
}

const struct catalog_group *catalog_find_group(const struct catalog *catalog, uint64_t partition)
{
    const struct catalog_table *table = catalog_find_table(catalog, partition_table(partition));
    if (!table)
        return NULL;
    enum half half = partition_half(partition);
    unsigned index = partition_first_prefix(partition) >> (PREFIX_BITS - table->shape.bits[half]);
    if (half == HALF_BLOCKS)
        index += 1U << table->shape.bits[HALF_RECORDS];
    bool found = index < table->group_count && table->groups[index].partition == partition;
    return found ? &table->groups[index] : NULL;
}

int catalog_require_node(const struct catalog *catalog, const char *name, struct catalog_node **out,
                         struct error *error)
{
    *out = catalog_find_node_named(catalog, name);
    return *out ? 0
                : error_set(error, ENOENT, "no node is named '%.100s'; `shoal node list` shows them", name);
}

int catalog_require_volume(const struct catalog *catalog, const char *name, struct catalog_table **out,
                           struct error *error)
{
    *out = catalog_find_volume(catalog, name);
    if (*out)
        return 0;
    g_autoptr(GString) names = g_string_new(NULL);
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        if (table->id != CATALOG_TABLE)
            g_string_append_printf(names, "%s%s", names->len ? ", " : "", table->name);
    }
    if (names->len == 0)
        return error_set(error, ENOENT, "no volume is named '%s'; make one with `shoal volume create`", name);
    return error_set(error, ENOENT, "no volume is named '%s'; choose one of: %s", name, names->str);
}

unsigned catalog_planned_copies(const struct catalog_table *volume)
{
    unsigned copies = volume->shape.copies;
    for (unsigned i = 0; i < volume->group_count; i++)
        copies = MIN(copies, volume->groups[i].goal.count);
    return copies;
}

unsigned catalog_count_served(const struct catalog *catalog)
{
    unsigned count = 0;
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const struct catalog_node *node = catalog->nodes->pdata[i];
        count += node->member.incarnation != 0;
    }
    return count;
}

unsigned catalog_count_seats(const struct catalog *catalog, uint64_t node)
{
    unsigned seats = 0;
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++)
            seats += member_list_find(&table->groups[j].plan, node) >= 0 ||
                     member_list_find(&table->groups[j].goal, node) >= 0;
    }
    return seats;
}

uint64_t catalog_node_capacity(const struct catalog_node *node)
{
    return node->capacity_bytes != 0 ? node->capacity_bytes : node->medium_bytes;
}

struct catalog_group *catalog_half(const struct catalog_table *table, enum half half)
{
    return table->groups + (half == HALF_BLOCKS ? 1U << table->shape.bits[HALF_RECORDS] : 0);
}

struct catalog_node *catalog_put_node(struct catalog *catalog, const struct catalog_node *node)
{
    struct catalog_node *copy = g_memdup2(node, sizeof *node);
    copy->labels = node->labels ? g_strdupv(node->labels) : g_new0(char *, 1);
    unsigned position = node_position(catalog, copy->member.node);
    if (catalog_find_node(catalog, copy->member.node))
        g_ptr_array_remove_index(catalog->nodes, position);
    g_ptr_array_insert(catalog->nodes, (int)position, copy);
    return copy;
}

struct catalog_table *catalog_add_table(struct catalog *catalog, uint32_t id, const char *name,
                                        const struct table_shape *shape)
{
    assert(shape->bits[HALF_RECORDS] <= CATALOG_BITS_MAX && shape->bits[HALF_BLOCKS] <= CATALOG_BITS_MAX);
    unsigned of_records = 1U << shape->bits[HALF_RECORDS];
    unsigned of_blocks = id == CATALOG_TABLE ? 0 : 1U << shape->bits[HALF_BLOCKS];

    struct catalog_table *table = g_new(struct catalog_table, 1);
    *table = (struct catalog_table){.id = id, .shape = *shape, .group_count = of_records + of_blocks};
    g_strlcpy(table->name, name, sizeof table->name);
    table->groups = g_new0(struct catalog_group, table->group_count);
    for (unsigned i = 0; i < of_records; i++)
        table->groups[i].partition = partition_at(id, HALF_RECORDS, shape->bits[HALF_RECORDS], i);
    for (unsigned i = 0; i < of_blocks; i++)
        table->groups[of_records + i].partition = partition_at(id, HALF_BLOCKS, shape->bits[HALF_BLOCKS], i);
    g_ptr_array_add(catalog->tables, table);
    return table;
}

void catalog_split(struct catalog_table *table, enum half half, unsigned bits)
{
    assert(table->id != CATALOG_TABLE && bits > table->shape.bits[half] && bits <= CATALOG_BITS_MAX);
    unsigned children = 1U << (bits - table->shape.bits[half]);
    GArray *groups = g_array_new(FALSE, FALSE, sizeof(struct catalog_group));
    for (unsigned i = 0, index = 0; i < table->group_count; i++) {
        const struct catalog_group *parent = &table->groups[i];
        if (partition_half(parent->partition) != half) {
            g_array_append_vals(groups, parent, 1);
            continue;
        }
        struct catalog_group child = {.plan = parent->plan, .goal = parent->plan};
        for (unsigned j = 0; j < children; j++) {
            child.partition = partition_at(table->id, half, bits, index++);
            g_array_append_val(groups, child);
        }
    }
    g_free(table->groups);
    table->shape.bits[half] = bits;
    table->group_count = groups->len;
    table->groups = (struct catalog_group *)g_array_free(groups, FALSE);
}

void catalog_remove_node(struct catalog *catalog, struct catalog_node *node)
{
    struct catalog_removed removed = {.id = node->member.node};
    g_strlcpy(removed.name, node->name, sizeof removed.name);
    g_array_append_val(catalog->removed, removed);
    g_ptr_array_remove(catalog->nodes, node);
}

void catalog_add_ticket(struct catalog *catalog, const struct catalog_ticket *ticket)
{
    g_ptr_array_add(catalog->tickets, g_memdup2(ticket, sizeof *ticket));
}

char *catalog_unique_name(const struct catalog *catalog, uint64_t id, const char *wish)
{
    enum { SUFFIX_MAX = sizeof "-4294967295" };
    while (*wish && !g_ascii_isalnum(*wish))
        wish++;
    g_autofree char *stem = g_strndup(*wish ? wish : "node", CATALOG_NAME_MAX - SUFFIX_MAX);
    g_strcanon(stem, NAME_CHARACTERS, '-');

    char *name = g_strdup(stem);
    const struct catalog_node *other;
    for (unsigned n = 2; (other = catalog_find_node_named(catalog, name)) && other->member.node != id; n++) {
        g_free(name);
        name = g_strdup_printf("%s-%u", stem, n);
    }
    return name;
}

void catalog_fill_map(const struct catalog *catalog, const struct catalog *previous, struct group_map *map)
{
    for (unsigned i = 0; previous && i < previous->tables->len; i++) {
        const struct catalog_table *table = previous->tables->pdata[i];
        if (!catalog_find_table(catalog, table->id))
            group_map_remove_table(map, table->id);
    }
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        group_map_set_table(map, table->id, &table->shape);
        for (unsigned j = 0; j < table->group_count; j++) {
            const struct member_list *plan = &table->groups[j].plan;
            struct group_hint hint = {.epoch = 0, .count = plan->count};
            for (unsigned slot = 0; slot < plan->count; slot++)
                hint.nodes[slot] = plan->members[slot].node;
            group_map_learn(map, table->groups[j].partition, &hint);
        }
    }
}

int member_list_find(const struct member_list *list, uint64_t node)
{
    for (unsigned slot = 0; slot < list->count; slot++)
        if (list->members[slot].node == node)
            return (int)slot;
    return -1;
}

bool member_list_has(const struct member_list *list, struct member member)
{
    int slot = member_list_find(list, member.node);
    return slot >= 0 && list->members[slot].incarnation == member.incarnation;
}

bool member_list_equal(const struct member_list *a, const struct member_list *b)
{
    return a->count == b->count && memcmp(a->members, b->members, a->count * sizeof *a->members) == 0;
}

const char *table_mode_name(enum table_mode mode)
{
    static const char *const names[] = {[TABLE_MODE_STRICT] = "strict"};
    return names[mode];
}

int catalog_check_name(const char *what, const char *name, struct error *error)
{
    size_t length = strlen(name);
    if (length <= CATALOG_NAME_MAX && g_ascii_isalnum(name[0]) && strspn(name, NAME_CHARACTERS) == length)
        return 0;
    return error_set(error, EINVAL,
                     "'%.100s' cannot name a %s: use up to %d of a-z, A-Z, 0-9, '.', '_' and '-', starting "
                     "with a letter or a digit",
                     name, what, CATALOG_NAME_MAX);
}

static bool is_printable(const char *text)
{
    if (!g_utf8_validate(text, -1, NULL))
        return false;
    for (; *text; text = g_utf8_next_char(text))
        if (g_unichar_iscntrl(g_utf8_get_char(text)))
            return false;
    return true;
}

int catalog_check_labels(char *const *labels, struct error *error)
{
    for (size_t i = 0; labels && labels[i]; i++) {
        const char *label = labels[i];
        size_t key = strspn(label, NAME_CHARACTERS);
        if (i == CATALOG_LABELS_MAX)
            return error_set(error, EINVAL, "a node has at most %d labels", CATALOG_LABELS_MAX);
        if (key == 0 || label[key] != '=' || !label[key + 1] || strlen(label) > CATALOG_LABEL_MAX ||
            !is_printable(label))
            return error_set(error, EINVAL,
                             "'%.100s' is not a label: write KEY=VALUE in up to %d bytes, with a key of a-z, "
                             "A-Z, 0-9, '.', '_' and '-' and a value of printable UTF-8",
                             label, CATALOG_LABEL_MAX);
        for (size_t j = 0; j < i; j++)
            if (strncmp(labels[j], label, key + 1) == 0)
                return error_set(error, EINVAL, "the label '%.*s' is given twice; keep one", (int)key, label);
    }
    return 0;
}

int catalog_check_copies(uint64_t copies, struct error *error)
{
    if (copies < 1 || copies > GROUP_VOTERS_MAX)
        return error_set(error, EINVAL, "a volume has from 1 to %d copies", GROUP_VOTERS_MAX);
    return 0;
}

int catalog_check_block_size(uint64_t bytes, struct error *error)
{
    if (bytes < CATALOG_BLOCK_SIZE_MIN || bytes > CATALOG_BLOCK_SIZE_MAX || (bytes & (bytes - 1)) != 0)
        return error_set(error, EINVAL, "the block size must be a power of two from %s to %s",
                         size_format_exact(CATALOG_BLOCK_SIZE_MIN).text,
                         size_format_exact(CATALOG_BLOCK_SIZE_MAX).text);
    return 0;
}
