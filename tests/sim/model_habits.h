/* sim/model_habits.h: picks a user's calls at random.
 *
 * Each seed draws its own mix, leaving some calls out and making others common, since a few kinds of call
 * made often reach states that an even mix never does. */
#pragma once
#include "sim/model_user.h"

enum { MODEL_ACTIONS = 21 };

struct model_habits {
    unsigned weights[MODEL_ACTIONS], total_weight;
    unsigned names;
    uint64_t pause_ms_max;
};

struct model_habits model_habits_draw(struct world *world);
/* From a task. Makes a call or a few, and may pause. */
void model_act(struct model_user *user, const struct model_habits *habits);
