/* A node's side of table/space.h. */
#include "table/space.h"

#include <assert.h>
#include <errno.h>

#include "base/log.h"
#include "proto/space.pb-c.h"

enum {
    MEASURE_EVERY_MS = 100,
    /* A quota, or a lack of inodes, does not show in the measure. */
    REFUSAL_BELIEVED_MS = 2000,
    REST_MS = 5000,
    EXPIRE_EVERY_MS = 500,
    LOANS_MAX = 65536,
    GRANT_DIVISOR = 4,
    /* Of the capacity, for records alone. */
    MARGIN_DIVISOR = 64,
    MARGIN_BYTES_MAX = 64 << 20,
    /* Of the medium. The store needs some tens of megabytes to compact, however little it holds. */
    RESERVE_DIVISOR = 32,
    RESERVE_BYTES_MIN = 64 << 20,
    RESERVE_BYTES_MAX = 1 << 30,
};
/* Keeps the sum of all loans from overflowing. */
static const uint64_t loan_bytes_max = UINT64_C(1) << 40;

struct loan {
    uint64_t holder, sequence, bytes, expires_ms;
};

struct space {
    struct host *host;
    struct store *store;
    const struct settings *settings;
    uint64_t capacity_bytes, used_bytes;

    struct store_room medium; /* As last measured, less what has been stored since. */
    uint64_t measure_after_ms;
    struct error failure; /* Its code is 0 while the disk works. */
    uint64_t rest_until_ms, refusing_until_ms;

    GHashTable *loans;
    uint64_t lent_bytes;
    struct timer expiry;
};

static uint64_t less(uint64_t amount, uint64_t taken)
{
    return amount - MIN(amount, taken);
}

/* ---- What is free ---- */

static void measure_medium(struct space *space)
{
    uint64_t now_ms = host_now_ms(space->host);
    if (now_ms < space->measure_after_ms)
        return;
    space->measure_after_ms = now_ms + MEASURE_EVERY_MS;
    struct error error;
    if (store_room(space->store, &space->medium, &error) != 0) {
        log_warning("taking the store to be full: %s", error.text);
        space->medium.free_bytes = 0;
    }
}

/* What the medium has free beyond that many quarters of its reserve. */
static uint64_t medium_room(const struct space *space, unsigned quarters)
{
    uint64_t total = space->medium.total_bytes;
    uint64_t reserve = MIN(CLAMP(total / RESERVE_DIVISOR, RESERVE_BYTES_MIN, RESERVE_BYTES_MAX), total / 2);
    return less(space->medium.free_bytes, reserve / 4 * quarters);
}

static bool is_refusing(const struct space *space)
{
    return host_now_ms(space->host) < space->refusing_until_ms;
}

static uint64_t free_bytes(const struct space *space, enum half half)
{
    if (half == HALF_BLOCKS && is_refusing(space))
        return 0;
    uint64_t on_medium = medium_room(space, half == HALF_BLOCKS ? 4 : 3);
    if (space->capacity_bytes == 0)
        return on_medium;
    uint64_t margin = half == HALF_BLOCKS ? MIN(space->capacity_bytes / MARGIN_DIVISOR, MARGIN_BYTES_MAX) : 0;
    return MIN(on_medium, less(space->capacity_bytes - margin, space->used_bytes));
}

bool space_admits(struct space *space, enum half half, uint64_t bytes, bool on_credit)
{
    measure_medium(space);
    if (half == HALF_BLOCKS && is_refusing(space))
        return bytes == 0;
    uint64_t for_credit = medium_room(space, 1);
    if (on_credit)
        return bytes <= for_credit;
    return bytes <= MIN(free_bytes(space, half), less(for_credit, space->lent_bytes));
}

void space_account(struct space *space, enum half half G_GNUC_UNUSED, int64_t change_bytes)
{
    if (change_bytes < 0) {
        space->used_bytes = less(space->used_bytes, -(uint64_t)change_bytes);
        return;
    }
    space->used_bytes += (uint64_t)change_bytes;
    space->medium.free_bytes = less(space->medium.free_bytes, (uint64_t)change_bytes);
}

void space_note_put(struct space *space, const struct error *error)
{
    uint64_t now_ms = host_now_ms(space->host);
    if (!error) {
        if (space->failure.code != 0 && !space_is_resting(space)) {
            log_info("the disk takes blocks again");
            space->failure.code = 0;
        }
    } else if (error->code == ENOSPC) {
        space->refusing_until_ms = now_ms + REFUSAL_BELIEVED_MS;
    } else {
        if (space->failure.code == 0)
            log_error("this node takes no blocks while its disk fails: %s", error->text);
        space->failure = *error;
        space->rest_until_ms = now_ms + REST_MS;
    }
}

