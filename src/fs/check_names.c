/* Checks entries against the inodes that they name.
 *
 * The first pass keeps a balance for each inode: the names seen, less those that it claims. A balance of zero
 * is forgotten, and as files follow their directory in the table, few are open at a time. Those left at the
 * end are suspects, though on a volume in use most have merely changed meanwhile. A second pass gathers their
 * names. Gaining or losing a name changes an inode, so the list is exact for one that is the same before and
 * after that pass. */
#include <errno.h>
#include <inttypes.h>

#include "fs/checker.h"
#include "fs/paths.h"
#include "fs/rescuer.h"

struct balance {
    uint64_t inode;
    int64_t surplus;
    bool doubted; /* Whatever the surplus. */
    /* For the second pass. */
    uint64_t change;
    GArray *names; /* Of struct name. */
};

struct name {
    uint64_t directory, cursor;
    uint32_t type;
    char text[LAYER_NAME_MAX + 1];
};

struct parentage {
    uint64_t directory, parent;
    uint64_t visited_from; /* In the search for cycles. */
};

/* What a batch of reads tells of an inode. */
struct glimpse {
    bool readable, present;
    uint32_t type;
    uint64_t parent, change;
};

struct glimpsing {
    const uint64_t *inodes;
    size_t count;
    struct glimpse seen[CHECK_PAGE];
};

static int glimpse_inodes(struct operation *operation, void *context)
{
    struct glimpsing *glimpsing = context;
    uint64_t valid[CHECK_PAGE];
    size_t count = 0;
    for (size_t i = 0; i < glimpsing->count; i++)
        if (inode_number_is_valid(glimpsing->inodes[i]))
            valid[count++] = glimpsing->inodes[i];
    int rc = transaction_get_ahead(operation->transaction, valid, count, record_name(TAG_INODE));
    for (size_t i = 0; rc == 0 && i < glimpsing->count; i++) {
        struct inode inode;
        int loaded = inode_load(operation, glimpsing->inodes[i], &inode);
        glimpsing->seen[i] = loaded != 0 ? (struct glimpse){.readable = loaded != EIO}
                                         : (struct glimpse){.readable = true,
                                                            .present = true,
                                                            .type = inode.attributes.mode & S_IFMT,
                                                            .parent = inode.parent,
                                                            .change = inode.attributes.change};
    }
    return rc;
}

static struct name name_of(uint64_t directory, const struct listed *listed)
{
    struct name name = {directory, listed->cursor, listed->attributes.mode, ""};
    g_strlcpy(name.text, listed->name, sizeof name.text);
    return name;
}

/* ---- Mending ---- */

/* By its own cursor and type, which the counts go by. The caller stores the directory. */
static void drop_entry(struct operation *operation, struct inode *directory, const struct name *name)
{
    struct entry_name buffer;
    transaction_delete(operation->transaction, name->directory,
                       entry_name(&buffer, name->cursor, name->text));
    directory->entries -= directory->entries > 0;
    directory->attributes.links -= S_ISDIR(name->type) && directory->attributes.links > 2;
}

static int remove_name(struct trial *trial, const struct name *name)
{
    struct inode directory;
    int rc = inode_load(trial->operation, name->directory, &directory);
    if (rc == 0) {
        drop_entry(trial->operation, &directory, name);
        inode_store_modified(trial->operation, &directory);
    }
    /* Some of the mending may be staged already, so this must not pass for a finding. */
    return rc == EIO || rc == ESTALE ? EAGAIN : rc;
}

/* Gives the inode a name in /lost+found, and stores it. */
static int adopt(struct trial *trial, struct inode *inode)
{
    struct operation *operation = trial->operation;
    g_autofree char *directory_name = NULL;
    g_autofree char *name = g_strdup_printf("inode.%" PRIu64, trial->inode);
    uint64_t number;
    uint64_t moves;
    struct inode directory;
    int rc = rescuer_make_directory(operation->fs, operation->call, &directory_name, &number);
    if (rc == 0)
        rc = inode_load_directory(operation, number, &directory);
    if (rc == 0)
        rc = volume_load_counter(operation, OBJECT_MOVES, &moves);
    for (uint64_t taken = 1, suffix = 1; rc == 0 && taken != 0; suffix++) {
        rc = entry_find(operation, (struct place){number, name}, &taken);
        if (rc == 0 && taken != 0) {
            g_free(name);
            name = g_strdup_printf("inode.%" PRIu64 ".%" PRIu64, trial->inode, suffix);
        }
    }
    if (rc != 0)
        return rc == TRANSACTION_AGAIN ? rc
                                       : error_set(&operation->call->error, ECANCELED,
                                                   "cannot put inode %" PRIu64 " in /lost+found: %s",
                                                   trial->inode, g_strerror(rc));
    volume_store_counter(operation, OBJECT_MOVES, moves + 1);
    entry_add(operation, &directory, name, inode);
    inode_store_modified(operation, &directory);
    inode->parent = number;
    inode_store_changed(operation, inode);
    paths_learn(trial->checker->paths, number, LAYER_ROOT, directory_name);
    paths_learn(trial->checker->paths, trial->inode, number, name);
    return 0;
}

