/* Terms, pre-votes (here: polls) and votes. No term or vote is sent before it is durable. */
#include "table/catch_up.h"

enum {
    STAGGERS_PER_TICK = 4,
    /* A timer that fires a tick late shows that this node stood still, and heartbeats may be waiting. */
    EXCUSE_TICKS = 2,
};

static void election_is_due(void *context);

static void start_timer(struct group *group, uint64_t delay_ms)
{
    group->election.due_ms = raft_now(group) + delay_ms;
    timer_start(group->groups->host, &group->election.timer, delay_ms, election_is_due, group);
}

void raft_await_home(struct group *group, uint64_t silence_ms)
{
    uint64_t now = raft_now(group);
    if (group->refuse_votes_until_ms > now + silence_ms)
        silence_ms = group->refuse_votes_until_ms - now;
    const struct seat *seat = membership_find(&group->latest, raft_self(group));
    uint64_t rank = seat ? (uint64_t)(seat - group->latest.seats) : 0;
    uint64_t stagger_ms = raft_tick_ms(group->groups) / STAGGERS_PER_TICK;
    group->election.excused = false;
    /* The first stagger lets the others' promises run out too. */
    start_timer(group, silence_ms + (1 + rank) * stagger_ms + host_random(group->groups->host) % stagger_ms);
}

void raft_campaign_soon(struct group *group)
{
    group->election.excused = true;
    start_timer(group, 0);
}

static void await_retry(struct group *group)
{
    raft_await_home(group, raft_tick_ms(group->groups) / 2);
}

static void cast_vote(struct group *group, struct member member)
{
    group->voted_for = member;
    group->vote_sync = group->groups->syncs_started + 1;
    raft_save_vote(group);
}

static void enter_term(struct group *group, uint64_t term, struct member vote)
{
    group->term = term;
    group->following = (struct following){0};
    group->election.owes_vote = false;
    catch_up_abandon(group);
    cast_vote(group, vote);
}

void raft_step_down(struct group *group, uint64_t term)
{
    if (group->role == ROLE_LEADER) {
        raft_stop_leading(group);
        raft_await_home(group, raft_lease_ms(group->groups));
    }
    group->role = ROLE_FOLLOWER;
    group->election.poll = 0;
    group->election.owes_requests = false;
    if (generation_of(term) > generation_of(group->term) && !raft_is_empty(group)) {
        group->remnant = raft_remnant(group);
        raft_drop_log(group);
        group->whole = false;
    }
    if (term > group->term)
        enter_term(group, term, (struct member){0});
}

/* ---- Campaigning ---- */

/* A voter whose removal is not yet committed may be the only one that holds that entry. Its own vote is
 * bound by an erased log, like any other that it gives. */
static bool may_campaign(const struct group *group)
{
    return group->whole && !group->distrusted &&
           !position_is_before(raft_log_last(&group->log), group->erased) &&
           (membership_has_voter(&group->latest, raft_self(group)) ||
            membership_has_voter(&group->settled, raft_self(group)));
}

/* Returns whether the ballot now holds a majority. */
static bool count_vote(const struct group *group, struct ballot *ballot, struct member voter)
{
    bool counted = false;
    for (unsigned i = 0; i < ballot->count; i++)
        counted |= ballot->nodes[i] == voter.node;
    if (!counted && membership_has_voter(&group->latest, voter))
        ballot->nodes[ballot->count++] = voter.node;
    return ballot->count >= membership_quorum(&group->latest);
}

static void request_votes(struct group *group, uint64_t poll)
{
    struct position last = raft_log_last(&group->log);
    Wire__GroupVoteRequest request = WIRE__GROUP_VOTE_REQUEST__INIT;
    request.last_index = last.index;
    request.last_term = last.term;
    request.poll = poll;
    request.handed_over = poll == 0 && group->election.handed_over;
    for (unsigned i = 0; i < group->latest.voters; i++) {
        struct member voter = group->latest.seats[i].member;
        Wire__GroupHeader header = raft_header(group, voter);
        request.header = &header;
        if (voter.node != raft_self(group).node)
            raft_send(group, voter.node, WIRE__GROUP_KIND__GROUP_KIND_VOTE_REQUEST, &request, NULL);
    }
}

static void campaign(struct group *group, bool handed_over)
{
    enter_term(group, group->term + 1, raft_self(group));
    group->role = ROLE_CANDIDATE;
    group->election.poll = 0;
    group->election.voted.count = 0;
    group->election.handed_over = handed_over;
    group->election.owes_requests = true;
    await_retry(group);
}

void raft_succeed_parent(struct group *group)
{
    if (!may_campaign(group))
        return;
    group->election.succeeding_until_ms = raft_now(group) + raft_tick_ms(group->groups);
    campaign(group, false);
}

