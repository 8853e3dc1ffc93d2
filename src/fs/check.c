#include "fs/checker.h"

#include <errno.h>
#include <inttypes.h>

#include "fs/paths.h"

enum { ATTEMPTS_MAX = 5 };
/* Mounts may hold leases on serials above the highest in use, and the lost inodes had some too. */
#define SERIALS_SKIPPED ((uint64_t)1 << 30)

const char *damage_name(enum damage damage)
{
    static const char *const names[] = {
        [DAMAGE_VOLUME] = "volume",   [DAMAGE_UNREADABLE] = "unreadable",
        [DAMAGE_COUNT] = "count",     [DAMAGE_DANGLING] = "dangling",
        [DAMAGE_TYPE] = "type",       [DAMAGE_PARENT] = "parent",
        [DAMAGE_STRAY] = "stray",     [DAMAGE_UNREACHABLE] = "unreachable",
        [DAMAGE_CONTENT] = "content",
    };
    return names[damage];
}

/* ---- Trials ---- */

static void add_finding(struct trial *trial, enum damage damage, bool mendable, const char *text)
{
    struct finding finding = {.damage = damage,
                              .inode = trial->inode,
                              .text = text,
                              .mendable = mendable,
                              .mended = mendable && trial->checker->options->repair};
    g_array_append_val(trial->findings, finding);
}

static void clear_finding(void *finding)
{
    g_free((char *)((struct finding *)finding)->text);
}

bool trial_mend(struct trial *trial, enum damage damage, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    add_finding(trial, damage, true, g_strdup_vprintf(format, arguments));
    va_end(arguments);
    return trial->checker->options->repair;
}

void trial_condemn(struct trial *trial, enum damage damage, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    add_finding(trial, damage, false, g_strdup_vprintf(format, arguments));
    va_end(arguments);
}

int trial_load(struct trial *trial, uint64_t number, struct inode *inode)
{
    int rc = inode_load_remains(trial->operation, number, inode);
    /* The same errno with an explanation is about the whole table. */
    if (rc != ESTALE || trial->operation->call->error.code != 0)
        return rc;
    memset(inode, 0, offsetof(struct inode, recent));
    return 0;
}

/* Only a transaction that changes something has its reads checked. Deleting a record that no object has is
 * such a change, and has no effect. */
static int insist_on_reads(struct transaction *transaction, uint64_t object)
{
    static const uint8_t unused_tag = 0;
    GBytes *value;
    int rc = transaction_get(transaction, object, slice_of(&unused_tag, 1), &value);
    if (rc == 0)
        transaction_put(transaction, object, slice_of(&unused_tag, 1), g_bytes_ref(value));
    else if (rc == ENOENT)
        transaction_delete(transaction, object, slice_of(&unused_tag, 1));
    return rc == ENOENT ? 0 : rc;
}

struct running_trial {
    struct trial trial;
    trial_body *body;
};

static int attempt_trial(struct operation *operation, void *context)
{
    struct running_trial *running = context;
    struct trial *trial = &running->trial;
    if (operation->attempt > ATTEMPTS_MAX)
        return EAGAIN;
    trial->operation = operation;
    g_array_set_size(trial->findings, 0);
    operation->call->error.code = 0;
    int rc = running->body(trial);
    if (rc == EIO) {
        g_array_set_size(trial->findings, 0);
        trial_condemn(trial, DAMAGE_UNREADABLE, "%s", operation->call->error.text);
    } else if (rc != 0) {
        return rc;
    }
    return trial->findings->len > 0 ? insist_on_reads(operation->transaction, trial->inode) : 0;
}

static void report(const struct trial *trial)
{
    struct checker *checker = trial->checker;
    g_autofree char *own_path = paths_find(checker->paths, checker->call, trial->inode);
    g_autofree char *path = g_build_path("/", own_path, trial->name, NULL);
    for (size_t i = 0; i < trial->findings->len; i++) {
        struct finding *finding = &g_array_index(trial->findings, struct finding, i);
        finding->path = path;
        checker->totals->found++;
        checker->totals->mendable += finding->mendable;
        checker->totals->mended += finding->mended;
        checker->options->found(checker->options->context, finding);
    }
}

int trial_run(struct trial trial, trial_body *body)
{
    struct checker *checker = trial.checker;
    g_autoptr(GArray) findings = trial.findings = g_array_new(false, false, sizeof(struct finding));
    g_array_set_clear_func(findings, clear_finding);
    checker->call->waiting_since_ms = 0;
    int rc = operation_run(&checker->volume, checker->call, TRANSACTION_WRITE | TRANSACTION_THROUGH,
                           attempt_trial, &(struct running_trial){trial, body});
    if (rc == 0 && findings->len > 0)
        report(&trial);
    checker->totals->busy += rc == EAGAIN;
    return rc == EAGAIN ? 0 : rc;
}

/* ---- Going through the volume ---- */

int checker_read(struct checker *checker, operation_body *body, void *context)
{
    checker->call->waiting_since_ms = 0;
    checker->call->error.code = 0;
    return operation_run(&checker->volume, checker->call, TRANSACTION_READ, body, context);
}

