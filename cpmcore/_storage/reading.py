"""From a file to its model. Compiled code relies on the arrays, so each is checked."""

from __future__ import annotations

import io
import json
import os
import zipfile
from typing import IO, Any

import numpy as np

from cpmcore._columns import Design, Variable
from cpmcore._core.information import Springs
from cpmcore._core.links import LINKS
from cpmcore._covariance import Saved
from cpmcore._covariance.leverage import Leverage
from cpmcore._errors import CATEGORIES, ConvergenceWarning, InputError, SeparationWarning
from cpmcore._model import Model, ScaleEffects, Strata, Weighting
from cpmcore._outcome import Anchors
from cpmcore._storage.layout import (
    ARRAYS,
    ESTIMATES,
    FACTS,
    FORMAT,
    OPTIONAL,
    VERSION,
    renumbered,
    require_binary,
)
from cpmcore._storage.upgrades import upgrade
from cpmcore._typing import Array


def load(path: str | os.PathLike[str] | IO[bytes]) -> Model:
    if isinstance(path, (str, bytes, os.PathLike)):
        with open(path, "rb") as file:
            return _from_file(file, repr(os.fspath(path)))
    require_binary(path, "read", "rb")
    if not (content := path.read()):
        raise InputError("The file has nothing left to read. If it was just written, call seek(0).")
    return _from_file(io.BytesIO(content), "The file")


def _from_file(file: IO[bytes], name: str) -> Model:
    try:
        with zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read("model.json"))
            _require(document["format"] == FORMAT, "it is in another format")
            if document["version"] > VERSION:
                raise InputError(
                    f"{name} is in format version {document['version']}, newer than the "
                    f"version {VERSION} that this cpmcore reads. Upgrade cpmcore."
                )
            _require(document["version"] in range(1, VERSION + 1), "its version is unknown")
            arrays = _read(archive)
            upgrade(document, arrays)
            return _model(document, _checked(arrays, document))
    except InputError:
        raise
    except Exception as error:  # zipfile, json and NumPy each have many ways to object
        raise InputError(f"{name} is damaged, or not a saved cpmcore model: {error}") from error


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _read(archive: zipfile.ZipFile) -> dict[str, Array]:
    """Reading a member whole verifies its checksum."""
    return {
        name[: -len(".npy")]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
        for name in archive.namelist()
        if name.endswith(".npy")
    }


def _checked(found: dict[str, Array], document: dict[str, Any]) -> dict[str, Array]:
    """The arrays that the document lists, if they have the right types and shapes."""
    p = len(document["names"])
    arrays, sizes = {}, {"p": p, "1": 1, "2": 2, "5": 5, "9": 9}
    for name in [*ARRAYS, *document["members"]]:
        _require(name in found, f"{name} is missing")
        array = found[name]
        if name.startswith("groups/"):  # Findings.loaded checks their shapes
            _require(array.dtype in ("<f8", "<i8"), f"{name} has the wrong form")
        else:
            dtype, axes = (ARRAYS | OPTIONAL)[name]
            shape = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=True))
            _require(array.dtype == dtype and array.shape == shape, f"{name} has the wrong form")
        arrays[name] = np.asarray(array, array.dtype.newbyteorder("="), "C")
    _require(sizes["k"] >= p, "border_cov has the wrong form")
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
        table = renumbered(wide[(start <= wide[:, 0]) & (wide[:, 0] < start + size)], -start)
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
    return design


def _variables(document: dict[str, Any]) -> dict[str, Variable]:
    return {name: Variable(**fields) for name, fields in document["variables"].items()}


def _scale_effects(document: dict[str, Any], arrays: dict[str, Array]) -> ScaleEffects | None:
    own, record = _under("scale_effects/", arrays), document["scale_effects"]
    if record is None:
        _require(not own, "the scale effects have no columns")
        return None
    found = ScaleEffects(_design(record, _variables(record)), **own)
    count = len(found.design.names)
    fitting = len(found.gamma) == count == len(found.bread) - len(arrays["beta"])
    _require(fitting and document["groups"] is None, "the scale effects have the wrong form")
    finite = np.isfinite([found.gamma, found.scale, found.centre]).all()
    _require(finite and (found.scale > 0).all(), "an estimate is not finite")
    return found


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}


