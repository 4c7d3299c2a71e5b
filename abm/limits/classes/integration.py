"""Integrates a flow with SciPy: by an explicit method, and by BDF once it proves stiff."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import BDF, DOP853, RK45
from scipy.sparse.linalg import splu

from abm.errors import RunError
from abm.limits.classes.jacobian import Jacobian, factoring_work
from abm.limits.classes.processes.flow import Flow
from abm.limits.classes.state.reading import Inputs, Scene
from abm.limits.core.stretches import Smooth
from abm.limits.core.trajectory import GREATEST_DENSITY, Explosion, NoLimit

_FIRST_LOOK = 30  # steps before stiffness is looked for; then after twice as many, and so on
_HIGH_ORDER = 1e-6  # the tolerance below which order 8 is quicker than order 5
_STALLED = 1000  # steps that must get somewhere
_FOREVER = 1e13
_DRAINED = 1e-9  # of the most that a class has held


class Integrator:
    """For one flow, through all its stretches."""

    def __init__(
        self, flow: Flow, tolerance: float, check_work: Callable[[float, bool], None]
    ) -> None:
        """`check_work` is told the time reached and if the pace is even. It raises to give up."""
        self.flow, self._tolerance, self._check_work = flow, tolerance, check_work
        self._classes = classes = flow.world.classes
        self._homes = np.unique(classes.species, return_inverse=True)[1]
        self._stride: float | None = None  # of the first step
        self._fault: RunError | None = None

    def _scene(self, clock: float, state: np.ndarray) -> Scene:
        """Where the solver's error has left less than nothing, nothing acts."""
        x = np.maximum(state, 0).reshape(self._classes.shape)
        return Scene(self.flow.world, x, self._inputs, self._part.origin + self._part.pace * clock)

    def _drift(self, clock: float, state: np.ndarray) -> np.ndarray:
        scene = self._scene(clock, state)
        drift = self.flow(scene)
        self._classes.work += 20_000 + 25 * state.size
        self._evaluations += 1
        self._fault = self._fault or scene.fault
        return np.asarray(drift.ravel())

    def _jacobian(self, clock: float, state: np.ndarray) -> Any:
        return Jacobian.of(self.flow, self._scene(clock, state)).for_newton()

    def _floor(self, state: np.ndarray) -> np.ndarray:
        """The error allowed in a faint class: it falls with its compartment and its species."""
        classes = self._classes
        peaks = np.maximum.reduceat(np.abs(state), classes.firsts * classes.shape[1])
        species = np.zeros(self._homes.max() + 1)
        np.maximum.at(species, self._homes, peaks)
        species[species == 0] = min(species.max(), 1) or 1
        floors = self._tolerance * np.maximum(1e-3 * peaks, 1e-6 * species[self._homes])
        return np.repeat(np.maximum(floors, 1e-290), classes.sizes * classes.shape[1])

    def _confirm(self, clock: float, state: np.ndarray) -> None:
        """A fault counts only on the path itself, and not where the solver merely tried a step."""
        if self._fault:
            self._fault = None
            self._drift(clock, state)
            if self._fault:
                raise self._fault

    def steps(self, x: np.ndarray, part: Smooth, inputs: Inputs) -> Iterator[Any]:
        """The solver after each of its steps. An endless flow ends where it has come to rest."""
        self._part, self._inputs, self._evaluations = part, inputs, 0
        self._fault = None
        state, endless, began = x.ravel(), part.length == math.inf, self._classes.work
        end, most, factoring = _FOREVER if endless else part.length, state, 0.0
        method = DOP853 if self._tolerance < _HIGH_ORDER else RK45
        given = {"rtol": self._tolerance, "atol": self._floor(state)}
        stride = self._stride and min(self._stride, end)
        solver = method(self._drift, 0.0, state, end, first_step=stride, **given)
        self._confirm(0.0, state)
        count, look, reached = 0, _FIRST_LOOK, 0.0
        while solver.status == "running":
            factored = solver.nlu
            try:
                solver.step()
            except RuntimeError:  # of a singular matrix
                solver.status = "failed"
            self._classes.work += factoring * (solver.nlu - factored + 0.1)
            most = np.maximum(most, solver.y)
            if solver.status == "failed" and solver.y[gone := solver.y < _DRAINED * most].any():
                # A rule that takes a fixed amount empties a class in a finite time.
                left, factoring = solver.y * ~gone, 0.0
                solver = method(self._drift, solver.t, left, end, **given)
                continue
            if solver.status == "failed" or not np.abs(solver.y).max() < GREATEST_DENSITY:
                raise self._fault or self._runaway(solver, state)
            self._confirm(solver.t, solver.y)
            self._check_work(part.origin + part.pace * solver.t, not (factoring or endless))
            if (count := count + 1) == 1 and not endless:
                self._stride = solver.h_abs
            if endless:
                self._rest(solver, most)
            else:
                solver.atol = self._floor(solver.y)
            if not count % _STALLED:
                if solver.t - reached < 1e-4 * min(solver.t, end - solver.t):
                    raise NoLimit(self._too_fast(self._scene(solver.t, solver.y)))
                reached = solver.t
            yield solver
            if count == look and solver.status == "running" and not factoring:
                look, each = 2 * look, (self._classes.work - began) / self._evaluations
                if factoring := self._stiff(solver, self._evaluations / count * each, each):
                    given["atol"] = solver.atol
                    solver = BDF(self._drift, solver.t, solver.y, end, jac=self._jacobian, **given)
                    solver.lu = partial(_factored, solver)

    def _stiff(self, solver: Any, step_work: float, drift_work: float) -> float:
        """The work of one factoring, if BDF looks the quicker way to the end; otherwise 0."""
        explicit = (solver.t_bound - solver.t) / solver.h_abs * step_work
        if explicit < 2000 * drift_work:
            return 0.0
        matrix = self._jacobian(solver.t, solver.y)
        if solver.h_abs * np.abs(matrix.diagonal()).max() < 1:
            return 0.0
        factoring = factoring_work(matrix)
        return factoring if explicit > 100 * factoring else 0.0

    def _rest(self, solver: Any, most: np.ndarray) -> None:
        """Stop it if nothing would fire, but for what has all but drained away."""
        left = np.where(
            solver.y > _DRAINED * most + 10 * solver.atol * (solver.y < most), solver.y, 0
        )
        flux, rule = self.flow.busiest(self._scene(solver.t, left))
        ended = solver.status == "finished"
        if not flux or (ended and flux < _DRAINED * most.max()):
            solver.y, solver.status = left, "finished"
        elif ended:
            raise RunError(
                f"In the limit, the flow '{self.flow.name}' has infinite length but never comes "
                f"to rest: {rule} goes on firing. Give the flow a finite length."
            )

    def _runaway(self, solver: Any, start: np.ndarray) -> RunError:
        scene = self._scene(solver.t, np.nan_to_num(solver.y))
        if not np.abs(solver.y).max() < 1e9 * (start.max() or 1):
            return explosion(f"through {self.flow.busiest(scene, growth=True)[1]}", scene.time)
        return RunError(self._too_fast(scene))

    def _too_fast(self, scene: Scene) -> str:
        return (
            f"In the limit, the flow '{self.flow.name}' changes too fast to follow at time "
            f"{scene.time:.6g}. Its busiest rule is {self.flow.busiest(scene)[1]}. Look for a "
            "rate that grows without bound."
        )


def _factored(solver: Any, matrix: Any) -> Any:
    """In place of BDF's own. Steps go both ways, and this ordering makes use of that symmetry."""
    solver.nlu += 1
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})


def explosion(cause: str, time: float) -> Explosion:
    return Explosion(
        f"In the limit, the population grows without bound {cause}, at time {time:.6g}. "
        "Add crowding, or shorten the run."
    )
