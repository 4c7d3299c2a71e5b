"""How often and when species and broods die out. Runs that outlive the record are censored."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from abm.errors import InputError
from abm.validation.statistics.findings import records
from abm.validation.statistics.sample import Sample, as_result

if TYPE_CHECKING:
    from abm.experiments.results.point import Point
    from abm.experiments.results.result import Result

TABLE = (
    "column", "runs", "extinct", "censored", "probability", "low", "high",
    "median_time", "median_low", "median_high", "mean_time", "mean_low", "mean_high", "limit_time",
)  # fmt: skip
CURVES = ("column", "time", "share", "low", "high")


@dataclass(frozen=True, eq=False)
class Extinction:
    """Extinctions by species and brood. Times are those of the first record with a count of zero.

    Attributes:
        table: A line for each species and brood: the `probability` of extinction by the last time,
            the `median_time`, and the `mean_time` survived within the experiment, each with its
            interval; and the `limit_time`, from which the limit stays below half an individual.
        curves: The `share` extinct over `time`, with its interval, as steps.
        level: The confidence level of the intervals.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    level: float

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return str(self.table.to_html())

    def to_dict(self) -> list[dict[str, Any]]:
        """The lines of the table, ready for JSON."""
        return records(self.table)


def extinction(result: Result, *, point: int | None = None, level: float = 0.95) -> Extinction:
    """The probability and time of extinction of each species and brood in a result.

    Args:
        result: What `abm.run` or `abm.open_result` gave.
        point: One point of a sweep. Left out, the tables hold every point.
        level: The confidence level of the intervals.

    Example:
        >>> result = abm.run("attack-probability", size=5, replicates=50, seed=1)
        >>> abm.extinction(result).table["runs"].max().item()
        50
    """
    result = as_result(result)
    if not 0 < level < 1:
        raise InputError(f"level = {level:g}: must be between 0 and 1, such as 0.95.")
    parts = []
    for each in result if point is None else [result.point(point)]:
        sample = Sample.of(each)
        lifetimes = Lifetimes(sample)
        for counts in chain(sample.batches(), _unfinished(each) if sample.failed else ()):
            lifetimes.add(counts)
        found = lifetimes.estimate(sample.tabulate(each.limit()), level)
        labels = {"point": each.index, **each.values} if point is None and each.values else {}
        for frame in (found.table, found.curves):
            for place, (name, value) in enumerate(labels.items()):
                frame.insert(place, name, [value] * len(frame), allow_duplicates=True)
        parts.append(found)
    table = pd.concat([part.table for part in parts], ignore_index=True)
    return Extinction(table, pd.concat([part.curves for part in parts], ignore_index=True), level)


def _unfinished(point: Point) -> Iterator[np.ndarray]:
    """Each failed replicate, as a batch in which the rows that it did not reach are missing."""
    table = point.agents
    failed = table[table["replicate"].isin(point.failures["replicate"].dropna())]
    for _, reached in failed.groupby("replicate"):
        counts = np.full((1, len(point.rows), len(point.columns)), np.nan)
        counts[0, : len(reached)] = reached[list(point.columns)]
        yield counts


