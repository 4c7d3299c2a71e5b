"""The one way in to the engines: checks what they are asked, and shares out the replicates."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cache
from importlib import import_module
from threading import Event
from typing import TypeVar

from abm.engines.choice import LOCAL, MOST_COUNTED, NAMES, Engine, choose, serving
from abm.engines.core.history import Change, check_length
from abm.engines.core.runs import Job, Runs, Stop
from abm.errors import InputError
from abm.rules.system.setup import Setup

ENGINES = NAMES
DEFAULT_TOLERANCE = 1e-3
TOLERANCES = (1e-7, 0.1)

_BATCHES_A_WORKER, _MOST_THREADS = 4, 4096
_LONG_RUNS = 1e6  # founders from which even shares matter more than full blocks
Done = TypeVar("Done")


def check_size(setup: Setup, engine: str, size: float, max_population: int | None = None) -> int:
    """Refuse a size that the engine cannot hold. Gives the cap on the population."""
    most, density = choose(setup, engine).capacity, float(setup.densities.sum())
    if not 0 < size <= MOST_COUNTED:
        raise InputError(f"size = {size:g}: must be above 0 and at most {MOST_COUNTED:g}.")
    if max_population is not None and not 1 <= max_population <= most:
        raise InputError(
            f"max_population = {max_population:g}: must be from 1 to {most:,} for '{engine}'."
        )
    founders, cap = size * density, max_population or most
    if founders > cap:
        larger = [e for e in serving(setup) if choose(setup, e).capacity >= founders > most]
        holder = "max_population is" if max_population else f"the '{engine}' engine holds"
        digits = 1 - math.floor(math.log10(cap / density))
        raise InputError(
            f"size = {size:g} starts with {founders:.3g} individuals, but {holder} {cap:,}. "
            f"Use size {math.floor(cap / density * 10**digits) / 10**digits:g} or less"
            + (f", or the '{larger[0]}' engine." if larger else ".")
        )
    return int(max_population or _default_cap(most, size, founders))


def _default_cap(most: int, size: float, founders: float) -> float:
    return min(most, max(1e7, 1000 * max(size, founders)))


def checked_job(
    setup: Setup,
    engine: str,
    size: float,
    seed: int,
    replicates: range,
    tolerance: float | None,
    max_population: int | None,
    founders: float | None = None,
) -> Job:
    """`founders` is the most that a replicate has, where it does not start as the setup says."""
    if founders is None:
        cap = check_size(setup, engine, size, max_population)
    else:
        check_size(replace(setup, densities=0 * setup.densities), engine, size, max_population)
        most = choose(setup, engine, size).capacity
        cap = int(max_population or _default_cap(most, size, founders))
        if founders > cap:
            raise InputError(
                f"A replicate starts with {founders:.3g} individuals, but the cap is {cap:,}."
            )
    tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
    if not TOLERANCES[0] <= tolerance <= TOLERANCES[1]:
        raise InputError(
            f"tolerance = {tolerance:g}: must be between {TOLERANCES[0]:g} and {TOLERANCES[1]:g}."
        )
    return Job(setup, size, seed, replicates, int(cap), tolerance)


def shares(job: Job, engine: Engine, workers: int) -> list[Job]:
    """Consecutive batches, enough to keep the workers busy."""
    batches = workers * _BATCHES_A_WORKER if workers > 1 and engine.block == 1 else workers
    block = engine.block if job.size * job.setup.densities.sum() < _LONG_RUNS else 1
    length = math.ceil(len(job.replicates) / batches / block) * block
    starts = range(0, len(job.replicates), length)
    return [job.part(start, start + length) for start in starts]


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Kept, as starting one takes longer than a small run. A forked process needs its own."""
    return ThreadPoolExecutor(_MOST_THREADS, "abm-engine")


def in_threads(run: Callable[[Job], Done], jobs: list[Job], workers: int) -> list[Done]:
    """Also for one worker, so that this thread stays free to hear Ctrl-C."""
    from abm.compiled.waiting import heed

    interrupted, waiting, done = Event(), iter(list(enumerate(jobs))), {}

    def serve() -> None:
        heed(interrupted)
        for place, job in waiting:
            done[place] = run(job)

    futures = []
    try:
        for _ in range(min(workers, len(jobs))):
            futures.append(_threads(os.getpid()).submit(serve))
        while wait(futures, timeout=0.2).not_done:  # Windows interrupts only timed waits
            pass
        for future in futures:
            future.result()
        return [done[place] for place in range(len(jobs))]
    except BaseException:
        jobs[0].stop.set()
        interrupted.set()
        wait(futures)
        raise


def simulate(
    setup: Setup,
    engine: str,
    *,
    size: float,
    seed: int,
    replicates: range,
    workers: int = 1,
    tolerance: float | None = None,
    max_population: int | None = None,
    age_bins: int = 0,
    mapped: tuple[int, ...] = (),
    stop: Stop | None = None,
) -> Runs:
    """Run some replicates. Each depends only on the seed and on its own number."""
    job = checked_job(setup, engine, size, seed, replicates, tolerance, max_population)
    job, chosen = (
        replace(job, age_bins=age_bins, mapped=mapped, stop=stop or job.stop),
        choose(setup, engine, size),
    )
    if not replicates:
        return Runs.blank(job)
    run, jobs = chosen.module.run, shares(job, chosen, workers)
    if chosen.compiled:
        return Runs.joined(in_threads(lambda part: run(part).stop_doomed(part), jobs, workers))
    if len(jobs) == 1:
        return run(job)

    from joblib import Parallel, delayed

    return Runs.joined(Parallel(workers)(map(delayed(run), jobs)))


def trace(
    setup: Setup,
    engine: str,
    *,
    size: float,
    seed: int,
    replicate: int = 0,
    max_population: int | None = None,
) -> tuple[Runs, list[Change]]:
    """One replicate, just as `simulate` runs it, and what happened to each individual."""
    cap = check_size(setup, engine, size, max_population)
    job = Job(setup, size, seed, range(replicate, replicate + 1), cap)
    if engine == "leap":
        raise InputError("The 'leap' engine skips over single events. Use 'exact' for a history.")
    check_length(size, job.founders.sum())
    if engine == "mesa":
        return import_module("abm.engines.mesa.engine").trace(job)

    from abm.engines.kernels.journal import Journal, LocalJournal

    chosen = choose(setup, engine, size)
    (first,) = in_threads(run := chosen.module.run, [job], 1)
    check_length(size, first.counts[..., : setup.system.living].sum(axis=2).max() + first.events[0])
    journal = LocalJournal(job) if chosen is LOCAL else Journal(job, int(first.events[0]))
    return run(job, journal).stop_doomed(job), journal.changes
