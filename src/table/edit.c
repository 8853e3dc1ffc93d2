/* What transactions read and stage, and how several are merged into one change. */
#include "table/client.h"

#include <errno.h>

static void slot_free(void *value)
{
    struct slot *slot = value;
    g_bytes_unref(slot->got_value);
    g_bytes_unref(slot->value);
    g_free(slot);
}

static void step_free(void *value)
{
    struct step *step = value;
    g_tree_destroy(step->slots);
    if (step->dropped_blocks)
        g_byte_array_unref(step->dropped_blocks);
    g_free(step);
}

struct edit *edit_new(void)
{
    struct edit *edit = g_new(struct edit, 1);
    *edit = (struct edit){
        .steps = g_tree_new_full(compare_ids, NULL, NULL, step_free),
        .references = 1,
        .link.data = edit,
    };
    return edit;
}

struct edit *edit_ref(struct edit *edit)
{
    edit->references++;
    return edit;
}

void edit_unref(struct table *table, struct edit *edit)
{
    if (--edit->references > 0)
        return;
    TREE_FOR_EACH (const struct step *, step, edit->steps) {
        object_release(table, step->object);
    }
    g_tree_destroy(edit->steps);
    for (guint i = 0; edit->drafts && i < edit->drafts->len; i++)
        block_draft_unref(edit->drafts->pdata[i]);
    if (edit->drafts)
        g_ptr_array_unref(edit->drafts);
    g_bytes_unref(edit->note);
    g_free(edit);
}

struct step *edit_step(struct table *table, struct edit *edit, uint64_t object)
{
    struct step *step = g_tree_lookup(edit->steps, &object);
    if (!step) {
        step = g_new(struct step, 1);
        *step = (struct step){
            .id = object,
            .object = object_acquire(table, object),
            .slots = g_tree_new_full(compare_names, NULL, NULL, slot_free),
        };
        g_tree_insert(edit->steps, step, step);
    }
    return step;
}

struct slot *step_slot(struct step *step, struct slice name)
{
    struct slot *slot = g_tree_lookup(step->slots, &name);
    if (!slot) {
        slot = g_malloc(sizeof *slot + name.size);
        *slot = (struct slot){.name = slice_of(slot + 1, name.size)};
        memcpy(slot + 1, name.data, name.size);
        g_tree_insert(step->slots, slot, slot);
    }
    return slot;
}

void step_drop_blocks(struct step *step, struct slice ids)
{
    if (!step->dropped_blocks)
        step->dropped_blocks = g_byte_array_new();
    g_byte_array_append(step->dropped_blocks, ids.data, (guint)ids.size);
}

static void merge_slot(struct slot *merged, const struct slot *next)
{
    /* Only the first sight of a record is a condition; later ones saw what the merged edit made of it. */
    if (!merged->got && !merged->written) {
        merged->got = next->got;
        merged->got_version = next->got_version;
    }
    if (next->written) {
        merged->written = true;
        merged->version = next->version;
        g_bytes_unref(merged->value);
        merged->value = next->value ? g_bytes_ref(next->value) : NULL;
    }
}

void edit_merge(struct table *table, struct edit *merged, const struct edit *next)
{
    TREE_FOR_EACH (const struct step *, step, next->steps) {
        struct step *into = edit_step(table, merged, step->id);
        into->created |= step->created;
        into->must_be_unused |= step->must_be_unused;
        if (step->orphan != DISK__ORPHAN_EDIT__ORPHAN_UNCHANGED)
            into->orphan = step->orphan;
        if (step->dropped_blocks)
            step_drop_blocks(into, slice_of(step->dropped_blocks->data, step->dropped_blocks->len));
        TREE_FOR_EACH (const struct slot *, slot, step->slots) {
            merge_slot(step_slot(into, slot->name), slot);
        }
    }
}

int edit_flush_blocks(const struct edit *edit)
{
    int result = 0;
    for (guint i = 0; edit->drafts && i < edit->drafts->len; i++) {
        int rc = block_draft_flush(edit->drafts->pdata[i]);
        if (rc != 0 && (result == 0 || result == EINPROGRESS))
            result = rc;
    }
    return result;
}

void edit_keep_blocks(const struct edit *edit)
{
    for (guint i = 0; edit->drafts && i < edit->drafts->len; i++)
        block_draft_keep(edit->drafts->pdata[i]);
}
