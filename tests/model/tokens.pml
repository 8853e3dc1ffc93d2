/* Tokens, leases and failover: two clients, one object, and its home.
 *
 * It follows src/table/: home_tokens.c, home_tenants.c, home_read.c and home_command.c for the home, and
 * token.c, lease.c, fetch.c and commit.c for a client. Each step here is one turn under a host's lock there.
 *
 * Messages. Delivering one is always optional, so any may be lost or overtaken. A grant waits in a slot and
 * is taken once, as its request's number ensures. A release stays in its slot, and can be delivered again and
 * again. Fetches and recalls need no slot: the home may act on a fetch, and a client on a recall, at any
 * time, which includes every late or repeated copy. A newer grant or release replaces the one in the slot.
 *
 * Serials and eras are only ever compared, so each is a bit that says how the comparison would come out.
 * That keeps the model finite however often tokens change hands.
 *
 * Taken on trust: the log is atomic and applies a batch once; a deposed home answers nothing once its
 * successor does; and a client's lease ends before the home's count of it does. A lease that ends earlier
 * only keeps its client from acting, so here both end together.
 * Left out: pins, the tokens of new objects, eviction, and more than one edit in flight for a client.
 *
 * To keep the search short, only client 0 has a bad network and can expire; client 1 hears and is heard at
 * once. They meet only at the home, so what one's network does cannot depend on the other's.
 *
 * Each WITHOUT_ switch removes a safeguard, and must lead to a violation. */

#ifndef WRITES
#define WRITES 2
#endif
#ifndef FAILOVERS
#define FAILOVERS 1
#endif
#ifndef EXPIRIES
#define EXPIRIES 1
#endif

#define NONE 0
#define SHARED 1
#define EXCLUSIVE 2

#define BUFFERED 1
#define THROUGH 2

#define PENDING 0
#define DONE 1
#define CONFLICT 2

#define MIN(a, b) ((a) < (b) -> (a) : (b))
#define MAX(a, b) ((a) > (b) -> (a) : (b))

/* A grant or a release. `covers`: its serial is at least that of the home's token. */
typedef Message {
    bit sent;
    byte level;
    byte term;
    byte tenure;
    bit covers
}

typedef Client {
    byte term;
    byte tenure;
    bit running = 1; /* Its lease. */
    bit covers;      /* The highest serial that it has heard. */
    byte claim;

    byte level;
    byte value; /* Cached, if it has a token. */
    bit recalling;
    byte keep;
    bit tainted;

    bit fetching;
    byte fetch_tenure;
    bit era_changed; /* Since the fetch began. */

    byte edit;
    byte edit_value;
    byte edit_read
}

/* What the home knows of a client. */
typedef Tenant {
    bit on_record = 1;
    byte tenure;
    bit reclaimed = 1;
    byte level;
    byte outcome /* Of its edit. */
}

Client client[2];
Tenant tenant[2];
Message grant[2], release[2];
byte granted_value[2];
byte term, stored;
byte writes, expiries;

/* For the invariants alone. Values count up in the order in which the writes began. */
byte returned;    /* The last write that is in the log and has returned. */
byte promised[2]; /* A write that has returned and is not in the log, while its client's lease runs. */

#define me client[c]
#define other (1 - c)
#define usable(i) ((client[i].running && !client[i].tainted) -> (client[i].level) : NONE)
#define last_write MAX(returned, MAX(promised[0], promised[1]))
#define is_tenant(number) (tenant[c].on_record && tenant[c].reclaimed && tenant[c].tenure == (number))

#ifdef WITHOUT_WAITING_FOR_RECLAIMS
#define home_is_open true
#else
#define home_is_open (tenant[0].reclaimed && tenant[1].reclaimed)
#endif

#ifdef WITHOUT_VOIDING_OVERTAKEN_GRANTS
#define grant_was_overtaken false
#else
#define grant_was_overtaken me.era_changed
#endif

#ifdef WITHOUT_RELEASE_SERIAL
#define release_covers_token(i) true
#else
#define release_covers_token(i) release[i].covers
#endif

#ifdef WITHOUT_FLUSHING_BEFORE_RELEASE
#define may_release true
#else
#define may_release (me.edit != BUFFERED)
#endif

#ifdef WITHOUT_VOIDING_OLD_TERMS
#define grant_is_of_this_term true
#else
#define grant_is_of_this_term (grant[c].term == me.term)
#endif

