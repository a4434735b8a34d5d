"""Random intercepts: each group adds its own sd z to eta, where z is standard normal.

The marginal likelihood integrates each group's z out. Written this way sd is one more slope, whose
covariate is z, and sd = 0 is an ordinary point. By Louis's identity the information is M - C, where
M is the posterior mean of the usual information (see `_core`), and C is the sum over groups of the
posterior covariance of the score.

    quadrature   the nodes for one group's integral, and the check of their accuracy
    integrals    the passes over all groups
    curvature    the gradient and the information, and solving with them
    lanczos      the few directions in which C matters among the cuts
    ascent       Newton's method
    maximum      the starting values, and the categories that intervals leave without mass
    spread       what the data can say of sd, and its profile interval
    mixtures     the law of the error plus the random intercept, for predictions
    posteriors   the groups' posteriors, and the derivatives that `_covariance` needs
    groups       all of it, as one object for the model
"""

from cpmcore._groups.groups import Groups, fit
from cpmcore._groups.mixtures import Law

__all__ = ["Groups", "Law", "fit"]
