/* Between a catalog and its records. Whatever is read is checked, since it may come from a peer. */
#include "cluster/catalog.h"

#include <errno.h>

#include "base/protobuf.h"
#include "proto/catalog.pb-c.h"

enum { TAG_TICKET = 'k', TAG_NODE = 'n', TAG_REMOVED = 'r', TAG_SETTING = 's', TAG_TABLE = 't' };

static int compare_names(const void *a, const void *b, void *context G_GNUC_UNUSED)
{
    return slice_compare(slice_of_bytes((GBytes *)a), slice_of_bytes((GBytes *)b));
}

GTree *catalog_records_new(void)
{
    return g_tree_new_full(compare_names, NULL, (GDestroyNotify)g_bytes_unref, (GDestroyNotify)g_bytes_unref);
}

/* ---- Writing ---- */

/* The name is the tag and the last `id_size` bytes of the id. */
static void put_record(GTree *records, uint8_t tag, uint64_t id, size_t id_size, const void *message)
{
    uint8_t name[1 + sizeof id] = {tag};
    put_be64(name + 1, id << 8 * (sizeof id - id_size));
    g_tree_insert(records, g_bytes_new(name, 1 + id_size), protobuf_pack(message));
}

static void put_node(GTree *records, const struct catalog_node *node)
{
    Disk__CatalogNode value = DISK__CATALOG_NODE__INIT;
    value.incarnation = node->member.incarnation;
    value.name = (char *)node->name;
    value.address = (char *)node->address;
    value.capacity_bytes = node->capacity_bytes;
    value.n_labels = g_strv_length(node->labels);
    value.labels = node->labels;
    value.in_memory = node->in_memory;
    value.medium_bytes = node->medium_bytes;
    value.draining = node->draining;
    value.absent = node->absent;
    value.closed = node->closed;
    put_record(records, TAG_NODE, node->member.node, 8, &value);
}

static void put_removed(GTree *records, const struct catalog_removed *removed)
{
    Disk__CatalogRemoved value = DISK__CATALOG_REMOVED__INIT;
    value.name = (char *)removed->name;
    put_record(records, TAG_REMOVED, removed->id, 8, &value);
}

static size_t flatten_members(const struct member_list *list, uint64_t *words)
{
    for (size_t slot = 0; slot < list->count; slot++) {
        words[2 * slot] = list->members[slot].node;
        words[2 * slot + 1] = list->members[slot].incarnation;
    }
    return 2 * (size_t)list->count;
}

static void put_group(GTree *records, const struct catalog_group *group)
{
    uint64_t founders[2 * GROUP_VOTERS_MAX], plan[2 * GROUP_VOTERS_MAX], goal[2 * GROUP_VOTERS_MAX];
    Disk__CatalogGroup value = DISK__CATALOG_GROUP__INIT;
    value.n_founders = flatten_members(&group->founders, founders);
    value.founders = founders;
    value.n_plan = flatten_members(&group->plan, plan);
    value.plan = plan;
    value.n_goal = member_list_equal(&group->goal, &group->plan) ? 0 : flatten_members(&group->goal, goal);
    value.goal = goal;
    value.arriving = group->arriving;
    put_record(records, TAG_TABLE, group->partition, 8, &value);
}

static void put_table(GTree *records, const struct catalog_table *table)
{
    Disk__CatalogTable value = DISK__CATALOG_TABLE__INIT;
    value.name = (char *)table->name;
    value.record_bits = table->shape.bits[HALF_RECORDS];
    value.block_bits = table->shape.bits[HALF_BLOCKS];
    value.copies = table->shape.copies;
    value.block_size = table->shape.block_size;
    value.mode = table->mode;
    put_record(records, TAG_TABLE, table->id, 4, &value);
    for (unsigned i = 0; i < table->group_count; i++)
        put_group(records, &table->groups[i]);
}

static void put_ticket(GTree *records, const struct catalog_ticket *ticket)
{
    Disk__CatalogTicket value = DISK__CATALOG_TICKET__INIT;
    value.role = (char *)role_name(ticket->role);
    value.issued = ticket->issued;
    put_record(records, TAG_TICKET, ticket->id, 8, &value);
}

static void put_setting(GTree *records, const struct setting *setting, const struct settings *settings)
{
    Disk__CatalogSetting value = DISK__CATALOG_SETTING__INIT;
    value.value = setting_get(setting, settings);
    char *name = g_strdup_printf("%c%s", TAG_SETTING, setting->key);
    g_tree_insert(records, g_bytes_new_take(name, strlen(name)), protobuf_pack(&value));
}

