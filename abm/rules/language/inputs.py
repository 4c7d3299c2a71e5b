"""The words for a world that changes: time, and random environments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from abm.errors import InputError
from abm.rules.formula.expressions import Expr, Quantity, as_expr
from abm.rules.laws.law import Law

time = Expr("time", ())
"""Model time, as in the `time` column of the tables."""


@dataclass(frozen=True, repr=False)
class Climate:
    """How an environment is drawn. Its numbers are formulas, until a setup fills them in."""

    name: str
    law: Law
    every: Any
    correlation: Any

    @property
    def formulas(self) -> tuple[Expr, ...]:
        return (*self.law.arguments, self.every, self.correlation)

    def __repr__(self) -> str:
        """Text that is read back as a parameter's input."""
        memory = f", correlation={self.correlation}" * (str(self.correlation) != "0")
        return f"Environment({self.name!r}, {self.law}, every={self.every}{memory})"


class Environment(Expr):
    """A random formula that all individuals of a replicate share, with a column of its own.

    A replicate has the same weather on every engine and at every size.

    Args:
        name: Its column in the tables.
        law: What it is drawn from, at time 0 and again after each `every`.
        every: How long a value lasts, in model time. `inf` draws once a replicate.
        correlation: That of a Gaussian AR(1) at lag one, mapped through the law's quantiles.

    Example:
        >>> winter = abm.Environment("winter", abm.Beta(0.6, 0.15), every=1)
        >>> (1 - winter).brief()
        '1 - winter'
    """

    def __init__(self, name: str, law: Law, every: Quantity = 1, correlation: Quantity = 0) -> None:
        if not isinstance(name, str) or not isinstance(law, Law):
            raise InputError(
                "An Environment takes a name and a law, as in "
                'Environment("winter", abm.Beta(0.6, 0.15), every=1).'
            )
        law.check()
        climate = Climate(name, law.map(as_expr), as_expr(every), as_expr(correlation))
        for what in ("every", "correlation"):
            if (held := getattr(climate, what)).op == "number":
                check_climate(name, what, held.args[0])
        super().__init__("environment", (climate,))


def check_climate(name: str, what: str, value: float) -> None:
    """`what` is "every" or "correlation"."""
    if not (value > 0 if what == "every" else -1 <= value <= 1):
        allowed = "above 0, or inf for one draw" if what == "every" else "between -1 and 1"
        raise InputError(f"The environment '{name}' has {what} = {value:g}: must be {allowed}.")
