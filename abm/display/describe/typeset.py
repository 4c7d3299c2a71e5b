"""Writes a formula as a reader expects it: gains before losses, parameters before densities."""

from __future__ import annotations

from collections.abc import Mapping

import sympy
from sympy.core.function import AppliedUndef

from abm.display.describe import notation as write
from abm.display.describe.notation import Math, bracketed, scripted, sign, token, words
from abm.display.describe.spelling import DENSITY, FORMULA, OPERATOR, Accumulation, Name, Sum
from abm.rules.formula.symbolic import Call, name_of, nodes
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME

CLASS, SUMMED_CLASS = sympy.symbols("k j", integer=True)
_TIMES = Math(" * ", r"\,", '<mspace width="0.17em"></mspace>')
_COMMA = sign(",", ", ")
_SIGNS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "*": "×", "-": "−", "**": "^"}
_MIRRORED = str.maketrans("<>", "><")
_JOINTS = {"&": " and ", "|": " or "}
_FUNCTIONS = {"minimum": "min", "maximum": "max", "absolute": "abs", "remainder": "mod"}


class Typesetter:
    def __init__(self, names: Mapping[str, Name]) -> None:
        self.names, self._written = names, dict[sympy.Expr, Math]()
        self._listed = {key: (name.kind, at) for at, (key, name) in enumerate(names.items())}
        # Age is `a` and year classes are `k` and `j`, unless the model has taken those letters.
        taken = {str(name.glyph) for name in names.values()}
        age = token("a") if "a" not in taken else words("age")
        self.variables = {
            AGE: age.reading("age"),
            PARTNER_AGE: (age + sign("′")).reading("other_age"),
            TIME: (token("t") if "t" not in taken else words("time")).reading("time"),
            CLASS: token("k" if "k" not in taken else "i"),
            SUMMED_CLASS: token("j"),
            sympy.oo: sign("∞", "inf"),
            sympy.E: token("e").reading("exp(1)"),
        }

    def __call__(self, node: sympy.Expr) -> Math:
        if node not in self._written:
            self._written[node] = Math().join(self._terms(node))
        return self._written[node]

    def terms(self, node: sympy.Expr) -> list[Math]:
        """The terms of a sum, each with its sign."""
        # From the inside out, so that a deep formula needs no deep recursion.
        for part in reversed([part for part in nodes(node) if isinstance(part, Call)]):
            for operand in part.args:
                self(operand)
        return self._terms(node)

    def _terms(self, node: sympy.Expr) -> list[Math]:
        ordered = sorted(sympy.Add.make_args(node), key=self._term_order)
        written = []
        for position, term in enumerate(ordered):
            if _negative(term):
                minus = sign("−", " - " if position else "-")
                written.append(minus + self._product(-term))
            else:
                written.append(sign("+") + self._product(term) if position else self._product(term))
        return written

    def _term_order(self, term: sympy.Expr) -> tuple:
        places = self._places(term)
        return (_negative(term), not term.is_Number, places, term.sort_key())

    def _places(self, node: sympy.Expr) -> list[int]:
        """Where the model lists the densities in a formula, or failing those its other names."""
        found = {atom.name for atom in node.atoms(sympy.Symbol, AppliedUndef)}
        places = sorted(
            (self._listed[key] for key in found if key in self._listed), key=lambda p: p[1]
        )
        return [at for kind, at in places if kind == DENSITY] or [
            at - len(self.names) for _, at in places
        ]

    def _factor_order(self, factor: sympy.Expr) -> tuple:
        base = factor.as_base_exp()[0]
        if factor.is_Number:
            kind = -1.0
        elif isinstance(base, Accumulation) or name_of(base) == "choose":
            kind = OPERATOR + 1 + isinstance(base, Accumulation)
        else:
            name = self.names.get(getattr(base, "name", ""))
            kind = name.kind if name else FORMULA - 0.5
        return (kind, self._places(factor), factor.sort_key())

    def _product(self, node: sympy.Expr) -> Math:
        top, bottom = [], []
        for factor in sorted(sympy.Mul.make_args(node), key=self._factor_order):
            if factor.is_Rational and _as_fraction(factor):
                top += [sympy.Integer(factor.p)] * (factor.p != 1)
                bottom.append(sympy.Integer(factor.q))
            elif factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
                bottom.append(factor.base**-factor.exp)
            else:
                top.append(factor)
        if not bottom:
            return self._factors(top)
        plain = f"{self._factors(top).text} / "
        plain += (
            self._factors(bottom).text if len(bottom) == 1 else f"({self._factors(bottom).text})"
        )
        above, below = (self(f[0]) if len(f) == 1 else self._factors(f) for f in (top, bottom))
        return write.fraction(above, below).reading(plain)

    def _factors(self, factors: list[sympy.Expr]) -> Math:
        written = (self._enclosed(f) if f.is_Add or f.is_Mul else self._single(f) for f in factors)
        return _TIMES.join(written) if factors else token("1")

    def _enclosed(self, node: sympy.Expr) -> Math:
        return _around(self(node))

    def _single(self, node: sympy.Expr) -> Math:
        if node in self.variables:
            return self.variables[node]
        if node.is_Number:
            return _number(float(node))
        if node.is_Symbol or isinstance(node, AppliedUndef):
            return self._name(self.names[node.name], node.args)
        if node.is_Pow:
            return self._power(node.base, node.exp)
        if isinstance(node, Accumulation):
            return self._accumulated(node)
        name = name_of(node) or type(node).__name__
        if name == "power":
            return self._power(*node.args)
        if name == "choose":
            return self._cases(node)
        if isinstance(node, Call) and node.operation.condition:
            return _around(self._test(node))
        if isinstance(node, Call) and node.operation.binding and name not in _FUNCTIONS:
            word = node.operation.word  # arithmetic with infinity, which SymPy was not given
            return _around(
                sign(_SIGNS.get(word, word), f" {word} ").join(map(self._enclosed, node.args))
            )
        name = _FUNCTIONS.get(name, name)
        operator = Math(name, rf"\operatorname{{{name}}}", f"<mi>{name}</mi>")
        return operator + _around(_COMMA.join(map(self, node.args)))

    def _name(self, name: Name, arguments: tuple[sympy.Expr, ...]) -> Math:
        if name.cycle is None:
            plain = name.glyph.typeset().reading(name.text)
            parts = list(map(self, arguments))
            if (name.text, name.kind) == ("Choice", OPERATOR):
                parts = [
                    v + sign(":", ": ") + w for v, w in zip(parts[::2], parts[1::2], strict=True)
                ]
            return plain + _around(_COMMA.join(parts)) if parts else plain
        index, *traits = arguments
        if traits:
            return self._name(name, (index,)) + bracketed(_COMMA.join(map(self, traits)))
        if index == name.cycle:
            return name.glyph.under("adult").typeset().reading(f"{name.text}.adult")
        if index.is_number:
            return name.glyph.typeset(token(str(index))).reading(f"{name.text}.age{index}")
        shift, variable = index.as_coeff_Add()
        written = self(variable)
        if shift:
            written += (sign("+", "+") if shift > 0 else sign("−", "-")) + self(abs(shift))
        return name.glyph.typeset(written).reading(f"{name.text}[{written.text}]")

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> Math:
        if exponent == sympy.S.Half:
            inner = self(base)
            root = rf"\sqrt{{{inner.latex}}}"
            return Math(f"sqrt({inner.text})", root, f"<msqrt>{inner.row}</msqrt>")
        below = self(base) if _simple(base) else self._enclosed(base)
        above = self(exponent)
        plain = above.text if _simple(exponent) else f"({above.text})"
        return scripted(below, None, above).reading(f"{below.text}^{plain}")

    def _accumulated(self, node: sympy.Expr) -> Math:
        body, variable, low, high = node.args[0], *map(self, node.args[1:])
        written = self._enclosed(body) if body.is_Add else self(body)
        plain = f"({self(body).text}, {variable.text} from {low.text} to {high.text})"
        if isinstance(node, Sum):
            start = variable + sign("=") + low
            mathml = f"<munderover><mo>∑</mo>{start.row}{high.row}</munderover>"
            operator = Math("", rf"\sum_{{{start.latex}}}^{{{high.latex}}}", mathml)
            return (operator + written).reading(f"sum{plain}")
        operator = scripted(Math("", r"\int", "<mo>∫</mo>"), low, high)
        return (operator + written + _TIMES + token("d") + variable).reading(f"integral{plain}")

    def _test(self, test: sympy.Expr) -> Math:
        if not isinstance(test, Call):
            return self(test)
        word, sides = test.operation.word, test.args
        if word == "~":
            return words("not ") + bracketed(self._test(*sides))
        if word in _JOINTS:
            return bracketed(words(_JOINTS[word]).join(map(self._test, sides)))
        if sides[1].has(AGE) and not sides[0].has(AGE):
            word, sides = word.translate(_MIRRORED), sides[::-1]
        return sign(_SIGNS.get(word, word), f" {word} ").join(map(self, sides))

    def _cases(self, node: sympy.Expr) -> Math:
        rows = []
        while name_of(node) == "choose":
            test, value, node = node.args
            rows.append((self(value), words("if ") + self._test(test)))
        rows.append((self(node), words("otherwise")))
        plain = ", else ".join(f"{value.text} {test.text}" for value, test in rows)
        plain = plain.removesuffix(" otherwise")
        latex = r" \\ ".join(f"{value.latex} & {test.latex}" for value, test in rows)
        mathml = f"<mrow><mo>{{</mo>{write.table(rows)}</mrow>"
        return Math(f"({plain})", rf"\begin{{cases}} {latex} \end{{cases}}", mathml)


def _around(inner: Math) -> Math:
    return bracketed(
        inner, tall=any(mark in inner.mathml for mark in ("mfrac", "mtable", "∫", "∑"))
    )


def _negative(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul(rational=False)[0].is_extended_negative)


def _simple(node: sympy.Expr) -> bool:
    return node.is_Symbol or isinstance(node, AppliedUndef) or (node.is_Integer and node >= 0)


def _as_fraction(number: sympy.Rational) -> bool:
    """Whether it reads better as a fraction than as a decimal."""
    return number.q == 2 == number.p + 1 or (number.q > 1 and 10**400 % number.q != 0)


def _number(value: float) -> Math:
    plain = repr(value).removesuffix(".0")
    digits, _, power = plain.partition("e")
    if not power:
        return token(digits)
    exponent = sign("−") + token(str(-int(power))) if int(power) < 0 else token(str(int(power)))
    return (token(digits) + sign("×") + scripted(token("10"), None, exponent)).reading(plain)
