/* The columns' part of the elimination that chain.pyx describes, for one block of rows. */

/* Up the block: gather e x at the cuts, and pass it on as each is eliminated. If `keep` is set,
 * leave X in the panel L and each closed cut's z in R. Return how many those cuts are. */
INLINE int64_t sweep_up(int width, mask end, int keep, int64_t n, const double *X, int64_t stride,
                        const cpm_steps *steps, const cpm_sums *sums, int64_t j, double *L,
                        double *R) {
    const cpm_block *block = steps->block;
    const char *closes = steps->closes;
    const double *step = steps->step, *ratio = steps->ratio;
    int64_t cut = 0;
    vec low[3], top[3], g_beta[3];
    for (int k = 0; k < width; k++) {
        low[k] = load(sums->z_low + j + k * LANES);
        top[k] = load(sums->z_top + j + k * LANES);
        g_beta[k] = splat(0.0);
        if (keep) store(L + n * CPM_PANEL + k * LANES, -low[k]);
        if (keep) store(L + (n + 1) * CPM_PANEL + k * LANES, -top[k]);
    }
    for (int64_t i = 0; i < n; i++) {
        vec e_low = splat(block->e_low[i]), e_top = splat(block->e_high[i]);
        vec g_eta = splat(block->g_eta[i]);
        for (int k = 0; k < width; k++) {
            vec x = load_strip(X + i * stride + j, k, width, end);
            if (keep) store(L + i * CPM_PANEL + k * LANES, x);
            low[k] = madd(e_low, x, low[k]);
            top[k] = madd(e_top, x, top[k]);
            g_beta[k] = madd(g_eta, x, g_beta[k]);
        }
        if (!closes[i]) continue;
        vec own_step = splat(step[cut]), own_ratio = splat(ratio[cut]);
        for (int k = 0; k < width; k++) {
            if (keep) store(R + cut * CPM_PANEL + k * LANES, low[k]);
            g_beta[k] = madd(own_step, low[k], g_beta[k]);
            low[k] = madd(own_ratio, low[k], top[k]);
            top[k] = splat(0.0);
        }
        cut++;
    }
    for (int k = 0; k < width; k++) {
        int64_t at = j + k * LANES;
        store(sums->z_low + at, low[k]);
        store(sums->z_top + at, top[k]);
        add_to(sums->g_beta + at, g_beta[k]);
    }
    return cut;
}

/* Down the block: substitute, which gives m, the x that a cut follows. Row i of the panel R becomes
 * e_low (x - m_low) + e_top (x - m_top), by when the z that stood there has been read. The lowest
 * cut's m pulls on the left joint. */
INLINE void sweep_down(int width, int64_t n, int64_t cut, const cpm_steps *steps,
                       const cpm_sums *sums, int64_t j, const double *L, double *R) {
    const cpm_block *block = steps->block;
    const char *closes = steps->closes;
    const double *per_pivot = steps->per_pivot, *ratio = steps->ratio;
    vec low[3], top[3], explained[3];
    for (int k = 0; k < width; k++) low[k] = top[k] = explained[k] = splat(0.0);
    for (int64_t i = n - 1; i >= 0; i--) {
        if (closes[i]) {
            cut--;
            vec own_ratio = splat(ratio[cut]), own_per_pivot = splat(per_pivot[cut]);
            for (int k = 0; k < width; k++) {
                top[k] = low[k];
                low[k] = madd(own_ratio, top[k],
                              own_per_pivot * load(R + cut * CPM_PANEL + k * LANES));
            }
        }
        vec e_low = splat(block->e_low[i]), e_top = splat(block->e_high[i]), e = e_low + e_top;
        for (int k = 0; k < width; k++) {
            vec x = load(L + i * CPM_PANEL + k * LANES), fit = madd(e_top, top[k], e_low * low[k]);
            explained[k] = madd(fit, x, explained[k]);
            store(R + i * CPM_PANEL + k * LANES, e * x - fit);
        }
    }
    for (int k = 0; k < width; k++) {
        int64_t at = j + k * LANES, last = n * CPM_PANEL + k * LANES;
        store(R + last, low[k]);
        store(R + last + CPM_PANEL, top[k]);
        add_to(sums->explained + at,
               explained[k] - load(L + last) * low[k] - load(L + last + CPM_PANEL) * top[k]);
        add_to(sums->z_left + at, steps->s * low[k]);
    }
}

INLINE void sweep(int width, mask end, int64_t n, int64_t p, const double *X,
                  const cpm_steps *steps, const cpm_sums *sums, int64_t j, double *L, double *R) {
    int64_t closed = sweep_up(width, end, 1, n, X, p, steps, sums, j, L, R);
    sweep_down(width, n, closed, steps, sums, j, L, R);
}

/* The block adds X' e X - Z' inverse(A) Z to S. Since Z is linear in X, that is the single product
 * L' R, where two more rows stand for the z that earlier blocks left at the two open cuts. */
static void eliminate(int64_t n, int64_t p, const double *X, const cpm_steps *steps,
                      const cpm_sums *sums, double *scratch) {
    double *L = scratch, *R = scratch + panels_size(n + 2, p);
    if (!sums->S) {
        FOR_STRIPS(j, 0, p, sweep_up, 0, n, X, p, steps, sums, j, L, R)
        return;
    }
    FOR_STRIPS(j, 0, p, sweep, n, p, X, steps, sums, j, L + in_panel(n + 2, j),
               R + in_panel(n + 2, j))
    add_panels(n + 2, p, p, L, R, 1, sums->S, padded(p));
}
