/* sim/scenario.h: runs a function of a seed as a cmocka test. */
#pragma once
#include "unit/testing.h"

#include "sim/world.h"

struct scenario {
    const char *name;
    unsigned seeds;
    void (*run)(uint64_t seed);
};

static inline void scenario_run(void **state)
{
    const struct scenario *scenario = *state;
    world_each_seed(scenario->name, scenario->seeds, scenario->run);
}

/* An element of an array of struct CMUnitTest. */
#define SCENARIO(run, seeds)                                                                                 \
    {                                                                                                        \
        .name = #run, .test_func = scenario_run, .initial_state = &(struct scenario){#run, seeds, run},      \
    }
