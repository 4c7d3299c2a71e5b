"""Each law of litters, on every engine and in the limit, against SciPy and closed forms."""

import re
from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

import abm
from abm import Binomial, Choice, Flow, Model, NegativeBinomial, Parameters, Pulse, Species
from abm.engines.simulate import simulate, trace
from abm.limits.noise import covariance
from abm.limits.solve import solve
from abm.rules.model.saving import from_json, to_json
from abm.rules.system.setup import prepare
from tests.statistics import LEVEL, p_counts, p_mean, p_variance

p = Parameters(trials=4, chance=0.6, clumping=0.7, weight=2)
LAWS = {
    "Binomial": Binomial(p.trials, p.chance),
    "NegativeBinomial": NegativeBinomial(2, p.clumping),
    "Choice": Choice({0: 1, 1: p.weight, 7: 1}),
}
SIZES = np.arange(120)
PMFS = {
    "Binomial": stats.binom.pmf(SIZES, 4, 0.6),
    "NegativeBinomial": stats.nbinom.pmf(SIZES, 0.7, 0.7 / 2.7),
    "Choice": np.bincount([0, 1, 1, 7], minlength=len(SIZES)) / 4,
}
NAMES = list(LAWS)


def _moments(name):
    mean = PMFS[name] @ SIZES
    return mean, PMFS[name] @ (SIZES - mean) ** 2


@cache
def _nests(way, age=None):
    """Each adult leaves one litter of each law, as a species of that name, and dies."""
    adult = Species("adult", **{None: {}, "years": {"cycle": 2}, "aged": {"max_age": 1}}[age])
    parents = adult.adult if age == "years" else adult
    young = [Species(name.lower()) for name in NAMES]
    starts = {"pulse": parents.each.dies(), "flow": parents.at_rate(60).dies()}
    rule = adult.at_max_age() if way == "oldest" else starts[way]
    for law, species in zip(LAWS.values(), young, strict=True):
        rule = rule.leaves(law, of=species)
    schedule = Flow("laying", [rule])
    if way == "pulse":
        schedule = [Pulse("laying", [rule]), Flow("rest", [], length=1)]
    initial = {"adult": abm.Broods(adult, [1, 0], 1) if age == "years" else 1}
    return Model(
        "nests", species=[adult, *young], parameters=p, schedule=schedule, initial=initial, until=1
    )


def _litters(model, engine, size, replicates, **given):
    setup = prepare(model, given, **({"record_every": 1} if model.continuous else {}))
    runs = simulate(setup, engine, size=size, seed=1, replicates=range(replicates))
    return runs, runs.counts[:, -1, -len(NAMES) :]


CASES = [("flow", None), ("pulse", None), ("pulse", "years"), ("pulse", "aged"), ("oldest", "aged")]


@pytest.mark.parametrize(("way", "age"), CASES)
@pytest.mark.parametrize("engine", ["mesa", "exact", "leap"])
def test_three_litters_have_the_law_of_a_sum(engine, way, age):
    _, sums = _litters(_nests(way, age), engine, 3, 500 if engine == "mesa" or age else 5000)
    for name, sample in zip(NAMES, sums.T, strict=True):
        pmf = np.convolve(np.convolve(PMFS[name], PMFS[name]), PMFS[name])
        assert p_counts(sample, pmf) > LEVEL
        assert p_counts(sample, stats.poisson.pmf(SIZES, 3 * _moments(name)[0])) < LEVEL


@pytest.mark.slow
@pytest.mark.parametrize(("way", "age"), [("pulse", None), ("flow", None), ("oldest", "aged")])
def test_sums_of_very_many_litters_have_the_right_moments(way, age):
    size = 1e9
    _, sums = _litters(_nests(way, age), "leap", size, 300 if age else 2000)
    means, variances = size * np.array([_moments(name) for name in NAMES]).T
    assert p_mean(sums, means) > LEVEL
    assert p_variance(sums, variances) > LEVEL
    assert p_variance(sums, means) < LEVEL


@pytest.mark.parametrize(("way", "age"), CASES)
def test_the_limit_and_its_noise_have_the_moments_of_the_law(way, age):
    setup, last = prepare(_nests(way, age)), slice(-len(NAMES), None)
    means, variances = np.array([_moments(name) for name in NAMES]).T
    assert solve(setup).states[-1, last] == pytest.approx(means, rel=1e-4)
    assert covariance(setup)[-1, last, last] == pytest.approx(
        np.diag(variances), rel=2e-3, abs=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("way", "age"), CASES)
