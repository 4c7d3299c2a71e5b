"""The verdict reads the rows inside flows, and says what its records cannot show."""

import pandas as pd
import pytest

import abm

SEASON = {"until": 2, "parameters": {"season_days": 5}}


def _judged(wrong, *, inside=True, name="search-image"):
    made = SEASON | {"parameters": SEASON["parameters"] | wrong}
    runs = abm.run(name, seed=1, workers=1, **made)
    rows = pd.concat([runs.agents, runs.within]) if inside else runs.agents
    return abm.compare(rows, name, workers=1, **SEASON).verdict


@pytest.mark.parametrize("wrong", [{"keen_ratio": 1}, {"attack_rate": 0.5}])
def test_a_wrong_search_image_is_found_inside_the_day(wrong):
    found = _judged(wrong)
    assert found.verdict == "disagrees" and "into the 'dusk' that ends at" in found.reason


def test_dusks_alone_cannot_show_it_and_the_verdict_says_what_would():
    found = _judged({"keen_ratio": 1}, inside=False)
    assert found.verdict == "agrees"
    assert set(found.unseen) == {"attack_rate", "keen_ratio", "keep_keen", "day_length"}
    advice = dict(zip(found.unseen, found.advice, strict=True))
    assert "record 'predator.keen' at" in advice["keen_ratio"]
    assert "within: dusk = " in advice["attack_rate"]
    assert "No count depends on it" in advice["keep_keen"]
    assert all(name in found.reason for name in found.unseen)


def test_what_the_default_rows_cannot_show_the_slow_scenario_can():
    found = abm.verdict(abm.run("search-image", seed=1, workers=1, **SEASON))
    assert (found.verdict, found.unseen) == ("agrees", ("keep_keen", "day_length"))
    assert found.to_dict()["unseen"] == ["keep_keen", "day_length"]
    assert len(found.course) == 13 * 6 and found.course_within["elapsed"].max() < 0.05
    slow = "search-image:slow-learning"
    assert abm.verdict(abm.run(slow, seed=1, workers=1, **SEASON)).unseen == ()
    assert _judged({"keep_keen": 0.25}, name=slow).verdict == "disagrees"


def test_slow_learning_leaves_all_three_images_at_dusk():
    dusk = abm.limit("search-image:slow-learning", size=1, until=1).iloc[-2]
    found = dusk[["defended", "mimic", "predator.naive", "predator.keen", "predator.averse"]]
    assert found.tolist() == pytest.approx([90.8368, 45.4184, 0.710334, 0.094666, 0.195], abs=1e-6)
    dusks = abm.limit("community:slow-learning", size=1, until=1).query("stage == 'dusk'")
    assert (dusks[["predator.naive", "predator.keen", "predator.averse"]] > 0.05).all(axis=None)


bug = abm.Species("bug")
p = abm.Parameters(turnover=1.0, slight=0.001)
LIFE = [bug.arrives(p.turnover), bug.at_rate(p.turnover).dies(), bug.at_rate(p.slight).dies()]
STEADY = abm.Model(
    "steady", species=[bug], parameters=p, schedule=abm.Flow("life", LIFE), initial={"bug": 1}
)


def test_a_parameter_that_moves_only_the_noise_is_seen_while_records_are_close():
    dense = abm.verdict(abm.run(STEADY, seed=1, workers=1))
    assert dense.unseen == ("slight",) and "run at a size of about" in dense.advice[0]
    sparse = abm.verdict(abm.run(STEADY, record="end", seed=1, workers=1))
    assert sparse.unseen == ("turnover", "slight")


def test_the_size_that_is_advised_does_show_the_parameter():
    (advice,) = abm.verdict(abm.run(STEADY, seed=1, workers=1)).advice
    size = float(advice.split("about ")[1].rstrip(".").replace(",", ""))
    assert abm.verdict(abm.run(STEADY, size=size, seed=1, workers=1)).unseen == ()


def test_a_sweep_names_what_none_of_its_points_shows():
    found = abm.run(STEADY, sweep={"turnover": [1, 2]}, replicates=50, seed=1, workers=1)
    assert abm.verdict(found).unseen == ("slight",)
    found = abm.run(STEADY, sweep={"slight": [0.001, 1]}, replicates=50, seed=1, workers=1)
    assert abm.verdict(found).unseen == ()
