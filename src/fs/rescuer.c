#include "fs/rescuer.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/log.h"
#include "fs/calls.h"
#include "fs/worker.h"

enum {
    INCIDENT_GAP_MS = 5000, /* Refusals that come closer together than this share their files. */
    RETRY_MS = 2000,
    NAME_TRIES_MAX = 1000,
    NAME_PAGES_MAX = 64,
    STEM_MAX = 200,
};

struct piece {
    struct extent extent;
    struct block_draft *draft; /* Keeps the bytes, which a sweep may take off the nodes. NULL if small. */
};

/* A note never leaves this process, and is released with the host's lock. After its pieces come the bytes of
 * those that are small blocks, in order. A creation has no pieces, and then its name follows, with the NUL.
 */
struct note {
    uint64_t inode, parent;
    uint32_t mode, uid, gid;
    size_t piece_count;
    struct piece pieces[];
};

/* Where one file's data goes. */
struct refuge {
    uint64_t original, inode;
};

struct rescuer {
    struct fs *fs;
    struct worker worker;
    bool woken, busy;
    uint64_t saved;
    struct error failure;
    /* Only the worker uses these. */
    GQueue notes; /* Of GBytes. */
    GHashTable *refuges;
    uint64_t stepped_ms;
};

/* ---- Notes ---- */

static void note_free(void *value)
{
    struct note *note = value;
    for (size_t i = 0; i < note->piece_count; i++)
        if (note->pieces[i].draft)
            block_draft_unref(note->pieces[i].draft);
    g_free(note);
}

/* Returns the note, which the transaction owns, for the caller to fill in; NULL if nothing is buffered. */
static struct note *attach_note(struct operation *operation, const struct inode *inode, size_t piece_count,
                                size_t extra_size)
{
    if (operation->fs->options.write_mode == WRITE_MODE_SYNC)
        return NULL;
    const struct attributes *attributes = &inode->attributes;
    size_t size = sizeof(struct note) + piece_count * sizeof(struct piece) + extra_size;
    struct note *note = g_malloc(size);
    *note = (struct note){attributes->inode, inode->parent,   attributes->mode,
                          attributes->uid,   attributes->gid, piece_count};
    transaction_set_note(operation->transaction, g_bytes_new_with_free_func(note, size, note_free, note));
    return note;
}

void rescuer_note_creation(struct operation *operation, const struct inode *inode, const char *name)
{
    size_t size = strlen(name) + 1;
    struct note *note = attach_note(operation, inode, 0, size);
    if (note)
        memcpy(note->pieces, name, size);
}

void rescuer_note_write(struct operation *operation, const struct inode *inode, const struct writer *writer)
{
    const struct extent *pieces = (struct extent *)writer->pieces->data;
    size_t count = writer->pieces->len;
    size_t small_bytes = 0;
    for (size_t i = 0; i < count; i++)
        small_bytes += pieces[i].kind == EXTENT_SMALL ? pieces[i].size : 0;
    struct note *note = attach_note(operation, inode, count, small_bytes);
    if (!note)
        return;
    uint8_t *bytes = (uint8_t *)(note->pieces + count);
    for (size_t i = 0; i < count; i++) {
        note->pieces[i] = (struct piece){.extent = pieces[i]};
        if (pieces[i].kind == EXTENT_SMALL) {
            bytes = mempcpy(bytes, writer->data.data + (pieces[i].offset - pieces[0].offset), pieces[i].size);
        } else {
            host_lock(operation->fs->host);
            note->pieces[i].draft = writer_ref_draft(writer, &pieces[i]);
            host_unlock(operation->fs->host);
        }
    }
}

/* ---- Saving. Without the host's lock. ---- */

/* Returns NULL when the file is not where it was last put. */
static char *find_name(struct fs *fs, struct call *call, const struct note *note)
{
    if (note->piece_count == 0)
        return g_strdup((const char *)note->pieces);
    uint64_t cursor = 0;
    struct listing listing = {0};
    for (unsigned page = 0; page < NAME_PAGES_MAX && !listing.ended; page++) {
        if (fs_list(&fs->layer, call, note->parent, cursor, LISTING_MAX, false, &listing) != 0)
            return NULL;
        g_autoptr(GArray) entries = listing.entries;
        for (size_t i = 0; i < entries->len; i++) {
            const struct listed *listed = &g_array_index(entries, struct listed, i);
            if (listed->attributes.inode == note->inode)
                return g_strdup(listed->name);
            cursor = listed->cursor;
        }
    }
    return NULL;
}

