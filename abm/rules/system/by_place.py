"""Numbers with one value for each place: formulas of the place, draws, and whole founders."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.rules.formula.expressions import Expr, as_expr, evaluate
from abm.rules.language.clauses import Given
from abm.rules.language.parameters import Value
from abm.rules.laws.continuous import ContinuousLaw
from abm.rules.laws.discrete import Binomial, Poisson, nearest
from abm.rules.laws.domains import Domain
from abm.rules.laws.law import Law
from abm.rules.model.values import check_steady
from abm.rules.system.places import Places

MOST_LOCAL_COUNTS = 50_000_000  # places × compartments
_LARGEST_MEAN = 1e18


def check_room(places: Places | None, compartments: int) -> None:
    if places is not None and len(places) * compartments > MOST_LOCAL_COUNTS:
        raise InputError(
            f"The model has {compartments:,} states, year classes and counters in each of "
            f"{len(places):,} places, and the limit is {MOST_LOCAL_COUNTS:,} in all. Use fewer."
        )


def where_first(faults: Any, places: Places | None) -> str:
    """Such as " at x = 3, y = 0": the first place with a fault, if places differ."""
    if places is None or not np.ndim(faults):
        return ""
    place = int(np.argmax(faults))
    if places.shape is None:
        return f" in the place '{places.names[place]}'"
    return f" at x = {places.layers['x'][place]:.0f}, y = {places.layers['y'][place]:.0f}"


def filled(
    written: Given, values: Mapping[str, Value], places: Places | None, whole: bool = True
) -> Any:
    """A start, checked and in numbers: arrays where it reads the place."""

    def read(leaf: Expr) -> Any:
        held: Any = places.layers if places is not None and leaf.op == "layer" else values
        return held[leaf.args[0]]

    def number(formula: Any) -> Any:
        check_steady([formula], values, "the start")
        found = evaluate(as_expr(formula), read)
        return found if np.ndim(found) else float(found)

    if not isinstance(written, Law):
        if np.any(faults := ~np.isfinite(found := number(written))):
            raise InputError(f"{written} has no finite value{where_first(faults, places)}.")
        return found
    law = written.map(number)
    if not any(map(np.ndim, law.arguments)):
        law.check(whole)
        return law
    for domain, value in law.terms:
        domain = Domain(domain.name) if domain.whole and not whole else domain
        if np.any(faults := ~domain.holds(np.asarray(value))):
            raise InputError(
                f"{written}: its {domain} is {np.extract(faults, value)[0]:g}"
                f"{where_first(faults, places)}, and must be {domain.words}."
            )
    return law


def one_each(law: Law, rng: np.random.Generator, count: int, times: float = 1) -> np.ndarray:
    """So many independent draws. Its arguments are numbers, or arrays of that length.

    A Poisson or binomial draw is the sum of `times`, as in `Law.draw`.
    """
    if isinstance(law, Poisson):
        return rng.poisson(np.minimum(law.mean * times, _LARGEST_MEAN), count).astype(float)
    if isinstance(law, Binomial):
        trials = np.round(np.minimum(law.trials * times, _LARGEST_MEAN)).astype(np.int64)
        return rng.binomial(trials, np.clip(law.chance, 0, 1), count).astype(float)
    if isinstance(law, ContinuousLaw) and np.all(law.variance > 0):
        return law._sample(rng, count)
    return law.quantile(np.maximum(rng.random(count), 2.0**-54)) + np.zeros(count)


def apportioned(expected: np.ndarray) -> np.ndarray:
    """Whole numbers whose running totals down the first axis are the nearest to these."""
    running = np.cumsum(expected, axis=0, dtype=np.longdouble).astype(float)
    return np.diff(nearest(running).astype(np.int64), axis=0, prepend=0)
