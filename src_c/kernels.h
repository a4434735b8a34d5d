/* What the Cython core asks of C: the links, and the products with X, a block of rows at a time.
 *
 * blocks.h holds the kernels, in terms of a `vec` of doubles that vec_scalar.h explains. It is
 * compiled by portable.c, and again by avx2.c or neon.c, and choose.c picks one at run time. */
#ifndef CPM_KERNELS_H
#define CPM_KERNELS_H

#include <stdint.h>

enum { CPM_LOGIT, CPM_PROBIT, CPM_LOGLOG, CPM_CLOGLOG, CPM_CAUCHIT };

/* Rows in a block: few enough that all work on a block stays in the first-level cache. */
enum { CPM_BLOCK = 128 };

/* Outputs of length p are padded to a multiple of this. The padding comes back as zero. */
enum { CPM_PAD = 4 };

/* A stiffness given to every cut. Under very strong effects a cut may lie so far from the eta of
 * both its neighbours that their own underflow, and it would otherwise have no pivot. */
#define CPM_SLACK 1e-200

/* A row has probability P = F(high - eta) - F(low - eta), where either cut may be infinite.
 * Minus the Hessian of log P is the sum of three squares,
 *
 *     c (d_high - d_low)^2 + e_high (d_high - d_eta)^2 + e_low (d_low - d_eta)^2.
 *
 * As the cuts close in, c grows like 1 / gap^2 while e stays near 1. Kept apart, neither is lost
 * in the other's rounding. */
typedef struct {
    double high[CPM_BLOCK], low[CPM_BLOCK], eta[CPM_BLOCK], weight[CPM_BLOCK]; /* in */
    double log_p[CPM_BLOCK];                                      /* out, all times the weight */
    double g_high[CPM_BLOCK], g_low[CPM_BLOCK], g_eta[CPM_BLOCK]; /* gradient of log P */
    double e_high[CPM_BLOCK], e_low[CPM_BLOCK], c[CPM_BLOCK];
} cpm_block;

/* X is n x p, by rows, with `stride` doubles from one row to the next. */
typedef struct {
    const char *name;

    /* Fill the outputs of a block's first n rows, and return the sum of log_p. */
    double (*terms)(int link, int64_t n, cpm_block *block);

    /* eta = X beta; beta is padded with zeros. */
    void (*predict)(int64_t n, int64_t p, const double *X, const double *beta, double *eta);

    /* sum += X' w */
    void (*add_rows)(int64_t n, int64_t p, const double *X, int64_t stride, const double *w,
                     double *sum);

    /* The upper triangle of S += X' diag(w) X; S is padded in both directions. */
    void (*add_squares)(int64_t n, int64_t p, const double *X, int64_t stride, const double *w,
                        double *S);

    /* The forward sweep of the elimination, on the columns that join intercepts to slopes.
     * `open` holds two padded vectors, for the intercept under the current rows and the one on
     * top. Row i adds e_low[i] x_i and e_top[i] x_i to them. If it closes the lower one, that
     * vector becomes the next padded row of Z, and ratio[i] times it passes up. */
    void (*carry)(int64_t n, int64_t p, const double *X, const double *e_low, const double *e_top,
                  const char *closes, const double *ratio, double *open, double *Z);
} cpm_kernels;

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define CPM_AVX2
#elif defined(__aarch64__) || defined(_M_ARM64)
#define CPM_NEON
#endif

#ifdef __cplusplus
extern "C" {
#endif

extern const cpm_kernels cpm_portable_kernels, cpm_avx2_kernels, cpm_neon_kernels;
const cpm_kernels *cpm_best_kernels(void);

/* The t with F(t) = p. Passing q = 1 - p as well keeps the upper tail accurate. */
double cpm_quantile(int link, double p, double q);

#ifdef __cplusplus
}
#endif

#endif
