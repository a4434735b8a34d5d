/* The links. Each gives P = F(u) - F(v) and the derivatives of log P, as kernels.h defines them.
 *
 * The gap u - v comes as an argument of its own, taken between the intercepts before eta could
 * round it. It may be 1e-12 or infinite, and u and v may lie far out in a tail, so no link
 * subtracts two probabilities, or clips one. With f the density and s = f' / f,
 *
 *     g_high = f(u) / P       g_low = -f(v) / P       g_eta = -g_high - g_low
 *     c = -g_high g_low       e_high = -g_high (g_eta + s(u))     e_low = -g_low (g_eta + s(v)),
 *
 * and the work lies in writing g_eta and e so that they do not cancel. */

typedef struct {
    vec factor, exponent; /* P = factor exp(exponent), where P itself could underflow */
    vec g_high, g_low, g_eta, e_high, e_low, c;
} terms;

INLINE mask is_finite(vec x) { return less(vabs(x), splat(INFINITY)); }

/* The terms of the link 1 - F(-t), from those of F at (-v, -u); only where `flip` is set. */
INLINE terms mirrored(terms t, mask flip) {
    terms m = t;
    m.g_high = pick(flip, -t.g_low, t.g_high);
    m.g_low = pick(flip, -t.g_high, t.g_low);
    m.g_eta = pick(flip, -t.g_eta, t.g_eta);
    m.e_high = pick(flip, t.e_low, t.e_high);
    m.e_low = pick(flip, t.e_high, t.e_low);
    return m;
}

/* A narrow interval needs one exponential, since the odds at its ends differ by exp(-gap). */
INLINE terms logit_narrow(vec v, vec gap, vec tail) {
    static const double taylor[] = {1.,       -1. / 2,   1. / 6,    -1. / 24,
                                    1. / 120, -1. / 720, 1. / 5040, -1. / 40320};
    const vec one = splat(1.0);
    vec gone = gap * polynomial(gap, taylor), left = 1.0 - gone;
    /* F(v) and 1 - F(v) stand as `under` to `over`, of which the larger is 1. */
    mask low = less(v, splat(0.0));
    vec under = pick(low, tail, one), over = pick(low, one, tail);
    vec per_u = 1.0 / (under + over * left), per_v = 1.0 / (1.0 + tail), pull = left / gone;
    vec over_u = over * left * per_u, under_v = under * per_v;
    terms row = {
        .factor = per_u * per_v * gone,
        .exponent = -vabs(v),
        .g_high = over_u + pull,
        .g_low = -(under_v + pull),
        .g_eta = under_v - over_u,
        .e_high = over_u * under * per_u,
        .e_low = tail * per_v * per_v,
        .c = pull * (1.0 + pull),
    };
    return row;
}

/* P = F(u) (1 - F(v)) (1 - exp(-gap)) exactly, and each factor gives one of the three squares.
 * tail_v is exp(-|v|). */
INLINE terms logit(vec u, vec v, vec gap, vec tail_v) {
    if (all(less(vabs(gap), splat(1. / 32)))) return logit_narrow(v, gap, tail_v);
    const vec zero = splat(0.0);
    vec tail_u = vexp(-vabs(u)), left, gone;
    decay(gap, &left, &gone);
    /* The larger and the smaller of F and 1 - F, at u and at v. */
    vec most_u = 1.0 / (1.0 + tail_u), least_u = tail_u * most_u;
    vec most_v = 1.0 / (1.0 + tail_v), least_v = tail_v * most_v;
    vec over_u = pick(less(u, zero), most_u, least_u);
    vec under_v = pick(less(v, zero), least_v, most_v);
    vec pull = left / gone;
    terms row = {
        .factor = most_u * most_v * gone,
        .exponent = vmin(zero, u) - vmax(zero, v),
        .g_high = over_u + pull,
        .g_low = -(under_v + pull),
        .g_eta = under_v - over_u,
        .e_high = most_u * least_u,
        .e_low = most_v * least_v,
        .c = pull * (1.0 + pull),
    };
    return row;
}

/* Where the gap and the hazard's rise d across it are both small, series in them stand for all the
 * exponentials but a = exp(v). */
