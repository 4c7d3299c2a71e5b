"""Rows inside flows: against eq. 1 and the master equation, and that they leave a run alone."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import abm
from abm.cli import main
from abm.limits.noise import covariance
from abm.rules.system.inside import with_marks
from abm.rules.system.setup import prepare
from tests.statistics import LEVEL, p_counts

IMAGES = ["predator.naive", "predator.keen", "predator.averse"]
SHORT = {"until": 2, "size": 5, "replicates": 3, "seed": 1, "workers": 1}
THREE_DAYS = {"season_days": 3}

moth = abm.Species("moth")
FADING = abm.Model(
    "fading",
    species=[moth],
    schedule=[
        abm.Flow("night", [moth.at_rate(2).dies()], length=math.inf, record=False),
        abm.Pulse("hatching", [moth.immigrates(1)]),
    ],
    initial={"moth": 1},
    until=3,
)


def test_the_limit_inside_the_first_day_is_that_of_eq_1():
    found = abm.run("search-image", until=0.02, replicates=1, within={"dusk": [0.002, 0.01, 0.03]})
    expected = [
        [99.776678, 49.888339, 0.741064, 0.035613, 0.223322],
        [99.237876, 49.618938, 0.224664, 0.013213, 0.762124],
        [99.012176, 49.506088, 0.011500, 0.000676, 0.987824],
    ]
    limit = found.limit_within
    assert np.allclose(limit[["defended", "mimic", *IMAGES]] / 100, expected, rtol=0, atol=1e-6)
    assert limit[["time", "stage"]].drop_duplicates().to_numpy().tolist() == [[0.02, "dusk"]]
    assert [c for c in found.within if c != "elapsed"] == list(found.agents)


def test_the_limit_and_its_noise_inside_an_endless_flow_that_is_not_recorded():
    times = np.array([0, 0.25, 1, math.inf])
    limit = abm.run(FADING, size=1, replicates=1, within={"night": times}).limit_within
    assert np.allclose(limit["moth"], np.tile(np.exp(-2 * times), 3), rtol=1e-6)
    assert limit["time"].tolist() == [1] * 4 + [2] * 4 + [3] * 4
    alive = np.exp(-2 * times)
    variance = covariance(with_marks(prepare(FADING), {0: times, 2: times}))[:, 0, 0]
    # Founders are binomial survivors; later ones are Poisson, as they arrived.
    assert np.allclose(variance[1:5], alive * (1 - alive), atol=1e-3)
    assert np.allclose(variance[6:10], alive, atol=1e-3)


def _master_equation(times, keen_ratio):
    """Of three predators, four defended prey and three mimics: the states, and their chances."""
    states = list(itertools.product(range(4), range(4), range(4)))  # mimics, keen, averse
    states = [s for s in states if s[1] + s[2] <= 3]
    rates = np.zeros((len(states), len(states)))
    for i, (mimics, keen, averse) in enumerate(states):
        for was_keen, effort in ((0, 3 - keen - averse), (1, keen / keen_ratio)):
            for prey, after in (
                (4 - averse, (mimics, keen - was_keen, averse + 1)),
                (mimics, (mimics - 1, keen + 1 - was_keen, averse)),
            ):
                if effort * prey:
                    rates[i, [states.index(after), i]] += np.array([1, -1]) * effort * prey
    return states, [expm(rates * time)[states.index((3, 0, 0))] for time in times]


@pytest.mark.parametrize(("engine", "replicates"), [("exact", 20_000), ("mesa", 2500)])
def test_a_few_predators_follow_the_master_equation_inside_a_day(engine, replicates):
    times, start = [0.05, 0.2], {"defended": 4, "mimic": 3, "predator": 3}
    settings = {"size": 1, "until": 0.02, "initial": start, "within": {"dusk": times}}
    table = abm.run(
        "search-image", engine=engine, replicates=replicates, seed=1, workers=1, **settings
    ).within

    def least_p(keen_ratio):
        states, chances = _master_equation(times, keen_ratio)
        columns = ["mimic", "predator.keen", "predator.averse"]
        return min(
            p_counts([states.index(tuple(row)) for row in rows[columns].to_numpy()], pmf)
            for (_, rows), pmf in zip(table.groupby("elapsed"), chances, strict=True)
        )

    assert least_p(0.1) > LEVEL > least_p(0.14)


fish = abm.Species("fish", max_age=2)
AGED = abm.Model(
    "aged",
    species=[fish],
    schedule=[
        abm.Flow("dusk", [fish.at_rate(fish.age).dies()], length=1),
        abm.Pulse("spawning", [fish.each.leaves(abm.Poisson(1))]),
    ],
    initial={"fish": 10},
)


@pytest.mark.parametrize("engine", ["exact", "mesa", "leap"])
@pytest.mark.parametrize(
    ("model", "flow", "settings"),
    [
        ("search-image", "dusk", {"parameters": THREE_DAYS}),
        ("search-image", "dusk", {"parameters": THREE_DAYS | {"day_length": math.inf}}),
        ("attack-probability", None, {}),
        (AGED, "dusk", {}),
    ],
)
def test_a_run_is_the_same_with_these_rows_and_without(engine, model, flow, settings):
    flow = flow or abm.load_model(model).steps[0].name
    settings = SHORT | settings | {"engine": engine}
    if engine == "leap" and model is not AGED:
        settings["size"] = 100_000
    plain = abm.run(model, within={}, **settings)
    looked = abm.run(model, within={flow: [0, 0.003, 0.02, 0.7, 1]}, **settings)
    pd.testing.assert_frame_equal(plain.agents, looked.agents, check_exact=True)
    pd.testing.assert_frame_equal(plain.ages, looked.ages, check_exact=True)
    assert plain.within.empty and looked.within["elapsed"].nunique() == 5


@given(st.lists(st.floats(0, 2), min_size=1, max_size=5, unique=True))
def test_a_row_does_not_depend_on_the_others_that_are_asked_for(times):
    settings = SHORT | {"parameters": THREE_DAYS}
    some, more = (
        abm.run("search-image", within={"dusk": asked}, **settings).within
        for asked in (times, [*times, 0.001, 2])
    )
    assert len(some) == 3 * 6 * len(times)
    assert some.equals(more[more["elapsed"].isin(times)].reset_index(drop=True))


def test_default_times_show_the_learning_and_cost_nothing_until_read(monkeypatch, tmp_path):
    settings = {"until": 1, "replicates": 16, "seed": 1, "workers": 1}
    with monkeypatch.context() as patched:
        patched.setattr("abm.limits.telling.telling_marks", None)
        found = abm.run("search-image", **settings)
        assert len(found.agents) and len(found.limit)
    assert sorted(set(found.within["time"])) == [0.02, 0.04, 1]
    day = found.limit_within.query("time == 0.02")
    assert day["predator.naive"].diff().abs().max() < 15 and day["predator.naive"].min() < 2
    assert day["predator.keen"].max() > 3.5  # its peak is 3.57
    saved = abm.run("search-image", out=tmp_path / "a", report=False, **settings)
    assert (tmp_path / "a" / "within.parquet").is_dir()
    for other in (saved, abm.open_result(found.save(tmp_path / "b").folder)):
        pd.testing.assert_frame_equal(other.within, found.within, check_exact=True)
        pd.testing.assert_frame_equal(other.limit_within, found.limit_within, check_exact=True)
    assert abm.run("search-image", record="end", **settings).within.empty


def test_they_are_swept_saved_and_exported(tmp_path):
    folder, csv = tmp_path / "out", tmp_path / "within.csv"
    options = "--until 0.04 --replicates 2 --seed 1 --sweep attack_rate=1,2 --no-report"
    for command in (
        f"run search-image {options} --within-flow dusk=0.002,1 --out {folder}",
        f"export {folder} --table within --out {csv}",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(command.split())
    found = abm.open_result(folder)
    assert found.experiment.within == {"dusk": (0.002, 1)}
    assert pd.read_csv(csv)["mimic"].tolist() == found.within["mimic"].tolist()
    naive = found.where(attack_rate=2).limit_within["predator.naive"]
    assert len(found.within) == 2 * 2 * 2 * 2 and naive[0] == pytest.approx(55, abs=0.2)


def test_a_failure_is_reported_at_the_same_row():
    growing = abm.Flow("day", [moth.at_rate(3).leaves(1)], length=1)
    model = abm.Model("boom", species=[moth], schedule=[growing], initial={"moth": 10})
    with pytest.warns(RuntimeWarning, match="failed"):
        plain, looked = (
            abm.run(model, max_population=2000, within=asked, **SHORT)
            for asked in ({}, {"day": [0.1, 0.9]})
        )
    pd.testing.assert_frame_equal(plain.failures, looked.failures)
    assert looked.within.groupby("replicate").size().tolist() == [3, 3, 3]


def test_a_species_called_elapsed_keeps_its_column():
    own = abm.Species("elapsed")
    day = abm.Flow("day", [own.at_rate(2).dies()], length=1)
    model = abm.Model("own", species=[own], schedule=[day], initial={"elapsed": 4})
    table = abm.run(model, within={"day": 0}, **SHORT).within
    assert table["_elapsed"].eq(0).all() and table["elapsed"][0] == 20


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"within": {"dusck": [1]}}, "no such flow. Did you mean 'dusk'"),
        ({"within": {"breeding": [0]}}, "a pulse takes no time"),
        ({"within": {"dusk": [-0.1]}}, "at least 0"),
        ({"within": {"dusk": [math.nan]}}, "must be a number"),
        ({"within": {"dusk": [2.5]}}, "Use times from 0 to 2"),
        ({"within": {"dusk": [1]}, "sweep": {"day_length": [2, 0.5]}}, "Use times from 0 to 0.5"),
        ({"within": {"dusk": np.linspace(0, 2, 2000)}}, "Use at most 1,998 times"),
        ({"within": [0.1]}, "table of flows and their times"),
    ],
)
def test_bad_times_are_refused_before_any_work(settings, message, tmp_path):
    with pytest.raises(abm.InputError, match=message):
        abm.run("search-image", out=tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()
