/* The kernels that kernels.h declares, written once for any width of `vec`. */
#include "links.h"
#include "products.h"

INLINE double fill_terms(terms (*link)(vec, vec, vec), int64_t n, cpm_block *b) {
    for (int64_t i = n; i % LANES; i++) { /* harmless rows fill the last vector */
        b->high[i] = b->high[i - 1];
        b->low[i] = b->low[i - 1];
        b->eta[i] = b->eta[i - 1];
        b->weight[i] = 0.0;
    }
    double factor[CPM_BLOCK];
    for (int64_t i = 0; i < n; i += LANES) {
        vec high = load(b->high + i), low = load(b->low + i), eta = load(b->eta + i);
        terms t = link(high - eta, low - eta, high - low);
        vec w = load(b->weight + i);
        store(factor + i, t.factor);
        store(b->log_p + i, t.exponent);
        store(b->g_high + i, w * t.g_high);
        store(b->g_low + i, w * t.g_low);
        store(b->g_eta + i, w * t.g_eta);
        store(b->e_high + i, w * t.e_high);
        store(b->e_low + i, w * t.e_low);
        store(b->c + i, w * t.c);
    }
    /* The logarithms wait for all the rest. In a loop of their own, those of many rows overlap. */
    vec total = splat(0.0);
    for (int64_t i = 0; i < n; i += LANES) {
        vec log_p = load(b->weight + i) * (load(b->log_p + i) + vlog(load(factor + i)));
        store(b->log_p + i, log_p);
        total += log_p;
    }
    return sum_lanes(total);
}

static double block_terms(int link, int64_t n, cpm_block *block) {
    switch (link) {
    case CPM_LOGIT: return fill_terms(logit, n, block);
    case CPM_PROBIT: return fill_terms(probit, n, block);
    case CPM_LOGLOG: return fill_terms(loglog, n, block);
    case CPM_CLOGLOG: return fill_terms(cloglog, n, block);
    case CPM_CAUCHIT: return fill_terms(cauchit, n, block);
    default: return NAN;
    }
}
