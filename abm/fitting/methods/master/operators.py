"""Gives the transitions of a space their rates and chances, for one set of parameters."""

from __future__ import annotations

from functools import reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from abm.engines.core.formulas import evaluator, named
from abm.engines.core.positions import NOT_BEGUN, Stretch
from abm.errors import RunError
from abm.fitting.methods.master.flows import Generator, Pattern
from abm.fitting.methods.master.states import Litters, Moves, Space, combinations
from abm.fitting.methods.method import TooCostly
from abm.rules.laws.discrete import Binomial, NegativeBinomial, Poisson, Rounded, nearest
from abm.rules.laws.domains import CHANCE, RATE
from abm.rules.system.channels import TIME
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

_patterns: WeakKeyDictionary[Space, dict[int, Pattern]] = WeakKeyDictionary()


class Operators:
    """Carries distributions over a space through the legs of a setup.

    A run that comes to an invalid rate fails, so the mass that reaches one is lost.
    """

    def __init__(self, space: Space, setup: Setup, tail: float, budget: float) -> None:
        self.space, self.system, self.tail, self.budget = space, setup.system, tail, budget
        self.work, self.fault = 0.0, ""
        self.setup, self._parameters = setup, dict[str, Any]()
        self._held: dict[int, tuple[tuple, Any]] = {}  # by step, with the inputs that it is for

    def spend(self, work: float) -> None:
        self.work += work
        if self.work > self.budget:
            raise TooCostly(
                f"solving for its {len(self.space.states):,} states would take too long"
            )

    def through(self, stretch: Stretch, vectors: np.ndarray) -> np.ndarray:
        leg, since = stretch
        if not self.system.steps[leg.step].flow:
            stages = self._for(leg)
            self.spend(sum(3e4 + stage.nnz * len(vectors) for stage in stages))
            after = np.ascontiguousarray(reduce(lambda v, stage: stage @ v, stages, vectors.T).T)
        else:
            generator, valid = self._for(leg)
            length = leg.marks[0] - (0 if since == NOT_BEGUN else since)
            self.spend(3e4 + generator.work(length, len(vectors)))
            after = generator.after(vectors, length) * valid
        if self.fault and vectors.any() and not after.any():
            raise RunError(self.fault)
        return after

    def _for(self, leg: Leg) -> Any:
        """What carries a distribution through a leg. It is made anew when an input changes."""
        system, values = self.system, self.setup.values_in(leg)
        inputs = values.tobytes(), leg.origin * (TIME in system.read_by(leg.step))
        if self._held.get(leg.step, (None,))[0] != inputs:
            self._parameters = named(system.parameters, values) | {TIME.name: leg.origin}
            make = self._flow if system.steps[leg.step].flow else self._pulse
            self._held[leg.step] = inputs, make(leg.step)
        return self._held[leg.step][1]

    def _readings(self, origin: Any) -> dict[str, Any]:
        densities = self.space.states[origin, : self.space.counts].T / self.space.size
        return self._parameters | named(self.system.densities, densities)

    def _note(self, valid: np.ndarray, what: object, rule: str) -> np.ndarray:
        if not valid.all():
            self.fault = self.fault or f"The {what} of {rule} is not valid with these values."
        return valid

    def _flow(self, step: int) -> tuple[Generator, np.ndarray]:
        space, moves = self.space, self.space.moves[step]
        count, readings = len(space.states), self._readings(slice(None))
        rates, exits, valid = [np.zeros(0)], np.zeros(count), np.ones(count, dtype=bool)
        read = evaluator(*(each.channel.rate for each in moves))(readings)
        for each, rate in zip(moves, read, strict=True):
            ways = combinations(each.channel, space.states)
            with np.errstate(invalid="ignore"):
                propensity = np.where(ways > 0, rate * ways, 0)
            propensity *= float(space.size) ** (1 - len(each.channel.actors))
            valid &= self._note(RATE.holds(propensity), RATE, each.channel.rule)
            rates.append(propensity[each.source] * self._litters(each))
            valid[each.source[np.isnan(rates[-1]) & (propensity[each.source] > 0)]] = False
            exits += propensity
        source = np.concatenate([np.zeros(0, int), *(each.source for each in moves)])
        if step not in (patterns := _patterns.setdefault(space, {})):
            target = np.concatenate([np.zeros(0, int), *(each.target for each in moves)])
            patterns[step] = Pattern(source, target, count)
        joined = np.concatenate(rates)
        joined = np.where(valid[source] & (joined > 0), joined, 0)
        self.spend(1e5 + 50 * len(joined))
        return Generator(patterns[step], joined, np.where(valid, exits, 0), self.tail), valid

    def _pulse(self, step: int) -> list[sparse.csr_array]:
        moves, stages, before = self.space.moves[step], [], len(self.space.states)
        for each in moves:
            chances = np.ones(len(each.source)) * self._litters(each)
            if each.takers is not None and each.trials is not None:
                channel, rest = each.channel, each.trials - each.takers
                hit, miss = evaluator(channel.rate, channel.miss)(self._readings(each.origin))
                valid = self._note(CHANCE.holds(hit) | (each.trials == 0), CHANCE, channel.rule)
                logs = gammaln(each.trials + 1) - gammaln(each.takers + 1) - gammaln(rest + 1)
                logs += xlogy(each.takers, np.clip(np.nan_to_num(hit), 0, 1))
                chances *= np.exp(logs + xlogy(rest, np.clip(np.nan_to_num(miss), 0, 1))) * valid
            after = len(self.space.states) if each is moves[-1] else each.target.max(initial=0) + 1
            entries = np.nan_to_num(chances), (each.target, each.source)
            stages.append(sparse.csr_array(entries, (after, before)))
            before = after
            self.spend(2e5 + 200 * len(chances))
        return stages

    def _litters(self, moves: Moves) -> Any:
        """The chance of each transition's young; NaN where a law cannot exist."""
        chances: Any = 1.0
        for litters in moves.litters:
            read = iter(evaluator(*litters.young.law.arguments)(self._readings(moves.origin)))
            law = litters.young.law.map(lambda _, read=read: np.asarray(next(read), dtype=float))  # type: ignore[misc]
            self._note(law.exists | (litters.times == 0), "litter", moves.channel.rule)
            with np.errstate(all="ignore"):
                chances = chances * np.where(litters.times > 0, _chance_of_sum(law, litters), 1)
            self.spend(2e5 + 200 * len(litters.born))
        return chances


