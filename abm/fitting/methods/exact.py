"""The likelihood from the master equation: a filter over every state that a run can reach."""

from __future__ import annotations

import itertools
import math

import numpy as np

from abm.engines.core.positions import Position, at_row, stretches
from abm.fitting.methods.master.operators import Operators
from abm.fitting.methods.master.states import Space
from abm.fitting.methods.method import Evaluation, Method, TooCostly, templating
from abm.fitting.problem import Problem
from abm.fitting.treatments import Treatment, Values
from abm.rules.system.channels import TIME
from abm.rules.system.setup import Setup

MOST_STATES, MOST_WORK = 2_000_000, 2e11
_MOST_NUMBERS = 3e7  # held at once
_TOLERANCE = 1e-5  # of what the caps on the counts may take from a log-likelihood
_GROWTH = 1.6  # of the caps, from one level to the next
_HOPELESS = 3  # levels, after which a record that has never been reached is impossible
_TAIL, _DEEP_TAIL = 1e-20, 1e-290  # the second, where a record is so rare that the first may show


class ExactMethod(Method):
    """Where counts have no bound, they are capped ever higher until the cap no longer shows."""

    name = "exact"

    def __init__(self, problem: Problem, workers: int = 1) -> None:
        super().__init__(problem, workers)
        self.most_states, self.most_work = MOST_STATES, MOST_WORK
        self.states = 0  # in the largest space so far
        self._spaces: dict[Treatment, dict[tuple, Space]] = {}

    @classmethod
    def obstacle(cls, problem: Problem) -> str:
        setup = problem.experiment.outline()
        system = setup.system
        if system.templated:
            return f"with {templating(system)}, the states are too many"
        if system.aged:
            return "with continuous age, states cannot be counted"
        if system.environments or setup.starts:
            return f"it cannot sum over a random {'start' if setup.starts else 'Environment'}"
        for number, step in enumerate(system.steps):
            if step.flow and TIME in system.read_by(number):
                return f"rates change with time within the flow '{step.name}'"
        for name in problem.renewed:
            if name not in (*system.groups, *system.counters):
                return f"it cannot follow new({name}), as broods move from class to class"
        return ""

    def evaluate(self, values: Values, *, seed: int = 0, predictive: bool = False) -> Evaluation:
        found = Evaluation(self.problem, predictive)
        for treatment, setup in self.problem.setups(values):
            before, tail = -math.inf, _TAIL
            for level in itertools.count():
                lost = self._filter(treatment, setup, values, level, tail, found)
                terms = found.terms[treatment.records]
                if tail == _TAIL and terms.sum(axis=1).min() < math.log(_TAIL * 1e8):
                    lost = self._filter(treatment, setup, values, level, tail := _DEEP_TAIL, found)
                value = float(found.terms[treatment.records].sum())
                if lost < _TOLERANCE or abs(value - before) < _TOLERANCE:
                    break
                if value == -math.inf and level >= _HOPELESS * (1 if lost < math.inf else 3):
                    break
                before = value
        return found

    def _space(self, treatment: Treatment, setup: Setup, level: int) -> tuple[Space, np.ndarray]:
        """Also the distribution at the start."""
        founders, kept = treatment.founders(setup), self._spaces.setdefault(treatment, {})
        corners = itertools.product(*({math.floor(n), math.ceil(n)} for n in founders))
        starts = np.array(list(corners), dtype=np.int64)
        if (key := (level, starts.tobytes())) not in kept:
            if len(kept) >= 8:
                kept.clear()
            effects = self._effects(treatment, setup)
            counts = [i for i, each in enumerate(self.problem.observations) if each.discrete]
            seen = np.nan_to_num(self.problem.dataset.values[treatment.records][:, counts])
            cap = max(starts.sum(axis=1).max(), 1.3 * np.abs(seen).max(initial=0)) + 10
            caps = np.full(effects.shape[1], int(cap * _GROWTH**level))
            steps = sorted({leg.step for leg in setup.timeline.legs})
            first = starts @ (effects * (np.arange(len(caps)) < len(effects)))
            arguments = setup.system, steps, effects, first, caps, treatment.size, self.most_states
            kept[key] = Space(*arguments)
        space = kept[key]
        self.states = max(self.states, len(space.states))
        first = starts @ (space.effects * (np.arange(len(space.caps)) < space.counts))
        chances = np.prod(1 - np.abs(starts - founders), axis=1)
        return space, np.bincount(space.index(first), chances, len(space.states))

    def _effects(self, treatment: Treatment, setup: Setup) -> np.ndarray:
        """A count that nothing reads, such as a tally of which only increases are seen, stays 0."""
        system = setup.system
        channels = [channel for step in system.steps for channel in step.channels]
        read = {symbol for c in channels for each in c.formulas for symbol in each.free_symbols}
        kept = np.array([density in read for density in system.densities])
        kept[[actor for channel in channels for actor in channel.actors]] = True
        counted, renewed = self.problem.members(treatment, setup)
        return np.hstack([np.diag(kept | counted.any(axis=(0, 1))), renewed[0].T]).astype(np.int64)

    def _filter(
        self,
        treatment: Treatment,
        setup: Setup,
        values: Values,
        level: int,
        tail: float,
        found: Evaluation,
    ) -> float:
        """Series share a distribution until their records part them.

        Gives a bound on what was lost at the caps, as a share of the likelihood.
        """
        space, first = self._space(treatment, setup, level)
        operators = Operators(space, setup, tail, self.most_work - found.work)
        vectors, holder = first[None], np.zeros(treatment.series[-1] + 1, dtype=int)
        last, position, lost = np.roll(treatment.first, -1), Position(), 0.0
        again = treatment.position * ((treatment.rows == treatment.rows_before) & ~treatment.first)
        found.terms[treatment.records] = 0
        for turn in treatment.in_turn(again, treatment.rows):
            row, records, who = (
                treatment.rows[turn[0]],
                treatment.records[turn],
                treatment.series[turn],
            )
            if (len(vectors) + len(turn)) * len(first) > _MOST_NUMBERS:
                raise TooCostly(f"{len(first):,} states in each series would take too much memory")
            for stretch in stretches(
                setup.timeline, position, position := at_row(setup.timeline, row)
            ):
                vectors = operators.through(stretch, vectors)
            chances = vectors[holder[who]]
            live = np.flatnonzero(chances.any(axis=0)) if chances.any() else np.arange(1)
            states, counted = space.states[live], self.problem.members(treatment, setup)[0][row]
            sights = np.hstack([states[:, : space.counts] @ counted.T, states[:, space.counts :]])
            after = self.condition(found, values, records, sights, chances[:, live])
            operators.spend(2e5 + 50 * after.size)
            if space.truncated:
                rarity = np.minimum(-found.terms[records].sum(axis=1), 700).clip(0)
                lost += float(np.abs(1 - chances.sum(axis=1)) @ np.exp(rarity))
            if found.terms[records].min() == -math.inf:
                lost = (
                    (1.0 if chances.sum(axis=1).min() > 0.01 else math.inf)
                    if space.truncated
                    else 0.0
                )
                break
            going = [
                np.bincount(space.renewal[live], each, len(first)) for each in after[~last[turn]]
            ]
            holder[who] = -1
            holder[who[~last[turn]]] = len(vectors) + np.arange(len(going))
            held, holder[holder >= 0] = np.unique(holder[holder >= 0], return_inverse=True)
            vectors = np.vstack([vectors, *going])[held]
        found.work += operators.work + 3e5
        return lost
