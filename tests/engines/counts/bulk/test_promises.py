"""All that `exact` promises, where it takes bulk steps."""

import math
import subprocess
import sys

import numpy as np
import pytest

from abm.engines.core.runs import Job
from abm.engines.counts import exact
from abm.engines.counts.bulk.tuning import TUNING
from abm.engines.simulate import simulate, trace
from abm.engines.state import advance, start
from tests.engines.counts.bulk.oracle import FORCED, TO_AND_FRO, pond
from tests.engines.toys import LINEAR, SEASONAL, replayed, runs_of

CASES = {"small": (FORCED, 20), "mixed": (TO_AND_FRO, 20), "large": (TUNING, 30_000)}


@pytest.fixture(params=CASES)
def settings(request, monkeypatch):
    tuning, size = CASES[request.param]
    monkeypatch.setattr(exact, "TUNING", tuning)
    return {"size": size, "seed": 5}


def _counts(setup, replicates, **settings):
    return simulate(setup, "exact", replicates=replicates, **settings).counts


def test_the_runs_here_do_take_bulk_steps(settings, monkeypatch):
    in_bulk = _counts(pond(), range(9), **settings)
    monkeypatch.setattr(exact, "TUNING", TUNING._replace(first=math.inf))
    assert not np.array_equal(in_bulk, _counts(pond(), range(9), **settings))


def test_neighbours_and_workers_leave_a_replicate_as_it_was(settings):
    whole = _counts(pond(), range(19), **settings)
    assert np.array_equal(whole[5:16], _counts(pond(), range(5, 16), **settings))
    assert np.array_equal(whole, _counts(pond(), range(19), workers=2, **settings))


@pytest.mark.slow
def test_so_does_the_number_of_lanes(settings):
    job = Job(pond(), settings["size"], 1, range(11), 10**7)
    one, four, eight = (exact.run(job, lanes=lanes).counts for lanes in (1, 4, 8))
    assert np.array_equal(one, four)
    assert np.array_equal(one, eight)


def test_so_do_more_rows_and_a_later_end(settings):
    fine = _counts(pond(until=0.7, record_every=0.001), range(9), **settings)
    assert np.array_equal(fine[:, :501:100], _counts(pond(), range(9), **settings))


def test_so_do_cuts_inside_steps(settings):
    whole = simulate(pond(), "exact", replicates=range(9), **settings)
    state = start(pond(), "exact", replicates=range(9), **settings)
    for row in range(1, 6):
        for time in (row / 10 - 0.03, row / 10 - 1e-5, row / 10):
            state = advance(state, time)
        assert np.array_equal(state.counts, whole.counts[:, row])
    assert np.array_equal(state.events, whole.events)


def test_a_history_replays_to_the_counts_of_an_untraced_run(settings):
    setup = pond(record_every=0.01)
    changes = trace(setup, "exact", replicate=2, **settings)[1]
    untraced = _counts(setup, range(4), **settings)[2]
    assert np.array_equal(replayed(changes, untraced.shape), untraced)
    assert np.diff([change.time for change in changes if change.rule]).min() >= 0


def test_a_schedule_goes_on_from_the_middle_of_a_step():
    years = {"size": 1e7, "birth": 1, "death": 1, "cull": 1, "timing": {"until": 3}}
    runs = runs_of(SEASONAL, "exact", 3, brood=1, **years)
    assert np.abs(runs.counts / 1e7 - 1).max() < 0.01
    assert runs.events == pytest.approx(6e7, rel=0.01)


def test_the_cap_is_passed_by_just_one():
    runs = runs_of(LINEAR, "exact", size=1e6, birth=9, max_population=10**9)
    assert "prey = 1,000,000,001" in runs.failures[0].message
    assert runs.failures[0].row == math.ceil(100 * math.log(1000) / 9)


def test_a_run_stops_at_the_first_state_with_an_invalid_rate():
    (failure,) = runs_of(LINEAR, "exact", size=1e8, birth=1, rare=1e-9, root=0.5).failures.values()
    assert "became nan" in failure.message
    assert "prey = 200,000,001" in failure.message


def test_a_rate_that_falls_to_zero_holds_the_count_there():
    runs = runs_of(LINEAR, "exact", size=1e8, birth=60, crowding=0.5)
    assert (runs.counts[0, -1, 0], runs.failures) == (2e8, {})


def test_an_endless_flow_ends_at_rest_or_is_stopped():
    rested = runs_of(SEASONAL, "exact", size=1e9, death=1, birth=0.2, length=math.inf)
    assert rested.counts[0, :, 0].tolist() == [1e9, 0, 0]
    assert rested.events[0] == pytest.approx(1.5e9, rel=1e-3)
    busy = runs_of(SEASONAL, "exact", size=1e5, birth=2, death=1, crowding=0.5, length=math.inf)
    assert "coming to rest" in busy.failures[0].message
    assert busy.events[0] == 10**6 + 1000 * 10**5


def test_counts_of_a_million_billion_stay_whole():
    runs = runs_of(LINEAR, "exact", size=10**15 - 1, death=1e-4)
    assert runs.counts[0, -1, 0] + runs.events[0] == 10**15 - 1
    assert runs.events[0] == pytest.approx(-1e15 * math.expm1(-1e-4), abs=5 * 1e11**0.5)


_SMALL = """
import sys
from tests.engines.toys import LINEAR, runs_of
runs_of(LINEAR, "exact", size=1000, birth=100, death=50, crowding=0.5)
runs_of(LINEAR, "exact", 2, size=1e6, death=1e-3)
assert "abm.engines.counts.bulk.stepping" not in sys.modules
"""


@pytest.mark.slow
def test_a_small_or_brief_run_compiles_nothing_for_them():
    subprocess.run([sys.executable, "-c", _SMALL], check=True)
