"""Real processes, stopped by real signals."""

import os
import random
import signal
import subprocess
import time
from contextlib import contextmanager

import psutil
import pytest

import abm
from tests.experiments.helpers import (
    ABM,
    POND_FILE,
    assert_same_tables,
    parts,
    python,
    run,
    wait_until,
)

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
POINTS = 150


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """An experiment file, with its uninterrupted result in whole/ beside it."""
    path = tmp_path_factory.mktemp("night") / "night.toml"
    path.write_text(
        f"model = '{POND_FILE}'\nseed = 1\nreplicates = 70\n"
        f"[sweep]\nbirth = {{ from = 0, to = 1, steps = {POINTS} }}"
    )
    run(path, out=path.with_name("whole"))
    return path


@contextmanager
def running(night, out, command=ABM, workers=1):
    """The command, from the moment that it has written one more part."""
    before = len(parts(out))
    arguments = ["run", night, "--out", out, "--no-report", "--workers", str(workers)]
    with subprocess.Popen(
        [*command, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_until(lambda: len(parts(out)) > before, process)
            yield process
        finally:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("kills", [20])
def test_a_sweep_killed_at_random_moments_ends_as_an_uninterrupted_one(kills, night, tmp_path):
    moments = random.Random(kills)
    for _ in range(kills):
        with running(night, tmp_path) as process:
            time.sleep(moments.uniform(0, 0.015))
            process.send_signal(signal.SIGKILL)
            assert process.wait() == -signal.SIGKILL
        assert not abm.open_result(tmp_path).complete
    run(night, out=tmp_path)
    assert_same_tables(tmp_path, night.with_name("whole"))
    assert not list(tmp_path.rglob("*.unfinished"))


@pytest.mark.slow
def test_a_second_writer_is_refused_and_ctrl_c_says_how_to_continue(night, tmp_path):
    with running(night, tmp_path) as process:
        process.send_signal(signal.SIGSTOP)
        with pytest.raises(abm.InputError, match="Another run is writing"):
            run(night, out=tmp_path)
        process.send_signal(signal.SIGINT)
        process.send_signal(signal.SIGCONT)
        said = process.communicate()[1]
    assert process.returncode == 130
    assert f"--out {tmp_path}" in said and "Traceback" not in said
    assert len(parts(tmp_path)) < POINTS
    run(night, out=tmp_path)
    assert_same_tables(tmp_path, night.with_name("whole"))


@pytest.mark.slow
def test_a_write_that_the_system_cuts_short_fails_cleanly_and_continues(night, tmp_path):
    import resource

    def small_disk():
        most = parts(night.with_name("whole"))[0].stat().st_size
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))

    arguments = ["run", night, "--out", tmp_path, "--no-report", "--workers", 1]
    ended = python(*ABM[1:], *arguments, preexec_fn=small_disk)
    assert ended.returncode == 1
    assert "What is finished is kept" in ended.stderr and "Traceback" not in ended.stderr
    assert 0 < len(parts(tmp_path)) < POINTS
    run(night, out=tmp_path)
    assert_same_tables(tmp_path, night.with_name("whole"))


@pytest.mark.slow
def test_workers_do_not_outlive_a_killed_run(night, tmp_path):
    eager = "import abm.cli, abm.experiments.execution.filling as f\n"
    eager += "f._Clock.processes_pay = lambda *_: True\nabm.cli.main()"
    with running(night, tmp_path, [ABM[0], "-c", eager], workers=2) as process:
        workers = psutil.Process(process.pid).children()
        process.kill()

    def gone(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(workers) >= 2
    wait_until(lambda: all(map(gone, workers)), seconds=60)
    run(night, out=tmp_path)
    assert_same_tables(tmp_path, night.with_name("whole"))
