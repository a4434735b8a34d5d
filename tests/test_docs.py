"""The examples in the docstrings and the manual run, and give what they show."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cpmcore

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def members(kind):
    own = [base for base in kind.__mro__[::-1] if base.__module__.startswith("cpmcore")]
    return {key: member for base in own for key, member in vars(base).items()}


def public_names():
    for path in ("cpmcore", "cpmcore.datasets", "cpmcore.plots", "cpmcore.sklearn"):
        module = importlib.import_module(path)
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                yield f"{path}.{name}", item
                for key, member in members(item).items() if inspect.isclass(item) else ():
                    own = inspect.isroutine(member) and not key.endswith("_request")
                    if own and not key.startswith("_"):
                        yield f"{path}.{name}.{key}", getattr(item, key)


PUBLIC = dict(public_names())


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run_examples(text, name, space):
    examples = doctest.DocTestParser().get_doctest(text, space, name, name, 0)
    outcome = doctest.DocTestRunner(optionflags=FLAGS).run(examples, clear_globs=False)
    space.update(examples.globs)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_works(name):
    cohort = cpmcore.datasets.viral_load()
    result = cpmcore.cpm("viral_load ~ age + prior_aids", cohort, below="undetectable")
    space = {"cpmcore": cpmcore, "np": np, "cohort": cohort, "result": result}
    if ".Pooled." in name:
        run_examples(cpmcore.Pooled.__doc__, name, space)
    space["CPMRegressor"] = PUBLIC["cpmcore.sklearn.CPMRegressor"]
    run_examples(PUBLIC[name].__doc__, name, space)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [name.rpartition(".")[2] for name in PUBLIC] + list(members(cpmcore.CPMResult))
    assert [n for n in names if n[0] != "_" and not re.search(rf"[`.]{n}\b", reference)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page):
    text, space = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(python|pycon)\n(.*?)^```", text, re.M | re.S):
        if language == "pycon":
            run_examples(code, page.name, space)
        else:
            exec(compile(code, page.name, "exec"), space)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
