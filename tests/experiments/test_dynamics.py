import pytest

import abm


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
