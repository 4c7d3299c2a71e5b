"""The parts of a rule, as plain data: who it applies to, how often, and what comes of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from abm.errors import InputError
from abm.rules.formula.expressions import Expr, as_expr
from abm.rules.laws.law import CountLaw, Law

Kind = Literal["rate", "meeting", "arrival", "oldest", "chance", "influx"]
Verb = Literal["dies", "becomes", "advances", "develops"]
FLOW_KINDS = ("rate", "meeting", "arrival", "oldest")
Given: TypeAlias = Expr | Law  # a new value of a trait
Changes: TypeAlias = tuple[tuple[str, Given], ...]  # each with its trait's name


def check_flag(name: str, value: object) -> None:
    """Python would take any text for true, "no" too."""
    if not isinstance(value, Integral | np.bool_ | None):
        raise InputError(f"{name} = {value!r}: must be True or False, without quotes.")


def as_given(value: Any) -> Given:
    return value.map(as_expr) if isinstance(value, Law) else as_expr(value)


def formulas_in(value: Given) -> tuple[Expr, ...]:
    return value.arguments if isinstance(value, Law) else (value,)


class Members(Protocol):
    """What a rule needs of a `species.Group`, which starts rules and so comes after them."""

    @property
    def species(self) -> Any: ...

    @property
    def labels(self) -> tuple[tuple[str, ...], ...]: ...


@dataclass(frozen=True)
class Litter:
    group: Members
    law: CountLaw
    traits: Changes = ()
    nearby: bool = False
    mate: Members | None = None

    @property
    def formulas(self) -> list[Expr]:
        return [*self.law.arguments, *(f for _, value in self.traits for f in formulas_in(value))]


@dataclass(frozen=True)
class Move:
    verb: Verb
    target: Members | None = None


@dataclass(frozen=True, repr=False)
class Clauses:
    """All that a `Rule` holds, without the words that build it."""

    kind: Kind
    subject: Members
    rate: Expr
    partner: Members | None = None
    moves: tuple[Move, ...] = ()
    partner_moves: tuple[Move, ...] = ()
    litters: tuple[Litter, ...] = ()
    counters: tuple[str, ...] = ()
    origin: str = field(default="", compare=False)
    changes: Changes = ()
    steps: tuple[Expr, ...] = ()  # for each `disperses`, the weight of a neighbour
    nearby: bool = False

    @property
    def actors(self) -> list[Members]:
        """The groups that it draws an individual from: none, one or two."""
        first = [] if self.kind in ("arrival", "influx") else [self.subject]
        return first + ([self.partner] if self.partner else [])

    def parents(self, litter: Litter) -> list[Members]:
        """Those whom a litter's formulas can read: the actors, with any mate as the partner."""
        return self.actors + ([] if litter.mate is None else [litter.mate])

    @property
    def readings(self) -> list[tuple[Expr, list[Members]]]:
        """Each formula, with the individuals that it can read."""
        actors = self.actors
        return [
            (self.rate, actors),
            *((f, self.parents(litter)) for litter in self.litters for f in litter.formulas),
            *((f, actors) for _, value in self.changes for f in formulas_in(value)),
            *((weight, actors[:1]) for weight in self.steps),
        ]

    @property
    def formulas(self) -> list[Expr]:
        return [formula for formula, _ in self.readings]
