"""Extinction statistics against an exact law, and against SciPy's estimators."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abm
from abm import Flow, InputError, Model, Species
from tests.epidemics import SIS, outbreak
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


def test_a_lone_life_is_not_rounded_up_to_the_next_record():
    settings = DYING | {"parameters": {"arrival": 0, "death": 0.5}, "size": 1, "until": 60}
    result = abm.run(VISITORS, seed=1, replicates=4000, **settings | {"record_every": 1.5})
    (line,) = abm.extinction(result).table.itertuples()
    assert line.mean_low < 2 < line.mean_high < line.mean_low + 1.7
    assert line.median_low <= 2 * np.log(2) <= line.median_high <= line.median_low + 1.5


def test_a_death_in_a_pulse_is_known_to_the_instant():
    moth = Species("moth")
    frost = abm.Pulse("frost", [moth.chance(0.25).dies()])
    model = Model("frosts", species=[moth], schedule=[frost], initial={"moth": 1}, until=80)
    result = abm.run(model, size=1, seed=1, replicates=5000)
    (line,) = abm.extinction(result, level=0.9999).table.itertuples()
    assert line.mean_low < 4 < line.mean_high < line.mean_low + 0.4
    assert line.median_low == line.median_time == line.median_high == 3


def test_an_infection_is_lost_when_its_chain_says():
    """The mean time to absorption, from the generator of the number infected."""
    hosts, infected = 20, np.arange(1, 21)
    up, down = 1.4 * infected * (hosts - infected) / hosts, 1.0 * infected
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    truth = np.linalg.solve(-generator, np.ones(hosts))[4]
    result = abm.run(SIS, size=hosts, seed=1, replicates=4000)
    table = abm.extinction(result, level=0.9999).table.set_index("column")
    assert list(table.index) == ["host", "host.ill", "cases"]
    assert table.probability.tolist() == [0, 1, 1]
    assert table.mean_low["cases"] < truth < table.mean_high["cases"] < 1.2 * truth


def test_an_infection_that_fades_out_is_extinction_and_one_that_fails_to_start_is_a_basin():
    assert abm.verdict(abm.run(SIS, size=20, seed=1, until=30)).cause == "extinction"
    assert abm.verdict(abm.run(outbreak(np.inf), size=100, seed=1)).cause == "basin"


def test_a_state_is_not_lost_while_another_can_refill_it():
    host = Species("host", states=["S", "E", "I"])
    rules = [host.E.at_rate(1).advances(), host.I.at_rate(1).becomes(host.S)]
    rules += [host.S.at_rate(host.I.density).advances()]
    start = {"host.S": 8, "host.I": 2}
    model = Model("seis", species=[host], schedule=Flow("flow", rules), initial=start, size=1)
    counts = {"host.S": [8, 9, 9, 8, 10, 10], "host.E": [0, 1, 1, 0, 0, 0]}
    runs = pd.DataFrame({"replicate": [0, 0, 0, 1, 1, 1], "time": [0, 1, 2] * 2, **counts})
    runs["host.I"] = 10 - runs["host.S"] - runs["host.E"]
    table = abm.compare(runs, model).extinction.table.set_index("column")
    assert table.extinct[["host.E", "host.I"]].tolist() == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("every", "most"), [(0.01, 0.98), (1, 1)])
def test_the_intervals_of_real_experiments_cover_the_truth(every, most):
    settings = DYING | {"until": 20, "record_every": every, "replicates": 50, "workers": 1}
    mean, median, held = np.sum(1 / np.arange(1, 11)), -np.log(1 - 0.5**0.1), []
    for seed in range(600):
        (line,) = abm.extinction(abm.run(VISITORS, seed=seed, **settings)).table.itertuples()
        held.append(
            (line.mean_low <= mean <= line.mean_high, line.median_low <= median <= line.median_high)
        )
    means, medians = np.mean(held, axis=0)
    assert 0.915 < means <= most and medians > 0.915
