import itertools
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import abm
from abm.experiments.execution import plan
from abm.experiments.results import reading
from abm.experiments.storage.parts import Parts
from tests.experiments import pond
from tests.experiments.helpers import POND_FILE, assert_same_tables, run

FORMAT_1 = Path(__file__).parents[1] / "format-1"
SWEEP = {"birth": [0.1, 0.2, 0.3], "size": [5, 50]}
SHORT = {"size": 3, "until": 2, "parameters": {"season_days": 3}, "replicates": 2}


def test_the_folder_holds_plain_tables(tmp_path):
    result = run(out=tmp_path, until=0.9, initial={"fish": 1.26})
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        *("experiment.toml", "model.json", "digests.sha256", "agents.parquet", "limit.parquet")
    }
    agents, limit = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("agents", "limit"))
    pd.testing.assert_frame_equal(agents, result.agents)
    assert agents.iloc[0].to_dict() == {"replicate": 0, "time": 0, "stage": "start", "fish": 13}
    assert agents["time"].tolist() == [0, 0.25, 0.5, 0.75, 0.9] * 6
    assert list(limit) == ["time", "stage", "fish"]
    np.testing.assert_allclose(limit["fish"], 10 * (2 - 0.74 * np.exp(-limit["time"] / 2)), 1e-6)


def test_a_run_in_memory_writes_nothing_and_can_be_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run(sweep=SWEEP, report=True)
    assert result.complete and not list(tmp_path.iterdir())
    assert result.save("saved").complete
    assert_same_tables(tmp_path / "saved", run(sweep=SWEEP, out="direct").folder)


def test_the_saved_experiment_replays_a_model_that_has_no_file(tmp_path):
    sweep = {"death": {"from": 1, "to": 2}, "size": [5, 9]}
    run(out=tmp_path / "a", seed=None, scenario="closed", sweep=sweep, design="latin", samples=3)
    run(tmp_path / "a" / "experiment.toml", out=tmp_path / "b", seed=None)
    assert_same_tables(tmp_path / "a", tmp_path / "b")


def test_reading_a_folder_never_runs_code(tmp_path):
    expected = run(POND_FILE, out=tmp_path).agents
    (tmp_path / "m.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    settings = tmp_path / "experiment.toml"
    settings.write_text(settings.read_text().replace('"model.json"', '"m.py"'))
    pd.testing.assert_frame_equal(abm.open_result(tmp_path).agents, expected)
    assert abm.load_model(tmp_path).name == "pond"
    assert not (tmp_path / "ran").exists()


def test_only_the_parts_that_are_asked_for_are_read(tmp_path, monkeypatch):
    run(sweep=SWEEP, out=tmp_path)
    read, real = [], Parts.part
    monkeypatch.setattr(Parts, "part", lambda *a: read.append(a[2].points[0]) or real(*a))
    chosen = abm.open_result(tmp_path).where(birth=lambda birth: birth > 0.15, size="5e1")
    assert read == []
    assert set(chosen.agents["birth"]) == {0.2, 0.3}
    assert read == [3, 5]


def test_a_value_that_was_not_swept_is_named():
    result = run(sweep=SWEEP)
    with pytest.raises(abm.InputError, match=r"no birth = 0\.29\. The nearest: 0\.3, 0\.2"):
        result.where(birth=0.29)
    with pytest.raises(abm.InputError, match="'death' was not swept"):
        result.where(death=1)


def test_a_point_streams_the_rows_of_the_table(monkeypatch):
    monkeypatch.setattr(plan, "PART_CELLS", 80)
    result = run(sweep=SWEEP)
    point = result.point(3)
    assert [batch.replicates.tolist() for batch in point.batches()] == [[0, 1], [2, 3], [4, 5]]
    assert point.counts().ravel().tolist() == point.agents["fish"].tolist()
    assert point.agents.equals(result.agents.query("point == 3").reset_index(drop=True))
    assert point.limit().ravel().tolist() == result.limit.query("point == 3")["fish"].tolist()
    assert (len(point.counts(3)), point.replicates, point.size) == (3, 6, 50)


@pytest.mark.parametrize(
    ("record", "kept"),
    [("end", "time == 2 and stage == 'breeding'"), ("breeding", "stage != 'dusk'")],
)
def test_recording_less_keeps_the_same_rows(record, kept):
    everything, less = run("search-image", **SHORT), run("search-image", record=record, **SHORT)
    for table in ("agents", "limit"):
        expected = getattr(everything, table).query(kept).reset_index(drop=True)
        pd.testing.assert_frame_equal(getattr(less, table), expected)


def test_the_bins_of_age_add_up_to_the_counts():
    result = run("age-structure", size=10, until=0.5, replicates=2, age_bins=4, engine="mesa")
    assert result.ages.filter(like="prey.bin").sum(axis=1).equals(result.agents["prey"])
    binned = result.limit_ages.filter(like="prey.bin")
    np.testing.assert_allclose(binned.sum(axis=1), result.limit["prey"])
    np.testing.assert_allclose(result.point().limit_ages()[0, 0], [12.5] * 4)
    assert next(result.point().batches(ages=True)).ages.shape[1:] == (6, 1, 4)


def test_csv_holds_the_table_and_overwrites_nothing(tmp_path):
    chosen = run(sweep=SWEEP).where(size=5)
    chosen.to_csv(tmp_path / "a.csv")
    chosen.to_csv(tmp_path / "l.csv.gz", table="limit")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "a.csv"), chosen.agents)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "l.csv.gz"), chosen.limit)
    with pytest.raises(abm.InputError, match="exists already"):
        chosen.to_csv(tmp_path / "a.csv", table="limit")


