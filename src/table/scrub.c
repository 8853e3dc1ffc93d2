#include "table/scrub.h"

#include <errno.h>
#include <inttypes.h>

#include "base/log.h"
#include "proto/scrub.pb-c.h"
#include "table/block_server_i.h"
#include "table/record_store.h"

enum {
    BYTES_PER_SECOND_MIN = 1 << 20,
    RECORD_BYTES_AT_ONCE = 64 << 10,
    REST_POLL_MS = 1000,
    MEND_POLL_MS = 10,
    MEND_PATIENCE_MS = 20000,
    SAVE_EVERY_MS = 10000,
    DAMAGES_NAMED_MAX = 1000,
    SAVED_HEADER_SIZE = 17,
};

enum stage { STAGE_RESTING, STAGE_RECORDS, STAGE_BLOCKS };

/* One block, or a run of one partition's records. The disk work touches nothing else. */
struct piece {
    struct store *store;
    struct block_entry block;
    uint64_t partition; /* 0 for a block. */
    struct key from, to;

    bool is_sound;
    struct key last; /* Of the records read; where the damage is, if there is any. */
    uint64_t object, records, bytes;
};

struct scrubber {
    struct block_server *server;
    struct timer timer;
    struct block_pace pace;

    enum stage stage;
    struct key position; /* Empty at the start of a stage. */
    uint64_t started_ms; /* By block_disk_clock_ms. */
    uint64_t save_due_ms;
    uint64_t damaged, damaged_before;

    struct piece piece;
    bool is_reading, must_restart;
    uint64_t mend_until_ms; /* 0 unless the piece has been found damaged once. */

    Wire__ScrubReply progress; /* Changes only while its state is RUNNING. */
    GPtrArray *damages;
};

static const uint8_t saved_key[] = {'B', 'v'};

static void step(void *context);

static bool is_asked_for(const struct scrubber *scrubber)
{
    return scrubber->progress.state == WIRE__SCRUB_REPLY__STATE__RUNNING;
}

static void step_after(struct scrubber *scrubber, uint64_t delay_ms)
{
    timer_start(scrubber->server->host, &scrubber->timer, delay_ms, step, scrubber);
}

static void set_key(struct key *key, struct slice bytes)
{
    key->size = MIN(bytes.size, sizeof key->data - 1);
    memcpy(key->data, bytes.data, key->size);
}

/* ---- Passes ---- */

static void save(struct scrubber *scrubber)
{
    uint8_t value[SAVED_HEADER_SIZE + sizeof scrubber->position.data];
    put_be64(value, scrubber->started_ms);
    put_be64(value + 8, scrubber->damaged);
    value[16] = (uint8_t)scrubber->stage;
    memcpy(value + SAVED_HEADER_SIZE, scrubber->position.data, scrubber->position.size);
    struct store_changes *changes = store_changes_new();
    store_changes_put(changes, slice_of(saved_key, sizeof saved_key),
                      slice_of(value, SAVED_HEADER_SIZE + scrubber->position.size));
    struct error error;
    if (store_write(scrubber->server->store, changes, &error) != 0)
        log_warning("save the scrub's progress: %s", error.text);
    store_changes_free(changes);
    scrubber->save_due_ms = host_now_ms(scrubber->server->host) + SAVE_EVERY_MS;
}

/* Without a usable entry, the first pass comes scrub-every into the node's life. */
static void load(struct scrubber *scrubber)
{
    g_autoptr(GBytes) value = NULL;
    struct error error;
    store_get(scrubber->server->store, slice_of(saved_key, sizeof saved_key), &value, &error);
    struct slice saved = slice_of_bytes(value);
    if (saved.size < SAVED_HEADER_SIZE || saved.data[16] > STAGE_BLOCKS)
        return;
    scrubber->started_ms = MIN(get_be64(saved.data), block_disk_clock_ms(scrubber->server->disk));
    scrubber->damaged = get_be64(saved.data + 8);
    scrubber->stage = saved.data[16];
    set_key(&scrubber->position, slice_of(saved.data + SAVED_HEADER_SIZE, saved.size - SAVED_HEADER_SIZE));
}

static void enter_stage(struct scrubber *scrubber, enum stage stage)
{
    scrubber->stage = stage;
    scrubber->position.size = 0;
    if (stage == STAGE_RESTING) {
        scrubber->damaged_before = 0;
        if (is_asked_for(scrubber))
            scrubber->progress.state = WIRE__SCRUB_REPLY__STATE__FINISHED;
    }
    save(scrubber);
}

static void start_pass(struct scrubber *scrubber)
{
    scrubber->started_ms = block_disk_clock_ms(scrubber->server->disk);
    scrubber->damaged_before = scrubber_damage_count(scrubber);
    scrubber->damaged = 0;
    scrubber->mend_until_ms = 0;
    scrubber->must_restart = false;
    scrubber->pace = (struct block_pace){0};
    enter_stage(scrubber, STAGE_RECORDS);
}

