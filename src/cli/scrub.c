#include <inttypes.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "cli/cli.h"
#include "fs/paths.h"
#include "proto/scrub.pb-c.h"

enum { ANSWER_MS = 2000, SILENCE_MS_MAX = 5000, PAUSE_MIN_MS = 20, PAUSE_MAX_MS = 1000 };

struct target {
    struct scrub *scrub;
    const struct catalog_node *node;
    struct message *reply; /* The latest; NULL before the first, and once the node is given up. */
    uint64_t heard_ms;
    bool is_given_up;
};

struct scrub {
    struct client *client;
    struct catalog *catalog;
    struct target *targets; /* One for each node of the catalog. */
    unsigned open;
    struct condition answered;

    /* For the paths, of one volume at a time. They share a call, and so one timeout. */
    uint32_t table_id;
    struct table *table;
    struct paths *paths;
    struct call call;
};

struct totals {
    uint64_t bytes, total_bytes, blocks, records, mended, damaged;
    unsigned running, silent;
};

static const Wire__ScrubReply *progress_of(const struct target *target)
{
    return target->reply ? target->reply->body : NULL;
}

static bool is_over(const struct target *target)
{
    return target->is_given_up ||
           (target->reply && progress_of(target)->state == WIRE__SCRUB_REPLY__STATE__FINISHED);
}

static void on_reply(void *context, struct message *message)
{
    struct target *target = context;
    target->is_given_up = !message && clock_now_ms() - target->heard_ms >= SILENCE_MS_MAX;
    if (message || target->is_given_up) {
        g_clear_pointer(&target->reply, message_free);
        target->reply = message;
        target->heard_ms = clock_now_ms();
    }
    if (--target->scrub->open == 0)
        condition_wake_all(client_host(target->scrub->client), &target->scrub->answered);
}

static void ask_nodes(struct scrub *scrub)
{
    struct host *host = client_host(scrub->client);
    host_lock(host);
    for (unsigned i = 0; i < scrub->catalog->nodes->len; i++) {
        struct target *target = &scrub->targets[i];
        if (is_over(target))
            continue;
        Wire__ScrubRequest body = WIRE__SCRUB_REQUEST__INIT;
        body.start = !target->reply || progress_of(target)->state == WIRE__SCRUB_REPLY__STATE__NOT_ASKED;
        struct request request = {.to = target->node->member.node,
                                  .kind = WIRE__SCRUB_KIND__SCRUB_KIND_ASK,
                                  .body = &body,
                                  .reply_type = &wire__scrub_reply__descriptor,
                                  .timeout_ms = ANSWER_MS};
        host_request(host, &request, on_reply, target);
        scrub->open++;
    }
    while (scrub->open > 0)
        condition_wait(host, &scrub->answered, ANSWER_MS);
    host_unlock(host);
}

/* One that has never run holds nothing. */
static bool is_missed(const struct target *target)
{
    return target->is_given_up && target->node->member.incarnation != 0;
}

static struct totals add_up(const struct scrub *scrub)
{
    struct totals totals = {0};
    for (unsigned i = 0; i < scrub->catalog->nodes->len; i++) {
        const Wire__ScrubReply *progress = progress_of(&scrub->targets[i]);
        totals.running += !is_over(&scrub->targets[i]);
        totals.silent += is_missed(&scrub->targets[i]);
        if (!progress)
            continue;
        totals.bytes += progress->bytes;
        totals.total_bytes += MAX(progress->total_bytes, progress->bytes);
        totals.blocks += progress->blocks;
        totals.records += progress->records;
        totals.mended += progress->mended;
        totals.damaged += progress->damaged;
    }
    return totals;
}

static struct totals follow(struct scrub *scrub)
{
    uint64_t start_ms = clock_now_ms();
    for (;;) {
        ask_nodes(scrub);
        struct totals totals = add_up(scrub);
        if (totals.running == 0) {
            cli_progress(NULL);
            return totals;
        }
        g_autofree char *text = g_strdup_printf(
            "Scrubbing: %s of %s, %" PRIu64 " mended, %" PRIu64 " damaged", size_format(totals.bytes).text,
            size_format(totals.total_bytes).text, totals.mended, totals.damaged);
        cli_progress(text);
        host_sleep(client_host(scrub->client),
                   CLAMP((clock_now_ms() - start_ms) / 10, PAUSE_MIN_MS, PAUSE_MAX_MS));
    }
}

/* ---- The report ---- */

static void close_volume(struct scrub *scrub)
{
    g_clear_pointer(&scrub->paths, paths_free);
    g_clear_pointer(&scrub->table, table_close);
}

/* Escaped. The caller frees it. */
static char *find_path(struct scrub *scrub, const Wire__ScrubDamage *damage)
{
    if (scrub->table_id != damage->table) {
        close_volume(scrub);
        scrub->table_id = damage->table;
        scrub->table = table_open(&(struct table_options){.host = client_host(scrub->client),
                                                          .map = client_map(scrub->client),
                                                          .settings = client_settings(scrub->client),
                                                          .id = damage->table});
        scrub->paths = paths_new(scrub->table);
    }
    g_autofree char *path = paths_find(scrub->paths, &scrub->call, damage->owner);
    return log_escape(path);
}

