/* The check of a volume: each kind of damage, and none where there is none. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "fs/check.h"
#include "fs/content.h"
#include "sim/mounted.h"
#include "sim/scenario.h"

enum { ROOT = LAYER_ROOT, BIG_SIZE = 100 << 10, PIECES = 100 };
#define KIND(damage) (1U << DAMAGE_##damage)

/*     /top/inner/{big, pieces, twin}    /top/link    /other/twin */
struct scene {
    struct sim_cluster *cluster;
    struct sim_client *client; /* Without tokens. */
    struct fs volume;
    uint64_t top, inner, other, big, pieces, twin, link;
    uint8_t bytes[BIG_SIZE];

    /* Of the last check. */
    struct check_totals totals;
    unsigned kinds;
    GString *report;
};

static uint64_t make_file(struct mounted *mount, struct place place, struct slice data, unsigned count)
{
    struct handle *handle = mounted_create(mount, place);
    uint64_t inode = handle->inode;
    for (uint64_t i = 0; i < count; i++)
        mounted_write(mount, handle, 2 * i * data.size, data);
    ON(mount, release, handle);
    return inode;
}

static struct scene *scene_new(uint64_t seed)
{
    struct scene *scene = g_new0(struct scene, 1);
    scene->cluster = sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = 3});
    scene->report = g_string_new(NULL);
    for (size_t i = 0; i < BIG_SIZE; i++)
        scene->bytes[i] = (uint8_t)(i % 251);
    struct mounted mount = mounted_open(scene->cluster, WRITE_MODE_BACK);
    scene->top = mounted_make(&mount, AT(ROOT, "top"), S_IFDIR | 0755);
    scene->other = mounted_make(&mount, AT(ROOT, "other"), S_IFDIR | 0755);
    scene->inner = mounted_make(&mount, AT(scene->top, "inner"), S_IFDIR | 0755);
    scene->big = make_file(&mount, AT(scene->inner, "big"), slice_of(scene->bytes, BIG_SIZE), 1);
    scene->pieces = make_file(&mount, AT(scene->inner, "pieces"), slice_of(scene->bytes, 10), PIECES);
    scene->twin = make_file(&mount, AT(scene->inner, "twin"), slice_of(scene->bytes, 10), 1);
    struct entry entry;
    CHECK_OK(ON(&mount, link, scene->twin, AT(scene->other, "twin"), &entry));
    struct creation link = {.mode = S_IFLNK, .target = "inner"};
    CHECK_OK(ON(&mount, make, AT(scene->top, "link"), &link, 0, NULL, &entry));
    scene->link = entry.child.inode;
    mounted_close(&mount);
    scene->client = sim_client_open(scene->cluster, (struct table_options){0});
    volume_attach(&scene->volume, scene->client->table);
    return scene;
}

static void scene_free(struct scene *scene)
{
    sim_cluster_free(scene->cluster);
    g_string_free(scene->report, true);
    g_free(scene);
}

static void note_finding(void *context, const struct finding *finding)
{
    struct scene *scene = context;
    scene->kinds |= 1U << finding->damage;
    g_string_append_printf(scene->report, "%s: %s\n", finding->path, finding->text);
}

static void expect_findings(struct scene *scene, bool repair, unsigned kinds)
{
    scene->kinds = 0;
    g_string_truncate(scene->report, 0);
    struct check_options options = {
        .table = scene->client->table, .repair = repair, .found = note_finding, .context = scene};
    CHECK_OK(check_volume(&options, &(struct call){0}, &scene->totals));
    if (scene->kinds != kinds)
        world_fail(__FILE__, __LINE__, "found kinds %x, not %x:\n%s", scene->kinds, kinds,
                   scene->report->str);
}

static void expect_report(const struct scene *scene, const char *text)
{
    if (!strstr(scene->report->str, text))
        world_fail(__FILE__, __LINE__, "\"%s\" is not in:\n%s", text, scene->report->str);
}

