"""The saved form of a model: a zip of one JSON document and some arrays. See docs/saving.md."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np

from cpmcore._columns import Design, Variable
from cpmcore._core.information import Springs
from cpmcore._core.links import LINKS
from cpmcore._covariance.leverage import Leverage
from cpmcore._covariance.variance import CutVariance
from cpmcore._errors import ConvergenceWarning, InputError, SeparationWarning
from cpmcore._model import Model, Strata, Stratum, Weighting
from cpmcore._outcome import Anchors
from cpmcore._replacing import replacing
from cpmcore._typing import Array
from cpmcore._version import __version__

FORMAT, VERSION = "cpmcore model", 2

# Each fact with its type, and each array with its dtype and shape. There are K categories, J cuts,
# p slopes, w wide categories and s spans.
_FACTS: dict[str, Any] = {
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
_ARRAYS = {
    "anchors": ("<f8", "K"),
    "wide": ("<f8", "w5"),
    "cut": ("<f8", "J"),
    "beta": ("<f8", "p"),
    "centre": ("<f8", "p"),
    "scale": ("<f8", "p"),
    "penalty": ("<f8", "p"),
    "bread": ("<f8", "pp"),
    "beta_cov": ("<f8", "pp"),
    "cut_variance": ("<f8", "J"),
    "cut_beta_cov": ("<f8", "Jp"),
    "e": ("<f8", "J"),
    "c": ("<f8", "J"),
    "span_cuts": ("<i8", "s2"),
    "span_c": ("<f8", "s"),
}
# The arrays that only some models have; the document lists them. q is p plus the strata.
_OPTIONAL = {
    "counts": ("<f8", "C"),
    "carriers": ("<f8", "q"),
    "leverage/whitener": ("<f8", "qq"),
    "leverage/factors": ("<f8", "rq"),
    "leverage/owners": ("<i8", "r"),
    "leverage/alone": ("<f8", "aq"),
    "leverage/rest": ("<f8", "qq"),
    "leverage/n_rest": ("<f8", "1"),
}
_ESTIMATES = ("cut", "beta", "centre", "scale", "bread")


def save(model: Model, path: str | os.PathLike[str]) -> None:
    if isinstance(model, Stratum):
        raise InputError("A stratum() is not saved alone. Save the whole fit, with all its strata.")
    arrays, document = _arrays_of(model), _document_of(model)
    document["members"] = [name for name in arrays if name not in _ARRAYS]
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(document, indent=1))
        for name, array in arrays.items():
            portable = np.asarray(array, "<i8" if array.dtype.kind in "iu" else "<f8", "C")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, portable, allow_pickle=False)


def _document_of(model: Model) -> dict[str, Any]:
    design, strata, groups = model.design, model.strata, model.groups
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **{name: getattr(model, name) for name in _FACTS},
        "loglik_null": model.loglik_null,
        "fault": model.fault and str(model.fault),
        "separation": isinstance(model.fault, SeparationWarning),
        "tallies": model.tallies,
        "weighting": model.weighting and model.weighting._asdict(),
        "levels": model.chains[0].levels,
        "discrete": bool(model.chains[0].discrete),
        "names": design.names,
        "named": design.named,
        "notes": design.notes,
        "ranked": {name: _plain(levels) for name, levels in design.ranked.items()},
        "variables": {name: variable._asdict() for name, variable in model.variables.items()},
        "formula": None,
        "strata": None,
        "groups": None,
    }
    if design.formula is not None:
        from cpmcore._formula import to_record

        document["formula"] = to_record(design)
    if strata is not None:
        document["strata"] = {
            "column": design.strata_name,
            "names": _plain(strata.names),
            "n_obs": strata.n_obs,
            "n_categories": list(map(len, strata.anchors)),
        }
    if groups is not None:
        document["groups"] = {"column": design.groups_name, "names": _plain(groups.names)}
    return document


def _plain(labels: Iterable[Any]) -> list[Any]:
    """Labels that JSON can hold as they are, and any others as text."""
    items = [label.item() if isinstance(label, np.number) else label for label in labels]
    return [item if isinstance(item, (str, int, float)) else str(item) for item in items]


def _arrays_of(model: Model) -> dict[str, Array]:
    chains, variance = model.chains, model.cut_variance
    starts = np.cumsum([0, *map(len, chains)])
    arrays = {
        "anchors": np.concatenate([anchors.values for anchors in chains]),
        "wide": np.vstack([_renumbered(a.table, k) for a, k in zip(chains, starts, strict=False)]),
        **{name: getattr(model, name) for name in _ESTIMATES},
        "penalty": np.zeros_like(model.beta) if model.penalty is None else model.penalty,
        "beta_cov": model.beta_cov,
        "cut_variance": variance.variance,
        "cut_beta_cov": variance.written_out(),
        **variance.springs._asdict(),
    }
    if model.counts is not None:
        arrays["counts"] = model.counts
    if model.robust and not model.jackknife and model.fault is None:
        arrays["carriers"] = model.carriers
    if model.leverage is not None:
        arrays |= {f"leverage/{name}": a for name, a in model.leverage._asdict().items()}
    if model.groups is not None:
        arrays |= {f"groups/{name}": np.asarray(a) for name, a in model.groups.arrays().items()}
    return arrays


def _renumbered(wide: Array, by: int) -> Array:
    return np.column_stack([wide[:, 0] + by, wide[:, 1:]])


def load(path: str | os.PathLike[str]) -> Model:
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read("model.json"))
                _require(document["format"] == FORMAT, "it is in another format")
                if document["version"] > VERSION:
                    raise InputError(
                        f"{name} is in format version {document['version']}, newer than the "
                        f"version {VERSION} that this cpmcore reads. Upgrade cpmcore."
                    )
                _require(document["version"] in (1, 2), "its version is unknown")
                old = document["version"] == 1
                arrays = _read(archive, [] if old else document["members"], len(document["names"]))
                return _model(_upgraded(document, arrays) if old else document, arrays)
        except InputError:
            raise
        except Exception as error:  # zipfile, json and NumPy each have many ways to object
            raise InputError(f"{name} is damaged, or not a saved cpmcore model: {error}") from error


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _upgraded(document: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    """A document of version 1, as version 2 would have it."""
    return document | {
        "n_intercepts": len(arrays["anchors"]) - 1,
        "tallies": [document["limits"]],
        "notes": [],
        "ranked": {},
        **dict.fromkeys(("jackknife", "counted", "discrete"), False),
        **dict.fromkeys(("weighting", "strata", "groups")),
    }


def _read(archive: zipfile.ZipFile, members: list[str], p: int) -> dict[str, Array]:
    """The arrays, of the right types and shapes."""
    arrays, sizes = {}, {"p": p, "1": 1, "2": 2, "5": 5}
    for name in [*_ARRAYS, *members]:
        # Reading a member whole verifies its checksum.
        array = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
        if name.startswith("groups/"):  # Groups.loaded checks their shapes
            _require(array.dtype in ("<f8", "<i8"), f"{name} has the wrong form")
        else:
            dtype, axes = (_ARRAYS | _OPTIONAL)[name]
            shape = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=True))
            _require(array.dtype == dtype and array.shape == shape, f"{name} has the wrong form")
        arrays[name] = np.asarray(array, array.dtype.newbyteorder("="), "C")
    n_strata = sizes["J"] - sizes["K"]
    _require(sizes.get("C", sizes["J"] - 1) == sizes["J"] - 1, "counts has the wrong form")
    _require(sizes.get("q", p + n_strata) == p + n_strata, "the leverage has the wrong form")
    finite = all(np.isfinite(arrays[name]).all() for name in ("anchors", "beta", "centre", "scale"))
    _require(finite and (arrays["scale"] > 0).all(), "an estimate is not finite")
    return arrays


def _categories(document: dict[str, Any], arrays: dict[str, Array]) -> Anchors | Strata:
    """The anchors, checked against the cuts so that compiled code can rely on their indices."""
    values, wide, cut, spans = (arrays[name] for name in ("anchors", "wide", "cut", "span_cuts"))
    strata, K = document["strata"], len(values)
    sizes = [K] if strata is None else list(map(int, strata["n_categories"]))
    matching = sum(sizes) == K and len(cut) == K + len(sizes) and min(sizes) >= 1
    _require(matching and max(sizes) >= 2, "the cuts do not match the anchors")
    _require(((wide[:, 0] >= 0) & (wide[:, 0] < K)).all(), "a wide category does not exist")
    levels = None if document["levels"] is None else tuple(map(str, document["levels"]))
    chains, start, chain_of = [], 0, np.full(len(cut), -1)
    for k, size in enumerate(sizes):
        own, lowest = values[start : start + size], start + k
        cuts = cut[lowest : lowest + size + 1]
        _require((cuts[0], cuts[-1]) == (-np.inf, np.inf), "the cuts do not end in infinities")
        table = _renumbered(wide[(start <= wide[:, 0]) & (wide[:, 0] < start + size)], -start)
        for rising in (cuts, table[:, 0], own):
            _require((rising[1:] >= rising[:-1]).all(), "the categories are out of order")
        chains.append(Anchors(own, table, levels, bool(document["discrete"])))
        chain_of[lowest + 1 : lowest + size] = k
        start += size
    _require(((spans > 0) & (spans < len(cut))).all(), "a span's cut does not exist")
    low, high = chain_of[spans.T]
    _require(((low == high) & (low >= 0)).all(), "a span's cut does not exist")
    if strata is None:
        return chains[0]
    _require(len(strata["names"]) == len(strata["n_obs"]) == len(sizes), "a stratum is missing")
    return Strata(strata["names"], chains, list(map(int, strata["n_obs"])))


def _design(document: dict[str, Any], variables: dict[str, Variable]) -> Design:
    names = tuple(map(str, document["names"]))
    design = Design(names, bool(document["named"]), dict(document["ranked"]))
    if document["formula"] is not None:
        from cpmcore._formula import from_record

        design = from_record(document["formula"], names, variables)
    design.notes = tuple(map(str, document["notes"]))
    design.strata_name = document["strata"] and document["strata"]["column"]
    design.groups_name = document["groups"] and document["groups"]["column"]
    return design


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}


def _groups(document: dict[str, Any], arrays: dict[str, Array]) -> Any:
    if (record := document["groups"]) is None:
        return None
    from cpmcore._groups import Groups

    own = _under("groups/", arrays)
    return Groups.loaded(own, document["link"], tuple(record["names"]), record["column"])


def _model(document: dict[str, Any], arrays: dict[str, Array]) -> Model:
    for name, kind in {**_FACTS, "loglik_null": float}.items():
        _require(isinstance(document[name], kind), f"{name} has the wrong type")
    _require(document["link"] in LINKS, "the link is unknown")
    variables = {name: Variable(**fields) for name, fields in document["variables"].items()}
    fault = SeparationWarning if document["separation"] else ConvergenceWarning
    model = Model(
        categories=_categories(document, arrays),
        design=_design(document, variables),
        **{name: arrays[name] for name in _ESTIMATES},  # type: ignore[arg-type]
        **{name: document[name] for name in _FACTS},
        penalty=arrays["penalty"] if arrays["penalty"].any() else None,
        fault=None if document["fault"] is None else fault(document["fault"]),
        groups=_groups(document, arrays),
        sample=None,
    )
    # What a fit computes from its rows on demand.
    springs = Springs._make(arrays[name] for name in Springs._fields)
    model.cut_variance = CutVariance(arrays["cut_variance"], arrays["cut_beta_cov"], springs)
    model.robust_cov, model.loglik_null = arrays["beta_cov"], document["loglik_null"]
    model.tallies = [[(str(at), int(n)) for at, n in tally] for tally in document["tallies"]]
    _require(len(model.tallies) == len(model.chains), "a stratum is missing")
    model.variables, model.counts = variables, arrays.get("counts")
    model.weighting = document["weighting"] and Weighting(**document["weighting"])
    model.carriers = arrays.get("carriers", np.full(len(model.beta) + len(model.chains), np.inf))
    leverage = _under("leverage/", arrays)
    model.leverage = Leverage(**leverage) if leverage else None
    return model
