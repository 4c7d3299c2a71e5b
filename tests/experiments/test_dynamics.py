import math

import numpy as np
import pytest
from scipy.optimize import brentq

import abm
from tests.epidemics import SIS, outbreak


def test_it_gives_tables_and_prints_a_summary():
    found = abm.dynamics("broods:one-brood")
    assert (found.kind, found.period) == ("equilibrium", None)
    assert found.invasion.loc["prey.brood4"].tolist() == pytest.approx([-0.1038, -0.519], abs=5e-4)
    assert found.attractor["prey.adult"].round(6).tolist() == [5.765730, 0, 0, 0, 0]
    assert found.equilibria["stable"].tolist() == [False] * 3
    assert found.equilibria["adults"][1] == pytest.approx(30 * 0.8**5 - 1)
    for part in (found.sentence, "prey.brood4", "-0.519", "leading multiplier", "unstable focus"):
        assert part in str(found)


def test_settings_and_the_horizon_reach_it():
    assert abm.dynamics("broods:cycle", parameters={"fecundity": 30}).kind == "equilibrium"
    assert abm.dynamics("broods", horizon="40").kind == "unsettled"


def test_a_model_with_no_equilibrium_gives_empty_tables():
    weed = abm.Species("weed")
    spread = abm.Flow("spread", [weed.arrives(1), weed.at_rate(1).leaves(1)])
    found = abm.dynamics(abm.Model("weeds", species=[weed], schedule=spread, initial={"weed": 1}))
    assert (found.kind, len(found.equilibria), len(found.attractor)) == ("unbounded", 0, 0)
    assert "No equilibrium was found" in str(found)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": -1}, "horizon"),
        ({"horizon": "inf"}, "horizon"),
        ({"horizon": 1e12}, "too long. Use"),
        ({"sweep": {"fecundity": [10, 20]}}, "is a sweep"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(abm.InputError, match=message):
        abm.dynamics("broods", **settings)


def test_an_infection_is_followed_and_shown():
    found = abm.dynamics(SIS)
    assert found.survivors == ("host", "host.ill")
    assert found.equilibria["host.ill"].tolist() == pytest.approx([1 - 1 / 1.4, 0])
    assert "host.ill" in str(found) and "0.2857143" in str(found)
    lost = abm.dynamics(SIS, parameters={"spread": 0.7})
    assert (lost.kind, lost.survivors) == ("equilibrium", ("host",))
    assert lost.invasion["exponent"].to_dict() == {"host.ill": pytest.approx(0.7 - 1)}
    free = abm.dynamics(SIS, initial={"host.well": 2, "host.ill": 0})
    assert "'host.ill' is absent, but could invade" in free.sentence
    assert free.invasion["exponent"]["host.ill"] == pytest.approx(2 * 1.4 - 1)


@pytest.mark.parametrize("length", [None, math.inf])
def test_on_a_line_of_equilibria_the_one_reached_is_listed(length):
    escaped = brentq(lambda s: s - 0.98 * math.exp(-3 * (1 - s)), 0, 0.5)  # the final size
    found = abm.dynamics(outbreak(length))
    assert found.kind == "equilibrium"
    assert found.equilibria["host.well"][0] == pytest.approx(escaped, rel=1e-6)


@pytest.mark.parametrize(
    ("births", "capacity", "kind"),
    [
        (1.02, math.inf, "unbounded"),
        pytest.param(30, math.inf, "unbounded", marks=pytest.mark.slow),
        pytest.param(1.02, 1e40, "unsettled", marks=pytest.mark.slow),
        pytest.param(0.5, math.inf, "extinction", marks=pytest.mark.slow),
    ],
)
def test_steady_growth_with_age_is_unbounded_unless_crowding_awaits(births, capacity, kind):
    vole = abm.Species("vole", max_age=3)
    rules = [vole.at_rate(births * (vole.age / 3)).leaves(1)]
    rules += [vole.at_rate(0.2 + vole.density * (1 / capacity)).dies()]
    model = abm.Model("v", species=[vole], schedule=abm.Flow("life", rules), initial={"vole": 1})
    assert abm.dynamics(model).kind == kind


def test_eggs_and_flies_that_die_out_share_the_root_of_their_delay_equation():
    egg, fly = abm.Species("egg", max_age=2), abm.Species("fly")
    rules = [fly.at_rate(0.4).leaves(1, of=egg), egg.at_max_age().leaves(1, of=fly)]
    life = abm.Flow("life", [*rules, fly.at_rate(1).dies()])
    found = abm.dynamics(abm.Model("flies", species=[egg, fly], schedule=life, initial={"fly": 1}))
    root = brentq(lambda r: r + 1 - 0.4 * math.exp(-2 * r), -1, 0)
    assert found.kind == "extinction"
    assert found.invasion["exponent"].tolist() == pytest.approx([root] * 2, rel=1e-4)


def test_a_delay_gives_the_cycle_of_its_equation():
    """Nicholson's blowflies, against Heun's method on the delay equation."""
    step, lag, flies = 0.01, 1000, [1.0]
    for k in range(60_000):
        laid = [
            6 * flies[j] * math.exp(-flies[j]) * (k >= lag)
            for j in (max(k - lag, 0), max(k - lag + 1, 0))
        ]
        flies.append((flies[-1] * (1 - 0.15 * step) + step * sum(laid) / 2) / (1 + 0.15 * step))
    late = np.array(flies[30_000:])
    rises = np.flatnonzero(np.diff(np.sign(late - (late.min() + late.max()) / 2)) > 0)
    egg, fly = abm.Species("egg", max_age=10), abm.Species("fly")
    rules = [fly.at_rate(6 * abm.exp(-fly.density)).leaves(1, of=egg), fly.at_rate(0.3).dies()]
    life = abm.Flow("life", [*rules, egg.at_max_age().leaves(1, of=fly)])
    found = abm.dynamics(abm.Model("flies", species=[egg, fly], schedule=life, initial={"fly": 1}))
    assert found.kind == "cycle"
    assert found.period == pytest.approx(step * np.diff(rises).mean(), rel=1e-3)