def _chance_of_sum(law: Any, litters: Litters) -> np.ndarray:
    """That so many litters add up to so many young."""
    _, born, times = litters
    if isinstance(law, Rounded):
        return np.where(law.exists, born == nearest(law.mean * times), np.nan)
    if isinstance(law, Poisson | NegativeBinomial):
        return np.exp(law.map(lambda each: each * times).log_density(born))
    if isinstance(law, Binomial):
        scaled = iter((np.round(law.trials * times), law.chance))
        return np.exp(law.map(lambda _: next(scaled)).log_density(born))
    rows = np.column_stack(np.broadcast_arrays(*law.arguments, born)[:-1])
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    found, numbers, times = np.zeros(len(born)), np.arange(born.max(initial=0) + 1), np.round(times)
    for k, row in enumerate(distinct):
        one = np.exp(law.map(lambda _, held=iter(row): next(held)).log_density(numbers))  # noqa: B008
        one, sums, chosen = np.trim_zeros(one, "b"), [1.0 * (numbers == 0)], which.ravel() == k
        for _ in range(int(times[chosen].max())):
            sums.append(np.convolve(sums[-1], np.append(one, 0))[: len(numbers)])
        found[chosen] = np.array(sums)[times[chosen].astype(int), born[chosen]]
    return found
