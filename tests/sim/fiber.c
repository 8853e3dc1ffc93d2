/* A fiber is entered once through ucontext and after that by _longjmp, because swapcontext makes a system
 * call for the signal mask each time. One that has ended waits in a pool for its next function. */
#undef _FORTIFY_SOURCE /* Its longjmp refuses to change stacks. */
#include "sim/fiber.h"

#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "sim/world.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#define announce_switch __sanitizer_start_switch_fiber
#define confirm_switch __sanitizer_finish_switch_fiber
#else
#define announce_switch(saved, bottom, size) ((void)(saved))
#define confirm_switch(saved, old_bottom, old_size) ((void)(saved))
#endif

enum { STACK_BYTES = 1 << 20, GUARD_BYTES = 64 << 10 };

/* Where a stack lies, and how to go on running on it. */
struct place {
    jmp_buf registers;
    const void *bottom;
    size_t size;
};

struct fiber {
    struct place inside, outside;
    void (*run)(void *context); /* NULL once it has returned. */
    void *context;
    bool entered;
    struct fiber *next_idle;
};

static struct fiber *idle_fibers;
static struct fiber *entering; /* makecontext can pass only integers. */

static void fiber_main(void)
{
    struct fiber *fiber = entering;
    confirm_switch(NULL, &fiber->outside.bottom, &fiber->outside.size);
    for (;;) {
        fiber->run(fiber->context);
        fiber->run = NULL;
        fiber_yield(fiber);
    }
}

static void enter_first(struct fiber *fiber)
{
    static ucontext_t start;
    fiber->entered = true;
    entering = fiber;
    CHECK(getcontext(&start) == 0);
    start.uc_stack = (stack_t){.ss_sp = (void *)entering->inside.bottom, .ss_size = entering->inside.size};
    makecontext(&start, fiber_main, 0);
    setcontext(&start);
}

static void switch_stacks(struct fiber *fiber, struct place *from, struct place *to)
{
    void *sanitizer_state = NULL;
    if (_setjmp(from->registers) == 0) {
        announce_switch(&sanitizer_state, to->bottom, to->size);
        if (!fiber->entered)
            enter_first(fiber);
        _longjmp(to->registers, 1);
    }
    confirm_switch(sanitizer_state, &to->bottom, &to->size);
}

static struct fiber *allocate_fiber(void)
{
    char *memory = mmap(NULL, GUARD_BYTES + STACK_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    CHECK(mprotect(memory + GUARD_BYTES, STACK_BYTES, PROT_READ | PROT_WRITE) == 0);
    struct fiber *fiber = g_new0(struct fiber, 1);
    fiber->inside.bottom = memory + GUARD_BYTES;
    fiber->inside.size = STACK_BYTES;
    return fiber;
}

struct fiber *fiber_new(void (*run)(void *context), void *context)
{
    struct fiber *fiber = idle_fibers ? idle_fibers : allocate_fiber();
    idle_fibers = fiber->next_idle;
    fiber->run = run;
    fiber->context = context;
    return fiber;
}

bool fiber_resume(struct fiber *fiber)
{
    switch_stacks(fiber, &fiber->outside, &fiber->inside);
    if (fiber->run)
        return false;
    fiber->next_idle = idle_fibers;
    idle_fibers = fiber;
    return true;
}

void fiber_yield(struct fiber *fiber)
{
    switch_stacks(fiber, &fiber->inside, &fiber->outside);
}
