"""The model as a scikit-learn regressor. It needs the `sklearn` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpmcore._checks.concordance import concordance
from cpmcore._columns import Matrix, as_weights, read, require_same_order
from cpmcore._errors import InputError, optional
from cpmcore._fitting import fit
from cpmcore._outcome import Outcome, as_outcome
from cpmcore._solver import MAX_ITER
from cpmcore._typing import Array, Link

optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import validation  # noqa: E402

__all__ = ["CPMRegressor"]


class CPMRegressor(RegressorMixin, BaseEstimator):
    """Predicts the conditional median of an outcome that may have detection limits.

    `y` may be numbers, lab text such as ``"<20"``, or an `Outcome`, which pipelines and
    cross-validation split like any vector. The parameters are those of `cpmcore.fit`. Without a
    penalty, collinear columns are an error, so give a one-hot encoder ``drop="first"``.

    Attributes
    ----------
    result_
        The `CPMResult`, for intervals and everything else.
    coef_, n_iter_
        Its slopes and its number of steps.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> y = cpmcore.Outcome(cohort["viral_load"], below=cohort["undetectable"])
    >>> scores = cross_val_score(CPMRegressor(), cohort[["year", "cd4"]], y)
    >>> bool(scores.min() > 0.5)
    True
    """

    def __init__(
        self,
        link: Link = "logit",
        *,
        penalty: float = 0.0,
        max_iter: int = MAX_ITER,
        n_threads: int | None = None,
    ) -> None:
        self.link = link
        self.penalty = penalty
        self.max_iter = max_iter
        self.n_threads = n_threads

    def fit(
        self, X: ArrayLike, y: ArrayLike | Outcome, sample_weight: ArrayLike | None = None
    ) -> CPMRegressor:
        """Fit the model. `sample_weight` gives frequency weights.

        >>> CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"]).result_.labels
        ('<1', '2', '3', '4')
        """
        for name in ("result_", "coef_", "n_iter_"):  # an earlier fit is no answer if this fails
            self.__dict__.pop(name, None)
        if y is None:
            raise InputError("CPMRegressor requires y to be passed, but the target y is None.")
        require_same_order(X=X, y=y, sample_weight=sample_weight)
        X = self._checked(X, fitting=True)
        outcome, self._levels = _outcome(y)
        self.result_ = fit(
            X,
            outcome,
            weights=sample_weight,
            link=self.link,
            penalty=self.penalty,
            max_iter=self.max_iter,
            n_threads=self.n_threads,
        )
        self.coef_, self.n_iter_ = self.result_.beta.copy(), self.result_.n_iter
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The medians. One that lies past a limit is given as that limit: see `predict_outcome`.
        The medians of ordered levels are levels.

        >>> CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"]).predict([[-5]])
        array([1.])
        """
        medians = self.predict_outcome(X).values
        return medians.copy() if self._levels is None else self._levels[medians.astype(int)]

    def predict_outcome(self, X: ArrayLike) -> Outcome:
        """The medians as an `Outcome`, which marks those that lie past a limit.

        >>> CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"]).predict_outcome([[-5]])
        Outcome([<1])
        """
        X = self._checked(X)
        median = self.result_.quantile(X, 0.5, level=None)
        side, inclusive = median["estimate_side"], median["label"].str.contains("=")
        outcome = Outcome(median["estimate"], below=side < 0, above=side > 0, inclusive=inclusive)
        outcome._levels = self.result_._model.anchors.levels
        return outcome

    def score(
        self, X: ArrayLike, y: ArrayLike | Outcome, sample_weight: ArrayLike | None = None
    ) -> float:
        """The concordance index: among pairs whose order is certain despite the limits, the share
        that the model orders right. R-squared would have to take limits for measurements.

        >>> model = CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"])
        >>> model.score([[0], [9], [5]], ["<5", "<7", "6"])
        1.0
        """
        require_same_order(X=X, y=y, sample_weight=sample_weight)
        X = self._checked(X)
        outcome = as_outcome(y, levels=self.result_._model.anchors.levels)
        eta = self.result_.linear_predictor(X)
        validation.check_consistent_length(eta, outcome)
        weights = None if sample_weight is None else as_weights(sample_weight, len(eta))
        return concordance(outcome, eta, weights)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, fitting: bool = False) -> Any:
        """X is read as everywhere in cpmcore, and then put to scikit-learn's own checks."""
        if not fitting:
            validation.check_is_fitted(self)
        given = Matrix(X, "X")
        try:
            try:
                numbers = given.numbers()
            except InputError:
                if given.names is None:
                    validation.check_array(X)  # tools built on scikit-learn expect its wording
                raise
            table = numbers if given.names is None else pd.DataFrame(numbers, None, given.names)
            validation.validate_data(
                self, table if given.ndim == 2 else numbers[:, 0], reset=fitting,
                ensure_min_samples=1 + fitting,
            )  # fmt: skip
        except ValueError as error:
            raise InputError(str(error)) from None
        return X if given.names and hasattr(self, "feature_names_in_") else numbers


def _outcome(y: Any) -> tuple[Outcome, Array | None]:
    """The outcome, and its levels as they were given if it has codes for them."""
    if isinstance(y, Outcome):
        return y, None if y._levels is None else np.array(y._levels, object)
    column = read(y, "y")
    if column.values.shape[1:] == (1,):
        validation.column_or_1d(np.empty((1, 1)), warn=True)
    outcome = as_outcome(column)
    return outcome, None if outcome._levels is None else pd.Series(column.levels).to_numpy()
