"""The broods map, written by hand, against its long-run check values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from abm import InputError
from abm.models.broods.theory import Theory


def test_all_broods_settle_at_the_equilibrium():
    assert Theory().equilibrium() == approx((0.908283, 2.435140), abs=5e-7)
    last = Theory().trajectory(2000).tail(5)
    assert last[["predator", "adults"]].to_numpy() == approx(
        np.tile(Theory().equilibrium(), (5, 1))
    )


@given(st.floats(0.5, 60), st.floats(0, 5), st.sampled_from(["poisson", "hyperbolic", "clumped"]))
def test_the_equilibrium_is_a_fixed_point(fecundity, conversion, escape):
    values = {"fecundity": fecundity, "conversion": conversion, "escape": escape, "clumping": 2}
    predator, adults = Theory(**values).equilibrium()
    rows = Theory(**values, predator=predator, adults=[adults] * 5).trajectory(5)
    assert tuple(rows.iloc[-1][["predator", "adults"]]) == approx((predator, adults))
    assert (adults > 0) == (0.8**5 * fecundity > 1)


def test_one_brood_excludes_the_others():
    theory = Theory("one-brood")
    assert theory.trajectory(2000)["adults"].iloc[-1] == approx(5.765730, abs=5e-7)
    exponents = theory.invasion_exponents()
    assert exponents[0] > 0
    assert exponents[1:4].tolist() == approx([-20.15, -8.93, -3.32], abs=5e-3)
    assert exponents[4] == approx(-0.519, abs=5e-4)


def test_the_cycle_takes_seven_generations():
    adults = Theory("cycle").trajectory(5000).query("brood == 0")["adults"].to_numpy()[-50:]
    assert [lag for lag in range(1, 15) if np.allclose(adults[lag:], adults[:-lag])] == [7, 14]


def test_a_cicada_brood_returns_from_far_below_one_individual():
    by_brood = Theory("cicada").trajectory(3400).groupby("brood")["log_adults"]
    lowest_so_far = by_brood.cummin()
    assert (lowest_so_far[by_brood.obj > 0] < np.log(1e-30)).any()


def test_tiny_predators_recover():
    assert Theory(predator=1e-30).trajectory(1)["predator"][1] == approx(1.2e-30, rel=1e-12, abs=0)


def test_a_formula_for_escape():
    own, named = Theory(escape="1 / (1 + attack_rate * predator)"), Theory(escape="hyperbolic")
    assert own.escape(3) == approx(named.escape(3)) == 0.25
    with pytest.raises(InputError, match="escape must fall"):
        Theory(escape="predator / (1 + predator)")
    with pytest.raises(InputError, match="reads only predator"):
        Theory(escape="exp(-predator / (1 + prey))").trajectory(1)
