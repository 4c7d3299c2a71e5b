"""Gathers the channels that differ only in their compartments and in constant factors."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import sympy

from abm.limits.classes.state.formulas import evaluated, steady_values
from abm.rules.formula.symbolic import build, name_of
from abm.rules.system.channels import Channel, System
from abm.rules.system.setup import Setup

_RAMP = sympy.Rational(1, 10**6)  # its width, relative to the two sides of a comparison
# Each comparison as "less" of its operands in some order, or as the opposite of that.
_ORDERS = {
    "less": (1, True),
    "greater": (-1, True),
    "less_equal": (-1, False),
    "greater_equal": (1, False),
}


@functools.lru_cache(maxsize=16384)
def factored(system: System, rate: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """The factor that stays the same throughout, and the rest."""
    factors = sympy.Mul.make_args(rate)
    steady = [factor for factor in factors if factor.free_symbols <= system.steady]
    rest = [factor for factor in factors if factor not in steady]
    return (sympy.Mul(*steady), sympy.Mul(*rest)) if steady else (sympy.S.One, rate)


@functools.lru_cache(maxsize=4096)
def softened(system: System, rate: sympy.Expr) -> sympy.Expr:
    """With each jump at a density as a steep ramp, on which a solver can slide as runs do."""
    state = {*system.densities, *(each.symbol for each in system.totals)}
    state |= {each.symbol for each in system.means}

    def jumps(node: sympy.Expr) -> bool:
        name = name_of(node)
        read = node.args[:1] if name == "choose" else node.args if name in _ORDERS else ()
        return any(part.free_symbols & state for part in read)

    def ramp(node: sympy.Expr) -> sympy.Expr:
        if name_of(node) == "choose":
            share, then, otherwise = node.args
            some = build("choose", build("less", 0, share), then, 0)
            return share * some + (1 - share) * build(
                "choose", build("less", share, 1), otherwise, 0
            )
        order, strict = _ORDERS[name_of(node) or ""]
        low, high = node.args[::order]
        sizes = build("absolute", low) + build("absolute", high)
        rise = build("divide", high - low, sizes) / _RAMP
        less = build("choose", build("less", sizes, np.inf), build("minimum", rise, 1), 1)
        less = build("choose", build("less", low, high), less, 0)
        return less if strict else 1 - less

    return rate.replace(jumps, ramp)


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
