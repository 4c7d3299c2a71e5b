"""Estimates the time, memory and disk that an experiment needs, from a small pilot."""

from __future__ import annotations

import shutil
import sys
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from abm.engines.choice import choose
from abm.engines.costs import event_cost
from abm.errors import InputError
from abm.experiments.execution.brief import cost_of, starts_of
from abm.experiments.execution.filling import SPREAD_SECONDS
from abm.experiments.execution.plan import LANES, cheapest_batch, most_replicates, replicate_cells
from abm.experiments.execution.survey import Survey, check_rows, survey
from abm.experiments.execution.work import Done, work
from abm.experiments.execution.workers import cluster_slots, read_workers
from abm.experiments.settings.experiment import Experiment
from abm.experiments.settings.keywords import RunSettings, Source, for_tables, takes
from abm.experiments.storage.folder import nearest_existing
from abm.experiments.storage.parts import Parts, Span, point_groups

# A run is large, and gets an estimate unasked, from any of these on.
LARGE_POINTS, LARGE_ROWS = 200, 20_000_000
LARGE_FOUNDERS = {"mesa": 5e6, "exact": 2e9, "leap": np.inf}  # summed over replicates
_PILOT_FOUNDERS = {"mesa": 500, "exact": 20_000, "leap": np.inf}
_PILOT_POINTS, _PILOT_SECONDS = 5, 0.2
_LEAST_PILOT_SIZE = 20  # with places, below which a smaller size would change what happens
_PLACE_BYTES, _LOCAL_BYTES = 200, 400  # of a place, and of a compartment in it, limit included
_COLUMN_BYTES = 300  # in the header and footer of a Parquet file
_START_SECONDS, _PROCESS_BYTES = 3, 350e6  # Python with the libraries loaded
_CELL_BYTES = 40  # a number, in all the copies made on its way to a part


@dataclass(frozen=True)
class Estimate:
    """What an experiment needs, without its report. Expect to be off by a factor of 2 or so."""

    runs: int  # points × replicates
    rows: int
    workers: int
    seconds: float
    memory: float  # bytes, all the workers together
    disk: float  # bytes

    def __str__(self) -> str:
        return (
            f"{self.runs:,} replicates, {self.rows:,} rows: about {_duration(self.seconds)} on "
            f"{self.workers} worker{'s' * (self.workers != 1)}, {_bytes(self.memory)} of memory "
            f"and {_bytes(self.disk)} of disk."
        )


def _duration(seconds: float) -> str:
    units = [("days", 86400), ("hours", 3600), ("minutes", 60)]
    unit, length = next((pair for pair in units if seconds >= 2 * pair[1]), ("s", 1))
    return f"{float(f'{seconds / length:.2g}'):,g} {unit}"


def _bytes(count: float) -> str:
    units = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6)]
    unit, length = next((pair for pair in units if count >= pair[1]), ("kB", 1e3))
    return f"{float(f'{count / length:.2g}'):,g} {unit}"


@takes(RunSettings)
def estimate(
    experiment: Source, *, workers: int | None = None, **settings: Unpack[RunSettings]
) -> Estimate:
    """The time, memory and disk that `abm.run` would take. It writes nothing.

    Example:
        >>> abm.estimate("attack-probability", replicates=10_000).runs
        10000
    """
    resolved = for_tables(experiment, settings)
    found = survey(resolved)
    check_rows(resolved, found, agents=True, in_memory=False)
    runs = len(resolved.points) * resolved.replicates
    return _estimate(resolved, found, read_workers(workers), runs)


def forewarn(
    experiment: Experiment, found: Survey, parts: Parts, cores: int, client: Any, shown: bool | None
) -> None:
    """Before a large run, say what it will take, and refuse one far too large for the disk."""
    assert parts.folder is not None
    runs = sum(gap.runs for gap in parts.gaps(["agents"]))
    if (
        runs < LARGE_POINTS * experiment.replicates
        and runs * (found.rows + found.details) < LARGE_ROWS
        and runs * _founders(experiment, np.mean(_sizes(experiment)))
        < LARGE_FOUNDERS[_way(experiment)]
    ):
        return
    needs = _estimate(experiment, found, cores if client is None else cluster_slots(client), runs)
    place = nearest_existing(parts.folder)
    if needs.disk > 2 * (free := shutil.disk_usage(place).free):
        raise InputError(
            f"This would write about {_bytes(needs.disk)}, and {place} has {_bytes(free)} free. "
            "Choose another disk, or record less (record = 'end' keeps the last row)."
        )
    if shown or (shown is None and sys.stderr.isatty()):
        print(f"To run: {needs}", file=sys.stderr)


