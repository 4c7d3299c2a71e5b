"""`to_xarray` holds each number of the long tables, under the labels of its row."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abm
from tests.experiments import pond
from tests.experiments.helpers import run

xr = pytest.importorskip("xarray")

p, fish = abm.Parameters(days=2, odds=0.5), abm.Species("fish")
cull = abm.Pulse("cull", [fish.chance(p.odds).dies()])
stock = abm.Pulse("stock", [fish.immigrates(2)])
SEASONS = abm.Model(
    "seasons",
    species=[fish],
    parameters=p,
    schedule=[abm.Repeat(p.days, cull), stock],
    initial={"fish": 5},
    until=2,
)


def assert_holds(arrays, result, swept=()):
    """Point by point and run by run, the cells that hold a number are the rows of the table."""
    assert arrays["fish"].count() == len(result.agents)
    both = (result.agents, "fish", ["replicate"]), (result.limit, "fish limit", [])
    for table, name, own in both:
        keys = [*swept, *own]
        for labels, rows in table.groupby(keys) if keys else [((), table)]:
            cells = arrays[name].sel(dict(zip(keys, labels, strict=True))).dropna("time")
            assert cells.values.tolist() == rows["fish"].tolist()
            assert cells["time"].values.tolist() == rows["time"].tolist()
            assert cells["stage"].values.tolist() == rows["stage"].tolist()


def test_runs_lie_by_replicate_and_time_with_the_limit_beside_them():
    result = run()
    arrays = result.to_xarray()
    assert arrays["fish"].dims == ("replicate", "time") and arrays["fish"].dtype == np.int64
    assert_holds(arrays, result)
    # dx/dt = 1 − x / 2 from x = 1, at size 10
    assert np.allclose(arrays["fish limit"], 10 * (2 - np.exp(-arrays["time"] / 2)), rtol=1e-6)
    assert arrays.attrs["seed"] == result.experiment.seed


@settings(max_examples=8)
@given(st.permutations([2.0, 0.5, 1.0]), st.sets(st.sampled_from([5, 20, 10]), min_size=1))
def test_each_swept_name_is_a_dimension_whatever_is_chosen(deaths, sizes):
    result = run(sweep={"death": deaths, "size": [5, 20, 10]}, replicates=2).where(size=list(sizes))
    arrays = result.to_xarray()
    assert arrays["fish"].dims == ("death", "size", "replicate", "time")
    assert_holds(arrays, result, ["death", "size"])
    for point, (death, size) in result.points.iterrows():
        assert arrays["point"].sel(death=death, size=size) == point


def test_a_sampled_sweep_lies_along_its_points():
    result = run(sweep={"death": {"from": 1, "to": 2}}, design="latin", samples=3)
    arrays = result.to_xarray()
    assert arrays["death"].values.tolist() == result.points["death"].tolist()
    assert_holds(arrays, result, ["point"])


def test_stages_that_share_a_time_are_kept_apart():
    result = run(SEASONS, replicates=3)
    arrays = result.to_xarray()
    assert_holds(arrays, result)
    assert arrays["fish limit"].sel(stage="stock").values.tolist() == [325, 281.25]


def test_points_with_other_rows_are_filled_out_and_keep_their_order():
    result = run(SEASONS, replicates=3, sweep={"days": [1, 3]})
    assert_holds(result.to_xarray(), result, ["days"])


def test_a_failed_run_is_not_a_number_from_where_it_stopped():
    with pytest.warns(RuntimeWarning, match="failed"):
        result = run(max_population=13, replicates=12)
    assert 0 < len(result.failures) < 12
    arrays = result.to_xarray()
    assert arrays["fish"].isel(time=-1).isnull().sum() == len(result.failures)
    assert_holds(arrays, result)


def test_what_cannot_be_given_is_refused(monkeypatch):
    result = run(pond.model)
    with pytest.raises(abm.InputError, match="no places were recorded"):
        result.to_xarray(table="places")
    with pytest.raises(abm.InputError, match="agents"):
        result.to_xarray(table="agent")
    monkeypatch.setattr("abm.experiments.results.labelled.MOST_CELLS", 20)
    with pytest.raises(abm.InputError, match="where"):
        result.to_xarray()
    monkeypatch.setattr("abm.extras.find_spec", lambda name: None)
    with pytest.raises(abm.InputError, match=r"pip install .*\[xarray\]"):
        result.to_xarray()