inline put(message, its_level, its_term, its_tenure, its_covers) {
    message.sent = 1;
    message.level = its_level;
    message.term = its_term;
    message.tenure = its_tenure;
    message.covers = its_covers
}

inline discard(slot) {
    put(slot, NONE, 0, 0, 0);
    slot.sent = 0
}

/* ---- The home ---- */

/* The token gets a serial that nobody has heard yet. */
inline raise_token(to) {
    tenant[c].level = MAX(tenant[c].level, to);
    me.covers = 0;
    grant[c].covers = 0;
    release[c].covers = 0
}

inline grant_token(granted) {
    assert(promised[other] == 0); /* A read at the home misses no write either. */
    raise_token(granted);
    if
    :: me.fetching && me.fetch_tenure == tenant[c].tenure ->
        put(grant[c], granted, term, me.fetch_tenure, 1);
        granted_value[c] = stored
    :: else
    fi
}

inline take_release() {
    if
    :: release[c].sent && release[c].term == term && is_tenant(release[c].tenure) &&
       release_covers_token(c) ->
        tenant[c].level = MIN(tenant[c].level, release[c].level)
    :: else
    fi
}

inline apply_edit() {
    if
    :: me.edit_read == stored ->
        stored = me.edit_value;
        tenant[c].outcome = DONE;
        returned = (me.edit == BUFFERED -> stored : returned)
    :: else ->
        assert(promised[c] == 0); /* Only an expired client's buffered write is refused. */
        tenant[c].outcome = CONFLICT
    fi;
    promised[c] = 0
}

inline take_reclaim() {
    if
    :: me.claim != NONE -> raise_token(me.claim)
    :: else
    fi;
    me.claim = NONE;
    tenant[c].reclaimed = 1
}

inline expire() {
    expiries++;
    me.running = 0;
    promised[c] = 0;
    tenant[c].on_record = 0;
    tenant[c].reclaimed = 1;
    tenant[c].level = NONE
}

inline enrol() {
    tenant[c].on_record = 1;
    tenant[c].tenure = me.tenure
}

inline fail_over() {
    term++;
    tenant[0].level = NONE;
    tenant[1].level = NONE;
    tenant[0].reclaimed = !tenant[0].on_record;
    tenant[1].reclaimed = !tenant[1].on_record
}

/* ---- A client ---- */

inline new_era() {
    me.era_changed = me.fetching
}

inline hear(its_term, its_covers) {
    if
    :: its_term > me.term ->
        me.term = its_term;
        me.covers = its_covers;
        me.claim = me.level
    :: its_term == me.term -> me.covers = me.covers | its_covers
    :: else
    fi
}

inline start_fetch() {
    me.fetching = 1;
    me.fetch_tenure = me.tenure
}

inline end_fetch() {
    me.fetching = 0;
    me.fetch_tenure = 0;
    me.era_changed = 0;
    discard(grant[c]);
    granted_value[c] = 0
}

inline take_grant() {
    hear(grant[c].term, grant[c].covers);
    if
    :: grant_is_of_this_term && grant[c].tenure == me.tenure && !grant_was_overtaken && !me.recalling &&
       me.edit != THROUGH ->
        me.value = (me.level == NONE -> (granted_value[c]) : me.value);
        me.level = MAX(me.level, grant[c].level)
    :: else
    fi;
    end_fetch()
}

inline begin_recall(to) {
    me.keep = ((me.recalling) -> MIN(me.keep, to) : to);
    me.recalling = 1;
    new_era()
}

inline finish_recall() {
    me.level = MIN(me.level, me.keep);
    me.value = (me.level == NONE -> 0 : me.value);
    me.recalling = 0;
    me.keep = NONE;
    me.tainted = 0;
    new_era();
    put(release[c], me.level, me.term, me.tenure, me.covers)
}

inline start_edit(kind, version_read) {
    writes++;
    me.edit = kind;
    me.edit_read = version_read;
    me.edit_value = writes
}

inline write_back() {
    start_edit(BUFFERED, me.value);
    me.value = writes;
    promised[c] = writes
}

inline write_through() {
    start_edit(THROUGH, stored);
    new_era()
}

