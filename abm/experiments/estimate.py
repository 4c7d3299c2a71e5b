"""Estimates the time, memory and disk that an experiment needs, from a small pilot."""

from __future__ import annotations

import shutil
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm.errors import InputError
from abm.experiments.experiment import Experiment, resolve
from abm.experiments.parts import Parts, Span, point_groups
from abm.experiments.plan import cheapest_batch, missing, most_replicates
from abm.experiments.survey import Survey, check_rows, survey
from abm.experiments.work import Done, work
from abm.experiments.workers import read_workers

# A run is large, and gets an estimate unasked, from any of these on.
LARGE_POINTS, LARGE_ROWS = 200, 20_000_000
LARGE_FOUNDERS = {"mesa": 5e6, "exact": 2e9, "leap": np.inf}  # summed over replicates
_PILOT_FOUNDERS = {"mesa": 500, "exact": 50_000, "leap": np.inf}
_PILOT_POINTS = 5
_PROCESS_BYTES = 350e6  # Python with the libraries loaded
_CELL_BYTES = 60  # a count, in all the copies made on its way to a part
_AGENT_BYTES, _BIRTH_TIME_BYTES = 700, 40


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


def estimate(experiment: Any, *, workers: int | None = None, **settings: Any) -> Estimate:
    """The time, memory and disk that `abm.run` would take. It writes nothing."""
    resolved = resolve(experiment, **settings)
    found = survey(resolved)
    check_rows(resolved, found, in_memory=False)
    return _estimate(resolved, found, read_workers(workers), 1.0)


def _founders(experiment: Experiment) -> float:
    return max(experiment.size * float(experiment.setup().densities.sum()), 1)


def _pilot_points(experiment: Experiment) -> list[Experiment]:
    """Golden-ratio steps, which fall in with the period of no axis."""
    count = len(experiment.points)
    spread = (np.arange(_PILOT_POINTS) * 0.618034 + 0.5) % 1 * count
    return [
        experiment.at(int(point)) for point in (range(count) if count <= len(spread) else spread)
    ]


def _mean_size(experiment: Experiment) -> float:
    return float(np.mean(experiment.points.levels.get("size", experiment.size)))


def _twice(experiment: Experiment, found: Survey, span: Span) -> Done:
    """The first time pays for imports and compiling."""
    work(experiment, found.columns, Span(span.points, span.replicates[:1]))
    return work(experiment, found.columns, span)


def _estimate(experiment: Experiment, found: Survey, workers: int, share: float) -> Estimate:
    points, replicates = len(experiment.points), experiment.replicates
    together = len(point_groups(points)[0])
    most = min(most_replicates(found, together), replicates)
    pilot = Span(range(1), range(min(max(cheapest_batch(experiment), 2), most)))
    seconds, disk = [], []
    for number, one in enumerate(_pilot_points(experiment)):
        one = replace(one, size=_mean_size(experiment))
        shrink = max(_founders(one) / _PILOT_FOUNDERS[one.engine], 1)
        small = replace(one, size=one.size / shrink)
        timed = _twice if number == 0 else lambda one, found, span: work(one, found.columns, span)
        limit, agents = timed(one, found, Span(range(1))), timed(small, found, pilot)
        each = replicates / len(pilot.replicates)
        seconds.append(limit.seconds + agents.seconds * shrink * each)
        # A file's header and footer do not grow with its rows; larger counts take more bits.
        empty = 400 * (found.width + 4)
        stored = sum(map(len, agents.tables.values()))
        body = max(stored - empty, stored / 10) + np.log2(shrink) / 16 * _cells(found, pilot)
        disk.append(body * each + (sum(map(len, limit.tables.values())) + empty) / together)
    largest = max(experiment.points.levels.get("size", [experiment.size]))
    individual = _AGENT_BYTES if one.engine == "mesa" else _BIRTH_TIME_BYTES * bool(one.ages)
    held = most * max(found.steps, found.rows * together) * found.width * _CELL_BYTES
    held += _founders(replace(one, size=largest)) * individual
    processes = workers + 1 if workers > 1 and (points > workers or one.engine == "mesa") else 1
    runs = round(points * replicates * share)
    return Estimate(
        runs,
        runs * found.rows,
        workers,
        float(np.mean(seconds)) * points * share / min(workers, max(runs // len(pilot[1]), 1)),
        processes * _PROCESS_BYTES + workers * held,
        float(np.mean(disk)) * points * share,
    )


def _cells(found: Survey, span: Span) -> int:
    return span.runs * found.rows * found.width


def forewarn(
    experiment: Experiment, found: Survey, parts: Parts, cores: int, client: Any, shown: bool | None
) -> None:
    """Before a large run, say what it will take, and refuse one that the disk cannot hold."""
    assert parts.folder is not None
    runs = sum(gap.runs for gap in missing(experiment, parts, ["agents"]))
    founders = runs * _founders(replace(experiment.at(0), size=_mean_size(experiment)))
    if (
        runs < LARGE_POINTS * experiment.replicates
        and runs * found.rows < LARGE_ROWS
        and founders < LARGE_FOUNDERS[experiment.engine]
    ):
        return
    workers = cores if client is None else max(sum(client.nthreads().values()), 1)
    needs = _estimate(
        experiment, found, workers, runs / len(experiment.points) / experiment.replicates
    )
    nearest = next(p for p in (parts.folder, *parts.folder.absolute().parents) if p.exists())
    if needs.disk > (free := shutil.disk_usage(nearest).free):
        raise InputError(
            f"This would write about {_bytes(needs.disk)}, and {nearest} has {_bytes(free)} free. "
            "Choose another disk, or record less (record = 'end' keeps the last row)."
        )
    if shown or (shown is None and sys.stderr.isatty()):
        print(f"To run: {needs}", file=sys.stderr)
