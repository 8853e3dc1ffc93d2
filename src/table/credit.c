/* A client's side of table/space.h. */
#include "table/space.h"

#include <assert.h>

#include "proto/space.pb-c.h"

enum { ROUND_MS = 1000, ROUND_MS_MIN = 50, SILENT_AFTER_MS = 400, REQUEST_TIMEOUT_MS = 1500 };
/* Keep sums of a peer's figures from overflowing. */
static const uint64_t node_bytes_max = UINT64_C(1) << 52;
static const uint64_t lease_ms_max = UINT32_MAX;

/* When a request was sent. */
struct asking {
    uint64_t sequence, at_ms, settled_bytes;
};

/* One of the table's nodes. */
struct lender {
    uint64_t node;
    struct credit *credit;
    unsigned halves; /* A bit for each that it keeps. */

    uint64_t request; /* 0 while none is open. */
    struct asking asked;
    uint64_t silent_from_ms; /* UINT64_MAX while it owes no answer. */

    struct asking answered;
    uint64_t granted_bytes, lease_ms, used_bytes, free_bytes;
};

struct credit {
    struct host *host;
    struct group_map *map;
    uint32_t table;
    uint64_t wanted_bytes, holder, sequence;
    uint64_t taken_bytes, settled_bytes; /* Both only grow. */
    GPtrArray *lenders;
    struct timer round;
    uint64_t measuring_after; /* An answer to a request up to this one is too old for someone. */
    struct condition answer;
};

static struct lender *lender_at(const struct credit *credit, unsigned index)
{
    return credit->lenders->pdata[index];
}

static bool is_silent(const struct lender *lender, uint64_t now_ms)
{
    return now_ms >= lender->silent_from_ms;
}

/* The lease counts from the asking, and is cut by more than two clocks can differ. */
static bool has_lease(const struct lender *lender, uint64_t now_ms)
{
    return now_ms - lender->answered.at_ms < lender->lease_ms - lender->lease_ms / 8;
}

/* The node had seen at least what was settled when it was asked. All the rest comes out of its grant. */
static uint64_t allowance_from(const struct lender *lender, uint64_t now_ms)
{
    uint64_t spent = lender->credit->taken_bytes - lender->answered.settled_bytes;
    return has_lease(lender, now_ms) && spent < lender->granted_bytes ? lender->granted_bytes - spent : 0;
}

static uint64_t allowance(const struct credit *credit, uint64_t now_ms)
{
    uint64_t from_answering = UINT64_MAX;
    uint64_t from_silent = UINT64_MAX;
    for (unsigned i = 0; i < credit->lenders->len; i++) {
        const struct lender *lender = lender_at(credit, i);
        if (!is_silent(lender, now_ms))
            from_answering = MIN(from_answering, allowance_from(lender, now_ms));
        else if (has_lease(lender, now_ms))
            from_silent = MIN(from_silent, allowance_from(lender, now_ms));
    }
    if (from_answering != UINT64_MAX)
        return from_answering;
    return from_silent != UINT64_MAX ? from_silent : 0;
}

/* ---- Asking ---- */

static Wire__CreditRequest next_request(struct credit *credit)
{
    Wire__CreditRequest body = WIRE__CREDIT_REQUEST__INIT;
    body.holder = credit->holder;
    body.sequence = ++credit->sequence;
    return body;
}

static host_handler on_reply;

/* One request at a time, so that what it says is held stays true until its answer. */
static void ask(struct lender *lender)
{
    if (lender->request != 0)
        return;
    struct credit *credit = lender->credit;
    uint64_t now_ms = host_now_ms(credit->host);
    Wire__CreditRequest body = next_request(credit);
    body.wanted_bytes = credit->wanted_bytes;
    body.held_bytes = credit->taken_bytes - credit->settled_bytes + allowance_from(lender, now_ms);
    struct request request = {
        .to = lender->node,
        .kind = WIRE__SPACE_KIND__SPACE_KIND_CREDIT,
        .body = &body,
        .reply_type = &wire__credit_reply__descriptor,
        .timeout_ms = REQUEST_TIMEOUT_MS,
    };
    lender->request = host_request(credit->host, &request, on_reply, lender);
    lender->asked = (struct asking){body.sequence, now_ms, credit->settled_bytes};
    lender->silent_from_ms = MIN(lender->silent_from_ms, now_ms + SILENT_AFTER_MS);
}

