#include "table/block_index.h"

#include <errno.h>

#include "base/log.h"
#include "table/block_frame.h"

enum key_kind {
    KEY_CLOCK = 'c',
    KEY_ERASING = 'e',
    KEY_LISTED = 'i',
    KEY_PUTTING = 'p',
    KEY_SEASONED = 's',
    KEY_REMOVED_TABLE = 't'
};
enum { KEY_PREFIX_SIZE = 2, VALUE_SIZE = 20 };

struct index_key {
    uint8_t prefix[KEY_PREFIX_SIZE];
    struct block_name name;
    uint8_t zero; /* With this byte it is the least key above the block's. */
};

struct kept_summary {
    uint64_t partition;
    struct block_summary summary;
};

struct block_index {
    struct store *store;
    GHashTable *summaries;
    uint32_t depths; /* A bit for each value of partition_bits among the summaries. */
    GArray *removed_tables;
};

struct block_range block_range_of_partition(uint64_t partition)
{
    return (struct block_range){partition_table(partition), partition_bits(partition),
                                (uint64_t)partition_first_prefix(partition) << (64 - PREFIX_BITS)};
}

struct block_range block_range_part(struct block_range range, unsigned part)
{
    unsigned bits = range.bits + BLOCK_PART_BITS;
    return (struct block_range){range.table, bits, range.first | (uint64_t)part << (64 - bits)};
}

static uint64_t range_last(struct block_range range)
{
    return range.first | UINT64_MAX >> range.bits;
}

bool block_range_holds(struct block_range range, const struct block_id *id)
{
    return get_be64(id->bytes) >= range.first && get_be64(id->bytes) <= range_last(range);
}

struct block_name block_range_last(struct block_range range)
{
    struct block_id last;
    put_be64(last.bytes, range_last(range));
    put_be64(last.bytes + 8, UINT64_MAX);
    return block_name_of(range.table, &last);
}

static struct index_key key_of(enum key_kind kind, const struct block_name *name)
{
    return (struct index_key){{'B', (uint8_t)kind}, *name, 0};
}

static struct slice key_at(const struct index_key *key)
{
    return slice_of(key, offsetof(struct index_key, zero));
}

static struct slice key_above(const struct index_key *key)
{
    return slice_of(key, sizeof *key);
}

static void put_key(struct store_changes *changes, enum key_kind kind, const struct block_entry *entry)
{
    struct index_key key = key_of(kind, &entry->name);
    uint8_t value[VALUE_SIZE];
    put_be32(value, entry->length);
    put_be64(value + 4, entry->owner);
    put_be64(value + 12, entry->stored_ms);
    store_changes_put(changes, key_at(&key), slice_of(value, kind == KEY_ERASING ? 0 : sizeof value));
}

static void delete_key(struct store_changes *changes, enum key_kind kind, const struct block_name *name)
{
    struct index_key key = key_of(kind, name);
    store_changes_delete(changes, key_at(&key));
}

static int parse_entry(struct slice key, struct slice value, struct block_entry *entry, struct error *error)
{
    *entry = (struct block_entry){0};
    if (key.size == KEY_PREFIX_SIZE + sizeof entry->name) {
        memcpy(&entry->name, key.data + KEY_PREFIX_SIZE, sizeof entry->name);
        if (key.data[1] == KEY_ERASING)
            return 0;
        if (value.size == VALUE_SIZE) {
            entry->length = get_be32(value.data);
            entry->owner = get_be64(value.data + 4);
            entry->stored_ms = get_be64(value.data + 12);
        }
    }
    if (entry->length == 0 || entry->length > BLOCK_SIZE_MAX)
        return error_set(error, EIO, "an entry in the index of blocks is damaged");
    return 0;
}

static int logged(int rc, const struct error *error)
{
    if (rc != 0)
        log_error("blocks: %s", error->text);
    return rc;
}

static int write_and_free(struct block_index *index, struct store_changes *changes, struct error *error)
{
    int rc = store_write(index->store, changes, error);
    store_changes_free(changes);
    return rc;
}

/* ---- Looking ---- */

/* Returns false to stop. */
typedef bool entry_visitor(void *context, const struct block_entry *entry);

struct scan {
    entry_visitor *visit;
    void *context;
    struct error *error;
    int rc;
};

static bool visit_key(void *context, struct slice key, struct slice value)
{
    struct scan *scan = context;
    struct block_entry entry;
    scan->rc = parse_entry(key, value, &entry, scan->error);
    return scan->rc == 0 && scan->visit(scan->context, &entry);
}

