"""Verdicts on places, traits and ages."""

import json

import networkx as nx
import numpy as np
import pytest

import abm
from abm.rules.system.setup import prepare
from abm.validation.outside.comparison import open_comparison
from abm.validation.statistics.blocks import blocks_of
from tests.validation import patterns
from tests.validation.patterns import MOTHS, TREES, VOLES, YOUNG, lives, looks, walks

WITHOUT_LIMIT = abm.Species("moth", traits={name: abm.Trait(0, 999, 1) for name in "abcd"})


def failed(found):
    return {check.name for check in found.checks if check.passed is False}


def test_a_wrong_dispersal_rate_is_found_though_the_totals_are_right():
    assert abm.compare(walks(1), VOLES).verdict.verdict == "agrees"
    wrong = walks(2, dispersal=1.2)
    found = abm.compare(wrong, VOLES).verdict
    assert found.verdict == "disagrees" and failed(found) == {"places"}
    assert found.quantity in set(found.pattern["reading"]) and "share of 'vole' in" in found.reason
    sums = wrong.groupby(["replicate", "time"], as_index=False)["vole"].sum()
    blind = abm.compare(sums, VOLES).verdict
    assert blind.verdict == "agrees" and "dispersal" in blind.unseen
    assert "Not in these records, and so not judged: places." in blind.notes


def test_a_wrong_mutation_variance_is_found_though_the_counts_are_right():
    right = abm.compare(looks(1), MOTHS).verdict
    assert right.verdict == "agrees" and "mutation" not in right.unseen
    sd = right.pattern.query("reading == 'moth.look.sd'")
    assert np.allclose(sd["limit"], np.sqrt(0.3**2 + 2 * 0.2**2 * sd["time"]), rtol=0.003)
    found = abm.compare(looks(2, mutation=0.23), MOTHS).verdict
    assert (found.verdict, found.quantity) == ("disagrees", "moth.look.sd")
    assert failed(found) == {"traits"}


def test_wrong_ages_are_found_though_the_counts_are_right():
    assert abm.compare(lives(1), TREES, ages=YOUNG).verdict.verdict == "agrees"
    found = abm.compare(lives(2, rate=2.3), TREES, ages=YOUNG).verdict
    assert found.verdict == "disagrees" and failed(found) == {"ages"}
    with pytest.raises(abm.InputError, match=r"20 bins of age, but no column 'tree\.bin3'"):
        abm.compare(lives(1).drop(columns="tree.bin3"), TREES, ages=YOUNG)


def test_the_predicted_noise_of_a_block_is_binomial():
    found = abm.verdict(abm.run(VOLES, seed=1, replicates=20))
    assert found.verdict == "agrees" and "So do their places" in found.reason
    block = found.pattern.query("reading == 'vole.block0'")
    living = 500 * np.exp(-0.1 * block["time"])
    due = np.sqrt(block["limit"] * (1 - block["limit"]) / living)
    assert np.allclose(block["predicted_sd"], due, rtol=0.1)
    json.dumps(found.to_dict())


def test_few_individuals_in_a_place_are_finite_size():
    settings = {"parameters": {"birth": 2, "crowding": 2}, "initial": {"vole": 1}, "size": 3}
    result = abm.run(VOLES, seed=1, replicates=50, **settings)
    for found in (abm.verdict(result), abm.compare(result.places, VOLES, **settings).verdict):
        assert (found.verdict, found.cause) == ("finite-size", "local")
        assert "Rules act within places" in found.reason


def test_places_are_read_by_number_or_by_cell_and_kept_in_a_folder(tmp_path):
    table = walks(1, replicates=10)
    by_number = abm.compare(table, VOLES)
    cells = table.assign(x=table.place % 4, y=table.place // 4).drop(columns="place")
    sparse = abm.compare(cells[cells.vole > 0].sample(frac=1, random_state=1), VOLES)
    assert sparse.places.equals(by_number.places)
    assert np.array_equal(by_number.places["vole"], table["vole"])
    again = open_comparison(by_number.save(tmp_path / "out"))
    assert again.verdict.pattern.equals(by_number.verdict.pattern)
    unknown = abm.compare(table.assign(vole=table.vole.mask(table.index == 12)), VOLES)
    assert len(unknown.agents) == len(by_number.agents) - 1
    with pytest.raises(abm.InputError, match="no place with x = 4 and y = 0"):
        abm.compare(cells.assign(x=cells.x + 1), VOLES)
    with pytest.raises(abm.InputError, match="another record of this place"):
        abm.compare(table.assign(place=table.place // 2), VOLES)


@pytest.mark.parametrize(
    "land", [abm.Grid(40), abm.Grid(7, 30), abm.Network(nx.relabel_nodes(nx.path_graph(50), str))]
)
def test_blocks_are_few_and_hold_neighbours(land):
    places = prepare(patterns.model(patterns.vole, VOLES.steps[0].rules, space=land)).places
    blocks = blocks_of(places)
    assert 4 <= len(blocks.words) == blocks.of.max() + 1 <= 9
    assert np.mean(blocks.of[places.sources] == blocks.of[places.targets]) > 0.7


@pytest.mark.slow
def test_without_a_limit_the_runs_go_on_and_the_rest_is_refused(tmp_path):
    moth = WITHOUT_LIMIT
    steps = {name: abm.Normal(getattr(moth, name), 5) for name in "abcd"}
    rules = [moth.at_rate(1 + 1e-4 * (moth.a * moth.b - moth.c * moth.d) ** 2).sets(**steps)]
    model = patterns.model(moth, rules, size=20, replicates=5, until=0.01, record_every=0.005)
    with pytest.warns(UserWarning, match="no limit"):
        result = abm.run(model, seed=1, out=tmp_path / "out")
    found = abm.verdict(result)
    assert found.verdict == "inconclusive" and "no limit" in found.reason
    assert "no limit" in (tmp_path / "out" / "report.html").read_text()
    data = result.agents[["replicate", "time", "moth"]]
    for call in (
        lambda: abm.compare(data, model),
        lambda: abm.converge(model, [10, 100]),
        lambda: abm.fit(data, model, ["rate"]),
    ):
        with pytest.raises(abm.InputError, match="limit"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("model", [VOLES, MOTHS], ids=["places", "traits"])
def test_the_gap_falls_as_the_root_of_the_size(model):
    found = abm.converge(model, [100, 1000, 10_000], seed=1, replicates=100)
    assert found.verdict == "agrees" and found.slope == pytest.approx(-0.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("states", [500, 5000])
def test_many_states_are_judged(states):
    model = patterns.ladder(states)
    result = abm.run(model, seed=1, replicates=20, size=300, record_every=1)
    assert abm.verdict(result).verdict == "agrees"
    wrong = abm.compare(result.agents, model, size=300, parameters={"climbing": states / 12})
    assert wrong.verdict.verdict == "disagrees"
    assert "states" in failed(wrong.verdict)
