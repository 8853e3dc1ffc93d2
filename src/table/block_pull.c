/* Fetches the blocks of one partition that another node has and this node lacks.
 *
 * It asks about a range of ids. The answer lists the blocks if they are few, and otherwise has a digest for
 * each part of the range; only the parts that differ are asked about in turn. Going depth first, and listing
 * no further than it has fetched, it holds one listing at a time. */
#include <errno.h>

#include "table/block_frame.h"
#include "table/block_share.h"

enum { FETCHES_MAX = 4, SURVEY_TIMEOUT_MS = 3000 };

struct fetch {
    struct block_pull *pull;
    struct block_entry entry;
    struct block_ask ask;
    struct block_waiter waiter;
};

struct block_pull {
    struct block_server *server;
    uint64_t partition, source;
    GArray *ranges; /* Still to ask about, the next one last. */
    struct block_range surveyed;
    struct block_ask survey;
    GArray *lacking; /* Of struct block_entry. */
    struct fetch fetches[FETCHES_MAX];
    struct timer pause;
    bool source_is_busy;
    struct block_pass_result result;
};

static void advance(struct block_pull *pull);

static int summarise(struct block_server *server, uint64_t partition, struct block_range range,
                     struct block_summary *summary)
{
    if (range.bits != partition_bits(partition))
        return block_index_summarise(server->index, range, summary);
    *summary = *block_index_summary(server->index, partition);
    return 0;
}

static bool can_be_split(struct block_range range)
{
    return range.bits + BLOCK_PART_BITS <= BLOCK_RANGE_BITS_MAX;
}

static void note_end(struct block_pull *pull, enum block_pass_end end)
{
    pull->result.end = MAX(pull->result.end, end);
}

/* Only the fetches under way go on. */
static void stop(struct block_pull *pull, enum block_pass_end end)
{
    note_end(pull, end);
    pull->result.fell_short = true;
    block_ask_cancel(&pull->survey);
    g_array_set_size(pull->ranges, 0);
    g_array_set_size(pull->lacking, 0);
}

/* ---- Fetching ---- */

static bool is_lacking(struct block_pull *pull, const struct block_name *name)
{
    struct block_server *server = pull->server;
    if (block_disk_was_deleted(server->disk, name)) {
        /* The source missed the deletion. */
        Wire__BlockDelete body = WIRE__BLOCK_DELETE__INIT;
        body.table = block_name_table(name);
        body.ids = field_of_slice(slice_of(name->id.bytes, BLOCK_ID_SIZE));
        host_send(server->host, pull->source, WIRE__BLOCK_KIND__BLOCK_KIND_DELETE, &body, NULL);
        note_end(pull, BLOCK_PASS_AGAIN);
        return false;
    }
    if (block_disk_is_busy_with(server->disk, name)) {
        note_end(pull, BLOCK_PASS_AGAIN);
        return false;
    }
    struct block_entry listed;
    return block_index_get(server->index, name, &listed) == ENOENT;
}

static void on_put(void *context, Wire__BlockStatus status)
{
    struct block_pull *pull = ((struct fetch *)context)->pull;
    if (status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK)
        pull->result.blocks_moved++;
    else if (status == WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED)
        stop(pull, BLOCK_PASS_AGAIN_SOON);
    else if (status == WIRE__BLOCK_STATUS__BLOCK_STATUS_FULL)
        stop(pull, BLOCK_PASS_AGAIN);
    else
        note_end(pull, BLOCK_PASS_AGAIN);
    pull->result.fell_short |= status == WIRE__BLOCK_STATUS__BLOCK_STATUS_DAMAGED;
    advance(pull);
}

static void on_fetched(void *context, struct message *reply)
{
    struct fetch *fetch = context;
    fetch->pull->source_is_busy = reply && ((const Wire__BlockReply *)reply->body)->busy;
    Wire__BlockStatus status;
    if (block_server_put_fetched(fetch->pull->server, reply, &fetch->entry, BLOCK_PUT_NEW, &fetch->waiter,
                                 &status))
        on_put(fetch, status);
}

static bool is_idle(const struct fetch *fetch)
{
    return !fetch->ask.is_open && !fetch->waiter.put;
}

static bool has_room_for(const struct block_pull *pull, const struct block_entry *entry)
{
    uint64_t bytes = block_frames_size(entry->length);
    for (unsigned i = 0; i < FETCHES_MAX; i++)
        if (pull->fetches[i].ask.is_open)
            bytes += block_frames_size(pull->fetches[i].entry.length);
    return space_admits(pull->server->space, HALF_BLOCKS, bytes, false);
}