static int count_subdirectory(void *count, const struct listed *listed)
{
    *(uint32_t *)count += S_ISDIR(listed->attributes.mode);
    return 0;
}

/* For an inode that is to have that many names. */
static int set_links(struct trial *trial, struct inode *inode, size_t names)
{
    if (!S_ISDIR(inode->attributes.mode)) {
        inode->attributes.links = (uint32_t)names;
        return 0;
    }
    inode->attributes.links = 2;
    inode->attributes.size = ALLOCATION_UNIT;
    return entry_each(trial->operation, trial->inode, count_subdirectory, &inode->attributes.links);
}

/* ---- The first pass ---- */

static void add_to_balance(struct checker *checker, uint64_t inode, int64_t names, bool doubted)
{
    struct balance *balance = g_hash_table_lookup(checker->balances, &inode);
    if (!balance) {
        balance = g_new0(struct balance, 1);
        balance->inode = inode;
        g_hash_table_insert(checker->balances, &balance->inode, balance);
    }
    balance->surplus += names;
    balance->doubted |= doubted;
    if (balance->surplus == 0 && !balance->doubted)
        g_hash_table_remove(checker->balances, &inode);
}

static uint32_t names_claimed(const struct inode *inode)
{
    if (!S_ISDIR(inode->attributes.mode))
        return inode->attributes.links;
    return inode->attributes.inode != LAYER_ROOT && (inode->attributes.links > 0 || inode->entries > 0);
}

static void note_parent(struct checker *checker, const struct inode *inode)
{
    if (!S_ISDIR(inode->attributes.mode) || names_claimed(inode) == 0)
        return;
    struct parentage *parentage = g_new(struct parentage, 1);
    *parentage = (struct parentage){inode->attributes.inode, inode->parent, 0};
    g_hash_table_replace(checker->parents, &parentage->directory, parentage);
}

void check_note_inode(struct checker *checker, const struct inode *inode)
{
    bool is_dead_but_not_empty = inode->attributes.links == 0 && inode->entries > 0;
    add_to_balance(checker, inode->attributes.inode, -(int64_t)names_claimed(inode), is_dead_but_not_empty);
    note_parent(checker, inode);
}

static int judge_entry(struct trial *trial)
{
    struct operation *operation = trial->operation;
    struct entry_name buffer;
    struct slice key = entry_name(&buffer, ((const struct listed *)trial->context)->cursor, trial->name);
    struct inode directory;
    struct inode child;
    GBytes *value;
    int rc = trial_load(trial, trial->inode, &directory);
    if (rc == 0)
        rc = transaction_get(operation->transaction, trial->inode, key, &value);
    if (rc != 0 || directory.attributes.inode == 0)
        return rc == ENOENT ? 0 : rc;
    g_autoptr(GBytes) key_bytes = slice_copy(key);
    struct listed listed;
    if (!entry_decode(&(struct record){key_bytes, value}, &listed))
        return 0;
    struct name name = name_of(trial->inode, &listed);
    g_free(listed.name);
    rc = trial_load(trial, listed.attributes.inode, &child);
    if (rc != 0)
        return rc;

    bool dangles = child.attributes.inode == 0 || child.reaping;
    if (dangles
            ? trial_mend(trial, DAMAGE_DANGLING, "the name is all that is left: inode %" PRIu64 " is gone",
                         listed.attributes.inode)
            : name.type != (child.attributes.mode & S_IFMT) &&
                  trial_mend(trial, DAMAGE_TYPE, "the entry gives another type than its inode")) {
        drop_entry(operation, &directory, &name);
        if (!dangles)
            entry_add(operation, &directory, name.text, &child);
        inode_store_modified(operation, &directory);
    }
    return 0;
}

struct walk {
    struct checker *checker;
    uint64_t directory;
    GArray *page; /* Of struct listed. */
};

