#include "cli/options.h"

#include "base/units.h"

enum { CAPACITY_MIN = 1 << 20 };

static const char *const unsupported_names[VOLUME_UNSUPPORTED_COUNT] = {
    "erasure", "group-size", "records-on", "blocks-on", "compress", "key", "trash"};

GArray *option_entries_new(void)
{
    /* Reserving room makes the terminator exist even while the array is empty. */
    return g_array_sized_new(TRUE, TRUE, sizeof(GOptionEntry), 1);
}

static int refuse_unsupported(const struct cli *cli, const char *option, const char *value)
{
    return cli_usage(cli, "--%s%s%s is not supported by this version", option, value ? " " : "",
                     value ? value : "");
}

int option_check_listen(const struct cli *cli, const char *option, const char *text)
{
    struct address address;
    struct error error;
    if (text && address_parse(text, &address, &error) != 0)
        return cli_usage(cli, "%s: %s", option, error.text);
    return EXIT_DONE;
}

int option_check_advertise(const struct cli *cli, char **text)
{
    if (!*text)
        return EXIT_DONE;
    if (!strchr(*text, ':') || g_str_has_suffix(*text, "]")) {
        g_autofree char *host = *text;
        *text = g_strconcat(host, ":0", NULL);
    }
    struct address address;
    struct error error;
    if (address_parse(*text, &address, &error) != 0)
        return cli_usage(cli, "--advertise: %s", error.text);
    if (address_is_wildcard(&address))
        return cli_usage(cli, "--advertise needs an address that others can dial, not %s", address.host);
    return EXIT_DONE;
}

int option_check_capacity(const struct cli *cli, const char *text, uint64_t *bytes)
{
    struct error error;
    if (text && size_parse(text, bytes, &error) != 0)
        return cli_usage(cli, "--capacity: %s", error.text);
    if (text && *bytes < CAPACITY_MIN)
        return cli_usage(cli, "--capacity %s is only %s; give at least %s, with its unit", text,
                         size_format(*bytes).text, size_format_exact(CAPACITY_MIN).text);
    return EXIT_DONE;
}

GOptionEntry option_timeout(char **text)
{
    return (GOptionEntry){
        "timeout", 0, 0, G_OPTION_ARG_FILENAME, text, "Fail after this long (default: never)", "DURATION"};
}

int option_check_timeout(const struct cli *cli, const char *text, uint64_t *timeout_ms)
{
    struct error error;
    *timeout_ms = UINT64_MAX;
    if (text && duration_parse(text, timeout_ms, &error) != 0)
        return cli_usage(cli, "--timeout: %s", error.text);
    return EXIT_DONE;
}

/* ---- Nodes ---- */

void node_arguments_add(struct node_arguments *arguments, GArray *entries)
{
    const GOptionEntry own[] = {
        {"listen", 0, 0, G_OPTION_ARG_FILENAME, &arguments->listen,
         "Where to listen; port 0 picks one and keeps it (default: 127.0.0.1:0)", "HOST:PORT"},
        {"advertise", 0, 0, G_OPTION_ARG_FILENAME, &arguments->advertise,
         "What others should dial, if not the address listened on", "HOST[:PORT]"},
        {"capacity", 0, 0, G_OPTION_ARG_FILENAME, &arguments->capacity,
         "The most to store (default: what the disk has)", "SIZE"},
        {"label", 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &arguments->labels,
         "A label, such as rack=2; repeatable", "KEY=VALUE"},
        {"name", 0, 0, G_OPTION_ARG_FILENAME, &arguments->name,
         "The node's name (default: the machine's, made unique)", "NAME"},
        {"store", 0, 0, G_OPTION_ARG_FILENAME, &arguments->store,
         "Where to keep data; memory is emptied by every stop (default: disk)", "disk|memory"},
        {"job", 0, G_OPTION_FLAG_HIDDEN, G_OPTION_ARG_FILENAME, &arguments->job, NULL, NULL},
    };
    g_array_append_vals(entries, own, G_N_ELEMENTS(own));
}

static int check_store(const struct cli *cli, const char *store, bool *in_memory)
{
    *in_memory = store && g_ascii_strcasecmp(store, "memory") == 0;
    if (!store || *in_memory || g_ascii_strcasecmp(store, "disk") == 0)
        return EXIT_DONE;
    /* The address may hold a password, so it is not repeated. */
    if (g_ascii_strncasecmp(store, "s3:", 3) == 0)
        return refuse_unsupported(cli, "store", "s3://");
    return cli_usage(cli, "--store is disk or memory, not '%s'", store);
}

