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

/* Rows by which scattered memory is asked for early. */
enum { CPM_AHEAD = 24 };

/* Outputs of length p are padded to a multiple of this. The padding comes back as zero. */
enum { CPM_PAD = 4 };

/* A stiffness given to every cut. Under very strong effects a cut may lie so far from the eta of
 * both its neighbours that their own underflow, and it would otherwise have no pivot. */
#define CPM_SLACK 1e-200

/* Columns in a panel (products.h). A kernel's `scratch` holds 2 (CPM_BLOCK + 2) (p + CPM_PANEL). */
enum { CPM_PANEL = 12 };

/* A row has probability P = F(high - eta) - F(low - eta), where either cut may be infinite.
 * cpmcore/_core/__init__.py defines the springs c and e that make up its information. */
typedef struct {
    double high[CPM_BLOCK], low[CPM_BLOCK], eta[CPM_BLOCK], weight[CPM_BLOCK]; /* in */
    double log_p[CPM_BLOCK];                                      /* out, all times the weight */
    double g_high[CPM_BLOCK], g_low[CPM_BLOCK], g_eta[CPM_BLOCK]; /* gradient of log P */
    double e_high[CPM_BLOCK], e_low[CPM_BLOCK], c[CPM_BLOCK];
} cpm_block;

/* A block's part in the elimination that chain.pyx describes. `high` now means a row's top. */
typedef struct {
    cpm_block *block;
    const char *closes; /* for each row: whether it is the last to use the cut under its top */
    double *step, *per_pivot, *ratio; /* out, for each cut so closed: g, 1 and c over its pivot */
    double *e_low, *e_top;            /* out, for each row: its springs, to keep */
    double s;                         /* what ties the first of these to the left joint */
    const double *ahead;              /* the next block of X, to fetch while a recurrence waits */
} cpm_steps;

/* How far the elimination of a segment's cuts has got. */
typedef struct {
    double g, e, s, c;     /* of the next cut to go */
    double g_top, e_top;   /* of the cut over it, from the rows so far */
    double g_left, e_left; /* of the left joint */
    double decrement;
} cpm_chain;

/* What the blocks of a segment add to. All are padded, and S in both directions. If S is NULL, only
 * the gradient is wanted, and z_left and `explained` stay as they are too. */
typedef struct {
    double *z_low, *z_top; /* z at the next cut to go, and at the cut over it */
    double *z_left;        /* z at the left joint */
    double *g_beta, *S;    /* the slopes' gradient; the upper triangle of the Schur complement */
    double *explained;     /* by how much the sum of e x^2 exceeds the diagonal of S, roughly */
} cpm_sums;

/* At most a block of the rows of one group. */
typedef struct {
    int64_t count;
    const double *high, *low, *eta;
    const double *weight, *time; /* NULL for weights of 1, and where there is no random slope */
} cpm_rows;

/* Values of the group's random effects. Each array has lines of `width` numbers, one for each such
 * node. Without a random slope, the first three have one line. */
typedef struct {
    int64_t width;     /* a multiple of CPM_PAD */
    double *effect;    /* in: the intercept; the slope */
    double *pull;      /* added to: the sum of g_eta; of that times time */
    double *stiffness; /* added to: the sum of e; times time; times its square */
    double *log_p;     /* out: the sum over the rows */
    double *lines;     /* out: each row's g_low and g_high; its e_low and e_high; g_eta; c */
    double *work;      /* four lines */
} cpm_nodes;

/* X is n x p, by rows, with `stride` doubles from one row to the next. */
typedef struct {
    const char *name;

    /* Fill the outputs of a block's first n rows, and return the sum of log_p. */
    double (*terms)(int link, int64_t n, cpm_block *block);

    /* The same where every weight is 1. It neither reads `weight` nor fills `log_p`. */
    double (*unweighted_terms)(int link, int64_t n, cpm_block *block);

    /* out = (X[order] - centre) per_scale, for p >= CPM_PAD. Return whether all of it is under
     * `bound` in size. */
    int (*copy_rows)(int64_t n, int64_t p, const double *X, int64_t stride, const int64_t *order,
                     const double *centre, const double *per_scale, double bound, double *out);

    /* eta = X beta; beta is padded with finite numbers. */
    void (*predict)(int64_t n, int64_t p, const double *X, const double *beta, double *eta);

    /* sum += X' w */
    void (*add_rows)(int64_t n, int64_t p, const double *X, int64_t stride, const double *w,
                     double *sum);

    /* y += times x, for n numbers */
    void (*add_multiple)(int64_t n, double times, const double *x, double *y);

    /* The upper triangle of S += X' diag(w) X; S is padded in both directions. */
    void (*add_squares)(int64_t n, int64_t p, const double *X, int64_t stride, const double *w,
                        double *S);

    /* S (a x b, padded) -= L' diag(w) R, for at most a block of rows. All three have the stride P.
     * w may be NULL. If L is R, only the upper triangle is sure to be done. */
    void (*subtract_product)(int64_t n, int64_t a, int64_t b, const double *L, const double *w,
                             const double *R, double *S, int64_t P, double *scratch);

    /* Repeat a block's elimination on the columns that join the cuts to the slopes. */
    void (*eliminate)(int64_t n, int64_t p, const double *X, const cpm_steps *steps,
                      const cpm_sums *sums, double *scratch);

    /* Eliminate both the cuts and the columns, where each row closes a cut and n is a multiple of
     * CPM_PAD. Return whether that could be done. If not, `chain` and `sums` are unchanged. */
    int (*eliminate_distinct)(int64_t n, int64_t p, const double *X, const cpm_steps *steps,
                              cpm_chain *chain, const cpm_sums *sums, double *scratch);

    /* The terms of some rows at every node. */
    void (*node_terms)(int link, const cpm_rows *rows, const cpm_nodes *nodes);

    /* Weights that add up to 1 in proportion to exp(height - top), and their roots. Return the sum
     * of those exponentials. Here and below, Q is a multiple of CPM_PAD. */
    double (*node_weights)(int64_t Q, const double *height, double top, double *root,
                           double *weight);

    /* Make each of n lines (line - mean) root, and give its sum of squares. */
    void (*centre_lines)(int64_t n, int64_t Q, double *lines, const double *means,
                         const double *root, double *variances);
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
