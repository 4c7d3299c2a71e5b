"""The limit at the rows of a run. Grids of ages and traits are refined until its error is small."""

from __future__ import annotations

import math
from dataclasses import fields, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from abm.errors import RunError
from abm.limits.classes.course import Course, Row
from abm.limits.classes.state.axes import Axes, steps_of
from abm.limits.classes.state.layout import check_classes
from abm.limits.classes.state.sums import Sums
from abm.limits.core.stretches import identity
from abm.limits.core.trajectory import NoLimit, Trajectory
from abm.rules.laws.law import Law
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Timeline

TOLERANCE = 1e-3  # of a grid
MOST_WORK = 90e9  # on one grid: roughly so many nanoseconds
_REFINING_WORK = 12e9  # a third or later grid is not begun if it looks like taking more
_SOLVER, _SOLVER_ON_GRID, _SOLVER_WITH_AGES = 1e-8, 1e-6, 1e-5
_FINEST, _COARSE_FAILURES = 9, 2
_USELESS = 0.25  # an error
_FOR_NOISE = 0.03  # the error of a grid that is fine enough for the noise


class Solution(NamedTuple):
    trajectory: Trajectory
    level: int  # the coarsest that will do for its noise


# A run asks for its limit, and its verdict for the limit from the rounded start: often the same.
_latest: WeakKeyDictionary[Timeline, dict[float, tuple]] = WeakKeyDictionary()


def solve(
    setup: Setup, age_bins: int = 0, rough: float = 0, mapped: tuple[int, ...] = ()
) -> Solution:
    age_bins, mapped = age_bins * bool(setup.system.aged), mapped * (setup.places is not None)
    key, kept = _identity(setup), _latest.setdefault(setup.timeline, {})
    known, bins, rows, found = kept.get(rough, (None, 0, (), None))
    if known != key or not (
        isinstance(found, NoLimit) or (age_bins in (0, bins) and {*mapped} <= {*rows})
    ):
        try:
            with np.errstate(all="ignore"):
                found = _refined(setup, age_bins, rough, mapped)
        except NoLimit as refusal:
            found = NoLimit(*refusal.args)  # without the frames, which hold all the classes
        kept[rough], rows = (key, age_bins, mapped, found), mapped
    if isinstance(found, NoLimit):
        raise NoLimit(*found.args)
    whole, at = found.trajectory, {row: k for k, row in enumerate(rows)}
    return found._replace(
        trajectory=replace(
            whole,
            states=whole.states.copy(),
            ages=whole.ages if age_bins else None,
            places=whole.places[[at[row] for row in mapped]] if mapped else None,
        )
    )


def _identity(setup: Setup) -> tuple:
    arrays = [*setup.ages.values(), setup.spread]
    for given in setup.trait_starts:
        arrays += given.arguments if isinstance(given, Law) else [given]
    if places := setup.places:
        arrays += [places.starts, places.targets, places.shares, *places.layers.values()]
    contents = [hash(np.asarray(each, dtype=float).tobytes()) for each in arrays]
    return *identity(setup), contents, {**setup.max_ages}, setup.scales


def axes_of(setup: Setup) -> Axes:
    check_classes(steps_of(setup) * len(setup.places or [0]))
    return Axes(setup)


def _refined(setup: Setup, age_bins: int, rough: float, mapped: tuple[int, ...]) -> Solution:
    axes, aged = axes_of(setup), bool(setup.system.aged)
    tolerance = _SOLVER_WITH_AGES if aged else _SOLVER_ON_GRID if axes.gridded else _SOLVER
    tolerance = max(tolerance, 1e-4 * rough)
    if not (aged or axes.gridded):
        course = Course(setup, axes, 0, tolerance, MOST_WORK)
        found = _finished(setup, _recorded(course, age_bins, mapped), None)
        return Solution(replace(found, work=course.classes.work), 0)

    grids: dict[int, Trajectory] = {}
    best, error, change, work = None, math.inf, 0.0, 0.0
    for level in range(_FINEST + 1):
        try:
            course = Course(setup, axes, level, tolerance, MOST_WORK)
            grids[level] = fine = _recorded(course, age_bins, mapped)
        except NoLimit:
            if best is None:
                raise
            break
        except RunError:
            if level >= _COARSE_FAILURES:  # a grid that is far too coarse may fail alone
                raise
            grids.clear()
            best = None
            continue
        growth, work = course.classes.work / (work or math.inf), course.classes.work
        if level - 1 in grids:
            before, best = best, _extrapolated(grids[level - 1], fine)
            earlier, change = change, _gap(setup, before or grids[level - 1], best)
            error = max(change, earlier / 16)
            dear = work * max(growth, 2) > (_REFINING_WORK if error < _USELESS else MOST_WORK / 2)
            if dear or (error <= max(TOLERANCE, rough) and (before or rough)):
                break
    assert best is not None
    if error > _USELESS:
        raise NoLimit(
            "There is no limit, as the finest grid of traits and ages that can be afforded leaves "
            f"an error of {error:.0%}. Give traits steps or narrower bounds, or use fewer places."
        )
    enough = (level for level, each in grids.items() if _gap(setup, each, best) < _FOR_NOISE)
    return Solution(replace(_finished(setup, best, error), work=work), next(enough, max(grids)))