/* Looking changes nothing, and one repair is enough. */
static void expect_mended(struct scene *scene, unsigned kinds, const char *text)
{
    expect_findings(scene, false, kinds);
    expect_findings(scene, false, kinds);
    expect_report(scene, text);
    expect_findings(scene, true, kinds);
    CHECK(scene->totals.mended == scene->totals.found);
    expect_findings(scene, false, 0);
    CHECK(scene->totals.busy == 0);
}

/* Gives the first node time to apply everything. */
static struct census census_of(struct scene *scene)
{
    world_run_for(scene->cluster->world, 1000);
    return mounted_census(scene->cluster);
}

static void expect_left_alone(struct scene *scene, unsigned kinds, const char *text)
{
    struct census before = census_of(scene);
    expect_findings(scene, true, kinds);
    expect_report(scene, text);
    expect_findings(scene, false, kinds);
    struct census after = census_of(scene);
    CHECK(scene->totals.mendable == 0 && memcmp(&before, &after, sizeof before) == 0);
}

/* ---- Doing damage ---- */

static struct inode loaded;

static int load(struct operation *operation, void *number)
{
    return inode_load(operation, *(uint64_t *)number, &loaded);
}

static struct inode inode_of(struct scene *scene, uint64_t number)
{
    CHECK_OK(operation_run(&scene->volume, &(struct call){0}, TRANSACTION_READ, load, &number));
    return loaded;
}

static void forge(struct scene *scene, operation_body *body, void *context)
{
    CHECK_OK(operation_run(&scene->volume, &(struct call){0}, TRANSACTION_WRITE, body, context));
}

static int store(struct operation *operation, void *inode)
{
    inode_store(operation, inode);
    return 0;
}

#define FORGE_FIELD(scene, number, field, value)                                                             \
    do {                                                                                                     \
        struct inode forged = inode_of(scene, number);                                                       \
        forged.field = (value);                                                                              \
        forge(scene, store, &forged);                                                                        \
    } while (0)

struct forged_entry {
    struct place place;
    uint64_t inode;
    uint32_t type;
    bool removed;
};

/* The directory's counts stay right. */
static int change_entry(struct operation *operation, void *context)
{
    const struct forged_entry *entry = context;
    struct inode parent;
    struct inode child = {.attributes = {.inode = entry->inode, .mode = entry->type}};
    CHECK_OK(inode_load(operation, entry->place.parent, &parent));
    (entry->removed ? entry_remove : entry_add)(operation, &parent, entry->place.name, &child);
    inode_store(operation, &parent);
    return 0;
}

static void add_entry(struct scene *scene, struct place place, uint64_t inode, uint32_t type)
{
    forge(scene, change_entry, &(struct forged_entry){place, inode, type, false});
}

static void remove_entry(struct scene *scene, struct place place, uint32_t type)
{
    forge(scene, change_entry, &(struct forged_entry){place, 0, type, true});
}

struct forged_record {
    struct operation *operation;
    uint64_t object;
    enum record_tag tag;
    unsigned limit;
    const char *value;
};

static int delete_record(void *context, const struct record *record)
{
    struct forged_record *forged = context;
    if (forged->limit > 0) {
        forged->limit--;
        transaction_delete(forged->operation->transaction, forged->object, slice_of_bytes(record->name));
    }
    return 0;
}

static int change_records(struct operation *operation, void *context)
{
    struct forged_record forged = *(struct forged_record *)context;
    forged.operation = operation;
    uint8_t name = forged.tag;
    if (!forged.value)
        return record_each(operation, forged.object, forged.tag, delete_record, &forged);
    transaction_put(operation->transaction, forged.object, slice_of(&name, 1),
                    slice_copy(slice_of_text(forged.value)));
    return 0;
}

/* Tag 0 stands for any. */
static void delete_records(struct scene *scene, uint64_t object, enum record_tag tag, unsigned limit)
{
    forge(scene, change_records, &(struct forged_record){.object = object, .tag = tag, .limit = limit});
}