inline take_outcome() {
    if
    :: me.edit == THROUGH && tenant[c].outcome == DONE ->
        me.value = (me.level == NONE -> 0 : me.edit_value);
        returned = MAX(returned, me.edit_value);
        new_era()
    :: me.edit == THROUGH && tenant[c].outcome == CONFLICT -> new_era()
    :: me.edit == BUFFERED && tenant[c].outcome == CONFLICT ->
        me.tainted = 1;
        begin_recall(NONE)
    :: else
    fi;
    me.edit = NONE;
    me.edit_read = 0;
    me.edit_value = 0;
    tenant[c].outcome = PENDING
}

inline start_new_tenure() {
    me.tenure++;
    me.level = NONE;
    me.value = 0;
    me.claim = NONE;
    new_era()
}

/* ---- What must hold after every step ---- */

#define reads_are_fresh(i) (usable(i) == NONE || client[i].edit == THROUGH || client[i].value >= last_write)

inline check() {
    assert(usable(0) == NONE || usable(1) == NONE || (usable(0) == SHARED && usable(1) == SHARED));
    assert(reads_are_fresh(0) && reads_are_fresh(1))
}

/* Forgets a release that can never count again, so that states which differ only in that are one. */
inline tidy() {
    if
    :: release[0].term < term || release[0].tenure < tenant[0].tenure || !release_covers_token(0) ->
        discard(release[0])
    :: else
    fi
}

#define STEP(guard, action) :: d_step { (guard) -> action; check(); tidy() }
#define may_fetch (me.running && !me.fetching && !me.tainted && me.edit == NONE)
#define may_write (me.edit == NONE && writes < WRITES)
#define may_apply (home_is_open && tenant[other].level == NONE)
#define may_grant(others_at_most) \
    (tenant[c].on_record && tenant[c].reclaimed && home_is_open && tenant[other].level <= (others_at_most))
#define may_reclaim (!tenant[c].reclaimed && me.term == term && me.tenure == tenant[c].tenure)

/* Client 0, and what the home does about it. */
active proctype distant() {
    bit c = 0;
    do
    STEP(may_fetch, start_fetch())
    STEP(may_grant(SHARED), grant_token(SHARED))
    STEP(may_grant(NONE), grant_token(EXCLUSIVE))
    STEP(grant[c].sent, take_grant())
    STEP(me.fetching, end_fetch()) /* It was answered without a token, or interrupted. */

    STEP(true, begin_recall(SHARED))
    STEP(true, begin_recall(NONE))
    STEP(me.recalling && may_release, finish_recall())
    STEP(release[c].sent, take_release())

    STEP(may_write && usable(c) == EXCLUSIVE && !me.recalling, write_back())
    STEP(may_write, write_through())
    STEP(me.edit != NONE && tenant[c].outcome == PENDING && may_apply, apply_edit())
    STEP(tenant[c].outcome != PENDING, take_outcome())

    STEP(true, hear(term, 1)) /* From a recall, or the answer to a renewal. */
    STEP(may_reclaim, take_reclaim())
    STEP(tenant[c].on_record && expiries < EXPIRIES, expire())
    STEP(!tenant[c].on_record && me.tenure == tenant[c].tenure, start_new_tenure())
    STEP(!tenant[c].on_record && me.tenure > tenant[c].tenure, enrol())
    STEP(!me.running && is_tenant(me.tenure), hear(term, 1); me.running = 1)
    od
}

inline fetch_at_once(wanted) {
    start_fetch();
    grant_token(wanted);
    take_grant()
}

inline release_at_once(kept) {
    hear(term, 1);
    begin_recall(kept);
    finish_recall();
    take_release();
    discard(release[c])
}

/* Client 1. */
active proctype near() {
    bit c = 1;
    do
    STEP(may_fetch && may_grant(SHARED), fetch_at_once(SHARED))
    STEP(may_fetch && may_grant(NONE), fetch_at_once(EXCLUSIVE))
    STEP(tenant[c].level > SHARED && me.edit == NONE, release_at_once(SHARED))
    STEP(tenant[c].level > NONE && me.edit == NONE, release_at_once(NONE))
    STEP(may_write && usable(c) == EXCLUSIVE, write_back())
    STEP(me.edit == BUFFERED && may_apply, apply_edit(); take_outcome())
    STEP(may_write && may_apply, write_through(); apply_edit(); take_outcome())
    STEP(!tenant[c].reclaimed, hear(term, 1); take_reclaim())
    od
}

active proctype election() {
    do
    STEP(term < FAILOVERS, fail_over())
    od
}
