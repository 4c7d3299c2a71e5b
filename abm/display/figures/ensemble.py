"""What the figures of one experiment draw: runs, their mean and the limit, by column and row."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from abm.display.core.style import PALETTE, colour
from abm.display.core.wording import counted, number
from abm.display.figures.passages import Passage, passages
from abm.errors import InputError, RunError, suggest
from abm.experiments.results.inside import looking_inside
from abm.experiments.results.result import Result
from abm.experiments.storage.tables import elapsed_column
from abm.rules.model.definition import Model
from abm.rules.system.draws import draw
from abm.rules.system.inputs import period_of
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import NUDGE
from abm.validation.outside.comparison import Comparison
from abm.validation.verdict.results import Verdict, verdict

if TYPE_CHECKING:
    from abm.experiments.results.point import Point

MOST_RUNS = 1000  # bands come from at most this many; means come from all
_JAGGED = 12  # how many times a line may cross its own range
_MOST_NUMBERS, _MOST_WEATHERS = 4_000_000, 200

Source: TypeAlias = "Result | Comparison | Ensemble"


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Counts by recorded row. Someone else's data may lack columns, and NaN marks a gap."""

    setup: Setup
    size: float
    replicates: int
    verdict: Verdict
    course: dict[str, pd.DataFrame]  # the verdict's table, by column
    rows: np.ndarray  # in the timeline
    times: np.ndarray
    stages: np.ndarray
    runs: dict[str, np.ndarray]  # by run and row; only the first run for year classes and broods
    passages: Sequence[Passage] = ()  # the rows inside flows
    weather: Mapping[str, np.ndarray] = field(default_factory=dict)  # by period and run

    @property
    def model(self) -> Model:
        return self.setup.model

    @property
    def own_limits(self) -> bool:
        """Whether the "limit" is the mean of those under each run's own weather and start."""
        return any("environmental" in table for table in self.course.values())

    @cached_property
    def solved(self) -> bool:
        """Whether there is a limit to draw."""
        return any(np.isfinite(self.get(c, "limit")[self.rows > 0]).any() for c in self.course)

    @property
    def scale(self) -> str:
        """What the counts are of, for a caption."""
        size, places = f"at size {number(self.size, 7)}", self.setup.places
        return size if places is None else f"{size}, summed over {counted(len(places), 'place')}"

    def __contains__(self, column: str) -> bool:
        return column in self.runs

    def get(self, column: str, what: str) -> np.ndarray:
        """One of the verdict's measures of a column, such as "mean" or "limit"."""
        table = self.course[column]
        return table[what].to_numpy(dtype=float) if what in table else np.full(len(table), np.nan)

    def band(self, column: str, rows: Any = slice(None)) -> np.ndarray:
        """The lower and upper edges of the central 95 % of runs."""
        runs = self.runs[column][:, rows]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            quantile = np.nanquantile if np.isnan(runs).any() else np.quantile
            return quantile(runs, [0.025, 0.975], axis=0)

    def colours(self, columns: list[str]) -> dict[str, str]:
        """Each column's own colour, or another where an earlier column has taken that."""
        tints: dict[str, str] = {}
        for column in columns:
            cycle = self.setup.system.cycles.get(column.split(".")[0], 1)
            choices = [colour(self.model, column, cycle=cycle), *PALETTE[2:]]
            tints[column] = next((c for c in choices if c not in tints.values()), choices[0])
        return tints

    def varies(self, column: str) -> bool:
        values = np.append(self.runs[column], self.get(column, "limit"))
        return bool(np.nanmax(values) - np.nanmin(values) > 1e-6 * np.nanmax(values))

    def is_jagged(self, columns: Iterable[str], rows: np.ndarray) -> bool:
        """Whether counts jump so much from pass to pass that lines would fill a panel."""
        if self.model.continuous or len(rows) > len(self.ends()):
            return False
        limits = (self.get(column, "limit")[rows] for column in columns)
        return any(np.abs(np.diff(limit)).sum() > _JAGGED * np.ptp(limit) for limit in limits)

    def states(self, species: str) -> list[str]:
        """The columns of a species' states, of those that there are data for."""
        return [column for column in state_columns(self.setup, species) if column in self]

    @cached_property
    def headline(self) -> list[str]:
        """A column for each species that changes in number (its adults, if it has broods).

        Where only states change, as in an epidemic, it is those.
        """
        chosen = []
        for species in self.model.by_name:
            adults = [f"{species}.adult"] * (self.setup.system.cycles.get(species, 1) > 1)
            groups = self.setup.system.groups
            aliases = [c for c in self.model.columns if adults and groups[c] == groups[adults[0]]]
            present = [column for column in (*adults, *aliases, species) if column in self]
            chosen += present[:1] or self.states(species)
        counters = self.setup.system.counters
        chosen = chosen or [c for c in self.runs if c not in counters] or list(self.runs)
        states = [column for species in self.model.by_name for column in self.states(species)]
        return [*filter(self.varies, chosen)] or [*filter(self.varies, states)] or chosen

    @cached_property
    def passes(self) -> np.ndarray:
        """Which pass through the schedule each row ends or lies in, from 1. The start is in 0."""
        timeline = self.setup.timeline
        each = sum(self.model.steps[step].record for step, _ in timeline.one_pass)
        events = np.isin(timeline.stages, [at.pulse.name for at in self.model.events])
        scheduled = np.cumsum(~events)[np.minimum(self.rows, len(events) - 1)] - 1
        return -(-scheduled // each) if each else np.minimum(self.rows, 1)

    @cached_property
    def seasonal(self) -> bool:
        """Whether several rows are recorded in each pass through a schedule."""
        return not self.model.continuous and int(np.bincount(self.passes).max()) > 2

    def ends(self, stage: str | None = None) -> np.ndarray:
        """The last row of each pass, or the last of one stage in it."""
        if self.model.continuous:
            return np.arange(len(self.rows))
        rows = np.flatnonzero(self.stages == stage) if stage else np.arange(len(self.rows))
        return rows[np.diff(self.passes[rows], append=-1) != 0]

    def check(self, column: str) -> str:
        if column not in self:
            raise InputError(f"There is no column '{column}'. {suggest(column, self.runs)}")
        return column


def state_columns(setup: Setup, species: str) -> list[str]:
    held = setup.system.compartments
    return list(
        dict.fromkeys(f"{species}.{c.state}" for c in held if c.species == species and c.state)
    )


def check_samples(samples: int) -> None:
    if not isinstance(samples, Integral) or samples < 0:
        raise InputError(f"samples = {samples!r}: must be a whole number, 0 or more.")


def choose_point(result: Result, point: int | None) -> Point:
    if not isinstance(result, Result):
        raise InputError(
            f"This figure needs what abm.run or abm.open_result gives, not {type(result).__name__}."
        )
    if point is None and len(result) > 1:
        raise InputError(
            f"This result is a sweep of {len(result):,} points. Choose one with point=, "
            "or with result.where(name=value); abm.plots.sweep draws them all."
        )
    return result.point() if point is None else result.point(point)


def gather(source: Source, point: int | None = None) -> Ensemble:
    """The ensemble of one point of a result, or of compared data."""
    if isinstance(source, Ensemble):
        return source
    if isinstance(source, Comparison):
        return _of_comparison(source)
    chosen = choose_point(source, point)
    if not chosen.replicates:
        raise RunError("No replicate finished, so there is nothing to draw. See result.failures.")
    judged, runs = verdict(source, point=chosen.index), _first_runs(chosen)
    return Ensemble(
        chosen.setup,
        chosen.size,
        chosen.replicates,
        judged,
        _unjudged(chosen) if judged.course is None else _by_column(judged.course),
        np.asarray(chosen.rows),
        np.asarray(chosen.times),
        np.asarray(chosen.stages),
        runs,
        _passages(chosen, judged.course_within),
        _weather(chosen),
    )


def _weather(point: Point) -> dict[str, np.ndarray]:
    if not point.setup.inputs.climates:
        return {}
    first = next(point.batches()).replicates[:_MOST_WEATHERS]
    drawn = draw(point.setup, point.experiment.seed, range(first[-1] + 1), point.size)
    return drawn.chosen(first).weather


def _weather_in(data: pd.DataFrame, setup: Setup) -> dict[str, np.ndarray]:
    """As far as the records at the ends of steps give it."""
    runs, labels = pd.factorize(data["replicate"])
    found, moments = {}, data["time"].to_numpy() * (1 - NUDGE)
    for climate in (c for c in setup.inputs.climates.values() if c.name in data):
        periods = period_of(climate, moments)
        values = np.full((max(periods.max() + 1, setup.periods(climate)), len(labels)), np.nan)
        values[periods[::-1], runs[::-1]] = data[climate.name].to_numpy()[::-1]
        found[climate.name] = values[:, :_MOST_WEATHERS]
    return found


def _passages(point: Point, course: pd.DataFrame | None) -> list[Passage]:
    if course is None or course.empty:
        return []
    merged = looking_inside(point)
    inside = np.isin(merged.rows, merged.setup.timeline.inside_rows)
    runs = {column: counts[:, inside] for column, counts in _first_runs(merged).items()}
    return passages(point.setup.rounded(point.size), point.size, course, runs)


def _by_column(course: pd.DataFrame) -> dict[str, pd.DataFrame]:
    course = course.assign(mean=course["mean"].round(8))  # so that a mean of zeros is 0 exactly
    return dict(list(course.groupby("column", sort=False, observed=True)))


def _unjudged(point: Point) -> dict[str, pd.DataFrame]:
    """Means and the limit, for runs on which no test could be made."""
    total = sum(batch.counts.sum(axis=0, dtype=float) for batch in point.batches())
    means, limits = point.tabulate(np.array([total / point.replicates, point.limit()]))
    pairs = zip(point.columns, means.T, limits.T, strict=True)
    return {name: pd.DataFrame({"mean": mean, "limit": limit}) for name, mean, limit in pairs}


def _first_runs(point: Point) -> dict[str, np.ndarray]:
    system, model = point.setup.system, point.setup.model
    main = [*model.by_name, *model.columns, *(f"{name}.adult" for name in system.cycles)]
    main += [column for name in model.by_name for column in state_columns(point.setup, name)]
    main, members = [*main, *system.counters], system.fixed_columns
    wanted = int(np.clip(_MOST_NUMBERS // (len(main) * len(point.rows)), 5, MOST_RUNS))
    runs: dict[str, np.ndarray] = {}
    parts: list[np.ndarray] = []
    for batch in point.batches():
        if not runs:
            first = point.tabulate(batch.counts[:1]).astype(float)
            runs = dict(zip(point.columns, np.moveaxis(first, -1, 0), strict=True))
        counts = batch.counts[: wanted - sum(part.shape[1] for part in parts)]
        parts.append(np.array([counts[..., members[c]].sum(-1) for c in main], dtype=float))
        if len(counts) < len(batch.counts):
            break
    return runs | dict(zip(main, np.concatenate(parts, axis=1), strict=True))


def _of_comparison(comparison: Comparison) -> Ensemble:
    """If all of its records lie inside flows, it has passages but no rows."""
    judged, data, experiment = comparison.verdict, comparison.agents, comparison.experiment
    assert judged.course is not None and judged.course_within is not None
    setup, size, clock = experiment.setup(), experiment.size, elapsed_column(experiment.model)
    columns = [column for column in setup.system.columns if column in data]
    kept = data[data["replicate"].isin(data["replicate"].unique()[:MOST_RUNS])]
    inside = kept[clock].notna() if clock in kept else np.zeros(len(kept), dtype=bool)

    def runs(records: pd.DataFrame, course: pd.DataFrame, *by: str) -> dict[str, np.ndarray]:
        if course.empty or records.empty:
            return {column: np.full((1, len(course) // len(columns)), np.nan) for column in columns}
        order = pd.MultiIndex.from_frame(course.iloc[:: len(columns)][["time", "stage", *by]])
        keys = ["time", "stage", *[clock] * len(by), "replicate"]
        wide = records.groupby(keys, observed=True)[columns].last().unstack("replicate")
        wide = wide.reindex(order.set_names(keys[:-1]))
        return {column: wide[column].to_numpy(dtype=float).T for column in columns}

    index, within = judged.course.iloc[:: len(columns)], judged.course_within
    seen = runs(kept[inside], within, "elapsed")
    return Ensemble(
        setup,
        size,
        data["replicate"].nunique(),
        judged,
        _by_column(judged.course) or dict.fromkeys(columns, index),
        index["row"].to_numpy(),
        index["time"].to_numpy(),
        index["stage"].to_numpy(dtype=str),
        runs(kept[~inside], judged.course),
        [] if within.empty else passages(setup.rounded(size), size, within, seen),
        _weather_in(kept[~inside], setup) if not inside.all() else {},
    )
