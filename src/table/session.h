/* table/session.h: what a partition remembers about one client, so that a retry takes effect once.
 *
 * A client numbers its changes, and with each says which are still open. The session keeps the outcome of
 * exactly those. It also says whether the client is on record as a holder of tokens. */
#pragma once
#include "proto/batch.pb-c.h"
#include "table/record_store.h"

enum {
    SESSION_OPEN_MAX = 64,
    /* A session that has not changed for this long is dropped, unless marks may still ask about it. */
    SESSION_KEPT_MS = 24 * 3600 * 1000,
};

struct session_result {
    uint64_t number;
    Disk__Outcome outcome;
    bool is_intent;
};

struct session {
    uint64_t client;
    uint64_t checksum; /* Of the stored form; 0 when there is none. */
    uint64_t tenure;
    uint64_t lease_ms; /* 0 when not on record. */
    uint64_t latest;
    unsigned count;
    /* Homes can abort changes that the session has not heard of yet, hence the double room. */
    struct session_result results[2 * SESSION_OPEN_MAX];
};

/* An unknown client gets an empty session. */
void session_load(struct session *session, struct record_store *records, uint64_t client);
/* From a record of a scan for LEDGER_SESSION. */
void session_parse(struct session *session, struct record_store *records, const struct stored_record *record);
void session_save(const struct session *session, const struct record_store *records,
                  struct store_changes *changes);
void session_erase(const struct session *session, const struct record_store *records,
                   struct store_changes *changes);

/* Drops the results that the client has finished with. `progress` may be NULL, and may be out of date. */
void session_advance(struct session *session, const Disk__Progress *progress);
/* PENDING while the change may still be decided here, and FORGOTTEN once its client has finished it. */
Disk__Outcome session_outcome(const struct session *session, uint64_t number);
/* For a change that is PENDING. Returns false if there is no room to remember it. */
bool session_decide(struct session *session, uint64_t number, Disk__Outcome outcome, bool is_intent);
/* Whether a mark elsewhere may still have to learn that its intent committed here. */
bool session_has_intents(const struct session *session);
