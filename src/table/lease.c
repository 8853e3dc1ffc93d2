/* Staying on record at the home of each partition, and reclaiming tokens from a new one. */
#include "table/client.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/protobuf.h"
#include "cluster/catalog.h"
#include "table/group.h"
#include "table/session.h"

enum {
    RENEWALS_PER_LEASE = 8,
    DRIFT_SHARE = 8, /* This fraction of a lease is not used, since the home's clock may run faster. */
    RENEW_MS_MAX = 2000,
};

static void renew(void *context);

bool lease_is_running(const struct lease *lease)
{
    return host_now_ms(lease->table->host) < lease->valid_until_ms;
}

static void drop_claims(struct lease *lease)
{
    g_free(lease->claims.objects);
    g_free(lease->claims.levels.data);
    wire__token_list__init(&lease->claims);
}

static void list_claims(struct lease *lease)
{
    const GQueue *held = &lease->table->by_token;
    Wire__TokenList *claims = &lease->claims;
    claims->objects = g_new(uint64_t, held->length);
    claims->levels.data = g_malloc(held->length);
    for (GList *link = held->head; link; link = link->next) {
        const struct object *object = link->data;
        if (object->lease == lease) {
            claims->objects[claims->n_objects++] = object->id;
            claims->levels.data[claims->levels.len++] = object->level;
        }
    }
}

/* Others may have changed anything. Buffered edits stay, and are accepted if what they read is unchanged. */
static void start_new_tenure(struct lease *lease)
{
    struct table *table = lease->table;
    log_warning("this client's lease at partition %016" PRIx64 " ran out; its tokens there are lost",
                lease->partition);
    table->counters.leases_lost++;
    table->write_back.unbacked = MAX(table->write_back.unbacked, lease->buffered);
    lease->tenure++;
    lease->valid_until_ms = 0;
    lease->enrolled = false;
    lease->must_pin_again = true;
    for (GList *link = table->by_token.head, *next; link; link = next) {
        next = link->next;
        struct object *object = link->data;
        if (object->lease == lease)
            token_lose(table, object);
    }
}

static void pin_again(struct lease *lease)
{
    g_autoptr(GPtrArray) unpinned = g_ptr_array_new();
    GHashTableIter iterator;
    void *value;
    g_hash_table_iter_init(&iterator, lease->table->objects);
    lease->must_pin_again = false;
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        struct object *object = value;
        if (object->lease != lease || object->pins == 0 || object->level != TOKEN_NONE)
            continue;
        lease->must_pin_again = true;
        if (object->prefetches == 0)
            g_ptr_array_add(unpinned, object);
    }
    Wire__Read read = WIRE__READ__INIT;
    read.pin = true;
    fetch_ahead(lease->table, (struct object **)unpinned->pdata, unpinned->len, &read);
}

static void on_renewed(void *context, struct message *message)
{
    struct lease *lease = context;
    struct table *table = lease->table;
    if (table_hears_of_split(table, message))
        return;
    drop_claims(lease);
    table_wake(table);
    if (!message)
        return;
    const Wire__HomeReply *reply = message->body;
    bool current = lease_hear(lease, message->from, reply->term, reply->serial);
    uint64_t pause_ms = 0;
    if (reply->status == WIRE__HOME_STATUS__HOME_STATUS_EXPIRED) {
        start_new_tenure(lease);
    } else if (reply->status == WIRE__HOME_STATUS__HOME_STATUS_RECLAIM) {
        lease->must_reclaim = true;
    } else if (reply->status != WIRE__HOME_STATUS__HOME_STATUS_OK) {
        pause_ms = RENEW_MS_MAX;
    } else if (current && lease->route.request.tenure == lease->tenure) {
        uint64_t until_ms = lease->route.sent_ms + reply->lease_ms - reply->lease_ms / DRIFT_SHARE;
        lease->valid_until_ms = MAX(lease->valid_until_ms, until_ms);
        lease->enrolled = true;
        lease->must_reclaim = false;
        pause_ms = lease_is_running(lease) ? MIN(reply->lease_ms / RENEWALS_PER_LEASE, RENEW_MS_MAX) : 0;
        if (lease->must_pin_again)
            pin_again(lease);
    }
    timer_start(table->host, &lease->timer, pause_ms, renew, lease);
    message_free(message);
}

static void renew(void *context)
{
    struct lease *lease = context;
    route_stop(&lease->route);
    drop_claims(lease);
    wire__renew__init(&lease->renew);
    lease->renew.enrol = !lease->enrolled;
    if (lease->must_reclaim) {
        /* From here on no grant of an older term is taken, so the list cannot become too short. */
        list_claims(lease);
        lease->renew.term = lease->term;
        lease->renew.claims = &lease->claims;
    }
    route_init(&lease->route, lease->table->host, lease->table->options.map, WIRE__HOME_KIND__HOME_KIND_RENEW,
               lease->partition, on_renewed, lease);
    lease->route.request.tenure = lease->tenure;
    lease->route.request.renew = &lease->renew;
    route_start(&lease->route);
}

