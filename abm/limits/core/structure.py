"""What the channels of a system can change, what they read, and what they conserve."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy

from abm.rules.system.channels import Channel, System


def _channels(system: System, steps: Iterable[int]) -> list[Channel]:
    return [channel for step in set(steps) for channel in system.steps[step].channels]


def _directions(channels: list[Channel]) -> list[dict[int, int]]:
    """Changes in counts that span all that these channels can do."""
    litters = [litter for channel in channels for litter in channel.random_offspring]
    return [channel.change for channel in channels] + [{litter.target: 1} for litter in litters]


def moving(system: System, steps: Iterable[int]) -> tuple[int, ...]:
    """The compartments that some steps can change."""
    return tuple(sorted({i for change in _directions(_channels(system, steps)) for i in change}))


def involved(system: System, steps: frozenset[int]) -> tuple[int, ...]:
    """The compartments that some steps can change, and all others that their outcome depends on."""
    channels = _channels(system, steps)
    formulas = {formula for channel in channels for formula in channel.formulas}
    symbols = set().union(*(formula.free_symbols for formula in formulas))
    named = {i for i, density in enumerate(system.densities) if density in symbols}
    return tuple(sorted(named.union(moving(system, steps), *(each.actors for each in channels))))


def closed_groups(system: System, step: int) -> list[tuple[int, ...]]:
    """Groups of compartments among which a step moves individuals, and never adds or takes any."""
    channels, groups = _channels(system, [step]), {i: {i} for i in moving(system, [step])}
    for channel in channels:
        for actor, fate in zip(channel.actors, channel.fates, strict=True):
            if actor in groups and fate in groups:
                joined = groups[actor] | groups[fate]
                groups |= dict.fromkeys(joined, joined)
    directions = _directions(channels)
    return [
        group
        for group in sorted({tuple(sorted(group)) for group in groups.values()})
        if not any(sum(k for i, k in change.items() if i in group) for change in directions)
    ]


def independent_parts(system: System, step: int) -> list[tuple[set[int], set[int]]]:
    """The compartments and channels of each part of a step that cannot affect the others.

    Compartments that the step only fills, or only reads, are in no part.
    """
    channels, places = _channels(system, [step]), {x: i for i, x in enumerate(system.densities)}
    inputs = [
        {*each.actors, *(places.get(x) for formula in each.formulas for x in formula.free_symbols)}
        for each in channels
    ]
    linking = set(moving(system, [step])) & set().union(*inputs)
    parts: list[tuple[set[int], set[int]]] = []
    for k, channel in enumerate(channels):
        touched, members = linking & inputs[k].union(*_directions([channel])), {k}
        for part in [part for part in parts if part[0] & touched]:
            parts.remove(part)
            touched, members = touched | part[0], members | part[1]
        parts.append((touched, members))
    return [part for part in parts if part[0]]


def conserved(system: System, parameters: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal rows that span the weighted sums of densities which never change.

    A rule that the `parameters` switch off, such as a death with chance 0, changes nothing.
    """
    numbers = () if parameters is None else map(sympy.Float, parameters)
    values = {p: x for p, x in zip(system.parameters, numbers, strict=False) if p in system.steady}
    gram = np.zeros((len(system.compartments),) * 2)
    for channel in _channels(system, range(len(system.steps))):
        if channel.rate.xreplace(values).is_zero:
            continue
        litters = channel.random_offspring
        born = [{each.target: 1} for each in litters if not each.mean.xreplace(values).is_zero]
        for direction in (channel.change, *born):
            places, change = list(direction), np.array(list(direction.values()), dtype=float)
            gram[np.ix_(places, places)] += np.outer(change, change) / max(change @ change, 1)
    strengths, vectors = np.linalg.eigh(gram)
    return np.where(np.abs(vectors) < 1e-12, 0, vectors)[:, strengths < 1e-12].T
