import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abm
from abm.experiments.settings.experiment import resolve
from abm.experiments.storage import parts
from tests.experiments import pond
from tests.experiments.helpers import assert_same_tables, run

UNIT = {"from": 0, "to": 1}


def points(sweep, model=pond.model, **settings):
    return resolve(model, sweep=sweep, **{"seed": 1, **settings}).points


def test_a_grid_holds_every_combination_with_the_last_axis_fastest():
    found = points({"birth": {**UNIT, "steps": 11}, "fish": np.array([1, 2])})
    assert list(found)[:3] == [
        {"birth": 0, "initial.fish": 1},
        {"birth": 0, "initial.fish": 2},
        {"birth": 0.1, "initial.fish": 1},
    ]
    assert found.levels["birth"] == tuple(k / 10 for k in range(11))
    assert found.frame().to_dict("records") == list(found)


def test_a_logarithmic_range_of_sizes_is_whole():
    found = points({"size": {"from": 10, "to": 1e3, "steps": 5, "scale": "log"}})
    assert found.levels["size"] == (10, 32, 100, 316, 1000)


@given(st.sampled_from(["latin", "sobol"]), st.integers(1, 6), st.integers(0, 10**9))
def test_a_design_puts_one_sample_in_each_slice_of_every_axis(design, power, seed):
    sweep = {"birth": UNIT, "death": {"from": 1, "to": 100, "scale": "log"}}
    frame = points(sweep, design=design, samples=2**power, seed=seed).frame()
    for shares in (frame["birth"], np.log10(frame["death"]) / 2):
        assert sorted(np.floor(shares * 2**power)) == list(range(2**power))


def test_a_sobol_design_fills_every_square_and_a_latin_one_does_not():
    def squares(design):
        frame = points({"birth": UNIT, "death": UNIT}, design=design, samples=64).frame()
        return len(np.floor(frame * 8).drop_duplicates())

    assert squares("latin") < squares("sobol") == 64


def test_a_sampled_whole_number_takes_its_ends_as_often_as_the_rest():
    sweep = {"season_days": {"from": 1, "to": 4}}
    drawn = points(sweep, "search-image", design="latin", samples=40, until=1).levels["season_days"]
    assert Counter(drawn) == {1: 10, 2: 10, 3: 10, 4: 10}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sweep": {"birth": UNIT}, "design": "sobol", "samples": 100}, "Use 64 or 128"),
        ({"sweep": {"birth": [1, 2]}, "design": "latin"}, "needs something to sample"),
        ({"sweep": {"birth": [1, 2]}, "samples": 4}, "samples needs a design"),
        ({"sweep": {"birth": [1, 1]}}, "a value comes twice"),
        ({"sweep": {"birth": [1, -1]}}, "birth = -1: must be at least 0"),
        ({"sweep": {"size": {"from": 1, "to": 3, "steps": 9}}}, "only 3 different values"),
        ({"sweep": dict.fromkeys(pond.p, UNIT | {"steps": 1000})}, "the limit is 1,000,000"),
        ({"sweep": {"birth": UNIT | {"steps": 10**4}}, "replicates": 1e8}, "record less"),
        ({"replicates": 1e8, "record_every": 0.01, "out": None}, "Give out=FOLDER"),
        ({"sweep": {"size": [10, 1e12]}, "engine": "mesa"}, "at size = 1000000000000"),
    ],
)
def test_a_sweep_that_cannot_run_is_refused_before_any_work(settings, message, tmp_path):
    with pytest.raises(abm.InputError, match=re.escape(message)):
        run(**{"out": tmp_path / "out", **settings})
    assert not (tmp_path / "out").exists()


def test_each_point_of_a_grid_is_the_run_that_it_would_be_alone():
    swept = run(sweep={"birth": [0.1, 2], "fish": [1, 3], "size": [5, 20]})
    assert list(swept.agents) == [
        *("replicate", "time", "stage", "point", "birth", "initial.fish", "size", "fish")
    ]
    alone = run(parameters={"birth": 2}, initial={"fish": 3}, size=5)
    chosen = swept.where(birth=2, fish=3, size=5)
    pd.testing.assert_frame_equal(chosen.agents[list(alone.agents)], alone.agents)
    pd.testing.assert_frame_equal(chosen.limit[list(alone.limit)], alone.limit)


def test_sampled_points_have_streams_of_their_own():
    def distinct(**settings):
        barely = {"birth": {"from": 0.5, "to": 0.5000001}}
        result = run(sweep=barely, design="latin", samples=4, **settings)
        return len({point.counts().tobytes() for point in result})

    assert (distinct(), distinct(streams="shared")) == (4, 1)


def test_points_of_different_structure_share_one_table(tmp_path):
    sweep = {"adults": [[2, 2], [2, 2, 2]], "escape": ["poisson", "hyperbolic"]}
    result = run("broods", sweep=sweep, size=5, until=2, replicates=2, engine="mesa", out=tmp_path)
    table = pd.read_parquet(tmp_path / "agents.parquet").query("time == 0")
    assert table.groupby("initial.adults")["prey.brood2"].max().tolist() == [16, 0]
    assert result.where(adults=[2, 2], escape="hyperbolic").points.index.tolist() == [1]


def test_points_that_share_parts_read_as_those_that_do_not(tmp_path, monkeypatch):
    sweep = {"birth": UNIT | {"steps": 7}}
    apart = run(sweep=sweep)
    expected, limit, counts = apart.agents, apart.limit, apart.point(4).counts()
    monkeypatch.setattr(parts, "_MOST_GROUPS", 3)
    run(sweep=sweep, out=tmp_path / "a", replicates=2)
    shared = run(sweep=sweep, out=tmp_path / "a")
    pd.testing.assert_frame_equal(shared.agents, expected)
    pd.testing.assert_frame_equal(shared.limit, limit)
    np.testing.assert_array_equal(shared.point(4).counts(), counts)
    assert set(shared.where(birth=0.5).agents["point"]) == {3}
    assert_same_tables(tmp_path / "a", run(sweep=sweep, out=tmp_path / "b").folder)
