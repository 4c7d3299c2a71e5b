import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

import abm
from tests.experiments import pond

POND_FILE = Path(pond.__file__)
ABM = [sys.executable, "-m", "abm"]


def run(experiment=pond.model, **options):
    return abm.run(experiment, **{"seed": 1, "workers": 1, "report": False, **options})


def assert_same_tables(one, other):
    """Row for row, as a reader without abm sees the two folders."""
    for name in ("agents.parquet", "limit.parquet"):
        expected = pd.read_parquet(other / name)
        assert len(expected)
        pd.testing.assert_frame_equal(pd.read_parquet(one / name), expected, check_exact=True)


def snapshot(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def parts(folder):
    return sorted((folder / "agents.parquet").glob("points-*.parquet"))


def wait_until(condition, process=None, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, "it ended too soon"
        assert time.monotonic() < deadline
        time.sleep(0.002)


def python(script, *arguments, **options):
    command = [sys.executable, *map(str, (script, *arguments))]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
