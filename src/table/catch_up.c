/* The member's side of a catch-up: it compares, asks for what differs, and installs the result. */
#include "table/catch_up.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/protobuf.h"
#include "table/keys.h"

enum {
    /* Offers come with the home's ticks. A question is repeated after this many, and then ever more slowly.
     */
    PATIENCE_OFFERS_MIN = 2,
    PATIENCE_OFFERS_MAX = 16,
    /* A span this small costs less to fetch than to describe. */
    FETCHED_BYTES_MAX = 256,
};

struct catch_up {
    struct member home;
    uint64_t snapshot;
    struct position position;
    struct membership membership;
    GBytes *window_end; /* Everything before it is equal, but for `ranges`. */
    bool opens_window;
    /* The open question. */
    GPtrArray *ranges;
    uint64_t step;
    unsigned offers_waited, patience;
};

void catch_up_abandon(struct group *group)
{
    if (!group->catch_up)
        return;
    g_bytes_unref(group->catch_up->window_end);
    g_clear_pointer(&group->catch_up->ranges, g_ptr_array_unref);
    g_clear_pointer(&group->catch_up, g_free);
}

/* ---- Asking ---- */

static GPtrArray *ranges_new(void)
{
    return g_ptr_array_new_with_free_func(protobuf_free);
}

static void ranges_add(GPtrArray *ranges, struct slice from, struct slice to, unsigned grain)
{
    Wire__GroupRange *range = ranges->len > 0 ? ranges->pdata[ranges->len - 1] : NULL;
    if (range && range->grain == grain && slice_equal(slice_of_field(range->to), from)) {
        g_free(range->to.data);
    } else {
        range = g_new(Wire__GroupRange, 1);
        wire__group_range__init(range);
        range->from = (ProtobufCBinaryData){from.size, g_memdup2(from.data, from.size)};
        range->grain = grain;
        g_ptr_array_add(ranges, range);
    }
    range->to = (ProtobufCBinaryData){to.size, g_memdup2(to.data, to.size)};
}

static void send_question(struct group *group)
{
    struct catch_up *catch_up = group->catch_up;
    if (!raft_vote_is_durable(group))
        return;
    Wire__GroupHeader header = raft_header(group, catch_up->home);
    Wire__GroupQuestion question = WIRE__GROUP_QUESTION__INIT;
    question.header = &header;
    question.snapshot = catch_up->snapshot;
    question.step = catch_up->step;
    question.n_ranges = catch_up->ranges->len;
    question.ranges = (Wire__GroupRange **)catch_up->ranges->pdata;
    raft_send(group, catch_up->home.node, WIRE__GROUP_KIND__GROUP_KIND_QUESTION, &question, NULL);
    catch_up->offers_waited = 0;
}

static void install(struct group *group)
{
    const struct catch_up *catch_up = group->catch_up;
    raft_log_rebase(group, catch_up->position);
    group->applied = catch_up->position.index;
    group->commit = MAX(group->commit, group->applied);
    group->settled = catch_up->membership;
    group->whole = true;
    raft_review_membership(group);
    raft_save_applied(group, raft_pending(group->groups), group->applied);
    raft_save_membership(group, raft_pending(group->groups));
    raft_save_vote(group);
    /* Nothing is acknowledged until all of that is durable. */
    group->log.durable = group->log.syncing = 0;
    group->log.released = 0;
    group->following.verified = MAX(group->following.verified, group->applied);
    group->following.owes_status = true;
    catch_up_abandon(group);
    raft_await_home(group, raft_lease_ms(group->groups));
    raft_tell_map(group);
    log_debug("partition %016" PRIx64 " caught up to entry %" PRIu64, group->partition, group->applied);
}

/* Takes the ranges that still differ. With none, goes on to the next window or ends. */
static void take_step(struct group *group, GPtrArray *ranges)
{
    struct catch_up *catch_up = group->catch_up;
    g_clear_pointer(&catch_up->ranges, g_ptr_array_unref);
    catch_up->ranges = ranges;
    catch_up->opens_window = ranges->len == 0;
    if (catch_up->opens_window) {
        struct key first;
        struct key end;
        key_range_of_partition(group->partition, &first, &end);
        if (slice_equal(slice_of_bytes(catch_up->window_end), key_slice(&end))) {
            install(group);
            return;
        }
        ranges_add(ranges, slice_of_bytes(catch_up->window_end), key_slice(&end), GRAIN_COARSEST);
    }
    catch_up->step = host_random(group->groups->host);
    catch_up->patience = PATIENCE_OFFERS_MIN;
    send_question(group);
}

