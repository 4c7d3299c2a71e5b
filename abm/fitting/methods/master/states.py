"""The states that a run can reach, and the transitions between them, whatever the rates are."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abm.fitting.methods.method import TooCostly
from abm.rules.system.channels import Channel, Offspring, System

_TRANSITIONS_A_STATE = 20  # allowed, beside the most states


class Litters(NamedTuple):
    """The number `born` on each of some transitions, in so many `times` a litter."""

    young: Offspring
    born: np.ndarray
    times: np.ndarray


@dataclass
class Moves:
    """Transitions of one channel. Their formulas are read in the state `origin`."""

    channel: Channel
    source: np.ndarray
    target: np.ndarray
    origin: np.ndarray
    litters: list[Litters] = field(default_factory=list)
    trials: np.ndarray | None = None  # in a pulse: those that may take the rule,
    takers: np.ndarray | None = None  # and those that do


class Space:
    """A state is the counts that matter, and then the increases of some columns since a record.

    Transitions past the `caps` are left out, and the space is then `truncated`.

    Args:
        effects: By compartment, what one more individual in it adds to a state.
        most: The number of states at which it gives up.
    """

    def __init__(
        self,
        system: System,
        steps: Collection[int],
        effects: np.ndarray,
        starts: np.ndarray,
        caps: np.ndarray,
        size: float,
        most: int,
    ) -> None:
        self.system, self.effects, self.caps, self.size = system, effects, caps, size
        self.most, self.truncated, self.counts = most, False, len(system.compartments)
        rng = np.random.default_rng(0)
        self._hash = rng.integers(2**63, size=2 * effects.shape[1] + 1) * 2 + 1
        self.states = self._closure(steps, starts)
        self._order = np.argsort(keys := self._keys(self.states))
        self._sorted = keys[self._order]
        self.moves = {step: self._moves(step, self.states) for step in steps}
        for step, moves in self.moves.items():
            for each in moves if system.steps[step].flow else moves[-1:]:
                each.target = self.index(each.target)
        self.renewal = self.index(self._renewed(self.states))

    def index(self, states: np.ndarray) -> np.ndarray:
        return self._order[np.searchsorted(self._sorted, self._keys(states))]

    def _keys(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._hash[: rows.shape[1]]

    def _renewed(self, states: np.ndarray) -> np.ndarray:
        return states * (np.arange(states.shape[1]) < self.counts)

    def _closure(self, steps: Collection[int], starts: np.ndarray) -> np.ndarray:
        """In the order of their distance from the start, so that likely states lie together."""
        known, found, reached = set[int](), list[np.ndarray](), starts
        while True:
            keys, firsts = np.unique(self._keys(reached), return_index=True)
            fresh = reached[firsts[[key not in known for key in keys.tolist()]]]
            if not len(fresh):
                return np.concatenate(found)
            known.update(keys.tolist())
            found.append(fresh)
            if len(known) > self.most:
                raise TooCostly(f"a run can reach more than {self.most:,} states")
            targets = [self._renewed(fresh)]
            for step in steps:
                moves = self._moves(step, fresh)
                targets += [
                    m.target for m in (moves if self.system.steps[step].flow else moves[-1:])
                ]
            reached = np.concatenate(targets)

    def _moves(self, step: int, states: np.ndarray) -> list[Moves]:
        """With states for targets, or those of a pulse's last channel."""
        held = self.system.steps[step]
        if held.flow:
            return [self._firings(channel, states) for channel in held.channels]
        return self._pulse(held.channels, states)

    def _change(self, channel: Channel, times: float = 1) -> np.ndarray:
        steps = (
            int(np.floor(n * times + 0.5)) * self.effects[i] for i, n in channel.change.items()
        )
        return sum(steps, 0 * self.caps)

    def _firings(self, channel: Channel, states: np.ndarray) -> Moves:
        source = np.flatnonzero(combinations(channel, states))
        moves = Moves(channel, source, states[source] + self._change(channel), source)
        return self._with_litters(moves, np.ones(len(source)))

    def _spread(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place so many times, beside the numbers from 0 up."""
        if counts.sum() > _TRANSITIONS_A_STATE * self.most:
            raise TooCostly(f"there are more than {_TRANSITIONS_A_STATE * self.most:,} transitions")
        place = np.repeat(np.arange(len(counts)), counts)
        return place, np.arange(len(place)) - (np.cumsum(counts) - counts)[place]

    def _with_litters(self, moves: Moves, times: np.ndarray) -> Moves:
        """A transition for each number of young that fits under the caps."""
        for young in moves.channel.random_offspring:
            if not (effect := self.effects[young.target]).any():
                continue
            room = np.maximum((self.caps - moves.target)[:, effect > 0].min(axis=1), 0)
            most = np.where(times > 0, np.ceil(_greatest(young) * np.ceil(np.maximum(times, 1))), 0)
            self.truncated |= bool(np.any(most > room))
            place, born = self._spread(np.minimum(most, room).astype(int) + 1)
            moves, times = _chosen(moves, place), times[place]
            moves.target += born[:, None] * effect
            moves.litters.append(Litters(young, born, times))
        inside = (np.abs(moves.target) <= self.caps).all(axis=1)
        if inside.all():
            return moves
        self.truncated = True
        return _chosen(moves, np.flatnonzero(inside))

    def _pulse(self, channels: tuple[Channel, ...], states: np.ndarray) -> list[Moves]:
        """One channel after another, each leading to states part of the way through the pulse.

        Those remember who has not yet settled, and where they began while a formula needs that.
        """
        origin, unsettled, stages = np.arange(len(states)), states[:, : self.counts], []
        for k, channel in enumerate(channels):
            source = np.arange(len(states))
            if channel.actors:
                trials = takers = unsettled[:, channel.actors[0]]
                if channel.miss != 0:
                    source, takers = self._spread(trials + 1)
                after = states[source] + takers[:, None] * self._change(channel)
                moves = Moves(channel, source, after, origin[source], [], trials[source], takers)
                moves = self._with_litters(moves, takers)
            else:
                moves = Moves(channel, source, states + self._change(channel, self.size), origin)
                moves = self._with_litters(moves, np.full(len(source), self.size))
            stages.append(moves)
            if not (later := channels[k + 1 :]):
                break
            unsettled = unsettled[moves.source]
            if channel.settles:
                unsettled[:, channel.actors[0]] -= moves.takers
            unsettled *= np.isin(np.arange(self.counts), [i for c in later for i in c.actors])
            read = {symbol for c in later for each in c.formulas for symbol in each.free_symbols}
            origin = moves.origin * (not read.isdisjoint(self.system.densities))
            keys = self._keys(np.column_stack([origin, unsettled, moves.target]))
            _, firsts, target = np.unique(keys, return_index=True, return_inverse=True)
            origin, unsettled, states = origin[firsts], unsettled[firsts], moves.target[firsts]
            moves.target = target
        return stages


def combinations(channel: Channel, states: np.ndarray) -> np.ndarray:
    """How many individuals, or ordered pairs of them, a channel of a flow can fire on."""
    found = np.ones(len(states))
    for k, actor in enumerate(channel.actors):
        found *= np.maximum(states[:, actor] - channel.actors[:k].count(actor), 0)
    return found


def _greatest(young: Offspring) -> float:
    """A bound on one litter that holds for all parameters."""
    return float(young.law.map(lambda x: float(x) if x.is_number else np.inf).support[1])


def _chosen(moves: Moves, place: np.ndarray) -> Moves:
    arrays = (moves.source, moves.target, moves.origin)
    litters = [Litters(young, born[place], times[place]) for young, born, times in moves.litters]
    pulse = (None if held is None else held[place] for held in (moves.trials, moves.takers))
    return Moves(moves.channel, *(held[place] for held in arrays), litters, *pulse)  # type: ignore[call-arg,arg-type]
