#include "table/session.h"

#include "base/protobuf.h"

static struct slice name_of(struct ledger_name *name, uint64_t client)
{
    return ledger_name(name, LEDGER_SESSION, client, (struct slice){0});
}

static void reset(struct session *session, uint64_t client)
{
    memset(session, 0, offsetof(struct session, results));
    session->client = client;
}

static void parse_value(struct session *session, struct record_store *records, struct slice value)
{
    Disk__Session *stored = protobuf_unpack(&disk__session__descriptor, value);
    if (!stored || stored->n_results > G_N_ELEMENTS(session->results)) {
        records->damaged = true;
        protobuf_free(stored);
        return;
    }
    session->checksum = slice_checksum(value, 0) | 1;
    session->tenure = stored->tenure;
    session->lease_ms = stored->lease_ms;
    session->latest = stored->latest;
    for (; session->count < stored->n_results; session->count++) {
        const Disk__Result *result = stored->results[session->count];
        session->results[session->count] =
            (struct session_result){result->number, result->outcome, result->is_intent};
    }
    protobuf_free(stored);
}

void session_load(struct session *session, struct record_store *records, uint64_t client)
{
    reset(session, client);
    struct ledger_name name;
    struct slice value;
    g_autoptr(GBytes) stored = ledger_get(records, name_of(&name, client), &value);
    if (stored)
        parse_value(session, records, value);
}

void session_parse(struct session *session, struct record_store *records, const struct stored_record *record)
{
    reset(session, get_be64(record->name.data + 1));
    parse_value(session, records, record->value);
}

void session_save(const struct session *session, const struct record_store *records,
                  struct store_changes *changes)
{
    Disk__Result results[G_N_ELEMENTS(session->results)];
    Disk__Result *pointers[G_N_ELEMENTS(session->results)];
    for (unsigned i = 0; i < session->count; i++) {
        disk__result__init(&results[i]);
        results[i].number = session->results[i].number;
        results[i].outcome = session->results[i].outcome;
        results[i].is_intent = session->results[i].is_intent;
        pointers[i] = &results[i];
    }
    Disk__Session stored = DISK__SESSION__INIT;
    stored.tenure = session->tenure;
    stored.lease_ms = session->lease_ms;
    stored.latest = session->latest;
    stored.n_results = session->count;
    stored.results = pointers;
    g_autoptr(GBytes) packed = protobuf_pack(&stored);
    struct ledger_name name;
    ledger_put(records, changes, name_of(&name, session->client), slice_of_bytes(packed));
}

void session_erase(const struct session *session, const struct record_store *records,
                   struct store_changes *changes)
{
    struct ledger_name name;
    ledger_delete(records, changes, name_of(&name, session->client));
}

/* Returns the count when there is no such result. */
static unsigned find(const struct session *session, uint64_t number)
{
    unsigned i = 0;
    while (i < session->count && session->results[i].number != number)
        i++;
    return i;
}

static bool is_open(const Disk__Progress *progress, uint64_t number)
{
    for (size_t i = 0; i < progress->n_open; i++)
        if (progress->open[i] == number)
            return true;
    return number > progress->latest;
}

void session_advance(struct session *session, const Disk__Progress *progress)
{
    if (!progress)
        return;
    unsigned kept = 0;
    for (unsigned i = 0; i < session->count; i++)
        if (is_open(progress, session->results[i].number))
            session->results[kept++] = session->results[i];
    session->count = kept;
    for (size_t i = 0; i < progress->n_open; i++)
        if (progress->open[i] > session->latest && find(session, progress->open[i]) == session->count)
            session_decide(session, progress->open[i], DISK__OUTCOME__OUTCOME_PENDING, false);
    session->latest = MAX(session->latest, progress->latest);
}

Disk__Outcome session_outcome(const struct session *session, uint64_t number)
{
    unsigned at = find(session, number);
    if (at < session->count)
        return session->results[at].outcome;
    return number > session->latest ? DISK__OUTCOME__OUTCOME_PENDING : DISK__OUTCOME__OUTCOME_FORGOTTEN;
}

bool session_decide(struct session *session, uint64_t number, Disk__Outcome outcome, bool is_intent)
{
    unsigned at = find(session, number);
    if (at == G_N_ELEMENTS(session->results))
        return false;
    session->results[at] = (struct session_result){number, outcome, is_intent};
    session->count = MAX(session->count, at + 1);
    return true;
}

bool session_has_intents(const struct session *session)
{
    for (unsigned i = 0; i < session->count; i++)
        if (session->results[i].is_intent && session->results[i].outcome == DISK__OUTCOME__OUTCOME_DONE)
            return true;
    return false;
}
