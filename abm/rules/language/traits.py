"""A number that each individual of a species carries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from abm.rules.formula.expressions import Expr, as_expr
from abm.rules.language.clauses import Given, as_given, formulas_in

SLACK = 1e-9  # of a step: a value this close below a half rounds up, as the half does


@dataclass(frozen=True)
class Trait:
    """A number that each individual carries, for `Species(traits={"name": ...})`.

    Args:
        low, high: Its bounds, to which every new value is clipped.
        step: If given, every new value is rounded to the nearest step from `low`.
        start: What founders and newcomers take: a number, a formula in parameters and the place,
            or a law. Left out, it is the midpoint.

    Example:
        >>> moth = abm.Species("moth", traits={"look": abm.Trait(-2, 2, start=abm.Normal(0, 0.3))})
        >>> moth.look - moth.partner_look
        moth.look - moth.partner_look
    """

    low: Any
    high: Any
    step: Any = None
    start: Any = None

    def __post_init__(self) -> None:
        step = None if self.step is None else as_expr(self.step)
        start = None if self.start is None else as_given(self.start)
        vars(self).update(low=as_expr(self.low), high=as_expr(self.high), step=step, start=start)

    @property
    def scale(self) -> tuple[Expr, ...]:
        """Its bounds, and its step if it has one."""
        return (self.low, self.high) if self.step is None else (self.low, self.high, self.step)

    @property
    def first(self) -> Given:
        """What founders and newcomers take."""
        return (self.low + self.high) / 2 if self.start is None else self.start

    @property
    def first_formulas(self) -> tuple[Expr, ...]:
        return formulas_in(self.first)
