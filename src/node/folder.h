/* node/folder.h: a node's folder.
 *
 *     identity      who the node is and where it listens, as versioned INI text
 *     credentials   its keys, in the form of a ticket
 *     store/        its data; or, for a node that keeps that in memory, only
 *     catalog       its last copy of the catalog, by which it finds the cluster again
 *     lock, pid     the process that runs it holds a POSIX lock on the one and names itself in the other
 *     log, ticket   when it runs in the background; when `init` made it
 *
 * Making a node writes `identity` first, marked unfinished, and removes the mark last. An unfinished folder
 * has never served, so making it again may wipe it. Any other folder with content is left untouched. */
#pragma once
#include <sys/types.h>

#include "cluster/catalog.h"
#include "store/store.h"

enum { FOLDER_VERSION = 1 };

struct folder {
    char *path; /* Absolute. */
    struct member self;
    bool in_memory;
    bool finished;
    char listen[ADDRESS_TEXT_SIZE];
    char advertise[ADDRESS_TEXT_SIZE]; /* Empty when it follows from `listen`. */

    /* Private. */
    int lock;
    bool made_here;
};

/* Reads a node's identity, and changes nothing. ENOENT when the folder is not a finished node's. */
int folder_open(const char *path, struct folder **out, struct error *error);
/* Gives up the lock too. Accepts NULL. */
void folder_free(struct folder *folder);
/* The caller frees the result. */
char *folder_file(const struct folder *folder, const char *name);
int folder_write_identity(const struct folder *folder, struct error *error);

/* Fails with EBUSY while another process has the folder. A fork does not inherit the lock. */
int folder_lock(struct folder *folder, struct error *error);
/* Keeps the lock beyond folder_free, so that its release tells others that the process has ended. */
void folder_lock_until_exit(struct folder *folder);
/* The pid of the process that has the lock, 0 if none has, and -1 if one has that cannot be seen from here.
 * Never call it in that process: closing any descriptor of a file drops a POSIX lock. */
pid_t folder_holder(const char *path);

/* Locks a folder that is missing, empty or unfinished, and leaves an unfinished identity in it. An
 * unfinished node's id is kept, because a cluster may have heard of it. */
int folder_begin(const char *path, struct folder **out, struct error *error);
/* Removes what folder_begin and its caller have made. */
void folder_abandon(struct folder *folder);

/* ---- The store. It holds the node's id under "Nself" and the catalog under "Ncatalog". ---- */

int folder_create_store(const struct folder *folder, struct store **out, struct error *error);
/* Refuses a store that is missing or is another node's: an empty one would pass for a mass delete. */
int folder_open_store(const struct folder *folder, struct store **out, struct error *error);
/* Slow. Durable when it returns. */
int folder_save_catalog(const struct folder *folder, struct store *store, const struct catalog *catalog,
                        struct error *error);
/* ECANCELED, with what to do, if the catalog bars this node. */
int folder_check_not_removed(const struct folder *folder, const struct catalog *catalog, struct error *error);
/* Fails in that way too, though the caller then still has the catalog to release. */
int folder_load_catalog(const struct folder *folder, struct store *store, struct catalog **out,
                        struct error *error);