static int check_page_of_entries(const struct walk *walk)
{
    struct listed *entries = (struct listed *)walk->page->data;
    uint64_t inodes[CHECK_PAGE];
    for (size_t i = 0; i < walk->page->len; i++)
        inodes[i] = entries[i].attributes.inode;
    struct glimpsing children = {.inodes = inodes, .count = walk->page->len};
    int rc = checker_read(walk->checker, glimpse_inodes, &children);
    for (size_t i = 0; rc == 0 && i < children.count; i++) {
        const struct glimpse *child = &children.seen[i];
        if (child->present)
            add_to_balance(walk->checker, inodes[i], 1,
                           S_ISDIR(child->type) && child->parent != walk->directory);
        if (child->readable && (!child->present || child->type != entries[i].attributes.mode))
            rc = trial_run(
                (struct trial){walk->checker, walk->directory, entries[i].name, .context = &entries[i]},
                judge_entry);
    }
    g_array_set_size(walk->page, 0);
    return rc;
}

static int queue_entry(void *context, const struct listed *listed)
{
    const struct walk *walk = context;
    struct listed copy = *listed;
    copy.name = g_strdup(listed->name);
    g_array_append_val(walk->page, copy);
    return walk->page->len == CHECK_PAGE ? check_page_of_entries(walk) : 0;
}

static int walk_entries(struct operation *operation, void *context)
{
    const struct walk *walk = context;
    int rc = entry_each(operation, walk->directory, queue_entry, context);
    return rc == 0 ? check_page_of_entries(walk) : rc;
}

int check_entries(struct checker *checker, uint64_t directory)
{
    g_autoptr(GArray) page = entries_new();
    return checker_read(checker, walk_entries, &(struct walk){checker, directory, page});
}

/* ---- The second pass ---- */

static int gather_name(void *context, const struct listed *listed)
{
    const struct walk *walk = context;
    struct balance *suspect = g_hash_table_lookup(walk->checker->balances, &listed->attributes.inode);
    if (suspect) {
        struct name name = name_of(walk->directory, listed);
        g_array_append_val(suspect->names, name);
    }
    return 0;
}

static int gather_names_in(struct operation *operation, void *walk)
{
    return entry_each(operation, ((const struct walk *)walk)->directory, gather_name, walk);
}

static int gather_names(struct checker *checker, const uint64_t *objects, size_t count)
{
    struct glimpsing page = {.inodes = objects, .count = count};
    int rc = checker_read(checker, glimpse_inodes, &page);
    for (size_t i = 0; rc == 0 && i < count; i++)
        if (!page.seen[i].readable || S_ISDIR(page.seen[i].type))
            rc = checker_read(checker, gather_names_in, &(struct walk){checker, objects[i], NULL});
    checker_show_progress(checker);
    return rc;
}

/* A directory keeps the name that is in its parent, or else the first. */
static int judge_directory_names(struct trial *trial, struct inode *inode, const GArray *list, bool *changed)
{
    const struct name *names = (struct name *)list->data;
    const struct name *kept = trial->inode == LAYER_ROOT ? NULL : &names[0];
    for (size_t i = 0; kept && i < list->len; i++)
        if (names[i].directory == inode->parent)
            kept = &names[i];
    if (kept && kept->directory != inode->parent) {
        paths_learn(trial->checker->paths, trial->inode, kept->directory, kept->text);
        *changed |=
            trial_mend(trial, DAMAGE_PARENT, "it takes inode %" PRIu64 " for its parent", inode->parent);
        inode->parent = kept->directory;
    }
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < list->len; i++)
        if (&names[i] != kept &&
            trial_mend(trial, DAMAGE_PARENT, "it has a second name, \"%s\" in inode %" PRIu64, names[i].text,
                       names[i].directory))
            rc = remove_name(trial, &names[i]);
    return rc;
}

static int judge_names(struct trial *trial)
{
    const struct balance *suspect = trial->context;
    size_t count = suspect->names->len;
    struct inode inode;
    int rc = trial_load(trial, trial->inode, &inode);
    if (rc != 0 || inode.attributes.inode == 0)
        return rc;
    if (inode.attributes.change != suspect->change)
        return EAGAIN;
    if (count == 0) {
        if (names_claimed(&inode) == 0 || !trial_mend(trial, DAMAGE_UNREACHABLE, "no directory holds it"))
            return 0;
        rc = set_links(trial, &inode, 1);
        if (rc == 0)
            rc = adopt(trial, &inode);
        note_parent(trial->checker, &inode);
        return rc;
    }

    bool is_directory = S_ISDIR(inode.attributes.mode);
    bool changed = (is_directory ? inode.attributes.links == 0 : inode.attributes.links != count) &&
                   trial_mend(trial, DAMAGE_COUNT, "it counts %" PRIu32 " links and has %zu names",
                              inode.attributes.links, count);
    if (changed)
        rc = set_links(trial, &inode, count);
    if (rc == 0 && is_directory)
        rc = judge_directory_names(trial, &inode, suspect->names, &changed);
    if (rc != 0 || !changed)
        return rc;
    /* A directory that named itself has just been stored without that name. */
    struct inode stored;
    rc = inode_load(trial->operation, trial->inode, &stored);
    if (rc == 0 && stored.attributes.change != inode.attributes.change) {
        inode.attributes.links -= (uint32_t)(inode.entries - stored.entries);
        inode.entries = stored.entries;
    }
    inode_store_changed(trial->operation, &inode);
    note_parent(trial->checker, &inode);
    return rc;
}

