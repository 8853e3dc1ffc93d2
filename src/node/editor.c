#include "node/editor.h"

#include <errno.h>

#include "base/units.h"
#include "proto/node.pb-c.h"
#include "table/transaction.h"

enum { CATALOG_OBJECT = 1, PAGE_RECORDS = 1000, EMPTY_PAUSE_MS = 20 };

struct editor {
    struct follower *follower;
    struct table *table;
    /* The editor's own, so that it has its own timeout. */
    struct settings settings;
};

struct change {
    catalog_edit *edit; /* NULL only reads. */
    void *context;
    struct error *error;
    struct catalog *known;
    /* What the last run of the transaction came to. */
    struct catalog *result;
    bool wrote;
};

struct editor *editor_new(struct follower *follower, uint64_t timeout_ms)
{
    struct editor *editor = g_new(struct editor, 1);
    *editor = (struct editor){.follower = follower, .settings = SETTINGS_DEFAULT};
    editor->settings.timeout_ms = timeout_ms;
    editor->table = table_open(&(struct table_options){
        .host = follower->host, .map = follower->map, .settings = &editor->settings, .id = CATALOG_TABLE});
    return editor;
}

void editor_free(struct editor *editor)
{
    table_close(editor->table);
    g_free(editor);
}

void editor_abandon(struct editor *editor)
{
    editor->settings.timeout_ms = 0;
}

static int scan_records(struct transaction *transaction, GTree *records)
{
    g_autoptr(GByteArray) from = g_byte_array_new();
    for (;;) {
        g_autoptr(GArray) page = NULL;
        int rc = transaction_scan(transaction, CATALOG_OBJECT, slice_of(from->data, from->len),
                                  slice_of(NULL, 0), PAGE_RECORDS, &page);
        if (rc != 0)
            return rc;
        for (unsigned i = 0; i < page->len; i++) {
            const struct record *record = &g_array_index(page, struct record, i);
            g_tree_insert(records, g_bytes_ref(record->name), g_bytes_ref(record->value));
        }
        if (page->len < PAGE_RECORDS)
            return 0;
        struct slice last = slice_of_bytes(g_array_index(page, struct record, page->len - 1).name);
        g_byte_array_set_size(from, 0);
        g_byte_array_append(from, last.data, last.size);
        g_byte_array_append(from, (const uint8_t *)"", 1);
    }
}

/* The scan is of one instant if the head, which sorts first, is afterwards what it was before. */
static int read_catalog(struct transaction *transaction, GBytes *head, struct catalog **out,
                        struct error *error)
{
    g_autoptr(GTree) records = catalog_records_new();
    g_autoptr(GArray) first = NULL;
    int rc = scan_records(transaction, records);
    if (rc == 0)
        rc = transaction_scan(transaction, CATALOG_OBJECT, slice_of_text(CATALOG_HEAD_NAME),
                              slice_of(NULL, 0), 1, &first);
    if (rc != 0)
        return rc;
    if (first->len == 0 || !g_bytes_equal(g_array_index(first, struct record, 0).value, head))
        return TRANSACTION_AGAIN;
    return catalog_from_records(records, out, error);
}

static void stage_differences(struct transaction *transaction, GTree *before, GTree *after)
{
    for (GTreeNode *record = g_tree_node_first(before); record; record = g_tree_node_next(record))
        if (!g_tree_lookup(after, g_tree_node_key(record)))
            transaction_delete(transaction, CATALOG_OBJECT, slice_of_bytes(g_tree_node_key(record)));
    for (GTreeNode *record = g_tree_node_first(after); record; record = g_tree_node_next(record)) {
        GBytes *old = g_tree_lookup(before, g_tree_node_key(record));
        if (!old || !g_bytes_equal(old, g_tree_node_value(record)))
            transaction_put(transaction, CATALOG_OBJECT, slice_of_bytes(g_tree_node_key(record)),
                            g_bytes_ref(g_tree_node_value(record)));
    }
}

static bool catalogs_equal(const struct catalog *a, const struct catalog *b)
{
    g_autoptr(GBytes) packed_a = catalog_pack(a);
    g_autoptr(GBytes) packed_b = catalog_pack(b);
    return g_bytes_equal(packed_a, packed_b);
}

