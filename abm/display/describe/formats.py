"""A description as a list of passages, and its plain text, Markdown, LaTeX and HTML."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from abm import cards
from abm.display.describe.equations import Block, Equation
from abm.display.describe.notation import Math, latex_text

WIDTH = 100
_LONG_TERM = 240  # characters of LaTeX
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,array,graphicx,longtable}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\begin{document}
\raggedright"""


class Code(str):
    """A name or a value that a user types."""


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Items:
    lines: Sequence[str]
    numbered: bool = False


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str | Math]]

    def columns(self) -> list[list[str | Math]]:
        """Each column under its title, but for those that are empty."""
        columns = zip(self.header, *self.rows, strict=True)
        return [list(column) for column in columns if any(map(_plain, column[1:]))]


Passage = Heading | Items | TextTable | Block | str


def _plain(cell: str | Math) -> str:
    return cell.text if isinstance(cell, Math) else cell


def _shares(columns: list[list[str | Math]], room: int) -> list[int]:
    """Widths for the columns of a table. The widest give way first, and no word is split."""
    texts = [list(map(_plain, column)) for column in columns]
    widths = [max(map(len, column)) for column in texts]
    least = [max(len(word) for cell in column for word in cell.split()) for column in texts]
    while sum(widths) > room and widths != least:
        widths[max((width, i) for i, width in enumerate(widths) if width > least[i])[1]] -= 1
    return widths


def _filled(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _text_equation(line: Equation, indent: str) -> str:
    start = f"{indent}{line.left.text} = "
    roomy = all(len(start + term.text) <= WIDTH for term in line.terms)
    hanging = " " * len(start) if roomy else indent + "    "
    rows = [row.text.strip() for row in line.rows(lambda row: len(hanging + row.text) <= WIDTH)]
    rows[-1] += f"    for {line.scope}" if line.scope else ""
    first = [_filled(rows.pop(0), start, hanging)] if roomy else [start.rstrip()]
    return "\n".join([*first, *(_filled(row, hanging, hanging + "    ") for row in rows)])


def _text_table(table: TextTable) -> Iterator[str]:
    columns = table.columns()
    widths = _shares(columns, WIDTH - 2 * len(columns))
    for row in zip(*columns, strict=True):
        cells = [textwrap.wrap(_plain(cell), w) for cell, w in zip(row, widths, strict=True)]
        for line in range(max(map(len, cells))):
            parts = (
                "".join(c[line : line + 1]).ljust(w) for c, w in zip(cells, widths, strict=True)
            )
            yield "  " + "  ".join(parts).rstrip()


def as_text(passage: Passage) -> str:
    match passage:
        case Heading(text, level):
            return f"{text}\n{'=-'[level - 1] * len(text)}" if level < 3 else f"{text}:"
        case Items(lines, numbered):
            marks = [f"{n:>3}. " if numbered else "  - " for n in range(1, len(lines) + 1)]
            return "\n".join(_filled(x, m, " " * len(m)) for x, m in zip(lines, marks, strict=True))
        case TextTable():
            return "\n".join(_text_table(passage))
        case Block(heading, equations):
            return "\n".join([f"{heading}:", *(_text_equation(line, "  ") for line in equations)])
    return _filled(passage)


def _markdown(cell: str | Math) -> str:
    text = " ".join(_plain(cell).split())
    if isinstance(cell, Code) and text and not re.search("[`|]", text):
        return f"`{text}`"
    # An underscore inside a word, and a star or angle between spaces, mean nothing to Markdown.
    special = r"[\\`|$~&]|\](?=[(:\[])|^[#>+-]|<(?! )|\*(?! )|(?<! )\*|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(special, lambda found: f"\\{found[0]}", text)


def as_markdown(passage: Passage) -> str:
    match passage:
        case Heading(text, level):
            return f"{'#' * level} {_markdown(text)}" if level < 3 else f"**{_markdown(text)}**"
        case Items(lines, numbered):
            marks = [f"{n}." if numbered else "-" for n in range(1, len(lines) + 1)]
            return "\n".join(f"{m} {_markdown(x)}" for x, m in zip(lines, marks, strict=True))
        case TextTable():
            header, *rows = (list(map(_markdown, r)) for r in zip(*passage.columns(), strict=True))
            return "\n".join(f"| {' | '.join(r)} |" for r in (header, ["---"] * len(header), *rows))
        case Block(heading, equations):
            body = "\n".join(_text_equation(line, "") for line in equations)
            return f"{_markdown(heading)}:\n\n```text\n{body}\n```"
    return _markdown(passage)


def _latex(cell: str | Math) -> str:
    if isinstance(cell, Math):
        return f"${cell.latex}$" if cell.text else ""
    return re.sub(r"(?<![\w.])'(?=\w)", "`", latex_text(cell))


def _environment(name: str, lines: Sequence[str], argument: str = "") -> str:
    return "\n".join([rf"\begin{{{name}}}{argument}", *lines, rf"\end{{{name}}}"])


def _latex_table(table: TextTable) -> str:
    columns = table.columns()
    widths = [width + 3 for width in _shares(columns, WIDTH - 3 * len(columns))]
    column = r">{{\raggedright\arraybackslash}}p{{\dimexpr {:.3f}\linewidth-2\tabcolsep}}"
    layout = "".join(column.format(width / max(sum(widths), WIDTH) - 0.001) for width in widths)
    header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in zip(*columns, strict=True))
    lines = [header + r" \hline", *rows]
    return "{\\small\n" + _environment("longtable", lines, f"[l]{{{layout}}}") + "}"


