"""The formulas of one flow or pulse as traced numbers, with the checks that they must pass."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import sympy

from abm.limits.core.stretches import changing, reads_time
from abm.limits.programs import tape
from abm.limits.programs.tape import Number, Tape, Traced, finite, maximum, minimum, provided, where
from abm.rules.formula.symbolic import as_float, split
from abm.rules.laws.domains import CHANCE, RATE, Domain
from abm.rules.system.channels import TIME, Channel, Step, System

# What the first entry of a program's state says. FAULT + k means that check k has failed.
RUNNING, DONE, EXPLODED, FAULT = range(4)
# Of the exponent in a flow's formula of time. The far tail of a peak has too many factors of e to
# follow one by one, and no effect.
_FARTHEST = 230


class Check(NamedTuple):
    channel: Channel
    what: Domain
    formula: sympy.Expr


def checks(step: Step) -> Iterator[Check]:
    for channel in step.channels:
        yield Check(channel, RATE if step.flow else CHANCE, channel.rate)
        for litter in channel.random_offspring:
            yield from (Check(channel, *term) for term in litter.terms)


class TracedStep:
    """A step at traced densities, which are known to within a relative `blur`.

    So a rate is negative only if it is so by more than the blur could explain. And in a flow, a
    rate that jumps at some density is ramped over the blur, which lets a solution slide along the
    threshold as the runs do.
    """

    def __init__(
        self,
        system: System,
        step: Step,
        parameters: Sequence[Traced],
        densities: Sequence[Traced],
        blur: float,
        time: Number = 0,
    ) -> None:
        self.system, self.step, self.densities, self.blur = system, step, densities, blur
        self._values = dict(zip(system.parameters, parameters, strict=True)) | {TIME: time}
        # A solver's trial point may dip below zero, where a formula can have no value.
        self._values |= zip(system.densities, (maximum(x, 0) for x in densities), strict=True)

    def read(self, formula: sympy.Expr) -> Number:
        """A formula's value, or 0 where it has none: `fault` says whether that matters."""
        value = self._value(formula)
        return finite(value) if self._varies(formula) or TIME in formula.free_symbols else value

    @functools.cached_property
    def fluxes(self) -> list[Number]:
        """Of each channel of a flow."""
        fluxes = []
        for channel in self.step.channels:
            actors = [self.densities[actor] for actor in channel.actors]
            fluxes.append(math.prod(actors, start=self.read(channel.rate)))
        return fluxes

    def fault(self) -> tuple[Number, Number]:
        """The status for the first check that fails, or 0; and the value that fails it."""
        status, culprit = 0, 0
        listed = list(checks(self.step))
        values = {formula: self._value(formula) for _, _, formula in listed}
        gradients = tape.derivatives(list(values.values()), self.densities)
        slacks = {
            formula: self.blur * sum(finite(abs(d * self.densities[j])) for j, d in row.items())
            for formula, row in zip(values, gradients, strict=True)
        }
        for k, (channel, what, formula) in reversed(list(enumerate(listed))):
            value, slack = values[formula], slacks[formula]
            sound = (value + slack > (0 if what.low > 0 else -1e-300)) * (value < 1e300)
            if what is CHANCE:
                sound = sound * (self._value(channel.miss) + slack > -1e-300)
            elif what.most < math.inf:
                sound = sound * (1 - (value - slack > what.high))
            failed = math.prod((self.densities[i] > 0 for i in channel.actors), start=1 - sound)
            if what not in (RATE, CHANCE):
                failed = failed * (self.read(channel.rate) > 0)
            status, culprit = where(failed, FAULT + k, status), where(failed, value, culprit)
        return status, culprit

    def rest(self, now: Number, most: Sequence[Number], share: float) -> tuple[Number, list]:
        """Whether an endless flow has come to rest, and `most` brought up to date.

        A flux times the time so far measures what a channel still has to do. It is done when that
        has fallen to a `share` of the `most` that it has been, whatever its scale.
        """
        loads = [abs(flux) * now for flux in self.fluxes]
        most = [maximum(load, peak) for load, peak in zip(loads, most, strict=True)]
        busy = sum(load > share * peak for load, peak in zip(loads, most, strict=True))
        return (now > 0) * (busy < 1), most

    def emptying(self, compartment: int, now: Number) -> Number:
        """Whether a flow that is all but at rest is still draining what is left here."""
        changes = (channel.change.get(compartment, 0) for channel in self.step.channels)
        drain = sum(abs(flux) for flux, k in zip(self.fluxes, changes, strict=True) if k < 0)
        return drain * now > 1e-3 * self.densities[compartment]

    def _varies(self, formula: sympy.Basic) -> bool:
        return not formula.free_symbols.isdisjoint(self.system.densities)

    def _value(self, formula: sympy.Expr) -> Number:
        if formula not in self._values:
            self._values[formula] = self._worked_out(formula)
        return self._values[formula]

    def _worked_out(self, formula: sympy.Expr) -> Number:
        if formula.is_number:
            return as_float(formula)
        name, operands = split(formula)
        values = list(map(self._value, operands))
        if name in ("add", "multiply"):
            return functools.reduce(functools.partial(tape.call, name), values)
        if name == "exp" and self.step.flow and formula.has(TIME) and not self._varies(formula):
            values = [minimum(maximum(values[0], -_FARTHEST), _FARTHEST)]
        value = _OWN[name](*values) if name in _OWN else tape.call(name, *values)
        if name in _RAMPS and self.step.flow and self._varies(formula):
            return _RAMPS[name](self.blur, value, *values)
        return value


def with_inputs(
    recorder: Tape, system: System, step: int, parameters: Sequence[Traced], clock: Number
) -> tuple[list[Traced], list[Traced], Number]:
    """For states that each have inputs of their own: those, the slots with them, and the time."""
    own, slots = recorder.inputs(len(changing(system))), list(parameters)
    for slot, value in zip(changing(system), own, strict=True):
        slots[slot] = value
    if not reads_time(system, step):
        return own, slots, 0
    origin, pace = recorder.inputs(2)
    return [*own, origin, pace], slots, origin + pace * clock


def _ramped_less(blur: float, value: Number, low: Number, high: Number) -> Number:
    ramp = finite((high - low) / (blur * (abs(low) + abs(high))))
    return where(ramp > 0, minimum(ramp, 1), value)


def _risen(blur: float, gap: Number, x: Number, period: Number) -> Number:
    """How much of its next jump a staircase or sawtooth has made, a `gap` before it."""
    width = 2 * blur * abs(x)
    return where(width < abs(period), maximum(finite(1 - abs(gap) / width), 0), 0)


def _blend(share: Number, then: Number, otherwise: Number) -> Number:
    mixed = share * then + (1 - share) * otherwise
    return where(share, where(1 - share, mixed, then), otherwise)


# The tape's own comparisons and extremes would drop a NaN.
_OWN: dict[str, Callable[..., Number]] = {
    "less": lambda a, b: provided(a < b, a, b),
    "minimum": lambda a, b: provided(minimum(a, b), b),
    "maximum": lambda a, b: provided(maximum(a, b), b),
    "choose": lambda share, then, otherwise: provided(_blend(share, then, otherwise), share),
}
_RAMPS: dict[str, Callable[..., Number]] = {
    "less": _ramped_less,
    "floor": lambda blur, value, x: value + _risen(blur, value + 1 - x, x, 1),
    "remainder": lambda blur, value, a, b: value - finite(b * _risen(blur, b - value, a, b)),
}
