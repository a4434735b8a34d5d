"""The methods of `CPMResult` that take new rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cpmcore._docstrings import explained
from cpmcore._model import Model
from cpmcore._outcome import Outcome
from cpmcore._predictions import (
    contrasts,
    differences,
    grids,
    means,
    paired,
    probabilities,
    quantiles,
    simulation,
)
from cpmcore._predictions.newrows import About, NewRows, linear_predictor, require_rows
from cpmcore._predictions.results import rows_with_results
from cpmcore._typing import Floats, Given, QuantileMethod

if TYPE_CHECKING:
    import pandas as pd


@explained()
class Predictor:
    __slots__ = ("_model",)

    def __init__(self, model: Model) -> None:
        self._model = model

    def grid(self, /, **values: Any) -> Any:
        """New rows: each combination of the given values, with other variables at their median
        or mode. The last one named varies fastest.

        Parameters
        ----------
        **values
            For each variable to set, one value or several.

        Examples
        --------
        >>> result.grid(age=[30, 50])
           age  prior_aids
        0   30         0.0
        1   50         0.0
        """
        return grids.grid(self._model, values)

    def predict(
        self,
        new: Any,
        *,
        quantile: ArrayLike | None = None,
        cdf: Any = None,
        exceedance: Any = None,
        mean: bool = False,
        clip: tuple[Any, Any] | None = None,
        level: float | None = 0.95,
        method: QuantileMethod = "auto",
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
    ) -> pd.DataFrame:
        """One answer for each row of `new`, on its index. With no quantity named, it is the median.

        The columns are those of the method that has the quantity's name, less `row`.

        Parameters
        ----------
        quantile, cdf, exceedance
            The p of a quantile, or the y of P(Y <= y) or of P(Y > y). It is one value for all the
            rows, one for each, or the name of a column of `new`.
        mean
            Whether to give the mean.
        method
            How a quantile is interpolated, as in `quantile`.

        Examples
        --------
        >>> oldest = cohort.nlargest(2, "age")
        >>> result.predict(oldest, exceedance=1000).round(2)
                   y  estimate  std_error  conf_low  conf_high
        407   1000.0      0.08       0.01      0.05       0.11
        1761  1000.0      0.08       0.01      0.06       0.11
        >>> result.predict(oldest)["label"].tolist()
        ['23', '24']
        """
        about = About(offset, strata, groups, given, scale=scale, random_slope=random_slope)
        asked = {"exceedance": exceedance, "cdf": cdf, "quantile": quantile, "mean": mean}
        return paired.predict(self._model, new, about, asked, clip, method, level)

    def simulate(
        self,
        new: Any,
        *,
        within: ArrayLike | Outcome | None = None,
        seed: Any = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
    ) -> Outcome:
        """Draw one result for each row of `new`, from among the fit's categories. A draw in `<20`
        stays `<20`. The estimates count as known.

        Parameters
        ----------
        within
            An outcome, or the name of a column of lab text, in whose range each draw must lie.
            This imputes its non-detects and missing results, and keeps what was measured.
        groups
            The rows' labels, unless they have the fit's column for them.
        given
            With random effects, rows with one group label share one draw of them. Under
            "population" it is that of a new group, and under "group" it comes from what the data
            say of the fitted group. "typical" sets them to 0.

        Examples
        --------
        >>> result.simulate(cohort.head(4), seed=1)
        Outcome([70, 8401, <20, 8175])
        >>> result.simulate(cohort.head(3), within=["<400", "<400", "72"], seed=1)
        Outcome([34, 196, 72])
        """
        about = About(offset, strata, groups, given, scale=scale, random_slope=random_slope)
        return simulation.simulate(self._model, new, about, within, seed)

    def cdf(
        self,
        new: Any,
        y: Any,
        level: float | None = 0.95,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """P(Y <= y) for each row and each y. Where a limit hides it, the estimate is NaN and the
        interval covers all that the data allow.

        >>> result.cdf(result.grid(), [10, 1000])[["y", "estimate", "conf_low"]].round(2)
                y  estimate  conf_low
        0    10.0       NaN      0.00
        1  1000.0      0.87      0.86
        """
        about = About(offset, strata, groups, given, average, weights, scale, random_slope)
        rows = NewRows.of(self._model, new, about)
        return probabilities.probability(rows, y, level, upper=False)

    def exceedance(
        self,
        new: Any,
        y: Any,
        level: float | None = 0.95,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """P(Y > y), in the form of `cdf`.

        >>> result.exceedance(result.grid(prior_aids=[0, 1]), 1000)["estimate"].round(2).tolist()
        [0.13, 0.19]
        """
        about = About(offset, strata, groups, given, average, weights, scale, random_slope)
        rows = NewRows.of(self._model, new, about)
        return probabilities.probability(rows, y, level, upper=True)

    def quantile(
        self,
        new: Any,
        p: ArrayLike,
        method: QuantileMethod = "auto",
        level: float | None = 0.95,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Quantiles for each row and each p. A `_side` of -1 or +1 marks a limit, or an end of the
        data, past which the quantile or its interval goes on.

        Parameters
        ----------
        method
            ``"weighted"`` is the paper's interpolation. ``"auto"`` is the same, except that it does
            not move off a value that many rows share, or towards a limit. ``"step"`` is the least
            value whose CDF reaches p, and ``"lower"`` and ``"upper"`` are the two interpolations
            that ``"weighted"`` mixes.

        Examples
        --------
        >>> result.quantile(result.grid(), 0.25)[["estimate", "estimate_side", "label"]]
           estimate  estimate_side label
        0      20.0             -1   <20
        """
        about = About(offset, strata, groups, given, average, weights, scale, random_slope)
        rows = NewRows.of(self._model, new, about)
        return quantiles.quantile(rows, p, method, level)

    def mean(
        self,
        new: Any,
        level: float | None = 0.95,
        *,
        clip: tuple[Any, Any] | None = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """The mean of each row, if no category lies past a limit. It costs O(K) a row.

        ``clip=(low, high)`` gives the mean of the outcome clipped to that range, which limits
        outside the range leave known. Either end may be None.

        >>> cpmcore.fit(None, ["<1", "2", "6"]).mean(None, clip=(1, None))["estimate"].round(6)
        0    3.0
        Name: estimate, dtype: float64
        """
        about = About(offset, strata, groups, given, average, weights, scale, random_slope)
        rows = NewRows.of(self._model, new, about)
        return means.mean(rows, clip, level)

    def probabilities(
        self,
        new: Any,
        *,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
        average: bool = False,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Each category's probability, rows by `labels`, for an outcome with few categories.

        >>> cpmcore.fit(None, ["<1", "2", "2", "4"]).probabilities(None).round(6).to_dict("list")
        {'<1': [0.25], '2': [0.5], '4': [0.25]}
        """
        about = About(offset, strata, groups, given, average, weights, scale, random_slope)
        rows = NewRows.of(self._model, new, about)
        return probabilities.by_category(rows)

    def difference(
        self,
        a: Any,
        b: Any,
        *,
        exceedance: Any = None,
        cdf: Any = None,
        quantile: float | None = None,
        mean: bool = False,
        average: bool = False,
        ratio: bool = False,
        level: float | None = 0.95,
        clip: tuple[Any, Any] | None = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
        weights: Any = None,
    ) -> pd.DataFrame:
        """One prediction at b less the same at a, row by row or between their averages.

        Name one of ``exceedance=y``, ``cdf=y``, ``quantile=p`` and ``mean=True``. The other options
        serve both a and b. Quantiles add `_side` columns and a `label`, since one past a limit
        gives only a bound.

        Parameters
        ----------
        exceedance, cdf
            A value y, to compare P(Y > y) or P(Y <= y).
        quantile
            A probability p, to compare that quantile.
        mean
            Whether to compare means.
        ratio
            Whether to give b / a, with the standard error of its logarithm.

        Examples
        --------
        >>> without, with_aids = (cohort.assign(prior_aids=x) for x in (0, 1))
        >>> result.difference(without, with_aids, exceedance=1000, average=True).round(2)
           row  estimate  std_error  conf_low  conf_high
        0    0      0.06       0.01      0.05       0.08
        """
        about = About(offset, strata, groups, given, average, weights, scale, random_slope)
        asked = {"exceedance": exceedance, "cdf": cdf, "quantile": quantile, "mean": mean}
        return differences.difference(self._model, a, b, about, asked, clip, ratio, level)

    def model_matrix(self, new: Any) -> Floats:
        """The columns that the fit makes of new rows, in the order of `names`.

        Parameters
        ----------
        new
            A frame for a formula fit, or an array for an array fit.

        Examples
        --------
        >>> result.model_matrix({"age": [30, 50], "prior_aids": 1}).tolist()
        [[30.0, 1.0], [50.0, 1.0]]
        """
        require_rows(self._model, new, "new")
        return np.array(self._model.design.matrix(new), order="C")

    def linear_predictor(
        self,
        new: Any,
        *,
        offset: ArrayLike | None = None,
        groups: Any = None,
        random_slope: Any = None,
        given: Given = "population",
    ) -> Floats:
        """x beta + offset for each row, and with ``given="group"`` its group's effect.

        >>> result.linear_predictor({"age": 0, "prior_aids": 1}).round(6) == result.beta[1].round(6)
        array([ True])
        """
        about = About(offset, None, groups, given, random_slope=random_slope)
        return linear_predictor(self._model, new, about)

    def log_likelihood(
        self,
        new: Any,
        y: ArrayLike | Outcome,
        *,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        strata: Any = None,
        groups: Any = None,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
    ) -> Floats:
        """Each new row's log-probability. A value that is no anchor counts as the next anchor up,
        or as the highest. So compare only fits that have the same anchors.

        Parameters
        ----------
        y
            Each new row's result, in any form that `fit` takes.

        Examples
        --------
        >>> rows = result.log_likelihood(cohort, cohort.viral_load, below=cohort.undetectable)
        >>> bool(np.isclose(rows.sum(), result.loglik))
        True
        """
        results = {"y": y, "below": below, "above": above, "limit": limit}
        about = About(offset, strata, groups, given, scale=scale, random_slope=random_slope)
        return probabilities.log_likelihood(*rows_with_results(self._model, new, about, results))

    def contrast(
        self,
        a: Any,
        b: Any,
        level: float | None = 0.95,
        exponentiate: bool = False,
        *,
        scale: Any = None,
    ) -> pd.DataFrame:
        """(x_b - x_a) beta, row by row; either side may be one row. Under the logit,
        `exponentiate` makes it the odds ratio of b against a. With scale effects it is divided by
        the rows' spread, which must be the same in a and b.

        >>> ten_years = result.contrast(result.grid(age=30), result.grid(age=40))
        >>> bool(np.isclose(ten_years["estimate"][0], 10 * result.beta[0]))
        True
        """
        return contrasts.contrast(self._model, a, b, level, exponentiate, scale)

    def prob_index(
        self,
        a: Any,
        b: Any,
        level: float | None = 0.95,
        *,
        scale: Any = None,
        random_slope: Any = None,
        given: Given = "population",
        average: bool = False,
        offset: ArrayLike | None = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """P(Y_a < Y_b) for independent outcomes, on the model's continuous scale. With random
        effects they come from two groups, or with ``given="typical"`` from one. Unlike
        `contrast`, it counts the offsets that the rows carry.

        With ``average=True`` each outcome is that of a row drawn from all of a, or of b: the
        Mann-Whitney effect between two populations. `offset` and `weights` serve both.

        >>> index = result.prob_index(result.grid(prior_aids=0), result.grid(prior_aids=1))
        >>> index["estimate"].round(2).tolist()
        [0.58]
        """
        about = About(offset, None, None, given, average, weights, scale, random_slope)
        return contrasts.prob_index(self._model, a, b, level, about)
