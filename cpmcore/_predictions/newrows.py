"""New rows on the solver's scale, with their strata, groups, spreads and shares of an average."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cpmcore._columns import (
    Design,
    Frame,
    as_vector,
    as_weights,
    has_rows,
    read,
    require_choice,
    require_same_order,
    several,
)
from cpmcore._covariance import row_dots
from cpmcore._errors import DataWarning, InputError, listed, rows_at, warn
from cpmcore._model import Model, Stratum
from cpmcore._predictions.laws import Law, Scaled
from cpmcore._predictions.spreads import law_of, of_new_rows, of_side
from cpmcore._typing import Bools, Floats, Ints, MaybeSparse

GIVEN = ("population", "typical", "group")


class About(NamedTuple):
    """What a prediction is told of its rows besides their covariates. See `CPMResult`."""

    offset: Any = None
    strata: Any = None
    groups: Any = None
    given: str = "population"
    average: bool = False
    weights: Any = None
    scale: Any = None
    random_slope: Any = None

    def spreads(self, model: Model, new: Any, name: str, n: int) -> Floats | None:
        return of_new_rows(model, new, name, n, self.given, self.scale, self.random_slope)


class Chain(NamedTuple):
    """The new rows of one stratum, or all of them if there are no strata."""

    rows: Ints
    model: Model  # of that stratum
    span: slice  # its place among the cuts of the whole model


@dataclass(frozen=True, eq=False)
class NewRows:
    model: Model
    Z: MaybeSparse  # (m, p), centred and scaled
    eta: Floats  # (m,)
    stratum: Ints  # (m,), all 0 without strata
    W: Floats | None = None  # what sets their spreads: see spreads.py
    given: str = "population"
    group: Ints | None = None  # (m,), if given is "group"
    share: Floats | None = None  # (m,), summing to 1, if one answer is wanted for all the rows

    @classmethod
    def of(
        cls, model: Model, new: Any, about: About, name: str = "new", *, with_spreads: bool = True
    ) -> NewRows:
        per_row = ("offset", "strata", "groups", "weights")
        require_same_order(**{name: new}, **{key: getattr(about, key) for key in per_row})
        require_rows(model, new, name)
        if new is None and model.design.formula is None:
            new = np.empty((_count_without_covariates(model, about, name), 0))
        X, carried = model.design.coded(new, name)
        Z, source = model.scaled(X), _Source(new, name, X.shape[0])
        eta = dot_rows(Z, model.beta) - (model.offset_centre or 0.0)
        if about.offset is not None:
            eta += as_vector(about.offset, "offset", len(eta), scalar=True)
        elif carried is not None:
            eta += carried
        elif model.offset_centre is not None:
            _no_offset(model.design, name)
        stratum, group = source.strata(model, about.strata), source.groups(model, about)
        share = source.shares(model, about)
        W = about.spreads(model, new, name, len(eta)) if with_spreads else None
        rows = cls(model, Z, eta, stratum, W, about.given, group, share)
        if share is None:
            return rows
        rows = rows if share.all() else rows.take(np.flatnonzero(share))
        if np.ptp(rows.stratum):
            doubt_units(model, "average")
        return rows

    @classmethod
    def fitted(cls, model: Model) -> NewRows:
        """In the solver's order, and as rows of new groups."""
        problem, groups = model.rows("Predicting the fitted rows").problem, model.groups
        W = None if problem.spread is None else problem.spread.Z
        if groups is not None and groups.findings.rows is not None:
            W = groups.findings.rows.members.design()
        one = np.zeros(len(problem.first), np.int64)
        stratum = one if model.strata is None else problem.stratum_of(problem.first)
        return cls(model, problem.matrix(), problem.eta(model.beta), stratum, W)

    def __len__(self) -> int:
        return len(self.eta)

    @property
    def n_answers(self) -> int:
        return len(self) if self.share is None else 1

    def pairs(self, count: int) -> Ints:
        """The row of each answer, when each row gets `count` answers in turn."""
        return np.repeat(np.arange(self.n_answers, dtype=np.int64), count)

    def take(self, rows: Ints | slice) -> NewRows:
        per_row = {
            name: getattr(self, name) for name in ("Z", "eta", "stratum", "W", "group", "share")
        }
        return replace(self, **{k: v[rows] for k, v in per_row.items() if v is not None})

    def in_stratum(self) -> NewRows:
        """Rows that all lie in one stratum, as rows of that stratum's own model."""
        return replace(self, model=self.chains()[0].model, stratum=np.zeros_like(self.stratum))

    def same_as(self, other: NewRows) -> Bools:
        """For each answer, whether the other's rests on the very same rows."""
        if len(self) != len(other):
            return np.zeros(self.n_answers, bool)
        same = np.ravel(abs(self.Z - other.Z).sum(axis=1)) == 0
        for name in ("eta", "stratum", "group", "share"):
            same &= getattr(self, name) == getattr(other, name)
        if self.W is not None:
            same &= (self.W == other.W).all(axis=1)
        return same if self.share is None else same.all(keepdims=True)

    def average(self, values: Floats) -> float:
        return self.answers(values).item()

    def answers(self, values: Floats) -> Floats:
        """Each row's own value, or the one average of them, along the last axis. That is exact
        where every value is 0, or 1."""
        if self.share is None:
            return values
        return (self.share * values).sum(axis=-1, keepdims=True) / self.share.sum()

    def chains(self) -> list[Chain]:
        return self._chains

    @cached_property
    def _chains(self) -> list[Chain]:
        model, strata = self.model, self.model.strata
        if strata is None:
            return [Chain(np.arange(len(self), dtype=np.int64), model, slice(0, None))]
        numbered = ((int(self.stratum[rows[0]]), rows) for rows in members(self.stratum))
        return [Chain(rows, model.stratum(k), strata.cuts(k)) for k, rows in numbered]

    @cached_property
    def law(self) -> Law:
        """The distribution of the latent outcome less eta, in each row."""
        return law_of(self.model, self.W, self.given, self.group)

    @property
    def least_spread(self) -> float:
        """Of the link's error. No row's law changes over a shorter distance."""
        return float(self.law.spread.min(initial=np.inf)) if isinstance(self.law, Scaled) else 1.0

    def df(self) -> Floats:
        """The degrees of freedom of a cut less eta, in each row."""
        return self.model.covariance.df_at(self.Z, self.model.bounds[self.stratum] + 1)

    def error(self, rows: Ints, cuts: Ints, t: Floats) -> Floats:
        """The standard error of t = cut - eta on the band's scale, for pairs of a row and a cut."""
        x, which, doubt = self.law.pivot(self.Z, rows, t)
        error = self.model.covariance.errors_at(x, which, cuts)
        return np.hypot(error, np.sqrt(doubt)[which]) if doubt.any() else error


