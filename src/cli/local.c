#include "cli/local.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "cli/cli.h"

char *local_node_path(const char *path, unsigned number)
{
    g_autofree char *name = g_strdup_printf("node%u", number);
    return g_build_filename(path, name, NULL);
}

int local_lock(const char *path, struct error *error)
{
    int folder = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0)
        return error_from_errno(error, "cannot open the folder %s", path);
    if (flock(folder, LOCK_EX | LOCK_NB) == 0)
        return 0;
    cli_progress("Waiting for another `shoal up` or `shoal down` in this folder");
    int rc =
        TEMP_FAILURE_RETRY(flock(folder, LOCK_EX)) == 0 ? 0 : error_from_errno(error, "cannot lock %s", path);
    cli_progress(NULL);
    if (rc != 0)
        close(folder);
    return rc;
}
