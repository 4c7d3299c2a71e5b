"""How the limit changes at given states: its rate in one flow, or over one pass of a schedule."""

from __future__ import annotations

import functools

import numpy as np

from abm.limits import lanes
from abm.limits.ahead import carry
from abm.limits.equations import flow_drift
from abm.limits.moments import Accuracy
from abm.limits.program import Program, assemble
from abm.limits.tape import Tape, derivatives, where
from abm.limits.tracing import DONE, TracedStep
from abm.rules.setup import Setup
from abm.rules.system import System


def field(setup: Setup, states: np.ndarray) -> np.ndarray:
    """For each state: d(densities)/dt in one flow, or their change over a pass; NaN if invalid."""
    if setup.model.continuous:
        return slopes(setup, states)[0]
    accuracy = Accuracy(size=1e12, deviations=0, mean=1e-6, spread=1)
    after = carry(setup, states, setup.timeline.one_pass, accuracy, noise=False, jacobian=False)
    return after.mean - states


def slopes(
    setup: Setup, states: np.ndarray, *, passes: int = 1, tolerance: float = 1e-6
) -> tuple[np.ndarray, np.ndarray]:
    """The field at each state, and its Jacobian. `passes` and `tolerance` are for a schedule."""
    count, n = states.shape
    if not setup.model.continuous:
        accuracy = Accuracy(size=1e12, deviations=0, mean=tolerance, spread=30 * tolerance)
        mean, jacobian = states, np.eye(n)
        # Leg by leg, a flow carries only the few entries that it touches.
        for leg in setup.timeline.one_pass * passes:
            mean, _, factor = carry(setup, mean, [leg], accuracy, noise=False, jacobian=True)
            jacobian = factor @ jacobian
        return mean - states, jacobian - np.eye(n)
    program, rows, columns = _drift_program(setup.system)
    packed = np.zeros((count, program.length))
    packed[:, 1 : n + 1] = states
    lanes.run(program, packed, setup.values, 1)
    packed[packed[:, 0] != DONE] = np.nan
    jacobian = np.zeros((count, n, n))
    jacobian[:, rows, columns] = packed[:, n + 1 :]
    return packed[:, 1 : n + 1], jacobian


@functools.lru_cache(maxsize=64)
def _drift_program(system: System) -> tuple[Program, list[int], list[int]]:
    """It puts the drift in the place of the densities, and these entries of its Jacobian after."""
    recorder = Tape()
    status, parameters = recorder.inputs(1), recorder.inputs(len(system.slots))
    x = recorder.inputs(len(system.compartments))
    traced = TracedStep(system, system.steps[0], parameters, x, blur=1e-7)
    terms = flow_drift(traced.step, traced.fluxes, traced.read)
    drift = [terms.get(i, 0) for i in range(len(x))]
    entries = {(i, j): d for i, row in enumerate(derivatives(drift, x)) for j, d in row.items()}
    fault = traced.fault()[0]
    state = [*status, *x, *recorder.inputs(len(entries))]
    program = assemble(state, parameters, [where(fault, fault, DONE), *drift, *entries.values()])
    return program, [i for i, _ in entries], [j for _, j in entries]