GTree *catalog_to_records(const struct catalog *catalog)
{
    GTree *records = catalog_records_new();
    Disk__CatalogHead head = DISK__CATALOG_HEAD__INIT;
    head.version = CATALOG_VERSION;
    head.generation = catalog->generation;
    head.next_table = catalog->next_table;
    g_tree_insert(records, slice_copy(slice_of_text(CATALOG_HEAD_NAME)), protobuf_pack(&head));
    for (unsigned i = 0; i < catalog->nodes->len; i++)
        put_node(records, catalog->nodes->pdata[i]);
    for (unsigned i = 0; i < catalog->removed->len; i++)
        put_removed(records, &g_array_index(catalog->removed, struct catalog_removed, i));
    for (unsigned i = 0; i < catalog->tables->len; i++)
        put_table(records, catalog->tables->pdata[i]);
    for (unsigned i = 0; i < catalog->tickets->len; i++)
        put_ticket(records, catalog->tickets->pdata[i]);
    for (size_t i = 0; i < SETTING_COUNT; i++)
        put_setting(records, &setting_list[i], &catalog->settings);
    return records;
}

/* ---- Reading. Each take_ function gets the name after its tag, and says whether the record is sound. ----
 */

static bool take_node(struct catalog *catalog, struct slice name, const void *message)
{
    const Disk__CatalogNode *value = message;
    g_autofree char **labels = g_new0(char *, value->n_labels + 1);
    for (size_t i = 0; i < value->n_labels; i++)
        labels[i] = value->labels[i];
    struct catalog_node node = {.member = {get_be64(name.data), value->incarnation},
                                .capacity_bytes = value->capacity_bytes,
                                .labels = labels,
                                .in_memory = value->in_memory,
                                .medium_bytes = value->medium_bytes,
                                .draining = value->draining,
                                .absent = value->absent,
                                .closed = value->closed};
    struct address address;
    struct error error;
    if (!id_is_node(node.member.node) || catalog_check_name("node", value->name, &error) != 0 ||
        address_parse(value->address, &address, &error) != 0 || catalog_check_labels(labels, &error) != 0)
        return false;
    g_strlcpy(node.name, value->name, sizeof node.name);
    g_strlcpy(node.address, value->address, sizeof node.address);
    catalog_put_node(catalog, &node);
    return true;
}

static bool take_removed(struct catalog *catalog, struct slice name, const void *message)
{
    const Disk__CatalogRemoved *value = message;
    struct catalog_removed removed = {.id = get_be64(name.data)};
    struct error error;
    if (catalog_check_name("node", value->name, &error) != 0)
        return false;
    g_strlcpy(removed.name, value->name, sizeof removed.name);
    g_array_append_val(catalog->removed, removed);
    return true;
}

static bool take_table(struct catalog *catalog, struct slice name, const void *message)
{
    const Disk__CatalogTable *value = message;
    uint32_t id = get_be32(name.data);
    struct table_shape shape = {{value->record_bits, value->block_bits}, value->copies, value->block_size};
    struct error error;
    if (id < CATALOG_TABLE || id >= catalog->next_table || value->record_bits > CATALOG_BITS_MAX ||
        value->block_bits > CATALOG_BITS_MAX || value->mode != TABLE_MODE_STRICT ||
        catalog_check_name("table", value->name, &error) != 0 ||
        catalog_check_copies(value->copies, &error) != 0 ||
        catalog_check_block_size(value->block_size, &error) != 0)
        return false;
    catalog_add_table(catalog, id, value->name, &shape);
    return true;
}

static bool take_members(struct member_list *list, const uint64_t *words, size_t count)
{
    if (count % 2 != 0 || count / 2 > GROUP_VOTERS_MAX)
        return false;
    for (size_t i = 0; i < count; i += 2) {
        if (!id_is_node(words[i]) || words[i + 1] == 0 || member_list_find(list, words[i]) >= 0)
            return false;
        list->members[list->count++] = (struct member){words[i], words[i + 1]};
    }
    return true;
}

static bool take_group(struct catalog *catalog, struct slice name, const void *message)
{
    const Disk__CatalogGroup *value = message;
    struct catalog_group *group = (struct catalog_group *)catalog_find_group(catalog, get_be64(name.data));
    if (!group || !take_members(&group->founders, value->founders, value->n_founders) ||
        !take_members(&group->plan, value->plan, value->n_plan) ||
        !take_members(&group->goal, value->goal, value->n_goal))
        return false;
    if (group->goal.count == 0)
        group->goal = group->plan;
    group->arriving = value->arriving;
    return true;
}

static bool take_ticket(struct catalog *catalog, struct slice name, const void *message)
{
    const Disk__CatalogTicket *value = message;
    struct catalog_ticket ticket = {.id = get_be64(name.data), .issued = value->issued};
    struct error error;
    if (role_parse(value->role, &ticket.role, &error) != 0)
        return false;
    catalog_add_ticket(catalog, &ticket);
    return true;
}

/* A key that is unknown here belongs to a newer program, and is passed over. */
static bool take_setting(struct catalog *catalog, struct slice name, const void *message)
{
    const Disk__CatalogSetting *value = message;
    g_autofree char *key = g_strndup((const char *)name.data, name.size);
    const struct setting *setting = setting_find(key);
    struct error error;
    return !setting || setting_set(setting, &catalog->settings, value->value, &error) == 0;
}

