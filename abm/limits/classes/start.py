"""The founders by class and place, and the chance in which of them is of which class."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from abm.limits.classes.processes.outcomes import dealt
from abm.limits.classes.state.cohorts import Cohorts
from abm.limits.classes.state.dual import gather, ratio
from abm.limits.classes.state.layout import Classes
from abm.limits.classes.state.spread import Spread
from abm.rules.laws.law import Law


def start(classes: Classes, cohorts: Mapping[str, Cohorts]) -> np.ndarray:
    setup = classes.setup
    by_place = setup.densities[None] if setup.spread is None else setup.spread
    x = by_place.T[classes.compartment].astype(float)
    for i, shares in setup.ages.items():
        name, own = classes.species[i], classes.of([i])[1]
        below, held = np.append(0, np.cumsum(shares)), np.zeros(classes.extents[name][0])
        ages = np.linspace(0, setup.max_ages[i], len(below))
        found = np.diff(np.interp(cohorts[name].edges, ages, below / below[-1]))
        held[: len(found)] = found
        x[own] *= held[classes.cohort(name, own), None]
    for k, (trait, given) in enumerate(zip(setup.system.traits, setup.trait_starts, strict=True)):
        drawn = given.map(np.atleast_2d) if isinstance(given, Law) else np.atleast_2d(given)
        table = dealt(classes.axes[k], drawn, np.ones((1, 1), bool), f"the start of {trait.name}")
        chances = np.zeros((len(classes.axes[k].values), table.chances.shape[1]))
        chances[table.shifts], own = table.chances, classes.members[trait.species]
        x[own] *= chances[classes.index(k, own)]
    return x


def starting_spread(classes: Classes, x: np.ndarray) -> Spread:
    """Each founder draws its own traits. A compartment's ages are fixed, but dealt at random."""
    spread, places = Spread(classes.shape), classes.shape[1]
    spread.alone([(np.arange(len(x)), x)])

    def condition(groups: np.ndarray, held: np.ndarray, sign: float) -> None:
        """On the number in each group; with a sign of 1, take that back."""
        groups = np.unique(groups + np.zeros(x.shape, dtype=int), return_inverse=True)[1].ravel()
        columns = sparse.csr_array(gather(groups, int(groups.max()) + 1, held.ravel()))
        spread.outer(columns, ratio(sign, np.bincount(groups, held.ravel())))

    compartments = classes.compartment[:, None]
    condition(compartments * places + np.arange(places), x, -1)
    if aged := classes.system.aged:
        held, cohorts = x * np.isin(compartments, aged), np.zeros((len(x), 1), dtype=int)
        for name, members in classes.members.items():
            cohorts[members, 0] = classes.cohort(name, members)
        condition(compartments * (cohorts.max() + 1) + cohorts, held, -1)
        condition(compartments, held, 1)
    return spread
