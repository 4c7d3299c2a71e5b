"""Continuous age with places or traits."""

import math

import numpy as np
import pytest

import abm
from abm import Flow, Grid, Poisson, Pulse, Species, Trait, where
from abm.limits.choice import limit_of
from abm.rules.system.setup import prepare
from tests.limits.classes.toys import every_row, model, solved

x = Species("x", max_age=3)
DEATHS = x.at_rate(0.1 * x.age + 0.3 * x.total(where(x.age > 0.7, 1, 0.2))).dies()
BIRTHS = x.at_rate(where(x.age > 1.13, 1.5, 0)).leaves(1)
SPAWNING = Pulse("spawning", [x.chance(where(x.age >= 2, 1, 0.2)).leaves(Poisson(2))])
LIVES = {
    "a threshold": ([DEATHS, BIRTHS], None),
    "young founders": ([DEATHS, BIRTHS], {"x": "age < 0.43"}),
    "a legacy": ([DEATHS, x.at_max_age().leaves(Poisson(4))], None),
    "pulses": ([Flow("year", [DEATHS], length=1), SPAWNING], None),
    "both": ([Flow("year", [DEATHS, x.at_max_age().leaves(1)], length=0.7), SPAWNING], None),
    "cannibals": ([BIRTHS, x.meets(x, rate=x.age / (1 + x.partner_age)).eats()], None),
}


def limits(name):
    """In one place, and well mixed."""
    rules, ages = LIVES[name]
    models = (model(x, rules, {"x": 1}, 7, space=space) for space in (Grid(1), None))
    return [limit_of(prepare(each, ages=ages)) for each in models]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "pulses" else pytest.mark.slow) for n in LIVES]
)
def test_one_place_has_the_well_mixed_limit_within_the_stated_error(name):
    found, mixed = (limit.solve(age_bins=6) for limit in limits(name))
    assert found.error <= 1e-3
    assert found.states == pytest.approx(mixed.states, rel=found.error + mixed.error)
    assert found.ages == pytest.approx(mixed.ages, abs=0.005 * mixed.ages.max())


@pytest.mark.slow
@pytest.mark.parametrize("name", LIVES)
def test_one_place_has_the_well_mixed_noise(name):
    placed, mixed = limits(name)
    found, expected = placed.noise(every_row(placed.setup)).totals, mixed.covariance()
    stated = placed.variance_error + mixed.variance_error
    assert found[1:] == pytest.approx(expected[1:], rel=stated)


def test_walkers_spread_and_grow_with_their_age():
    """In the end all are newcomers, of ages spread evenly, who have stepped and grown since."""
    land, y = Grid(15), Species("y", max_age=1, traits={"size": Trait(0, 12, step=1, start=0)})
    rules = [y.arrives(land.x == 7), y.at_rate(1).disperses(), y.at_rate(2).sets(size=y.size + 1)]
    found = solved(y, rules, {"y": 0}, 1.5, space=land, record_every=1.5, age_bins=4)
    assert found.ages[-1] == pytest.approx(0.25, rel=1e-3)
    assert found.places[-1, :, 0] @ (np.arange(15) - 7) ** 2 == pytest.approx(0.5, rel=1e-3)
    assert found.moments[-1, 0] == pytest.approx([1, math.sqrt(4 / 3)], rel=1e-3)


def test_ages_at_equilibrium_are_refused_by_name():
    with pytest.raises(abm.InputError, match="'equilibrium' in a model with places"):
        abm.limit(model(x, [DEATHS, BIRTHS], {"x": 1}, space=Grid(2)), ages={"x": "equilibrium"})
