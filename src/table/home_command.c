/* Admitting a client's command to the log.
 *
 * A batch waits until no other client holds a token that it would make wrong. A refusal goes through the log
 * too, as a resolve: otherwise a stray copy of the batch could be applied after its client was told no. */
#include "table/home.h"

#include "base/protobuf.h"

static enum visit_state answer_outcome(struct home *home, const struct visit *visit, Disk__Outcome outcome)
{
    Wire__HomeReply reply = WIRE__HOME_REPLY__INIT;
    reply.outcome = outcome;
    return home_answer(home, visit, &reply);
}

static enum visit_state refuse(struct home *home, struct visit *visit, Disk__Outcome outcome)
{
    Disk__Resolve resolve = DISK__RESOLVE__INIT;
    resolve.number = visit->command->batch->number;
    resolve.outcome = outcome;
    Disk__Command command = DISK__COMMAND__INIT;
    command.client = visit->command->client;
    command.progress = visit->command->progress;
    command.action_case = DISK__COMMAND__ACTION_RESOLVE;
    command.resolve = &resolve;
    return home_propose_instead(home, visit, &command);
}

/* A repeat of a batch that is already in the log takes the first one's place, to be answered instead. */
static bool join_proposal(struct home *home, struct visit *visit)
{
    for (GList *link = home->proposed.head; link; link = link->next) {
        struct visit *earlier = link->data;
        if (earlier->command->action_case != DISK__COMMAND__ACTION_BATCH ||
            earlier->command->client != visit->command->client ||
            earlier->command->batch->number != visit->command->batch->number)
            continue;
        struct message *superseded = earlier->message;
        earlier->message = visit->message;
        earlier->request = visit->request;
        visit->message = superseded;
        return true;
    }
    return false;
}

/* Two changes that each hold a mark could wait for each other, so only the lower client id waits. */
static bool may_wait_for(const Disk__Command *command, const struct mark *mark)
{
    bool holds_marks = command->batch->is_intent || command->batch->intent_object != 0;
    return !holds_marks || command->client <= mark->command->client;
}

static enum token_level others_at_most(const Disk__ObjectEdit *edit)
{
    if (edit->must_be_unused)
        return TOKEN_NONE;
    return object_edit_writes(edit) ? TOKEN_PIN : TOKEN_SHARED;
}

/* DONE when the batch may be proposed, PENDING when it must wait, or why it is refused. */
static Disk__Outcome clear_way(struct home *home, const struct visit *visit)
{
    const Disk__Command *command = visit->command;
    Disk__Outcome outcome = DISK__OUTCOME__OUTCOME_DONE;
    for (size_t i = 0; i < command->batch->n_objects; i++) {
        const Disk__ObjectEdit *edit = command->batch->objects[i];
        const struct mark *mark = replica_mark_on(home->replica, edit->object);
        if (mark && !may_wait_for(command, mark))
            return DISK__OUTCOME__OUTCOME_BLOCKED;
        struct need need = {edit->object, command->client, others_at_most(edit), visit->arrived_ms};
        enum way way = tokens_clear_way(home, &need);
        if (way == WAY_IN_USE)
            return DISK__OUTCOME__OUTCOME_IN_USE;
        if (mark || way == WAY_RECALLING)
            outcome = DISK__OUTCOME__OUTCOME_PENDING;
    }
    return outcome;
}

static enum visit_state propose_batch(struct home *home, struct visit *visit)
{
    enum visit_state state = home_propose(home, visit, visit->message->bulk);
    if (state != VISIT_PROPOSED)
        return state;
    const Disk__Command *command = visit->command;
    struct tenant *tenant = tenants_find(home, command->client, visit->request->tenure);
    for (size_t i = 0; i < command->batch->n_objects; i++) {
        const Disk__ObjectEdit *edit = command->batch->objects[i];
        tokens_begin_change(home, command->client, edit->object);
        if (edit->created && tenant)
            tokens_install(home, tenant, edit->object, TOKEN_EXCLUSIVE);
    }
    return state;
}

static enum visit_state admit_batch(struct home *home, struct visit *visit)
{
    struct session session;
    session_load(&session, &home->replica->records, visit->command->client);
    Disk__Outcome outcome = session_outcome(&session, visit->command->batch->number);
    if (outcome != DISK__OUTCOME__OUTCOME_PENDING)
        return answer_outcome(home, visit, outcome);
    if (join_proposal(home, visit))
        return VISIT_ANSWERED;
    /* The session that knew its outcome may have been dropped, and another begun. */
    if (visit->request->age_ms > home->homes->options.session_kept_ms / 2)
        return refuse(home, visit, DISK__OUTCOME__OUTCOME_FORGOTTEN);
    if (home->unreclaimed > 0)
        return VISIT_WAITS;
    if (visit->request->needs_space && !space_admits(home->homes->server->space, HALF_RECORDS,
                                                     g_bytes_get_size(visit->message->bulk), false))
        return refuse(home, visit, DISK__OUTCOME__OUTCOME_NO_SPACE);
    outcome = clear_way(home, visit);
    if (outcome == DISK__OUTCOME__OUTCOME_PENDING)
        return VISIT_WAITS;
    return outcome == DISK__OUTCOME__OUTCOME_DONE ? propose_batch(home, visit) : refuse(home, visit, outcome);
}

static bool parse_command(const struct home *home, struct visit *visit)
{
    struct slice packed = slice_of_bytes(visit->message->bulk);
    if (packed.size == 0 || packed.size > GROUP_COMMAND_MAX)
        return false;
    const Disk__Command *command = visit->command = protobuf_unpack(&disk__command__descriptor, packed);
    return command && command_is_valid(command, home->partition);
}

enum visit_state home_command(struct home *home, struct visit *visit)
{
    if (!visit->command && !parse_command(home, visit))
        return home_answer_status(home, visit, WIRE__HOME_STATUS__HOME_STATUS_INVALID);
    if (visit->command->action_case == DISK__COMMAND__ACTION_BATCH)
        return admit_batch(home, visit);
    return home_propose(home, visit, visit->message->bulk);
}

void home_batch_applied(struct home *home, const Disk__Batch *batch)
{
    for (size_t i = 0; i < batch->n_objects; i++)
        tokens_end_change(home, batch->objects[i]->object);
}
