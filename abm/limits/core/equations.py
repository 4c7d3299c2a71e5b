"""The equations of the limit, and of the noise around it, read off the channels of a step.

The terms are built with plain arithmetic from whatever `read` makes of a formula. So the same
code gives the SymPy equations that are shown and the traced ones that are solved.
"""

from __future__ import annotations

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import sympy

from abm.limits.core.structure import conserved  # noqa: F401
from abm.rules.system.channels import Channel, Step, System

Read = Callable[[sympy.Expr], Any]
Vector = dict[int, Any]  # by compartment; what is left out is 0
Symmetric = dict[tuple[int, int], Any]  # by pair of compartments, the lower number first


def equations(system: System, step: Step) -> tuple[sympy.Expr, ...]:
    """For each compartment: d(density)/dt in a flow, or the density after a pulse."""
    if step.flow:
        fluxes = [flux(system, channel) for channel in step.channels]
        terms = flow_drift(step, fluxes, sympy.sympify)
    else:
        terms = pulse_moments(step, system.densities, sympy.sympify)[0]
    return tuple(sympy.sympify(terms.get(i, 0)) for i in range(len(system.densities)))


def flux(system: System, channel: Channel) -> sympy.Expr:
    """How often a channel of a flow fires, for each unit of size."""
    return math.prod((system.densities[actor] for actor in channel.actors), start=channel.rate)


def flow_drift(step: Step, fluxes: Sequence[Any], read: Read) -> Vector:
    """d(density)/dt, given the flux of each channel."""
    firings = zip(fluxes, step.channels, strict=True)
    return _mixed((each, _effect(channel, read)[0]) for each, channel in firings)


def flow_diffusion(step: Step, fluxes: Sequence[Any], read: Read) -> Symmetric:
    """The covariance of densities that a flow adds in a unit of time, times the size."""
    terms = []
    for each, channel in zip(fluxes, step.channels, strict=True):
        mean, covariance = _effect(channel, read)
        terms.append((each, _mixed([(1, _outer(mean)), (1, covariance)])))
    return _mixed(terms)


def pulse_moments(
    step: Step, densities: Sequence[Any], read: Read, *, noise: bool = False
) -> tuple[Vector, Symmetric]:
    """The densities after a pulse and, with `noise`, their covariance times the size."""
    by_actors = defaultdict(list)
    for channel in step.channels:
        by_actors[channel.actors].append(channel)
    parts = [
        (density, *_descendants(i, by_actors[i,], read, noise))
        for i, density in enumerate(densities)
    ]
    parts += [(1, *_effect(channel, read)) for channel in by_actors[()]]
    return (
        _mixed((weight, mean) for weight, mean, _ in parts),
        _mixed((weight, covariance) for weight, _, covariance in parts if noise),
    )


def _descendants(
    home: int, channels: list[Channel], read: Read, noise: bool
) -> tuple[Vector, Symmetric]:
    """The mean and covariance of all that one individual leaves after a pulse, itself included.

    It works back from the last channel. Nothing is subtracted from 1, so tiny chances keep their
    digits.
    """
    mean: Vector = {home: 1}
    covariance: Symmetric = {}
    for channel in reversed(channels):
        hit, miss = read(channel.rate), read(channel.miss)
        change, of_litters = _effect(channel, read)
        if channel.settles:
            left, onward = _mixed([(1, {home: 1}), (1, change)]), miss
            contrast = _mixed([(1, left), (-1, mean)])
        else:
            left, onward, contrast = change, 1, change
        if noise:
            covariance = _mixed(
                [(hit, of_litters), (onward, covariance), (hit * miss, _outer(contrast))]
            )
        mean = _mixed([(hit, left), (onward, mean)])
    return mean, covariance


def _effect(channel: Channel, read: Read) -> tuple[Vector, Symmetric]:
    """The mean and covariance of the change in counts when a channel fires."""
    litters = channel.random_offspring
    means = [(1, {young.target: read(young.mean)}) for young in litters]
    variances = [(1, {(young.target,) * 2: read(young.law.variance)}) for young in litters]
    return _mixed([(1, channel.change), (1, _mixed(means))]), _mixed(variances)


def _mixed(terms: Iterable[tuple[Any, dict[Any, Any]]]) -> dict[Any, Any]:
    """A weighted sum of sparse vectors or matrices."""
    parts = defaultdict(list)
    for weight, entries in terms:
        for key, entry in entries.items():
            parts[key].append(weight * entry)
    total = {key: _sum(each) for key, each in parts.items()}
    return {key: entry for key, entry in total.items() if entry != 0}


def _sum(terms: list[Any]) -> Any:
    """SymPy sorts a sum anew for each term that is added, so it gets them all at once."""
    if any(isinstance(term, sympy.Expr) for term in terms):
        return sympy.Add(*terms)
    return functools.reduce(operator.add, terms, 0)


def _outer(vector: Vector) -> Symmetric:
    return {(i, j): a * b for i, a in vector.items() for j, b in vector.items() if i <= j}
