/* A volume in use while both its halves split. */
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>

#include "base/log.h"
#include "sim/mounted.h"
#include "sim/scenario.h"

enum { FILES = 12, FILES_PER_SPLIT = 4, FILE_SIZE = 200 << 10, NAME_SIZE = 16 };

static const char *name_of(unsigned file, char *name)
{
    g_snprintf(name, NAME_SIZE, "%u", file);
    return name;
}

static struct slice content_of(unsigned file, uint8_t *content)
{
    memset(content, (int)file + 1, FILE_SIZE);
    return slice_of(content, FILE_SIZE);
}

/* Each file is written in the root, and then moved to a directory of the same name. */
static void add_file(struct mounted *mount, unsigned file, uint8_t *content)
{
    char name[NAME_SIZE];
    uint64_t directory = mounted_make(mount, AT(LAYER_ROOT, name_of(file, name)), S_IFDIR | 0755);
    struct handle *handle = mounted_create(mount, AT(LAYER_ROOT, "new"));
    mounted_write(mount, handle, 0, content_of(file, content));
    ON(mount, release, handle);
    struct renamed renamed;
    CHECK_OK(ON(mount, rename, AT(LAYER_ROOT, "new"), AT(directory, name), 0, &renamed));
}

static void check_file(struct mounted *mount, unsigned file, uint8_t *content)
{
    char name[NAME_SIZE];
    uint64_t directory = mounted_find(mount, AT(LAYER_ROOT, name_of(file, name)));
    struct handle *handle = mounted_open_file(mount, mounted_find(mount, AT(directory, name)));
    CHECK(mounted_holds(mount, handle, 0, content_of(file, content)));
    ON(mount, release, handle);
}

static void files_and_locks_outlast_splits_and_no_call_fails(uint64_t seed)
{
    struct sim_cluster *cluster = sim_cluster_new(seed, &(struct sim_cluster_options){.nodes = 3});
    world_set_faults(cluster->world, &(struct faults){.delay_ms_max = 20, .disk_ms_max = 10});
    struct mounted writer = mounted_open(cluster, seed % 2 ? WRITE_MODE_BACK : WRITE_MODE_SYNC);
    struct mounted reader = mounted_open(cluster, WRITE_MODE_BACK);
    uint64_t directory = mounted_make(&writer, AT(LAYER_ROOT, "locks"), S_IFDIR | 0755);
    struct handle *holder = mounted_create(&writer, AT(directory, "lock"));
    struct handle *rival = mounted_open_file(
        &reader, mounted_find(&reader, AT(mounted_find(&reader, AT(LAYER_ROOT, "locks")), "lock")));
    struct file_lock lock = {.kind = LOCK_KIND_FLOCK, .type = F_WRLCK, .owner = 1};
    CHECK_OK(ON(&writer, set_lock, holder, &lock, false));

    g_autofree uint8_t *content = g_malloc(FILE_SIZE);
    for (unsigned file = 0; file < FILES; file++) {
        if (file % FILES_PER_SPLIT == 1) {
            sim_cluster_split(cluster, HALF_RECORDS);
            sim_cluster_split(cluster, HALF_BLOCKS);
        }
        add_file(&writer, file, content);
        check_file(&reader, (unsigned)world_random(cluster->world, file + 1), content);
    }
    for (unsigned file = 0; file < FILES; file++)
        check_file(&reader, file, content);
    CHECK_ERRNO(ON(&reader, set_lock, rival, &lock, false), EAGAIN);
    const struct table_shape *shape = group_map_table(reader.client->map, SIM_TABLE);
    CHECK(shape->bits[HALF_RECORDS] == cluster->options.shape.bits[HALF_RECORDS] + FILES / FILES_PER_SPLIT);
    CHECK(mounted_counters(&writer).leases_lost == 0 && mounted_counters(&writer).refused == 0);
    ON(&writer, release, holder);
    ON(&reader, release, rival);
    mounted_close(&writer);
    mounted_close(&reader);
    sim_cluster_free(cluster);
}

int main(void)
{
    log_set_level(LOG_LEVEL_OFF);
    const struct CMUnitTest tests[] = {
        SCENARIO(files_and_locks_outlast_splits_and_no_call_fails, 8),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
