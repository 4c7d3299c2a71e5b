"""Programs that carry one state through a flow or a pulse, keeping the digits of every density.

A state is laid out as: status, the value that failed a check, the densities, and for a flow its
clock and what it remembers. They run in the numbers of `wide`, which never underflow.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from abm.limits.core.equations import Vector, flow_drift, pulse_moments
from abm.limits.core.structure import closed_groups, independent_parts, moving
from abm.limits.core.trajectory import GREATEST_DENSITY
from abm.limits.programs import tape
from abm.limits.programs.program import Program, assemble
from abm.limits.programs.rosenbrock import Attempt, Clock
from abm.limits.programs.sparsity import is_too_dense
from abm.limits.programs.tape import (
    Number,
    Tape,
    Traced,
    derivatives,
    finite,
    maximum,
    replay,
    where,
)
from abm.limits.programs.tracing import DONE, EXPLODED, TracedStep
from abm.rules.system.channels import System

_FAINT, _TINY = 0.1, 1e-30
_BLUR = 1e-7
_NOTHING = 1e-30  # beside which a first arrival is judged, where a rate rises from 0 with time
_AT_REST = 1e-11  # see `TracedStep.rest`
_COSTLY = 200_000  # operations in one step
_LULL = 1e9  # steps in which nothing would happen, and that an endless flow skips


@functools.lru_cache(maxsize=256)
def path_program(system: System, step: int, endless: bool) -> Program:
    """What it is given: the slots, the time's origin and pace, and the error allowed in a step."""
    recorder = Tape()
    head, parameters = recorder.inputs(2), recorder.inputs(len(system.slots))
    x, (origin, pace, tolerance) = recorder.inputs(len(system.compartments)), recorder.inputs(3)
    given, clock = [*parameters, origin, pace, tolerance], Clock(*recorder.inputs(3))
    time = origin + pace * clock.now if system.steps[step].flow and not endless else origin
    traced = TracedStep(system, system.steps[step], parameters, x, _BLUR, time)
    if traced.step.flow:
        extra, update = _flow(recorder, traced, step, endless, clock, tolerance)
        return assemble([*head, *x, *extra], given, update)
    mean = pulse_moments(traced.step, x, traced.read)[0]
    after = [
        each if mean.get(i) is each else maximum(mean.get(i, 0), 0) for i, each in enumerate(x)
    ]
    fault, culprit = traced.fault()
    status = where(fault, fault, where(sum(after) < GREATEST_DENSITY, DONE, EXPLODED))
    kept = [where(status > DONE, old, new) for old, new in zip(x, after, strict=True)]
    return assemble([*head, *x], given, [status, culprit, *kept])


def _flow(
    recorder: Tape, traced: TracedStep, step: int, endless: bool, clock: Clock, tolerance: Number
) -> tuple[list, list[Number]]:
    """The state's entries after the densities, and the whole state one turn of the loop later."""
    x, movers = traced.densities, moving(traced.system, [step])
    peaks = recorder.inputs(len(movers))
    loads = recorder.inputs(len(traced.fluxes) if endless else 0)
    most = {i: maximum(x[i], peak) for i, peak in zip(movers, peaks, strict=True)}
    new, new_clock = _stepped(recorder, traced, most, clock, tolerance)

    fault, culprit = traced.fault()
    done, new_loads = 1 - (new_clock.now < clock.end), loads
    if endless:
        done, new_loads = traced.rest(clock.now, loads, _AT_REST)
        finished = _finished(traced, step, clock.now, new_loads)
        for i in movers:
            emptied = traced.emptying(i, clock.now) * (done + finished.get(i, 0))
            new[i] = where(emptied, 0, where(done, x[i], new[i]))
        new_clock = _past_lull(traced, movers, clock, new_clock)
    for group in closed_groups(traced.system, step):
        # What the log scale and the last remnants let slip would add up over many flows.
        ratio = finite(sum(x[i] for i in group) / sum(new[i] for i in group))
        for i in group:
            new[i] = new[i] * ratio
    new = [where(fault, old, each) for old, each in zip(x, new, strict=True)]
    new_clock = new_clock._replace(now=where(fault, clock.now, new_clock.now))
    fault, culprit = replay([fault, culprit], [*x, clock.now], [*new, new_clock.now])
    status = where(fault, fault, where(sum(new) < GREATEST_DENSITY, done * DONE, EXPLODED))
    return [*clock, *peaks, *loads], [status, culprit, *new, *new_clock, *most.values(), *new_loads]


