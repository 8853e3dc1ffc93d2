#include <malloc.h>
#include <signal.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/log.h"
#include "cli/options.h"
#include "node/node.h"

enum { TRIM_SECONDS = 10 };

static void on_broken(void)
{
    kill(getpid(), SIGTERM);
}

/* Each client and each peer takes a descriptor, and the usual soft limit is only 1024. */
static void raise_file_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

static int serve(const struct node_options *options, bool background)
{
    struct error error;
    /* Whoever waits for the other end of an inherited pipe to close must not have to wait for the node. */
    if (background)
        closefrom(STDERR_FILENO + 1);
    if (background && daemon_start(&error) != 0)
        return cli_fail("%s", error.text);
    /* Before any thread starts, so that only the wait below takes them. */
    sigset_t stops;
    sigemptyset(&stops);
    sigaddset(&stops, SIGTERM);
    sigaddset(&stops, SIGINT);
    pthread_sigmask(SIG_BLOCK, &stops, NULL);
    /* A write beyond a limit on file size should fail like any other, not end the process. */
    signal(SIGXFSZ, SIG_IGN);
    raise_file_limit();

    struct node *node;
    if (node_start(options, &node, &error) != 0)
        return cli_fail("%s", error.text);
    g_autofree char *log_path = g_build_filename(options->path, "log", NULL);
    if (daemon_ready(log_path, &error) != 0) {
        node_stop(node, &(struct error){0});
        return cli_fail("%s", error.text);
    }
    log_set_level(LOG_LEVEL_INFO);
    node_introduce(node);

    /* The allocator keeps what a busy spell has freed, unless it is asked to give it back. */
    while (sigtimedwait(&stops, NULL, &(struct timespec){.tv_sec = TRIM_SECONDS}) < 0)
        malloc_trim(0);
    if (node_stop(node, &error) != 0)
        return cli_fail("%s", error.text);
    log_info("stopped");
    return EXIT_DONE;
}

static int run(struct cli *cli)
{
    gboolean background = FALSE;
    g_autofree char *listen = NULL;
    g_autofree char *advertise = NULL;
    g_autofree char *via = NULL;
    const GOptionEntry entries[] = {
        {"daemon", 0, 0, G_OPTION_ARG_NONE, &background, "Return once the node listens, and log to DIR/log",
         NULL},
        {"listen", 0, 0, G_OPTION_ARG_FILENAME, &listen,
         "Listen here from now on; port 0 keeps the port unless it is taken", "HOST:PORT"},
        {"advertise", 0, 0, G_OPTION_ARG_FILENAME, &advertise, "What others should dial from now on",
         "HOST[:PORT]"},
        {"via", 0, 0, G_OPTION_ARG_FILENAME, &via, "Another node's new address, if all of them have moved",
         "HOST:PORT"},
        G_OPTION_ENTRY_NULL,
    };
    cli_parse(cli, entries);
    if (option_check_listen(cli, "--listen", listen) != EXIT_DONE ||
        option_check_listen(cli, "--via", via) != EXIT_DONE ||
        option_check_advertise(cli, &advertise) != EXIT_DONE)
        return EXIT_USAGE;
    struct node_options options = {
        .path = cli->arguments[0], .listen = listen, .advertise = advertise, .via = via, .broken = on_broken};
    return serve(&options, background);
}

const struct command command_serve = {
    .name = "serve",
    .arguments = "DIR",
    .arguments_min = 1,
    .arguments_max = 1,
    .summary = "Run a node",
    .details = "DIR was made by `shoal init` or `shoal join`. The pid is in DIR/pid; SIGTERM or SIGINT stops "
               "the node.",
    .example = "shoal serve /srv/shoal --daemon",
    .run = run,
};
