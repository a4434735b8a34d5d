/* The kernels for one group of rows with random effects. The vectors run across the nodes of its
 * quadrature, so that whatever depends on a row's gap alone is worked out once. */

enum { NARROW_LOGIT = -1 };

/* Fill row i's six lines, and leave each P as `factor` times the exponential of `exponent`. */
INLINE void fill_lines(int link, const cpm_rows *rows, int64_t i, const cpm_nodes *nodes) {
    const int64_t Q = nodes->width, m = rows->count;
    const double *eta = nodes->work;
    double *factor = nodes->work + Q, *exponent = factor + Q, *g = nodes->lines + 2 * i * Q;
    double *e = g + 2 * m * Q, *g_eta = nodes->lines + (4 * m + i) * Q, *c = g_eta + m * Q;
    const vec high = splat(rows->high[i]), low = splat(rows->low[i]), gap = high - low;
    for (int64_t q = 0; q < Q && link != CPM_PROBIT && link != CPM_CAUCHIT; q += LANES) {
        vec u = high - load(eta + q), v = low - load(eta + q);
        store(factor + q, vexp(link == CPM_CLOGLOG ? v : link == CPM_LOGLOG ? -u : -vabs(v)));
    }
    for (int64_t q = 0; q < Q; q += LANES) {
        vec u = high - load(eta + q), v = low - load(eta + q);
        terms t = link == NARROW_LOGIT  ? logit_narrow(v, gap, load(factor + q))
                  : link == CPM_LOGIT   ? logit(u, v, gap, load(factor + q))
                  : link == CPM_PROBIT  ? probit(u, v, gap)
                  : link == CPM_LOGLOG  ? loglog(u, v, gap, load(factor + q))
                  : link == CPM_CLOGLOG ? cloglog(u, v, gap, load(factor + q))
                                        : cauchit(u, v, gap);
        store(factor + q, t.factor);
        store(exponent + q, t.exponent);
        store(g + q, t.g_low);
        store(g + Q + q, t.g_high);
        store(e + q, t.e_low);
        store(e + Q + q, t.e_high);
        store(g_eta + q, t.g_eta);
        store(c + q, t.c);
    }
}

INLINE void scale(int64_t n, double times, double *x) {
    for (int64_t k = 0; k < n; k += LANES) store(x + k, times * load(x + k));
}

/* Weight row i's lines, and add them to the nodes' sums. As in `unweighted_terms`, one logarithm
 * serves the `product` of many factors. */
INLINE void add_lines(const cpm_rows *rows, int64_t i, const cpm_nodes *nodes, double *product) {
    const int64_t Q = nodes->width, m = rows->count;
    const double *factor = nodes->work + Q, *exponent = factor + Q;
    const double weight = rows->weight ? rows->weight[i] : 1.0;
    double *g = nodes->lines + 2 * i * Q, *e = g + 2 * m * Q;
    double *g_eta = nodes->lines + (4 * m + i) * Q, *log_p = nodes->log_p;
    double *pull = nodes->pull, *stiffness = nodes->stiffness;
    if (weight != 1.0) {
        scale(2 * Q, weight, g), scale(2 * Q, weight, e);
        scale(Q, weight, g_eta), scale(Q, weight, g_eta + m * Q);
    }
    for (int64_t q = 0; q < Q; q += LANES) {
        vec next = load(product + q) * load(factor + q), own = load(exponent + q);
        if (weight == 1.0 && all(less(splat(1e-290), next))) store(product + q, next);
        else own = weight * (own + vlog(load(factor + q)));
        add_to(log_p + q, own);
        add_to(pull + q, load(g_eta + q));
        add_to(stiffness + q, load(e + q) + load(e + Q + q));
    }
    if (!rows->time) return;
    const vec time = splat(rows->time[i]);
    for (int64_t q = 0; q < Q; q += LANES) {
        vec timed = time * (load(e + q) + load(e + Q + q));
        add_to(pull + Q + q, time * load(g_eta + q));
        add_to(stiffness + Q + q, timed);
        add_to(stiffness + 2 * Q + q, time * timed);
    }
}

static void node_terms(int link, const cpm_rows *rows, const cpm_nodes *nodes) {
    const int64_t Q = nodes->width;
    double *eta = nodes->work, *product = eta + 3 * Q, *log_p = nodes->log_p;
    const double *effect = nodes->effect;
    for (int64_t q = 0; q < Q; q += LANES) store(product + q, splat(1.0));
    for (int64_t q = 0; q < Q; q += LANES) store(log_p + q, splat(0.0));
    for (int64_t i = 0; i < rows->count; i++) {
        const vec own = splat(rows->eta[i]);
        for (int64_t q = 0; q < Q; q += LANES) store(eta + q, own + load(effect + q));
        if (rows->time) add_multiple(Q, rows->time[i], effect + Q, eta);
        if (link == CPM_PROBIT) fill_lines(CPM_PROBIT, rows, i, nodes);
        else if (link == CPM_LOGLOG) fill_lines(CPM_LOGLOG, rows, i, nodes);
        else if (link == CPM_CLOGLOG) fill_lines(CPM_CLOGLOG, rows, i, nodes);
        else if (link == CPM_CAUCHIT) fill_lines(CPM_CAUCHIT, rows, i, nodes);
        else if (fabs(rows->high[i] - rows->low[i]) < 1. / 32)
            fill_lines(NARROW_LOGIT, rows, i, nodes);
        else fill_lines(CPM_LOGIT, rows, i, nodes);
        add_lines(rows, i, nodes, product);
    }
    for (int64_t q = 0; q < Q; q += LANES) add_to(log_p + q, vlog(load(product + q)));
}

static double node_weights(int64_t Q, const double *height, double top, double *root,
                           double *weight) {
    vec sum = splat(0.0);
    for (int64_t q = 0; q < Q; q += LANES) {
        vec half = vexp(0.5 * (load(height + q) - top));
        store(root + q, half);
        sum += half * half;
    }
    double total = sum_lanes(sum);
    scale(Q, 1.0 / sqrt(total), root);
    for (int64_t q = 0; q < Q; q += LANES) store(weight + q, load(root + q) * load(root + q));
    return total;
}

static void centre_lines(int64_t n, int64_t Q, double *lines, const double *means,
                         const double *root, double *variances) {
    for (int64_t i = 0; i < n; i++, lines += Q) {
        const vec mean = splat(means[i]);
        vec sum = splat(0.0);
        for (int64_t q = 0; q < Q; q += LANES) {
            vec x = (load(lines + q) - mean) * load(root + q);
            store(lines + q, x);
            sum = madd(x, x, sum);
        }
        variances[i] = sum_lanes(sum);
    }
}
