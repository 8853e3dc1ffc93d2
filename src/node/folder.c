#include "node/folder.h"

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "base/files.h"
#include "base/ini.h"
#include "net/host.h"

/* A process that was just killed takes a moment to let go of its lock. */
enum { LOCK_TRIES = 25, LOCK_PAUSE_MS = 20 };

static struct folder *folder_new(const char *path)
{
    struct folder *folder = g_new(struct folder, 1);
    *folder = (struct folder){.path = g_canonicalize_filename(path, NULL), .lock = -1};
    return folder;
}

void folder_free(struct folder *folder)
{
    if (!folder)
        return;
    if (folder->lock >= 0)
        close(folder->lock);
    g_free(folder->path);
    g_free(folder);
}

char *folder_file(const struct folder *folder, const char *name)
{
    return g_build_filename(folder->path, name, NULL);
}

/* ---- The identity ---- */

int folder_write_identity(const struct folder *folder, struct error *error)
{
    g_autofree char *path = folder_file(folder, "identity");
    g_autofree char *text = g_strdup_printf(
        "# Who this shoal node is. Never run two copies of this folder.\n"
        "[node]\n"
        "version = %d\n"
        "state = %s\n"
        "id = %016" PRIx64 "\n"
        "incarnation = %016" PRIx64 "\n"
        "store = %s\n"
        "listen = %s\n"
        "advertise = %s\n",
        FOLDER_VERSION, folder->finished ? "finished" : "unfinished", folder->self.node,
        folder->self.incarnation, folder->in_memory ? "memory" : "disk", folder->listen, folder->advertise);
    return file_write(path, slice_of_text(text), 0600, error);
}

static int read_number(const struct ini *ini, const char *key, unsigned base, uint64_t *number,
                       struct error *error)
{
    const struct ini_entry *entry;
    if (ini_find(ini, "node", key, &entry, error) != 0)
        return error->code = EINVAL;
    if (g_ascii_string_to_unsigned(entry->value, base, 1, UINT64_MAX, number, NULL))
        return 0;
    error_set(error, EINVAL, "not a number above 0");
    return ini_blame(ini, entry, error);
}

static int read_choice(const struct ini *ini, const char *key, const char *no, const char *yes, bool *choice,
                       struct error *error)
{
    const struct ini_entry *entry;
    if (ini_find(ini, "node", key, &entry, error) != 0)
        return error->code = EINVAL;
    *choice = strcmp(entry->value, yes) == 0;
    if (*choice || strcmp(entry->value, no) == 0)
        return 0;
    error_set(error, EINVAL, "must be %s or %s", no, yes);
    return ini_blame(ini, entry, error);
}

static int read_address(const struct ini *ini, const char *key, char *text, struct error *error)
{
    const struct ini_entry *entry;
    struct address address;
    if (ini_find(ini, "node", key, &entry, error) != 0)
        return error->code = EINVAL;
    if (entry->value[0] && address_parse(entry->value, &address, error) != 0)
        return ini_blame(ini, entry, error);
    g_strlcpy(text, entry->value, ADDRESS_TEXT_SIZE);
    return 0;
}

static int parse_identity(const struct ini *ini, struct folder *folder, struct error *error)
{
    uint64_t version = 0;
    if (read_number(ini, "version", 10, &version, error) != 0)
        return error_wrap(error, "%s is not a node's folder", folder->path);
    if (version != FOLDER_VERSION)
        return error_set(error, EPROTONOSUPPORT,
                         "%s has format version %" PRIu64
                         ", and this shoal knows only version %d; upgrade it",
                         ini->name, version, FOLDER_VERSION);
    if (read_choice(ini, "state", "unfinished", "finished", &folder->finished, error) != 0 ||
        read_number(ini, "id", 16, &folder->self.node, error) != 0 ||
        read_number(ini, "incarnation", 16, &folder->self.incarnation, error) != 0 ||
        read_choice(ini, "store", "disk", "memory", &folder->in_memory, error) != 0 ||
        read_address(ini, "listen", folder->listen, error) != 0 ||
        read_address(ini, "advertise", folder->advertise, error) != 0)
        return error->code;
    return 0;
}

/* ENOENT only when there is no such file. */
static int read_identity(struct folder *folder, struct error *error)
{
    g_autofree char *path = folder_file(folder, "identity");
    struct ini *ini = NULL;
    int rc = ini_read(path, &ini, error);
    if (rc == 0)
        rc = parse_identity(ini, folder, error);
    ini_free(ini);
    return rc;
}

