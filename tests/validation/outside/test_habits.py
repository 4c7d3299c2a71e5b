"""Fair verdicts on runs that were started, stopped and recorded as other people do it."""

import numpy as np
import pandas as pd
import pytest

import abm
from abm import Flow, InputError, Model, Pulse, Species
from abm.validation.outside.comparison import open_comparison
from tests.validation.cases import TIMES, VISITORS, p, visitor, visitors

host, rates = Species("host", states=["sick", "well"]), abm.Parameters(cure=0.3)
RECOVERY = Model(
    "recovery",
    species=[host],
    parameters=rates,
    schedule=[Pulse("day", [host.sick.chance(rates.cure).becomes(host.well)])],
    initial={"host.sick": 1},
    size=10,
    until=30,
)


def judged(table, experiment=VISITORS, **settings):
    return abm.compare(table, experiment, workers=1, **settings).verdict


def said(verdict):
    return " ".join([verdict.reason, *verdict.notes])


def recoveries(seed, founders=10, cure=0.3, days=30, runs=300):
    rng = np.random.default_rng(seed)
    sick = [np.broadcast_to(founders, runs)]
    for _ in range(days):
        sick.append(rng.binomial(sick[-1], 1 - cure))
    table = pd.DataFrame(sick).rename_axis(index="step", columns="run").unstack().rename("sick")
    return table.reset_index().assign(well=lambda t: sick[0][t.run] - t.sick)


