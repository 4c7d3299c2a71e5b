"""Models written in the public language follow their exact laws, on every engine."""

import numpy as np
import pytest
from hypothesis import Phase, given, note, settings
from scipy import linalg

import abm
from abm import Flow, Model, Parameters, Poisson, Species
from tests.random_models import conserved, random_models
from tests.statistics import LEVEL, p_counts, p_mean, p_same, p_variance

REPLICATES = 10_000
ENGINES = ["exact", pytest.param("mesa", marks=pytest.mark.slow)]
TIMES = np.array([0.5, 1, 1.5])
p = Parameters(gain=1, loss=1, batch=3)
animal = Species("animal")
bird = Species("bird", states=["single", "paired"])
DEATH = animal.at_rate(p.loss).dies()


def counts(rules, column, start, engine, *, size=1, **parameters):
    """The counts at `TIMES`, by replicate."""
    model = Model(
        "law",
        species=[animal, bird],
        parameters=p,
        schedule=Flow("life", rules),
        initial={column: start / size},
        until=1.5,
        record_every=0.5,
    )
    options = {"engine": engine, "size": size, "replicates": REPLICATES, "seed": 1, "workers": 1}
    table = abm.run(model, parameters=parameters, **options).agents
    return table[column].to_numpy().reshape(REPLICATES, -1)[:, 1:]


def assert_follows(sample, law, **parameters):
    """`law` gives means and variances. With its first rate 10 % wrong it must be rejected."""
    mean, variance = law(**parameters)
    assert p_mean(sample, mean) > LEVEL
    assert p_variance(sample, variance) > LEVEL
    assert p_variance(sample, 1.15 * variance) < LEVEL
    assert p_mean(sample, law(**parameters | {"gain": 1.1 * parameters["gain"]})[0]) < LEVEL


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("gain", "loss"), [(1.0, 0.6), (0.8, 0.8)])
def test_linear_birth_and_death(engine, gain, loss):
    def law(gain, loss):
        growth = np.exp((gain - loss) * TIMES)
        spread = (growth - 1) / (gain - loss) if gain != loss else TIMES
        return 10 * growth, 10 * (gain + loss) * growth * spread

    rules = [animal.at_rate(p.gain).leaves(1), DEATH]
    sample = counts(rules, "animal", 10, engine, gain=gain, loss=loss)
    assert_follows(sample, law, gain=gain, loss=loss)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("number", "first", "second"),  # the first two moments of a batch
    [(1, 1, 1), (p.batch, 3, 9), (Poisson(p.batch), 3, 12)],
    ids=["singly", "fixed batches", "Poisson batches"],
)
def test_immigration_and_death(engine, number, first, second):
    def law(gain, loss):
        alive, batches = np.exp(-loss * TIMES), 4 * gain / loss
        together = (second - first) * (1 - alive**2) / 2
        variance = 6 * alive * (1 - alive) + batches * (first * (1 - alive) + together)
        return 6 * alive + batches * first * (1 - alive), variance

    rules = [animal.arrives(p.gain, number), DEATH]
    sample = counts(rules, "animal", 6, engine, size=4, gain=0.75, loss=0.9)
    assert_follows(sample, law, gain=0.75, loss=0.9)


def singles(gain, loss, *, birds=7, size=2):
    """The master equation's chance of each number of single birds, at `TIMES`."""
    rates = np.zeros((birds + 1, birds + 1))
    for n in range(birds + 1):
        rates[n, max(n - 2, 0)] += gain / size * n * (n - 1) / 2
        rates[n, min(n + 1, birds)] += loss * (birds - n)
    rates -= np.diag(rates.sum(axis=1))
    return np.array([linalg.expm(rates * time)[birds] for time in TIMES])


@pytest.mark.parametrize("engine", ENGINES)
def test_pair_formation_within_one_species(engine):
    def law(gain, loss):
        chances, n = singles(gain, loss), np.arange(8)
        return chances @ n, chances @ n**2 - (chances @ n) ** 2

    pairing = bird.single.meets(bird.single, rate=p.gain)
    rules = [
        pairing.becomes(bird.paired).partner_becomes(bird.paired),
        bird.paired.at_rate(p.loss).becomes(bird.single),
    ]
    sample = counts(rules, "bird.single", 7, engine, size=2, gain=0.6, loss=0.4)
    assert_follows(sample, law, gain=0.6, loss=0.4)
    assert p_counts(sample[:, -1], singles(0.6, 0.4)[-1]) > LEVEL
    assert p_counts(sample[:, -1], singles(0.66, 0.4)[-1]) < LEVEL


def assert_conserves(model, table, tolerance=0):
    for names in conserved(model):
        total = table[names].sum(axis=1)
        assert np.ptp(total) <= tolerance * total.iloc[0], names


def check_random_model(model, replicates):
    note(abm.describe(model, section="rules"))

    def run(engine, seed, **settings):
        result = abm.run(model, engine=engine, seed=seed, workers=1, **settings)
        table = result.agents.drop(columns=["replicate", "time", "stage"])
        assert (table >= 0).all(axis=None)
        assert_conserves(model, table)
        return table.to_numpy().reshape(settings["replicates"], -1, table.shape[1])[:, -1]

    exact = run("exact", 1, size=5, replicates=4000)
    assert p_same(exact, run("mesa", 2, size=5, replicates=replicates)) > LEVEL
    limit = abm.limit(model, size=1).drop(columns=["time", "stage"])
    assert_conserves(model, limit, tolerance=1e-4)
    # Runs that pass near the threshold of a `where` split, so they are as large as time allows.
    large = (4000, 16) if model["free"].max_age is not None else (1e6, 2)
    for engine, size, runs in (("exact", *large), ("leap", 1e6, 2)):
        densities = run(engine, 3, size=size, replicates=runs).mean(axis=0) / size
        np.testing.assert_allclose(densities, limit.iloc[-1], rtol=0.02, atol=0.02)  # over 5 errors


@pytest.mark.parametrize("kind", ["plain", "cyclic", "aged"])
def test_engines_and_limit_agree_on_a_random_model_and_conserve_what_it_conserves(kind):
    @settings(max_examples=1, phases=[Phase.generate])  # shrinking would compile every attempt
    @given(random_models(kinds=(kind,)))
    def check(model):
        check_random_model(model, 200)

    check()


@pytest.mark.slow
@settings(max_examples=40, phases=[Phase.generate])
@given(random_models())
def test_they_do_on_many_random_models(model):
    check_random_model(model, 1000)
