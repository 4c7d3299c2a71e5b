"""What a model holds, as plain data: species, parameters, a schedule and a start."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

from abm.errors import InputError
from abm.rules.formula.expressions import Expr, Quantity, as_expr
from abm.rules.language.parameters import Parameters
from abm.rules.language.schedule import At, Entry, Flow, Pulse, Repeat, rules_of, walk
from abm.rules.language.space import Space
from abm.rules.language.species import Chain, Individuals, Species, traits_of
from abm.rules.language.traits import Trait
from abm.rules.laws.law import Law


@dataclass(frozen=True)
class Broods:
    """The start of a species with a life cycle, as the density of adults that each brood gives.

    Brood j emerges in year j. It starts as `adults[j]` divided by its `survival` through the j
    winters still to come. One number serves every brood.
    """

    species: Species
    adults: Quantity | Law | Sequence[Quantity | Law]
    survival: Quantity = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "survival", as_expr(self.survival))


@dataclass(frozen=True)
class Scenario:
    """Named settings for a model. What it leaves out comes from the model."""

    about: str = ""
    _: KW_ONLY
    parameters: Mapping[str, Any] = field(default_factory=dict)
    initial: Mapping[str, Any] = field(default_factory=dict)
    ages: Mapping[str, Any] = field(default_factory=dict)
    size: float | None = None
    replicates: int | None = None
    until: float | None = None
    record_every: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.about, str):
            raise InputError("Write Scenario('what it is about', parameters={...}, size=...).")
        for name in ("parameters", "initial", "ages"):
            object.__setattr__(self, name, by_text(name, getattr(self, name)))


def by_text(what: str, table: Any) -> dict[str, Any]:
    """A dictionary whose keys may be species, states or parameters, under their names."""
    if not isinstance(table, Mapping):
        raise InputError(f'{what} must be a dictionary such as {{"name": 1}}.')
    named = {str(key): value for key, value in table.items()}
    if len(named) < len(table):
        raise InputError(f"{what} gives a name twice. Keep one.")
    return named


@dataclass(frozen=True, eq=False, repr=False)
class Draft:
    """All that a `Model` holds. The checks read this, and a `Model` is a draft that passed."""

    name: str
    _: KW_ONLY
    species: Sequence[Species]
    schedule: Sequence[Entry] | Entry
    initial: Mapping[str, Quantity | Law | Sequence[Quantity | Law] | Broods]
    parameters: Parameters = field(default_factory=Parameters)
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    columns: Mapping[str, Individuals] = field(default_factory=dict)
    period: float | None = None
    size: float = 100
    replicates: int = 200
    until: float = 10
    record_every: float | None = None
    time_unit: str = ""
    about: str = ""
    citation: str = ""
    events: Sequence[At] = ()
    space: Space | None = None

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(map(str, self.species))}>"

    def __getitem__(self, name: str) -> Species:
        """The species of this name."""
        return self.by_name[name]

    @cached_property
    def by_name(self) -> dict[str, Species]:
        return {species.name: species for species in self.species}

    @cached_property
    def traits(self) -> dict[tuple[str, str], Trait]:
        """By the names of the species and the trait, in the order declared."""
        return {(s.name, name): t for s in self.species for name, t in traits_of(s).items()}

    @cached_property
    def place_words(self) -> dict[str, Expr]:
        """How text reads the place: as Python does, with `land`, or by a layer's bare name."""
        if self.space is None:
            return {}
        words: dict[str, Expr] = {}
        taken = {*self.parameters, *self.by_name, *self.environments, "time", "pi"}
        for name in self.space.readable:
            bare = [name] * (name.isidentifier() and name not in taken)
            layer = self.space[name]
            words |= dict.fromkeys([str(layer), f"land[{name!r}]", *bare], layer)
        return words

    @property
    def entries(self) -> tuple[Entry, ...]:
        return tuple(self.schedule) if isinstance(self.schedule, Sequence) else (self.schedule,)

    @cached_property
    def steps(self) -> tuple[Flow | Pulse, ...]:
        """Each flow and pulse once, in order of first appearance, with those of events last."""
        scheduled = (entry for entry in walk(self.entries) if not isinstance(entry, Repeat))
        return tuple(dict.fromkeys((*scheduled, *(at.pulse for at in self.events))))

    @cached_property
    def counters(self) -> tuple[str, ...]:
        rules = (rule for step in self.steps for rule in rules_of(step))
        return tuple(dict.fromkeys(name for rule in rules for name in rule.counters))

    @cached_property
    def environments(self) -> dict[str, Expr]:
        """Those that its rules and options read, by name."""
        formulas = [f for step in self.steps for rule in rules_of(step) for f in rule.formulas]
        for name in self.parameters:
            formulas += map(as_expr, self.parameters[name].options.values())
        parts = (part for formula in formulas for part in formula.parts())
        return {part.args[0].name: part for part in parts if part.op == "environment"}

    @cached_property
    def steady(self) -> dict[str, str]:
        """The parameters that cannot change during a run, each with what it does."""
        names = (n for n in self.parameters if isinstance(self.parameters[n].default, bool))
        roles = dict.fromkeys(names, "is a switch")
        for role, formulas in self._constants.items():
            named = _named(formulas, "parameter") | _named(formulas, "across")
            roles = dict.fromkeys(named, f"sets {role}") | roles
        return roles

    @property
    def continuous(self) -> bool:
        """Whether the model is one flow without end."""
        return any(isinstance(step, Flow) and step.length is None for step in self.steps)

    @cached_property
    def structural(self) -> frozenset[str]:
        """The parameters that shape the states or the rules, and so select a compiled kernel."""
        chosen = {
            name
            for name in self.parameters
            if self.parameters[name].options or isinstance(self.parameters[name].default, bool)
        }
        return frozenset(chosen | _named(self._shaping(), "parameter"))

    @cached_property
    def whole(self) -> frozenset[str]:
        """The parameters that count something."""
        repeats = [entry.times for entry in walk(self.entries) if isinstance(entry, Repeat)]
        sides = [side for side in self._extent if side.op == "parameter"]
        return frozenset(_named([*self._shaping(), *repeats, *sides], "parameter"))

    @property
    def _extent(self) -> tuple[Expr, ...]:
        return () if self.space is None else self.space.formulas

    @cached_property
    def per_age(self) -> frozenset[str]:
        """The parameters that may be lists, with an entry per year class."""
        formulas = list(self.formulas)
        for name in self.parameters:
            formulas += map(as_expr, self.parameters[name].options.values())
        return frozenset(_named(formulas, "across"))

    @cached_property
    def formulas(self) -> tuple[Expr, ...]:
        """Those of its rules, schedule, species and start, short of the parameters' options."""
        found = [f for step in self.steps for rule in rules_of(step) for f in rule.formulas]
        return (*found, *(formula for group in self._constants.values() for formula in group))

    @cached_property
    def _constants(self) -> dict[str, list[Expr]]:
        """The formulas that are worked out before a run, by what they set."""
        entries, starts = list(walk(self.entries)), list[Any]()
        for start in self.initial.values():
            if isinstance(start, Broods):
                starts, start = [*starts, start.survival], start.adults
            for each in start if isinstance(start, list | tuple) else [start]:
                starts += each.arguments if isinstance(each, Law) else [each]
        climates = [environment.args[0] for environment in self.environments.values()]
        constants: dict[str, list[Any]] = {
            "the model's structure": list(self._shaping()),
            "the length of a flow": [getattr(entry, "length", None) for entry in entries],
            "a repeat": [entry.times for entry in entries if isinstance(entry, Repeat)],
            "a greatest age": [species.max_age for species in self.species],
            "the extent of the grid": list(self._extent),
            "the values of a trait": [f for trait in self.traits.values() for f in trait.scale],
            "the start": starts + [f for t in self.traits.values() for f in t.first_formulas],
            "the time of an event": [time for at in self.events for time in at.times],
            "how an environment is drawn": [f for climate in climates for f in climate.formulas],
        }
        return {role: [f for f in held if isinstance(f, Expr)] for role, held in constants.items()}

    def _shaping(self) -> Iterator[Expr]:
        for rule in (rule for step in self.steps for rule in rules_of(step)):
            yield from (litter.law.mean for litter in rule.litters if not litter.law.random)
        for species in self.species:
            yield from (as_expr(s.length) for s in species.states if isinstance(s, Chain))
            if isinstance(species.cycle, Expr):
                yield species.cycle


def _named(formulas: Any, op: str) -> set[str]:
    return {leaf.args[0] for formula in formulas for leaf in formula.parts() if leaf.op == op}
