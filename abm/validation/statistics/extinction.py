"""How often and when species, broods and states die out. Runs that end first are censored."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from abm import cards
from abm.errors import InputError
from abm.experiments.settings.readers import about, read_positive
from abm.limits.core.lineages import siphons
from abm.validation.statistics.findings import records
from abm.validation.statistics.sample import Sample, as_result
from abm.validation.statistics.survival import Curve, Survival, share_dead

if TYPE_CHECKING:
    from abm.experiments.results.point import Point
    from abm.experiments.results.result import Result
    from abm.rules.system.channels import System

TABLE = (
    "column", "runs", "extinct", "censored", "probability", "low", "high",
    "median_time", "median_low", "median_high", "mean_time", "mean_low", "mean_high", "limit_time",
)  # fmt: skip
_SPANS = {"probability": "", "median_time": "median_", "mean_time": "mean_"}
CURVES = ("column", "time", "share", "low", "high")


@dataclass(frozen=True, eq=False)
class Extinction:
    """Extinctions of species, broods and states. Intervals allow for the time between records.

    Attributes:
        table: A line for each species and brood, and each state that can be lost for good: the
            `probability` of extinction by the last time, the `median_time`, and the `mean_time`
            survived within the experiment, each with its interval; and the `limit_time`, from
            which the limit stays below half an individual, or first is `below` the threshold.
        curves: The `share` extinct by each recorded `time`, with its interval, as steps.
        level: The confidence level of the intervals.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    level: float

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        swept, rows = list(self.table.columns[: -len(TABLE)]), []
        for line in self.table.to_numpy().tolist():
            own = dict(zip(TABLE, line[len(swept) :], strict=True))
            spans = [
                cards.interval(own[name], own[f"{start}low"], own[f"{start}high"])
                for name, start in _SPANS.items()
            ]
            lost = f"{own['extinct']:,} of {own['runs']:,}"
            rows.append([*line[: len(swept)], cards.code(own["column"]), lost, *spans])
        header = [*swept, "", "Runs lost", "Probability", "Median time", "Mean time alive"]
        note = cards.note(f"Brackets hold {100 * self.level:g} % intervals.")
        return cards.card("Extinction", cards.table(header, rows, most=40), note)

    def to_dict(self) -> list[dict[str, Any]]:
        """The lines of the table, ready for JSON."""
        return records(self.table)


def extinction(
    result: Result,
    *,
    point: int | None = None,
    level: float = 0.95,
    below: float | None = None,
    by: float | None = None,
) -> Extinction:
    """The probability and time of extinction of each species, brood and state in a result.

    Args:
        result: What `abm.run` or `abm.open_result` gave.
        point: One point of a sweep. Left out, the tables hold every point.
        level: The confidence level of the intervals.
        below: A number of individuals, for quasi-extinction. A run is then lost at its first
            record with fewer, once it has had any, even if it recovers. A dip between two records
            is not seen.
        by: A recorded time at which to stop looking, if not the last.

    Example:
        >>> result = abm.run("attack-probability", size=5, replicates=50, seed=1)
        >>> abm.extinction(result).table["runs"].max().item()
        50
    """
    result = as_result(result)
    if not 0 < level < 1:
        raise InputError(f"level = {level:g}: must be between 0 and 1, such as 0.95.")
    if below is not None:
        with about("below", below):
            below = read_positive(below)
    parts = []
    for each in result if point is None else [result.point(point)]:
        sample = Sample.of(each)
        rows = len(sample.rows) if by is None else _rows_until(sample, by)
        lifetimes = Lifetimes(sample if by is None else sample.beginning(rows), below)
        for counts in chain(sample.batches(), _unfinished(each) if sample.failed else ()):
            lifetimes.add(counts[:, :rows])
        found = lifetimes.estimate(sample.tabulate(each.limit())[:rows], level)
        labels = {"point": each.index, **each.values} if point is None and each.values else {}
        for frame in (found.table, found.curves):
            for place, (name, value) in enumerate(labels.items()):
                frame.insert(place, name, [value] * len(frame), allow_duplicates=True)
        parts.append(found)
    table = pd.concat([part.table for part in parts], ignore_index=True)
    return Extinction(table, pd.concat([part.curves for part in parts], ignore_index=True), level)


