"""Carries the mean, covariance and Jacobian of many states through some legs of a schedule."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abm.limits.core.structure import involved, moving
from abm.limits.ode.dense import dense_flow
from abm.limits.ode.moments import (
    MOST_STEPS,
    MOST_STEPS_TO_REST,
    Accuracy,
    Carried,
    moments_program,
)
from abm.limits.ode.spans import Stretch
from abm.limits.programs import lanes
from abm.limits.programs.tracing import DONE
from abm.rules.system.channels import System
from abm.rules.system.setup import Setup

Span = Sequence[Stretch]

_MOST_TRACED = 12  # the states that may change in a flow whose covariance is traced
_NUMBERS_AT_ONCE = 1_000_000


class Propagated(NamedTuple):
    """By state. Those that could not be carried through hold NaN."""

    mean: np.ndarray
    covariance: np.ndarray  # times the size
    jacobian: np.ndarray  # of the mean, by the state that it started from


def carry(
    setup: Setup,
    states: np.ndarray,
    span: Span,
    accuracy: Accuracy,
    *,
    noise: bool,
    jacobian: bool,
) -> Propagated:
    """What is not asked for comes back with no entries."""
    system, (count, n) = setup.system, states.shape
    legs = [
        leg
        for leg in span
        if system.steps[leg.step].channels
        and (leg.lengths.any() or not system.steps[leg.step].flow)
    ]
    whole = blank(count, n, noise=noise, jacobian=jacobian)
    batch = max(_NUMBERS_AT_ONCE // (n * n if noise or jacobian else n), 32)
    for first in range(0, count, batch):
        part = slice(first, first + batch)
        these = [leg.of(part) for leg in legs]
        mean, covariance, fundamental = out = Propagated(*(each[part] for each in whole))
        with np.errstate(over="ignore", invalid="ignore"):
            if noise and any(_needs_dense(system, leg.step) for leg in legs):
                _leg_by_leg(setup, states[part], these, accuracy, out)
            else:
                _traced(setup, states[part], these, accuracy, out)
        for never_negative in (mean, np.einsum("kii->ki", covariance)):
            np.maximum(never_negative, 0, out=never_negative)
        failed = ~np.isfinite(mean).all(axis=1)
        mean[failed] = covariance[failed] = fundamental[failed] = np.nan
    return whole


def _traced(
    setup: Setup, states: np.ndarray, legs: Span, accuracy: Accuracy, out: Propagated
) -> None:
    wanted = bool(out.covariance.size), bool(out.jacobian.size)
    steps = frozenset(leg.step for leg in legs)
    carried, (i, j), (rows, columns) = _layout(setup.system, steps, *wanted)
    n = states.shape[1]
    packed = np.zeros((len(states), n + len(i) + len(rows)))
    packed[:, :n], packed[:, n + len(i) :] = states, rows == columns
    for leg in legs:
        _advance(setup, leg, packed, carried, accuracy)
    out.mean[:] = packed[:, :n]
    out.covariance[:, i, j] = out.covariance[:, j, i] = packed[:, n : n + len(i)]
    out.jacobian[:, rows, columns] = packed[:, n + len(i) :]


def _leg_by_leg(
    setup: Setup, states: np.ndarray, legs: Span, accuracy: Accuracy, out: Propagated
) -> None:
    for leg in legs:
        if _needs_dense(setup.system, leg.step):
            states, added, factor = dense_flow(setup, leg, states)
        else:
            states, added, factor = carry(setup, states, [leg], accuracy, noise=True, jacobian=True)
        out.covariance[:] = factor @ out.covariance @ factor.mT + added
        if out.jacobian.size:
            out.jacobian[:] = factor @ out.jacobian
    out.mean[:] = states


@functools.lru_cache(maxsize=256)
def _needs_dense(system: System, step: int) -> bool:
    return system.steps[step].flow and len(moving(system, [step])) > _MOST_TRACED


@functools.lru_cache(maxsize=256)
def _layout(
    system: System, steps: frozenset[int], noise: bool, jacobian: bool
) -> tuple[Carried, np.ndarray, np.ndarray]:
    """What must be carried through some steps, and where its entries lie in the two matrices."""
    movers = moving(system, steps)
    carried = Carried(movers * noise, movers * jacobian, involved(system, steps) * jacobian)
    pairs, entries = (
        np.array(x, dtype=int).reshape(-1, 2).T for x in (carried.pairs, carried.entries)
    )
    return carried, pairs, entries


def blank(count: int, n: int, *, noise: bool, jacobian: bool) -> Propagated:
    identity = np.tile(np.eye(n * jacobian), (count, 1, 1))
    return Propagated(np.empty((count, n)), np.zeros((count, n * noise, n * noise)), identity)


def _advance(
    setup: Setup, leg: Stretch, packed: np.ndarray, carried: Carried, accuracy: Accuracy
) -> None:
    """Take the rows of `packed` through one leg, in place."""
    step, lengths, inputs = leg
    flow, endless, clock = (
        setup.system.steps[step].flow,
        lengths[0] == math.inf,
        packed.shape[1] + 1,
    )
    program = moments_program(setup.system, step, endless, carried)
    live = np.isfinite(packed[:, : len(setup.densities)].sum(axis=1))
    packed[~live] = np.nan
    moving = live & (lengths > 0) if flow else live
    chosen = slice(None) if moving.all() else moving
    states = np.zeros((len(lengths[chosen]), program.length))
    states[:, 1:clock] = packed[chosen]
    if flow:
        states[:, clock + 1] = lengths[chosen]
    if inputs.size:
        states[:, -inputs.shape[1] :] = inputs[chosen]
    given = np.concatenate([setup.values, accuracy])
    lanes.run(program, states, given, MOST_STEPS_TO_REST if endless else MOST_STEPS)
    states[states[:, 0] != DONE] = np.nan
    packed[chosen] = states[:, 1:clock]
