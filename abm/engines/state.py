"""Runs that are taken a part at a time, and copied on the way, as a particle filter needs.

state = start(setup, "exact", size=100, seed=1, replicates=range(10_000))
for time in times:
    state = advance(state, time)
    state = state.take(resampled(state.counts))
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from abm.engines.choice import Engine, choose
from abm.engines.core.positions import (
    NOT_BEGUN,
    Position,
    at_row,
    at_time,
    last_moment,
    model_time,
    stretches,
)
from abm.engines.core.runs import Failure, Job, Stop
from abm.engines.core.snapshot import Snapshot
from abm.engines.simulate import checked_job, in_threads, shares
from abm.errors import InputError
from abm.rules.system.draws import draw
from abm.rules.system.setup import Setup


@dataclass(frozen=True, eq=False)
class State:
    """Some replicates at one position of their timeline. Nothing changes it once it is made."""

    job: Job
    engine: Engine
    position: Position
    snapshot: Snapshot
    lineage: int  # the seed of its streams
    _takes: Iterator[int] = field(default_factory=itertools.count, repr=False)

    def __len__(self) -> int:
        return len(self.snapshot.events)

    @property
    def time(self) -> float:
        return model_time(self.job.setup.timeline, self.position)

    @property
    def counts(self) -> np.ndarray:
        """By replicate and compartment. One that has failed holds zeros."""
        counts = self.snapshot.counts.T
        counts.flags.writeable = False
        return counts

    @property
    def events(self) -> np.ndarray:
        """How many times a rule of a flow has fired, by replicate."""
        return self.snapshot.events

    @property
    def failures(self) -> dict[int, Failure]:
        """By index, as `counts` is."""
        return self.snapshot.failures

    def take(self, indices: ArrayLike) -> State:
        """Copies of these replicates. Each, in each call, gets new streams and future weather."""
        places = np.asarray(indices)
        whole = places.ndim == 1 and len(places) and places.dtype.kind in "iu"
        if not (whole and places.min() >= 0 and places.max() < len(self)):
            raise InputError(f"Take a list of one or more indices, from 0 to {len(self) - 1}.")
        origin = self.job.replicates.start, int(self.position.leg), float(self.position.clock)
        label = repr((self.lineage, origin, next(self._takes))).encode()
        seed = int.from_bytes(hashlib.blake2b(label, digest_size=16).digest(), "little")
        copies = self.engine.module.branch(self.snapshot.chosen(places), seed, self.position.clock)
        moment = last_moment(self.job.setup.timeline, self.position)
        draws = self.job.given and self.job.given.branched(places, seed, moment)
        job = replace(self.job, replicates=range(len(places)), given=draws)
        return State(job, self.engine, self.position, copies, seed)


def _without_doomed(state: State) -> State:
    """Fails the replicates that an input has stopped by now."""
    job, snapshot, failures = state.job, state.snapshot, dict(state.failures)
    for place, (time, failure) in job.doomed.items() if job.given else ():
        reached = time < state.time or at_row(job.setup.timeline, failure.row) <= state.position
        if reached and failure.row <= failures.get(place, failure).row:
            failures[place] = failure
    if failures == state.failures:
        return state
    counts = snapshot.counts.copy()
    counts[:, list(failures)] = 0
    return replace(state, snapshot=snapshot._replace(counts=counts, failures=failures))


def _founders(given: ArrayLike, setup: Setup, replicates: int) -> np.ndarray:
    counts, shape = np.asarray(given, dtype=float), (replicates, len(setup.densities))
    if counts.shape not in (shape, shape[1:]):
        raise InputError(
            f"The starting counts have shape {counts.shape}. Give {shape}: a row for each "
            "replicate, and a column for each compartment."
        )
    for count in counts[~((counts >= 0) & (counts < np.inf) & (counts == np.floor(counts)))][:1]:
        raise InputError(f"A starting count is {count:g}: must be a whole number, at least 0.")
    return np.broadcast_to(counts, shape)


def start(
    setup: Setup,
    engine: str,
    *,
    size: float,
    seed: int,
    replicates: range,
    counts: ArrayLike | None = None,
    tolerance: float | None = None,
    max_population: int | None = None,
    position: Position | None = None,
    pooled: bool = False,
) -> State:
    """The replicates that `simulate` would run, before anything has happened.

    Args:
        pooled: Whether weather and starts may come from shared streams, as suits particles.
        counts: Founders by replicate and compartment, in place of the setup's. With continuous
            age, they have the setup's distribution of ages.
        position: Where the founders stand, if not at the start. Not for continuous age.
    """
    if not replicates:
        raise InputError("A state needs at least one replicate.")
    if counts is not None:
        counts = _founders(counts, setup, len(replicates))
    most = None if counts is None else float(counts.sum(axis=1).max())
    job = checked_job(setup, engine, size, seed, replicates, tolerance, max_population, most)
    chosen = choose(setup, engine, size)
    if not chosen.compiled:
        raise InputError(f"The '{engine}' engine cannot hand back a state. Use 'exact' or 'leap'.")
    if pooled and setup.random:
        job = replace(job, given=draw(setup, seed, replicates, size, pooled))
    founders = np.array(job.founders if counts is None else counts.T, dtype=np.int64, order="C")
    if setup.words:
        job = replace(
            job, given=job.draws if counts is None else replace(job.draws, founders=founders)
        )
    position = position or Position()
    state = State(job, chosen, Position(position.leg), chosen.module.start(job, founders), seed)
    state = _without_doomed(state)
    if position.clock == NOT_BEGUN:
        return state
    begun = advance(state, Position(position.leg, 0.0))
    return replace(begun, position=position).take(np.arange(len(state)))  # which sets the clocks


def advance(state: State, until: float | Position, workers: int = 1) -> State:
    """The same replicates later on, just as if they had not stopped on the way.

    Args:
        until: A model time, after all the steps that end at it; or a position, such as `at_row`.
    """
    job, module = replace(state.job, stop=Stop()), state.engine.module
    timeline = job.setup.timeline
    end = until if isinstance(until, Position) else at_time(timeline, until)
    if end < state.position:
        raise InputError(
            f"A state at time {state.time:g} cannot go back to an earlier step, at time "
            f"{model_time(timeline, end):g}."
        )
    if end == state.position:
        return state

    def run(part: Job) -> Snapshot:
        snapshot, first = state.snapshot, part.replicates.start - job.replicates.start
        if len(part.replicates) < len(state):
            snapshot = snapshot.chosen(first + np.arange(len(part.replicates)))
        return module.advance(part, snapshot, stretches(timeline, state.position, end))

    snapshot = Snapshot.joined(in_threads(run, shares(job, state.engine, workers), workers))
    return _without_doomed(State(state.job, state.engine, end, snapshot, state.lineage))