static int scan_keys(struct block_index *index, struct slice from, struct slice to, entry_visitor *visit,
                     void *context, struct error *error)
{
    struct scan scan = {visit, context, error, 0};
    int rc = store_scan(index->store, NULL, from, to, visit_key, &scan, error);
    return rc != 0 ? rc : scan.rc;
}

static int scan_kind(struct block_index *index, enum key_kind kind, entry_visitor *visit, void *context,
                     struct error *error)
{
    uint8_t from[] = {'B', (uint8_t)kind};
    uint8_t to[] = {'B', (uint8_t)(kind + 1)};
    return scan_keys(index, slice_of(from, sizeof from), slice_of(to, sizeof to), visit, context, error);
}

static int scan_range(struct block_index *index, struct block_range range, const struct block_id *after,
                      entry_visitor *visit, void *context)
{
    struct block_id first = {0};
    put_be64(first.bytes, range.first);
    struct block_name first_name = block_name_of(range.table, after ? after : &first);
    struct block_name last_name = block_range_last(range);
    struct index_key from = key_of(KEY_LISTED, &first_name);
    struct index_key to = key_of(KEY_LISTED, &last_name);
    struct error error;
    int rc =
        scan_keys(index, after ? key_above(&from) : key_at(&from), key_above(&to), visit, context, &error);
    return logged(rc, &error);
}

int block_index_get(struct block_index *index, const struct block_name *name, struct block_entry *entry)
{
    struct index_key key = key_of(KEY_LISTED, name);
    g_autoptr(GBytes) value = NULL;
    struct error error;
    int rc = store_get(index->store, key_at(&key), &value, &error);
    if (rc == 0)
        rc = parse_entry(key_at(&key), slice_of_bytes(value), entry, &error);
    return rc == ENOENT ? rc : logged(rc, &error);
}

struct listing {
    GArray *entries;
    size_t left;
};

static bool collect(void *context, const struct block_entry *entry)
{
    struct listing *listing = context;
    g_array_append_vals(listing->entries, entry, 1);
    return --listing->left > 0;
}

int block_index_list(struct block_index *index, struct block_range range, const struct block_id *after,
                     size_t limit, GArray *entries)
{
    return scan_range(index, range, after, collect, &(struct listing){entries, limit});
}

static bool take_first(void *context, const struct block_entry *entry)
{
    *(struct block_entry *)context = *entry;
    return false;
}

int block_index_next(struct block_index *index, const struct block_name *after, struct block_entry *entry)
{
    struct index_key from = key_of(KEY_LISTED, after);
    uint8_t to[] = {'B', KEY_LISTED + 1};
    struct error error;
    entry->length = 0;
    int rc = scan_keys(index, key_above(&from), slice_of(to, sizeof to), take_first, entry, &error);
    return rc == 0 && entry->length == 0 ? ENOENT : logged(rc, &error);
}

/* `sign` is 1 for a block that comes and -1 for one that goes. */
static void count_entry(struct block_summary *summary, unsigned bits, const struct block_entry *entry,
                        int sign)
{
    uint64_t hash = slice_checksum(slice_of(entry->name.id.bytes, BLOCK_ID_SIZE), 0);
    summary->blocks += (uint64_t)sign;
    summary->bytes += (uint64_t)sign * entry->length;
    summary->digest ^= hash;
    summary->part_digests[get_be64(entry->name.id.bytes) << bits >> (64 - BLOCK_PART_BITS)] ^= hash;
}

struct summing {
    struct block_summary *summary;
    unsigned bits;
};

static bool add_to_sum(void *context, const struct block_entry *entry)
{
    struct summing *summing = context;
    count_entry(summing->summary, summing->bits, entry, 1);
    return true;
}

int block_index_summarise(struct block_index *index, struct block_range range, struct block_summary *summary)
{
    *summary = (struct block_summary){0};
    return scan_range(index, range, NULL, add_to_sum, &(struct summing){summary, range.bits});
}

const struct block_summary *block_index_summary(struct block_index *index, uint64_t partition)
{
    struct kept_summary *kept = g_hash_table_lookup(index->summaries, &partition);
    if (!kept) {
        kept = g_new(struct kept_summary, 1);
        kept->partition = partition;
        /* After a failure the digest differs from the other holders', which is the truth. */
        block_index_summarise(index, block_range_of_partition(partition), &kept->summary);
        g_hash_table_insert(index->summaries, &kept->partition, kept);
        index->depths |= 1U << partition_bits(partition);
    }
    return &kept->summary;
}

/* ---- Marks on partitions ---- */

struct mark_key {
    uint8_t bytes[KEY_PREFIX_SIZE + sizeof(uint64_t)];
};

