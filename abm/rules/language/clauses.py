"""The parts of a rule, as plain data: who it applies to, how often, and what comes of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from abm.rules.formula.expressions import Expr
from abm.rules.laws.law import CountLaw

Kind = Literal["rate", "meeting", "arrival", "oldest", "chance", "influx"]
Verb = Literal["dies", "becomes", "advances", "develops"]
FLOW_KINDS = ("rate", "meeting", "arrival", "oldest")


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

    @property
    def actors(self) -> list[Members]:
        """The groups that it draws an individual from: none, one or two."""
        first = [] if self.kind in ("arrival", "influx") else [self.subject]
        return first + ([self.partner] if self.partner else [])

    @property
    def formulas(self) -> list[Expr]:
        return [self.rate, *(each for litter in self.litters for each in litter.law.arguments)]
