/* The AVX2 `vec`: four doubles, on which GCC and clang allow the usual arithmetic operators.
 * vec_portable.h says what each function means. The elementary ones are good to a few ulp. */

enum { LANES = 4 };
typedef __m256d vec;
typedef __m256d mask;

INLINE vec splat(double x) { return _mm256_set1_pd(x); }
INLINE vec load(const double *from) { return _mm256_loadu_pd(from); }
INLINE void store(double *to, vec x) { _mm256_storeu_pd(to, x); }

INLINE double sum_lanes(vec x) {
    __m128d pair = _mm256_castpd256_pd128(x) + _mm256_extractf128_pd(x, 1);
    return pair[0] + pair[1];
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

#include "polynomial.h"

/* log 2 in two parts. The first ends in zeros, so its product with an exponent is exact. */
#define LOG2_HEAD 0x1.62e42fee00000p-1
#define LOG2_REST 0x1.a39ef35793c76p-33

/* exp(x) = power (1 + excess), where power is 2^k, or 0 where that would underflow. */
INLINE void exp_parts(vec x, vec *power, vec *excess) {
    static const double taylor[] = {
        1. / 2,     1. / 6,      1. / 24,      1. / 120,      1. / 720,       1. / 5040,
        1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    /* Adding 1.5 * 2^52 rounds to an integer, and leaves it in the low bits. */
    const double shifter = 0x1.8p52 + 1023;
    x = vmax(splat(-709.0), x);
    vec shifted = x * 0x1.71547652b82fep0 + shifter, k = shifted - shifter;
    vec r = x - k * LOG2_HEAD - k * LOG2_REST;
    *power = _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(shifted), 52));
    *excess = r + r * r * polynomial(r, taylor);
}

INLINE vec vexp(vec x) {
    vec power, excess;
    exp_parts(x, &power, &excess);
    return pick(less(splat(709.4), x), splat(INFINITY), power + power * excess);
}

INLINE void decay(vec x, vec *left, vec *gone) {
    vec power, excess;
    exp_parts(-x, &power, &excess);
    *left = power + power * excess;
    *gone = (1.0 - power) - power * excess;
}

/* With x = 2^k m and m within a factor sqrt 2 of 1, log m = 2 atanh((m - 1) / (m + 1)). */
INLINE vec vlog(vec x) {
    static const double series[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                    2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
    const __m256i one = _mm256_castpd_si256(splat(1.0));
    const __m256i root_half = _mm256_castpd_si256(splat(0x1.6a09e667f3bcdp-1));
    __m256i bits = _mm256_castpd_si256(x);
    __m256i biased = _mm256_srli_epi64(_mm256_add_epi64(bits, one - root_half), 52);
    __m256i exponent = _mm256_sub_epi64(_mm256_slli_epi64(biased, 52), one);
    vec m = _mm256_castsi256_pd(_mm256_sub_epi64(bits, exponent));
    vec k = _mm256_or_pd(_mm256_castsi256_pd(biased), splat(0x1p52)) - (0x1p52 + 1023);
    vec s = (m - 1.0) / (m + 1.0), square = s * s;
    vec rest = 2.0 * s + (s * square * polynomial(square, series) + k * LOG2_REST);
    return pick(less(splat(0x1p-1022), x), k * LOG2_HEAD + rest, splat(-INFINITY));
}

/* For y >= 0. The angle is folded to within pi / 8 of zero, where the coefficients are
 * mpmath.chebyfit(atan(sqrt(s)) / sqrt(s), [0, tan(pi / 8)^2], 12). */
INLINE vec vatan2(vec y, vec x) {
    static const double fit[] = {
        1.0,                 -0.3333333333333312,  0.19999999999940893, -0.14285714279250245,
        0.11111110744919658, -0.09090896809064027, 0.07692045330902225, -0.06662951813629191,
        0.05846878297330872, -0.05035102456601552, 0.03796525745386593, -0.017805397205419446};
    const double pi = 3.141592653589793;
    vec small = vmin(y, vabs(x)), large = vmax(y, vabs(x));
    mask turned = less(large * 0.41421356237309503, small);
    vec t = pick(turned, small - large, small) / pick(turned, small + large, large);
    vec angle = pick(turned, splat(pi / 4), splat(0.0)) + t * polynomial(t * t, fit);
    angle = pick(less(vabs(x), y), pi / 2 - angle, angle);
    return pick(less(x, splat(0.0)), pi - angle, angle);
}
