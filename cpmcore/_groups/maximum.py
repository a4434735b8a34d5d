"""The maximum of the marginal likelihood: where to start, and which categories have mass."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpmcore._core import links
from cpmcore._core.problem import Problem, Solution, Status
from cpmcore._groups.ascent import MOST_SD, Summit, climb
from cpmcore._groups.curvature import Barrier, Likelihood, Point
from cpmcore._groups.effects import Members, extent, normal_nodes, rounded
from cpmcore._intervals import support
from cpmcore._solver import Optimum
from cpmcore._typing import Bools, Floats, Ints

# About the variance of each link's error; for the cauchit, of a logistic one with its quartiles.
_SCATTER = {"logit": 3.3, "probit": 1.0, "loglog": 1.6, "cloglog": 1.6, "cauchit": 2.7}
_MOST_ROUNDS = 50


class Maximum(NamedTuple):
    problem: Problem  # as in solver.Optimum, and so are `kept` and `rows`
    likelihood: Likelihood
    summit: Summit
    kept: Bools | None = None
    rows: Ints | None = None
    nested: float = np.nan  # the objective with one effect fewer, if that fit converged

    def optimum(self, beta_cov: Floats, separating: list[int]) -> Optimum:
        (cut, beta, _), objective, n_iter, status, _, step = self.summit
        loglik, decrement = (
            objective + self.likelihood.cost(beta),
            step.decrement if step else np.nan,
        )
        solution = Solution(cut, beta, beta_cov, loglik, decrement, n_iter, status)
        return Optimum(self.problem, solution, separating, self.kept, self.rows)


def from_plain(
    problem: Problem, members: Members, plain: Optimum, threads: int, max_iter: int
) -> Maximum:
    """Climb from the fit without groups, by way of the one with an intercept alone."""
    found = _with_intercept(problem, Members(members.codes), plain, threads, max_iter)
    if members.time is None:
        flat = plain.solution.loglik - found.likelihood.cost(plain.solution.beta)
        return found._replace(nested=flat if plain.solution.status == Status.CONVERGED else np.nan)

    nested = found.summit.objective if found.summit.status == Status.CONVERGED else np.nan
    alone, own = untied(found.summit.point, found.kept), members.take(found.rows)
    share = _share_of_slopes(found.likelihood, own)
    start = _with_slopes(problem.link, alone, share)
    del found  # and its memory
    found = find(problem, members, start, threads, max_iter)
    if found.summit.status == Status.BAD_START or found.summit.objective < nested - 1e-6:
        start = alone._replace(L=np.diag([alone.L.item(), 0.0]))
        found = find(problem, members, start, threads, max_iter)
    elif share < 0.4 and not rounded(found.summit.point.L).any():  # 0 may be the lower of two modes
        other = find(problem, members, _with_slopes(problem.link, alone, 0.4), threads, max_iter)
        higher = other.summit.objective > found.summit.objective + 1e-6
        found = other if higher and other.summit.status == Status.CONVERGED else found
    point = found.summit.point
    summit = found.summit._replace(point=point._replace(L=rounded(point.L)))
    return found._replace(summit=summit, nested=nested)


def _with_intercept(
    problem: Problem, members: Members, plain: Optimum, threads: int, max_iter: int
) -> Maximum:
    """The fit without groups is itself the answer if nothing is higher."""
    cut, beta, own = plain.solution.cut, plain.solution.beta, members.take(plain.rows)

    def from_correlation(correlation: float) -> Maximum:
        start = _stretched(problem.link, cut, beta, correlation)
        found = find(problem, members, untied(start, plain.kept), threads, max_iter)
        if found.summit.status != Status.BAD_START:
            return found
        # Stretching took a row out of the range of floats.
        start = Point(cut, beta, np.full((1, 1), 0.1))
        return find(problem, members, untied(start, plain.kept), threads, max_iter)

    found = from_correlation(_correlation(plain.problem, own.codes, cut, beta))
    if found.summit.status == Status.CONVERGED and _few_dominate(problem, members.codes):
        small = found.summit.point.L.item() ** 2 < 0.1 * _SCATTER[problem.link]
        other = from_correlation(0.5 if small else 0.005)
        higher = other.summit.objective > found.summit.objective + 1e-6
        found = other if higher and other.summit.status == Status.CONVERGED else found

    summit, flat = found.summit, plain.solution.loglik - found.likelihood.cost(beta)
    if summit.status != Status.CONVERGED or (summit.point.L.any() and summit.objective > flat):
        return found
    likelihood, zero = Likelihood(plain.problem, own, threads), Point(cut, beta, np.zeros((1, 1)))
    at_zero = climb(likelihood, zero, 1, tolerance=np.inf)
    if at_zero.status != Status.CONVERGED:  # sd is over zero, by less than the integrals can show
        return found
    at_zero = at_zero._replace(point=zero, objective=flat, n_iter=summit.n_iter)
    return Maximum(plain.problem, likelihood, at_zero, plain.kept, plain.rows)


def _share_of_slopes(likelihood: Likelihood, members: Members) -> float:
    """Of the scatter within groups. It makes the residuals' trends larger than chance would."""
    (codes, time), residuals = members.take(likelihood.order), likelihood.integrals.terms().g_eta
    assert time is not None
    weights = likelihood.rows.row_weights()
    within = time - (np.bincount(codes, weights * time) / np.bincount(codes, weights))[codes]
    squares = np.bincount(codes, weights * within**2)
    with np.errstate(all="ignore"):
        chance = ((residuals * within) ** 2 / weights).sum()
        excess = (np.bincount(codes, residuals * within) ** 2).sum() / chance - 1
        share = excess * squares.sum() / (squares**2).sum()
    return float(np.clip(np.nan_to_num(share), 0.03, 0.8))


