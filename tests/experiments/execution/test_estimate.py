import io
import shutil

import pytest

import abm
from abm.engines.costs import event_cost
from abm.experiments.execution import estimate, progress
from abm.experiments.execution.work import work
from abm.experiments.settings.experiment import resolve
from abm.rules.system.setup import prepare
from tests.engines.toys import LINEAR, LINEAR_AGED
from tests.experiments import pond
from tests.experiments.helpers import run, snapshot

WORK = {"sweep": {"birth": [0.1, 0.5, 0.9]}, "replicates": 2000, "record_every": 0.02, "seed": 1}


@pytest.mark.parametrize("record", ["all", "end"])
def test_rows_are_exact_and_the_disk_is_within_a_factor_of_three(record, tmp_path):
    needs = estimate.estimate(pond.model, record=record, **WORK)
    result = run(out=tmp_path, record=record, **WORK)
    assert needs.rows == len(result.agents)
    assert 1 / 3 < needs.disk / sum(len(data) for data, _ in snapshot(tmp_path).values()) < 3


def test_a_model_of_pulses_is_piloted_at_its_full_size():
    assert estimate._first_size(resolve("broods", size=1e9)) == 1e9
    assert estimate._first_size(resolve(pond.model, size=1e9)) < 1e5


def test_the_time_of_a_large_exact_run_grows_as_the_root_of_its_size(monkeypatch):
    """With a clock that counts the work of the engine, and not the load on the machine."""

    def counted(one, columns, span):
        done = work(one, columns, span)
        events = len(span.replicates) * one.size
        return done._replace(seconds=1e-8 * events * event_cost(one.setup(), one.size))

    monkeypatch.setattr(estimate, "work", counted)
    large, vast = (
        estimate.estimate(LINEAR, parameters={"death": 1}, size=size, replicates=1e6, workers=1)
        for size in (1e8, 1e12)
    )
    assert vast.seconds / large.seconds == pytest.approx(100, rel=0.3)


def test_the_cost_of_an_event_falls_only_where_bulk_steps_are_taken():
    dying, aged = prepare(LINEAR, {"death": 1}), prepare(LINEAR_AGED, {"death": 1})
    assert event_cost(dying, 1000) == 1
    assert event_cost(aged, 1e6) == event_cost(aged, 10) > 1
    assert event_cost(dying, 1e6) / event_cost(dying, 1e14) == pytest.approx(1e4, rel=0.3)


def test_only_a_large_run_is_announced(tmp_path, monkeypatch, capsys):
    run(out=tmp_path / "small", progress=True)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(estimate, "LARGE_ROWS", 30)
    run(out=tmp_path / "large", progress=True)
    assert "To run: 6 replicates, 30 rows: about" in capsys.readouterr().err


def test_a_run_that_the_disk_cannot_hold_is_refused(tmp_path, monkeypatch):
    nearly_full = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: nearly_full)
    with pytest.raises(abm.InputError, match=r"has 1 MB free.*record less"):
        run(replicates=10**7, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_a_long_run_shows_its_progress_on_a_terminal_and_in_a_log(stream, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", shown := stream())
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    run(progress=True, **WORK)
    assert "6,000 of 6,000 replicates" in shown.getvalue()