static void begin(struct group *group, struct member home, const Wire__GroupOffer *offer,
                  const struct membership *membership)
{
    catch_up_abandon(group);
    raft_close_machine(group);
    /* This write comes before any change to the records, so no crash keeps those without it. */
    group->whole = false;
    group->remnant = (struct position){0};
    raft_save_vote(group);
    if (raft_set_lineage(group, slice_of_field(offer->lineage)))
        raft_save_lineage(group);
    struct key first;
    struct key end;
    key_range_of_partition(group->partition, &first, &end);
    group->catch_up = g_new(struct catch_up, 1);
    *group->catch_up = (struct catch_up){.home = home,
                                         .snapshot = offer->snapshot,
                                         .position = {offer->index, offer->index_term},
                                         .membership = *membership,
                                         .window_end = slice_copy(key_slice(&first))};
    take_step(group, ranges_new());
}

static void consider_offer(struct group *group, struct member home, const Wire__GroupOffer *offer,
                           const struct membership *membership)
{
    struct catch_up *catch_up = group->catch_up;
    bool holds = raft_log_holds(&group->log, (struct position){offer->index, offer->index_term});
    if (group->whole && (holds || offer->index <= group->commit)) {
        /* The next status ends the offer. */
        group->following.verified = MAX(group->following.verified, offer->index);
    } else if (offer->index < group->applied ||
               (!holds && offer->index <= MAX(group->commit, group->following.verified))) {
        return;
    } else if (!catch_up || offer->snapshot > catch_up->snapshot) {
        begin(group, home, offer, membership);
    } else if (offer->snapshot == catch_up->snapshot && ++catch_up->offers_waited >= catch_up->patience) {
        catch_up->patience = MIN(catch_up->patience * 2, PATIENCE_OFFERS_MAX);
        send_question(group);
    }
}

void catch_up_on_offer(void *context, struct message *message)
{
    const Wire__GroupOffer *offer = message->body;
    struct member home;
    struct membership membership;
    struct group *group = raft_addressee(context, message->from, offer->header, false, &home);
    if (group && membership_unpack(slice_of_field(offer->membership), &membership) &&
        membership.index <= offer->index && offer->index <= COUNT_MAX &&
        offer->index_term <= offer->header->term && raft_follow(group, home, offer->header->term))
        consider_offer(group, home, offer, &membership);
    message_free(message);
}

/* ---- Comparing ---- */

struct comparing {
    const Wire__GroupSpan *span;
    struct digest digest;
};

/* Stops as soon as there is more here than there, so the work is bounded by the home's window. */
static bool digest_record(void *context, struct slice key, struct slice value)
{
    struct comparing *comparing = context;
    digest_add(&comparing->digest, key, value);
    return comparing->digest.records <= comparing->span->records &&
           comparing->digest.size <= comparing->span->size;
}

static void compare_span(struct group *group, struct slice from, const Wire__GroupSpan *span, unsigned grain,
                         GPtrArray *differing)
{
    struct comparing comparing = {span, {.hash = group->catch_up->step}};
    const struct digest *own = &comparing.digest;
    struct slice to = slice_of_field(span->to);
    struct error error;
    bool readable =
        store_scan(group->groups->options.store, NULL, from, to, digest_record, &comparing, &error) == 0;
    if (readable && own->records == span->records && own->size == span->size && own->hash == span->hash)
        return;
    bool fetch = !readable || own->records == 0 || span->records <= 1 || span->size <= FETCHED_BYTES_MAX;
    ranges_add(differing, from, to, fetch ? 0 : grain / GRAIN_DIVISOR);
}

static bool compare_part(struct group *group, const Wire__GroupRange *range, const Wire__GroupPart *part,
                         GPtrArray *differing)
{
    struct catch_up *catch_up = group->catch_up;
    struct slice from = slice_of_field(range->from);
    if (part->n_spans == 0 || part->n_spans > WINDOW_RECORDS)
        return false;
    for (size_t i = 0; i < part->n_spans; i++) {
        const Wire__GroupSpan *span = part->spans[i];
        struct slice to = slice_of_field(span->to);
        if (slice_compare(from, to) >= 0 || slice_compare(to, slice_of_field(range->to)) > 0 ||
            span->records > range->grain)
            return false;
        compare_span(group, from, span, range->grain, differing);
        from = to;
    }
    if (!catch_up->opens_window)
        return slice_equal(from, slice_of_field(range->to));
    g_bytes_unref(catch_up->window_end);
    catch_up->window_end = slice_copy(from);
    return true;
}

