"""Numbers the compartments of a model, and finds those that a group or a move refers to."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import sympy

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Quantity
from abm.rules.language.clauses import Members, Move
from abm.rules.language.parameters import Value
from abm.rules.language.species import Chain, Species, state_names
from abm.rules.model.checks import is_count
from abm.rules.model.definition import Model
from abm.rules.model.values import Start, constant, stated
from abm.rules.system.channels import Compartment

MOST_COMPARTMENTS = 500


def symbol(prefix: str, number: int, name: str) -> sympy.Symbol:
    return sympy.Symbol(f"{prefix}{number}_{re.sub('[^A-Za-z0-9]', '_', name)}", real=True)


def _count(formula: Quantity, values: Mapping[str, Value], what: str, least: int) -> int:
    number = constant(formula, values)
    if not is_count(number) or not least <= number <= MOST_COMPARTMENTS:
        raise InputError(
            f"{what} is {stated(formula, number)}: "
            f"must be a whole number from {least} to {MOST_COMPARTMENTS}."
        )
    return int(number)


def cycle_lengths(
    model: Model, values: Mapping[str, Value], initial: Mapping[str, Start]
) -> dict[str, int]:
    cycles = {}
    for species in model.species:
        length = species.cycle
        if isinstance(length, str):
            listed = initial[length]
            length = len(listed) if isinstance(listed, tuple) else 1
        if length is not None:
            cycles[species.name] = _count(length, values, f"The cycle of '{species}'", 1)
    return cycles


class Layout:
    """The compartments of a model, for given values of its structural parameters."""

    def __init__(self, model: Model, values: Mapping[str, Value], cycles: Mapping[str, int]):
        self.model, self.cycles = model, cycles
        self.compartments: list[Compartment] = []
        self._labels: list[set[str]] = []
        self._links: dict[str, dict[str, list[str]]] = {}
        for species in model.species:
            self._links[species.name] = {
                name: self._spell(state, values)
                for name, state in zip(state_names(species), species.states, strict=True)
            }
            self._add(species)
        self.counters = {name: len(self.compartments) + i for i, name in enumerate(model.counters)}
        for name, i in self.counters.items():
            self.compartments.append(Compartment(name, "", None, None, False, symbol("x", i, name)))

    @staticmethod
    def _spell(state: str | Chain, values: Mapping[str, Value]) -> list[str]:
        if isinstance(state, str):
            return [state]
        length = _count(state.length, values, f"The length of '{state.name}'", 0)
        return [f"{state.name}{link}" for link in range(1, length + 1)]

    def _classes(self, species: Species) -> list[str]:
        cycle = self.cycles.get(species.name)
        return [] if cycle is None else [*(f"age{k}" for k in range(cycle)), "adult"]

    def _states(self, species: Species) -> list[str]:
        return [link for links in self._links[species.name].values() for link in links]

    def _add(self, species: Species) -> None:
        family = {link: name for name, links in self._links[species.name].items() for link in links}
        if len(family) < len(self._states(species)):
            raise InputError(
                f"A state of '{species}' has the name of a link in a chain. Rename it."
            )
        for state in list(family) or [""]:
            for k, year in enumerate(self._classes(species) or [""]):
                name = ".".join(filter(None, [species.name, state, year]))
                density = symbol("x", len(self.compartments), name)
                aged = species.max_age is not None
                self.compartments.append(
                    Compartment(
                        name, species.name, state or None, k if year else None, aged, density
                    )
                )
                young = "juvenile" if year.startswith("age") else ""
                self._labels.append({state, family.get(state, ""), year, young})
                if len(self.compartments) > MOST_COMPARTMENTS:
                    raise InputError(
                        f"The model has more than {MOST_COMPARTMENTS} states and year classes. "
                        "Shorten its cycles or chains, or use continuous age."
                    )

    def members(self, group: Members) -> tuple[int, ...]:
        species = group.species
        known = [*self._links[species.name], *self._states(species), *self._classes(species)]
        for label in (label for entry in group.labels for label in entry):
            if label not in known and label != "juvenile":
                raise InputError(
                    f"With these parameters '{species}' has no '{label}'. {suggest(label, known)}"
                )
        return tuple(
            i
            for i, compartment in enumerate(self.compartments)
            if compartment.species == group.species.name
            and any(self._labels[i].issuperset(entry) for entry in group.labels)
        )

    def _find(self, species: Species, state: str | None, year_class: int | None) -> int:
        wanted = (species.name, state, year_class)
        return [(c.species, c.state, c.year_class) for c in self.compartments].index(wanted)

    def _relabelled(self, start: int, group: Members) -> int:
        species, held = group.species, self.compartments[start]
        state, year_class = held.state, held.year_class
        links, classes = self._links[species.name], self._classes(species)
        for label in group.labels[0]:
            if label in links:
                onward = list(links)[list(links).index(label) :]
                state = next((link for name in onward for link in links[name]), "")
            elif label in classes:
                year_class = classes.index(label)
            else:
                state = label
            if state is not None and state not in self._states(species):
                raise InputError(f"'{species}.{label}' is not one state with these parameters.")
        return self._find(species, state, year_class)

    def newborn(self, group: Members) -> int:
        """Where newcomers start: in the first state and class, unless `group` names others."""
        return self._relabelled(self.members(group.species.everyone)[0], group)

    def moved(self, start: int, moves: Sequence[Move]) -> int | None:
        """Where some moves take an individual. The last state and the adults move no further."""
        for move in moves:
            held = self.compartments[start]
            species = self.model[held.species]
            if move.verb == "dies":
                return None
            if move.target is not None:
                start = self._relabelled(start, move.target)
            elif move.verb == "advances":
                states = self._states(species)
                following = min(states.index(str(held.state)) + 1, len(states) - 1)
                start = self._find(species, states[following], held.year_class)
            else:
                older = min((held.year_class or 0) + 1, self.cycles[held.species])
                start = self._find(species, held.state, older)
        return start

    def from_end(self, group: Members, compartment: int) -> int:
        """How many year classes a compartment lies below the oldest of `group`."""
        classes = [self.compartments[i].year_class or 0 for i in self.members(group)]
        return max(max(classes, default=0) - (self.compartments[compartment].year_class or 0), 0)

    def groups(self) -> dict[str, tuple[int, ...]]:
        """The compartments behind each column of a table."""
        columns = {}
        for species in self.model.species:
            columns[species.name] = self.members(species.everyone)
            for label in [*self._links[species.name], *self._classes(species)]:
                columns[f"{species}.{label}"] = self.members(species[label])
            columns |= {self.compartments[i].name: (i,) for i in columns[species.name]}
        named = {name: self.members(group.everyone) for name, group in self.model.columns.items()}
        return columns | named
