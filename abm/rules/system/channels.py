"""A model spelled out for one structure: numbered compartments, and channels between them.

Engines and limits read this form, and nothing else of a model. Formulas are SymPy expressions in
`System.parameters`, `System.densities`, the symbols of its `totals`, `traits`, `layers` and
`means`, `AGE`, `PARTNER_AGE` and `TIME`. Every symbol's name is a plain ASCII identifier, safe in
generated code. Places and traits are not spelled out: a channel is a template, which acts in every
place on every individual of its compartments, and reads the densities, totals and layers of that
place.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import sympy

from abm.rules.formula.expressions import Expr
from abm.rules.laws.law import CountLaw, Law, Term

AGE = sympy.Symbol("age", real=True)
PARTNER_AGE = sympy.Symbol("partner_age", real=True)
TIME = sympy.Symbol("model_time", real=True)
FEW_STATES = 500  # up to which engines and limits may spell out each channel

Drawn: TypeAlias = sympy.Expr | Law  # a formula, or a law whose arguments are formulas


@dataclass(frozen=True)
class Carried:
    """One trait of one species. Its bounds and step are in `Setup.scales`."""

    species: str
    name: str
    own: sympy.Symbol  # of a channel's first actor, or of the one that a total weighs
    partner: sympy.Symbol  # of its second actor, or of a litter's mate
    start: Drawn  # of founders; it reads parameters and layers


@dataclass(frozen=True)
class Assignment:
    """A new value of one of `System.traits`, read from before the channel fired."""

    trait: int
    value: Drawn

    @property
    def formulas(self) -> tuple[sympy.Expr, ...]:
        return tuple(self.value.arguments) if isinstance(self.value, Law) else (self.value,)


@dataclass(frozen=True)
class Layer:
    """A number that each place has: one of `Places.layers`."""

    symbol: sympy.Symbol
    name: str


@dataclass(frozen=True)
class Mean:
    """The density of some compartments, averaged over all places or over the neighbours.

    Neighbours count by the chance of a step to them. With no neighbour the mean is 0.
    """

    symbol: sympy.Symbol
    members: tuple[int, ...]
    everywhere: bool


@dataclass(frozen=True)
class Compartment:
    """Individuals that differ only in identity, place, traits and, if `aged`, continuous age.

    One of no species is a counter: each rule that it counts leaves one offspring there.
    """

    name: str  # also its column in the tables
    species: str
    state: str | None
    year_class: int | None  # winters come through: 0 is an egg, the cycle's length an adult
    aged: bool
    density: sympy.Symbol


@dataclass(frozen=True)
class Offspring:
    """Newborns of age 0. The arguments of their `law` are formulas, or one integer if fixed.

    They start where the first actor was before the channel fired.
    """

    target: int
    law: CountLaw
    traits: tuple[Assignment, ...] = ()  # all those of their species, in order; each draws its own
    nearby: bool = False  # each takes one step
    mates: tuple[int, ...] | None = (
        None  # one other in that place is drawn from these; or no litter
    )

    @cached_property
    def mean(self) -> sympy.Expr:
        return self.law.mean

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """All that a firing reads and checks: the law's arguments first, and its mean last."""
        return self.law.litter_terms


