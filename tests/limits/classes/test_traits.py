"""The limit with traits, against closed forms; and the error that it states for its own grid."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import abm
from abm import Grid, Normal, Pulse, Species, Trait, exp, where
from abm.errors import RunError
from abm.limits.classes.course import Course
from abm.limits.classes.solve import _recorded, axes_of
from abm.limits.core.trajectory import NoLimit
from abm.rules.system.setup import prepare
from tests.limits.classes.toys import model, solved


def bearer(low=-4, high=4, **settings):
    return Species("x", traits={"z": Trait(low, high, **settings)})


def holds(found, exact, sd):
    """The last row's mean and sd are within the stated error, which is within the promised one."""
    assert np.abs(found.moments[-1, 0] - exact).max() / sd <= found.error + 1e-6 <= 1.001e-3


def test_births_add_the_variance_of_their_mutations():
    x = bearer(start=0.37)
    found = solved(x, [x.at_rate(2).leaves(1, z=Normal(x.z, 0.1))], {"x": 1}, 5, record_every=1)
    assert found.moments[:, 0, 1] ** 2 == pytest.approx(2 * 0.01 * np.arange(6), rel=1e-3)
    holds(found, [0.37, 0.1**0.5], 0.1**0.5)


def selected():
    x, omega, sigma = bearer(start=Normal(0.5, 0.4)), 1.0, 0.3
    survival = Pulse("survival", [x.chance(1 - exp(-(x.z**2) / 2 / omega**2)).dies()])
    breeding = Pulse("breeding", [x.each.leaves(1, z=Normal(x.z, sigma)).dies()])
    sd = math.sqrt((sigma**2 + math.sqrt(sigma**4 + 4 * sigma**2 * omega**2)) / 2)
    return (x, [survival, breeding], {"x": 1}, 60), sd


def test_selection_and_mutation_come_to_their_balance():
    arguments, sd = selected()
    holds(solved(*arguments), [0, sd], sd)


def test_the_error_of_one_grid_falls_at_second_order():
    arguments, sd = selected()
    setup = prepare(model(*arguments))
    with np.errstate(all="ignore"):
        courses = [Course(setup, axes_of(setup), level, 1e-8, 1e10) for level in (2, 3, 4, 5)]
        errors = [_recorded(course, 0, ()).moments[-1, 0, 1] - sd**2 for course in courses]
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_the_mean_of_two_parents_keeps_twice_the_variance_of_mutation():
    x = bearer(-2, 2, start=0.1)
    blend = Normal((x.z + x.partner_z) / 2, 0.2)
    found = solved(x, [Pulse("year", [x.each.leaves(1, mate=x, z=blend).dies()])], {"x": 1}, 25)
    holds(found, [0.1, 0.2 * 2**0.5], 0.2 * 2**0.5)


def test_mutations_far_finer_than_the_first_grids_are_not_lost():
    x = bearer(start=0)
    found = solved(x, [x.at_rate(1).sets(z=Normal(x.z, 0.02))], {"x": 1}, 25, record_every=25)
    assert abs(found.moments[-1, 0, 1] / 0.1 - 1) <= found.error < 0.01


def test_a_threshold_between_nodes_is_kept_sharp():
    x = bearer(start=Normal(0, 0.8))
    found = solved(x, [Pulse("cull", [x.chance(where(x.z < 0.313, 1, 0)).dies()])], {"x": 1})
    left = stats.truncnorm(0.313 / 0.8, np.inf, scale=0.8)
    holds(found, [left.mean(), left.std()], left.std())
    assert found.states[-1, 0] == pytest.approx(stats.norm.sf(0.313 / 0.8), rel=found.error)


def jumping(seed):
    """Two rules each take z to a z + b, which falls anywhere between nodes. Moments are closed."""
    rng = np.random.default_rng(seed)
    maps, first = rng.uniform([0.5, -0.3], [0.95, 0.3], (2, 2)), rng.uniform(-1, 1)
    x = bearer(-6, 6, start=first)
    rules = [x.at_rate(1).sets(z=a * x.z + b) for a, b in maps.tolist()]
    found = solved(x, rules, {"x": 1}, 3, record_every=3)
    change = sum(
        np.array([[0, 0, 0], [b, a - 1, 0], [b * b, 2 * a * b, a * a - 1]]) for a, b in maps
    )
    _, mean, square = linalg.expm(3 * change) @ [1, first, first**2]
    sd = math.sqrt(square - mean**2)
    return np.abs(found.moments[-1, 0] - [mean, sd]).max() / sd, found.error


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 20))]
)
def test_sure_values_that_never_recur_have_an_honest_error(seed):
    true, stated = jumping(seed)
    assert true <= stated