class _Source(NamedTuple):
    """The user's new rows, from whose columns labels and weights are read."""

    new: Any
    name: str
    n: int

    def strata(self, model: Model, labels: Any) -> Ints:
        if model.strata is not None:
            return self._codes(labels, "strata", model.design.strata_name, model.strata.names)
        if labels is not None:
            raise InputError("strata= is given, but this fit has no strata. Leave it out.")
        if isinstance(model, Stratum):
            self._doubt_strata(model)
        return np.zeros(self.n, np.int64)

    def _doubt_strata(self, model: Stratum) -> None:
        frame, column = as_frame(self.new, self.name), model.design.strata_name
        if frame is None or column is None or column not in frame:
            return
        codes, names = frame.column(column).labels()
        others = [k for k, name in enumerate(names) if str(name) != str(model.name)]
        if (elsewhere := np.isin(codes, others)).any():
            warn(
                f"{self.name} has another {column!r} in {rows_at(elsewhere)}, but the answers are "
                f"for stratum {listed([model.name])}. Ask the whole fit for each row's own.",
                DataWarning,
            )

    def groups(self, model: Model, about: About) -> Ints | None:
        require_given(model, about.given)
        if model.groups is None or about.given != "group":
            if about.groups is not None:
                raise InputError("groups= is used only with given='group'. Add that, or drop it.")
            return None
        try:
            return self._codes(about.groups, "groups", model.design.groups_name, model.groups.names)
        except InputError as error:
            raise InputError(f"{error} For a new group, use given='population'.") from None

    def _codes(self, labels: Any, argument: str, column: str | None, names: Any) -> Ints:
        if labels is not None:
            return read(labels, argument).per_row(self.n, scalar=True).among(list(names))
        frame = as_frame(self.new, self.name)
        if frame is None or column is None or column not in frame:
            how = "Pass" if column is None else f"Give {self.name} the column {column!r}, or pass"
            raise InputError(
                f"This needs to know the {argument} of the rows, from among {listed(names)}. "
                f"{how} {argument}=, as one label or one for each row."
            )
        return frame.column(column).among(list(names))

    def shares(self, model: Model, about: About) -> Floats | None:
        require_average(about)
        if not about.average:
            return None
        given = about.weights
        if isinstance(given, str):
            given = Frame(self.new, self.name).raw(given)
        if given is None:
            _doubt_weights(model, self.name, self.n)
        if given is None or isinstance(given, Real):
            given = np.full(self.n, 1.0 if given is None else given)
        weights = as_weights(given, self.n)
        if not weights.any():
            raise InputError(f"{self.name} has no rows to average, or none that has any weight.")
        weights = weights / weights.max()
        return weights / weights.sum()


