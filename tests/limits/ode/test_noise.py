"""The linear noise approximation, along the limit and restarted from recorded states."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from abm import Poisson, Pulse, Species, sqrt
from abm.engines.simulate import simulate
from abm.limits.noise import covariance
from abm.limits.ode.ahead import ahead
from abm.limits.ode.noise import linearise
from abm.limits.solve import solve
from tests.limits.cases import a, b, flow, made, named
from tests.statistics import LEVEL, p_mean, p_variance


def test_immigration_and_death():
    setup = made(flow(a.arrives(3), a.at_rate(0.7).dies()), until=8, a=2)
    left = np.exp(-0.7 * setup.timeline.times)
    expected = 2 * left * (1 - left) + 3 / 0.7 * (1 - left)
    assert covariance(setup)[:, 0, 0] == pytest.approx(expected, rel=1e-6)


def test_births_in_poisson_litters():
    setup = made(flow(a.at_rate(0.5).leaves(Poisson(3)), a.at_rate(1).dies()), until=4, a=1)
    grown = np.exp(0.5 * setup.timeline.times)
    expected = (0.5 * (3 + 3**2) + 1) / 0.5 * grown * (grown - 1)
    assert covariance(setup)[:, 0, 0] == pytest.approx(expected, rel=1e-5)


def test_a_pulse_has_the_covariance_of_its_outcomes():
    rules = [
        a.chance(0.5).leaves(2, of=b),
        a.chance(0.2).dies().leaves(Poisson(3), of=b),
        b.immigrates(0.4),
    ]
    young = 2**2 * 0.5 * 0.5 + (0.2 * 3 + 0.2 * 0.8 * 3**2)
    expected = 10 * np.array([[0.16, -0.16 * 3], [-0.16 * 3, young]]) + [[0, 0], [0, 0.4]]
    assert covariance(made(Pulse("once", rules), a=10, b=0))[1] == pytest.approx(expected)


def test_a_very_fast_switch_has_binomial_noise():
    coin = Species("coin", states=["heads", "tails"])
    rules = [
        coin.heads.at_rate(3e8).becomes(coin.tails),
        coin.tails.at_rate(1e8).becomes(coin.heads),
    ]
    found = covariance(made(flow(*rules), 1, [coin], coin=1))[1:]
    assert found == pytest.approx(np.tile([[3, -3], [-3, 3]], (100, 1, 1)) / 16, rel=1e-5)


@pytest.mark.parametrize("length", [5, math.inf])
def test_a_flow_with_too_many_states_to_trace_has_multinomial_noise(length):
    links = Species("links", states=[f"s{k}" for k in range(16)])
    rules = [links.at_rate(1).advances(), links.at_rate(0.1).becomes(links.s15)]
    culling = Pulse("cull", [links.chance(0.5).dies()], record=False)
    setup = made([culling, flow(*rules, length=length)], 5 if length == 5 else 1, [links], links=1)
    shares = np.zeros(16)
    if length == 5:
        shares[:15] = 0.5 * stats.poisson(5).pmf(range(15)) * math.exp(-0.5)
    shares[15] = 0.5 - shares.sum()
    assert covariance(setup)[1] == pytest.approx(
        np.diag(shares) - np.outer(shares, shares), abs=1e-4
    )


def test_dense_and_traced_noise_agree_in_a_stiff_season(monkeypatch):
    setup = named("search-image:fig3b", season_days=8)
    traced = covariance(setup)
    monkeypatch.setattr(
        "abm.limits.ode.carrying._needs_dense", lambda system, step: system.steps[step].flow
    )
    assert covariance(setup) == pytest.approx(traced, rel=5e-3, abs=1e-3)


@pytest.mark.parametrize("day_length", [math.inf, 50])
def test_a_seasons_kills(day_length):
    """The defended killed are binomial and, given those, the mimics negative hypergeometric."""
    found = covariance(named("search-image:fig3a", day_length=day_length))[50]
    defended, mimic, killed, variance = 52.4469, 26.2234, 1 + 49 * 0.9, 49 * 0.9 * 0.1
    size, ratio = 1e7, mimic / defended
    counts = [round(size * each) for each in (defended + mimic, mimic, killed)]
    given_killed = stats.nhypergeom(*map(float, counts)).var() / size
    expected = variance * np.array([[1, ratio], [ratio, ratio**2]]) + [[0, 0], [0, given_killed]]
    assert found[:2, :2] == pytest.approx(expected, rel=1e-5)
    assert found[2:, 2:] == pytest.approx(0, abs=1e-7)


def test_the_jacobians_are_the_derivatives_of_the_limit():
    setup = named("attack-learning", 2)
    product = np.linalg.multi_dot(linearise(setup).jacobian[::-1])
    for j, nudge in enumerate(1e-6 * np.eye(len(product))):
        moved = solve(replace(setup, densities=setup.densities + nudge)).states[-1]
        assert (moved - solve(setup).states[-1]) / 1e-6 == pytest.approx(product[:, j], abs=1e-4)


def test_a_singular_rate_on_an_axis_gives_no_nan():
    found = covariance(named("attack-probability", 40, {"mimic": 0}, exponent=0.5))
    assert found[-1] == pytest.approx(np.diag([1.0, 0, 0]), abs=1e-6)


def test_variances_overflow_quietly_under_long_chaos():
    assert not np.isfinite(covariance(named("broods:chaos", 12_000))[-1]).all()


ENSEMBLES = [
    ("search-image:fig3b", {"season_days": 32}, 3000),
    ("broods", {"until": 6}, 100_000),
    pytest.param("attack-learning", {"until": 2}, 3000, marks=pytest.mark.slow),
    pytest.param("search-image:threshold", {"until": 1}, 1000, marks=pytest.mark.slow),
    pytest.param("community:predator-boom", {"until": 1}, 1000, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("name", "settings", "size"), ENSEMBLES)
def test_large_ensembles_have_the_predicted_noise(name, settings, size):
    setup = named(name, **settings).rounded(size)
    counts = simulate(setup, "exact", size=size, seed=1, replicates=range(1500)).counts
    rows = np.unique(np.linspace(1, min(len(counts[0]) - 1, 25), 6).astype(int))
    # A random weighted sum tests the covariances as well as the variances.
    weights = np.random.default_rng(2).normal(size=(counts.shape[2], 3))
    sums, predicted = counts[:, rows] @ weights, size * covariance(setup)[rows]
    variances = np.einsum("ia,rij,ja->ra", weights, predicted, weights)
    assert p_variance(sums, variances) > LEVEL
    assert p_variance(sums, 1.25 * variances) < LEVEL

    starts = np.tile(rows - 1, len(counts))
    before = counts[:, rows - 1].reshape(len(starts), -1) / size
    mean, spread = ahead(setup, before, starts, starts + 1, size=size)
    deviations = np.sqrt(size * np.einsum("ia,kij,ja->ka", weights, spread, weights))
    residuals = (sums.reshape(-1, 3) - size * mean @ weights) / deviations
    assert p_mean(residuals, 0) > LEVEL
    assert p_variance(residuals, 1) > LEVEL
    assert p_variance(residuals, 1.1) < LEVEL


@pytest.mark.parametrize(
    ("name", "until"),
    [
        ("search-image:fig3a", 2),
        ("search-image:threshold", 2),
        ("broods", 104),
        ("attack-learning", 9),
    ],
)
def test_restarts_between_any_rows_agree_with_the_limit(name, until):
    setup = named(name, until)
    states, linear = solve(setup).states, linearise(setup)
    starts, ends = np.array([(0, 1), (3, 4), (50, 51), (51, 52), (54, 55), (47, 56), (0, 60)]).T
    mean, spread = ahead(setup, states[starts], starts, ends, size=1e5)
    assert mean == pytest.approx(states[ends], rel=1e-5, abs=1e-6)
    for start, end, found in zip(starts, ends, spread, strict=True):
        expected = np.zeros_like(found)
        for row in range(start + 1, end + 1):
            expected = linear.jacobian[row] @ expected @ linear.jacobian[row].T + linear.noise[row]
        assert found == pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_a_restart_does_not_depend_on_the_states_beside_it():
    setup, states = named("search-image", 1), np.random.default_rng(3).uniform(0, 5, (70, 5))
    together = ahead(setup, states, 4, 5)
    for k in (0, 69):
        for alone, among in zip(ahead(setup, states[[k]], 4, 5), together, strict=True):
            assert alone[0].tolist() == among[k].tolist()


def test_a_state_that_cannot_be_solved_gives_nan_and_spares_the_rest():
    setup = made(flow(a.at_rate(sqrt(2 - b.density)).dies()), a=1, b=1)
    mean, spread = ahead(setup, np.array([[1, 1], [1, 3], [np.nan, 1], [0, 3]]), 0, 100)
    assert np.isnan(mean[1:3]).all()
    assert np.isnan(spread[1:3]).all()
    assert mean[[0, 3], 0] == pytest.approx([math.exp(-1), 0], rel=1e-5)


def test_no_states_give_no_moments():
    for name in ("broods", "attack-probability"):
        setup = named(name)
        n = len(setup.densities)
        assert ahead(setup, np.empty((0, n)), [], [])[1].shape == (0, n, n)
