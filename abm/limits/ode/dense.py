"""The noise of a flow in which so many states change that its covariance is too large to trace.

The mean is solved alone. Around each point of its path the Jacobian and the diffusion are held
still, and the linear equations solved exactly with dense matrices. That is of second order and,
however stiff the flow, gives fast states the variance that they settle at.
"""

from __future__ import annotations

import math

import numpy as np

from abm.limits.core.stretches import reads_time
from abm.limits.ode.coefficients import coefficients
from abm.limits.ode.moments import (
    MOST_STEPS,
    MOST_STEPS_TO_REST,
    Accuracy,
    Carried,
    moments_program,
)
from abm.limits.ode.spans import Stretch
from abm.limits.programs import lanes
from abm.limits.programs.tracing import DONE, RUNNING
from abm.rules.system.setup import Setup

_ACCURACY = Accuracy(size=1e12, deviations=0, mean=3e-6, spread=1)
_FEWEST_STEPS = 64  # between two rows, where rates read time


def dense_flow(
    setup: Setup, stretch: Stretch, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the covariance and the Jacobian after a flow, from each state."""
    (count, n), (step, lengths, inputs) = states.shape, stretch
    endless, timed = lengths[0] == math.inf, reads_time(setup.system, step)
    program = moments_program(setup.system, step, endless, Carried((), (), ()))
    packed, now = np.zeros((count, program.length)), n + 1
    packed[:, 1:now], packed[:, now + 1] = states, lengths
    packed[:, program.length - inputs.shape[1] :] = inputs
    packed[:, 0] = (lengths == 0) | ~np.isfinite(states.sum(axis=1))
    jacobian, covariance = np.tile(np.eye(n), (count, 1, 1)), np.zeros((count, n, n))
    owed = np.zeros(count)  # half of the step that led to the present point

    def dwell(chosen: np.ndarray, points: np.ndarray, times: np.ndarray) -> None:
        own = inputs[chosen]
        if timed and not endless:
            own[:, -2] += own[:, -1] * points[:, now]
        _, local, diffusion = coefficients(setup, step, np.maximum(points[:, 1:now], 0), own)
        factor, added = _propagator(local * times[:, None, None], diffusion * times[:, None, None])
        jacobian[chosen] = factor @ jacobian[chosen]
        covariance[chosen] = factor @ covariance[chosen] @ factor.mT + added

    for _ in range(MOST_STEPS_TO_REST if endless else MOST_STEPS):
        going = np.flatnonzero(packed[:, 0] == RUNNING)
        if not len(going):
            break
        before, after = packed[going], packed[going]
        if timed and not endless:  # the noise may change with time while the mean stands still
            stride, most = after[:, now + 2], lengths[going] / _FEWEST_STEPS
            after[:, now + 2] = np.where((stride > 0) & (stride < most), stride, most)
        lanes.run(program, after, np.concatenate([setup.values, _ACCURACY]), 1)
        packed[going], half = after, (after[:, now] - before[:, now]) / 2
        dwell(going, before, owed[going] + half)
        owed[going] = half
    dwell(np.arange(count), packed, owed)
    packed[packed[:, 0] != DONE] = np.nan
    return packed[:, 1:now], covariance, jacobian


def _propagator(jacobian: np.ndarray, diffusion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(J), and the integral of exp(J t) B exp(Jᵀ t) up to t = 1: a series, then doublings."""
    norm = np.nan_to_num(np.abs(jacobian).sum(axis=1).max(axis=1), posinf=0)
    doublings = np.ceil(np.log2(np.maximum(4 * norm, 1)))
    jacobian, diffusion = (each * 0.5 ** doublings[:, None, None] for each in (jacobian, diffusion))
    identity = np.eye(jacobian.shape[1])
    factor, added = identity + jacobian / 4, diffusion
    for order in (3, 2, 1):
        factor = identity + jacobian @ factor / order
        turned = jacobian @ added / (order + 1)
        added = diffusion + turned + turned.mT
    for done in range(int(doublings.max())):
        more = doublings > done
        half, part = factor[more], added[more]
        factor[more], added[more] = half @ half, part + half @ part @ half.mT
    return factor, added
