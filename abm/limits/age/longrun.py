"""The long run of a model with continuous age, read off the totals of long solutions.

A long solution drifts in phase long before its fate is in doubt. So each grid is judged by itself,
and grids are refined until two tell the same. That tells equilibria, cycles and steady growth.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from abm.errors import RunError
from abm.limits.age.boxcar import COARSEST, BoxcarTrain, TooCostly
from abm.limits.age.equilibria import equilibria_aged
from abm.limits.age.solve import extrapolated
from abm.limits.core.forcing import one_pass
from abm.limits.core.lineages import lineages, spreading_states, without_implied
from abm.limits.core.outcome import LongRun
from abm.limits.core.trajectory import GREATEST_DENSITY, Explosion
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

_LIFESPANS = (24, 96)  # the horizons tried in turn
_LEVELS = range(1, 8)
_MOST_EFFORT = 2e8  # about two seconds; the grid after one that took more is not begun
_FEWEST_ROWS = 256
_SAME = 2e-3  # beside the most that a compartment has been
_SAME_PERIOD = 0.01  # between two grids, before extrapolation
_LEAP = 1e4  # the factor between the densities at which growth is tried


def long_run_aged(setup: Setup, horizon: float | None) -> LongRun:
    """What the limit does by model time `horizon`, or within some dozens of lifespans."""
    lifespan = max(setup.max_ages.values())
    horizons = [horizon] if horizon else [count * lifespan for count in _LIFESPANS]
    coarse: tuple[_LongSolution, LongRun] | None = None
    for level in _LEVELS:
        course = _LongSolution(setup, level, horizons[-1])
        try:
            found = _followed(course, horizons, coarse and coarse[0])
        except TooCostly:
            if coarse is None:
                raise
            return coarse[1]
        except RunError:
            # A grid that is too coarse can stray where the PDE does not.
            if coarse is not None or level > _LEVELS[1]:
                raise
            continue
        costly = course.population.effort > _MOST_EFFORT
        if coarse is not None and _alike(coarse[1], found):
            if found.period and coarse[1].period:
                period = extrapolated(np.array(coarse[1].period), np.array(found.period))
                found = replace(found, period=float(period))
            if found.kind != "unsettled" or level > _LEVELS[1]:
                break
        if costly:
            break
        coarse = course, found
    return found


def _alike(coarse: LongRun, fine: LongRun) -> bool:
    same_period = math.isclose(coarse.period or 0, fine.period or 0, rel_tol=_SAME_PERIOD)
    return (coarse.kind, coarse.survivors) == (fine.kind, fine.survivors) and same_period


class _LongSolution:
    """The densities on one grid: at even times in one flow, and once a pass under a schedule."""

    def __init__(self, setup: Setup, level: int, horizon: float) -> None:
        self.setup, self.population = setup, BoxcarTrain(setup, level, horizon)
        self.states = [self.population.densities()]
        # Rows lie on every grid, where each step finds the cohorts as the one before did.
        shortest = min(*setup.max_ages.values(), horizon)
        stride = shortest / COARSEST / 2 ** _LEVELS[0]
        while stride * _FEWEST_ROWS > horizon:
            stride /= 2
        self.gap = one_pass(setup).period or stride

    def rows(self, population: BoxcarTrain, count: int) -> Iterator[np.ndarray]:
        """Take a population through so many rows."""
        if not (legs := one_pass(self.setup).legs):
            marks = tuple((self.gap * np.arange(1, count + 1)).tolist())
            whole = Leg(0, 0.0, 0.0, marks[-1], marks, 0)
            yield from (population.densities() for _ in population.run(whole))
            return
        for _ in range(count):
            for leg in legs:
                list(population.run(leg))
            yield population.densities()

    def extend(self, until: float) -> None:
        count = max(round(until / self.gap), 4) + 1 - len(self.states)
        for state in self.rows(self.population, count) if count > 0 else ():
            self.states.append(state)
            if not state.sum() < GREATEST_DENSITY:
                raise Explosion


def _followed(
    course: _LongSolution, horizons: list[float], coarse: _LongSolution | None
) -> LongRun:
    for until in horizons:
        try:
            course.extend(until)
        except Explosion:
            return LongRun(course.setup, "unbounded", course.population.time)
        states = np.array(course.states)
        times = course.gap * np.arange(len(states))
        if _grows_for_ever(course):
            return LongRun(course.setup, "unbounded", float(times[-1]))
        sharper = states
        if coarse is not None and len(coarse.states) >= len(states):
            sharper = np.maximum(extrapolated(np.array(coarse.states[: len(states)]), states), 0)
        if (found := _judged(course.setup, times, states, sharper)).kind != "unsettled":
            break
    return found


def _grows_for_ever(course: _LongSolution) -> bool:
    """Whether some densities grow exponentially, and would do so at any greater density too.

    That spares following them all the way to the greatest density.
    """
    states, quarter = np.array(course.states), len(course.states) // 4
    with np.errstate(all="ignore"):
        gains = np.diff(np.log([part.max(axis=0) for part in np.array_split(states, 4)]), axis=0)
        growing = (gains > 10 * _SAME).all(axis=0) & (gains[-1] > 0.9 * gains[-2])
    if not growing.any():
        return False
    lifespan = max(course.setup.max_ages.values())
    count = max(min(round(lifespan / course.gap), quarter), 1)
    leeway = math.exp(gains[-1, growing].min() * count / quarter / 4)

    def after(factor: float) -> np.ndarray:
        factors = np.where(growing, factor, 1)
        return list(course.rows(course.population.scaled(factors), count))[-1] / factors

    try:
        usual, factor = after(1), 1.0
        while factor * float(states[-1, growing].sum()) < GREATEST_DENSITY:
            factor *= _LEAP
            now = after(factor)
            # Anything else that starts to gain, such as a predator, may yet check the growth.
            if np.any(np.where(growing, now * leeway < usual, now > usual * leeway)):
                return False
    except RunError:
        return False
    return True


def _judged(setup: Setup, times: np.ndarray, states: np.ndarray, sharper: np.ndarray) -> LongRun:
    """`sharper` holds the same states, more exact while they keep their phase."""
    members, late = lineages(setup), slice(len(states) * 3 // 4, None)
    peaks = np.maximum(states.max(axis=0), setup.densities)
    shares = states / np.where(peaks > 0, peaks, 1)
    found = LongRun(setup, "unsettled", float(times[-1]), states=states[late])
    present = [name for name in members if shares[late, members[name]].max() > 1e-6]
    started = [name for name in members if peaks[members[name]].any()]
    if one_pass(setup).legs:
        lag = _lag(shares[len(states) // 2 :])
        if lag == 1:
            found = replace(found, kind="equilibrium", states=sharper[-1:])
        elif lag:
            found = replace(found, kind="cycle", period=float(times[-1] - times[-1 - lag]))
    elif period := _period(times[len(states) // 2 :], shares[len(states) // 2 :]):
        found = replace(found, kind="cycle", period=period)
    else:
        for each in equilibria_aged(setup):
            invaded = any(each.invasion.get(name, 0) > 0 for name in started)
            if not invaded and _nears(sharper, each.state, peaks, each.stable):
                present = [name for name in members if each.state[members[name]].any()]
                invaders = without_implied(setup, each.invasion)
                found = replace(
                    found,
                    kind="equilibrium",
                    lyapunov=float(each.eigenvalues.real.max(initial=-np.inf)),
                    invasion={name: each.invasion[name] for name in invaders},
                    states=each.state[None],
                    reached=each,
                )
    absent = without_implied(setup, [name for name in members if name not in present])
    gone = tuple(name for name in absent if name in started)
    extinct = gone and set(present) <= spreading_states(setup).keys()
    kind = "extinction" if extinct else found.kind
    return replace(found, kind=kind, survivors=tuple(present), excluded=gone)


def _nears(states: np.ndarray, target: np.ndarray, peaks: np.ndarray, stable: bool) -> bool:
    """Whether a solution has reached an equilibrium, or is well on its way into a stable one."""
    gaps = (np.abs(states - target) / np.where(peaks > 0, peaks, 1)).max(axis=1)
    before, late = (quarter.max() for quarter in np.array_split(gaps, 4)[2:])
    return bool(late < _SAME or (stable and late < min(10 * _SAME, before / 2)))


def _lag(shares: np.ndarray, same: float = _SAME) -> int | None:
    """The least lag at which a whole sequence repeats, with no drift from end to end."""
    for lag in range(1, len(shares) // 2 + 1):
        if all(np.ptp(shares[phase::lag], axis=0).max() < same for phase in range(lag)):
            return lag
    return None


def _period(times: np.ndarray, shares: np.ndarray) -> float | None:
    """The time after which the height and the length of the swings come again."""
    values = shares[:, np.ptp(shares, axis=0).argmax()]
    level, swing = (values.min() + values.max()) / 2, np.ptp(values)
    before = np.flatnonzero((values[:-1] < level) & (values[1:] >= level))
    if swing < 10 * _SAME or len(before) < 4:
        return None
    part = (level - values[before]) / (values[before + 1] - values[before])
    crossed = times[before] + part * (times[before + 1] - times[before])
    highs, gaps = np.maximum.reduceat(values, before)[:-1], np.diff(crossed)
    lag = _lag(np.column_stack([highs / swing, gaps / gaps.mean()]), 5 * _SAME)
    return None if lag is None else float(np.mean(crossed[lag:] - crossed[:-lag]))
