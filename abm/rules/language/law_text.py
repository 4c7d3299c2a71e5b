"""Reads a law typed as text, such as "Gamma(1, 0.3)". As with formulas, the text is never run."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr, evaluate
from abm.rules.language.parsing import LONGEST, parse, syntax
from abm.rules.language.species import Species
from abm.rules.laws.choice import Choice
from abm.rules.laws.families import LAWS
from abm.rules.laws.law import Law


def _call(text: str) -> tuple[type[Law], ast.Call]:
    if len(text) > LONGEST:
        raise InputError(f"a law may have at most {LONGEST} characters.")
    try:
        node = syntax(text)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        node = None
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise InputError("not a law. Write one such as Gamma(1, 0.3).")
    if node.func.id not in LAWS:
        raise InputError(f"unknown law '{node.func.id}'. {suggest(node.func.id, LAWS)}")
    return LAWS[node.func.id], node


def parse_law(
    text: str,
    parameters: Collection[str] = (),
    species: Mapping[str, Species] | None = None,
    shorthand: Mapping[str, Expr] | None = None,
    whole: bool = True,
) -> Law:
    """The law in `text`. Its arguments are read by `parse`, and are numbers where they can be."""

    def argument(node: ast.expr) -> Any:
        try:
            formula = parse(ast.unparse(node), parameters, species or {}, shorthand)
        except RecursionError:
            raise InputError("an argument is nested too deeply.") from None
        plain = all(leaf.op == "number" for leaf in formula.leaves())
        return float(evaluate(formula, float)) if plain else formula

    law, call = _call(text)
    names = [field.name for field in fields(law)]
    given = [*names[: len(call.args)], *(str(keyword.arg) for keyword in call.keywords)]
    nodes = [*call.args, *(keyword.value for keyword in call.keywords)]
    if law is Choice:
        match nodes:
            case [ast.Dict(keys=keys, values=weights)] if all(keys) and given == names:
                return Choice([(argument(k), argument(w)) for k, w in zip(keys, weights) if k])  # noqa: B905
        raise InputError("write it as Choice({value: weight, ...}).")
    if len(nodes) != len(names) or sorted(given) != sorted(names):
        raise InputError(f"write it as {law.__name__}({', '.join(names)}).")
    found = law(**dict(zip(given, map(argument, nodes), strict=True)))
    found.check(whole)
    return found