static struct slice mark_key_of(struct mark_key *key, uint64_t partition)
{
    *key = (struct mark_key){{'B', KEY_SEASONED}};
    put_be64(key->bytes + KEY_PREFIX_SIZE, partition);
    return slice_of(key, sizeof *key);
}

bool block_index_is_seasoned(struct block_index *index, uint64_t partition)
{
    for (unsigned bits = partition_bits(partition) + 1; bits-- > 0;) {
        uint64_t ancestor =
            partition_id(partition_table(partition), HALF_BLOCKS, bits, partition_first_prefix(partition));
        struct mark_key key;
        g_autoptr(GBytes) value = NULL;
        struct error error;
        if (store_get(index->store, mark_key_of(&key, ancestor), &value, &error) != 0)
            continue;
        if (ancestor != partition)
            block_index_set_seasoned(index, partition, true);
        return true;
    }
    return false;
}

void block_index_set_seasoned(struct block_index *index, uint64_t partition, bool is_seasoned)
{
    struct mark_key key;
    struct store_changes *changes = store_changes_new();
    if (is_seasoned)
        store_changes_put(changes, mark_key_of(&key, partition), (struct slice){0});
    else
        store_changes_delete(changes, mark_key_of(&key, partition));
    struct error error;
    logged(write_and_free(index, changes, &error), &error);
}

void block_index_forget_partition(struct block_index *index, uint64_t partition)
{
    g_hash_table_remove(index->summaries, &partition);
    block_index_set_seasoned(index, partition, false);
}

/* ---- Changing ---- */

static void update_summaries(struct block_index *index, const struct block_entry *entry, int sign)
{
    for (unsigned bits = 0; bits <= PREFIX_BITS; bits++) {
        if (!(index->depths >> bits & 1))
            continue;
        uint64_t partition =
            partition_id(block_name_table(&entry->name), HALF_BLOCKS, bits, block_prefix(&entry->name.id));
        struct kept_summary *kept = g_hash_table_lookup(index->summaries, &partition);
        if (kept)
            count_entry(&kept->summary, bits, entry, sign);
    }
}

/* Erases a file, and then the entry that accounts for it. */
static int erase_file(struct block_index *index, enum key_kind kind, const struct block_name *name,
                      struct error *error)
{
    int rc = store_block_delete(index->store, block_name_slice(name), error);
    if (rc != 0)
        return rc;
    struct store_changes *changes = store_changes_new();
    delete_key(changes, kind, name);
    return write_and_free(index, changes, error);
}

int block_index_put_file(struct block_index *index, const struct block_entry *entry, GBytes *frames,
                         struct error *error)
{
    struct store_changes *changes = store_changes_new();
    delete_key(changes, KEY_ERASING, &entry->name); /* One that a failed erasure left would take this file. */
    put_key(changes, KEY_PUTTING, entry);
    int rc = write_and_free(index, changes, error);
    if (rc == 0)
        rc = store_sync(index->store, error);
    if (rc == 0)
        rc = store_block_put(index->store, block_name_slice(&entry->name), frames, error);
    struct error later; /* If this fails too, the next start looks at the file. */
    if (rc != 0)
        erase_file(index, KEY_PUTTING, &entry->name, &later);
    return rc;
}

static int list_entry(struct block_index *index, const struct block_entry *entry, struct error *error)
{
    struct store_changes *changes = store_changes_new();
    delete_key(changes, KEY_PUTTING, &entry->name);
    put_key(changes, KEY_LISTED, entry);
    int rc = write_and_free(index, changes, error);
    if (rc == 0)
        update_summaries(index, entry, 1);
    return rc;
}

int block_index_add(struct block_index *index, const struct block_entry *entry)
{
    struct error error;
    return logged(list_entry(index, entry, &error), &error);
}

int block_index_remove(struct block_index *index, const struct block_entry *entries, size_t count)
{
    struct store_changes *changes = store_changes_new();
    for (size_t i = 0; i < count; i++) {
        delete_key(changes, KEY_LISTED, &entries[i].name);
        put_key(changes, KEY_ERASING, &entries[i]);
    }
    struct error error;
    int rc = write_and_free(index, changes, &error);
    for (size_t i = 0; i < count && rc == 0; i++)
        update_summaries(index, &entries[i], -1);
    return logged(rc, &error);
}

int block_index_erase_files(struct block_index *index, const struct block_entry *entries, size_t count)
{
    struct error error;
    int rc = store_sync(index->store, &error);
    for (size_t i = 0; i < count && rc == 0; i++)
        rc = erase_file(index, KEY_ERASING, &entries[i].name, &error);
    return logged(rc, &error);
}

