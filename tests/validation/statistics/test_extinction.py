"""Extinction statistics against an exact law, and against SciPy's estimators."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abm
from abm import Flow, InputError, Model, Species
from tests.validation.cases import VISITORS

DYING = {"parameters": {"arrival": 0}, "size": 10, "until": 3, "record_every": 0.01}


def lost_by(time):
    """Ten individuals that each die at rate 1."""
    return (1 - np.exp(-time)) ** 10


def test_pure_death_matches_its_law():
    found = abm.extinction(abm.run(VISITORS, seed=1, replicates=3000, **DYING), level=0.9999)
    (line,) = found.table.itertuples()
    grid = np.arange(300) * 0.01
    assert line.low < lost_by(3) < line.high < lost_by(3.3)
    assert line.median_low <= -np.log(1 - 0.5**0.1) <= line.median_high < line.median_low + 0.25
    assert line.mean_low < 0.01 * (1 - lost_by(grid)).sum() < line.mean_high < line.mean_low + 0.1
    assert line.extinct + line.censored == line.runs == 3000
    assert line.limit_time == 3  # 10 exp(−t) falls below a half at 2.996
    exact = stats.binomtest(line.extinct, 3000).proportion_ci(0.9999)
    assert (line.low, line.high) == pytest.approx(exact)
    assert found.curves.share.is_monotonic_increasing and found.curves.time.iloc[-1] == 3


def test_runs_that_end_early_are_censored():
    table = abm.run(VISITORS, seed=2, replicates=300, **DYING).agents
    table = table[table.time <= np.where(table.replicate % 2, 2.0, 3.0)]
    ends = table[table.visitor == 0].groupby("replicate").time.min()
    alive = table.groupby("replicate").time.max().drop(ends.index)
    theirs = stats.ecdf(stats.CensoredData(ends, right=alive)).cdf
    curves = abm.compare(table, VISITORS, **DYING).extinction.curves
    assert curves.share.to_numpy() == pytest.approx(theirs.evaluate(curves.time))
    assert curves.share.iloc[-1] > len(ends) / 300 + 0.05


@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_runs_that_explode_still_count_as_survivors():
    cell = Species("cell")  # one founder's line dies out with chance death / birth
    rules = [cell.at_rate(2).leaves(1), cell.at_rate(1).dies()]
    model = Model("line", species=[cell], schedule=Flow("flow", rules), initial={"cell": 1})
    result = abm.run(model, size=1, until=20, max_population=1000, replicates=400, seed=1)
    (line,) = abm.extinction(result, level=0.9999).table.itertuples()
    assert line.runs == 400 and line.low < 0.5 < line.high and 0.4 < line.probability < 0.6


def test_broods_each_have_a_line_but_for_those_never_present():
    initial = {"adults": [9, 0.1, 0, 0.1, 0.1]}
    result = abm.run("broods:one-brood", seed=1, replicates=20, initial=initial)
    table = abm.extinction(result).table.set_index("column")
    assert list(table.index) == ["prey", "predator", *(f"prey.brood{j}" for j in (0, 1, 3, 4))]
    assert table.probability["prey.brood1"] == table.high["prey.brood1"] == 1
    assert table.low["prey.brood0"] == 0 and pd.isna(table.median_time["prey.brood0"])


def test_a_sweep_gives_lines_for_each_point():
    result = abm.run(VISITORS, seed=1, replicates=50, sweep={"death": [0, 9]}, **DYING)
    table = abm.extinction(result).table
    assert table[["point", "death", "probability"]].to_numpy().tolist() == [[0, 0, 0], [1, 9, 1]]
    with pytest.raises(InputError, match="level"):
        abm.extinction(result, level=95)