static void put_record(struct scene *scene, uint64_t object, enum record_tag tag, const char *value)
{
    forge(scene, change_records, &(struct forged_record){.object = object, .tag = tag, .value = value});
}

/* The big file must be whole under that path, which starts at the inode that was put in /lost+found. */
static void expect_big_file_found(struct scene *scene, uint64_t adopted, const char *path)
{
    struct mounted mount = mounted_open(scene->cluster, WRITE_MODE_BACK);
    g_autofree char *whole = g_strdup_printf("lost+found/inode.%" PRIu64 "%s", adopted, path);
    g_auto(GStrv) names = g_strsplit(whole, "/", -1);
    uint64_t at = ROOT;
    for (char **name = names; *name; name++)
        at = mounted_find(&mount, AT(at, *name));
    CHECK(at == scene->big);
    struct handle *handle = mounted_open_file(&mount, at);
    CHECK(mounted_holds(&mount, handle, 0, slice_of(scene->bytes, BIG_SIZE)));
    ON(&mount, release, handle);
    mounted_close(&mount);
}

/* ---- Tests ---- */

static void wrong_counts_and_stray_records_are_mended(uint64_t seed)
{
    struct scene *scene = scene_new(seed);
    expect_findings(scene, false, 0);
    CHECK(scene->totals.inodes == 8 && scene->totals.directories == 4 && scene->totals.bytes == BIG_SIZE);
    FORGE_FIELD(scene, scene->inner, entries, 0);
    expect_mended(scene, KIND(COUNT), "/top/inner: it counts 0 entries and has 3");
    FORGE_FIELD(scene, scene->top, attributes.links, 7);
    expect_mended(scene, KIND(COUNT), "/top: it counts 7 links and has 3");
    FORGE_FIELD(scene, scene->pieces, data_bytes, 1);
    expect_mended(scene, KIND(COUNT), "/top/inner/pieces: it counts 1 bytes of data and has 1000");
    for (uint32_t links = 0; links < 4; links += links + 1) {
        FORGE_FIELD(scene, scene->twin, attributes.links, links);
        expect_mended(scene, KIND(COUNT), "links and has 2 names");
    }
    FORGE_FIELD(scene, scene->top, attributes.links, 0);
    expect_findings(scene, true, KIND(COUNT));
    CHECK(inode_of(scene, scene->top).attributes.links == 3 && census_of(scene).orphans == 0);
    put_record(scene, scene->pieces, TAG_SMALL, "stray");
    put_record(scene, scene->top, TAG_ENTRY, "no entry");
    expect_mended(scene, KIND(STRAY), "/top/inner/pieces: nothing refers to 1 of its records");
    CHECK(census_of(scene).small_blocks == PIECES + 1);
    scene_free(scene);
}

static void wrong_entries_and_parents_are_mended(uint64_t seed)
{
    struct scene *scene = scene_new(seed);
    add_entry(scene, AT(scene->top, "ghost"), scene->link + 500, S_IFDIR);
    add_entry(scene, AT(scene->top, "nonsense"), 0, S_IFREG);
    expect_mended(scene, KIND(DANGLING), "/top/ghost: the name is all that is left");
    remove_entry(scene, AT(scene->inner, "big"), S_IFREG);
    add_entry(scene, AT(scene->inner, "big"), scene->big, S_IFDIR);
    expect_mended(scene, KIND(TYPE), "/top/inner/big: ");
    FORGE_FIELD(scene, scene->inner, parent, scene->other);
    expect_mended(scene, KIND(PARENT), "/top/inner: it takes inode");
    add_entry(scene, AT(scene->other, "again"), scene->inner, S_IFDIR);
    add_entry(scene, AT(scene->inner, "itself"), scene->inner, S_IFDIR);
    add_entry(scene, AT(scene->inner, "root"), ROOT, S_IFDIR);
    expect_mended(scene, KIND(PARENT), "/top/inner: it has a second name, \"again\"");
    CHECK(inode_of(scene, scene->inner).parent == scene->top && inode_of(scene, scene->inner).entries == 3);
    scene_free(scene);
}

