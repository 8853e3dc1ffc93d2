#include "cli/mount_point.h"

#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* The places of the fields in a line of mountinfo, before and after its " - ". */
enum { FIELD_DEVICE = 2, FIELD_PATH = 4 };
enum { FIELD_TYPE = 0, FIELD_OPTIONS = 2 };

static void read_mount(const char *line, struct mount_point *point)
{
    g_auto(GStrv) halves = g_strsplit(line, " - ", 2);
    if (g_strv_length(halves) != 2)
        return;
    g_auto(GStrv) mount = g_strsplit(halves[0], " ", -1);
    g_auto(GStrv) system = g_strsplit(halves[1], " ", -1);
    if (g_strv_length(mount) <= FIELD_PATH || g_strv_length(system) <= FIELD_OPTIONS)
        return;
    g_autofree char *path = g_strcompress(mount[FIELD_PATH]);
    if (strcmp(path, point->path) != 0)
        return;

    char *colon;
    unsigned device_major = (unsigned)strtoul(mount[FIELD_DEVICE], &colon, 10);
    point->device = makedev(device_major, (unsigned)strtoul(colon + 1, NULL, 10));
    point->mounted = true;
    g_strlcpy(point->type, system[FIELD_TYPE], sizeof point->type);
    point->is_volume = strcmp(point->type, "fuse.shoal") == 0;
    const char *owner = strstr(system[FIELD_OPTIONS], "user_id=");
    point->owner = owner ? (uid_t)strtoul(strchr(owner, '=') + 1, NULL, 10) : 0;
}

/* After a final "/" or "/." realpath would check that it has found a directory, which asks the mount. */
static char *without_trailing_slash(const char *path)
{
    GString *trimmed = g_string_new(path);
    while (trimmed->len > 1 && (g_str_has_suffix(trimmed->str, "/") || g_str_has_suffix(trimmed->str, "/.")))
        g_string_truncate(trimmed, trimmed->len - 1);
    return g_string_free(trimmed, FALSE);
}

int mount_point_find(const char *path, struct mount_point *point, struct error *error)
{
    *point = (struct mount_point){0};
    g_autofree char *trimmed = without_trailing_slash(path);
    if (!realpath(trimmed, point->path))
        return error_from_errno(error, "%s", path);
    g_autofree char *table = NULL;
    if (!g_file_get_contents("/proc/self/mountinfo", &table, NULL, NULL))
        return error_set(error, EIO, "cannot read /proc/self/mountinfo; mount /proc");
    g_auto(GStrv) lines = g_strsplit(table, "\n", -1);
    for (char **line = lines; *line; line++)
        read_mount(*line, point);
    return 0;
}

static int unmount_as_user(const struct mount_point *point, bool detach, struct error *error)
{
    const char *arguments[] = {"fusermount3", detach ? "-uz" : "-u", "--", point->path, NULL};
    g_auto(GStrv) environment = g_environ_setenv(g_get_environ(), "LC_ALL", "C", TRUE);
    g_autofree char *complaint = NULL;
    g_autoptr(GError) failure = NULL;
    int status;
    if (!g_spawn_sync(NULL, (char **)arguments, environment, G_SPAWN_SEARCH_PATH, NULL, NULL, NULL,
                      &complaint, &status, &failure))
        return error_set(error, EIO, "cannot run fusermount3: %s; install the package fuse3",
                         failure->message);
    if (status == 0)
        return 0;
    return error_set(error, strstr(complaint, "resource busy") ? EBUSY : EIO, "%s", g_strchomp(complaint));
}

/* A user's only way, and it needs the control file system, which systemd mounts. */
static void abort_as_user(const struct mount_point *point)
{
    g_autofree char *path = g_strdup_printf("/sys/fs/fuse/connections/%u/abort", minor(point->device));
    int control = open(path, O_WRONLY | O_CLOEXEC);
    if (control >= 0) {
        dprintf(control, "1");
        close(control);
    }
}

int mount_point_unmount(const struct mount_point *point, enum unmount_mode mode, struct error *error)
{
    if (geteuid() != 0 && mode == UNMOUNT_ABORT)
        abort_as_user(point);
    if (geteuid() != 0)
        return unmount_as_user(point, mode != UNMOUNT_IF_IDLE, error);
    int flags = (mode != UNMOUNT_IF_IDLE ? MNT_DETACH : 0) | (mode == UNMOUNT_ABORT ? MNT_FORCE : 0);
    if (umount2(point->path, flags | UMOUNT_NOFOLLOW) != 0)
        return error_from_errno(error, "cannot unmount %s", point->path);
    return 0;
}
