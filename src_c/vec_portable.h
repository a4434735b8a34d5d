/* The portable `vec` of GCC and clang: two doubles, in whatever registers the processor has.
 * vec_scalar.h says what each function means. */

enum { LANES = 2, TILE_ROWS = 3 };
typedef double vec __attribute__((vector_size(16)));
typedef uint64_t mask __attribute__((vector_size(16)));

INLINE vec splat(double x) { return (vec){x, x}; }
INLINE double sum_lanes(vec x) { return x[0] + x[1]; }
INLINE vec sums_of_lanes(const vec *x) { return (vec){x[0][0], x[1][0]} + (vec){x[0][1], x[1][1]}; }
INLINE vec madd(vec a, vec b, vec c) { return a * b + c; }

typedef double unaligned __attribute__((vector_size(16), aligned(8), may_alias));
INLINE vec load(const double *from) { return *(const unaligned *)from; }
INLINE void store(double *to, vec x) { *(unaligned *)to = x; }

INLINE mask first_lanes(int64_t n) { return (mask){UINT64_MAX, n > 1 ? UINT64_MAX : 0}; }
INLINE vec load_lanes(const double *from, mask lanes) {
    return lanes[1] ? load(from) : (vec){*from, 0.0};
}

INLINE mask less(vec a, vec b) { return (mask)(a < b); }
INLINE vec pick(mask m, vec yes, vec no) { return (vec)((m & (mask)yes) | (~m & (mask)no)); }
#ifdef __SSE2__ /* one instruction each, which compilers do not find by themselves */
INLINE int any(mask m) { return __builtin_ia32_movmskpd((vec)m) != 0; }
INLINE int all(mask m) { return __builtin_ia32_movmskpd((vec)m) == 3; }
INLINE vec vmin(vec a, vec b) { return __builtin_ia32_minpd(a, b); }
INLINE vec vmax(vec a, vec b) { return __builtin_ia32_maxpd(a, b); }
#else
INLINE int any(mask m) { return (m[0] | m[1]) != 0; }
INLINE int all(mask m) { return (m[0] & m[1]) != 0; }
INLINE vec vmin(vec a, vec b) { return pick(less(a, b), a, b); }
INLINE vec vmax(vec a, vec b) { return pick(less(b, a), a, b); }
#endif
INLINE vec vabs(vec x) { return (vec)((mask)x & ~(mask)splat(-0.0)); }

/* For elementary.h: arithmetic on the bits of each double, taken as an integer. The shifts move
 * the lowest bits up to the exponent, and the exponent down to them. */
INLINE vec bits_add(vec a, vec b) { return (vec)((mask)a + (mask)b); }
INLINE vec bits_subtract(vec a, vec b) { return (vec)((mask)a - (mask)b); }
INLINE vec bits_up(vec x) { return (vec)((mask)x << 52); }
INLINE vec bits_down(vec x) { return (vec)((mask)x >> 52); }

#include "elementary.h"