static void a_file_without_a_name_goes_to_lost_and_found(uint64_t seed)
{
    struct scene *scene = scene_new(seed);
    remove_entry(scene, AT(scene->inner, "big"), S_IFREG);
    expect_mended(scene, KIND(UNREACHABLE), "no directory holds it");
    expect_big_file_found(scene, scene->big, "");
    scene_free(scene);
}

static void a_cycle_is_cut_and_goes_to_lost_and_found(uint64_t seed)
{
    struct scene *scene = scene_new(seed);
    remove_entry(scene, AT(ROOT, "top"), S_IFDIR);
    add_entry(scene, AT(scene->inner, "top"), scene->top, S_IFDIR);
    FORGE_FIELD(scene, scene->top, parent, scene->inner);
    expect_mended(scene, KIND(UNREACHABLE), "lies inside itself");
    if (inode_of(scene, scene->top).parent == scene->inner)
        expect_big_file_found(scene, scene->inner, "/big");
    else
        expect_big_file_found(scene, scene->top, "/inner/big");
    scene_free(scene);
}

static int drop_first_block(struct operation *operation, void *context)
{
    const struct inode *inode = context;
    transaction_drop_block(operation->transaction, inode->attributes.inode, &inode->recent[0].id);
    return 0;
}

static void lost_data_is_reported_and_nothing_is_made_up_or_deleted(uint64_t seed)
{
    struct scene *scene = scene_new(seed);
    struct inode big = inode_of(scene, scene->big);
    struct inode longer = big;
    longer.attributes.size = longer.data_bytes = longer.recent[0].size = longer.recent[0].total =
        BIG_SIZE + 1;
    forge(scene, store, &longer);
    expect_left_alone(scene, KIND(CONTENT), "/top/inner/big: 102401 bytes cannot be read");
    forge(scene, store, &big);
    forge(scene, drop_first_block, &big);
    for (unsigned second = 0; census_of(scene).blocks > 0; second++)
        CHECK(second < 60);
    expect_left_alone(scene, KIND(CONTENT), "/top/inner/big: 102400 bytes cannot be read");
    delete_records(scene, scene->pieces, TAG_SMALL, 2);
    delete_records(scene, scene->link, TAG_TARGET, 1);
    expect_left_alone(scene, KIND(CONTENT), "pieces: 20 bytes cannot be read, the first at offset 0");
    expect_report(scene, "/top/link: the target");
    delete_records(scene, scene->pieces, TAG_NODE, 1);
    put_record(scene, scene->top, TAG_INODE, "\xff");
    expect_left_alone(scene, KIND(CONTENT) | KIND(UNREADABLE), "is damaged");
    scene_free(scene);
}

/* All that `node remove --lost` can leave of the root's partition. */
static void a_volume_that_lost_its_root_is_not_made_anew_but_repaired(uint64_t seed)
{
    struct scene *scene = scene_new(seed);
    for (uint64_t object = ROOT; object <= OBJECT_MOVES; object++)
        delete_records(scene, object, 0, UINT_MAX);
    delete_records(scene, scene->other, 0, UINT_MAX);
    struct layer *layer;
    CHECK_ERRNO(fs_open(&(struct fs_options){.table = scene->client->table}, &(struct call){0}, &layer),
                EUCLEAN);
    expect_mended(scene, KIND(VOLUME) | KIND(UNREACHABLE) | KIND(COUNT), "/: the root directory is missing");
    expect_big_file_found(scene, scene->top, "/inner/big");
    struct mounted mount = mounted_open(scene->cluster, WRITE_MODE_BACK);
    CHECK(object_serial(mounted_make(&mount, AT(ROOT, "new"), S_IFREG)) > object_serial(scene->link));
    mounted_close(&mount);
    scene_free(scene);
}