static const uint8_t clock_key[] = {'B', KEY_CLOCK};

uint64_t block_index_load_clock(struct block_index *index)
{
    g_autoptr(GBytes) value = NULL;
    struct error error;
    bool is_saved = store_get(index->store, slice_of(clock_key, sizeof clock_key), &value, &error) == 0 &&
                    g_bytes_get_size(value) == sizeof(uint64_t);
    return is_saved ? get_be64(slice_of_bytes(value).data) : 0;
}

void block_index_save_clock(struct block_index *index, uint64_t clock_ms)
{
    uint8_t value[sizeof clock_ms];
    put_be64(value, clock_ms);
    struct store_changes *changes = store_changes_new();
    store_changes_put(changes, slice_of(clock_key, sizeof clock_key), slice_of(value, sizeof value));
    struct error error;
    logged(write_and_free(index, changes, &error), &error);
}

void block_index_remove_table(struct block_index *index, uint32_t table)
{
    uint8_t key[KEY_PREFIX_SIZE + 4] = {'B', KEY_REMOVED_TABLE};
    put_be32(key + KEY_PREFIX_SIZE, table);
    struct store_changes *changes = store_changes_new();
    store_changes_put(changes, slice_of(key, sizeof key), (struct slice){0});
    struct error error;
    logged(write_and_free(index, changes, &error), &error);
    g_array_append_val(index->removed_tables, table);
}

const GArray *block_index_removed_tables(const struct block_index *index)
{
    return index->removed_tables;
}

/* ---- Opening ---- */

static int recover_entry(struct block_index *index, enum key_kind kind, const struct block_entry *entry,
                         struct error *error)
{
    g_autoptr(GBytes) file = NULL;
    struct slice name = block_name_slice(&entry->name);
    if (kind == KEY_ERASING ||
        store_block_read(index->store, name, 0, block_frames_size(entry->length), &file, error) == ENOENT)
        return erase_file(index, kind, &entry->name, error);
    /* The process may have ended before the file's name was durable, and a repeated write would count it. */
    if (file)
        logged(store_block_put(index->store, name, file, error), error);
    /* It may have been acknowledged. If it cannot be read, the first reader has it mended. */
    return list_entry(index, entry, error);
}

static int recover(struct block_index *index, enum key_kind kind, struct error *error)
{
    g_autoptr(GArray) entries = g_array_new(false, false, sizeof(struct block_entry));
    int rc = scan_kind(index, kind, collect, &(struct listing){entries, SIZE_MAX}, error);
    /* They may have survived the end of the process only, and so not be durable yet. */
    if (rc == 0 && entries->len > 0)
        rc = store_sync(index->store, error);
    for (guint i = 0; i < entries->len && rc == 0; i++)
        rc = recover_entry(index, kind, &g_array_index(entries, struct block_entry, i), error);
    return rc;
}

static bool add_file_size(void *context, const struct block_entry *entry)
{
    *(uint64_t *)context += block_frames_size(entry->length);
    return true;
}

static bool note_removed_table(void *context, struct slice key, struct slice value G_GNUC_UNUSED)
{
    if (key.size == KEY_PREFIX_SIZE + 4) {
        uint32_t table = get_be32(key.data + KEY_PREFIX_SIZE);
        g_array_append_val(context, table);
    }
    return true;
}

int block_index_open(struct store *store, struct block_index **out, uint64_t *file_bytes, struct error *error)
{
    struct block_index *index = g_new(struct block_index, 1);
    *index = (struct block_index){.store = store,
                                  .summaries = id_table_new(g_free),
                                  .removed_tables = g_array_new(false, false, sizeof(uint32_t))};
    uint8_t from[] = {'B', KEY_REMOVED_TABLE};
    uint8_t to[] = {'B', KEY_REMOVED_TABLE + 1};
    *file_bytes = 0;
    int rc = store_scan(store, NULL, slice_of(from, sizeof from), slice_of(to, sizeof to), note_removed_table,
                        index->removed_tables, error);
    if (rc == 0)
        rc = recover(index, KEY_ERASING, error);
    if (rc == 0)
        rc = recover(index, KEY_PUTTING, error);
    if (rc == 0)
        rc = scan_kind(index, KEY_LISTED, add_file_size, file_bytes, error);
    if (rc != 0) {
        block_index_close(index);
        return error_wrap(error, "open the index of blocks");
    }
    *out = index;
    return 0;
}

void block_index_close(struct block_index *index)
{
    g_hash_table_destroy(index->summaries);
    g_array_unref(index->removed_tables);
    g_free(index);
}
