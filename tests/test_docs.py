"""The manual is true: its blocks run, its links resolve, and its generated parts are current."""

import re
import runpy
import shutil
from urllib.parse import unquote, urlsplit

import pytest

from abm.models import NAMES
from tests.manual import PAGES, ROOT, Reader, blocks, tokens

filled = runpy.run_path(str(ROOT / "docs" / "fill.py"))["filled"]
SLOW_PAGES = [page for page in PAGES if any("slow" in block.marks for block in blocks(page))]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    for folder in ("runs", "analysis", "docs"):
        left_out = shutil.ignore_patterns("out", "__pycache__", "*.png", "*.gif")
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=left_out)
    monkeypatch.chdir(tmp_path)


def read_through(page, slow):
    reader = Reader(page)
    for block in blocks(page):
        if slow or "slow" not in block.marks:
            try:
                reader.follow(block)
            except Exception as error:
                error.add_note(f"In the block at line {block.line} of {page.name}")
                raise


def links(page):
    for token in tokens(page):
        for part in (token, *(token.children or ())):
            yield from filter(None, (part.attrGet("href"), part.attrGet("src")))
            if part.type.startswith("html"):
                yield from re.findall(r'(?:href|src)="(.*?)"', part.content)


def anchors(page):
    """As GitHub makes them from headings."""
    found = tokens(page)
    titles = (found[i + 1].content for i, token in enumerate(found) if token.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def target(page, link):
    path = unquote(urlsplit(link).path)
    return (page.parent / path).resolve() if path else page


def broken_links(page):
    local = (link for link in links(page) if not urlsplit(link).scheme)
    return [
        link
        for link in local
        if not target(page, link).exists()
        or ("#" in link and unquote(urlsplit(link).fragment) not in anchors(target(page, link)))
    ]


@each(PAGES)
def test_quick_blocks_run(page):
    read_through(page, slow=False)


@pytest.mark.slow
@each(SLOW_PAGES)
def test_all_blocks_run(page):
    read_through(page, slow=True)


@each(PAGES)
def test_links_and_images_resolve(page):
    assert broken_links(page) == []


@each([page for page in PAGES if "<!-- describe:" in page.read_text(encoding="utf-8")])
def test_generated_parts_are_current(page):
    text = page.read_text(encoding="utf-8")
    assert filled(text) == text, "Run: python docs/fill.py"


@pytest.mark.parametrize("name", NAMES)
def test_each_model_has_a_page_with_its_generated_parameters(name):
    text = (ROOT / "docs" / "models" / f"{name}.md").read_text(encoding="utf-8")
    assert f"<!-- describe: {name} parameters -->" in text


def test_every_page_and_figure_is_linked_to():
    linked = {target(page, link) for page in PAGES for link in links(page)} | {PAGES[0]}
    present = [*PAGES, *(ROOT / "docs" / "figures").glob("*.*")]
    assert [path.name for path in present if path.resolve() not in linked] == []


@pytest.mark.parametrize(
    "block",
    [
        "```python\nimport abm\nabm.load_model('brood')\n```",
        "```sh\nabm describe broods --sett fecundity=2\n```",
        "```sh\nabm list  # exits 2\n```",
        "```sh\nabm view broods --set fecundity=-1\n```",
        "```sh\nmake dinner\n```",
        "```sh\npip install '.[veiw]'\n```",
        "```sh\npython analysis/community.py --quickest\n```",
        "```toml\nmodel = 'broods'\nsizes = 3\n```",
        "```bash\nabm list\n```",
        "<!-- needs: a cluster -->\n```python\nabm.run(\n```",
        "<!-- file: docs/fill.py -->\n```python\npass\n```",
    ],
    ids=range(11),
)
def test_a_wrong_block_is_caught(block, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(block)
    with pytest.raises((AssertionError, ValueError, SyntaxError)):
        read_through(page, slow=False)


def test_a_broken_link_and_a_stale_table_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`\n\n[fine](#a-b) [lost](#c) ![gone](none.png) [fine](docs/fill.py)")
    assert broken_links(page) == ["#c", "none.png"]
    stale = "<!-- describe: broods parameters -->\nold\n<!-- end describe -->\n"
    assert "old\n" not in filled(stale)
    assert "| `fecundity` | ρ | 15 |" in filled(stale)
