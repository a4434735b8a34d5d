"""Random effects: each group adds its own intercept to eta, and perhaps its own slope in time.

Those d = 1 or 2 effects are L z, where z is standard normal, and the marginal likelihood integrates
each group's z out. Written this way L's entries are further slopes, whose covariates hold z, and a
singular covariance is an ordinary point. By Louis's identity the information is M - C, where M is
the posterior mean of the usual information (see `_core`), and C is the sum over groups of the
posterior covariance of the score.

    effects          L, and the moves of it that stand as parameters
    identification   data that cannot give them
    quadrature       the nodes for one group's integral, and the check of their accuracy
    moments          one group's posterior means, and its part of C
    integrals        the passes over all groups
    curvature        the gradient and the information, and solving with them
    lanczos          the few directions in which C matters among the cuts
    ascent           Newton's method
    maximum          the starting values, and the categories that intervals leave without mass
    spread           the profile likelihood of a standard deviation
    misfit           whether robust errors show the model's to be too small
    posteriors       each group's own z
    findings         what is worked out from the rows on demand, and saved
    groups           all of it, as one object for the model
"""

from cpmcore._groups.groups import Groups, Slope, fit

__all__ = ["Groups", "Slope", "fit"]
