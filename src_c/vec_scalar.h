/* The simplest `vec`: one double, and the C library's functions. The others have the same names.
 * Each has + - * / and += too, with another vec or a double, and a minus sign. */

/* TILE_ROWS x 3 sums of a product (products.h) fit in the registers, beside what is multiplied. */
enum { LANES = 1, TILE_ROWS = 3 };
typedef double vec;
typedef int mask;

INLINE vec splat(double x) { return x; }
INLINE vec load(const double *from) { return *from; }
INLINE void store(double *to, vec x) { *to = x; }
INLINE double sum_lanes(vec x) { return x; }
INLINE vec sums_of_lanes(const vec *x) { return *x; } /* of LANES vectors, each in its own lane */
INLINE vec madd(vec a, vec b, vec c) { return a * b + c; } /* in one instruction, if there is one */

/* For the ragged end of a row: the first n >= 1 lanes, and a load that reads only those. */
INLINE mask first_lanes(int64_t n) { return n > 0; }
INLINE vec load_lanes(const double *from, mask lanes) { return lanes ? *from : 0.0; }

INLINE mask less(vec a, vec b) { return a < b; }
INLINE int any(mask m) { return m; }
INLINE int all(mask m) { return m; }
INLINE vec pick(mask m, vec yes, vec no) { return m ? yes : no; }
INLINE vec vmin(vec a, vec b) { return a < b ? a : b; }
INLINE vec vmax(vec a, vec b) { return a > b ? a : b; }
INLINE vec vabs(vec x) { return fabs(x); }

#include "polynomial.h"

INLINE vec vexp(vec x) { return exp(x); }
INLINE vec vlog(vec x) { return log(x); }
INLINE vec vatan2(vec y, vec x) { return atan2(y, x); }

/* exp(-x) and 1 - exp(-x), each to full relative accuracy. */
INLINE void decay(vec x, vec *left, vec *gone) {
    *left = exp(-x);
    *gone = -expm1(-x);
}
