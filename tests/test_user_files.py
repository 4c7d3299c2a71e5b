"""A user's model, in a .py file or in `__main__`, works with every command and call."""

import io
import json
import math
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import pytest

import abm
from abm.cli import app, main

MODEL = """
import abm

p = abm.Parameters(arrival=2, loss=1)
snail = abm.Species("snail", states=["awake", "asleep"])
rules = [
    snail.arrives(p.arrival),
    snail.awake.at_rate(1).becomes(snail.asleep),
    snail.at_rate(p.loss).dies(),
]
model = abm.Model(
    "snails",
    species=[snail],
    parameters=p,
    schedule=abm.Flow("life", rules),
    initial={"snail": 1},
    scenarios={"dry": abm.Scenario("Few arrive", parameters={"arrival": 0.5})},
    size=50,
    replicates=32,
    until=2,
    record_every=0.5,
)
"""
GUARD = "if __name__ == '__main__':\n    raise SystemExit('this part is only for a script')\n"

# Each command, what it must print, and a file that it must write.
COMMANDS = [
    ("describe snails.py:dry", "d snail.asleep/dt = snail.awake - loss * snail.asleep", None),
    ("dynamics snails.py", "stable", None),
    ("run snails.py --seed 1 --workers 1 --out a", "agrees", "a/report.html"),
    ("run snails.toml --workers 1 --no-report --out b", "b", "b/model.json"),
    ("export b --out b.csv", "", "b.csv"),
    ("history snails.py --seed 1", "arrived", None),
    ("estimate snails.py", "", None),
]
SLOW_COMMANDS = [
    ("run snails.py --seed 1 --engine leap --no-report --out c", "c", "c/experiment.toml"),
    ("report c", "agrees", "c/report.html"),
    ("export c --out c.csv", "", "c.csv"),
    ("compare c.csv snails.py --out d", "agrees", "d/report.html"),
    ("compare c.csv snails.py:dry --out e", "disagrees", "e/report.html"),
    ("fit c.csv snails.py:dry --free arrival --seed 1 --out i", "arrival", "i/report.html"),
    ("converge snails.py --sizes 30,300,3000 --seed 1 --out f", "1/2", "f/report.html"),
    (
        "sensitivity snails.py --vary loss=1:2 --vary arrival=1:2 --samples 16 --out g",
        "loss",
        "g/report.html",
    ),
    ("animate snails.py --frames 3 --width 480 --out h.gif", "h.gif", "h.gif"),
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("snails.py").write_text(MODEL + GUARD)
    Path("snails.toml").write_text('model = "snails.py"\nseed = 1\n[parameters]\nloss = 2\n')


def command(line):
    """The exit status, and what was printed."""
    out = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    with redirect_stdout(out), pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code, out.buffer.getvalue().decode()


@pytest.mark.parametrize(
    "commands",
    [COMMANDS, pytest.param(SLOW_COMMANDS, marks=pytest.mark.slow)],
    ids=["some", "rest"],
)
def test_commands_take_a_python_file(commands):
    for line, says, writes in commands:
        status, said = command(line)
        assert (status, says in said) == (0, True), (line, said)
        assert Path(writes).stat().st_size if writes else said


def test_no_command_is_left_out():
    tried = {line.split()[0] for line, *_ in COMMANDS + SLOW_COMMANDS}
    assert {entry.name for entry in app.registered_commands} - tried == {"list", "view"}


def test_a_result_outlives_the_file():
    abm.run("snails.py", seed=1, out="kept", report=False, workers=1)
    Path("snails.py").unlink()
    assert abm.verdict(abm.open_result("kept")).verdict == "agrees"
    assert abm.describe("kept", section="rules").count("snail") >= 3


def test_a_mistake_in_the_file_exits_2_and_names_the_rule(capsys):
    Path("snails.py").write_text(MODEL.replace("snail.asleep", "snail.aslep"))
    assert command("run snails.py --out a")[0] == 2
    message = capsys.readouterr().err
    assert "rule 2 of 'life'" in message
    assert "snails.py, line 8" in message
    assert not Path("a").exists()


CALLS = """
import json, multiprocessing

multiprocessing.set_start_method("spawn")  # as on Windows and macOS
quick = {"seed": 1, "replicates": 8}
for engine in ("mesa", "exact"):
    one, two = (abm.run(model, engine=engine, workers=n, **quick).agents for n in (1, 2))
    assert one.equals(two)
one.to_csv("runs.csv", index=False)
stepped = abm.mesa_model(model, seed=1)
stepped.run_model()
assert stepped.counts["snail"] == len(stepped.agents) > 0
last = abm.limit(model, size=1)["snail"].iloc[-1]
print(json.dumps({"limit": last, "text": abm.describe(model)}))
"""
SLOW_CALLS = """
result = abm.run(model, seed=1, out="result")
assert abm.verdict(result).verdict == abm.compare(result.agents, model).verdict.verdict == "agrees"
assert abm.extinction(result).table["extinct"].sum() == 0
assert abm.report("result").exists() and abm.plots.trajectories(result).axes
assert abm.converge(model, [30, 300, 3000], seed=1).slope < 0
assert "arrived" in set(abm.history(model, seed=1)["event"])
assert "stable" in str(abm.dynamics(model))
ranges = {"loss": (1, 2), "arrival": (1, 2)}
assert "loss" in str(abm.sensitivity(model, ranges, samples=16, seed=1))
assert abm.animate(model, "snails.gif", frames=3, width=480).exists()
"""


@pytest.mark.slow
@pytest.mark.parametrize("more", [SLOW_CALLS], ids=["all"])
def test_calls_take_a_model_that_is_in_no_file(more):
    """`python -c` is as a notebook: workers cannot import what it defines."""
    done = subprocess.run(
        [sys.executable, "-c", MODEL + CALLS + more], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["limit"] == pytest.approx(2 - math.exp(-2))
    assert found["text"] == abm.describe("snails.py")
    from_file = abm.run("snails.py", seed=1, replicates=8, workers=1).agents
    assert list(pd.read_csv("runs.csv")["snail"]) == list(from_file["snail"])
