/* node/moves.h: takes the groups' plans towards their goals, as fast as a survey shows that they follow.
 * Pure.
 *
 * A group takes its next step only when it has finished the last, so one member moves at a time. A node
 * fetches for at most MOVES_PER_NODE groups at once. The groups with the fewest live copies go first, and
 * moves that are only for balance do not hold up repair. All that is under way is in the catalog, so a new
 * steward carries on where the last one stopped. */
#pragma once
#include "node/survey.h"

enum { MOVES_PER_NODE = 8, MOVES_FOR_REPAIR = 4 /* Of those, how many only repair may use. */ };

/* Some half should have more partitions. */
bool moves_has_split_ahead(const struct catalog *catalog);
/* That, or some group is not at its goal. */
bool moves_are_wanted(const struct catalog *catalog);
/* Notes which steps have finished, splits halves that are at rest, and starts more steps. The catalog must be
 * of the survey's generation. */
void moves_advance(struct catalog *catalog, const struct survey *survey);
