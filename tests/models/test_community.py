"""`community` holds the two models that it joins, and its scenarios do what they say."""

import math

import numpy as np
import pytest

import abm
from tests.statistics import LEVEL, p_counts, p_mean, p_same

ENGINES = [("exact", 4000), ("mesa", 300)]
AS_SEARCH_IMAGE = {"defended_cycle": 1, "mimic_cycle": 1, "juvenile_survival": 1}
IMAGES = ["defended", "mimic", "predator.naive", "predator.keen", "predator.averse"]
SHORT = {"season_days": 4, "day_length": 0.5, "defended_crowding": 2, "mimic_crowding": 2}


def as_broods(parameters, adults):
    """The settings that make `community` this `broods`, with a = 0.25 × 2 × 2 = 1."""
    names = {"fecundity": "mimic_growth", "crowding": "mimic_crowding"}
    usual = {name: abm.load_model("broods").parameters[name].default for name in names}
    usual |= {"predator_survival": 0.2, "conversion": 0.5, "juvenile_survival": 0.8}
    chosen = {names.get(name, name): value for name, value in (usual | parameters).items()}
    chosen |= {"keen_ratio": 1, "attack_rate": 0.25, "day_length": 2, "season_days": 2}
    return {
        "parameters": chosen | {"mimic_cycle": len(adults), "defended_cycle": 1},
        "initial": {"defended": 0, "mimic": adults, "predator": 0.5},
    }


def census(table, prey, broods):
    columns = ["predator", f"{prey}.adult", *(f"{prey}.brood{j}" for j in range(broods))]
    return table.loc[table.stage != "dusk", columns].to_numpy()


def years(table):
    return table[table.stage == "breeding"].set_index("time")


@pytest.mark.parametrize("changes", [{}, {"day_length": math.inf}, {"keep_averse": 0.6}], ids=str)
def test_the_limit_reduces_to_search_image(changes):
    joined = abm.limit("community", parameters=AS_SEARCH_IMAGE | changes, size=1, until=3)
    alone = abm.limit("search-image", parameters=changes, size=1, until=3)
    assert joined[["time", "stage"]].equals(alone[["time", "stage"]])
    np.testing.assert_allclose(joined[IMAGES], alone[IMAGES], rtol=1e-6, atol=1e-12)
    if not changes:
        first = years(joined).loc[1, ["defended", "mimic"]]
        np.testing.assert_allclose(first, [146.595461, 92.560590], rtol=1e-6)


@pytest.mark.parametrize(
    ("scenario", "tenth_year"),
    [(None, (1.022839, 3.075142)), ("one-brood", (2.548996, 5.114135))],
)
def test_the_limit_reduces_to_broods(scenario, tenth_year):
    chosen = abm.load_model("broods").scenarios.get(scenario, abm.Scenario())
    settings = as_broods(chosen.parameters, chosen.initial.get("adults", [2] * 5))
    joined = census(abm.limit("community", size=1, until=10, **settings), "mimic", 5)
    alone = census(abm.limit("broods", scenario=scenario, size=1, until=10), "prey", 5)
    np.testing.assert_allclose(joined, alone, rtol=1e-6)
    np.testing.assert_allclose(joined[10, :2], tenth_year, rtol=1e-6)


@pytest.mark.parametrize(("engine", "replicates"), ENGINES)
def test_runs_reduce_to_search_image(engine, replicates):
    def runs(name, seed, **changes):
        settings = {"initial": {"defended": 4, "mimic": 3}, "size": 3, "until": 2, "workers": 1}
        result = abm.run(
            name,
            parameters=SHORT | changes,
            engine=engine,
            replicates=replicates,
            seed=seed,
            **settings,
        )
        return result.agents[IMAGES].to_numpy().reshape(replicates, -1)

    joined = runs("community", 1, **AS_SEARCH_IMAGE)
    assert p_same(joined, runs("search-image", 2)) > LEVEL
    assert p_same(joined, runs("search-image", 2, keep_averse=0.4)) < LEVEL


@pytest.mark.parametrize(("engine", "replicates"), ENGINES)
def test_runs_reduce_to_broods(engine, replicates):
    def runs(name, prey, seed, **settings):
        result = abm.run(
            name,
            size=4,
            until=4,
            engine=engine,
            replicates=replicates,
            seed=seed,
            workers=1,
            **settings,
        )
        return census(result.agents, prey, 2).reshape(replicates, -1)

    joined = runs("community", "mimic", 1, **as_broods({"fecundity": 6}, [2, 1]))
    alone = {"fecundity": 6, "adults": [2, 1]}
    assert p_same(joined, runs("broods", "prey", 2, parameters=alone)) > LEVEL
    assert (
        p_same(joined, runs("broods", "prey", 2, parameters=alone | {"attack_rate": 1.5})) < LEVEL
    )


