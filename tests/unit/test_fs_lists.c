/* The pure parts of the file system: extents, ACLs and lock ranges. */
#include "unit/testing.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/posix_acl.h>

#include "fs/acl.h"
#include "fs/extent.h"
#include "fs/lock_list.h"

/* ---- Extents ---- */

static struct extent block_at(uint64_t offset, uint64_t size, uint8_t id)
{
    return (struct extent){.kind = EXTENT_BLOCK, .offset = offset, .size = size, .total = size, .id = {{id}}};
}

static void a_write_into_an_extent_splits_it_and_both_parts_know_their_block(void **state G_GNUC_UNUSED)
{
    g_autoptr(GArray) removed = extents_new();
    struct extent list[3] = {block_at(100, 50, 1)};
    struct extent added = block_at(110, 10, 2);
    assert_int_equal(extents_replace(list, 1, extent_span(&added), &added, removed), 3);
    assert_int_equal(removed->len, 0);
    assert_true(list[0].offset == 100 && list[0].size == 10 && list[0].skip == 0);
    assert_int_equal(list[1].id.bytes[0], 2);
    assert_true(list[2].offset == 120 && list[2].size == 30 && list[2].skip == 20);
    assert_true(extent_block_span(&list[2]).from == 100 && extent_block_span(&list[2]).to == 150);
}

static void only_extents_covered_whole_are_reported_as_removed(void **state G_GNUC_UNUSED)
{
    g_autoptr(GArray) removed = extents_new();
    struct extent list[6] = {block_at(0, 10, 1), block_at(10, 10, 2), block_at(25, 10, 3),
                             block_at(35, 5, 4)};
    assert_int_equal(extents_replace(list, 4, (struct span){5, 30}, NULL, removed), 3);
    assert_int_equal(removed->len, 1);
    assert_int_equal(g_array_index(removed, struct extent, 0).id.bytes[0], 2);
    assert_int_equal(extents_data_bytes(list, 3), 15);
}

static void stored_extents_come_back_and_impossible_ones_are_refused(void **state G_GNUC_UNUSED)
{
    uint8_t bytes[2 * EXTENT_STORED_SIZE];
    struct extent list[2] = {block_at(7, 9, 1), block_at(FILE_SIZE_MAX - 5, 5, 2)};
    struct extent back[2];
    size_t count;
    assert_true(extents_decode(extents_encode(list, 2, bytes), back, 2, &count));
    assert_int_equal(count, 2);
    assert_memory_equal(list, back, sizeof list);
    assert_false(extents_decode(slice_of(bytes, sizeof bytes), back, 1, &count));
    assert_false(extents_decode(slice_of(bytes, sizeof bytes - 1), back, 2, &count));

    const struct extent impossible[] = {
        block_at(0, 0, 1),
        block_at(FILE_SIZE_MAX, 1, 1),
        block_at(0, BLOCK_SIZE_MAX + 1, 1),
        {.kind = EXTENT_NONE, .size = 1, .total = 1},
        {.kind = EXTENT_BLOCK, .offset = 9, .skip = 5, .size = 6, .total = 10},
        {.kind = EXTENT_BLOCK, .offset = 4, .skip = 5, .size = 1, .total = 10},
        {.kind = EXTENT_SMALL, .size = 1, .total = BLOCK_SMALL_MAX + 1},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(impossible); i++)
        assert_false(extents_decode(extents_encode(&impossible[i], 1, bytes), back, 1, &count));
}

/* ---- ACLs ---- */

#define ENTRY(tag, permissions, id) (tag), 0, (permissions), 0, (id), 0, 0, 0
#define ACL_OF(...) slice_of((const uint8_t[]){2, 0, 0, 0, __VA_ARGS__}, 4 + sizeof((uint8_t[]){__VA_ARGS__}))
#define OWNER ENTRY(ACL_USER_OBJ, 6, 0)
#define NAMED ENTRY(ACL_USER, 7, 42)
#define GROUP ENTRY(ACL_GROUP_OBJ, 4, 0)
#define MASK ENTRY(ACL_MASK, 5, 0)
#define OTHERS ENTRY(ACL_OTHER, 1, 0)

static void an_acl_needs_its_entries_in_order_and_a_mask_for_named_ones(void **state G_GNUC_UNUSED)
{
    assert_int_equal(acl_check(ACL_OF(OWNER, GROUP, OTHERS)), 0);
    assert_int_equal(acl_check(ACL_OF(OWNER, NAMED, GROUP, MASK, OTHERS)), 0);
    assert_int_equal(acl_check(ACL_OF(OWNER, NAMED, GROUP, OTHERS)), EINVAL);
    assert_int_equal(acl_check(ACL_OF(GROUP, OWNER, OTHERS)), EINVAL);
    assert_int_equal(acl_check(ACL_OF(OWNER, OWNER, GROUP, OTHERS)), EINVAL);
    assert_int_equal(acl_check(ACL_OF(OWNER, GROUP)), EINVAL);
    assert_int_equal(acl_check(ACL_OF(OWNER, GROUP, ENTRY(ACL_OTHER, 8, 0))), EINVAL);
    assert_int_equal(acl_check(ACL_OF(OWNER, GROUP, ENTRY(5, 0, 0), OTHERS)), EINVAL);
    assert_int_equal(acl_check(ACL_OF(OWNER, GROUP, OTHERS, 0)), EINVAL);
    assert_int_equal(acl_check(slice_of("\3\0\0\0", 4)), EOPNOTSUPP);
    assert_int_equal(acl_check(slice_of("\2\0\0\0", 4)), 0);
    assert_true(acl_is_empty(slice_of("\2\0\0\0", 4)));
}

