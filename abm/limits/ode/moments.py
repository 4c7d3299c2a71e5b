"""Programs that carry a mean, a covariance and a Jacobian through a flow or a pulse.

With drift f, its Jacobian J and diffusion B, a flow solves x' = f, C' = J C + C Jᵀ + B and
Φ' = J Φ. A pulse with map g, its Jacobian J and covariance Q gives g(x), J C Jᵀ + Q and J Φ.
A state is laid out as: status, the densities, C, Φ, and for a flow its clock and what it remembers;
then its own inputs, as in a `Stretch`.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

from abm.limits.core.equations import flow_diffusion, flow_drift, pulse_moments
from abm.limits.programs.program import Program, assemble
from abm.limits.programs.rosenbrock import Attempt, Clock, Matrix
from abm.limits.programs.tape import Number, Tape, derivatives, maximum, where
from abm.limits.programs.tracing import DONE, TracedStep, with_inputs
from abm.rules.system.channels import System

MOST_STEPS, MOST_STEPS_TO_REST = 200_000, 5_000
_BLUR = 1e-4
_AT_REST = 1e-9


class Carried(NamedTuple):
    """The entries of C and Φ that a program holds. All the others are as they were at the start."""

    noisy: tuple[int, ...]  # the rows and columns of C
    rows: tuple[int, ...]  # of Φ
    columns: tuple[int, ...]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations_with_replacement(self.noisy, 2))

    @property
    def entries(self) -> list[tuple[int, int]]:
        return list(itertools.product(self.rows, self.columns))


class Accuracy(NamedTuple):
    """The errors allowed in one step, as the method estimates them. The true ones are far less."""

    size: Number  # less than one individual at this size does not matter
    deviations: Number  # in a mean, in standard deviations at this size
    mean: Number  # in a mean, beside the most that it has been
    spread: Number  # in a variance, likewise; and in an entry of the Jacobian


@functools.lru_cache(maxsize=256)
def moments_program(system: System, step: int, endless: bool, carried: Carried) -> Program:
    """What it is given: the parameters, then an `Accuracy`."""
    recorder = Tape()
    status, parameters = recorder.inputs(1), recorder.inputs(len(system.slots))
    accuracy = Accuracy(*recorder.inputs(4))
    x = recorder.inputs(len(system.compartments))
    clock = Clock(*recorder.inputs(3))
    runs = system.steps[step].flow and not endless
    own, slots, time = with_inputs(recorder, system, step, parameters, clock.now if runs else 0)
    traced = TracedStep(system, system.steps[step], slots, x, _BLUR, time)
    covariance = dict(zip(carried.pairs, recorder.inputs(len(carried.pairs)), strict=True))
    fundamental = dict(zip(carried.entries, recorder.inputs(len(carried.entries)), strict=True))
    moments = _Moments(traced, covariance, fundamental)
    if traced.step.flow:
        extra, update = moments.through_flow(recorder, clock, accuracy, endless)
    else:
        extra, update = [], moments.through_pulse()
    state = [*status, *moments.variables, *extra, *own]
    return assemble(state, [*parameters, *accuracy], [*update, *own])


class _Moments:
    def __init__(self, traced: TracedStep, covariance: dict, fundamental: dict) -> None:
        self.traced, self.covariance, self.fundamental = traced, covariance, fundamental
        self.variables = [*traced.densities, *covariance.values(), *fundamental.values()]

    def _product(self, jacobian: Matrix, i: int, j: int) -> Number:
        """An entry of J C."""
        return sum(
            entry * self.covariance.get((min(k, j), max(k, j)), 0)
            for k, entry in jacobian[i].items()
        )

    def _chained(self, jacobian: Matrix) -> list[Number]:
        """The entries of J Φ."""
        return [
            sum(
                entry * self.fundamental.get((k, j), int(k == j))
                for k, entry in jacobian[i].items()
            )
            for i, j in self.fundamental
        ]

    def through_pulse(self) -> list[Number]:
        traced, x = self.traced, self.traced.densities
        means, noise = pulse_moments(traced.step, x, traced.read, noise=bool(self.covariance))
        mean = [means.get(i, 0) for i in range(len(x))]
        jacobian = derivatives(mean, x)
        covariance = [
            sum((self._product(jacobian, i, k) * entry for k, entry in jacobian[j].items()), 0)
            + noise.get((i, j), 0)
            for i, j in self.covariance
        ]
        fault = traced.fault()[0]
        return [where(fault, fault, DONE), *mean, *covariance, *self._chained(jacobian)]

    def _rates(self) -> list[Number]:
        """How fast each of the variables changes in a flow."""
        traced, x = self.traced, self.traced.densities
        drifts = flow_drift(traced.step, traced.fluxes, traced.read)
        drift = [drifts.get(i, 0) for i in range(len(x))]
        if not (self.covariance or self.fundamental):
            return drift
        noise = flow_diffusion(traced.step, traced.fluxes, traced.read)
        jacobian = derivatives(drift, x)
        covariance = [
            self._product(jacobian, i, j) + self._product(jacobian, j, i) + noise.get((i, j), 0)
            for i, j in self.covariance
        ]
        return [*drift, *covariance, *self._chained(jacobian)]

    def through_flow(
        self, recorder: Tape, clock: Clock, accuracy: Accuracy, endless: bool
    ) -> tuple[list, list]:
        """The state's entries after Φ, and the whole state one turn of the loop later."""
        traced, x = self.traced, self.traced.densities
        rates = {
            y: rate for y, rate in zip(self.variables, self._rates(), strict=True) if rate != 0
        }
        attempt = Attempt(list(rates.values()), list(rates), list(rates), clock)
        new = dict(zip(rates, attempt.new, strict=True))
        error = dict(zip(rates, attempt.error, strict=True))

        variances = {x[i]: y for (i, j), y in self.covariance.items() if i == j}
        watched = [y for y in (*x, *variances.values()) if y in rates]
        peaks = dict(zip(watched, recorder.inputs(len(watched)), strict=True))
        most = {y: maximum(peaks[y], y) for y in watched}
        scale = {y: maximum(most[y], new[y]) + 1 / accuracy.size for y in watched}
        allowed = {y: accuracy.spread * scale[y] for y in variances.values() if y in rates}
        for y in filter(rates.__contains__, x):
            deviation = (scale.get(variances.get(y), 0) / accuracy.size) ** 0.5
            allowed[y] = accuracy.deviations * deviation + accuracy.mean * scale[y]
        for y in filter(rates.__contains__, self.fundamental.values()):
            allowed[y] = accuracy.spread * (maximum(abs(y), abs(new[y])) + 1e-3)
        accepted, new_clock = attempt.judged([error[y] / allowed[y] for y in allowed])
        new = {y: where(accepted, new[y], y) for y in rates}

        loads = recorder.inputs(len(traced.fluxes) if endless else 0)
        done, new_loads = 1 - (new_clock.now < clock.end), loads
        if endless:
            done, new_loads = traced.rest(clock.now, loads, _AT_REST)
            for i, y in enumerate(x):
                new[y] = where(done * traced.emptying(i, clock.now), 0, new.get(y, y))
        fault = traced.fault()[0]
        update = [where(fault, fault, done * DONE), *(new.get(y, y) for y in self.variables)]
        return [*clock, *peaks.values(), *loads], [*update, *new_clock, *most.values(), *new_loads]
