"""What can be lost for good: species, broods, and states such as an infection.

A state is lost with its *siphon*: a set of compartments, its own among them, that no rule can put
anyone into once all are empty. For the infectious of an SEIR model, that is they and the exposed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
import sympy

from abm.rules.language.species import state_names
from abm.rules.system.channels import Channel, System
from abm.rules.system.setup import Setup

Compartments = frozenset[int]


def lineages(setup: Setup) -> dict[str, np.ndarray]:
    """The compartments at the start of each species, or of its broods; then `spreading_states`."""
    system, members = setup.system, setup.membership(0).astype(bool)
    names = []
    for species in setup.model.species:
        broods = [f"{species}.brood{j}" for j in range(system.cycles.get(species.name, 0))]
        names += broods if len(broods) > 1 else [species.name]
    return {name: members[system.columns.index(name)] for name in names} | spreading_states(setup)


def without_implied(setup: Setup, absent: Iterable[str]) -> list[str]:
    """Some absent lineages, less the states that are absent only as their whole species is."""
    absent, states = list(absent), spreading_states(setup)
    homes = {name: name.partition(".")[0] for name in lineages(setup)}
    living = {home for name, home in homes.items() if name not in absent and name not in states}
    return [name for name in absent if name not in states or homes[name] in living]


def siphons(setup: Setup) -> Mapping[str, Compartments]:
    """For each column of states that can be lost while its species lives on, its siphon."""
    system, groups = setup.system, setup.system.groups
    states = [f"{each}.{state}" for each in setup.model.species for state in state_names(each)]
    columns = [name for name in (*states, *setup.model.columns) if _is_states(system, groups[name])]
    return _siphons(system, tuple(setup.values.tolist()), tuple(columns)) if columns else {}


def spreading_states(setup: Setup) -> dict[str, np.ndarray]:
    """The states that can invade or be excluded, each with a mask of its siphon.

    Such a siphon can grow, and holds no smaller one that can: the susceptible of an outbreak only
    dwindle, and the recovered only follow the infection.
    """
    found = {
        name: siphon
        for name, siphon in siphons(setup).items()
        if name not in setup.model.columns and _can_grow(setup.system, siphon)
    }
    return {
        name: np.isin(range(len(setup.densities)), list(siphon))
        for name, siphon in found.items()
        if not any(other < siphon for other in found.values())
    }


def _can_grow(system: System, siphon: Compartments) -> bool:
    return any(
        sum(k for i, k in channel.change.items() if i in siphon) > 0
        or any(young.target in siphon for young in channel.random_offspring)
        for step in system.steps
        for channel in (*step.channels, *step.oldest)
    )


def _is_states(system: System, members: tuple[int, ...]) -> bool:
    """Whether a column counts some states, each in all its year classes."""
    held = {(system.compartments[i].species, system.compartments[i].state) for i in members}
    whole = sum((each.species, each.state) in held for each in system.compartments)
    return whole == len(members) > 0 and all(state for _, state in held)


@lru_cache(maxsize=64)
def _siphons(
    system: System, values: tuple[float, ...], columns: tuple[str, ...]
) -> dict[str, Compartments]:
    reach, found = _Filling(system, values), {}
    homes = [compartment.species for compartment in system.compartments]
    everyone = frozenset(range(len(homes)))
    for name in columns:
        members = frozenset(system.groups[name])
        own = {homes[i] for i in members}
        inside = reach.sources(members)
        outside = reach.closure(frozenset(), (), avoiding=inside)
        if outside is None:
            continue
        for i in sorted(everyone - inside, key=lambda i: (homes[i] not in own, i)):
            if i not in outside:
                outside = reach.closure(outside, [i], avoiding=inside) or outside
        doomed = set(homes) - {homes[i] for i in outside}
        # A species that the state sustains, such as spores, goes with it. If the state lasts as
        # long as any other species does, its loss is only the loss of that one.
        sustained = reach.closure(outside, members) if doomed else None
        if doomed.isdisjoint(own) and doomed <= {homes[i] for i in sustained or ()}:
            found[name] = everyone - outside
    return found


class _Filling:
    """Which compartments can come to hold anyone, given some that do."""

    def __init__(self, system: System, values: tuple[float, ...]) -> None:
        slots = zip(system.slots, values, strict=True)  # an input that is 0 now may not stay so
        self._values = {slot.symbol: sympy.Float(x) for slot, x in slots if slot.source is None}
        self._counted: dict[sympy.Symbol, tuple[int, ...]] = {
            **{density: (i,) for i, density in enumerate(system.densities)},
            **{total.symbol: total.members for total in system.totals},
        }
        self._read: dict[sympy.Expr, set[sympy.Symbol]] = {}
        self._vanishing: dict[tuple[sympy.Expr, frozenset], bool] = {}
        # The channels that may start to fire once a compartment fills; under None, from the start.
        # Each comes with all the compartments that it could fill.
        self._woken: dict[int | None, list[tuple[Channel, set[int]]]] = defaultdict(list)
        for step in system.steps:
            for channel in (*step.channels, *step.oldest):
                read = set().union(*map(self._densities_in, channel.formulas))
                counted = (i for symbol in read for i in self._counted.get(symbol, ()))
                ends = {fate for fate in channel.fates if fate is not None} - {*channel.actors}
                ends |= {young.target for young in channel.offspring}
                for i in {*(channel.actors or [None]), *counted} if ends else ():
                    self._woken[i].append((channel, ends))
        self._certain = {id(channel) for step in system.steps for channel in step.oldest}
        self._feeders: dict[int, set[int]] = defaultdict(set)  # that fill it with no other's help
        for i in range(len(system.compartments)):
            for channel, _ in self._woken[i]:
                for target in self._targets(channel, {i}):
                    self._feeders[target].add(i)

    def sources(self, members: Compartments) -> Compartments:
        """Some compartments, and all from which one individual is enough to fill them."""
        found, waiting = set(members), list(members)
        while waiting:
            new = self._feeders[waiting.pop()] - found
            found |= new
            waiting += new
        return frozenset(found)

    def closure(
        self, closed: Compartments, added: Iterable[int], avoiding: Compartments = frozenset()
    ) -> Compartments | None:
        """All that a `closed` set leads to with some more; None if that is any of `avoiding`."""
        filled = {*closed, *added}
        waiting: list[int | None] = [*(filled - closed), *[None] * (not closed)]
        while waiting:
            for channel, ends in self._woken[waiting.pop()]:
                if ends <= filled:
                    continue
                new = self._targets(channel, filled) - filled
                if not avoiding.isdisjoint(new):
                    return None
                filled |= new
                waiting += new
        return frozenset(filled)

    def _targets(self, channel: Channel, filled: set[int]) -> set[int]:
        if not filled.issuperset(channel.actors):
            return set()
        if id(channel) not in self._certain and self._vanishes(channel.rate, filled):
            return set()
        born = {each.target for each in channel.offspring if not self._vanishes(each.mean, filled)}
        return born | {fate for fate in channel.fates if fate is not None}

    def _densities_in(self, formula: sympy.Expr) -> set[sympy.Symbol]:
        if formula not in self._read:
            self._read[formula] = formula.free_symbols & self._counted.keys()
        return self._read[formula]

    def _vanishes(self, formula: sympy.Expr, filled: set[int]) -> bool:
        """Whether a formula is 0 for as long as all other compartments are empty."""
        read = self._densities_in(formula)
        empty = frozenset(x for x in read if filled.isdisjoint(self._counted[x]))
        if (formula, empty) not in self._vanishing:
            try:
                value = formula.xreplace(self._values | dict.fromkeys(empty, sympy.S.Zero))
            except (TypeError, ValueError):  # SymPy will not compare what has no value
                value = sympy.nan
            self._vanishing[formula, empty] = bool(value.is_zero)
        return self._vanishing[formula, empty]
