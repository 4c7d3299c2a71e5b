"""What grids and networks share: places, and numbers that each place has."""

from __future__ import annotations

from collections.abc import Mapping

from abm.errors import InputError
from abm.rules.formula.expressions import Expr
from abm.rules.language.arrays import Array

MOST_PLACES = 4_000_000


class Space:
    """A formula of the place names a layer, and reads it from the space of the model it is in."""

    layers: Mapping[str, Array]

    @property
    def x(self) -> Expr:
        """The column of the place, from 0. In a network, the layer of this name."""
        return self["x"]

    @property
    def y(self) -> Expr:
        """The row of the place, from 0. In a network, the layer of this name."""
        return self["y"]

    def __getitem__(self, name: str) -> Expr:
        """The value of a layer in the place, as a formula."""
        if not isinstance(name, str):
            raise InputError(f'{name!r} names no layer. Write land["soil"], land.x or land.y.')
        return Expr("layer", (name,))

    __iter__ = None  # or Python would iterate through __getitem__

    @property
    def readable(self) -> list[str]:
        """The layers that formulas can read."""
        return list(self.layers)

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """Those that give its extent."""
        return ()


def check_places(count: float, what: str) -> None:
    if count > MOST_PLACES:
        raise InputError(
            f"{what} has {count:,.0f} places, and the limit is {MOST_PLACES:,}. "
            "Use fewer and larger places, with a larger size."
        )
