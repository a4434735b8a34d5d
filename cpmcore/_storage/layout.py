"""What a file of today's version holds."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

from cpmcore._errors import InputError
from cpmcore._typing import Array

FORMAT, VERSION = "cpmcore model", 3

# Each fact with its type, and each array with its dtype and shape. There are K categories, J cuts,
# p slopes in a border of k, w wide categories and s spans.
FACTS: dict[str, Any] = {
    "link": str,
    "loglik": float,
    "n_obs": int,
    "n_dropped": int,
    "n_iter": int,
    "n_intercepts": int,
    "robust": bool,
    "jackknife": bool,
    "counted": bool,
    "n_clusters": int | None,
    "offset_centre": float | None,
}
ARRAYS = {
    "anchors": ("<f8", "K"),
    "wide": ("<f8", "w5"),
    "cut": ("<f8", "J"),
    "beta": ("<f8", "p"),
    "centre": ("<f8", "p"),
    "scale": ("<f8", "p"),
    "penalty": ("<f8", "p"),
    "bread": ("<f8", "pp"),
    "border_cov": ("<f8", "kk"),
    "share": ("<f8", "k"),
    "cut_variance": ("<f8", "J"),
    "e": ("<f8", "J"),
    "c": ("<f8", "J"),
    "span_cuts": ("<i8", "s2"),
    "span_c": ("<f8", "s"),
}
# The arrays that only some models have; the document lists them. q is p plus the strata,
# g counts the scale effects, and k is then p plus g.
OPTIONAL = {
    "cut_border_cov": ("<f8", "Jk"),
    "Z/data": ("<f8", "z"),
    "Z/indices": ("<i8", "z"),
    "Z/indptr": ("<i8", "I"),
    "counts": ("<f8", "C"),
    "at_risk": ("<f8", "n9"),
    "carriers": ("<f8", "q"),
    "leverage/whitener": ("<f8", "qq"),
    "leverage/factors": ("<f8", "rq"),
    "leverage/owners": ("<i8", "r"),
    "leverage/alone": ("<f8", "aq"),
    "leverage/rest": ("<f8", "qq"),
    "leverage/n_rest": ("<f8", "1"),
    "scale_effects/gamma": ("<f8", "g"),
    "scale_effects/scale": ("<f8", "g"),
    "scale_effects/centre": ("<f8", "g"),
    "scale_effects/bread": ("<f8", "kk"),
    "scale_effects/reach": ("<f8", "g"),
    "scale_effects/carriers": ("<f8", "g"),
}
ESTIMATES = ("cut", "beta", "centre", "scale", "bread")


def renumbered(wide: Array, by: int) -> Array:
    return np.column_stack([wide[:, 0] + by, wide[:, 1:]])


def require_binary(file: Any, method: str, mode: str) -> None:
    usable = hasattr(file, method) and not isinstance(file, io.TextIOBase)
    if not usable or not getattr(file, f"{method.removesuffix('e')}able", lambda: True)():
        raise InputError(f"path must be a path, or a file opened with {mode!r}, not {file!r}.")
