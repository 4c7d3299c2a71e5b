"""Reads the values given for a model's parameters and start, and fills in the defaults."""

from __future__ import annotations

import itertools
import re
import reprlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from abm.errors import InputError, suggest
from abm.rules.formula.cautions import caution
from abm.rules.formula.expressions import Expr, Quantity, as_expr, evaluate
from abm.rules.language.law_text import parse_law
from abm.rules.language.parameters import (
    Assumption,
    Parameter,
    Value,
    is_list,
    read_flag,
    read_in_range,
)
from abm.rules.language.schedule import rules_of
from abm.rules.language.species import Species, overlap, state_names
from abm.rules.laws.discrete import Binomial, Poisson
from abm.rules.laws.families import LAWS
from abm.rules.laws.law import CountLaw, Law
from abm.rules.model.checks import blame, check_constant, check_formula
from abm.rules.model.declarations import check_settings
from abm.rules.model.draft import Broods, Draft
from abm.rules.model.inputs import INPUTS, as_input, parse_input, read_input, within
from abm.rules.model.inputs import formula_of as formula_of

Start = float | str | tuple[float | str, ...]  # text is a law, or a formula of the place
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 200
_BRIEF.maxlist = _BRIEF.maxtuple = _BRIEF.maxdict = 50
_DENSITY = Parameter(0.0)


def _setting(name: str, value: Any, where: str) -> Any:
    return blame(f"{name} = {_BRIEF.repr(value)}" + (f" in {where}" if where else ""))


def read_parameter(model: Draft, name: str, value: Any, where: str = "") -> Value:
    """A checked value in its one plain form, which can be written to a file and read again."""
    if name not in model.parameters:
        place = f" in {where}" if where else ""
        raise InputError(f"Unknown parameter '{name}'{place}. {suggest(name, model.parameters)}")
    parameter = model.parameters[name]
    with _setting(name, value, where):
        if parameter.options:
            return _read_option(model, name, value)
        if (formula := as_input(model, name, value)) is not None:
            return read_input(model, name, formula)
        if isinstance(parameter.default, bool):
            flag = read_flag(value)
            read_in_range(int(flag), replace(parameter, default=0))
            return flag
        if name in model.per_age and is_list(value) and len(value):
            return tuple(read_in_range(entry, parameter) for entry in value)
        return read_in_range(value, parameter, name in model.whole)


def _read_option(model: Draft, name: str, value: Any) -> str:
    options = model.parameters[name].options
    if not isinstance(value, str) or value.lstrip().startswith("{"):
        given = as_input(model, name, value)
        value = str(as_expr(value) if given is None else given)
    text = value.strip()
    for option in sorted(options, key=lambda option: option != text):
        if option.lower() == text.lower():
            return option
    if text.isidentifier() and text not in (
        *model.parameters,
        *model.by_name,
        *model.environments,
        *model.place_words,
        "time",
    ):
        raise InputError(f"no such option. {suggest(text, options)} Or give a formula.")
    formula = parse_input(model, text)
    _check_in_place(model, {name: formula})
    return str(formula)


def _check_in_place(model: Draft, own: Mapping[str, Expr]) -> None:
    """Check formulas of the user's own in every rule that reads their parameters."""
    for rule in (rule for step in model.steps for rule in rules_of(step)):
        for formula, readable in rule.readings:
            check_formula(model, formula, readable, own=own)


def _check_inputs(model: Draft, own: Mapping[str, Expr], values: Mapping[str, Value]) -> None:
    """Environments that come with parameters must agree, and be drawn in one way throughout."""
    for name, formula in own.items():
        varies = any(part.op in INPUTS for part in within(model, [formula], values))
        if not (varies or model.parameters[name].options):
            raise InputError(
                f"{name} = '{formula}': must be a number, or a formula that reads an input."
            )
    climates = {name: str(formula) for name, formula in model.environments.items()}
    for part in within(model, own.values(), values):
        if part.op == "environment":
            name = part.args[0].name
            if climates.setdefault(name, str(part)) != str(part):
                raise InputError(f"Two different environments are called '{name}'. Rename one.")
            check_steady(part.args[0].formulas, values, f"how '{name}' is drawn")


def check_steady(formulas: Iterable[Any], values: Mapping[str, Value], what: str) -> None:
    for leaf in (leaf for formula in formulas for leaf in as_expr(formula).leaves()):
        if leaf.op == "parameter" and isinstance(values[leaf.args[0]], str):
            raise InputError(
                f"{leaf} sets {what}, so it cannot change during a run. Give it a plain value."
            )


def numeric_law(law: Law, values: Mapping[str, Value], whole: bool = True) -> Law:
    """A law whose arguments are constants, with their values filled in and checked."""
    filled = law.map(lambda argument: constant(argument, values))
    filled.check(whole)
    return filled


