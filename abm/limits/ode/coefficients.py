"""A flow's drift, the Jacobian of that, and its diffusion, at many states at once."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from abm.limits.core.equations import flow_diffusion, flow_drift
from abm.limits.core.stretches import changing, reads_time
from abm.limits.programs import lanes
from abm.limits.programs.program import Program, assemble
from abm.limits.programs.tape import Tape, derivatives, where
from abm.limits.programs.tracing import DONE, TracedStep, with_inputs
from abm.rules.system.channels import System
from abm.rules.system.setup import Setup


class Coefficients(NamedTuple):
    """By state. The drift is NaN where a rate is invalid."""

    drift: np.ndarray
    jacobian: np.ndarray
    diffusion: np.ndarray


def coefficients(
    setup: Setup, step: int, states: np.ndarray, inputs: np.ndarray | None = None
) -> Coefficients:
    """`inputs` are as in a `Stretch` that starts there. Without them it is time 0."""
    count, n = states.shape
    program, places = _program(setup.system, step)
    packed = np.zeros((count, program.length))
    packed[:, 1 : n + 1] = states
    if inputs is None:
        slots, time = setup.values[list(changing(setup.system))], reads_time(setup.system, step)
        inputs = np.append(slots, [0.0, 0.0] * time)
    end = program.length - inputs.shape[-1]
    packed[:, end:] = inputs
    lanes.run(program, packed, setup.values, 1)
    packed[packed[:, 0] != DONE] = np.nan
    matrices = np.zeros((count, 2, n, n))
    matrices[:, *places] = packed[:, n + 1 : end]
    return Coefficients(packed[:, 1 : n + 1], matrices[:, 0], matrices[:, 1])


@functools.lru_cache(maxsize=64)
def _program(system: System, step: int) -> tuple[Program, np.ndarray]:
    """It puts the drift in the place of the densities, then these entries of the two matrices."""
    recorder = Tape()
    status, parameters = recorder.inputs(1), recorder.inputs(len(system.slots))
    x = recorder.inputs(len(system.compartments))
    own, slots, time = with_inputs(recorder, system, step, parameters, 0)
    traced = TracedStep(system, system.steps[step], slots, x, 1e-7, time)
    terms = flow_drift(traced.step, traced.fluxes, traced.read)
    drift = [terms.get(i, 0) for i in range(len(x))]
    entries = {(0, i, j): d for i, row in enumerate(derivatives(drift, x)) for j, d in row.items()}
    for (i, j), noise in flow_diffusion(traced.step, traced.fluxes, traced.read).items():
        entries[1, i, j] = entries[1, j, i] = noise
    fault = traced.fault()[0]
    state = [*status, *x, *recorder.inputs(len(entries)), *own]
    update = [where(fault, fault, DONE), *drift, *entries.values(), *own]
    program = assemble(state, parameters, update)
    return program, np.array(list(entries), dtype=int).reshape(-1, 3).T
