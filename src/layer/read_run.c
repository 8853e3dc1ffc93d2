#include "layer/read_run.h"

#include <glib.h>

enum { REORDERED_READS_MAX = 8 };

uint64_t read_run_add(struct read_run *run, uint64_t offset, size_t size)
{
    uint64_t distance = offset > run->end ? offset - run->end : run->end - offset;
    if (run->bytes == 0 || distance > REORDERED_READS_MAX * MAX(run->largest, size))
        *run = (struct read_run){.start = offset, .end = offset};
    run->start = MIN(run->start, offset);
    run->bytes += size;
    run->largest = MAX(run->largest, size);
    if (offset + size <= run->end)
        return 0;
    run->end = offset + size;
    uint64_t span = run->end - run->start;
    return run->bytes >= span - span / 4 ? MIN(run->bytes, span) : 0;
}
