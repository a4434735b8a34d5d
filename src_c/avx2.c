/* The kernels for AVX2 with FMA. Those instructions are confined to this file, by the pragmas or
 * by MSVC's /arch, so the library still loads on older processors. */
#include "kernels.h"

#ifdef CPM_AVX2
#include <immintrin.h>
#include <math.h>

#include "compiler.h"

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx2,fma")
#endif

#include "vec_avx2.h"

#include "blocks.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const cpm_kernels cpm_avx2_kernels = KERNELS("avx2");
#endif
