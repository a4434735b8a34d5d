/* The AVX2 `vec`: four doubles. vec_scalar.h and vec_portable.h say what each function means. */

enum { LANES = 4, TILE_ROWS = 4 };
typedef __m256d mask;

#ifdef __cplusplus
typedef __m256d native;
#define NATIVE(operation, a, b) _mm256_##operation##_pd(a, b)
INLINE native native_splat(double x) { return _mm256_set1_pd(x); }
#include "operators.h"
#else
typedef __m256d vec;
#endif

INLINE vec splat(double x) { return _mm256_set1_pd(x); }
INLINE vec load(const double *from) { return _mm256_loadu_pd(from); }
INLINE void store(double *to, vec x) { _mm256_storeu_pd(to, x); }
INLINE vec madd(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }

INLINE double sum_lanes(vec x) {
    __m128d pair = _mm_add_pd(_mm256_castpd256_pd128(x), _mm256_extractf128_pd(x, 1));
    return _mm_cvtsd_f64(_mm_add_sd(pair, _mm_unpackhi_pd(pair, pair)));
}

INLINE vec halves_added(vec a, vec b) {
    return _mm256_add_pd(_mm256_blend_pd(a, b, 12), _mm256_permute2f128_pd(a, b, 0x21));
}

INLINE vec sums_of_lanes(const vec *x) {
    vec even = halves_added(x[0], x[2]), odd = halves_added(x[1], x[3]);
    return _mm256_add_pd(_mm256_unpacklo_pd(even, odd), _mm256_unpackhi_pd(even, odd));
}

INLINE mask less(vec a, vec b) { return _mm256_cmp_pd(a, b, _CMP_LT_OQ); }
INLINE int any(mask m) { return _mm256_movemask_pd(m) != 0; }
INLINE int all(mask m) { return _mm256_movemask_pd(m) == 15; }
INLINE vec pick(mask m, vec yes, vec no) { return _mm256_blendv_pd(no, yes, m); }
INLINE vec vmin(vec a, vec b) { return _mm256_min_pd(a, b); }
INLINE vec vmax(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec vabs(vec x) { return _mm256_andnot_pd(splat(-0.0), x); }

INLINE mask first_lanes(int64_t n) { return less(_mm256_setr_pd(0, 1, 2, 3), splat((double)n)); }

INLINE vec load_lanes(const double *from, mask lanes) {
    return _mm256_maskload_pd(from, _mm256_castpd_si256(lanes));
}

INLINE __m256i bits(vec x) { return _mm256_castpd_si256(x); }
INLINE vec of_bits(__m256i x) { return _mm256_castsi256_pd(x); }
INLINE vec bits_add(vec a, vec b) { return of_bits(_mm256_add_epi64(bits(a), bits(b))); }
INLINE vec bits_subtract(vec a, vec b) { return of_bits(_mm256_sub_epi64(bits(a), bits(b))); }
INLINE vec bits_up(vec x) { return of_bits(_mm256_slli_epi64(bits(x), 52)); }
INLINE vec bits_down(vec x) { return of_bits(_mm256_srli_epi64(bits(x), 52)); }

#include "elementary.h"