int folder_open(const char *path, struct folder **out, struct error *error)
{
    struct folder *folder = folder_new(path);
    int rc = read_identity(folder, error);
    if (rc == ENOENT || rc == ENOTDIR)
        rc = error_set(
            error, ENOENT,
            "%s is not a node's folder; if its disk is missing, put that back, and otherwise make a node "
            "with `shoal init` or `shoal join`",
            path);
    else if (rc == 0 && !folder->finished)
        rc = error_set(error, ENOENT,
                       "the node in %s was never finished; run `shoal init` or `shoal join` again", path);
    if (rc == 0)
        *out = folder;
    else
        folder_free(folder);
    return rc;
}

/* ---- The lock ---- */

int folder_lock(struct folder *folder, struct error *error)
{
    g_autofree char *path = folder_file(folder, "lock");
    folder->lock = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (folder->lock < 0)
        return error_from_errno(error, "cannot open %s", path);
    struct flock whole = {.l_type = F_WRLCK};
    for (unsigned try = 0; try < LOCK_TRIES; try++) {
        if (fcntl(folder->lock, F_SETLK, &whole) == 0)
            return 0;
        if (errno != EAGAIN && errno != EACCES)
            return error_from_errno(error, "cannot lock %s", path);
        g_usleep(LOCK_PAUSE_MS * G_TIME_SPAN_MILLISECOND);
    }
    fcntl(folder->lock, F_GETLK, &whole);
    return error_set(error, EBUSY, "the node in %s is already running, as process %d; stop that first",
                     folder->path, (int)whole.l_pid);
}

void folder_lock_until_exit(struct folder *folder)
{
    folder->lock = -1;
}

pid_t folder_holder(const char *path)
{
    g_autofree char *lock_path = g_build_filename(path, "lock", NULL);
    int lock = open(lock_path, O_RDONLY | O_CLOEXEC);
    if (lock < 0)
        return errno == ENOENT || errno == ENOTDIR ? 0 : -1;
    struct flock whole = {.l_type = F_WRLCK};
    int rc = fcntl(lock, F_GETLK, &whole);
    close(lock);
    if (rc == 0 && whole.l_type == F_UNLCK)
        return 0;
    return rc == 0 && whole.l_pid > 0 ? whole.l_pid : -1;
}

/* ---- Making and unmaking ---- */

static bool is_ours(const char *name)
{
    static const char *const files[] = {"credentials", "ticket", "catalog", "store"};
    for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
        g_autofree char *temporary = g_strconcat(files[i], ".tmp-", NULL);
        if (strcmp(name, files[i]) == 0 || g_str_has_prefix(name, temporary))
            return true;
    }
    return g_str_has_prefix(name, "identity.tmp-");
}

static int remove_entry(const char *path, const struct stat *status G_GNUC_UNUSED, int type G_GNUC_UNUSED,
                        struct FTW *walk G_GNUC_UNUSED)
{
    return remove(path);
}

/* Leaves the identity and the lock. Only for an unfinished folder. */
static int wipe(const struct folder *folder, struct error *error)
{
    enum { OPEN_FOLDERS_MAX = 8 };
    g_autoptr(GDir) entries = g_dir_open(folder->path, 0, NULL);
    for (const char *name; entries && (name = g_dir_read_name(entries));) {
        g_autofree char *path = folder_file(folder, name);
        if (is_ours(name) && nftw(path, remove_entry, OPEN_FOLDERS_MAX, FTW_DEPTH | FTW_PHYS) != 0)
            return error_from_errno(error, "cannot remove %s", path);
    }
    return 0;
}

/* A crash before the first identity was in place can have left the lock and a temporary file. */
static int check_empty(const struct folder *folder, struct error *error)
{
    g_autoptr(GDir) entries = g_dir_open(folder->path, 0, NULL);
    if (!entries)
        return errno == ENOENT ? 0 : error_from_errno(error, "cannot use the folder %s", folder->path);
    for (const char *name; (name = g_dir_read_name(entries));)
        if (strcmp(name, "lost+found") != 0 && strcmp(name, "lock") != 0 &&
            !g_str_has_prefix(name, "identity.tmp-"))
            return error_set(error, ENOTEMPTY,
                             "%s is not empty (it holds '%s'); choose a new or empty folder", folder->path,
                             name);
    return 0;
}

static int check_unclaimed(struct folder *folder, struct error *error)
{
    int rc = read_identity(folder, error);
    if (rc == ENOENT || rc == ENOTDIR)
        return check_empty(folder, error);
    if (rc == 0 && folder->finished)
        return error_set(error, EEXIST,
                         "%s is a node's folder already; run it with `shoal serve`, or choose another",
                         folder->path);
    return rc;
}

static int claim(struct folder *folder, struct error *error)
{
    folder->made_here = !g_file_test(folder->path, G_FILE_TEST_EXISTS);
    /* The second check is the one that counts; the first keeps the lock file out of a foreign folder. */
    if (check_unclaimed(folder, error) != 0 || folder_make(folder->path, 0700, error) != 0 ||
        folder_lock(folder, error) != 0 || check_unclaimed(folder, error) != 0 || wipe(folder, error) != 0)
        return error->code;
    if (folder->self.node == 0)
        folder->self.node = node_id_new();
    folder->self.incarnation = node_id_new();
    int rc = folder_write_identity(folder, error);
    if (rc != 0)
        folder_abandon(folder);
    return rc;
}

