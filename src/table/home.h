/* table/home.h: the partitions of records on one node, and their homes. Private to the server.
 *
 * Every member has a replica. The member that leads the group also has a home, which is all that clients
 * talk to. A home keeps in memory who holds which token; a new one learns that again from the clients that
 * are on record, and serves nothing until each has reclaimed or been silent for its lease.
 *
 *     home.c          requests, waiting, and proposals to the group
 *     home_tenants.c  clients on record, and their leases
 *     home_tokens.c   grants, recalls and contention
 *     home_read.c     reading records
 *     home_command.c  admitting batches
 *     home_tidy.c     deleting dropped blocks, finishing abandoned marks, dropping old sessions */
#pragma once
#include "table/replica.h"
#include "table/route.h"
#include "table/server.h"
#include "table/token_level.h"

struct homes {
    struct table_server_options options;
    struct table_server *server;
    unsigned tokens;  /* Held by all clients at all homes here. */
    GQueue deletions; /* Of blocks, under way. One can outlive its home. */
};

/* The state of the group's machine. */
struct partition {
    struct homes *homes;
    struct group *group;
    struct replica replica;
    struct home *home; /* NULL unless this member is. */
};

/* A client on record. */
struct tenant {
    uint64_t client, tenure;
    uint64_t recorded_lease_ms; /* The longest that it may be promised: the next home will wait this out. */
    uint64_t expires_ms;
    bool reclaimed, leaving;
    GQueue tokens;
};

/* A client's request, from its arrival to its answer. */
struct visit {
    struct message *message; /* NULL for the home's own proposals. */
    const Wire__HomeRequest *request;
    Disk__Command *command; /* Once parsed, or proposed. */
    Disk__Outcome outcome;
    uint64_t arrived_ms;
    GList link;
};

struct home {
    struct homes *homes;
    struct host *host;
    struct group *group;
    struct replica *replica;
    uint64_t partition, term;

    GQueue waiting, proposed; /* Of struct visit. */
    struct timer timer;
    uint64_t timer_due_ms;

    GHashTable *tenants; /* By client. */
    unsigned unreclaimed;
    uint64_t tenants_due_ms;

    GHashTable *guards; /* By object. */
    GQueue tokens;      /* Least recently granted first. */
    GQueue lingering;   /* Guards kept only for their history. */
    uint64_t serial, trim_due_ms, linger_due_ms;

    struct tidy *tidy;
};

/* What a handler did with a visit. */
enum visit_state {
    VISIT_ANSWERED,
    VISIT_WAITS,    /* Try again when something has changed. */
    VISIT_PROPOSED, /* It is answered when its command has been applied. */
};

/* ---- home.c ---- */

enum { HOME_TICK_MS = 100 };

extern const struct group_machine homes_machine;
struct homes *homes_new(const struct table_server_options *options, struct table_server *server);
/* After the groups have closed. */
void homes_free(struct homes *homes);

/* Fills in the hint, term and serial. */
enum visit_state home_answer(struct home *home, const struct visit *visit, Wire__HomeReply *reply);
enum visit_state home_answer_status(struct home *home, const struct visit *visit, Wire__HomeStatus status);
/* Proposes `packed`, which visit->command must be the parsed form of. */
enum visit_state home_propose(struct home *home, struct visit *visit, GBytes *packed);
/* Proposes a command made here, in place of any that the visit brought. */
enum visit_state home_propose_instead(struct home *home, struct visit *visit, const Disk__Command *command);
/* Proposes a command that nobody waits for. False if the group would not take it now. */
bool home_propose_own(struct home *home, const Disk__Command *command);
/* Looks at the waiting visits, leases and chores again, no later than this. */
void home_wake(struct home *home, uint64_t delay_ms);

/* ---- home_tenants.c ---- */

void tenants_load(struct home *home);
void tenants_free(struct home *home);
/* NULL unless the client is on record with that tenure, has reclaimed, and is not on its way out. */
struct tenant *tenants_find(struct home *home, uint64_t client, uint64_t tenure);
enum visit_state tenants_renew(struct home *home, struct visit *visit);
enum visit_state tenants_is_alive(struct home *home, struct visit *visit);
/* After an enrol or a leave has been applied. */
void tenants_follow_record(struct home *home, uint64_t client);
/* Expires the silent, and tells those who have not reclaimed about this home. */
void tenants_tick(struct home *home);

/* ---- home_tokens.c ---- */

/* What a request needs of one object. */
struct need {
    uint64_t object, client;
    enum token_level others_at_most;
    uint64_t since_ms;
};
enum way { WAY_CLEAR, WAY_RECALLING, WAY_IN_USE };

/* Whether other clients hold no more than that. */
bool tokens_way_is_clear(struct home *home, const struct need *need);
/* Recalls what is in the way. IN_USE when a pin was recalled since the request came, and is kept. */
enum way tokens_clear_way(struct home *home, const struct need *need);
/* The most that may be granted to the client now. Below what it wants if the object is contended, the home
 * is full, or the client's own token is being recalled. */
enum token_level tokens_on_offer(struct home *home, struct tenant *tenant, uint64_t object,
                                 const Wire__Read *read);
/* Grants a level, NONE included, to a reader whose way is clear, and describes that in `state`. */
void tokens_grant(struct home *home, uint64_t client, struct tenant *tenant, uint64_t object,
                  enum token_level level, uint32_t hold_ms, Wire__ObjectState *state);
/* For a token that the client has by creating the object, or had from an earlier home. */
void tokens_install(struct home *home, struct tenant *tenant, uint64_t object, enum token_level level);
void tokens_release(struct home *home, struct tenant *tenant, const Wire__TokenNotice *notice);
void tokens_drop_all(struct home *home, struct tenant *tenant);

/* A change is between its proposal and its application; nothing may be granted meanwhile. */
void tokens_begin_change(struct home *home, uint64_t client, uint64_t object);
void tokens_end_change(struct home *home, uint64_t object);
bool tokens_is_changing(struct home *home, uint64_t object);
/* Forgets old history, and recalls the oldest tokens if the node holds too many. */
void tokens_tick(struct home *home);

/* ---- home_read.c ---- */

enum visit_state home_read(struct home *home, struct visit *visit);
/* Orphans, or all objects. */
enum visit_state home_list(struct home *home, struct visit *visit);

/* ---- home_command.c ---- */

enum visit_state home_command(struct home *home, struct visit *visit);
void home_batch_applied(struct home *home, const Disk__Batch *batch);

/* ---- home_tidy.c ---- */

struct tidy *tidy_new(struct home *home);
void tidy_free(struct tidy *tidy);
void tidy_tick(struct tidy *tidy);
void tidy_collected(struct tidy *tidy);
bool tidy_is_busy(const struct tidy *tidy);
void tidy_abandon_deletions(struct homes *homes);
