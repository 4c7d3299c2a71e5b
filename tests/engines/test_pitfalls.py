"""Faults that simulators are known to have, as properties of every engine."""

import math
import os
import signal
import threading

import numpy as np
import pytest

from abm import InputError
from tests.engines.toys import LINEAR, LINEAR_AGED, SEASONAL, SEASONAL_AGED, runs_of
from tests.statistics import LEVEL, p_mean, p_variance

ENGINES = ["exact", "mesa", "leap"]
CASES = [(engine, False) for engine in ENGINES] + [("exact", True), ("mesa", True)]


@pytest.fixture(params=CASES, ids=lambda case: case[0] + "-aged" * case[1])
def run(request):
    engine, aged = request.param

    def run(replicates=1, *, seasonal=False, prey=1, **given):
        model = [[LINEAR, SEASONAL], [LINEAR_AGED, SEASONAL_AGED]][aged][seasonal]
        young = {"ages": {"prey": [1] + [0] * 49}} if aged else {}
        timing = young | {k: given.pop(k) for k in ("until", "record_every") if k in given}
        return runs_of(model, engine, replicates, start={"prey": prey}, timing=timing, **given)

    run.engine = engine
    return run


BUSY = {"prey": 30, "birth": 1, "death": 1}


def test_replicates_differ_and_a_rerun_repeats_them(run):
    first = run(12, **BUSY).counts
    assert len({replicate.tobytes() for replicate in first}) == 12
    assert np.array_equal(first, run(12, **BUSY).counts)
    assert not np.array_equal(first, run(12, seed=2, **BUSY).counts)


def test_a_replicate_does_not_depend_on_its_batch(run):
    settings = {"seasonal": True, "until": 3, "cull": 0.5, "brood": 1, **BUSY}
    whole = run(19, **settings).counts
    assert np.array_equal(whole[:3], run(3, **settings).counts)
    assert np.array_equal(whole[5:16], run(range(5, 16), **settings).counts)


@pytest.mark.parametrize("engine", ENGINES)
def test_two_workers_give_what_one_does(engine):
    one, two = (runs_of(LINEAR, engine, 21, size=30, birth=1, death=1, workers=n) for n in (1, 2))
    assert np.array_equal(one.counts, two.counts)
    assert np.array_equal(one.events, two.events)


def test_recording_more_does_not_change_a_run(run):
    fine = run(9, record_every=0.01, age_bins=5, **BUSY).counts
    assert np.array_equal(fine[:, ::50], run(9, record_every=0.5, **BUSY).counts)


def test_a_row_is_the_state_at_its_time(run):
    alive = run(3000, death=10, until=0.3, record_every=0.02).counts[..., 0]
    times = np.arange(16) * 0.02
    assert p_mean(alive, np.exp(-10 * times)) > LEVEL
    assert p_mean(alive[:, :-1], np.exp(-10 * times[1:])) < LEVEL


def test_the_last_time_is_recorded_and_the_extinct_stay_as_zeros(run):
    assert run(prey=7, until=1, record_every=0.3).counts[0, :, 0].tolist() == [7] * 5
    runs = run(4, death=1e4, until=1, record_every=0.3)
    assert runs.counts[..., 0].tolist() == [[1, 0, 0, 0, 0]] * 4
    assert not runs.failures


def test_nothing_fires_in_an_empty_population(run):
    runs = run(50, prey=3, death=0.1 * 1000, rare=1e-9, until=40)
    assert runs.events.tolist() == [3] * 50
    assert runs.counts.min() == 0


def test_equal_birth_and_death_keep_the_mean(run):
    last = run(2500, prey=10, birth=0.5, death=0.5, record_every=1).counts[:, -1, 0]
    assert p_mean(last, 10) > LEVEL
    assert p_variance(last, 10) > LEVEL
    assert p_mean(last, 10.5) < LEVEL


def test_an_explosion_stops_at_the_cap_and_spares_the_others(run):
    runs = run(40, birth=12, death=6, until=3, max_population=500)
    assert 5 < len(runs.failures) < 35
    for number, counts in enumerate(runs.counts[..., 0]):
        failure = runs.failures.get(number)
        if failure:
            assert "cap of 500" in failure.message
            assert counts[failure.row - 1] > 0
            assert not counts[failure.row :].any()
        assert counts.max() <= 500


def test_a_pulse_too_stops_at_the_cap(run):
    (failure,) = run(seasonal=True, cull=1, brood=1e12, max_population=1000).failures.values()
    assert "cap of 1,000" in failure.message
    assert failure.row == 2


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"death": -1}, ["rate of rule 1 of 'life'", "became -1", "prey = 3"]),
        ({"birth": 50, "crowding": 0.22}, ["rate of rule 2 of 'life'", "became -5", "prey = 5"]),
        ({"rare": 1, "root": 1}, ["rate of rule 3 of 'life'", "became nan", "prey = 3"]),
        ({"cull": 1.5}, ["chance of rule 1 of 'winter'", "became 1.5", "prey = 3"]),
        ({"cull": 1, "brood": -2}, ["offspring of rule 1 of 'winter'", "became -2"]),
    ],
)
def test_a_bad_value_names_the_rule_and_the_state(run, settings, told):
    (failure,) = run(seasonal=True, prey=3, **settings).failures.values()
    assert all(words in failure.message for words in told), failure.message


def test_a_bad_value_is_not_read_without_actors(run):
    assert not run(seasonal=True, prey=0, death=-1, cull=2).failures


@pytest.mark.parametrize("engine", ["exact", "leap"])
def test_an_endless_flow_ends_at_rest_or_is_stopped(engine):
    rested = runs_of(SEASONAL, engine, size=1000, death=1e-9, length=math.inf)
    assert rested.counts[0, :, 0].tolist() == [1000, 0, 0]
    busy = runs_of(SEASONAL, engine, size=100, birth=1, death=0.1, crowding=1, length=math.inf)
    assert "coming to rest" in busy.failures[0].message


@pytest.mark.parametrize("engine", ["exact", "leap"])
def test_counts_beyond_two_to_the_31_are_right(engine):
    size = 2**40 + 1
    runs = runs_of(SEASONAL, engine, 400, size=size, death=1e-10, cull=0.25)
    assert np.array_equal(runs.counts[:, 1, 0], size - runs.events)
    assert p_mean(runs.events, size * 1e-10) > LEVEL
    culled = runs.counts[:, 2, 0] - 0.75 * runs.counts[:, 1, 0]
    assert min(p_mean(culled, 0), p_variance(culled, size * 3 / 16)) > LEVEL


@pytest.mark.parametrize(
    ("model", "engine", "size", "told"),
    [
        (LINEAR, "mesa", 1e8, r"Use size 2e\+06 or less, or the 'exact' engine"),
        (LINEAR_AGED, "exact", 1e9, "the 'leap' engine"),
        (LINEAR, "exact", 1e17, "at most 1e"),
        (LINEAR, "exakt", 1, "Did you mean 'exact'"),
    ],
)
def test_what_an_engine_cannot_hold_is_refused(model, engine, size, told):
    with pytest.raises(InputError, match=told):
        runs_of(model, engine, size=size)


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.parametrize("model", [LINEAR, LINEAR_AGED])
def test_ctrl_c_ends_a_run_that_would_take_days(model):
    runs_of(model, "exact")
    threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            runs_of(model, "exact", size=1e4, birth=1e9, death=5e8, crowding=0.5)
    finally:
        signal.signal(signal.SIGINT, before)