INLINE terms cloglog_narrow(vec v, vec gap, vec a) {
    static const double taylor[] = {1.,       1. / 2,   1. / 6,    1. / 24,
                                    1. / 120, 1. / 720, 1. / 5040, 1. / 40320};
    static const double even[] = {1. / 12, -1. / 720, 1. / 30240, -1. / 1209600};
    static const double odd[] = {-1. / 6, 1. / 180, -1. / 5040, 1. / 151200};
    vec rise = gap * polynomial(gap, taylor), per_rise = 1.0 / rise, d = a * rise, square = d * d;
    vec middle = 1.0 + square * polynomial(square, even); /* (d / 2) / tanh(d / 2) */
    vec psi = middle - 0.5 * d, slope = 0.5 + d * polynomial(square, odd);
    vec g_high = psi * (1.0 + per_rise), g_low = -(middle + 0.5 * d) * per_rise;
    terms row = {
        .factor = rise * polynomial(-d, taylor),
        .exponent = v - a,
        .g_high = g_high,
        .g_low = g_low,
        .g_eta = a - psi,
        .e_high = slope * (a + d),
        .e_low = a * (1.0 - slope),
        .c = -g_high * g_low,
    };
    return row;
}

/* P = exp(-a) (1 - exp(-d)), with the cumulative hazard a = exp(v) and its rise d up to u. */
INLINE terms cloglog(vec u, vec v, vec gap, vec a) {
    static const double bernoulli[] = {-1. / 6,     1. / 180,      -1. / 5040,
                                       1. / 151200, -1. / 4790016, 691. / 108972864000};
    if (all(less(vabs(gap) * (1.0 + a), splat(1. / 32)))) return cloglog_narrow(v, gap, a);
    vec left, gone, survives, fails;
    decay(gap, &left, &gone);
    /* Nothing below changes past these bounds, and they keep 0 / 0 and 0 * infinity away. */
    vec d = vmin(splat(800.0), vmax(splat(1e-290), vexp(u) * gone));
    decay(d, &survives, &fails);
    vec per_fail = 1.0 / fails, per_gone = 1.0 / gone, ratio = d * per_fail;
    vec psi = ratio * survives; /* d / (exp(d) - 1) */
    vec slope = pick(less(d, splat(0.125)), 0.5 + d * polynomial(d * d, bernoulli),
                     survives * per_fail * (ratio - 1.0)); /* minus the derivative of psi */
    mask rare = less(d, splat(1.0)); /* then d may have underflowed, but its log is known */
    vec g_high = psi * per_gone, g_low = -pick(rare, left * ratio * per_gone, a * per_fail);
    terms row = {
        .factor = pick(rare, gone / ratio, fails),
        .exponent = pick(rare, u, splat(0.0)) - a,
        .g_high = g_high,
        .g_low = g_low,
        .g_eta = a - psi,
        .e_high = slope * d * per_gone,
        .e_low = a * (1.0 - slope),
        .c = -g_high * g_low,
    };
    return row;
}

INLINE terms loglog(vec u, vec v, vec gap, vec a) {
    return mirrored(cloglog(-v, -u, gap, a), first_lanes(LANES));
}

#define LOG_ROOT_2PI 0.9189385332046728

/* Mills' ratio (1 - Phi(x)) / phi(x) for x >= 0. The coefficients are mpmath.chebyfit of
 * (x + 5) times the ratio, as a function of t = (x - 5) / (x + 5) on [-1, 1], with 24 terms. */
INLINE vec mills(vec x) {
    static const double fit[] = {
        1.9280810471531575,      -1.66786659518896,       1.2415470615738775,
        -0.7859110755465564,     0.4136447157321585,      -0.17325473408686237,
        0.05212550242204108,     -0.007503282824110726,   -0.001999962068763271,
        0.0013658591836822514,   -0.00014883252059344195, -0.00012473575030704642,
        4.1812674011026156e-05,  9.975019887056722e-06,   -6.940506858753588e-06,
        -8.364769829555506e-07,  1.0865133209531299e-06,  9.714014063729512e-08,
        -1.6895078588786814e-07, -1.7716963082651302e-08, 2.3233082810126316e-08,
        3.314020668482012e-09,   -1.9658975117262993e-09, -3.5573872689803867e-10};
    vec inverse = 1.0 / (x + 5.0);
    return polynomial((x - 5.0) * inverse, fit) * inverse;
}

/* A narrow interval, mid +- half. Across it phi(mid - half s) / phi(mid) is the sum of T_n s^n,
 * where T_n = He_n(mid) half^n / n! and He_n is a Hermite polynomial: integrate term by term. */
INLINE terms probit_narrow(vec mid, vec half) {
    vec a = mid * half, b = half * half, even = splat(1.0), odd = a;
    vec mean = even, moment = odd * (1. / 3), top = even - odd;
    for (int n = 2; n <= 12; n += 2) {
        even = (a * odd - b * even) * (1. / n);
        odd = (a * even - b * odd) * (1. / (n + 1));
        mean += even * (1. / (n + 1));
        moment += odd * (1. / (n + 3));
        top += even - odd;
    }
    vec area = 2.0 * half * mean, per_area = 1.0 / area;
    vec shift = 2.0 * b * moment * per_area; /* mid less the truncated normal's mean */
    vec g_eta = mid - shift, g_high = top * per_area, g_low = -(g_high + g_eta);
    terms row = {
        .factor = area,
        .exponent = -0.5 * mid * mid - LOG_ROOT_2PI,
        .g_high = g_high,
        .g_low = g_low,
        .g_eta = g_eta,
        .e_high = g_high * (half + shift),
        .e_low = -g_low * (half - shift),
        .c = -g_high * g_low,
    };
    return row;
}

