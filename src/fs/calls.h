/* fs/calls.h: the operations of layer/layer.h, by the file that has them. */
#pragma once
#include "fs/records.h"

enum { LINKS_MAX = 65000, LINK_TARGET_MAX = 4095, LISTING_MAX = 4096 };

/* fs.c */
int fs_sync(struct layer *layer, struct call *call, uint64_t inode);
/* Has the layers above forget an inode that this one changed of its own accord. */
void fs_recall_above(struct fs *fs, uint64_t inode);

/* names.c */
int fs_lookup(struct layer *layer, struct call *call, struct place place, struct entry *entry);
int fs_make(struct layer *layer, struct call *call, struct place place, const struct creation *creation,
            int open_flags, struct handle **handle, struct entry *entry);
int fs_link(struct layer *layer, struct call *call, uint64_t inode, struct place place, struct entry *entry);
int fs_remove(struct layer *layer, struct call *call, struct place place, bool directory,
              struct entry *entry);
/* The steps that rename shares. This one makes and stores an inode, and adds it to the parent. */
int names_create(struct operation *operation, struct inode *parent, const char *name, uint64_t serial,
                 const struct creation *creation, struct inode *child);
/* Counts that the inode has lost a name, and stores it. */
void names_drop_link(struct operation *operation, struct inode *inode);

/* rename.c */
int fs_rename(struct layer *layer, struct call *call, struct place from, struct place to, unsigned flags,
              struct renamed *renamed);

/* listing.c */
int fs_list(struct layer *layer, struct call *call, uint64_t directory, uint64_t cursor, size_t limit,
            bool with_attributes, struct listing *listing);

/* attributes.c */
int fs_get_attributes(struct layer *layer, struct call *call, uint64_t inode, struct attributes *attributes);
int fs_set_attributes(struct layer *layer, struct call *call, uint64_t inode, struct handle *handle,
                      unsigned fields, const struct attributes *values, struct attributes *attributes);
int fs_read_link(struct layer *layer, struct call *call, uint64_t inode, char **target);

/* handles.c */
int fs_open_file(struct layer *layer, struct call *call, uint64_t inode, int flags, struct handle **handle,
                 struct attributes *attributes);
int fs_flush(struct layer *layer, struct call *call, struct handle *handle, uint64_t lock_owner);
void fs_release(struct layer *layer, struct call *call, struct handle *handle);

/* data.c */
int fs_read(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset, size_t size,
            uint8_t *into, size_t *got, struct attributes *attributes);
int fs_write(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset,
             struct slice data, unsigned flags, struct written *written);
int fs_allocate(struct layer *layer, struct call *call, struct handle *handle, int mode, uint64_t offset,
                uint64_t size, struct attributes *attributes);
int fs_seek(struct layer *layer, struct call *call, struct handle *handle, uint64_t offset, int whence,
            uint64_t *found);

/* xattrs.c */
int fs_get_xattr(struct layer *layer, struct call *call, uint64_t inode, const char *name, GBytes **value);
int fs_list_xattrs(struct layer *layer, struct call *call, uint64_t inode, GBytes **names);
int fs_set_xattr(struct layer *layer, struct call *call, uint64_t inode, const char *name,
                 const struct slice *value, int flags, struct attributes *attributes);

/* locks.c */
int fs_test_lock(struct layer *layer, struct call *call, struct handle *handle, struct file_lock *lock);
int fs_set_lock(struct layer *layer, struct call *call, struct handle *handle, const struct file_lock *lock,
                bool wait);
