"""Mathematics written three ways at once: as plain text, as LaTeX and as MathML."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape

_LETTERS = (
    "alpha α beta β gamma γ delta δ epsilon ϵ varepsilon ε zeta ζ eta η theta θ vartheta ϑ iota ι "
    "kappa κ lambda λ mu μ nu ν xi ξ pi π rho ρ sigma σ tau τ upsilon υ phi ϕ varphi φ chi χ psi ψ "
    "omega ω Gamma Γ Delta Δ Theta Θ Lambda Λ Xi Ξ Pi Π Sigma Σ Phi Φ Psi Ψ Omega Ω ell ℓ"
)
GREEK = dict(re.findall(r"(\w+) (\w)", _LETTERS))
_ACCENTS = {"bar": "\u0304", "hat": "\u0302", "tilde": "\u0303", "dot": "\u0307"}
_COMMANDS = {letter: f"\\{name}" for name, letter in GREEK.items()} | {
    "×": r"\times", "−": "-", "≤": r"\le", "≥": r"\ge", "∞": r"\infty", "∂": r"\partial",
    "<": "<", ">": ">", "′": "'", "→": r"\to", "≠": r"\ne",
}  # fmt: skip
_SUBSCRIPTS = str.maketrans("0123456789+-", "₀₁₂₃₄₅₆₇₈₉₊₋")
_SUPERSCRIPTS = str.maketrans("0123456789+-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻")
_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "|": r"\textbar{}", "[": "{[}", "]": "{]}", "\n": " ", "\r": " ",
    **{sign: rf"\ensuremath{{{command}}}" for sign, command in _COMMANDS.items()},
    **{chr(low): rf"\textsubscript{{{chr(plain)}}}" for plain, low in _SUBSCRIPTS.items()},
    **{chr(high): rf"\textsuperscript{{{chr(plain)}}}" for plain, high in _SUPERSCRIPTS.items()},
}  # fmt: skip


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    text = "".join(_ESCAPES.get(character, character) for character in text)
    for name, mark in _ACCENTS.items():  # each follows the letter, or Greek letter, that it is on
        letter = rf"(\\ensuremath\{{\\\w+\}}|[A-Za-z]){mark}"
        text = re.sub(letter, rf"\\ensuremath{{\\{name}{{\1}}}}", text)
    return text


@dataclass(frozen=True)
class Math:
    text: str = ""
    latex: str = ""
    mathml: str = ""

    def __add__(self, other: Math) -> Math:
        latex = f"{self.latex} {other.latex}".strip()
        return Math(self.text + other.text, latex, self.mathml + other.mathml)

    def join(self, parts: Iterable[Math]) -> Math:
        first, *rest = parts
        return sum((self + part for part in rest), first)

    def reading(self, text: str) -> Math:
        """The same, with other plain text."""
        return replace(self, text=text)

    @property
    def row(self) -> str:
        return f"<mrow>{self.mathml}</mrow>"

    @property
    def width(self) -> int:
        """Roughly how many characters it shows when typeset."""
        return len(re.sub("<[^>]*>", "", self.mathml))


def sign(shown: str, text: str | None = None) -> Math:
    text = f" {shown} " if text is None else text
    return Math(text, _COMMANDS.get(shown, shown), f"<mo>{escape(shown)}</mo>")


def words(text: str) -> Math:
    spaced = escape(text).replace(" ", "&#160;")
    return Math(text, rf"\text{{{latex_text(text)}}}", f"<mtext>{spaced}</mtext>")


def token(text: str) -> Math:
    """A number, a letter, which may be Greek or carry an accent, or else a word."""
    if re.fullmatch(r"[0-9.]+", text):
        return Math(text, text, f"<mn>{text}</mn>")
    if text in ("+", "-", "*"):
        return sign(text.replace("-", "−"), text)
    for name, mark in _ACCENTS.items():
        if text[1:] == mark:
            return Math(text, rf"\{name}{{{token(text[0]).latex}}}", f"<mi>{escape(text)}</mi>")
    if text in _COMMANDS or re.fullmatch("[A-Za-z]", text):
        return Math(text, _COMMANDS.get(text, text), f"<mi>{escape(text)}</mi>")
    return words(text)


def bracketed(inner: Math, tall: bool = False) -> Math:
    left, right = (r"\left(", r"\right)") if tall else "()"
    fence = "<mo>{}</mo>" if tall else '<mo stretchy="false">{}</mo>'
    mathml = f"<mrow>{fence.format('(')}{inner.mathml}{fence.format(')')}</mrow>"
    return Math(f"({inner.text})", f"{left}{inner.latex}{right}", mathml)


def fraction(top: Math, bottom: Math) -> Math:
    latex = rf"\frac{{{top.latex}}}{{{bottom.latex}}}"
    return Math(f"{top.text}/{bottom.text}", latex, f"<mfrac>{top.row}{bottom.row}</mfrac>")


def scripted(base: Math, below: Math | None = None, above: Math | None = None) -> Math:
    """`base` with a subscript and a superscript. Its plain text is left for the caller."""
    scripts = {mark: part for mark, part in (("_", below), ("^", above)) if part is not None}
    if not scripts:
        return base
    tag = "m" + "sub" * ("_" in scripts) + "sup" * ("^" in scripts)
    latex = f"{{{base.latex}}}" if re.search(r"[_^']", base.latex) else base.latex
    latex += "".join(f"{mark}{{{part.latex}}}" for mark, part in scripts.items())
    mathml = f"<{tag}>{base.row}{''.join(part.row for part in scripts.values())}</{tag}>"
    return Math(base.text, latex, mathml)


def table(rows: Iterable[Sequence[Math]]) -> str:
    """Left-aligned rows, in MathML."""
    cell = '<mtd columnalign="left" style="text-align:left;padding:0.2em">{}</mtd>'
    cells = ("".join(cell.format(part.row) for part in row) for row in rows)
    return f'<mtable displaystyle="true">{"".join(f"<mtr>{row}</mtr>" for row in cells)}</mtable>'


@dataclass(frozen=True)
class Glyph:
    """A symbol, such as a Greek letter with subscripts and a superscript."""

    base: str
    below: tuple[str, ...] = ()
    above: str = ""

    def under(self, *labels: str) -> Glyph:
        return replace(self, below=(*self.below, *labels))

    def typeset(self, *indices: Math) -> Math:
        below = [*map(token, self.below), *indices]
        subscript = sign(",").join(below) if below else None
        above = token(self.above) if self.above else None
        return scripted(token(self.base), subscript, above).reading(str(self))

    def __str__(self) -> str:
        below, above = ",".join(self.below), self.above
        below = below.translate(_SUBSCRIPTS) if below.strip("0123456789+-") == "" else f"_{below}"
        above = above.translate(_SUPERSCRIPTS) if not above.strip("0123456789+-*") else f"^{above}"
        return self.base + below + above


def read_symbol(latex: str, name: str) -> Glyph:
    """The glyph that some LaTeX spells. Where it is more than a plain symbol, `name` serves."""
    text = re.sub(r"\\([A-Za-z]+) *", lambda m: GREEK.get(m[1], m[0].strip()), latex.strip())
    text = re.sub(r"\\(?:mathrm|text)\{(\w+)\}", r"\1", text)
    text = re.sub(r"\\(bar|hat|tilde|dot)\{(\w)\}", lambda m: m[2] + _ACCENTS[m[1]], text)
    script = r"([_^])(?:\{([\w+*,-]+)\}|([^\W_]|[+*-]))"
    found = re.fullmatch(rf"([^\W_]+[\u0300-\u036f]?)((?:{script}){{0,2}})", text)
    if not found:
        return Glyph(name)
    scripts = {mark: long or short for mark, long, short in re.findall(script, found[2])}
    below = tuple(filter(None, scripts.get("_", "").split(",")))
    return Glyph(found[1], below, scripts.get("^", ""))
