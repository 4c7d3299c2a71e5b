"""Bulk steps, forced at small counts, against the master equation."""

import inspect
import re

import numpy as np
import pytest
from scipy import stats

from abm.compiled import load
from abm.engines.counts import exact
from abm.engines.counts.bulk import step, stepping
from abm.engines.counts.bulk.halving import count_before, share_of
from abm.engines.simulate import simulate
from abm.engines.state import advance, start
from tests.engines.counts.bulk.oracle import EVERY, FORCED, SIZE, TO_AND_FRO, UNTIL, p_master, pond
from tests.engines.toys import LINEAR, runs_of
from tests.statistics import LEVEL, p_counts, p_mean, p_variance

TUNINGS = {
    "overruns": FORCED,
    "candidates": FORCED._replace(margin=3.0, candidates=1.0),
    "long": FORCED._replace(candidates=30.0),
    "to-and-fro": TO_AND_FRO,
}


def _p_value(monkeypatch, tuning, replicates):
    monkeypatch.setattr(exact, "TUNING", tuning)
    runs = simulate(pond(), "exact", size=SIZE, seed=1, replicates=range(replicates))
    assert not runs.failures
    return p_master(runs.counts)


@pytest.mark.parametrize("replicates", [20_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", TUNINGS)
def test_runs_follow_the_master_equation(monkeypatch, name, replicates):
    assert _p_value(monkeypatch, TUNINGS[name], replicates) > LEVEL


FAULTS = {
    "no candidates": ("(wait, CANDIDATE)", "(wait, TIME_UP)"),
    "a second overrun thinned like the rest": (
        "if firings > channel.allowance:",
        "if k == closer:",
    ),
    "the closing firing spread with the others": (" - (k == step.closer)", ""),
    "no extra newborns": ("litter.born += extra", "litter.born += 0"),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_the_same_test_finds_each_planted_fault(monkeypatch, fault):
    sound, (right, wrong) = inspect.getsource(step), FAULTS[fault]
    assert sound.count(right) == 1
    loop = re.sub(rf"from {step.__name__} import \([^)]*\)", "", inspect.getsource(stepping))
    monkeypatch.setattr(stepping, "take_steps", load(sound.replace(right, wrong) + loop).take_steps)
    assert _p_value(monkeypatch, FORCED, 200_000) < LEVEL


def test_copies_taken_inside_a_step_follow_it_too(monkeypatch):
    monkeypatch.setattr(exact, "TUNING", FORCED)
    state = start(pond(), "exact", size=SIZE, seed=1, replicates=range(20_000))
    rows = [state.counts]
    for row in range(1, round(UNTIL / EVERY) + 1):
        state = advance(state, row * EVERY).take(np.arange(len(state)))
        rows.append(state.counts)
    assert p_master(np.stack(rows, axis=1)) > LEVEL


@pytest.mark.parametrize("size", [1e5, 1e9])
def test_births_and_deaths_have_their_mean_and_variance_at_large_sizes(size):
    until = 300 / size**0.5
    timing = {"until": until, "record_every": until / 3}
    runs = runs_of(LINEAR, "exact", 1500, size=size, birth=0.5, death=1, timing=timing)
    alive, left = runs.counts[:, 1:, 0], np.exp(-0.5 * until * np.arange(1, 4) / 3)
    variance = size * 3 * left * (1 - left)
    assert min(p_mean(alive, size * left), p_variance(alive, variance)) > LEVEL
    assert p_mean(alive, size * left + 0.2 * variance**0.5) < LEVEL


def test_one_run_goes_from_many_millions_to_the_last_individual():
    timing = {"until": 40, "record_every": 16}
    runs = runs_of(LINEAR, "exact", 200, size=2e7, death=1, timing=timing)
    assert runs.events.tolist() == [2e7] * 200
    assert p_counts(runs.counts[:, 1, 0], stats.poisson.pmf(range(12), 2e7 / np.e**16)) > LEVEL
    assert p_counts(runs.counts[:, 1, 0], stats.poisson.pmf(range(12), 2e7 / np.e**15.7)) < LEVEL


@pytest.mark.parametrize("firings", [1, 5, 64, 65, 2048, 2049, 10**7])
def test_halving_spreads_firings_evenly_along_one_path(firings):
    spare, keys = np.zeros((4, 2), np.uint64), np.random.default_rng(1).integers(2**63, size=3000)
    before = [count_before(spare, key, firings, 0.3) for key in keys.astype(np.uint64)]
    assert min(p_mean(before, 0.3 * firings), p_variance(before, 0.21 * firings)) > LEVEL
    for key, count in zip(keys[:100].astype(np.uint64), before, strict=False):
        assert count == 0 or share_of(spare, key, firings, count - 1) < 0.3
        assert count == firings or share_of(spare, key, firings, count) >= 0.3
