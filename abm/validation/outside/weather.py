"""The weather of someone else's runs, from the columns that hold their environments."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # which loads its slow parts on first use
from scipy.special import ndtri

from abm.data.records import Records
from abm.errors import InputError
from abm.rules.language.inputs import Climate
from abm.rules.system.draws import draw
from abm.rules.system.inputs import period_of
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import NUDGE
from abm.validation.outside.alignment import Alignment
from abm.validation.statistics.circumstances import Circumstances
from abm.validation.statistics.sample import Sample

_UNLIKE = 1e-4  # the level of the test of an environment's law
_SURE = 1e-12  # a value that is further into a tail than this share cannot be the law's


class Read(NamedTuple):
    sample: Sample  # under each run's own weather, if that is known
    values: dict[str, np.ndarray]  # by run and row of the sample
    notes: list[str]


def split(records: Records, names: tuple[str, ...]) -> tuple[Records, pd.DataFrame]:
    """The records of counts; and these further values, by the records' first rows of the sheet."""
    columns = np.array(records.columns)
    counts = ~np.isin(columns, names)
    if not counts.any():
        raise InputError(f"{records.sheet.source} has '{columns[0]}', but no count. Add one.")
    weather = pd.DataFrame(records.counts[:, ~counts], columns=columns[~counts])
    if not counts.all():
        records = replace(
            records,
            rows=records.rows[:, counts] if records.rows.shape[1] > 1 else records.rows,
            columns=tuple(columns[counts].tolist()),
            counts=records.counts[:, counts],
        )
    weather.index = pd.Index(records.rows[:, 0])
    return records, weather[~weather.index.duplicated()]


def with_weather(aligned: Alignment, weather: pd.DataFrame) -> Read:
    """Periods after a run's last record get weather from the law, for the exact runs to go on."""
    sample, records, at = aligned.sample, aligned.records, aligned.places
    setup, runs = sample.setup, sample.replicates
    if not setup.inputs.climates:
        return Read(sample, {}, [])
    moments = setup.timeline.moments[sample.rows[at]]
    if setup.model.continuous:  # the last event before a time may stand for it
        own = np.isclose(records.time, sample.times[at], rtol=1e-8, atol=0)
        moments = np.where(own, moments, records.time * (1 - NUDGE))
    last = np.zeros(runs, dtype=int)
    np.maximum.at(last, records.replicate, setup.timeline.leg_of[sample.rows[at]])
    filler = draw(replace(setup, starts={}), 0, range(runs), sample.size)
    scores, columns, notes, whole = dict(filler.scores), {}, [], True
    for slot, climate in setup.inputs.climates.items():
        if climate.name not in weather:
            whole = False
            continue
        given = weather[climate.name].reindex(records.rows[:, 0]).to_numpy()
        values = _by_period(records, climate, moments, given, scores[slot].shape)
        columns[climate.name] = values[period_of(climate, setup.timeline.moments[sample.rows])].T
        if gap := _first_gap(setup, slot, values, last):
            notes.append(gap)
            whole = False
        known, shares = ~np.isnan(values), _shares(climate, values)
        scores[slot] = np.where(known, ndtri(shares), scores[slot])
        notes += _unlike_its_law(climate, values, shares)
    if whole:
        first, which = _distinct(scores)
        drawn = replace(filler, scores=scores).chosen(first)
        sample = replace(sample, circumstances=Circumstances.drawn(drawn, which))
    return Read(sample, columns, notes)


def _distinct(scores: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first run of each kind of weather, in their order; and which of those each run has."""
    stacked = np.vstack(list(scores.values()))
    _, first, which = np.unique(stacked, axis=1, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[which.ravel()]


def _by_period(
    records: Records, climate: Climate, moments: np.ndarray, given: np.ndarray, shape: tuple
) -> np.ndarray:
    """By period and run; NaN where no record gives it."""
    name, law, values = records.theirs[climate.name], climate.law, np.full(shape, np.nan)
    seen, periods = ~np.isnan(given), np.minimum(period_of(climate, moments), shape[0] - 1)
    values[periods[seen], records.replicate[seen]] = given[seen]
    held = values[periods, records.replicate]
    for record in np.flatnonzero(seen & ~np.isclose(given, held))[:1]:
        raise InputError(
            f"{records.line(record)}: '{name}' is {given[record]:g}, and {held[record]:g} in "
            f"another record of the same period of {climate.every:g}. A record holds the value in "
            "the period that it ends. Move the column, or leave it out."
        )
    back = law.quantile(_shares(climate, given))
    for record in np.flatnonzero(seen & ~np.isclose(given, back, rtol=1e-6, atol=1e-6))[:1]:
        raise InputError(
            f"{records.line(record)}: '{name}' is {given[record]:g}, which {law} cannot give. "
            "Check its unit, or give the environment a wider law."
        )
    return values


def _shares(climate: Climate, values: np.ndarray) -> np.ndarray:
    """The law's distribution function, or the middle of its jump."""
    values = np.nan_to_num(values)
    below = climate.law.cumulative(np.nextafter(values, -np.inf))
    return np.clip((below + climate.law.cumulative(values)) / 2, _SURE, 1 - _SURE)


def _first_gap(setup: Setup, slot: int, values: np.ndarray, last: np.ndarray) -> str | None:
    """A period that some run has read, and no record gives. `last` is each run's last leg."""
    climate, symbol = setup.inputs.climates[slot], setup.system.parameters[slot]
    legs = enumerate(setup.timeline.legs)
    read = [(k, leg.moment) for k, leg in legs if symbol in setup.system.read_by(leg.step)]
    numbers, moments = np.reshape(read, (-1, 2)).T
    periods = period_of(climate, moments)
    missing = (np.isnan(values[periods]) & (numbers[:, None] <= last)).any(axis=1)
    if not missing.any():
        return None
    since = periods[missing.argmax()] * climate.every if periods.any() else 0
    return (
        f"No record of some run gives '{climate.name}' in the period from time {since:g}, so that "
        "column is not used. Record each run in every period."
    )


def _unlike_its_law(climate: Climate, values: np.ndarray, shares: np.ndarray) -> list[str]:
    """Runs that share their weather count once, and a correlation is taken out."""
    first = np.unique(np.nan_to_num(values), axis=1, return_index=True)[1]
    values, law = values[:, first], climate.law
    known, safe = ~np.isnan(values), np.nan_to_num(values)
    jumps = law.cumulative(safe) - law.cumulative(np.nextafter(safe, -np.inf))
    spread = shares[:, first] + jumps * np.random.default_rng(0).uniform(-0.5, 0.5, jumps.shape)
    scores, rho = np.where(known, ndtri(spread), np.nan), climate.correlation
    if rho and jumps.max() > 1e-9:  # the scores behind discrete values are not known well enough
        scores = scores[:1]
    elif rho:
        scores[1:] = (scores[1:] - rho * scores[:-1]) / (1 - rho**2) ** 0.5
    scores = scores[np.isfinite(scores)]
    if not len(scores) or not law.variance or scipy.stats.kstest(scores, "norm").pvalue >= _UNLIKE:
        return []
    return [
        f"The values of '{climate.name}' are unlike {law}: their mean is {values[known].mean():.3g}"
        f" and their sd {values[known].std():.3g}. The runs are judged under them as they are."
    ]