def test_a_few_sure_values_need_no_grid():
    x = bearer(0, 1, start=0.123)
    found = solved(x, [x.at_rate(1).sets(z=x.z + 0.4)], {"x": 1})
    chances = np.append(stats.poisson.pmf(range(3), 1), stats.poisson.sf(2, 1))
    assert found.error is None
    assert found.traits[-1, [4, 20, 36, 39]] == pytest.approx(chances, rel=1e-7)


@pytest.mark.parametrize(
    "law",
    [
        Normal(0.8, 0.5),
        abm.Gamma(0.6, 0.3),
        abm.Beta(0.3, 0.15),
        abm.LogNormal(0.5, 0.6),
        abm.Uniform(0.21, 1.7),
    ],
    ids=str,
)
def test_each_law_is_clipped_and_binned(law):
    found = solved(x := bearer(0, 1.5), [Pulse("p", [x.each.sets(z=law)])], {"x": 1})
    mean, square = (
        integrate.quad(lambda z, k=k: k * z ** (k - 1) * (1 - law.cumulative(z)), 0, 1.5)[0]
        for k in (1, 2)
    )
    holds(found, [mean, sd := math.sqrt(square - mean**2)], sd)
    below = law.cumulative(np.linspace(0, 1.5, 41)[1:-1])
    assert np.abs(np.cumsum(found.traits[-1])[:-1] - below).max() <= found.error + 1e-6


@pytest.mark.parametrize("step", [None, 1])
def test_a_law_of_counts_gives_whole_values(step):
    x = bearer(0, 40, step=step, start=abm.Poisson(3))
    found = solved(x, [x.at_rate(x.z).dies()], {"x": 1})
    assert found.moments[-1, 0] == pytest.approx([3 / math.e, (3 / math.e) ** 0.5], rel=1e-6)


@pytest.mark.slow
def test_a_trait_that_takes_a_changing_density_follows_it():
    x, y = bearer(0, 1, start=0.5), Species("y")
    rules = [y.at_rate(1).dies(), x.at_rate(2).sets(z=y.density)]
    found = solved([x, y], rules, {"x": 1, "y": 1}, record_every=1)
    mean = 0.5 * math.exp(-2) + 2 * (math.exp(-1) - math.exp(-2))
    sd = math.sqrt(2.25 * math.exp(-2) - mean**2)
    holds(found, [mean, sd], sd)


def test_a_bad_value_is_named_with_the_trait_that_reads_it():
    x = bearer(0, 3, step=1, start=0)
    with pytest.raises(RunError, match=r"rate of rule 2 .* -1 .* 'x' with z = 3"):
        solved(x, [x.at_rate(1).sets(z=x.z + 1), x.at_rate(2 - x.z).dies()], {"x": 1})
    solved(x, [x.at_rate(x.z < 2).sets(z=x.z + 1), x.at_rate(2 - x.z).dies()], {"x": 1})


def test_too_many_classes_give_no_limit_at_once():
    x = Species("x", traits={name: Trait(0, 1, step=0.001) for name in "abc"})
    with pytest.raises(NoLimit, match="1,003,003,001 classes"):
        solved(x, [x.at_rate(x.a).dies()], {"x": 1})
    x = bearer(0, 1, step=1e-4)
    with pytest.raises(NoLimit, match=r"rule 1 .* terms"):
        solved(x, [x.meets(x, rate=(x.z - x.partner_z) ** 2).dies()], {"x": 1}, space=Grid(2))


def test_mutation_and_selection_rest_at_the_leading_eigenvector():
    x = bearer(0, 1, step=1, start=1)
    births = x.at_rate(2 - x.z).leaves(1, z=abm.Choice({x.z: 9, 1 - x.z: 1}))
    found = abm.dynamics(model(x, [births, x.at_rate(x.density).dies()], {"x": 1}, 10))
    low, high = np.sort(np.linalg.eigvals([[1.8, 0.1], [0.2, 0.9]]))
    assert found.attractor["x"][0] == pytest.approx(high, rel=1e-6)
    assert found.lyapunov == pytest.approx(low - high, rel=1e-5)
