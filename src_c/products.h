/* The products with X that kernels.h declares, written once for any width of `vec`. */

INLINE int64_t padded(int64_t p) { return (p + CPM_PAD - 1) / CPM_PAD * CPM_PAD; }

INLINE void predict_rows(int height, int64_t p, const double *X, const double *beta, double *eta) {
    vec sum[4];
    int64_t whole = (p - 1) / LANES * LANES;
    mask end = first_lanes(p - whole);
    for (int r = 0; r < height; r++)
        sum[r] = load(beta + whole) * load_lanes(X + r * p + whole, end);
    for (int64_t j = 0; j < whole; j += LANES)
        for (int r = 0; r < height; r++) sum[r] = madd(load(beta + j), load(X + r * p + j), sum[r]);
    for (int r = 0; r < height; r++) eta[r] = sum_lanes(sum[r]);
}

static void predict(int64_t n, int64_t p, const double *X, const double *beta, double *eta) {
    int64_t i = 0;
    if (p == 0)
        for (; i < n; i++) eta[i] = 0.0;
    for (; i + 4 <= n; i += 4) predict_rows(4, p, X + i * p, beta, eta + i);
    for (; i < n; i++) predict_rows(1, p, X + i * p, beta, eta + i);
}

/* The other products with X work on strips of up to three vectors of columns, which with their sums
 * fill the registers. This calls `kernel` on each strip from column j on, with the number of
 * vectors as a constant, so that the compiler unrolls the loops over them. */
#define FOR_STRIPS(j, start, p, kernel, ...)                                                     \
    for (int64_t j = (start); j < (p); j += 3 * LANES) {                                         \
        if ((p) - j > 2 * LANES) kernel(3, first_lanes((p) - j - 2 * LANES), __VA_ARGS__);       \
        else if ((p) - j > LANES) kernel(2, first_lanes((p) - j - LANES), __VA_ARGS__);          \
        else kernel(1, first_lanes((p) - j), __VA_ARGS__);                                       \
    }

/* Vector k of a row's strip. The last one may run past the end of the row. */
INLINE vec load_strip(const double *row, int k, int width, mask end) {
    return k < width - 1 ? load(row + k * LANES) : load_lanes(row + k * LANES, end);
}

INLINE void add_rows_strip(int width, mask end, int64_t n, const double *X, int64_t stride,
                           const double *w, double *out) {
    vec sum[3] = {splat(0.0), splat(0.0), splat(0.0)};
    for (int64_t i = 0; i < n; i++)
        for (int k = 0; k < width; k++)
            sum[k] = madd(splat(w[i]), load_strip(X + i * stride, k, width, end), sum[k]);
    for (int k = 0; k < width; k++) store(out + k * LANES, load(out + k * LANES) + sum[k]);
}

static void add_rows(int64_t n, int64_t p, const double *X, int64_t stride, const double *w,
                     double *sum) {
    FOR_STRIPS(j, 0, p, add_rows_strip, n, X + j, stride, w, sum + j)
}

static void add_multiple(int64_t n, double times, const double *x, double *y) {
    int64_t k = 0;
    for (; k + LANES <= n; k += LANES) store(y + k, madd(splat(times), load(x + k), load(y + k)));
    for (; k < n; k++) y[k] += times * x[k];
}

/* `height` rows of S, from the columns at `left` against the strip at `right`. Without weights the
 * strip's last vector must be whole. */
INLINE void add_tile(int width, mask end, int height, int64_t n, const double *left,
                     const double *right, int64_t stride, int weighted, const double *w, double *S,
                     int64_t P) {
    vec sum[TILE_ROWS][3], x[3];
    for (int r = 0; r < height; r++) {
        cpm_prefetch(S + r * P); /* a wide S is in no near cache */
        cpm_prefetch(S + r * P + width * LANES - 1);
        for (int k = 0; k < width; k++) sum[r][k] = splat(0.0);
    }
    UNROLL_TWICE
    for (int64_t i = 0; i < n; i++) {
        for (int k = 0; k < width; k++)
            if (weighted) x[k] = w[i] * load_strip(right + i * stride, k, width, end);
            else x[k] = load(right + i * stride + k * LANES);
        for (int r = 0; r < height; r++)
            for (int k = 0; k < width; k++)
                sum[r][k] = madd(splat(left[i * stride + r]), x[k], sum[r][k]);
    }
    for (int r = 0; r < height; r++)
        for (int k = 0; k < width; k++)
            store(S + r * P + k * LANES, load(S + r * P + k * LANES) + sum[r][k]);
}

