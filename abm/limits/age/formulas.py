"""The formulas of a flow or pulse as NumPy functions, for all ages at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from scipy.optimize import brentq

from abm.rules.formula.printing import ARRAYS, operand
from abm.rules.formula.symbolic import Shorthand, build, margins, name_of
from abm.rules.system.channels import AGE, PARTNER_AGE, TIME, Channel, System
from abm.rules.system.setup import Setup

_AGES = (AGE, PARTNER_AGE)
_WIDTHS = sympy.symbols("width partner_width", real=True)
_ORDERS = {"less": (-1, 0), "less_equal": (-1, 1), "greater": (1, 0), "greater_equal": (1, 1)}
_SEARCH_POINTS = 2049  # thresholds closer together than the greatest age over this may be missed


@dataclass(frozen=True)
class Reading:
    """Where a channel's formulas are among the values of its step."""

    channel: Channel
    rate: int
    miss: int | None
    terms: tuple[tuple[int, ...], ...]  # of each litter; the last is its mean
    variances: tuple[int, ...]
    reads_age: tuple[bool, ...]  # of each actor


@dataclass(frozen=True)
class Formulas:
    """A step's formulas, in two stages, so that what depends on age alone is worked out once.

    `fixed(parameters, ages, time)` takes, for each compartment, its ages and widths as the first
    actor and then as the second. `values(fixed, sums)` takes the densities and then the totals.
    """

    channels: tuple[Reading, ...]
    oldest: tuple[Reading, ...]
    fixed: Callable[..., list[Any]]
    values: Callable[..., list[Any]]
    weights: Callable[..., list[Any]]  # of the totals, from (parameters, age)
    thresholds: tuple[tuple[str, Callable[..., Any]], ...]  # by species; zero where a rate breaks
    steady_thresholds: bool  # whether no input moves them


def _share(margin: Any, spread: Any, tie: int) -> np.ndarray:
    """The share of a class in which `margin`, which varies by `spread`, is above 0."""
    share = np.clip(0.5 + margin / spread, 0, 1)
    share = np.where((spread > 0) & (spread < np.inf), share, np.heaviside(margin, tie))
    return np.asarray(share)


def _blend(share: Any, then: Any, otherwise: Any) -> np.ndarray:
    """`where`, for a condition that may hold in only a share of a class."""
    return np.where(
        share == 1, then, np.where(share == 0, otherwise, share * then + (1 - share) * otherwise)
    )


def _function(arguments: Sequence[Any], results: Any) -> Callable[..., Any]:
    """It takes a value for each symbol in `arguments`, nested alike, and gives the results."""

    def listed(entry: Any) -> str:
        return (
            f"[{', '.join(map(listed, entry))}]" if isinstance(entry, Sequence) else operand(entry)
        )

    names = ARRAYS | {"share": _share, "choose": _blend}
    exec(f"def read(*given):\n    {listed(arguments)} = given\n    return {listed(results)}", names)
    return names["read"]


def _softened(formula: sympy.Expr, parameters: set[sympy.Symbol]) -> sympy.Expr:
    """Share out each class that a moving threshold cuts, such as age > partner_age."""

    def moves(test: sympy.Expr) -> bool:
        return (
            name_of(test) in _ORDERS
            and len(test.free_symbols - parameters) > 1
            and test.has(*_AGES)
        )

    def soften(test: sympy.Expr) -> sympy.Expr:
        sign, tie = _ORDERS[str(name_of(test))]
        margin = build("multiply", sign, build("subtract", *test.args))
        spreads = [
            margin.xreplace({age: age + width / 2}) - margin.xreplace({age: age - width / 2})
            for age, width in zip(_AGES, _WIDTHS, strict=True)
        ]
        spread = build("maximum", *(build("absolute", each) for each in spreads))
        return sympy.Function("share")(margin, spread, tie)

    def slides(part: sympy.Expr) -> bool:
        moving = len(part.free_symbols - parameters) > 1
        return isinstance(part, Shorthand) and moving and part.has(*_AGES)

    return formula.replace(slides, lambda table: table.expanded()).replace(moves, soften)