static void note_damage(struct scrubber *scrubber, uint32_t table, uint64_t owner, bool is_record)
{
    scrubber->damaged++;
    if (!is_asked_for(scrubber) || scrubber->progress.damaged++ >= DAMAGES_NAMED_MAX)
        return;
    Wire__ScrubDamage damage = WIRE__SCRUB_DAMAGE__INIT;
    damage.table = table;
    damage.owner = owner;
    damage.is_record = is_record;
    g_ptr_array_add(scrubber->damages, g_memdup2(&damage, sizeof damage));
}

/* ---- Choosing the next piece ---- */

static void consider_group(void *context, struct group *group)
{
    struct scrubber *scrubber = context;
    struct piece *piece = &scrubber->piece;
    uint64_t partition = group_partition(group);
    if (piece->partition != 0 || partition_half(partition) != HALF_RECORDS || !group_state(group))
        return;
    key_range_of_partition(partition, &piece->from, &piece->to);
    struct key next = scrubber->position;
    next.data[next.size++] = 0;
    if (slice_compare(key_slice(&next), key_slice(&piece->to)) >= 0)
        return;
    piece->partition = partition;
    if (slice_compare(key_slice(&next), key_slice(&piece->from)) > 0)
        piece->from = next;
}

/* Returns false at the end of the stage. */
static bool choose_piece(struct scrubber *scrubber)
{
    struct block_server *server = scrubber->server;
    scrubber->piece = (struct piece){.store = server->store};
    if (scrubber->stage == STAGE_RECORDS) {
        groups_each(server->groups, consider_group, scrubber);
        return scrubber->piece.partition != 0;
    }
    struct block_name after = {0};
    memcpy(&after, scrubber->position.data, MIN(scrubber->position.size, sizeof after));
    int rc = block_index_next(server->index, &after, &scrubber->piece.block);
    if (rc != 0 && rc != ENOENT)
        note_damage(scrubber, block_name_table(&after), 0, false);
    return rc == 0;
}

/* ---- Reading it ---- */

static bool verify_record(void *context, struct slice key, struct slice value)
{
    struct piece *piece = context;
    struct record_store records = {piece->store, piece->partition, key.size < KEY_HEADER_SIZE};
    if (!records.damaged) {
        struct stored_record record;
        piece->object = get_be64(key.data + KEY_HEADER_SIZE - sizeof piece->object);
        struct slice name =
            slice_of(key.data + KEY_HEADER_SIZE, MIN(key.size - KEY_HEADER_SIZE, RECORD_NAME_MAX));
        g_bytes_unref(record_store_get(&records, piece->object, name, &record));
    }
    piece->is_sound = !records.damaged;
    piece->records++;
    piece->bytes += key.size + value.size;
    bool goes_on = piece->is_sound && piece->bytes < RECORD_BYTES_AT_ONCE;
    if (!goes_on)
        set_key(&piece->last, key);
    return goes_on;
}

static void read_piece(void *context)
{
    struct piece *piece = &((struct scrubber *)context)->piece;
    if (piece->partition == 0) {
        piece->is_sound = block_file_is_sound(piece->store, &piece->block);
        piece->bytes = piece->block.length;
        set_key(&piece->last, block_name_slice(&piece->block.name));
        return;
    }
    piece->is_sound = true;
    piece->records = piece->bytes = 0;
    piece->last = piece->to;
    struct error error;
    if (store_scan(piece->store, NULL, key_slice(&piece->from), key_slice(&piece->to), verify_record, piece,
                   &error) != 0) {
        log_error("scrub partition %016" PRIx64 ": %s", piece->partition, error.text);
        piece->is_sound = false;
        piece->object = 0;
    }
}

/* ---- Mending it ---- */

/* Returns false when there is nobody to mend it from. */
static bool start_mending(struct scrubber *scrubber)
{
    struct block_server *server = scrubber->server;
    const struct piece *piece = &scrubber->piece;
    if (piece->partition == 0) {
        block_mender_add(server->mender, &piece->block.name);
        return true;
    }
    struct group *group = groups_find(server->groups, piece->partition);
    struct group_hint hint = {0};
    if (group)
        group_get_hint(group, &hint);
    if (hint.count > 1)
        group_distrust(group);
    return hint.count > 1;
}

static bool is_being_mended(const struct scrubber *scrubber)
{
    struct block_server *server = scrubber->server;
    const struct piece *piece = &scrubber->piece;
    if (host_now_ms(server->host) >= scrubber->mend_until_ms)
        return false;
    if (piece->partition == 0)
        return block_mender_is_trying(server->mender, &piece->block.name);
    const struct group *group = groups_find(server->groups, piece->partition);
    return group && !group_state(group);
}

/* A block may be deleted while it is read. */
static bool is_gone(const struct scrubber *scrubber)
{
    struct block_entry entry;
    return scrubber->piece.partition == 0 &&
           block_index_get(scrubber->server->index, &scrubber->piece.block.name, &entry) == ENOENT;
}

/* ---- Steps ---- */