/* A wide interval with u + v <= 0, from the tails that lie beyond its ends. */
INLINE terms probit_wide(vec u, vec v, vec gap) {
    const vec zero = splat(0.0);
    /* The density is zero long before 1e100, and zero times that is still zero. */
    u = vmin(splat(1e100), u);
    v = vmax(splat(-1e100), v);
    vec fall = pick(is_finite(gap), vexp(0.5 * gap * (u + v)), zero); /* phi(v) / phi(u) */
    vec log_density = -0.5 * u * u - LOG_ROOT_2PI, density = vexp(log_density);
    vec beyond_u = mills(vabs(u)), beyond_v = fall * mills(vabs(v));
    mask straddles = less(zero, u); /* otherwise work in units of phi(u), which may underflow */
    vec area = pick(straddles, 1.0 - density * (beyond_u + beyond_v), beyond_u - beyond_v);
    vec g_high = pick(straddles, density, splat(1.0)) / area, g_low = -fall * g_high;
    vec g_eta = -(g_high + g_low);
    terms row = {
        .factor = area,
        .exponent = pick(straddles, zero, log_density),
        .g_high = g_high,
        .g_low = g_low,
        .g_eta = g_eta,
        .e_high = g_high * (u - g_eta),
        .e_low = g_low * (v - g_eta),
        .c = -g_high * g_low,
    };
    return row;
}

INLINE terms probit(vec u, vec v, vec gap) {
    vec half = 0.5 * gap, mid = 0.5 * (u + v);
    mask narrow = less(half * (1.0 + vabs(mid)), splat(0.125));
    if (all(narrow)) return probit_narrow(mid, half);
    mask flip = less(splat(0.0), mid);
    terms wide = mirrored(probit_wide(pick(flip, -v, u), pick(flip, -u, v), gap), flip);
    if (!any(narrow)) return wide;
    terms t = probit_narrow(mid, half);
    terms row = {
        pick(narrow, t.factor, wide.factor), pick(narrow, t.exponent, wide.exponent),
        pick(narrow, t.g_high, wide.g_high), pick(narrow, t.g_low, wide.g_low),
        pick(narrow, t.g_eta, wide.g_eta),   pick(narrow, t.e_high, wide.e_high),
        pick(narrow, t.e_low, wide.e_low),   pick(narrow, t.c, wide.c),
    };
    return row;
}

/* With u = tan A and v = tan B, P is the angle A - B over pi. Each end is held as a direction
 * (sine, cosine), not normalised, so that an infinite one needs no case of its own. */
INLINE terms cauchit(vec u, vec v, vec gap) {
    static const double taylor[] = {1. / 6,       -1. / 120,     1. / 5040,
                                    -1. / 362880, 1. / 39916800, -1. / 6227020800};
    const vec zero = splat(0.0), one = splat(1.0);
    vec sin_a = pick(is_finite(u), u, one), cos_a = pick(is_finite(u), one, zero);
    vec sin_b = pick(is_finite(v), v, -one), cos_b = pick(is_finite(v), one, zero);
    vec norm_a = 1.0 / (sin_a * sin_a + cos_a), norm_b = 1.0 / (sin_b * sin_b + cos_b);
    vec y = pick(is_finite(gap), gap, cos_a + cos_b), x = cos_a * cos_b + sin_a * sin_b;
    vec angle = vatan2(y, x), per_angle = 1.0 / angle, z = 4.0 * angle * angle;
    vec sine = y * norm_a * norm_b * per_angle, arc = y * sine; /* arc = sin^2(angle) / angle */
    vec chord = pick(less(angle, splat(0.125)), z * polynomial(z, taylor),
                     1.0 - x * sine); /* 1 - sin(2 angle) / (2 angle) */
    vec g_high = cos_a * norm_a * per_angle, g_low = -cos_b * norm_b * per_angle;
    terms row = {
        .factor = angle * 0.3183098861837907,
        .exponent = zero,
        .g_high = g_high,
        .g_low = g_low,
        .g_eta = (sin_a * cos_b + cos_a * sin_b) * sine,
        .e_high = g_high * norm_a * ((1.0 - sin_a * sin_a) * arc + 2.0 * sin_a * chord),
        .e_low = -g_low * norm_b * ((1.0 - sin_b * sin_b) * arc - 2.0 * sin_b * chord),
        .c = -g_high * g_low,
    };
    return row;
}