def _recorded(course: Course, age_bins: int, mapped: tuple[int, ...]) -> Trajectory:
    """On one grid. Its moments are means and *variances*, whose error is even in the spacing."""
    sums, places, wanted = Sums(course.classes), {}, set(mapped)
    states, ages, traits, moments = [], [], [], []
    for row, now in enumerate(course.follow()):
        assert isinstance(now, Row)
        held = now.x.sum(axis=1)
        states.append(sums.compartments @ held)
        if row in wanted:
            places[row] = (sums.compartments @ now.x).T
        if age_bins:
            ages.append((sums.ages(now.cohorts, age_bins) @ held).reshape(-1, age_bins))
        if course.setup.scales:
            traits.append(sums.traits @ held)
            moments.append(sums.moments(held))
    return Trajectory(
        np.array(states),
        np.array(ages) if ages else None,
        places=np.array([places[row] for row in mapped]) if mapped else None,
        traits=np.array(traits) if traits else None,
        moments=np.array(moments) if moments else None,
    )


def _extrapolated(coarse: Trajectory, fine: Trajectory) -> Trajectory:
    """Richardson's extrapolation, which cancels the error of second order."""
    pairs = ((f.name, getattr(coarse, f.name), getattr(fine, f.name)) for f in fields(fine))
    return replace(fine, **{name: b + (b - a) / 3 for name, a, b in pairs if b is not None})


def _gap(setup: Setup, rough: Trajectory, better: Trajectory) -> float:
    """The largest relative difference in a density or a trait's sd; in a trait's mean, relative to
    its sd; or the difference in the share that lies below an edge of a trait's bins.

    A density under a hundredth of its species' peak counts as that, as does an sd under a tenth of
    its own peak. A trait counts for less while its species is that rare.
    """
    homes = np.array([held.species for held in setup.system.compartments])
    gaps, commonness = [], {}
    for name in dict.fromkeys(homes):
        old, new = rough.states[:, homes == name], better.states[:, homes == name]
        floor = 0.01 * np.abs(new).max(axis=None if name else 0)
        gaps.append(np.abs(old - new) / np.maximum(np.abs(new), floor))
        commonness[name] = np.minimum(new.sum(axis=1) / np.max(floor), 1)
    for k, (trait, scale) in enumerate(zip(setup.system.traits, setup.scales, strict=True)):
        assert rough.moments is not None and better.moments is not None
        old, new = _with_sd(rough.moments)[:, k], _with_sd(better.moments)[:, k]
        least = max(np.nanmax(new[:, 1], initial=0) / 10, 1e-4 * (scale.high - scale.low))
        weights = commonness[trait.species] / np.maximum(new[:, 1], least)
        gaps.append(np.abs(old - new) * weights[:, None])
        below = (_by_trait(setup, each.traits)[k].cumsum(axis=1) for each in (rough, better))
        old, new = (each / each[:, -1:] for each in below)
        gaps.append(np.abs(old - new) * commonness[trait.species][:, None])
    return float(max(np.nanmax(gap, initial=0) for gap in gaps))


def _by_trait(setup: Setup, traits: np.ndarray | None) -> list[np.ndarray]:
    assert traits is not None
    return np.split(traits, np.cumsum([len(scale.middles) for scale in setup.scales])[:-1], axis=1)


def _with_sd(moments: np.ndarray) -> np.ndarray:
    return np.stack([moments[..., 0], np.sqrt(np.maximum(moments[..., 1], 0))], axis=-1)


def _finished(setup: Setup, found: Trajectory, error: float | None) -> Trajectory:
    """With no density below 0, and with each table adding up to the states."""
    system, states = setup.system, np.maximum(found.states, 0)

    def fitted(parts: np.ndarray, axis: int, sums: np.ndarray) -> np.ndarray:
        whole = (parts := np.maximum(parts, 0)).sum(axis, keepdims=True)
        return parts * np.maximum(sums, 0) / np.where(whole > 0, whole, 1)

    ages, places, traits = found.ages, found.places, found.traits
    if error is not None and ages is not None:
        ages = fitted(ages, -1, states[:, system.aged, None])
    if error is not None and places is not None:
        places = fitted(places, 1, places.sum(1, keepdims=True))
    if error is not None and traits is not None:
        own = _by_trait(setup, traits)
        traits = np.hstack([fitted(each, 1, each.sum(1, keepdims=True)) for each in own])
    moments = None if found.moments is None else _with_sd(found.moments)
    return Trajectory(states, ages, error, None, places, traits, moments)
