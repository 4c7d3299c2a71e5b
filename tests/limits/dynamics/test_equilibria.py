import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abm import Species, exp
from abm.limits.core.structure import conserved
from abm.limits.dynamics.equilibria import equilibria
from abm.limits.ode.field import field
from abm.models.attack_probability.theory import Theory
from tests.limits.cases import a, b, flow, made, named, rosenzweig_macarthur, yearly


def summary(setup, columns=2):
    return [(each.kind, *each.state[:columns].round(6)) for each in equilibria(setup)]


def test_bistable_has_two_attractors_a_saddle_between_and_its_boundary_equilibria():
    assert summary(named("attack-probability:bistable")) == [
        ("stable node", 3.453857, 0.896924),
        ("saddle", 0.452393, 0.696826),
        ("saddle", 5, 0),
        ("stable node", 0, 0.5),
        ("unstable node", 0, 0),
    ]


def test_eigenvalues_leave_out_the_constant_predator():
    inner, *_, origin = equilibria(named("attack-probability"))
    assert inner.eigenvalues == pytest.approx([-0.743 + 0.126j, -0.743 - 0.126j], abs=1e-3)
    assert origin.eigenvalues == pytest.approx([1, 1 - 0.8])


def test_an_infinite_derivative_on_an_axis_leaves_the_eigenvalues_right():
    found = equilibria(named("attack-probability", exponent=0.3))
    (alone,) = (each for each in found if each.state[0] > 0 == each.state[1])
    assert alone.eigenvalues == pytest.approx([1, -1])


@settings(max_examples=15)
@given(st.floats(0.1, 3), st.floats(0.1, 3), st.floats(0.3, 8), st.sampled_from([0.5, 1, 2]))
def test_every_positive_equilibrium_of_lemma_1_is_found(alpha, beta, capacity, exponent):
    values = {"defended_catch": alpha * 1.001, "mimic_catch": beta * 0.997, "exponent": exponent}
    values["defended_capacity"] = capacity
    expected = sorted(Theory(**values).coexistence(), key=lambda each: -each.defended)
    found = [each for each in equilibria(named("attack-probability", **values)) if each.state.all()]
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.state[:2] == pytest.approx([theirs.defended, theirs.mimic], rel=1e-6)
        assert np.sort(ours.eigenvalues) == pytest.approx(np.sort(theirs.eigenvalues), abs=1e-6)


def test_stiffness_does_not_hide_an_equilibrium():
    inner = equilibria(named("attack-learning", learning_rate=1e8))[0]
    assert inner.state[:2] == pytest.approx([0.774001, 0.638402], abs=1e-6)
    assert inner.kind == "stable focus"


@pytest.mark.parametrize(
    ("capacity", "kind"), [(2, "stable focus"), (2.2, "centre"), (3, "unstable focus")]
)
def test_enrichment_takes_a_focus_through_its_hopf_point(capacity, kind):
    inner = (kind, 0.6, round(1.6 * (1 - 0.6 / capacity), 6))
    expected = [inner, ("saddle", capacity, 0), ("saddle", 0, 0)]
    assert summary(made(rosenzweig_macarthur(capacity), a=1, b=1)) == expected


def test_a_boundary_within_one_species_is_found_and_its_total_kept():
    host = Species("host", states=["well", "ill"])
    rules = [
        host.ill.meets(host.well, rate=2).partner_becomes(host.ill),
        host.ill.at_rate(1).becomes(host.well),
    ]
    found = equilibria(made(flow(*rules), 1, [host], host_well=2.9, host_ill=0.1))
    found.sort(key=lambda each: each.state[0])
    assert np.array([each.state for each in found]) == pytest.approx(np.array([[0.5, 2.5], [3, 0]]))
    assert [each.eigenvalues for each in found] == [pytest.approx([-5]), pytest.approx([5])]


def test_a_line_of_equilibria_is_given_once():
    found = equilibria(
        made(flow(b.meets(a, rate=1).eats().leaves(1), b.at_rate(1).dies()), a=0.5, b=1)
    )
    assert [each.kind for each in found] == ["neutral", "neutral"]
    assert found[0].state[1] == 0


@pytest.mark.parametrize(("rate", "stable"), [(1.5, True), (2.5, False)])
def test_the_multipliers_of_the_ricker_map(rate, stable):
    inner, origin = equilibria(made(yearly(exp(rate * (1 - a.density))), a=0.1))
    assert (inner.state[0], *inner.eigenvalues) == pytest.approx((1, 1 - rate))
    assert inner.stable == stable
    assert origin.eigenvalues == pytest.approx([math.exp(rate)])


def test_all_broods_equal():
    inner, without_predator, _ = equilibria(named("broods"))
    assert inner.state[-2:] == pytest.approx([2.435140, 0.908283], abs=1e-6)
    assert inner.stable
    assert without_predator.eigenvalues[0] == pytest.approx(0.2 + 0.5 * (15 * 0.8**5 - 1))


@pytest.mark.slow
@pytest.mark.parametrize("day_length", [2, math.inf])
def test_search_image_has_its_threshold_and_its_equilibrium(day_length):
    found = equilibria(named("search-image", day_length=day_length))
    assert found[0].state[:2] == pytest.approx([172.944557, 132.944557], rel=1e-6)
    assert found[1].state[0] == pytest.approx(52.155443, rel=1e-6)
    assert [each.stable for each in found] == [True, False, False, False, True]


def test_a_population_that_only_grows_has_none():
    assert equilibria(made(flow(a.arrives(1)), a=1)) == []


def test_a_rule_that_is_switched_off_conserves():
    constant, open_ = named("community"), named("community", predator_survival=0.9)
    assert len(conserved(constant.system, constant.values)) == 1
    assert len(conserved(open_.system, open_.values)) == 0


def test_the_field_of_a_flow_and_of_a_schedule():
    states = np.array([[0.5, 2.0], [0, 0]])
    rates = field(made(rosenzweig_macarthur(2), a=1, b=1), states)
    assert rates == pytest.approx(np.array([[0.375 - 2 / 3, 0.8 * 2 / 3 - 0.6], [0, 0]]))
    schedule = [flow(a.at_rate(1).dies(), length=2), yearly(3)]
    changes = field(made(schedule, until=2, a=1), states[:, :1])
    assert changes[:, 0] == pytest.approx([0.5 * (3 * math.exp(-2) - 1), 0], rel=1e-6)
