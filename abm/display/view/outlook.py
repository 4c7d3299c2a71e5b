"""What the limit expects of a run that is to be watched, and the size that suits watching."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from abm.display.view.seats import SPARE, room_each, round_up
from abm.engines.core.runs import Job
from abm.errors import InputError, RunError
from abm.experiments.settings.catalogue import experiment_file
from abm.experiments.settings.experiment import Experiment, resolve
from abm.limits.choice import ClassLimit, limit_of
from abm.rules.model.definition import Model
from abm.rules.system.draws import draw
from abm.rules.system.setup import Setup

Z95 = 1.96
MOST_ROWS = 1000  # of one continuous flow, as each takes a frame
MOST_AGENTS = 300_000  # beyond this a frame takes many seconds, and the history gigabytes
BAND_ROWS, BAND_EFFORT = 21, 0.25  # with places or traits; the effort is some five seconds


class Outlook(NamedTuple):
    """In individuals. All NaN where the limit cannot be solved."""

    compartments: np.ndarray  # by row and compartment
    mean: np.ndarray  # by row and column
    reach: np.ndarray  # half the width of the band that should hold 95 % of runs
    trouble: str = ""


@lru_cache(maxsize=4)
def outlook(experiment: Experiment) -> Outlook:
    return outlook_of(watched_setup(experiment), experiment.size)


@lru_cache(maxsize=4)
def watched_setup(experiment: Experiment) -> Setup:
    """Under the weather and the start of the replicate that is watched."""
    drawn = draw(experiment.setup(), experiment.seed, range(1), experiment.size)
    return drawn.setup_of(0).rounded(experiment.size)


def outlook_of(setup: Setup, size: float) -> Outlook:
    states = np.full((len(setup.timeline.times), len(setup.densities)), np.nan)
    reach, trouble = setup.tabulate(states), ""
    try:
        states = limit_of(setup).solve().states
        with np.errstate(all="ignore"):  # under chaos the variance may overflow
            reach = Z95 * np.sqrt(size * np.maximum(_variances(setup, states), 0))
    except RunError as error:
        trouble = str(error)
    return Outlook(size * states, size * setup.tabulate(states), reach, trouble)


def _variances(setup: Setup, states: np.ndarray) -> np.ndarray:
    limit, every = limit_of(setup), np.arange(len(states))
    rows = every.tolist()
    if isinstance(limit, ClassLimit):  # each row adds to the wait after every move of a slider
        if setup.model.continuous:
            rows = np.unique((every[-1] * np.linspace(0, 1, BAND_ROWS) ** 1.5).astype(int)).tolist()
        noise = limit.noise(tuple(rows), effort=BAND_EFFORT).totals
    else:
        noise = limit.covariance(states)
    members = map(setup.membership, rows)
    found = np.array([((m @ c) * m).sum(axis=1) for m, c in zip(members, noise, strict=True)])
    if len(rows) == len(every):
        return found
    return np.column_stack([np.interp(every, rows, column) for column in found.T])


def job_to_watch(experiment: Experiment) -> Job:
    setup, size = experiment.setup(), experiment.size
    cap = min(experiment.max_population or MOST_AGENTS, MOST_AGENTS)
    if (founders := setup.densities.sum() * size) > cap:
        raise InputError(
            f"size = {size:g} starts with {founders:,.0f} individuals, and at most {cap:,} can be "
            f"watched. Use a size of {math.floor(size * cap / founders / 2) or 1:,} or less."
        )
    return Job(setup, size, experiment.seed, range(1), cap)


def to_watch(experiment: Any, **settings: Any) -> Experiment:
    """One point of an experiment, small enough to draw everyone unless its size was chosen."""
    chosen = resolve(experiment, **settings).at(0)
    if chosen.record_every and chosen.until / chosen.record_every > MOST_ROWS:
        chosen = replace(chosen, record_every=chosen.until / MOST_ROWS)  # the run stays the same
    named = isinstance(experiment, str | PathLike) and experiment_file(experiment) is None
    usual = settings.get("size") is None and chosen.size == chosen.model.size
    if not (usual and (named or isinstance(experiment, Model))):
        return chosen
    setup = chosen.setup()
    peaks = setup.densities
    if not setup.system.templated:  # whose limit is too slow to solve twice
        with suppress(RunError):
            peaks = limit_of(setup).solve().states.max(axis=0)
    crowding = max(
        peaks[list(setup.system.groups[name])].max() * SPARE / room_each(setup.system, name)
        for name in chosen.model.by_name
    )
    size = chosen.size
    while size * crowding > 1 and size > 1:
        smaller = round_up(size / 2.6)
        if smaller >= size or _loses_founders(setup, chosen.size, smaller):
            break
        size = smaller
    return replace(chosen, size=size)


def _loses_founders(setup: Setup, size: float, smaller: float) -> bool:
    """Whether a compartment would start with fewer than five only because of the smaller size."""
    return bool(np.any((setup.counts(smaller) < 5) & (setup.counts(size) > 0)))
