"""`mimicry-range` and `evolving-mimicry`: check values, and the models that they reduce to."""

from math import inf

import numpy as np
import pytest
from pytest import approx

import abm
from abm.models.attack_probability.theory import Theory as KatoTakada
from abm.models.search_image.theory import Theory as SenoKohno
from tests.statistics import LEVEL, p_same

PREY = ["defended", "mimic"]
LOOKS = ["defended.look.mean", "mimic.look.mean"]
IMAGES = ["predator.naive", "predator.keen", "predator.averse"]
PRINTED = {"abs": 1e-6, "rel": 1e-6}  # the check values have six decimals


def last_map(experiment, until, **settings):
    """The limit's densities by place. The run beside it starts with few, and is not read."""
    result = abm.run(experiment, size=5, replicates=1, seed=1, until=until, maps=1, **settings)
    return result.limit_places.set_index("place")[PREY] / 5


@pytest.mark.parametrize(
    ("scenario", "sums", "occupied"),
    [(None, (8.175336, 12.723657), [22, 29]), ("isolated", (8.166915, 12.710944), [20, 28])],
)
def test_the_range_has_its_check_values(scenario, sums, occupied):
    totals = abm.limit("mimicry-range", scenario=scenario, size=1)[PREY].iloc[-1]
    assert tuple(totals) == approx(sums, **PRINTED)
    assert list((last_map("mimicry-range", 200, scenario=scenario) > 0.01).sum()) == occupied


def test_the_middle_of_the_range_has_its_check_values():
    assert tuple(last_map("mimicry-range", 20).loc[20]) == approx((0.125076, 0.293117), **PRINTED)


def test_an_isolated_habitat_is_the_papers_model():
    """Fewer births with the same crowding are a lower growth rate and a lower capacity."""
    places = last_map("mimicry-range:isolated", 20)
    for x in (0, 13, 26):
        quality = 1 - 0.7 * x / 39
        scaled = {f"{prey}_{what}": quality for prey in PREY for what in ("growth", "capacity")}
        theory = KatoTakada(defended_catch=0.75, mimic_catch=0.5, **scaled).trajectory([20])
        assert tuple(places.loc[x]) == approx(tuple(theory[PREY].iloc[-1]), rel=1e-5)


@pytest.mark.slow
def test_the_map_has_three_zones_and_none_of_the_model_species_alone():
    zones = (last_map("mimicry-range:map", 200) > 0.01).value_counts()
    assert set(zones.index) == {(True, True), (False, True), (False, False)} and zones.min() > 30


def years(experiment, **settings):
    table = abm.limit(experiment, size=1, **settings).query("stage == 'breeding'")
    return table.set_index(table["time"].round().astype(int))[PREY + LOOKS]


def test_mimicry_evolves_as_its_check_values_say():
    tenth = years("evolving-mimicry", until=10).loc[10]
    assert tuple(tenth) == approx((78.750095, 13.040937, 0.501634, -0.083909), **PRINTED)


@pytest.mark.slow
def test_mimicry_has_evolved_by_the_fortieth_year():
    usual, rescue = years("evolving-mimicry"), years("evolving-mimicry:rescue")
    assert tuple(usual.loc[40]) == approx((76.832112, 29.074016, 0.494206, 0.452498), **PRINTED)
    assert tuple(rescue.loc[40]) == approx((63.953424, 23.552029, 0.496126, 0.474392), **PRINTED)
    assert (rescue["mimic"].idxmin(), round(rescue["mimic"].min(), 3)) == (7, 0.611)


BLIND = {"generalisation": inf, "defended_cost": 0, "mimic_cost": 0, "season_days": 3}
EVOLVING = abm.load_model("evolving-mimicry")
SHARED = {n: EVOLVING.parameters[n].default for n in abm.load_model("search-image").parameters}
SHARED |= {"season_days": 3}


def test_with_images_blind_to_looks_the_limit_is_seno_and_kohnos():
    derived = abm.limit(EVOLVING, parameters=BLIND, size=1, until=3)
    by_hand = SenoKohno(**SHARED, **EVOLVING.initial).trajectory(3)
    np.testing.assert_allclose(derived[PREY + IMAGES], by_hand[PREY + IMAGES], 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "replicates"), [("exact", 3000), ("mesa", 300)])
def test_with_images_blind_to_looks_the_runs_are_those_of_search_image(engine, replicates):
    def rows(model, parameters, **settings):
        settings |= {"initial": EVOLVING.initial, "size": 1, "until": 2, "workers": 1}
        agents = abm.run(model, parameters=parameters, **settings).agents
        return agents[PREY + IMAGES].to_numpy().reshape(settings["replicates"], -1)

    plain = rows("search-image", SHARED, seed=1, replicates=3000)
    evolving = {"seed": 2, "replicates": replicates, "engine": engine}
    assert p_same(rows(EVOLVING, BLIND, **evolving), plain) > LEVEL
    assert p_same(rows(EVOLVING, BLIND | {"generalisation": 0.5}, **evolving), plain) < LEVEL
