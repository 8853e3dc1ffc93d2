/* fs/checker.h: what the files of the check share.
 *
 *     check.c          the order of the work, trials, and the volume's own records
 *     check_records.c  each inode against its own records and blocks
 *     check_names.c    entries against inodes: links, parents and what is unreachable */
#pragma once
#include "fs/check.h"
#include "fs/records.h"

enum { CHECK_PAGE = 256 };

struct checker {
    const struct check_options *options;
    struct call *call;
    struct check_totals *totals;
    struct fs volume;
    struct paths *paths;
    uint64_t highest_serial;
    GHashTable *balances; /* For check_names.c, like the next. */
    GHashTable *parents;
};

/* One look at one thing, in one transaction. */
struct trial {
    struct checker *checker;
    uint64_t inode;
    const char *name; /* If not NULL, the trial is about this entry of the inode. */
    void *context;

    struct operation *operation;
    GArray *findings;
};
/* May run several times, and does all its reading before it mends anything. EIO becomes a finding. */
typedef int trial_body(struct trial *trial);
/* Reports the findings once they are confirmed. Fails only when the check cannot go on. */
int trial_run(struct trial trial, trial_body *body);
/* Notes damage that can be mended, and returns whether to do that. */
bool trial_mend(struct trial *trial, enum damage damage, const char *format, ...) G_GNUC_PRINTF(3, 4);
/* Notes damage that cannot. */
void trial_condemn(struct trial *trial, enum damage damage, const char *format, ...) G_GNUC_PRINTF(3, 4);
/* As inode_load_remains, but an absent inode gives 0 and the number 0. */
int trial_load(struct trial *trial, uint64_t number, struct inode *inode);

/* Runs an operation that only reads, with a timeout of its own. */
int checker_read(struct checker *checker, operation_body *body, void *context);
typedef int page_visit(struct checker *checker, const uint64_t *objects, size_t count);
/* Goes through the objects that may be inodes, in order, up to CHECK_PAGE at a time. */
int checker_each_page(struct checker *checker, page_visit *visit);
void checker_show_progress(const struct checker *checker);

/* check_records.c. Gives the inode, or the number 0 if it is absent, and says if it cannot be read. */
int check_records(struct checker *checker, uint64_t number, struct inode *inode, bool *unreadable);

/* check_names.c. The first two gather, inode by inode, what the third judges at the end. */
void check_note_inode(struct checker *checker, const struct inode *inode);
int check_entries(struct checker *checker, uint64_t directory);
int check_names(struct checker *checker);
