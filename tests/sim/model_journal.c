#include "sim/model_journal.h"

struct entered {
    struct model_change change;
    enum model_way way;
    bool synced;
};

struct model_journal {
    uint32_t root_mode;
    GArray *entries;
};

struct model_journal *model_journal_new(uint32_t root_mode)
{
    struct model_journal *journal = g_new(struct model_journal, 1);
    *journal = (struct model_journal){root_mode, g_array_new(false, false, sizeof(struct entered))};
    return journal;
}

void model_journal_free(struct model_journal *journal)
{
    g_array_unref(journal->entries);
    g_free(journal);
}

static struct entered *entry_at(const struct model_journal *journal, size_t index)
{
    return &g_array_index(journal->entries, struct entered, index);
}

void model_journal_add(struct model_journal *journal, const struct model_change *change, enum model_way way)
{
    struct entered entered = {*change, way, false};
    g_array_append_val(journal->entries, entered);
}

static bool names_a_directory_above(const struct model_tree *tree, const struct model_change *change,
                                    unsigned directory)
{
    return (change->kind == MODEL_MAKE || change->kind == MODEL_RENAME) &&
           (model_is_within(tree, directory, change->file) ||
            model_is_within(tree, directory, change->replaced));
}

void model_journal_sync(struct model_journal *journal, const struct model_tree *tree, unsigned file)
{
    unsigned directory = model_place_of(tree, file).directory;
    for (size_t i = 0; i < journal->entries->len; i++) {
        struct entered *entered = entry_at(journal, i);
        entered->synced |= model_change_touches(&entered->change, file) ||
                           names_a_directory_above(tree, &entered->change, directory);
    }
}

/* A change that acts on other files than it did at first depended on a lost one. */
static bool replays_to(const struct model_journal *journal, const bool *lost, const char *description)
{
    struct model_tree *tree = model_tree_new(journal->root_mode);
    bool same = true;
    for (size_t i = 0; same && i < journal->entries->len; i++) {
        const struct model_change *first = &entry_at(journal, i)->change;
        struct model_change again = *first;
        same = lost[i] || (model_apply(tree, &again) == 0 && again.file == first->file &&
                           again.replaced == first->replaced && again.offset == first->offset);
    }
    g_autofree char *replayed = same ? model_describe(tree) : NULL;
    model_tree_free(tree);
    return same && strcmp(replayed, description) == 0;
}

/* Tries both fates for each change from `index` on that has two. */
static bool try_fates(const struct model_journal *journal, size_t index, bool *lost, const char *description)
{
    for (; index < journal->entries->len; index++) {
        const struct entered *entered = entry_at(journal, index);
        lost[index] = entered->way == MODEL_BUFFERED;
        if (entered->way == MODEL_EITHER_WAY && !entered->synced) {
            if (try_fates(journal, index + 1, lost, description))
                return true;
            lost[index] = true;
        }
    }
    return replays_to(journal, lost, description);
}

bool model_journal_explains(const struct model_journal *journal, const char *description, unsigned *lost)
{
    enum { UNDECIDED_MAX = 12 }; /* Far more than fit in the time for which changes are buffered. */
    size_t count = journal->entries->len;
    g_autofree bool *fates = g_new0(bool, count + 1);
    unsigned undecided = 0;
    for (size_t cut = count; !try_fates(journal, cut, fates, description); cut--) {
        const struct entered *entered = cut > 0 ? entry_at(journal, cut - 1) : NULL;
        if (!entered || (entered->synced && entered->way == MODEL_BUFFERED))
            return false;
        undecided += entered->way == MODEL_EITHER_WAY && !entered->synced;
        if (undecided > UNDECIDED_MAX)
            return false;
    }
    *lost = 0;
    for (size_t i = 0; i < count; i++)
        *lost += fates[i];
    return true;
}
