"""Starting ages "at equilibrium"."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from abm.errors import InputError, RunError
from abm.limits.age.boxcar import BoxcarTrain
from abm.limits.age.equilibria import equilibria_aged
from abm.limits.core.forcing import one_pass, recurring
from abm.rules.system.setup import Setup
from abm.rules.system.start import AGE_BINS
from abm.rules.system.timeline import Leg

_LEVEL = 3
_SETTLED = 1e-5  # the mean change in the cumulative distribution that a lifespan may bring
_MOST_EFFORT = 1e9


def with_equilibrium_ages(setup: Setup, species: Iterable[str]) -> Setup:
    """The same densities, with these species' ages as they are at the limit's equilibrium.

    Where no equilibrium holds them, as in steady growth, it is the distribution that their ages
    settle to. Under a schedule, that is the one at the start of a pass. Environments are at
    their means, and inputs that do not repeat are held as they are at time 0.
    """
    groups = {name: list(setup.system.groups[name]) for name in species}
    groups = {name: group for name, group in groups.items() if setup.densities[group].any()}
    if not groups:
        return setup
    if setup.system.templated:
        raise InputError(
            f"The ages of {', '.join(groups)} cannot start at 'equilibrium' in a model with "
            "places, traits, mates or very many states. Give them as a formula of age, such as "
            "'exp(-age)', or as a list of shares."
        )
    usual = recurring(setup)
    held = _at_equilibrium(usual, groups) or _settled(usual, groups)
    ages = dict(setup.ages)
    for group in groups.values():
        whole = np.sum([held[c] for c in group if c in held], axis=0)
        for c in group:
            own = held[c] if c in held and held[c].any() else whole
            ages[c] = own / own.sum()
    return replace(setup, ages=ages)


def _at_equilibrium(setup: Setup, groups: Mapping[str, list[int]]) -> dict[int, np.ndarray]:
    for found in (
        equilibria_aged(setup) if setup.model.continuous and not one_pass(setup).legs else []
    ):
        if all(found.state[group].any() for group in groups.values()):
            return {c: found.state[c] * shares for c, shares in found.ages.items()}
    return {}


def _settled(setup: Setup, groups: Mapping[str, list[int]]) -> dict[int, np.ndarray]:
    lifespan, timeline = max(setup.max_ages.values()), setup.timeline
    # A lone flow is looked at after an odd share of a lifespan, which no cycle in it will match.
    period = one_pass(setup).period or timeline.period or 0.7125 * lifespan
    still = [Leg(step, 0, 0, length, (), 0) for step, length in timeline.one_pass or [(0, period)]]
    population = BoxcarTrain(setup, _LEVEL, lifespan)
    before, reason = np.zeros(1), "they never settle"
    while population.effort < _MOST_EFFORT:
        try:
            for leg in one_pass(setup).legs or still:
                list(population.run(leg))
        except RunError as error:
            reason = f"the limit fails first ({error})"
            break
        # An exact age is rounded up, so that those due to die before a pulse still do.
        histograms = population.histograms(AGE_BINS, older=True)
        held = dict(zip(setup.system.aged, histograms, strict=True))
        totals = population.densities()
        if not all(totals[group].any() for group in groups.values()):
            reason = "the species dies out"
            break
        shares = np.cumsum([held[c] / totals[g].sum() for g in groups.values() for c in g], axis=1)
        if np.abs(shares - before).mean() < _SETTLED * min(period / lifespan, 1):
            return held
        before = shares
    raise InputError(
        f"The ages of {' and '.join(groups)} cannot start at equilibrium: with these settings "
        f"{reason}. Give 'even', a list of weights or a formula in age."
    )
