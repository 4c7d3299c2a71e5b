"""The long run of a model with continuous age, read off the totals of a long solution.

The PDE is solved only roughly, so this tells equilibria and cycles, and calls all else unsettled.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from abm.limits.age.equilibria import equilibria_aged
from abm.limits.age.solve import solve_aged
from abm.limits.dynamics.outcome import LongRun
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import build_timeline

_LIFESPANS = (24, 96)  # the horizons tried in turn
_ROWS_IN_A_LIFESPAN, _FEWEST_ROWS = 16, 256
_SAME = 2e-3  # beside the most that a compartment has been


def long_run_aged(setup: Setup, horizon: float | None) -> LongRun:
    lifespan = max(setup.max_ages.values())
    for until in [horizon] if horizon else [count * lifespan for count in _LIFESPANS]:
        found = _judged(setup, *_solution(setup, until))
        if found.kind != "unsettled":
            break
    return found


def _solution(setup: Setup, until: float) -> tuple[np.ndarray, np.ndarray]:
    """Times and densities: at even times in one flow, and once a pass under a schedule."""
    model, period, one_pass = setup.model, setup.timeline.period, setup.timeline.one_pass
    every: float | None = min(
        max(setup.max_ages.values()) / _ROWS_IN_A_LIFESPAN, until / _FEWEST_ROWS
    )
    rows = slice(None)
    if period:
        recorded = [model.steps[step].record for step, _ in one_pass]
        ends = np.cumsum([length for _, length in one_pass])
        until = (max(round(until / period), 4) - 1 + ends[recorded][-1] / ends[-1]) * period
        every, rows = None, slice(sum(recorded), None, sum(recorded))
    timeline = build_timeline(model, setup.system, setup.parameters, until, every)
    solution = solve_aged(replace(setup, timeline=timeline), tolerance=_SAME)
    return timeline.times[rows], solution.states[rows]


def _judged(setup: Setup, times: np.ndarray, states: np.ndarray) -> LongRun:
    groups, late = setup.system.groups, slice(len(states) * 3 // 4, None)
    peaks = np.maximum(states.max(axis=0), setup.densities)
    shares = states / np.where(peaks > 0, peaks, 1)
    names = [species.name for species in setup.model.species]
    found = LongRun(setup, "unsettled", float(times[-1]), states=states[late])
    present = [name for name in names if shares[late, groups[name]].max() > 1e-6]
    started = [name for name in names if peaks[list(groups[name])].any()]
    if not setup.model.continuous:
        lag = _lag(shares[len(states) // 2 :])
        if lag == 1:
            found = replace(found, kind="equilibrium", states=states[-1:])
        elif lag:
            found = replace(found, kind="cycle", period=float(times[-1] - times[-1 - lag]))
    elif period := _period(times[late], shares[late]):
        found = replace(found, kind="cycle", period=period)
    else:
        for each in equilibria_aged(setup):
            invaded = any(each.invasion.get(name, 0) > 0 for name in started)
            if not invaded and _nears(states, each.state, peaks, each.stable):
                present = [name for name in names if each.state[list(groups[name])].any()]
                found = replace(
                    found,
                    kind="equilibrium",
                    lyapunov=float(each.eigenvalues.real.max(initial=-np.inf)),
                    invasion=dict(each.invasion),
                    states=each.state[None],
                )
    gone = tuple(name for name in started if name not in present)
    kind = "extinction" if gone and not present else found.kind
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
