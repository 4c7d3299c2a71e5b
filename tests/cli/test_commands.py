import io
import json
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

import abm
from abm.cli import app, main
from abm.cli.options import read_range, read_value
from tests.experiments.helpers import POND_FILE, assert_same_tables, python, run

POND = str(POND_FILE)
QUICK = ["--seed", "1", "--workers", "1"]


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs `abm` in an empty folder, and gives its exit status and what it said."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(list(arguments))
        return (ended.value.code or 0, *capfd.readouterr())

    return call


def test_help_loads_no_heavy_library():
    ended = python("-X", "importtime", "-m", "abm", "--help")
    loaded = set(re.findall(r"\| +(\w+)", ended.stderr))
    assert ended.returncode == 0 and "typer" in loaded
    assert not loaded & {"numpy", "pandas", "sympy", "numba", "mesa", "matplotlib", "pyarrow"}


@pytest.mark.parametrize("name", [entry.name for entry in app.registered_commands])
def test_the_manual_names_every_command_and_option(name, command):
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
    status, said, _ = command(name, "--help")
    assert status == 0 and f"abm {name}" in manual
    assert [flag for flag in re.findall(r"^  (--[a-z-]+)", said, re.M) if flag not in manual] == []


def test_list_shows_models_and_scenarios(command):
    status, said, _ = command("list")
    assert status == 0 and "search-image:threshold" in said and "community" in said


def test_run_writes_a_new_folder_with_its_verdict_and_report(command):
    status, said, _ = command("run", POND, "--replicates", "1e2", *QUICK)
    (folder,) = Path("runs/out").iterdir()
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert (status, summary["format"]) == (0, 1)
    assert f"Verdict: {summary['verdict']}" in said and summary["reason"] in said
    assert str(folder / "report.html") in said
    (folder / "report.html").unlink()
    status, again, _ = command("report", str(folder))
    assert status == 0 and summary["reason"] in again and (folder / "report.html").exists()


def test_options_mean_what_the_keywords_do(command):
    options = ["--set", "death=2", "--set", "Fish=3", "--sweep", "birth=0.1:10:3:log"]
    options += ["--sweep", "size=5,8", "--until", ".5", "--record", "end", "--no-report"]
    assert command("run", f"{POND}:closed", "--out", "typed", *options, *QUICK)[0] == 0
    called = run(
        scenario="closed",
        parameters={"death": 2},
        initial={"fish": 3},
        sweep={"birth": [0.1, 1, 10], "size": [5, 8]},
        until=0.5,
        record="end",
        out="called",
    )
    assert_same_tables(Path("typed"), called.folder)
    assert not Path("typed/summary.json").exists()


def test_a_result_folder_is_continued_in_place(command):
    run(out="night")
    assert command("run", "night", "--replicates", "9", "--no-report")[0] == 0
    assert abm.open_result("night").point().replicates == 9
    assert not Path("runs").exists()


