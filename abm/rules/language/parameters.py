"""Parameters: their declarations, and the reading of a value given for one."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.rules.formula.expressions import Expr, Quantity, as_expr
from abm.rules.language.species import Individuals

Value = float | int | bool | str | tuple[float, ...]


@dataclass(frozen=True)
class Assumption:
    """A property that any formula given for a parameter must have, tested on a grid of densities.

    Give `falls_with` or `rises_with` a species, or say what the formula `equals` `without` one.
    """

    text: str
    _: KW_ONLY
    falls_with: Individuals | None = None
    rises_with: Individuals | None = None
    without: Individuals | None = None
    equals: float = 0.0

    def __post_init__(self) -> None:
        given = [x for x in (self.falls_with, self.rises_with, self.without) if x is not None]
        if len(given) != 1 or not isinstance(given[0], Individuals):
            raise InputError(
                "An Assumption needs a species for one of falls_with, rises_with and without."
            )


@dataclass(frozen=True)
class Parameter:
    """A named constant of a model.

    Args:
        default: A number, true or false, a list with a number per age, or one of `options`.
        meaning: What it is, in a few words.
        symbol: Its symbol in equations, in LaTeX.
        range: The lowest and highest values allowed.
        positive: Whether the lowest value is itself ruled out.
        infinite: Whether `inf` is allowed.
        options: Named formulas to choose from. A formula of the user's own is accepted too.
        assumptions: What such a formula must satisfy.
        source: Where the default comes from, such as "paper" or "ours".
    """

    default: Value | Sequence[float]
    meaning: str = ""
    symbol: str = ""
    _: KW_ONLY
    range: tuple[float, float] = (0.0, math.inf)
    positive: bool = False
    infinite: bool = False
    options: Mapping[str, Quantity] = field(default_factory=dict)
    assumptions: Sequence[Assumption] = ()
    source: str = ""

    def __post_init__(self) -> None:
        if not all(isinstance(text, str) for text in (self.meaning, self.symbol, self.source)):
            raise InputError("Write Parameter(default, 'meaning', 'symbol', range=(low, high)).")
        ends = tuple(self.range) if is_list(self.range) else ()
        if len(ends) != 2 or not all(isinstance(x, Real) for x in ends) or not ends[0] <= ends[1]:
            raise InputError(f"range = {self.range!r}: give the lowest value, then the highest.")
        object.__setattr__(self, "range", tuple(map(float, ends)))
        object.__setattr__(self, "assumptions", tuple(self.assumptions))
        object.__setattr__(self, "options", {k: as_expr(v) for k, v in self.options.items()})


class Parameters:
    """A model's parameters, by name. `p.name` is the parameter as a formula.

    Positional arguments are other `Parameters` to include. A bare value stands for
    `Parameter(value)`.
    """

    def __init__(self, *included: Parameters, **declared: Parameter | Value | list[float]) -> None:
        self._declared: dict[str, Parameter] = {}
        for other in included:
            if not isinstance(other, Parameters):
                raise InputError("Write Parameters(name=value, ...), or Parameters(**dictionary).")
            self._declared |= other._declared
        for name, value in declared.items():
            self._declared[name] = value if isinstance(value, Parameter) else Parameter(value)

    def __getattr__(self, name: str) -> Expr:
        # An undeclared name is let through, so that the model's check can name the rule it is in.
        if name.startswith("_"):
            raise AttributeError(name)
        return Expr("parameter", (name,))

    def __getitem__(self, name: str) -> Parameter:
        return self._declared[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._declared)

    def __repr__(self) -> str:
        return f"Parameters({', '.join(self)})"


def allowed(parameter: Parameter, whole: bool = False) -> str:
    """The values that a parameter takes, in words."""
    if parameter.options:
        return f"{', '.join(parameter.options)}, or a formula"
    if isinstance(parameter.default, bool):
        return "true or false"
    low, high = parameter.range
    if high < math.inf:
        span = f"between {low:g} and {high:g}"
        span = f"above {low:g} and at most {high:g}" if parameter.positive else span
    elif low > -math.inf:
        span = f"above {low:g}" if parameter.positive else f"at least {low:g}"
    else:
        span = "of any sign"
    return "a whole number, " * whole + span + ", or inf" * parameter.infinite


def read_number(value: Any) -> float:
    """A number, also when it comes as text. The message of an error leaves the name to callers."""
    if isinstance(value, str):
        if re.fullmatch(r"\s*[-+]?\d+(,\d+)+(\.\d*)?([eE][-+]?\d+)?\s*", value):
            raise InputError("write a number with a decimal point and no comma")
        try:
            value = float(value.replace("−", "-"))
        except ValueError:
            raise InputError("must be a number") from None
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError("must be a number")
    try:
        return float(value)
    except OverflowError:
        raise InputError("must be a number below 1e308") from None


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) == 1


def read_flag(value: Any) -> bool:
    spellings = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    try:
        return spellings[str(value).strip().lower()]
    except KeyError:
        raise InputError("must be true or false") from None


def read_in_range(value: Any, parameter: Parameter, whole: bool = False) -> float:
    number = read_number(value)
    low, high = parameter.range
    if math.isinf(number) and not parameter.infinite:
        raise InputError(f"must be finite and {allowed(parameter, whole)}")
    inside = low <= number <= high and not (parameter.positive and number == low)
    if not inside or (whole and not number.is_integer()):
        raise InputError(f"must be {allowed(parameter, whole)}")
    return int(number) if whole else number
