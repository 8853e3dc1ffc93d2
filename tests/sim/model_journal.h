/* sim/model_journal.h: one mount's changes to a tree of its own, and what its death may leave of them.
 *
 * That is the tree after one of its calls, together with the later changes that were written through, and
 * with everything that an fsync covered. */
#pragma once
#include "sim/model_tree.h"

enum model_way {
    MODEL_BUFFERED,
    MODEL_THROUGH,
    MODEL_EITHER_WAY, /* Or the call never returned. */
};

struct model_journal;

struct model_journal *model_journal_new(uint32_t root_mode);
void model_journal_free(struct model_journal *journal);
/* Takes a change that has been applied. */
void model_journal_add(struct model_journal *journal, const struct model_change *change, enum model_way way);
/* The file is durable, with its name and the directories above it. */
void model_journal_sync(struct model_journal *journal, const struct model_tree *tree, unsigned file);
/* Whether death can leave a tree with that description, and if so how many changes it lost. */
bool model_journal_explains(const struct model_journal *journal, const char *description, unsigned *lost);
