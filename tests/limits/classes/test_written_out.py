"""Places and stepped traits, written out as states, give the same limit and the same noise."""

import numpy as np
import pytest
from hypothesis import assume, given, settings

from abm.limits.choice import AgeLimit, OdeLimit, limit_of
from abm.limits.classes import noise
from abm.rules.system.setup import prepare
from tests.limits.classes.toys import every_row
from tests.small_worlds import EVERY_WORD, KINDS, small_worlds, world
from tests.written_out import CannotWrite, written_out


def written(model):
    try:
        return written_out(model)
    except CannotWrite:
        assume(False)


def gap(states, setup=None):
    """The greatest difference in any table."""
    setup = setup or states.original
    found = limit_of(setup).solve(mapped=every_row(setup))
    plain = (AgeLimit if setup.system.aged else OdeLimit)(states.setup).solve().states
    gaps = [found.states - states.totals(plain)]
    if setup.places:
        gaps.append(found.places - states.places(plain))
    if setup.scales:
        gaps += [found.traits - states.traits(plain), found.moments - states.moments(plain)]
    return max(np.nanmax(np.abs(each)) for each in gaps)


def allowed(model):
    return 1e-3 if model["host"].max_age is not None else 1e-6


@settings(max_examples=4)
@given(small_worlds())
def test_a_small_world_has_the_limit_of_its_states(model):
    assert gap(written(model)) < allowed(model)


@pytest.mark.slow
@settings(max_examples=60)
@given(small_worlds(kinds=KINDS))
def test_many_small_worlds_have_it(model):
    assert gap(written(model)) < allowed(model)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_WORD)
def test_every_word_has_it(name):
    assert gap(written_out(EVERY_WORD[name])) < allowed(EVERY_WORD[name])


@pytest.mark.slow
def test_that_check_sees_a_slightly_wrong_rate():
    model = world(0)
    states = written_out(model)
    assert gap(states) < 1e-6 < gap(states, prepare(model, {"pace": 0.801, "spread": 0.601}))


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) for name in EVERY_WORD if "ages" not in name],
)
def test_the_noise_is_that_of_the_states_going_forward_or_back(name, monkeypatch):
    states = written_out(EVERY_WORD[name])
    setup, whole = states.original, OdeLimit(states.setup).covariance()
    each, blocks = np.eye(whole.shape[1]), np.arange(len(setup.places or [0]))
    sums = {"totals": states.totals(each), "blocks": states.places(each).reshape(len(each), -1)}
    if setup.scales:
        sums["traits"] = states.traits(each)
    for work in ((0, 1), (1, 0)):
        monkeypatch.setattr(noise, "_estimates", lambda *_, work=work: work)
        found = limit_of(setup).noise(every_row(setup), blocks=blocks, traits=True)
        for kind, weights in sums.items():
            expected = weights.T @ whole @ weights
            gaps = getattr(found, kind).reshape(expected.shape) - expected
            assert np.abs(gaps).max() < 0.01 * expected.max()
