"""The prediction for a sample that has a pattern: its counts, and then its readings.

The linear noise is used where the limit can give it quickly. Elsewhere the variance is *measured*
among the runs: their mean can then be tested against the limit, but not their spread.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from abm.errors import RunError
from abm.limits.choice import ClassLimit
from abm.validation.statistics.pattern import Pattern
from abm.validation.statistics.prediction import (
    SOLVER_ERROR,
    Prediction,
    column_variances,
    from_moments,
    noise_so_far,
    populations,
    predict,
    predict_each,
    relative_noise,
)
from abm.validation.statistics.readings import CROWDING, MEAN, TRAITS
from abm.validation.statistics.sample import Sample
from abm.validation.statistics.tallies import ENOUGH_FOR_T

if TYPE_CHECKING:
    from abm.limits.core.noise import Noise

EFFORT = 0.15  # that the limit may spend on its noise: some 3 s
_MEASURED, _MOST_MEASURED = 200, 10_000_000  # replicates, and the numbers in them
_FEW_ROWS, _MOST_COVARIANCES = 3, 20_000_000


def predict_all(sample: Sample, effort: float) -> tuple[Prediction, np.ndarray, np.ndarray]:
    """As `predict`, or as `predict_each` where the runs have circumstances of their own."""
    pattern, given, size = sample.pattern, sample.circumstances, sample.size
    if pattern is None:
        return predict_each(sample) if given else predict(sample)
    if not sample.in_classes:
        # Solved with their bins of age first, so that the counts come from the same solutions.
        states, means, densities = _solved(sample, pattern)
        counts, *rest = predict_each(sample) if given else predict(sample)
        scatter = _scatter(sample, np.concatenate([counts.mean, means], axis=-1))
        unknown = np.full(pattern.density.shape, np.nan)
        found = _widened(sample, counts, means, densities, unknown, scatter)
        return found, rest[0], rest[1]

    (states, means, densities), rows = _solved(sample, pattern), sample.rows
    mean = sample.tabulate(states[..., rows, :])
    scatter = _scatter(sample, np.concatenate([mean, means], axis=-1))
    noise, asked = (None, rows[:0]) if given or sample.blind else _noise(pattern, effort)
    derived = np.full(scatter.shape, np.nan)
    if noise is not None:
        for at in np.flatnonzero(np.isin(rows, asked)).tolist():
            spread = noise.totals[np.searchsorted(asked, rows[at])] * size
            derived[at, : mean.shape[-1]] = column_variances(sample.members(at), spread)
        derived[:, mean.shape[-1] :] = pattern.variances(noise, asked, size)
    (own, readings), measured = np.split(derived, [mean.shape[-1]], axis=1), np.isnan(derived)
    variance = np.where(np.isnan(own), scatter[:, : mean.shape[-1]], own) + 0 * mean
    so_far = _so_far(sample, states, variance, noise, asked)
    counts = from_moments(sample, states, so_far, variance, pattern.solution.error)
    counts = replace(counts, measured=measured[:, : mean.shape[-1]])
    usual = pattern.solution.states[rows] * size
    return _widened(sample, counts, means, densities, readings, scatter), usual, usual


def _solved(sample: Sample, pattern: Pattern) -> tuple[np.ndarray, ...]:
    """The limit's counts by compartment, its readings, and the individuals behind those.

    With circumstances, each is by case.
    """
    given, size, found = sample.circumstances, sample.size, []
    for case in range(len(given.rows) if given else 1):
        one = pattern.solve(given.setup_of(sample.setup, case)) if given else pattern.solution
        found.append(
            (one.states * size, pattern.of_limit(one, size), pattern.densities(one) * size)
        )
    return tuple(map(np.stack, zip(*found, strict=True))) if given else found[0]


def _scatter(sample: Sample, mean: np.ndarray) -> np.ndarray:
    """The variance of the runs about their own limits; NaN where too few have a record."""
    most = int(np.clip(_MOST_MEASURED // (len(sample.rows) * len(sample.names)), 32, _MEASURED))
    counts, given = sample.head(most), sample.circumstances
    gaps = counts - (mean[given.which[: len(counts)]] if given else mean)
    enough = (~np.isnan(gaps)).sum(axis=0) >= ENOUGH_FOR_T
    return np.where(enough, np.nanvar(gaps, axis=0, ddof=1), np.nan)


def _noise(pattern: Pattern, effort: float) -> tuple[Noise | None, np.ndarray]:
    """At every row of the timeline, or else at a few, if that is quick; and those rows."""
    setup, details, blocks = pattern.setup, pattern.details, pattern.blocks
    every = np.arange(pattern.rows[-1] + 1)
    recorded = pattern.mapped if len(pattern.mapped) else pattern.rows
    few = np.unique(recorded[np.linspace(len(recorded) - 1, 0, _FEW_ROWS, False).astype(int)])
    sums = len(setup.densities) * (len(blocks.words) if blocks else 1)
    bins = sum(len(scale.middles) for scale in setup.scales) * details.histograms
    numbers = sums**2 + bins**2 + (len(setup.system.aged) * details.age_bins) ** 2
    for rows in (every, np.union1d(few, pattern.rows[-1])):
        with suppress(RunError):
            if len(rows) * numbers <= _MOST_COVARIANCES:
                return ClassLimit(setup).noise(
                    tuple(rows.tolist()),
                    blocks=blocks and blocks.of,
                    traits=details.histograms,
                    moments=bool(details.moments),
                    age_bins=details.age_bins,
                    effort=EFFORT * effort,
                ), rows
    return None, every[:0]


def _so_far(
    sample: Sample, states: np.ndarray, variance: np.ndarray, noise: Noise | None, asked: np.ndarray
) -> np.ndarray:
    """The widest relative noise up to each recorded row, in the totals or within places.

    Rules act within a place, so it is the noise there that bends the mean. Its variance is taken
    to be as many times the count as that of blocks is, or of totals; and at least once.
    """
    pattern, system, rows = sample.pattern, sample.setup.system, sample.rows
    assert pattern is not None
    if noise is None:
        asked, ratio = rows, np.ones(variance.shape[:-1])
        if sample.species:
            mean = sample.tabulate(states[..., rows, :])[..., sample.species]
            ratio = np.maximum((variance[..., sample.species] / (mean + 1)).max(axis=-1), 1)
        variances = parts = states[..., rows, :] * ratio[..., None]
    else:
        variances = parts = np.einsum("rii->ri", noise.totals) * sample.size
        if noise.blocks is not None:
            parts = np.einsum("rbibi->ri", noise.blocks) * sample.size
    states, later = states[..., asked, :], np.searchsorted(asked, rows)
    widest = noise_so_far(system, states, variances)
    if pattern.blocks is not None:
        company = pattern.company(sample.size)
        company = np.where(company[:1] > 0, company, company.max(axis=0))
        names = list(sample.setup.model.by_name)
        homes = [names.index(held.species) for held in system.compartments[: system.living]]
        company = company[np.searchsorted(pattern.looked, asked)][:, homes]
        parts = parts[..., : system.living]
        ratio = np.maximum(parts / (populations(system, states) + 1), 1) * (parts > 1e-9)
        local = relative_noise(ratio * company, company).max(axis=-1)
        widest = np.maximum(widest, np.maximum.accumulate(local, axis=-1))
    return np.asarray(widest[..., later])


def _widened(
    sample: Sample,
    counts: Prediction,
    mean: np.ndarray,
    individuals: np.ndarray,
    derived: np.ndarray,
    scatter: np.ndarray,
) -> Prediction:
    """With the readings, given their `mean`, and their variance where it is `derived`."""
    pattern, width = sample.pattern, len(sample.columns)
    assert pattern is not None
    variance = np.where(np.isnan(derived), scatter[:, width:], derived) + 0 * mean
    own, individuals = relative_noise(variance, mean), np.nan_to_num(individuals)

    # Drift in a trait bends everything else, as noise in a count does.
    drifting = (pattern.forms == MEAN) & (pattern.kinds == TRAITS)
    drift = np.where(drifting & np.isfinite(own), own, 0.0).max(axis=-1, keepdims=True, initial=0)
    widest = np.maximum(counts.noise, np.maximum.accumulate(drift, axis=-2))
    noise = np.maximum(np.maximum(own, individuals**-0.5), widest.min(axis=-1, keepdims=True))
    noise[..., pattern.forms == CROWDING] = np.inf  # its noise is not linear

    error = sample.tolerance + max(pattern.solution.error or 0.0, SOLVER_ERROR)
    reach = np.maximum(individuals, np.sqrt(np.nan_to_num(variance * individuals, posinf=0.0)))
    slack = 2 * error * reach + pattern.slack(sample.size)
    pairs = zip(
        (counts.mean, counts.variance, counts.slack, widest),
        (mean, variance, slack, noise),
        strict=True,
    )
    mean, variance, slack, noise = (np.concatenate(pair, axis=-1) for pair in pairs)
    own = np.broadcast_to(counts.measured, (len(derived), width))
    measured = np.column_stack([own, np.isnan(derived)])
    return replace(
        counts, mean=mean, variance=variance, slack=slack, noise=noise, measured=measured
    )
