/* Addressing the members of groups, and gathering what many groups say to one node into one message. */
#include "table/catch_up.h"

struct pulse {
    uint64_t node;
    GPtrArray *beats, *statuses;
};

static Wire__GroupHeader header_of(const struct groups *groups, uint64_t partition, uint64_t term,
                                   struct member to)
{
    Wire__GroupHeader header = WIRE__GROUP_HEADER__INIT;
    header.partition = partition;
    header.term = term;
    header.from_incarnation = groups->options.self.incarnation;
    header.to_incarnation = to.incarnation;
    return header;
}

Wire__GroupHeader raft_header(const struct group *group, struct member to)
{
    return header_of(group->groups, group->partition, group->term, to);
}

bool raft_heeds(const struct groups *groups, uint64_t from, const Wire__GroupHeader *header)
{
    return !groups->broken && header && from != 0 && from != groups->options.self.node &&
           !groups_is_barred(groups, from) && header->term <= COUNT_MAX &&
           partition_is_valid(header->partition);
}

struct group *raft_addressee(struct groups *groups, uint64_t from, const Wire__GroupHeader *header,
                             bool create, struct member *sender)
{
    if (!raft_heeds(groups, from, header) || header->to_incarnation != groups->options.self.incarnation)
        return NULL;
    *sender = (struct member){from, header->from_incarnation};
    struct group *group = groups_find(groups, header->partition);
    if (group || raft_redirect(groups, header->partition, *sender))
        return group;
    return create ? raft_obtain(groups, header->partition) : raft_find(groups, header->partition);
}

void raft_send(struct group *group, uint64_t to, Wire__GroupKind kind, const void *body, GBytes *bulk)
{
    if (!group->groups->broken)
        host_send(group->groups->host, to, kind, body, bulk);
}

void raft_send_notice(struct groups *groups, uint64_t partition, struct member to, Wire__GroupKind kind,
                      struct position position)
{
    Wire__GroupHeader header = header_of(groups, partition, 0, to);
    Wire__GroupNotice notice = WIRE__GROUP_NOTICE__INIT;
    notice.header = &header;
    notice.index = position.index;
    notice.index_term = position.term;
    if (!groups->broken)
        host_send(groups->host, to.node, kind, &notice, NULL);
}

/* ---- Pulses ---- */

static void pulse_free(gpointer data)
{
    struct pulse *pulse = data;
    g_ptr_array_unref(pulse->beats);
    g_ptr_array_unref(pulse->statuses);
    g_free(pulse);
}

GTree *raft_pulses_new(void)
{
    return g_tree_new_full(raft_compare_ids, NULL, NULL, pulse_free);
}

static struct pulse *pulse_for(struct groups *groups, uint64_t node)
{
    struct pulse *pulse = g_tree_lookup(groups->pulses, &node);
    if (!pulse) {
        pulse = g_new(struct pulse, 1);
        *pulse = (struct pulse){node, g_ptr_array_new_with_free_func(g_free),
                                g_ptr_array_new_with_free_func(g_free)};
        g_tree_insert(groups->pulses, &pulse->node, pulse);
    }
    raft_want_turn(groups);
    return pulse;
}

void raft_queue_beat(struct group *group, struct member to, const Wire__GroupBeat *beat)
{
    struct queued_beat {
        Wire__GroupBeat beat;
        Wire__GroupHeader header;
    } *queued = g_new(struct queued_beat, 1);
    *queued = (struct queued_beat){*beat, raft_header(group, to)};
    queued->beat.header = &queued->header;
    g_ptr_array_add(pulse_for(group->groups, to.node)->beats, queued);
}

void raft_queue_status(struct group *group, struct member to, const Wire__GroupStatus *status)
{
    struct queued_status {
        Wire__GroupStatus status;
        Wire__GroupHeader header;
    } *queued = g_new(struct queued_status, 1);
    *queued = (struct queued_status){*status, raft_header(group, to)};
    queued->status.header = &queued->header;
    g_ptr_array_add(pulse_for(group->groups, to.node)->statuses, queued);
}

void raft_send_pulses(struct groups *groups)
{
    for (GTreeNode *node = g_tree_node_first(groups->pulses); node && !groups->broken;
         node = g_tree_node_next(node)) {
        const struct pulse *pulse = g_tree_node_value(node);
        Wire__GroupPulse wire = WIRE__GROUP_PULSE__INIT;
        wire.n_beats = pulse->beats->len;
        wire.beats = (Wire__GroupBeat **)pulse->beats->pdata;
        wire.n_statuses = pulse->statuses->len;
        wire.statuses = (Wire__GroupStatus **)pulse->statuses->pdata;
        host_send(groups->host, pulse->node, WIRE__GROUP_KIND__GROUP_KIND_PULSE, &wire, NULL);
    }
    g_tree_remove_all(groups->pulses);
}

static void on_pulse(void *context, struct message *message)
{
    const Wire__GroupPulse *pulse = message->body;
    for (size_t i = 0; i < pulse->n_beats; i++)
        raft_on_beat(context, message->from, pulse->beats[i]);
    for (size_t i = 0; i < pulse->n_statuses; i++)
        raft_on_status(context, message->from, pulse->statuses[i]);
    message_free(message);
}

void raft_listen(struct groups *groups, bool listen)
{
    static const struct {
        Wire__GroupKind kind;
        const ProtobufCMessageDescriptor *type;
        host_handler *handler;
    } handlers[] = {
        {WIRE__GROUP_KIND__GROUP_KIND_PULSE, &wire__group_pulse__descriptor, on_pulse},
        {WIRE__GROUP_KIND__GROUP_KIND_APPEND, &wire__group_append__descriptor, raft_on_append},
        {WIRE__GROUP_KIND__GROUP_KIND_VOTE_REQUEST, &wire__group_vote_request__descriptor,
         raft_on_vote_request},
        {WIRE__GROUP_KIND__GROUP_KIND_VOTE, &wire__group_vote__descriptor, raft_on_vote},
        {WIRE__GROUP_KIND__GROUP_KIND_TAKE_OVER, &wire__group_notice__descriptor, raft_on_take_over},
        {WIRE__GROUP_KIND__GROUP_KIND_INQUIRY, &wire__group_notice__descriptor, raft_on_inquiry},
        {WIRE__GROUP_KIND__GROUP_KIND_DISMISSAL, &wire__group_notice__descriptor, raft_on_dismissal},
        {WIRE__GROUP_KIND__GROUP_KIND_OFFER, &wire__group_offer__descriptor, catch_up_on_offer},
        {WIRE__GROUP_KIND__GROUP_KIND_QUESTION, &wire__group_question__descriptor, catch_up_on_question},
        {WIRE__GROUP_KIND__GROUP_KIND_ANSWER, &wire__group_answer__descriptor, catch_up_on_answer},
        {WIRE__GROUP_KIND__GROUP_KIND_SPLIT, &wire__group_notice__descriptor, raft_on_split},
        {WIRE__GROUP_KIND__GROUP_KIND_SURVEY, &wire__group_survey__descriptor, raft_on_survey},
        {WIRE__GROUP_KIND__GROUP_KIND_REFORM, &wire__group_reform__descriptor, raft_on_reform},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(handlers); i++)
        host_handle(groups->host, handlers[i].kind, handlers[i].type, listen ? handlers[i].handler : NULL,
                    groups);
}