@dataclass(frozen=True)
class Channel:
    """One rule applied to particular compartments.

    In a flow it fires at `rate` × size with no actor, at `rate` for each individual with one, and
    at `rate` / size for each *ordered* pair of different individuals with two. Where a pair can
    take the roles either way round, `rate` already holds the half. So its flux in the limit is
    always `rate` times the actors' densities. A rate is read only while its actors exist.

    In a pulse `rate` is the actor's chance and `miss` is one minus it, each written so as to keep
    its digits when tiny. With no actor, it leaves a litter for each unit of size.
    """

    rule: str  # how messages name it
    actors: tuple[int, ...]
    fates: tuple[int | None, ...]  # each actor's compartment afterwards; None for death
    offspring: tuple[Offspring, ...]
    rate: sympy.Expr
    miss: sympy.Expr | None = None
    sets: tuple[Assignment, ...] = ()  # of the first actor
    towards: sympy.Expr | None = None  # if it takes a step: the weight of a place, read there
    nearby: bool = False  # the second actor is one step away, and `rate` holds no half

    @property
    def settles(self) -> bool:
        """Whether, in a pulse, an actor that this fires on skips the channels after it."""
        return self.fates != self.actors

    @property
    def random_offspring(self) -> tuple[Offspring, ...]:
        return tuple(young for young in self.offspring if young.law.random)

    @property
    def formulas(self) -> tuple[sympy.Expr, ...]:
        """Its rate or chance, the arguments of its litters, and all else that it reads."""
        litters = (each for young in self.offspring for each in young.law.arguments)
        given = (*self.sets, *(each for young in self.offspring for each in young.traits))
        towards = () if self.towards is None else (self.towards,)
        return (self.rate, *litters, *(f for each in given for f in each.formulas), *towards)

    @property
    def change(self) -> dict[int, int]:
        """The net change in counts when it fires, leaving out `random_offspring`."""
        moved = [(actor, -1) for actor in self.actors]
        moved += [(fate, 1) for fate in self.fates if fate is not None]
        moved += [(each.target, int(each.mean)) for each in self.offspring if not each.law.random]
        net: dict[int, int] = {}
        for compartment, step in moved:
            net[compartment] = net.get(compartment, 0) + step
        return {compartment: step for compartment, step in net.items() if step}


@dataclass(frozen=True)
class Total:
    """The sum of a weight in age, traits and parameters over some compartments, over the size."""

    symbol: sympy.Symbol
    members: tuple[int, ...]
    weight: sympy.Expr


@dataclass(frozen=True)
class Step:
    """A flow or a pulse.

    In a flow, `oldest` holds a channel for each aged compartment. It fires on an individual at
    the instant that it reaches the greatest age; its `rate` means nothing.
    """

    name: str
    flow: bool
    channels: tuple[Channel, ...]
    oldest: tuple[Channel, ...] = ()
    develops: frozenset[str] = frozenset()  # the species whose year it ends


@dataclass(frozen=True)
class Slot:
    """One number that formulas read: a parameter, or one entry of a list counted from its end.

    With a `source` it belongs to an input, and changes from leg to leg: see `Setup.values_in`.
    """

    symbol: sympy.Symbol
    name: str
    from_end: int | None = None
    source: Expr | None = None  # an environment, a table of time, or time itself
    part: int = 0  # a table may take several slots


