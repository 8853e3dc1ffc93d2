#include "sim/model_commons.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "base/log.h"
#include "sim/model_scrum.h"

enum { LOGS = 2, BOXES = 2, LOG_SIZE_LIMIT = 400 << 10, NAME_SIZE = 32, KNOT_BEAT_MS = 1000 };

/* An append, which starts with its own number. */
struct append {
    const struct model_mount *writer;
    unsigned log;
    GBytes *bytes;
    uint64_t offset;
    bool returned, reported; /* The second once an fsync has answered for it. */
    uint64_t durable_at;     /* A moment by which it was synced or seen by another; 0 if never. */
};

struct letter {
    const struct model_mount *writer;
    uint64_t inode;
    struct slice text;
    size_t written;
    bool durable, posted_durably;
    unsigned box;
    uint64_t posting_began, posting_ended; /* Moments; 0 if it was never renamed. */
};

/* The directories /knotN/rope/end. */
struct knot {
    uint64_t top, end;
    bool tied; /* Its rope is known to be in the other's end. */
};

struct model_commons {
    struct world *world;
    uint64_t logs[LOGS], mail, scrum;
    struct knot knots[2];
    size_t log_sizes[LOGS]; /* At most. */
    GPtrArray *appends, *letters;
    uint64_t scrum_share;
};

static void append_free(void *value)
{
    g_bytes_unref(((struct append *)value)->bytes);
    g_free(value);
}

static struct knot knot_make(struct model_caller *caller, const char *name)
{
    uint64_t top = model_must_make(caller, (struct place){LAYER_ROOT, name}, S_IFDIR);
    uint64_t rope = model_must_make(caller, (struct place){top, "rope"}, S_IFDIR);
    return (struct knot){top, model_must_make(caller, (struct place){rope, "end"}, S_IFDIR), false};
}

struct model_commons *model_commons_new(struct model_caller *caller)
{
    struct model_commons *commons = g_new0(struct model_commons, 1);
    commons->world = caller->mount->cluster->world;
    commons->logs[0] = model_must_make(caller, (struct place){LAYER_ROOT, "log0"}, S_IFREG | 0644);
    commons->logs[1] = model_must_make(caller, (struct place){LAYER_ROOT, "log1"}, S_IFREG | 0644);
    commons->mail = model_must_make(caller, (struct place){LAYER_ROOT, "mail"}, S_IFDIR | 0755);
    commons->scrum = model_must_make(caller, (struct place){LAYER_ROOT, "scrum"}, S_IFDIR | 0755);
    commons->knots[0] = knot_make(caller, "knot0");
    commons->knots[1] = knot_make(caller, "knot1");
    commons->appends = g_ptr_array_new_with_free_func(append_free);
    commons->letters = g_ptr_array_new_with_free_func(g_free);
    commons->scrum_share = model_random(caller->mount, 12);
    return commons;
}

void model_commons_free(struct model_commons *commons)
{
    g_ptr_array_unref(commons->appends);
    g_ptr_array_unref(commons->letters);
    g_free(commons);
}

/* `refusal` is the errno that the call may give if a change of this mount has been refused. */
static bool succeeded(struct model_caller *caller, int rc, int refusal, const char *what)
{
    log_debug("%" PRIu64 " ms: client %" PRIu64 ": %s: %s", world_now_ms(caller->mount->cluster->world),
              host_id(caller->mount->client->host), what, g_strerror(rc));
    if (rc != 0 && !model_gave_up(caller, rc) &&
        !(rc == refusal && model_mount_counters(caller->mount).refused > 0))
        model_expect(caller, rc, 0, what);
    return rc == 0;
}

/* ---- Logs ---- */

static void append_once(struct model_commons *commons, struct model_caller *caller, unsigned log,
                        struct handle *handle)
{
    size_t size = model_random_size(caller->mount);
    if (commons->log_sizes[log] + size > LOG_SIZE_LIMIT)
        size = 1 + size % 100;
    commons->log_sizes[log] += size;
    uint8_t *bytes = g_malloc(sizeof(uint64_t) + size);
    put_be64(bytes, ~(uint64_t)commons->appends->len);
    memcpy(bytes + sizeof(uint64_t), model_random_bytes(caller->mount, size).data, size);
    struct append *append = g_new(struct append, 1);
    *append = (struct append){caller->mount, log, .bytes = g_bytes_new_take(bytes, sizeof(uint64_t) + size)};
    g_ptr_array_add(commons->appends, append);

