"""Bring the contents of an older file up to today's version, a version at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpmcore._typing import Array

Document = dict[str, Any]
Arrays = dict[str, Array]


def upgrade(document: Document, arrays: Arrays) -> None:
    for step in (_from_1, _from_2)[document["version"] - 1 :]:
        step(document, arrays)


def _from_1(document: Document, arrays: Arrays) -> None:
    document |= {
        "members": [],
        "n_intercepts": len(arrays["anchors"]) - 1,
        "tallies": [document["limits"]],
        "notes": [],
        "ranked": {},
        **dict.fromkeys(("jackknife", "counted", "discrete"), False),
        **dict.fromkeys(("weighting", "strata", "groups")),
    }


def _from_2(document: Document, arrays: Arrays) -> None:
    """The border was the slopes alone."""
    arrays["border_cov"], arrays["cut_border_cov"] = arrays["beta_cov"], arrays["cut_beta_cov"]
    arrays["share"] = np.ones(len(arrays["beta"]))
    document["warnings"] = document["scale_effects"] = None
    document["members"] = [*document["members"], "cut_border_cov"]
    if document["groups"] is not None:
        _groups_from_2(arrays)
        document["members"] += _effects_from_2(arrays)
        document["groups"]["slope"] = None


def _groups_from_2(arrays: Arrays) -> None:
    """Random intercepts had a covariance of their own, in terms of independent factors: first the
    directions among the cuts, and then mixtures of the slopes and sd."""
    parameters, L = arrays["groups/L_slopes"], arrays["groups/L"]
    count, width = parameters.shape
    arrays["groups/moves_cov"] = parameters[-1:] @ parameters[-1:].T
    if np.isnan(parameters).any():  # the fit did not converge
        arrays["share"] = np.ones(count)
        for name in ("border_cov", "cut_border_cov", "groups/loadings"):
            arrays[name] = np.full(
                (count if name == "border_cov" else len(arrays[name]), count), np.nan
            )
        return
    border = np.vstack([parameters, np.eye(width - count, width)])  # by the factors
    arrays["share"] = np.append(np.ones(count), arrays["groups/share"][: width - count])
    arrays["border_cov"] = border @ arrays.get("groups/factor_cov", np.eye(width)) @ border.T
    arrays["cut_border_cov"] = arrays.get("groups/with_factors", L) @ border.T
    arrays["groups/loadings"] = np.linalg.solve(border.T, arrays["groups/loadings"].T).T


def _effects_from_2(arrays: Arrays) -> list[str]:
    """There was one effect, so no array had an axis for them. Return the arrays that are new."""
    start, step, bounds, weights = (
        arrays[f"groups/{name}"] for name in ("start", "step", "bounds", "weights")
    )
    counts, firsts = np.diff(bounds), bounds[:-1]
    if bounds[0] != 0 or bounds[-1] != len(weights) or (counts < 1).any():
        raise ValueError("the groups' nodes are out of order")
    place = np.arange(len(weights)) - np.repeat(firsts, counts)
    mean = np.add.reduceat(weights * place, firsts)
    variance = np.add.reduceat(weights * (place - np.repeat(mean, counts)) ** 2, firsts)
    new = {
        "root": arrays["groups/sd"].reshape(1, 1),
        "understated": np.ones(len(arrays["beta"])),
        "moves": np.ones((1, 1, 1)),
        "excess": arrays["groups/excess"].reshape(1),
        "intervals": arrays["groups/interval"][None],
        "first": start[:, None],
        "steps": step[:, None, None],
        "counts": counts[:, None],
        "mean": (start + step * mean)[:, None],
        "cov": (step**2 * variance)[:, None, None],
        "loadings": arrays["groups/loadings"][:, None],
    }
    arrays |= {f"groups/{name}": array for name, array in new.items()}
    return [f"groups/{name}" for name in (*new, "moves_cov")]
