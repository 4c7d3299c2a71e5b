"""Species, the groups within them, and the first words of every rule."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field, fields, replace
from numbers import Real
from typing import Any

from abm.errors import InputError, suggest
from abm.rules.formula.cautions import caution, caution_of_operator
from abm.rules.formula.expressions import Expr, Quantity, as_expr, refusal
from abm.rules.language.clauses import Members, check_flag
from abm.rules.language.rule import Rule, start_rule
from abm.rules.language.traits import Trait
from abm.rules.laws.discrete import Poisson, Rounded
from abm.rules.laws.law import CountLaw

MEANS = ("nearby", "everywhere")  # of a density, over the neighbours and over all places


def _equals(self: Any, other: Any) -> bool:
    if other.__class__ is self.__class__:
        names = (each.name for each in fields(self))
        return self is other or all(getattr(self, n) == getattr(other, n) for n in names)
    if isinstance(other, Real | Expr | str):
        caution_of_operator(
            f"'{self}' is a group of individuals, and never equals {other!r}. For how many there "
            "are, end it with .density. For those in one state, start a rule with species.state."
        )
    return False


class Individuals:
    """What a whole species and a group within it can both do."""

    @property
    def everyone(self) -> Group:
        raise NotImplementedError

    def __getattr__(self, label: str) -> Any:
        # An unknown state is let through, so that the model's check can name the rule it is in.
        if label.startswith("_"):
            raise AttributeError(label)
        group = self.everyone
        if label == "traits" and label not in state_names(group.species):
            return traits_of(group.species)
        formula = reading(group, label)
        return group.narrowed(label) if formula is None else formula

    def __getitem__(self, label: str) -> Group:
        return self.everyone.narrowed(str(label))

    __iter__ = None  # or Python would iterate for ever through __getitem__

    def _no_arithmetic(self, *_: object) -> Expr:
        return as_expr(self)  # which raises, and says to write .density

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _no_arithmetic
    __truediv__ = __rtruediv__ = __floordiv__ = __rfloordiv__ = _no_arithmetic
    __pow__ = __rpow__ = __mod__ = __rmod__ = __xor__ = __rxor__ = _no_arithmetic
    __lt__ = __le__ = __gt__ = __ge__ = __neg__ = __pos__ = __abs__ = __round__ = _no_arithmetic
    __and__ = __rand__ = refusal(
        "'{}' takes no &. For a state within a year class, write species.state.adult. "
        "For either of two states, write species.one | species.other."
    )
    __invert__ = refusal("'{}' takes no ~. Join the other states with |.")
    __contains__ = refusal("Python cannot look inside '{}'. Write a rule for each state.")

    def __bool__(self) -> bool:
        caution_of_operator(
            f"Python takes '{self}' for true, whoever is in it, so 'and' and 'or' keep only one of "
            "two groups. Join states with |, and give each species a rule of its own. To test "
            "for a missing group, write 'is None'."
        )
        return True

    def __or__(self, other: Individuals) -> Group:
        if not isinstance(other, Individuals):
            raise InputError(
                f"{other!r} is not a state. Write it as species.state, without quotes."
            )
        mine, theirs = self.everyone, other.everyone
        if mine.species != theirs.species:
            raise InputError(f"'{mine} | {theirs}' joins two species. Write a rule for each.")
        return Group(mine.species, mine.labels + theirs.labels)

    @property
    def density(self) -> Expr:
        """Their number divided by the size."""
        return Expr("density", (self.everyone,))

    @property
    def age(self) -> Expr:
        """The age of the individual that a rule acts on. The species needs a `max_age`."""
        return Expr("age", (self.everyone.species,), whose=self.everyone)

    @property
    def partner_age(self) -> Expr:
        """The age of the one that is met, where two of one species meet."""
        return Expr("partner_age", (self.everyone.species,))

    def total(self, weight: Quantity) -> Expr:
        """The sum of `weight`, a formula in age and traits, over them, divided by the size."""
        return Expr("total", (self.everyone, as_expr(weight)))

    def at_rate(self, rate: Quantity) -> Rule:
        """In a flow: something happens to each of them at this rate."""
        return start_rule("rate", self.everyone, rate)

    def meets(self, partner: Individuals, rate: Quantity, nearby: bool = False) -> Rule:
        """In a flow: each pair of one of these and one `partner` meets at rate / size.

        With `nearby` the partner is one step away, and the rate is shared among the steps.
        """
        check_flag("meets(): nearby", nearby)
        if not isinstance(partner, Individuals):
            raise InputError(f"{self}.meets({partner!r}): give a species or one of its states.")
        rule = start_rule("meeting", self.everyone, rate, partner.everyone)
        return replace(rule, nearby=True) if nearby else rule

    def at_max_age(self) -> Rule:
        """In a flow: what each of them leaves when it dies of reaching the greatest age."""
        return start_rule("oldest", self.everyone, 1)

    def arrives(self, rate: Quantity, number: Quantity | CountLaw = 1) -> Rule:
        """In a flow: batches of `number` newcomers arrive at rate × size."""
        return start_rule("arrival", self.everyone, rate).leaves(number, of=self)

    def immigrates(self, density: Quantity) -> Rule:
        """In a pulse: Poisson(density × size) newcomers arrive."""
        return start_rule("influx", self.everyone, 1).leaves(Poisson(density), of=self)

    @property
    def released(self) -> Any:
        """In a pulse, `released(density)`: exactly size × density newcomers, rounded."""
        return self["released"]  # which is also the state of that name, if the species has one

    def chance(self, probability: Quantity) -> Rule:
        """In a pulse: something happens to each of them, independently, with this chance."""
        return start_rule("chance", self.everyone, probability)

    @property
    def each(self) -> Rule:
        """In a pulse: something happens to every one of them."""
        return self.chance(1)


@dataclass(frozen=True)
class Chain:
    """A row of `length` states, `name1`, `name2`, …, passed in turn with `advances()`.

    Becoming `species.name` enters the first link, or the next state listed if there are none.
    """

    name: str
    length: Quantity

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", as_expr(self.length))


@dataclass(frozen=True, repr=False)
class Species(Individuals):
    """A kind of individual.

    Args:
        name: Its name in formulas and tables.
        states: The discrete states that an individual can be in. Newborns take the first.
        label: Its name in figures.
        symbol: The symbol of its density in equations, in LaTeX.
        cycle: Years from egg to adult. Gives the year classes `age0`, `age1`, … and `adult`, the
            group `juvenile`, and broods. As text, it names the initial list whose length it is.
        max_age: Gives continuous age. An individual dies on reaching it.
        traits: The numbers that each individual carries, by name. Each is a `Trait`.
    """

    name: str
    states: Sequence[str | Chain] = ()
    _: KW_ONLY
    label: str = ""
    symbol: str = ""
    cycle: Quantity | str | None = None
    max_age: Quantity | None = None
    traits: InitVar[Mapping[str, Trait] | None] = None
    _traits: tuple[tuple[str, Trait], ...] = field(default=(), init=False)

    __eq__ = _equals

    def __post_init__(self, traits: Mapping[str, Trait] | None) -> None:
        traits = {} if traits is None else traits
        if not (isinstance(traits, Mapping) and all(type(t) is Trait for t in traits.values())):
            raise InputError(
                f"Species '{self.name}': traits must be a dictionary such as "
                '{"look": abm.Trait(-2, 2)}.'
            )
        object.__setattr__(self, "_traits", tuple(traits.items()))
        if isinstance(self.states, Mapping):
            caution(f"Species '{self.name}': only the names of its states are read. List them.")
        if isinstance(self.states, str | set | frozenset) or not isinstance(self.states, Iterable):
            raise InputError(f"Species '{self.name}': give its states as a list of names.")
        if not (isinstance(self.label, str) and isinstance(self.symbol, str)):
            raise InputError(f"Species '{self.name}': its label and symbol must be text.")
        object.__setattr__(self, "states", tuple(self.states))
        object.__setattr__(self, "label", self.label or self.name)
        if self.cycle is not None and not isinstance(self.cycle, str):
            object.__setattr__(self, "cycle", as_expr(self.cycle))
        if self.max_age is not None:
            object.__setattr__(self, "max_age", as_expr(self.max_age))

    @property
    def everyone(self) -> Group:
        return Group(self, ((),))

    def __repr__(self) -> str:
        return str(self.name)


delattr(Species, "traits")  # so that a state of this name comes first: see `__getattr__`


@dataclass(frozen=True, repr=False)
class Group(Individuals):
    """The members of a species that carry all the labels of any one entry of `labels`."""

    species: Species
    labels: tuple[tuple[str, ...], ...]

    __eq__ = _equals

    @property
    def everyone(self) -> Group:
        return self

    def __call__(self, *given: Any, **named: Any) -> Rule:
        word = "".join(self.labels[0][-1:])
        if word == "released":
            if len(given) + len(named) != 1 or set(named) - {"density"}:
                raise InputError(f"Write {self}(density).")
            group = Group(self.species, tuple(entry[:-1] for entry in self.labels))
            law = Rounded(*given, *named.values())
            return start_rule("influx", group, 1).leaves(law, of=group)
        remedy = suggest(
            word, ["at_rate", "meets", "arrives", "at_max_age", "chance", "immigrates", "released"]
        )
        if hasattr(Rule, word):
            remedy = f"Say when first, as in {self.species}.at_rate(1).{word}(...)."
        raise InputError(f"{self}() cannot start a rule. {remedy}")

    @property
    def _unknown_trait(self) -> Expr | None:
        """Where it stands for a number and is no state, so that the check can name its rule."""
        label = "".join(self.labels[0][-1:])
        known = ("", "adult", "juvenile", "age", *state_names(self.species))
        if not traits_of(self.species) or label in known or label.rstrip("0123456789") in known:
            return None
        return Expr("trait", (self.species, label))

    def narrowed(self, label: str) -> Group:
        return Group(self.species, tuple((*entry, label) for entry in self.labels))

    def __repr__(self) -> str:
        return " | ".join(".".join((self.species.name, *entry)) for entry in self.labels)


def state_names(species: Species) -> list[str]:
    """Its states as declared, with each chain under its one name."""
    return [state.name if isinstance(state, Chain) else state for state in species.states]


def traits_of(species: Species) -> dict[str, Trait]:
    return dict(species._traits)


def reading(group: Group, word: str) -> Expr | None:
    """What `group.word` reads, if it is a trait or a mean. A state of that name comes first."""
    species, name = group.species, word.removeprefix("partner_")
    if not (word in MEANS or species._traits) or word in state_names(species):
        return None
    if word in traits_of(species):
        return Expr("trait", (species, word), whose=group)
    if name in traits_of(species):
        return Expr("partner_trait", (species, name))
    return Expr(word, (group,)) if word in MEANS else None


def overlap(one: Members, other: Members) -> bool:
    """Whether an individual could be in both groups, for some lengths of chains and cycles."""
    species = one.species
    chains = [state.name for state in species.states if isinstance(state, Chain)]

    def family(label: str) -> str:
        stem = label.rstrip("0123456789")
        return "juvenile" if stem == "age" else stem if stem in chains else label

    def is_class(label: str) -> bool:
        return species.cycle is not None and family(label) in ("juvenile", "adult")

    def clash(a: str, b: str) -> bool:
        return is_class(a) == is_class(b) and a not in (b, family(b)) and b != family(a)

    pairs = ((mine, theirs) for mine in one.labels for theirs in other.labels)
    return species == other.species and any(
        not any(clash(a, b) for a in mine for b in theirs) for mine, theirs in pairs
    )


def is_partner(group: Members, actors: Sequence[Members]) -> bool:
    """Whether, of two of one species that meet, a group can only mean the one that is met."""
    alike = len(actors) == 2 and actors[0].species == actors[1].species
    return alike and overlap(group, actors[1]) and not overlap(group, actors[0])
