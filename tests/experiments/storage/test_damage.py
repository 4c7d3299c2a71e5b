"""A damaged folder is never read as other numbers, and continuing it makes only what is lost."""

import os
import random
import shutil
import subprocess
import warnings
from pathlib import Path

import pandas as pd
import pytest

import abm
from abm.experiments.execution import plan
from abm.experiments.files.ledger import LEDGER
from abm.experiments.storage import format_one
from tests.experiments import pond
from tests.experiments.helpers import assert_same_tables, parts, run, snapshot

pytestmark = pytest.mark.filterwarnings("ignore::abm.errors.FailureWarning")
FIXTURES = Path(__file__).parents[1]
# With these settings, the model of the fixtures has rows in each of these tables.
TABLES = ("failures", "ages", "limit_ages", "within", "limit_within", "agents", "limit")
VOLES = {"within": {"month": [0.01]}}
FOLDERS = "abm.experiments.storage.folder"


def voles(out, **changes):
    return run(FIXTURES / "format-1", out=out, **VOLES | changes)


def cut_finely(make, cells=1):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "PART_CELLS", cells)
        return make().folder


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return cut_finely(lambda: voles(tmp_path_factory.mktemp("sound")))


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    """Parts of the same names, from another experiment."""
    changes = {"size": 4.2}
    return cut_finely(lambda: voles(tmp_path_factory.mktemp("other"), **changes))


@pytest.fixture
def copy(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "copy")


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FIXTURES / "format-1", tmp_path / "old")


def reading(folder):
    """All that a folder says; a warning counts as something else."""
    with warnings.catch_warnings(action="error"):
        result = abm.open_result(folder)
        tables = {name: getattr(result, name).to_numpy().tolist() for name in TABLES}
        return str([tables, result.experiment.settings(), result.versions])


def files(folder):
    return sorted(path.relative_to(folder) for path in snapshot(folder))


def contents(folder):
    return {name: (folder / name).read_bytes() for name in files(folder)}


def test_the_folder_holds_every_table_and_sha256sum_agrees(sound):
    result = abm.open_result(sound)
    assert all(len(getattr(result, name)) for name in TABLES)
    assert result.complete and result.damage == []
    if not shutil.which("sha256sum"):
        pytest.skip("needs sha256sum")
    said = subprocess.check_output(["sha256sum", "--strict", "-c", LEDGER], cwd=sound, text=True)
    assert said.count(": OK") == len(files(sound)) - 1


@pytest.mark.parametrize("flips", [120, pytest.param(1000, marks=pytest.mark.slow)])
def test_no_flipped_bit_is_read_as_other_numbers(flips, copy):
    expected, draw, named = reading(copy), random.Random(flips), 0
    few = [copy / name for name in files(copy) if len(name.parts) == 1]
    many = [copy / name for name in files(copy) if len(name.parts) == 2]
    for _ in range(flips):
        path = draw.choice(draw.choice([few, many]))
        flipped = bytearray(data := path.read_bytes())
        flipped[draw.randrange(len(data))] ^= 1 << draw.randrange(8)
        path.write_bytes(flipped)
        try:
            assert reading(copy) == expected
            assert path.name == "experiment.toml"  # where only the meaning counts
        except abm.InputError as refusal:
            assert path.name in str(refusal)
            named += 1
        path.write_bytes(data)
    assert named > 0.9 * flips


@pytest.mark.parametrize("flips", [25, pytest.param(300, marks=pytest.mark.slow)])
def test_continuing_restores_every_byte_after_any_flipped_bit(flips, tmp_path):
    settings = {"sweep": {"birth": [0.1, 0.9]}, "max_population": 16, "out": tmp_path}
    expected, draw = contents(run(**settings).folder), random.Random(flips)
    for _ in range(flips):
        name = draw.choice([Path(LEDGER), draw.choice([*expected])])
        flipped = bytearray(expected[name])
        flipped[draw.randrange(len(flipped))] ^= 1 << draw.randrange(8)
        (tmp_path / name).write_bytes(flipped)
        with warnings.catch_warnings(action="ignore"):
            assert run(**settings).complete
        if name.name == "experiment.toml" and (tmp_path / name).read_bytes() == flipped:
            (tmp_path / name).write_bytes(expected[name])  # it meant the same
            run(**settings)
        assert expected.items() <= contents(tmp_path).items()


def _doubled(path, other):
    shutil.copy(path, path.with_name(path.name.replace(".parquet", " copy.parquet")))


