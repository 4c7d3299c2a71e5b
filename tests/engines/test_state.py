"""Runs taken a part at a time, and copied on the way, on every compiled engine."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

from abm import InputError
from abm.engines.core.positions import at_row
from abm.engines.simulate import simulate
from abm.engines.state import advance, start
from abm.rules.system.setup import prepare
from tests.engines.toys import LINEAR, LINEAR_AGED, SEASONAL, SOCIAL
from tests.statistics import LEVEL, p_counts

BUSY = {"birth": 2, "death": 1, "crowding": 0.3}
YOUNG = {"ages": {"prey": [1] + [0] * 49}}
YEARS = BUSY | {"cull": 0.5, "brood": 2}
ENDLESS = {"death": 1, "birth": 0.5, "length": math.inf}
RUNS = {
    "counts": (lambda: prepare(LINEAR, BUSY, record_every=0.25), "exact", 200),
    "seasons": (lambda: prepare(SEASONAL, YEARS, until=3), "exact", 200),
    "endless": (lambda: prepare(SEASONAL, ENDLESS), "exact", 200),
    "ages": (lambda: prepare(SOCIAL, until=3), "exact", 40),
    "leap": (lambda: prepare(LINEAR, BUSY, record_every=0.25), "leap", 1e6),
    "leap-small": (lambda: prepare(SEASONAL, YEARS, until=3), "leap", 30),
    "leap-cohorts": (lambda: prepare(LINEAR_AGED, BUSY, until=2, record_every=0.25), "leap", 1e6),
}
KINDS = [(LINEAR, "exact"), (LINEAR_AGED, "exact"), (LINEAR, "leap")]


def _both(name, **settings):
    make, engine, size = RUNS[name]
    setup, settings = make(), {"size": size, "seed": 4, "replicates": range(3, 14), **settings}
    return setup, simulate(setup, engine, **settings), start(setup, engine, **settings)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_advanced_row_by_row_is_the_run_in_one(name):
    setup, whole, state = _both(name)
    for row in range(len(setup.timeline.times)):
        state = advance(state, at_row(setup.timeline, row), workers=1 + row % 2)
        assert np.array_equal(state.counts, whole.counts[:, row])
        assert state.time == pytest.approx(setup.timeline.times[row])
    assert np.array_equal(state.events, whole.events)


@pytest.mark.parametrize("name", RUNS)
def test_cuts_between_rows_leave_a_run_as_it_was(name):
    setup, whole, first = _both(name)
    state, until = first, setup.timeline.times[-1]
    for time in [*np.sort(np.random.default_rng(1).uniform(0, until, 12)), until]:
        state = advance(state, time)
    assert np.array_equal(state.counts, whole.counts[:, -1])
    assert np.array_equal(state.events, whole.events)
    assert np.array_equal(advance(first, until).counts, state.counts)


@pytest.mark.parametrize(("model", "engine"), KINDS)
def test_a_cut_shows_what_a_row_at_its_time_would(model, engine):
    settings = {"size": 300, "seed": 1, "replicates": range(5)}
    recorded = simulate(prepare(model, BUSY, record_every=0.6), engine, **settings).counts
    state = advance(start(prepare(model, BUSY, record_every=1), engine, **settings), 0.6)
    assert np.array_equal(state.counts, recorded[:, 1])
    assert np.array_equal(advance(state, 1).counts, recorded[:, 2])


def _dying(model, engine, replicates, **settings):
    setup = prepare(model, {"death": 1}, record_every=1, **(YOUNG if model is LINEAR_AGED else {}))
    return start(setup, engine, size=12, seed=2, replicates=range(replicates), **settings)


@pytest.mark.parametrize(("model", "engine"), KINDS)
def test_copies_go_separate_ways_with_the_right_law(model, engine):
    halfway = advance(_dying(model, engine, 3), 0.3)
    alive = halfway.counts[1, 0]
    last = advance(halfway.take([1] * 1500), 1).counts[:, 0]
    assert p_counts(last, stats.binom.pmf(range(13), alive, math.exp(-0.7))) > LEVEL
    assert p_counts(last, stats.binom.pmf(range(13), alive, math.exp(-0.8))) < LEVEL
    again = advance(halfway.take([1] * 100), 1).counts[:, 0]
    assert np.mean(again == last[:100]) < 0.5


def test_copies_repeat_with_the_seed_and_do_not_grow():
    def filtered(records):
        state = _dying(LINEAR, "exact", 50)
        for time in np.linspace(0, 1, records):
            state = advance(state, time).take(np.arange(50) // 2 * 2)
        return state

    assert np.array_equal(filtered(4).counts, filtered(4).counts)
    assert len({len(pickle.dumps(filtered(records).snapshot)) for records in (4, 40)}) == 1


@pytest.mark.parametrize(("model", "engine"), KINDS)
def test_each_replicate_can_have_its_own_founders(model, engine):
    state = _dying(model, engine, 1500, counts=[[0], [3], [9]] * 500)
    last = advance(state, 1).counts[:, 0]
    assert not last[::3].any()
    for first, founders in ((1, 3), (2, 9)):
        assert p_counts(last[first::3], stats.binom.pmf(range(10), founders, 1 / math.e)) > LEVEL


@pytest.mark.parametrize(("model", "engine"), KINDS)
def test_failures_are_those_of_the_run_in_one_and_follow_their_copies(model, engine):
    setup = prepare(model, {"birth": 12, "death": 6}, until=2, record_every=0.5)
    settings = {"size": 1, "seed": 1, "replicates": range(20), "max_population": 500}
    state = advance(advance(start(setup, engine, **settings), 0.5), 2, workers=2)
    assert state.failures == simulate(setup, engine, **settings).failures
    failed, whole = min(state.failures), min(set(range(20)) - set(state.failures))
    copies = state.take([whole, failed, failed])
    assert list(copies.failures) == [1, 2]
    assert not copies.counts[1:].any()


@pytest.mark.parametrize(
    ("wrong", "told"),
    [
        (lambda state: advance(state, 0.2), "cannot go back"),
        (lambda state: advance(state, 1.5), "end of the run"),
        (lambda state: advance(state, math.nan), "end of the run"),
        (lambda state: state.take([3]), "from 0 to 2"),
        (lambda state: state.take([]), "one or more"),
        (lambda _: _dying(LINEAR, "mesa", 1), "cannot hand back"),
        (lambda _: _dying(LINEAR, "exact", 1, counts=[[1.5]]), "whole number"),
        (lambda _: _dying(LINEAR, "exact", 3, counts=[[1], [2]]), "a row for each"),
        (lambda _: _dying(LINEAR, "exact", 1, counts=[[9]], max_population=5), "cap is 5"),
    ],
)
def test_what_makes_no_sense_is_refused(wrong, told):
    with pytest.raises(InputError, match=told):
        wrong(advance(_dying(LINEAR, "exact", 3), 0.5))
