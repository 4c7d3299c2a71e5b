"""The one way in to the engines: checks what they are asked, and shares out the replicates."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from importlib import import_module

from abm.engines.core.history import Change
from abm.engines.core.runs import Job, Runs, Stop
from abm.errors import InputError, suggest
from abm.rules.system.setup import Setup

ENGINES = ("exact", "mesa", "leap")
DEFAULT_TOLERANCE = 1e-3
TOLERANCES = (1e-7, 0.1)
MOST_TRACED = 5_000_000  # founders and events in one history

_MOST_COUNTED = 10**15  # floats count exactly to 9e15
_MOST_BIRTH_TIMES = 100_000_000
_MOST_AGENTS = 2_000_000
_FEWEST_IN_COHORTS = 5000  # size; below it, birth times are quicker than `leap`, and exact
_BLOCK = 8  # replicates, so that batches fill their SIMD lanes
_BATCHES_A_WORKER = 4


def capacity(setup: Setup, engine: str) -> int:
    """The most individuals that an engine can hold."""
    if engine not in ENGINES:
        raise InputError(f"Unknown engine '{engine}'. {suggest(engine, ENGINES)}")
    if engine == "mesa":
        return _MOST_AGENTS
    in_cohorts = engine == "leap" and setup.model.continuous
    return _MOST_BIRTH_TIMES if setup.system.aged and not in_cohorts else _MOST_COUNTED


def check_size(setup: Setup, engine: str, size: float, max_population: int | None = None) -> int:
    """Refuse a size that the engine cannot hold. Gives the cap on the population."""
    most, density = capacity(setup, engine), float(setup.densities.sum())
    if not 0 < size <= _MOST_COUNTED:
        raise InputError(f"size = {size:g}: must be above 0 and at most {_MOST_COUNTED:g}.")
    if max_population is not None and not 1 <= max_population <= most:
        raise InputError(
            f"max_population = {max_population:g}: must be from 1 to {most:,} for '{engine}'."
        )
    founders, cap = size * density, max_population or most
    if founders > cap:
        larger = [name for name in ENGINES if capacity(setup, name) >= founders > most]
        holder = "max_population is" if max_population else f"the '{engine}' engine holds"
        digits = 1 - math.floor(math.log10(cap / density))
        raise InputError(
            f"size = {size:g} starts with {founders:.3g} individuals, but {holder} {cap:,}. "
            f"Use size {math.floor(cap / density * 10**digits) / 10**digits:g} or less"
            + (f", or the '{larger[0]}' engine." if larger else ".")
        )
    return int(max_population or min(most, max(1e7, 1000 * max(size, founders))))


def _compiled(job: Job, engine: str) -> Callable[..., Runs]:
    setup, home = job.setup, {"exact": "counts.exact", "leap": "leap.engine"}[engine]
    if setup.system.aged:
        # Cohorts would blur the one age of those born in a pulse.
        large = max(job.size, setup.counts(job.size).sum() / 10) >= _FEWEST_IN_COHORTS
        home = home if engine == "leap" and setup.model.continuous and large else "ages.aged"
    return import_module(f"abm.engines.{home}").run


def _split(job: Job, batches: int, block: int) -> list[Job]:
    length = math.ceil(len(job.replicates) / batches / block) * block
    starts = range(0, len(job.replicates), length)
    return [replace(job, replicates=job.replicates[start : start + length]) for start in starts]


def _in_threads(run: Callable[[Job], Runs], jobs: list[Job], workers: int) -> list[Runs]:
    """Also for one worker, so that this thread stays free to hear Ctrl-C."""
    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = [pool.submit(run, job) for job in jobs]
            while wait(futures, timeout=0.2).not_done:  # Windows interrupts only timed waits
                pass
            return [future.result() for future in futures]
        except BaseException:
            jobs[0].stop.set()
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
    stop: Stop | None = None,
) -> Runs:
    """Run some replicates. Each depends only on the seed and on its own number."""
    cap = check_size(setup, engine, size, max_population)
    tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
    if not TOLERANCES[0] <= tolerance <= TOLERANCES[1]:
        raise InputError(
            f"tolerance = {tolerance:g}: must be between {TOLERANCES[0]:g} and {TOLERANCES[1]:g}."
        )
    job = Job(setup, size, seed, replicates, cap, tolerance, age_bins, stop or Stop())
    if not replicates:
        return Runs.blank(job)
    batches = workers * _BATCHES_A_WORKER if workers > 1 else 1
    if engine != "mesa":
        in_lanes = engine == "exact" and not setup.system.aged
        jobs = _split(job, workers, _BLOCK) if in_lanes else _split(job, batches, 1)
        return Runs.joined(_in_threads(_compiled(job, engine), jobs, workers))

    from abm.engines.mesa.engine import run

    if workers == 1 or len(replicates) == 1:
        return run(job)

    from joblib import Parallel, delayed

    return Runs.joined(Parallel(workers)(delayed(run)(part) for part in _split(job, batches, 1)))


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
    _check_length(size, setup.counts(size).sum())
    if engine == "mesa":
        return import_module("abm.engines.mesa.engine").trace(job)

    from abm.engines.kernels.journal import Journal

    run = _compiled(job, engine)
    (first,) = _in_threads(run, [job], 1)
    _check_length(size, first.counts.sum(axis=2).max() + first.events[0])
    journal = Journal(job, int(first.events[0]))
    return run(job, journal), journal.changes


def _check_length(size: float, length: int) -> None:
    if length > MOST_TRACED:
        raise InputError(
            f"At size {size:g} a history holds {length:,} individuals and events or more, and the "
            f"limit is {MOST_TRACED:,}. Use a smaller size, or a shorter run."
        )
