"""The examples in the docstrings and the manual run, and give what they show."""

import doctest
import importlib
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import cpmcore

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```(python|pycon)\n(.*?)^```", re.M | re.S)
MADE_BY_USERS = {"Outcome", "Likelihood", "CPMRegressor"}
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


def is_called_by_users(name):
    return not inspect.isclass(PUBLIC[name]) or name.rpartition(".")[2] in MADE_BY_USERS


@pytest.mark.parametrize("name", list(filter(is_called_by_users, PUBLIC)))
def test_help_explains_each_argument(name):
    item = PUBLIC[name]
    section = inspect.getdoc(item).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    entries = ", ".join(re.findall(r"^(\S.*)\n +\S", section, re.M))
    arguments = inspect.signature(item).parameters.keys() - {"self"}
    assert set(re.findall(r"\w+", entries)) == arguments


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [name.rpartition(".")[2] for name in PUBLIC] + list(members(cpmcore.CPMResult))
    assert [n for n in names if n[0] != "_" and not re.search(rf"[`.]{n}\b", reference)] == []


def test_the_readme_lists_every_page():
    """Its table is the site's menu."""
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    assert [page.name for page in PAGES[2:] if f"(docs/{page.name})" not in table] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page):
    text, space = page.read_text(encoding="utf-8"), {}
    for language, code in CODE.findall(text):
        if language == "pycon":
            run_examples(code, page.name, space)
        else:
            exec(compile(code, page.name, "exec"), space)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


UNCHECKED = "scipy pandas formulaic narwhals sklearn pyarrow polars dask distributed joblib IPython"
PREAMBLE = """\
import numpy as np
import cpmcore
from cpmcore.sklearn import CPMRegressor
cohort = cpmcore.datasets.viral_load()
result = cpmcore.cpm("viral_load ~ age", cohort)
pooled = cpmcore.pool([result, result])
"""
MISTAKES = """\
cpmcore.fit(None, [1], link="logistic")
cpmcore.cpm("y ~ x", cohort, cov="robust")
cpmcore.cpm_many("y ~ x", cohort, missing="omit")
result.quantile(cohort, 0.5, method="linear")
result.cdf(cohort, 1, given="marginal")
result.anova("chisq")
result.anova(by="column")
result.residuals("deviance")
cpmcore.plots.cdf(result, given="marginal")
cpmcore.read_table("labs.csv", decimal=";")
CPMRegressor("logistic")
"""


def statements(text):
    return "".join(example.source for example in doctest.DocTestParser().get_examples(text))


def test_every_documented_call_passes_strict_type_checks_and_a_wrong_word_does_not():
    pytest.importorskip("mypy")
    scripts = {name: PREAMBLE + statements(item.__doc__) for name, item in PUBLIC.items()}
    for page in PAGES:
        blocks = CODE.findall(page.read_text(encoding="utf-8"))
        scripts[page.name] = "".join(c if kind == "python" else statements(c) for kind, c in blocks)
    for name, script in (scripts | {"mistakes": PREAMBLE + MISTAKES}).items():
        Path(re.sub(r"\W", "_", name) + f"_{len(script)}.py").write_text(script, encoding="utf-8")
    # A copy, since mypy cannot follow an editable install.
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(Path(cpmcore.__file__).parent, "cpmcore", ignore=compiled)

    # The examples' own variables and functions carry no types, and not every library has stubs.
    Path("mypy.ini").write_text(
        "[mypy]\nstrict = True\nfollow_imports = silent\nignore_missing_imports = True\n"
        "disable_error_code = no-untyped-def, no-untyped-call, var-annotated\n"
        "allow_redefinition = True\n"
        f"[mypy-{','.join(f'{name}.*' for name in UNCHECKED.split())}]\n"
        "follow_imports = skip\nfollow_imports_for_stubs = True\n"
    )
    command = [sys.executable, "-m", "mypy", *Path().glob("*.py")]
    run = subprocess.run(command, capture_output=True, text=True)
    errors = [line for line in run.stdout.splitlines() if ": error:" in line]
    assert [line for line in errors if not line.startswith("mistakes")] == [], run.stderr
    assert len(errors) == len(MISTAKES.splitlines()), run.stdout + run.stderr
