"""Moves the densities from cohort to cohort. Those who reach the greatest age may leave litters."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from abm.limits.classes.processes.outcomes import Litter, litters_of
from abm.limits.classes.processes.templates import alike
from abm.limits.classes.state.cohorts import Transfer
from abm.limits.classes.state.dual import Value, gathered, mixed
from abm.limits.classes.state.reading import Rows, Scene, World
from abm.limits.classes.state.spread import Spread

Legacy = tuple[np.ndarray, list[Litter]]  # some classes, and what their oldest leave


def legacies(world: World, step: int) -> list[Legacy]:
    found, classes = [], world.classes
    for channels in alike(classes.system, step, oldest=True):
        actors = [channel.actors[0] for channel in channels]
        rules, age = [channel.rule for channel in channels], classes.setup.max_ages[actors[0]]
        rows = Rows(world, rules, *classes.of(actors), age=age)
        if litters := list(litters_of(rows, [channel.offspring for channel in channels])):
            found.append((rows.party(0), litters))
    return found


class Ageing:
    def __init__(self, world: World, transfers: Mapping[str, Transfer], left: list[Legacy]) -> None:
        self.world, classes, self._legacies = world, world.classes, left
        olds, news, shares = [], [], []
        for name, members in classes.members.items():
            slots, *traits = classes.extents[name]
            grid = members.reshape(-1, slots, math.prod(traits))
            every = np.arange(slots)
            old, new, share = transfers.get(name) or (every, every, np.ones(slots))
            olds.append(grid[:, old].ravel())
            news.append(grid[:, new].ravel())
            shares.append(np.broadcast_to(share[:, None], grid[:, old].shape).ravel())
        old, new, share = map(np.concatenate, (olds, news, shares))
        self._matrix = sparse.coo_array((share, (new, old)), (classes.shape[0],) * 2)
        leaving = 1 - np.bincount(old, share, classes.shape[0])
        self._leaving = np.where(leaving > 1e-12, leaving, 0)[:, None]
        classes.work += 500_000 + 10 * math.prod(classes.shape)

    def __call__(self, scene: Scene) -> Value:
        after = mixed(self._matrix, scene.x)
        parts = [
            litter(scene, scene.x[actors] * self._leaving[actors])
            for actors, litters in self._legacies
            for litter in litters
        ]
        return after + gathered(parts, after.shape) if parts else after

    def noise(self, scene: Scene, spread: Spread) -> None:
        for actors, litters in self._legacies:
            for litter in litters:
                litter.scatter(scene, scene.x[actors] * self._leaving[actors], spread)
