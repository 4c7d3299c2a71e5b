"""An extended Kalman filter on the limit and its linear noise, restarted at each record."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr

from abm.fitting.methods.method import Evaluation, Method, templating
from abm.fitting.observation import chance_below, log_density
from abm.fitting.problem import Problem
from abm.fitting.treatments import Treatment, Values
from abm.limits.choice import ClassLimit, limit_of
from abm.limits.ode.ahead import between
from abm.limits.ode.moments import Accuracy
from abm.rules.laws.continuous import LogNormal, Normal
from abm.rules.laws.discrete import Fixed
from abm.rules.laws.law import CountLaw
from abm.rules.system.setup import Setup

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_NUDGE = 1e-6  # of a count, to find how an observation changes with it
_KEPT = 0.01  # the least share of its predicted value that a record leaves of an uncertain count


class NoiseMethod(Method):
    name = "noise"
    refined = True
    least_variance = 1e-12  # of a count

    @classmethod
    def obstacle(cls, problem: Problem) -> str:
        setup = problem.experiment.outline()
        if setup.system.environments:
            return "the noise of a random Environment does not fade with size, and is not linear"
        if isinstance(limit_of(setup), ClassLimit):
            return f"with {templating(setup.system)}, the whole covariance is too large to carry"
        if limit_of(setup).restarts is None:
            return "with continuous age, counts do not tell the limit where to go on from"
        return ""

    def evaluate(self, values: Values, *, seed: int = 0, predictive: bool = False) -> Evaluation:
        found = Evaluation(self.problem, predictive)
        with np.errstate(all="ignore"):
            for treatment, sizes, founders in self._batches:
                self._filter(treatment, sizes, founders, values, found)
        found.terms[np.isnan(found.terms)] = -np.inf
        return found

    @cached_property
    def _batches(self) -> list[tuple[Treatment, np.ndarray, np.ndarray | None]]:
        """Treatments of one kind as one, side by side in the lanes of the limit's programs.

        Each comes with the size of each series, and with their founders if those differ.
        """
        problem, kinds = self.problem, defaultdict(list)
        for each in problem.treatments:
            kinds[each.kind].append(each)
        batches: list[tuple[Treatment, np.ndarray, np.ndarray | None]] = []
        for alike in kinds.values():
            if len(alike) == 1:
                batches.append((alike[0], np.full(alike[0].series[-1] + 1, alike[0].size), None))
                continue
            records = np.sort(np.concatenate([each.records for each in alike]))
            whole = Treatment(problem.experiment, problem.dataset, records, problem.free)
            of = {record: each for each in alike for record in each.records[each.first]}
            own = [of[record] for record in whole.records[whole.first]]
            founders = np.array([each.setup({}).counts(each.size) for each in own], dtype=float)
            batches.append((whole, np.array([each.size for each in own]), founders))
        return batches

    def _filter(
        self,
        treatment: Treatment,
        sizes: np.ndarray,
        founders: np.ndarray | None,
        values: Values,
        found: Evaluation,
    ) -> None:
        """The state is the counts, and then the increases since the record before."""
        problem, setup = self.problem, treatment.setup(values)
        n, series = len(setup.densities), treatment.series[-1] + 1
        usual, variances = _start(treatment, setup)
        means = np.tile(usual, (series, 1)) if founders is None else founders.copy()
        covariances, identity = np.tile(np.diag(variances), (series, 1, 1)), np.eye(n)
        counted, renewed = (each.astype(float) for each in problem.members(treatment, setup))
        for turn in treatment.in_turn(treatment.position):
            who, rows, before = (
                held[turn] for held in (treatment.series, treatment.rows, treatment.rows_before)
            )
            start = means[who]
            mean, added, jacobian = _ahead(setup, sizes[who], start, before, rows)
            covariance, sights = jacobian @ covariances[who] @ jacobian.mT + added, counted[rows]
            if problem.renewed:
                now, then = renewed[rows], renewed[before]
                lift = np.concatenate([np.broadcast_to(identity, jacobian.shape), now], axis=1)
                slope = np.concatenate([jacobian, now @ jacobian - then], axis=1)
                covariance = slope @ covariances[who] @ slope.mT + lift @ added @ lift.mT
                gains = now @ mean[..., None] - then @ start[..., None]
                mean, more = np.hstack([mean, gains[..., 0]]), len(problem.renewed)
                sights = np.pad(sights, ((0, 0), (0, more), (0, more)))
                sights[:, -more:, -more:] = np.eye(more)
            after = self._update(found, values, treatment.records[turn], sights, mean, covariance)
            doubtful = np.einsum("kii->ki", covariance)[:, :n] > 1e-6
            means[who] = np.maximum(after[:, :n], _KEPT * mean[:, :n] * doubtful)
            covariances[who] = covariance[:, :n, :n]
            found.work += 3e5 + 1e5 * problem.shape[1] + 4e4 * n * n * (1 + len(turn) // 32)

    def _update(
        self,
        found: Evaluation,
        values: Values,
        records: np.ndarray,
        sights: np.ndarray,
        predicted: np.ndarray,
        covariance: np.ndarray,
    ) -> np.ndarray:
        """Takes in one cell after another. Gives the mean, and changes `covariance` in place."""
        problem, centre = self.problem, (sights @ predicted[..., None])[..., 0]
        nudges, count = _NUDGE * (np.abs(centre) + 1e-3), centre.shape[1]
        nudged = centre[:, None] + np.eye(count + 1, count, -1) * nudges[:, None]
        reading = problem.reading(values, records[:, None], nudged)
        shift, blank = np.zeros_like(predicted), np.zeros(nudged.shape[:2])
        for column, observation in enumerate(problem.observations):
            seen = problem.dataset.seen[records, column]
            if not seen.any():
                continue
            law, value = observation.at(reading), problem.dataset.values[records, column]
            if logarithmic := isinstance(law, LogNormal):
                level, own, value = np.log(law.median), law.sigma**2, np.log(value)
            else:
                level, own = law.mean, law.variance
            level, own = level + blank, (own + blank)[:, 0]
            slope = (((level[:, 1:] - level[:, :1]) / nudges)[:, None] @ sights)[:, 0]
            reach = (covariance @ slope[..., None])[..., 0]
            variance = np.maximum((slope * reach).sum(axis=1), 0) + np.where(own >= 0, own, np.nan)
            variance += self.least_variance * observation.discrete
            mean, sd = level[:, 0] + (slope * shift).sum(axis=1), np.sqrt(variance)
            gap = value - mean
            if observation.discrete:
                terms = _log_mass(np.abs(gap), sd)
            else:
                terms = -0.5 * (gap**2 / variance + np.log(2 * np.pi * variance))
            found.terms[records, column] = np.where(seen, terms - value * logarithmic, 0)
            if found.predictive:
                found.below[records, column] = ndtr((gap - 0.5 * observation.discrete) / sd)
                found.mean[records, column] = np.exp(mean) if logarithmic else mean
                found.demographic = np.max((1 - own / variance)[seen], initial=found.demographic)
            if self.refined and not isinstance(law, Fixed | Normal | LogNormal):
                spread = (sights @ reach[..., None])[..., 0]
                spread /= np.sqrt(np.maximum((slope * reach).sum(axis=1), 1e-200))[:, None]
                now = centre + (sights @ shift[..., None])[..., 0]
                nodes = now[:, None] + _NODES[:, None] * spread[:, None]
                trust = np.clip(3 * own / variance - 0.8, 0, 1) * seen
                self._refine(found, values, records, column, nodes, trust)
            gain = np.where((seen & (variance > 1e-9))[:, None], reach / variance[:, None], 0)
            shift += gain * np.where(seen, gap, 0)[:, None]
            covariance -= gain[:, :, None] * reach[:, None, :]
        return predicted + shift

    def _refine(
        self,
        found: Evaluation,
        values: Values,
        records: np.ndarray,
        column: int,
        nodes: np.ndarray,
        trust: np.ndarray,
    ) -> None:
        """Where most of the variance is the observer's, a skewed law is taken as it is.

        It is averaged over the normal law of the counts, by Gauss-Hermite quadrature.
        """
        problem = self.problem
        law = problem.observations[column].at(problem.reading(values, records[:, None], nodes))
        value = problem.dataset.values[records, column, None]
        terms = np.logaddexp.reduce(log_density(law, value) + np.log(_WEIGHTS), axis=1)
        used = (trust > 0) & np.isfinite(terms)
        pairs = [(found.terms, terms)]
        if found.predictive:
            pairs.append((found.below, (chance_below(law, value) * _WEIGHTS).sum(axis=1)))
        for table, better in pairs:
            normal = table[records, column]
            table[records, column] = np.where(used, normal + trust * (better - normal), normal)

    def simulate(self, treatment: Treatment, values: Values, runs: int) -> np.ndarray:
        setup, rng = treatment.setup(values), np.random.default_rng(treatment.experiment.seed)
        founders, spread = _start(treatment, setup)
        counts = [np.maximum(rng.normal(founders, np.sqrt(spread), (runs, len(spread))), 0)]
        for row in range(1, len(setup.timeline.times)):
            rows = np.full(runs, row)
            mean, added, _ = _ahead(setup, treatment.size, counts[-1], rows - 1, rows)
            variances, axes = np.linalg.eigh(np.nan_to_num(added))
            draws = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(mean.shape)
            counts.append(np.maximum(mean + (axes @ draws[..., None])[..., 0], 0))
        return np.stack(counts, axis=1)


class LenientNoise(NoiseMethod):
    """A guide for the search, to which no count is surer than about half an individual."""

    refined = False
    least_variance = 0.25


def _start(treatment: Treatment, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each compartment's founders."""
    means, size = treatment.founders(setup).astype(float), treatment.size
    variances = np.zeros(len(means))
    for i, drawn in setup.starts.items():
        means[i] = setup.densities[i] * size
        for law, factor in drawn:
            variances[i] += law.variance * (size * factor) ** (
                1 if isinstance(law, CountLaw) else 2
            )
    return means, variances


def _ahead(
    setup: Setup, size: ArrayLike, counts: np.ndarray, before: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean counts at later rows, the covariance that is added, and the Jacobian."""
    sizes = np.reshape(size, (-1, 1))
    accuracy = Accuracy(float(sizes.max()) * 100, deviations=0.01, mean=1e-9, spread=3e-3)
    mean, added, jacobian = between(setup, counts / sizes, before, rows, accuracy, jacobian=True)
    return mean * sizes, added * sizes[..., None], jacobian


def _log_mass(distance: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The normal law's mass within half an individual of a count, so far from its mean."""
    near, far = log_ndtr((0.5 - distance) / sd), log_ndtr((-0.5 - distance) / sd)
    density = -0.5 * (distance / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd)
    mass = np.where((sd < 1e-3) & (distance > 0.5), -np.inf, near + np.log(-np.expm1(far - near)))
    return np.where(sd > 1e3, density, mass)
