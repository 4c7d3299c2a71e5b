"""Records inside leaps: they leave the run as it was, and have the law of the process."""

import math

import numpy as np
import pytest
from scipy import stats

from abm import Binomial, Choice, Flow, Model, NegativeBinomial, Poisson, Species
from abm.engines.simulate import simulate
from abm.engines.state import advance, start
from abm.models import built_in
from abm.rules.system.inside import with_marks
from abm.rules.system.setup import prepare
from tests.engines.toys import LINEAR, LINEAR_AGED, SEASONAL
from tests.statistics import LEVEL, p_counts, p_mean, p_variance

BUSY = {"birth": 2, "death": 1, "crowding": 0.3}


def _runs(setup, size, replicates=5, **more):
    return simulate(setup, "leap", size=size, seed=1, replicates=range(replicates), **more)


@pytest.mark.parametrize(
    ("model", "size"), [(LINEAR, 30), (LINEAR, 3000), (LINEAR, 1e12), (LINEAR_AGED, 1e6)]
)
def test_rows_and_stops_leave_a_run_as_it_was(model, size):
    setups = [prepare(model, BUSY, record_every=every) for every in (1, 0.25, 1 / 64)]
    few, more, most = (_runs(setup, size, age_bins=3) for setup in setups)
    assert np.array_equal(few.counts, most.counts[:, ::64])
    assert np.array_equal(more.counts, most.counts[:, ::16])
    assert np.array_equal(few.events, most.events)
    assert most.ages is None or np.array_equal(more.ages, most.ages[:, ::16])
    state = start(setups[0], "leap", size=size, seed=1, replicates=range(5))
    for row in (1, 2, 3, 29, 64):
        state = advance(state, row / 64)
        assert np.array_equal(state.counts, most.counts[:, row])
    assert np.array_equal(state.events, few.events)


@pytest.mark.parametrize("length", [1, math.inf])
def test_rows_inside_the_flows_of_a_schedule_leave_it_as_it_was(length):
    setup = prepare(SEASONAL, {"death": 1, "birth": 0.5, "length": length}, until=2)
    marked = with_marks(setup, {0: [0, 1e-4, 0.3], 2: [0.7]})
    plain, inside = _runs(setup, 1e7), _runs(marked, 1e7)
    assert np.array_equal(plain.counts, inside.counts[:, marked.timeline.plain])
    expected = 1e7 * np.exp(-0.5 * np.array([0, 1e-4, 0.3]))
    assert inside.counts[0, 1:4, 0] == pytest.approx(expected, rel=1e-3)


def test_rows_within_one_leap_have_the_law_of_the_process_and_lie_on_one_path():
    setup = prepare(LINEAR, {"death": 1e-3}, record_every=0.1)
    deaths = -np.diff(_runs(setup, 1e5, 4000).counts[:, :, 0])
    chances = -np.diff(np.exp(-1e-3 * setup.timeline.times))
    for row in (0, 4, 5, 9):
        assert p_counts(deaths[:, row], stats.binom.pmf(range(50), 10**5, chances[row])) > LEVEL
    assert deaths.min() >= 0
    assert stats.pearsonr(deaths[:, 2], deaths[:, 3]).pvalue > LEVEL


def test_litters_within_one_leap_keep_their_own_laws():
    laws = [Poisson(3), Binomial(4, 0.9), NegativeBinomial(3, 0.4), Choice({0: 3, 4: 1, 10: 1})]
    young = [Species(f"young{i}") for i in range(len(laws))]
    nest = Species("nest")
    rule = nest.arrives(1e-3)
    for law, species in zip(laws, young, strict=True):
        rule = rule.leaves(law, of=species)
    initial = {species.name: 1 for species in (nest, *young)}
    model = Model("nests", species=[nest, *young], schedule=Flow("spring", [rule]), initial=initial)
    counts = _runs(prepare(model, until=1, record_every=0.1), 1e5, 4000).counts
    nests, *born = np.diff(counts, axis=1).transpose(2, 0, 1)
    for sums, mean, variance in zip(born, [3, 3.6, 3, 2.8], [3, 0.36, 25.5, 15.36], strict=True):
        assert p_mean(sums - mean * nests, 0) > LEVEL
        assert p_variance(sums - mean * nests, 10 * variance) > LEVEL
        assert p_variance(sums - mean * nests, 12 * variance) < LEVEL
    assert np.all(born[1] <= 4 * nests)
    assert not np.any(born[3] % 2)


@pytest.mark.parametrize("tolerance", [0.1, 1e-3])
def test_rows_inside_a_day_keep_every_predator_and_no_count_below_zero(tolerance):
    setup = prepare(built_in("search-image"), {"season_days": 1}, until=1)
    counts = _runs(
        with_marks(setup, {0: np.geomspace(1e-5, 0.3, 60)}), 300, 100, tolerance=tolerance
    ).counts
    assert counts.min() >= 0
    assert np.ptp(counts[..., 2:].sum(axis=2)) == 0


def test_copies_taken_inside_a_leap_go_separate_ways_with_the_right_law():
    setup = prepare(LINEAR, {"death": 1e-3}, record_every=1)
    early = advance(start(setup, "leap", size=1e5, seed=1, replicates=range(1)), 0.4)
    alive = early.counts[0, 0]
    deaths = alive - advance(early.take([0] * 4000), 1).counts[:, 0]
    assert p_counts(deaths, stats.binom.pmf(range(150), alive, -math.expm1(-6e-4))) > LEVEL
    assert p_counts(deaths, stats.binom.pmf(range(150), alive, -math.expm1(-6.2e-4))) < LEVEL
