/* The NEON `vec`: two doubles. vec_scalar.h and vec_portable.h say what each function means. */

enum { LANES = 2, TILE_ROWS = 6 };
typedef uint64x2_t mask;

#ifdef __cplusplus
typedef float64x2_t native;
#define NATIVE(operation, a, b) v##operation##q_f64(a, b)
INLINE native native_splat(double x) { return vdupq_n_f64(x); }
#include "operators.h"
#else
typedef float64x2_t vec;
#endif

/* MSVC's intrinsics are macros, which are best given the bare register. */
INLINE vec splat(double x) { return vdupq_n_f64(x); }
INLINE vec load(const double *from) { return vld1q_f64(from); }
INLINE void store(double *to, float64x2_t x) { vst1q_f64(to, x); }
INLINE double sum_lanes(float64x2_t x) { return vaddvq_f64(x); }
INLINE vec sums_of_pairs(float64x2_t a, float64x2_t b) { return vpaddq_f64(a, b); }
INLINE vec sums_of_lanes(const vec *x) { return sums_of_pairs(x[0], x[1]); }
INLINE vec madd(float64x2_t a, float64x2_t b, float64x2_t c) { return vfmaq_f64(c, a, b); }

INLINE mask less(float64x2_t a, float64x2_t b) { return vcltq_f64(a, b); }
INLINE int any(mask m) { return vmaxvq_u32(vreinterpretq_u32_u64(m)) != 0; }
INLINE int all(mask m) { return vminvq_u32(vreinterpretq_u32_u64(m)) != 0; }
INLINE vec pick(mask m, float64x2_t yes, float64x2_t no) { return vbslq_f64(m, yes, no); }
INLINE vec vmin(float64x2_t a, float64x2_t b) { return vminq_f64(a, b); }
INLINE vec vmax(float64x2_t a, float64x2_t b) { return vmaxq_f64(a, b); }
INLINE vec vabs(float64x2_t x) { return vabsq_f64(x); }

INLINE mask first_lanes(int64_t n) {
    return vsetq_lane_u64(n > 1 ? UINT64_MAX : 0, vdupq_n_u64(UINT64_MAX), 1);
}

INLINE vec load_lanes(const double *from, mask lanes) {
    if (vgetq_lane_u64(lanes, 1)) return load(from);
    return vsetq_lane_f64(*from, vdupq_n_f64(0.0), 0);
}

INLINE uint64x2_t bits(float64x2_t x) { return vreinterpretq_u64_f64(x); }
INLINE vec of_bits(uint64x2_t x) { return vreinterpretq_f64_u64(x); }
INLINE vec bits_add(vec a, vec b) { return of_bits(vaddq_u64(bits(a), bits(b))); }
INLINE vec bits_subtract(vec a, vec b) { return of_bits(vsubq_u64(bits(a), bits(b))); }
INLINE vec bits_up(vec x) { return of_bits(vshlq_n_u64(bits(x), 52)); }
INLINE vec bits_down(vec x) { return of_bits(vshrq_n_u64(bits(x), 52)); }

#include "elementary.h"