void checker_show_progress(const struct checker *checker)
{
    if (checker->options->progress)
        checker->options->progress(checker->options->context, checker->totals);
}

int checker_each_page(struct checker *checker, page_visit *visit)
{
    g_autoptr(GArray) listed = g_array_new(false, false, sizeof(uint64_t));
    for (uint64_t after = 0;;) {
        g_array_set_size(listed, 0);
        checker->call->waiting_since_ms = 0;
        int rc = table_list_objects(checker->options->table, checker->call, after, CHECK_PAGE, listed);
        if (rc != 0 || listed->len == 0)
            return rc;
        uint64_t objects[CHECK_PAGE];
        size_t count = 0;
        for (size_t i = 0; i < listed->len; i++) {
            after = g_array_index(listed, uint64_t, i);
            if (inode_number_is_valid(after))
                objects[count++] = after;
        }
        rc = visit(checker, objects, count);
        if (rc != 0)
            return rc;
    }
}

static int check_inodes(struct checker *checker, const uint64_t *objects, size_t count)
{
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < count; i++) {
        struct inode inode;
        bool unreadable;
        checker->highest_serial = MAX(checker->highest_serial, object_serial(objects[i]));
        rc = check_records(checker, objects[i], &inode, &unreadable);
        if (rc == 0 && inode.attributes.inode != 0) {
            checker->totals->inodes++;
            checker->totals->directories += S_ISDIR(inode.attributes.mode);
            check_note_inode(checker, &inode);
        }
        if (rc == 0 && (unreadable || S_ISDIR(inode.attributes.mode)))
            rc = check_entries(checker, objects[i]);
        checker_show_progress(checker);
    }
    return rc;
}

/* ---- The volume's own records ---- */

static int is_present(struct operation *operation, uint64_t object, enum record_tag tag, bool *present)
{
    GBytes *value;
    int rc = transaction_get(operation->transaction, object, record_name(tag), &value);
    *present = rc == 0;
    return rc == ENOENT ? 0 : rc;
}

static int judge_foundations(struct trial *trial)
{
    struct operation *operation = trial->operation;
    uint64_t highest = trial->checker->highest_serial;
    bool has_format = false;
    bool has_root = false;
    bool has_moves = false;
    bool has_serials = false;
    uint64_t next_serial = 0;
    int rc = is_present(operation, OBJECT_VOLUME, TAG_VOLUME, &has_format);
    if (rc == 0)
        rc = is_present(operation, LAYER_ROOT, TAG_INODE, &has_root);
    if (rc == 0)
        rc = is_present(operation, OBJECT_MOVES, TAG_COUNTER, &has_moves);
    if (rc == 0)
        rc = is_present(operation, OBJECT_SERIALS, TAG_COUNTER, &has_serials);
    if (rc == 0 && has_serials)
        rc = volume_load_counter(operation, OBJECT_SERIALS, &next_serial);
    bool never_mounted = highest == 0 && !has_format && !has_root && !has_moves && !has_serials;
    if (rc != 0 || never_mounted)
        return rc;

    if (!has_format && trial_mend(trial, DAMAGE_VOLUME, "the volume record is missing"))
        volume_store_format(operation);
    if (!has_root && trial_mend(trial, DAMAGE_VOLUME, "the root directory is missing"))
        volume_store_root(operation);
    if (!has_moves && trial_mend(trial, DAMAGE_VOLUME, "the count of moved directories is missing"))
        volume_store_counter(operation, OBJECT_MOVES, 0);
    if (next_serial <= highest &&
        trial_mend(trial, DAMAGE_VOLUME, "the record of which inode numbers are taken is %s",
                   has_serials ? "behind" : "missing"))
        volume_store_counter(operation, OBJECT_SERIALS, highest + SERIALS_SKIPPED);
    return 0;
}

int check_volume(const struct check_options *options, struct call *call, struct check_totals *totals)
{
    *totals = (struct check_totals){0};
    struct checker checker = {.options = options,
                              .call = call,
                              .totals = totals,
                              .paths = paths_new(options->table),
                              .balances = id_table_new(g_free),
                              .parents = id_table_new(g_free)};
    volume_attach(&checker.volume, options->table);
    checker.volume.options.root_uid = options->root_uid;
    checker.volume.options.root_gid = options->root_gid;

    int rc = volume_check_format(&checker.volume, call);
    if (rc == 0 || rc == ENOENT)
        rc = checker_each_page(&checker, check_inodes);
    /* This needs the highest serial, and /lost+found needs this. */
    if (rc == 0)
        rc = trial_run((struct trial){&checker, .inode = LAYER_ROOT}, judge_foundations);
    if (rc == 0)
        rc = check_names(&checker);
    if (rc != 0 && call->error.code != rc)
        error_set(&call->error, rc, "%s", g_strerror(rc));
    paths_free(checker.paths);
    g_hash_table_unref(checker.balances);
    g_hash_table_unref(checker.parents);
    return rc;
}