def _groups(document: dict[str, Any], arrays: dict[str, Array]) -> Any:
    if (record := document["groups"]) is None:
        return None
    from cpmcore._groups import Groups, Slope
    from cpmcore._groups.findings import Findings

    names, width = tuple(record["names"]), len(arrays["share"])
    slope = record["slope"] and Slope(
        record["slope"]["name"], float(record["slope"]["centre"]), float(record["slope"]["scale"])
    )
    if slope and not (np.isfinite(slope.centre) and 0 < slope.scale < np.inf):
        raise ValueError("the random slope's scale is out of range")
    sizes = {"g": len(names), "d": 2 if slope else 1, "k": width, "p": len(arrays["beta"])}
    findings = Findings.loaded(_under("groups/", arrays), **sizes)
    return Groups(document["link"], names, record["column"], findings, len(arrays["beta"]), slope)


def _covariance(document: dict[str, Any], arrays: dict[str, Array]) -> Saved:
    across, Z, carriers = arrays.get("cut_border_cov"), None, arrays.get("carriers")
    if across is None:
        from scipy.sparse import csr_array

        parts = tuple(arrays[f"Z/{name}"] for name in ("data", "indices", "indptr"))
        Z = csr_array(parts, (len(arrays["cut"]), len(arrays["share"])))
        Z.check_format(full_check=True)
    if carriers is None and document["robust"] and not document["jackknife"]:
        n_strata = len(arrays["cut"]) - len(arrays["anchors"])
        carriers = np.full(len(arrays["beta"]) + n_strata, np.inf)
    leverage = _under("leverage/", arrays)
    return Saved(
        Springs._make(arrays[name] for name in Springs._fields),
        arrays["border_cov"],
        arrays["share"],
        arrays["cut_variance"],
        across,
        Z,
        Leverage(**leverage) if leverage else None,
        carriers,
    )


def _model(document: dict[str, Any], arrays: dict[str, Array]) -> Model:
    for name, kind in {**FACTS, "loglik_null": float}.items():
        _require(isinstance(document[name], kind), f"{name} has the wrong type")
    _require(document["link"] in LINKS, "the link is unknown")
    variables, scale_effects = _variables(document), _scale_effects(document, arrays)
    design = _design(document, variables)
    design.strata_name = document["strata"] and document["strata"]["column"]
    design.groups_name = document["groups"] and document["groups"]["column"]
    design.scale = scale_effects and scale_effects.design
    fault = SeparationWarning if document["separation"] else ConvergenceWarning
    model = Model(
        categories=_categories(document, arrays),
        design=design,
        **{name: arrays[name] for name in ESTIMATES},  # type: ignore[arg-type]
        **{name: document[name] for name in FACTS},
        penalty=arrays["penalty"] if arrays["penalty"].any() else None,
        fault=None if document["fault"] is None else fault(document["fault"]),
        groups=_groups(document, arrays),
        sample=None,
        saved=_covariance(document, arrays),
        scale_effects=scale_effects,
    )
    if (given := document["warnings"]) is not None:
        categories = {category.__name__: category for category in CATEGORIES}
        model.warnings = tuple(categories[name](str(text)) for name, text in given)
    # What a fit computes from its rows on demand.
    model.loglik_null = document["loglik_null"]
    model.tallies = [[(str(at), int(n)) for at, n in tally] for tally in document["tallies"]]
    _require(len(model.tallies) == len(model.chains), "a stratum is missing")
    model.variables, model.counts = variables, arrays.get("counts")
    model.at_risk = arrays.get("at_risk")
    model.weighting = document["weighting"] and Weighting(**document["weighting"])
    return model