def _sizes(experiment: Experiment) -> tuple[float, ...]:
    return experiment.points.levels.get("size", (experiment.size,))


def _founders(experiment: Experiment, size: Any) -> float:
    return max(size * float(experiment.setup().densities.sum()), 1)


def _way(experiment: Experiment) -> str:
    """The engine; but on counts, pulses cost the same at any size, as leaps do."""
    system = experiment.setup().system
    flows = system.templated or any(step.flow for step in system.steps)
    return experiment.engine if flows or experiment.engine == "mesa" else "leap"


def _estimate(experiment: Experiment, found: Survey, workers: int, runs: int) -> Estimate:
    points, replicates = len(experiment.points), experiment.replicates
    together = len(point_groups(points)[0])
    most = min(most_replicates(found, together), replicates)
    batch, size = min(cheapest_batch(experiment), most), float(np.mean(_sizes(experiment)))
    # Steps of the golden ratio fall in with the period of no axis.
    spread = (np.arange(_PILOT_POINTS) * 0.618034 + 0.5) % 1 * points
    chosen = range(points) if points <= _PILOT_POINTS else spread.astype(int).tolist()
    pilots = [replace(experiment.at(point), size=size) for point in chosen]
    first = next(starts_of(pilots[0])) if pilots[0].setup().system.templated else pilots[0]
    for replicates_run in (range(0), range(1)):  # imports and compiling are not to be timed
        work(replace(first, size=_first_size(first)), found.columns, Span(range(1), replicates_run))
    costs = np.mean([_pilot(one, found, batch, most, together) for one in pilots], axis=0)
    seconds, disk = (costs[0] / replicates + costs[1]) * runs

    engine = choose(experiment.setup(), experiment.engine, max(_sizes(experiment)))
    held: float = most * replicate_cells(found, together) * _CELL_BYTES
    held += found.places * (_PLACE_BYTES + _LOCAL_BYTES * len(experiment.setup().densities))
    held += _founders(experiment, max(_sizes(experiment))) * engine.individual_bytes
    spreads = not engine.compiled or (points > workers and seconds > 2 * SPREAD_SECONDS)
    processes = workers + 1 if workers > 1 and spreads else 1
    return Estimate(
        runs,
        runs * (found.rows + found.details),
        workers,
        _START_SECONDS + float(seconds) / min(workers, max(runs // batch, 1)),
        processes * _PROCESS_BYTES + workers * held,
        float(disk),
    )


def _first_size(one: Experiment) -> float:
    size = one.size / max(_founders(one, one.size) / _PILOT_FOUNDERS[_way(one)], 1)
    return size if one.setup().places is None else max(size, min(one.size, _LEAST_PILOT_SIZE))


def _pilot(
    one: Experiment, found: Survey, batch: int, most: int, together: int
) -> list[list[float]]:
    """Seconds and bytes: once for the point, and for each replicate."""
    if one.setup().system.templated:
        small = replace(one, size=_first_size(one))
        return [
            cost_of(one, found, range(0)),
            cost_of(small, found, range(1), one.size / small.size),
        ]
    limit, size = work(one, found.columns, Span(range(1))).encoded(), _first_size(one)
    in_bulk = size < one.size and choose(one.setup(), one.engine, one.size).bulk
    cost = event_cost(one.setup(), one.size) if in_bulk else 1.0
    if cost < 0.5:  # which is in units of an event in full lanes
        batch = most = LANES

    def timed() -> Done:
        return work(replace(one, size=size), found.columns, Span(range(1), range(batch))).encoded()

    agents = first = timed()
    while (size, batch) != (one.size, most):  # until events outweigh the fixed costs
        if agents.seconds > min(max(_PILOT_SECONDS, 3 * first.seconds), 10 * _PILOT_SECONDS):
            break
        batch = min(4 * batch, most) if size == one.size else batch
        size, before = min(8 * size, one.size), agents.seconds
        agents = timed()
        if agents.seconds > max(10 * before, _PILOT_SECONDS):  # it had to compile a further kernel
            agents = timed()
    grown, counts = one.size / size, found.rows * sum(map(len, found.columns.values()))
    # A file's header and footer do not grow with its rows; larger counts take more bits.
    frame, stored = _COLUMN_BYTES * found.width, sum(map(len, agents.tables.values()))
    body = max(stored - frame, stored / 10) / batch + np.log2(grown) / 16 * counts
    fixed = max(sum(map(len, limit.tables.values())) - frame, 0) + 2 * frame / together
    seconds = agents.seconds * grown / batch
    if in_bulk and grown > 1:
        seconds *= cost / event_cost(one.setup(), size)
    return [[limit.seconds, fixed], [seconds, body]]
