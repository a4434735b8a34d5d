"""From a model to its file."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from cpmcore._columns import Design, Variable
from cpmcore._covariance import Saved
from cpmcore._errors import InputError, SeparationWarning
from cpmcore._model import Model, Stratum
from cpmcore._replacing import replacing
from cpmcore._storage.layout import (
    ARRAYS,
    ESTIMATES,
    FACTS,
    FORMAT,
    VERSION,
    renumbered,
    require_binary,
)
from cpmcore._typing import Array
from cpmcore._version import __version__


def save(model: Model, path: str | os.PathLike[str] | IO[bytes]) -> None:
    if isinstance(model, Stratum):
        raise InputError("A stratum() is not saved alone. Save the whole fit, with all its strata.")
    arrays, document = _arrays_of(model), _document_of(model)
    document["members"] = [name for name in arrays if name not in ARRAYS]
    if isinstance(path, (str, bytes, os.PathLike)):
        with replacing(path) as file:
            _write(file, document, arrays)
    else:  # which may be a pipe, or hold something already
        require_binary(path, "write", "wb")
        _write(whole := io.BytesIO(), document, arrays)
        path.write(whole.getvalue())


def _write(file: IO[bytes], document: dict[str, Any], arrays: dict[str, Array]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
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
        **{name: getattr(model, name) for name in FACTS},
        "loglik_null": model.loglik_null,
        "fault": model.fault and str(model.fault),
        "separation": isinstance(model.fault, SeparationWarning),
        "warnings": model.warnings and [(type(w).__name__, str(w)) for w in model.warnings],
        "tallies": model.tallies,
        "weighting": model.weighting and model.weighting._asdict(),
        "levels": model.chains[0].levels,
        "discrete": bool(model.chains[0].discrete),
        **_columns_of(design, model.variables),
        "strata": None,
        "groups": None,
        "scale_effects": design.scale and _columns_of(design.scale, design.scale.variables or {}),
    }
    if strata is not None:
        document["strata"] = {
            "column": design.strata_name,
            "names": _plain(strata.names),
            "n_obs": strata.n_obs,
            "n_categories": list(map(len, strata.anchors)),
        }
    if groups is not None:
        document["groups"] = {
            "column": design.groups_name,
            "names": _plain(groups.names),
            "slope": groups.slope and groups.slope._asdict(),
        }
    return document


def _columns_of(design: Design, variables: dict[str, Variable]) -> dict[str, Any]:
    record = None
    if design.formula is not None:
        from cpmcore._formula import to_record

        record = to_record(design)
    return {
        "names": design.names,
        "named": design.named,
        "notes": design.notes,
        "ranked": {name: _plain(levels) for name, levels in design.ranked.items()},
        "variables": {name: variable._asdict() for name, variable in variables.items()},
        "formula": record,
    }


def _plain(labels: Iterable[Any]) -> list[Any]:
    """Labels that JSON can hold as they are, and any others as text."""
    items = [label.item() if isinstance(label, np.number) else label for label in labels]
    return [item if isinstance(item, (str, int, float)) else str(item) for item in items]


def _arrays_of(model: Model) -> dict[str, Array]:
    chains, saved = model.chains, Saved.of(model.covariance)
    starts = np.cumsum([0, *map(len, chains)])
    arrays = {
        "anchors": np.concatenate([anchors.values for anchors in chains]),
        "wide": np.vstack([renumbered(a.table, k) for a, k in zip(chains, starts, strict=False)]),
        **{name: getattr(model, name) for name in ESTIMATES},
        "penalty": np.zeros_like(model.beta) if model.penalty is None else model.penalty,
        "border_cov": saved.border,
        "share": saved.share,
        "cut_variance": saved.cut_variances,
        **saved.springs._asdict(),
    }
    some = {"cut_border_cov": saved.with_border, "counts": model.counts, "carriers": saved.carriers}
    some["at_risk"] = model.at_risk
    arrays |= {name: array for name, array in some.items() if array is not None}
    if saved.Z is not None:
        arrays |= {f"Z/{name}": getattr(saved.Z, name) for name in ("data", "indices", "indptr")}
    if saved.leverage is not None:
        arrays |= {f"leverage/{name}": a for name, a in saved.leverage._asdict().items()}
    if (effects := model.scale_effects) is not None:
        arrays |= {f"scale_effects/{name}": getattr(effects, name) for name in effects._fields[1:]}
    if model.groups is not None:
        own = model.groups.arrays(model.covariance)
        arrays |= {f"groups/{name}": np.asarray(a) for name, a in own.items()}
    return arrays
