/* sim/model_scrum.h: random calls on a few names that other mounts are changing too. */
#pragma once
#include "sim/model_mount.h"

/* From a task. Fails the test on an errno that no race explains. */
void model_scrum_act(struct model_caller *caller, uint64_t top);
