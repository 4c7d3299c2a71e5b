"""Turns starting densities and age distributions into numbers for each compartment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr, as_expr, evaluate
from abm.rules.language.parameters import Parameter, Value, is_list, read_in_range
from abm.rules.language.parsing import parse
from abm.rules.language.species import state_names
from abm.rules.laws.law import Law
from abm.rules.model.checks import blame
from abm.rules.model.definition import Broods, Model
from abm.rules.model.values import Start, check_steady, parse_start, started_species
from abm.rules.system.by_place import filled, where_first
from abm.rules.system.layout import Layout
from abm.rules.system.lowering import entry
from abm.rules.system.places import Places

AGE_BINS = 4000  # a formula for the starting ages is read at the middles of this many bins
Starts = Mapping[int, Sequence[tuple[Law, float]]]  # by compartment: laws, each with a factor


def starting_densities(
    layout: Layout, values: Mapping[str, Value], initial: Mapping[str, Start], places: Places | None
) -> tuple[np.ndarray, Starts]:
    """Their means, by place (if any) and compartment, and the laws of those that are drawn.

    A density under a species' name goes to its first state, unless that state has its own.
    """
    densities = np.zeros((*([] if places is None else [len(places)]), len(layout.compartments)))
    starts: dict[int, list[tuple[Law, float]]] = {}

    def add(compartment: int, start: Any, surviving: float = 1.0) -> None:
        if isinstance(start, str):
            with blame(f"The initial density of {name}"):
                written = parse_start(layout.model, start)
                start = filled(written, values, places, whole=False)
                if isinstance(start, Law):
                    starts.setdefault(compartment, []).append((start, 1 / surviving))
                    written, start = written if np.ndim(start.mean) else start, start.mean
                if np.any(below := np.less(start, 0)):
                    fault = "has a mean" if isinstance(written, Law) else "is"
                    raise InputError(f"{written} {fault} below 0{where_first(below, places)}.")
        if np.any(start):
            densities[..., compartment] += start / surviving

    for name, given in initial.items():
        species = started_species(layout.model, name)
        if (
            name == species.name
            and species.states
            and f"{name}.{state_names(species)[0]}" in initial
        ):
            continue
        state = name.partition(".")[2]
        first = layout.newborn(species[state] if state else species.everyone)
        cycle = layout.cycles.get(species.name)
        if cycle is None:
            assert not isinstance(given, tuple)
            add(first, given)  # an empty chain hands its founders on to the next state
            continue
        adults = given if isinstance(given, tuple) else (given,) * cycle
        if len(adults) != cycle:
            raise InputError(
                f"{name} lists {len(adults)} broods, but the cycle of '{species}' is {cycle} "
                f"years. Give {cycle} numbers, or one for all."
            )
        surviving = 1.0
        for brood, density in enumerate(adults):
            compartment = first + cycle - brood
            if brood:
                surviving *= _survival(layout, values, name, compartment)
            if density and not surviving > 1e-300:
                raise InputError(
                    f"Brood {brood} of {name} cannot give adults, as no juvenile survives until "
                    "then. Raise the survival, or start that brood at 0."
                )
            add(compartment, density, surviving)
    return densities, starts


def _survival(layout: Layout, values: Mapping[str, Value], name: str, compartment: int) -> float:
    broods = layout.model.initial.get(name)
    if not isinstance(broods, Broods):
        return 1.0

    def read(leaf: Expr) -> float:
        if leaf.op not in ("parameter", "across"):
            raise InputError(f"The survival in initial '{name}' may read only parameters.")
        from_end = layout.from_end(leaf.args[1], compartment) if leaf.op == "across" else None
        return entry(values[leaf.args[0]], from_end)

    return float(evaluate(as_expr(broods.survival), read))


def read_ages(model: Model, name: str, value: Any, where: str = "") -> str | tuple[float, ...]:
    """A checked starting distribution: "even", "equilibrium", a formula in `age`, or weights."""
    aged = [species.name for species in model.species if species.max_age is not None]
    place = f" in {where}" if where else ""
    if name not in aged:
        raise InputError(
            f"'{name}'{place} is no species with continuous age. {suggest(name, aged)}"
        )
    with blame(f"The ages of {name}{place}"):
        if not isinstance(value, str | Expr) and is_list(value):
            weights = tuple(read_in_range(weight, Parameter(0.0)) for weight in value)
            if not any(weights):
                raise InputError("give at least one weight above 0.")
            return weights
        text = str(value).strip()
        if text.lower() in ("even", "equilibrium"):
            return text.lower()
        if text.isidentifier() and text != "age":
            raise InputError(f"{suggest(text, ['even', 'equilibrium'])} Or give a list or formula.")
        return str(_age_formula(model, name, text))


def _age_formula(model: Model, name: str, text: str) -> Expr:
    formula = parse(text, list(model.parameters), model.by_name, {"age": model[name].age})
    for leaf in formula.leaves():
        numeric = leaf.op == "parameter" and not model.parameters[leaf.args[0]].options
        if not (numeric or leaf.op == "number" or leaf == model[name].age):
            raise InputError(f"the formula may read only age and parameters, not '{leaf}'.")
    return formula


def age_weights(
    model: Model, name: str, given: Any, values: Mapping[str, Value], max_age: float
) -> np.ndarray:
    """The share of a species in each of some equal bins from age 0 to `max_age`."""
    spread = read_ages(model, name, given)
    if spread == "equilibrium":
        raise InputError("Equilibrium ages come from the limit. Start this run with abm.run.")
    if isinstance(spread, tuple):
        weights = np.array(spread)
    elif spread == "even":
        weights = np.ones(1)
    else:
        ages = (np.arange(AGE_BINS) + 0.5) * max_age / AGE_BINS
        formula = _age_formula(model, name, spread)
        check_steady([formula], values, "the starting ages")
        read = evaluate(formula, lambda leaf: ages if leaf.op == "age" else values[leaf.args[0]])
        weights = read + np.zeros(AGE_BINS)
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise InputError(
            f"The ages of {name}, '{spread}', must be finite, never negative and somewhere "
            f"above 0 between ages 0 and {max_age:g}."
        )
    return weights / weights.sum()


def spread_ages(weights: np.ndarray, max_age: float, count: int) -> np.ndarray:
    """Ages for `count` founders, at evenly spaced quantiles, so the start holds no noise."""
    cumulative = np.concatenate([[0], np.cumsum(weights)])
    quantiles = (np.arange(count) + 0.5) / max(count, 1) * cumulative[-1]
    return np.interp(quantiles, cumulative, np.linspace(0, max_age, len(cumulative)))
