#include "table/server.h"

#include "table/home.h"

static void report_broken(void *context, const struct error *error)
{
    const struct homes *homes = context;
    if (homes->options.broken)
        homes->options.broken(homes->options.context, error);
}

static bool may_remove(void *context, struct group *group, struct member leaver)
{
    struct block_server *blocks = ((const struct homes *)context)->server->blocks;
    uint64_t partition = group_partition(group);
    return partition_half(partition) == HALF_RECORDS ||
           (blocks && block_server_may_remove(blocks, partition, leaver.node));
}

static int open_groups(struct table_server *server, const struct table_server_options *options,
                       struct error *error)
{
    struct groups_options groups = {
        .host = options->host,
        .store = options->store,
        .settings = options->settings,
        .map = options->map,
        .self = options->self,
        .machine = &homes_machine,
        .broken = report_broken,
        .context = server->homes,
        .may_remove = may_remove,
        .log_entries_kept = options->log_entries_kept,
    };
    return groups_open(&groups, &server->groups, error);
}

static int open_blocks(struct table_server *server, const struct table_server_options *options,
                       struct error *error)
{
    struct block_server_options blocks = {
        .host = options->host,
        .store = options->store,
        .groups = server->groups,
        .map = options->map,
        .space = server->space,
        .incarnation = options->self.incarnation,
        .settings = options->settings,
    };
    return block_server_open(&blocks, &server->blocks, error);
}

int table_server_open(const struct table_server_options *options, struct table_server **out,
                      struct error *error)
{
    struct table_server *server = g_new0(struct table_server, 1);
    server->space = space_new(options->host, options->store, options->settings, options->capacity_bytes);
    server->homes = homes_new(options, server);
    int rc = open_groups(server, options, error);
    if (rc == 0)
        rc = open_blocks(server, options, error);
    if (rc != 0) {
        table_server_close(server);
        return rc;
    }
    server->scrubber = scrubber_new(server->blocks);
    *out = server;
    return 0;
}

void table_server_close(struct table_server *server)
{
    if (server->scrubber)
        scrubber_free(server->scrubber);
    if (server->blocks)
        block_server_close(server->blocks);
    if (server->groups)
        groups_close(server->groups);
    homes_free(server->homes);
    space_free(server->space);
    g_free(server);
}

void table_server_remove_table(struct table_server *server, uint32_t table)
{
    groups_remove_table(server->groups, table);
    block_server_remove_table(server->blocks, table);
}

bool table_server_is_tidying(struct table_server *server G_GNUC_UNUSED, struct group *group)
{
    const struct partition *partition = group_state(group);
    return partition && partition->home && tidy_is_busy(partition->home->tidy);
}