def test_a_failing_replicate_is_recorded_and_leaves_the_others_whole(tmp_path):
    free = run(replicates=20).agents
    with pytest.warns(RuntimeWarning, match="of 20 replicates failed.*cap of 16"):
        run(replicates=20, max_population=16, out=tmp_path)
    capped = abm.open_result(tmp_path)
    failed = capped.failures.set_index("replicate")["time"]
    assert 0 < len(failed) < 20 and capped.complete
    reached = free[free["time"] < free["replicate"].map(failed).fillna(np.inf)]
    pd.testing.assert_frame_equal(capped.agents, reached.reset_index(drop=True))
    whole = free[~free["replicate"].isin(failed.index)]
    assert capped.point().counts().ravel().tolist() == whole["fish"].tolist()
    assert capped.point().replicates == 20 - len(failed)


def test_a_limit_that_explodes_does_not_stop_the_agents(tmp_path):
    fish = pond.fish
    flow = abm.Flow("life", fish.meets(fish, rate=4).leaves(1))
    model = abm.Model("pairs", species=[fish], schedule=flow, initial={"fish": 1}, size=1)
    with pytest.warns(RuntimeWarning, match="The limit"):
        result = run(model, engine="mesa", replicates=2, out=tmp_path)
    assert set(result.agents["fish"]) == {1}  # nobody meets itself
    assert result.limit["fish"][1:].isna().all() and result.failures["replicate"].isna().all()
    with pytest.raises(abm.RunError, match="The limit"):
        abm.limit(model)


READINGS = {
    "failures": lambda result: result.failures.to_csv(),
    "limit": lambda result: result.limit.to_csv(),
    "point": lambda result: (result.point().replicates, result.point().failures.to_csv()),
    "summary": lambda result: result.failure_summary(),
}


@pytest.mark.parametrize("quick", [True, False])
def test_tables_failures_and_warnings_are_the_same_in_any_order(quick, monkeypatch):
    monkeypatch.setattr(reading, "_FEW_POINTS", int(quick))
    flow = abm.Flow("life", pond.fish.meets(pond.fish, rate=4).leaves(1))
    model = abm.Model("pairs", species=[pond.fish], schedule=flow, initial={"fish": 1}, size=1)
    seen = []
    for order in itertools.permutations(READINGS):
        with pytest.warns(RuntimeWarning, match="The limit") as warned:
            result = run(model, engine="mesa", replicates=1, record_every=5)
            at_once = len(warned)
            read = {name: READINGS[name](result) for name in order}
        seen.append((read, at_once, [(str(one.message), one.filename) for one in warned]))
    assert all(one == seen[0] for one in seen)
    read, at_once, said = seen[0]
    assert at_once == quick and [message for message, _ in said] == [read["summary"]]
    assert len(result.failures) == len(result.point().failures) == 1


def test_a_result_can_be_sent_to_another_process():
    result = run(sweep=SWEEP).where(size=5)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).agents, result.agents)


def test_a_folder_of_format_1_opens_whole(tmp_path):
    """Never write this fixture again: it stands for the folders that users have."""
    result = abm.open_result(shutil.copytree(FORMAT_1, tmp_path / "copy"))
    assert result.complete and result.versions["abm"] == "0.1.0"
    assert (result.experiment.name, result.experiment.ages) == ("voles:lean", {"vole": (3, 1)})
    assert result.points["catch"].tolist() == [0.13625870091, 0.430887845893]
    lengths = {"agents": 44, "ages": 44, "limit": 14, "limit_ages": 14, "failures": 3}
    for name, length in lengths.items():
        plain = pd.read_parquet(FORMAT_1 / f"{name}.parquet")
        pd.testing.assert_frame_equal(getattr(result, name), plain, check_dtype=False)
        assert len(plain) == length
    assert result.agents["vole"].sum() == 293
    assert [len(point.counts()) for point in result] == [3, 2]
    last = result.point(1)
    assert last.experiment.seed == 282596672932622354
    assert last.counts()[-1, -1].tolist() == [4, 0, 4]
    assert last.limit_ages()[0].tolist() == [[6, 2], [1.5, 0.5]]
    # The saved model still means what it did.
    np.testing.assert_allclose(abm.limit(result)["vole"], result.limit["vole"], rtol=1e-3)
    saved = json.loads((FORMAT_1 / "summary.json").read_text(encoding="utf-8"))
    assert "voles" in abm.report(result).read_text(encoding="utf-8")
    assert (saved["format"], saved["verdict"]) == (1, abm.verdict(result).verdict)


def test_a_newer_format_is_refused(tmp_path):
    settings = shutil.copytree(FORMAT_1, tmp_path / "copy") / "experiment.toml"
    settings.write_text(settings.read_text().replace("format = 1", "format = 3"))
    with pytest.raises(abm.InputError, match="Upgrade abm"):
        abm.open_result(settings.parent)
