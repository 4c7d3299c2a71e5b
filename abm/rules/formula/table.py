"""A function that is given by its values at some points."""

from __future__ import annotations

import math
import reprlib
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from abm.errors import InputError, suggest
from abm.rules.formula.expressions import Expr, Quantity, as_expr, refusal

MOST_POINTS = 100_000
_BETWEEN = ("linear", "steps")


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    held = np.asarray(given, dtype=object)
    if held.ndim != 1 or not 0 < len(held) <= MOST_POINTS:
        raise InputError(
            f"A table's {name} is {reprlib.repr(given)}. Give a list of 1 to {MOST_POINTS:,} "
            "numbers, or read a file with Table.read."
        )
    for place, value in enumerate(held, 1):
        if not (isinstance(value, Real) and abs(value) < 1e300):  # type: ignore[operator]
            raise InputError(
                f"Entry {place} of a table's {name} is {reprlib.repr(value)}: must be a finite "
                "number. Fill the gap, or leave that point out."
            )
    return tuple(float(value) + 0.0 for value in held)


def _text(number: float) -> str:
    return repr(number).removesuffix(".0")


@dataclass(frozen=True, repr=False)
class Table:
    """A function of any formula, such as time, age or a density, given by some points.

    A run may not leave a table of time. Other tables hold their end values.

    Args:
        x: Where the points lie, in any order.
        y: The value at each.
        between: "linear" joins the points, and "steps" holds each value until the next x.
        repeat: A period, after which the table starts again.
        name: What descriptions and messages call it.

    Example:
        >>> season = abm.Table([0, 0.5], [2, 0], repeat=1, name="season")
        >>> season(abm.time).brief()
        'season(time)'
    """

    x: Any
    y: Any
    between: str = "linear"
    repeat: float | None = None
    _: KW_ONLY
    name: str = "table"

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = refusal(
        "A table is a function. Say of what, as in table(abm.time) or table(prey.age)."
    )
    __truediv__ = __rtruediv__ = __neg__ = __lt__ = __le__ = __gt__ = __ge__ = __add__

    def __post_init__(self) -> None:
        x, y = _numbers("x", self.x), _numbers("y", self.y)
        if len(x) != len(y):
            raise InputError(f"A table has {len(x)} x and {len(y)} y. Give one y for each x.")
        x, y = zip(*sorted(zip(x, y, strict=True)), strict=True)
        for twice in np.extract(np.diff(x) == 0, x)[:1]:
            raise InputError(
                f"A table has x = {twice:g} twice. Keep one; for a jump, use between='steps'."
            )
        if not isinstance(self.between, str) or self.between not in _BETWEEN:
            raise InputError(f"between = {self.between!r}. {suggest(self.between, _BETWEEN)}")
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise InputError(f"{self.name!r} cannot name a table. Use letters, digits and _.")
        if (period := self.repeat) is not None:
            number = isinstance(period, Real) and not isinstance(period, bool)
            if not (number and 0 < period < math.inf and period >= (x[-1] - x[0]) * (1 - 1e-12)):
                raise InputError(
                    f"repeat = {period!r}: must be the period, a number above 0 and at least the "
                    f"{x[-1] - x[0]:g} that the table spans."
                )
            object.__setattr__(self, "repeat", float(period))
        object.__setattr__(self, "x", x)
        object.__setattr__(self, "y", y)

    @classmethod
    def read(
        cls,
        path: Any,
        x: str,
        y: str,
        origin: float = 0,
        *,
        between: str = "linear",
        repeat: float | None = None,
        sheet: str | int | None = None,
        decimal: str | None = None,
    ) -> Table:
        """The table in two columns of a text file, a workbook or a DataFrame.

        Args:
            origin: The x that counts as 0, such as the first year.
            sheet, decimal: As for `abm.compare`.
        """
        from abm.data.reader import read_sheet

        if not (isinstance(x, str) and isinstance(y, str)):
            raise InputError('x and y name two columns, as in x="year", y="mm".')
        if isinstance(origin, bool) or not (isinstance(origin, Real) and math.isfinite(origin)):
            raise InputError(f"origin = {origin!r}: must be the x that counts as 0, a number.")
        rows = read_sheet(path, [x, y], sheet=sheet, decimal=decimal).records(x, y)
        xs, ys = rows.numbers(x), rows.numbers(y)
        for column, numbers in ((x, xs), (y, ys)):
            for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
                raise InputError(
                    f"{rows.line(row)} has a gap under '{column}'. Fill in a finite number, or "
                    "remove the line to have the table bridge it."
                )
        order = np.argsort(xs, kind="stable")
        for place in np.flatnonzero(np.diff(xs[order]) == 0)[:1]:
            first, second = order[place : place + 2]
            raise InputError(
                f"{rows.line(second)} repeats {x} = {xs[first]:g} of line {rows.lines[first]}. "
                f"Keep one row for each {x}."
            )
        # Without the rounding of the subtraction, so that 1990.1 − 1990 is 0.1.
        shifted = (
            np.round(xs - origin, 14 - math.ceil(math.log10(1 + abs(origin)))) if origin else xs
        )
        return cls(shifted, ys, between, repeat, name=y if y.isidentifier() else "table")

    def __call__(self, x: Quantity) -> Expr:
        """Its value at a formula, as a formula."""
        return Expr("table", (self, as_expr(x)))

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        """Text that is read back as a parameter's input."""
        parts = [f"[{', '.join(map(_text, column))}]" for column in (self.x, self.y)]
        parts += [f"between='{self.between}'"] * (self.between != "linear")
        parts += [] if self.repeat is None else [f"repeat={_text(self.repeat)}"]
        parts += [f"name='{self.name}'"] * (self.name != "table")
        return f"Table({', '.join(parts)})"

    @cached_property
    def _hash(self) -> int:
        return hash((self.x, self.y, self.between == "steps", self.repeat or 0))

    @cached_property
    def knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Its x and y. One that repeats ends a period after its start."""
        x, y = np.array(self.x), np.array(self.y)
        if self.repeat is None or x[-1] - x[0] >= self.repeat * (1 - 1e-12):
            return x, y
        return np.append(x, x[0] + self.repeat), np.append(y, y[0])

    @cached_property
    def span(self) -> tuple[float, float]:
        """What it covers. The last of some even steps lasts as long as the others."""
        if self.repeat is not None:
            return -math.inf, math.inf
        gaps = np.diff(self.x)
        even = self.between == "steps" and len(gaps) and np.allclose(gaps, gaps[0], 1e-6, 0)
        return self.x[0], self.x[-1] + (gaps.mean() if even else 0.0)

    def at(self, x: Any) -> Any:
        """Its value at a number, or at each of an array."""
        xs, ys = self.knots
        if self.repeat is not None:
            x = xs[0] + np.remainder(x - xs[0], self.repeat)
        if self.between == "linear":
            return np.interp(x, xs, ys) + np.where(np.isnan(x), np.nan, 0.0)
        return np.where(np.isnan(x), np.nan, ys[np.maximum(xs.searchsorted(x, "right") - 1, 0)])
