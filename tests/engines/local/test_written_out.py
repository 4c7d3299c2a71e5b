"""A small model with places or stepped traits has the law of the same model written as states."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings

from abm.engines.simulate import simulate
from abm.rules.system.setup import prepare
from tests.small_worlds import EVERY_WORD, small_worlds, world
from tests.statistics import LEVEL, p_same
from tests.written_out import CannotWrite, written_out

SIZE = 2


def _readings(places, traits):
    parts = [places, places.sum(axis=1)] + ([] if traits is None else [traits])
    return np.hstack([part.reshape(len(places), -1) for part in parts])


def _templated(setup, engine, replicates):
    last = len(setup.timeline.times) - 1
    runs = simulate(setup, engine, size=SIZE, seed=1, replicates=range(replicates), mapped=(last,))
    assert not runs.failures
    places = runs.counts[:, -1:] if runs.places is None else runs.places[:, 0]
    return _readings(places, None if runs.traits is None else runs.traits[:, -1])


def _as_states(written, engine, replicates):
    runs = simulate(written.setup, engine, size=SIZE, seed=2, replicates=range(replicates))
    counts = runs.counts[:, -1]
    return _readings(
        written.places(counts), written.traits(counts) if written.original.scales else None
    )


@settings(max_examples=5)
@given(small_worlds(kinds=("plain",)))
def test_both_engines_have_the_law_of_the_states(model):
    try:
        written = written_out(model, size=SIZE)
    except CannotWrite:
        assume(False)
    states = _as_states(written, "mesa", 100)
    assert p_same(_templated(written.original, "exact", 1000), states) > LEVEL
    assert p_same(_templated(written.original, "mesa", 100), states) > LEVEL


def test_that_check_sees_a_wrong_rate():
    model = EVERY_WORD["places in a pulse"]
    written = written_out(model, size=SIZE)
    wrong = replace(written.original, values=written.original.values / 4)
    assert p_same(_templated(wrong, "exact", 1000), _as_states(written, "mesa", 100)) < LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*(name for name in EVERY_WORD if "ages" not in name), *range(20)])
def test_they_have_it_in_large_samples(seed):
    try:
        written = written_out(EVERY_WORD.get(seed) or world(seed), size=SIZE)
    except CannotWrite:
        pytest.skip("states cannot say this")
    states = _as_states(written, "exact", 50_000)
    assert p_same(_templated(written.original, "exact", 10_000), states) > LEVEL / 10
    assert p_same(_templated(written.original, "mesa", 500), states) > LEVEL / 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_with_continuous_age_the_engines_agree(seed):
    setup = prepare(world(seed, kinds=("aged",)) if seed else EVERY_WORD["both with ages"])
    assert p_same(_templated(setup, "exact", 10_000), _templated(setup, "mesa", 1000)) > LEVEL / 10
