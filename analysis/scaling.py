"""The part of the benchmark that varies the size: time for every simulator, and memory for ours."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import peers
from common import Study
from drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION, key, line, panels
from peers import Runner
from timing import DAY, ONE_DAY, cpu_time, ours, seconds

import abm
from abm.plots import style

prey, predator = abm.Species("prey"), abm.Species("predator")
CYCLE = abm.Model(
    "lotka-volterra",
    species=[prey, predator],
    schedule=abm.Flow(
        "life",
        [
            prey.at_rate(1).leaves(1),
            predator.meets(prey, rate=1).eats().leaves(1),
            predator.at_rate(1).dies(),
        ],
    ),
    initial=peers.CYCLE,
    until=peers.CYCLE_LENGTH,
    record_every=peers.CYCLE_LENGTH,
)
OURS, CYCLE_WORK = "abm, exact", "Predator and prey"
# For each work and simulator, what builds a run of a given size. Settings of one end in a digit.
WORKS: dict[str, dict[str, Callable[[float], Runner]]] = {
    CYCLE_WORK: {
        OURS: lambda size: ours(CYCLE, "prey", size=size),
        "abm, leap": lambda size: ours(CYCLE, "prey", size=size, engine="leap"),
        "batss": peers.batss_cycle,
        "rebop0": partial(peers.rebop_cycle, sparse=False),
        "rebop1": partial(peers.rebop_cycle, sparse=True),
        "GillesPy2": peers.gillespy_cycle,
    },
    "A foraging day": {
        OURS: lambda size: ours(DAY, size=size, until=ONE_DAY),
        "abm, leap": lambda size: ours(DAY, size=size, until=ONE_DAY, engine="leap"),
        "batss": peers.batss_day,
        "rebop0": partial(peers.rebop_days, days=1, sparse=False),
        "rebop1": partial(peers.rebop_days, days=1, sparse=True),
        "GillesPy2": peers.gillespy_day,
        "Mesa by hand": partial(peers.mesa_days, days=1),
    },
}
LOOKS = {
    OURS: {"color": BLUE, "linewidth": 2.2},
    "abm, leap": {"color": GREY, "linestyle": "--"},
    "batss": {"color": VERMILION},
    "rebop": {"color": GREEN},
    "GillesPy2": {"color": ORANGE},
    "Mesa by hand": {"color": PURPLE},
}


def _once(run: Runner) -> float:
    start = cpu_time()
    run(1)
    return cpu_time() - start


def _times(study: Study, simulators: dict[str, Callable[[float], Runner]]) -> pd.DataFrame:
    """By size and simulator. One that has grown slow sits out the larger sizes."""
    rows, left, slow = {}, dict(simulators), study.pick(0.4, 0.02)
    for size in 10.0 ** study.pick(pd.RangeIndex(2, 11), pd.RangeIndex(2, 7, 2)):
        runs = {name: make(size) for name, make in left.items()}
        first = {name: _once(run) for name, run in runs.items()}
        # GillesPy2's process is timed in hundredths of a second, so it runs for long enough.
        timed = {
            name: (run, max(int(0.2 / max(first[name], 0.01)), 1) if name == "GillesPy2" else 1)
            for name, run in runs.items()
            if first[name] < 3 * slow or "abm" in name
        }
        rows[size] = {name.rstrip("01"): first[name] for name in runs}
        rows[size] |= seconds(study, patience=1, **timed)
        patience = {name: slow * (10 if name == "batss" else 1) for name in left}
        left = {
            name: make
            for name, make in left.items()
            if "abm" in name or rows[size][name.rstrip("01")] < patience[name]
        }
    return pd.DataFrame(rows).T.rename_axis("size")


@style()
def sizes(study: Study) -> None:
    figure, every_axes = panels(1, 2, 3.8, sharey=True)
    for (work, simulators), axes in zip(WORKS.items(), every_axes, strict=True):
        table = _times(study, simulators)
        for name, times in table.items():
            axes.loglog(times.dropna(), marker="o", markersize=3, **LOOKS[name])
        axes.set(title=work, xlabel="size")
        table["times faster than batss"] = table["batss"] / table[OURS]
        name = "sizes-" + ("cycle" if work == CYCLE_WORK else "day")
        study.table(name, table.reset_index(), f"{work}: seconds for one replicate", digits=3)
    every_axes[0].set_ylabel("CPU seconds for one replicate")
    key(figure, {name + ", approximate" * ("leap" in name): line(**LOOKS[name]) for name in LOOKS})
    study.figure("time-against-size", figure, docs=True)


def peak_memory(program: str) -> float:
    """In MB. Linux's own high-water mark, since getrusage would inherit this process's."""
    ask = '\nprint(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])'
    command = [sys.executable, "-c", f"import abm\n{program}{ask}"]
    return float(subprocess.check_output(command, cwd=Path(__file__).parent)) * 1024 / 1e6


def memory(study: Study) -> None:
    if sys.platform == "linux":
        call = f"abm.run({DAY!r}, size={{}}, until={ONE_DAY}, replicates=1, seed=1).agents"
        peak_memory(call.format(1e6))  # compiling takes memory of its own
        rows = [(size, peak_memory(call.format(size))) for size in (1e6, study.pick(1e12, 1e8))]
        table = pd.DataFrame(rows, columns=["size", "MB"])
        study.table("memory", table, "A process that runs a foraging day", digits=3)