bool lease_hear(struct lease *lease, uint64_t home, uint64_t term, uint64_t serial)
{
    if (term < lease->term)
        return false;
    if (term > lease->term) {
        /* What is cached may be among the changes that a re-formed group has lost. */
        uint64_t before = lease->term ? lease->term : lease->inherited_term;
        if (before != 0 && generation_of(term) > generation_of(before))
            start_new_tenure(lease);
        lease->term = term;
        lease->home = home;
        lease->serial = 0;
        lease->must_reclaim = true;
        group_map_learn(lease->table->options.map, lease->partition,
                        &(struct group_hint){.term = term, .home = home});
        if (!lease->table->closing)
            timer_start(lease->table->host, &lease->timer, 0, renew, lease);
    }
    lease->serial = MAX(lease->serial, serial);
    return true;
}

void lease_on_new_home(void *context, struct message *message)
{
    struct table *table = context;
    const Wire__TokenNotice *notice = message->body;
    if (partition_is_valid(notice->partition) && partition_bits(notice->partition) <= CATALOG_BITS_MAX)
        group_map_learn_bits(table->options.map, notice->partition);
    table_follow_splits(table);
    struct lease *lease = g_hash_table_lookup(table->leases, &notice->partition);
    if (lease)
        lease_hear(lease, message->from, notice->term, 0);
    message_free(message);
}

static struct lease *lease_new(struct table *table, uint64_t partition)
{
    struct lease *lease = g_new(struct lease, 1);
    *lease = (struct lease){
        .partition = partition,
        .table = table,
        .tenure = 1,
        .released = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
        .released_levels = g_byte_array_new(),
    };
    g_hash_table_insert(table->leases, &lease->partition, lease);
    return lease;
}

struct lease *lease_of(struct table *table, uint64_t partition)
{
    struct lease *lease = g_hash_table_lookup(table->leases, &partition);
    if (lease)
        return lease;
    lease = lease_new(table, partition);
    if (!table->closing)
        renew(lease);
    return lease;
}

/* What the parent's home promised holds, since a child's home first waits as any new home does. */
static void bequeath(const struct lease *parent, uint64_t partition)
{
    struct lease *child = lease_new(parent->table, partition);
    child->tenure = parent->tenure;
    child->inherited_term = parent->term ? parent->term : parent->inherited_term;
    child->valid_until_ms = parent->valid_until_ms;
    child->buffered = parent->buffered;
    child->enrolled = parent->enrolled;
    child->must_pin_again = parent->must_pin_again;
    if (parent->table->closing)
        lease_leave(child);
    else
        renew(child);
}

static void follow_partition(void *key G_GNUC_UNUSED, void *value, void *context)
{
    struct object *object = value;
    if (object->lease)
        object->lease = lease_of(context, table_partition_of(context, object->id));
}

void leases_split(struct table *table)
{
    g_autoptr(GHashTable) parents = table->leases;
    table->leases = id_table_new(lease_free);
    GHashTableIter iterator;
    void *value;
    g_hash_table_iter_init(&iterator, parents);
    while (g_hash_table_iter_next(&iterator, NULL, &value)) {
        const struct lease *parent = value;
        for (uint32_t prefix = partition_first_prefix(parent->partition);
             prefix < partition_end_prefix(parent->partition); prefix += 1U << (PREFIX_BITS - table->bits))
            bequeath(parent, table_partition_of(table, object_id(prefix, 0)));
    }
    g_hash_table_foreach(table->objects, follow_partition, table);
}

static void on_left(void *context, struct message *message)
{
    struct lease *lease = context;
    if (table_hears_of_split(lease->table, message))
        return;
    table_wake(lease->table);
    if (message)
        message_free(message);
}

void lease_leave(struct lease *lease)
{
    struct table *table = lease->table;
    timer_stop(table->host, &lease->timer);
    route_stop(&lease->route);
    lease->valid_until_ms = 0;

    uint64_t open[SESSION_OPEN_MAX];
    Disk__Progress progress = change_progress(table, lease->partition, open);
    Disk__Tenure tenure = DISK__TENURE__INIT;
    tenure.number = lease->tenure;
    Disk__Command command = DISK__COMMAND__INIT;
    command.client = table->client;
    command.progress = &progress;
    command.action_case = DISK__COMMAND__ACTION_LEAVE;
    command.leave = &tenure;
    route_init(&lease->route, table->host, table->options.map, WIRE__HOME_KIND__HOME_KIND_COMMAND,
               lease->partition, on_left, lease);
    lease->route.bulk = protobuf_pack(&command);
    route_start(&lease->route);
}

void lease_free(void *value)
{
    struct lease *lease = value;
    timer_stop(lease->table->host, &lease->timer);
    route_stop(&lease->route);
    g_bytes_unref(lease->route.bulk);
    drop_claims(lease);
    g_array_unref(lease->released);
    g_byte_array_unref(lease->released_levels);
    g_free(lease);
}