def _count_without_covariates(model: Model, about: About, name: str) -> int:
    """One, unless the rows differ in what sets their spread."""
    scale, time = (of_side(value, name) for value in (about.scale, about.random_slope))
    if model.scale_effects is not None and has_rows(scale) is not None:
        return len(model.scale_effects.matrix(scale, "scale"))
    return has_rows(time) or 1


def members(codes: Ints) -> list[Ints]:
    """The positions of each code that occurs, in the order of the codes."""
    if not len(codes):
        return []
    small = codes.astype(np.min_scalar_type(codes.max()))  # which a radix sort takes
    order = np.argsort(small, kind="stable").astype(np.int64, copy=False)
    return np.split(order, np.flatnonzero(np.diff(small[order])) + 1)


def _doubt_weights(model: Model, name: str, n: int) -> None:
    """For an average that is given no weights. Counts concern only the fitted rows themselves."""
    weighting, whole = model.weighting, model.whole
    if (
        weighting is None
        or n == 1
        or np.isclose(weighting.inflation * whole.n_obs, weighting.total)
    ):
        return
    if model.robust or not weighting.whole or n in (whole.n_obs, whole.n_obs + whole.n_dropped):
        warn(
            f"The fit has weights, but this average counts every row of {name} alike, so it is not "
            "that of the population which they stand for. Pass the rows' weights=, or weights=1 "
            "if alike is what you mean.",
            DataWarning,
        )


def doubt_groups(model: Model, a: Any, b: Any, same: Bools) -> None:
    """For a comparison that takes no group's own effect. `same` marks the pairs of rows that are
    alike in all that it does take; or for two averages, it says whether they are."""
    column = model.design.groups_name
    if model.groups is None or column is None or not same.any():
        return
    frames = [as_frame(a, "a"), as_frame(b, "b")]
    coded = [f.column(column).labels() for f in frames if f is not None and column in f]
    if len(coded) < 2:
        return
    of_a, of_b = (np.array([*map(str, names), ""], object)[codes] for codes, names in coded)
    if (len(of_a) == len(of_b) or 1 in (len(of_a), len(of_b))) and (same & (of_a != of_b)).any():
        warn(
            f"a and b differ only in {column!r}, and this comparison leaves out the groups' own "
            "effects, so it finds none. Use difference() with given='group', or group_effects().",
            DataWarning,
        )