/* Calls `rows(height)` to cover the rows r, ..., stop - 1 with tiles. */
#define FOR_TILES(r, stop, rows)                                                                 \
    for (; r + TILE_ROWS <= (stop); r += TILE_ROWS) rows(TILE_ROWS)                              \
    for (; r + 2 <= (stop); r += 2) rows(2)                                                      \
    for (; r < (stop); r++) rows(1)

static void add_squares(int64_t n, int64_t p, const double *X, int64_t stride, const double *w,
                        double *S) {
    int64_t P = padded(p), r = 0;
#define ROWS(height)                                                                             \
    FOR_STRIPS(j, r / LANES * LANES, p, add_tile, height, n, X + r, X + j, stride, 1, w,         \
               S + r * P + j, P)
    FOR_TILES(r, p, ROWS)
#undef ROWS
}

/* Wide rows lie far apart in memory. So a product's two matrices are first copied into *panels*,
 * each of n rows by CPM_PANEL columns, and two panels at a time stay in the first-level cache.
 * This gives the place of column j in the first row. */
INLINE int64_t in_panel(int64_t n, int64_t j) {
    return j / CPM_PANEL * CPM_PANEL * n + j % CPM_PANEL;
}

/* S (a x b) += L' R from panels; if `upper`, the part well under the diagonal is skipped. */
static void add_panels(int64_t n, int64_t a, int64_t b, const double *L, const double *R, int upper,
                       double *S, int64_t P) {
    for (int64_t row = 0; row < a; row += CPM_PANEL)
        for (int64_t column = upper ? row : 0; column < b; column += CPM_PANEL) {
            int64_t r = 0, height = a - row < CPM_PANEL ? a - row : (int64_t)CPM_PANEL;
            int64_t width = b - column < CPM_PANEL ? b - column : (int64_t)CPM_PANEL;
#define ROWS(height)                                                                             \
    FOR_STRIPS(j, upper && column == row ? r / LANES * LANES : 0, width, add_tile, height, n,    \
               L + row * n + r, R + column * n + j, CPM_PANEL, 0, 0,                             \
               S + (row + r) * P + column + j, P)
            FOR_TILES(r, height, ROWS)
#undef ROWS
        }
}

INLINE void copy_strip(int width, mask end, int64_t n, const double *X, int64_t stride, double sign,
                       const double *w, double *panel) {
    for (int64_t i = 0; i < n; i++)
        for (int k = 0; k < width; k++)
            store(panel + i * CPM_PANEL + k * LANES,
                  (w ? sign * w[i] : sign) * load_strip(X + i * stride, k, width, end));
}

static void subtract_product(int64_t n, int64_t a, int64_t b, const double *L, const double *w,
                             const double *R, double *S, int64_t P, double *scratch) {
    double *right = scratch + n * (a + CPM_PANEL);
    FOR_STRIPS(j, 0, a, copy_strip, n, L + j, P, -1.0, w, scratch + in_panel(n, j))
    FOR_STRIPS(j, 0, b, copy_strip, n, R + j, P, 1.0, 0, right + in_panel(n, j))
    add_panels(n, a, b, scratch, right, L == R, S, P);
}

/* Up the block: gather e x at the cuts, and pass it on as each is eliminated. Leaves X in the panel
 * L and each closed cut's z in R, and returns how many those are. */