    struct written written = {0};
    int rc = model_write(caller, handle, 0, slice_of_bytes(append->bytes), WRITE_APPEND, &written);
    append->returned = succeeded(caller, rc, 0, "append to a log");
    append->offset = written.offset;
    if (append->returned && caller->mount->mode == WRITE_MODE_SYNC)
        append->durable_at = world_moment(commons->world);
}

static void note_synced(struct model_commons *commons, struct model_caller *caller, unsigned log, int rc)
{
    if (!succeeded(caller, rc, EIO, "fsync of a log") && rc != EIO)
        return;
    for (size_t i = 0; i < commons->appends->len; i++) {
        struct append *append = commons->appends->pdata[i];
        if (append->writer != caller->mount || append->log != log || !append->returned || append->reported)
            continue;
        append->reported = true;
        if (rc == 0 && !append->durable_at)
            append->durable_at = world_moment(commons->world);
    }
}

/* Checks that the log is whole appends, each once, in each writer's order and where it was told, and that
 * it has all that were durable by `began`. Returns which it has, of the first `commons->appends->len`. */
static bool *parse_log(const struct model_commons *commons, unsigned log, struct slice content,
                       uint64_t began)
{
    GPtrArray *appends = commons->appends;
    bool *present = g_new0(bool, appends->len + 1);
    for (size_t offset = 0; offset < content.size;) {
        CHECK(content.size - offset > sizeof(uint64_t));
        uint64_t number = ~get_be64(content.data + offset);
        CHECK(number < appends->len);
        const struct append *append = appends->pdata[number];
        struct slice rest = slice_of(content.data + offset, content.size - offset);
        CHECK(append->log == log && slice_starts_with(rest, slice_of_bytes(append->bytes)));
        CHECK(!append->returned || append->offset == offset);
        for (size_t later = number; later < appends->len; later++)
            CHECK(!present[later] || ((struct append *)appends->pdata[later])->writer != append->writer);
        present[number] = true;
        offset += g_bytes_get_size(append->bytes);
    }
    for (size_t i = 0; i < appends->len; i++) {
        const struct append *append = appends->pdata[i];
        if (append->log == log && append->durable_at && append->durable_at < began && !present[i])
            world_fail(__FILE__, __LINE__, "append %zu was durable, but is not in log%u", i, log);
    }
    return present;
}

static void read_log(struct model_commons *commons, struct model_caller *caller, unsigned log,
                     struct handle *handle)
{
    enum { ROOM = 2 * LOG_SIZE_LIMIT };
    g_autofree uint8_t *bytes = g_malloc(ROOM);
    uint64_t began = world_moment(commons->world);
    struct attributes attributes;
    size_t got;
    if (!succeeded(caller, MODEL_CALL(caller, read, handle, 0, ROOM, bytes, &got, &attributes), 0,
                   "read of a log"))
        return;
    g_autofree bool *present = parse_log(commons, log, slice_of(bytes, got), began);
    for (size_t i = 0; i < commons->appends->len; i++) {
        struct append *append = commons->appends->pdata[i];
        if (present[i] && append->writer != caller->mount && !append->durable_at)
            append->durable_at = world_moment(commons->world);
    }
}

static void use_log(struct model_commons *commons, struct model_caller *caller)
{
    unsigned log = (unsigned)model_random(caller->mount, LOGS);
    struct handle *handle;
    struct attributes attributes;
    if (!succeeded(caller, MODEL_CALL(caller, open, commons->logs[log], O_RDWR, &handle, &attributes), 0,
                   "open of a log"))
        return;
    for (uint64_t left = model_random(caller->mount, 5); left > 0 && !caller->mount->dead; left--)
        append_once(commons, caller, log, handle);
    if (model_one_in(caller->mount, 4))
        read_log(commons, caller, log, handle);
    if (model_one_in(caller->mount, 4))
        note_synced(commons, caller, log, MODEL_CALL(caller, sync, commons->logs[log]));
    MODEL_CALL(caller, release, handle);
}

/* ---- Letters ---- */

