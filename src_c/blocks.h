/* The kernels that kernels.h declares, written once for any width of `vec`. */
#include "links.h"
#include "products.h"
#include "sweeps.h"
#include "distinct.h"
#include "nodes.h"

/* Fill a block's derivatives, and leave each P as `factor` times the exponential of log_p. */
INLINE void fill_terms(int link, int weighted, int64_t n, cpm_block *b, double *factor) {
    for (int64_t i = n; i % LANES; i++) { /* harmless rows fill the last vector */
        b->high[i] = b->high[i - 1];
        b->low[i] = b->low[i - 1];
        b->eta[i] = b->eta[i - 1];
        b->weight[i] = 0.0;
    }
    /* In a loop of their own, the exponentials of many rows overlap. */
    for (int64_t i = 0; i < n && link != CPM_PROBIT && link != CPM_CAUCHIT; i += LANES) {
        vec u = load(b->high + i) - load(b->eta + i), v = load(b->low + i) - load(b->eta + i);
        store(factor + i, vexp(link == CPM_LOGIT ? -vabs(v) : link == CPM_CLOGLOG ? v : -u));
    }
    for (int64_t i = 0; i < n; i += LANES) {
        vec high = load(b->high + i), low = load(b->low + i), eta = load(b->eta + i);
        vec u = high - eta, v = low - eta, gap = high - low;
        terms t = link == CPM_LOGIT     ? logit(u, v, gap, load(factor + i))
                  : link == CPM_PROBIT  ? probit(u, v, gap)
                  : link == CPM_LOGLOG  ? loglog(u, v, gap, load(factor + i))
                  : link == CPM_CLOGLOG ? cloglog(u, v, gap, load(factor + i))
                                        : cauchit(u, v, gap);
        vec w = weighted ? load(b->weight + i) : splat(1.0);
        store(factor + i, t.factor);
        store(b->log_p + i, t.exponent);
        store(b->g_high + i, w * t.g_high);
        store(b->g_low + i, w * t.g_low);
        store(b->g_eta + i, w * t.g_eta);
        store(b->e_high + i, w * t.e_high);
        store(b->e_low + i, w * t.e_low);
        store(b->c + i, w * t.c);
    }
}

/* With the link as a constant, so that each gets a loop of its own. */
INLINE void fill_by_link(int link, int weighted, int64_t n, cpm_block *b, double *factor) {
    if (link == CPM_LOGIT) fill_terms(CPM_LOGIT, weighted, n, b, factor);
    else if (link == CPM_PROBIT) fill_terms(CPM_PROBIT, weighted, n, b, factor);
    else if (link == CPM_LOGLOG) fill_terms(CPM_LOGLOG, weighted, n, b, factor);
    else if (link == CPM_CLOGLOG) fill_terms(CPM_CLOGLOG, weighted, n, b, factor);
    else fill_terms(CPM_CAUCHIT, weighted, n, b, factor);
}

static double block_terms(int link, int64_t n, cpm_block *b) {
    double factor[CPM_BLOCK];
    fill_by_link(link, 1, n, b, factor);
    vec total = splat(0.0);
    for (int64_t i = 0; i < n; i += LANES) {
        vec log_p = load(b->weight + i) * (load(b->log_p + i) + vlog(load(factor + i)));
        store(b->log_p + i, log_p);
        total += log_p;
    }
    return sum_lanes(total);
}

/* One logarithm serves as many factors as can be multiplied without underflow. */
static double unweighted_terms(int link, int64_t n, cpm_block *b) {
    double factor[CPM_BLOCK];
    fill_by_link(link, 0, n, b, factor);
    for (int64_t i = n; i % LANES; i++) factor[i] = 1.0, b->log_p[i] = 0.0;
    vec total = splat(0.0), product = splat(1.0);
    for (int64_t i = 0; i < n; i += LANES) {
        vec next = load(factor + i);
        if (!all(less(splat(1e-290), product * next))) {
            total += vlog(product) + vlog(next);
            product = next = splat(1.0);
        }
        product = product * next;
        total += load(b->log_p + i);
    }
    return sum_lanes(total + vlog(product));
}

#define KERNELS(name)                                                                            \
    {name, block_terms, unweighted_terms, copy_rows, predict, add_rows, add_multiple,            \
     add_squares, subtract_product, eliminate, eliminate_distinct, node_terms, node_weights,     \
     centre_lines}