def parse_start(model: Draft, text: str) -> Law | Expr:
    """A starting density that is no plain number. Only in a space can it be a formula."""
    called = re.match(r"\s*(\w+)\s*\(", text)
    if model.space is None or (called and (called[1] in LAWS or called[1][0].isupper())):
        return parse_law(text, list(model.parameters), None, model.place_words, whole=False)
    return parse_input(model, text)


def _read_start(model: Draft, value: Any) -> float | str:
    worded = r"\(" if model.space is None else r"\(|(?<![\w.])(?!(inf|nan)\b)[^\W\d]"
    if isinstance(value, str) and re.search(worded, value, re.IGNORECASE):
        value = parse_start(model, value)
    if isinstance(value, Expr) and (model.space is not None or "layer" in _reads(value)):
        check_constant(model, value, by_place=True)
        if _reads(value) != {"number"}:
            return str(value)
        value = constant(value, {})
    if not isinstance(value, Law):
        return read_in_range(value, _DENSITY)
    if isinstance(value, CountLaw) and not isinstance(value, Poisson | Binomial):
        raise InputError(
            f"{value.name} does not say how it grows with size. Use Poisson or Binomial for a "
            "count, or a continuous law such as Gamma for a density."
        )
    value.check(whole=False)
    law = value.map(as_expr)
    for argument in law.arguments:
        check_constant(model, argument, by_place=True)
    return str(law)


def _reads(formula: Expr) -> set[str]:
    return {leaf.op for leaf in formula.leaves()}


def initial_names(model: Draft) -> list[str]:
    """Every name that a starting density can be given under."""
    listed = {entry.species for entry in model.initial.values() if isinstance(entry, Broods)}
    names = [name for name, entry in model.initial.items() if isinstance(entry, Broods)]
    for species in model.species:
        if species not in listed:
            names += [species.name, *(f"{species}.{state}" for state in state_names(species))]
    return names


def read_initial(model: Draft, name: str, value: Any, where: str = "") -> Start:
    """A checked starting density, or a list of them by brood."""
    names = initial_names(model)
    if name not in names:
        place = f" in {where}" if where else ""
        raise InputError(f"Unknown initial density '{name}'{place}. {suggest(name, names)}")
    with _setting(name, value, where):
        species = started_species(model, name)
        if species.cycle is not None and is_list(value) and len(value):
            return tuple(_read_start(model, entry) for entry in value)
        return _read_start(model, value)


def started_species(model: Draft, name: str) -> Species:
    entry = model.initial.get(name)
    return entry.species if isinstance(entry, Broods) else model[name.partition(".")[0]]


def resolve_parameters(model: Draft, given: Mapping[str, Any]) -> dict[str, Value]:
    merged = {name: model.parameters[name].default for name in model.parameters} | dict(given)
    values = {name: read_parameter(model, name, value) for name, value in merged.items()}
    own = [
        n for n, v in values.items() if isinstance(v, str) and v not in model.parameters[n].options
    ]
    formulas = {name: formula_of(model, name, values[name]) for name in own}
    if len(own) > 1:
        _check_in_place(model, formulas)
        for name, formula in formulas.items():
            if not model.parameters[name].options:
                with blame(f"The input for {name}"):
                    check_formula(model, formula, [], (name,), formulas)
    _check_inputs(model, formulas, values)
    return values


def _first_states(model: Draft) -> dict[str, str]:
    """The state that a density under each species' name goes to."""
    return {s.name: f"{s}.{state_names(s)[0]}" for s in model.species if s.states}


def check_shadows(model: Draft, given: Collection[str], standing: Collection[str]) -> None:
    """Refuse a species' density that would lose to one that its first state already has."""
    for name, first in _first_states(model).items():
        if name in given and first in standing and first not in given:
            states = ", ".join(each for each in standing if each.startswith(f"{name}."))
            raise InputError(
                f"The initial density '{name}' would have no effect: it goes to the first state, "
                f"and {first} has its own. Set the states instead: {states}."
            )


def caution_of_shadows(model: Draft, changed: Collection[str], given: Collection[str]) -> None:
    """Both may come together, as they do in the files that runs save. The state's then wins."""
    for name, first in _first_states(model).items():
        if name in changed and first in given:
            caution(
                f"The initial density '{name}' has no effect, as {first} has its own. Keep one."
            )