static void post(struct model_commons *commons, struct model_caller *caller, struct letter *letter,
                 struct place from)
{
    char box[NAME_SIZE];
    struct renamed renamed;
    letter->box = (unsigned)model_random(caller->mount, BOXES);
    g_snprintf(box, sizeof box, "box%u", letter->box);
    letter->posting_began = world_moment(commons->world);
    letter->posting_ended = UINT64_MAX;
    int rc = MODEL_CALL(caller, rename, from, (struct place){commons->mail, box}, 0, &renamed);
    if (!succeeded(caller, rc, 0, "rename of a letter"))
        return;
    letter->posting_ended = world_moment(commons->world);
    if (renamed.replaced.inode)
        model_forget(caller->mount, renamed.replaced.inode);
    if (model_one_in(caller->mount, 2))
        letter->posted_durably =
            succeeded(caller, MODEL_CALL(caller, sync, commons->mail), EIO, "fsync of the mail");
}

static void write_letter(struct model_commons *commons, struct model_caller *caller)
{
    struct model_mount *mount = caller->mount;
    char name[NAME_SIZE];
    g_snprintf(name, sizeof name, "letter%u", commons->letters->len);
    struct letter *letter = g_new(struct letter, 1);
    *letter = (struct letter){mount, .text = model_random_bytes(mount, model_random_size(mount))};
    g_ptr_array_add(commons->letters, letter);

    struct place place = {commons->mail, name};
    struct handle *handle;
    struct entry entry;
    int rc = MODEL_CALL(caller, make, place, &(struct creation){.mode = S_IFREG}, O_WRONLY, &handle, &entry);
    if (!succeeded(caller, rc, 0, "create of a letter"))
        return;
    letter->inode = entry.child.inode;
    while (rc == 0 && letter->written < letter->text.size) {
        struct written written;
        size_t size = 1 + model_random(mount, 2 * letter->text.size);
        size = MIN(size, letter->text.size - letter->written);
        rc = model_write(caller, handle, letter->written, slice_of(letter->text.data + letter->written, size),
                         0, &written);
        letter->written += succeeded(caller, rc, ESTALE, "write of a letter") ? size : 0;
    }
    if (rc == 0 && mount->mode != WRITE_MODE_BACK)
        letter->durable = succeeded(caller, MODEL_CALL(caller, flush, handle, 1), EIO, "close of a letter");
    else if (rc == 0 && model_one_in(mount, 2))
        letter->durable =
            succeeded(caller, MODEL_CALL(caller, sync, letter->inode), EIO, "fsync of a letter");
    MODEL_CALL(caller, release, handle);
    if (letter->durable && model_one_in(mount, 2))
        post(commons, caller, letter, place);
}

/* ---- Knots ---- */

/* The two moves change no inode in common, and together they would make a cycle. */
static void tie_and_untie(struct model_commons *commons, struct model_caller *caller)
{
    uint64_t side = model_random(caller->mount, 2);
    struct knot *knot = &commons->knots[side];
    const struct knot *other = &commons->knots[1 - side];
    struct place home = {knot->top, "rope"};
    struct place away = {other->end, "rope"};
    struct renamed renamed;
    caller->impatient = false;
    /* Mounts that start at the same instant race. */
    host_sleep(caller->mount->client->host, KNOT_BEAT_MS - world_now_ms(commons->world) % KNOT_BEAT_MS);
    int rc = MODEL_CALL(caller, rename, home, away, 0, &renamed);
    if (rc == ENOENT || rc == EINVAL || !succeeded(caller, rc, 0, "tying of a knot"))
        return;
    CHECK(!other->tied && !renamed.replaced.inode);
    knot->tied = true;
    host_sleep(caller->mount->client->host, KNOT_BEAT_MS / 10);
    knot->tied = false;
    succeeded(caller, MODEL_CALL(caller, rename, away, home, 0, &renamed), 0, "untying of a knot");
}

void model_commons_act(struct model_commons *commons, struct model_caller *caller)
{
    caller->impatient = model_one_in(caller->mount, 8);
    uint64_t roll = model_random(caller->mount, 4 + commons->scrum_share);
    if (roll < 2)
        use_log(commons, caller);
    else if (roll == 2)
        write_letter(commons, caller);
    else if (roll == 3)
        tie_and_untie(commons, caller);
    else
        model_scrum_act(caller, commons->scrum);
}

/* ---- The outcome ---- */

