/* Asks the nodes. This is apart from survey.c so that what only reads a survey needs no network. */
#include "node/survey.h"

struct asking {
    struct host *host;
    struct survey *survey;
    unsigned open;
    struct condition done;
};

static void on_report(void *context, struct message *message)
{
    struct asking *asking = context;
    if (message) {
        survey_add(asking->survey, message->from, g_steal_pointer(&message->body));
        message_free(message);
    }
    if (--asking->open == 0)
        condition_wake_all(asking->host, &asking->done);
}

struct survey *survey_take_from(struct host *host, struct catalog *catalog,
                                bool (*asks)(const void *context, uint64_t node), const void *context)
{
    struct asking asking = {.host = host, .survey = survey_new(catalog)};
    Wire__ReportRequest body = WIRE__REPORT_REQUEST__INIT;
    host_lock(asking.host);
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const struct catalog_node *node = catalog->nodes->pdata[i];
        uint64_t id = node->member.node;
        if (!asks(context, id))
            continue;
        struct request request = {.to = id,
                                  .kind = WIRE__NODE_KIND__NODE_KIND_REPORT,
                                  .body = &body,
                                  .reply_type = &wire__node_report__descriptor,
                                  .timeout_ms = SURVEY_ANSWER_MS};
        host_request(asking.host, &request, on_report, &asking);
        asking.open++;
    }
    while (asking.open > 0)
        condition_wait(asking.host, &asking.done, SURVEY_ANSWER_MS);
    host_unlock(asking.host);
    return asking.survey;
}

static bool was_not_silent(const void *context, uint64_t node)
{
    const struct survey *earlier = context;
    return !earlier || !catalog_find_node(earlier->catalog, node) || survey_report(earlier, node);
}

struct survey *survey_take(struct client *client, const struct survey *skip_silent)
{
    g_autoptr(catalog_t) catalog = client_catalog(client);
    return survey_take_from(client_host(client), catalog, was_not_silent, skip_silent);
}