/* Asking early gains something only if bytes have been settled since the last time. */
static void ask_if_running_low(struct lender *lender, uint64_t now_ms)
{
    if (!is_silent(lender, now_ms) && lender->credit->settled_bytes > lender->asked.settled_bytes &&
        allowance_from(lender, now_ms) <= lender->granted_bytes / 2)
        ask(lender);
}

static host_callback run_round;

static void schedule_round(struct credit *credit, uint64_t delay_ms)
{
    timer_start(credit->host, &credit->round, MAX(delay_ms, ROUND_MS_MIN), run_round, credit);
}

static void take_grant(struct lender *lender, const Wire__CreditReply *reply)
{
    struct credit *credit = lender->credit;
    uint64_t lease_ms = MIN(reply->lease_ms, lease_ms_max);
    if (lease_ms != lender->lease_ms && lease_ms / 3 < ROUND_MS)
        schedule_round(credit, 0);
    lender->answered = lender->asked;
    lender->silent_from_ms = UINT64_MAX;
    lender->lease_ms = lease_ms;
    lender->granted_bytes = MIN(reply->granted_bytes, credit->wanted_bytes);
    lender->used_bytes = MIN(reply->used_bytes, node_bytes_max);
    lender->free_bytes = MIN(reply->free_bytes, node_bytes_max);
}

static void on_reply(void *context, struct message *message)
{
    struct lender *lender = context;
    struct credit *credit = lender->credit;
    lender->request = 0;
    if (message) {
        take_grant(lender, message->body);
        ask_if_running_low(lender, host_now_ms(credit->host));
    } else {
        lender->silent_from_ms = 0;
    }
    if (lender->asked.sequence <= credit->measuring_after)
        ask(lender);
    condition_wake_all(credit->host, &credit->answer);
    message_free(message);
}

/* ---- Who the nodes are ---- */

/* Gives its credit back. If that is lost, the lease runs out. */
static void lender_free(void *pointer)
{
    struct lender *lender = pointer;
    Wire__CreditRequest nothing = next_request(lender->credit);
    host_cancel(lender->credit->host, lender->request);
    host_send(lender->credit->host, lender->node, WIRE__SPACE_KIND__SPACE_KIND_CREDIT, &nothing, NULL);
    g_free(lender);
}

static struct lender *find_or_add_lender(struct credit *credit, uint64_t node)
{
    for (unsigned i = 0; i < credit->lenders->len; i++)
        if (lender_at(credit, i)->node == node)
            return lender_at(credit, i);
    struct lender *lender = g_new(struct lender, 1);
    *lender = (struct lender){.node = node, .credit = credit, .silent_from_ms = UINT64_MAX};
    g_ptr_array_add(credit->lenders, lender);
    return lender;
}

static void find_lenders_of(struct credit *credit, enum half half, unsigned bits)
{
    for (uint32_t index = 0; index < 1U << bits; index++) {
        const struct group_hint *hint =
            group_map_get(credit->map, partition_at(credit->table, half, bits, index));
        for (unsigned slot = 0; slot < hint->count; slot++)
            if (hint->nodes[slot] != 0)
                find_or_add_lender(credit, hint->nodes[slot])->halves |= 1U << half;
    }
}

static void find_lenders(struct credit *credit)
{
    for (unsigned i = 0; i < credit->lenders->len; i++)
        lender_at(credit, i)->halves = 0;
    const struct table_shape *shape = group_map_table(credit->map, credit->table);
    if (shape) {
        find_lenders_of(credit, HALF_RECORDS, shape->bits[HALF_RECORDS]);
        find_lenders_of(credit, HALF_BLOCKS, shape->bits[HALF_BLOCKS]);
    }
    for (unsigned i = credit->lenders->len; i-- > 0;)
        if (lender_at(credit, i)->halves == 0)
            g_ptr_array_remove_index(credit->lenders, i);
}

