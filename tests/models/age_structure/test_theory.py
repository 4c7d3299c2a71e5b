"""The paper's equations by hand, against values worked out apart from this package."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import quad

from abm import InputError
from abm.models.age_structure.theory import Equilibrium, Theory

# Table 1's row, its time by eq. 23 or 24, and the root for the scenario fitted to it
TABLE = {
    "table1a-a": ((2.33, 1.05, 2.23, 16.9, 0.576), 10.51, -0.24900 + 0.59645j),
    "table1a-b": ((2.14, 0.434, 2.27, 24.2, 0.749), 8.39, -0.24887 + 0.74658j),
    "table1a-c": ((2.16, 0.950, 2.22, 15.4, 0.543), 11.15, -0.24911 + 0.56187j),
    "table1b-a": ((2.16, 1.07, 5.20, 0.195, 0.210), 16.71, -0.05966),
    "table1b-b": ((2.18, 1.63, 2.17, 2.49, 0.254), 5.33, -0.18740),
    "table1b-c": ((1.65, 1.16, 2.18, 1.14, 0.225), 16.16, -0.06189),
}
default = cache(Theory)


@pytest.mark.parametrize(
    ("replace_oldest", "state", "root"),
    [
        (False, (16.4543, 0.567102), -0.24846 + 0.58811j),
        (True, (19.3650, 0.633065), -0.24887 + 0.64710j),
    ],
)
def test_equilibrium_and_root_under_both_boundary_conditions(replace_oldest, state, root):
    theory = Theory(replace_oldest=replace_oldest)
    assert theory.equilibrium()[3:] == pytest.approx(state, rel=3e-6)
    assert theory.leading_mode().root == pytest.approx(root, abs=1e-5)


@pytest.mark.parametrize("scenario", TABLE)
def test_each_row_of_table_1(scenario):
    row, time, root = TABLE[scenario]
    theory = Theory(scenario)
    assert theory.equilibrium()[1:4] == pytest.approx(row[1:4], rel=1e-4)  # fitted
    assert theory.equilibrium() == pytest.approx(row, rel=4e-3)
    assert theory.leading_mode().root == pytest.approx(root, abs=1e-5)
    slower, _ = theory.two_by_two(Equilibrium(*row))
    assert (slower.period if "1a" in scenario else slower.decay_time) == pytest.approx(
        time, abs=6e-3
    )


def test_eq_9_holds_only_if_the_oldest_are_replaced():
    for replace_oldest in (False, True):
        theory = Theory(replace_oldest=replace_oldest)
        birth, death, risk, prey, predator = theory.equilibrium()
        lost = 0 if replace_oldest else theory.age_density(1) / prey
        assert birth - death - risk * predator == pytest.approx(lost, abs=1e-12)
    assert default().age_density(1) / default().equilibrium().prey > 0.1


def test_survival_integrates_the_profiles():
    theory = Theory(death_age=0.3, risk_age=0.8, risk_old=4)
    for age in (0.1, 0.55, 1):
        hazard = quad(lambda x: theory.death(x) + 0.7 * theory.risk(x), 0, age, epsabs=1e-12)[0]
        assert theory.survival(age, 0.7) == pytest.approx(np.exp(-hazard))


def test_prey_grow_below_the_equilibrium_density_of_predators_and_not_at_it():
    predator = default().equilibrium().predator
    assert default().growth_rate(predator) == pytest.approx(0, abs=1e-10)
    flat = Theory(risk_young=0, risk_old=0)
    assert flat.growth_rate(0.1) - flat.growth_rate(0.6) == pytest.approx(2 * 0.5)


def test_the_deviation_is_eq_14():
    theory = default()
    total = theory.equilibrium().prey
    even = np.sqrt(quad(lambda x: (1 - theory.age_density(x) / total) ** 2, 0, 1)[0])
    found = theory.constitution_deviation([np.ones(500), 7 * theory.constitution(500), [0] * 500])
    assert found == pytest.approx([even, 0, np.nan], rel=1e-4, abs=1e-12, nan_ok=True)


def test_settings_without_an_equilibrium_say_why():
    with pytest.raises(InputError, match="No equilibrium holds prey"):
        Theory(birth_peak=1).equilibrium()
    with pytest.raises(InputError, match="prey_value = 0"):
        Theory(prey_value=0).leading_mode()
