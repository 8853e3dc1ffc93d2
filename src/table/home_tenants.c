/* The clients on a partition's record, and their leases.
 *
 * A home counts a lease from when it hears a renewal, and the client from when it sent it, less a margin
 * for drift. So the client stops trusting its tokens before the home gives them to another. */
#include "table/home.h"

#include <inttypes.h>

#include "base/log.h"

enum { TENANTS_MAX = 16384, TENANTS_TICK_MS = 250 };

static void add_tenant(struct home *home, const struct session *session, bool reclaimed)
{
    struct tenant *tenant = g_new(struct tenant, 1);
    *tenant = (struct tenant){
        .client = session->client,
        .tenure = session->tenure,
        .recorded_lease_ms = session->lease_ms,
        .expires_ms = host_now_ms(home->host) + session->lease_ms,
        .reclaimed = reclaimed,
    };
    g_hash_table_insert(home->tenants, &tenant->client, tenant);
    home->unreclaimed += !reclaimed;
}

static bool load_tenant(void *context, const struct stored_record *record)
{
    struct home *home = context;
    struct session session;
    session_parse(&session, &home->replica->records, record);
    if (session.lease_ms != 0)
        add_tenant(home, &session, false);
    return true;
}

void tenants_load(struct home *home)
{
    ledger_scan(&home->replica->records, LEDGER_SESSION, (struct slice){0}, load_tenant, home);
}

void tenants_free(struct home *home)
{
    GHashTableIter iterator;
    void *tenant;
    g_hash_table_iter_init(&iterator, home->tenants);
    while (g_hash_table_iter_next(&iterator, NULL, &tenant))
        tokens_drop_all(home, tenant);
    g_hash_table_destroy(home->tenants);
}

struct tenant *tenants_find(struct home *home, uint64_t client, uint64_t tenure)
{
    struct tenant *tenant = g_hash_table_lookup(home->tenants, &client);
    return tenant && tenant->tenure == tenure && tenant->reclaimed && !tenant->leaving ? tenant : NULL;
}

void tenants_follow_record(struct home *home, uint64_t client)
{
    struct session session;
    session_load(&session, &home->replica->records, client);
    struct tenant *tenant = g_hash_table_lookup(home->tenants, &client);
    if (tenant && tenant->tenure == session.tenure && session.lease_ms != 0) {
        tenant->recorded_lease_ms = session.lease_ms;
        return;
    }
    if (tenant) {
        tokens_drop_all(home, tenant);
        home->unreclaimed -= !tenant->reclaimed;
        g_hash_table_remove(home->tenants, &client);
    }
    if (session.lease_ms != 0)
        add_tenant(home, &session, true);
}

/* ---- Renewing ---- */

static enum visit_state propose_enrol(struct home *home, struct visit *visit)
{
    Disk__Tenure tenure = DISK__TENURE__INIT;
    tenure.number = visit->request->tenure;
    tenure.lease_ms = home->homes->options.settings->lease_ms;
    Disk__Command command = DISK__COMMAND__INIT;
    command.client = visit->message->from;
    command.action_case = DISK__COMMAND__ACTION_ENROL;
    command.enrol = &tenure;
    return home_propose_instead(home, visit, &command);
}

static enum visit_state renew_stranger(struct home *home, struct visit *visit)
{
    struct session session;
    session_load(&session, &home->replica->records, visit->message->from);
    if (!visit->request->renew->enrol || visit->request->tenure <= session.tenure)
        return home_answer_status(home, visit, WIRE__HOME_STATUS__HOME_STATUS_EXPIRED);
    if (g_hash_table_size(home->tenants) >= TENANTS_MAX)
        return VISIT_WAITS;
    return propose_enrol(home, visit);
}

static bool reclaim(struct home *home, struct tenant *tenant, const Wire__Renew *renew)
{
    const Wire__TokenList *claims = renew->claims;
    if (renew->term != home->term || !claims || claims->levels.len != claims->n_objects)
        return false;
    for (size_t i = 0; i < claims->n_objects; i++)
        if (claims->levels.data[i] != TOKEN_NONE)
            tokens_install(home, tenant, claims->objects[i], MIN(claims->levels.data[i], TOKEN_EXCLUSIVE));
    tenant->reclaimed = true;
    home->unreclaimed--;
    home_wake(home, 0);
    return true;
}

enum visit_state tenants_renew(struct home *home, struct visit *visit)
{
    const Wire__HomeRequest *request = visit->request;
    if (!request->renew || request->tenure == 0)
        return home_answer_status(home, visit, WIRE__HOME_STATUS__HOME_STATUS_INVALID);
    struct tenant *tenant = g_hash_table_lookup(home->tenants, &visit->message->from);
    if (!tenant || tenant->tenure != request->tenure)
        return renew_stranger(home, visit);
    if (tenant->leaving)
        return VISIT_WAITS;
    if (!tenant->reclaimed && !reclaim(home, tenant, request->renew))
        return home_answer_status(home, visit, WIRE__HOME_STATUS__HOME_STATUS_RECLAIM);

    Wire__HomeReply reply = WIRE__HOME_REPLY__INIT;
    reply.lease_ms = home->homes->options.settings->lease_ms;
    if (reply.lease_ms > tenant->recorded_lease_ms)
        return propose_enrol(home, visit);
    tenant->expires_ms = MAX(tenant->expires_ms, host_now_ms(home->host) + reply.lease_ms);
    return home_answer(home, visit, &reply);
}

enum visit_state tenants_is_alive(struct home *home, struct visit *visit)
{
    Wire__HomeReply reply = WIRE__HOME_REPLY__INIT;
    reply.alive = g_hash_table_contains(home->tenants, &visit->request->subject);
    return home_answer(home, visit, &reply);
}

/* ---- Expiring ---- */

static void expire(struct home *home, struct tenant *tenant)
{
    Disk__Tenure tenure = DISK__TENURE__INIT;
    tenure.number = tenant->tenure;
    Disk__Command command = DISK__COMMAND__INIT;
    command.client = tenant->client;
    command.action_case = DISK__COMMAND__ACTION_LEAVE;
    command.leave = &tenure;
    tenant->leaving = home_propose_own(home, &command);
    if (tenant->leaving)
        log_info("client %016" PRIx64 " has expired at partition %016" PRIx64, tenant->client,
                 home->partition);
}

static void announce_home(struct home *home, const struct tenant *tenant)
{
    Wire__TokenNotice notice = WIRE__TOKEN_NOTICE__INIT;
    notice.partition = home->partition;
    notice.tenure = tenant->tenure;
    notice.term = home->term;
    host_send(home->host, tenant->client, WIRE__HOME_KIND__HOME_KIND_NEW_HOME, &notice, NULL);
}

void tenants_tick(struct home *home)
{
    uint64_t now_ms = host_now_ms(home->host);
    if (now_ms < home->tenants_due_ms) {
        home_wake(home, home->tenants_due_ms - now_ms);
        return;
    }
    GHashTableIter iterator;
    void *value;
    g_hash_table_iter_init(&iterator, home->tenants);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        struct tenant *tenant = value;
        if (!tenant->leaving && now_ms >= tenant->expires_ms)
            expire(home, tenant);
        else if (!tenant->reclaimed)
            announce_home(home, tenant);
    }
    if (g_hash_table_size(home->tenants) > 0) {
        home->tenants_due_ms = now_ms + TENANTS_TICK_MS;
        home_wake(home, TENANTS_TICK_MS);
    }
}
