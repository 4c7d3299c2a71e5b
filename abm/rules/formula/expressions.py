"""Expressions in parameters, densities, ages, traits and the place, held as plain data."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from abm.errors import InputError
from abm.rules.formula.cautions import caution_of_operator
from abm.rules.formula.operations import FUNCTIONS, WORDS

# What an expression can read. Every other node is a "table", or an operation under one of `WORDS`.
LEAVES = (
    "number", "parameter", "across", "density", "total", "age", "partner_age", "time",
    "environment", "trait", "partner_trait", "layer", "nearby", "everywhere",
)  # fmt: skip
DEEPEST = 100  # operations within operations
LARGEST = 100_000  # operations in all, with a part counted each time that it is used
_EQUALITIES, _LOGIC = ("==", "!="), ("&", "|", "~")
_UFUNCS = {row.name: word for word, row in WORDS.items()}
_UFUNCS |= {"logical_and": "&", "logical_or": "|", "logical_not": "~"}
_TIGHTEST = 9


def _binary(op: str, flipped: bool = False) -> Callable[[Expr, Quantity], Expr]:
    def combine(self: Expr, other: Quantity) -> Expr:
        return call(op, other, self) if flipped else call(op, self, other)

    return combine


def _equality(op: str) -> Callable[[Expr, Any], Any]:
    def compare(self: Expr, other: Any) -> Any:
        if isinstance(other, Expr | Real | np.bool_):
            if op == "==" and sys._getframe(1).f_code.co_name == "__eq__":
                return self.same(as_expr(other))  # from Python 3.13, a dataclass hands this on
            # Python also asks this of keys and fields, so no limit on size may refuse it here.
            return Expr(op, (self, as_expr(other)))
        if isinstance(other, str):
            caution_of_operator(
                f"'{self}' is a formula, and never equals the text {other!r}. To choose between "
                "formulas by name, declare them as Parameter(name, options={...})."
            )
        return NotImplemented

    return compare


def refusal(message: str) -> Callable[..., NoReturn]:
    """A special method that refuses, with the object in the place of `{}`."""

    def refuse(self: object, *_: object) -> NoReturn:
        raise InputError(message.format(self))

    return refuse


_NO_VALUE = "'{}' has no value until the model runs"


@dataclass(frozen=True, repr=False, eq=False)
class Expr:
    """A formula. Build one with arithmetic on `p.name`, `species.density` and `species.age`."""

    op: str
    args: tuple[Any, ...]
    alias: tuple[str, str] | None = None  # a name and a symbol
    whose: Any = None  # the group that an age or a trait was asked of, for the model's check alone

    depth: int = field(default=0, init=False)
    size: int = field(default=0, init=False)

    __add__, __radd__ = _binary("+"), _binary("+", flipped=True)
    __sub__, __rsub__ = _binary("-"), _binary("-", flipped=True)
    __mul__, __rmul__ = _binary("*"), _binary("*", flipped=True)
    __truediv__, __rtruediv__ = _binary("/"), _binary("/", flipped=True)
    __mod__, __rmod__ = _binary("%"), _binary("%", flipped=True)
    __pow__, __rpow__ = _binary("**"), _binary("**", flipped=True)
    __and__, __rand__ = _binary("&"), _binary("&", flipped=True)
    __or__, __ror__ = _binary("|"), _binary("|", flipped=True)
    __lt__, __le__, __gt__, __ge__ = _binary("<"), _binary("<="), _binary(">"), _binary(">=")
    __eq__, __ne__ = _equality("=="), _equality("!=")  # type: ignore[assignment]

    __xor__ = __rxor__ = refusal("In Python ^ is not a power. Write ** with '{}'.")
    __floordiv__ = __rfloordiv__ = __divmod__ = __rdivmod__ = refusal(
        "'{}' takes no // or divmod(). Write abm.floor(a / b), and a % b for the remainder."
    )
    __round__ = __trunc__ = __int__ = refusal(
        _NO_VALUE + ". To round it, write abm.floor(x), or abm.floor(x + 0.5) for the nearest."
    )
    __float__ = refusal(_NO_VALUE + f". Use abm.{', abm.'.join(FUNCTIONS)}.")
    __index__ = refusal(_NO_VALUE + ", so Python cannot count with it. Use Repeat or Chain.")
    __getitem__ = __contains__ = refusal(
        _NO_VALUE + ", and no entries. Read a list by year class with p.name.across(group)."
    )
    __iter__ = None  # or Python would iterate through __getitem__

    def __post_init__(self) -> None:
        parts = [part for part in self.args if isinstance(part, Expr)]
        object.__setattr__(self, "depth", max((part.depth + 1 for part in parts), default=0))
        object.__setattr__(self, "size", sum(part.size for part in parts) + bool(parts))
        if self.op not in _EQUALITIES:
            check_extent(self.depth, self.size)

    def __hash__(self) -> int:
        return hash((self.op, self.args))

    def __neg__(self) -> Expr:
        return call("neg", self)

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return call("maximum", self, -self)

    def __invert__(self) -> Expr:
        return call("~", self)

    def __floor__(self) -> Expr:
        return call("floor", self)

    def __ceil__(self) -> Expr:
        return -call("floor", -self)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **more: Any) -> Expr:
        """Lets a NumPy number stand on the left, and `np.exp` serve as `abm.exp` does."""
        name = function.__name__
        if name == "absolute" and not more:
            return abs(self)
        if method != "__call__" or name not in _UFUNCS:
            known = ", ".join(FUNCTIONS)
            raise InputError(f"A formula cannot hold {name}(). Choose from: {known}.")
        if more:
            raise InputError(f"On a formula, {name}() takes no {' or '.join(more)}. Leave it out.")
        operands: list[Any] = [x[()] if isinstance(x, np.ndarray) else x for x in inputs]
        return call(_UFUNCS[name], *operands)

    def __bool__(self) -> bool:
        """Python tests == to find keys and members, so there it tells whether the sides match."""
        if self.op not in _EQUALITIES:
            raise InputError(
                _NO_VALUE.format(self) + ", so Python cannot test it. Use abm.where(condition, a, "
                "b), abm.minimum or abm.maximum, and join conditions as in (a < b) & (b < c)."
            )
        left, right = self.args
        same = left.same(right)
        answer = same == (self.op == "==")
        if not same and not left.op == right.op == "number":
            caution_of_operator(
                _NO_VALUE.format(self) + f", so Python takes it for {answer}, whatever the "
                f"parameters and densities are. Write abm.where({self}, a, b)."
            )
        return answer

    def same(self, other: object) -> bool:
        """Whether two formulas are written alike, whatever they are called."""
        if not isinstance(other, Expr) or self.op != other.op:
            return False
        pairs = zip(self.args, other.args, strict=True)
        return all(a is b or (a.same(b) if isinstance(a, Expr) else a == b) for a, b in pairs)

    @property
    def is_condition(self) -> bool:
        return self.op in WORDS and WORDS[self.op].condition

    def across(self, group: Any) -> Expr:
        """This parameter as a list over the year classes of `group`, youngest first.

        The last entry belongs to the oldest class, and the first entry also serves any classes
        that the list does not reach. So one number means every age, and [0, 1] the oldest alone.
        """
        if not hasattr(group, "everyone"):
            raise InputError(f"{self}.across({group!r}): give a species or one of its groups.")
        if self.op != "parameter":
            raise InputError(f"across() reads a list, so call it on a parameter, not on '{self}'.")
        return Expr("across", (self.args[0], group.everyone))

    def called(self, name: str, symbol: str = "") -> Expr:
        """The same formula, which descriptions and messages call by this name and LaTeX symbol."""
        if not (isinstance(name, str) and name.isidentifier() and isinstance(symbol, str)):
            raise InputError(
                f"{name!r} cannot name a formula. Use letters, digits and underscores."
            )
        return Expr(self.op, self.args, (name, symbol), self.whose)

    def parts(self) -> Iterator[Expr]:
        """Every formula within this one, from the inside out, and then itself."""
        for argument in self.args:
            if isinstance(argument, Expr):
                yield from argument.parts()
        yield self

    def leaves(self) -> Iterator[Expr]:
        """All that this formula reads, short of the weights inside its totals."""
        if self.op in LEAVES:
            yield self
        else:
            for argument in self.args[self.op == "table" :]:
                yield from argument.leaves()

    def __repr__(self) -> str:
        """Text that `parse` reads back."""
        return self.spelled(brief=False)

    def brief(self) -> str:
        """Text in which the named formulas stand by their names."""
        return self._within(0, brief=True)

    def spelled(self, brief: bool) -> str:
        op, args = self.op, self.args
        if op == "number":
            return repr(args[0]).removesuffix(".0")
        if op in ("parameter", "density"):
            return f"({args[0]})" if "|" in str(args[0]) else str(args[0])
        if op == "time":
            return op
        if op in ("environment", "table"):
            named = args[0].name if brief else str(args[0])
            return f"{named}({args[1]._within(0, brief)})" if op == "table" else named
        if op in ("age", "partner_age"):
            return f"{args[0]}.{op}"
        if op in ("trait", "partner_trait"):
            return f"{args[0]}.{op.removesuffix('trait')}{args[1]}"
        if op in ("nearby", "everywhere"):
            return f"{args[0].density}.{op}"
        if op == "layer":
            return f"land.{args[0]}" if args[0] in ("x", "y") else f"land[{args[0]!r}]"
        if op == "across" and brief:
            return f"{args[0]}[age of {args[1].species}]"
        if op in ("across", "total", *FUNCTIONS):
            texts = (a._within(0, brief) if isinstance(a, Expr) else str(a) for a in args)
            return f"{op}({', '.join(texts)})"
        binding = self._binding
        if len(args) == 1:
            return f"{'-' if op == 'neg' else op}{args[0]._within(binding, brief)}"
        left = args[0]._within(binding + (op == "**" or binding == 0), brief)
        right = args[1]._within(binding + (op != "**"), brief)
        return f"{left}**{right}" if op == "**" else f"{left} {op} {right}"

    @property
    def _binding(self) -> int:
        op = "neg" if self.op == "number" and self.args[0] < 0 else self.op
        binding = WORDS[op].binding if op in WORDS else None
        return _TIGHTEST if binding is None else binding

    def _within(self, binding: int, brief: bool) -> str:
        if brief and self.alias:
            return self.alias[0]
        return f"({self.spelled(brief)})" if self._binding < binding else self.spelled(brief)


Quantity = Expr | float


def check_extent(depth: int, size: int) -> None:
    if depth > DEEPEST or size > LARGEST:
        raise InputError(
            f"A formula may nest {DEEPEST} operations deep, and hold {LARGEST:,} in all. Sum over "
            "a group with density or total(), or split the rule in two."
        )


def as_expr(value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, Real | np.bool_):
        try:
            return Expr("number", (float(value),))
        except OverflowError:
            raise InputError("A number in a formula must be below 1e308.") from None
    if (unknown := getattr(value, "_unknown_trait", None)) is not None:
        return unknown
    hint = "Build one from numbers, p.name, species.density and species.age."
    if hasattr(value, "everyone"):
        hint = "For the density of a species or state, end it with .density."
        hint += " For a trait, declare it: Species(..., traits={...})." * ("." in repr(value))
    elif hasattr(value, "meaning"):
        hint = "That is a parameter's declaration. Put it in Parameters, and write p.name."
    elif hasattr(value, "knots"):
        hint = "A table is a function. Say of what, as in table(abm.time) or table(prey.age)."
    elif hasattr(value, "quantile") and hasattr(value, "terms"):
        hint = "For a value that all individuals share, write abm.Environment(name, law, every=1)."
    raise InputError(f"{reprlib.repr(value)} is neither a number nor an expression. {hint}")


def call(word: str, *arguments: Quantity) -> Expr:
    """One of the `WORDS`, applied to some formulas."""
    operands = tuple(map(as_expr, arguments))
    if word in _LOGIC:
        for operand in operands:
            if not operand.is_condition:
                raise InputError(
                    f"{word} is for conditions, and '{operand}' is none. Put each comparison in "
                    "brackets, as in (a < b) & (b < c). The density of two states is "
                    "(species.one | species.other).density."
                )
    return Expr(word, operands)


def evaluate(expr: Expr, read: Callable[[Expr], Any]) -> Any:
    """A formula's value in NumPy, with `read` giving each leaf that is not a plain number."""
    with np.errstate(all="ignore"):
        return _value(expr, read)


def _value(node: Expr, read: Callable[[Expr], Any]) -> Any:
    # No closure: one that calls itself would keep the arrays behind `read` until a collection.
    if node.op in LEAVES:
        return np.asarray(node.args[0] if node.op == "number" else read(node), dtype=float)
    if node.op == "table":
        return node.args[0].at(_value(node.args[1], read))
    return WORDS[node.op].array(*(_value(argument, read) for argument in node.args))
