#include "table/home.h"

#include "base/protobuf.h"
#include "cluster/catalog.h"

enum {
    /* A request that has waited this long is sent back, so that its client knows that we live. */
    WAIT_MS_MAX = 1000,
    WAITING_MAX = 4096,
    LEASE_POLL_MS = 5,
    TOKENS_DEFAULT = 256 << 10,
};

static const unsigned request_kinds[] = {
    WIRE__HOME_KIND__HOME_KIND_READ,         WIRE__HOME_KIND__HOME_KIND_COMMAND,
    WIRE__HOME_KIND__HOME_KIND_RENEW,        WIRE__HOME_KIND__HOME_KIND_IS_ALIVE,
    WIRE__HOME_KIND__HOME_KIND_LIST_ORPHANS, WIRE__HOME_KIND__HOME_KIND_LIST_OBJECTS,
};

/* ---- Visits ---- */

static struct visit *visit_new(struct host *host, struct message *message)
{
    struct visit *visit = g_new(struct visit, 1);
    *visit = (struct visit){
        .message = message,
        .request = message ? message->body : NULL,
        .arrived_ms = host_now_ms(host),
        .link.data = visit,
    };
    return visit;
}

static void visit_free(struct visit *visit)
{
    if (visit->message)
        message_free(visit->message);
    protobuf_free(visit->command);
    g_free(visit);
}

/* A child that has yet to come of the group will be where the group is. */
static void reply_with_hint(struct host *host, const struct group *group, const struct message *request,
                            Wire__HomeReply *reply)
{
    uint64_t asked = ((const Wire__HomeRequest *)request->body)->partition;
    struct group_hint hint;
    Wire__GroupHint wire;
    if (group) {
        group_get_hint(group, &hint);
        wire = group_hint_to_wire(
            partition_covers(group_partition(group), asked) ? asked : group_partition(group), &hint);
        reply->hint = &wire;
    }
    host_reply(host, request, reply, NULL);
    reply->hint = NULL;
}

enum visit_state home_answer(struct home *home, const struct visit *visit, Wire__HomeReply *reply)
{
    Wire__HomeReply elsewhere = WIRE__HOME_REPLY__INIT;
    elsewhere.status = WIRE__HOME_STATUS__HOME_STATUS_NOT_HOME;
    if (home->replica->records.damaged) {
        reply = &elsewhere;
        home_wake(home, 0);
    }
    reply->term = home->term;
    reply->serial = home->serial;
    if (visit->message)
        reply_with_hint(home->host, home->group, visit->message, reply);
    return VISIT_ANSWERED;
}

enum visit_state home_answer_status(struct home *home, const struct visit *visit, Wire__HomeStatus status)
{
    Wire__HomeReply reply = WIRE__HOME_REPLY__INIT;
    reply.status = status;
    return home_answer(home, visit, &reply);
}

enum visit_state home_propose(struct home *home, struct visit *visit, GBytes *packed)
{
    /* What was read from damaged records may have led to this. */
    if (home->replica->records.damaged || !group_propose(home->group, packed, visit))
        return home_answer_status(home, visit, WIRE__HOME_STATUS__HOME_STATUS_RETRY);
    g_queue_push_tail_link(&home->proposed, &visit->link);
    return VISIT_PROPOSED;
}

enum visit_state home_propose_instead(struct home *home, struct visit *visit, const Disk__Command *command)
{
    g_autoptr(GBytes) packed = protobuf_pack(command);
    protobuf_free(visit->command);
    visit->command = protobuf_unpack(&disk__command__descriptor, slice_of_bytes(packed));
    return home_propose(home, visit, packed);
}

bool home_propose_own(struct home *home, const Disk__Command *command)
{
    struct visit *visit = visit_new(home->host, NULL);
    if (home_propose_instead(home, visit, command) == VISIT_PROPOSED)
        return true;
    visit_free(visit);
    return false;
}

static enum visit_state dispatch(struct home *home, struct visit *visit)
{
    unsigned kind = visit->message->kind;
    /* A command is safe without the lease, since a deposed home cannot commit it. */
    if (kind == WIRE__HOME_KIND__HOME_KIND_COMMAND)
        return home_command(home, visit);
    if (!group_has_lease(home->group)) {
        home_wake(home, LEASE_POLL_MS);
        return VISIT_WAITS;
    }
    switch (kind) {
    case WIRE__HOME_KIND__HOME_KIND_READ:
        return home_read(home, visit);
    case WIRE__HOME_KIND__HOME_KIND_RENEW:
        return tenants_renew(home, visit);
    case WIRE__HOME_KIND__HOME_KIND_IS_ALIVE:
        return tenants_is_alive(home, visit);
    default:
        return home_list(home, visit);
    }
}