static void run_round(void *context)
{
    struct credit *credit = context;
    find_lenders(credit);
    uint64_t delay_ms = ROUND_MS;
    for (unsigned i = 0; i < credit->lenders->len; i++) {
        struct lender *lender = lender_at(credit, i);
        ask(lender);
        if (lender->lease_ms != 0)
            delay_ms = MIN(delay_ms, lender->lease_ms / 3);
    }
    schedule_round(credit, delay_ms);
}

/* ---- Credit ---- */

struct credit *credit_new(struct host *host, struct group_map *map, uint32_t table, uint64_t wanted_bytes)
{
    struct credit *credit = g_new(struct credit, 1);
    *credit = (struct credit){
        .host = host,
        .map = map,
        .table = table,
        .wanted_bytes = MIN(wanted_bytes, node_bytes_max),
        .holder = host_random(host),
        .lenders = g_ptr_array_new_with_free_func(lender_free),
    };
    run_round(credit);
    return credit;
}

void credit_free(struct credit *credit)
{
    if (!credit)
        return;
    timer_stop(credit->host, &credit->round);
    g_ptr_array_unref(credit->lenders);
    g_free(credit);
}

static void top_up(struct credit *credit, uint64_t now_ms)
{
    for (unsigned i = 0; i < credit->lenders->len; i++)
        ask_if_running_low(lender_at(credit, i), now_ms);
}

bool credit_take(struct credit *credit, uint64_t bytes)
{
    uint64_t now_ms = host_now_ms(credit->host);
    bool enough = bytes <= allowance(credit, now_ms);
    if (enough)
        credit->taken_bytes += bytes;
    top_up(credit, now_ms);
    return enough;
}

void credit_settle(struct credit *credit, uint64_t bytes)
{
    assert(bytes <= credit->taken_bytes - credit->settled_bytes);
    credit->settled_bytes += bytes;
    top_up(credit, host_now_ms(credit->host));
}

/* ---- The volume's room ---- */

static int compare_largest_first(gconstpointer left, gconstpointer right)
{
    uint64_t a = *(const uint64_t *)left;
    uint64_t b = *(const uint64_t *)right;
    return (a < b) - (a > b);
}

/* How much fits on nodes of these sizes, with each copy on a different one. A node that is larger than an
 * even share holds one whole copy and wastes the rest, which leaves the other copies to the other nodes. */
static uint64_t data_that_fits(GArray *sizes, unsigned copies)
{
    g_array_sort(sizes, compare_largest_first);
    const uint64_t *size = &g_array_index(sizes, uint64_t, 0);
    uint64_t sum = 0;
    for (unsigned i = 0; i < sizes->len; i++)
        sum += size[i];
    for (copies = MAX(MIN(copies, sizes->len), 1); copies > 1 && *size > sum / copies; copies--)
        sum -= *size++;
    return sum / copies;
}

/* Returns false while an answer to a request later than `after` is worth waiting for. */
static bool add_up_room(const struct credit *credit, uint64_t after, struct volume_room *room)
{
    g_autoptr(GArray) totals = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_autoptr(GArray) frees = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    for (unsigned i = 0; i < credit->lenders->len; i++) {
        const struct lender *lender = lender_at(credit, i);
        if (!(lender->halves & 1U << HALF_BLOCKS))
            continue;
        if (lender->answered.sequence > after) {
            uint64_t total_bytes = lender->used_bytes + lender->free_bytes;
            g_array_append_val(totals, total_bytes);
            g_array_append_val(frees, lender->free_bytes);
        } else if (!is_silent(lender, host_now_ms(credit->host))) {
            return false;
        }
    }
    const struct table_shape *shape = group_map_table(credit->map, credit->table);
    if (!shape || totals->len == 0)
        return false;
    *room = (struct volume_room){data_that_fits(totals, shape->copies), data_that_fits(frees, shape->copies)};
    return true;
}

int credit_measure_room(struct credit *credit, struct call *call, uint64_t timeout_ms,
                        struct volume_room *room)
{
    uint64_t after = credit->measuring_after = credit->sequence;
    run_round(credit);
    int rc = 0;
    while (rc == 0 && !add_up_room(credit, after, room))
        rc = condition_wait_call(credit->host, &credit->answer, call, timeout_ms);
    return rc == 0 ? 0 : error_wrap(&call->error, "ask the nodes how full they are");
}
