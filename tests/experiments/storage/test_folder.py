"""Continuing, extending and refusing."""

import errno
import itertools
import os

import pandas as pd
import pytest

import abm
from abm.experiments.execution import plan
from abm.experiments.storage import folder
from tests.experiments.helpers import POND_FILE, assert_same_tables, run, snapshot

SWEEP = {"birth": [0.1, 0.9]}


def test_a_finished_folder_is_left_as_it_is_and_lends_its_seed(tmp_path):
    sampled = {"sweep": {"birth": {"from": 0, "to": 1}}, "design": "latin", "samples": 2}
    first = run(out=tmp_path, seed=None, **sampled)
    before = snapshot(tmp_path)
    again = run(out=tmp_path, seed=None, **sampled)
    assert snapshot(tmp_path) == before
    assert again.experiment.toml() == first.experiment.toml()


def test_more_replicates_extend_a_folder_and_leave_the_first_alone(tmp_path):
    out = run(sweep=SWEEP, out=tmp_path / "a", replicates=3).folder
    (out / "summary.json").write_text("of three replicates")
    before = snapshot(out / "agents.parquet")
    run(sweep=SWEEP, out=out, replicates=70)
    assert before.items() <= snapshot(out).items()
    assert abm.open_result(out).experiment.replicates == 70
    assert not (out / "summary.json").exists()
    assert_same_tables(out, run(sweep=SWEEP, out=tmp_path / "b", replicates=70).folder)


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ({"seed": 2}, ["- seed = 1", "+ seed = 2"]),
        ({"parameters": {"death": 2}}, ["- parameters.death = 1", "+ parameters.death = 2"]),
        ({"sweep": {"birth": [0.9, 0.1]}}, ["+ sweep.birth = [0.9, 0.1]"]),
        ({"engine": "mesa"}, ['+ engine = "mesa"']),
        ({"record": "end"}, ['+ record = "end"']),
        ({"replicates": 2}, ["with 6 replicates", "Ask for 6 or more"]),
    ],
)
def test_a_changed_experiment_is_refused_with_the_difference(change, shown, tmp_path):
    run(sweep=SWEEP, out=tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(abm.InputError) as refusal:
        run(**{"sweep": SWEEP, "out": tmp_path, **change})
    assert all(line in str(refusal.value) for line in shown)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("old", "new", "shown"),
    [
        ("(p.death)", "(2 * p.death)", r"- 'life': .*death.*\n  \+ 'life': .*2.*death"),
        ("size=10,", "size=10, time_unit='days',", r"\+ model.time_unit = 'days'"),
    ],
)
def test_an_edited_model_file_is_refused_but_a_comment_is_no_edit(old, new, shown, tmp_path):
    source, out = tmp_path / "m.py", tmp_path / "out"
    run(POND_FILE, out=out)
    source.write_text("# moved, and with a comment\n" + POND_FILE.read_text())
    assert run(source, out=out).complete
    source.write_text(POND_FILE.read_text().replace(old, new))
    with pytest.raises(abm.InputError, match=shown):
        run(source, out=out)


def test_another_version_does_not_continue_a_folder(tmp_path, monkeypatch):
    run(out=tmp_path)
    monkeypatch.setattr(folder, "version_of", lambda package: "99")
    with pytest.raises(abm.InputError, match="made with abm 99"):
        run(out=tmp_path, replicates=7)


@pytest.mark.parametrize("name", ["thesis.tex", "experiment.toml", "model.json"])
def test_a_folder_that_holds_something_else_is_not_touched(name, tmp_path):
    (tmp_path / name).write_text('model = "broods"')
    with pytest.raises(abm.InputError, match=f"already holds something else .{name}"):
        run(out=tmp_path)
    with pytest.raises(abm.InputError, match="cannot be a folder"):
        run(out=tmp_path / name)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.filterwarnings("ignore:.*replicates failed")
@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), abm.RunError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_full_disk_or_ctrl_c_at_any_write_leaves_a_folder_that_continues(
    fault, raised, tmp_path, monkeypatch
):
    settings = {"sweep": SWEEP, "max_population": 16}
    whole = run(out=tmp_path / "whole", **settings)
    files = len(snapshot(whole.folder))
    assert len(whole.failures)
    for writes in range(files):
        out, count = tmp_path / str(writes), itertools.count()

        def fsync(descriptor, count=count, writes=writes):
            if next(count) == writes:
                os.ftruncate(descriptor, 10)
                raise fault

        with monkeypatch.context() as patch, pytest.raises(raised):
            patch.setattr(os, "fsync", fsync)
            run(out=out, **settings)
        if writes >= 2:
            partial = abm.open_result(out)
            assert not partial.complete
            assert set(partial.failures["point"]) <= set(partial.agents["point"])
        with monkeypatch.context() as patch:
            patch.setattr(plan, "PART_CELLS", 140)  # so that the parts are cut elsewhere
            pd.testing.assert_frame_equal(run(out=out, **settings).failures, whole.failures)
        assert_same_tables(out, whole.folder)
