"""Reads a formula typed as text. The text is walked as a syntax tree and never run."""

import ast
import math
from collections.abc import Callable, Collection, Mapping

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr, as_expr, call
from abm.rules.formula.operations import FUNCTIONS
from abm.rules.language.species import Group, Species, reading

LONGEST = 5000
_LONGEST_WITH_TABLES = 10_000_000
Read = Callable[[ast.expr], Expr]
_SPELLINGS = str.maketrans({"^": "**", "\u2212": "-", "\u00d7": "*", "\xa0": " ", "\u202f": " "})
_SIGNS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "**",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.BitAnd: "&", ast.BitOr: "|", ast.USub: "neg", ast.Invert: "~",
}  # fmt: skip


def syntax(text: str) -> ast.expr:
    """The tree of a formula or a law, also as a word processor spells it."""
    return ast.parse(text.translate(_SPELLINGS).strip(), mode="eval").body


def parse(
    text: str,
    parameters: Collection[str],
    species: Mapping[str, Species],
    shorthand: Mapping[str, Expr] | None = None,
    word: Callable[[ast.expr, Read], Expr | None] | None = None,
) -> Expr:
    """The formula in `text`, where a species or state stands for its density.

    `word` reads any further kinds of call, and gives None for the others.
    """
    names = {name: Expr("parameter", (name,)) for name in parameters} | dict(shorthand or {})

    def group(node: ast.expr) -> Group:
        match node:
            case ast.Name(id=name) if name in species:
                return species[name].everyone
            case ast.Name(id=name):
                raise InputError(f"unknown name '{name}'. {suggest(name, [*names, *species])}")
            case ast.Attribute(value=owner, attr=label):
                return group(owner).narrowed(label)
            case ast.BinOp(left=left, op=ast.BitOr(), right=right):
                return group(left) | group(right)
        raise InputError(
            f"cannot read '{ast.unparse(node)}'. A formula holds numbers, parameters, species, "
            f"+ - * / % **, comparisons joined by & and |, and {', '.join(FUNCTIONS)}, abs."
        )

    def read(node: ast.expr) -> Expr:
        if word and (found := word(node, read)) is not None:
            return found
        match node:
            case ast.Constant(value=int() | float() as number):
                return as_expr(number)
            case ast.Name(id="inf"):
                return as_expr(math.inf)
            case ast.Name(id=name) if name in names:
                return names[name]
            case ast.Attribute(value=owner, attr="age" | "partner_age" | "density" as attribute):
                return getattr(group(owner), attribute)
            case ast.Attribute(value=ast.Name(id="land")) | ast.Subscript(ast.Name(id="land")) if (
                layers := [name for name in names if name.startswith(("land.", "land["))]
            ):
                if (name := ast.unparse(node)) not in layers:
                    raise InputError(f"there is no {name}. {suggest(name, layers)}")
                return names[name]
            case ast.Attribute(value=owner, attr=attribute):
                if (found := reading(group(owner), attribute)) is not None:
                    return found
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _SIGNS:
                return call(_SIGNS[type(sign)], read(operand))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return read(operand)
            case ast.BinOp(op=ast.BitOr()) if not any(
                isinstance(n, ast.Compare) for n in ast.walk(node)
            ):
                return group(node).density
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SIGNS:
                return call(_SIGNS[type(op)], read(left), read(right))
            case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test) in _SIGNS:
                return call(_SIGNS[type(test)], read(left), read(right))
            case ast.Call(func=ast.Name(id="total"), args=[members, weight], keywords=[]):
                return group(members).total(read(weight))
            case ast.Call(func=ast.Name(id="across"), args=[listed, members], keywords=[]):
                return read(listed).across(group(members))
            case ast.Call(func=ast.Name(id="abs"), args=[operand], keywords=[]):
                return abs(read(operand))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name in FUNCTIONS and FUNCTIONS[name].arity == len(arguments):
                    return call(name, *map(read, arguments))
        return group(node).density

    if len(text) > (_LONGEST_WITH_TABLES if word and "Table(" in text else LONGEST):
        raise InputError(f"a formula may have at most {LONGEST} characters.")
    try:
        return read(syntax(text))
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, OverflowError, MemoryError):
        raise InputError("not a formula. Write one such as 1 / (1 + 2 * x).") from None
