"""The model as a scikit-learn regressor. It needs the `sklearn` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpmcore._columns import as_array, as_weights
from cpmcore._core.solver import MAX_ITER
from cpmcore._errors import InputError, optional
from cpmcore._fitting import fit
from cpmcore._inference.concordance import concordance
from cpmcore._outcome import Outcome, as_outcome
from cpmcore._typing import Floats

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
        link: str = "logit",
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
        if y is None:
            raise InputError("CPMRegressor requires y to be passed, but the target y is None.")
        X = validation.validate_data(self, X, ensure_min_samples=2)
        self.result_ = fit(
            X,
            _outcome(y),
            weights=sample_weight,
            names=getattr(self, "feature_names_in_", None),
            link=self.link,
            penalty=self.penalty,
            max_iter=self.max_iter,
            n_threads=self.n_threads,
        )
        self.coef_, self.n_iter_ = self.result_.beta.copy(), self.result_.n_iter
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The medians. One that lies past a limit is given as that limit: see `predict_outcome`.

        >>> CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"]).predict([[-5]])
        array([1.])
        """
        return self.predict_outcome(X).values.copy()

    def predict_outcome(self, X: ArrayLike) -> Outcome:
        """The medians as an `Outcome`, which marks those that lie past a limit.

        >>> CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"]).predict_outcome([[-5]])
        Outcome([<1])
        """
        X = self._checked(X)
        median = self.result_.quantile(X, 0.5, level=None)
        side, inclusive = median["estimate_side"], median["label"].str.contains("=")
        return Outcome(median["estimate"], below=side < 0, above=side > 0, inclusive=inclusive)

    def score(
        self, X: ArrayLike, y: ArrayLike | Outcome, sample_weight: ArrayLike | None = None
    ) -> float:
        """The concordance index: among pairs whose order is certain despite the limits, the share
        that the model orders right. R-squared would have to take limits for measurements.

        >>> model = CPMRegressor().fit([[0], [2], [1], [3]], ["<1", "2", "3", "4"])
        >>> model.score([[0], [9], [5]], ["<5", "<7", "6"])
        1.0
        """
        X, outcome = self._checked(X), _outcome(y)
        eta = self.result_.linear_predictor(X)
        validation.check_consistent_length(eta, outcome)
        weights = None if sample_weight is None else as_weights(sample_weight, len(eta))
        return concordance(outcome, eta, weights)

    def _checked(self, X: ArrayLike) -> Any:
        validation.check_is_fitted(self)
        return validation.validate_data(self, X, reset=False)


def _outcome(y: Any) -> Outcome:
    if not isinstance(y, Outcome) and np.ndim(as_array(y, "y")) == 2:
        y = validation.column_or_1d(y, warn=True)
    return as_outcome(y)
