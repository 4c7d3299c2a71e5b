"""Verdicts on runs that abm did not make."""

import json

import numpy as np
import pandas as pd
import pytest

import abm
from abm import InputError
from abm.validation.outside.comparison import open_comparison
from tests.validation.cases import TIMES, VISITORS, visitors, widened


def judged(table, experiment=VISITORS, **settings):
    return abm.compare(table, experiment, **settings).verdict


def by_limit_alone(verdict):
    return verdict.checks[-1].passed is None


@pytest.mark.parametrize(
    ("size", "replicates"), [(10, 200), (10, 10_000), (1e5, 10_000), (1e9, 50)]
)
def test_the_exact_law_agrees_at_any_size(size, replicates):
    assert judged(visitors(1, size, replicates), size=size).verdict == "agrees"


@pytest.mark.parametrize("size", [10, 1000, 1e9])
def test_a_wrong_rate_is_named_with_its_direction_and_amount(size):
    found = judged(visitors(2, size, 200 if size > 10 else 5000, arrival=2.1), size=size)
    assert (found.verdict, found.cause, found.quantity) == ("disagrees", "mean", "visitor")
    assert "too high" in found.reason
    assert float(found.reason.split(" %")[0].split()[-1]) == pytest.approx(5, abs=1.5)


def test_a_fault_is_dated():
    table = visitors(3)
    table.loc[table.time >= 3, "visitor"] += 100
    assert 2.5 <= judged(table).since <= 3


@pytest.mark.parametrize("factor", [2, 0.5])
def test_the_right_mean_with_the_wrong_variance_disagrees(factor):
    found = judged(widened(visitors(4), factor, ["visitor"]))
    assert (found.verdict, found.cause) == ("disagrees", "spread")
    assert float(found.reason.split(" times")[0].split()[-1]) == pytest.approx(factor, rel=0.25)


def test_right_moments_with_the_wrong_memory_show_one_step_ahead():
    table = visitors(5)
    shuffle = np.random.default_rng(5).permutation
    table["visitor"] = table.groupby("time")["visitor"].transform(lambda held: shuffle(held))
    found = judged(table)
    assert found.verdict == "disagrees"
    assert [c.name for c in found.checks if c.passed is False] == ["step spread"]


def test_the_limit_itself_passed_off_as_runs_disagrees():
    table = visitors(6)
    table["visitor"] = (1000 * (2 - np.exp(-table.time))).round()
    assert judged(table).cause == "spread"


def test_one_run_can_disagree_but_never_agree():
    assert judged(visitors(7, replicates=1, arrival=2.6)).verdict == "disagrees"
    found = judged(visitors(7, replicates=1).drop(columns="replicate"))
    assert found.verdict == "inconclusive" and "would be enough" in found.reason


def own_times(seed, replicates=200):
    times = np.sort(np.random.default_rng(seed).uniform(0, 5, (replicates, 7)), axis=1)
    return times - times[:, :1]


@pytest.mark.parametrize("size", [10, 1000])
@pytest.mark.parametrize("times", [[0, 0.01, 0.3, 2, 2.1, 9], own_times(8)], ids=["shared", "own"])
def test_uneven_times(times, size):
    assert judged(visitors(8, size, times=times), size=size).verdict == "agrees"
    wrong = visitors(8, size, times=times, arrival=2 + 3 / size**0.5)
    assert judged(wrong, size=size).verdict == "disagrees"


def test_holes_a_missing_start_and_any_order_of_lines():
    table = visitors(9).query("time > 0").sample(frac=0.7, random_state=9)
    assert judged(table).verdict == "agrees"
    assert judged(table.assign(visitor=table.visitor + 60)).verdict == "disagrees"


def test_densities_are_noticed_and_can_be_converted():
    table = visitors(10)
    densities = table.assign(visitor=table.visitor / 1000)
    with pytest.raises(InputError, match=r"Row 2 .*--densities"):
        judged(densities)
    with pytest.raises(InputError, match="start at the initial densities"):
        judged(densities.assign(visitor=densities.visitor.round()))
    assert judged(densities, densities=True).to_dict() == judged(table).to_dict()


def test_runs_of_another_size_say_which():
    found = judged(visitors(11, size=500))
    assert found.cause == "impossible" and "size was 500" in found.reason


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(visitor=-t.visitor), "is no count"),
        (lambda t: t.assign(time=t.time - 1), "Times start at 0"),
        (lambda t: t.query("time == 0"), "no count after time 0"),
        (lambda t: t.drop(columns="replicate"), "its own number"),
        (lambda t: t.assign(Death=t.replicate % 2), "takes 2 values"),
    ],
)
def test_data_that_cannot_be_judged(change, message):
    with pytest.raises(InputError, match=message):
        judged(change(visitors(12, replicates=4)))


def test_notes_tell_of_unused_columns_and_other_settings():
    notes = " ".join(judged(visitors(13).assign(sheep=1, death=3)).notes)
    assert "'sheep'" in notes and "death = 3" in notes


@pytest.fixture(scope="module")
def season():
    settings = {"parameters": {"season_days": 5}, "until": 2, "size": 30}
    return abm.run("search-image", seed=1, replicates=60, **settings).agents, settings


