"""The model as a scikit-learn regressor. It needs the `sklearn` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cpmcore._checks.concordance import concordance
from cpmcore._columns import Matrix, as_weights, read, require_same_order
from cpmcore._docstrings import explained
from cpmcore._errors import InputError, optional
from cpmcore._fitting import fit
from cpmcore._outcome import Outcome, as_outcome
from cpmcore._solver import MAX_ITER
from cpmcore._typing import Array, Link

optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.pipeline import Pipeline  # noqa: E402
from sklearn.utils import validation  # noqa: E402

__all__ = ["CPMRegressor", "log_score"]


@explained(like=fit)
class CPMRegressor(RegressorMixin, BaseEstimator):
    """Predicts the conditional median of an outcome that may have detection limits.

    `y` may be numbers, lab text such as ``"<20"``, or an `Outcome`, which pipelines and
    cross-validation split like any vector. Without a penalty, collinear columns are an error, so
    give a one-hot encoder ``drop="first"``.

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
        """Fit the model.

        Parameters
        ----------
        X
            Covariates, with a row for each result: an array, a sparse matrix or a frame.
        y
            Numbers, ordered levels, lab text such as ``"<20"``, or an `cpmcore.Outcome`.
        sample_weight
            How many times each row occurred.

        Examples
        --------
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

        Parameters
        ----------
        X
            New rows, with the columns that were fitted.

        Examples
        --------
        >>> CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"]).predict([[-5]])
        array([1.])
        """
        medians = self.predict_outcome(X).values
        return medians.copy() if self._levels is None else self._levels[medians.astype(int)]

    def predict_outcome(self, X: ArrayLike) -> Outcome:
        """The medians as an `Outcome`, which marks those that lie past a limit.

        Parameters
        ----------
        X
            New rows, with the columns that were fitted.

        Examples
        --------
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

        Parameters
        ----------
        X
            New rows, with the columns that were fitted.
        y
            Their results, in any form that `fit` takes.
        sample_weight
            How many times each row occurred.

        Examples
        --------
        >>> model = CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"])
        >>> model.score([[0], [9], [5]], ["<5", "<7", "6"])
        1.0
        """
        X, outcome, weights = self._held_out(X, y, sample_weight)
        return concordance(outcome, self.result_.linear_predictor(X), weights)

    def _held_out(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Outcome, Array | None]:
        require_same_order(X=X, y=y, sample_weight=sample_weight)
        X = self._checked(X)
        outcome = as_outcome(y, levels=self.result_._model.anchors.levels)
        validation.check_consistent_length(range(len(Matrix(X, "X"))), outcome)
        weights = None if sample_weight is None else as_weights(sample_weight, len(outcome))
        return X, outcome, weights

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


@explained(like=CPMRegressor.score)
def log_score(
    estimator: Any, X: ArrayLike, y: ArrayLike | Outcome, sample_weight: ArrayLike | None = None
) -> float:
    """The mean log-likelihood of held-out rows: pass it as ``scoring=``. Higher is better.

    Concordance sees only the order of the predictions, which links and penalties hardly change.
    This sees their probabilities, as `cpmcore.CPMResult.log_likelihood` gives them. So compare
    only models that were fitted to the same results, as a search does within each fold.

    Parameters
    ----------
    estimator
        A fitted `CPMRegressor`, or a pipeline or a search that ends in one.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> y = cpmcore.Outcome(cohort["viral_load"], below=cohort["undetectable"])
    >>> links = {"link": ["cauchit", "logit"]}
    >>> search = GridSearchCV(CPMRegressor(), links, scoring=cpmcore.sklearn.log_score)
    >>> search.fit(cohort[["year", "cd4", "baseline_log10"]], y).best_params_
    {'link': 'logit'}
    """
    if isinstance(estimator, Pipeline):
        X = estimator[:-1].transform(X) if len(estimator) > 1 else X
        return log_score(estimator[-1], X, y, sample_weight)
    if hasattr(estimator, "best_estimator_"):
        return log_score(estimator.best_estimator_, X, y, sample_weight)
    if not isinstance(estimator, CPMRegressor):
        raise InputError(f"log_score needs a CPMRegressor, not {type(estimator).__name__}.")
    X, outcome, weights = estimator._held_out(X, y, sample_weight)
    rows = estimator.result_.log_likelihood(X, outcome)
    return float(np.average(rows, weights=weights))


def _outcome(y: Any) -> tuple[Outcome, Array | None]:
    """The outcome, and its levels as they were given if it has codes for them."""
    if isinstance(y, Outcome):
        return y, None if y._levels is None else np.array(y._levels, object)
    column = read(y, "y")
    if column.values.shape[1:] == (1,):
        validation.column_or_1d(np.empty((1, 1)), warn=True)
    outcome = as_outcome(column)
    return outcome, None if outcome._levels is None else pd.Series(column.levels).to_numpy()
