/* The expected figures were computed apart from this code, for Chord with the nearest of all local entries.
 */
#include "unit/testing.h"

#include <glib.h>

#include "cluster/chord.h"
#include "cluster/group_map.h"

enum { PER_NODE = 8, TABLE = 2 };

struct ring {
    unsigned bits;
    uint32_t *owners;              /* By vertex. */
    uint32_t (*entries)[PER_NODE]; /* By node, ascending. */
};

struct tally {
    unsigned hops, longest, returns;
};

static uint32_t draw(uint32_t *state)
{
    *state = 1664525 * *state + 1013904223;
    return *state >> 16;
}

enum layout { ROUND_ROBIN, CONTIGUOUS, SCATTERED };

static struct ring ring_new(unsigned bits, enum layout layout)
{
    uint32_t size = 1U << bits;
    uint32_t nodes = size / PER_NODE;
    struct ring ring = {bits, g_new(uint32_t, size), g_malloc(nodes * sizeof *ring.entries)};
    for (uint32_t i = 0; i < size; i++)
        ring.owners[i] = layout == CONTIGUOUS ? i / PER_NODE : i % nodes;
    uint32_t state = 1;
    for (uint32_t i = size - 1; layout == SCATTERED && i > 0; i--) {
        uint32_t other = draw(&state) % (i + 1);
        uint32_t owner = ring.owners[i];
        ring.owners[i] = ring.owners[other];
        ring.owners[other] = owner;
    }
    g_autofree unsigned *counts = g_new0(unsigned, nodes);
    for (uint32_t i = 0; i < size; i++)
        ring.entries[ring.owners[i]][counts[ring.owners[i]]++] = i;
    return ring;
}

static void ring_free(struct ring *ring)
{
    g_free(ring->owners);
    g_free(ring->entries);
}

/* Plain Chord ignores the other entries of each node. */
static void walk(const struct ring *ring, bool accelerated, uint32_t at, uint32_t to, struct tally *tally)
{
    uint32_t visited[PREFIX_BITS + 1] = {ring->owners[at]};
    unsigned hops = 0;
    bool returned = false;
    while (at != to) {
        uint32_t base =
            chord_nearest(ring->bits, at, ring->entries[visited[hops]], accelerated ? PER_NODE : 0, to);
        at = chord_step(ring->bits, base, to);
        if (ring->owners[at] == visited[hops])
            continue;
        for (unsigned i = 0; i < hops; i++)
            returned |= visited[i] == ring->owners[at];
        visited[++hops] = ring->owners[at];
    }
    tally->hops += hops;
    tally->longest = MAX(tally->longest, hops);
    tally->returns += returned;
}

static struct tally walk_all_pairs(enum layout layout, bool accelerated)
{
    struct ring ring = ring_new(7, layout);
    struct tally tally = {0};
    for (uint32_t from = 0; from < 128; from++)
        for (uint32_t to = 0; to < 128; to++)
            walk(&ring, accelerated, from, to, &tally);
    ring_free(&ring);
    return tally;
}

static void a_gap_costs_a_step_for_each_bit(void **state G_GNUC_UNUSED)
{
    static const unsigned costs[] = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
    for (uint32_t gap = 0; gap < 16; gap++)
        assert_int_equal(chord_distance(4, 9, (9 + gap) % 16), costs[gap]);
    assert_int_equal(chord_step(4, 0, 11), 8);
    assert_int_equal(chord_step(4, 8, 11), 10);
    assert_int_equal(chord_step(4, 10, 11), 11);

    static const unsigned sums[][2] = {{3, 96}, {4, 512}, {7, 57344}};
    for (size_t i = 0; i < G_N_ELEMENTS(sums); i++) {
        unsigned bits = sums[i][0];
        unsigned sum = 0;
        for (uint32_t from = 0; from < 1U << bits; from++)
            for (uint32_t to = 0; to < 1U << bits; to++)
                sum += chord_distance(bits, from, to);
        assert_int_equal(sum, sums[i][1]);
    }
}