def scattered(seed, size, **changes):
    founders = np.random.default_rng(seed).integers(size // 2, 2 * size, 200)
    return visitors(seed, size, founders=founders, **changes)


@pytest.mark.parametrize("size", [6, 1000])
@pytest.mark.parametrize("since", [0, 0.25], ids=["recorded", "not recorded"])
def test_each_run_is_judged_from_its_own_start(size, since):
    found = judged(scattered(1, size).query(f"time >= {since}"), size=size)
    assert found.verdict == "agrees"
    assert ("seem to differ" if since else "start differently") in said(found)
    assert (found.checks[-1].passed is True) == (size == 6)
    wrong = scattered(1, size, arrival=2 + 3 / size**0.5).query(f"time >= {since}")
    assert judged(wrong, size=size).verdict == "disagrees"


def test_the_limits_of_own_starts_are_those_of_the_exact_law():
    table = scattered(2, 1000)
    course, kept = judged(table).course, np.exp(-TIMES)
    founders = table.visitor[table.time == 0].mean()
    assert course.limit.to_numpy() == pytest.approx(founders * kept + 2000 * (1 - kept), abs=0.1)
    variance = founders * kept * (1 - kept) + 2000 * (1 - kept)
    assert course.predicted_sd.to_numpy() ** 2 == pytest.approx(variance, rel=0.01)


def test_sums_are_conserved_within_each_run_whatever_it_starts_with():
    table = recoveries(3, np.random.default_rng(3).poisson(10, 300))
    assert judged(table, RECOVERY).verdict == "agrees"
    table.loc[40, "well"] += 1
    found = judged(table, RECOVERY)
    assert (found.cause, found.since) == ("impossible", table.step[40])


def test_too_much_noise_is_not_excused_as_a_random_start():
    table = visitors(4).query("time > 0")
    noise = np.random.default_rng(4).normal(0, 40, len(table)).round()
    assert judged(table.assign(visitor=table.visitor + noise)).verdict == "disagrees"


def stopped(table, zeros):
    return table[(table.sick == 0).groupby(table.run).cumsum() <= zeros].drop(columns="well")


@pytest.mark.parametrize("zeros", [0, 1, 2])
def test_runs_that_stop_when_a_state_empties(zeros):
    found = judged(stopped(recoveries(5), zeros), RECOVERY)
    assert found.verdict == "agrees" and "the tests allow for that" in said(found)
    assert judged(stopped(recoveries(5, cure=0.36), zeros), RECOVERY).verdict == "disagrees"


def test_runs_that_stop_at_a_threshold_are_no_fair_sample():
    table = visitors(6)
    found = judged(table[~(table.visitor > 1950).groupby(table.replicate).cummax()])
    assert found.verdict == "inconclusive" and "'visitor' is high" in found.reason


def test_runs_that_end_by_chance_are_judged():
    table = visitors(7)
    found = judged(table[table.time <= 1 + table.replicate % 5])
    assert found.verdict == "agrees" and "160 runs lack the last time" in said(found)


@pytest.mark.parametrize("twice", [False, True], ids=["once", "the start twice"])
def test_records_taken_before_the_step(twice, tmp_path):
    table = visitors(8, times=range(6))
    late = pd.concat([table[(table.time == 0) & twice], table.assign(time=table.time + 1)])
    found = abm.compare(late, VISITORS)
    assert found.verdict.verdict == "inconclusive"
    assert "one step earlier" in found.verdict.reason and "--shift -1," in found.verdict.reason
    assert open_comparison(found.save(tmp_path / "out")).verdict.reason == found.verdict.reason
    assert judged(late, shift=-1).checks == judged(table).checks


def test_a_late_clock_does_not_excuse_a_wrong_rate():
    table = visitors(9, times=range(6), arrival=2.1)
    found = judged(table.assign(time=table.time + 1))
    assert found.verdict == "disagrees" and "--shift -1" in said(found)


def test_a_sweep_over_something_that_the_model_lacks():
    dry, wet = visitors(10).assign(rain=0.1 + 0.2), visitors(11, arrival=3).assign(rain=2)
    both = pd.concat([dry, wet.assign(replicate=wet.replicate + 200)], ignore_index=True)
    assert """'rain' differs between runs (0.3""" in said(judged(both))
    assert judged(both, where={"Rain": "0.3"}).checks == judged(dry).checks
    with pytest.raises(InputError, match=r'differ in .rain.*--where "rain=0\.3'):
        judged(pd.concat([dry, wet], ignore_index=True))
    with pytest.raises(InputError, match=r"No row .* rain = 7\. It takes: 0\.3.*, 2"):
        judged(both, where={"rain": 7})


def test_two_columns_that_could_be_the_time():
    table = visitors(12, times=range(6)).rename(columns={"time": "Step"})
    expected = judged(table).checks
    for other in (20, table.Step, np.cos(table.Step), table.Step - 10):
        assert judged(table.assign(T=other)).checks == expected
    with pytest.raises(InputError, match=r"'Step', 'T'.*Step=time.*T=time.*agrees.*disagrees"):
        judged(table.assign(T=2 * table.Step))
    assert judged(table.assign(T=2 * table.Step), columns={"Step": "time"}).checks == expected
    with pytest.raises(InputError, match="With 'Step' the verdict is 'agrees'"):
        judged(table.assign(time=2 * table.Step))


def test_the_account_stands_in_the_result_the_notes_and_the_report(tmp_path):
    table = recoveries(13).drop(columns="well").assign(**{"<b>mood": 1})
    found = abm.compare(table, RECOVERY, out=tmp_path / "out")
    assert found.account.to_numpy().tolist() == [
        ["run", "replicate", "read"],
        ["step", "time", "read"],
        ["sick", "host.sick", "read"],
        ["<b>mood", "", "left out"],
        ["", "host", "not judged"],
        ["", "host.well", "not judged"],
    ]
    assert found.verdict.unjudged == ("host", "host.well")
    assert "'sick' as host.sick" in said(found.verdict) and "'host.well'" in said(found.verdict)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "What was read" in page and "&lt;b&gt;mood" in page and "<b>mood" not in page
    assert open_comparison(tmp_path / "out").account.equals(found.account)
    assert judged(recoveries(13), RECOVERY).unjudged == ()


SEASONS = Model(
    "seasons",
    species=[visitor],
    parameters=p,
    schedule=[Flow("summer", VISITORS.steps[0].rules, length=2)],
    initial={"visitor": 1},
    size=1000,
    until=4,
)
INSIDE = np.array([0, 0.01, 0.5, 2, 2.25, 4])


@pytest.mark.parametrize("how", ["times", "mixed", "alone"])
def test_records_inside_a_flow(how, tmp_path):
    def saved(table):
        if how == "times":
            return table
        end = np.ceil(table.time / 2) * 2
        table = table.assign(time=end, elapsed=(table.time - end + 2).where(table.time < end))
        return table.dropna() if how == "alone" else table

    found = abm.compare(saved(visitors(14, times=INSIDE)), SEASONS, out=tmp_path / "out")
    assert found.verdict.verdict == "agrees"
    inside = found.limit.dropna()
    assert inside[["time", "elapsed"]].to_numpy().tolist() == [[2, 0.01], [2, 0.5], [4, 0.25]]
    due = 2000 - 1000 * np.exp(-np.array([0.01, 0.5, 2.25]))
    assert inside.visitor.to_numpy() == pytest.approx(due, rel=1e-5)
    assert open_comparison(tmp_path / "out").verdict.checks == found.verdict.checks
    wrong = visitors(14, times=INSIDE)
    wrong.loc[wrong.time == 0.5, "visitor"] += 30
    assert judged(saved(wrong), SEASONS).verdict == "disagrees"


@pytest.mark.slow
def test_our_own_rows_inside_an_endless_flow_come_back():
    settings = {"size": 100, "until": 3, "parameters": {"day_length": np.inf}}
    result = abm.run("search-image", seed=1, within={"dusk": [0.002, 0.01]}, **settings)
    found = abm.compare(pd.concat([result.agents, result.within]), "search-image", **settings)
    assert found.verdict.checks == abm.verdict(result).checks


@pytest.mark.parametrize(
    ("time", "elapsed", "message"),
    [(2, 2.5, "'summer' lasts 2"), (2, -1, "elapsed = -1"), (0, 0.5, "no flow ends at time 0")],
)
def test_impossible_times_inside_a_flow(time, elapsed, message):
    table = pd.DataFrame({"time": [4, time], "elapsed": [None, elapsed], "visitor": 5})
    with pytest.raises(InputError, match=f"Row 2 .*{message}"):
        judged(table, SEASONS)


def test_a_time_between_two_pulses():
    with pytest.raises(InputError, match=r"no stage at time 0\.5; the nearest"):
        judged(recoveries(15).assign(step=lambda t: t.step / 2), RECOVERY)
