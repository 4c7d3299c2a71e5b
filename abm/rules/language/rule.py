"""A rule, and the words that give it its outcomes."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from abm.errors import InputError
from abm.rules.formula.cautions import caution_of_operator
from abm.rules.formula.expressions import Quantity, as_expr, refusal
from abm.rules.language.clauses import (
    Changes,
    Clauses,
    Kind,
    Litter,
    Members,
    Move,
    as_given,
    check_flag,
)
from abm.rules.language.words import sentence
from abm.rules.laws.discrete import Fixed
from abm.rules.laws.law import CountLaw, Law


class Target(Protocol):
    """A species, or a group within one."""

    @property
    def everyone(self) -> Members: ...


@dataclass(frozen=True, repr=False)
class Rule(Clauses):
    """Started from a species or a state, and finished by chaining the outcomes below."""

    __add__ = __radd__ = __and__ = __or__ = __rshift__ = refusal(
        "{} cannot be joined to another rule. List them: [one, other]."
    )
    __mul__ = __rmul__ = __truediv__ = refusal("{} cannot be scaled. Scale its rate or chance.")

    def __repr__(self) -> str:
        return f"<Rule: {sentence(self)}>"

    def __bool__(self) -> bool:
        caution_of_operator(
            "Python takes every rule for true, so 'and' and 'or' keep only one of two. "
            "List them: [one, other]. To test for a missing rule, write 'is None'."
        )
        return True

    def dies(self) -> Rule:
        """The individual dies."""
        return replace(self, moves=(*self.moves, Move("dies")))

    def becomes(self, state: Target) -> Rule:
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

    def partner_becomes(self, state: Target) -> Rule:
        """The one that is met changes state."""
        return replace(self, partner_moves=(*self.partner_moves, Move("becomes", _group(state))))

    def sets(self, /, **traits: Quantity | Law) -> Rule:
        """The individual takes new values of its traits, each a formula or a law."""
        if not traits:
            raise InputError("sets() needs a trait and its new value, as in sets(energy=0).")
        return replace(self, changes=(*self.changes, *_changes(traits)))

    def disperses(self, towards: Quantity | None = None) -> Rule:
        """The individual takes one step. `towards` is read at each neighbour, and weights it."""
        return replace(self, steps=(*self.steps, as_expr(1 if towards is None else towards)))

    def leaves(
        self,
        number: Quantity | CountLaw = 1,
        of: Target | None = None,
        *,
        nearby: bool = False,
        mate: Target | None = None,
        **traits: Quantity | Law,
    ) -> Rule:
        """The individual leaves newborns: of its own species, in its first state, or as `of`.

        Args:
            nearby: Whether each newborn takes one step.
            mate: A group in the same place, from which one other is drawn and read as the partner.
                With nobody there, there is no litter.
            traits: Each newborn's value, as a formula or a law. Left out, it copies a parent of
                its species, and otherwise takes the trait's start.
        """
        check_flag("leaves(): nearby", nearby)
        group = self.subject.species.everyone if of is None else _group(of)
        if isinstance(number, Law) and not isinstance(number, CountLaw):
            raise InputError(
                f"{number} gives real numbers, and a litter needs a whole one. Use Poisson, "
                "Binomial, NegativeBinomial or Choice."
            )
        law = number if isinstance(number, CountLaw) else Fixed(number)
        mates = None if mate is None else _group(mate)
        litter = Litter(group, law.map(as_expr), _changes(traits), bool(nearby), mates)
        return replace(self, litters=(*self.litters, litter))

    def counted(self, name: str) -> Rule:
        """The column `name` tells how often the rule has fired so far. Rules may share one."""
        if not isinstance(name, str):
            raise InputError(f'counted({name!r}): give the name of a column, such as "kills".')
        return replace(self, counters=(*self.counters, name))


def _changes(traits: dict[str, Quantity | Law]) -> Changes:
    return tuple((name, as_given(value)) for name, value in traits.items())


def _group(value: Target) -> Members:
    if not hasattr(value, "everyone"):
        raise InputError(f"{value!r} is not a state. Write it as species.state, without quotes.")
    return value.everyone


def start_rule(
    kind: Kind, subject: Members, rate: Quantity, partner: Members | None = None
) -> Rule:
    """A rule with no outcome yet, which remembers the line that it was written on."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("abm.rules."):
        frame = frame.f_back
    origin = f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}" if frame else ""
    return Rule(kind, subject, as_expr(rate), partner, origin=origin)