def test_lists_and_ranges_as_they_are_typed():
    assert read_value("[1, 2]") == read_range("1,2") == read_range("[1,2]") == ["1", "2"]
    assert (read_value("9,0.1"), read_value("9,1"), read_value("1,000,000")) == (
        ["9", "0.1"],
        "9,1",
        "1,000,000",
    )
    assert read_range("[1,2],[3]") == [["1", "2"], ["3"]]
    assert read_range("poisson,maximum(a,b)") == ["poisson", "maximum(a,b)"]
    assert read_range("1:inf") == {"from": "1", "to": "inf"}
    assert read_range("1:9:log") == {"from": "1", "to": "9", "scale": "log"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run serch-image", "Did you mean 'search-image'"),
        ("run broods:caos", "Did you mean 'chaos'"),
        ("run broods --set fecundty=3", "Did you mean 'fecundity'"),
        ("run broods --set juvenile_survival=1.3", "must be between 0 and 1"),
        ("run broods --set fecundity=1,5", "decimal point"),
        ("run broods --set fecundity", "NAME=VALUE"),
        ("run broods --set fecundity=1 --set fecundity=2", "twice"),
        ("run broods --engine fast", "Choose from: exact, mesa, leap"),
        ("run broods --engine mesa --size 1e9", "or the 'exact' engine"),
        ("run broods --workers 0", "from 1 to"),
        ("run broods --until 2.5", "Use 2 or 3"),
        ("run broods --sweep crowding=0:1:2:3", "is no range"),
        ("run broods --replicats 3", "--replicates"),
        ("run missing.toml", "There is no file"),
        ("run broods --out .", "already holds something else"),
        ("converge broods --sizes 10,100,1000 --out .", "already holds something else"),
        ("converge broods --sizes 10,100,many", "many"),
        ("converge broods --sizes 10,100,1000 --within much", "much"),
        ("compare missing.csv broods", "missing.csv"),
        ("sensitivity broods", "needs something to sample"),
        ("report .", "not a result folder"),
        ("export missing", "There is no folder"),
        ("history broods --out thesis.tex", "exists already"),
        ("history broods --out lives.xlsx", "abm writes no .xlsx files"),
        ("animate broods --out thesis.tex", ".gif"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(arguments, message, command):
    Path("thesis.tex").write_text("mine")
    status, said, error = command(*arguments.split())
    assert (status, said, error.count("Error")) == (2, "", 1)
    assert message in error
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"thesis.tex": "mine"}


@pytest.mark.filterwarnings("error")
def test_failed_replicates_exit_1_and_the_rest_are_kept(command):
    options = ["--max-population", "16", "--no-report", "--out", "capped"]
    status, _, error = command("run", POND, *options, *QUICK)
    assert status == 1 and "of 6 replicates failed" in error and "max_population" in error
    assert abm.open_result("capped").point().replicates > 0


def test_export_and_history_write_csv(command):
    result = run(sweep={"birth": [0.1, 0.2]}, out="night")
    status, said, _ = command("export", "night", "--where", "birth=0.2")
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(said)), result.where(birth=0.2).agents)
    assert command("history", "night", "--point", "1", "--replicate", "4", "--out", "h.csv")[0] == 0
    events = pd.read_csv("h.csv")
    assert events["after"].count() - events["before"].count() == result.point(1).counts()[4, -1, 0]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("describe --format latex --set death=7", r"\begin"),
        ("dynamics", "stable"),
        ("estimate --replicates 1e6", "5,000,000 rows"),
    ],
)
def test_commands_that_only_print(arguments, expected, command):
    status, said, _ = command(*arguments.split(), POND)
    assert status == 0 and expected in said
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["converge", POND, "--sizes", "10,100,1e3", "--replicates", "100"], "Verdict: "),
        (["compare", "theirs.csv", POND, "--column", "carp=fish"], "Verdict: agrees"),
        (["sensitivity", POND, "--vary", "birth=0:1", "--samples", "8"], "first_low"),
    ],
)
def test_the_other_commands_that_write_a_report(arguments, expected, command):
    theirs = run(replicates=1000).agents.drop(columns="stage").rename(columns={"fish": "carp"})
    theirs.to_csv("theirs.csv", index=False)
    status, said, error = command(*arguments, "--out", "out", *QUICK)
    assert (status, error) == (0, "")
    assert expected in said and Path("out/report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        (
            "--format odd --size 5 --size=7",
            "--size 5 has no effect, as --size 7 follows. Keep one.",
        ),
        ("--until 3", "until has no effect except in format odd. Leave it out."),
        ("--format odd --size 7 --size 7 --set birth=1 --set death=2", ""),
    ],
)
def test_an_option_without_effect_is_named_in_one_line(arguments, warning, command):
    status, _, error = command("describe", POND, *arguments.split())
    assert (status, error) == (0, warning and f"Warning: {warning}\n")


def test_what_goes_to_a_file_is_utf_8_whatever_the_system_prefers(monkeypatch):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(file := io.BytesIO(), encoding="cp1252"))
    with pytest.raises(SystemExit):
        main(["describe", "broods", "--section", "parameters"])
    sys.stdout.flush()
    assert "ρ" in file.getvalue().decode("utf-8")


def test_view_passes_its_options_on(command, monkeypatch):
    calls = []
    monkeypatch.setattr(abm, "view", lambda *a, **k: calls.append((a, k)), raising=False)
    assert command("view", "--port", "0", "--no-browser", "--size", "5")[0] == 0
    assert calls == [(("search-image",), {"port": 0, "browser": False, "size": "5"})]
