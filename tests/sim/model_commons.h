/* sim/model_commons.h: files and directories that several mounts change at once, so that no model can be
 * exact. What each mount was told is noted instead, and held against the volume at the end.
 *
 *     /log0, /log1    everyone appends to them and reads them
 *     /mail           letters are written under names of their own, and some renamed over a shared one
 *     /knot0, /knot1  a directory in each is moved beneath the other's, which only one can be at a time
 *     /scrum          any call on any name; it must merely stay a sound tree */
#pragma once
#include "sim/model_audit.h"

struct model_commons;

/* The caller syncs afterwards. */
struct model_commons *model_commons_new(struct model_caller *caller);
void model_commons_free(struct model_commons *commons);
/* From a task. Makes a few calls. */
void model_commons_act(struct model_commons *commons, struct model_caller *caller);
/* Returns how many writes were found only in /lost+found. The mounts must not have been freed. */
unsigned model_commons_check(struct model_commons *commons, const struct model_audit *audit);
