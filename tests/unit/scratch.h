/* unit/scratch.h: a temporary folder for one test. */
#pragma once

/* cmocka setup and teardown: *state is the folder's path, and it is removed with all that it holds. */
int scratch_setup(void **state);
int scratch_teardown(void **state);