class Lifetimes:
    """Counts, by row and lineage, the runs that died out there and those last seen alive there.

    A lineage is extinct from the first record after which the run never shows it again.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        shape = (len(sample.rows), len(sample.lineages))
        self.died, self.left = np.zeros(shape), np.zeros(shape)
        self.present = np.zeros(shape[1], dtype=bool)  # ever, in any run
        self.returned = np.zeros(shape[1], dtype=bool)  # seen at zero, then above it

    def add(self, counts: np.ndarray) -> None:
        counts = counts[:, :, self.sample.lineages]
        alive, rows = counts > 0, counts.shape[1]
        last = np.where(alive.any(axis=1), rows - 1 - alive[:, ::-1].argmax(axis=1), -1)
        zero, after = counts == 0, np.arange(rows)[:, None] > last[:, None]
        gone = zero & after
        dead, first = gone.any(axis=1), gone.argmax(axis=1)
        lineage = np.broadcast_to(np.arange(counts.shape[2]), last.shape)
        np.add.at(self.died, (first[dead], lineage[dead]), 1)
        living = ~dead & (last >= 0)
        np.add.at(self.left, (last[living], lineage[living]), 1)
        self.present |= alive.any(axis=(0, 1))
        self.returned |= (zero & ~after).any(axis=(0, 1))

    @property
    def at_risk(self) -> np.ndarray:
        return np.cumsum((self.died + self.left)[::-1], axis=0)[::-1]

    @property
    def share(self) -> np.ndarray:
        """The Kaplan-Meier estimate of the share extinct."""
        return 1 - np.cumprod(1 - self.died / np.maximum(self.at_risk, 1), axis=0)

    def estimate(self, limit: np.ndarray, level: float = 0.95) -> Extinction:
        """`limit` holds counts by row and column."""
        sample, lines, curves = self.sample, [], []
        times, shares, at_risk = sample.times, self.share, self.at_risk
        for k, column in enumerate(sample.lineages):
            above = np.flatnonzero(~(limit[:, column] < 0.5))
            if not at_risk[0, k] or not (self.present[k] or self._founded(column)):
                continue
            share, died, risk = shares[:, k], self.died[:, k], at_risk[:, k]
            low, high = _interval(share, risk - died, np.cumsum(died), level)
            mean, error = _restricted_mean(times, 1 - share, died, risk)
            margin, fall = ndtri((1 + level) / 2) * error, above[-1] + 1 if len(above) else 0
            lines.append(
                (
                    sample.columns[column],
                    *(int(n) for n in (risk[0], died.sum(), risk[0] - died.sum())),
                    *(curve[-1] for curve in (share, low, high)),
                    *(_median(times, curve) for curve in (share, high, low)),
                    *(mean, max(mean - margin, 0.0), min(mean + margin, times[-1])),
                    times[fall] if fall < len(times) else np.nan,
                )
            )
            kept = np.unique([0, *np.flatnonzero(died), len(times) - 1])
            curves += [(sample.columns[column], times[i], share[i], low[i], high[i]) for i in kept]
        return Extinction(
            pd.DataFrame(lines, columns=list(TABLE)),
            pd.DataFrame(curves, columns=list(CURVES)),
            level,
        )

    def _founded(self, column: int) -> bool:
        setup = self.sample.setup
        place = setup.system.columns.index(self.sample.columns[column])
        return bool(setup.membership(0)[place] @ setup.densities)


def _interval(
    share: np.ndarray, alive: np.ndarray, dead: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval. After censoring, on the runs that the survivors stand for."""
    runs = np.where(alive > 0, alive / np.maximum(1 - share, 1e-12), dead)
    runs = np.maximum(runs, 1.0)
    lost, tail = share * runs, (1 - level) / 2
    low = betaincinv(np.maximum(lost, 1e-9), runs - lost + 1, tail)
    high = betaincinv(lost + 1, np.maximum(runs - lost, 1e-9), 1 - tail)
    return np.where(share > 0, low, 0.0), np.where(share < 1, high, 1.0)


def _median(times: np.ndarray, share: np.ndarray) -> float:
    reached = np.flatnonzero(share >= 0.5 - 1e-12)
    return float(times[reached[0]]) if len(reached) else np.nan


def _restricted_mean(
    times: np.ndarray, surviving: np.ndarray, died: np.ndarray, at_risk: np.ndarray
) -> tuple[float, float]:
    """The area under the survival curve, and its standard error by Greenwood's formula."""
    areas = surviving * np.diff(times, append=times[-1])
    ahead = np.cumsum(areas[::-1])[::-1]
    hazard = died / np.maximum(at_risk * (at_risk - died), 1)
    return float(times[0] + ahead[0]), float(np.sqrt(ahead**2 @ hazard))
