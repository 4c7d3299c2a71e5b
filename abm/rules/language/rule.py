"""A rule: who it applies to, how often, and what comes of it."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from abm.errors import InputError
from abm.rules.formula.expressions import Expr, Quantity, as_expr
from abm.rules.laws.discrete import Fixed
from abm.rules.laws.law import CountLaw

if TYPE_CHECKING:
    from abm.rules.language.species import Group, Individuals

Kind = Literal["rate", "meeting", "arrival", "oldest", "chance", "influx"]
Verb = Literal["dies", "becomes", "advances", "develops"]
FLOW_KINDS = ("rate", "meeting", "arrival", "oldest")


@dataclass(frozen=True)
class Litter:
    group: Group
    law: CountLaw


@dataclass(frozen=True)
class Move:
    verb: Verb
    target: Group | None = None


@dataclass(frozen=True, repr=False)
class Rule:
    """Started from a species or a state, and finished by chaining the outcomes below."""

    kind: Kind
    subject: Group
    rate: Expr
    partner: Group | None = None
    moves: tuple[Move, ...] = ()
    partner_moves: tuple[Move, ...] = ()
    litters: tuple[Litter, ...] = ()
    origin: str = field(default="", compare=False)

    def __repr__(self) -> str:
        from abm.rules.language.words import sentence  # which reads rules

        return f"<Rule: {sentence(self)}>"

    @property
    def actors(self) -> list[Group]:
        """The groups that it draws an individual from: none, one or two."""
        first = [] if self.kind in ("arrival", "influx") else [self.subject]
        return first + ([self.partner] if self.partner else [])

    @property
    def formulas(self) -> list[Expr]:
        return [self.rate, *(each for litter in self.litters for each in litter.law.arguments)]

    def dies(self) -> Rule:
        """The individual dies."""
        return replace(self, moves=(*self.moves, Move("dies")))

    def becomes(self, state: Individuals) -> Rule:
        """The individual changes state, and keeps its identity and age."""
        return replace(self, moves=(*self.moves, Move("becomes", _group(state))))

    def advances(self) -> Rule:
        """The individual takes the next of its species' states, in the order listed."""
        return replace(self, moves=(*self.moves, Move("advances")))

    def develops(self) -> Rule:
        """The juvenile moves up a year class. A pulse with such a rule ends the species' year."""
        return replace(self, moves=(*self.moves, Move("develops")))

    def eats(self) -> Rule:
        """The one that is met dies."""
        return replace(self, partner_moves=(*self.partner_moves, Move("dies")))

    def partner_becomes(self, state: Individuals) -> Rule:
        """The one that is met changes state."""
        return replace(self, partner_moves=(*self.partner_moves, Move("becomes", _group(state))))

    def leaves(self, number: Quantity | CountLaw = 1, of: Individuals | None = None) -> Rule:
        """The individual leaves newborns: of its own species, in its first state, or as `of`."""
        group = self.subject.species.everyone if of is None else _group(of)
        law = number if isinstance(number, CountLaw) else Fixed(number)
        return replace(self, litters=(*self.litters, Litter(group, law.map(as_expr))))


def _group(value: Individuals) -> Group:
    if not hasattr(value, "everyone"):
        raise InputError(f"{value!r} is not a state. Write it as species.state, without quotes.")
    return value.everyone


def start_rule(kind: Kind, subject: Group, rate: Quantity, partner: Group | None = None) -> Rule:
    """A rule with no outcome yet, which remembers the line that it was written on."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("abm.rules."):
        frame = frame.f_back
    origin = f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}" if frame else ""
    return Rule(kind, subject, as_expr(rate), partner, origin=origin)
