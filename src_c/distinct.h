/* A shorter way through the elimination of chain.pyx, for a block of distinct values: each row
 * closes a cut, and no spring is negative. It gives the same sums as the general way.
 *
 * The cuts. Before row i, all that lies under it has come down to one spring t at its low cut. The
 * row makes that t' = (t + e_low) ratio + e_high, where ratio = c / (t + e_low + c). Let D be one
 * over the product of the ratios so far. Then D t is a running sum, and so are D g and D e:
 *
 *     D' = D + (D t + D e_low) / c,      D' t' = D t + D e_low + D' e_high.
 *
 * So no row waits for the division of the row before, and the rest is done a vector at a time.
 *
 * The columns. z / t is a weighted mean m of the x so far, and a row acts only through its distance
 * v = x - m, as in Welford's running variance: it adds gain v to m, and weight v v' to S. */

typedef struct { /* for each row, the multiples of v that go to m, S, g_beta and z_left */
    double gain[CPM_BLOCK], weight[CPM_BLOCK], pull[CPM_BLOCK], left[CPM_BLOCK];
    double total_e;
} shares;

/* Fail, with the chain as it was, unless the springs are positive and all stays in range. */
INLINE int distinct_cuts(int64_t n, int64_t p, const cpm_steps steps, cpm_chain *chain,
                         shares *out) {
    const cpm_block *b = steps.block;
    double per_c[CPM_BLOCK], D[CPM_BLOCK + 1], De[CPM_BLOCK + 1], Dg[CPM_BLOCK];
    const double s = chain->s; /* D s never changes */
    const vec zero = splat(0.0);
    vec least = zero;
    for (int64_t i = 0; i < n; i += LANES) {
        store(per_c + i, 1.0 / load(b->c + i));
        least = vmin(least, vmin(load(b->c + i), vmin(load(b->e_low + i), load(b->e_high + i))));
    }
    if (any(less(least, zero)) || !(chain->e >= 0.0 && chain->e + s > 1e-100)) return 0;

    double d = 1.0, e = chain->e, g = chain->g, e_high = 0.0, g_high = 0.0;
    for (int64_t i = 0; i < n; i++) {
        cpm_prefetch_row(steps.ahead + i * p, p);
        D[i] = d;
        De[i] = e + d * e_high;
        e += d * (e_high + b->e_low[i]);
        Dg[i] = g += d * (g_high + b->g_low[i]);
        d = (d + per_c[i] * s) + per_c[i] * e;
        e_high = b->e_high[i], g_high = b->g_high[i];
    }
    D[n] = d;
    De[n] = e + d * e_high;
    if (!(1.0 <= d && d < 1e30 && De[n] + s < 1e200)) return 0; /* as after an open row's c = 0 */

    vec decrement = zero, g_left = zero, e_left = zero, total_e = zero, longest = zero;
    for (int64_t i = 0; i < n; i += LANES) {
        vec e_low = load(b->e_low + i), e_top = load(b->e_high + i), give = load(per_c + i);
        vec under = load(D + i), over = load(D + i + 1), per_both = 1.0 / (under * over);
        vec per_under = over * per_both, per_over = under * per_both, ratio = under * per_over;
        vec g_cut = load(Dg + i) * per_under, per_pivot = give * ratio, step = g_cut * per_pivot;
        vec share = s * give * per_over, e_cut = madd(load(De + i), per_under, e_low);
        store(steps.e_low + i, e_low);
        store(steps.e_top + i, e_top);
        store(steps.step + i, step);
        store(steps.per_pivot + i, per_pivot);
        store(steps.ratio + i, ratio);
        longest = vmax(longest, vabs(step));
        decrement = madd(g_cut, step, decrement);
        g_left = madd(share, g_cut, g_left);
        e_left = madd(share, e_cut, e_left);
        total_e += e_low + e_top;

        vec per_t = 1.0 / (load(De + i + 1) + s), added = under * e_low + over * e_top;
        vec gain = added * per_t, kept = (load(De + i) + s) * per_t;
        vec g_change = madd(ratio, g_cut, load(b->g_high + i) - chain->g);
        store(out->gain + i, gain);
        store(out->weight + i, kept * (e_low + e_top + give * e_low * e_top));
        store(out->pull + i, load(b->g_eta + i) + step * e_low + gain * g_change);
        store(out->left + i, share * e_low + gain * s * per_over);
    }
    if (!all(less(longest, splat(1e12)))) return 0;
    out->total_e = sum_lanes(total_e);
    chain->decrement += sum_lanes(decrement);
    chain->g_left += sum_lanes(g_left);
    chain->e_left += sum_lanes(e_left);
    chain->g = g / d + g_high, chain->e = De[n] / d, chain->s = s / d;
    return 1;
}

