"""Every warning has a public category, and a fit keeps those that it gave."""

import ast
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import cpmcore
from cpmcore import _errors

PUBLIC = {name for name in cpmcore.__all__ if name.endswith("Warning")}
DATA = cpmcore.datasets.viral_load(200).assign(pair=np.arange(200) % 2)


def test_the_source_warns_in_one_place_and_names_only_public_categories():
    assert {category.__name__ for category in _errors.CATEGORIES} == PUBLIC
    calls, strays = 0, []
    for path in Path(cpmcore.__file__).parent.rglob("*.py"):
        if path.name == "_errors.py":
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.Call):
                continue
            called = ast.unparse(node.func)
            named = {called}
            if called == "warn":
                calls += 1
                named = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
            categories = {name for name in named if name.endswith("Warning")}
            if called.startswith("warnings.warn") or categories - PUBLIC:
                strays.append(f"{path.name}:{node.lineno}")
    assert calls and strays == []


def doubtful():
    return cpmcore.cpm("viral_load ~ age^2", DATA, below="undetectable", cluster="pair")


def told(found):
    return [(type(warning), str(warning)) for warning in found]


@pytest.mark.parametrize(
    "fit, categories",
    [
        (lambda: cpmcore.cpm("viral_load ~ age", DATA, below="undetectable"), set()),
        (doubtful, {"DataWarning", "InferenceWarning"}),
        (lambda: cpmcore.fit(DATA.age, DATA.viral_load, max_iter=1), {"ConvergenceWarning"}),
        (lambda: cpmcore.fit(np.arange(40) // 20, np.arange(40)), {"SeparationWarning"}),
    ],
)
def test_a_result_keeps_what_the_fit_gave(fit, categories, tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit()
    given = told(one.message for one in caught)
    assert {category.__name__ for category, _ in given} >= categories
    assert bool(given) == bool(categories)
    result.save(tmp_path / "model.cpm")
    for kept in (result, pickle.loads(pickle.dumps(result)), cpmcore.load(tmp_path / "model.cpm")):
        assert isinstance(kept.warnings, tuple) and told(kept.warnings) == given


@pytest.mark.filterwarnings("ignore")
def test_each_fit_keeps_its_own_whatever_the_filters_and_the_other_threads():
    def count(k):
        return len((doubtful() if k % 2 else cpmcore.fit(DATA.age, DATA.cd4)).warnings)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(count, range(16))) == [0, 2] * 8


@pytest.mark.filterwarnings("ignore")
def test_a_stratum_has_those_of_the_whole_fit():
    result = cpmcore.cpm("viral_load ~ age^2", DATA, below="undetectable", strata="sex")
    assert result.stratum("male").warnings == result.warnings != ()
