"""The formulas of one flow or pulse as traced numbers, with the checks that they must pass."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy

from abm.limits.programs import tape
from abm.limits.programs.tape import Number, Traced, finite, maximum, minimum, where
from abm.rules.laws.domains import CHANCE, RATE, Domain
from abm.rules.system.channels import Channel, Step, System

# What the first entry of a program's state says. FAULT + k means that check k has failed.
RUNNING, DONE, EXPLODED, FAULT = range(4)

_FUNCTIONS = {"exp": tape.EXP, "log": tape.LOG, "expm1": tape.EXPM1, "log1p": tape.LOG1P}
_FUNCTIONS |= {"Abs": tape.ABSOLUTE}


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
    ) -> None:
        self.system, self.step, self.densities, self.blur = system, step, densities, blur
        self._values = dict(zip(system.parameters, parameters, strict=True))
        # A solver's trial point may dip below zero, where a formula can have no value.
        self._values |= zip(system.densities, (maximum(x, 0) for x in densities), strict=True)

    def read(self, formula: sympy.Expr) -> Number:
        """A formula's value, or 0 where it has none: `fault` says whether that matters."""
        value = self._value(formula)
        return finite(value) if self._varies(formula) else value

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
        for k, (channel, what, formula) in reversed(list(enumerate(checks(self.step)))):
            value = self._value(formula)
            slopes = tape.derivatives([value], self.densities)[0]
            slack = self.blur * sum(finite(abs(d * self.densities[j])) for j, d in slopes.items())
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
            return float(formula) if formula.is_extended_real else math.nan
        if formula.is_Piecewise:
            value = math.nan
            for then, condition in reversed(formula.args):
                value = _blend(self._truth(condition), self._value(then), value)
            return value
        args = [self._value(arg) for arg in formula.args]
        if formula.is_Add:
            return sum(args)
        if formula.is_Mul:
            # Dividing keeps x / x at exactly 1, which multiplying by an inverse would not.
            below = [self._value(arg.base) for arg in formula.args if _is_inverse(arg)]
            above = [self._value(arg) for arg in formula.args if not _is_inverse(arg)]
            return math.prod(above) / math.prod(below)
        if formula.is_Pow:
            return tape.apply(tape.POWER, *args)
        if isinstance(formula, sympy.Max | sympy.Min):
            return functools.reduce(maximum if isinstance(formula, sympy.Max) else minimum, args)
        return tape.apply(_FUNCTIONS[type(formula).__name__], *args)

    def _truth(self, condition: sympy.Basic) -> Number:
        if condition in (sympy.true, sympy.false):
            return int(bool(condition))
        if isinstance(condition, sympy.And):
            return math.prod(map(self._truth, condition.args))
        if isinstance(condition, sympy.Or):
            return 1 - math.prod(1 - self._truth(part) for part in condition.args)
        if not condition.is_Relational:
            return self._truth(condition.to_nnf())
        low, high = self._value(condition.lts), self._value(condition.gts)
        strict = condition.rel_op in ("<", ">")
        if not strict:
            low, high = high, low
        below = low < high
        if self.step.flow and self._varies(condition):
            ramp = finite((high - low) / (self.blur * (abs(low) + abs(high))))
            below = where(ramp > 0, minimum(ramp, 1), below)
        return below if strict else 1 - below


def _is_inverse(formula: sympy.Expr) -> bool:
    return formula.is_Pow and formula.exp == -1


def _blend(share: Number, then: Number, otherwise: Number) -> Number:
    mixed = share * then + (1 - share) * otherwise
    return where(share, where(1 - share, mixed, then), otherwise)
