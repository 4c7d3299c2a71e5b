"""Inputs given for a parameter. Each has one plain form: text that holds all its numbers."""

from __future__ import annotations

import ast
import inspect
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr, as_expr
from abm.rules.formula.table import Table
from abm.rules.language.inputs import Environment, time
from abm.rules.language.law_text import parse_law
from abm.rules.language.parameters import Value, read_number
from abm.rules.language.parsing import parse
from abm.rules.language.schedule import rules_of
from abm.rules.laws.families import LAWS
from abm.rules.laws.law import Law
from abm.rules.model.checks import check_formula
from abm.rules.model.draft import Draft

INPUTS = ("time", "environment", "table")  # the operations that make a formula an input
_TABLE_KEYS = ("table", "x", "y", "origin", "between", "repeat", "sheet", "decimal")
_DRAW_KEYS = ("draw", "every", "correlation")
_EXAMPLES = '{ table = "rain.csv", x = "year", y = "mm" } or { draw = "Gamma(1, 0.3)", every = 1 }'


def _called(make: Callable[..., Any], node: ast.Call, read: Callable[[str, ast.expr], Any]) -> Any:
    try:
        named = {str(keyword.arg): keyword.value for keyword in node.keywords}
        bound = inspect.signature(make).bind(*node.args, **named).arguments
    except TypeError as error:
        raise InputError(f"{make.__name__}(): {error}.") from None
    return make(**{name: read(name, held) for name, held in bound.items()})


@lru_cache(maxsize=256)
def parse_input(model: Draft, text: str) -> Expr:
    """A formula that may also hold time, tables, and environments: new ones, or the model's."""
    taken = {*model.parameters, *model.by_name}
    names = {"time": time, "pi": as_expr(math.pi), **model.environments}

    def word(node: ast.expr, read: Callable[[ast.expr], Expr]) -> Expr | None:
        def argument(name: str, held: ast.expr) -> Any:
            if name == "law":
                return parse_law(ast.unparse(held), list(model.parameters))
            return read(held) if name in ("every", "correlation") else ast.literal_eval(held)

        match node:
            case ast.Call(func=ast.Call(func=ast.Name(id="Table")) as table, args=[x], keywords=[]):
                return _called(Table, table, argument)(read(x))
            case ast.Call(func=ast.Name(id="Environment")):
                return _called(Environment, node, argument)
            case ast.Call(func=ast.Name(id=law)) if law in LAWS:
                raise _bare_law(ast.unparse(node))
        return None

    shorthand = {name: formula for name, formula in names.items() if name not in taken}
    return parse(text, list(model.parameters), model.by_name, shorthand | model.place_words, word)


def _bare_law(law: object) -> InputError:
    return InputError(
        f'a law does not say how often it is drawn. Write {{ draw = "{law}", every = 1 }}, with '
        "every = inf for one draw a replicate."
    )


def formula_of(model: Draft, name: str, value: Value) -> Expr:
    """The formula that a parameter stands for, if it has options or an input."""
    options, text = model.parameters[name].options, str(value)
    return as_expr(options[text]) if text in options else parse_input(model, text)


def within(model: Draft, formulas: Iterable[Expr], values: Mapping[str, Value]) -> Iterator[Expr]:
    """Every part of some formulas, and of those that their parameters stand for."""
    waiting, seen = list(formulas), set()
    while waiting:
        for part in waiting.pop().parts():
            yield part
            name = part.args[0] if part.op in ("parameter", "across") else None
            if name and name not in seen and isinstance(values[name], str):
                seen.add(name)
                waiting.append(formula_of(model, name, values[name]))


