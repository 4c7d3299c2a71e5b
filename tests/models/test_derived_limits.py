"""The limit derived from each model's rules, against the equations written by hand."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import abm
from abm.models.attack_learning.theory import Theory as Learning
from abm.models.attack_probability.theory import Theory as KatoTakada
from abm.models.broods.theory import Theory as Broods
from abm.models.search_image.theory import Theory as SenoKohno

PREY = ["defended", "mimic"]
IMAGES = ["predator.naive", "predator.keen", "predator.averse"]
THEORIES = {
    "search-image": SenoKohno,
    "broods": Broods,
    "attack-probability": KatoTakada,
    "attack-learning": Learning,
}
SCENARIOS = [(name, s) for name in THEORIES for s in [None, *abm.load_model(name).scenarios]]


def both_routes(name, scenario=None, until=None, **values):
    derived = abm.limit(name, scenario=scenario, parameters=values, until=until, size=1)
    times = derived["time"]
    span = times if abm.load_model(name).continuous else round(times.iloc[-1])
    return derived, THEORIES[name](scenario, **values).trajectory(span)


def assert_routes_agree(*experiment, **values):
    derived, by_hand = both_routes(*experiment, **values)
    shared = [column for column in by_hand if column in derived and column != "stage"]
    assert len(shared) >= 3
    np.testing.assert_allclose(derived[shared], by_hand[shared], rtol=1e-6, atol=1e-10)


def between(**ranges):
    return {name: st.floats(*ends) for name, ends in ranges.items()}


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_every_scenario(name, scenario):
    assert_routes_agree(name, scenario)


@pytest.mark.parametrize(
    ("experiment", "time", "stage", "columns", "expected"),
    [
        ("search-image", 1, "breeding", PREY, (146.595461, 92.560590)),
        ("search-image:fig3a", 1, "dusk", PREY, (7.346900, 3.673443)),
        ("search-image:fig3b", 0.6, "dusk", PREY, (0.035180, 0.017590)),
        ("search-image:fig3b", 0.6, "dusk", IMAGES, (0.647153, 0.033371, 0.319476)),
        ("broods", 10, "census", ["predator", "adults"], (1.022839, 3.075142)),
        ("broods:one-brood", 10, "census", ["predator", "adults"], (2.548996, 5.114135)),
        ("broods:cycle", 10, "census", ["predator", "adults"], (5.537260, 8.496955)),
        ("broods:chaos", 10, "census", ["predator", "adults"], (0.023811, 3.851780)),
        ("broods:cicada", 10, "census", ["predator", "adults"], (7.981888, 1)),
        ("broods", 1000, "census", ["predator", "adults"], (0.908283, 2.435140)),
        ("broods:one-brood", 2000, "census", ["adults"], (5.765730,)),
        ("attack-probability", 5, "flow", PREY, (0.701754, 0.599435)),
        ("attack-probability", 60, "flow", PREY, (0.774001, 0.638402)),
        ("attack-probability:mimic-only", 60, "flow", PREY, (0, 0.5)),
        ("attack-probability:bistable", 100, "flow", PREY, (3.453857, 0.896924)),
    ],
)
def test_check_values(experiment, time, stage, columns, expected):
    rows = abm.limit(experiment, until=math.ceil(time), size=1)
    (found,) = rows.loc[(rows["time"] == time) & (rows["stage"] == stage), columns].to_numpy()
    assert found == approx(expected, abs=5.1e-7)  # the six decimals given


def test_endless_days_reach_the_closed_form_equilibrium():
    rows = abm.limit("search-image", parameters={"day_length": math.inf}, until=14, size=1)
    assert tuple(rows.iloc[-1][PREY]) == approx((172.944557, 132.944557), rel=1e-6)


@pytest.mark.parametrize(("start", "persists"), [(52.155442, False), (52.155444, True)])
def test_endless_days_have_the_closed_form_threshold(start, persists):
    rows = abm.limit("search-image:threshold", initial={"defended": start}, until=12, size=1)
    assert (rows["defended"].iloc[-1] > 50) == persists
    assert persists or rows["defended"].iloc[-1] == approx(0, abs=1e-9)


@given(
    st.fixed_dictionaries(
        between(
            attack_rate=(0.1, 3), keen_ratio=(0.05, 1), keep_keen=(0, 1), keep_averse=(0, 1),
            defended_growth=(0.5, 10), mimic_growth=(0.5, 10),
            defended_crowding=(0.01, 1), mimic_crowding=(0.01, 1),
            defended=(0.5, 10), mimic=(0.1, 10), predator=(0.1, 2),
        )
        | {"season_days": st.integers(1, 4), "day_length": st.sampled_from([0.1, 2, math.inf])}
    )
)  # fmt: skip
def test_search_image_anywhere(values):
    assert_routes_agree("search-image", until=2, **values)


@given(
    st.fixed_dictionaries(
        between(
            predator_survival=(0, 1), conversion=(0, 5), fecundity=(0.5, 90), crowding=(0.1, 3),
            juvenile_survival=(0.3, 1), attack_rate=(0, 2), clumping=(0.2, 5), predator=(0, 2),
        )
        | {
            "escape": st.sampled_from(["poisson", "hyperbolic", "clumped", "exp(-predator**2)"]),
            "adults": st.lists(st.sampled_from([0, 0.1, 3]), min_size=1, max_size=3),
        }
    )
)  # fmt: skip
def test_broods_anywhere(values):
    assert_routes_agree("broods", until=12, **values)


habitat = between(
    defended_growth=(0.2, 3), mimic_growth=(0.2, 3), defended_catch=(0, 3), mimic_catch=(0, 3),
    defended_capacity=(0.2, 5), mimic_capacity=(0.2, 5),
    defended=(0.01, 3), mimic=(0.01, 3), predator=(0.1, 2),
)  # fmt: skip


@given(
    st.fixed_dictionaries(habitat | between(exponent=(0.3, 3))),
    st.sampled_from(["power", "mimic / (mimic + defended**2)"]),
)
def test_attack_probability_anywhere(values, formula):
    assert_routes_agree("attack-probability", until=5, attack_probability=formula, **values)


@settings(max_examples=20)
@given(st.fixed_dictionaries(habitat | between(learning_rate=(0.1, 30))), st.integers(1, 3))
def test_attack_learning_anywhere(values, memory):
    assert_routes_agree("attack-learning", until=5, memory=memory, **values)


@pytest.mark.parametrize("memory", [1, 3])
def test_learning_tends_to_attack_probability_at_first_order(memory):
    def gap(learning_rate, exponent):
        values = {"memory": memory, "learning_rate": learning_rate}
        learned = abm.limit("attack-learning", parameters=values, size=1)
        assumed = abm.limit("attack-probability", parameters={"exponent": exponent}, size=1)
        return (learned[PREY] - assumed[PREY]).abs().max(axis=None)

    rates = [1e2, 1e3, 1e4]
    gaps = [gap(rate, memory) for rate in rates]
    assert np.diff(np.log10(gaps)) == approx([-1, -1], abs=0.05)
    assert gaps[-1] < 1e-4 < 1e-2 < gap(rates[-1], memory + 1)


@pytest.mark.parametrize("memory", [1, 3])
def test_slow_learners_settle_where_the_formula_says(memory):
    theory = Learning("slow", memory=memory)
    end = abm.limit("attack-learning:slow", parameters={"memory": memory}, until=100, size=1)
    (settled,), (fast,) = theory.settled().coexistence(), theory.fast_learning().coexistence()
    assert tuple(end.iloc[-1][PREY]) == approx(settled[:2], rel=1e-6)
    assert settled[:2] != approx(fast[:2], rel=0.01)
