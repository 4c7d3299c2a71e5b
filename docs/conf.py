"""The manual as a site: `make docs`.

Its source is the whole checkout, so every link leads where it does in the repository. The pages
hold plain Markdown only: this file adds the contents, the typeset equations and the docstrings.
"""

import inspect
import logging
import re
import runpy
import shutil
from pathlib import Path

from docutils import nodes
from jupyter_client import KernelManager
from latex2mathml.converter import convert

import abm
from abm import hints

DOCS = Path(__file__).parent
filled = runpy.run_path(str(DOCS / "fill.py"))["filled"]

project = html_title = "abm"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = ["**/.ipynb_checkpoints"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes = False  # it would turn --size into a dash
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 900
nb_execution_raise_on_error = True
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]
nb_ipywidgets_js: dict = {}
logging.getLogger("traitlets").setLevel(logging.WARNING)
if encryption := getattr(KernelManager, "transport_encryption", None):  # or each kernel warns
    encryption.default_value = "auto"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False

_ROW = re.compile(r"^\|[^|\n]*?(?<!!)\[\**([^]*]+)\**\]\(([^)#]+)\.md\)", re.M)
_CLASSES = [hints.Individuals, hints.Rule, hints.Expr]


def _toctree(links: list[tuple[str, str]], caption: str = "") -> str:
    pages = "\n".join(f"{text} <{page}>" for text, page in links)
    title = f":caption: {caption}\n" * bool(caption)
    return f"\n\n```{{toctree}}\n:hidden:\n{title}\n{pages}\n```\n"


def _contents(readme: str) -> str:
    """Each table of the README whose rows start with a link is a part of the site's contents."""
    parts = re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#+ |\Z)", readme, re.M | re.S)
    return "".join(_toctree(pages, name) for name, text in parts if (pages := _ROW.findall(text)))


def _entry(name: str, thing: object) -> str:
    if inspect.isclass(thing):
        return f".. autoclass:: {name}\n   :members:\n"
    return f".. autofunction:: {name}\n" if inspect.isroutine(thing) else f".. py:data:: {name}\n"


def _docstrings() -> str:
    public = {f"abm.{name}": getattr(abm, name) for name in dir(abm) if name != "plots"}
    parts = {
        "Calls": {k: v for k, v in public.items() if not _is_word(v)},
        "The rule language": {k: v for k, v in public.items() if _is_word(v)},
        "Groups, rules and formulas": {f"abm.hints.{c.__name__}": c for c in _CLASSES},
        "Figures": {f"abm.plots.{name}": getattr(abm.plots, name) for name in abm.plots.__all__},
    }
    return "".join(
        f"\n\n## {title}\n\n````{{eval-rst}}\n" + "\n".join(map(_entry, k, k.values())) + "````\n"
        for title, k in parts.items()
    )


def _is_word(thing: object) -> bool:
    return thing.__module__.startswith("abm.rules")


def _typeset(experiment: str, section: str) -> str | None:
    if section != "equations":
        return None
    return abm.describe(experiment, section=section)._repr_html_()  # type: ignore[attr-defined]


def _add_to_page(app, name: str, source: list[str]) -> None:
    page = filled(source[0], _typeset)
    if name == root_doc:
        page += _contents(page)
    elif name == "docs/gallery":
        page += _toctree(_ROW.findall(page))
    elif name == "docs/notebooks":
        page += _toctree(re.findall(r"\[(.+?)\]\((notebooks/\w+)\.ipynb\)", page))
    elif name == "docs/docstrings":
        page += _docstrings()
    source[0] = page


def _name_the_settings(app, what, name, thing, options, lines: list[str]) -> None:
    lines[:] = ["Keyword Args:" if line.startswith("Settings, which") else line for line in lines]


def _mathml(writer, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script, font or network for it."""
    if isinstance(node, nodes.math):
        writer.body.append(convert(node.astext()))
    else:
        lines = (convert(line, display="block") for line in node.astext().split("\n\n"))
        writer.body.append(f'<div class="equation">{"".join(lines)}</div>')
    raise nodes.SkipNode


def _front_page(app, failure: Exception | None) -> None:
    if not failure:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _add_to_page)
    app.connect("autodoc-process-docstring", _name_the_settings, priority=400)
    app.connect("build-finished", _front_page)