static int stage_edit(struct transaction *transaction, struct change *change)
{
    g_autoptr(catalog_t) edited = catalog_copy(change->result);
    int rc = change->edit(edited, change->context, change->error);
    if (rc != 0 || catalogs_equal(edited, change->result))
        return rc;
    edited->generation++;
    g_autoptr(GTree) before = catalog_to_records(change->result);
    g_autoptr(GTree) after = catalog_to_records(edited);
    /* Reading it back first means that nothing is ever written that the nodes would refuse. */
    g_clear_pointer(&change->result, catalog_unref);
    rc = catalog_from_records(after, &change->result, change->error);
    if (rc != 0)
        return rc;
    stage_differences(transaction, before, after);
    change->wrote = true;
    return 0;
}

static int stage_first_catalog(struct transaction *transaction, struct change *change)
{
    g_autoptr(GTree) before = catalog_records_new();
    g_autoptr(GTree) after = catalog_to_records(change->known);
    stage_differences(transaction, before, after);
    change->result = catalog_ref(change->known);
    return 0;
}

static int change_body(struct transaction *transaction, void *context)
{
    struct change *change = context;
    g_clear_pointer(&change->result, catalog_unref);
    change->wrote = false;

    GBytes *head;
    int rc = transaction_get(transaction, CATALOG_OBJECT, slice_of_text(CATALOG_HEAD_NAME), &head);
    if (rc == ENOENT)
        return change->edit ? EAGAIN : stage_first_catalog(transaction, change);
    uint64_t generation;
    if (rc != 0 || (rc = catalog_read_generation(slice_of_bytes(head), &generation, change->error)) != 0)
        return rc;
    if (generation == change->known->generation)
        change->result = catalog_ref(change->known);
    else
        rc = read_catalog(transaction, head, &change->result, change->error);
    return rc == 0 && change->edit ? stage_edit(transaction, change) : rc;
}

static void tell_steward(struct follower *follower)
{
    Wire__CatalogChanged body = WIRE__CATALOG_CHANGED__INIT;
    uint64_t steward = group_map_get(follower->map, CATALOG_PARTITION)->home;
    if (steward != 0)
        host_send(follower->host, steward, WIRE__NODE_KIND__NODE_KIND_CHANGED, &body, NULL);
}

static int explain(const struct change *change, const struct call *call, int rc)
{
    if (rc == ETIMEDOUT || rc == EAGAIN)
        return error_set(
            change->error, rc,
            "the catalog cannot be changed while most of its nodes are out of reach%s; see `shoal status`",
            change->wrote ? ", though this change may yet take effect" : "");
    if (change->error->code == 0)
        error_set(change->error, rc, "cannot change the catalog: %s",
                  call->error.code != 0 ? call->error.text : g_strerror(rc));
    return rc;
}

static int run_change(struct editor *editor, catalog_edit *edit, void *context, struct error *error)
{
    struct follower *follower = editor->follower;
    struct change change = {.edit = edit, .context = context, .error = error};
    struct call call = {0};
    error->code = 0;
    host_lock(follower->host);
    change.known = catalog_ref(follower->catalog);
    host_unlock(follower->host);

    int rc = transaction_run(editor->table, &call, TRANSACTION_THROUGH, change_body, NULL, &change);
    if (rc == 0) {
        host_lock(follower->host);
        follower_offer(follower, change.result, true);
        if (change.wrote)
            tell_steward(follower);
        host_unlock(follower->host);
    }
    catalog_unref(change.known);
    catalog_unref(change.result);
    return rc == 0 ? 0 : explain(&change, &call, rc);
}

int editor_change(struct editor *editor, catalog_edit *edit, void *context, struct error *error)
{
    struct host *host = editor->follower->host;
    uint64_t start_ms = host_now_ms(host);
    for (;;) {
        /* EAGAIN: the steward of a new cluster is about to write the first catalog. */
        int rc = run_change(editor, edit, context, error);
        host_lock(host);
        bool patient = host_now_ms(host) - start_ms < editor->settings.timeout_ms;
        host_unlock(host);
        if (rc != EAGAIN || !patient)
            return rc;
        host_sleep(host, EMPTY_PAUSE_MS);
    }
}

int editor_refresh(struct editor *editor, struct error *error)
{
    return run_change(editor, NULL, NULL, error);
}
