import numpy as np
import pytest

from abm import Flow, Model, Poisson, Pulse, Repeat, Species
from abm.limits.age.noise import covariance_aged
from abm.limits.noise import covariance
from abm.rules.system.setup import prepare
from tests.limits.age import examples
from tests.limits.age.examples import one_flow


def test_arrivals_are_poisson_and_founders_binomial():
    setup = prepare(examples.visitors)
    variance = examples.visitor_moments(setup)[1]
    assert covariance_aged(setup)[:, 0, 0] == pytest.approx(variance, rel=0.02)


def test_founders_who_only_age_hold_no_noise():
    setup = prepare(examples.visitors, {"young": 0, "old": 0, "arrival": 0})
    assert np.abs(covariance_aged(setup)).max() < 1e-12


def test_poisson_offspring_at_the_greatest_age_make_a_compound_poisson():
    setup = prepare(examples.metamorphosis)
    t = setup.timeline.times
    parents = np.exp(-0.7) * np.clip(t - 0.7, 0, np.pi / 2)
    found = covariance_aged(setup)
    assert found[:, 1, 1] == pytest.approx(parents * (2 + 2**2), rel=0.03, abs=0.03)
    assert found[:, 0, 1] == pytest.approx(0, abs=0.02)


def scheduled(max_age):
    deer, wolf = Species("deer", ["well", "ill"], max_age=max_age), Species("wolf")
    summer = [
        deer.well.meets(deer.ill, 0.7).becomes(deer.ill),
        deer.meets(deer, 0.2).leaves(Poisson(1.5)),
        wolf.meets(deer.ill, 0.5).eats().leaves(2),
        wolf.at_rate(wolf.density).dies(),
        deer.arrives(0.3, 3),
    ]
    winter = [
        deer.chance(0.5).leaves(Poisson(2 / (1 + deer.density))),
        deer.ill.chance(0.4).becomes(deer.well).leaves(1),
        deer.chance(wolf.density / (1 + wolf.density)).dies(),
        deer.each.leaves(1, of=wolf),
        wolf.immigrates(0.2),
    ]
    return Model(
        "deer",
        species=[deer, wolf],
        schedule=[Flow("summer", summer, length=0.5), Pulse("winter", winter)],
        initial={"deer.well": 2, "deer.ill": 1, "wolf": 0.5},
        until=1,
    )


def test_where_age_has_no_effect_it_is_the_noise_of_the_model_without_age():
    aged = covariance_aged(prepare(scheduled(2), ages={"deer": [1, 0, 0, 0]}))
    assert aged == pytest.approx(covariance(prepare(scheduled(None))), rel=2e-3, abs=2e-3)


def test_a_total_that_the_rules_keep_has_no_variance():
    cell = Species("cell", ["quiet", "busy"], max_age=1)
    rules = [cell.quiet.at_rate(3 * cell.age).becomes(cell.busy), cell.at_max_age().leaves(1)]
    found = covariance_aged(prepare(one_flow([cell], rules, {"cell": 1}, until=2, record_every=1)))
    assert found[-1, 0, 0] > 0.1
    assert np.abs(found.sum((1, 2))).max() < 1e-6


def test_too_many_cohorts_give_no_prediction(monkeypatch):
    monkeypatch.setattr("abm.limits.age.boxcar._MOST_NOISY", 30)
    ant = Species("ant", max_age=1)
    day = [Flow("day", [ant.at_rate(1).dies()], length=0.02), Pulse("dawn", ant.immigrates(1))]
    model = Model("daily", species=[ant], schedule=Repeat(50, *day), initial={"ant": 1}, until=1)
    assert np.isnan(covariance_aged(prepare(model))).all()
