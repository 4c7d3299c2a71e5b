"""Individual lives on both exact engines, against exact laws, each other and the PDE.

Each check is also shown to fail on a model with one wrong rate.
"""

import numpy as np
import pytest
from scipy import stats

from abm.engines.core.history import NOBODY
from abm.engines.simulate import simulate, trace
from abm.limits.age.start import with_equilibrium_ages
from abm.limits.noise import covariance
from abm.limits.solve import solve
from abm.models.age_structure.rules import model
from abm.models.age_structure.theory import Theory
from abm.rules.system.setup import prepare
from tests.limits.age import examples
from tests.statistics import LEVEL, p_mean, p_same, p_variance


def p_lifespans(lifespans, theory, predator):
    """Kolmogorov-Smirnov. Those who reach age 1 are spread over the share that is left."""
    alive = theory.survival(lifespans, predator)
    spread = np.where(lifespans > 1 - 1e-9, np.random.default_rng(0).random(len(alive)), 1)
    return stats.kstest(alive * spread, "uniform").pvalue


@pytest.mark.parametrize(("engine", "size"), [("exact", 2000), ("mesa", 400)])
def test_lifespans_follow_the_survival_curve(engine, size):
    setup = prepare(model, {"predator_growth": 0}, until=2)
    _, changes = trace(setup, engine, size=size, seed=1)
    born = {c.individual: c.time for c in changes if c.before == NOBODY and 0 < c.time < 1}
    deaths = [c for c in changes if c.after == NOBODY and c.individual in born]
    lifespans = np.array([c.time - born[c.individual] for c in deaths])
    assert len(lifespans) == len(born) > 10 * size
    assert lifespans.max() == pytest.approx(1, abs=1e-9)
    assert p_lifespans(lifespans, Theory(), 0.5) > LEVEL
    assert p_lifespans(lifespans, Theory(risk_min=2.6), 0.5) < LEVEL
    assert p_lifespans(lifespans, Theory(death_old=5), 0.5) < LEVEL


@pytest.mark.parametrize(
    ("engine", "replace_oldest", "replicates"),
    [
        ("exact", False, 400),
        pytest.param("exact", True, 400, marks=pytest.mark.slow),
        pytest.param("mesa", False, 100, marks=pytest.mark.slow),
        pytest.param("mesa", True, 100, marks=pytest.mark.slow),
    ],
)
def test_prey_grow_at_the_euler_lotka_rate(engine, replace_oldest, replicates):
    parameters = {"predator_growth": 0, "replace_oldest": replace_oldest}
    setup = prepare(model, parameters, until=3, record_every=1)
    setup = with_equilibrium_ages(setup, ["prey"])
    prey = simulate(setup, engine, size=10, seed=2, replicates=range(replicates)).counts[:, 1:, 0]

    def expected(**wrong):
        return 50 * np.exp(Theory(**parameters, **wrong).growth_rate(0.5) * np.arange(1, 4))

    assert p_mean(prey, expected()) > LEVEL
    assert p_mean(prey, expected(birth_peak=5.5 * 1.05)) < LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("replace_oldest", [False, True])
def test_the_engines_agree_among_a_few_coupled_individuals(replace_oldest):
    def sample(engine, replicates, **wrong):
        # These settings make the predators answer to the prey within the run.
        parameters = {"replace_oldest": replace_oldest, "prey_value": 0.1, "predator_growth": 2}
        setup = prepare(model, parameters | wrong, {"predator": 1}, until=1.5, record_every=0.5)
        runs = simulate(setup, engine, size=4, seed=3, replicates=range(replicates), age_bins=3)
        return np.concatenate([runs.counts, runs.ages[:, :, 0]], axis=2)

    agents = sample("mesa", 500)
    assert p_same(agents, sample("exact", 5000)) > LEVEL
    assert p_same(agents, sample("exact", 5000, prey_value=0.14)) < LEVEL


@pytest.mark.parametrize(
    ("engine", "sizes", "replicates"),
    [
        ("exact", (50, 400, 3200), 40),
        pytest.param("mesa", (20, 80, 320), 60, marks=pytest.mark.slow),
    ],
)
def test_runs_approach_the_pde_as_the_root_of_the_size(engine, sizes, replicates):
    setup = prepare(model, until=2, record_every=0.25)
    densities = [
        simulate(setup, engine, size=size, seed=4, replicates=range(replicates)).counts / size
        for size in sizes
    ]

    def slope(limit):
        gaps = [np.sqrt(np.mean((each / limit - 1) ** 2)) for each in densities]
        return np.polyfit(np.log(sizes), np.log(gaps), 1)[0]

    assert slope(solve(setup).states) == pytest.approx(-0.5, abs=0.1)
    assert slope(solve(prepare(model, {"birth_peak": 6}, until=2, record_every=0.25)).states) > -0.4


@pytest.mark.parametrize(
    ("setup", "size"),
    [
        (prepare(model, {"replace_oldest": True}, until=2, record_every=0.5), 200),
        pytest.param(prepare(examples.mixed), 500, marks=pytest.mark.slow),
        pytest.param(prepare(examples.yearly), 600, marks=pytest.mark.slow),
    ],
    ids=["age-structure", "mixed", "yearly"],
)
def test_large_runs_have_the_pdes_ages_and_the_predicted_noise(setup, size):
    runs = simulate(setup, "exact", size=size, seed=5, replicates=range(1000), age_bins=4)
    limit = solve(setup, age_bins=4)
    variance = size * np.diagonal(covariance(setup), axis1=1, axis2=2)[1:]
    assert p_mean(runs.counts[:, 1:], size * limit.states[1:]) > LEVEL
    assert p_mean(runs.ages[:, 1:], size * limit.ages[1:]) > LEVEL
    assert p_variance(runs.counts[:, 1:], variance) > LEVEL
    assert p_mean(runs.counts[:, 1:], 1.02 * size * limit.states[1:]) < LEVEL
    assert p_variance(runs.counts[:, 1:], 1.3 * variance) < LEVEL
