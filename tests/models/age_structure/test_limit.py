"""The PDE that is derived from the rules, against check values and the paper's equations."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from abm.limits.age.equilibria import equilibria_aged
from abm.limits.age.solve import extrapolated, solve_level
from abm.limits.age.start import with_equilibrium_ages
from abm.limits.solve import solve
from abm.models.age_structure.rules import model
from abm.models.age_structure.theory import Mode, Theory
from abm.rules.system.setup import prepare

CHECKS = {
    False: [[5.20729, 0.398521], [21.1292, 0.493151]],
    True: [[6.59110, 0.410665], [29.6176, 0.601920]],
}


@pytest.mark.parametrize("replace_oldest", CHECKS)
def test_check_values(replace_oldest):
    solution = solve(prepare(model, {"replace_oldest": replace_oldest}, until=5))
    gap = np.abs(solution.states[[10, 50]] / CHECKS[replace_oldest] - 1).max()
    assert gap < solution.error < 1e-4


@pytest.mark.parametrize("replace_oldest", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_order_is_two_and_four_once_extrapolated(replace_oldest):
    setup = prepare(model, {"replace_oldest": replace_oldest}, until=2)
    levels = np.array([solve_level(setup, level, lambda _: 0).states for level in range(1, 5)])
    for answers, order in ((levels, 2), (extrapolated(levels[:-1], levels[1:]), 4)):
        changes = np.abs(np.diff(answers, axis=0)).max((1, 2))
        assert np.log2(changes[:-1] / changes[1:]) == pytest.approx(order, abs=0.15)


def measured_mode(series, spacing):
    """Prony's method: the differences of two decaying modes obey a recurrence of two terms."""
    steps = np.diff(series)
    terms = np.linalg.lstsq(np.transpose([steps[1:-1], steps[:-2]]), steps[2:])[0]
    return Mode(np.log(complex(max(np.roots([1, *-terms]), key=abs))) / spacing)


@pytest.mark.parametrize(
    "scenario",
    [
        None,
        *(pytest.param(name, marks=pytest.mark.slow) for name in model.scenarios),
    ],
)
def test_period_and_decay_time_match_the_characteristic_root(scenario):
    theory = Theory(scenario)
    parameters = model.scenarios[scenario].parameters if scenario else {}
    rest = theory.equilibrium()

    def prey(push):
        start = {"prey": push * rest.prey, "predator": rest.predator}
        setup = with_equilibrium_ages(prepare(model, parameters, start, until=16), ["prey"])
        return solve(setup).states[np.searchsorted(setup.timeline.times, np.arange(4, 17)), 0]

    # The root describes the linear response. Opposite pushes cancel the quadratic one.
    measured, exact = measured_mode(prey(1.02) - prey(0.98), 1), theory.leading_mode()
    assert measured.decay_time == pytest.approx(exact.decay_time, rel=0.01)
    assert measured.period == pytest.approx(exact.period, rel=0.01)


@settings(max_examples=2)
@given(
    birth_peak=st.floats(5, 12),
    birth_age=st.floats(0.3, 0.7),
    death_age=st.floats(0.2, 0.8),
    risk_age=st.floats(0.2, 0.8),
    risk_young=st.floats(0, 5),
    predator_growth=st.floats(0.2, 5),
    replace_oldest=st.booleans(),
)
def test_derived_equilibria_and_roots_are_the_papers(**parameters):
    theory = Theory(**parameters)
    assume(theory.growth_rate(0.2) > 0.05)
    both, predators_alone, _ = equilibria_aged(prepare(model, parameters))
    assert both.state == pytest.approx(theory.equilibrium()[3:], rel=1e-6)
    assert both.eigenvalues[0] == pytest.approx(theory.leading_mode().root, abs=1e-5)
    assert both.ages[0].reshape(20, -1).sum(1) == pytest.approx(theory.constitution(20), rel=1e-5)
    assert predators_alone.invasion == {"prey": pytest.approx(theory.growth_rate(0.2), abs=1e-6)}


@pytest.mark.slow
def test_among_constant_predators_equilibrium_ages_grow_at_the_euler_lotka_rate():
    setup = with_equilibrium_ages(prepare(model, {"predator_growth": 0}, until=1), ["prey"])
    exact = 5 * np.exp(Theory().growth_rate(0.5) * setup.timeline.times)
    assert solve(setup).states[:, 0] == pytest.approx(exact, rel=3e-4)


def test_births_in_a_narrow_band_of_ages_are_resolved_before_a_root_is_given():
    parameters = {"birth_width": 0.02, "birth_peak": 55}
    theory, found = Theory(**parameters), equilibria_aged(prepare(model, parameters))
    assert found[0].eigenvalues[0] == pytest.approx(theory.leading_mode().root, abs=1e-3)
    assert found[1].invasion == {"prey": pytest.approx(theory.growth_rate(0.2), abs=1e-3)}
