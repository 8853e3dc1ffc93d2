#include "fs/paths.h"

#include <inttypes.h>

#include "fs/records.h"

enum { REMEMBERED_MAX = 1 << 18, DEPTH_MAX = 1024 };

struct name {
    uint64_t inode, parent;
    char text[];
};

struct paths {
    struct fs volume;
    GHashTable *names;    /* By inode. */
    GHashTable *searched; /* The directories whose names are all there. */
};

struct paths *paths_new(struct table *table)
{
    struct paths *paths = g_new(struct paths, 1);
    volume_attach(&paths->volume, table);
    paths->names = id_table_new(g_free);
    paths->searched = id_table_new(g_free);
    return paths;
}

void paths_free(struct paths *paths)
{
    g_hash_table_unref(paths->names);
    g_hash_table_unref(paths->searched);
    g_free(paths);
}

void paths_learn(struct paths *paths, uint64_t inode, uint64_t parent, const char *name)
{
    size_t size = strlen(name) + 1;
    struct name *known = g_malloc(sizeof *known + size);
    *known = (struct name){inode, parent};
    memcpy(known->text, name, size);
    g_hash_table_replace(paths->names, &known->inode, known);
}

struct search {
    struct paths *paths;
    uint64_t inode, parent;
};

static int remember_entry(void *context, const struct listed *listed)
{
    const struct search *search = context;
    if (listed->attributes.inode == search->inode || g_hash_table_size(search->paths->names) < REMEMBERED_MAX)
        paths_learn(search->paths, listed->attributes.inode, search->parent, listed->name);
    return 0;
}

static int search_parent(struct operation *operation, void *context)
{
    struct search *search = context;
    struct paths *paths = search->paths;
    struct inode inode;
    int rc = inode_load(operation, search->inode, &inode);
    if (rc != 0 || !inode_number_is_valid(inode.parent))
        return rc;
    if (g_hash_table_size(paths->names) + g_hash_table_size(paths->searched) >= REMEMBERED_MAX) {
        g_hash_table_remove_all(paths->names);
        g_hash_table_remove_all(paths->searched);
    }
    if (g_hash_table_contains(paths->searched, &inode.parent))
        return 0;
    g_hash_table_add(paths->searched, g_memdup2(&inode.parent, sizeof inode.parent));
    search->parent = inode.parent;
    return entry_each(operation, inode.parent, remember_entry, search);
}

static const struct name *find_name(struct paths *paths, struct call *call, uint64_t inode)
{
    if (!g_hash_table_contains(paths->names, &inode)) {
        call->waiting_since_ms = 0;
        operation_run(&paths->volume, call, TRANSACTION_READ, search_parent,
                      &(struct search){paths, inode, 0});
        call->error.code = 0;
    }
    return g_hash_table_lookup(paths->names, &inode);
}

char *paths_find(struct paths *paths, struct call *call, uint64_t inode)
{
    GString *path = g_string_new(NULL);
    uint64_t first = inode;
    for (unsigned depth = 0; inode != LAYER_ROOT; depth++) {
        const struct name *name =
            depth < DEPTH_MAX && (depth == 0 || inode != first) ? find_name(paths, call, inode) : NULL;
        if (!name) {
            g_autofree char *start = g_strdup_printf("<inode %" PRIu64 ">", inode);
            g_string_prepend(path, start);
            break;
        }
        g_string_prepend(path, name->text);
        g_string_prepend_c(path, '/');
        inode = name->parent;
    }
    if (path->len == 0)
        g_string_append_c(path, '/');
    return g_string_free(path, false);
}
