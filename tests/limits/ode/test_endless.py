"""Endless flows among densities far below any double."""

import math

import numpy as np
import pytest

from abm import Pulse
from abm.limits.choice import limit_of
from tests.limits.cases import a, b, c, flow, made


def test_pairs_form_however_rare_they_are_and_whatever_else_goes_on():
    """Each year a's density is squared. Pairs then leave two, which gives it back whole."""
    thinned = Pulse("thinned", [a.chance(1 - a.density).dies()], record=False)
    rules = [a.meets(a, rate=1).eats().dies().leaves(2, of=b)]
    back = Pulse("back", [b.each.leaves(1, of=a).dies()])
    setup = made([thinned, flow(*rules, length=math.inf), back], 24, a=0.5, b=0)
    assert limit_of(setup).solve().logs[-1, 0] == pytest.approx(2**24 * math.log(0.5), rel=1e-6)


def test_a_remnant_that_dwindles_slowly_does_not_hold_up_a_far_slower_rule():
    shrunk = Pulse("shrunk", [a.chance(1 - a.density**60).dies()], record=False)
    rules = [a.meets(a, rate=1).eats().dies().leaves(2, of=c), b.meets(b, rate=1).eats().dies()]
    setup = made([shrunk] * 3 + [flow(*rules, length=math.inf)], 1, a=0.5, b=1, c=0)
    expected = [-np.inf, -np.inf, 61**3 * math.log(0.5)]
    assert limit_of(setup).solve().logs[-1] == pytest.approx(expected, rel=1e-6)
