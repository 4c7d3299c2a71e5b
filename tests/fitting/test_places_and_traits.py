"""Fits of models with places or traits, to counts that NumPy has simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import abm

TIMES = np.array([0.5, 1, 2, 4])
p, x = abm.Parameters(dispersal=0.5, selection=0.5), abm.Species("x")
shore = abm.Model(
    "shore",
    species=[x],
    parameters=p,
    space=abm.Grid(5, edges="open"),
    schedule=abm.Flow("life", [x.at_rate(p.dispersal).disperses()]),
    initial={"x": 1},
    size=20,
)
y = abm.Species("x", traits={"z": abm.Trait(-5, 5, start=abm.Normal(0, 1))})
culled = abm.Model(
    "culled",
    species=[y],
    parameters=p,
    schedule=abm.Flow("life", [y.at_rate(p.selection * y.z**2).dies()]),
    initial={"x": 1},
    size=100,
)
SEEN = {"x": "Poisson(x)"}


def ashore(rng, rate, size):
    """How many are left, of those that walk on five places until they step off."""
    ends = []
    for place in np.repeat(np.arange(5), size):
        ends.append(0.0)
        while 0 <= place < 5:
            place, ends[-1] = place + rng.choice([-1, 1]), ends[-1] + rng.exponential(1 / rate)
    return (np.array(ends) > TIMES[:, None]).sum(axis=1)


def unculled(rng, rate, size):
    return (rng.exponential(1 / rate / rng.normal(size=size) ** 2) > TIMES[:, None]).sum(axis=1)


def series(left, rate, size, count):
    rng = np.random.default_rng(1)
    seen = [rng.poisson(left(rng, rate, size)) for _ in range(count)]
    runs = np.repeat(np.arange(count), len(TIMES))
    return pd.DataFrame({"replicate": runs, "time": np.tile(TIMES, count), "x": np.ravel(seen)})


@pytest.mark.parametrize(
    ("model", "left", "name"), [(shore, ashore, "dispersal"), (culled, unculled, "selection")]
)
@pytest.mark.parametrize("method", ["limit", pytest.param("particles", marks=pytest.mark.slow)])
def test_a_parameter_is_recovered(model, left, name, method):
    size = 200 if method == "limit" else 60
    data, more = series(left, 1.5, size, 3), {"particles": 100} if method == "particles" else {}
    found = abm.fit(data, model, [name], observe=SEEN, method=method, size=size, seed=1, **more)
    line = found.estimates.loc[name]
    assert 0.5 < line["low"] < 1.5 < line["high"] < 4


def test_particles_give_the_binomial_likelihood_of_survivors():
    data, share = pd.DataFrame({"time": [1.0], "x": [14]}), (1 + 2 * 0.5) ** -0.5
    found = abm.likelihood(data, culled, size=20, particles=2000, seed=1)
    assert found.value == pytest.approx(binom.logpmf(14, 20, share), abs=0.2)
    assert found.value != pytest.approx(binom.logpmf(14, 20, np.exp(-0.5)), abs=0.2)


def test_a_count_at_time_zero_is_shared_among_the_places():
    data = pd.DataFrame({"time": [0, 1.0], "x": [35, 35]})
    found = abm.likelihood(data, shore, parameters={"dispersal": 0}, particles=5)
    assert found.value == pytest.approx(0) and "give the start" in " ".join(found.notes)


@pytest.mark.parametrize("method", ["exact", "noise"])
@pytest.mark.parametrize(("model", "word"), [(shore, "places"), (culled, "traits")])
def test_methods_that_cannot_serve_are_refused_by_name(model, word, method):
    data = pd.DataFrame({"time": [1.0], "x": [14]})
    with pytest.raises(abm.InputError, match=f"'{method}' cannot serve.*{word}.*'particles'"):
        abm.fit(data, model, ["dispersal"], method=method)


def test_counts_by_place_are_refused():
    data = pd.DataFrame({"time": 1.0, "place": range(5), "x": 14})
    with pytest.raises(abm.InputError, match="summed over all places"):
        abm.fit(data, shore, ["dispersal"])
