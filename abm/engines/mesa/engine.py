"""The `mesa` engine: runs each replicate of a job as an `AgentModel`, and tabulates it."""

from __future__ import annotations

import gc

import numpy as np

from abm.engines.core.history import Change
from abm.engines.core.runs import Failure, Job, Runs
from abm.engines.mesa.local.residents import LocalRoster
from abm.engines.mesa.model import AgentModel
from abm.errors import RunError

SWEEP_ABOVE = 200_000  # agents left in finished models, at which we collect them ourselves


def run(job: Job) -> Runs:
    runs, left = Runs.blank(job), 0
    for place in range(len(job.replicates)):
        _replicate(job, runs, place, track=False)
        # A model and its agents refer to each other, and Python is slow to notice old cycles.
        left += runs.counts[place].sum(axis=1).max()
        if left > SWEEP_ABOVE:
            gc.collect()
            left = 0
    return runs


def trace(job: Job) -> tuple[Runs, list[Change]]:
    """The job's first replicate, with all that happened to each individual in it."""
    job = job.part(0, 1)
    runs = Runs.blank(job)
    return runs, _replicate(job, runs, 0, track=True)


def _replicate(job: Job, runs: Runs, place: int, track: bool) -> list[Change]:
    model = None
    try:
        model = AgentModel(job.part(place, place + 1), track=track, collect=False)
        _tabulate(model, runs, place)
        while model.running and not job.stop.is_set():
            model.step()
            _tabulate(model, runs, place)
    except RunError as error:
        runs.failures[job.replicates[place]] = Failure(model.row + 1 if model else 0, str(error))
    if model is None:
        return []
    runs.events[place] = model.events
    if runs.clipped is not None and isinstance(model.population, LocalRoster):
        runs.clipped[place] = model.population.clipped
    return model.population.history or []


def _tabulate(model: AgentModel, runs: Runs, place: int) -> None:
    runs.counts[place, model.row] = model.population.counts()
    if isinstance(model.population, LocalRoster):
        _tabulate_local(model.population, runs, place)
    if runs.ages is None:
        return
    bins = model.job.age_bins
    for k, (i, max_age) in enumerate(sorted(model.setup.max_ages.items())):
        ages = model.now - np.array([individual.born for individual in model.population.pools[i]])
        # An age on an edge, but for rounding, goes in the upper bin.
        places = np.clip((ages / max_age * bins + 1e-9).astype(int), 0, bins - 1)
        runs.ages[place, model.row, k] = np.bincount(places, minlength=bins)


def _tabulate_local(population: LocalRoster, runs: Runs, place: int) -> None:
    row, first = population.model.row, 0
    if runs.places is not None and row in runs.mapped:
        runs.places[place, runs.mapped.index(row)] = population.counts_by_site()
    for k, scale in enumerate(population.model.setup.scales):
        assert runs.traits is not None and runs.moments is not None
        values, bins = np.array(population.values_of(k)), len(scale.middles)
        counts = np.bincount(scale.bin_of(values), minlength=bins)
        runs.traits[place, row, first : first + bins] = counts
        if len(values):
            runs.moments[place, row, k] = values.mean(), values.std()
        first += bins
