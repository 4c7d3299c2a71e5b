"""What `abm.engines.choice` asks of an engine."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from abm.engines.core.positions import NOT_BEGUN, Stretch
from abm.engines.core.runs import Job, Runs
from abm.engines.core.snapshot import Snapshot
from abm.engines.kernels.journal import LocalJournal
from abm.engines.kernels.streams import EVENTS, spawn
from abm.engines.local.building import Arrays, own_arrays
from abm.engines.local.plan import plan_of
from abm.engines.local.replicate import Replicate, Stopped
from abm.engines.local.world import NONE
from abm.rules.system.by_place import apportioned


def _tables(runs: Runs | None = None, index: int = 0) -> Arrays:
    """Where one replicate records, if anywhere."""

    def part(name: str, dimensions: int, kind: type = np.int64) -> np.ndarray:
        table = getattr(runs, name, None)
        return np.zeros((0,) * dimensions, kind) if table is None else table[index]

    counts = part("counts", 2)
    mapped = np.full(len(counts), NONE, np.int64)
    if runs is not None and runs.places is not None:
        mapped[list(runs.mapped)] = range(len(runs.mapped))
    return {
        "counts": counts,
        "ages": part("ages", 3),
        "mapped": mapped,
        "maps": part("places", 3),
        "tallies": part("traits", 2),
        "moments": part("moments", 3, float),
    }


def _founded(job: Job, index: int, founders: np.ndarray, stream: np.ndarray) -> Arrays:
    own = own_arrays(plan_of(job.setup.system), job, job.replicates[index], founders)
    return own | {"streams": np.column_stack([stream, stream])}


def run(job: Job, journal: LocalJournal | None = None) -> Runs:
    runs, streams = (
        Runs.blank(job),
        spawn(job.seed, EVENTS, job.replicates.start, len(job.replicates)),
    )
    for index, number in enumerate(job.replicates):
        own = _founded(job, index, job.founders_by_place(index), streams[:, index])
        replicate = Replicate(job, index, own, _tables(runs, index), journal)
        replicate.record(0)
        try:
            for leg in job.setup.timeline.legs:
                if job.stop.is_set():
                    return runs
                replicate.enter(leg)
                replicate.run(leg, leg.stops, len(leg.marks))
        except Stopped as stopped:
            runs.failures[number] = stopped.args[0]
        runs.events[index] = replicate.state["events"]
        if runs.clipped is not None:
            runs.clipped[index] = own["clipped"][0]
    runs.clear_unreached()
    return runs


def _spread(job: Job, index: int, counts: np.ndarray) -> np.ndarray:
    """Founders by place: the job's own, or others that are spread as the setup's are."""
    own = job.founders_by_place(index)
    if np.array_equal(own.sum(axis=0), counts):
        return own
    spread = job.setup.starting(counts.astype(float)).spread
    return counts[None] if spread is None else apportioned(spread)


def start(job: Job, counts: np.ndarray) -> Snapshot:
    """Its memory is the arrays of each replicate, and their streams."""
    streams = spawn(job.seed, EVENTS, job.replicates.start, len(job.replicates))
    worlds = np.array(
        [
            _founded(job, index, _spread(job, index, each), streams[:, index])
            for index, each in enumerate(counts.T)
        ]
    )
    return Snapshot(counts, np.zeros(len(worlds), np.int64), {}, (worlds, streams))


def branch(snapshot: Snapshot, seed: int, clock: float) -> Snapshot:
    worlds = np.array([own | {"state": own["state"].copy()} for own in snapshot.memory[0]])
    for state in (own["state"] for own in worlds if clock != NOT_BEGUN):
        state["clock"], state["stale"] = clock, True
        state["now"] = np.minimum(state["origin"] + state["pace"] * clock, state["end"])
    return snapshot._replace(memory=(worlds, spawn(seed, EVENTS, 0, len(worlds))))


def advance(job: Job, snapshot: Snapshot, way: Iterable[Stretch]) -> Snapshot:
    worlds, streams = (array.copy() for array in snapshot.memory)
    counts, events = snapshot.counts.copy(), snapshot.events.copy()
    way, failed, tables = list(way), dict(snapshot.failures), _tables()
    for index in range(len(events)):
        if index in failed or job.stop.is_set():
            continue
        own = worlds[index] = {name: array.copy() for name, array in worlds[index].items()}
        own["streams"][:, 0] = streams[:, index]
        replicate = Replicate(job, index, own, tables)
        try:
            for leg, since in way:
                if since == NOT_BEGUN:
                    replicate.enter(leg)
                replicate.run(leg, leg.marks, 0)
        except Stopped as stopped:
            failed[index] = stopped.args[0]
        counts[:, index] = own["overall"]["count"] * (index not in failed)
        events[index], streams[:, index] = replicate.state["events"], own["streams"][:, 0]
    return Snapshot(counts, events, failed, (worlds, streams))