/* Takes the visit, which is in no queue. */
static void serve(struct home *home, struct visit *visit)
{
    enum visit_state state = dispatch(home, visit);
    if (state == VISIT_WAITS &&
        (home->waiting.length >= WAITING_MAX || host_now_ms(home->host) - visit->arrived_ms >= WAIT_MS_MAX))
        state = home_answer_status(home, visit, WIRE__HOME_STATUS__HOME_STATUS_RETRY);
    if (state == VISIT_WAITS) {
        g_queue_push_tail_link(&home->waiting, &visit->link);
        home_wake(home, HOME_TICK_MS);
    } else if (state == VISIT_ANSWERED) {
        visit_free(visit);
    }
}

static void serve_waiting(struct home *home)
{
    for (unsigned count = home->waiting.length; count > 0; count--)
        serve(home, g_queue_pop_head_link(&home->waiting)->data);
}

static void on_timer(void *context)
{
    struct home *home = context;
    if (home->replica->records.damaged) {
        group_distrust(home->group);
        return;
    }
    serve_waiting(home);
    tenants_tick(home);
    tokens_tick(home);
    tidy_tick(home->tidy);
    if (home->replica->records.damaged)
        home_wake(home, 0);
}

void home_wake(struct home *home, uint64_t delay_ms)
{
    uint64_t due_ms = host_now_ms(home->host) + delay_ms;
    if (timer_is_running(&home->timer) && home->timer_due_ms <= due_ms)
        return;
    home->timer_due_ms = due_ms;
    timer_start(home->host, &home->timer, delay_ms, on_timer, home);
}

/* ---- Messages ---- */

static struct home *home_of(const struct group *group)
{
    const struct partition *partition = group ? group_state(group) : NULL;
    return partition ? partition->home : NULL;
}

/* `group` is what this node has of the partition's range, if anything. */
static Wire__HomeStatus status_without_home(struct group *group, uint64_t partition)
{
    if (!group)
        return WIRE__HOME_STATUS__HOME_STATUS_NOT_HOME;
    if (partition_bits(partition) > (partition_table(partition) == CATALOG_TABLE ? 0 : CATALOG_BITS_MAX))
        return WIRE__HOME_STATUS__HOME_STATUS_INVALID;
    unsigned bits = partition_bits(group_partition(group));
    if (bits > partition_bits(partition))
        return WIRE__HOME_STATUS__HOME_STATUS_SPLIT;
    /* The client is ahead of this node's catalog, and must not have to wait for that. */
    if (bits < partition_bits(partition))
        group_set_bits(group, bits + 1);
    return home_of(group) || group_is_succeeding(group) ? WIRE__HOME_STATUS__HOME_STATUS_RETRY
                                                        : WIRE__HOME_STATUS__HOME_STATUS_NOT_HOME;
}

static void on_request(void *context, struct message *message)
{
    struct homes *homes = context;
    const Wire__HomeRequest *request = message->body;
    struct group *group = groups_find(homes->server->groups, request->partition);
    struct home *home = home_of(group);
    if (home) {
        serve(home, visit_new(home->host, message));
        return;
    }
    Wire__HomeReply reply = WIRE__HOME_REPLY__INIT;
    if (partition_is_valid(request->partition))
        group = groups_find_overlap(homes->server->groups, request->partition);
    reply.status = status_without_home(group, request->partition);
    reply_with_hint(homes->options.host,
                    reply.status == WIRE__HOME_STATUS__HOME_STATUS_INVALID ? NULL : group, message, &reply);
    message_free(message);
}

static void on_release(void *context, struct message *message)
{
    struct homes *homes = context;
    const Wire__TokenNotice *notice = message->body;
    struct home *home = home_of(groups_find(homes->server->groups, notice->partition));
    struct tenant *tenant = home ? tenants_find(home, message->from, notice->tenure) : NULL;
    if (tenant && notice->term == home->term) {
        tokens_release(home, tenant, notice);
        serve_waiting(home); /* At once, so that no newcomer gets ahead of those who waited. */
    }
    message_free(message);
}

/* ---- The group's machine ---- */

static void account(const struct partition *partition, int64_t change)
{
    if (change != 0)
        space_account(partition->homes->server->space, HALF_RECORDS, change);
}

static void *open_partition(void *context, struct group *group)
{
    struct partition *partition = g_new(struct partition, 1);
    *partition = (struct partition){.homes = context, .group = group};
    replica_init(&partition->replica, partition->homes->options.store, group_partition(group));
    account(partition, partition->replica.usage);
    if (partition->replica.records.damaged)
        group_distrust(group);
    return partition;
}

static void close_partition(void *state)
{
    struct partition *partition = state;
    account(partition, -partition->replica.usage);
    replica_fini(&partition->replica);
    g_free(partition);
}

