"""Whether a fit to intervals is the maximum, judged without cpmcore's own derivatives."""

import numpy as np
from numpy.testing import assert_allclose
from textbook import LAWS

import cpmcore
from cpmcore import Outcome


def assert_no_cut_can_gain(x, low, high, link):
    """The Karush-Kuhn-Tucker conditions, for rows of which none is measured: the likelihood must
    not rise when all cuts past any one end move up."""
    result, law = cpmcore.fit(x, Outcome.from_intervals(low, high), link=link), LAWS[link]
    cut, eta = np.r_[-np.inf, result.alpha, np.inf], x * result.beta
    tops = np.where([label[0] == ">" for label in result.labels], np.inf, result.anchors)
    u, v = (cut[tops.searchsorted(end, "right")] - eta for end in (high, low))
    with np.errstate(all="ignore"):
        P = np.where(v > 0, law.sf(v) - law.sf(u), law.cdf(u) - law.cdf(v))
        forces = np.nan_to_num(np.r_[law.pdf(u) / P, -law.pdf(v) / P])
    assert_allclose(np.log(P).sum(), result.loglik)
    by_end = np.bincount(np.unique(np.r_[high, low], return_inverse=True)[1], forces)
    assert np.cumsum(by_end).min() > -1e-5
