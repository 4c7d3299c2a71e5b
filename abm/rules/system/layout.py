"""Numbers the compartments of a model, and finds those that a group or a move refers to."""

from __future__ import annotations

import re
from collections import defaultdict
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

MOST_COMPARTMENTS = 5000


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
        self._labelled: dict[tuple[str, str], set[int]] = defaultdict(set)  # by species and label
        self._numbers: dict[tuple[str, str | None, int | None], int] = {}
        self._members: dict[tuple[str, tuple[tuple[str, ...], ...]], tuple[int, ...]] = {}
        self._following: dict[tuple[str, str | None], str] = {}  # each state's next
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
        states = list(family)
        for state, following in zip(states, states[1:] + states[-1:], strict=True):
            self._following[species.name, state] = following
        for state in states or [""]:
            for k, year in enumerate(self._classes(species) or [""]):
                name = ".".join(filter(None, [species.name, state, year]))
                i = len(self.compartments)
                density = symbol("x", i, name)
                aged = species.max_age is not None
                self.compartments.append(
                    Compartment(
                        name, species.name, state or None, k if year else None, aged, density
                    )
                )
                young = "juvenile" if year.startswith("age") else ""
                self._numbers[species.name, state or None, k if year else None] = i
                for label in ("", state, family.get(state, ""), year, young):
                    self._labelled[species.name, label].add(i)
                if len(self.compartments) > MOST_COMPARTMENTS:
                    raise InputError(
                        f"The model has more than {MOST_COMPARTMENTS} states and year classes. "
                        "Shorten its cycles or chains, or use continuous age."
                    )

    def members(self, group: Members) -> tuple[int, ...]:
        key = group.species.name, group.labels
        if key not in self._members:
            found = (self._carrying(group.species, entry) for entry in group.labels)
            self._members[key] = tuple(sorted(set().union(*found)))
        return self._members[key]

    def _carrying(self, species: Species, labels: Sequence[str]) -> set[int]:
        chains = self._links[species.name]
        for label in labels:
            if (species.name, label) not in self._labelled and label not in (*chains, "juvenile"):
                known = [*chains, *self._states(species), *self._classes(species)]
                raise InputError(
                    f"With these parameters '{species}' has no '{label}'. {suggest(label, known)}"
                )
        sets = [self._labelled.get((species.name, label), set()) for label in labels or [""]]
        return set.intersection(*sets)

    def _relabelled(self, start: int, group: Members) -> int:
        species, held = group.species, self.compartments[start]
        state, year_class = held.state, held.year_class
        links = self._links[species.name]
        for label in group.labels[0]:
            if label in links:
                onward = list(links)[list(links).index(label) :]
                state = next((link for name in onward for link in links[name]), "")
            elif label in (classes := self._classes(species)):
                year_class = classes.index(label)
            else:
                state = label
            if state is not None and (species.name, state) not in self._following:
                raise InputError(f"'{species}.{label}' is not one state with these parameters.")
        return self._numbers[species.name, state, year_class]

    def newborn(self, group: Members) -> int:
        """Where newcomers start: in the first state and class, unless `group` names others."""
        return self._relabelled(self.members(group.species.everyone)[0], group)

    def moved(self, start: int, moves: Sequence[Move]) -> int | None:
        """Where some moves take an individual. The last state and the adults move no further."""
        for move in moves:
            held = self.compartments[start]
            if move.verb == "dies":
                return None
            if move.target is not None:
                start = self._relabelled(start, move.target)
            elif move.verb == "advances":
                following = self._following[held.species, held.state]
                start = self._numbers[held.species, following, held.year_class]
            else:
                older = min((held.year_class or 0) + 1, self.cycles[held.species])
                start = self._numbers[held.species, held.state, older]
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