/* The map holds only a partition and its fingers, and nobody tells it of the split. */
static void check_fingers_of_children(unsigned bits, uint32_t parent)
{
    struct group_map *map = group_map_new();
    for (unsigned level = 0; level <= bits; level++) {
        uint32_t vertex = level < bits ? chord_finger(bits, parent, level) : parent;
        group_map_learn(map, partition_at(TABLE, HALF_RECORDS, bits, vertex),
                        &(struct group_hint){.count = 1, .nodes = {100 + vertex}});
    }
    for (uint32_t child = 2 * parent; child <= 2 * parent + 1; child++) {
        for (unsigned level = 0; level <= bits; level++) {
            uint32_t finger = chord_finger(bits + 1, child, level);
            const struct group_hint *hint =
                group_map_get(map, partition_at(TABLE, HALF_RECORDS, bits + 1, finger));
            assert_int_equal(hint->nodes[0], 100 + finger / 2);
        }
    }
    group_map_free(map);
}

static void after_a_split_the_old_fingers_serve_both_children(void **state G_GNUC_UNUSED)
{
    assert_int_equal(partition_id(TABLE, HALF_RECORDS, 3, 0x1234ab), partition_at(TABLE, HALF_RECORDS, 3, 0));
    assert_int_equal(partition_id(TABLE, HALF_RECORDS, 4, 0x1234ab), partition_at(TABLE, HALF_RECORDS, 4, 1));
    for (unsigned bits = 1; bits <= 8; bits++)
        for (uint32_t parent = 0; parent < 1U << bits; parent++)
            check_fingers_of_children(bits, parent);
}

static void regular_placements_take_the_known_hops(void **state G_GNUC_UNUSED)
{
    assert_int_equal(walk_all_pairs(ROUND_ROBIN, false).hops, 32768);
    assert_int_equal(walk_all_pairs(ROUND_ROBIN, true).hops, 32768);
    assert_int_equal(walk_all_pairs(CONTIGUOUS, false).hops, 39936);
    assert_int_equal(walk_all_pairs(CONTIGUOUS, true).hops, 32768);
}

static void a_scattered_placement_takes_half_the_hops_and_never_returns_to_a_node(void **state G_GNUC_UNUSED)
{
    assert_memory_equal(&(struct tally[]){walk_all_pairs(SCATTERED, false)},
                        (&(struct tally){54848, 7, 3765}), sizeof(struct tally));
    assert_memory_equal(&(struct tally[]){walk_all_pairs(SCATTERED, true)}, (&(struct tally){25363, 4, 0}),
                        sizeof(struct tally));
}

static void a_thousand_nodes_are_under_four_hops_apart(void **state G_GNUC_UNUSED)
{
    enum { SAMPLES = 10000 };
    struct ring ring = ring_new(13, SCATTERED);
    struct tally plain = {0};
    struct tally accelerated = {0};
    uint32_t random = 7;
    for (unsigned i = 0; i < SAMPLES; i++) {
        uint32_t from = draw(&random) % 8192;
        uint32_t to = draw(&random) % 8192;
        walk(&ring, false, from, to, &plain);
        walk(&ring, true, from, to, &accelerated);
    }
    ring_free(&ring);
    assert_in_range(plain.hops, 65000 * 95 / 100, 65000 * 105 / 100);
    assert_in_range(accelerated.hops, 37000 * 95 / 100, 37000 * 105 / 100);
}

static void a_vertex_is_a_finger_of_one_other_for_each_bit(void **state G_GNUC_UNUSED)
{
    uint32_t predecessors = 0;
    for (uint32_t from = 0; from < 32; from++)
        for (unsigned level = 0; level < 5; level++)
            predecessors |= (uint32_t)(chord_finger(5, from, level) == 3) << from;
    assert_int_equal(predecessors, 1U << 1 | 1U << 2 | 1U << 19 | 1U << 27 | 1U << 31);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_gap_costs_a_step_for_each_bit),
        cmocka_unit_test(after_a_split_the_old_fingers_serve_both_children),
        cmocka_unit_test(regular_placements_take_the_known_hops),
        cmocka_unit_test(a_scattered_placement_takes_half_the_hops_and_never_returns_to_a_node),
        cmocka_unit_test(a_thousand_nodes_are_under_four_hops_apart),
        cmocka_unit_test(a_vertex_is_a_finger_of_one_other_for_each_bit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