def _with_slopes(link: str, alone: Point, share: float) -> Point:
    """A start, from the fit with an intercept alone, whose error took in the slopes' scatter."""
    sd, error, stretch = alone.L.item(), _SCATTER[link], 1 / np.sqrt(1 - share)
    wider = np.sqrt(1 + share * error / (sd**2 + error))
    L = np.diag([max(sd, 0.1), np.sqrt(share * error)])
    return Point(stretch * wider * alone.cut, stretch * alone.beta, stretch * L)


def untied(point: Point, kept: Bools | None) -> Point:
    """With a cut for every category, though those around an empty one are equal."""
    return point if kept is None else point._replace(cut=point.cut[support.under(kept)])


def _few_dominate(problem: Problem, codes: Ints) -> bool:
    """Near zero a group's say in sd goes with the square of its size, and further out all have the
    same. So a few large groups can make a second mode, apart from the one that the rest make."""
    say = np.bincount(codes, problem.weights) ** 2.0
    return bool(say.sum() ** 2 / (say**2).sum() < min(10, len(say) / 2))


def _correlation(problem: Problem, codes: Ints, cut: Floats, beta: Floats) -> float:
    """The plain fit's residuals are correlated within groups about as the latent values are."""
    weights, residuals = problem.row_weights(), problem.terms(cut, beta).g_eta
    squares = np.bincount(codes, residuals**2 / weights)
    sizes = np.bincount(codes, weights)
    alike = (np.bincount(codes, residuals) ** 2 - squares) / sizes
    correlation = alike.sum() / max((squares * (sizes - 1) / sizes).sum(), 1e-300)
    return float(np.clip(np.nan_to_num(correlation), 0.02, 0.9))


def _stretched(link: str, cut: Floats, beta: Floats, correlation: float) -> Point:
    """A start. The plain fit's slopes are shrunk by the share of variance between groups, and its
    cuts are quantiles of the link where they should be those of the error plus the effect."""
    stretch = 1 / np.sqrt(1 - correlation)
    sd = float(stretch * np.sqrt(correlation * _SCATTER[link]))
    z, weights = normal_nodes(link, sd)
    t = stretch * np.linspace(-16, 16, 321)
    under = (links.cdf(link, t[:, None] - sd * z) * weights).sum(axis=1)
    usable = (under > 1e-9) & (under < 1 - 1e-9)
    plain = links.quantile(link, under[usable])
    return Point(
        cut + np.interp(cut, plain, t[usable] - plain), stretch * beta, np.full((1, 1), sd)
    )


def find(
    problem: Problem,
    members: Members,
    start: Point,
    threads: int,
    max_iter: int,
    held: Floats | None = None,
) -> Maximum:
    """Where some categories are soft: a barrier that is lowered, as in `_core.barrier`,
    and then rounds that drop and restore categories until the optimality conditions hold."""
    whole = Likelihood(problem, members, threads)
    if problem.soft is None:
        return Maximum(problem, whole, climb(whole, start, max_iter, held=held))
    point, kept = _under_barrier(whole, problem.soft, start, held)
    for _ in range(_MOST_ROUNDS):
        reduced, rows = support.reduced(problem, kept)
        likelihood, cut = (
            Likelihood(reduced, members.take(rows), threads),
            point.cut[np.append(kept, True)],
        )
        summit = climb(likelihood, point._replace(cut=cut), min(max_iter, 15), held=held)
        found, point = Maximum(reduced, likelihood, summit, kept, rows), untied(summit.point, kept)
        if summit.status == Status.CONVERGED:
            whole.objective(point)
            wanted = support.wanted(whole.rows, kept, whole.integrals.terms())
            if not wanted.any():
                return found
            kept, over = kept | wanted, np.flatnonzero(wanted) + 1
            run = support.under(kept)
            next_cut = point.cut[run.searchsorted(run[over], "right")]
            rise = np.zeros(int(kept.sum()) + 1)
            rise[run[over]] = 1e-3 * np.minimum(next_cut - point.cut[over], 1.0)
            point = point._replace(cut=point.cut + rise[run])
        else:
            is_open = np.abs(np.diff(summit.point.cut)) >= 1e-6 * np.abs(np.diff(cut))
            if is_open.all() and (summit.status != Status.OUT_OF_STEPS or max_iter <= 15):
                return found
            kept = support.covering(problem, kept & is_open[support.under(kept)[:-1]])
    return found._replace(summit=summit._replace(status=Status.STALLED))


def _under_barrier(
    whole: Likelihood, soft: Ints, start: Point, held: Floats | None
) -> tuple[Point, Bools]:
    """The estimates at the least mu, and the categories whose mass has stopped falling."""
    point = start._replace(cut=start.cut + np.linspace(-0.1, 0.1, len(start.cut)))
    mu = before = 0.1 * float(whole.rows.row_weights().mean())
    for _ in range(8):
        barrier = Barrier(soft, mu, before)
        gaps = barrier.gaps(point.cut)
        summit = climb(whole, point, 50, held=held, tolerance=0.1 * mu, barrier=barrier)
        point, mu, before = summit.point, mu / 10, mu
        if summit.status != Status.CONVERGED or extent(point.L) > MOST_SD:
            break
    kept = np.ones(whole.rows.n_categories, dtype=bool)
    kept[soft] = barrier.gaps(point.cut) > 0.6 * gaps
    return point, support.covering(whole.rows, kept)