/* Forgets the suspects that are gone or unreadable, and notes how the others stand. */
static int note_changes(struct checker *checker, const uint64_t *suspects, size_t count)
{
    struct glimpsing page = {.inodes = suspects, .count = count};
    int rc = checker_read(checker, glimpse_inodes, &page);
    for (size_t i = 0; rc == 0 && i < count; i++) {
        struct balance *suspect = g_hash_table_lookup(checker->balances, &suspects[i]);
        if (page.seen[i].present) {
            suspect->change = page.seen[i].change;
            suspect->names = g_array_new(false, false, sizeof(struct name));
        } else {
            g_hash_table_remove(checker->balances, &suspects[i]);
        }
    }
    return rc;
}

static GArray *keys_of(GHashTable *table)
{
    GArray *keys = g_array_new(false, false, sizeof(uint64_t));
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, table);
    for (void *key; g_hash_table_iter_next(&iterator, &key, NULL);)
        g_array_append_vals(keys, key, 1);
    return keys;
}

static int check_suspects(struct checker *checker)
{
    g_autoptr(GArray) list = keys_of(checker->balances);
    const uint64_t *suspects = (uint64_t *)list->data;
    int rc = 0;
    for (size_t at = 0; rc == 0 && at < list->len; at += CHECK_PAGE)
        rc = note_changes(checker, suspects + at, MIN(list->len - at, CHECK_PAGE));
    if (rc == 0 && g_hash_table_size(checker->balances) > 0)
        rc = checker_each_page(checker, gather_names);
    for (size_t i = 0; i < list->len; i++) {
        struct balance *suspect = g_hash_table_lookup(checker->balances, &suspects[i]);
        if (rc == 0 && suspect)
            rc = trial_run((struct trial){checker, suspect->inode, .context = suspect}, judge_names);
        if (suspect)
            g_clear_pointer(&suspect->names, g_array_unref);
    }
    return rc;
}

/* ---- Cycles ---- */

struct name_search {
    uint64_t directory, inode;
    struct name name; /* Its directory is 0 until it is found. */
};

static int match_name(void *context, const struct listed *listed)
{
    struct name_search *search = context;
    if (listed->attributes.inode == search->inode)
        search->name = name_of(search->directory, listed);
    return 0;
}

static int judge_cycle(struct trial *trial)
{
    struct inode inode;
    uint64_t at = trial->inode;
    size_t steps_left = g_hash_table_size(trial->checker->parents);
    do {
        int rc = trial_load(trial, at, &inode);
        if (rc != 0 || inode.attributes.links == 0 || at == LAYER_ROOT || steps_left-- == 0)
            return rc;
        at = inode.parent;
    } while (at != trial->inode);

    int rc = trial_load(trial, trial->inode, &inode);
    struct name_search search = {.directory = inode.parent, .inode = trial->inode};
    if (rc == 0)
        rc = entry_each(trial->operation, inode.parent, match_name, &search);
    /* Without that name it is only the parent that is wrong, which has been reported. */
    if (rc != 0 || search.name.directory == 0 ||
        !trial_mend(trial, DAMAGE_UNREACHABLE, "the directory lies inside itself"))
        return rc;
    rc = remove_name(trial, &search.name);
    if (rc == 0)
        rc = trial_load(trial, trial->inode, &inode);
    return rc == 0 ? adopt(trial, &inode) : rc;
}

static int check_cycles(struct checker *checker)
{
    g_autoptr(GArray) starts = keys_of(checker->parents);
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < starts->len; i++) {
        uint64_t start = g_array_index(starts, uint64_t, i);
        struct parentage *at = g_hash_table_lookup(checker->parents, &start);
        for (; at && at->visited_from == 0; at = g_hash_table_lookup(checker->parents, &at->parent))
            at->visited_from = start;
        if (at && at->visited_from == start)
            rc = trial_run((struct trial){checker, .inode = at->directory}, judge_cycle);
    }
    return rc;
}

int check_names(struct checker *checker)
{
    struct check_totals *totals = checker->totals;
    uint64_t busy = totals->busy;
    uint64_t mended;
    int rc;
    /* Mending one suspect can change another, which is then put off. */
    do {
        totals->busy = busy;
        mended = totals->mended;
        rc = check_suspects(checker);
    } while (rc == 0 && totals->busy > busy && totals->mended > mended);
    return rc == 0 ? check_cycles(checker) : rc;
}
