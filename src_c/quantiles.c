/* The inverse of each link. */
#include <math.h>

#include "kernels.h"

/* For p <= 1/2: formula 26.2.22 of Abramowitz and Stegun, good to 0.003, then Halley's method,
 * each step of which triples the digits. */
static double normal_quantile(double p) {
    if (p == 0.5) return 0.0;
    double r = sqrt(-2.0 * log(p));
    double t = (2.30753 + 0.27061 * r) / (1.0 + (0.99229 + 0.04481 * r) * r) - r;
    for (int step = 0; step < (p < 1e-3 ? 3 : 2); step++) {
        double density = 0.3989422804014327 * exp(-0.5 * t * t);
        if (!(density > 0.0)) break;
        double newton = (0.5 * erfc(-0.7071067811865476 * t) - p) / density;
        t -= newton / (1.0 + 0.5 * t * newton);
    }
    return t;
}

/* -log p, from whichever of p and q is the more accurate. */
static double minus_log(double p, double q) { return p < q ? -log(p) : -log1p(-q); }

double cpm_quantile(int link, double p, double q) {
    const double pi = 3.141592653589793;
    if (p <= 0.0) return -INFINITY;
    if (q <= 0.0) return INFINITY;
    switch (link) {
    case CPM_LOGIT: return log(p / q);
    case CPM_PROBIT: return p < q ? normal_quantile(p) : -normal_quantile(q);
    case CPM_LOGLOG: return -log(minus_log(p, q));
    case CPM_CLOGLOG: return log(minus_log(q, p));
    case CPM_CAUCHIT: return p < q ? -1.0 / tan(pi * p) : 1.0 / tan(pi * q);
    default: return NAN;
    }
}
