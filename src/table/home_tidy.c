/* A home's chores: deleting dropped blocks, finishing abandoned marks and dropping old sessions. */
#include "table/home.h"

#include "base/protobuf.h"

enum {
    GARBAGE_STEP = 256,
    GARBAGE_NAME_SIZE = 1 + 8 + BLOCK_ID_SIZE,
    GARBAGE_RETRY_MS = 1000,
    GARBAGE_RETRY_MS_MAX = 8000,
    INQUIRY_MS_MAX = 3000,
};

struct deletion {
    struct homes *homes;
    struct tidy *tidy; /* NULL once its home is gone. */
    unsigned count;
    uint8_t names[GARBAGE_STEP][GARBAGE_NAME_SIZE];
    struct block_id ids[GARBAGE_STEP];
    GList link;
};

struct tidy {
    struct home *home;

    /* Garbage is gone through in passes. A name stays until every member has deleted its block. */
    struct deletion *deletion;
    bool in_pass, collecting, left_some;
    struct ledger_name cursor;
    uint64_t retry_ms, retry_due_ms;

    struct route inquiry; /* About one mark at a time. */
    uint64_t asked_client, asked_number;

    GHashTable *idle_sessions; /* Client -> struct idle_session, as of the last look. */
    uint64_t sessions_due_ms;
};

/* ---- Garbage ---- */

static bool add_garbage(void *context, const struct stored_record *record)
{
    struct deletion *deletion = context;
    if (record->name.size != GARBAGE_NAME_SIZE)
        return true;
    memcpy(deletion->names[deletion->count], record->name.data, GARBAGE_NAME_SIZE);
    memcpy(&deletion->ids[deletion->count], record->name.data + 1 + 8, BLOCK_ID_SIZE);
    return ++deletion->count < GARBAGE_STEP;
}

static bool propose_collected(struct tidy *tidy, struct deletion *deletion)
{
    ProtobufCBinaryData names[GARBAGE_STEP];
    for (unsigned i = 0; i < deletion->count; i++)
        names[i] = (ProtobufCBinaryData){GARBAGE_NAME_SIZE, deletion->names[i]};
    Disk__Collected collected = DISK__COLLECTED__INIT;
    collected.n_names = deletion->count;
    collected.names = names;
    Disk__Command command = DISK__COMMAND__INIT;
    command.action_case = DISK__COMMAND__ACTION_COLLECTED;
    command.collected = &collected;
    return home_propose_own(tidy->home, &command);
}

static void on_deleted(void *context, bool everywhere)
{
    struct deletion *deletion = context;
    struct tidy *tidy = deletion->tidy;
    if (tidy) {
        tidy->deletion = NULL;
        tidy->collecting = everywhere && propose_collected(tidy, deletion);
        tidy->left_some |= !tidy->collecting;
        home_wake(tidy->home, 0);
    }
    g_queue_unlink(&deletion->homes->deletions, &deletion->link);
    g_free(deletion);
}

void tidy_collected(struct tidy *tidy)
{
    tidy->collecting = false;
    home_wake(tidy->home, 0);
}

static void end_pass(struct tidy *tidy)
{
    tidy->in_pass = false;
    tidy->retry_ms = tidy->left_some ? CLAMP(2 * tidy->retry_ms, GARBAGE_RETRY_MS, GARBAGE_RETRY_MS_MAX) : 0;
    tidy->retry_due_ms = host_now_ms(tidy->home->host) + tidy->retry_ms;
    tidy->home->replica->new_garbage |= tidy->left_some;
    if (tidy->home->replica->new_garbage)
        home_wake(tidy->home, tidy->retry_ms);
}

static void delete_next_blocks(struct tidy *tidy)
{
    struct home *home = tidy->home;
    struct deletion *deletion = g_new0(struct deletion, 1);
    ledger_scan(&home->replica->records, LEDGER_GARBAGE, slice_of(tidy->cursor.data, tidy->cursor.size),
                add_garbage, deletion);
    if (deletion->count == 0) {
        g_free(deletion);
        end_pass(tidy);
        return;
    }
    memcpy(tidy->cursor.data, deletion->names[deletion->count - 1], GARBAGE_NAME_SIZE);
    tidy->cursor.data[GARBAGE_NAME_SIZE] = 0;
    tidy->cursor.size = GARBAGE_NAME_SIZE + 1;
    deletion->homes = home->homes;
    deletion->tidy = tidy;
    deletion->link.data = tidy->deletion = deletion;
    g_queue_push_tail_link(&home->homes->deletions, &deletion->link);
    block_server_delete(home->homes->server->blocks, partition_table(home->partition), deletion->ids,
                        deletion->count, on_deleted, deletion);
}

static void collect_garbage(struct tidy *tidy)
{
    struct replica *replica = tidy->home->replica;
    uint64_t now_ms = host_now_ms(tidy->home->host);
    if (!tidy->in_pass && replica->new_garbage) {
        if (now_ms < tidy->retry_due_ms) {
            home_wake(tidy->home, tidy->retry_due_ms - now_ms);
            return;
        }
        replica->new_garbage = tidy->left_some = false;
        tidy->in_pass = true;
        tidy->cursor.size = 0;
    }
    if (tidy->in_pass && !tidy->deletion && !tidy->collecting)
        delete_next_blocks(tidy);
}

void tidy_abandon_deletions(struct homes *homes)
{
    while (homes->deletions.head)
        g_free(g_queue_pop_head_link(&homes->deletions)->data);
}

/* ---- Marks ---- */

