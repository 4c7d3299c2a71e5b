"""Closed forms at counts from 1 to 1,000, where some events fire singly and others in leaps."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import abm
from abm import Flow, Model, Parameters, Poisson, Species, where
from abm.engines.counts.batch import STEPS, Memory
from abm.engines.simulate import simulate
from abm.engines.state import advance, start
from abm.rules.system.setup import prepare
from tests.statistics import LEVEL, p_counts, p_mean, p_variance

p = Parameters(arrival=0, death=0, birth=0, pairing=0, seeds=0, gate=0, busy=1e9)
x, gone, crowd = Species("x"), Species("gone"), Species("crowd")
RULES = [
    x.arrives(p.arrival),
    x.at_rate(p.death).dies().leaves(1, of=gone),
    x.at_rate(p.birth).leaves(1),
    x.meets(x, rate=p.pairing).eats().dies().leaves(1, of=gone),
    gone.arrives(p.gate * where(abs(x.density - 1.5) < 0.1, 1, 0)),
    # The crowd makes every step a leap, and does nothing to shorten it.
    crowd.arrives(p.busy).leaves(Poisson(p.seeds / 1e9), of=x),
]
MODEL = Model(
    "few", species=[x, gone, crowd], parameters=p, schedule=Flow("life", RULES), initial={}
)
COUNTS = [1, 5, 19, 30, 100, 1000]


def _last(founders, replicates, tolerance=None, size=1, **given):
    """The counts of `x` and `gone` at time 1."""
    setup = prepare(MODEL, given, {"x": founders}, until=1, record_every=1)
    settings = {"seed": 1, "replicates": range(replicates), "tolerance": tolerance}
    runs = simulate(setup, "leap", size=size, max_population=10**15, **settings)
    assert not runs.failures
    return runs.counts[:, -1, :2].T


def _unpaired(founders, rate):
    """The law of the singles at time 1, from the master equation."""
    counts = np.arange(founders % 2, founders + 1, 2)
    flux = rate * counts * (counts - 1) / 2
    pmf = np.zeros(founders + 1)
    pmf[counts] = linalg.expm(np.diag(flux[1:], 1) - np.diag(flux))[:, -1].clip(0)
    return pmf


@pytest.mark.parametrize("busy", [0, 1e9])
@pytest.mark.parametrize("arrival", [1, 30, 1000])
def test_immigrants_and_their_dead_are_poisson(arrival, busy):
    alive, dead = _last(0, 10_000, arrival=arrival, death=0.1, busy=busy)
    mean, every = arrival * (1 - math.exp(-0.1)) / 0.1, np.arange(1500)
    assert p_counts(alive, stats.poisson.pmf(every, mean)) > LEVEL
    assert p_counts(dead, stats.poisson.pmf(every, arrival - mean)) > LEVEL
    if arrival > 1:
        assert p_counts(dead, stats.poisson.pmf(every, 1.1 * (arrival - mean))) < LEVEL


def test_rare_seeds_from_a_crowd_die_at_their_own_rate():
    alive, dead = _last(0, 20_000, seeds=2, death=3)
    mean = 2 * (1 - math.exp(-3)) / 3
    assert p_counts(alive, stats.poisson.pmf(range(20), mean)) > LEVEL
    assert p_counts(dead, stats.poisson.pmf(range(20), 2 - mean)) > LEVEL


@pytest.mark.parametrize("founders", COUNTS)
def test_birth_and_death_have_their_moments(founders):
    alive, _ = _last(founders, 5000, birth=1.5, death=1)
    growth = math.exp(0.5)
    assert p_mean(alive, founders * growth) > LEVEL
    assert p_variance(alive, founders * 5 * growth * (growth - 1)) > LEVEL
    assert p_variance(alive, founders * 7 * growth * (growth - 1)) < LEVEL


@pytest.mark.parametrize("founders", [2, *COUNTS[1:]])
def test_pairs_form_as_the_master_equation_says(founders):
    alive, pairs = _last(founders, 5000, pairing=2 / founders)
    assert np.all(alive + 2 * pairs == founders)
    assert p_counts(alive, _unpaired(founders, 2 / founders)) > LEVEL
    assert p_counts(alive, _unpaired(founders, 2.4 / founders)) < LEVEL


@pytest.mark.slow
def test_the_bias_at_small_counts_falls_with_the_tolerance():
    pmf = _unpaired(300, 0.02)
    mean = pmf @ np.arange(len(pmf))
    samples = [_last(300, 30_000, each, pairing=0.02)[0] for each in (0.1, 0.03, 0.001)]
    coarse, finer, _ = (abs(sample.mean() / mean - 1) for sample in samples)
    assert finer < coarse / 2 < 0.05
    assert p_mean(samples[0], mean) < LEVEL < p_mean(samples[2], mean)


def test_a_rate_that_opens_and_shuts_is_not_leapt_over():
    size = 1e9
    gaps = [
        abs(_last(0, 1, each, size, arrival=4, gate=1, busy=0)[1, 0] / size / 0.05 - 1)
        for each in (1e-3, 1e-5)
    ]
    assert gaps[0] < 0.01
    assert gaps[1] < 1e-3


@pytest.mark.parametrize(
    "given",
    [{"arrival": 30, "death": 0.1}, {"birth": 1.5, "death": 1}, {"seeds": 1e-3, "death": 1}],
)
def test_the_steps_do_not_grow_with_size(given):
    setup = prepare(MODEL, {"busy": 1} | given, {"x": 0 if "seeds" in given else 1}, until=1)

    def steps(size):
        state = start(setup, "leap", size=size, seed=1, replicates=range(20))
        return Memory(*advance(state, 1).snapshot.memory).ledger[STEPS].mean()

    assert steps(1e11) < 2 * steps(1e5) + 100


def test_meetings_between_very_many_cohorts_still_come_in_leaps():
    fish = abm.Species("fish", max_age=1.5)
    life = abm.Flow("life", [fish.meets(fish, rate=fish.age / 2).eats()])
    model = abm.Model("cannibals", species=[fish], schedule=life, initial={"fish": 1}, until=0.01)
    state = advance(start(prepare(model), "leap", size=1e5, seed=1, replicates=range(1)), 0.01)
    assert Memory(*state.snapshot.memory).ledger[STEPS, 0] < state.events[0] / 10
