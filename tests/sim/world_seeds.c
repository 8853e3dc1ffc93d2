/* Runs a scenario for many seeds, and names the seed however the scenario fails. */
#include "sim/world.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static const int fatal_signals[] = {SIGABRT, SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTERM};
/* Written beforehand, because a signal handler cannot format. Empty between scenarios. */
static char replay_advice[512];

static void print_replay_advice(void)
{
    if (write(STDERR_FILENO, replay_advice, strlen(replay_advice)) >= 0)
        replay_advice[0] = '\0';
}

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define print_stack __sanitizer_print_stack_trace

/* The sanitizers end the program by a signal, so that the handler below runs. */
const char *__asan_default_options(void)
{
    return "abort_on_error=1";
}

const char *__ubsan_default_options(void);
const char *__ubsan_default_options(void)
{
    return "abort_on_error=1:print_stacktrace=1";
}
#else
#define print_stack() ((void)0)
#endif

static void on_fatal_signal(int number)
{
    print_stack();
    print_replay_advice();
    raise(number);
}

static void watch_for_failure(struct sigaction *previous)
{
    static char signal_stack[1 << 18]; /* For when a task's own has overflowed. */
    static bool prepared;
    if (!prepared) {
        stack_t stack;
        CHECK(sigaltstack(NULL, &stack) == 0);
        if (stack.ss_flags & SS_DISABLE)
            CHECK(sigaltstack(&(stack_t){.ss_sp = signal_stack, .ss_size = sizeof signal_stack}, NULL) == 0);
        CHECK(atexit(print_replay_advice) == 0);
        prepared = true;
    }
    struct sigaction action = {.sa_handler = on_fatal_signal, .sa_flags = SA_RESETHAND | SA_ONSTACK};
    for (size_t i = 0; i < G_N_ELEMENTS(fatal_signals); i++)
        CHECK(sigaction(fatal_signals[i], &action, &previous[i]) == 0);
}

static bool read_number(const char *variable, uint64_t *number)
{
    const char *text = g_getenv(variable);
    if (!text || !*text)
        return false;
    if (!g_ascii_string_to_unsigned(text, 10, 0, UINT64_MAX, number, NULL))
        world_fail(__FILE__, __LINE__, "$%s is not a number: %s", variable, text);
    return true;
}

void world_each_seed(const char *name, unsigned count, void (*scenario)(uint64_t seed))
{
    /* There is some if a cmocka assertion jumped out of the scenario before this one. */
    print_replay_advice();
    uint64_t seed = 1;
    uint64_t left = count;
    if (read_number("SHOAL_SEED", &seed))
        left = 1;
    else
        read_number("SHOAL_SEEDS", &left);
    uint64_t most = 0;
    if (read_number("SHOAL_SEEDS_MAX", &most))
        left = MIN(left, most);

    struct sigaction previous[G_N_ELEMENTS(fatal_signals)];
    watch_for_failure(previous);
    for (; left > 0; left--, seed++) {
        g_snprintf(replay_advice, sizeof replay_advice,
                   "%s failed with seed %" PRIu64 ". To replay it: SHOAL_SEED=%" PRIu64 " %s\n", name, seed,
                   seed, program_invocation_name);
        scenario(seed);
    }
    replay_advice[0] = '\0';
    for (size_t i = 0; i < G_N_ELEMENTS(fatal_signals); i++)
        CHECK(sigaction(fatal_signals[i], &previous[i], NULL) == 0);
}

void world_fail(const char *file, int line, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    fflush(stdout);
    fprintf(stderr, "%s:%d: failed: %s\n", file, line, text);
    abort();
}
