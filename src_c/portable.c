/* The kernels for any processor and any C99 compiler. */
#include "kernels.h"
#include "vec_portable.h"

#include "blocks.h"

const cpm_kernels cpm_portable_kernels = KERNELS("portable");