/* ---- Replacing ---- */

struct replacing {
    struct groups *groups;
    struct slice bulk;      /* What is left of it. */
    uint64_t records, size; /* Deleted one by one in this step. */
};

static bool deleted_enough(const struct replacing *replacing)
{
    return replacing->records > 2 * (uint64_t)WINDOW_RECORDS || replacing->size > 4 * (uint64_t)WINDOW_BYTES;
}

static bool delete_record(void *context, struct slice key, struct slice value)
{
    struct replacing *replacing = context;
    store_changes_delete(raft_pending(replacing->groups), key);
    replacing->records++;
    replacing->size += value.size;
    return !deleted_enough(replacing);
}

static bool take_record(struct slice *bulk, struct slice *key, struct slice *value)
{
    if (bulk->size < RECORD_PREFIX_SIZE)
        return false;
    uint64_t key_size = get_be32(bulk->data);
    uint64_t value_size = get_be32(bulk->data + 4);
    uint64_t size = RECORD_PREFIX_SIZE + key_size + value_size;
    if (size > bulk->size)
        return false;
    *key = slice_of(bulk->data + RECORD_PREFIX_SIZE, key_size);
    *value = slice_of(key->data + key_size, value_size);
    *bulk = slice_of(bulk->data + size, bulk->size - size);
    return true;
}

static bool replace_range(struct replacing *replacing, const Wire__GroupRange *range, uint32_t records)
{
    struct groups *groups = replacing->groups;
    struct slice from = slice_of_field(range->from);
    struct slice to = slice_of_field(range->to);
    struct error error;
    bool emptied = store_scan(groups->options.store, NULL, from, to, delete_record, replacing, &error) == 0;
    if (!emptied || deleted_enough(replacing)) {
        store_changes_delete_range(raft_pending(groups), from, to);
        /* A range deletion is dear, so one long range must not force it on the short ones that follow. */
        replacing->records = MIN(replacing->records, 2 * (uint64_t)WINDOW_RECORDS - GRAIN_DIVISOR);
        replacing->size = MIN(replacing->size, 4 * (uint64_t)WINDOW_BYTES - SPAN_BYTES_PER_GRAIN);
    }
    for (uint32_t i = 0; i < records; i++) {
        struct slice key;
        struct slice value;
        if (!take_record(&replacing->bulk, &key, &value) || slice_compare(key, from) < 0 ||
            slice_compare(key, to) >= 0)
            return false;
        store_changes_put(raft_pending(groups), key, value);
    }
    return true;
}

static void take_answer(struct group *group, const Wire__GroupAnswer *answer, GBytes *bulk)
{
    struct groups *groups = group->groups;
    const GPtrArray *ranges = group->catch_up->ranges;
    groups->counters.catch_up_bytes_received +=
        wire__group_answer__get_packed_size(answer) + slice_of_bytes(bulk).size;
    g_autoptr(GPtrArray) differing = ranges_new();
    struct replacing replacing = {.groups = groups, .bulk = slice_of_bytes(bulk)};
    bool valid = raft_write(groups) && answer->n_parts == ranges->len;
    for (unsigned i = 0; valid && i < ranges->len; i++) {
        const Wire__GroupRange *range = ranges->pdata[i];
        valid = range->grain > 0 ? compare_part(group, range, answer->parts[i], differing)
                                 : replace_range(&replacing, range, answer->parts[i]->records);
    }
    /* After a malformed answer, the next offer starts the comparison over. */
    if (valid && replacing.bulk.size == 0)
        take_step(group, g_steal_pointer(&differing));
    else
        catch_up_abandon(group);
}

void catch_up_on_answer(void *context, struct message *message)
{
    const Wire__GroupAnswer *answer = message->body;
    struct member sender;
    struct group *group = raft_addressee(context, message->from, answer->header, false, &sender);
    if (group && group->catch_up && answer->header->term == group->term &&
        member_equal(sender, group->catch_up->home) && answer->step == group->catch_up->step)
        take_answer(group, answer, message->bulk);
    message_free(message);
}
