"""Joins the reactions whose rates and outcomes never change, so that all cost as much as one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abm.limits.classes.state.dual import Matrix, Value, mixed, taken
from abm.limits.classes.state.reading import Scene


class MassAction(NamedTuple):
    """The drift `effects @ (x[actors] × (constants + rates @ sums @ x)[lines])`."""

    actors: np.ndarray
    lines: np.ndarray
    constants: np.ndarray
    rates: Matrix
    sums: Matrix
    effects: Matrix

    @classmethod
    def joined(cls, terms: Sequence[MassAction]) -> MassAction:
        actors, lines, constants, rates, sums, effects = zip(*terms, strict=True)
        firsts = np.cumsum([0, *map(len, constants[:-1])])
        return cls(
            np.concatenate(actors),
            np.concatenate([own + first for own, first in zip(lines, firsts, strict=True)]),
            np.concatenate(constants),
            sparse.block_diag(rates, "csr"),
            sparse.vstack(sums, "csr"),
            sparse.hstack(effects, "csr"),
        )

    def __call__(self, scene: Scene) -> Value:
        hazards = self.constants[:, None]
        if self.rates.nnz:
            hazards = mixed(self.rates, scene.summed(self.sums)) + hazards
        entries = self.rates.nnz + self.effects.nnz + 4 * len(self.actors)
        scene.world.classes.work += 50_000 + entries * scene.x.shape[1]
        return mixed(self.effects, taken(scene.x, self.actors) * taken(hazards, self.lines))