static const struct {
    uint8_t tag;
    size_t name_size; /* After the tag; 0 for any. */
    const ProtobufCMessageDescriptor *type;
    bool (*take)(struct catalog *catalog, struct slice name, const void *message);
} kinds[] = {
    {TAG_TICKET, 8, &disk__catalog_ticket__descriptor, take_ticket},
    {TAG_NODE, 8, &disk__catalog_node__descriptor, take_node},
    {TAG_REMOVED, 8, &disk__catalog_removed__descriptor, take_removed},
    {TAG_SETTING, 0, &disk__catalog_setting__descriptor, take_setting},
    {TAG_TABLE, 4, &disk__catalog_table__descriptor, take_table},
    {TAG_TABLE, 8, &disk__catalog_group__descriptor, take_group},
};

static bool take_record(struct catalog *catalog, struct slice name, struct slice value)
{
    if (slice_equal(name, slice_of_text(CATALOG_HEAD_NAME)))
        return true;
    for (size_t i = 0; name.size > 1 && i < G_N_ELEMENTS(kinds); i++) {
        if (kinds[i].tag != name.data[0] || (kinds[i].name_size != 0 && kinds[i].name_size != name.size - 1))
            continue;
        void *message = protobuf_unpack(kinds[i].type, value);
        bool sound = message && kinds[i].take(catalog, slice_of(name.data + 1, name.size - 1), message);
        protobuf_free(message);
        return sound;
    }
    return false;
}

static int take_head(struct catalog *catalog, struct slice value, struct error *error)
{
    Disk__CatalogHead *head = protobuf_unpack(&disk__catalog_head__descriptor, value);
    int rc = 0;
    if (!head || head->version == 0)
        rc = error_set(error, EBADMSG, "the catalog's head record is missing or damaged");
    else if (head->version != CATALOG_VERSION)
        rc = error_set(error, EPROTONOSUPPORT,
                       "the catalog has format version %u, and this shoal knows only version %d; upgrade it",
                       head->version, CATALOG_VERSION);
    else {
        catalog->generation = head->generation;
        catalog->next_table = head->next_table;
    }
    protobuf_free(head);
    return rc;
}

int catalog_read_generation(struct slice head, uint64_t *generation, struct error *error)
{
    struct catalog catalog = {0};
    int rc = take_head(&catalog, head, error);
    *generation = catalog.generation;
    return rc;
}

static bool is_complete(const struct catalog *catalog)
{
    for (unsigned i = 0; i < catalog->tables->len; i++) {
        const struct catalog_table *table = catalog->tables->pdata[i];
        for (unsigned j = 0; j < table->group_count; j++)
            if (table->groups[j].plan.count == 0)
                return false;
    }
    return catalog_find_group(catalog, CATALOG_PARTITION) != NULL;
}

int catalog_from_records(GTree *records, struct catalog **out, struct error *error)
{
    g_autoptr(catalog_t) catalog = catalog_new();
    g_autoptr(GBytes) head_name = slice_copy(slice_of_text(CATALOG_HEAD_NAME));
    int rc = take_head(catalog, slice_of_bytes(g_tree_lookup(records, head_name)), error);
    if (rc != 0)
        return rc;
    for (GTreeNode *record = g_tree_node_first(records); record; record = g_tree_node_next(record)) {
        struct slice name = slice_of_bytes(g_tree_node_key(record));
        if (!take_record(catalog, name, slice_of_bytes(g_tree_node_value(record))))
            return error_set(error, EBADMSG, "the catalog has a damaged record of kind '%c'",
                             name.size > 0 ? name.data[0] : '?');
    }
    if (!is_complete(catalog))
        return error_set(error, EBADMSG, "the catalog lacks the record of a group");
    *out = g_steal_pointer(&catalog);
    return 0;
}

/* ---- Whole copies ---- */

GBytes *catalog_pack(const struct catalog *catalog)
{
    g_autoptr(GTree) records = catalog_to_records(catalog);
    g_autofree Disk__CatalogRecord *values = g_new(Disk__CatalogRecord, g_tree_nnodes(records));
    g_autofree Disk__CatalogRecord **pointers = g_new(Disk__CatalogRecord *, g_tree_nnodes(records));
    Disk__CatalogCopy copy = DISK__CATALOG_COPY__INIT;
    copy.records = pointers;
    for (GTreeNode *record = g_tree_node_first(records); record; record = g_tree_node_next(record)) {
        Disk__CatalogRecord *value = &values[copy.n_records];
        disk__catalog_record__init(value);
        value->name = field_of_slice(slice_of_bytes(g_tree_node_key(record)));
        value->value = field_of_slice(slice_of_bytes(g_tree_node_value(record)));
        pointers[copy.n_records++] = value;
    }
    return protobuf_pack(&copy);
}

int catalog_unpack(struct slice packed, struct catalog **out, struct error *error)
{
    Disk__CatalogCopy *copy = protobuf_unpack(&disk__catalog_copy__descriptor, packed);
    if (!copy)
        return error_set(error, EBADMSG, "the copy of the catalog is damaged");
    g_autoptr(GTree) records = catalog_records_new();
    for (size_t i = 0; i < copy->n_records; i++)
        g_tree_insert(records, slice_copy(slice_of_field(copy->records[i]->name)),
                      slice_copy(slice_of_field(copy->records[i]->value)));
    protobuf_free(copy);
    return catalog_from_records(records, out, error);
}
