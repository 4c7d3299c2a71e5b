"""Kato & Takada's theorems, against published values and against their equations."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.differentiate import jacobian

from abm import InputError, exp
from abm.models.attack_probability.rules import defended, mimic
from abm.models.attack_probability.theory import Theory

LOPSIDED = "mimic / (mimic + defended**2)"
habitats = st.fixed_dictionaries(
    {
        "defended_growth": st.floats(0.5, 2),
        "mimic_growth": st.floats(0.5, 2),
        "defended_capacity": st.floats(0.2, 6),
        "mimic_capacity": st.floats(0.2, 6),
        "defended_catch": st.floats(0.05, 3),
        "mimic_catch": st.floats(0.05, 3),
        "exponent": st.floats(0.3, 3),
        "attack_probability": st.sampled_from(["power", LOPSIDED]),
    }
)


def numerical_eigenvalues(theory, x, y):
    def rates(prey):
        return np.array(theory.rates(*prey))

    slopes = jacobian(rates, np.array([x, y]), initial_step=1e-4, step_direction=1, maxiter=2)
    return np.sort(np.linalg.eigvals(slopes.df))


def test_check_values():
    (focus,) = Theory().coexistence()
    assert focus[:2] == approx((0.774001, 0.638402), abs=5e-7)
    assert focus.eigenvalues == approx((-0.743 - 0.126j, -0.743 + 0.126j), abs=7e-4)

    alone = Theory("mimic-only")
    assert alone.coexistence() == []
    assert (alone.mimic_only()[:2], alone.mimic_only().kind) == ((0, 0.5), "attractor")

    saddle, node = Theory("bistable").coexistence()
    assert (saddle.kind, node.kind) == ("saddle", "attractor")
    assert saddle[:2] + node[:2] == approx((0.452393, 0.696826, 3.453857, 0.896924), abs=5e-7)
    assert Theory("bistable").mimic_only().kind == "attractor"


@given(habitats)
def test_theorems_1_and_2_agree_with_the_jacobian(values):
    theory = Theory(**values | {"exponent": 2})
    a, b = theory.pressures()
    assert theory.defended_only().kind == "saddle"
    assert (theory.mimic_only() is not None) == (b < 1)
    edges = [theory.defended_only()]
    if b < 0.95 and a != 1:
        assert theory.mimic_only().kind == ("attractor" if a > 1 else "saddle")
        edges.append(theory.mimic_only())
    for x, y, eigenvalues in edges:
        assert theory.rates(x, y) == approx((0, 0), abs=1e-12)
        assert numerical_eigenvalues(theory, x, y) == approx(np.sort(eigenvalues), abs=1e-5)


@settings(max_examples=100)
@given(habitats)
def test_lemma_1_and_theorem_3(values):
    theory = Theory(**values)
    a, b = theory.pressures()
    assume(min(abs(a - b), abs(a - 1)) > 1e-6)
    found = theory.coexistence()
    # The proof's intermediate values: ζ − 1 changes sign an odd number of times just then.
    assert len(found) % 2 == theory.must_coexist()
    for x, y, eigenvalues in found:
        assert np.divide(theory.rates(x, y), (x, y)) == approx([0, 0], abs=1e-10)
        if min(x, y) > 0.01:
            assert (theory.eta(x), theory.zeta(x)) == approx((y, 1))
            assert numerical_eigenvalues(theory, x, y) == approx(eigenvalues, abs=1e-5)


def test_theorem_3_fails_at_a_equal_to_b():
    theory = Theory(defended_catch=3, mimic_catch=3)
    assert theory.pressures() == (3, 3)  # the paper's A ≤ B holds
    x = np.linspace(1e-9, 1, 1000)
    assert theory.zeta(x) == approx(1.5 + x)  # never 1
    assert not theory.coexistence() and not theory.must_coexist()
    assert theory.trajectory([100]).iloc[0, 1:].max() < 1e-20
    assert len(Theory(defended_catch=3, mimic_catch=3 + 1e-6).coexistence()) == 1


@pytest.mark.parametrize("margin", [1e-3, 1e-9])
def test_both_equilibria_are_found_right_up_to_the_fold(margin):
    # With K₂ = s = 1, φ solves (A K₁ + B) φ² − (K₁ + 1 + B) φ + 1 = 0.
    fold = ((5 + 1 + 0.5) ** 2 / 4 - 0.5) / 5
    assert len(Theory("bistable", defended_catch=fold - margin).coexistence()) == 2
    assert len(Theory("bistable", defended_catch=fold + margin).coexistence()) == 0


def test_an_equilibrium_very_near_an_axis_keeps_its_digits():
    (only,) = Theory(defended_catch=0, mimic_catch=100, exponent=0.1).coexistence()
    assert only[:2] == approx((1, 1e-20), rel=1e-9, abs=0)


def test_the_outcome_map_says_where_trajectories_end():
    outcomes = Theory("bistable").outcome_map([0.5, 1.6, 3], [0.4, 1.3])
    assert outcomes.to_numpy().tolist() == [
        ["coexistence", "coexistence or mimic only", "mimic only"],
        ["coexistence", "coexistence or neither", "neither"],
    ]
    names = {(True, True): "coexistence", (False, True): "mimic only", (False, False): "neither"}
    for (b, a), outcome in outcomes.stack().items():
        starts = (
            Theory("bistable", defended_catch=a, mimic_catch=b, defended=x) for x in (0.01, 5)
        )
        ends = {names[tuple(start.trajectory([80]).iloc[0, 1:] > 1e-6)] for start in starts}
        assert ends == set(outcome.split(" or "))


def test_the_origin_is_at_rest():
    assert Theory(exponent=0.5).rates(0, 0) == (0, 0)
    assert Theory(attack_probability=LOPSIDED).rates(0, 0) == (0, 0)


@pytest.mark.parametrize(
    ("formula", "broken"),
    [
        ("defended / (defended + mimic)", r"\(i\), eq. 4"),
        ("1 / (1 + defended * mimic)", r"\(ii\), eq. 5"),
        ("(mimic + 1) / (defended + mimic + 1)", r"\(iii\), eq. 6"),
        ("mimic / (defended + mimic + 1)", r"\(iv\), eq. 7"),
    ],
)
def test_a_formula_is_told_which_assumption_it_breaks(formula, broken):
    with pytest.raises(InputError, match=broken):
        Theory(attack_probability=formula)


@pytest.mark.parametrize("times", [[], [0], [2, 1], [-1, 1], [np.inf], [np.nan]])
def test_bad_times_are_refused(times):
    with pytest.raises(InputError, match="times must rise"):
        Theory().trajectory(times)


def test_a_formula_can_be_an_expression():
    theory = Theory(attack_probability=exp(-defended.density / mimic.density))
    assert theory.attack_probability(1, 2) == approx(np.exp(-0.5))


def test_the_origin_can_attract_along_a_ray():
    values = {"mimic_growth": 2, "defended_catch": 1.6, "mimic_catch": 2.8, "defended_capacity": 5}
    assert Theory(**values).outcome() == "coexistence or neither"
    assert Theory(**values, defended=0.01, mimic=0.05).trajectory([80]).iloc[0, 1:].max() < 1e-6
    assert Theory(**values, defended=5).trajectory([80]).iloc[0, 1:].min() > 0.1


def test_a_steep_attack_probability_can_make_slow_mimics_cycle():
    steep = "mimic**8 / (mimic**8 + defended**8)"
    theory = Theory(
        attack_probability=steep,
        mimic_growth=0.1,
        defended_catch=1,
        mimic_catch=0.2,
        mimic_capacity=3,
    )
    assert theory.must_coexist() and theory.outcome() == "no stable equilibrium"
    late = theory.trajectory(range(150, 200))["defended"]
    assert 0.01 < late.min() < late.max() - 0.1