HARMS = {
    "deleted": lambda path, other: path.unlink(),
    "emptied": lambda path, other: path.write_bytes(b""),
    "halved": lambda path, other: os.truncate(path, path.stat().st_size // 2),
    "doubled": _doubled,
    "foreign": lambda path, other: shutil.copy(min((other / path.parent.name).iterdir()), path),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("table", TABLES)
def test_a_harmed_part_is_named_and_it_alone_is_made_again(harm, table, copy, sound, other):
    HARMS[harm](path := max((copy / f"{table}.parquet").iterdir()), other)
    before, result = snapshot(copy), abm.open_result(copy)
    assert not result.complete and path.stem in result.damage[0]
    with pytest.raises(abm.InputError, match=f"{table}.parquet.{path.stem}.*abm run"):
        getattr(result, table)
    with pytest.warns(UserWarning, match=f"Mending .*{path.stem}"):
        assert voles(copy).complete
    assert contents(sound).items() <= contents(copy).items()
    kept = {name: held for name, held in before.items() if path.stem not in name.name}
    assert kept.items() - snapshot(copy).items() <= {(copy / LEDGER, before[copy / LEDGER])}
    assert len(list(copy.glob("set-aside/*"))) == (harm != "deleted")


@pytest.mark.parametrize("name", ["experiment.toml", "model.json", LEDGER, "ages.parquet"])
@pytest.mark.parametrize("harm", ["deleted", "emptied", "halved"])
def test_a_lost_description_or_table_is_named_and_restored(name, harm, copy, sound):
    if (copy / name).is_dir():
        shutil.rmtree(copy / name)
        if harm != "deleted":
            (copy / name).mkdir() if harm == "halved" else (copy / name).touch()
    else:
        HARMS[harm](copy / name, None)
    before = snapshot(copy / "agents.parquet")
    with pytest.raises(abm.InputError, match=name):
        reading(copy)
    with pytest.warns(UserWarning, match="Mending"):
        voles(copy)
    assert contents(sound).items() <= contents(copy).items()
    assert snapshot(copy / "agents.parquet") == before


def test_a_ledger_that_lost_its_last_entries_does_not_pass_for_an_unfinished_run(copy):
    text = (copy / LEDGER).read_text()
    (copy / LEDGER).write_text(text[: text.index("\n", text.rindex("# check", 0, -25)) + 1])
    with pytest.raises(abm.InputError, match=f"not listed in {LEDGER}"):
        reading(copy)


def test_sound_points_of_a_damaged_folder_can_still_be_read(copy, sound):
    parts(copy)[0].unlink()
    chosen = abm.open_result(copy).where(point=1)
    assert chosen.agents.equals(abm.open_result(sound).where(point=1).agents)


@pytest.mark.parametrize("ledgers", ["replaced", "joined", "none"])
def test_a_folder_copied_over_one_that_was_cut_otherwise_counts_nothing_twice(ledgers, tmp_path):
    whole = run(replicates=64, out=tmp_path / "whole").folder
    cut = cut_finely(lambda: run(replicates=64, out=tmp_path / "cut"), 500)
    own = (cut / LEDGER).read_bytes()
    shutil.copytree(whole, cut, dirs_exist_ok=True)
    if ledgers == "joined":
        (cut / LEDGER).write_bytes((whole / LEDGER).read_bytes() + own)
    elif ledgers == "none":
        _as_format_1(cut)
    assert len(pd.read_parquet(cut / "agents.parquet")) == 2 * 64 * 5
    with pytest.raises(
        abm.InputError, match=f"repeats the runs of another part|{LEDGER} is damaged"
    ):
        _ = abm.open_result(cut).agents
    with pytest.warns(UserWarning, match="Mending"):
        assert run(replicates=64, out=cut).complete
    assert_same_tables(cut, whole)


def _as_format_1(folder):
    (folder / LEDGER).unlink()
    _edit(folder, "format = 2", "format = 1")


def _edit(folder, old, new):
    text = (folder / "experiment.toml").read_text()
    assert old in text
    (folder / "experiment.toml").write_text(text.replace(old, new))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("record", ["all", "end"])
@pytest.mark.parametrize("edit", [("size = 10", "size = 20"), ("birth = 0.5", "birth = 0.55")])
def test_edited_settings_are_never_mixed_with_the_old_runs(version, record, edit, tmp_path):
    run(out=tmp_path, record=record)
    if version == 1:
        _as_format_1(tmp_path)
    _edit(tmp_path, *edit)
    before = snapshot(tmp_path)
    for source in (tmp_path, tmp_path / "experiment.toml"):
        with pytest.raises(abm.InputError, match=edit[1] if version == 2 else "was edited"):
            run(source, out=tmp_path, replicates=12)
    assert snapshot(tmp_path) == before


def test_edited_settings_with_no_ledger_keep_none_of_the_old_runs(tmp_path):
    folder = run(out=tmp_path / "a").folder
    (folder / LEDGER).unlink()
    _edit(folder, "size = 10", "size = 20")
    with pytest.warns(UserWarning, match="Mending"):
        run(folder, out=folder, replicates=12)
    assert_same_tables(folder, run(size=20, replicates=12, out=tmp_path / "b").folder)
    assert len(list(folder.glob("set-aside/*"))) == 2


def test_a_comment_or_other_line_ends_are_no_damage(copy, sound):
    _edit(copy, "[parameters]", "# for chapter 3\n[parameters]")
    for name in ("experiment.toml", LEDGER):
        (copy / name).write_bytes((copy / name).read_bytes().replace(b"\n", b"\r\n"))
    assert reading(copy) == reading(sound)


def test_an_unfinished_folder_says_so_once_and_still_names_damage(tmp_path, monkeypatch):
    def interrupted(self, span, seconds):
        if span.points.start == 2 and span.replicates:
            raise KeyboardInterrupt

    monkeypatch.setattr(plan.Plan, "learn", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(sweep={"birth": [0.1, 0.2, 0.3, 0.4]}, out=tmp_path)
    with (tmp_path / LEDGER).open("a") as ledger:
        ledger.write("0123")  # as far as a killed run got
    result = abm.open_result(tmp_path)
    with pytest.warns(UserWarning, match="is unfinished") as warned:
        assert set(result.agents["point"]) == set(result.limit["point"]) == {0, 1, 2}
    assert len(warned) == 1 and result.damage == [] and not result.complete
    parts(tmp_path)[0].unlink()
    with pytest.raises(abm.InputError, match="is missing"):
        _ = abm.open_result(tmp_path).agents


def test_a_folder_of_format_1_is_continued_by_any_release_and_stays_so(old, monkeypatch):
    monkeypatch.setattr(f"{FOLDERS}.version_of", lambda _: "99")
    before, first = snapshot(old / "agents.parquet"), abm.open_result(old).agents
    result = run(old, out=old, replicates=6)
    assert result.complete and before.items() <= snapshot(old).items()
    pd.testing.assert_frame_equal(
        result.agents.query("replicate < 4").reset_index(drop=True), first
    )
    assert result.agents.groupby("point")["replicate"].nunique().tolist() == [6, 6]
    assert "format = 1" in (old / "experiment.toml").read_text() and not (old / LEDGER).exists()


def _swap(one, another):
    data = one.read_bytes()
    shutil.copy(another, one)
    another.write_bytes(data)


@pytest.mark.parametrize(
    ("harm", "table", "message"),
    [
        (lambda old: shutil.rmtree(old / "ages.parquet"), "ages", "is missing"),
        (lambda old: shutil.rmtree(old / "failures.parquet"), "failures", "lacks its failures"),
        (lambda old: parts(old)[0].write_bytes(b""), "agents", "is damaged"),
        (lambda old: _doubled(parts(old)[0], None), "agents", "does not belong"),
        (lambda old: _swap(*parts(old)[:2]), "agents", "other rows or replicates"),
        (lambda old: shutil.copy(parts(old)[0], parts(old)[-1]), "agents", "other points"),
        (
            lambda old: shutil.copy(min(old.glob("ages.parquet/*")), parts(old)[0]),
            "agents",
            "other columns",
        ),
    ],
    ids=range(7),
)
def test_format_1_has_the_checks_that_need_no_digest(harm, table, message, old, monkeypatch):
    monkeypatch.setattr(format_one, "solves", lambda *_: True)  # slow with ages, and tested above
    harm(old)
    assert not abm.open_result(old).complete
    with pytest.raises(abm.InputError, match=message):
        getattr(abm.open_result(old), table)
    with pytest.warns(UserWarning, match="Mending"):
        assert run(old, out=old).complete


def test_a_folder_of_format_2_opens_whole(tmp_path, monkeypatch):
    """Never write this fixture again: it stands for the folders that users have."""
    folder = shutil.copytree(FIXTURES / "format-2", tmp_path / "copy")
    result = abm.open_result(folder)
    assert result.complete and result.experiment.within == {"month": (0.01,)}
    for name in TABLES:
        plain = pd.read_parquet(folder / f"{name}.parquet")
        pd.testing.assert_frame_equal(getattr(result, name), plain, check_dtype=False)
        assert len(plain)
    monkeypatch.setattr(f"{FOLDERS}.version_of", lambda _: result.versions["abm"])
    assert run(folder, out=folder, replicates=3).complete


@pytest.mark.parametrize("kind", ["converge", "compare", "sensitivity"])
def test_the_other_folders_check_each_file_that_they_read(kind, tmp_path, monkeypatch):
    from abm.display.report import writing

    for name in ("convergence", "comparison", "sensitivity"):
        monkeypatch.setattr(writing, f"report_{name}", lambda *_: "read")
    options = {"out": tmp_path, "seed": 1, "workers": 1}
    if kind == "converge":
        abm.converge(pond.model, [10, 100], replicates=30, **options)
    elif kind == "compare":
        abm.compare(run(replicates=30).agents, pond.model, **options)
    else:
        abm.sensitivity(pond.model, {"birth": (0, 1)}, samples=8, agents=False, **options)
    assert abm.report(tmp_path) == "read"
    read = [name for name in files(tmp_path) if len(name.parts) == 1]
    assert len(read) >= 5
    for name in read:
        data = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(data[:-3] + bytes([data[-3] ^ 1]) + data[-2:])
        with pytest.raises(abm.InputError, match=name.name):
            abm.report(tmp_path)
        if name.name not in (LEDGER, "experiment.toml"):  # the rest is whole without either
            (tmp_path / name).unlink()
            with pytest.raises(abm.InputError, match=f"{name.name} is missing"):
                abm.report(tmp_path)
        (tmp_path / name).write_bytes(data)