class _Compiler:
    def __init__(self, system: System) -> None:
        self.system, self.parameters = system, set(system.parameters)
        self.sums = [*system.densities, *(total.symbol for total in system.totals)]
        self.ages = [
            sympy.symbols(f"a{c} da{c} b{c} db{c}", real=True)
            for c in range(len(system.compartments))
        ]
        self.fixed: dict[sympy.Expr, sympy.Symbol] = {}
        self.values: dict[sympy.Expr, int] = {}
        self.thresholds: set[tuple[str, sympy.Expr]] = set()
        for total in system.totals:
            self._note_thresholds(total.weight, total.members[:1])

    def _note_thresholds(self, formula: sympy.Expr, actors: Sequence[int]) -> None:
        for margin in margins(formula):
            for actor, age in zip(actors, _AGES, strict=False):
                if margin.free_symbols - self.parameters == {age}:
                    species = self.system.compartments[actor].species
                    self.thresholds.add((species, margin.xreplace({age: AGE})))

    def _hoisted(self, node: sympy.Basic) -> sympy.Basic:
        if isinstance(node, sympy.Expr) and not node.has(*self.sums):
            return self.fixed.setdefault(node, sympy.Symbol(f"fixed{len(self.fixed)}", real=True))
        if node.is_Add or node.is_Mul:
            still, moving = node.as_independent(*self.sums, as_Add=node.is_Add)
            parts = [self._hoisted(part) for part in node.func.make_args(moving)]
            return node.func(still if still.is_Number else self._hoisted(still), *parts)
        return node.func(*map(self._hoisted, node.args)) if node.args else node

    def _place(self, formula: sympy.Expr, actors: Sequence[int]) -> int:
        self._note_thresholds(formula, actors)
        own = {}
        for role, actor in enumerate(actors):
            own[_AGES[role]], own[_WIDTHS[role]] = self.ages[actor][2 * role : 2 * role + 2]
        value = self._hoisted(_softened(formula, self.parameters).xreplace(own))
        return self.values.setdefault(value, len(self.values))

    def reading(self, channel: Channel) -> Reading:
        litters, actors = channel.offspring, channel.actors
        return Reading(
            channel,
            self._place(channel.rate, actors),
            None if channel.miss is None else self._place(channel.miss, actors),
            tuple(tuple(self._place(f, actors) for _, f in young.terms) for young in litters),
            tuple(self._place(young.law.variance, actors) for young in litters),
            tuple(any(f.has(age) for f in channel.formulas) for age in _AGES),
        )


@lru_cache(maxsize=256)
def formulas_of(system: System, step: int) -> Formulas:
    compiler, parameters = _Compiler(system), list(system.parameters)
    channels = tuple(map(compiler.reading, system.steps[step].channels))
    oldest = tuple(map(compiler.reading, system.steps[step].oldest))
    return Formulas(
        channels,
        oldest,
        _function([parameters, compiler.ages, TIME], list(compiler.fixed)),
        _function([list(compiler.fixed.values()), compiler.sums], list(compiler.values)),
        _function([parameters, AGE], [total.weight for total in system.totals]),
        tuple((name, _function([parameters, AGE], m)) for name, m in compiler.thresholds),
        all(m.free_symbols <= {AGE, *system.steady} for _, m in compiler.thresholds),
    )


def break_ages(
    setup: Setup, step: int, compartment: int, values: np.ndarray | None = None
) -> np.ndarray:
    """The ages at which some formula of a step jumps or has a kink, for one species."""
    species = setup.system.compartments[compartment].species
    ages = np.linspace(0, setup.max_ages[compartment], _SEARCH_POINTS)
    found, values = [], setup.values if values is None else values
    for name, margin in formulas_of(setup.system, step).thresholds:
        if name == species:

            def read(age: Any, margin: Callable[..., Any] = margin) -> Any:
                return margin(values, np.asarray(age))

            with np.errstate(all="ignore"):
                signs = np.sign(read(ages))
                for k in np.flatnonzero((signs[:-1] != signs[1:]) & (signs[:-1] * signs[1:] <= 0)):
                    found.append(brentq(read, ages[k], ages[k + 1], xtol=1e-14 * ages[-1]))
    shares = np.array(found) / ages[-1]
    _, first = np.unique(shares.round(9), return_index=True)
    return np.array([found[k] for k in first if 1e-9 < shares[k] < 1 - 1e-9])
