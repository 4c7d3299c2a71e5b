"""Parameters: their declarations, and the reading of a value given for one."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from abm.errors import InputError, suggest
from abm.rules.formula.cautions import caution, caution_of_operator
from abm.rules.formula.expressions import Expr, Quantity, as_expr
from abm.rules.language.clauses import check_flag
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
        if not isinstance(self.text, str) or not isinstance(self.equals, Real):
            raise InputError("Write Assumption('text', without=species, equals=number).")
        if self.without is None and self.equals != 0:
            caution("An Assumption's equals goes with without=species. Write a second Assumption.")

    @property
    def watched(self) -> Individuals:
        return next(x for x in (self.falls_with, self.rises_with, self.without) if x is not None)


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
        check_flag("positive", self.positive)
        check_flag("infinite", self.infinite)
        if not isinstance(self.options, Mapping) or not all(
            isinstance(k, str) for k in self.options
        ):
            raise InputError('options must be a dictionary such as {"linear": prey.density}.')
        assumed = tuple(self.assumptions) if isinstance(self.assumptions, Iterable) else (None,)
        if not all(isinstance(each, Assumption) for each in assumed):
            raise InputError(
                "assumptions must be a list, as in [Assumption('text', falls_with=x)]."
            )
        if self.options and (self.range != (0, math.inf) or self.positive or self.infinite):
            caution(
                "range, positive and infinite do not apply to a parameter with options. "
                "Bound its formulas with abm.minimum or abm.maximum, or give it assumptions."
            )
        object.__setattr__(self, "assumptions", assumed)
        object.__setattr__(self, "options", {k: as_expr(v) for k, v in self.options.items()})

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Real | str):
            caution_of_operator(
                f"a Parameter is a declaration, and never equals {other!r}. "
                "In a rule, write abm.where(p.name == value, a, b)."
            )
        return isinstance(other, Parameter) and all(
            getattr(self, each.name) == getattr(other, each.name) for each in fields(self)
        )


class Parameters:
    """A model's parameters, by name. `p.name` is the parameter as a formula.

    Positional arguments are other `Parameters` to include, and a later declaration replaces an
    earlier one. A bare value stands for `Parameter(value)`. `p.name = value` sets the default, for
    the models that are made afterwards.
    """

    _used = _sealed = False  # whether a model was made from these; whether they are a model's own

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

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_declared", ()) or isinstance(value, Parameter):
            self[name] = value
            return
        if not name.startswith("_") and isinstance(value, Real | str | list | tuple):
            caution(
                f"'{name}' is no parameter, so no run can set it. {suggest(name, self)} "
                f"To declare it, write Parameters({name}=...)."
            )
        super().__setattr__(name, value)

    def __setitem__(self, name: str, value: Any) -> None:
        if self._sealed:
            raise InputError(
                "A model's parameters cannot be changed once it is made. "
                f"Give the value to the run: parameters={{'{name}': ...}}."
            )
        if not isinstance(value, Parameter):
            if name not in self:
                raise InputError(f"Unknown parameter '{name}'. {suggest(name, self)}")
            if isinstance(value, Expr) and not self[name].options:
                raise InputError(
                    f"p.{name} = {value} would cut the parameter from the rules. "
                    "Give the formula a Python name of its own."
                )
            value = replace(self[name], default=value)
        if self._used:
            caution(
                f"The models already made keep their '{name}'. To change it in a run, "
                f"write parameters={{'{name}': ...}}."
            )
        self._declared[name] = value

    def __contains__(self, name: object) -> bool:
        return name in self._declared

    def __getitem__(self, name: str) -> Parameter:
        return self._declared[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._declared)

    def __repr__(self) -> str:
        return f"Parameters({', '.join(self)})"


def sealed(parameters: Parameters) -> Parameters:
    """A copy for a model to keep."""
    copy = Parameters()
    vars(copy).update(vars(parameters), _declared=dict(parameters._declared), _sealed=True)
    parameters._used = True
    return copy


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
    if not (inside or number == math.inf) or (whole and not number.is_integer()):
        raise InputError(f"must be {allowed(parameter, whole)}")
    return int(number) if whole else number
