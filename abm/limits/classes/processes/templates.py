"""Gathers the channels that differ only in their compartments and in constant factors."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import sympy

from abm.limits.classes.state.formulas import evaluated, steady_values
from abm.rules.system.channels import Channel, System
from abm.rules.system.setup import Setup


@functools.lru_cache(maxsize=16384)
def factored(system: System, rate: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """The factor that stays the same throughout, and the rest."""
    factors = sympy.Mul.make_args(rate)
    steady = [factor for factor in factors if factor.free_symbols <= system.steady]
    rest = [factor for factor in factors if factor not in steady]
    return (sympy.Mul(*steady), sympy.Mul(*rest)) if steady else (sympy.S.One, rate)


def constants(setup: Setup, formulas: Sequence[sympy.Expr]) -> np.ndarray:
    known = steady_values(setup)
    values = {formula: evaluated(formula, known) for formula in set(formulas)}
    return np.array([values[formula] for formula in formulas], dtype=float)


def is_constant(system: System, formula: sympy.Expr) -> bool:
    return factored(system, formula)[1] == 1


def _form(system: System, channel: Channel) -> Hashable:
    held = system.compartments
    if channel.miss is None:
        rate = factored(system, channel.rate)[1]
    else:
        rate = None if is_constant(system, channel.rate) else channel.rate
    litters = tuple(
        (held[young.target].species, young.law, young.traits, young.nearby, young.mates)
        for young in channel.offspring
    )
    fates = tuple(
        (held[actor].species, fate is None, fate == actor)
        for actor, fate in zip(channel.actors, channel.fates, strict=True)
    )
    return rate, fates, litters, channel.sets, channel.towards, channel.nearby


@functools.lru_cache(maxsize=256)
def alike(system: System, step: int, oldest: bool = False) -> list[list[Channel]]:
    """The channels of a flow, in groups of one form."""
    groups = defaultdict(list)
    for channel in system.steps[step].oldest if oldest else system.steps[step].channels:
        groups[_form(system, channel)].append(channel)
    return list(groups.values())


@functools.lru_cache(maxsize=256)
def turns(system: System, step: int) -> list[tuple[list[int], list[list[Channel]]]]:
    """Compartments that take the same forms in a pulse, beside their channels by form, in order."""
    own: dict[int, list[Channel]] = {i: [] for i in range(len(system.compartments))}
    for channel in system.steps[step].channels:
        if channel.actors:
            own[channel.actors[0]].append(channel)
    groups = defaultdict(list)
    for i, channels in own.items():
        groups[tuple(_form(system, channel) for channel in channels)].append(i)
    return [
        (members, list(map(list, zip(*(own[i] for i in members), strict=True))))
        for members in groups.values()
    ]
