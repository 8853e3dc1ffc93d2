/* fs/rescuer.h: saves the data of buffered changes that the cluster refused.
 *
 * That happens when this mount was out of touch for a whole lease and another changed the same inodes, or a
 * sweep took its blocks. Each file that it had made or written then gets a file in /lost+found, named
 * NAME.INODE, with the original's owner and permissions. It holds the refused bytes at their offsets, and
 * holes for the rest. The directory is made when first needed, for the owner of the root alone, because a
 * file's own mode does not tell who could reach it where it was. Every rescue is logged as an error. */
#pragma once
#include "fs/writer.h"

struct rescuer *rescuer_new(struct fs *fs);
/* Logs what could not be saved. */
void rescuer_free(struct rescuer *rescuer);
/* With the host's lock: the table has refused notes. */
void rescuer_wake(struct rescuer *rescuer);
/* Waits until all is saved, though not yet durably, or saving has failed. Gives a count of the notes that
 * have been dealt with since the mount began. */
int rescuer_drain(struct rescuer *rescuer, struct call *call, uint64_t *saved);

/* Finds or makes /lost+found, under another name if that one is taken. The caller frees *name, which starts
 * as NULL. */
int rescuer_make_directory(struct fs *fs, struct call *call, char **name, uint64_t *inode);

/* These attach to the transaction what a rescue would need. */
void rescuer_note_creation(struct operation *operation, const struct inode *inode, const char *name);
void rescuer_note_write(struct operation *operation, const struct inode *inode, const struct writer *writer);
