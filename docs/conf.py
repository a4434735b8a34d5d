"""The manual as a site. From the top of the checkout:

    sphinx-build -W -c docs . build/site

The README is the front page, and its table of the manual is the menu. So the pages keep the links
that they have in the repository. The reference is written into docs/api from the docstrings.
"""

import importlib
import inspect
import re
import shutil
from pathlib import Path

import cpmcore

MODULES = ["cpmcore", "cpmcore.plots", "cpmcore.sklearn", "cpmcore.datasets"]
API = Path(__file__).parent / "api"

project, release = "cpmcore", cpmcore.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "bench/*.md", "docs/api/*.rst"]
exclude_patterns = [".*", "build", "cpmcore", "tests"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False  # which would make a dash of --limit

default_role = "py:obj"
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"cpmcore {release}"
html_show_sourcelink = html_show_copyright = False
html_static_path, html_css_files, templates_path = ["site/static"], ["manual.css"], ["site"]
html_sidebars = {"**": ["menu.html"]}
html_theme_options = {"navbar_center": [], "footer_start": [], "footer_end": []}


def add_menu(app, page, source):
    """A part of the menu for each row of the README's table. Sphinx warns of a page in none."""
    if page == root_doc:
        table = source[0].partition("\n## Manual\n")[2]
        for part, cell in re.findall(r"^\| (.+?) \| (\[.+) \|$", table, re.M):
            links = re.findall(r"\[(.+?)\]\((.+?)\.md\)", cell)
            entries = "".join(f"{title} <{target}>\n" for title, target in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{entries}```\n"
    elif page.startswith("bench/"):  # reached from the pages that cite it
        source[0] = f"---\norphan: true\n---\n{source[0]}"
    elif page == "docs/reference":
        source[0] += "\n## Every name\n\n```{toctree}\n:maxdepth: 1\n\n"
        source[0] += "".join(f"api/{module}\n" for module in MODULES) + "```\n"


def members(kind, test):
    """Those that are public and cpmcore's own, apart from scikit-learn's set_fit_request."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("cpmcore")]
    found = {name for base in own for name, member in vars(base).items() if test(member)}
    return sorted(name for name in found if name[0] != "_" and not name.endswith("_request"))


def table_of(names, home, kind=""):
    """A line for each name, which leads to its own page."""
    rows = "".join(f"   ~{kind}{name}\n" for name in names)
    pages = "".join(f"   {name} <{file_of(f'{home}.{kind}{name}')}>\n" for name in names)
    return f".. autosummary::\n   :nosignatures:\n\n{rows}\n.. toctree::\n   :hidden:\n\n{pages}\n"


def file_of(path):
    """Some file systems do not tell Outcome from outcome."""
    return re.sub(r"[A-Z]\w*", lambda kind: f"{kind[0]}-class", path)


def reference():
    """Each page's path among Python's names, its module, and its text."""
    for home in MODULES:
        module = importlib.import_module(home)
        names = [name for name in module.__all__ if callable(getattr(module, name))]
        yield home, home, f".. automodule:: {home}\n\n{table_of(names, home)}"
        for name in names:
            item, path = getattr(module, name), f"{home}.{name}"
            if not inspect.isclass(item):
                yield path, home, f".. autofunction:: {name}\n"
                continue
            made_by_users = "Parameters\n" in item.__doc__
            text = f".. autoclass:: {name}{'' if made_by_users else '()'}\n\n"
            if methods := members(item, inspect.isroutine):
                text += f"Methods\n-------\n\n{table_of(methods, home, name + '.')}"
            if properties := members(item, lambda member: isinstance(member, property)):
                text += "Attributes\n----------\n\n"
                text += "".join(f".. autoproperty:: {name}.{one}\n" for one in properties)
            yield path, home, text
            for method in methods:
                yield f"{path}.{method}", home, f".. automethod:: {name}.{method}\n"


def write_reference(app):
    shutil.rmtree(API, ignore_errors=True)
    API.mkdir()
    for path, home, text in reference():
        title = path.removeprefix("cpmcore.")
        page = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {home}\n\n{text}"
        (API / f"{file_of(path)}.rst").write_text(page, "utf-8")


def copy_front_page(app, error):
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_menu)
    app.connect("build-finished", copy_front_page)
