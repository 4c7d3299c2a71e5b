"""The long run under inputs: forcing as a schedule, growth in random weather, and no answer."""

import math

import pytest
from scipy.special import digamma

import abm
from abm import At, Environment, Model, Poisson, Pulse, Species, Table, time
from abm.limits.core.forcing import one_pass
from tests.limits.cases import a, b, flow, made, yearly

old = Species("old", max_age=30)


def model(schedule, species=(a,), **more):
    initial = {each.name: 1 for each in species}
    return Model("case", species=species, schedule=schedule, initial=initial, until=4, **more)


@pytest.mark.parametrize(
    ("rate", "period"),
    [
        (2 + abm.sin(2 * math.pi * time / 3) + abm.cos(math.pi * time), 6),
        (abm.floor(time / 2) % 3, 6),
        (time - abm.floor(time), 1),
        (Table([0, 1], [1, 2], repeat=5)(2 * time + 1), 2.5),
        (1 + (time % 4 < 1) * a.density, 4),
        (2 + abm.sin(time) + abm.sin(math.pi * time), None),
        (2 + abm.sin(time * a.density), None),
        (2 + abm.sin(time * time), None),
        (1 + ((time > 50) & (time < 51)), None),
        (Table([0, 9], [1, 2])(time), None),
    ],
)
def test_periods_are_read_off_the_formulas(rate, period):
    found = one_pass(made(flow(a.at_rate(rate).dies()), a=1))
    assert found.period == pytest.approx(period)
    assert bool(found.obstacle) == (period is None)


@pytest.mark.parametrize("species", [a, old])
def test_a_forced_flow_is_a_schedule(species):
    rules = species.arrives(2 + abm.sin(time)), species.at_rate(1).dies().counted("deaths")
    found = abm.dynamics(model(flow(*rules), [species]), horizon=60)
    assert "repeats itself every 6.2832" in found.sentence
    assert list(found.attractor) == [species.name]
    assert found.attractor.iloc[0, 0] == pytest.approx(1.5, rel=2e-3)
    if species is a:
        (multiplier,) = found.equilibria.eigenvalues[0]
        assert multiplier == pytest.approx(math.exp(-2 * math.pi), rel=1e-4)


def test_forcing_and_a_schedule_come_round_together():
    found = abm.dynamics(model(yearly(abm.where(time % 3 < 1.5, 0.5, 3))))
    assert found.invasion.exponent["a"] == pytest.approx(math.log(0.75) / 3)


def test_the_long_run_begins_after_the_last_event():
    crowded = flow(a.at_rate(3 * a.density).leaves(1), a.at_rate(2 + a.density**2).dies())
    release = At([9], Pulse("release", [a.released(1.5)]))
    ends = [
        abm.dynamics(model(crowded, events=events), initial={"a": 0.5}).attractor.a[0]
        for events in ([], [release])
    ]
    assert ends == pytest.approx([0, 2], abs=1e-6)


def test_a_trend_has_no_answer():
    found = abm.dynamics(model(flow(a.at_rate(time).dies())))
    assert found.kind == "unsettled" and found.equilibria.empty
    assert "no answer for the long run, as 'time' does not repeat" in repr(found)


def test_bad_years_lower_the_growth_rate_to_the_mean_log():
    growth = Environment("growth", abm.Gamma(1.1, 0.55))
    found = abm.dynamics(model(yearly(growth * abm.exp(-a.density))))
    assert found.survivors == ("a",) and "environment at its mean" in found.sentence
    exponent, error = found.stochastic_growth.loc["a"]
    assert exponent == pytest.approx(digamma(4) + math.log(1.1 / 4), abs=4 * error)
    assert error < 0.005 and exponent < 0


def test_an_invader_meets_residents_in_their_own_weather():
    """The resident's mean density is its mean growth rate, whatever the weather."""
    rain = Environment("rain", abm.Uniform(0.5, 2.5), every=0.5)
    rules = [
        a.at_rate(rain).leaves(1),
        a.at_rate(a.density).dies(),
        b.at_rate(a.density).leaves(Poisson(1)),
        b.at_rate(1.2 + b.density).dies(),
    ]
    found = abm.dynamics(model(flow(*rules), [a, b]), horizon=1000).stochastic_growth
    assert (abs(found.exponent - [1.5, 0.3]) < 4 * found.error).all() and found.error.max() < 0.02


def test_an_uncertain_parameter_has_no_one_growth_rate():
    once = Environment("once", abm.Gamma(1.1, 0.2), every=math.inf)
    found = abm.dynamics(model(yearly(once * abm.exp(-a.density))))
    assert found.stochastic_growth.empty and "'once' is drawn only once" in repr(found)
