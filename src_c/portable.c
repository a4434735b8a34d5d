/* The kernels for any processor and any C99 compiler. */
#include <float.h>
#include <math.h>

#include "compiler.h"
#include "kernels.h"

/* elementary.h needs each result rounded to a double, which the x87 does not do. */
#if defined(__GNUC__) && !defined(CPM_SCALAR) && FLT_EVAL_METHOD != 2
#include "vec_portable.h"
#else
#include "vec_scalar.h"
#endif

#include "blocks.h"

const cpm_kernels cpm_portable_kernels = KERNELS("portable");