static void on_pause_over(void *context)
{
    advance(context);
}

static void start_fetch(struct block_pull *pull, struct fetch *fetch)
{
    struct block_server *server = pull->server;
    uint64_t now_ms = host_now_ms(server->host);
    while (is_idle(fetch) && pull->lacking->len > 0) {
        uint64_t wait_ms = block_pace_wait_ms(&server->repair_pace, now_ms);
        if (wait_ms > 0) {
            timer_start(server->host, &pull->pause, wait_ms, on_pause_over, pull);
            return;
        }
        fetch->entry = g_array_index(pull->lacking, struct block_entry, pull->lacking->len - 1);
        g_array_set_size(pull->lacking, pull->lacking->len - 1);
        if (!is_lacking(pull, &fetch->entry.name))
            continue;
        if (!has_room_for(pull, &fetch->entry)) {
            stop(pull, BLOCK_PASS_AGAIN);
            return;
        }
        block_pace_spend(&server->repair_pace, now_ms, fetch->entry.length,
                         server->settings->repair_bytes_per_second,
                         pull->source_is_busy || block_server_is_busy(server));
        block_server_fetch(server, &fetch->ask, pull->source, &fetch->entry.name);
    }
}

/* ---- Narrowing ---- */

static bool use_listing(struct block_pull *pull, const Wire__BlockSurveyed *reply)
{
    if (reply->n_blocks > BLOCK_BATCH_MAX)
        return false;
    for (size_t i = 0; i < reply->n_blocks; i++) {
        const Wire__BlockListed *listed = reply->blocks[i];
        const struct block_id *id = (const struct block_id *)listed->id.data;
        if (listed->id.len != BLOCK_ID_SIZE || !block_range_holds(pull->surveyed, id) ||
            listed->length == 0 || listed->length > BLOCK_SIZE_MAX)
            return false;
        struct block_entry entry = {block_name_of(pull->surveyed.table, id), listed->length, listed->owner,
                                    0};
        if (!listed->fresh)
            g_array_append_val(pull->lacking, entry);
        else if (is_lacking(pull, &entry.name))
            note_end(pull, BLOCK_PASS_AGAIN_SOON);
    }
    return true;
}

static bool use_digests(struct block_pull *pull, const Wire__BlockSurveyed *reply)
{
    struct block_summary own;
    if (reply->n_digests != BLOCK_PARTS || !can_be_split(pull->surveyed) ||
        summarise(pull->server, pull->partition, pull->surveyed, &own) != 0)
        return false;
    for (unsigned part = 0; part < BLOCK_PARTS; part++) {
        if (reply->digests[part] != 0 && reply->digests[part] != own.part_digests[part]) {
            struct block_range range = block_range_part(pull->surveyed, part);
            g_array_append_val(pull->ranges, range);
        }
    }
    return true;
}

static void on_surveyed(void *context, struct message *message)
{
    struct block_pull *pull = context;
    const Wire__BlockSurveyed *reply = message ? message->body : NULL;
    if (!reply || reply->status != WIRE__BLOCK_STATUS__BLOCK_STATUS_OK ||
        !(reply->n_digests > 0 ? use_digests(pull, reply) : use_listing(pull, reply)))
        stop(pull, BLOCK_PASS_AGAIN_SOON);
    g_clear_pointer(&message, message_free);
    advance(pull);
}

static void survey_next(struct block_pull *pull)
{
    pull->surveyed = g_array_index(pull->ranges, struct block_range, pull->ranges->len - 1);
    g_array_set_size(pull->ranges, pull->ranges->len - 1);
    pull->result.requests++;
    Wire__BlockSurvey body = WIRE__BLOCK_SURVEY__INIT;
    body.partition = pull->partition;
    body.first = pull->surveyed.first;
    body.bits = pull->surveyed.bits;
    block_ask_send(pull->server->peers, &pull->survey,
                   &(struct request){.to = pull->source,
                                     .kind = WIRE__BLOCK_KIND__BLOCK_KIND_SURVEY,
                                     .body = &body,
                                     .reply_type = &wire__block_surveyed__descriptor,
                                     .timeout_ms = SURVEY_TIMEOUT_MS});
}

static void advance(struct block_pull *pull)
{
    bool is_fetching = false;
    for (unsigned i = 0; i < FETCHES_MAX; i++) {
        start_fetch(pull, &pull->fetches[i]);
        is_fetching |= !is_idle(&pull->fetches[i]);
    }
    if (!pull->survey.is_open && pull->lacking->len == 0 && pull->ranges->len > 0)
        survey_next(pull);
    if (!pull->survey.is_open && !is_fetching && pull->lacking->len == 0)
        block_leveller_end_pass(pull->server->leveller, pull->result);
}

