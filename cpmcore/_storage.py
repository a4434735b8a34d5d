"""The saved form of a model: a zip of one JSON document and some arrays. See docs/saving.md."""

from __future__ import annotations

import io
import json
import os
import zipfile
from typing import Any

import numpy as np

from cpmcore._columns import Design, Variable
from cpmcore._core.information import Springs
from cpmcore._core.leverage import Leverage
from cpmcore._core.links import LINKS
from cpmcore._core.variance import CutVariance
from cpmcore._errors import ConvergenceWarning, InputError, SeparationWarning
from cpmcore._model import Model, Weighting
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
    "robust": bool,
    "n_clusters": int | None,
    "offset_centre": float | None,
    "jackknife": bool,
    "counted": bool,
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
_LEVERAGE = {
    "whitener": ("<f8", "qq"),
    "factors": ("<f8", "rq"),
    "owners": ("<i8", "r"),
    "alone": ("<f8", "aq"),
    "rest": ("<f8", "qq"),
    "n_rest": ("<f8", "1"),
}
# What a file of version 1 leaves unsaid.
_SINCE_VERSION_1: dict[str, Any] = {
    "jackknife": False,
    "counted": False,
    "notes": [],
    "weighting": None,
    "carriers": None,
    "leverage": False,
}


def save(model: Model, path: str | os.PathLike[str]) -> None:
    anchors, variance = model.anchors, model.cut_variance
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        **{name: getattr(model, name) for name in _FACTS},
        "loglik_null": model.loglik_null,
        "fault": model.fault and str(model.fault),
        "separation": isinstance(model.fault, SeparationWarning),
        "limits": model.limits,
        "levels": anchors.levels,
        "names": model.design.names,
        "named": model.design.named,
        "variables": {name: variable._asdict() for name, variable in model.variables.items()},
        "formula": None,
        "notes": model.design.notes,
        "weighting": model.weighting and model.weighting._asdict(),
        "carriers": None,
        "leverage": model.leverage is not None,
    }
    if model.robust and not model.jackknife and model.fault is None:
        document["carriers"] = np.minimum(model.carriers, model.n_obs + 1e9).tolist()
    if model.design.formula is not None:
        from cpmcore._formula.record import to_record

        document["formula"] = to_record(model.design)
    arrays = {
        "anchors": anchors.values,
        "wide": anchors.table,
        **{name: getattr(model, name) for name in ("cut", "beta", "centre", "scale", "bread")},
        "penalty": np.zeros_like(model.beta) if model.penalty is None else model.penalty,
        "beta_cov": model.beta_cov,
        "cut_variance": variance.variance,
        "cut_beta_cov": variance.with_beta,
        **variance.springs._asdict(),
    }
    forms = _ARRAYS
    if model.leverage is not None:
        arrays, forms = arrays | model.leverage._asdict(), forms | _LEVERAGE
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(document, indent=1))
        for name, (dtype, _) in forms.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.ascontiguousarray(arrays[name], dtype), allow_pickle=False)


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
                if document["version"] == 1:
                    document |= _SINCE_VERSION_1
                forms = _ARRAYS | (_LEVERAGE if document["leverage"] else {})
                return _model(document, _arrays(archive, forms, len(document["names"])))
        except InputError:
            raise
        except Exception as error:  # zipfile, json and NumPy each have many ways to object
            raise InputError(f"{name} is damaged, or not a saved cpmcore model: {error}") from error


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _arrays(archive: zipfile.ZipFile, forms: dict[str, Any], p: int) -> dict[str, Array]:
    """The arrays, checked so that compiled code can rely on their shapes and indices."""
    arrays, sizes = {}, {"p": p, "1": 1, "2": 2, "5": 5}
    for name, (dtype, axes) in forms.items():
        # Reading a member whole verifies its checksum.
        array = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
        shape = tuple(sizes.setdefault(axis, n) for axis, n in zip(axes, array.shape, strict=True))
        _require(array.dtype == dtype and array.shape == shape, f"{name} has the wrong form")
        arrays[name] = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    K, cut, wide, spans = sizes["K"], arrays["cut"], arrays["wide"][:, 0], arrays["span_cuts"]
    _require(K >= 2 and len(cut) == K + 1, "the cuts do not match the anchors")
    _require((cut[0], cut[K]) == (-np.inf, np.inf), "the cuts do not end in infinities")
    for rising in (cut, wide, arrays["anchors"]):
        _require((rising[1:] >= rising[:-1]).all(), "the categories are out of order")
    _require(((wide >= 0) & (wide < K)).all(), "a wide category does not exist")
    _require(((spans > 0) & (spans < K)).all(), "a span's cut does not exist")
    finite = all(np.isfinite(arrays[name]).all() for name in ("anchors", "beta", "centre", "scale"))
    _require(finite and (arrays["scale"] > 0).all(), "an estimate is not finite")
    return arrays


def _model(document: dict[str, Any], arrays: dict[str, Array]) -> Model:
    for name, kind in {**_FACTS, "loglik_null": float}.items():
        _require(isinstance(document[name], kind), f"{name} has the wrong type")
    _require(document["link"] in LINKS, "the link is unknown")
    names = tuple(map(str, document["names"]))
    variables = {name: Variable(**fields) for name, fields in document["variables"].items()}
    design = Design(names, bool(document["named"]))
    if document["formula"] is not None:
        from cpmcore._formula.record import from_record

        design = from_record(document["formula"], names, variables)
    design.notes = tuple(map(str, document["notes"]))
    levels = None if document["levels"] is None else tuple(map(str, document["levels"]))
    fault = SeparationWarning if document["separation"] else ConvergenceWarning
    model = Model(
        anchors=Anchors(arrays["anchors"], arrays["wide"], levels),
        design=design,
        **{name: arrays[name] for name in ("cut", "beta", "centre", "scale", "bread")},  # type: ignore[arg-type]
        **{name: document[name] for name in _FACTS},
        penalty=arrays["penalty"] if arrays["penalty"].any() else None,
        fault=None if document["fault"] is None else fault(document["fault"]),
        sample=None,
    )
    # What a fit computes from its rows on demand.
    springs = Springs._make(arrays[name] for name in Springs._fields)
    model.cut_variance = CutVariance(arrays["cut_variance"], arrays["cut_beta_cov"], springs)
    model.robust_cov, model.loglik_null = arrays["beta_cov"], document["loglik_null"]
    model.limits = [(str(label), int(count)) for label, count in document["limits"]]
    model.variables = variables
    model.weighting = document["weighting"] and Weighting(**document["weighting"])
    model.carriers = np.array(document["carriers"] or [np.inf] * len(names), np.float64)
    model.leverage = Leverage._make(map(arrays.get, _LEVERAGE)) if document["leverage"] else None
    return model
