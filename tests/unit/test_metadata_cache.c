#include <errno.h>

#include "layer/metadata_cache.h"
#include "unit/testing.h"
#include "unit/toy_volume.h"

enum { BYTES_MAX = 64 << 10 };

static struct toy *toy;
static struct layer *cache, *elsewhere;

static int set_up(void **state G_GNUC_UNUSED)
{
    toy = toy_new();
    elsewhere = &toy->elsewhere.layer;
    cache = metadata_cache_new(&toy->here.layer, &(struct cache_options){BYTES_MAX, .now_ms = toy_now_ms});
    return 0;
}

static int tear_down(void **state G_GNUC_UNUSED)
{
    cache->ops->close(cache);
    return 0;
}

static struct place at(const char *name)
{
    return (struct place){LAYER_ROOT, name};
}

static uint64_t make(struct layer *layer, const char *name, uint32_t mode)
{
    struct entry entry;
    assert_int_equal(ON(layer, make, at(name), &(struct creation){.mode = mode}, 0, NULL, &entry), 0);
    return entry.child.inode;
}

static struct entry look_up(const char *name)
{
    struct entry entry;
    assert_int_equal(ON(cache, lookup, at(name), &entry), 0);
    return entry;
}

static struct attributes attributes_of(uint64_t inode)
{
    struct attributes attributes;
    assert_int_equal(ON(cache, get_attributes, inode, &attributes), 0);
    return attributes;
}

static int set_owner(struct layer *layer, uint64_t inode, uint32_t uid)
{
    struct attributes attributes = {.uid = uid};
    return ON(layer, set_attributes, inode, NULL, SET_UID, &attributes, &attributes);
}

static struct listing list(uint64_t directory)
{
    struct listing listing;
    assert_int_equal(ON(cache, list, directory, 0, 100, true, &listing), 0);
    return listing;
}

/* Each entry as its name and owner. */
static void assert_root_lists(const char *expected)
{
    g_autoptr(GArray) entries = list(LAYER_ROOT).entries;
    g_autoptr(GString) text = g_string_new(NULL);
    for (guint i = 0; i < entries->len; i++) {
        const struct listed *listed = &g_array_index(entries, struct listed, i);
        g_string_append_printf(text, "%s%u", listed->name, listed->attributes.uid);
    }
    assert_string_equal(text->str, expected);
}

static void before_next_reply(void (*action)(void *), uint64_t *inode)
{
    toy->before_reply = action;
    toy->context = inode;
}

static void another_machine_sets_owner_7(void *inode)
{
    set_owner(elsewhere, *(uint64_t *)inode, 7);
}

static void this_machine_sets_owner_7(void *inode)
{
    set_owner(cache, *(uint64_t *)inode, 7);
}

static void flood(void)
{
    for (unsigned i = 0; i < 2000; i++) {
        g_autofree char *name = g_strdup_printf("absent-%u", i);
        look_up(name);
    }
}

static void what_was_asked_once_is_answered_from_memory(void **state G_GNUC_UNUSED)
{
    uint64_t link = make(elsewhere, "l", S_IFLNK);
    for (int round = 0; round < 3; round++) {
        g_autofree char *target = NULL;
        GBytes *value;
        assert_root_lists("l0");
        assert_int_equal(look_up("l").child.inode, link);
        assert_int_equal(look_up("absent").child.inode, 0);
        assert_int_equal(attributes_of(link).mode, S_IFLNK);
        assert_int_equal(ON(cache, read_link, link, &target), 0);
        assert_string_equal(target, "target-2");
        assert_int_equal(ON(cache, get_xattr, link, "security.capability", &value), ENODATA);
        assert_int_equal(toy->calls, 3);
    }
}

static void changes_update_the_cache_instead_of_emptying_it(void **state G_GNUC_UNUSED)
{
    uint64_t kept = make(cache, "a", S_IFREG);
    make(cache, "b", S_IFREG);
    set_owner(cache, kept, 5);
    assert_int_equal(ON(cache, remove, at("b"), false, &(struct entry){0}), 0);
    assert_int_equal(look_up("a").child.uid, 5);
    assert_int_equal(look_up("b").child.inode, 0);
    assert_int_equal(toy->calls, 4);
}

static void a_listing_shows_every_change(void **state G_GNUC_UNUSED)
{
    uint64_t first = make(cache, "a", S_IFREG);
    assert_root_lists("a0");
    make(cache, "b", S_IFREG);
    assert_root_lists("a0b0");
    set_owner(elsewhere, first, 3);
    assert_root_lists("a3b0");
    assert_int_equal(ON(cache, rename, at("a"), at("b"), 0, &(struct renamed){0}), 0);
    assert_root_lists("b3");
    make(elsewhere, "c", S_IFREG);
    assert_root_lists("b3c0");
}

static void a_moved_directory_lists_its_new_parent(void **state G_GNUC_UNUSED)
{
    uint64_t moved = make(cache, "a", S_IFDIR);
    struct place to = {make(cache, "b", S_IFDIR), "a"};
    g_array_unref(list(moved).entries);
    assert_int_equal(ON(cache, rename, at("a"), to, 0, &(struct renamed){0}), 0);
    struct listing listing = list(moved);
    g_array_unref(listing.entries);
    assert_int_equal(listing.parent, to.parent);
}