def unread(model: Draft, choices: Mapping[str, Collection[Value]]) -> set[str]:
    """The parameters that no formula reads, given the values that those with options take."""
    read: set[str] = set()
    waiting = list(model.formulas)
    while waiting:
        parts = list(waiting.pop().parts())
        waiting += [f for p in parts if p.op == "environment" for f in p.args[0].formulas]
        fresh = {part.args[0] for part in parts if part.op in ("parameter", "across")} - read
        read |= fresh
        for name in fresh:
            held = [value for value in choices.get(name, ()) if isinstance(value, str)]
            waiting += [formula_of(model, name, value) for value in held]
    return set(model.parameters) - read


def resolve_initial(model: Draft, given: Mapping[str, Any]) -> dict[str, Start]:
    check_shadows(model, given, model.initial)
    defaults = {k: v.adults if isinstance(v, Broods) else v for k, v in model.initial.items()}
    return {name: read_initial(model, name, v) for name, v in (defaults | dict(given)).items()}


def constant(formula: Quantity, values: Mapping[str, Value]) -> float:
    """The value of a formula that holds only numbers and parameters."""
    return float(evaluate(as_expr(formula), lambda leaf: values[leaf.args[0]]))


def stated(formula: Quantity, value: float) -> str:
    """A constant and its value, for a message."""
    return f"{value:g}" if as_expr(formula).op == "number" else f"{formula} = {value:g}"


def check_defaults(model: Draft) -> None:
    """Check the values that a model and its scenarios come with."""
    started: dict[Species, str] = {}
    for name, entry in model.initial.items():
        if isinstance(entry, Broods):
            with blame(f"initial '{name}'"):
                if entry.species not in model.species or entry.species.cycle is None:
                    raise InputError("Broods needs one of the model's species that has a cycle.")
                if started.setdefault(entry.species, name) != name:
                    raise InputError(f"'{entry.species}' has two lists of broods. Keep one.")
                check_formula(model, as_expr(entry.survival), [entry.species.everyone])
    for name in model.parameters:
        for assumption in model.parameters[name].assumptions:
            with blame(f"an assumption on '{name}'"):
                check_formula(model, assumption.watched.density, [])
    caution_of_shadows(model, model.initial, model.initial)
    resolve_parameters(model, {})
    initial = resolve_initial(model, {})
    for species in model.species:
        if isinstance(species.cycle, str) and species.cycle not in initial:
            raise InputError(
                f"the cycle of '{species}' is the length of initial '{species.cycle}', "
                f"which is not given. {suggest(species.cycle, initial)}"
            )
    for name, scenario in model.scenarios.items():
        with blame(f"scenario '{name}'"):
            resolve_parameters(model, scenario.parameters)
            resolve_initial(model, scenario.initial)
            check_settings(scenario)
            for name in scenario.ages:
                if name not in model.by_name or model[name].max_age is None:
                    raise InputError(f"'{name}' is no species with a max_age, so it has no ages.")


def check_assumptions(model: Draft, values: Mapping[str, Value]) -> None:
    """Hold each formula of the user's own to the assumptions declared for its parameter."""
    for name in model.parameters:
        parameter = model.parameters[name]
        if values[name] in parameter.options:
            continue
        for assumption in parameter.assumptions:
            if not _holds(model, name, assumption, values):
                raise InputError(f"{name} = {values[name]} breaks an assumption: {assumption.text}")


def _holds(model: Draft, name: str, assumption: Assumption, values: Mapping[str, Value]) -> bool:
    watched = assumption.watched.everyone
    # The watched species' other states vary as one more species would.
    whole = watched.labels == ((),)
    others = [species for species in model.species if not whole or species != watched.species]
    levels = np.array(list(itertools.product([0.03, 0.3, 1.0, 3.0, 30.0], repeat=len(others[:4]))))
    own = np.zeros((1, 1)) if assumption.without else np.geomspace(1e-3, 1e3, 61)[:, None]

    def read(leaf: Expr) -> Any:
        if leaf.op == "parameter":
            value = values[leaf.args[0]]
            if not isinstance(value, str):
                return value
            return evaluate(formula_of(model, leaf.args[0], value), read)
        if leaf.op in ("time", "environment"):  # it is tested at the start, in an average year
            return 0.0 if leaf.op == "time" else numeric_law(leaf.args[0].law, values).mean
        if leaf.op != "density":
            raise InputError(f"{name} may read only parameters and densities, not '{leaf}'.")
        species = leaf.args[0].species
        return own if overlap(leaf.args[0], watched) else levels[:, others.index(species) % 4]

    table = read(Expr("parameter", (name,))) + np.zeros((len(own), len(levels)))
    if assumption.without:
        return bool(np.allclose(table, assumption.equals, rtol=0, atol=1e-9))
    change = np.diff(table, axis=0) * (1 if assumption.rises_with else -1)
    # A steep formula is flat to rounding at the ends of the grid, so level stretches pass.
    return bool(np.all(change >= -1e-12) and np.any(change > 1e-12))