def test_in_a_history_each_parent_has_a_litter_of_the_law(way, age):
    setup, size = prepare(_nests(way, age)), 1500
    runs, changes = trace(setup, "exact", size=size, seed=1)
    for back, name in enumerate(reversed(NAMES), 1):
        target = len(setup.system.compartments) - back
        parents = [change.other - 1 for change in changes if change.after == target]
        assert len(parents) == runs.counts[0, -1, target]
        assert p_counts(np.bincount(parents, minlength=size), PMFS[name]) > LEVEL


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("engine", ["mesa", "exact", "leap"])
def test_a_lineage_dies_out_with_the_least_root_of_the_generating_function(engine, name):
    """One that reaches the cap is safe: 60 founders all fail with a chance below 1e-15."""
    plant = Species("plant")
    schedule = [Pulse("seeding", [plant.each.leaves(LAWS[name]).dies()])]
    model = Model("line", species=[plant], parameters=p, schedule=schedule, initial={"plant": 1})
    replicates = range(700 if engine == "mesa" else 20_000)
    setup = prepare(model, until=30)
    runs = simulate(setup, engine, size=1, seed=1, replicates=replicates, max_population=60)
    lost = [number not in runs.failures and not runs.counts[number, -1, 0] for number in replicates]

    def root(pmf):
        return optimize.brentq(lambda s: pmf @ s**SIZES - s, 0, 0.99)

    assert p_mean(lost, root(PMFS[name])) > LEVEL
    assert p_mean(lost, root(stats.poisson.pmf(SIZES, _moments(name)[0]))) < LEVEL


@pytest.mark.parametrize("engine", ["exact", "leap"])
def test_a_row_inside_a_long_step_holds_whole_litters_of_the_law(engine):
    setup = prepare(_nests("flow"), until=0.01, record_every=0.0013)
    counts = simulate(setup, engine, size=1e5, seed=1, replicates=range(600)).counts
    parents, *born = np.diff(counts[:, 2:4], axis=1)[:, 0].T
    for name, sums in zip(NAMES, born, strict=True):
        mean, variance = _moments(name)
        scores = (sums + mean * parents) / np.sqrt(-parents * variance)
        assert min(p_mean(scores, 0), p_variance(scores, 1)) > LEVEL
        assert p_variance(scores, mean / variance) < LEVEL


@pytest.mark.parametrize(
    ("given", "told"),
    [
        ({"trials": 2.5}, r"number of trials of rule 1 .* is 2\.5 with trials = 2\.5"),
        ({"chance": 1.5}, "between 0 and 1"),
        ({"clumping": 0}, "dispersion .* above 0"),
    ],
)
def test_impossible_parameters_are_refused_before_any_work(given, told):
    with pytest.raises(abm.InputError, match=told):
        abm.run(_nests("flow"), parameters=given)


def test_a_litter_is_whole():
    hen = Species("hen")
    with pytest.raises(abm.InputError, match=r"Gamma\(2, 1\) gives real numbers"):
        hen.arrives(1, abm.Gamma(2, 1))
    life = Flow("life", [hen.at_rate(1).leaves(Choice({0.5: 1}))])
    with pytest.raises(abm.InputError, match=r"rule 1 .* must be a whole number"):
        Model("hens", species=[hen], schedule=life, initial={"hen": 1})


def test_the_verdict_knows_the_variance_of_the_law():
    found = abm.verdict(abm.run(_nests("pulse"), size=2000, replicates=400, seed=1, workers=1))
    assert found.verdict == "agrees"


def test_a_model_is_described_and_saved_with_its_laws():
    model = _nests("flow")
    assert "leaves Binomial(trials, chance) newborn binomial" in " ".join(
        abm.describe(model).split()
    )
    assert prepare(from_json(to_json(model))).system.steps == prepare(model).system.steps


@pytest.mark.parametrize("way", ["flow", "pulse"])
@pytest.mark.parametrize("age", [None, 5])
@pytest.mark.parametrize("engine", ["mesa", "exact", "leap"])
def test_an_argument_that_leaves_its_domain_stops_the_run(engine, age, way):
    hen, egg = Species("hen", max_age=age), Species("egg")
    law = Binomial(p.trials * hen.density, p.chance * hen.density)
    schedule = [Flow("day", [hen.at_rate(1).leaves(law, of=egg)], length=1)]
    if way == "pulse":
        schedule = [Pulse("dawn", [hen.each.leaves(law, of=egg)]), Flow("day", [], length=1)]
    model = Model("hens", species=[hen, egg], parameters=p, schedule=schedule, initial={"hen": 1})
    for hens, complaint in [(1.1, r"number of trials .* 4\.4 .* whole"), (2, r"success .* 1\.2 ")]:
        setup = prepare(model, {}, {"hen": hens}, until=1)
        (failure,) = simulate(setup, engine, size=20, seed=1, replicates=range(1)).failures.values()
        assert re.search(complaint, failure.message)
    with pytest.raises(abm.RunError, match=r"chance of success.* 1\.(2|19)"):
        abm.limit(model, initial={"hen": 2}, until=1)
