/* exp, log and atan2 for any `vec`, without branches or tables. Each is good to a few ulp. */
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
    vec shifted = madd(x, splat(0x1.71547652b82fep0), splat(shifter)), k = shifted - shifter;
    vec r = x - k * LOG2_HEAD - k * LOG2_REST;
    *power = bits_up(shifted);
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
    const vec one = splat(1.0), root_half = splat(0x1.6a09e667f3bcdp-1);
    vec biased = bits_down(bits_add(x, bits_subtract(one, root_half))); /* k + 1023 */
    vec m = bits_subtract(x, bits_subtract(bits_up(biased), one));
    vec k = bits_add(biased, splat(0x1p52)) - (0x1p52 + 1023);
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