def from_entries(
    model: Draft, name: str, entries: Mapping[str, Any], folder: Path = Path()
) -> Expr:
    """A table or an environment, as an experiment file gives it. A path starts from `folder`."""
    given = {str(key).strip().lower(): value for key, value in entries.items()}
    if ("table" in given) == ("draw" in given):
        raise InputError(f"give one input, such as {_EXAMPLES}.")
    known = _TABLE_KEYS if "table" in given else _DRAW_KEYS
    for key in sorted(set(given) - set(known)):
        raise InputError(f"'{key}' is no part of a {known[0]}. {suggest(key, known)}")
    source = given.pop(known[0])
    if known is _DRAW_KEYS:
        law = source if isinstance(source, Law) else parse_law(str(source), list(model.parameters))
        numbers = {k: parse_input(model, v) if isinstance(v, str) else v for k, v in given.items()}
        return Environment(name, law, **numbers)
    if not {"x", "y"} <= set(given):
        raise InputError('name the table\'s two columns, as in x = "year", y = "mm".')
    given |= {key: read_number(given[key]) for key in ("origin", "repeat") if key in given}
    if isinstance(source, str | Path):
        source = folder / Path(source).expanduser()
    return Table.read(source, **given)(time)


def entries_in(value: Any) -> Mapping[str, Any] | None:
    """Those of an input that is written as a table of TOML, also as text on a command line."""
    if not (isinstance(value, str) and value.lstrip().startswith("{")):
        return value if isinstance(value, Mapping) else None
    try:
        return dict(tomllib.loads(f"input = {value.strip()}")["input"])
    except tomllib.TOMLDecodeError:
        raise InputError(f"write it as {_EXAMPLES}.") from None


def as_input(model: Draft, name: str, value: Any) -> Expr | None:
    """The input that a value for a parameter stands for; None if it is meant as a plain value."""
    if (entries := entries_in(value)) is not None:
        return from_entries(model, name, entries)
    if isinstance(value, Law):
        raise _bare_law(value)
    if isinstance(value, Table):
        return value(time)
    if isinstance(value, str):
        words = set(re.findall(r"[^\W\d]\w*|\(", value))
        if words.isdisjoint(("time", "(", *model.environments, *model.parameters)):
            return None
        value = parse_input(model, value)
    # It may also follow another parameter's input, which `resolve_parameters` looks into.
    parts = value.parts() if isinstance(value, Expr) else ()
    return value if any(part.op in (*INPUTS, "parameter") for part in parts) else None


def read_input(model: Draft, name: str, formula: Expr) -> str:
    """The checked plain form of an input for a parameter without options."""
    parameter = model.parameters[name]
    if role := model.steady.get(name):
        raise InputError(
            f"it {role}, so it cannot change during a run. Give a plain value. Only a parameter "
            "that rates, chances and litters alone read can take an input."
        )
    for leaf in formula.leaves():
        choice = leaf.op == "parameter" and leaf.args[0] in model.parameters
        choice = choice and bool(model.parameters[leaf.args[0]].options)
        if choice or leaf.op not in ("number", "parameter", *INPUTS):
            raise InputError(
                f"an input may read time, tables, environments and plain parameters, not '{leaf}'."
            )
    check_formula(model, formula, [], (name,))
    low, high = parameter.range
    for y in formula.args[0].y if formula.op == "table" else ():
        if not low <= y <= high or (parameter.positive and y == low):
            x = formula.args[0].x[formula.args[0].y.index(y)]
            raise InputError(
                f"its table holds {y:g} at x = {x:g}, outside the range from {low:g} to {high:g}."
            )
    law = formula.args[0].law if formula.op == "environment" else None
    if law and all(argument.op == "number" for argument in law.arguments):
        mean = law.map(lambda argument: argument.args[0]).mean
        if not low <= mean <= high:
            raise InputError(f"its mean is {mean:g}, outside the range from {low:g} to {high:g}.")
    return str(formula)


def readers(model: Draft, name: str, values: Mapping[str, Value]) -> set[int]:
    """The steps whose rules read a parameter."""

    def reads(formulas: list[Expr]) -> bool:
        parts = within(model, formulas, values)
        return any(part.op in ("parameter", "across") and part.args[0] == name for part in parts)

    steps = enumerate(model.steps)
    return {i for i, step in steps if reads([f for rule in rules_of(step) for f in rule.formulas])}