@dataclass(frozen=True, eq=False)
class System:
    """Equal structures share one object within a process, so it can key a cache."""

    compartments: tuple[Compartment, ...]
    slots: tuple[Slot, ...]
    totals: tuple[Total, ...]
    steps: tuple[Step, ...]  # in the order of `Model.steps`
    cycles: Mapping[str, int]  # the length of each life cycle, by species
    groups: Mapping[str, tuple[int, ...]]  # the compartments in each column, broods aside
    spatial: bool = False
    traits: tuple[Carried, ...] = ()  # by species, in the order declared
    layers: tuple[Layer, ...] = ()
    means: tuple[Mean, ...] = ()

    @cached_property
    def parameters(self) -> tuple[sympy.Symbol, ...]:
        return tuple(slot.symbol for slot in self.slots)

    @cached_property
    def densities(self) -> tuple[sympy.Symbol, ...]:
        return tuple(compartment.density for compartment in self.compartments)

    @cached_property
    def aged(self) -> tuple[int, ...]:
        return tuple(i for i, compartment in enumerate(self.compartments) if compartment.aged)

    @cached_property
    def living(self) -> int:
        """How many compartments hold individuals. The rest, which come last, are counters."""
        return sum(bool(compartment.species) for compartment in self.compartments)

    @cached_property
    def counters(self) -> tuple[str, ...]:
        return tuple(compartment.name for compartment in self.compartments[self.living :])

    @cached_property
    def environments(self) -> tuple[str, ...]:
        return tuple(
            s.name for s in self.slots if s.source is not None and s.source.op == "environment"
        )

    @cached_property
    def steady(self) -> frozenset[sympy.Symbol]:
        """The slots that keep one value throughout, in every replicate."""
        return frozenset(slot.symbol for slot in self.slots if slot.source is None)

    @cached_property
    def _read(self) -> list[frozenset[sympy.Symbol]]:
        found = []
        for step in self.steps:
            formulas = {f for channel in (*step.channels, *step.oldest) for f in channel.formulas}
            read = frozenset().union(*(formula.free_symbols for formula in formulas))
            found.append(
                read.union(*(t.weight.free_symbols for t in self.totals if t.symbol in read))
            )
        return found

    def read_by(self, step: int) -> frozenset[sympy.Symbol]:
        """All the symbols in a step's formulas, and in the weights of their totals."""
        return self._read[step]

    @cached_property
    def words(self) -> tuple[str, ...]:
        """What it uses that an engine or a limit of a constant world would get wrong."""
        sources = {slot.source.op for slot in self.slots if slot.source is not None}
        used = {
            "time": self.timed or "time" in sources,
            "Environment": "environment" in sources,
            "Table": "table" in sources,
            "counted": bool(self.counters),
            "places": self.spatial,
            "traits": bool(self.traits),
            f"over {FEW_STATES} states": self.living > FEW_STATES,
            "mate": self.mated,
        }
        return tuple(word for word, is_used in used.items() if is_used)

    @cached_property
    def mated(self) -> bool:
        """Whether any litter needs a mate."""
        channels = (c for step in self.steps for c in (*step.channels, *step.oldest))
        return any(young.mates is not None for c in channels for young in c.offspring)

    @property
    def templated(self) -> bool:
        """Whether its rules must stay templates: for places, traits, mates or many states."""
        return self.spatial or bool(self.traits) or self.mated or self.living > FEW_STATES

    @cached_property
    def timed(self) -> bool:
        """Whether any formula reads `TIME`."""
        return any(TIME in read for read in self._read)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The count columns of a table, in order."""
        broods = [f"{name}.brood{j}" for name, n in self.cycles.items() for j in range(n)]
        return (*self.groups, *broods, *self.counters)

    @cached_property
    def fixed_columns(self) -> dict[str, tuple[int, ...]]:
        """The compartments in each column that never changes its members: groups and counters."""
        counters = enumerate(self.counters, self.living)
        return {**self.groups, **{name: (k,) for k, name in counters}}

    def brood(self, compartment: int, years: int) -> int | None:
        """The brood in a compartment, once its species has come through `years` winters."""
        held = self.compartments[compartment]
        if held.year_class is None:
            return None
        return (years - held.year_class) % self.cycles[held.species]

    def members(self, years: Mapping[str, int]) -> tuple[list[int], list[int]]:
        """Columns, each beside a compartment in it, given the winters of each cyclic species."""
        held = {name: list(members) for name, members in self.fixed_columns.items()}
        for i, each in enumerate(self.compartments):
            if each.year_class is not None:
                column = f"{each.species}.brood{self.brood(i, years[each.species])}"
                held.setdefault(column, []).append(i)
        columns = [row for row, name in enumerate(self.columns) for _ in held.get(name, ())]
        return columns, [i for name in self.columns for i in held.get(name, ())]

    def membership(self, years: Mapping[str, int]) -> np.ndarray:
        """The same as zeros and ones, by column and compartment."""
        matrix = np.zeros((len(self.columns), len(self.compartments)), dtype=np.int64)
        matrix[self.members(years)] = 1
        return matrix
