"""What the limit and its linear noise predict for a sample, and how far each can be trusted.

The next term of the expansion in size moves a mean by about the square of the noise, relative to
the count. So the widest relative noise among the populations sets the leeway that a test gives,
and where that noise is wide the prediction is not used as evidence at all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy

from abm.errors import RunError
from abm.limits.choice import limit_of
from abm.rules.formula.symbolic import margins
from abm.rules.system.channels import System
from abm.rules.system.setup import Setup
from abm.validation.statistics.sample import Sample

WIDEST = 0.2  # the greatest standard deviation over the mean at which a prediction holds
LEAST_VARIANCE = 4.0  # in jumps squared: below it, counts are too far from Gaussian
NEXT_ORDER = 2.0  # the bias allowed, as a multiple of the mean times the squared relative noise
SOLVER_ERROR = 1e-6
AHEAD_ERROR = 0.01  # of a restarted limit, in standard deviations
LOOSE_VARIANCE = 0.05  # the relative error allowed to leaps


@dataclass(frozen=True)
class Prediction:
    """Counts, in arrays that end in row and column."""

    mean: np.ndarray
    variance: np.ndarray  # NaN where there is no prediction
    slack: np.ndarray  # how far solvers and leaps may move the mean
    loose: float  # and the variance, relatively
    noise: np.ndarray  # the widest relative noise that bears on each count
    jump: float  # the most individuals that one chance event adds
    measured: np.ndarray | bool = False  # by row and column: where the variance is the runs' own

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Prediction:
        """With this function of each of its arrays."""
        mean, variance, slack, noise = map(
            function, (self.mean, self.variance, self.slack, self.noise)
        )
        return replace(self, mean=mean, variance=variance, slack=slack, noise=noise)

    @property
    def holds(self) -> np.ndarray:
        """Where counts are large enough for the prediction to be evidence."""
        many_events = self.variance >= LEAST_VARIANCE * self.jump**2
        return (self.noise <= WIDEST) & many_events & (self.mean > 0)

    @property
    def bias(self) -> np.ndarray:
        """A generous estimate of how far finite size moves the mean, where the prediction holds."""
        return NEXT_ORDER * (self.mean * np.minimum(self.noise, WIDEST) ** 2 + 1)


def predict(sample: Sample) -> tuple[Prediction, np.ndarray, np.ndarray]:
    """The prediction from the start; then the mean and variance by recorded row and compartment."""
    setup, size, rows = sample.setup, sample.size, sample.rows
    limit = limit_of(setup)
    solution = limit.solve()
    states = solution.states * size
    try:
        spread = limit.covariance(solution.states) * size
    except RunError:
        spread = np.full((*states.shape, states.shape[1]), np.nan)
    variances = np.einsum("rii->ri", spread)
    variance = column_variances(sample.members(np.arange(len(rows))), spread[rows])
    so_far = noise_so_far(setup.system, states, variances)[rows]
    found = from_moments(sample, states, so_far, variance, solution.error)
    return found, states[rows], variances[rows]


def predict_each(sample: Sample) -> tuple[Prediction, np.ndarray, np.ndarray]:
    """As `predict`, but by case of the sample's circumstances; NaN before a case is taken up.

    The mean and variance by compartment are over all cases.
    """
    given, size, rows = sample.circumstances, sample.size, sample.rows
    assert given is not None
    places = {row: place for place, row in enumerate(rows.tolist())}
    by_row, variance = [], []
    for row, (state, spread) in enumerate(given.limits(sample.setup, size)):
        by_row.append((state * size, np.einsum("nii->ni", spread) * size))
        if row in places:
            variance.append(column_variances(sample.members(places[row]), spread * size))
    states, variances = (np.stack(part, axis=1) for part in zip(*by_row, strict=True))
    limit = limit_of(sample.setup)
    error = None if limit.restarts else limit.solve().error
    so_far = noise_so_far(sample.setup.system, states, variances)[:, rows]
    found = from_moments(sample, states, so_far, np.stack(variance, axis=1), error)
    found.slack[:] += AHEAD_ERROR * np.sqrt(np.nan_to_num(found.variance, posinf=0.0))
    found.mean[given.rows[:, None] > rows] = np.nan
    states, variances = states[:, rows], variances[:, rows]
    return found, np.nanmean(states, axis=0), variances.mean(axis=0) + states.var(axis=0)


def noise_so_far(system: System, states: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The widest relative noise up to each row, from counts and variances by row and compartment.

    Noise that has been wide once may have sent runs elsewhere, however narrow it is later.
    A population that rises from nothing is the exception: its first few arrivals decide little.
    """
    totals, variances = populations(system, states), variances[..., : system.living]
    scale = np.where(totals[..., :1, :] > 0, totals, totals.max(axis=-2, keepdims=True))
    return np.maximum.accumulate(relative_noise(variances, scale).max(axis=-1), axis=-1)


