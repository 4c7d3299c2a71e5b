"""Predictions one step ahead: the limit restarted from recorded states.

They do not depend on a run having stayed near the limit, so they hold under chaos, in another
basin and after an extinction. They need the whole state, which counts do not give with
continuous age, places or traits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abm.limits.choice import limit_of
from abm.validation.statistics.prediction import (
    AHEAD_ERROR,
    LOOSE_VARIANCE,
    SOLVER_ERROR,
    Prediction,
    column_variances,
    is_smooth,
    populations,
    relative_noise,
)
from abm.validation.statistics.sample import BATCH_CELLS, Sample, previous_rows

MOST_REPLICATES = 500
# The work allowed, in restarts times legs times compartments. Flows must be integrated.
WORK_IN_FLOWS, WORK_IN_PULSES = 100_000, 300_000


@dataclass(frozen=True)
class Stepper:
    """Restarts the limit from a random share of the records of a sample's first replicates."""

    limit: np.ndarray  # by recorded row and compartment, as counts
    varies: np.ndarray  # which of those differ between runs
    replicates: int
    share: float

    @classmethod
    def plan(
        cls, sample: Sample, limit: np.ndarray, variances: np.ndarray, effort: float
    ) -> Stepper:
        system, rows = sample.setup.system, len(sample.rows)
        replicates = min(MOST_REPLICATES, max(1, BATCH_CELLS // (rows * len(sample.columns))))
        legs = len(sample.setup.timeline.legs)
        if sample.setup.model.continuous:
            seen = rows if sample.seen is None else int(sample.seen.any(axis=2).sum(axis=1).mean())
            legs = max(legs, seen)
        work = min(replicates, sample.replicates) * max(legs, 1) * len(system.compartments)
        allowed = WORK_IN_FLOWS if any(step.flow for step in system.steps) else WORK_IN_PULSES
        share = effort * allowed / work
        if sample.pattern or not limit_of(sample.setup).restarts:
            share = 0.0
        # A compartment counts as varying throughout a stage, as the limit may underflow in places.
        varies = ~(variances <= 1e-9)
        for stage in np.unique(sample.stages):
            varies[sample.stages == stage] = varies[sample.stages == stage].any(axis=0)
        for place, name in enumerate(system.counters, system.living):  # nothing reads a counter
            varies[:, place] &= name in sample.columns
        return cls(limit, varies, replicates, share)

    def states(self, sample: Sample, counts: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The compartments behind records made at these rows; NaN where columns leave them open."""
        names = [held.name for held in sample.setup.system.compartments]
        if set(names) <= set(sample.columns):
            return counts[:, [sample.columns.index(name) for name in names]]
        states = np.full((len(at), len(names)), np.nan)
        for row in np.unique(at):
            members, free = sample.members(row), self.varies[row]
            if np.linalg.matrix_rank(members[:, free]) == free.sum():
                fixed = np.where(free, 0.0, self.limit[row])
                found = np.tile(fixed, (int(np.sum(at == row)), 1))
                rest = counts[at == row] - members @ fixed
                found[:, free] = rest @ np.linalg.pinv(members[:, free]).T
                states[at == row] = np.round(found)
        return np.where(states >= 0, states, np.nan)

    def predict(
        self, sample: Sample, seed: int, jump: float
    ) -> tuple[np.ndarray, Prediction] | None:
        """The counts of the first replicates, and what the record before predicts for some."""
        restarts = limit_of(sample.setup).restarts
        if restarts is None or not self.share:
            return None
        system, counts = sample.setup.system, sample.head(self.replicates)
        whole = ~np.isnan(counts).any(axis=2)
        # A run that was stopped has zeros from then on, whatever would have happened.
        whole[:, 1:] &= ~(counts[:, :-1, sample.stoppers] == 0).any(axis=2)
        before = previous_rows(whole)
        chosen = np.random.default_rng(seed).random(whole.shape) < self.share
        run, end = np.nonzero(chosen & whole & (before >= 0))
        start = before[run, end]
        states = self.states(sample, counts[run, start], start)
        known = ~np.isnan(states).any(axis=1)
        if not known.any():
            return None
        run, start, end, states = run[known], start[known], end[known], states[known]

        rows, size = sample.rows, sample.size
        given = sample.circumstances
        weather = given.weather(given.which[run]) if given else None
        found = restarts.ahead(states / size, rows[start], rows[end], size=size, weather=weather)
        reached, spread = found[0] * size, found[1] * size
        members = sample.members(end)
        mean, variance, noise = (np.full(counts.shape, np.nan) for _ in range(3))
        mean[run, end] = np.einsum("nci,ni->nc", members, reached)
        variance[run, end] = column_variances(members, spread)
        variances = np.einsum("nii->ni", spread)[:, : system.living]
        widest = relative_noise(variances, populations(system, reached))
        own = relative_noise(variance[run, end], mean[run, end])
        if is_smooth(system) and not sample.blind:
            noise[run, end] = np.maximum(widest.max(axis=1, keepdims=True), own)
        reach = np.zeros(counts.shape)
        amplified = np.sqrt(variance[run, end] * np.abs(mean[run, end]))
        reach[run, end] = np.fmax(np.fmax(mean[run, end], counts[run, start]), amplified)
        slack = 2 * (sample.tolerance + SOLVER_ERROR) * reach + AHEAD_ERROR * np.sqrt(variance)
        loose = 0.02 + LOOSE_VARIANCE * bool(sample.tolerance)
        return counts, Prediction(mean, variance, slack, loose, noise, jump)