static void apply(void *state, GBytes *command, struct store_changes *changes, void *proposal)
{
    struct partition *partition = state;
    struct visit *visit = proposal;
    int64_t usage = partition->replica.usage;
    Disk__Outcome outcome = replica_apply(&partition->replica, command, changes);
    account(partition, partition->replica.usage - usage);
    if (visit)
        visit->outcome = outcome;
    if (partition->replica.records.damaged)
        group_distrust(partition->group);
}

static void applied(void *state, void *proposal)
{
    struct home *home = ((struct partition *)state)->home;
    struct visit *visit = proposal;
    if (!home || !visit)
        return;
    g_queue_unlink(&home->proposed, &visit->link);
    const Disk__Command *command = visit->command;
    if (command->action_case == DISK__COMMAND__ACTION_BATCH)
        home_batch_applied(home, command->batch);
    else if (command->action_case == DISK__COMMAND__ACTION_COLLECTED)
        tidy_collected(home->tidy);
    else if (command->action_case == DISK__COMMAND__ACTION_ENROL ||
             command->action_case == DISK__COMMAND__ACTION_LEAVE)
        tenants_follow_record(home, command->client);

    if (visit->message && command->action_case == DISK__COMMAND__ACTION_ENROL) {
        /* The renewal that caused it starts over, now that the client is on record. */
        g_queue_push_head_link(&home->waiting, &visit->link);
    } else {
        Wire__HomeReply reply = WIRE__HOME_REPLY__INIT;
        reply.outcome = visit->outcome;
        if (visit->outcome == DISK__OUTCOME__OUTCOME_PENDING)
            reply.status = WIRE__HOME_STATUS__HOME_STATUS_RETRY;
        home_answer(home, visit, &reply);
        visit_free(visit);
    }
    home_wake(home, home->waiting.length > 0 ? 0 : HOME_TICK_MS);
}

static void gain_home(void *state)
{
    struct partition *partition = state;
    if (partition_half(group_partition(partition->group)) != HALF_RECORDS)
        return;
    struct home *home = g_new(struct home, 1);
    *home = (struct home){
        .homes = partition->homes,
        .host = partition->homes->options.host,
        .group = partition->group,
        .replica = &partition->replica,
        .partition = group_partition(partition->group),
        .term = group_term(partition->group),
        .tenants = id_table_new(g_free),
        .guards = id_table_new(g_free),
    };
    partition->home = home;
    home->tidy = tidy_new(home);
    tenants_load(home);
    home_wake(home, 0);
}

static void turn_away(struct home *home, GQueue *visits)
{
    while (visits->head) {
        struct visit *visit = g_queue_pop_head_link(visits)->data;
        home_answer_status(home, visit, WIRE__HOME_STATUS__HOME_STATUS_NOT_HOME);
        visit_free(visit);
    }
}

static void lose_home(void *state)
{
    struct home *home = g_steal_pointer(&((struct partition *)state)->home);
    if (!home)
        return;
    turn_away(home, &home->waiting);
    turn_away(home, &home->proposed);
    tidy_free(home->tidy);
    tenants_free(home);
    g_hash_table_destroy(home->guards);
    timer_stop(home->host, &home->timer);
    g_free(home);
}

static void split(void *state, struct store_changes *changes)
{
    struct partition *partition = state;
    replica_split(&partition->replica, changes);
    if (partition->replica.records.damaged)
        group_distrust(partition->group);
}

const struct group_machine homes_machine = {
    .open = open_partition,
    .close = close_partition,
    .apply = apply,
    .applied = applied,
    .gain_home = gain_home,
    .lose_home = lose_home,
    .split = split,
};

static void set_handlers(struct host *host, struct homes *homes)
{
    for (size_t i = 0; i < G_N_ELEMENTS(request_kinds); i++)
        host_handle(host, request_kinds[i], &wire__home_request__descriptor, homes ? on_request : NULL,
                    homes);
    host_handle(host, WIRE__HOME_KIND__HOME_KIND_RELEASE, &wire__token_notice__descriptor,
                homes ? on_release : NULL, homes);
}

struct homes *homes_new(const struct table_server_options *options, struct table_server *server)
{
    struct homes *homes = g_new(struct homes, 1);
    *homes = (struct homes){.options = *options, .server = server};
    if (options->tokens_max == 0)
        homes->options.tokens_max = TOKENS_DEFAULT;
    if (options->session_kept_ms == 0)
        homes->options.session_kept_ms = SESSION_KEPT_MS;
    set_handlers(options->host, homes);
    return homes;
}

void homes_free(struct homes *homes)
{
    set_handlers(homes->options.host, NULL);
    tidy_abandon_deletions(homes);
    g_free(homes);
}
