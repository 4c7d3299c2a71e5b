"""Times the reader of people's tables beside `pandas.read_csv`, and sees how it grows with rows.

Ours goes from the file to runs, times and counts; pandas is told the separator and decimal mark.
Times are CPU times, the best of three. Memory is the growth of a fresh process's peak, on Linux.
"""

from __future__ import annotations

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from common import Study

from abm.data.names import Names
from abm.data.reader import read_sheet
from abm.data.records import read_records

NAMES = Names(["hare", "wolf"])


def runs(rows: int) -> pd.DataFrame:
    rng, row = np.random.default_rng(1), np.arange(rows)
    counts = {"hare": rng.poisson(1500, rows), "wolf": rng.poisson(90, rows)}
    return pd.DataFrame({"run": row // 100, "time": row % 100 / 4} | counts)


def kinds(rows: int) -> dict[str, tuple[pd.DataFrame, dict[str, Any]]]:
    tidy = runs(rows)
    mesa = tidy.rename(columns={"run": "RunId", "time": "Step"})
    return {
        "tidy": (tidy, {}),
        "times that never repeat": (tidy.assign(time=np.random.default_rng(2).random(rows)), {}),
        "semicolons, decimal commas": (tidy, {"sep": ";", "decimal": ","}),
        "all quoted": (tidy, {"quoting": 1}),
        "batch_run": (mesa.assign(iteration=tidy["run"], birth=0.3).reset_index(), {}),
        "long": (tidy[: rows // 2].melt(["run", "time"]), {}),
    }


def read(path: Path) -> None:
    read_records(read_sheet(path, NAMES.expected()), NAMES)


def seconds(work: Callable[[], object]) -> float:
    def once() -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(3))


def cost(path: Path, small: Path) -> tuple[float, float]:
    """Seconds and megabytes, once a small file has loaded what the reader needs."""

    def peak() -> float:
        status = Path("/proc/self/status")
        lines = status.read_text().splitlines() if status.exists() else []
        return next((int(line.split()[1]) / 1e3 for line in lines if "VmHWM" in line), np.nan)

    read(small)
    before = peak()
    read(path)
    grown = peak() - before
    return seconds(partial(read, path)), grown


def main() -> None:
    study = Study(__doc__)
    rows, lines, growth = study.pick(1_000_000, 20_000), [], []
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder) / "runs.csv", Path(folder) / "small.csv"
        for name, (table, options) in kinds(rows).items():
            table.to_csv(path, index=False, **options)
            theirs = seconds(partial(pd.read_csv, path, **options | {"quoting": 0}))
            ours = seconds(partial(read, path))
            lines.append((name, theirs, ours, ours / theirs))
        table = pd.DataFrame(lines, columns=["file", "pandas", "abm", "ratio"])
        study.table("speed", table, f"Seconds for {rows:,} rows", digits=3)
        runs(1000).to_csv(small, index=False)
        for number in (rows // 10, rows, rows * 10):
            pyarrow.csv.write_csv(pa.Table.from_pandas(runs(number)), path)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                growth.append((number, *pool.apply(cost, (path, small))))
    table = pd.DataFrame(growth, columns=["rows", "seconds", "megabytes"])
    study.table("growth", table, "A tidy file, by its length", digits=3)


if __name__ == "__main__":
    main()
