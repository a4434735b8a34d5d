/* The best kernels that this processor can run. */
#include "compiler.h"
#include "kernels.h"

#ifdef CPM_AVX2
#ifdef CPM_MSVC
#include <immintrin.h>

static int has_avx2_and_fma(void) {
    enum { FMA = 1 << 12, OSXSAVE = 1 << 27, AVX = 1 << 28, AVX2 = 1 << 5, WIDE_REGISTERS = 6 };
    const int needed = FMA | OSXSAVE | AVX;
    int leaves[4], basic[4], extended[4]; /* each eax, ebx, ecx and edx */
    __cpuidex(leaves, 0, 0);
    __cpuidex(basic, 1, 0);
    if (leaves[0] < 7 || (basic[2] & needed) != needed) return 0;
    __cpuidex(extended, 7, 0);
    /* The system too must know the registers, and save them. */
    return (extended[1] & AVX2) && (_xgetbv(0) & WIDE_REGISTERS) == WIDE_REGISTERS;
}
#else
static int has_avx2_and_fma(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#endif
#endif

const cpm_kernels *cpm_best_kernels(void) {
#if defined(CPM_AVX2)
    return has_avx2_and_fma() ? &cpm_avx2_kernels : &cpm_portable_kernels;
#elif defined(CPM_NEON)
    return &cpm_neon_kernels;
#else
    return &cpm_portable_kernels;
#endif
}
