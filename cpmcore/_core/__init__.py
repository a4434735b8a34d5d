"""The compiled solver. It knows arrays and ranges of categories, and nothing of limits.

**The model.** In the symbols of Tian et al., P(Y <= a_j | x) = F(alpha_j - eta), where the a_j are
the anchors, F is the inverse of the link G, and eta = x beta + offset. Each anchor is a *category*,
and there are K of them. `cut` holds K + 1 numbers: -inf, the K - 1 intercepts alpha, and +inf. A
row whose outcome lies in the categories first, ..., last has the probability

    F(cut[last + 1] - eta) - F(cut[first] - eta).

**Springs.** Minus the Hessian of a row's log-probability is a sum of three squares,

    c (d_high - d_low)^2 + e_high (d_high - d_eta)^2 + e_low (d_low - d_eta)^2,

as if a spring of stiffness c tied the row's two cuts together, and springs of stiffness e tied each
of them to its eta. As the cuts close in, c grows like 1 / gap^2 while e stays near 1. Kept apart,
neither is lost in the other's rounding.

**Tops, the chain and spans.** A row is *open* on a side where its cut is infinite. Its *top* is the
highest finite cut that it uses. A measured or censored row uses that cut alone, or it and the one
under it. These rows form the *chain*, and come first, in order of their tops. A *span* uses two
finite cuts that are not neighbours, as an interval may. Spans follow the chain, with equal ranges
together. A row that is open on both sides says nothing, and may stand anywhere in the chain.

**The information** is therefore tridiagonal in alpha but for the spans, with a border for beta:

                      J . . J . . J   beta
                  J [ a c           | z z ]      a  the sum of the springs at a cut
                  . [ c a c         | z z ]      c  minus the chain's tie between neighbours
    [  A  -Z ]    . [   c a c       | z z ]      s  minus a span's tie
    [ -Z'  D ] =  J [     c a c   s | z z ]      z  minus the sum of e x at a cut
                  . [       c a c   | z z ]      d  the sum of e x x'
                  . [         c a c | z z ]
                  J [       s   c a | z z ]
               beta [ z z z z z z z | d d ]
                    [ z z z z z z z | d d ]

**Segments and joints.** The chain is cut into *segments*. The cuts at their ends, marked J, are the
*joints*, and so are the ends of every span. Each segment eliminates the cuts between its joints by
itself, in one pass over its rows. That leaves a small system in the joints and beta, and at last
the Schur complement S = D - Z' inverse(A) Z, whose inverse is the covariance of beta.

**Soft categories** are those that no row covers alone. The maximum may give them no mass.

**Strata** each have their own cuts, from -inf to +inf, laid end to end in `cut`. No spring ties one
stratum to the next, and the "category" between +inf and the next -inf holds no row.

**A factor** with many levels is held as one code a row, in place of its columns of zeros and ones.

**Scale effects** gamma divide a row's distances from eta by its *spread* exp(z gamma). They follow
the slopes in `beta` and in the border, as scale_effects.py explains.
"""
