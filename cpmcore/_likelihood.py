"""`Likelihood`: the kernels of a fit, at parameters of the caller's choice."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cpmcore._columns import as_floats, as_vector, frozen, require_same_order
from cpmcore._core import products, tridiagonal
from cpmcore._core.border import Border, inner
from cpmcore._core.information import Information, Springs
from cpmcore._core.links import Terms
from cpmcore._covariance.inverse import InverseInformation
from cpmcore._errors import DataWarning, InputError, warn
from cpmcore._estimation import Settings, encoded
from cpmcore._fitting import checked_arrays
from cpmcore._outcome import Anchors, Outcome
from cpmcore._typing import Floats, Link

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LEAST_PIVOT = 1e-12  # as a share of a column's sum of squares


class Likelihood:
    """The log-likelihood of `fit` and its derivatives, with the rows encoded once.

    It never changes, and computes without the GIL, so threads may share it.

    Parameters
    ----------
    X
        Covariates, n by p, with no intercept column. A vector is one column, and None is none.
    y
        Numbers, an ordered categorical, lab text such as ``"<20"``, or an `Outcome`.
    below, above
        True where the value is a limit that the result lies strictly below, or above.
    limit
        The limit of results such as ``"ND"``, or of numbers flagged `below`. One, or one per row.
    link
        ``"logit"``, ``"probit"``, ``"loglog"``, ``"cloglog"`` or ``"cauchit"``.
    weights
        How many times each row occurred.

    Examples
    --------
    >>> dose, load = [0, 0, 1, 1, 2, 2, 3, 3], ["<20", "31", "<20", "64", "25", "310", "88", "1200"]
    >>> likelihood = cpmcore.Likelihood(dose, load)
    >>> params = np.append(np.linspace(-1, 1, len(likelihood.anchors) - 1), 0.0)
    >>> for _ in range(8):  # Newton's method
    ...     here = likelihood.at(params)
    ...     params = params + here.solve(here.gradient)
    >>> params[-1:].round(2), cpmcore.fit(dose, load).beta.round(2)
    (array([1.43]), array([1.43]))
    """

    __module__ = "cpmcore"

    def __init__(
        self,
        X: ArrayLike | None,
        y: ArrayLike | Outcome,
        *,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        link: Link = "logit",
        weights: ArrayLike | None = None,
    ) -> None:
        matrix, rows, design = checked_arrays(X, y, below, above, limit, weights=weights)
        settings = Settings.checked(matrix.shape[1], link, None, None, None, 1, None)
        for doubt in rows.reviewed(design, matrix.T):
            warn(doubt, DataWarning)
        self._rows = encoded(matrix, rows, design, settings)
        self._n_input, self._index = len(rows.outcome), design.index
        self._ones = np.ones((len(self._rows.order), 1))

    @property
    def _anchors(self) -> Anchors:
        assert isinstance(self._rows.categories, Anchors)
        return self._rows.categories

    @property
    def anchors(self) -> Floats:
        """The K categories, or their limits. With intervals, or limits that cross, these include
        the ones that a fit may find empty and leave out."""
        return frozen(self._anchors.values)

    @property
    def labels(self) -> tuple[str, ...]:
        """The K categories as text, which tells them apart where two have one anchor."""
        return self._anchors.labels

    def __repr__(self) -> str:
        problem = self._rows.problem
        return (
            f"<Likelihood: {problem.link}, {len(problem.first):,} rows, "
            f"{problem.n_categories:,} categories, {problem.n_slopes} slopes>"
        )

    def at(self, params: ArrayLike, offset: ArrayLike | None = None) -> Evaluation:
        """The log-likelihood and its derivatives at one point.

        Parameters
        ----------
        params
            The K - 1 intercepts and then the p slopes, as in ``result.params``. Neighbouring
            intercepts may be equal. If they fall, `loglik` is -inf and the derivatives are NaN.
        offset
            A known part of the linear predictor: one number, or one for each row.

        Returns
        -------
        An object with `loglik`, `gradient`, `information` and `solve`, and with `row_loglik`,
        `eta_gradient` and `eta_information` for each row.

        Examples
        --------
        >>> here = cpmcore.Likelihood(None, [1, 1, 2]).at([0.0])
        >>> np.exp(here.row_loglik), here.gradient
        (array([0.5, 0.5, 0.5]), array([0.5]))
        """
        rows, params = self._rows, self._by_parameter(params, "params", columns=False)
        alpha, beta = np.split(params, [rows.problem.n_intercepts])
        shift = np.broadcast_to(rows.centre @ beta, len(rows.order))  # since X is held centred
        if offset is not None:
            require_same_order(self._index, "X or y", offset=offset)
            shift = shift + as_vector(offset, "offset", self._n_input, scalar=True)[rows.order]
        if (alpha[1:] < alpha[:-1]).any():
            log_p, unknown = np.full(len(shift), -np.inf), np.full(len(shift), np.nan)
            return Evaluation(self, Terms(log_p, *[unknown] * 6))
        cut = np.concatenate([[-np.inf], alpha, [np.inf]])
        return Evaluation(self, rows.problem._replace(offset=shift).terms(cut, beta * rows.scale))

    def _by_parameter(self, values: ArrayLike, name: str, columns: bool) -> Floats:
        problem, array = self._rows.problem, as_floats(values, name)
        size = problem.n_intercepts + problem.n_slopes
        if array.shape[:1] != (size,) or array.ndim > 1 + columns:
            advice = "" if problem.soft is None else _EMPTY_CATEGORIES
            raise InputError(
                f"{name} has shape {array.shape}, but needs ({size},)"
                + f" or ({size}, m)" * columns
                + f": {problem.n_intercepts} intercepts, then {problem.n_slopes} slopes.{advice}"
            )
        if not np.isfinite(array).all():
            place = np.argwhere(~np.isfinite(array))[0, 0]
            raise InputError(f"{name} must be finite, but is not at position {place}.")
        return array


_EMPTY_CATEGORIES = (
    " A fit leaves out the categories that it finds empty. Give each of those the intercept of the "
    "category under it; `labels` says which they are."
)


class Evaluation:
    """What `Likelihood.at` returns. All of it holds the rows' weights.

    Attributes
    ----------
    loglik : float
        The log-likelihood.
    gradient : ndarray
        Its derivative in each of the parameters.
    """

    def __init__(self, likelihood: Likelihood, terms: Terms) -> None:
        self._likelihood, self._rows, self._terms = likelihood, likelihood._rows, terms
        self._inverse: InverseInformation | None = None
        problem, centre, scale = self._rows.problem, self._rows.centre, self._rows.scale
        K = problem.n_categories
        sums = np.zeros((K + 1 + len(scale), 1))  # the slopes' take over from the cut at +inf
        tridiagonal.scatter(problem.first, terms.g_low, likelihood._ones, sums)
        tridiagonal.scatter(problem.last, terms.g_high, likelihood._ones, sums[1:])
        with np.errstate(all="ignore"):  # where a row has no probability
            g_beta = products.inner(terms.g_eta[None], problem.X, 1)[0]
            sums[K:-1, 0] = g_beta * scale + centre * terms.g_eta.sum()
            self.loglik: float = float(terms.log_p.sum())
        self.gradient: Floats = sums[1:-1, 0]

    def __repr__(self) -> str:
        return f"<Likelihood at {len(self.gradient):,} parameters: loglik {self.loglik:.6g}>"

    @property
    def row_loglik(self) -> Floats:
        """Each row's part of `loglik`, in the order of the input."""
        return self._as_given(self._terms.log_p)

    @property
    def eta_gradient(self) -> Floats:
        """The derivative of each row's part in its linear predictor."""
        return self._as_given(self._terms.g_eta)

    @property
    def eta_information(self) -> Floats:
        """Minus the second such derivative."""
        return self._as_given(self._terms.e_low + self._terms.e_high)

    def _as_given(self, values: Floats) -> Floats:
        found = np.zeros(self._likelihood._n_input)
        found[self._rows.order] = values
        return found

    @property
    def information(self) -> csr_array:
        """Minus the Hessian, as a SciPy sparse array, made anew each time."""
        from scipy.sparse import bmat, csr_array

        rows, terms, size = self._rows, self._terms, self._rows.problem.n_categories + 1
        low, high = rows.problem.first, rows.problem.last + 1
        ties = np.concatenate([terms.c + terms.e_low, terms.c + terms.e_high, -terms.c, -terms.c])
        places = np.concatenate([low, high, low, high]), np.concatenate([low, high, high, low])
        A = csr_array((ties, places), (size, size))[1:-1, 1:-1]
        Z, D, _ = Border.of(
            rows.problem._replace(X=rows.problem.X * rows.scale + rows.centre), terms
        )
        across = csr_array(-Z[1:-1])
        return csr_array(bmat([[A, across], [across.T, csr_array(D)]], "csr"))

    def solve(self, v: ArrayLike) -> Floats:
        """The inverse of `information` times v, in time linear in the rows.

        Parameters
        ----------
        v
            A vector with an entry for each parameter, or a matrix of such columns. `gradient`
            gives Newton's step.
        """
        if self._inverse is None:
            self._inverse = self._inverted()
        rows, v = self._rows, self._likelihood._by_parameter(v, "v", columns=True)
        h, b = np.split(v.reshape(len(v), -1), [rows.problem.n_intercepts])
        # The slopes of the centred X move every intercept too.
        centre, scale = rows.centre[:, None], rows.scale[:, None]
        forces = np.pad(h, ((1, 1), (0, 0))), (b + centre * h.sum(axis=0)) / scale
        d_cut, d_beta = self._inverse.times(*forces)
        d_beta /= scale
        return np.vstack([d_cut[1:-1] + centre.T @ d_beta, d_beta]).reshape(v.shape)

    def _inverted(self) -> InverseInformation:
        if not np.isfinite(self.loglik):
            raise InputError("loglik is -inf here, so there is no information to solve with.")
        springs = Springs.of(self._rows.problem, self._terms)
        A, (Z, D, _) = Information(springs), Border.of(self._rows.problem, self._terms)
        M = A.solve(Z.copy())
        S, sizes = D - inner(Z, M), np.sqrt(np.maximum(np.abs(D.diagonal()), 1e-300))
        usable = np.isfinite(S).all() and (A.definite or not len(A.joints))
        if (
            not usable
            or (np.abs(np.linalg.eigvalsh(S / sizes / sizes[:, None])) < _LEAST_PIVOT).any()
        ):
            raise InputError(
                "The information is singular here, or is indefinite with intervals. Look for "
                "collinear or constant columns of X, or work with `information` itself."
            )
        inverse = InverseInformation(springs, np.linalg.inv(S), np.ones(len(S)), M)
        inverse.A = A
        return inverse