struct block_pull *block_pull_start(struct block_server *server, uint64_t partition, uint64_t source)
{
    struct block_pull *pull = g_new(struct block_pull, 1);
    *pull = (struct block_pull){.server = server,
                                .partition = partition,
                                .source = source,
                                .ranges = g_array_new(false, false, sizeof(struct block_range)),
                                .survey = {.done = on_surveyed, .context = pull},
                                .lacking = g_array_new(false, false, sizeof(struct block_entry))};
    for (unsigned i = 0; i < FETCHES_MAX; i++) {
        struct fetch *fetch = &pull->fetches[i];
        *fetch = (struct fetch){.pull = pull,
                                .ask = {.done = on_fetched, .context = fetch},
                                .waiter = {.done = on_put, .context = fetch}};
    }
    struct block_range whole = block_range_of_partition(partition);
    g_array_append_val(pull->ranges, whole);
    survey_next(pull);
    return pull;
}

void block_pull_free(struct block_pull *pull)
{
    timer_stop(pull->server->host, &pull->pause);
    block_ask_cancel(&pull->survey);
    for (unsigned i = 0; i < FETCHES_MAX; i++) {
        block_ask_cancel(&pull->fetches[i].ask);
        block_waiter_cancel(&pull->fetches[i].waiter);
    }
    g_array_unref(pull->ranges);
    g_array_unref(pull->lacking);
    g_free(pull);
}

/* ---- On the source ---- */

static void refuse_survey(struct block_server *server, const struct message *request,
                          Wire__BlockStatus status)
{
    Wire__BlockSurveyed reply = WIRE__BLOCK_SURVEYED__INIT;
    reply.status = status;
    host_reply(server->host, request, &reply, NULL);
}

static int answer_with_listing(struct block_server *server, const struct message *request,
                               struct block_range range)
{
    g_autoptr(GArray) entries = g_array_new(false, false, sizeof(struct block_entry));
    int rc = block_index_list(server->index, range, NULL, BLOCK_BATCH_MAX, entries);
    if (rc != 0)
        return rc;
    struct block_listing listing;
    block_server_fill_listing(server, entries, &listing);
    Wire__BlockSurveyed reply = WIRE__BLOCK_SURVEYED__INIT;
    reply.status = WIRE__BLOCK_STATUS__BLOCK_STATUS_OK;
    reply.n_blocks = entries->len;
    reply.blocks = listing.pointers;
    host_reply(server->host, request, &reply, NULL);
    return 0;
}

static int answer_survey(struct block_server *server, const struct message *request, uint64_t partition,
                         struct block_range range)
{
    struct block_summary summary;
    int rc = summarise(server, partition, range, &summary);
    if (rc != 0)
        return rc;
    if (summary.blocks <= BLOCK_BATCH_MAX || !can_be_split(range))
        return answer_with_listing(server, request, range);
    Wire__BlockSurveyed reply = WIRE__BLOCK_SURVEYED__INIT;
    reply.status = WIRE__BLOCK_STATUS__BLOCK_STATUS_OK;
    reply.n_digests = BLOCK_PARTS;
    reply.digests = summary.part_digests;
    host_reply(server->host, request, &reply, NULL);
    return 0;
}

static bool is_range_of(struct block_range range, uint64_t partition)
{
    return range.bits >= partition_bits(partition) && range.bits <= BLOCK_RANGE_BITS_MAX &&
           range.first << range.bits == 0 &&
           partition_holds(partition, (uint32_t)(range.first >> (64 - PREFIX_BITS)));
}

void block_handle_survey(void *context, struct message *message)
{
    struct block_server *server = context;
    const Wire__BlockSurvey *body = message->body;
    struct block_range range = {partition_table(body->partition), body->bits, body->first};
    if (!block_shares_get(server->shares, body->partition))
        refuse_survey(server, message, WIRE__BLOCK_STATUS__BLOCK_STATUS_STALE);
    else if (!is_range_of(range, body->partition))
        refuse_survey(server, message, WIRE__BLOCK_STATUS__BLOCK_STATUS_INVALID);
    else if (answer_survey(server, message, body->partition, range) != 0)
        refuse_survey(server, message, WIRE__BLOCK_STATUS__BLOCK_STATUS_FAILED);
    message_free(message);
}
