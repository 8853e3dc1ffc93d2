#include "sim/history.h"

#define FAIL(...) world_fail(__FILE__, __LINE__, __VA_ARGS__)

struct list {
    const uint16_t *numbers;
    size_t count;
};

struct verdict {
    const struct history *history;
    struct list final[HISTORY_LISTS];
    /* One more than each write's place in each final list; 0 when it is not there. */
    unsigned places[HISTORY_OPERATIONS_MAX][HISTORY_LISTS];
    bool applied[HISTORY_OPERATIONS_MAX];
};

struct operation *history_begin(struct history *history, struct world *world)
{
    CHECK(history->count < HISTORY_OPERATIONS_MAX);
    struct operation *operation = &history->operations[history->count];
    *operation = (struct operation){.number = (uint16_t)history->count++, .began = world_moment(world)};
    return operation;
}

void history_clear(struct history *history)
{
    for (; history->count > 0; history->count--)
        g_bytes_unref(history->operations[history->count - 1].seen);
}

static struct list list_of(GBytes *bytes)
{
    struct slice slice = slice_of_bytes(bytes);
    return (struct list){(const void *)slice.data, slice.size / sizeof(uint16_t)};
}

static void find_places(struct verdict *verdict)
{
    for (unsigned list = 0; list < HISTORY_LISTS; list++) {
        for (unsigned at = 0; at < verdict->final[list].count; at++) {
            unsigned number = verdict->final[list].numbers[at];
            CHECK(number < verdict->history->count);
            if (verdict->places[number][list] != 0)
                FAIL("write %u took effect twice on list %u", number, list);
            verdict->places[number][list] = at + 1;
            verdict->applied[number] = true;
        }
    }
}

static void check_write(const struct verdict *verdict, const struct operation *write)
{
    bool applied = verdict->applied[write->number];
    for (unsigned list = 0; applied && list < HISTORY_LISTS; list++)
        if ((verdict->places[write->number][list] != 0) != (write->lists >> list & 1))
            FAIL("write %u took effect on only some of its lists", write->number);
    if (write->fate == FATE_DURABLE && !applied)
        FAIL("write %u was acknowledged and is lost", write->number);
    if (write->fate == FATE_REFUSED && applied)
        FAIL("write %u was refused and took effect", write->number);
}

/* A client that dies loses only its latest buffered writes. */
static void check_prefix(const struct verdict *verdict, const struct operation *first,
                         const struct operation *second)
{
    if (first->task == second->task && first->fate == FATE_BUFFERED && second->in_order &&
        !verdict->applied[first->number] && verdict->applied[second->number])
        FAIL("buffered write %u overtook %u", second->number, first->number);
}

static bool must_see(const struct operation *read, const struct operation *write)
{
    if (write->ended == 0 || write->ended > read->began || !(write->lists & read->lists))
        return false;
    return (write->durable != 0 && write->durable < read->began) || read->ended_ms < write->lease_until_ms;
}

static bool contains(struct list list, unsigned number)
{
    for (size_t i = 0; i < list.count; i++)
        if (list.numbers[i] == number)
            return true;
    return false;
}

/* How much of what the read saw is the beginning of the final list. The rest can only be its own client's
 * buffered writes, which were then lost. */
static size_t check_seen(const struct verdict *verdict, const struct operation *read)
{
    struct list seen = list_of(read->seen);
    unsigned list = (unsigned)g_bit_nth_lsf(read->lists, -1);
    size_t agreed = 0;
    while (agreed < seen.count && verdict->places[seen.numbers[agreed]][list] == agreed + 1)
        agreed++;
    for (size_t i = agreed; i < seen.count; i++) {
        const struct operation *write = &verdict->history->operations[seen.numbers[i]];
        if (verdict->applied[write->number] || write->client != read->client)
            FAIL("read %u saw write %u where the final list has not", read->number, write->number);
    }
    return agreed;
}

static void check_read(const struct verdict *verdict, const struct operation *read)
{
    struct list seen = list_of(read->seen);
    size_t agreed = check_seen(verdict, read);
    for (unsigned i = 0; i < verdict->history->count; i++) {
        const struct operation *other = &verdict->history->operations[i];
        if (other->writes && other->fate != FATE_REFUSED && must_see(read, other) && !contains(seen, i))
            FAIL("read %u missed write %u, which had returned", read->number, i);
        /* Another client's write can be seen only once it is durable. */
        bool earlier_read = other->seen && other->lists == read->lists && other->ended < read->began;
        struct list before = list_of(other->seen);
        for (size_t at = agreed; earlier_read && at < before.count; at++)
            if (verdict->history->operations[before.numbers[at]].client != other->client)
                FAIL("read %u went back behind read %u", read->number, i);
    }
}

static bool precedes(const struct verdict *verdict, unsigned first, unsigned second)
{
    for (unsigned list = 0; list < HISTORY_LISTS; list++)
        if (verdict->places[first][list] != 0 && verdict->places[first][list] < verdict->places[second][list])
            return true;
    const struct operation *operations = verdict->history->operations;
    return operations[first].durable != 0 && operations[first].durable < operations[second].began;
}

/* There is one order of all writes that agrees with every list and with real time. */
static void check_order(const struct verdict *verdict)
{
    unsigned count = verdict->history->count;
    g_autofree int *ahead = g_new0(int, count);
    for (unsigned i = 0; i < count; i++)
        for (unsigned j = 0; verdict->applied[i] && j < count; j++)
            ahead[j] += verdict->applied[j] && precedes(verdict, i, j);
    for (unsigned left = count; left > 0; left--) {
        unsigned next = 0;
        while (next < count && ahead[next] != 0)
            next++;
        if (next == count)
            FAIL("the writes have no single order");
        ahead[next] = -1;
        for (unsigned j = 0; verdict->applied[next] && j < count; j++)
            ahead[j] -= verdict->applied[j] && precedes(verdict, next, j);
    }
}

void history_check(const struct history *history, GBytes *const final[HISTORY_LISTS])
{
    g_autofree struct verdict *verdict = g_new0(struct verdict, 1);
    verdict->history = history;
    for (unsigned list = 0; list < HISTORY_LISTS; list++)
        verdict->final[list] = list_of(final[list]);
    find_places(verdict);
    for (unsigned i = 0; i < history->count; i++) {
        const struct operation *operation = &history->operations[i];
        if (operation->seen)
            check_read(verdict, operation);
        if (operation->writes)
            check_write(verdict, operation);
        for (unsigned j = i + 1; operation->writes && j < history->count; j++)
            check_prefix(verdict, operation, &history->operations[j]);
    }
    check_order(verdict);
}
