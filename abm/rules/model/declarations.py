"""Checks what a model declares: its names, and the kinds of thing in each of its fields."""

from __future__ import annotations

import keyword
import math
import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from abm.errors import InputError
from abm.rules.formula.expressions import Expr
from abm.rules.language.parameters import Parameters
from abm.rules.language.schedule import At
from abm.rules.language.space import Space
from abm.rules.language.species import (
    MEANS,
    Chain,
    Group,
    Individuals,
    Species,
    state_names,
    traits_of,
)
from abm.rules.model.draft import Broods, Draft, Scenario

TABLE_WORDS = ("replicate", "time", "stage", "size", "point")
# Closed for good: a model's own name wins over any newer word, such as sin.
_RESERVED = ("exp", "log", "sqrt", "minimum", "maximum", "where", "inf")
_CLASSES = r"adult|juvenile|(age|brood)\d+"
_SPECIES_WORDS = {*dir(Species), *dir(Group), "name", "species", "labels"} - {"released"}


def check_name(name: object, what: str, taken: Collection[str]) -> None:
    usable = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    if not usable or str(name).startswith("_"):
        raise InputError(f"{name!r} cannot name a {what}. Use letters, digits and underscores.")
    if name in taken:
        raise InputError(f"'{name}' cannot name a {what}: the name is taken. Choose another.")


def check_states(species: Species) -> None:
    """The names of its states and its traits."""
    taken, chains = set(_SPECIES_WORDS), [s.name for s in species.states if isinstance(s, Chain)]
    for name in state_names(species):
        is_class = re.fullmatch(_CLASSES, str(name))
        check_name(name, "state", [name] if is_class and species.cycle is not None else taken)
        taken.add(name)
    taken |= {*MEANS, "released", "traits", "number", "of", "mate"}  # the last are of leaves()
    for name in traits_of(species):
        classed = species.cycle is not None and re.fullmatch(_CLASSES, str(name))
        linked = str(name).rstrip("0123456789") in chains
        if classed or linked or str(name).startswith("partner_"):
            taken.add(name)
        check_name(name, "trait", taken)
        if f"partner_{name}" in state_names(species):
            raise InputError(f"'partner_{name}' reads a trait, so it cannot name a state.")


def check_settings(holder: Any) -> None:
    """Check the default experiment of a model or a scenario."""
    for name in ("size", "replicates", "until", "record_every", "period"):
        value = getattr(holder, name, None)
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} = {value!r}: must be a finite number above 0.")
    if holder.replicates is not None and holder.replicates % 1:
        raise InputError(f"replicates = {holder.replicates!r}: must be a whole number.")


def _check_table(what: str, table: object, kind: type, example: str) -> None:
    if not isinstance(table, Mapping) or not all(isinstance(v, kind) for v in table.values()):
        raise InputError(f"{what} must be a dictionary such as {example}.")


def check_declarations(model: Draft) -> None:
    if not isinstance(model.name, str) or not model.name.strip():
        raise InputError("give it a name, as text.")
    if not all(isinstance(text, str) for text in (model.about, model.citation, model.time_unit)):
        raise InputError("about, citation and time_unit must be text.")
    if not isinstance(model.parameters, Parameters):
        raise InputError("declare its parameters with Parameters(name=value, ...).")
    if not model.species or not all(isinstance(entry, Species) for entry in model.species):
        raise InputError("species must be a list of one or more Species.")
    _check_table("initial", model.initial, object, '{"prey": 1}')
    for name, held in model.columns.items() if isinstance(model.columns, Mapping) else ():
        if isinstance(held, Expr):
            raise InputError(
                f"column '{name}' is the formula '{held}', but a column counts a group, such as "
                "prey.adult. Work the formula out from the tables, where a density is count / size."
            )
    _check_table("columns", model.columns, Individuals, '{"adults": prey.adult}')
    _check_table("scenarios", model.scenarios, Scenario, '{"small": Scenario(size=10)}')
    if not all(isinstance(event, At) for event in model.events):
        raise InputError('events must be a list such as [At([5, 10], Pulse("release", rules))].')
    if not isinstance(model.space, Space | None):
        raise InputError("space must be an abm.Grid, or an abm.Network around a graph or a table.")
    check_settings(model)
    for name in model.scenarios:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(f"{name!r} cannot name a scenario. Use letters, digits and hyphens.")

    named = [("species", species.name) for species in model.species]
    named += [("parameter", name) for name in model.parameters]
    taken = {*TABLE_WORDS, *_RESERVED}
    for what, name in named:
        check_name(name, what, taken)
        taken.add(name)
    for name in model.columns:
        check_name(name, "column", taken)
    for name, entry in model.initial.items():
        if isinstance(entry, Broods) and name != str(entry.species):
            check_name(name, "list of broods", taken)
    for name in model.counters:
        check_name(name, "counter", {*taken, *model.columns})


def check_environment_name(model: Draft, name: str, given_for: Collection[str]) -> None:
    """It may have the name of a parameter that it is given for."""
    taken = {*TABLE_WORDS, *_RESERVED, "elapsed", *model.by_name, *model.columns, *model.counters}
    check_name(name, "random environment", taken | set(model.parameters) - set(given_for))
