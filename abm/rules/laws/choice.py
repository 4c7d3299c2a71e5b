"""A law given as a table of values and their weights."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from random import Random
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.rules.laws.domains import Domain, count, positive, real
from abm.rules.laws.law import CountLaw, Term

MOST_VALUES = 100
_VALUE, _WEIGHT, _TOTAL = real("value"), Domain("weight"), positive("sum of weights")
_LITTER = count("number of offspring")


def _sum(parts: Sequence[Any]) -> Any:
    """By halves, so that a formula stays shallow."""
    half = len(parts) // 2
    return _sum(parts[:half]) + _sum(parts[half:]) if half else parts[0]


@dataclass(frozen=True, repr=False)
class Choice(CountLaw):
    """One of some values, each in proportion to its weight: `abm.Choice({2: 10, 3: 25, 4: 7})`."""

    table: Any  # kept as pairs

    def __post_init__(self) -> None:
        table = self.table.items() if hasattr(self.table, "items") else self.table
        try:
            pairs = tuple((value, weight) for value, weight in table)
        except (TypeError, ValueError):
            pairs = ()
        if not 0 < len(pairs) <= MOST_VALUES:
            raise InputError(
                f"Choice({reprlib.repr(self.table)}): give from 1 to {MOST_VALUES} values with "
                "their weights, as in Choice({2: 10, 3: 25})."
            )
        object.__setattr__(self, "table", pairs)
        super().__post_init__()

    @property
    def values(self) -> tuple[Any, ...]:
        return tuple(value for value, _ in self.table)

    @property
    def weights(self) -> tuple[Any, ...]:
        return tuple(weight for _, weight in self.table)

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.values + self.weights

    @property
    def terms(self) -> tuple[Term, ...]:
        weights = [Term(_WEIGHT, weight) for weight in self.weights]
        return (*(Term(_VALUE, v) for v in self.values), *weights, Term(_TOTAL, _sum(self.weights)))

    @property
    def litter_terms(self) -> tuple[Term, ...]:
        return tuple(Term(_LITTER if d is _VALUE else d, v) for d, v in super().litter_terms)

    def map(self, convert: Callable[[Any], Any]) -> Any:
        converted, length = [convert(each) for each in self.arguments], len(self.table)
        return self._unchecked(tuple(zip(converted[:length], converted[length:], strict=True)))

    def spelled(self, show: Callable[[Any], str] = str) -> str:
        return f"Choice({{{', '.join(f'{show(v)}: {show(w)}' for v, w in self.table)}}})"

    def _average(self, parts: Sequence[Any]) -> Any:
        weighted = [weight * part for weight, part in zip(self.weights, parts, strict=True)]
        return _sum(weighted) / _sum(self.weights)

    @property
    def mean(self) -> Any:
        return self._average(self.values)

    @property
    def variance(self) -> Any:
        mean = self.mean
        return self._average([(value - mean) ** 2 for value in self.values])

    @property
    def support(self) -> tuple[Any, Any]:
        return reduce(np.minimum, self.values), reduce(np.maximum, self.values)

    def _shares(self) -> np.ndarray:
        return np.divide(self.weights, _sum(self.weights))

    def draw(self, rng: np.random.Generator, times: float = 1) -> float:
        return float(rng.multinomial(round(times), self._shares()) @ np.array(self.values, float))

    def split(self, total: int, parts: int, random: Random) -> np.ndarray:
        """Tallies of the values are drawn until some have this sum."""
        rng, values = np.random.default_rng(random.getrandbits(128)), np.array(self.values, int)
        while True:
            tallies = rng.multinomial(parts, self._shares(), size=256)
            for tally in tallies[tallies @ values == total]:
                return rng.permutation(np.repeat(values, tally))

    def log_density(self, value: Any) -> Any:
        with np.errstate(all="ignore"):
            share = self._average([np.equal(value, each) for each in self.values])
            return np.where(self.exists, np.log(share), np.nan)[()]

    def cumulative(self, value: Any) -> Any:
        with np.errstate(all="ignore"):
            share = self._average([np.less_equal(each, value) for each in self.values])
            return np.where(self.exists, share, np.nan)[()]

    def quantile(self, share: Any) -> Any:
        least, reached = np.array(np.inf), np.asarray(share) * (1 - 1e-15)
        with np.errstate(all="ignore"):
            for value, weight in self.table:
                below = self._average([np.less_equal(each, value) for each in self.values])
                enough = (below >= reached) & np.greater(weight, 0)
                least = np.where(enough, np.minimum(least, value), least)
        return np.where(self.exists & (reached >= 0) & (least < np.inf), least, np.nan)[()]