def _finished(traced: TracedStep, step: int, now: Number, most: list[Number]) -> Vector:
    """For the densities of each independent part of a flow, whether it came to rest long ago.

    Their remnants may dwindle as a power of time, and keep steps short while slower parts work.
    """
    parts = independent_parts(traced.system, step)
    finished: Vector = {}
    for compartments, channels in parts if len(parts) > 1 else ():
        busy = sum(abs(traced.fluxes[k]) * now > _AT_REST**2 * most[k] for k in channels)
        finished |= dict.fromkeys(compartments, (now > 0) * (busy < 1))
    return finished


def _past_lull(traced: TracedStep, movers: Sequence[int], before: Clock, after: Clock) -> Clock:
    """The clock with a far longer next step, where all that is left to do is very slow.

    Pairs among a density of 1e-100000 take a time of 1e100000, which no steady growth of the step
    would reach.
    """
    x, drift = traced.densities, flow_drift(traced.step, traced.fluxes, traced.read)
    sides = [drift.get(i, 0) for i in movers], [x[i] for i in movers]
    if is_too_dense(*sides):
        return after
    jacobian = derivatives(*sides)
    pace = sum(finite(maximum(-drift.get(i, 0), 0) / x[i]) for i in movers)
    pace += sum((x[movers[j]] > 0) * abs(entry) for row in jacobian for j, entry in row.items())
    stride = finite(1e-3 / pace) if type(pace) is Traced else 0
    skips = (before.now < after.now) * (_LULL * after.stride < stride)
    return after._replace(stride=where(skips, stride, after.stride))


def _stepped(
    recorder: Tape, traced: TracedStep, peaks: Vector, clock: Clock, tolerance: Number
) -> tuple[list[Number], Clock]:
    """The densities and the clock after one attempt at a step.

    A faint density moves on a log scale, where exponential decay and growth are straight lines.
    The others move on their own scale, where the method conserves what the rules conserve.
    """
    x, system = traced.densities, traced.system
    drift = flow_drift(traced.step, traced.fluxes, traced.read)
    faint = _faint(traced, drift, peaks)
    shifts = recorder.inputs(len(faint))
    moved = list(x)
    for i, shift in zip(faint, shifts, strict=True):
        moved[i] = where(faint[i], x[i] * tape.apply(tape.EXP, faint[i] * shift), x[i] + shift)
    rates = replay([drift.get(i, 0) for i in faint], x, moved)
    relative = [rate / where(faint[i], moved[i], 1) for i, rate in zip(faint, rates, strict=True)]
    attempt = Attempt(relative, shifts, [0] * len(shifts), clock)
    new = replay(moved, shifts, attempt.new)

    errors, everyone = [], sum(x) + _NOTHING * system.timed
    costly = attempt.explicit or len(recorder.nodes) > _COSTLY
    for i, shift, error in zip(faint, attempt.new, attempt.error, strict=True):
        # A state that has only begun to fill has no digits yet: it is judged beside its species,
        # or beside the whole population if it is still empty.
        kin = sum(abs(new[j]) for j in system.groups.get(system.compartments[i].species, [i]))
        kin = where(x[i], kin, kin + everyone)
        scale = maximum(x[i], abs(new[i])) + where(abs(new[i]) > 10 * x[i], 1e-6 * kin, 0)
        if costly:  # too much so to spend steps on the far end of a long chain
            scale += 1e-6 * kin
        scale = where(faint[i], 1 + 0.01 * abs(shift), scale)
        errors.append(where(error, error / (tolerance * scale), 0))
    accepted, new_clock = attempt.judged(errors)
    for i in faint:
        # Where a rule takes at a rate that does not dwindle, a density runs out in finite time.
        spent = x[i] < -1e-13 * clock.now * drift.get(i, 0)
        new[i] = where(spent * faint[i], 0, where(accepted, maximum(new[i], 0), x[i]))
    return new, new_clock


def _faint(traced: TracedStep, drift: Vector, peaks: Vector) -> Vector:
    """Whether each density is far below its peak in this flow, or tiny and not being flooded."""
    x, faint = traced.densities, {}
    sides = [drift.get(i, 0) for i in range(len(x))]
    if is_too_dense(sides, x):
        turnover = [0] * len(x)
        for flux, channel in zip(traced.fluxes, traced.step.channels, strict=True):
            for actor in channel.actors:
                turnover[actor] += flux
        bounds = [10 * each for each in turnover]
    else:
        bounds = [10 * abs(row.get(i, 0)) * x[i] for i, row in enumerate(derivatives(sides, x))]
    for i, peak in peaks.items():
        unflooded = sides[i] < bounds[i]
        faint[i] = (x[i] > 0) * (x[i] < maximum(_FAINT * peak, _TINY * unflooded))
    return faint
