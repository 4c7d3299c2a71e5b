"""Runs of `search-image` against the laws that hold at any size, and wrong models against them."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import abm
from abm.models.search_image import rules
from abm.models.search_image.theory import Theory
from tests.statistics import LEVEL, p_counts, p_mean, p_variance

SEASON = {
    "day_length": math.inf,
    "season_days": 12,
    "keep_averse": 0.2,
    "defended_growth": 0,  # so that no time goes on offspring
    "mimic_growth": 0,
    "defended": 25,
    "mimic": 25,
}
PREDATORS = 4
REPLICATES = {"mesa": 1000, "exact": 8000}


def with_mimics_met_faster(factor):
    hunts = [
        rules.hunting(rules.predator, rules.defended, "averse"),
        rules.hunting(rules.predator, rules.mimic, "keen", exposure=factor),
    ]
    day = abm.Flow("dusk", hunts, length=rules.p.day_length)
    season = abm.Repeat(rules.p.season_days, day, rules.night)
    return replace(rules.model, name="faulty", schedule=[season, rules.new_year])


@cache
def kills(engine, faulty):
    """One faulty model serves both laws: the first sees its chance, and the second its rate."""
    model = with_mimics_met_faster(1.05) if faulty else rules.model
    values = SEASON | {"keep_averse": 1 - 0.8 * 1.05} if faulty else SEASON
    agents = abm.run(
        model, parameters=values, engine=engine, size=PREDATORS, replicates=REPLICATES[engine],
        until=1, seed=11, workers=1,
    ).agents  # fmt: skip
    season = agents[agents["stage"] != "breeding"].groupby("replicate")[["defended", "mimic"]]
    return (season.first() - season.last()).to_numpy().T


@pytest.mark.parametrize("faulty", [False, True], ids=["right", "5 % wrong"])
@pytest.mark.parametrize("engine", REPLICATES)
def test_the_defended_prey_killed_are_binomial(engine, faulty):
    defended, _ = kills(engine, faulty)
    law = Theory(**SEASON).defended_killed(size=PREDATORS)
    assert (p_counts(defended, law.pmf(np.arange(100))) < LEVEL) == faulty


@pytest.mark.parametrize("faulty", [False, True], ids=["right", "5 % wrong"])
@pytest.mark.parametrize("engine", REPLICATES)
def test_the_mimics_killed_are_negative_hypergeometric(engine, faulty):
    defended, mimics = kills(engine, faulty)
    distinct, which = np.unique(defended, return_inverse=True)
    pmf = Theory(**SEASON).mimics_killed(distinct[:, None], size=PREDATORS).pmf(np.arange(101))
    # Each run has a law of its own. Its place in that law, with ties split at random, is uniform.
    split = np.random.default_rng(1).random(len(mimics))
    scores = stats.norm.ppf(pmf.cumsum(axis=1)[which, mimics] - split * pmf[which, mimics])
    p_values = p_mean(scores, 0), p_variance(scores, 1), stats.kstest(scores, "norm").pvalue
    assert (min(p_values) < LEVEL) == faulty


@pytest.mark.parametrize(
    ("size", "fault"),
    [(30, {}), (100, {}), (30, {"keep_averse": 0.105}), (30, {"defended_growth": 10.5})],
    ids=["size 30", "size 100", "chance 5 % wrong", "growth 5 % wrong"],
)
def test_threshold_dies_out_as_the_markov_chain_says(size, fault):
    agents = abm.run(
        "search-image:threshold", parameters=fault, size=size, replicates=60_000 // size,
        record=["breeding"], seed=12, workers=1,
    ).agents  # fmt: skip
    years_alive = (agents["defended"] > 0).groupby(agents["replicate"]).sum()
    exact = Theory("threshold").extinction_probability(size=size, years=10)
    assert (p_counts(years_alive, np.diff([0, 0, *exact])) < LEVEL) == bool(fault)
