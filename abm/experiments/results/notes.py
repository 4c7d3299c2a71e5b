"""What a result must say beside its numbers: clipped traits, and a limit's absence or error."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from abm.experiments.settings.experiment import Experiment
from abm.experiments.storage.details import CLIPPED_COUNTS
from abm.experiments.storage.tables import own_column

MANY_CLIPPED = 0.01  # of a trait's new values, at one bound


def _columns(experiment: Experiment, part: pa.Table, *names: str) -> Iterator[tuple[Any, ...]]:
    """The point and these columns, row by row."""
    points = part["point"].to_pylist() if experiment.points.axes else [0] * len(part)
    held = (part[own_column(experiment, name, swept_only=True)].to_pylist() for name in names)
    return zip(points, *held, strict=True)


def _where(experiment: Experiment, points: list[int], shown: int, which: str) -> str:
    if not experiment.points.axes:
        return ""
    if len(points) == 1:
        return f" at point {shown}"
    return f" at point {shown}, the {which} of {len(points):,} such points"


def clipping(experiment: Experiment, parts: Iterable[pa.Table]) -> list[str]:
    """A sentence for each bound that cuts off many values, over all the replicates of a point."""
    sums: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(3))
    for part in parts:
        rows = _columns(experiment, part, "species", "trait", *CLIPPED_COUNTS)
        for point, species, trait, *counts in rows:
            sums[f"{species}.{trait}", point] += counts
    shares: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for (name, point), (values, *beyond) in sums.items():
        for side, count in zip(("lower", "upper"), beyond, strict=True):
            if count > MANY_CLIPPED * values:
                shares[name, side][point] = count / values
    said = []
    for (name, side), by_point in shares.items():
        worst = max(by_point, key=by_point.__getitem__)
        setup = experiment.setup(worst)
        names = [f"{each.species}.{each.name}" for each in setup.system.traits]
        scale = setup.scales[names.index(name)]
        bound, cap = (scale.low, "maximum") if side == "lower" else (scale.high, "minimum")
        said.append(
            f"{100 * by_point[worst]:.3g} % of the new values of {name} were clipped at its {side} "
            f"bound, {bound:g}{_where(experiment, list(by_point), worst, 'worst')}. Widen the "
            f"bounds, or if the cap is meant, write it in the rule with abm.{cap}."
        )
    return said


def limit_notes(
    experiment: Experiment, parts: Iterable[pa.Table]
) -> tuple[dict[int, str], dict[int, float]]:
    """By point: why it has no limit, and the error of one that has."""
    rows = [row for part in parts for row in _columns(experiment, part, "no_limit", "error")]
    absent = {point: why for point, why, _ in rows if why}
    return absent, {point: error for point, why, error in rows if not why}


def absence(experiment: Experiment, absent: dict[int, str]) -> list[str]:
    if not absent:
        return []
    first = min(absent)
    where = _where(experiment, list(absent), first, "first")
    return [f"The runs have no limit beside them{where}. {absent[first]}"]


def accuracy(experiment: Experiment, errors: dict[int, float]) -> list[str]:
    if not errors:
        return []
    worst = max(errors, key=errors.__getitem__)
    where = _where(experiment, list(errors), worst, "worst")
    return [
        "The limit was solved on a grid of its own, and its relative error is estimated at "
        f"{100 * errors[worst]:.2g} %{where}."
    ]
