#include "cluster/shares.h"

#include <assert.h>
#include <glib.h>
#include <stdbool.h>
#include <stdlib.h>

struct row {
    unsigned number;
    uint64_t key;
};

unsigned shares_bits(uint64_t units, unsigned per_unit)
{
    unsigned bits = 0;
    while ((uint64_t)1 << bits < units * per_unit)
        bits++;
    return bits;
}

static int compare_largest_first(const void *a, const void *b)
{
    const struct row *first = a, *second = b;
    if (first->key != second->key)
        return first->key > second->key ? -1 : 1;
    return first->number < second->number ? -1 : 1;
}

void shares_divide(const uint64_t *weights, unsigned count, uint64_t total, uint64_t cap, uint64_t *shares)
{
    assert(total <= SHARES_TOTAL_MAX);
    g_autofree struct row *rows = g_new(struct row, count + 1);
    uint64_t sum = 0;
    for (unsigned i = 0; i < count; i++) {
        assert(weights[i] <= SHARES_WEIGHT_MAX);
        rows[i] = (struct row){i, weights[i]};
        sum += weights[i];
        shares[i] = 0;
    }
    qsort(rows, count, sizeof *rows, compare_largest_first);
    unsigned capped = 0;
    for (; capped < count && sum > 0 && total * rows[capped].key / sum >= cap; capped++) {
        shares[rows[capped].number] = cap;
        total -= cap;
        sum -= rows[capped].key;
    }
    if (sum == 0)
        return;

    uint64_t left = total;
    for (struct row *row = rows + capped; row < rows + count; row++) {
        shares[row->number] = total * row->key / sum;
        left -= shares[row->number];
        row->key = total * row->key % sum;
    }
    qsort(rows + capped, count - capped, sizeof *rows, compare_largest_first);
    for (unsigned i = 0; i < left; i++)
        shares[rows[capped + i].number]++;
}
