"""The tables do not depend on where, or beside what, a replicate runs."""

import gc
import os
import signal
import socket
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import abm
from abm.cli import main
from abm.experiments.execution import filling, plan, work, workers
from abm.experiments.settings.experiment import resolve
from tests.experiments import pond
from tests.experiments.helpers import (
    POND_FILE,
    assert_same_tables,
    parts,
    python,
    run,
    wait_until,
)

SWEEP = {"birth": {"from": 0, "to": 1, "steps": 60}}


@pytest.mark.parametrize("engine", ["mesa", "exact", "leap"])
def test_replicates_differ_repeat_and_stay_when_more_are_added(engine):
    first = run(engine=engine, size=100).point().counts()
    assert len({replicate.tobytes() for replicate in first}) == 6
    assert (run(engine=engine, size=100, replicates=9).point().counts(6) == first).all()
    assert (run(engine=engine, size=100, seed=2).point().counts() != first).any()


def test_two_workers_give_the_tables_of_one():
    pd.testing.assert_frame_equal(run(replicates=300, workers=2).agents, run(replicates=300).agents)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["exact", "mesa"])
def test_a_model_in_main_runs_in_spawned_processes_with_no_guard(engine, tmp_path):
    (tmp_path / "script.py").write_text(
        POND_FILE.read_text()
        + f"""
import multiprocessing, sys
from abm.experiments.execution import filling
from abm.experiments.execution import workers
multiprocessing.set_start_method("spawn")
filling._Clock.processes_pay = lambda *_: True
workers.work = None  # nothing is worked on in this process
abm.run(model, sweep={SWEEP}, engine="{engine}", seed=1, workers=2, out=sys.argv[1], report=False)
"""
    )
    ended = python(tmp_path / "script.py", tmp_path / "spawned")
    assert (ended.returncode, ended.stderr) == (0, "")
    here = run(sweep=SWEEP, engine=engine, out=tmp_path / "here")
    assert_same_tables(tmp_path / "spawned", here.folder)


def test_memory_does_not_grow_with_finished_replicates(tmp_path, monkeypatch):
    def peak(replicates):
        gc.collect()
        tracemalloc.start()
        result = run(replicates=replicates, record_every=0.005, out=tmp_path / str(replicates))
        assert sum(len(batch.counts) for batch in result.point().batches()) == replicates
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    monkeypatch.setattr(plan, "PART_CELLS", 300_000)
    peak(1)
    assert peak(5000) < 1.2 * peak(500)


@pytest.mark.parametrize(("size", "first"), [(100, 200), (1e6, 32)])
def test_only_a_large_population_starts_with_a_small_span(size, first):
    found, span = plan.Survey({"counts": ["fish"]}, 5, 5, 6), plan.Span(range(1), range(200))
    assert len(plan.Plan(resolve(pond.model, size=size), found, [span]).take(1, 2)[1]) == first


def test_spans_shrink_to_a_few_seconds_of_work():
    experiment = resolve(pond.model, replicates=10**5, engine="mesa")
    found, span = plan.Survey({"counts": ["fish"]}, 5, 5, 6), plan.Span(range(1), range(10**5))
    cutter = plan.Plan(experiment, found, [span])
    first = cutter.take(1, 1)
    cutter.learn(first, plan.PART_SECONDS / 8)
    assert (first.replicates, cutter.take(1, 1).replicates) == (range(1), range(1, 9))


@pytest.mark.parametrize(
    ("cores", "serial", "gaps", "pay"),
    [
        (2, 1, 1000, True),
        (1, 1, 1000, False),
        (2, 0.3, 1000, False),
        (16, 0.6, 1000, True),
        (2, 1, 20, False),
    ],
)
def test_processes_start_only_where_they_save_time(cores, serial, gaps, pay, monkeypatch):
    seconds = [0.0]
    monkeypatch.setattr(filling._Clock, "_now", lambda _: seconds[0] * np.array([1, serial]))
    clock = filling._Clock(cores, gaps)
    assert not clock.processes_pay(gaps - 2)
    seconds[0] = 2
    assert clock.processes_pay(gaps - 12) == pay


def test_a_worker_with_another_version_refuses(monkeypatch):
    packed = work.pack(resolve(pond.model), {})
    monkeypatch.setattr(work, "version_of", lambda package: "99")
    with pytest.raises(abm.RunError, match="A worker has abm 99"):
        work.work_packed(packed, "points-000000-000000.parquet")


@pytest.mark.slow
def test_a_cluster_gives_the_local_tables_also_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    source = tmp_path / "only_here.py"
    source.write_text(POND_FILE.read_text())
    model = abm.load_model(source)
    local = run(model, sweep=SWEEP, out=tmp_path / "local").folder
    layout = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**layout, **loopback) as cluster, cluster.get_client() as client:
        pids = list(client.run(os.getpid).values())
        options = ["--sweep", "birth=0:1:60", "--seed", "1", "--no-report"]
        address = ["--cluster", cluster.scheduler_address]
        with pytest.raises(SystemExit, match="0"):
            main(["run", str(source), "--out", str(tmp_path / "whole"), *options, *address])
        assert_same_tables(tmp_path / "whole", local)
        made = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(made) == 2 and sum(made.values()) >= 120

        source.unlink()
        out = tmp_path / "killed"
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(run, model, sweep=SWEEP, out=out, client=client, workers=None)
            wait_until(lambda: len(parts(out)) >= 5 or running.done())
            os.kill(pids[0], getattr(signal, "SIGKILL", signal.SIGTERM))
            assert len(parts(out)) < 60
            running.result()
        assert_same_tables(out, local)


def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(abm.InputError, match="No Dask scheduler answers"):
            run(
                client=f"tcp://127.0.0.1:{silent.getsockname()[1]}",
                out=tmp_path / "out",
                workers=None,
            )
    assert not (tmp_path / "out").exists()
