#include "unit/scratch.h"

#include <ftw.h>
#include <glib.h>
#include <stdio.h>

int scratch_setup(void **state)
{
    *state = g_dir_make_tmp("shoal-test-XXXXXX", NULL);
    return *state ? 0 : -1;
}

static int remove_one(const char *path, const struct stat *status G_GNUC_UNUSED, int type G_GNUC_UNUSED,
                      struct FTW *walk G_GNUC_UNUSED)
{
    return remove(path);
}

int scratch_teardown(void **state)
{
    int rc = nftw(*state, remove_one, 16, FTW_DEPTH | FTW_PHYS);
    g_free(*state);
    return rc;
}
