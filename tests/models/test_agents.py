"""Agents of the papers' models: against the limit, against each other, and one by one."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

import abm
from tests.statistics import LEVEL, p_mean, p_same

ENGINES = ["mesa", "exact"]
SHORT_SEASON = {"season_days": 3, "day_length": 0.3, "defended": 6, "mimic": 4}
SMALL = {
    "search-image": {
        "parameters": SHORT_SEASON | {"defended_crowding": 1, "mimic_crowding": 1},
        "size": 4,
        "until": 2,
    },
    "broods": {"parameters": {"adults": [2, 1, 3], "fecundity": 8}, "size": 4, "until": 7},
    "attack-probability": {"size": 10, "until": 3, "record_every": 1},
    "attack-learning": {
        "parameters": {"memory": 3, "learning_rate": 3, "defended_catch": 2, "mimic_catch": 2},
        "size": 10,
        "until": 3,
        "record_every": 1,
    },
}
# Of a size that 500 small runs can show. The exact laws are tested to 5 %.
FAULTS = {
    "search-image": {"keep_averse": 0.2},
    "broods": {"juvenile_survival": 0.76},
    "attack-probability": {"mimic_catch": 1.0},
    "attack-learning": {"learning_rate": 4},
}


def run(name, *, changes=None, **settings):
    small = SMALL[name] | {"parameters": SMALL[name].get("parameters", {}) | (changes or {})}
    return abm.run(name, **small | {"workers": 1} | settings)


def counts(table, replicates=1):
    """By replicate, row and column, without the start."""
    table = table.drop(columns=["replicate", "time", "stage"], errors="ignore")
    return table.to_numpy(float).reshape(replicates, -1, table.shape[1])[:, 1:]


@cache
def mesa_counts(name):
    return counts(run(name, engine="mesa", replicates=500, seed=21).agents, 500)


@pytest.mark.parametrize("faulty", [False, True], ids=["right", "wrong"])
@pytest.mark.parametrize("name", SMALL)
def test_the_engines_agree_in_distribution(name, faulty):
    exact = run(name, changes=FAULTS[name] if faulty else None, replicates=4000, seed=22)
    assert (p_same(mesa_counts(name), counts(exact.agents, 4000)) < LEVEL) == faulty


@pytest.mark.parametrize("name", SMALL)
def test_agents_approach_the_limit_as_one_over_root_size(name):
    sizes, gaps = [100, 1000, 10_000], []
    for size in sizes:
        result = run(name, size=size, replicates=256, seed=23 + size)
        agents, limit = counts(result.agents, 256), counts(result.limit)[0]
        gaps.append(np.sqrt(np.mean((agents - limit) ** 2)) / size)
    # 256 runs fix each gap to about 3 %, and so the slope to about 0.01.
    assert np.polyfit(np.log(sizes), np.log(gaps), 1)[0] == approx(-0.5, abs=0.04)
    plenty = limit > 100
    assert p_mean(agents[:, plenty], limit[plenty]) > LEVEL
    assert p_mean(agents[:, plenty], 1.01 * limit[plenty]) < LEVEL


@pytest.mark.parametrize("exponent", [0.5, 1])
@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_that_reaches_the_origin_gives_zeros(engine, exponent):
    doomed = {"defended_catch": 3, "mimic_catch": 3, "exponent": exponent}
    result = abm.run(
        "attack-probability", parameters=doomed, engine=engine, size=5, replicates=20,
        until=2000, record_every=20, seed=24, workers=1,
    )  # fmt: skip
    assert result.failures.empty
    for table in (result.agents, result.limit):
        prey = table[["defended", "mimic"]]
        assert (prey >= 0).all(axis=None)  # which NaN is not
        assert (prey[table["time"] == 2000] == 0).all(axis=None)
        assert table["predator"].to_numpy() == approx(5)


@pytest.mark.parametrize("name", ["attack-probability", "attack-learning", "search-image"])
@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_that_starts_at_the_origin_stays_there(name, engine):
    result = run(name, changes={"defended": 0, "mimic": 0}, engine=engine, replicates=2, seed=25)
    for table in (result.agents, result.limit):
        assert table.notna().all(axis=None)
        assert (table[["defended", "mimic"]] == 0).all(axis=None)


def test_prey_agents_answer_for_their_age_and_brood():
    model = abm.mesa_model("broods", size=5, until=12, seed=26)
    broods, eldest = {}, 0
    while model.running:
        model.step()
        prey = [agent for agent in model.agents if agent.species == "prey"]
        for agent in prey:
            assert broods.setdefault(agent.unique_id, agent.brood) == agent.brood
            assert (agent.year_class == 5) == (agent.brood == model.now % 5)
            if agent.born > 0:
                assert agent.age == agent.year_class == model.now - agent.born + 1  # its winters
                eldest = max(eldest, agent.age)
        by_brood = np.bincount([agent.brood for agent in prey], minlength=5)
        assert by_brood.tolist() == [model.counts[f"prey.brood{j}"] for j in range(5)]
    assert eldest == 5
