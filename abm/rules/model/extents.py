"""Checks the extent of a grid and the values of traits, once the parameters have their values."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from abm.errors import InputError
from abm.rules.formula.expressions import Expr, evaluate
from abm.rules.language.clauses import Given
from abm.rules.language.grid import Grid
from abm.rules.language.parameters import Value
from abm.rules.language.schedule import rules_of
from abm.rules.language.species import Species
from abm.rules.language.traits import SLACK, Trait
from abm.rules.language.words import cite
from abm.rules.laws.law import Law
from abm.rules.model.checks import blame
from abm.rules.model.draft import Draft
from abm.rules.model.values import check_steady, constant, numeric_law, stated

MOST_STEPS = 1e9  # of a trait, beyond which rounding errors would move a value off its step
_TRIED = 1001  # values at which a change is tried


def check_extents(model: Draft, values: Mapping[str, Value]) -> None:
    if isinstance(model.space, Grid):
        check_steady(model.space.formulas, values, "the extent of the grid")
        model.space.check_extent(*(constant(side, values) for side in model.space.formulas))
    for key, trait in model.traits.items():
        with blame(f"The trait {'.'.join(key)}"):
            _check_trait(trait, values)
    for step in model.steps if model.traits else ():
        for number, rule in enumerate(rules_of(step), 1):
            given = [(rule.subject.species, *change) for change in rule.changes]
            given += [(each.group.species, *c) for each in rule.litters for c in each.traits]
            for species, name, value in given:
                trait = model.traits[species.name, name]
                if _rounds_to_nothing(species, name, trait, value, values):
                    assert trait.step is not None
                    raise InputError(
                        f"{cite(step.name, number, rule)}: {name} has steps of "
                        f"{stated(trait.step, constant(trait.step, values))}, so {value} is always "
                        "rounded back to what it was. Use a smaller step or none, or change it by "
                        "a whole step less often."
                    )


def _is_constant(formula: Expr) -> bool:
    return all(leaf.op in ("number", "parameter") for leaf in formula.leaves())


def _check_trait(trait: Trait, values: Mapping[str, Value]) -> None:
    check_steady(trait.scale, values, "the values of a trait")
    check_steady(trait.first_formulas, values, "the start")
    low, high = constant(trait.low, values), constant(trait.high, values)
    bounds = f"{stated(trait.low, low)} and {stated(trait.high, high)}"
    if not math.isfinite(high - low):
        raise InputError(f"its bounds are {bounds}, and must be finite. Choose wide ones.")
    if not low < high:
        raise InputError(f"its bounds are {bounds}. Give the lower first, and then a higher one.")
    if trait.step is not None:
        step = constant(trait.step, values)
        if not (high - low) / MOST_STEPS <= step <= (high - low) * (1 + SLACK):
            raise InputError(
                f"its step is {stated(trait.step, step)}, and must be between "
                f"{(high - low) / MOST_STEPS:g} and {high - low:g}, the distance of its bounds. "
                "Leave it out for a trait that takes any value."
            )
    if not all(map(_is_constant, trait.first_formulas)):
        return
    if isinstance(trait.first, Law):
        numeric_law(trait.first, values)
    elif not low <= (start := constant(trait.first, values)) <= high:
        raise InputError(
            f"its start is {stated(trait.first, start)}, and must be between its bounds, {bounds}."
        )


def _rounds_to_nothing(
    species: Species, name: str, trait: Trait, value: Given, values: Mapping[str, Value]
) -> bool:
    """Whether a formula of the old value and of constants changes it, but never by a step."""
    if trait.step is None or isinstance(value, Law):
        return False
    leaves = [leaf for leaf in value.leaves() if leaf.op != "number"]
    own = [leaf.op == "trait" and leaf.args == (species, name) for leaf in leaves]
    fixed = [
        leaf.op == "parameter" and not isinstance(values[leaf.args[0]], str) for leaf in leaves
    ]
    if not any(own) or sum(own) + sum(fixed) < len(leaves):
        return False
    low, high, step = (constant(formula, values) for formula in trait.scale)
    last = math.floor((high - low) / step + SLACK)
    before = low + step * np.round(np.linspace(0, last, min(last + 1, _TRIED)))
    after = evaluate(value, lambda leaf: before if leaf.op == "trait" else values[leaf.args[0]])
    moved = (np.clip(after, low, before[-1]) - before) / step
    return bool(np.any(np.abs(moved) > 1e-6) and not np.floor(moved + 0.5 + SLACK).any())
