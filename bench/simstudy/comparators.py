"""The usual ways to handle one lower limit. Each takes log Y to be linear in one covariate.

A method returns three rows, the slope and the median of Y at two values of x, each as an
estimate and the ends of its 95% interval.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri, ndtri_exp, stdtrit

from cpmcore import Outcome
from simstudy.scenarios import Floats

IMPUTATIONS = 10
Z = ndtri(0.975)


class Fit(NamedTuple):
    coef: Floats
    cov: Floats


def _density(t: Floats) -> Floats:
    return np.exp(-0.5 * t**2) / np.sqrt(2 * np.pi)


def _with_intercept(x: Floats) -> Floats:
    return np.column_stack([np.ones(len(x)), x])


def least_squares(x: Floats, y: Floats) -> Fit:
    X = _with_intercept(x)
    inverse = np.linalg.inv(X.T @ X)
    coef = inverse @ (X.T @ y)
    residual = y - X @ coef
    return Fit(coef, inverse * (residual @ residual) / (len(y) - 2))


def _best_line_through(i: int, x: Floats, y: Floats) -> Floats:
    """Its slope is the median of the slopes to the other points, weighted by distance in x."""
    run, rise = x - x[i], y - y[i]
    slopes = rise / np.where(run == 0, 1, run)  # such a point has no weight
    order = slopes.argsort()
    weight = np.abs(run)[order].cumsum()
    slope = slopes[order[weight.searchsorted(weight[-1] / 2)]]
    return np.array([y[i] - slope * x[i], slope])


def median_line(x: Floats, y: Floats, start: Floats) -> Floats:
    """The exact line of least absolute deviations.

    Turn the line about a point that it passes through, until no such turn lowers the loss.
    """
    line, loss, tiny = start, np.inf, 1e-11 * np.abs(y).max()
    pivots = [np.abs(y - start[0] - start[1] * x).argmin()]
    while pivots:
        pivot = pivots.pop()
        turned = _best_line_through(pivot, x, y)
        distance = np.abs(y - turned[0] - turned[1] * x)
        if distance.sum() < loss - tiny:
            line, loss = turned, distance.sum()
            pivots = [i for i in np.flatnonzero(distance <= tiny) if i != pivot]
    return line


def median_regression(x: Floats, y: Floats, start: Floats) -> Fit:
    """With Powell's sandwich covariance: a normal kernel, and the Hall-Sheather bandwidth."""
    X, coef, n = _with_intercept(x), median_line(x, y, start), len(y)
    residual = y - X @ coef
    quartiles = np.sort(residual)[[n // 4, 3 * n // 4]]
    spread = min(residual.std(), (quartiles[1] - quartiles[0]) / 1.34)
    width = 2 * spread * ndtri(0.5 + np.cbrt(1.5 * Z**2 / (2 * np.pi * n)))
    bread = np.linalg.inv((X.T * _density(residual / width)) @ X / width)
    return Fit(coef, bread @ (X.T @ X) @ bread / 4)


def tobit(x: Floats, y: Floats, below: NDArray[np.bool_]) -> Fit:
    """Intercept, slope and log sigma of the normal linear model, with y the limit where `below`.

    Newton's method runs on theta = (intercept, slope, 1) / sigma, where the problem is concave.
    """
    V = np.column_stack([-_with_intercept(x), y])  # V theta is the standardised residual
    measured, censored = V[~below], V[below]
    gram, m = measured.T @ measured, len(measured)
    theta = np.append(least_squares(x, y).coef, 1)
    theta /= (V @ theta).std()
    for _ in range(50):
        t = censored @ theta
        mills = np.exp(-0.5 * t**2 - log_ndtr(t)) / np.sqrt(2 * np.pi)
        score = mills @ censored - gram @ theta + [0, 0, m / theta[2]]
        information = gram + (censored.T * (mills * (mills + t))) @ censored
        information[2, 2] += m / theta[2] ** 2
        step = np.linalg.solve(information, score)
        if score @ step < 1e-14:
            coef, sigma = theta[:2] / theta[2], 1 / theta[2]
            jacobian = sigma * np.array([[1, 0, -coef[0]], [0, 1, -coef[1]], [0, 0, -1]])
            cov = jacobian @ np.linalg.solve(information, jacobian.T)
            return Fit(np.append(coef, np.log(sigma)), cov)
        theta += step
    raise ArithmeticError("The Tobit fit did not converge.")


def rubin(estimates: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Pool the rows, one for each imputation: the estimates and their intervals' half-widths."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    df = (m - 1) / np.maximum(between / total, 1e-4) ** 2  # imputations may agree exactly
    return estimates.mean(axis=0), stdtrit(df, 0.975) * np.sqrt(total)


def _read(mean: Fit, median: Fit, new: Floats) -> tuple[Floats, Floats]:
    """The slope of one fit and the log medians of another, and their variances."""
    X = _with_intercept(new)
    estimates = np.append(mean.coef[1], X @ median.coef[:2])
    return estimates, np.append(mean.cov[1, 1], (X @ median.cov[:2, :2] * X).sum(axis=1))


def _analyse(x: Floats, log_y: Floats, new: Floats) -> tuple[Floats, Floats]:
    mean = least_squares(x, log_y)
    return _read(mean, median_regression(x, log_y, mean.coef), new)


def _intervals(estimates: Floats, half_widths: Floats) -> Floats:
    rows = estimates[:, None] + np.outer(half_widths, [0, -1, 1])
    rows[1:] = np.exp(rows[1:])
    return rows


def substitution(x: Floats, y: Outcome, new: Floats, divisor: float) -> Floats:
    filled = np.where(y.below, y.values / divisor, y.values)
    estimates, variances = _analyse(x, np.log(filled), new)
    return _intervals(estimates, Z * np.sqrt(variances))


def likelihood(x: Floats, y: Outcome, new: Floats) -> Floats:
    fit = tobit(x, np.log(y.values), y.below)
    estimates, variances = _read(fit, fit, new)
    return _intervals(estimates, Z * np.sqrt(variances))


def imputation(x: Floats, y: Outcome, new: Floats, rng: np.random.Generator) -> Floats:
    """Draw parameters around the Tobit fit, then each censored value from its normal tail."""
    log_y = np.log(y.values)
    fit, log_limit, analyses = tobit(x, log_y, y.below), log_y[y.below], []
    for a, b, log_sigma in rng.multivariate_normal(*fit, IMPUTATIONS, method="cholesky"):
        mean, sigma = a + b * x[y.below], np.exp(log_sigma)
        log_p = log_ndtr((log_limit - mean) / sigma) - rng.standard_exponential(len(mean))
        log_y[y.below] = mean + sigma * ndtri_exp(log_p)
        analyses.append(_analyse(x, log_y, new))
    return _intervals(*rubin(*np.swapaxes(analyses, 0, 1)))
