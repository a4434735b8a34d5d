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

/* `height` rows of S, from the columns at `left` against the strip at `right`. */
INLINE void add_tile(int width, mask end, int height, int64_t n, const double *left,
                     const double *right, int64_t stride, const double *w, double *S, int64_t P) {
    vec sum[4][3], x[3];
    for (int r = 0; r < height; r++)
        for (int k = 0; k < width; k++) sum[r][k] = splat(0.0);
    for (int64_t i = 0; i < n; i++) {
        for (int k = 0; k < width; k++) x[k] = w[i] * load_strip(right + i * stride, k, width, end);
        for (int r = 0; r < height; r++)
            for (int k = 0; k < width; k++)
                sum[r][k] = madd(splat(left[i * stride + r]), x[k], sum[r][k]);
    }
    for (int r = 0; r < height; r++)
        for (int k = 0; k < width; k++)
            store(S + r * P + k * LANES, load(S + r * P + k * LANES) + sum[r][k]);
}

static void add_squares(int64_t n, int64_t p, const double *X, int64_t stride, const double *w,
                        double *S) {
    int64_t P = padded(p), r = 0;
#define ROWS(height)                                                                             \
    for (; r + height <= p; r += height)                                                         \
        FOR_STRIPS(j, r / LANES * LANES, p, add_tile, height, n, X + r, X + j, stride, w,        \
                   S + r * P + j, P)
    ROWS(4)
    ROWS(2)
    ROWS(1)
#undef ROWS
}

INLINE void carry_strip(int width, mask end, int64_t n, const double *X, int64_t stride,
                        const double *e_low, const double *e_top, const char *closes,
                        const double *ratio, double *open, double *Z, int64_t P) {
    vec low[3], top[3];
    for (int k = 0; k < width; k++) {
        low[k] = load(open + k * LANES);
        top[k] = load(open + P + k * LANES);
    }
    for (int64_t i = 0; i < n; i++) {
        for (int k = 0; k < width; k++) {
            vec x = load_strip(X + i * stride, k, width, end);
            low[k] = madd(splat(e_low[i]), x, low[k]);
            top[k] = madd(splat(e_top[i]), x, top[k]);
        }
        if (!closes[i]) continue;
        for (int k = 0; k < width; k++) {
            store(Z + k * LANES, low[k]);
            low[k] = madd(splat(ratio[i]), low[k], top[k]);
            top[k] = splat(0.0);
        }
        Z += P;
    }
    for (int k = 0; k < width; k++) {
        store(open + k * LANES, low[k]);
        store(open + P + k * LANES, top[k]);
    }
}

static void carry(int64_t n, int64_t p, const double *X, const double *e_low, const double *e_top,
                  const char *closes, const double *ratio, double *open, double *Z) {
    FOR_STRIPS(j, 0, p, carry_strip, n, X + j, p, e_low, e_top, closes, ratio, open + j, Z + j,
               padded(p))
}
