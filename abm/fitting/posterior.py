"""A posterior from emcee's ensemble sampler, as ArviZ data. Both load only when they are needed.

With particles the likelihood is an unbiased estimate, which a walker keeps until it moves. That is
pseudo-marginal sampling (Andrieu & Roberts 2009), and the posterior is still the exact one.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from abm.errors import InputError, suggest
from abm.extras import need
from abm.fitting.search.objective import Objective, Peak, deviations
from abm.fitting.search.scales import FARTHEST, Free
from abm.rules.language.law_text import parse_law
from abm.rules.laws.law import CountLaw, Law
from abm.rules.model.checks import blame

LEAST_SIZE, MOST_R_HAT = 400, 1.05  # effective draws, and R-hat, at which sampling ends
_ROUND, _MOST_STEPS, _MOST_WORK = 100, 6000, 4e11


def _library(name: str) -> Any:
    need("posterior", "A posterior", name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its next version
        return import_module(name)


def read_priors(given: Any, free: Sequence[Free]) -> list[Law]:
    """One for each free value, in their order."""
    if not isinstance(given, Mapping):
        raise InputError('priors: must be a dict, such as {"attack": "LogNormal(0.1, 1)"}.')
    places = {name: i for i, each in enumerate(free) for name in (each.key, each.name)}
    laws: dict[int, Law] = {}
    for name, law in ((str(name).strip(), law) for name, law in given.items()):
        if name not in places:
            raise InputError(f"priors: '{name}' is not free. {suggest(name, places)}")
        own = free[places[name]]
        with blame(f"The prior of {name}, {law}"):
            laws[places[name]] = law = parse_law(str(law))
            if isinstance(law, CountLaw) or not law.variance > 0:
                raise InputError("give a continuous law with some spread, such as Gamma(1, 0.5).")
            if not law.cumulative(own.high) > law.cumulative(own.low):
                raise InputError(f"it has no mass in the range, {own.low:g} to {own.high:g}.")
    if lacking := [each.name for i, each in enumerate(free) if i not in laws]:
        raise InputError(
            f"priors: give one for each free value. There is none for {', '.join(lacking)}."
        )
    need("posterior", "A posterior", "arviz", "emcee")
    return [laws[i] for i in range(len(free))]


class Sampler:
    """Samples on the scales of the search. `draws` has the last two thirds of the steps."""

    def __init__(self, objective: Objective, priors: Sequence[Law], seed: int) -> None:
        self.objective, self.priors, self.free = objective, priors, objective.free
        self.rng, self.walkers = np.random.default_rng([seed, 2]), max(4 * len(priors), 12)
        self.draws: pd.DataFrame | None = None
        self.settled = False

    def _densities(self, points: np.ndarray) -> np.ndarray:
        found = np.where(np.abs(points).max(axis=1) < FARTHEST, 0.0, -np.inf)
        for own, law, held in zip(
            self.free, self.priors, points.clip(-FARTHEST, FARTHEST).T, strict=True
        ):
            found += law.log_density([own.value(x) for x in held]) + np.log(
                [own.slope(x) for x in held]
            )
        pairs = zip(points, found, strict=True)
        return np.array([p + self.objective(x) if math.isfinite(p) else -np.inf for x, p in pairs])

    def _walkers(self, peak: Peak) -> np.ndarray:
        """The likeliest of some points from about the peak, and of some from the priors."""
        count = 3 * self.walkers
        near = (
            peak.x
            + self.rng.standard_normal((count, len(peak.x))) @ deviations(peak.information, 1).T
        )
        drawn = []
        for own, law in zip(self.free, self.priors, strict=True):
            low, high = law.cumulative(own.low), law.cumulative(own.high)
            values = law.quantile(low + (high - low) * self.rng.uniform(0.02, 0.98, count))
            drawn.append([own.coordinate(value) for value in values])
        points = np.vstack([near, np.transpose(drawn)])
        return points[np.argsort(-self._densities(points), kind="stable")[: self.walkers]]

    def run(self, peak: Peak) -> None:
        emcee, spent = _library("emcee"), self.objective.work
        moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.StretchMove(), 0.3)]
        sampler = emcee.EnsembleSampler(
            self.walkers, len(peak.x), self._densities, moves=moves, vectorize=True
        )
        stream = np.random.RandomState(self.rng.integers(2**32)).get_state()
        state = emcee.State(self._walkers(peak), random_state=stream)
        while sampler.iteration < _MOST_STEPS and self.objective.work - spent < _MOST_WORK:
            steps = max(_ROUND, sampler.iteration // 4)
            with np.errstate(invalid="ignore"):
                state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
            self.draws = self._table(sampler, sampler.iteration // 3)
            found = summarised(as_arviz(self.draws))
            sizes = found[["ess_bulk", "ess_tail"]].to_numpy()
            self.settled = sizes.min() >= LEAST_SIZE and found["r_hat"].max() <= MOST_R_HAT
            if self.settled:
                return

    def _table(self, sampler: Any, discard: int) -> pd.DataFrame:
        chain = sampler.get_chain(discard=discard).transpose(2, 1, 0)
        index = pd.MultiIndex.from_product(map(range, chain.shape[1:]), names=["chain", "draw"])
        values = {
            own.name: list(map(own.value, x.ravel()))
            for own, x in zip(self.free, chain, strict=True)
        }
        return pd.DataFrame(values, index)


def as_arviz(draws: pd.DataFrame) -> Any:
    shape = draws.index.levshape
    return _library("arviz").from_dict(
        posterior={name: draws[name].to_numpy().reshape(shape) for name in draws}
    )


def summarised(posterior: Any) -> pd.DataFrame:
    table = _library("arviz").summary(posterior, round_to="none")
    limits = {name: np.quantile(posterior.posterior[name], [0.025, 0.975]) for name in table.index}
    table[["low", "high"]] = np.array(list(limits.values()))
    return table[["mean", "sd", "low", "high", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]]
