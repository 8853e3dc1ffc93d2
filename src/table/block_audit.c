#include "table/block_audit.h"

#include <errno.h>

#include "proto/block.pb-c.h"
#include "table/block_client_i.h"

enum { AUDIT_TIMEOUT_MS = 20000 };

struct answer {
    struct poll *poll;
    struct block_ask ask;
    struct message *reply;
};

/* One question to all members of a group. */
struct poll {
    struct block_client *client;
    struct call *call;
    struct condition changed;
    struct block_route route;
    struct answer answers[GROUP_MEMBERS_MAX];
    unsigned unanswered;
};

static void on_reply(void *context, struct message *reply)
{
    struct answer *answer = context;
    answer->reply = reply;
    answer->poll->unanswered--;
    condition_wake_all(answer->poll->client->host, &answer->poll->changed);
}

static void on_stalled(void *context)
{
    block_ask_cancel(&((struct answer *)context)->ask);
    on_reply(context, NULL);
}

static void forget_answers(struct poll *poll)
{
    for (unsigned i = 0; i < GROUP_MEMBERS_MAX; i++) {
        block_ask_cancel(&poll->answers[i].ask);
        g_clear_pointer(&poll->answers[i].reply, message_free);
    }
}

/* NULL unless a member answered. */
static const Wire__BlockAudited *answer_at(const struct poll *poll, unsigned index)
{
    const struct message *reply = poll->answers[index].reply;
    const Wire__BlockAudited *body = reply ? reply->body : NULL;
    return body && body->status == WIRE__BLOCK_STATUS__BLOCK_STATUS_OK ? body : NULL;
}

static int ask_all(struct poll *poll, const Wire__BlockAudit *body)
{
    struct block_client *client = poll->client;
    forget_answers(poll);
    poll->unanswered = poll->route.count;
    for (unsigned i = 0; i < poll->route.count; i++) {
        struct answer *answer = &poll->answers[i];
        *answer = (struct answer){poll, {.done = on_reply, .stalled = on_stalled, .context = answer}, NULL};
        block_ask_send(client->peers, &answer->ask,
                       &(struct request){.to = poll->route.nodes[i],
                                         .kind = WIRE__BLOCK_KIND__BLOCK_KIND_AUDIT,
                                         .body = body,
                                         .reply_type = &wire__block_audited__descriptor,
                                         .timeout_ms = AUDIT_TIMEOUT_MS});
    }
    int rc = 0;
    while (rc == 0 && poll->unanswered > 0)
        rc = condition_wait_call(client->host, &poll->changed, poll->call, client->settings->timeout_ms);
    return rc;
}

static int find_route(struct poll *poll, const struct block_id *id)
{
    struct block_name name = block_name_of(poll->client->table, id);
    block_client_route(poll->client, &name, 0, &poll->route);
    return poll->route.partition != 0 ? 0
                                      : error_set(&poll->call->error, ESTALE, "the table has been removed");
}

/* Returns EAGAIN when the group is not where the route has it, or no member answered. */
static int ask_group(struct poll *poll, Wire__BlockAudit *body)
{
    struct block_client *client = poll->client;
    body->partition = poll->route.partition;
    int rc = ask_all(poll, body);
    bool any_answered = false;
    for (unsigned i = 0; i < poll->route.count && rc == 0; i++) {
        if (poll->answers[i].reply)
            group_map_learn_wire(client->map,
                                 ((const Wire__BlockAudited *)poll->answers[i].reply->body)->hint);
        any_answered |= answer_at(poll, i) != NULL;
    }
    uint64_t partition =
        group_map_locate(client->map, client->table, HALF_BLOCKS, partition_first_prefix(body->partition));
    if (rc == 0 &&
        (partition != body->partition || group_map_get(client->map, partition)->epoch != poll->route.epoch))
        return EAGAIN;
    if (rc == 0 && !any_answered) {
        group_map_doubt(client->map, partition);
        rc = condition_wait_call(client->host, &poll->changed, poll->call, client->settings->timeout_ms);
    }
    if (rc != 0)
        return error_wrap(&poll->call->error, "ask the nodes about their blocks");
    if (any_answered)
        poll->call->waiting_since_ms = 0; /* The timeout is for each question. */
    return any_answered ? 0 : EAGAIN;
}

static gint compare_ids(gconstpointer a, gconstpointer b)
{
    return memcmp(a, b, BLOCK_ID_SIZE);
}

/* Adds a member's page, and lowers `*last` to where the page ends if there is more. */
static void add_page(const Wire__BlockAudited *page, const struct block_id *after, struct block_id *last,
                     GArray *all)
{
    struct block_id greatest = *after;
    for (size_t i = 0; i < page->n_blocks; i++) {
        const Wire__BlockListed *listed = page->blocks[i];
        if (listed->id.len != BLOCK_ID_SIZE || compare_ids(listed->id.data, &greatest) <= 0)
            continue;
        greatest = *(const struct block_id *)listed->id.data;
        struct block_found found = {greatest, listed->length, listed->owner, listed->known_ms};
        g_array_append_val(all, found);
    }
    if (page->has_more && compare_ids(&greatest, after) > 0 && compare_ids(&greatest, last) < 0)
        *last = greatest;
}

static void merge_pages(const struct poll *poll, struct block_cursor *cursor, GArray *found)
{
    struct block_id last;
    memset(&last, 0xff, sizeof last);
    struct block_id last_of_all = last;
    put_be32(last.bytes, (partition_end_prefix(poll->route.partition) - 1) << 8 | 0xff);
    g_autoptr(GArray) all = g_array_new(false, false, sizeof(struct block_found));
    for (unsigned i = 0; i < poll->route.count; i++)
        if (answer_at(poll, i))
            add_page(answer_at(poll, i), &cursor->after, &last, all);
    g_array_sort(all, compare_ids);
    struct block_found *previous = NULL;
    for (guint i = 0; i < all->len; i++) {
        const struct block_found *block = &g_array_index(all, struct block_found, i);
        if (previous && block_id_equal(&previous->id, &block->id)) {
            previous->known_ms = MAX(previous->known_ms, block->known_ms);
        } else if (compare_ids(&block->id, &last) <= 0) {
            g_array_append_vals(found, block, 1);
            previous = &g_array_index(found, struct block_found, found->len - 1);
        }
    }
    *cursor = (struct block_cursor){last, block_id_equal(&last, &last_of_all)};
}

int block_audit_list(struct block_client *client, struct call *call, struct block_cursor *cursor,
                     GArray *found)
{
    struct block_id next = cursor->after;
    for (size_t i = BLOCK_ID_SIZE; i-- > 0 && ++next.bytes[i] == 0;)
        continue;
    Wire__BlockAudit body = WIRE__BLOCK_AUDIT__INIT;
    body.after = field_of_slice(slice_of(&cursor->after, BLOCK_ID_SIZE));
    struct poll poll = {.client = client, .call = call};
    host_lock(client->host);
    int rc = cursor->is_at_end ? 0 : EAGAIN;
    while (rc == EAGAIN) {
        rc = find_route(&poll, &next);
        if (rc == 0)
            rc = ask_group(&poll, &body);
        if (rc == 0)
            merge_pages(&poll, cursor, found);
    }
    forget_answers(&poll);
    host_unlock(client->host);
    return rc;
}
