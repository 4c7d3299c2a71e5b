"""The HTML in which things show themselves in a notebook.

Every function escapes the text that it is given, and passes `Html` through. Colours are the page's
own, or see-through, so a card suits a light theme as well as a dark one.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

MOST_LINES = 12  # of a list or a table. The rest are counted

_SIGNS = {"agrees": "✓", "finite-size": "≈", "disagrees": "✕", "inconclusive": "?"}
_TINTS = {"agrees": "#009e73", "finite-size": "#2f8fd0", "disagrees": "#d55e00"}
_STYLE = """<style>
.abm-card { max-width: 60em; padding: .3em 0 .3em 1em; line-height: 1.45; white-space: normal; }
div.abm-card.abm-card :is(p, ol, ul, details, table) { margin: .4em 0; text-align: left; }
div.abm-card.abm-card table { border-collapse: collapse; table-layout: auto; color: inherit; }
div.abm-card.abm-card table :is(tr, thead) { background: none; border: 0; }
div.abm-card.abm-card table :is(th, td) {
  padding: .2em 1.2em .2em 0; border: 0; border-bottom: 1px solid #8884; text-align: left;
  font-variant-numeric: tabular-nums; }
div.abm-card.abm-card code { padding: 0; background: none; color: inherit; }
.abm-card summary { cursor: pointer; }
.abm-card math { font-size: 1.15em; }
.abm-soft { opacity: .72; }
.abm-wide { overflow: auto hidden; }
</style>"""


class Html(str):
    """Markup, as against text."""


def join(*parts: object) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(name: str, *parts: object, kind: str = "") -> Html:
    start = f'<{name} class="abm-{kind}">' if kind else f"<{name}>"
    return Html(f"{start}{join(*parts)}</{name}>")


def code(text: object) -> Html:
    return tag("code", text)


def say(*parts: object) -> Html:
    return tag("p", *parts) if any(parts) else Html()


def note(*parts: object) -> Html:
    return tag("p", *parts, kind="soft") if any(parts) else Html()


def facts(named: Mapping[str, object]) -> Html:
    """Names and values on one line."""
    pairs = (join(tag("span", k, kind="soft"), "\u00a0", v, " \u2003") for k, v in named.items())
    return say(*pairs)


def _more(count: int, most: int | None) -> Html:
    return note(f"… and {count - most:,} more.") if most and count > most else Html()


def items(
    lines: Sequence[Any],
    numbered: bool = False,
    most: int | None = MOST_LINES,
    show: Callable[[Any], object] = join,
) -> Html:
    listed = tag("ol" if numbered else "ul", *(tag("li", show(line)) for line in lines[:most]))
    return join(listed, _more(len(lines), most)) if lines else Html()


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], most: int | None = MOST_LINES
) -> Html:
    """Without the columns that are empty. Floats get four digits."""
    cells = [[cell(value) for value in row] for row in rows]
    kept = [i for i in range(len(header)) if any(row[i] for row in cells)]
    head = tag("thead", tag("tr", *(tag("th", header[i]) for i in kept)))
    body = tag("tbody", *(tag("tr", *(tag("td", row[i]) for i in kept)) for row in cells[:most]))
    whole = tag("div", tag("table", head, body), kind="wide")
    return join(whole, _more(len(cells), most)) if cells else Html()


def frame(held: Any, most: int | None = MOST_LINES) -> Html:
    """A pandas table, without its index."""
    shown = table(list(held.columns), held.iloc[:most].itertuples(index=False), most)
    return join(shown, _more(len(held), most))


def cell(value: object) -> Html:
    if value is None or value != value:
        return Html()
    if isinstance(value, float):
        return join(f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}")
    return join(value)


def interval(value: float, low: float, high: float) -> str:
    """Empty where there is no value. An end that is not known is a question mark."""
    ends = " to ".join(f"{end:.3g}" if end == end else "?" for end in (low, high))
    return f"{value:.3g} ({ends})" if value == value else ""


def folded(summary: str, *parts: object, opened: bool = False) -> Html:
    inside = join(tag("summary", summary), *parts)
    return Html(f"<details{' open' * opened}>{inside}</details>" if any(parts) else "")


def judged(verdict: str, reason: str) -> Html:
    tint = _TINTS.get(verdict, "inherit")
    word = Html(f'<strong style="color:{tint}">{join(_SIGNS[verdict], " ", verdict)}</strong>')
    return say(word, "\u2002", reason.replace(" %", "\u00a0%"))


def card(title: str, *parts: object, verdict: str = "") -> str:
    """Its classes keep MathJax from reading a user's dollar signs as mathematics."""
    edge = f"border-left:4px solid {_TINTS.get(verdict, '#8886')}"
    start = f'<div class="abm-card tex2jax_ignore mathjax_ignore" style="{edge}">'
    return f"{_STYLE}{start}{join(say(title and tag('strong', title)), *parts)}</div>"
