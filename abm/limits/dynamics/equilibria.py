"""Finds the equilibria of the limit by Newton's method, from many starts side by side."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from abm.errors import RunError
from abm.limits.core.equilibrium import Equilibrium
from abm.limits.core.forcing import one_pass
from abm.limits.core.lineages import spreading_states
from abm.limits.core.structure import conserved
from abm.limits.dynamics.stability import examine
from abm.limits.ode.field import field_and_jacobian
from abm.limits.ode.solve import solve
from abm.rules.system.setup import Setup

# The starts for each set of species present, and Newton's steps from each; fewer where costly.
_THOROUGH, _SPARING = (128, 30), (30, 14)
_FINE_STEPS = 12
_MOST_ENTERED = 64
_ALL_SUBSETS = 6  # with more species than this, at most two are absent or at most two present


def equilibria(setup: Setup) -> list[Equilibrium]:
    """Those found, with the most species first. Under a schedule, states that one pass restores.

    Sums that the rules conserve keep their starting values. Of a line of equilibria, one is given.
    """
    search = _Search(setup)
    with np.errstate(all="ignore"):
        rough = search.newton(np.concatenate(list(search.starts())), search.steps, 1e-4)
        rough = search.distinct(rough, 1e-3)
        inner = search.newton(search.entries(rough), search.steps, 1e-4)
        rough = search.distinct(np.vstack([rough, inner]), 1e-3)
        states = search.distinct(search.newton(rough, _FINE_STEPS, 1e-7), 1e-5)
    found: list[Equilibrium] = []
    lines = set()
    for state in states:
        species = (search.members @ state > 0).tobytes()
        each = examine(setup, state)
        if each.isolated or species not in lines:
            found.append(each)
        if not each.isolated:
            lines.add(species)
    totals = {each: search.members @ each.state for each in found}
    return sorted(found, key=lambda each: (-np.count_nonzero(totals[each]), *-totals[each]))


class _Search:
    def __init__(self, setup: Setup) -> None:
        self.setup, self.sums = setup, conserved(setup.system, setup.values)
        homes = [compartment.species for compartment in setup.system.compartments]
        self.members = np.array([[home == s.name for home in homes] for s in setup.model.species])
        self.kin = self.members.T.astype(float) @ self.members  # 1 for two of the same species
        seen = np.array([setup.densities])
        with contextlib.suppress(RunError):
            seen = solve(setup).states
        most = (seen @ self.kin).max(axis=0)
        flows = sum(setup.system.steps[leg.step].flow for leg in one_pass(setup).legs)
        self.count, self.steps = _THOROUGH if flows <= 2 and len(homes) <= 40 else _SPARING
        self.ends = seen[[0, -1]]
        self.typical = np.where(most > 0, most, most.max() or 1) / np.maximum(self.kin.sum(0), 1)

    def _faces(self) -> Iterator[np.ndarray]:
        """Which compartments may be filled: without some species or states, as the sums allow."""
        count, kept = len(self.members), self.sums @ self.setup.densities
        sizes = (
            range(count + 1) if count <= _ALL_SUBSETS else (0, 1, 2, *range(count - 2, count + 1))
        )
        faces = [
            self.members[list(present)].sum(axis=0) > 0
            for size in sizes
            for present in itertools.combinations(range(count), size)
        ]
        if siphons := list(spreading_states(self.setup).values()):
            emptied = np.unique([np.any(siphons, axis=0), *siphons[:_ALL_SUBSETS]], axis=0)
            faces += list(~emptied)
        for face in faces:
            sums = self.sums * face
            if np.allclose(sums @ np.linalg.pinv(sums) @ kept, kept, rtol=1e-9, atol=1e-12):
                yield face

    def starts(self) -> Iterator[np.ndarray]:
        """The run's own ends, then states scattered on a log scale: half near, half far."""
        count, n = self.count, len(self.kin)
        rng = np.random.default_rng(0)
        for face in self._faces():
            # A Latin hypercube, so that no stretch of any one species' densities is missed.
            strata = rng.permuted(np.tile(np.arange(count // 2), (len(self.members), 1)), axis=1)
            levels = (strata.T + 0.5) / (count // 2) @ self.members
            logs = np.vstack([2.2 * levels - 2, 10 * levels - 6]) + rng.normal(0, 0.1, (count, n))
            yield np.vstack([self.ends, self.typical * np.exp(logs)]) * face

    def entries(self, states: np.ndarray) -> np.ndarray:
        """Starts beside equilibria that lack a species: the same, with some of it added."""
        starts = [
            state + level * self.typical * members
            for state in states[:_MOST_ENTERED]
            for members in self.members[self.members @ state == 0]
            for level in (0.01, 0.03, 0.1, 0.3, 1)
        ]
        return np.reshape(starts, (-1, len(self.kin)))

    def newton(self, x: np.ndarray, steps: int, tolerance: float) -> np.ndarray:
        """The states that some starts converge to, in their order.

        It solves for zero growth *per head* of each species, so that one which is present is not
        drawn to zero, and one which is absent stays so.
        """
        x, going, converged = x.copy(), np.arange(len(x)), np.zeros(len(x), dtype=bool)
        for _ in range(steps):
            if not len(going):
                break
            old, totals = x[going], x[going] @ self.kin
            move, misfit = self._moves(old, totals, tolerance)
            reach = np.abs(move).max(axis=1, keepdims=True)
            growth = np.abs(move @ self.kin).max(axis=1, keepdims=True)
            new = old + move * totals / np.maximum(growth / 0.8, 1)
            # A state that would be emptied keeps a tenth, until the search is nearly there.
            x[going] = np.where(new > 1e-12 * totals, new, 0.1 * old * (reach > 0.01))
            converged[going] = (reach[:, 0] < 10 * tolerance) & (misfit < 100 * tolerance)
            going = going[reach[:, 0] >= 10 * tolerance]
        return x[converged]

    def _moves(
        self, x: np.ndarray, totals: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's moves, as shares of each species' total, and how far off the equations are."""
        change, jacobian = field_and_jacobian(self.setup, x, tolerance=10 * tolerance)
        per_head = np.divide(change, totals, out=np.zeros_like(change), where=totals > 0)
        sums = np.broadcast_to(self.sums, (len(x), *self.sums.shape))
        matrix = np.hstack([jacobian - per_head[:, :, None] * self.kin, sums]) * totals[:, None]
        wanted = np.hstack([-change, (self.setup.densities - x) @ self.sums.T])
        norms = np.abs(matrix).sum(axis=2) + np.abs(wanted) + 1e-300
        valid = np.isfinite(norms).all(axis=1)
        matrix, wanted = matrix / norms[..., None], wanted / norms
        move = np.full_like(x, np.nan)
        move[valid] = (np.linalg.pinv(matrix[valid], rcond=1e-12) @ wanted[valid, :, None])[..., 0]
        return move, np.abs(wanted).max(axis=1)

    def distinct(self, states: np.ndarray, tolerance: float) -> np.ndarray:
        """The first of each cluster of states."""
        kept = states[:0]
        for state in states:
            if not (np.abs(kept - state) <= tolerance * (state @ self.kin)).all(axis=1).any():
                kept = np.vstack([kept, state])
        return kept