int folder_begin(const char *path, struct folder **out, struct error *error)
{
    struct folder *folder = folder_new(path);
    int rc = claim(folder, error);
    if (rc == 0)
        *out = folder;
    else
        folder_free(folder);
    return rc;
}

void folder_abandon(struct folder *folder)
{
    g_autofree char *identity = folder_file(folder, "identity");
    g_autofree char *lock = folder_file(folder, "lock");
    struct error ignored;
    /* The identity outlasts the rest, so that what remains can always be made again. */
    if (wipe(folder, &ignored) != 0 || folder_sync(folder->path, &ignored) != 0)
        return;
    unlink(identity);
    unlink(lock);
    if (folder->made_here)
        rmdir(folder->path);
}

/* ---- The store ---- */

#define SELF_KEY slice_of_text("Nself")
#define CATALOG_KEY slice_of_text("Ncatalog")

static int put_durably(struct store *store, struct slice key, struct slice value, struct error *error)
{
    struct store_changes *changes = store_changes_new();
    store_changes_put(changes, key, value);
    int rc = store_write(store, changes, error);
    store_changes_free(changes);
    return rc != 0 ? rc : store_sync(store, error);
}

static GBytes *encode_self(const struct folder *folder)
{
    uint8_t self[16];
    put_be64(self, folder->self.node);
    put_be64(self + 8, folder->self.incarnation);
    return g_bytes_new(self, sizeof self);
}

int folder_create_store(const struct folder *folder, struct store **out, struct error *error)
{
    if (folder->in_memory) {
        *out = store_open_memory();
        return 0;
    }
    g_autofree char *path = folder_file(folder, "store");
    g_autoptr(GBytes) self = encode_self(folder);
    int rc = folder_make(path, 0700, error);
    if (rc != 0 || (rc = store_open_disk(path, true, out, error)) != 0)
        return rc;
    rc = put_durably(*out, SELF_KEY, slice_of_bytes(self), error);
    if (rc != 0)
        g_clear_pointer(out, store_close);
    return rc;
}

int folder_open_store(const struct folder *folder, struct store **out, struct error *error)
{
    if (folder->in_memory)
        return folder_create_store(folder, out, error);
    g_autofree char *path = folder_file(folder, "store");
    int rc = store_open_disk(path, false, out, error);
    if (rc == ENOENT)
        return error_set(
            error, rc,
            "this node's store is missing from %s; put it back, or make a new node in another folder with "
            "`shoal join`",
            path);
    if (rc != 0)
        return rc;
    g_autoptr(GBytes) self = encode_self(folder);
    g_autoptr(GBytes) owner = NULL;
    rc = store_get(*out, SELF_KEY, &owner, error);
    if (rc == ENOENT || (rc == 0 && !g_bytes_equal(owner, self)))
        rc = error_set(error, EINVAL, "the store in %s is not this node's; put the right one back", path);
    if (rc != 0)
        g_clear_pointer(out, store_close);
    return rc;
}

int folder_save_catalog(const struct folder *folder, struct store *store, const struct catalog *catalog,
                        struct error *error)
{
    g_autoptr(GBytes) packed = catalog_pack(catalog);
    g_autofree char *path = folder_file(folder, "catalog");
    return folder->in_memory ? file_write(path, slice_of_bytes(packed), 0600, error)
                             : put_durably(store, CATALOG_KEY, slice_of_bytes(packed), error);
}

int folder_check_not_removed(const struct folder *folder, const struct catalog *catalog, struct error *error)
{
    const struct catalog_removed *removed = catalog_find_removed(catalog, folder->self.node);
    if (!removed)
        return 0;
    return error_set(error, ECANCELED,
                     "%s was removed from its cluster and can never serve again; delete %s, and make a new "
                     "node with `shoal join`",
                     removed->name, folder->path);
}

int folder_load_catalog(const struct folder *folder, struct store *store, struct catalog **out,
                        struct error *error)
{
    g_autoptr(GBytes) packed = NULL;
    g_autofree char *path = folder_file(folder, "catalog");
    int rc = folder->in_memory ? file_read(path, MESSAGE_BULK_MAX, &packed, error)
                               : store_get(store, CATALOG_KEY, &packed, error);
    if (rc == ENOENT)
        return error_set(error, rc, "%s has lost its copy of the catalog; make a new node with `shoal join`",
                         folder->path);
    if (rc == 0)
        rc = catalog_unpack(slice_of_bytes(packed), out, error);
    return rc == 0 ? folder_check_not_removed(folder, *out, error) : error_wrap(error, "%s", folder->path);
}