/* A candidate stays one while it polls, so votes that a slow disk held up still count. */
static void start_poll(struct group *group)
{
    struct election *election = &group->election;
    if (election->poll == 0) {
        election->poll = host_random(group->groups->host) | 1;
        election->polled.count = 0;
    }
    if (count_vote(group, &election->polled, raft_self(group)))
        campaign(group, false);
    else
        request_votes(group, election->poll);
}

static void election_is_due(void *context)
{
    struct group *group = context;
    uint64_t tick_ms = raft_tick_ms(group->groups);
    if (group->groups->broken || raft_is_empty(group))
        return;
    if (!group->election.excused && raft_now(group) > group->election.due_ms + tick_ms) {
        raft_await_home(group, EXCUSE_TICKS * tick_ms);
        group->election.excused = true;
        return;
    }
    group->following.leader = (struct member){0};
    if (!may_campaign(group)) {
        raft_await_home(group, raft_lease_ms(group->groups));
        return;
    }
    await_retry(group);
    /* A sole voter reveals its term to nobody by polling. */
    if (!group->election.owes_requests && (raft_vote_is_durable(group) || raft_is_sole_voter(group)))
        start_poll(group);
}

void raft_on_take_over(void *context, struct message *message)
{
    const Wire__GroupNotice *notice = message->body;
    struct member sender;
    struct group *group = raft_addressee(context, message->from, notice->header, false, &sender);
    if (group && notice->header->term == group->term && group->role == ROLE_FOLLOWER && may_campaign(group))
        campaign(group, true);
    message_free(message);
}

static void receive_vote(struct group *group, struct member voter, const Wire__GroupVote *vote)
{
    struct election *election = &group->election;
    if (vote->header->term > group->term) {
        raft_step_down(group, vote->header->term);
    } else if (!vote->granted || !may_campaign(group)) {
        return;
    } else if (vote->poll != 0) {
        if (vote->poll == election->poll && count_vote(group, &election->polled, voter))
            campaign(group, false);
    } else if (group->role == ROLE_CANDIDATE && vote->header->term == group->term &&
               !election->owes_requests && count_vote(group, &election->voted, voter)) {
        raft_lead(group);
    }
}

void raft_on_vote(void *context, struct message *message)
{
    const Wire__GroupVote *vote = message->body;
    struct member sender;
    struct group *group = raft_addressee(context, message->from, vote->header, false, &sender);
    if (group)
        receive_vote(group, sender, vote);
    message_free(message);
}

/* ---- Voting ---- */

static void send_vote(struct group *group, struct member candidate, uint64_t poll, bool granted)
{
    if (!raft_vote_is_durable(group))
        return;
    Wire__GroupHeader header = raft_header(group, candidate);
    Wire__GroupVote vote = WIRE__GROUP_VOTE__INIT;
    vote.header = &header;
    vote.poll = poll;
    vote.granted = granted;
    raft_send(group, candidate.node, WIRE__GROUP_KIND__GROUP_KIND_VOTE, &vote, NULL);
}

static void consider_request(struct group *group, struct member candidate,
                             const Wire__GroupVoteRequest *request)
{
    uint64_t term = request->header->term;
    if (term < group->term) {
        send_vote(group, candidate, request->poll, false);
        return;
    }
    bool has_home = group->role == ROLE_LEADER || raft_now(group) < group->refuse_votes_until_ms;
    if (has_home && !request->handed_over)
        return;
    struct position last = {request->last_index, request->last_term};
    bool is_up_to_date =
        !position_is_before(last, raft_log_last(&group->log)) && !position_is_before(last, group->erased);
    if (request->poll != 0) {
        if (is_up_to_date)
            send_vote(group, candidate, request->poll, true);
        return;
    }
    if (term > group->term)
        raft_step_down(group, term);
    if (!is_up_to_date || group->role != ROLE_FOLLOWER)
        return;
    if (group->voted_for.node == 0)
        cast_vote(group, candidate);
    if (member_equal(group->voted_for, candidate)) {
        group->election.poll = 0;
        group->election.owes_vote = !raft_vote_is_durable(group);
        send_vote(group, candidate, 0, true);
        raft_await_home(group, raft_lease_ms(group->groups) / 2);
    }
}

/* A founder that has not been told of the group yet votes as an empty member. */
void raft_on_vote_request(void *context, struct message *message)
{
    const Wire__GroupVoteRequest *request = message->body;
    struct member sender;
    struct group *group = raft_addressee(context, message->from, request->header, true, &sender);
    if (group)
        consider_request(group, sender, request);
    message_free(message);
}

void raft_election_synced(struct group *group)
{
    struct election *election = &group->election;
    if (!raft_vote_is_durable(group))
        return;
    if (election->owes_vote)
        send_vote(group, group->voted_for, 0, true);
    election->owes_vote = false;
    if (!election->owes_requests)
        return;
    election->owes_requests = false;
    if (count_vote(group, &election->voted, raft_self(group))) {
        raft_lead(group);
    } else {
        request_votes(group, 0);
        await_retry(group);
    }
}