def test_stragglers_join_the_next_brood_and_survival_goes_by_age():
    parameters = {"mimic_cycle": 3, "straggling": 0.2, "juvenile_survival": [0.5, 0.8, 0.9]}
    initial = {"defended": 0, "mimic": [0, 0, 0.72], "predator": 0}
    table = years(abm.limit("community", parameters=parameters, initial=initial, size=1, until=2))
    np.testing.assert_allclose(table["mimic.brood2"], [0.8 * 0.8, 0.8 * 0.8 * 0.9 * 0.8])
    late = 0.8 * 0.2 * 0.8 * 0.8 + 0.8 * 0.8 * 0.9 * 0.2
    np.testing.assert_allclose(table["mimic.brood0"], [0.8 * 0.2, late])


def test_exposure_and_resemblance_set_the_risk_from_a_predator_that_stays_averse():
    parameters = {"exposure": [0.25, 1], "resemblance": 0.9, "season_days": 1}
    initial = {"defended": 0, "mimic": 1e-9, "predator": 0, "predator.averse": 1}
    table = abm.limit("community", parameters=parameters, initial=initial, size=1, until=1)
    left = table.loc[1, ["mimic.age1", "mimic.adult"]] / table.loc[0, ["mimic.age1", "mimic.adult"]]
    np.testing.assert_allclose(left.astype(float), np.exp([-0.05, -0.2]), rtol=1e-6)


def test_young_predators_wait_a_year_and_join_the_survivors_and_immigrants():
    parameters = {"conversion": 0.5, "predator_survival": 0.3, "predator_arrivals": 0.7}
    parameters |= AS_SEARCH_IMAGE | {"day_length": math.inf, "season_days": 2}
    initial = {"defended": 0, "mimic": 4, "predator": 10}
    table = abm.run(
        "community",
        parameters=parameters,
        initial=initial,
        size=1,
        until=1,
        replicates=4000,
        seed=1,
    ).agents
    dusk = table[table.stage == "dusk"]
    assert (dusk["predator"] - dusk["predator.young"] == 10).all()
    assert p_mean(years(table)["predator.naive"], 0.3 * 10 + 0.5 * 4 + 0.7) > LEVEL


def test_both_prey_persist_by_default():
    late = years(abm.limit("community", size=1, until=24)).loc[19:]
    assert late["defended.adult"].min() > 100
    assert late["mimic.adult"].min() > 100


def test_only_the_unprotected_brood_is_lost():
    last = years(abm.limit("community:lost-brood", size=1)).iloc[-1]
    assert last["mimic.brood2"] < 1e-50
    assert min(last["mimic.brood0"], last["mimic.brood1"]) > 100


def test_a_poor_mimic_dwindles_and_a_boom_of_predators_ends_both_prey():
    poor = years(abm.limit("community:poor-mimic", size=1)).iloc[-1]
    assert poor["mimic.adult"] < 2 < 100 < poor["defended.adult"]
    boom = years(abm.limit("community:predator-boom", size=1))
    assert boom["predator"].max() > 3
    assert boom[["defended", "mimic"]].iloc[-1].max() < 1e-20


@pytest.mark.slow
def test_stragglers_save_the_limit_and_about_half_of_the_runs():
    result = abm.run("community:stragglers", replicates=400, seed=1, record="end")
    assert result.limit["mimic.adult"].iloc[-1] > 50 * 100
    # 5000 mimics have two winters in which to straggle, and escape as the model species does.
    escape = 1 - 45.1 / 125.687
    saved = 1 - math.exp(-5000 * 2 * 1e-4 * 0.95 * escape)
    alive = result.agents.query("time == 24")["mimic"] > 0
    assert p_counts(alive, [1 - saved, saved]) > LEVEL


@pytest.mark.slow
def test_cicadas_keep_every_brood_of_mimics_in_the_limit_and_lose_some_as_agents():
    result = abm.run("community:cicadas", seed=1, record="end")
    broods = [f"mimic.brood{j}" for j in range(17)]
    assert result.limit[broods].iloc[-1].min() > 1
    assert 1 < (result.agents.query("time == 221")[broods] > 0).sum(axis=1).mean() < 16
