"""Inputs for the parameters of any model: from a file, the command line and Python."""

import numpy as np
import pandas as pd
import pytest

import abm
from abm.cli import main
from abm.experiments.settings.experiment import resolve
from abm.rules.model.saving import from_json, to_json
from tests.engines.inputs.worlds import POND

QUICK = {"engine": "mesa", "size": 5, "replicates": 3, "seed": 1, "until": 2, "record_every": 0.5}
FILE = """\
model = "attack-probability"

[parameters]
mimic_growth = "1 + 0.5 * sin(6.2832 * time)"
mimic_catch = { table = "catch.csv", x = "year", y = "rate", origin = 1990 }
defended_growth = { draw = "Gamma(1, 0.3)", every = 1 }

[initial]
mimic = "Poisson(2)"
"""
IN_PYTHON = {
    "mimic_growth": 1 + 0.5 * abm.sin(6.2832 * abm.time),
    "mimic_catch": abm.Table([0, 1, 2], [0.5, 0.25, 0.75], name="rate"),
    "defended_growth": abm.Environment("defended_growth", abm.Gamma(1, 0.3)),
}


@pytest.fixture
def file(tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/catch.csv").write_text("Year;rate\n1991;0,25\n1990;0,5\n1992;0,75\n")
    (tmp_path / "own/years.toml").write_text(FILE)
    return tmp_path / "own/years.toml"


def test_a_file_the_command_line_and_python_give_one_experiment(file, tmp_path, monkeypatch):
    python = resolve("attack-probability", parameters=IN_PYTHON, until=2).parameters
    assert resolve(file, until=2).parameters == python
    monkeypatch.chdir(file.parent)
    typed = [line.replace(" = ", "=", 1) for line in FILE.splitlines()[3:6]]
    options = [word for line in typed for word in ("--set", line)]
    quick = ["--engine", "mesa", "--size", "1", "--replicates", "1", "--until", "2", "--no-report"]
    with pytest.raises(SystemExit, match="0"):
        main(["run", "attack-probability", *quick, *options, "--out", "o"])
    assert resolve("o").parameters == python


@pytest.mark.slow
def test_a_folder_opens_and_replays_without_the_table_s_file(file, tmp_path):
    first = abm.run(file, out=tmp_path / "out", report=False, **QUICK).agents
    (file.parent / "catch.csv").unlink()
    pd.testing.assert_frame_equal(abm.open_result(tmp_path / "out").agents, first)
    pd.testing.assert_frame_equal(abm.run(tmp_path / "out/experiment.toml").agents, first)


def test_a_saved_model_holds_the_table_that_a_scenario_or_a_default_names(file):
    path, x = file.parent / "catch.csv", abm.Species("x")
    table = {"table": str(path), "x": "year", "y": "rate", "origin": 1990}
    p, scenarios = abm.Parameters(a=1.0, b=table), {"s": abm.Scenario(parameters={"a": table})}
    life = abm.Flow("life", x.at_rate(p.a * p.b).dies())
    model = abm.Model(
        "m", species=[x], parameters=p, schedule=life, initial={}, scenarios=scenarios
    )
    path.unlink()
    values = resolve(from_json(to_json(model)), scenario="s", until=2).parameters
    assert values["a"] == values["b"] == str(IN_PYTHON["mimic_catch"](abm.time))


def test_a_formula_may_be_spelled_as_a_word_processor_does():
    typed = {"mimic_growth": "2\xa0\u2212\xa00.01 \u00d7 time"}
    assert (
        resolve("attack-probability", parameters=typed).parameters["mimic_growth"]
        == "2 - 0.01 * time"
    )


def test_an_environment_and_a_counter_have_columns():
    result = abm.run(POND, parameters={"luck": 1}, within={"life": [1.25]}, **QUICK)
    weather = result.agents.pivot(index="replicate", columns="time", values="weather")
    assert (weather[0] == weather[1]).all() and (weather[1.5] == weather[2]).all()
    assert weather[[1, 2]].stack().is_unique
    assert list(result.within.weather) == list(weather[2])
    assert list(result.agents.came) == list(result.agents.fish)
    assert (result.limit.weather == 1).all()
    assert np.allclose(result.limit.came, 5 * result.limit.time)
    other = abm.run(POND, **QUICK | {"engine": "exact", "size": 1e3, "until": 3, "record_every": 1})
    assert list(other.agents.query("time == 2").weather) == list(weather[2])


def test_inputs_can_be_swept_and_one_parameter_can_follow_another():
    long = abm.Table(np.arange(200), np.ones(200))
    sweep = {"level": [1, {"draw": "Gamma(1, 0.3)"}, "1 + time", long]}
    result = abm.run(POND, sweep=sweep, parameters={"luck": 0}, **QUICK)
    assert result.points.level.is_unique and result.points.level.str.len().max() < 120
    drawn = result.agents.groupby("point")["level.drawn"].count()
    assert list(drawn > 0) == [False, True, False, False]
    ends = result.limit.query("time == 2").came
    assert np.allclose(ends, [10, 10, 20, 10])
    following = abm.limit(POND, parameters={"level": "time", "luck": "2 * level"}, size=1, until=2)
    assert following.came.iloc[-1] == pytest.approx(6)


def test_the_limit_fails_where_an_input_leaves_its_parameter_s_range():
    with pytest.raises(abm.RunError, match="The input for mimic_catch became -"):
        abm.limit("attack-probability", parameters={"mimic_catch": "1 - time"})


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("day_length", "1 + time", "sets the length of a flow"),
        ("season_days", "1 + time", "sets a repeat"),
        ("keep_keen", "Beta(0.5, 0.1)", "how often it is drawn"),
        ("keep_keen", {"draw": "Beta(0.5, 0.9)"}, "must be finite and above 0"),
        ("keep_keen", {"draw": "Gamma(2, 1)"}, "its mean is 2, outside the range"),
        ("keep_keen", {"draw": "Beta(0.5, 0.1)", "evry": 1}, "Did you mean 'every'"),
        ("keep_keen", {"table": "none.csv", "x": "a", "y": "b"}, "Cannot read none.csv"),
        ("keep_keen", {"table": "none.csv"}, "two columns"),
        ("keep_keen", abm.Table([0, 500], [1, 2]), "holds 2 at x = 500"),
        ("keep_keen", abm.Table([0, 1], [1, 0]), "covers x from 0 to 1"),
        ("keep_keen", "{draw=}", "write it as"),
        ("keep_keen", "sin(t)", "unknown name 't'"),
        ("keep_keen", "mimic * time", "not 'mimic'"),
        ("keep_keen", "keep_keen * time", "defined by itself"),
        ("keep_keen", "keep_averse", "must be a number, or"),
        ("keep_keen", "print(1) + time", "cannot read"),
    ],
)
def test_a_bad_input_is_refused_before_any_work(name, value, message):
    with pytest.raises(abm.InputError, match=message):
        resolve("search-image", parameters={name: value})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1990,3\n1991,\n1992,4", "Line 3 of rain.csv has a gap under 'mm'"),
        ("1990,3\n1991,NA\n1992,4", "Line 3 of rain.csv has a gap under 'mm'"),
        ("1990,3\n1991,2\n1990,4", "Line 4 of rain.csv repeats year = 1990 of line 2"),
    ],
)
def test_a_file_with_a_gap_or_a_repeat_is_refused_by_its_line(tmp_path, rows, message):
    (tmp_path / "rain.csv").write_text(f"year,mm\n{rows}\n")
    with pytest.raises(abm.InputError, match=message):
        abm.Table.read(tmp_path / "rain.csv", x="year", y="mm")


def test_an_origin_leaves_no_rounding():
    frame = pd.DataFrame({"year": [1990.1, 1990.7], "mm": [3, 4]})
    assert abm.Table.read(frame, x="year", y="mm", origin=1990).x == (0.1, 0.7)