static const struct model_found *find(const struct model_audit *audit, const char *stem, size_t number)
{
    g_autofree char *path = g_strdup_printf("%s%zu/", stem, number);
    return g_tree_lookup(audit->found, path);
}

static void tick_off(const struct model_found *file, uint64_t offset, struct slice data, bool *ticks)
{
    struct slice content = slice_of_bytes(file ? file->content : NULL);
    for (size_t i = 0; i < data.size && offset + i < content.size; i++)
        ticks[i] |= content.data[offset + i] == data.data[i];
}

/* Whether each byte is at its offset in `file`, which may be NULL, or in a file saved from that inode. It
 * can take several, since the saving may be refused too. */
static bool is_saved(const struct model_audit *audit, const struct model_found *file, uint64_t inode,
                     uint64_t offset, struct slice data)
{
    g_autofree bool *ticks = g_new0(bool, data.size);
    g_autofree char *suffix = g_strdup_printf(".%" PRIu64, inode);
    tick_off(file, offset, data, ticks);
    for (GTreeNode *node = g_tree_lower_bound(audit->found, "/lost+found/");
         node && g_str_has_prefix(g_tree_node_key(node), "/lost+found/"); node = g_tree_node_next(node))
        if (strstr(g_tree_node_key(node), suffix))
            tick_off(g_tree_node_value(node), offset, data, ticks);
    return !memchr(ticks, false, data.size);
}

static unsigned check_log(const struct model_commons *commons, const struct model_audit *audit, unsigned log)
{
    struct slice content = slice_of_bytes(find(audit, "/log", log)->content);
    g_autofree bool *present = parse_log(commons, log, content, UINT64_MAX);
    unsigned saved = 0;
    for (size_t i = 0; i < commons->appends->len; i++) {
        const struct append *append = commons->appends->pdata[i];
        if (append->log != log || present[i] || !append->returned || append->writer->dead)
            continue;
        if (!is_saved(audit, NULL, commons->logs[log], append->offset, slice_of_bytes(append->bytes)))
            world_fail(__FILE__, __LINE__, "append %zu is neither in log%u nor in /lost+found", i, log);
        saved++;
    }
    return saved;
}

/* The letter has left its own name, so its box holds it or one that may have come later. */
static void check_box(const struct model_commons *commons, const struct model_audit *audit,
                      const struct letter *letter)
{
    const struct model_found *box = find(audit, "/mail/box", letter->box);
    CHECK(box);
    for (size_t i = 0; i < commons->letters->len; i++) {
        const struct letter *last = commons->letters->pdata[i];
        if (last->inode == box->attributes.inode) {
            CHECK(last->box == letter->box && last->posting_ended > letter->posting_began);
            CHECK(slice_equal(slice_of_bytes(box->content), last->text));
            return;
        }
    }
    world_fail(__FILE__, __LINE__, "box%u holds no letter", letter->box);
}

/* Returns whether some of it is only in /lost+found. */
static bool check_letter(const struct model_commons *commons, const struct model_audit *audit, size_t number)
{
    const struct letter *letter = commons->letters->pdata[number];
    const struct model_found *file = find(audit, "/mail/letter", number);
    struct slice content = slice_of_bytes(file ? file->content : NULL);
    CHECK(!file || !letter->posted_durably);
    if (!file && letter->posting_began) {
        check_box(commons, audit, letter);
        return false;
    }
    if (letter->durable && !slice_equal(content, letter->text))
        world_fail(__FILE__, __LINE__, "letter%zu was durable, but is not whole", number);
    CHECK(content.size <= letter->text.size);
    for (size_t i = 0; i < content.size; i++)
        CHECK(content.data[i] == letter->text.data[i] || content.data[i] == 0);

    struct slice written = slice_of(letter->text.data, letter->written);
    if (letter->writer->dead || slice_starts_with(content, written))
        return false;
    if (!is_saved(audit, file, letter->inode, 0, written))
        world_fail(__FILE__, __LINE__, "letter%zu is neither in /mail nor in /lost+found", number);
    return true;
}

unsigned model_commons_check(struct model_commons *commons, const struct model_audit *audit)
{
    unsigned saved = 0;
    for (unsigned log = 0; log < LOGS; log++)
        saved += check_log(commons, audit, log);
    for (size_t i = 0; i < commons->letters->len; i++)
        saved += check_letter(commons, audit, i);
    return saved;
}
