"""A likelihood as a function of coordinates, which is −inf wherever the model cannot be run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abm.errors import InputError, RunError
from abm.fitting.methods.method import Method, TooCostly
from abm.fitting.search.scales import FARTHEST, Free, values_at

NOWHERE = np.array([-math.inf])
_FAILURE = 3e7  # the work that a call counts for if it cannot be finished


class Peak(NamedTuple):
    x: np.ndarray
    value: float
    information: np.ndarray  # minus the Hessian, made positive definite
    error: np.ndarray | None = None  # the Monte Carlo error of `x`


@dataclass(eq=False)
class Objective:
    """Each call of a random method has a seed of its own, in an order that nothing else affects."""

    method: Method
    free: Sequence[Free]
    tick: Callable[[], None] = lambda: None
    noise: float = 0.0  # the Monte Carlo error of one value
    calls: int = 0
    work: float = 0.0  # of all calls
    last_work: float = 0.0
    refusals: int = 0  # calls that were too costly to finish
    best: tuple[float, np.ndarray | None] = field(default=(-math.inf, None))
    _latest: dict[bytes, tuple[np.ndarray, float]] = field(default_factory=dict)

    def terms(self, x: np.ndarray) -> np.ndarray:
        """By cell. A search often comes back to one of its latest points."""
        if (key := x.tobytes()) not in self._latest:
            terms = self._evaluated(x)
            if self.method.random or terms is NOWHERE:
                return terms
            self._latest = dict(list(self._latest.items())[-3:]) | {key: (terms, self.last_work)}
        terms, self.last_work = self._latest[key]
        return terms

    def _evaluated(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        self.tick()
        if not np.abs(x).max() <= FARTHEST:
            return NOWHERE
        try:
            found = self.method.evaluate(values_at(self.free, x), seed=self.calls + 100)
        except TooCostly:
            self.refusals, self.work = self.refusals + 1, self.work + _FAILURE
            return NOWHERE
        except InputError:
            return NOWHERE
        except RunError:
            self.work += _FAILURE
            return NOWHERE
        self.work, self.last_work = self.work + found.work, found.work
        if found.value > self.best[0]:
            self.best = found.value, x.copy()
        return found.terms.ravel() if found.value > -1e100 else NOWHERE

    def __call__(self, x: np.ndarray) -> float:
        return float(self.terms(x).sum())


def definite(matrix: np.ndarray, least: float = 1e-8) -> np.ndarray:
    """With every eigenvalue made positive."""
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return (axes * np.maximum(np.abs(values), least)) @ axes.T


def deviations(information: np.ndarray, most: float) -> np.ndarray:
    """Columns along its principal axes, each a standard error long but at most `most`."""
    values, axes = np.linalg.eigh(information)
    return axes / np.sqrt(np.maximum(values, most**-2))
