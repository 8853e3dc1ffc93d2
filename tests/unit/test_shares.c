/* Shares against values that were worked out by hand. */
#include "unit/testing.h"

#include <glib.h>
#include <math.h>

#include "cluster/shares.h"

enum { ROWS_MAX = 1025, PER_UNIT = 8 };

static void expect(unsigned count, const uint64_t *weights, uint64_t total, uint64_t cap,
                   const uint64_t *wanted)
{
    uint64_t shares[ROWS_MAX];
    shares_divide(weights, count, total, cap, shares);
    assert_memory_equal(shares, wanted, count * sizeof *shares);
}

/* Returns the total. */
static uint64_t divide_equally(unsigned count, unsigned per_unit, uint64_t *shares)
{
    uint64_t weights[ROWS_MAX], total = (uint64_t)1 << shares_bits(count, per_unit);
    for (unsigned i = 0; i < count; i++)
        weights[i] = 1;
    shares_divide(weights, count, total, total, shares);
    return total;
}

static void a_table_has_the_least_power_of_two_that_gives_each_unit_enough(void **state G_GNUC_UNUSED)
{
    assert_int_equal(1 << shares_bits(3, 1), 4);
    assert_int_equal(1 << shares_bits(3, 2), 8);
    const unsigned sizes[][2] = {{1, 8}, {2, 16}, {3, 32}, {4, 32}, {5, 64}, {1024, 8192}, {1025, 16384}};
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++)
        assert_int_equal(1 << shares_bits(sizes[i][0], PER_UNIT), sizes[i][1]);
}

static void
what_is_left_over_goes_to_the_largest_remainders_and_then_the_earlier_rows(void **state G_GNUC_UNUSED)
{
    expect(3, (uint64_t[]){1, 1, 1}, 8, 8, (uint64_t[]){3, 3, 2});
    expect(3, (uint64_t[]){1, 1, 1}, 32, 32, (uint64_t[]){11, 11, 10});
    expect(5, (uint64_t[]){1, 1, 1, 1, 1}, 64, 64, (uint64_t[]){13, 13, 13, 13, 12});
    expect(2, (uint64_t[]){2, 3}, 16, 16, (uint64_t[]){6, 10});
    expect(4, (uint64_t[]){3, 5, 7, 8}, 256, 256, (uint64_t[]){33, 56, 78, 89});
    expect(4, (uint64_t[]){1, 2, 3, 4}, 128, 128, (uint64_t[]){13, 26, 38, 51});
    expect(3, (uint64_t[]){1, 1, 4}, 64, 64, (uint64_t[]){11, 11, 42});
}

/* Which is why placement divides parts of seats, and moves a seat only for a clear gain. */
static void rounding_alone_can_change_a_bystander(void **state G_GNUC_UNUSED)
{
    expect(3, (uint64_t[]){2, 2, 3}, 64, 64, (uint64_t[]){18, 18, 28});
    expect(3, (uint64_t[]){1, 3, 3}, 64, 64, (uint64_t[]){9, 28, 27});
    uint64_t weights[] = {1, 3, 6, 6, 6, 6, 8, 8, 1}, before[8], after[9];
    shares_divide(weights, 8, 512, 512, before);
    shares_divide(weights, 9, 512, 512, after);
    assert_int_equal(before[0], 11);
    assert_int_equal(after[0], 12);
}

static void what_one_row_cannot_take_goes_to_the_others(void **state G_GNUC_UNUSED)
{
    expect(4, (uint64_t[]){1, 100, 0, 3}, 16, 8, (uint64_t[]){2, 8, 0, 6});
    expect(2, (uint64_t[]){1, 100}, 24, 8, (uint64_t[]){8, 8});
    expect(2, (uint64_t[]){0, 0}, 24, 8, (uint64_t[]){0, 0});
}

static void the_worst_imbalance_of_equal_nodes_is_the_known_one(void **state G_GNUC_UNUSED)
{
    const double peaks[] = {0.353553, 0.204124, 0.111803, 0.058925};
    for (unsigned i = 0; i < G_N_ELEMENTS(peaks); i++) {
        double worst_variance = 0;
        for (unsigned count = 1; count <= 1024; count++) {
            uint64_t shares[ROWS_MAX];
            double mean = (double)divide_equally(count, 1U << i, shares) / count, variance = 0;
            for (unsigned row = 0; row < count; row++)
                variance += ((double)shares[row] / mean - 1) * ((double)shares[row] / mean - 1) / count;
            worst_variance = MAX(worst_variance, variance);
        }
        assert_true(fabs(worst_variance - peaks[i] * peaks[i]) < 1e-6);
    }
}

static void an_equal_newcomer_takes_from_the_others_and_none_of_them_gains(void **state G_GNUC_UNUSED)
{
    const unsigned received[] = {8, 10, 8, 12, 10, 9, 8, 14, 12, 11, 10, 9, 9, 8, 8, 15, 14};
    const unsigned donors[] = {1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 10, 9, 9, 8, 8, 15, 14};
    for (unsigned count = 2; count <= 18; count++) {
        uint64_t before[ROWS_MAX], after[ROWS_MAX];
        uint64_t growth =
            divide_equally(count, PER_UNIT, after) / divide_equally(count - 1, PER_UNIT, before);
        unsigned giving = 0;
        for (unsigned row = 0; row + 1 < count; row++) {
            assert_true(after[row] <= before[row] * growth);
            giving += after[row] < before[row] * growth;
        }
        assert_int_equal(after[count - 1], received[count - 2]);
        assert_int_equal(giving, donors[count - 2]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_table_has_the_least_power_of_two_that_gives_each_unit_enough),
        cmocka_unit_test(what_is_left_over_goes_to_the_largest_remainders_and_then_the_earlier_rows),
        cmocka_unit_test(rounding_alone_can_change_a_bystander),
        cmocka_unit_test(what_one_row_cannot_take_goes_to_the_others),
        cmocka_unit_test(the_worst_imbalance_of_equal_nodes_is_the_known_one),
        cmocka_unit_test(an_equal_newcomer_takes_from_the_others_and_none_of_them_gains),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
