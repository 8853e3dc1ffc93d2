/* unit/surveys.h: made-up reports of nodes. */
#pragma once
#include "node/survey.h"

typedef struct survey survey_t;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(survey_t, survey_free)

/* What the node says when every group follows its plan, and only the nodes 1 to `down` are away. */
Wire__NodeReport *sound_report(const struct catalog *catalog, uint64_t node, unsigned down);
