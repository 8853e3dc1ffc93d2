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

struct survey *survey_take(struct client *client, const struct survey *skip_silent)
{
    g_autoptr(catalog_t) catalog = client_catalog(client);
    struct asking asking = {.host = client_host(client), .survey = survey_new(catalog)};
    Wire__ReportRequest body = WIRE__REPORT_REQUEST__INIT;
    host_lock(asking.host);
    for (unsigned i = 0; i < catalog->nodes->len; i++) {
        const struct catalog_node *node = catalog->nodes->pdata[i];
        uint64_t id = node->member.node;
        if (skip_silent && catalog_find_node(skip_silent->catalog, id) && !survey_report(skip_silent, id))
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
