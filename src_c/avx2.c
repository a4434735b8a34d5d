/* The kernels for AVX2 with FMA, and the choice between them and the portable ones. The pragmas
 * confine those instructions to the kernels, so the library still loads on older processors. */
#include "kernels.h"

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#include <math.h>

#include "compiler.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

#include "vec_avx2.h"

#include "blocks.h"

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

const cpm_kernels *cpm_best_kernels(void) {
    static const cpm_kernels avx2 = KERNELS("avx2");
    int supported = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    return supported ? &avx2 : &cpm_portable_kernels;
}
#else
const cpm_kernels *cpm_best_kernels(void) { return &cpm_portable_kernels; }
#endif