static void memory_is_bounded_and_what_is_in_use_stays(void **state G_GNUC_UNUSED)
{
    make(cache, "cold", S_IFREG);
    make(cache, "hot", S_IFREG);
    for (unsigned i = 0; i < 2000; i++) {
        g_autofree char *name = g_strdup_printf("file-%u", i);
        make(cache, name, S_IFREG);
        look_up("hot");
        struct cache_counters counters;
        cache_get_counters(cache, &counters);
        assert_in_range(counters.bytes, 1, BYTES_MAX);
        assert_int_equal(counters.misses, 0);
    }
    toy->calls = 0;
    assert_int_not_equal(look_up("cold").child.inode, 0);
    assert_int_equal(toy->calls, 1);
}

static void nothing_outlives_its_promise(void **state G_GNUC_UNUSED)
{
    uint64_t file = make(cache, "a", S_IFREG);
    look_up("b");
    toy_time_ms += TOY_LEASE_MS;
    set_owner(elsewhere, file, 7);
    uint64_t second = make(elsewhere, "b", S_IFREG);
    make(cache, "c", S_IFREG);
    assert_int_equal(attributes_of(file).uid, 7);
    assert_int_equal(look_up("b").child.inode, second);
}

static void a_reply_that_a_recall_overtook_is_not_kept_here_or_above(void **state G_GNUC_UNUSED)
{
    uint64_t file = make(elsewhere, "a", S_IFREG);
    before_next_reply(another_machine_sets_owner_7, &file);
    struct entry entry = look_up("a");
    assert_int_equal(entry.child.uid, 0);
    assert_int_equal(entry.child.valid_until_ms, 0);

    /* The directory was not recalled. */
    assert_int_not_equal(entry.parent.valid_until_ms, 0);
    attributes_of(LAYER_ROOT);
    assert_int_equal(toy->calls, 1);
    assert_int_equal(look_up("a").child.uid, 7);
}

static void a_reply_that_a_change_overtook_is_not_kept(void **state G_GNUC_UNUSED)
{
    uint64_t file = make(elsewhere, "a", S_IFREG);
    before_next_reply(this_machine_sets_owner_7, &file);
    set_owner(cache, file, 6);
    assert_int_equal(attributes_of(file).uid, 7);
}

static void set_owner_7_and_flood(void *inode)
{
    this_machine_sets_owner_7(inode);
    flood();
}

static void an_overtaken_reply_is_not_kept_even_if_the_newer_one_was_evicted(void **state G_GNUC_UNUSED)
{
    uint64_t file = make(elsewhere, "a", S_IFREG);
    before_next_reply(set_owner_7_and_flood, &file);
    assert_int_equal(attributes_of(file).uid, 0);
    assert_int_equal(attributes_of(file).uid, 7);
}

static void a_change_that_may_not_be_cached_invalidates(void **state G_GNUC_UNUSED)
{
    uint64_t file = make(cache, "a", S_IFREG);
    toy->no_promise = true;
    set_owner(cache, file, 7);
    assert_int_equal(attributes_of(file).uid, 7);
}

static void an_interrupted_removal_may_have_taken_effect(void **state G_GNUC_UNUSED)
{
    uint64_t file = make(cache, "a", S_IFREG);
    assert_int_equal(ON(cache, link, file, at("b"), &(struct entry){0}), 0);
    toy->fail_after = EINTR;
    assert_int_equal(ON(cache, remove, at("a"), false, &(struct entry){0}), EINTR);
    assert_int_equal(attributes_of(file).links, 1);
    assert_int_equal(look_up("a").child.inode, 0);
}

static void the_layer_below_judges_odd_xattr_names_and_hears_every_forget(void **state G_GNUC_UNUSED)
{
    uint64_t file = make(cache, "a", S_IFREG);
    GBytes *value;
    assert_int_equal(ON(cache, get_xattr, file, "odd.name", &value), EOPNOTSUPP);
    cache->ops->forget(cache, file);
    assert_int_equal(toy->forgets, 1);
}

static bool answer_later(void *context, struct recall *recall)
{
    *(struct recall **)context = recall;
    return false;
}

static void a_recall_is_answered_by_the_layer_above(void **state G_GNUC_UNUSED)
{
    struct recall recall = {.inode = LAYER_ROOT};
    struct recall *heard = NULL;
    assert_true(layer_recall(&toy->here.layer, &recall));
    cache->on_recall = answer_later;
    cache->recall_context = &heard;
    assert_false(layer_recall(&toy->here.layer, &recall));
    assert_ptr_equal(heard, &recall);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(what_was_asked_once_is_answered_from_memory),
        TEST(changes_update_the_cache_instead_of_emptying_it),
        TEST(a_listing_shows_every_change),
        TEST(a_moved_directory_lists_its_new_parent),
        TEST(memory_is_bounded_and_what_is_in_use_stays),
        TEST(nothing_outlives_its_promise),
        TEST(a_reply_that_a_recall_overtook_is_not_kept_here_or_above),
        TEST(a_reply_that_a_change_overtook_is_not_kept),
        TEST(an_overtaken_reply_is_not_kept_even_if_the_newer_one_was_evicted),
        TEST(a_change_that_may_not_be_cached_invalidates),
        TEST(an_interrupted_removal_may_have_taken_effect),
        TEST(the_layer_below_judges_odd_xattr_names_and_hears_every_forget),
        TEST(a_recall_is_answered_by_the_layer_above),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