INLINE int64_t sweep_up(int width, mask end, int64_t n, const double *X, int64_t stride,
                        const cpm_steps *steps, const cpm_sums *sums, int64_t j, double *L,
                        double *R) {
    const cpm_block *block = steps->block;
    const char *closes = steps->closes;
    int64_t cut = 0;
    vec low[3], top[3], g_beta[3], z_left[3];
    for (int k = 0; k < width; k++) {
        low[k] = load(sums->z_low + j + k * LANES);
        top[k] = load(sums->z_top + j + k * LANES);
        g_beta[k] = z_left[k] = splat(0.0);
        store(L + n * CPM_PANEL + k * LANES, -low[k]);
        store(L + (n + 1) * CPM_PANEL + k * LANES, -top[k]);
    }
    for (int64_t i = 0; i < n; i++) {
        vec e_low = splat(block->e_low[i]), e_top = splat(block->e_high[i]);
        vec g_eta = splat(block->g_eta[i]);
        for (int k = 0; k < width; k++) {
            vec x = load_strip(X + i * stride + j, k, width, end);
            store(L + i * CPM_PANEL + k * LANES, x);
            low[k] = madd(e_low, x, low[k]);
            top[k] = madd(e_top, x, top[k]);
            g_beta[k] = madd(g_eta, x, g_beta[k]);
        }
        if (!closes[i]) continue;
        vec step = splat(steps->step[cut]), share = splat(steps->share[cut]);
        vec ratio = splat(steps->ratio[cut]);
        for (int k = 0; k < width; k++) {
            store(R + cut * CPM_PANEL + k * LANES, low[k]);
            g_beta[k] = madd(step, low[k], g_beta[k]);
            z_left[k] = madd(share, low[k], z_left[k]);
            low[k] = madd(ratio, low[k], top[k]);
            top[k] = splat(0.0);
        }
        cut++;
    }
    for (int k = 0; k < width; k++) {
        int64_t at = j + k * LANES;
        store(sums->z_low + at, low[k]);
        store(sums->z_top + at, top[k]);
        store(sums->g_beta + at, load(sums->g_beta + at) + g_beta[k]);
        store(sums->z_left + at, load(sums->z_left + at) + z_left[k]);
    }
    return cut;
}

/* Down the block: substitute, which gives m, the x that a cut follows. Row i of the panel R becomes
 * e_low (x - m_low) + e_top (x - m_top), by when the z that stood there has been read. */
INLINE void sweep_down(int width, int64_t n, int64_t cut, const cpm_steps *steps, const double *L,
                       double *R, double *all_squares) {
    const cpm_block *block = steps->block;
    const char *closes = steps->closes;
    vec low[3], top[3], squares[3];
    for (int k = 0; k < width; k++) low[k] = top[k] = squares[k] = splat(0.0);
    for (int64_t i = n - 1; i >= 0; i--) {
        if (closes[i]) {
            cut--;
            vec ratio = splat(steps->ratio[cut]), per_pivot = splat(steps->per_pivot[cut]);
            for (int k = 0; k < width; k++) {
                top[k] = low[k];
                low[k] = madd(ratio, top[k], per_pivot * load(R + cut * CPM_PANEL + k * LANES));
            }
        }
        vec e = splat(block->e_low[i] + block->e_high[i]);
        vec to_low = splat(-block->e_low[i]), to_top = splat(-block->e_high[i]);
        for (int k = 0; k < width; k++) {
            vec x = load(L + i * CPM_PANEL + k * LANES), ex = e * x;
            squares[k] = madd(ex, x, squares[k]);
            store(R + i * CPM_PANEL + k * LANES, madd(to_low, low[k], madd(to_top, top[k], ex)));
        }
    }
    for (int k = 0; k < width; k++) {
        store(R + n * CPM_PANEL + k * LANES, low[k]);
        store(R + (n + 1) * CPM_PANEL + k * LANES, top[k]);
        store(all_squares + k * LANES, load(all_squares + k * LANES) + squares[k]);
    }
}

INLINE void sweep(int width, mask end, int64_t n, int64_t p, const double *X, const cpm_steps *steps,
                  const cpm_sums *sums, int64_t j, double *L, double *R) {
    int64_t closed = sweep_up(width, end, n, X, p, steps, sums, j, L, R);
    sweep_down(width, n, closed, steps, L, R, sums->squares + j);
}

/* The block adds X' e X - Z' inverse(A) Z to S. Since Z is linear in X, that is the single product
 * L' R, where two more rows stand for the z that earlier blocks left at the two open cuts. */
static void eliminate(int64_t n, int64_t p, const double *X, const cpm_steps *steps,
                      const cpm_sums *sums, double *scratch) {
    double *L = scratch, *R = scratch + (n + 2) * ((p + CPM_PANEL - 1) / CPM_PANEL * CPM_PANEL);
    FOR_STRIPS(j, 0, p, sweep, n, p, X, steps, sums, j, L + in_panel(n + 2, j),
               R + in_panel(n + 2, j))
    add_panels(n + 2, p, p, L, R, 1, sums->S, padded(p));
}

#define KERNELS(name)                                                                            \
    {name, block_terms, predict, add_rows, add_multiple, add_squares, subtract_product, eliminate}
