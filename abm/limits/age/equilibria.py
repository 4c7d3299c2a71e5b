"""The equilibria of an age PDE, and the leading roots of its characteristic equation."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import null_space

from abm.errors import RunError
from abm.limits.age.boxcar import BoxcarTrain
from abm.limits.age.elements import Elements
from abm.limits.age.stepping import linearised
from abm.limits.core.equilibrium import Equilibrium
from abm.limits.core.lineages import lineages
from abm.rules.system.setup import Setup
from abm.rules.system.timeline import Leg

_ROOTS = 6
_BINS = 2000
_MOST_UNKNOWNS = 400  # a grid with more is not refined again
_LIFESPANS = 16  # of the rough run that gives first guesses
_GUESS_EFFORT = 2e7  # or less, once it has taken this much
_FLEETING = -10  # a root times the lifespan; those of the grid alone lie further left


@dataclass(frozen=True, eq=False)
class AgedEquilibrium(Equilibrium):
    """It has no eigenvalues if every disturbance ages out in a finite time."""

    invasion: Mapping[str, float]  # the growth rate when rare, of each absent lineage
    ages: Mapping[int, np.ndarray]  # shares in equal bins, for each aged compartment present


@lru_cache(maxsize=2)  # the long run asks for them too
def equilibria_aged(setup: Setup) -> list[AgedEquilibrium]:
    """Those found from the start and the run, with and without each species; fullest first.

    Sums that the rules conserve keep their starting values, and give no root.
    """
    elements = Elements(setup, 8)
    found: list[AgedEquilibrium] = []
    seen: list[np.ndarray] = []
    with np.errstate(all="ignore"):
        conserved = _conserved(setup, elements)
        for densities, histograms in _guesses(setup, conserved):
            y = _newton(elements, elements.from_histograms(densities, histograms))
            if y is None:
                continue
            state = elements.densities(y)
            if not any(np.allclose(state, other, rtol=1e-5, atol=0) for other in seen):
                seen.append(state)
                found += _refined(setup, conserved, elements, y)
    return sorted(found, key=lambda each: (-np.count_nonzero(each.state), not each.stable))


def _conserved(setup: Setup, elements: Elements) -> np.ndarray:
    """The sums of densities that change at none of a wide spread of states, as rows."""
    rng, n = np.random.default_rng(0), len(setup.densities)
    levels = 10 ** rng.uniform(-2, 2, (n, 20 * n)) * (setup.densities.max() or 1)
    states = rng.random((len(elements.owners), 20 * n))
    states *= (levels / elements.densities(states))[elements.owners]
    states[:, 0] = 0  # the only column whose formulas are held to their range
    changes = elements.densities(elements.drift(states))
    changes = np.nan_to_num(changes, posinf=0, neginf=0)
    _, sizes, rows = np.linalg.svd((changes / (levels.sum(0) + np.abs(changes).max(0))).T)
    return rows[sizes < 1e-9]


def _starts(setup: Setup) -> Iterator[np.ndarray]:
    """The starting densities, and the same without some species or one state."""
    species = [list(setup.system.groups[each.name]) for each in setup.model.species]
    for count in sorted({0, 1, 2, len(species) - 1, len(species)}):
        for absent in itertools.combinations(species, count):
            gone = [c for group in absent for c in group]
            yield np.where(np.isin(np.arange(len(setup.densities)), gone), 0, setup.densities)
    for group in species:
        for c in group:
            others = setup.densities[group].sum() - setup.densities[c]
            if setup.densities[c] > 0 and others > 0:
                densities = setup.densities.copy()
                densities[group] *= 1 + densities[c] / others
                densities[c] = 0
                yield densities


def _guesses(setup: Setup, conserved: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Densities and histograms from a rough run: its end, its late mean, and an early state."""
    lifespan = min(max(setup.max_ages.values()), 10 * setup.timeline.times[-1])
    for densities in _starts(setup):
        if np.allclose(conserved @ (densities - setup.densities), 0):
            population = BoxcarTrain(replace(setup, densities=densities), 0, lifespan)
            marks = lifespan * np.arange(1, 4 * _LIFESPANS + 1) / 4
            path = [(densities, population.histograms(20))]
            with contextlib.suppress(RunError):
                for _ in population.run(Leg(0, 0.0, 0.0, marks[-1], tuple(marks), 0)):
                    path.append((population.densities(), population.histograms(20)))
                    if population.effort > _GUESS_EFFORT:
                        break
            late = path[len(path) // 2 :]
            yield path[-1]
            yield np.mean([x for x, _ in late], axis=0), np.mean([a for _, a in late], axis=0)
            yield path[min(4, len(path) - 1)]


def _newton(elements: Elements, y: np.ndarray) -> np.ndarray | None:
    """Implicit Euler steps that lengthen into Newton's, and so keep what the rules conserve."""
    lifespan = max(grid.edges[-1] for grid in elements.grids if len(grid.edges))
    largest = np.zeros(len(elements.starts))
    for turn in range(80):
        densities = elements.densities(y)
        largest = np.maximum(largest, np.minimum(densities, 1))
        y = np.where((densities > 1e-11 * largest)[elements.owners], y, 0)
        densities = elements.densities(y)
        try:
            drift, jacobian = linearised(elements.drift, y[:, None], elements.starts)
            live = (densities + elements.densities(np.abs(drift[:, 0])) != 0)[elements.owners]
            damping = np.eye(live.sum()) / (lifespan * min(10.0 ** (turn + 1), 1e6))
            step = np.zeros(len(y))
            step[live] = np.linalg.solve(damping - jacobian[np.ix_(live, live)], drift[live, 0])
        except (RunError, np.linalg.LinAlgError):
            return None
        if not np.isfinite(step).all():
            return None
        if turn > 4 and np.all(elements.densities(np.abs(step)) <= 1e-8 * densities):
            return y + step
        falls = -elements.densities(step)
        y = y + step / (falls / densities)[densities > 0].max(initial=1)
    return None


def _spectra(
    setup: Setup, conserved: np.ndarray, elements: Elements, y: np.ndarray
) -> dict[str, np.ndarray]:
    """The eigenvalues of the whole, under "", and of each absent lineage with its descendants."""
    _, jacobian = linearised(elements.drift, y[:, None], elements.starts)
    free = null_space(conserved[:, elements.owners]) if len(conserved) else np.eye(len(y))
    blocks = {"": free.T @ jacobian @ free}
    empty, starts = elements.densities(np.abs(y)) == 0, elements.starts
    feeds = np.add.reduceat(np.add.reduceat(np.abs(jacobian), starts), starts, axis=1) > 0
    for name, members in lineages(setup).items():
        if empty[members].all():
            for _ in empty:  # its descendants count too, as the eggs of a fly do
                members = members | (feeds @ members & empty)
            rows = members[elements.owners]
            blocks[name] = jacobian[np.ix_(rows, rows)]
    spectra = {name: np.linalg.eigvals(block).astype(complex) for name, block in blocks.items()}
    return {name: roots[np.lexsort((-roots.imag, -roots.real))] for name, roots in spectra.items()}


def _shared(fine: np.ndarray, coarse: np.ndarray, lifespan: float) -> np.ndarray:
    """Which roots two grids agree on."""
    gaps = np.abs(fine[:, None] - coarse).min(1, initial=np.inf)
    return gaps < 1e-4 * (np.abs(fine) + 1 / lifespan)


def _refined(
    setup: Setup, conserved: np.ndarray, coarse: Elements, rough: np.ndarray
) -> list[AgedEquilibrium]:
    """The equilibrium on ever finer grids, until it and its leading roots stay put; or none."""
    lifespan, before = max(setup.max_ages.values()), _spectra(setup, conserved, coarse, rough)
    for number in (16, 32, 64, 128):
        fine = Elements(setup, number)
        if (found := _newton(fine, fine.from_coarser(coarse, rough))) is None:
            return []
        y, state = found, fine.densities(found)
        spectra, roots = _spectra(setup, conserved, fine, y), {}
        steady = np.allclose(state, coarse.densities(rough), rtol=1e-5, atol=0)
        for name, each in spectra.items():
            kept = _shared(each, before.get(name, each), lifespan)
            if len(each) and not kept[0] and each[0].real * lifespan > _FLEETING:
                steady, kept[0] = False, True
            roots[name] = each[kept]
        if steady or len(y) > _MOST_UNKNOWNS:
            break
        coarse, rough, before = fine, y, spectra
    leading = roots.pop("")
    leading = leading[: _ROOTS + int(np.sign(leading[:_ROOTS].imag).sum() > 0)]  # whole pairs
    ages = {}
    for c, max_age in setup.max_ages.items():
        if state[c] > 0:
            shares = np.maximum(
                fine.profile(y, c, (np.arange(_BINS) + 0.5) * max_age / _BINS), 1e-300
            )
            ages[c] = shares / shares.sum()
    invasion = {name: float(each.real.max(initial=-np.inf)) for name, each in roots.items()}
    return [AgedEquilibrium(state, leading, True, invasion, ages)]