/* If `keep` is set, leave v in the panel L and weight v in R. Two more rows hold the change of
 * z m' over the block, in a form that does not cancel. */
INLINE void distinct_columns(int width, mask end, int keep, int64_t n, int64_t p, const double *X,
                             const shares *rows, const cpm_chain *before, const cpm_chain *after,
                             const cpm_sums *sums, int64_t j, double *L, double *R) {
    const double per_t = 1.0 / (before->e + before->s);
    vec mean[3], g_beta[3], z_left[3];
    for (int k = 0; k < width; k++) {
        mean[k] = load(sums->z_low + j + k * LANES) * per_t;
        g_beta[k] = z_left[k] = splat(0.0);
    }
    for (int64_t i = 0; i < n; i++) {
        vec v[3];
        for (int k = 0; k < width; k++) v[k] = load_strip(X + i * p + j, k, width, end) - mean[k];
        for (int k = 0; k < width; k++) mean[k] = madd(splat(rows->gain[i]), v[k], mean[k]);
        for (int k = 0; k < width; k++) g_beta[k] = madd(splat(rows->pull[i]), v[k], g_beta[k]);
        if (!keep) continue;
        for (int k = 0; k < width; k++) z_left[k] = madd(splat(rows->left[i]), v[k], z_left[k]);
        vec weight = splat(rows->weight[i]);
        for (int k = 0; k < width; k++) {
            store(L + i * CPM_PANEL + k * LANES, v[k]);
            store(R + i * CPM_PANEL + k * LANES, weight * v[k]);
        }
    }
    for (int k = 0; k < width; k++) {
        int64_t at = j + k * LANES, last = n * CPM_PANEL + k * LANES;
        vec z_before = load(sums->z_low + at), m_before = z_before * per_t;
        vec m = mean[k], z = (after->e + after->s) * m;
        store(sums->z_low + at, z);
        add_to(sums->g_beta + at, g_beta[k] + (before->g - after->g) * m);
        if (!keep) continue;
        add_to(sums->z_left + at, z_left[k] + before->s * m_before - after->s * m);
        add_to(sums->explained + at, (rows->total_e * m - z) * m + z_before * m_before);
        store(L + last, m);
        store(R + last, z - z_before);
        store(L + last + CPM_PANEL, m - m_before);
        store(R + last + CPM_PANEL, z_before);
    }
}

static int eliminate_distinct(int64_t n, int64_t p, const double *X, const cpm_steps *steps,
                              cpm_chain *chain, const cpm_sums *sums, double *scratch) {
    double *L = scratch, *R = scratch + panels_size(n + 2, p);
    const cpm_chain before = *chain;
    shares rows;
    if (!distinct_cuts(n, p, *steps, chain, &rows)) return 0;
    if (!sums->S) {
        FOR_STRIPS(j, 0, p, distinct_columns, 0, n, p, X, &rows, &before, chain, sums, j, L, R)
        return 1;
    }
    FOR_STRIPS(j, 0, p, distinct_columns, 1, n, p, X, &rows, &before, chain, sums, j,
               L + in_panel(n + 2, j), R + in_panel(n + 2, j))
    add_panels(n + 2, p, p, L, R, 1, sums->S, padded(p));
    return 1;
}
