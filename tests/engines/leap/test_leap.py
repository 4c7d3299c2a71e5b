import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abm.engines.simulate import DEFAULT_TOLERANCE, simulate
from abm.limits.solve import solve
from abm.models import NAMES, built_in
from abm.rules.system.setup import prepare
from tests.engines.toys import LINEAR, runs_of
from tests.statistics import LEVEL, p_mean, p_same, p_variance

VAST = 1e12  # noise is then 1e-6, so what is left of the gap is bias


def _bias(setup, tolerance):
    limit = solve(setup).states
    runs = simulate(setup, "leap", size=VAST, seed=1, replicates=range(1), tolerance=tolerance)
    common = limit > 0.01 * limit.max(axis=0) + 1e-4
    return np.abs(runs.counts[0][common] / VAST / limit[common] - 1).max()


@pytest.mark.parametrize(
    "name", [n for n in NAMES if not (built_in(n).space or built_in(n).traits)]
)
def test_the_bias_is_below_the_default_tolerance(name):
    assert _bias(prepare(built_in(name), until=3), DEFAULT_TOLERANCE) < 1e-3


@pytest.mark.parametrize("name", ["attack-learning", "age-structure"])
def test_the_bias_falls_in_proportion_to_the_tolerance(name):
    """Rows must catch the first transient: by t = 1 the bias of attack-learning is below noise."""
    setup, tolerances = prepare(built_in(name), until=2, record_every=0.25), [3e-2, 3e-3, 3e-4]
    biases = [_bias(setup, tolerance) for tolerance in tolerances]
    assert np.polyfit(np.log(tolerances), np.log(biases), 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_leaps_have_the_variance_of_the_process():
    birth, death, size = 1.0, 2.0, 1e5
    last = runs_of(LINEAR, "leap", 10_000, size=size, birth=birth, death=death).counts[:, -1, 0]
    growth = math.exp(birth - death)
    variance = size * (birth + death) / (birth - death) * growth * (growth - 1)
    assert p_variance(last, variance) > LEVEL
    assert p_variance(last, 1.1 * variance) < LEVEL
    assert p_mean(last, size * growth) > LEVEL


def test_the_last_few_die_out_with_the_exact_chance():
    timing = {"until": 15, "record_every": 15}
    gone = runs_of(LINEAR, "leap", 4000, size=3e6, death=1, timing=timing).counts[:, -1, 0] == 0
    assert p_mean(gone, (1 - math.exp(-15)) ** 3e6) > LEVEL
    assert p_mean(gone, (1 - math.exp(-15 * 1.05)) ** 3e6) < LEVEL


@pytest.mark.parametrize(
    ("name", "start", "size", "replicates"),
    [
        ("attack-learning", {}, 2000, 1500),
        ("attack-probability", {"mimic": 2e-5}, 1e5, 1000),  # two mimics in a crowd
        ("age-structure", {"prey": 1}, 5000, 200),
    ],
)
def test_leap_agrees_with_exact(name, start, size, replicates):
    setup = prepare(built_in(name), {}, start, until=1, record_every=0.5)
    leaps, events = (
        simulate(setup, engine, size=size, seed=seed, replicates=range(replicates), age_bins=4)
        for seed, engine in enumerate(["leap", "exact"])
    )
    assert p_same(leaps.counts, events.counts) > LEVEL
    if leaps.ages is not None:
        assert np.array_equal(leaps.ages.sum(axis=(2, 3)), leaps.counts[..., 0])
        assert p_mean(leaps.ages[:, -1] - events.ages[:, -1], 0) > LEVEL


@given(st.integers(1, 60), st.floats(0, 9), st.sampled_from([0.1, 1e-3]))
def test_no_count_goes_negative_under_heavy_predation(prey, digits, tolerance):
    start = {"defended": prey / 1e6, "mimic": 3e-5, "predator": 10**digits / 1e3}
    setup = prepare(built_in("search-image"), {"season_days": 2}, start, until=1)
    runs = simulate(setup, "leap", size=1e6, seed=1, replicates=range(3), tolerance=tolerance)
    assert not runs.failures
    assert runs.counts.min() >= 0
    assert np.ptp(runs.counts[..., 2:].sum(axis=2)) == 0


def test_a_leap_does_not_overshoot_to_where_a_rate_is_negative():
    runs = runs_of(LINEAR, "leap", 200, size=1e6, birth=40, crowding=0.5)
    assert not runs.failures
    assert set(runs.counts[:, -1, 0]) == {2e6}