def _shrunk(equations: str) -> str:
    """With any one term that may be too long for a line scaled down, if it is."""
    room = r"\ifdim\width>0.8\linewidth 0.8\linewidth\else\width\fi"
    lines = []
    for line in equations.split(" \\\\\n"):
        left, _, right = line.partition("&")
        box = rf"{left}&\resizebox{{{room}}}{{!}}{{$\displaystyle{{}}{right}$}}"
        lines.append(box if len(right) > _LONG_TERM else line)
    return " \\\\\n".join(lines)


def as_latex(passage: Passage) -> str:
    match passage:
        case Heading(text, level):
            return rf"\{'sub' * (level - 1)}section*{{{_latex(text)}}}"
        case Items(lines, numbered):
            items = [rf"\item {_latex(line)}" for line in lines]
            return _environment("enumerate" if numbered else "itemize", items)
        case TextTable():
            return _latex_table(passage)
        case Block(heading, equations):
            rows = (
                e.latex + (rf", \qquad {e.typeset_scope.latex}" if e.typeset_scope else "")
                for e in equations
            )
            return f"{_latex(heading)}:\n" + _environment("align*", [_shrunk(" \\\\\n".join(rows))])
    return _latex(passage)


def latex_document(body: str) -> str:
    return f"{_PREAMBLE}\n\n{body}\n\n\\end{{document}}"


def _html(cell: str | Math) -> cards.Html:
    if isinstance(cell, Math):
        return cards.Html(f"<math>{cell.mathml}</math>" if cell.text else "")
    return cards.code(cell) if isinstance(cell, Code) and cell else cards.join(cell)


def as_html(passage: Passage) -> cards.Html:
    match passage:
        case Heading(text, level):
            return cards.say(cards.tag("strong" if level < 3 else "em", text))
        case Items(lines, numbered):
            return cards.items(lines, numbered, most=None, show=_html)
        case TextTable(header, rows):
            return cards.table(header, (list(map(_html, row)) for row in rows), most=None)
        case Block(heading, equations):
            typeset = (
                cards.tag(
                    "p", cards.Html(e.mathml), e.scope and f"\u2003for {e.scope}", kind="wide"
                )
                for e in equations
            )
            return cards.join(cards.say(f"{heading}:"), *typeset)
    return cards.say(passage)