static void pay_for_piece(struct scrubber *scrubber)
{
    struct block_server *server = scrubber->server;
    uint64_t now_ms = host_now_ms(server->host);
    uint64_t seconds = MAX(server->settings->scrub_every_ms / 2000, 1);
    if (!is_asked_for(scrubber))
        block_pace_spend(&scrubber->pace, now_ms, scrubber->piece.bytes,
                         MAX(space_used_bytes(server->space) / seconds, BYTES_PER_SECOND_MIN), false);
    else if (block_server_is_busy(server))
        block_pace_spend(&scrubber->pace, now_ms, scrubber->piece.bytes,
                         server->settings->repair_bytes_per_second, true);
}

static void finish_piece(struct scrubber *scrubber, bool is_damaged)
{
    const struct piece *piece = &scrubber->piece;
    if (is_damaged && piece->partition != 0)
        note_damage(scrubber, partition_table(piece->partition), piece->object, true);
    else if (is_damaged)
        note_damage(scrubber, block_name_table(&piece->block.name), piece->block.owner, false);
    if (is_asked_for(scrubber)) {
        scrubber->progress.bytes += piece->bytes;
        scrubber->progress.records += piece->records;
        scrubber->progress.blocks += piece->partition == 0;
        scrubber->progress.mended += piece->is_sound && scrubber->mend_until_ms != 0;
    }
    scrubber->mend_until_ms = 0;
    scrubber->position = piece->last;
    pay_for_piece(scrubber);
    if (host_now_ms(scrubber->server->host) >= scrubber->save_due_ms)
        save(scrubber);
}

static void on_piece_read(void *context)
{
    struct scrubber *scrubber = context;
    uint64_t now_ms = host_now_ms(scrubber->server->host);
    bool is_damaged = !scrubber->piece.is_sound && !is_gone(scrubber);
    scrubber->is_reading = false;
    if (scrubber->must_restart) {
        step_after(scrubber, 0);
    } else if (is_damaged && scrubber->mend_until_ms == 0 && start_mending(scrubber)) {
        scrubber->mend_until_ms = now_ms + MEND_PATIENCE_MS;
        step_after(scrubber, MEND_POLL_MS);
    } else {
        finish_piece(scrubber, is_damaged);
        step_after(scrubber, block_pace_wait_ms(&scrubber->pace, now_ms));
    }
}

static void step(void *context)
{
    struct scrubber *scrubber = context;
    struct block_server *server = scrubber->server;
    bool is_due =
        block_disk_clock_ms(server->disk) - scrubber->started_ms >= server->settings->scrub_every_ms;
    if (scrubber->must_restart || (scrubber->stage == STAGE_RESTING && is_due))
        start_pass(scrubber);
    if (scrubber->stage == STAGE_RESTING) {
        step_after(scrubber, REST_POLL_MS);
    } else if (is_being_mended(scrubber)) {
        step_after(scrubber, MEND_POLL_MS);
    } else if (scrubber->mend_until_ms != 0 || choose_piece(scrubber)) {
        scrubber->is_reading = true;
        host_offload(server->host, HOST_LANE_READ, read_piece, on_piece_read, scrubber);
    } else {
        enter_stage(scrubber, scrubber->stage == STAGE_RECORDS ? STAGE_BLOCKS : STAGE_RESTING);
        step_after(scrubber, 0);
    }
}

static void on_request(void *context, struct message *message)
{
    struct scrubber *scrubber = context;
    if (((const Wire__ScrubRequest *)message->body)->start) {
        wire__scrub_reply__init(&scrubber->progress);
        scrubber->progress.state = WIRE__SCRUB_REPLY__STATE__RUNNING;
        g_ptr_array_set_size(scrubber->damages, 0);
        scrubber->must_restart = true;
        if (!scrubber->is_reading)
            step_after(scrubber, 0);
    }
    Wire__ScrubReply reply = scrubber->progress;
    reply.total_bytes = space_used_bytes(scrubber->server->space);
    reply.n_damages = is_asked_for(scrubber) ? 0 : scrubber->damages->len;
    reply.damages = (Wire__ScrubDamage **)scrubber->damages->pdata;
    host_reply(scrubber->server->host, message, &reply, NULL);
    message_free(message);
}

struct scrubber *scrubber_new(struct block_server *server)
{
    struct scrubber *scrubber = g_new0(struct scrubber, 1);
    scrubber->server = server;
    scrubber->damages = g_ptr_array_new_with_free_func(g_free);
    wire__scrub_reply__init(&scrubber->progress);
    load(scrubber);
    step_after(scrubber, REST_POLL_MS);
    host_handle(server->host, WIRE__SCRUB_KIND__SCRUB_KIND_ASK, &wire__scrub_request__descriptor, on_request,
                scrubber);
    return scrubber;
}

void scrubber_free(struct scrubber *scrubber)
{
    struct host *host = scrubber->server->host;
    host_handle(host, WIRE__SCRUB_KIND__SCRUB_KIND_ASK, &wire__scrub_request__descriptor, NULL, NULL);
    timer_stop(host, &scrubber->timer);
    g_ptr_array_unref(scrubber->damages);
    g_free(scrubber);
}

uint64_t scrubber_damage_count(const struct scrubber *scrubber)
{
    return MAX(scrubber->damaged, scrubber->damaged_before);
}
