"""The tables of places and traits, and what a result notes about them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import abm
from abm.cli import app
from abm.errors import NoteWarning
from abm.experiments.execution import plan, work
from abm.experiments.execution.survey import survey
from abm.experiments.settings.experiment import resolve
from abm.experiments.settings.maps import mapped_rows
from abm.experiments.storage.parts import Span, decode
from abm.limits import solve as solving
from abm.limits.core.trajectory import NoLimit
from tests.experiments import moor, pond
from tests.experiments.helpers import run as run_exactly

TABLES = ("agents", "limit", "places", "limit_places", "traits", "limit_traits")
KEPT = Path(__file__).parents[1] / "format-2-places"


def run(model=moor.model, **options):
    return run_exactly(model, **{"engine": "mesa"} | options)


def assert_same(one, other):
    for name in TABLES:
        assert len(getattr(one, name))
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.fixture
def no_limit(monkeypatch):
    def refuse(setup):
        raise NoLimit("It would have too many classes.")

    monkeypatch.setattr(solving, "limit_of", refuse)


def test_the_columns_are_as_documented(result):
    head, moments = ["replicate", "time", "stage"], ["hare.weight.mean", "hare.weight.sd"]
    assert list(result.agents) == [*head, "hare", *moments] == ["replicate", *result.limit]
    assert list(result.places) == [*head, "place", "hare"] == ["replicate", *result.limit_places]
    long = [*head, "species", "trait", "value", "count"]
    assert list(result.traits) == long == ["replicate", *result.limit_traits]
    assert result.notes == [] and result.failures.empty


def test_a_place_is_x_plus_width_times_y_in_runs_and_in_the_limit(result):
    start = result.places.query("time == 0 and replicate == 3")
    assert start["place"].tolist() == moor.NUMBERS.tolist()
    assert start["hare"].tolist() == (4 * moor.SOIL.flat[moor.NUMBERS]).tolist()
    for time, rows in result.limit_places.groupby("time"):
        assert np.allclose(rows["hare"], moor.expected(time).flat[rows["place"]], rtol=1e-5)


def test_the_limit_of_a_trait_is_the_poisson_law_that_the_rules_imply(result):
    last, total = result.limit_traits.query("time == 2"), result.limit["hare"].iloc[-1]
    assert np.allclose(last["count"] / total, stats.poisson.pmf(last["value"] - 1, 2), atol=2e-5)
    assert np.allclose(result.limit["hare.weight.mean"], 1 + result.limit["time"], atol=1e-4)
    assert np.allclose(result.limit["hare.weight.sd"], result.limit["time"] ** 0.5, atol=1e-4)


@pytest.mark.parametrize("engine", ["mesa", pytest.param("exact", marks=pytest.mark.slow)])
def test_places_and_traits_add_up_to_the_agents(engine):
    result, by = run(engine=engine, parameters={"dispersal": 1}), ["replicate", "time"]
    agents, traits = result.agents.set_index(by), result.traits.set_index(by)
    assert result.places.groupby(by)["hare"].sum().equals(agents["hare"])
    sums = [(traits["count"] * traits["value"] ** k).groupby(by).sum() for k in range(3)]
    assert (sums[0] == agents["hare"]).all()
    assert np.allclose(mean := sums[1] / sums[0], agents["hare.weight.mean"])
    assert np.allclose(sums[2] / sums[0] - mean**2, agents["hare.weight.sd"] ** 2)


def test_a_point_gives_the_same_numbers_as_arrays(result):
    point = result.point()
    parts = [(b.places, b.traits, b.moments) for b in point.batches(places=True, traits=True)]
    places, traits, moments = map(np.concatenate, zip(*parts, strict=True))
    assert places.shape == (5, 5, 10, 1) and moments.shape == (5, 5, 1, 2)
    assert places.ravel().tolist() == result.places["hare"].tolist()
    assert traits.ravel().tolist() == result.traits["count"].tolist()
    assert point.limit_places().ravel().tolist() == result.limit_places["hare"].tolist()
    assert point.limit_moments()[:, 0, 1].tolist() == result.limit["hare.weight.sd"].tolist()


def test_recording_fewer_maps_changes_nothing_else(result):
    for maps, times in ((0, []), (1, [2]), (3, [0, 1, 2])):
        fewer = run(maps=maps)
        assert fewer.agents.equals(result.agents)
        kept = result.places[result.places["time"].isin(times)].reset_index(drop=True)
        pd.testing.assert_frame_equal(fewer.places, kept)
        assert sorted(set(fewer.limit_places["time"])) == times


@pytest.mark.parametrize(("width", "maps"), [(3, 101), (1000, 10), (6000, 1), (200_000, 1)])
def test_by_default_the_rows_of_a_run_are_bounded_and_hold_the_last(width, maps):
    one = resolve(moor.line, parameters={"width": width}, record_every=0.02)
    assert len(one.mapped()) == maps and one.mapped()[-1] == 100
    found = survey(one, agents=False)
    assert plan.most_replicates(found, 1) * width * maps <= max(plan.PART_CELLS / 5, width)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(1, 40), st.integers(1, 8))
def test_maps_are_as_many_as_asked_and_keep_to_the_last_stage_while_they_can(count, years):
    setup = _seasonal(years).setup()
    rows, stages = np.arange(len(setup.timeline.times)), np.array(setup.timeline.stages)
    chosen = mapped_rows(setup, rows, count)
    assert len(set(chosen)) == len(chosen) == min(count, len(rows)) and chosen[-1] == rows[-1]
    assert ("summer" in stages[chosen]) == (count > years + 1)


def _seasonal(years, **options):
    hare = abm.Species("hare", traits={"weight": abm.Trait(0, 12, step=1, start=1)})
    p = abm.Parameters(survival=0.9)
    year = [
        abm.Flow(
            "summer",
            [hare.at_rate(1).sets(weight=hare.weight + 1), hare.at_rate(0.1).dies()],
            length=1,
        ),
        abm.Pulse("winter", [hare.chance(1 - p.survival).dies()]),
    ]
    model = abm.Model(
        "year", species=[hare], parameters=p, space=abm.Grid(2), schedule=year, initial={"hare": 1}
    )
    return resolve(model, until=years, size=6, replicates=3, **options)


def test_rows_inside_flows_have_the_moments_and_move_no_map(tmp_path):
    plain, inside = run(_seasonal(2, within={})), run(_seasonal(2, within={"summer": [0.5]}))
    assert_same(inside, plain)
    assert np.allclose(inside.limit_within["hare.weight.mean"], [1.5, 2.5], atol=1e-4)
    assert inside.within["hare.weight.mean"].between(1, 6).all()
    lazy, eager = run(_seasonal(2)), run(_seasonal(2), out=tmp_path)
    assert len(lazy.within) and lazy.within.equals(eager.within)


def test_too_many_rows_are_refused_before_any_work(tmp_path):
    wide = {"parameters": {"width": 200_000}, "record_every": 0.02, "size": 1, "engine": "exact"}
    with pytest.raises(abm.InputError, match=r"20,200,000 rows .* 10,000,000. Use maps = 50 or"):
        run(moor.line, maps="all", out=tmp_path / "out", **wide)
    assert not (tmp_path / "out").exists()
    with pytest.raises(abm.InputError, match=r"too many to keep in memory.*maps = 0"):
        run(moor.line, replicates=1000, **wide)
    with pytest.raises(abm.InputError, match="'pond' has no places"):
        run(pond.model, maps=3)
    with pytest.raises(abm.InputError, match='"auto", "all" or a whole number'):
        run(maps="some")


def test_a_model_without_them_has_empty_tables():
    result = run(pond.model)
    assert all(getattr(result, name).empty for name in TABLES[2:]) and result.notes == []


def test_a_folder_is_continued_mended_and_exported(result, tmp_path):
    folder = run(out=tmp_path / "out", replicates=2).folder
    assert_same(run(folder, out=folder, replicates=5), result)
    for name in (*TABLES[2:], "clipped"):
        part = min((folder / f"{name}.parquet").iterdir())
        part.write_bytes(part.read_bytes()[:-9])
        with pytest.raises(abm.InputError, match=f"{name}.parquet"):
            getattr(abm.open_result(folder), "notes" if name == "clipped" else name)
    with pytest.warns(UserWarning, match="Mending"):
        mended = run(folder, out=folder)
    assert mended.complete
    assert_same(mended, result)
    for name in TABLES:
        mended.to_csv(tmp_path / f"{name}.csv", table=name)
        exported = pd.read_csv(tmp_path / f"{name}.csv")
        pd.testing.assert_frame_equal(exported, getattr(result, name), check_dtype=False)
    with pytest.raises(abm.InputError, match=r"\+ maps = 2"):
        run(folder, out=folder, maps=2)


def test_a_kept_folder_opens_whole(tmp_path, monkeypatch):
    """Never write this fixture again: it stands for the folders that users have."""
    folder = shutil.copytree(KEPT, tmp_path / "copy")
    result = abm.open_result(folder)
    assert result.complete and "clipped" in result.notes[0]
    for name in TABLES:
        plain = pd.read_parquet(folder / f"{name}.parquet")
        pd.testing.assert_frame_equal(getattr(result, name), plain, check_dtype=False)
        assert len(plain)
    batch = next(iter(result.point(1).batches(places=True, traits=True)))
    assert (batch.places[:, -1].sum(axis=1) == batch.counts[:, -1]).all()
    monkeypatch.setattr(
        "abm.experiments.storage.folder.version_of", lambda _: result.versions["abm"]
    )
    with pytest.warns(NoteWarning):
        assert run(folder, out=folder, replicates=3).complete


@pytest.mark.parametrize("groups", [1024, 1])
def test_a_sweep_over_width_and_bounds_gives_each_point_its_own_rows(groups, monkeypatch):
    monkeypatch.setattr("abm.experiments.storage.parts._MOST_GROUPS", groups)
    swept = run(moor.line, sweep={"width": [2, 5], "top": [11, 14]}, replicates=2)
    for point in swept:
        alone = run(moor.line, parameters=point.values, replicates=2)
        assert alone.places["place"].max() == point.values["width"] - 1
        assert alone.traits["value"].max() == point.values["top"]
        for name in TABLES:
            rows = getattr(swept.where(point=point.index), name)
            assert rows.drop(columns=["point", "width", "top"]).equals(getattr(alone, name))
        assert np.array_equal(point.limit_places(), alone.point().limit_places())


def test_a_worker_that_gets_only_text_makes_the_same_parts(result):
    columns = survey(result.experiment).columns
    packed = work.pack(result.experiment, columns)
    for span, names in ((Span(range(1), range(5)), TABLES[::2]), (Span(range(1)), TABLES[1::2])):
        made = work.work_packed(packed, span.name).tables
        for name in names:
            pd.testing.assert_frame_equal(decode(made[name]).to_pandas(), getattr(result, name))


@pytest.mark.slow
def test_two_workers_and_a_cluster_give_the_same_tables():
    distributed = pytest.importorskip("distributed")
    options = {"engine": "exact", "parameters": {"dispersal": 1}, "replicates": 9}
    alone = run(**options)
    assert_same(run(**options, workers=2), alone)
    where = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **where) as cluster:
        assert_same(run(**options, workers=None, client=cluster.scheduler_address), alone)


def test_a_users_names_win():
    p, land = abm.Parameters(count=1.0, value=1.0), abm.Grid(2)
    place = abm.Species("place", traits={"look": abm.Trait(0, 2, step=1)})
    life = abm.Flow("life", [place.at_rate(p.count * p.value).dies()])
    model = abm.Model(
        "names", species=[place], parameters=p, space=land, schedule=life, initial={"place": 1}
    )
    result = run(model, size=5, until=1, replicates=2, sweep={"count": [1, 2]})
    assert list(result.places)[-3:] == ["count", "_place", "place"]
    assert list(result.traits)[-5:] == ["count", "species", "trait", "value", "_count"]
    batch = next(result.point(1).batches(places=True, traits=True))
    assert batch.places[0, 0].sum() == batch.traits[0, 0].sum() == 10


def test_a_failed_replicate_keeps_the_rows_that_it_reached():
    cull = {"cull": "where(time < 1.2, 1, -1)"}
    with pytest.warns(RuntimeWarning, match="5 of 5 replicates failed"):
        result = run(parameters=cull)
    assert set(result.places["time"]) == set(result.traits["time"]) == {0, 0.5, 1}
    assert result.limit_places.empty and np.isnan(result.point().limit_places()).all()


def test_clipping_is_said_by_the_run_the_folder_the_terminal_and_the_page(tmp_path):
    with pytest.warns(NoteWarning, match="hare.weight were clipped at its upper bound, 2") as said:
        run(parameters={"top": 2, "death": 0}, out=tmp_path, replicates=20)
    (note,) = abm.open_result(tmp_path).notes
    assert note == str(said[0].message)
    # Of a start and Poisson(2) gains, all the gains but the first are clipped.
    assert float(note.split()[0]) == pytest.approx(100 * (1 + np.exp(-2)) / 3, abs=3)
    shown = CliRunner().invoke(app, ["run", str(tmp_path), "--no-report", "--workers", "1"])
    assert shown.exit_code == 0 and note in shown.output


def test_a_sweep_names_the_point_that_clips_most():
    with pytest.warns(NoteWarning, match="at point 1, the worst of 2 such points"):
        result = run(sweep={"top": [3, 2, 30]}, replicates=2)
    assert result.where(top=30).notes == []


@pytest.mark.usefixtures("no_limit")
def test_without_a_limit_the_runs_go_on_and_all_say_why(result, tmp_path):
    lazy = run()
    with pytest.warns(NoteWarning, match="too many classes"):
        assert lazy.limit["hare"].isna().tolist() == [False, True, True, True, True]
    assert lazy.places.equals(result.places) and lazy.limit_places.empty and lazy.failures.empty
    with pytest.warns(NoteWarning, match="too many classes"):
        run(out=tmp_path)
    assert abm.open_result(tmp_path).notes == lazy.notes != []
    shown = CliRunner().invoke(app, ["run", str(tmp_path), "--no-report", "--workers", "1"])
    assert shown.exit_code == 0 and "too many classes" in shown.output
    with pytest.raises(abm.RunError, match="too many classes"):
        abm.limit(moor.model)


def test_the_error_of_a_grid_of_our_own_reaches_the_user(tmp_path):
    moth = abm.Species("moth", traits={"look": abm.Trait(-4, 4, start=abm.Normal(0, 0.5))})
    life = abm.Flow("life", [moth.at_rate(moth.look**2).dies()])
    model = abm.Model("moths", species=[moth], schedule=life, initial={"moth": 1}, until=1)
    run(model, size=10, replicates=1, record_every=1, out=tmp_path)
    result = abm.open_result(tmp_path)
    error, true = result.point().limit_error, 10 / np.sqrt(1.5)
    assert abs(result.limit["moth"].iloc[-1] / true - 1) <= 2 * error < 0.002
    assert result.notes == [n for n in result.notes if f"{100 * error:.2g} %" in n] != []


@pytest.mark.slow
def test_places_and_traits_are_outputs_for_sensitivity():
    outputs = {
        "weight": lambda run: run["hare.weight.mean"][:, -1],
        "east": lambda run: run["places.hare"][:, -1, 3],
        "light": lambda run: run["traits.hare.weight"][:, -1, 1] / run["hare"][:, -1],
    }
    ranges, options = (
        {"death": (0, 0.3), "gain": (0.2, 1)},
        {"samples": 16, "seed": 1, "workers": 1},
    )
    found = abm.sensitivity(moor.model, ranges, outputs=outputs, replicates=2, size=300, **options)
    totals = found.indices.set_index(["source", "output", "parameter"])["total"]
    for source in ("limit", "agents"):
        for output, cause in (("weight", "gain"), ("east", "death"), ("light", "gain")):
            shares = totals[source, output]
            assert shares[cause] > 0.5 and abs(shares.drop(cause)).max() < 0.1
    named = abm.sensitivity(moor.model, ranges, outputs="hare.weight.sd", agents=False, **options)
    assert named.indices.set_index("parameter")["total"]["death"] < 1e-6


def test_an_estimate_counts_the_rows_and_the_disk_of_every_table(tmp_path):
    options = {"parameters": {"width": 150}, "size": 1, "record_every": 0.1, "replicates": 2}
    needs = abm.estimate(moor.line, engine="mesa", **options)
    result = run(moor.line, out=tmp_path, **options)
    assert needs.rows == len(result.agents) + len(result.places) + len(result.traits)
    assert 1 / 3 < needs.disk / sum(f.stat().st_size for f in tmp_path.glob("*/*.parquet")) < 3
