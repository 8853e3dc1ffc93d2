/* sim/fiber.h: coroutines on stacks of their own, for one thread. */
#pragma once
#include <stdbool.h>

struct fiber;

/* It starts at the first fiber_resume. */
struct fiber *fiber_new(void (*run)(void *context), void *context);
/* Runs the fiber until it yields or ends. Returns true when it has ended, which also frees it. */
bool fiber_resume(struct fiber *fiber);
/* From inside the fiber. */
void fiber_yield(struct fiber *fiber);
