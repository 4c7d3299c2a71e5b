"""The limit and its noise in a world that changes, against closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import abm
from abm import At, Environment, Flow, Model, Poisson, Pulse, Species, Table, time
from abm.errors import RunError
from abm.limits.choice import limit_of
from abm.limits.core.weather import Weather
from abm.limits.solve import solve
from abm.limits.telling import telling_marks
from abm.rules.system.draws import draw
from abm.rules.system.inside import with_marks
from abm.rules.system.setup import prepare
from tests.limits.cases import a, flow, made, yearly

old = Species("old", max_age=40)
DEATH = 0.7
# The rate of arrival as a formula and as a function, and the times at which quadrature must look.
ARRIVALS = {
    "seasons": (2 + abm.sin(5 * time), lambda t: 2 + math.sin(5 * t), []),
    "window": (
        1000 * ((time > 1.503) & (time < 1.504)),
        lambda t: 1000 * (1.503 < t < 1.504),
        [1.503, 1.504],
    ),
    "peak": (
        500 * abm.exp(-(((time - 1.4321) * 1000) ** 2)),
        lambda t: 500 * math.exp(-(((t - 1.4321) * 1000) ** 2)),
        [1.42, 1.4321, 1.44],
    ),
    "yearly window": (
        300 * (time % 1 < 0.002),
        lambda t: 300 * (t % 1 < 0.002),
        [0.002, 1, 1.002, 2, 2.002],
    ),
    "crest": (
        1e6 * abm.maximum(abm.sin(time) - 0.9999, 0),
        lambda t: 1e6 * max(math.sin(t) - 0.9999, 0),
        [math.asin(0.9999), math.pi - math.asin(0.9999)],
    ),
    "table of a formula": (
        Table([0, 0.4, 0.401, 0.402, 2], [0, 0, 900, 0, 0], between="steps")(time % 2),
        lambda t: 900 * (0.401 < t % 2 < 0.402),
        [0.401, 0.402, 2.401, 2.402],
    ),
    "table": (
        Table([0, 1.5, 1.501, 1.502, 3], [0, 0, 900, 0, 1])(time),
        lambda t: np.interp(t, [0, 1.5, 1.501, 1.502, 3], [0, 0, 900, 0, 1]),
        [1.5, 1.501, 1.502],
    ),
}


def arrived(name, start, end):
    _, rate, points = ARRIVALS[name]
    inner = [point for point in points if start < point < end] or None
    return quad(lambda s: rate(s) * math.exp(-DEATH * (end - s)), start, end, points=inner)[0]


def visitors(name, species=a):
    rules = flow(species.arrives(ARRIVALS[name][0]), species.at_rate(DEATH).dies())
    return made(rules, until=3, record_every=1, species=[species], **{species.name: 0})


@pytest.mark.parametrize("name", ARRIVALS)
def test_arrivals_from_nobody_are_poisson(name):
    limit, expected = limit_of(visitors(name)), [arrived(name, 0, end) for end in range(4)]
    assert limit.solve().states[:, 0] == pytest.approx(expected, rel=1e-6, abs=1e-12)
    assert limit.covariance()[:, 0, 0] == pytest.approx(expected, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("name", ARRIVALS)
def test_arrivals_with_continuous_age(name):
    limit, expected = limit_of(visitors(name, old)), [arrived(name, 0, end) for end in range(4)]
    assert limit.solve().states[:, 0] == pytest.approx(expected, rel=3e-4, abs=1e-9)
    if name in ("seasons", "window"):
        assert limit.covariance()[:, 0, 0] == pytest.approx(expected, rel=0.05, abs=1e-9)


@pytest.mark.parametrize("name", ARRIVALS)
def test_restarts_read_the_time_of_their_own_rows(name):
    starts, ends = np.array([0, 1, 2, 1]), np.array([1, 2, 3, 3])
    mean, _ = limit_of(visitors(name)).restarts.ahead(np.ones((4, 1)), starts, ends, size=1e10)
    pairs = zip(starts, ends, strict=True)
    expected = [arrived(name, *pair) + math.exp(DEATH * (pair[0] - pair[1])) for pair in pairs]
    assert mean[:, 0] == pytest.approx(expected, rel=1e-5)


def test_dense_noise_follows_time_where_the_mean_stands_still(monkeypatch):
    monkeypatch.setattr("abm.limits.ode.carrying._needs_dense", lambda system, step: True)
    rate = 1 + abm.sin(3 * time)
    setup = made(flow(a.at_rate(rate).leaves(1), a.at_rate(rate).dies()), 2, record_every=1, a=1)
    t = setup.timeline.times
    expected = 2 * (t + (1 - np.cos(3 * t)) / 3)
    assert limit_of(setup).covariance()[:, 0, 0] == pytest.approx(expected, rel=1e-3)


def test_a_stiff_flow_tracks_its_input_in_few_steps(monkeypatch):
    """Without the terms in ∂f/∂t the method is of first order, and runs out of steps."""
    monkeypatch.setattr("abm.limits.ode.solve.MOST_STEPS", 2000)
    rules = flow(a.arrives(1e4 * (2 + abm.sin(time))), a.at_rate(1e4).dies())
    expected = 2 + (1e8 * math.sin(2) - 1e4 * math.cos(2)) / (1e8 + 1)
    assert solve(made(rules, 2, record_every=2, a=2)).states[1, 0] == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize("species", [a, old])
def test_weather_events_and_counters(species):
    harsh = Environment("harsh", abm.Gamma(0.5, 0.3), every=0.75)
    model = Model(
        "case",
        species=[species],
        schedule=flow(species.arrives(0), species.at_rate(harsh).dies().counted("deaths")),
        events=[At([1.2], Pulse("release", [species.released(2)], record=False))],
        initial={species.name: 0},
    )
    setup = prepare(model, until=3, record_every=1)
    drawn = draw(setup, 1, range(3), 100)
    weather = np.column_stack([np.full(5, 0.5), drawn.weather["harsh"]])
    left = 2 * np.exp(-weather[1:4].T @ [0.3, 0.75, 0.75])
    for own, expected in zip([setup, *map(drawn.setup_of, range(3))], left, strict=True):
        assert solve(own).states[-1] == pytest.approx([expected, 2 - expected], rel=2e-4)
    variance = left * (1 - left / 2)
    assert limit_of(own).covariance()[-1].ravel() == pytest.approx(
        variance[-1] * np.array([1, -1, -1, 1]), rel=0.02
    )
    if restarts := limit_of(setup).restarts:
        each = Weather({"harsh": weather}, np.arange(4))
        *_, (mean, spread) = restarts.onward(np.zeros((4, 2)), np.zeros(4), size=1e8, weather=each)
        assert mean[:, 0] == pytest.approx(left, rel=1e-5)
        assert spread[:, 1, 1] == pytest.approx(variance, rel=1e-3)


def test_a_life_table_in_bad_years():
    hazard = Table([0, 0.7, 1.9], [2, 0.1, 0.6], between="steps")(old.age)
    harsh = Environment("harsh", abm.Uniform(0.5, 1.5))
    release = At([0], Pulse("release", [old.released(1)]))
    rules = flow(old.at_rate(harsh * hazard).dies())
    model = Model("case", species=[old], schedule=rules, events=[release], initial={"old": 0})
    drawn = draw(prepare(model, until=3, record_every=1), 1, range(1), 1)
    expected = math.exp(-drawn.weather["harsh"][:3, 0] @ [1.43, 0.15, 0.6])
    assert solve(drawn.setup_of(0)).states[-1, 0] == pytest.approx(expected, rel=1e-4)


def test_a_season_that_weather_opens_differs_by_lane():
    onset = Environment("onset", abm.Uniform(0.1, 0.9))
    late = time % 1 - onset
    setup = made(flow(a.arrives(1000 * ((late > 0) & (late < 1e-3))), a.at_rate(1).dies()), a=0)
    each = Weather({"onset": np.array([[0.2, 0.77], [0, 0]])}, np.arange(2))
    mean, _ = limit_of(setup).restarts.ahead(np.zeros((2, 1)), 0, 100, weather=each)
    assert mean[:, 0] == pytest.approx(np.exp(np.array([0.2005, 0.7705]) - 1), rel=1e-5)


def test_pulses_read_their_instant_and_rows_inside_flows_theirs():
    growth = Flow("summer", [a.at_rate(time).leaves(1)], length=4)
    model = Model(
        "case", species=[a], schedule=[growth, yearly(1 / time)], initial={"a": 1}, period=1
    )
    setup = with_marks(prepare(model, until=2), {2: [1.0]})
    states = solve(setup).states[:, 0]
    assert states[setup.timeline.inside_rows] == pytest.approx(math.exp(2 * 1.25**2))
    assert states[-1] == pytest.approx(math.exp(8) / 2)


def test_default_times_cover_a_flow_that_is_cut():
    rate = Table([0, 0.25, 0.5], [0, 0, 3], between="steps", repeat=1)(time)
    setup = made([Flow("summer", [a.at_rate(rate).dies()], length=1), yearly(2)], 1, a=1)
    (marks,) = telling_marks(setup, ["summer"]).values()
    assert marks[0] == 0 and len(marks) > 8 and all(0.5 < mark < 1 for mark in marks[1:])


def test_a_rate_that_turns_negative_names_the_time():
    with pytest.raises(RunError, match=r"became -.* at time 2\."):
        solve(made(flow(a.at_rate(2 - time).leaves(Poisson(1))), 3, a=1))