def doubt_units(model: Model, what: str) -> None:
    """For an answer that mixes strata. The notes on how lab text was read name their units."""
    units = set(re.findall(r"Results are in (.+?)(?:; |\.$)", "\n".join(model.design.notes), re.M))
    if len(units) > 1:
        warn(
            f"This {what} mixes strata, and the fit's strata are in different units: "
            f"{listed(sorted(units))}. Ask within each stratum, or convert to one unit.",
            DataWarning,
        )


def require_rows(model: Model, new: Any, name: str) -> None:
    if new is None and model.design.names:
        raise InputError(f"{name} is None. Give rows: the data, say, or result.grid().")


def require_average(about: About) -> None:
    if not isinstance(about.average, (bool, np.bool_)):
        raise InputError(f"average must be True or False, not {about.average!r}.")
    if not about.average and about.weights is not None:
        raise InputError("weights= weighs the rows of an average. Add average=True.")


def require_pairs(a: int, b: int) -> None:
    if a != b and 1 not in (a, b):
        raise InputError(f"a has {a} rows and b has {b}. Give equal numbers, or one row.")


def require_given(model: Model, given: str) -> None:
    require_choice(given, "given", GIVEN)
    if model.groups is None and given != "population":
        raise InputError(
            f"given={given!r} needs a random intercept, and this fit has none. "
            "Leave out given=, or fit with (1 | group)."
        )


def as_frame(new: Any, name: str) -> Frame | None:
    """None for an array, whose columns have no names."""
    try:
        return Frame(new, name)
    except InputError:
        return None


def _no_offset(design: Design, name: str) -> None:
    if design.offset_name is not None:
        raise InputError(f"{name} has no column {design.offset_name!r}, the offset of the fit.")
    warn(
        "The fit had an offset, and these rows are given none: taking 0. Pass offset= to set it.",
        DataWarning,
    )


def linear_predictor(model: Model, new: Any, about: About) -> Floats:
    """It is the same in every stratum, so the rows need not say theirs."""
    if model.strata is not None:
        about = about._replace(strata=model.strata.names[0])
    own = about.given == "group" or about.random_slope is not None
    rows = NewRows.of(model, new, about, with_spreads=own)
    if model.groups is None or rows.group is None or rows.W is None:
        return rows.eta + model.shift
    findings = model.groups.findings
    return rows.eta + model.shift + row_dots(rows.W @ findings.L, findings.moments.mean[rows.group])


def dot_rows(Z: MaybeSparse, vector: Floats) -> Floats:
    """Z @ vector. Unlike BLAS, this rounds a row the same way whatever rows are with it."""
    return np.einsum("ij,j->i", Z, vector) if isinstance(Z, np.ndarray) else Z @ vector


def numbers_asked(values: Any, name: str) -> Floats:
    """One number or several, as a vector."""
    return as_vector(np.atleast_1d(read(values, name).numbers()), name)


def outcome_values(model: Model, y: Any) -> tuple[Floats, Any]:
    """Values on the outcome's scale as numbers, and as they are to be shown. An ordered level is
    given by its name, or by its position if no name could be taken for a number."""
    levels = model.chains[0].levels
    if levels is None:
        column = read(y, "y")
        texts = several(column, "y") if column.kind == "text" else []
        if labels := [text for text in texts if str(text).startswith(("<", ">"))]:
            raise InputError(f"y has {listed(labels)}, which is a range. Give the number alone.")
        values = numbers_asked(y, "y")
        return values, values
    asked = np.array(several(y, "y"), dtype=object)
    try:
        return 1.0 * read(asked, "y").among(list(levels)), asked
    except InputError:
        numerals = any(level.lstrip("-")[:1].isdigit() for level in levels)
        if not numerals and set(asked) <= set(range(len(levels))):
            return asked.astype(np.float64), asked
    unknown = [item for item in asked if str(item) not in levels]
    raise InputError(f"y has {listed(unknown)}, not one of the levels {listed(levels, 10)}.")
