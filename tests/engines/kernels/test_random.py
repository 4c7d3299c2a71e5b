"""The generator, the samplers, and the functions that lanes compute for themselves."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from abm.compiled import load
from abm.engines.kernels.inversion import poisson_at
from abm.engines.kernels.samplers import binomial, fill_uniform, log_poisson
from abm.engines.kernels.streams import EVENTS, NUMBERS, spawn, splitmix64
from tests.statistics import LEVEL, p_counts

# The first outputs of the authors' C code: xoshiro256++ from the state 1, 2, 3, 4, and SplitMix64.
XOSHIRO = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
XOSHIRO += [9973669472204895162, 14011001112246962877, 12406186145184390807]
SPLITMIX = [6457827717110365317, 3203168211198807973, 9817491932198370423]  # from seed 1234567

PROBES = load("""
from abm.engines.kernels.lane_math import exp, log, power
from abm.engines.kernels.inversion import poissons
from abm.engines.kernels.lanes import lane, makers, store
from abm.engines.kernels.normals import normal
from abm.engines.kernels.samplers import beta, gamma, poisson
from abm.engines.kernels.streams import next_bits, random_bits
from abm.engines.kernels.waits import wait

load, spread = makers(4)


@kernel(allocates=False)
def outputs(words, in_lanes, alone):
    state = load(words, 0, 0), load(words, 1, 0), load(words, 2, 0), load(words, 3, 0)
    single = words[0, 0], words[1, 0], words[2, 0], words[3, 0]
    for row in range(len(alone)):
        state, bits = next_bits(state)
        store(in_lanes, row, 0, bits)
        single, alone[row] = next_bits(single)


@kernel(allocates=False)
def functions(table):
    for block in range(0, table.shape[1], 4):
        x, y = load(table, 0, block), load(table, 1, block)
        store(table, 2, block, exp(x))
        store(table, 3, block, log(x))
        store(table, 4, block, power(x, y))


@kernel(allocates=False)
def fill(streams, law, a, b, out):
    for i in range(len(out)):
        if law < 2:
            out[i] = lane(poissons(streams, 0, spread(a)), i % 4) if law else poisson(streams, 0, a)
        elif law < 4:
            out[i] = gamma(streams, 0, a) if law == 2 else beta(streams, 0, a, b)
        else:
            out[i] = normal(streams, 0) if law == 4 else wait(streams, 0, random_bits(streams, 0))
""")


def _sample(law, a=0, b=0, draws=400_000):
    out, number = (
        np.empty(draws),
        ["poisson", "quick", "gamma", "beta", "normal", "wait"].index(law),
    )
    PROBES.fill(spawn(1, NUMBERS, 0, 1), number, float(a), float(b), out)
    return out


def test_the_generators_give_their_reference_output():
    words = np.repeat(np.arange(1, 5, dtype=np.uint64)[:, None], 4, axis=1)
    in_lanes, alone = np.zeros((8, 4), np.uint64), np.zeros(8, np.uint64)
    PROBES.outputs(words, in_lanes, alone)
    assert alone.tolist() == XOSHIRO
    assert in_lanes.T.tolist() == [XOSHIRO] * 4
    assert splitmix64(np.uint64([1234567]), np.uint64([0, 1, 2])).tolist() == SPLITMIX


def test_streams_of_neighbouring_replicates_seeds_and_purposes_are_unrelated():
    tables = [spawn(seed, use, 0, 2000) for seed in (0, 1) for use in (EVENTS, NUMBERS)]
    draws = np.empty((4, 2000, 2))
    for k, column in np.ndindex(4, 2000):
        fill_uniform(tables[k], column, draws[k, column])
    series = [*draws[:, 1:, 0], draws[0, :-1, 0], draws[0, 1:, 1]]
    assert stats.kstest(draws.ravel(), "uniform").pvalue > LEVEL
    assert np.abs(np.corrcoef(series) - np.eye(6)).max() < 4.5 / math.sqrt(2000)


def _functions(x, y):
    table = np.zeros((5, 4 * len(x)))
    table[0], table[1] = np.repeat(x, 4), np.repeat(y, 4)
    PROBES.functions(table)
    return table[2:, ::4]


def test_exp_and_log_are_right_to_the_last_digits():
    rng = np.random.default_rng(1)
    x = np.concatenate([rng.uniform(-745, 709, 5000), 10 ** rng.uniform(-320, 308, 5000)])
    x = np.concatenate([x, rng.uniform(0, 2, 20_000), [0, 1, np.inf, -np.inf, np.nan, 5e-324]])
    with np.errstate(all="ignore"):
        exact = np.exp(x), np.log(x)
    np.testing.assert_allclose(_functions(x, x)[:2], exact, rtol=7e-16, atol=1e-323)


@given(st.floats(-1e6, 1e6), st.floats(-20, 20) | st.integers(-5, 5))
def test_power_is_that_of_numpy(x, y):
    x += 0.0  # a rate has no use for the sign of zero
    with np.errstate(all="ignore"):
        exact = np.power(x, float(y))
    np.testing.assert_allclose(_functions([x], [y])[2], exact, rtol=1e-12, atol=1e-320)


@given(st.floats(1, 15), st.floats(-6, 6))
def test_the_poisson_probability_keeps_its_digits(digits, deviations):
    mean = 10**digits
    count = float(max(round(mean + deviations * math.sqrt(mean)), 0))
    with mpmath.workdps(50):
        exact = count * mpmath.log(mean) - mean - mpmath.loggamma(count + 1)
    assert log_poisson(count, mean) == pytest.approx(float(exact), abs=1e-10)


def _p_law(sample, law):
    """Kolmogorov-Smirnov on the randomised transform, which the right law makes uniform."""
    values, which = np.unique(sample, return_inverse=True)
    below, up_to = law.cdf(values - 1)[which], law.cdf(values)[which]
    spread = np.random.default_rng(0).uniform(below, up_to)
    return stats.kstest(spread, "uniform").pvalue


def _normal(mean, variance):
    """For counts so large that SciPy's own tails lose their digits, and the skew is under 1e-6."""
    return stats.norm(mean - 0.5, math.sqrt(variance))