struct workload {
    struct scene *scene;
    struct mounted mount;
    bool stopping;
};

/* Any of these may fail, as the other mount does the same. */
static void do_something(struct workload *workload)
{
    static const char *const names[] = {"a", "b", "c", "d", "e"};
    struct scene *scene = workload->scene;
    struct mounted *mount = &workload->mount;
    struct world *world = scene->cluster->world;
    struct place places[2];
    struct entry entry;
    for (size_t i = 0; i < 2; i++) {
        uint64_t directories[] = {ROOT, scene->inner, scene->other};
        places[i] = AT(directories[world_random(world, 3)], names[world_random(world, 5)]);
        if (ON(mount, lookup, places[i], &entry) == 0 && S_ISDIR(entry.child.mode) && world_random(world, 2))
            places[i].parent = entry.child.inode;
    }
    if (ON(mount, lookup, places[0], &entry) != 0)
        return;
    uint64_t choice = world_random(world, 6);
    struct attributes child = entry.child;
    struct handle *handle;
    if (child.inode == 0) {
        ON(mount, make, places[0], &(struct creation){.mode = choice < 2 ? S_IFDIR : S_IFREG}, 0, NULL,
           &entry);
    } else if (choice == 0 && ON(mount, remove, places[0], S_ISDIR(child.mode), &entry) == 0) {
        mount->layer->ops->forget(mount->layer, entry.child.inode);
    } else if (choice == 1) {
        ON(mount, link, child.inode, places[1], &entry);
    } else if (choice == 2) {
        ON(mount, rename, places[0], places[1], 0, &(struct renamed){0});
    } else if (ON(mount, open, child.inode, O_RDWR | (choice == 3 ? O_TRUNC : 0), &handle, &child) == 0) {
        for (uint64_t i = world_random(world, 50); i > 0; i--)
            ON(mount, write, handle, 1000 * i, slice_of(scene->bytes, i % 16 ? 10 : 40000), 0,
               &(struct written){0});
        ON(mount, release, handle);
    }
}

static void work(void *context)
{
    struct workload *workload = context;
    while (!workload->stopping) {
        do_something(workload);
        host_sleep(workload->mount.client->host, 1);
    }
}

static void a_volume_in_use_raises_no_false_alarm(uint64_t seed)
{
    struct scene *scene = scene_new(seed);
    world_set_faults(scene->cluster->world, &(struct faults){.delay_ms_max = 3});
    struct workload workloads[2];
    struct task *tasks[2];
    for (size_t i = 0; i < 2; i++) {
        workloads[i] = (struct workload){scene, mounted_open(scene->cluster, WRITE_MODE_BACK), false};
        tasks[i] = host_spawn(workloads[i].mount.client->host, work, &workloads[i]);
    }
    for (unsigned round = 0; round < 10; round++)
        expect_findings(scene, round % 2, 0);
    for (size_t i = 0; i < 2; i++) {
        workloads[i].stopping = true;
        host_join(workloads[i].mount.client->host, tasks[i]);
        mounted_close(&workloads[i].mount);
    }
    expect_findings(scene, false, 0);
    CHECK(scene->totals.inodes > 12 && scene->totals.busy == 0);
    scene_free(scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCENARIO(wrong_counts_and_stray_records_are_mended, 2),
        SCENARIO(wrong_entries_and_parents_are_mended, 3),
        SCENARIO(a_file_without_a_name_goes_to_lost_and_found, 2),
        SCENARIO(a_cycle_is_cut_and_goes_to_lost_and_found, 3),
        SCENARIO(lost_data_is_reported_and_nothing_is_made_up_or_deleted, 1),
        SCENARIO(a_volume_that_lost_its_root_is_not_made_anew_but_repaired, 2),
        SCENARIO(a_volume_in_use_raises_no_false_alarm, 6),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