static Disk__Command resolve_command(const struct tidy *tidy, Disk__Resolve *resolve, Disk__Outcome outcome)
{
    disk__resolve__init(resolve);
    resolve->number = tidy->asked_number;
    resolve->outcome = outcome;
    Disk__Command command = DISK__COMMAND__INIT;
    command.client = tidy->asked_client;
    command.action_case = DISK__COMMAND__ACTION_RESOLVE;
    command.resolve = resolve;
    return command;
}

static void on_intent_decided(void *context, struct message *message)
{
    struct tidy *tidy = context;
    g_clear_pointer(&tidy->inquiry.bulk, g_bytes_unref);
    if (!message)
        return;
    const Wire__HomeReply *reply = message->body;
    if (reply->status == WIRE__HOME_STATUS__HOME_STATUS_OK) {
        bool committed = reply->outcome == DISK__OUTCOME__OUTCOME_DONE;
        Disk__Resolve resolve;
        Disk__Command command = resolve_command(
            tidy, &resolve, committed ? DISK__OUTCOME__OUTCOME_DONE : DISK__OUTCOME__OUTCOME_ABORTED);
        home_propose_own(tidy->home, &command);
    }
    message_free(message);
}

/* Aborts the intent unless it has committed, and hears which it was. */
static void inquire(struct tidy *tidy, const struct mark *mark)
{
    struct home *home = tidy->home;
    struct group_map *map = home->homes->options.map;
    uint64_t partition = group_map_locate(map, partition_table(home->partition), HALF_RECORDS,
                                          object_prefix(mark->command->batch->intent_object));
    if (partition == 0)
        return;
    tidy->asked_client = mark->command->client;
    tidy->asked_number = mark->command->batch->number;
    route_init(&tidy->inquiry, home->host, map, WIRE__HOME_KIND__HOME_KIND_COMMAND, partition,
               on_intent_decided, tidy);
    Disk__Resolve resolve;
    Disk__Command command = resolve_command(tidy, &resolve, DISK__OUTCOME__OUTCOME_ABORTED);
    tidy->inquiry.bulk = protobuf_pack(&command);
    route_start(&tidy->inquiry);
}

static void stop_inquiry(struct tidy *tidy)
{
    route_stop(&tidy->inquiry);
    g_clear_pointer(&tidy->inquiry.bulk, g_bytes_unref);
}

static void finish_abandoned_marks(struct tidy *tidy)
{
    struct home *home = tidy->home;
    uint64_t now_ms = host_now_ms(home->host);
    uint64_t lease_ms = home->homes->options.settings->lease_ms;
    /* An intent whose partition is down must not hold up the marks behind it. */
    if (route_is_running(&tidy->inquiry) && tidy->inquiry.request.age_ms > INQUIRY_MS_MAX)
        stop_inquiry(tidy);
    struct mark *next = NULL;
    for (GList *link = home->replica->marks.head; link; link = link->next) {
        struct mark *mark = link->data;
        if (mark->due_ms == 0)
            mark->due_ms = now_ms + lease_ms;
        if (!next || mark->due_ms < next->due_ms)
            next = mark;
    }
    if (!next)
        return;
    home_wake(home, HOME_TICK_MS);
    if (now_ms >= next->due_ms && !route_is_running(&tidy->inquiry)) {
        next->due_ms = now_ms + HOME_TICK_MS;
        inquire(tidy, next);
    }
}

/* ---- Sessions ---- */

struct idle_session {
    uint64_t client, checksum;
};

static bool note_idle_session(void *context, const struct stored_record *record)
{
    struct tidy *tidy = context;
    struct session session;
    session_parse(&session, &tidy->home->replica->records, record);
    if (session.lease_ms == 0 && !session_has_intents(&session)) {
        struct idle_session *idle = g_new(struct idle_session, 1);
        *idle = (struct idle_session){session.client, session.checksum};
        g_hash_table_insert(tidy->idle_sessions, &idle->client, idle);
    }
    return true;
}

static gboolean forget_session(void *key G_GNUC_UNUSED, void *value, void *context)
{
    const struct idle_session *idle = value;
    Disk__Command command = DISK__COMMAND__INIT;
    command.client = idle->client;
    command.action_case = DISK__COMMAND__ACTION_FORGET;
    command.forget = idle->checksum;
    home_propose_own(context, &command);
    return TRUE;
}

/* A session goes if it is the same at two looks, a whole period apart. */
static void drop_old_sessions(struct tidy *tidy)
{
    struct home *home = tidy->home;
    uint64_t now_ms = host_now_ms(home->host);
    if (now_ms >= tidy->sessions_due_ms) {
        tidy->sessions_due_ms = now_ms + home->homes->options.session_kept_ms;
        g_hash_table_foreach_remove(tidy->idle_sessions, forget_session, home);
        ledger_scan(&home->replica->records, LEDGER_SESSION, (struct slice){0}, note_idle_session, tidy);
    }
    home_wake(home, tidy->sessions_due_ms - now_ms);
}

/* ---- All of them ---- */

struct tidy *tidy_new(struct home *home)
{
    struct tidy *tidy = g_new0(struct tidy, 1);
    tidy->home = home;
    tidy->idle_sessions = id_table_new(g_free);
    home->replica->new_garbage = true; /* An earlier home may have left some. */
    return tidy;
}

void tidy_free(struct tidy *tidy)
{
    if (tidy->deletion)
        tidy->deletion->tidy = NULL;
    stop_inquiry(tidy);
    g_hash_table_destroy(tidy->idle_sessions);
    g_free(tidy);
}

void tidy_tick(struct tidy *tidy)
{
    collect_garbage(tidy);
    finish_abandoned_marks(tidy);
    drop_old_sessions(tidy);
}

bool tidy_is_busy(const struct tidy *tidy)
{
    const struct replica *replica = tidy->home->replica;
    return tidy->in_pass || replica->new_garbage || replica->marks.length > 0;
}
