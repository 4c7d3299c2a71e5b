"""The noise in sums over classes, against closed forms and against runs."""

import numpy as np
import pytest
from scipy.stats import poisson

import abm
from abm import Chain, Flow, Grid, Normal, Poisson, Pulse, Species, Trait, exp
from abm.engines.simulate import simulate
from abm.errors import RunError
from abm.limits.choice import limit_of
from abm.rules.system.setup import prepare
from tests.limits.classes.toys import model
from tests.statistics import LEVEL, p_variance


def test_founders_draw_their_traits_each_for_itself():
    x = Species("x", traits={"z": Trait(-4, 4, start=Normal(0, 0.5))})
    setup = prepare(model(x, [x.at_rate(1).dies()], {"x": 2}, record_every=1))
    noise = limit_of(setup).noise((0, 1), moments=True)
    alive = 2 * np.exp([0, -1])
    assert noise.totals[:, 0, 0] == pytest.approx(alive * (1 - alive / 2), rel=0.01, abs=1e-12)
    assert noise.moments[:, 0, 0, 0, 0] == pytest.approx(0.25 / alive, rel=0.05)
    assert noise.moments[:, 0, 1, 0, 1] == pytest.approx(0.125 / alive, rel=0.05)


def chain(length):
    larva = Species("larva", [Chain("s", length)])
    return prepare(model(larva, [larva.at_rate(3).advances()], {"larva": 1}, 2, record_every=1))


def test_five_hundred_states_have_their_covariance_for_little_work():
    shares = poisson.pmf(range(500), 6)
    found = limit_of(chain(500)).noise((0, 1, 2), effort=0.1).totals[-1]
    assert np.abs(found - np.diag(shares) + np.outer(shares, shares)).max() < 1e-3


def test_five_thousand_states_have_their_limit_but_not_their_covariance():
    limit = limit_of(chain(5000))
    assert np.abs(limit.solve().states[-1] - poisson.pmf(range(5000), 6)).max() < 1e-8
    with pytest.raises(RunError, match="not followed"):
        limit.covariance()


@pytest.mark.slow
def test_the_variances_are_those_of_runs_and_a_third_more_would_be_seen():
    land = Grid(3, edges="open")
    x = Species("x", max_age=2, traits={"z": Trait(-2, 2, step=0.5, start=Normal(0, 0.6))})
    blend = Normal((x.z + x.partner_z) / 2, 0.5)
    day = [
        x.at_rate(x.age * (1 + land.x) / 3).dies(),
        x.at_rate(1).leaves(abm.NegativeBinomial(1.5, 1), nearby=True, z=Normal(x.z, 0.3)),
        x.meets(x, rate=0.3 * exp(-((x.z - x.partner_z) ** 2)), nearby=True).eats(),
    ]
    night = [
        x.chance(0.5).disperses(towards=exp(x.z * land.x)),
        x.chance(0.4).leaves(Poisson(1), mate=x, z=blend).sets(z=x.z + 0.5),
        x.chance(0.3).disperses(),
    ]
    setup = prepare(
        model(x, [Flow("day", day, length=0.7), Pulse("night", night)], {"x": 1}, 1.4, space=land)
    )
    last, size = len(setup.timeline.times) - 1, 400
    wanted = {"traits": True, "moments": True, "age_bins": 2, "effort": 3}
    noise = limit_of(setup).noise((last,), blocks=np.arange(3), **wanted)
    runs = simulate(
        setup, "exact", size=size, seed=1, replicates=range(3000), age_bins=2, mapped=(last,)
    )
    pairs = [
        (runs.counts[:, -1], noise.totals * size),
        (runs.places[:, -1], noise.blocks * size),
        (runs.traits[:, -1], noise.traits * size),
        (runs.ages[:, -1], noise.ages * size),
        (runs.moments[:, -1], noise.moments / size),
    ]
    for sample, covariance in pairs:
        columns = sample.reshape(len(sample), -1).T
        variances = covariance.reshape(len(columns), -1).diagonal()
        for column, variance in zip(columns, variances, strict=True):
            assert p_variance(column, 4 / 3 * variance) < LEVEL < p_variance(column, variance)