def from_moments(
    sample: Sample,
    states: np.ndarray,
    so_far: np.ndarray,
    variance: np.ndarray,
    error: float | None,
) -> Prediction:
    """From counts by row of the timeline and compartment; the rest is by recorded row."""
    setup = sample.setup
    mean = sample.tabulate(states[..., sample.rows, :])
    noise = np.maximum(so_far[..., None], relative_noise(variance, mean))
    if sample.blind or not is_smooth(setup.system):
        noise = np.full_like(noise, np.inf)

    # An error in a step is amplified as noise is, and outlasts a fall in the count.
    amplified = np.sqrt(np.nan_to_num(variance * np.abs(mean), posinf=0.0))
    reach = np.maximum(np.maximum.accumulate(mean, axis=-2), amplified)
    slack = 2 * (sample.tolerance + max(error or 0.0, SOLVER_ERROR)) * reach
    loose = LOOSE_VARIANCE * bool(sample.tolerance) + limit_of(setup).variance_error
    jump = largest_litter(setup, states.reshape(-1, states.shape[-1]) / sample.size)
    return Prediction(mean, variance, slack, loose, noise, jump)


def largest_litter(setup: Setup, states: np.ndarray) -> float:
    """Among the rules that fire by chance, at the limit's least and greatest densities; or 1."""
    system, sizes = setup.system, [1.0]
    litters = {
        young.mean
        for step in system.steps
        for channel in step.channels
        for young in channel.offspring
        if step.flow or (channel.actors and channel.rate != 1)
    }
    for densities in (states.min(axis=0), states.max(axis=0)):
        values = map(sympy.Float, (*setup.values, *densities))
        known = dict(zip((*system.parameters, *system.densities), values, strict=True))
        for litter in litters:  # one that depends on age is read at 1
            size = litter.xreplace({s: known.get(s, sympy.S.One) for s in litter.free_symbols})
            sizes += [float(size)] if size.is_comparable and size.is_finite else []
    return max(sizes)


def column_variances(members: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """From covariances between compartments to the variance of each column, one set a row."""
    return np.maximum(((members @ spread) * members).sum(axis=-1), 0.0)


def relative_noise(variance: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The standard deviation over the mean: zero for what cannot vary, infinite if unknown."""
    ratio = np.sqrt(np.maximum(variance, 0.0)) / np.maximum(mean, 1e-6)
    return np.where(np.isnan(ratio), np.inf, np.where(variance > 1e-9, ratio, 0.0))


def populations(system: System, states: np.ndarray) -> np.ndarray:
    """For each compartment of individuals, the total of its species and year class."""
    kinds = [(held.species, held.year_class) for held in system.compartments[: system.living]]
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    which = np.array([numbers[kind] for kind in kinds], dtype=int)
    totals = states[..., : system.living] @ (which[:, None] == np.arange(len(numbers)))
    return totals[..., which]


@lru_cache(maxsize=32)
def is_smooth(system: System) -> bool:
    """Whether no rule has a kink in a density. At a kink the bias is as large as the noise."""
    varying = {*system.densities, *(total.symbol for total in system.totals)}
    formulas = {f for step in system.steps for channel in step.channels for f in channel.formulas}
    kinks = (kink for formula in formulas for kink in margins(sympy.sympify(formula)))
    return not any(kink.free_symbols & varying for kink in kinks)