static void the_group_bits_of_the_mode_are_the_mask_if_there_is_one(void **state G_GNUC_UNUSED)
{
    assert_int_equal(acl_permissions(ACL_OF(OWNER, GROUP, OTHERS)), 0641);
    assert_true(acl_is_minimal(ACL_OF(OWNER, GROUP, OTHERS)));
    assert_false(acl_is_minimal(ACL_OF(OWNER, GROUP, MASK, OTHERS)));
    assert_int_equal(acl_permissions(ACL_OF(OWNER, NAMED, GROUP, MASK, OTHERS)), 0651);

    g_autoptr(GBytes) changed = acl_with_permissions(ACL_OF(OWNER, NAMED, GROUP, MASK, OTHERS), 0720);
    assert_true(slice_equal(slice_of_bytes(changed), ACL_OF(ENTRY(ACL_USER_OBJ, 7, 0), NAMED, GROUP,
                                                            ENTRY(ACL_MASK, 2, 0), ENTRY(ACL_OTHER, 0, 0))));
}

/* ---- Locks ---- */

enum { BYTES = 24, OWNERS = 3 };

static struct lock lock_of(uint64_t owner, int type, uint64_t first, uint64_t last)
{
    return (struct lock){1, {.type = type, .first = first, .last = last, .owner = owner}};
}

static int strength(int type)
{
    return type == F_WRLCK ? 2 : type == F_RDLCK;
}

static void assert_matches(const GArray *list, int model[OWNERS][BYTES])
{
    unsigned runs = 0;
    for (unsigned owner = 0; owner < OWNERS; owner++) {
        for (unsigned at = 0; at < BYTES; at++) {
            struct lock shared = lock_of(owner, F_RDLCK, at, at);
            struct lock exclusive = lock_of(owner, F_WRLCK, at, at);
            assert_int_equal(lock_list_covers(list, &shared) + lock_list_covers(list, &exclusive),
                             model[owner][at]);
            runs += model[owner][at] != 0 && (at == 0 || model[owner][at - 1] != model[owner][at]);
        }
    }
    assert_int_equal(list->len, runs);
}

static void locks_split_merge_and_conflict_as_a_table_of_bytes_says(void **state G_GNUC_UNUSED)
{
    static const int types[] = {F_UNLCK, F_RDLCK, F_WRLCK};
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(GArray) list = lock_list_new();
    int model[OWNERS][BYTES] = {0};
    for (int round = 0; round < 5000; round++) {
        int owner = g_rand_int_range(random, 0, OWNERS);
        int first = g_rand_int_range(random, 0, BYTES);
        int last = g_rand_int_range(random, first, MIN(BYTES, first + 8));
        struct lock lock = lock_of(owner, types[g_rand_int_range(random, 0, 3)], first, last);
        int wanted = strength(lock.range.type);
        bool conflicts = false;
        bool weakens = false;
        for (int at = first; at <= last; at++) {
            for (int other = 0; other < OWNERS; other++)
                conflicts |= other != owner && model[other][at] + wanted > 2;
            weakens |= model[owner][at] > wanted;
            model[owner][at] = MIN(model[owner][at], wanted);
        }
        assert_int_equal(lock_list_weaken(list, &lock), weakens);
        assert_matches(list, model);
        assert_int_equal(lock_list_find_conflict(list, &lock) != NULL, conflicts);
        if (conflicts)
            continue;
        lock_list_apply(list, &lock);
        for (int at = first; at <= last; at++)
            model[owner][at] = wanted;
        assert_matches(list, model);
    }
}

static void owners_are_told_apart_by_client_and_kind_up_to_the_last_byte(void **state G_GNUC_UNUSED)
{
    g_autoptr(GArray) list = lock_list_new();
    struct lock held = lock_of(1, F_WRLCK, 5, UINT64_MAX);
    lock_list_apply(list, &held);
    struct lock other = held;
    other.client = 2;
    assert_non_null(lock_list_find_conflict(list, &other));
    other.range.kind = LOCK_KIND_FLOCK;
    assert_null(lock_list_find_conflict(list, &other));

    struct lock start = lock_of(1, F_WRLCK, 0, 0);
    lock_list_apply(list, &start);
    assert_int_equal(list->len, 2);
    lock_list_remove_client(list, 1);
    assert_int_equal(list->len, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_write_into_an_extent_splits_it_and_both_parts_know_their_block),
        cmocka_unit_test(only_extents_covered_whole_are_reported_as_removed),
        cmocka_unit_test(stored_extents_come_back_and_impossible_ones_are_refused),
        cmocka_unit_test(an_acl_needs_its_entries_in_order_and_a_mask_for_named_ones),
        cmocka_unit_test(the_group_bits_of_the_mode_are_the_mask_if_there_is_one),
        cmocka_unit_test(locks_split_merge_and_conflict_as_a_table_of_bytes_says),
        cmocka_unit_test(owners_are_told_apart_by_client_and_kind_up_to_the_last_byte),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