/* Makes a file under the first free name of STEM, STEM.1 and so on. A directory that is there already will
 * do, if it has the owner that a new one would. The caller frees *name. */
static int make_numbered(struct fs *fs, struct call *call, uint64_t parent, const char *stem,
                         const struct creation *creation, char **name, uint64_t *inode)
{
    int rc = EEXIST;
    struct entry entry = {0};
    for (unsigned number = 0; rc == EEXIST && number < NAME_TRIES_MAX; number++) {
        g_free(*name);
        *name = number == 0 ? g_strdup(stem) : g_strdup_printf("%s.%u", stem, number);
        struct place place = {parent, *name};
        rc = fs_make(&fs->layer, call, place, creation, 0, NULL, &entry);
        if (rc == EEXIST && S_ISDIR(creation->mode)) {
            rc = fs_lookup(&fs->layer, call, place, &entry);
            if (rc == 0 && (!S_ISDIR(entry.child.mode) || entry.child.uid != creation->uid))
                rc = EEXIST;
        }
    }
    *inode = entry.child.inode;
    /* The layers above did not see this change pass. */
    fs_recall_above(fs, parent);
    return rc;
}

int rescuer_make_directory(struct fs *fs, struct call *call, char **name, uint64_t *inode)
{
    struct attributes root;
    int rc = fs_get_attributes(&fs->layer, call, LAYER_ROOT, &root);
    if (rc != 0)
        return rc;
    struct creation creation = {.mode = S_IFDIR | S_IRWXU, .uid = root.uid, .gid = root.gid};
    return make_numbered(fs, call, LAYER_ROOT, "lost+found", &creation, name, inode);
}

static int make_refuge(struct fs *fs, struct call *call, const struct note *note, uint64_t *inode)
{
    uint64_t directory;
    g_autofree char *directory_name = NULL;
    int rc = rescuer_make_directory(fs, call, &directory_name, &directory);
    if (rc != 0)
        return rc;

    g_autofree char *original = find_name(fs, call, note);
    g_autofree char *stem =
        g_strdup_printf("%.*s.%" PRIu64, STEM_MAX, original ? original : "inode", note->inode);
    g_autofree char *name = NULL;
    struct creation creation = {
        .mode = S_IFREG | (note->mode & ACCESSPERMS), .uid = note->uid, .gid = note->gid};
    rc = make_numbered(fs, call, directory, stem, &creation, &name, inode);
    if (rc == 0)
        log_error("changes to inode %" PRIu64
                  " were refused, because this mount was out of touch while another "
                  "changed the volume; the data is saved in /%s/%s",
                  note->inode, directory_name, name);
    return rc;
}

static int save_piece(struct fs *fs, struct call *call, struct handle *handle, const struct extent *piece,
                      const uint8_t *small_bytes)
{
    g_autofree uint8_t *block_bytes = NULL;
    if (piece->kind == EXTENT_BLOCK) {
        block_bytes = g_malloc(piece->size);
        struct block_read read = {piece->id, piece->skip, piece->size, block_bytes};
        int rc = block_client_read(table_blocks(fs->options.table), call, &read, 1);
        if (rc != 0)
            return rc;
    }
    struct written written;
    struct slice data = slice_of(block_bytes ? block_bytes : small_bytes, piece->size);
    return fs_write(&fs->layer, call, handle, piece->offset, data, 0, &written);
}

static int save_pieces(struct fs *fs, struct call *call, const struct note *note, uint64_t inode)
{
    struct handle *handle;
    struct attributes attributes;
    int rc = fs_open_file(&fs->layer, call, inode, O_WRONLY, &handle, &attributes);
    if (rc != 0)
        return rc;
    const uint8_t *small_bytes = (const uint8_t *)(note->pieces + note->piece_count);
    for (size_t i = 0; rc == 0 && i < note->piece_count; i++) {
        const struct extent *piece = &note->pieces[i].extent;
        rc = save_piece(fs, call, handle, piece, small_bytes);
        small_bytes += piece->kind == EXTENT_SMALL ? piece->size : 0;
    }
    fs_release(&fs->layer, call, handle);
    fs_recall_above(fs, inode);
    return rc;
}

