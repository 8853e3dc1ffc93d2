/* The home's side of a catch-up: it describes and sends ranges of one snapshot. */
#include "table/catch_up.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/protobuf.h"
#include "table/keys.h"

void catch_up_source_open(struct group *group, struct progress *progress)
{
    struct groups *groups = group->groups;
    if (!raft_write(groups))
        return;
    progress->source = g_new(struct catch_up_source, 1);
    *progress->source = (struct catch_up_source){
        .number = ++groups->serial,
        .snapshot = store_snapshot_acquire(groups->options.store),
        .position = {group->applied, raft_log_term(&group->log, group->applied)},
        .membership = membership_pack(&group->settled),
    };
    progress->stalled_ms = 0;
    catch_up_offer(group, progress);
}

void catch_up_source_close(struct group *group, struct progress *progress)
{
    if (!progress->source)
        return;
    store_snapshot_release(group->groups->options.store, progress->source->snapshot);
    g_bytes_unref(progress->source->membership);
    g_clear_pointer(&progress->source, g_free);
}

void catch_up_offer(struct group *group, const struct progress *progress)
{
    const struct catch_up_source *source = progress->source;
    Wire__GroupHeader header = raft_header(group, progress->member);
    Wire__GroupOffer offer = WIRE__GROUP_OFFER__INIT;
    offer.header = &header;
    offer.snapshot = source->number;
    offer.index = source->position.index;
    offer.index_term = source->position.term;
    offer.membership = field_of_slice(slice_of_bytes(source->membership));
    offer.lineage = field_of_slice(raft_lineage(group));
    raft_send(group, progress->member.node, WIRE__GROUP_KIND__GROUP_KIND_OFFER, &offer, NULL);
}

/* One answer in the making. Its parts are built from g_malloc, which is what protobuf_free expects. */
struct answering {
    uint64_t seed;
    uint64_t records, size; /* Read so far, against the window. */
    bool is_full;
    GByteArray *bulk;
    /* Of the range at hand. */
    unsigned grain;
    struct digest digest;
    GPtrArray *spans;
};

static void end_span(struct answering *answering, struct slice to)
{
    Wire__GroupSpan *span = g_new(Wire__GroupSpan, 1);
    wire__group_span__init(span);
    span->to = (ProtobufCBinaryData){to.size, g_memdup2(to.data, to.size)};
    span->records = (uint32_t)answering->digest.records;
    span->size = (uint32_t)answering->digest.size;
    span->hash = answering->digest.hash;
    g_ptr_array_add(answering->spans, span);
    answering->digest = (struct digest){.hash = answering->seed};
}

static void add_record(GByteArray *bulk, struct slice key, struct slice value)
{
    uint8_t sizes[RECORD_PREFIX_SIZE];
    put_be32(sizes, (uint32_t)key.size);
    put_be32(sizes + 4, (uint32_t)value.size);
    g_byte_array_append(bulk, sizes, sizeof sizes);
    g_byte_array_append(bulk, key.data, (guint)key.size);
    g_byte_array_append(bulk, value.data, (guint)value.size);
}

static bool visit_record(void *context, struct slice key, struct slice value)
{
    struct answering *answering = context;
    struct digest *digest = &answering->digest;
    answering->is_full = answering->records >= WINDOW_RECORDS || answering->size >= WINDOW_BYTES;
    if (answering->grain > 0 && (answering->is_full || digest->records >= answering->grain ||
                                 digest->size >= (uint64_t)answering->grain * SPAN_BYTES_PER_GRAIN))
        end_span(answering, key);
    if (answering->is_full)
        return false;
    answering->records++;
    answering->size += key.size + value.size;
    if (answering->grain > 0) {
        digest_add(digest, key, value);
    } else {
        digest->records++;
        add_record(answering->bulk, key, value);
    }
    return true;
}

/* Returns NULL when the snapshot cannot be read. */
static Wire__GroupPart *answer_range(struct group *group, const struct catch_up_source *source,
                                     const Wire__GroupRange *range, struct answering *answering)
{
    answering->grain = range->grain;
    answering->digest = (struct digest){.hash = answering->seed};
    answering->spans = g_ptr_array_new();
    struct error error;
    int rc = store_scan(group->groups->options.store, source->snapshot, slice_of_field(range->from),
                        slice_of_field(range->to), visit_record, answering, &error);
    Wire__GroupPart *part = g_new(Wire__GroupPart, 1);
    wire__group_part__init(part);
    if (range->grain == 0)
        part->records = (uint32_t)answering->digest.records;
    else if (!answering->is_full)
        end_span(answering, slice_of_field(range->to));
    part->n_spans = answering->spans->len;
    part->spans = (Wire__GroupSpan **)g_ptr_array_free(answering->spans, false);
    if (rc == 0)
        return part;
    log_warning("read partition %016" PRIx64 " for another node: %s", group->partition, error.text);
    group_distrust(group);
    protobuf_free(part);
    return NULL;
}

static bool is_within_partition(const struct group *group, const Wire__GroupQuestion *question)
{
    struct key first;
    struct key end;
    key_range_of_partition(group->partition, &first, &end);
    struct slice least = key_slice(&first);
    for (size_t i = 0; i < question->n_ranges; i++) {
        struct slice from = slice_of_field(question->ranges[i]->from);
        struct slice to = slice_of_field(question->ranges[i]->to);
        if (slice_compare(least, from) > 0 || slice_compare(from, to) >= 0)
            return false;
        least = to;
    }
    return question->n_ranges <= WINDOW_RECORDS && slice_compare(least, key_slice(&end)) <= 0;
}

static void answer(struct group *group, struct progress *progress, const Wire__GroupQuestion *question)
{
    struct answering answering = {.seed = question->step, .bulk = g_byte_array_new()};
    g_autoptr(GPtrArray) parts = g_ptr_array_new_with_free_func(protobuf_free);
    while (parts->len < question->n_ranges && !answering.is_full) {
        Wire__GroupPart *part =
            answer_range(group, progress->source, question->ranges[parts->len], &answering);
        if (!part)
            break;
        g_ptr_array_add(parts, part);
    }
    g_autoptr(GBytes) bulk = g_byte_array_free_to_bytes(answering.bulk);
    /* Only the question that opens a window can reach beyond one. */
    if (parts->len < question->n_ranges ||
        (answering.is_full && (question->n_ranges > 1 || answering.grain != GRAIN_COARSEST)))
        return;
    Wire__GroupHeader header = raft_header(group, progress->member);
    Wire__GroupAnswer wire = WIRE__GROUP_ANSWER__INIT;
    wire.header = &header;
    wire.step = question->step;
    wire.n_parts = parts->len;
    wire.parts = (Wire__GroupPart **)parts->pdata;
    raft_send(group, progress->member.node, WIRE__GROUP_KIND__GROUP_KIND_ANSWER, &wire,
              g_bytes_get_size(bulk) > 0 ? bulk : NULL);
    progress->stalled_ms = 0;
}

void catch_up_on_question(void *context, struct message *message)
{
    const Wire__GroupQuestion *question = message->body;
    struct member sender;
    struct group *group = raft_addressee(context, message->from, question->header, false, &sender);
    struct progress *progress = group && group->leadership ? raft_progress_of(group, sender) : NULL;
    if (progress && progress->source && question->header->term == group->term &&
        question->snapshot == progress->source->number && is_within_partition(group, question))
        answer(group, progress, question);
    message_free(message);
}