static json_t *describe_damage(struct scrub *scrub, const struct target *target,
                               const Wire__ScrubDamage *damage)
{
    const struct catalog_table *table = catalog_find_table(scrub->catalog, damage->table);
    g_autofree char *inode = damage->owner != 0 ? g_strdup_printf("%" PRIu64, damage->owner) : NULL;
    bool in_volume = table && damage->table != CATALOG_TABLE;
    /* A home that met a damaged record with no other copy would stop its node. */
    g_autofree char *path = in_volume && inode && !damage->is_record ? find_path(scrub, damage) : NULL;
    return json_pack("{s:s, s:s?, s:s, s:s?, s:s?}", "node", target->node->name, "volume",
                     in_volume ? table->name : NULL, "kind", damage->is_record ? "record" : "block", "inode",
                     inode, "path", path);
}

static json_t *describe(struct scrub *scrub, const struct totals *totals)
{
    json_t *damages = json_array();
    json_t *silent = json_array();
    for (unsigned i = 0; i < scrub->catalog->nodes->len; i++) {
        const struct target *target = &scrub->targets[i];
        if (is_missed(target))
            json_array_append_new(silent, json_string(target->node->name));
        for (size_t j = 0; target->reply && j < progress_of(target)->n_damages; j++)
            json_array_append_new(damages, describe_damage(scrub, target, progress_of(target)->damages[j]));
    }
    close_volume(scrub);
    return json_pack("{s:I, s:I, s:I, s:I, s:I, s:o, s:o}", "bytes", (json_int_t)totals->bytes, "blocks",
                     (json_int_t)totals->blocks, "records", (json_int_t)totals->records, "mended",
                     (json_int_t)totals->mended, "damaged", (json_int_t)totals->damaged, "damages", damages,
                     "silent_nodes", silent);
}

static const char *text_at(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "-";
}

static void print_for_people(const json_t *report, const struct totals *totals)
{
    printf("Read %s, in %" PRIu64 " copies of blocks and %" PRIu64 " of records: %" PRIu64 " mended, %" PRIu64
           " still damaged.\n",
           size_format(totals->bytes).text, totals->blocks, totals->records, totals->mended, totals->damaged);
    const json_t *damages = json_object_get(report, "damages");
    g_autoptr(GString) lines = g_string_new("NODE\tKIND\tVOLUME\tINODE\tPATH\n");
    for (size_t i = 0; i < json_array_size(damages); i++) {
        const json_t *damage = json_array_get(damages, i);
        g_string_append_printf(lines, "%s\t%s\t%s\t%s\t%s\n", text_at(damage, "node"),
                               text_at(damage, "kind"), text_at(damage, "volume"), text_at(damage, "inode"),
                               text_at(damage, "path"));
    }
    if (json_array_size(damages) > 0)
        cli_print_columns(lines->str);
}

static int conclude(const struct totals *totals)
{
    if (totals->damaged > 0)
        return cli_fail("%" PRIu64
                        " damaged %s could not be mended; bring back any node that is down and scrub "
                        "again, or restore those files from a backup",
                        totals->damaged, totals->damaged == 1 ? "copy" : "copies");
    if (totals->silent > 0)
        return cli_fail("%u %s not scrubbed, for want of an answer; `shoal status` says what to do",
                        totals->silent, totals->silent == 1 ? "node was" : "nodes were");
    return EXIT_DONE;
}

static int run(struct cli *cli)
{
    cli_parse(cli, NULL);
    struct scrub scrub = {0};
    int status = cli_connect(cli, NULL, &scrub.client);
    if (status != EXIT_DONE)
        return status;
    scrub.catalog = client_catalog(scrub.client);
    unsigned count = scrub.catalog->nodes->len;
    scrub.targets = g_new(struct target, count);
    for (unsigned i = 0; i < count; i++)
        scrub.targets[i] =
            (struct target){&scrub, scrub.catalog->nodes->pdata[i], .heard_ms = clock_now_ms()};

    struct totals totals = follow(&scrub);
    json_t *report = describe(&scrub, &totals);
    if (cli->json) {
        cli_print_json(report);
    } else {
        print_for_people(report, &totals);
        json_decref(report);
    }

    for (unsigned i = 0; i < count; i++)
        g_clear_pointer(&scrub.targets[i].reply, message_free);
    g_free(scrub.targets);
    catalog_unref(scrub.catalog);
    client_close(scrub.client);
    return conclude(&totals);
}

const struct command command_scrub = {
    .name = "scrub",
    .arguments = "",
    .summary = "Verify every stored byte now, and mend bad copies",
    .details =
        "Each node reads all its records and blocks, and replaces damaged copies with sound ones from\n"
        "other nodes. It fails if damage remains, or if a node does not answer. The nodes go on if the\n"
        "command is interrupted. They also do this by themselves, slowly, once in scrub-every.",
    .example = "shoal scrub --ticket ticket",
    .flags = COMMAND_TICKET | COMMAND_JSON,
    .run = run,
};