/* May be repeated after a failure. */
static int save_note(struct rescuer *rescuer, struct call *call, const struct note *note)
{
    if (!S_ISREG(note->mode)) {
        log_error("making \"%s\" in inode %" PRIu64 " was refused, because this mount was out of touch while "
                  "another changed the volume",
                  (const char *)note->pieces, note->parent);
        return 0;
    }
    struct refuge *refuge = g_hash_table_lookup(rescuer->refuges, &note->inode);
    if (!refuge) {
        struct refuge made = {.original = note->inode};
        int rc = make_refuge(rescuer->fs, call, note, &made.inode);
        if (rc != 0)
            return rc;
        refuge = g_memdup2(&made, sizeof made);
        g_hash_table_insert(rescuer->refuges, &refuge->original, refuge);
    }
    int rc = save_pieces(rescuer->fs, call, note, refuge->inode);
    if (rc == ESTALE)
        g_hash_table_remove(rescuer->refuges, &note->inode);
    return rc;
}

static int save_next(struct rescuer *rescuer, struct call *call)
{
    GPtrArray *refused = table_take_refused(rescuer->fs->options.table);
    for (size_t i = 0; i < refused->len; i++)
        g_queue_push_tail(&rescuer->notes, g_bytes_ref(refused->pdata[i]));
    g_ptr_array_unref(refused);
    if (rescuer->notes.length == 0)
        return 0;
    int rc = save_note(rescuer, call, g_bytes_get_data(g_queue_peek_head(&rescuer->notes), NULL));
    if (rc == 0) {
        host_lock(rescuer->fs->host);
        g_bytes_unref(g_queue_pop_head(&rescuer->notes));
        host_unlock(rescuer->fs->host);
    }
    return rc;
}

static void step(void *context, struct call *call)
{
    struct rescuer *rescuer = context;
    rescuer->woken = false;
    rescuer->busy = true;
    if (rescuer->notes.length == 0 && host_now_ms(rescuer->fs->host) - rescuer->stepped_ms > INCIDENT_GAP_MS)
        g_hash_table_remove_all(rescuer->refuges);
    host_unlock(rescuer->fs->host);
    int rc = save_next(rescuer, call);
    host_lock(rescuer->fs->host);
    rescuer->busy = false;
    rescuer->stepped_ms = host_now_ms(rescuer->fs->host);

    if (rc == 0) {
        worker_note_progress(&rescuer->worker);
        rescuer->saved++;
        rescuer->failure.code = 0;
    } else {
        bool is_news = rescuer->failure.code != rc;
        error_set(&rescuer->failure, rc, "refused changes cannot be saved in /lost+found yet: %s",
                  g_strerror(rc));
        if (is_news)
            log_error("%s", rescuer->failure.text);
    }
    if (rescuer->notes.length > 0) {
        rescuer->woken = true;
        worker_wake(&rescuer->worker, rc == 0 ? 0 : RETRY_MS);
    }
}

/* ---- The interface ---- */

struct rescuer *rescuer_new(struct fs *fs)
{
    struct rescuer *rescuer = g_new0(struct rescuer, 1);
    rescuer->fs = fs;
    rescuer->refuges = id_table_new(g_free);
    worker_start(&rescuer->worker, fs->host, step, rescuer);
    return rescuer;
}

void rescuer_free(struct rescuer *rescuer)
{
    worker_stop(&rescuer->worker);
    if (rescuer->notes.length > 0)
        log_error("%u refused changes are lost: the mount ended before they could be saved",
                  rescuer->notes.length);
    host_lock(rescuer->fs->host);
    g_queue_clear_full(&rescuer->notes, (GDestroyNotify)g_bytes_unref);
    host_unlock(rescuer->fs->host);
    g_hash_table_unref(rescuer->refuges);
    g_free(rescuer);
}

void rescuer_wake(struct rescuer *rescuer)
{
    rescuer->woken = true;
    worker_wake(&rescuer->worker, 0);
}

static bool is_saving(void *context)
{
    const struct rescuer *rescuer = context;
    return rescuer->busy || (rescuer->woken && rescuer->failure.code == 0);
}

int rescuer_drain(struct rescuer *rescuer, struct call *call, uint64_t *saved)
{
    host_lock(rescuer->fs->host);
    /* An old failure may have been mended since. */
    if (rescuer->failure.code != 0) {
        rescuer->failure.code = 0;
        rescuer_wake(rescuer);
    }
    int rc = worker_drain(&rescuer->worker, call, is_saving, STALL_LONG_MS);
    if (rc == 0 && rescuer->failure.code != 0) {
        call->error = rescuer->failure;
        rc = call->error.code;
    }
    *saved = rescuer->saved;
    host_unlock(rescuer->fs->host);
    return rc;
}