def _rows_until(sample: Sample, by: float) -> int:
    with about("by", by):
        by = read_positive(by)
    if not (there := np.isclose(sample.times, by, rtol=1e-9, atol=0)).any():
        after = np.searchsorted(sample.times, by)
        nearest = " or ".join(f"{t:g}" for t in sample.times[max(after - 1, 0) : after + 1] if t)
        raise InputError(f"by = {by:g}: the runs have no record at that time. Use {nearest}.")
    return int(np.flatnonzero(there)[-1]) + 1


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

    A lineage is extinct once the run never shows it again. A state's lineage is its whole siphon.
    With `below`, it is lost at its first record with fewer, once it has had any.

    Attributes:
        columns: The column of the sample that names each lineage: species, broods, then states.
    """

    def __init__(self, sample: Sample, below: float | None = None) -> None:
        self.sample, self._states, self.below = sample, _states(sample), below
        self.columns = [*sample.lineages, *self._states]
        shape = (len(sample.rows), len(self.columns))
        self.died, self.left = np.zeros(shape), np.zeros(shape)
        self.missed = np.zeros(shape)  # the same deaths, in the row after the last sign of life
        self.present = np.zeros(shape[1], dtype=bool)  # ever, in any run
        self.returned = np.zeros(shape[1], dtype=bool)  # seen at zero, then above it

    def totals(self, counts: np.ndarray) -> np.ndarray:
        """From (…, column) to (…, lineage)."""
        states = [counts[..., parts].sum(-1, keepdims=True) for parts in self._states.values()]
        return np.concatenate([counts[..., self.sample.lineages], *states], axis=-1)

    def _fallen(self, totals: np.ndarray) -> np.ndarray:
        """With zeros from the first record that is below the threshold."""
        if self.below is None:
            return totals
        begun = np.logical_or.accumulate(totals > 0, axis=-2)
        return np.where(np.logical_or.accumulate(begun & (totals < self.below), axis=-2), 0, totals)

    def add(self, counts: np.ndarray) -> None:
        counts = self.totals(counts)
        self.present |= (counts > 0).any(axis=(0, 1))
        counts = self._fallen(counts)
        alive, rows = counts > 0, counts.shape[1]
        last = np.where(alive.any(axis=1), rows - 1 - alive[:, ::-1].argmax(axis=1), -1)
        zero, after = counts == 0, np.arange(rows)[:, None] > last[:, None]
        gone = zero & after
        dead, first = gone.any(axis=1), gone.argmax(axis=1)
        lineage = np.broadcast_to(np.arange(counts.shape[2]), last.shape)
        np.add.at(self.died, (first[dead], lineage[dead]), 1)
        np.add.at(self.missed, (last[dead] + 1, lineage[dead]), 1)
        living = ~dead & (last >= 0)
        np.add.at(self.left, (last[living], lineage[living]), 1)
        self.returned |= (zero & ~after).any(axis=(0, 1))

    @property
    def share(self) -> np.ndarray:
        """The Kaplan-Meier estimate of the share extinct."""
        return share_dead(self.died, self.left)

    def estimate(self, limit: np.ndarray, level: float = 0.95) -> Extinction:
        """`limit` holds counts by row and column."""
        sample, times, limit = self.sample, self.sample.times, self._fallen(self.totals(limit))
        lines, curves = [], []
        earliest = cache(partial(_earliest, sample))
        for k, column in enumerate(self.columns):
            late = Curve(times, self.died[:, k], self.left[:, k])
            if not late.at_risk[0] or not (self.present[k] or self._founded(column)):
                continue
            early = Curve(earliest(self._losing(column)), self.missed[:, k], self.left[:, k])
            survival, name = Survival(early, late, level), sample.columns[column]
            runs, extinct, band = int(late.at_risk[0]), int(late.died.sum()), survival.band
            above = np.flatnonzero(~(limit[:, k] < 0.5))
            fall = above[-1] + 1 if len(above) else 0
            lines.append(
                (
                    *(name, runs, extinct, runs - extinct),
                    *(curve[-1] for curve in (late.share, *band)),
                    *survival.median(),
                    *survival.mean(),
                    times[fall] if fall < len(times) else np.nan,
                )
            )
            kept = np.unique([0, *np.flatnonzero(late.died + early.died), len(times) - 1])
            curves += [(name, times[i], late.share[i], band[0][i], band[1][i]) for i in kept]
        return Extinction(
            pd.DataFrame(lines, columns=list(TABLE)),
            pd.DataFrame(curves, columns=list(CURVES)),
            level,
        )

    def _members(self, column: int) -> np.ndarray:
        """Which compartments a lineage has at the start."""
        setup, parts = self.sample.setup, self._states.get(column, [column])
        places = [setup.system.columns.index(self.sample.columns[part]) for part in parts]
        return setup.membership(0)[places].sum(axis=0) > 0

    def _founded(self, column: int) -> bool:
        return bool(self._members(column) @ self.sample.setup.densities)

    def _losing(self, column: int) -> frozenset[int]:
        """The steps in which a lineage can lose a member."""
        system, held = self.sample.setup.system, self._members(column)
        if column not in self._states:  # a brood passes through all the classes of its species
            homes = np.array([compartment.species for compartment in system.compartments])
            held = np.isin(homes, homes[held])
        return frozenset(
            k
            for k, step in enumerate(system.steps)
            for channel in (*step.channels, *step.oldest)
            for actor, fate in zip(channel.actors, channel.fates, strict=True)
            if held[actor] and _leaves(system, held, actor, fate)
        )


def _leaves(system: System, held: np.ndarray, actor: int, fate: int | None) -> bool:
    """Whether a move can take an individual out of some compartments, or out of its brood."""
    if fate is None or not held[fate]:
        return True
    return system.compartments[actor].year_class != system.compartments[fate].year_class


def _states(sample: Sample) -> dict[int, list[int]]:
    """For each column of states that can be lost, the columns that count its siphon once over."""
    groups, found = sample.setup.system.groups, {}
    counted = [(k, set(groups[name])) for k, name in enumerate(sample.columns) if name in groups]
    counted.sort(key=lambda pair: -len(pair[1]))
    for name, siphon in siphons(sample.setup).items():
        left, parts = set(siphon), []
        for k, members in counted:
            if members and members <= left:
                left -= members
                parts.append(k)
        if name in sample.columns and not left:
            found[sample.columns.index(name)] = parts
    return found


def _earliest(sample: Sample, steps: frozenset[int]) -> np.ndarray:
    """For each record, the first time since the record before at which any of some steps acts."""
    timeline, system = sample.setup.timeline, sample.setup.system
    acting, row = np.full(len(timeline.times), np.inf), 1  # by row of the timeline
    for leg in timeline.legs:
        if leg.step in steps and row < len(acting):
            start = leg.start if system.steps[leg.step].flow else leg.end
            acting[row] = min(acting[row], start)
            inner = np.arange(row + 1, row + len(leg.marks))
            acting[inner] = timeline.times[inner - 1]
        row += len(leg.marks)
    firsts = np.concatenate([[0], sample.rows[:-1] + 1])
    return np.minimum(np.minimum.reduceat(acting[: sample.rows[-1] + 1], firsts), sample.times)
