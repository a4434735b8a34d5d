/* The kernels for NEON, which every 64-bit Arm processor has. */
#include "kernels.h"

#ifdef CPM_NEON
#include <arm_neon.h>
#include <math.h>

#include "compiler.h"
#include "vec_neon.h"

#include "blocks.h"

const cpm_kernels cpm_neon_kernels = KERNELS("neon");
#endif
