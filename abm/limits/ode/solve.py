"""Solves a limit with no continuous age: flows as ODEs and pulses as maps, in their order."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary

import numpy as np

from abm.errors import RunError
from abm.limits.core.stretches import identity, smooth_parts
from abm.limits.core.trajectory import Explosion, Trajectory
from abm.limits.ode.failures import explain
from abm.limits.ode.paths import path_program
from abm.limits.programs import wide
from abm.limits.programs.tracing import DONE, EXPLODED
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg, Timeline

# The steps that a flow may take to its next row, and an endless flow to come to rest.
MOST_STEPS, MOST_STEPS_TO_REST = 1_000_000, 50_000
# On the method's estimate of the relative error in one step, which is some 50 times the true one.
# One long flow can afford a tighter tolerance, and an oscillation in it needs one.
_TOLERANCE, _TOLERANCE_OF_ONE_FLOW = 1e-7, 2e-9
# Of a wide number. An endless flow takes less for 0, before its exponents can lose digits.
_LEAST_POWER = -1e12

# A run asks for its limit, and its verdict for the limit from the rounded start: often the same.
_latest: WeakKeyDictionary[Timeline, tuple] = WeakKeyDictionary()


def solve(setup: Setup, rough: float = 0) -> Trajectory:
    """The densities at each row. Raises `RunError`, naming the rule, where they cannot be had."""
    key = (*identity(setup), rough)
    known, rows = _latest.get(setup.timeline, (None, None))
    if known != key:
        start = setup.densities.astype(complex)
        rows = np.array([start, *follow(setup, start, setup.timeline.legs, rough)])
        _latest[setup.timeline] = key, rows
    return Trajectory(wide.plain(rows), logs=wide.logs(rows))


def follow(
    setup: Setup, densities: np.ndarray, legs: Iterable[Leg], rough: float = 0
) -> Iterator[np.ndarray]:
    """The densities at each mark of some legs, from those given. All are wide numbers."""
    system, now = setup.system, 2 + len(densities)
    given, inputs = _given(setup), bool(setup.inputs)
    given[-1] = max(given[-1], rough * given[-1] / _TOLERANCE)
    for whole in legs:
        step = system.steps[whole.step]
        if not step.channels or (step.flow and not whole.length):
            yield from [densities] * len(whole.marks)
            continue
        if inputs:
            given[:-3] = setup.values_in(whole)
        begun = 0.0
        for leg in smooth_parts(system, whole, given[:-3]) if system.timed else (whole,):
            start, state, marks = densities, None, leg.marks
            if system.timed:
                given[-3:-1] = leg.origin, leg.pace
            ends = marks if marks[-1:] == (leg.length,) else (*marks, leg.length)
            for k, mark in enumerate(ends):
                endless = mark == math.inf  # that takes another program, which starts afresh
                program = path_program(system, whole.step, endless)
                if state is None or endless:
                    state = np.zeros(program.length, dtype=complex)
                    kept = np.where(start.imag > _LEAST_POWER, start, 0) if endless else start
                    state[2:now] = kept
                if step.flow:
                    state[now + 1] = mark
                if mark or not step.flow:
                    wide.run(program, state, given, MOST_STEPS_TO_REST if endless else MOST_STEPS)
                    if state[0] != DONE:
                        raise _failure(setup, whole, wide.plain(state), begun)
                densities = state[2:now].copy()
                if k < len(marks):
                    yield densities
            begun += leg.length


def glimpses(setup: Setup, end: float, steps: int) -> Iterator[tuple[float, np.ndarray]]:
    """The time and wide densities in a model that is one flow, as often as its changes call for.

    They come every so many steps of the solver, and at least once for each 5 % more of time.
    """
    program, given = path_program(setup.system, 0, False), _given(setup)
    state, now = np.zeros(program.length, dtype=complex), 2 + len(setup.densities)
    state[2:now], time = setup.densities, 0.0
    while time < end:
        state[now + 1] = min(end, max(1.05 * time, setup.timeline.times[1]))
        wide.run(program, state, given, steps)
        if state[0].real > DONE:
            raise _failure(setup, Leg(0, 0.0, end, end, (), 0), wide.plain(state))
        time = float(wide.plain(state[now]))
        yield time, state[2:now].copy()


def _given(setup: Setup) -> np.ndarray:
    tolerance = _TOLERANCE_OF_ONE_FLOW if setup.model.continuous else _TOLERANCE
    return np.append(setup.values, [0.0, 0.0, tolerance])


def _failure(setup: Setup, leg: Leg, state: np.ndarray, begun: float = 0) -> RunError:
    step, endless = setup.system.steps[leg.step], leg.length == math.inf
    status, now = int(state[0]), 2 + len(setup.densities)
    time = leg.model_time(begun + state[now]) if step.flow else leg.end
    kind = Explosion if status == EXPLODED and not endless else RunError
    return kind(explain(setup, leg, status, state[1], time, state[2:now]))
