"""The notebooks run, and the site builds whole."""

import ast
import json
import subprocess
import sys
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

import pytest

import abm
from tests.manual import PAGES, ROOT, unserved

NOTEBOOKS = sorted((ROOT / "docs" / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_what_ends_each_cell(path, tmp_path, monkeypatch):
    """In this process, which spares a kernel's start. The site's build runs them in real ones."""
    monkeypatch.chdir(tmp_path)
    names, shown = {"__name__": "__main__"}, []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        assert not cell.get("outputs"), "Clear the outputs before you commit."
        if cell["cell_type"] == "code":
            code = ast.parse("".join(cell["source"]))
            last = code.body.pop().value if isinstance(code.body[-1], ast.Expr) else None
            with unserved():
                exec(compile(code, path, "exec"), names)
                value = last and eval(compile(ast.Expression(last), path, "eval"), names)
            shown += [getattr(value, way, str)() for way in ("_repr_html_", "_repr_png_")]
    assert len(list(filter(None, shown))) >= 2
    assert not list(tmp_path.iterdir())


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loads = {""}, [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, pairs):
        given = dict(pairs)
        self.ids.add(given.get("id"))
        if address := given.get("href") or given.get("src"):
            (self.links if tag == "a" else self.loads).append(address)


@pytest.mark.slow
def test_the_site_builds_with_no_warning_no_broken_link_and_nothing_from_outside(tmp_path):
    pytest.importorskip("myst_nb")
    site = tmp_path / "site"
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs", ".", site]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1800)
    assert built.returncode == 0, built.stderr
    pages = {path: Page(path) for path in site.rglob("*.html") if "_static" not in path.parts}
    assert len(pages) > len(PAGES) + len(NOTEBOOKS)
    for path, page in pages.items():
        assert not [address for address in page.loads if address.startswith(("http", "//"))]
        for link in map(urlsplit, page.links + page.loads):
            if not link.scheme:
                target = (path.parent / unquote(link.path)).resolve() if link.path else path
                assert target.exists(), (path, link)
                assert not link.fragment or unquote(link.fragment) in pages[target].ids, link
    assert {f"abm.{name}" for name in dir(abm)} - pages[site / "docs/docstrings.html"].ids == {
        "abm.plots"
    }
    assert "<mfrac>" in (site / "docs/models/search-image.html").read_text(encoding="utf-8")