int node_arguments_check(const struct cli *cli, struct node_arguments *arguments, struct new_node *node)
{
    *node = (struct new_node){.path = cli->arguments[0],
                              .name = arguments->name,
                              .listen = arguments->listen,
                              .labels = arguments->labels};
    struct error error;
    if (arguments->job)
        return refuse_unsupported(cli, "job", NULL);
    if ((node->name && catalog_check_name("node", node->name, &error) != 0) ||
        catalog_check_labels(node->labels, &error) != 0)
        return cli_usage(cli, "%s", error.text);
    if (option_check_listen(cli, "--listen", node->listen) != EXIT_DONE ||
        option_check_advertise(cli, &arguments->advertise) != EXIT_DONE ||
        option_check_capacity(cli, arguments->capacity, &node->capacity_bytes) != EXIT_DONE)
        return EXIT_USAGE;
    node->advertise = arguments->advertise;
    return check_store(cli, arguments->store, &node->in_memory);
}

void node_arguments_fini(struct node_arguments *arguments)
{
    g_free(arguments->listen);
    g_free(arguments->advertise);
    g_free(arguments->capacity);
    g_free(arguments->name);
    g_free(arguments->store);
    g_free(arguments->job);
    g_strfreev(arguments->labels);
}

/* ---- Volumes ---- */

void volume_arguments_add(struct volume_arguments *arguments, GArray *entries)
{
    const GOptionEntry own[] = {
        {"copies", 0, 0, G_OPTION_ARG_FILENAME, &arguments->copies,
         "How many nodes keep each block, reached as nodes join (default: 3)", "N"},
        {"block-size", 0, 0, G_OPTION_ARG_FILENAME, &arguments->block_size,
         "The largest block: a power of two from 64K to 4M (default: 4M)", "SIZE"},
        {"mode", 0, 0, G_OPTION_ARG_FILENAME, &arguments->mode,
         "Without a majority, calls wait and nothing forks", "strict"},
        {"placement", 0, 0, G_OPTION_ARG_FILENAME, &arguments->placement,
         "Each node gets a share by its capacity", "weighted"},
        {"dedup", 0, G_OPTION_FLAG_HIDDEN, G_OPTION_ARG_NONE, &arguments->dedup, NULL, NULL},
    };
    g_array_append_vals(entries, own, G_N_ELEMENTS(own));
    for (size_t i = 0; i < VOLUME_UNSUPPORTED_COUNT; i++) {
        GOptionEntry entry = {.long_name = unsupported_names[i],
                              .flags = G_OPTION_FLAG_HIDDEN,
                              .arg = G_OPTION_ARG_FILENAME,
                              .arg_data = &arguments->unsupported[i]};
        g_array_append_val(entries, entry);
    }
}

static int check_features(const struct cli *cli, const struct volume_arguments *arguments)
{
    for (size_t i = 0; i < VOLUME_UNSUPPORTED_COUNT; i++)
        if (arguments->unsupported[i])
            return refuse_unsupported(cli, unsupported_names[i], NULL);
    if (arguments->dedup)
        return refuse_unsupported(cli, "dedup", NULL);
    if (arguments->placement && g_ascii_strcasecmp(arguments->placement, "groups") == 0)
        return refuse_unsupported(cli, "placement", "groups");
    if (arguments->placement && g_ascii_strcasecmp(arguments->placement, "weighted") != 0)
        return cli_usage(cli, "--placement is weighted, not '%s'", arguments->placement);
    if (!arguments->mode || g_ascii_strcasecmp(arguments->mode, "strict") == 0)
        return EXIT_DONE;
    if (g_ascii_strcasecmp(arguments->mode, "available") == 0)
        return refuse_unsupported(cli, "mode", "available");
    return cli_usage(cli, "--mode is strict, not '%s'", arguments->mode);
}

int volume_arguments_check(const struct cli *cli, const struct volume_arguments *arguments,
                           struct volume_options *options)
{
    uint64_t copies = 0, block_size = 0;
    struct error error;
    if (arguments->copies) {
        g_ascii_string_to_unsigned(arguments->copies, 10, 0, UINT64_MAX, &copies, NULL);
        if (catalog_check_copies(copies, &error) != 0)
            return cli_usage(cli, "--copies %s: %s", arguments->copies, error.text);
    }
    if (arguments->block_size && (size_parse(arguments->block_size, &block_size, &error) != 0 ||
                                  catalog_check_block_size(block_size, &error) != 0))
        return cli_usage(cli, "--block-size: %s", error.text);
    *options = (struct volume_options){(unsigned)copies, (uint32_t)block_size};
    return check_features(cli, arguments);
}

void volume_arguments_fini(struct volume_arguments *arguments)
{
    g_free(arguments->copies);
    g_free(arguments->block_size);
    g_free(arguments->mode);
    g_free(arguments->placement);
    for (size_t i = 0; i < VOLUME_UNSUPPORTED_COUNT; i++)
        g_free(arguments->unsupported[i]);
}
