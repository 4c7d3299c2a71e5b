"""A million replicates, report included: does time grow in proportion, and memory not at all?

Runs the `abm` command on runs/million.toml, 1,000 points of 1,000 replicates, and on two
experiments a tenth as large: one with fewer points, and one with fewer replicates. Memory is the
peak of the resident memory of the command and all its workers together.
"""

from __future__ import annotations

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
from common import RUNS, Study

import abm


def cpu_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def resident_bytes(process: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for member in [process, *process.children(recursive=True)]:
            total += member.memory_info().rss
    return total


def measure(steps: int, replicates: int, workers: int, scratch: Path) -> dict[str, float]:
    out = scratch / f"{steps}-{replicates}"
    command = [sys.executable, "-m", "abm", "run", str(RUNS / "million.toml"), "--out", str(out)]
    command += ["--sweep", f"mimic_catch=0.2:1.4:{steps}", "--replicates", str(replicates)]
    began, cpu, peak = time.perf_counter(), cpu_seconds(), 0
    process = psutil.Popen([*command, "--workers", str(workers)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, resident_bytes(process))
        time.sleep(0.1)
    seconds, result = time.perf_counter() - began, abm.open_result(out)
    if process.returncode or not (result.complete and (out / "report.html").exists()):
        sys.exit(f"The run of {steps} steps and {replicates} replicates did not finish.")
    return {
        "points": len(result),
        "replicates": replicates,
        "seconds": seconds,
        "CPU seconds": cpu_seconds() - cpu,
        "memory, MB": peak / 1e6,
        "disk, MB": sum(path.stat().st_size for path in out.rglob("*")) / 1e6,
    }


def main() -> None:
    study = Study(__doc__, lambda parser: parser.add_argument("--workers", type=int, default=2))
    steps, replicates = study.pick((40, 1000), (4, 100))
    cases = [(max(steps // 10, 2), replicates), (steps, replicates // 10), (steps, replicates)]
    abm.run(RUNS / "million.toml", parameters={"mimic_catch": 1}, replicates=1)  # compiles
    with tempfile.TemporaryDirectory(dir=study.out) as scratch:
        rows = [measure(*case, study.options.workers, Path(scratch)) for case in cases]
    table = pd.DataFrame(rows)
    study.table("sweep", table, f"abm run, on {study.options.workers} workers", digits=4)
    ratios = (table.iloc[-1] / table.iloc[:-1]).drop(columns="disk, MB")
    study.table("ratios", ratios, "The whole experiment, over each smaller one", digits=3)


if __name__ == "__main__":
    main()
