"""The fate of the limit in the long run, in figures and in a sentence."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from abm.limits.core.equilibrium import Equilibrium
from abm.limits.core.forcing import one_pass
from abm.rules.system.setup import Setup

_BROOD = re.compile(r"(.+)\.brood(\d+)")


@dataclass(frozen=True, eq=False)
class LongRun:
    """Times are in the model's unit, and exponents per that unit. Names are those of columns."""

    setup: Setup
    # "equilibrium", "cycle", "quasiperiodic", "chaos", "turnover", "extinction", "unbounded" or
    # "unsettled"
    kind: str
    time: float  # how far the limit was followed
    _: KW_ONLY
    period: float | None = None  # of a cycle
    lyapunov: float | None = None  # the largest, among the lineages that it started with
    unstable: bool = False  # whether it stays only because nothing disturbs it
    generation: float | None = None  # the time after which every brood is back in place
    survivors: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()  # there at the start, and now gone or going
    returning: tuple[str, ...] = ()  # very rare at the end, but on the way back
    invasion: Mapping[str, float] = field(default_factory=dict)  # of each that is no survivor
    deepest: float | None = None  # in a turnover, the least log₁₀ density that one came back from
    states: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # on the attractor
    reached: Equilibrium | None = None  # where it comes to rest, if in one state
    obstacle: str = ""  # why no long run was sought, as a clause
    averaged: bool = False  # whether a random environment was held at its mean

    def among(self, equilibria: Sequence[Equilibrium]) -> list[Equilibrium]:
        """Some equilibria, led by the one that is reached if they lack it, as on a line of them."""
        if self.reached is None:
            return list(equilibria)
        state, homes = self.reached.state, [each.species for each in self.setup.system.compartments]
        close = 1e-4 * (np.equal.outer(homes, homes) @ state) + 1e-9 * state.max()
        known = any(np.all(np.abs(each.state - state) <= close) for each in equilibria)
        return [self.reached] * (not known) + list(equilibria)

    @property
    def sentence(self) -> str:
        if self.obstacle:
            return f"There is no answer for the long run, as {self.obstacle}."
        parts = [self._course()]
        if self.averaged:
            parts[0] = f"With the environment at its mean, t{parts[0][1:]}"
        if self.unstable:
            parts.append("It is unstable: the least disturbance would lead away from it.")
        if self.kind == "turnover" and self.survivors and self.invasion:
            parts.append(f"After {self._span(self.time)} it holds {_listed(self.survivors)}.")
        elif self.excluded and self.kind not in ("extinction", "turnover"):
            verb = "is declining" if self.kind == "unsettled" else "is excluded"
            parts.append(_stated(self.excluded, verb, verb.replace("is", "are", 1)))
        if self.returning:
            parts.append(
                _stated(
                    self.returning, "is rare, but on the way back", "are rare, but on the way back"
                )
            )
        known = (*self.excluded, *self.returning)
        if invaders := [n for n, rate in self.invasion.items() if rate > 0 and n not in known]:
            parts.append(
                _stated(invaders, "is absent, but could invade", "are absent, but could invade")
            )
        return " ".join(parts)

    def _span(self, time: float) -> str:
        number = f"{time:,.0f}" if 1e4 <= time < 1e9 else f"{time:.5g}"
        return f"{number} {self.setup.model.time_unit or 'units of time'}"

    def _course(self) -> str:
        match self.kind:
            case "equilibrium" if len(self.states) > 1 and self.generation:
                return (
                    "The limit settles at an equilibrium in which each generation of "
                    f"{self._span(self.generation)} repeats the last."
                )
            case "equilibrium" if (world := one_pass(self.setup)).forced and world.period:
                return (
                    "The limit settles into step with its inputs, and repeats itself every "
                    f"{self._span(world.period)}."
                )
            case "equilibrium":
                return "The limit settles at an equilibrium."
            case "cycle" if self.period:
                length = self._span(self.period)
                if self.generation:
                    length += f", or {self.period / self.generation:.0f} generations"
                return f"The limit settles on a cycle with a period of {length}."
            case "quasiperiodic":
                return "The limit swings for good without repeating itself, but is not chaotic."
            case "chaos" if self.lyapunov:
                doubling = float(f"{math.log(2) / self.lyapunov:.2g}")
                return (
                    f"The limit is chaotic: its Lyapunov exponent is {self.lyapunov:.2g}, so a "
                    f"small difference doubles in about {self._span(doubling)}."
                )
            case "turnover":
                return (
                    "The limit keeps changing its survivors: they come back from densities as low "
                    f"as 1e{self.deepest:.0f}, which no finite population could."
                )
            case "extinction":
                return (
                    f"The limit ends in extinction. {_stated(self.excluded, 'dies out', 'die out')}"
                )
            case "unbounded":
                return "The limit grows without bound."
        return f"The limit has not settled after {self._span(self.time)}."


def _joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _listed(names: Sequence[str]) -> str:
    """Such as: broods 1, 2 and 4 of 'prey' and 'predator'."""
    broods: dict[str, list[str]] = defaultdict(list)
    for name in names:
        species, brood = match.groups() if (match := _BROOD.fullmatch(name)) else (name, "")
        broods[species] += [brood] if brood else []
    plain = [f"'{species}'" for species, numbers in broods.items() if not numbers]
    cyclic = [
        f"brood{'s' * (len(numbers) > 1)} {_joined(numbers)} of '{species}'"
        for species, numbers in broods.items()
        if numbers
    ]
    return _joined(plain + cyclic)


def _stated(names: Sequence[str], singular: str, plural: str) -> str:
    subject = _listed(names)
    return f"{subject[0].upper()}{subject[1:]} {plural if len(names) > 1 else singular}."