@pytest.mark.parametrize("sampler", ["poisson", "quick"])
@pytest.mark.parametrize("mean", [0.03, 2.5, 3.999, 4, 9.99, 10, 37.3, 1e4, 1e15])
def test_poisson_numbers_have_their_law(sampler, mean):
    sample = _sample(sampler, mean)
    law = stats.poisson if mean < 1e12 else lambda mean: _normal(mean, mean)
    assert _p_law(sample, law(mean)) > LEVEL
    assert _p_law(sample, law(mean + 0.05 * math.sqrt(mean))) < LEVEL


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.3), (19, 0.5), (20, 0.5), (300, 0.9), (1e12, 3e-12), (3e15, 0.3)]
)
def test_binomial_numbers_have_their_law(trials, chance):
    streams = spawn(1, NUMBERS, 0, 1)
    sample = [binomial(streams, 0, float(trials), chance, 1 - chance) for _ in range(100_000)]

    def law(p):
        if trials < 1e12:
            return stats.binom(trials, p)
        return stats.poisson(trials * p) if p < 1e-9 else _normal(trials * p, trials * p * (1 - p))

    assert _p_law(sample, law(chance)) > LEVEL
    assert _p_law(sample, law(chance + 0.05 * math.sqrt(chance * (1 - chance) / trials))) < LEVEL


@pytest.mark.parametrize("mean", [4, 4.7, 7, 12, 25, 60, 150, 1e3, 3e4])
def test_inversion_steps_up_just_where_the_distribution_function_does(mean):
    counts = np.arange(1.0, mean + 15 * math.sqrt(mean) + 50)
    below, above = special.gammaincc(counts, mean), special.gammainc(counts, mean)
    edges = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    for count, z in zip(counts[abs(edges) < 14], edges[abs(edges) < 14], strict=True):
        assert (poisson_at(z - 1e-9, mean), poisson_at(z + 1e-9, mean)) == (count - 1, count)
    for z in np.linspace(-14, 14, 2001):
        assert poisson_at(z, mean) == np.searchsorted(edges, z)


def test_normal_numbers_have_their_law_out_into_the_tails():
    sample = _sample("normal", draws=4_000_000)
    edges = np.linspace(-4.4, 4.4, 177)
    cells = np.clip(np.floor((sample + 4.4) / 0.05) + 1, 0, len(edges))
    assert p_counts(cells, np.diff(stats.norm.cdf(edges), prepend=0)) > LEVEL
    assert p_counts(cells, np.diff(stats.norm.cdf(edges / 1.004), prepend=0)) < LEVEL


@pytest.mark.parametrize("shape", [0.1, 1, 2.5, 300, 1e7, 1e15])
def test_gamma_numbers_have_their_law(shape):
    sample = _sample("gamma", shape, draws=100_000)
    law = stats.gamma if shape < 1e12 else lambda mean: stats.norm(mean, math.sqrt(mean))
    assert stats.kstest(sample, law(shape).cdf).pvalue > LEVEL
    assert stats.kstest(sample, law(shape + 0.05 * math.sqrt(shape)).cdf).pvalue < LEVEL


@pytest.mark.parametrize(("a", "b"), [(1, 1), (1, 7), (40, 2), (3, 1e15), (1e15, 3e14)])
def test_beta_numbers_have_their_law(a, b):
    def law(a):
        if b < 1e12:
            return stats.beta(a, b)
        spread = math.sqrt(a * b / (a + b) ** 3)
        return stats.gamma(a, scale=1 / b) if a < 10 else stats.norm(a / (a + b), spread)

    sample = _sample("beta", a, b, draws=100_000)
    assert stats.kstest(sample, law(a).cdf).pvalue > LEVEL
    assert stats.kstest(sample, law(a + 0.06 * math.sqrt(a + a * a / b)).cdf).pvalue < LEVEL


def test_a_chance_that_rounds_to_one_still_misses():
    streams = spawn(1, NUMBERS, 0, 1)
    missed = [1e15 - binomial(streams, 0, 1e15, 1.0, 5e-17) for _ in range(20_000)]
    assert _p_law(missed, stats.poisson(0.05)) > LEVEL


def test_waits_are_exponential_also_in_their_tail():
    sample = _sample("wait", draws=4_000_000)
    edges = np.append(np.arange(0, 11, 0.05), np.inf)
    seen = np.histogram(sample, edges)[0]
    right, wrong = (-np.diff(np.exp(-edges / mean)) * len(sample) for mean in (1, 1.01))
    assert stats.chisquare(seen, right).pvalue > LEVEL > stats.chisquare(seen, wrong).pvalue
