"""Runs in random weather and from random starts are each judged under their own."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abm
from abm import At, Environment, Flow, Model, Parameter, Parameters, Poisson, Pulse, Species

p = Parameters(arrival=Parameter(2), death=Parameter(1), spread=Parameter(0.5), idle=Parameter(1))
visitor = Species("visitor")
harsh = Environment("harsh", abm.Gamma(1, p.spread), every=1)
RULES = [
    visitor.arrives(p.arrival),
    visitor.at_rate(p.death * harsh + p.idle * (harsh > 99)).dies().counted("deaths"),
]
SETTINGS = {"species": [visitor], "parameters": p, "size": 1000, "until": 5, "record_every": 0.5}
MODEL = Model("storms", schedule=Flow("flow", RULES), initial={"visitor": 1}, **SETTINGS)
GAMMA = stats.gamma(4, scale=0.25)


def storms(seed, death=1.0, replicates=200, weather=None, founders=1000, release=0):
    """Runs that no part of abm has made: survivors are binomial, and newcomers Poisson."""
    rng = np.random.default_rng(seed)
    weather = GAMMA.rvs((5, replicates), rng) if weather is None else weather
    weather, counts = np.broadcast_to(weather, (5, replicates)), np.full(replicates, founders)
    rows = [(0, "start", weather[0], counts)]
    for k in range(10):
        rate = death * weather[k // 2]
        kept = np.exp(-rate / 2)
        counts = rng.binomial(counts, kept) + rng.poisson(2000 / rate * (1 - kept))
        rows.append(((k + 1) / 2, "flow", weather[k // 2], counts))
        if k == 4 and release:
            rows.append((2.5, "release", weather[2], counts := counts + release))
    names = ("time", "stage", "harsh", "visitor")
    parts = (pd.DataFrame(dict(zip(names, row, strict=True))) for row in rows)
    return pd.concat(parts).rename_axis("replicate").reset_index()


@pytest.fixture(scope="module")
def result():
    return abm.run(MODEL, seed=1, replicates=400, workers=1)


def test_bad_years_are_no_disagreement(result):
    found = abm.verdict(result)
    assert found.verdict == "agrees" and "its own weather" in found.reason
    assert found.unseen == ("idle",)
    assert found.course.spread.dropna().between(0.8, 1.2).all()


def test_the_shares_of_variance_are_those_of_the_law_of_total_variance(result):
    """By time 1 the count has, given the weather, a binomial part and a Poisson one."""
    rates = GAMMA.ppf((np.arange(20_000) + 0.5) / 20_000)
    kept = np.exp(-rates)
    arrived = 2000 / rates * (1 - kept)
    between, within = (1000 * kept + arrived).var(), (1000 * kept * (1 - kept) + arrived).mean()
    course = abm.verdict(result).course.query("time == 1 and column == 'visitor'")
    assert 1 - course.environmental.item() == pytest.approx(within / (between + within), rel=0.4)
    assert any("of the variance of 'visitor' is env" in n for n in abm.verdict(result).notes)


@pytest.mark.parametrize(("death", "word"), [(1, "agrees"), (1.02, "disagrees")])
def test_a_wrong_rate_is_found_under_the_weather_in_the_data(death, word):
    assert abm.compare(storms(2, death), MODEL).verdict.verdict == word


def test_one_weather_for_all_runs_and_a_law_that_it_does_not_follow(tmp_path):
    data = storms(3, weather=np.array([[3.5], [3.7], [3.6], [3.9], [3.4]]), replicates=60)
    found = abm.compare(data, MODEL)
    assert found.verdict.verdict == "agrees"
    assert any("unlike Gamma" in note for note in found.verdict.notes)
    again = abm.compare(found.agents, MODEL)
    assert again.verdict.reason == found.verdict.reason


@pytest.mark.parametrize(("death", "word"), [(1.02, "inconclusive"), (1.6, "disagrees")])
def test_without_the_weather_only_a_large_fault_shows(death, word):
    found = abm.compare(storms(4, death).drop(columns="harsh"), MODEL).verdict
    assert found.verdict == word and "weather" in found.reason


def test_a_period_without_a_record_leaves_the_weather_unknown():
    found = abm.compare(storms(5).query("time in (0, 1, 3, 5)"), MODEL).verdict
    assert found.verdict == "inconclusive"
    assert any("period from time 1," in note for note in found.notes)


def test_weather_that_cannot_be_the_models_is_refused():
    data = storms(6, replicates=5)
    with pytest.raises(abm.InputError, match="cannot give"):
        abm.compare(data.assign(harsh=-data.harsh), MODEL)
    with pytest.raises(abm.InputError, match="same period"):
        abm.compare(data.assign(harsh=data.harsh + data.time), MODEL)


@pytest.mark.parametrize(("released", "word"), [(500, "agrees"), (530, "disagrees")])
def test_a_release_and_random_starts_in_data(released, word):
    events = [At([2.5], Pulse("release", [visitor.released(0.5)]))]
    start = {"visitor": abm.Uniform(0.5, 1.5)}
    model = Model("m", schedule=Flow("flow", RULES), initial=start, events=events, **SETTINGS)
    founders = np.random.default_rng(0).integers(500, 1500, 200)
    data = storms(7, founders=founders, release=released)
    assert abm.compare(data, model).verdict.verdict == word
    assert abm.compare(data.drop(columns="stage"), model).verdict.verdict == word


def test_small_runs_are_set_against_exact_runs_in_the_same_weather():
    result = abm.run(MODEL, seed=2, size=3, initial={"visitor": Poisson(1)}, replicates=300)
    found = abm.verdict(result)
    assert found.verdict in ("agrees", "finite-size") and "weather and start" in found.reason
    assert found.checks[-1].passed
    wrong = abm.compare(result.agents, MODEL, size=3, parameters={"arrival": 2.4})
    assert wrong.verdict.verdict == "disagrees"


def test_a_counter_cannot_fall(result):
    data = result.agents.copy()
    data.loc[5, "deaths"] = 0
    found = abm.compare(data, MODEL).verdict
    assert found.cause == "impossible" and "'deaths' counts all firings" in found.reason


def test_the_gap_from_each_runs_own_limit_falls_as_the_root_of_size():
    study = abm.converge(MODEL, sizes=[100, 1000, 10_000], replicates=60, seed=1, workers=1)
    assert study.verdict == "agrees" and study.slope == pytest.approx(-0.5, abs=0.05)


def test_the_risk_of_falling_below_a_threshold():
    """Growth is lognormal, so at a large size ln N is a Gaussian random walk."""
    growth = Environment("growth", abm.LogNormal(1, 0.4))
    year = Pulse("year", [visitor.each.leaves(Poisson(growth)).dies()])
    model = Model("walk", species=[visitor], schedule=year, initial={"visitor": 1}, until=6)
    result = abm.run(model, size=1e6, replicates=4000, seed=1, workers=1)
    (line,) = abm.extinction(result, below=5e5, by=3, level=0.9999).table.itertuples()
    steps = 0.4**2 * np.minimum.outer([1, 2, 3], [1, 2, 3])
    risk = 1 - stats.multivariate_normal(cov=steps, seed=0).cdf(np.full(3, np.log(2)))
    assert line.low < risk < line.high < line.low + 0.06
    assert line.low > stats.norm.sf(np.log(2), scale=0.4 * 3**0.5) * 0.99  # some recover
    assert abm.extinction(result).table.extinct.item() == 0
    with pytest.raises(abm.InputError, match="Use 2 or 3"):
        abm.extinction(result, by=2.5)
    with pytest.raises(abm.InputError, match="below"):
        abm.extinction(result, below=-1)