def test_stages_that_share_a_time_are_told_apart(season):
    table, settings = season
    for kept in (table, table[table.stage != "dusk"], table[table.stage != "breeding"]):
        found = abm.compare(kept.drop(columns="stage"), "search-image", **settings)
        assert found.agents.stage.tolist() == kept.stage.tolist()
        assert found.verdict.verdict == "agrees"


def test_times_and_stages_that_the_schedule_lacks(season):
    table, settings = season
    with pytest.raises(InputError, match=r"Row 7 .*time 0\.5 the flow 'dusk' is under way"):
        judged(table.assign(time=table.time / 2), "search-image", **settings)
    with pytest.raises(InputError, match="Did you mean 'dusk'"):
        judged(table.astype({"stage": str}).replace("dusk", "dust"), "search-image", **settings)


def test_missing_states(season):
    table, settings = season
    mimics = table[["replicate", "time", "stage", "mimic"]]
    assert judged(mimics, "search-image", **settings).verdict == "agrees"
    more = mimics.assign(mimic=np.where(mimics.time > 0, mimics.mimic * 1.05, mimics.mimic).round())
    assert judged(more, "search-image", **settings).verdict == "disagrees"


def test_one_predator_too_many_breaks_a_conservation_law(season):
    table, settings = season
    table = table.copy()
    table.loc[100, ["predator", "predator.averse"]] += 1
    found = judged(table, "search-image", **settings)
    assert (found.verdict, found.cause) == ("disagrees", "impossible")
    assert found.since == table.time[100] and "from 30 to 31" in found.reason


def test_a_brood_cannot_return_unless_others_straggle_into_it():
    settings = {"until": 10, "size": 100, "initial": {"adults": [2, 0, 2]}}
    table = abm.run("broods", seed=1, replicates=20, **settings).agents
    table = table[["replicate", "time", "prey.brood1", "predator"]].copy()
    assert judged(table, "broods", **settings).verdict != "disagrees"
    table.loc[5, "prey.brood1"] = 1
    found = judged(table, "broods", **settings)
    assert (found.cause, found.quantity, found.since) == ("impossible", "prey.brood1", 5)


def test_immigrants_may_return():
    table = visitors(14, size=1)
    assert (table.visitor == 0).any()
    assert judged(table, size=1).verdict == "agrees"


def test_runs_stopped_at_an_extinction_are_not_taken_for_a_fault(tmp_path):
    settings = {"size": 10, "until": 5}
    table = abm.run("attack-probability", seed=2, replicates=1000, **settings).agents
    table = table[(table.defended == 0).groupby(table.replicate).cumsum() <= 1]
    found = abm.compare(table, "attack-probability", **settings)
    assert (found.verdict.verdict, found.verdict.cause) == ("finite-size", "extinction")
    assert found.extinction.table.extinct[0] == (table.defended == 0).sum() > 100
    assert open_comparison(found.save(tmp_path / "out")).verdict.checks == found.verdict.checks
    faster = {"defended_growth": 1.5}
    assert judged(table, "attack-probability", parameters=faster, **settings).verdict == "disagrees"


def rebop_runs(catch, replicates=200, size=1000, steps=20, until=10):
    """The default of attack-probability, written again as reactions."""
    rebop = pytest.importorskip("rebop")
    system = rebop.Gillespie()
    for prey, rate in (("defended", 0.5), ("mimic", catch)):
        system.add_reaction(1.0, [prey], [prey, prey])
        system.add_reaction(f"{prey} * {prey} / {size}", [prey], [])
        system.add_reaction(f"{rate} * {prey} * mimic / (defended + mimic)", [prey], [])
    start, rng = {"defended": size // 5, "mimic": size * 3 // 5}, np.random.default_rng(15)
    made = (system.run(start, tmax=until, nb_steps=steps, rng=rng) for _ in range(replicates))
    return pd.concat([run.to_dataframe() for run in made], keys=range(replicates), names=["run"])


def test_runs_of_rebop_are_accepted_when_right_and_rejected_with_a_rate_5_percent_off():
    right = judged(rebop_runs(0.8), "attack-probability")
    assert right.verdict == "agrees" and by_limit_alone(right)
    assert judged(rebop_runs(0.84), "attack-probability").verdict == "disagrees"


def test_a_log_of_every_event_is_read_at_even_times():
    settings = {"size": 100, "until": 2}
    found = abm.compare(rebop_runs(0.8, 100, steps=0, **settings), "attack-probability", **settings)
    assert found.verdict.verdict == "agrees" and found.agents.time.nunique() == 101
    wrong = rebop_runs(1.2, 100, steps=0, **settings)
    assert judged(wrong, "attack-probability", **settings).verdict == "disagrees"


def test_a_saved_comparison_opens_with_the_same_verdict(tmp_path):
    visitors(16, times=TIMES[::2], death=1.1).to_csv(tmp_path / "theirs.csv")
    found = abm.compare(tmp_path / "theirs.csv", VISITORS)
    opened = open_comparison(found.save(tmp_path / "out"))
    assert opened.source == "theirs.csv" and opened.agents.equals(found.agents)
    assert json.dumps(opened.verdict.to_dict(), allow_nan=False) == json.dumps(
        found.verdict.to_dict()
    )
    with pytest.raises(InputError, match="already holds"):
        found.save(tmp_path / "out")
