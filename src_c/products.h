/* The products with X that kernels.h declares, written once for any width of `vec`. */

INLINE int64_t padded(int64_t p) { return (p + CPM_PAD - 1) / CPM_PAD * CPM_PAD; }

INLINE void add_to(double *sum, vec x) { store(sum, load(sum) + x); }

static int copy_rows(int64_t n, int64_t p, const double *X, int64_t stride, const int64_t *order,
                     const double *centre, const double *per_scale, double bound, double *out) {
    vec wild = splat(0.0);
    for (int64_t i = 0; i < n; i++, out += p) {
        const double *row = X + order[i] * stride;
        const double *ahead = X + order[i + CPM_AHEAD < n ? i + CPM_AHEAD : i] * stride;
        cpm_prefetch_row(ahead, p);
        cpm_prefetch(ahead + p - 1);
        for (int64_t next = 0; next < p; next += LANES) {
            int64_t j = next < p - LANES ? next : p - LANES; /* the last may overlap */
            vec z = (load(row + j) - load(centre + j)) * load(per_scale + j);
            store(out + j, z);
            wild = pick(less(vabs(z), splat(bound)), wild, splat(1.0));
        }
    }
    return sum_lanes(wild) == 0.0;
}

INLINE void predict_rows(int height, int64_t p, const double *X, const double *beta, double *eta) {
    vec sum[4];
    int64_t whole = (p - 1) / LANES * LANES;
    mask end = first_lanes(p - whole);
    for (int r = 0; r < height; r++)
        sum[r] = load(beta + whole) * load_lanes(X + r * p + whole, end);
    for (int64_t j = 0; j < whole; j += LANES)
        for (int r = 0; r < height; r++) sum[r] = madd(load(beta + j), load(X + r * p + j), sum[r]);
    if (height == 1) *eta = sum_lanes(sum[0]);
    else for (int r = 0; r < height; r += LANES) store(eta + r, sums_of_lanes(sum + r));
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
    for (int k = 0; k < width; k++) add_to(out + k * LANES, sum[k]);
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
        for (int k = 0; k < width; k++) add_to(S + r * P + k * LANES, sum[r][k]);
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

INLINE int64_t panels_size(int64_t n, int64_t p) {
    return n * ((p + CPM_PANEL - 1) / CPM_PANEL * CPM_PANEL);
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