bool space_is_resting(const struct space *space)
{
    return host_now_ms(space->host) < space->rest_until_ms;
}

const char *space_failure(const struct space *space)
{
    return space->failure.code != 0 ? space->failure.text : NULL;
}

void space_set_capacity(struct space *space, uint64_t capacity_bytes)
{
    space->capacity_bytes = capacity_bytes;
}

uint64_t space_free_bytes(struct space *space)
{
    measure_medium(space);
    return free_bytes(space, HALF_BLOCKS);
}

uint64_t space_used_bytes(const struct space *space)
{
    return space->used_bytes;
}

uint64_t space_capacity_bytes(const struct space *space)
{
    return space->capacity_bytes != 0 ? space->capacity_bytes : space->medium.total_bytes;
}

/* ---- Loans ---- */

static gboolean end_loan_if_expired(gpointer holder G_GNUC_UNUSED, gpointer value, gpointer context)
{
    struct space *space = context;
    const struct loan *loan = value;
    if (loan->expires_ms > host_now_ms(space->host))
        return FALSE;
    space->lent_bytes -= loan->bytes;
    return TRUE;
}

static void expire_loans(void *context)
{
    struct space *space = context;
    g_hash_table_foreach_remove(space->loans, end_loan_if_expired, space);
    if (g_hash_table_size(space->loans) > 0)
        timer_start(space->host, &space->expiry, EXPIRE_EVERY_MS, expire_loans, space);
    else
        assert(space->lent_bytes == 0);
}

/* NULL when there is no room for another. */
static struct loan *find_or_add_loan(struct space *space, uint64_t holder)
{
    struct loan *loan = g_hash_table_lookup(space->loans, &holder);
    if (loan || g_hash_table_size(space->loans) >= LOANS_MAX)
        return loan;
    loan = g_new0(struct loan, 1);
    loan->holder = holder;
    g_hash_table_insert(space->loans, &loan->holder, loan);
    if (!timer_is_running(&space->expiry))
        timer_start(space->host, &space->expiry, EXPIRE_EVERY_MS, expire_loans, space);
    return loan;
}

/* Returns the bytes granted. */
static uint64_t renew_loan(struct space *space, struct loan *loan, const Wire__CreditRequest *request)
{
    uint64_t wanted = MIN(request->wanted_bytes, loan_bytes_max);
    uint64_t lent_to_others = space->lent_bytes - loan->bytes;
    uint64_t granted = MIN(wanted, less(free_bytes(space, HALF_BLOCKS), lent_to_others) / GRANT_DIVISOR);
    /* A smaller grant does not undo what is already buffered, and the reply may be lost. */
    loan->bytes = MAX(granted, MIN(request->held_bytes, wanted));
    loan->sequence = request->sequence;
    loan->expires_ms = host_now_ms(space->host) + space->settings->lease_ms;
    space->lent_bytes = lent_to_others + loan->bytes;
    return granted;
}

static void on_credit_request(void *context, struct message *message)
{
    struct space *space = context;
    const Wire__CreditRequest *request = message->body;
    struct loan *loan = find_or_add_loan(space, request->holder);
    if (!loan || request->sequence > loan->sequence) {
        measure_medium(space);
        Wire__CreditReply reply = WIRE__CREDIT_REPLY__INIT;
        reply.granted_bytes = loan ? renew_loan(space, loan, request) : 0;
        reply.lease_ms = space->settings->lease_ms;
        reply.used_bytes = space->used_bytes;
        reply.free_bytes = free_bytes(space, HALF_BLOCKS);
        host_reply(space->host, message, &reply, NULL);
    }
    message_free(message);
}

struct space *space_new(struct host *host, struct store *store, const struct settings *settings,
                        uint64_t capacity_bytes)
{
    struct space *space = g_new(struct space, 1);
    *space = (struct space){
        .host = host,
        .store = store,
        .settings = settings,
        .capacity_bytes = capacity_bytes,
        .loans = id_table_new(g_free),
    };
    measure_medium(space);
    host_handle(host, WIRE__SPACE_KIND__SPACE_KIND_CREDIT, &wire__credit_request__descriptor,
                on_credit_request, space);
    return space;
}

void space_free(struct space *space)
{
    if (!space)
        return;
    host_handle(space->host, WIRE__SPACE_KIND__SPACE_KIND_CREDIT, NULL, NULL, NULL);
    timer_stop(space->host, &space->expiry);
    g_hash_table_destroy(space->loans);
    g_free(space);
}
