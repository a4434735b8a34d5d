"""Columns that a formula's own coding repeats.

`cr(z, df=4)` has columns that sum to one, `rcs(z, 4) + g:z` holds z twice, and an empty cell of
`g * h` makes a column of zeros. None of that is the user's mistake, so such columns are left out.
A column counts only as a repeat of terms in its own term's variables: two variables that are
collinear remain an error.
"""

from __future__ import annotations

import numpy as np

from cpmcore._typing import Bools, Floats

_EXACT = 1e-10  # of a column's length: far under what the solver calls collinear
_FEW = 2000  # rows, which mostly suffice to show that nothing repeats

Rule = dict[int, float]  # a column as a sum of others, with -1 for the constant


def find(
    X: Floats, terms: list[list[int]], variables: list[set[str]], doubtful: list[bool]
) -> dict[int, Rule]:
    """`terms` holds the columns of each term, `variables` the variables that it reads, and
    `doubtful` whether it could repeat itself or the constant."""
    rules: dict[int, Rule] = {}
    for t, own in enumerate(terms):
        within = [s for s in range(t) if variables[s] <= variables[t]]
        if not (doubtful[t] or any(len(own) + len(terms[s]) > 2 for s in within)):
            continue
        earlier = [k for s in within for k in terms[s] if k not in rules]
        columns = earlier + own[::-1]  # so that the first level goes, as a reference would
        found = _dependent(X[:: 1 + len(X) // _FEW, columns], len(earlier))
        if found and len(X) >= _FEW:
            found = _dependent(X[:, columns], len(earlier))
        for k, rule in found.items():
            rules[columns[k]] = {-1 if j < 0 else columns[j]: share for j, share in rule.items()}
    return rules


def _dependent(X: Floats, start: int) -> dict[int, Rule]:
    """Each column from `start` on that those before it and a constant reproduce."""
    centre = X[0].copy()
    A = np.column_stack([np.ones(len(X)), X - centre])
    size = np.abs(A).max(axis=0)
    size[size == 0] = 1.0
    R = np.asarray(np.linalg.qr(A / size, mode="r"))
    lengths = np.linalg.norm(R, axis=0)
    if len(R) == len(size) and (np.abs(R.diagonal()) > _EXACT * lengths).all():
        return {}

    basis: Floats = np.empty((len(R), len(R)))
    free: list[int] = []
    rules = {}
    for k, column in enumerate(R.T):
        Q, rest = basis[:, : len(free)], column
        for _ in range(2):
            rest = rest - Q @ (Q.T @ rest)
        if np.linalg.norm(rest) > _EXACT * lengths[k]:
            basis[:, len(free)] = rest / np.linalg.norm(rest)
            free.append(k)
        elif k > start:
            shares = np.linalg.solve(Q.T @ R[:, free], Q.T @ column)
            shares = np.where(np.abs(shares) > _EXACT, shares * size[k] / size[free], 0.0)
            shares[0] += centre[k - 1] - shares[1:] @ centre[np.array(free[1:], int) - 1]
            rules[k - 1] = {j - 1: s for j, s in zip(free, shares.tolist(), strict=True) if s}
    return rules


def broken(X: Floats, k: int, rule: Rule) -> Bools:
    """Where new rows break the rule for column k. The fit then says nothing about them."""
    parts = [share * (np.ones(len(X)) if j < 0 else X[:, j]) for j, share in rule.items()]
    misfit, size = X[:, k] - sum(parts), np.abs(X[:, k]) + sum(map(np.abs, parts))
    return np.abs(misfit) > 1e-6 * size + 1e-9
